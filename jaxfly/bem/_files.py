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

    The formats are gmsh, STL, OBJ, PLY, OFF, VTK, TetGen, Netgen, Medit, Nastran and any other that
    meshio knows. Polygons are split into triangles, and a volume mesh gives its boundary. The
    result is `Mesh.repaired()`, so its numbering may differ from the file's.

    Args:
        path: The file. Its suffix, in either case, names the format.
        scale: Multiplies the coordinates: `1e-3` turns millimetres into metres.

    Raises:
        ValueError: If the file is incomplete, too large, holds no surface, or uses a feature that
            is not supported.
    """
    path, scale = pathlib.Path(path), checks.positive(scale, "scale", "1e-3")
    refusal = f"Cannot read the mesh {str(path)!r}"
    with np.errstate(all="ignore"):  # bad numbers get an error, and need no warning
        try:
            vertices, triangles, crossed = read_surface(path)
        except Unreadable as error:
            raise ValueError(f"{refusal}: {error}") from None
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"{refusal}: its content is not as expected ({type(error).__name__}: {error}). It "
                f"may use a form of {path.suffix} that jaxfly does not read, or be incomplete. "
                "Export it again, if possible to STL."
            ) from error
        try:
            mesh = Mesh(scale * vertices, triangles).repaired()
        except ValueError as error:
            raise ValueError(f"{refusal}: {error}") from None
    if crossed:
        warnings.warn(
            f"The outline of {len(crossed):,} of the polygons in {str(path)!r} crosses itself, so "
            f"their triangles may overlap. One has a corner at {vertices[crossed[0]].tolist()}. "
            "Mend those faces, or export the surface as triangles.",
            stacklevel=2,
        )
    return mesh
