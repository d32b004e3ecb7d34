"""Medit's .mesh, as text."""

import re

import numpy as np

from .cells import Contents, block, shift_indices
from .errors import damaged, foreign, unsupported, without_surface
from .source import Source
from .stream import Stream
from .text import COMMENT, clean_text, lines, sections

_CELLS = {
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "pyramids": ("pyramid", 5),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
}
_OTHER_CELLS = r"(tri|quad|tet|pyr|prism|penta|wedge|hex|poly)(?!\w*reference)\w*|vertices"


def read(source: Source) -> Contents:
    text = clean_text(source.content, rb'".*"|' + COMMENT)
    found = sections(re.sub(rb"[ \t](?=[A-Za-z])", b"\n", text))  # a keyword can be anywhere
    if "meshversionformatted" not in dict(found):
        raise foreign("Medit text", "it has no 'MeshVersionFormatted'")
    if "dimension" not in dict(found):
        raise damaged("it has no 'Dimension'")
    vertices, blocks = None, []
    for name, body in found:
        if name == "vertices" and vertices is None:
            dimension = 2 if Stream(dict(found)["dimension"]).header("i8") == [2] else 3
            vertices = _table(body, ("f8", dimension), name)
        elif name in _CELLS:
            kind, size = _CELLS[name]
            _check_order(body, size, name)
            blocks += block(kind, _table(body, ("i8", size), name))
        elif re.fullmatch(_OTHER_CELLS, name):
            raise unsupported(f"a further section {name!r}")
    if not blocks:
        raise without_surface()
    if vertices is None:
        raise damaged("it has no 'Vertices'")
    return vertices, shift_indices(blocks, -1)


def _check_order(body: bytes, size: int, what: str) -> None:
    """gmsh lists some curved cells, with all their nodes, under the keyword of flat ones."""
    count, *rows = lines(body) or [b""]
    if rows and count == b"%d" % len(rows):
        nodes = len(rows[0].split()) - 1
        if nodes > size:
            raise unsupported(f"{what} with {nodes} nodes", "Save it as .msh, or in first order.")


def _table(body: bytes, columns: tuple[str, int], what: str) -> np.ndarray:
    """A count, then that many rows, each of which ends in a reference number."""
    stream = Stream(body)
    (values,) = stream.table(stream.header("i8")[0], [columns, ("x1", 1)], what)
    stream.finish()
    return values
