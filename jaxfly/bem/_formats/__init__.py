"""Mesh formats. A reader gives vertices and cells, from which `surface` makes triangles.

The common formats have readers here because trimesh and meshio return a wrong surface for some
valid files: they fan concave polygons, miscount relative indices, or keep one piece of several.
"""

import pathlib

from . import gmsh, medit, nastran, netgen, obj, off, others, ply, stl, tetgen, vtk, vtk_xml
from .errors import Unreadable
from .source import read_source
from .surface import Surface, extract_surface

__all__ = ["Unreadable", "read_surface"]

_READERS = {
    ".bdf": nastran.read,
    ".ele": tetgen.read,
    ".face": tetgen.read,
    ".fem": nastran.read,
    ".mesh": medit.read,
    ".msh": gmsh.read,
    ".nas": nastran.read,
    ".node": tetgen.read,
    ".obj": obj.read,
    ".off": off.read,
    ".ply": ply.read,
    ".stl": stl.read,
    ".vol": netgen.read,
    ".vtk": vtk.read,
    ".vtp": vtk_xml.read,
    ".vtu": vtk_xml.read,
}


def read_surface(path: pathlib.Path) -> Surface:
    source = read_source(path)
    namesake = others.find_namesake(source)
    if namesake == "nastran":
        read = nastran.read
    elif namesake:
        read = others.read
    else:
        read = _READERS.get(source.suffix, others.read)
    return extract_surface(*read(source))
