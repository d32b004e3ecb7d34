"""Loads a mesh from a file."""

import os
import pathlib
import warnings

import numpy as np

from .._toolkit import checks
from ._formats import Unreadable, read_surface
from ._mesh import Mesh


def load_mesh(path: str | os.PathLike, *, scale: float = 1.0) -> Mesh:
    """Reads a surface from a mesh file of up to 2 GiB, which may be compressed with gzip.

    The formats are gmsh, STL, OBJ, PLY, OFF, VTK, TetGen, Netgen, Medit and any other that meshio
    knows. Polygons are split into triangles, and a volume mesh gives its boundary. The result is
    `Mesh.repaired()`, so its numbering may differ from the file's.

    Args:
        path: The file. Its suffix, in either case, names the format.
        scale: Multiplies the coordinates: `1e-3` turns millimetres into metres.

    Raises:
        ValueError: If the file is truncated, too large, of another format, or holds no surface.
    """
    path, scale = pathlib.Path(path), checks.positive(scale, "scale", "1e-3")
    try:
        with np.errstate(all="ignore"):  # damaged numbers get an error, and need no warning
            vertices, triangles, crossed = read_surface(path)
            mesh = Mesh(scale * vertices, triangles).repaired()
    except Unreadable as error:
        raise ValueError(f"Cannot read the mesh {str(path)!r}: {error}") from None
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot read the mesh {str(path)!r}: it is truncated, damaged or no {path.suffix} "
            f"file ({type(error).__name__}: {error}). Export it again."
        ) from error
    if crossed:
        warnings.warn(
            f"The outline of {len(crossed):,} of the polygons in {str(path)!r} crosses itself, so "
            f"their triangles may overlap. One has a corner at {vertices[crossed[0]].tolist()}. "
            "Mend those faces, or export the surface as triangles.",
            stacklevel=2,
        )
    return mesh
