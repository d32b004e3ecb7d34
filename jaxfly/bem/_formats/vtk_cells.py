"""The cell types of VTK, which its legacy and XML formats share."""

import numpy as np
from jaxtyping import Int

from .cells import Blocks, split_cells
from .errors import check_count

_CODES = {
    "vertex": (0, 1, 2),
    "line": (3, 4, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "strip": (6,),
    "polygon": (7,),
    "pixel": (8,),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "polyhedron": (42,),
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes}


def split_typed_cells(
    codes: Int[np.ndarray, " n"], nodes: np.ndarray, sizes: Int[np.ndarray, " n"]
) -> Blocks:
    """Cells whose nodes follow each other."""
    check_count(len(sizes), len(codes), "cell types")
    starts, blocks = np.cumsum(sizes) - sizes, []
    for code in np.unique(codes):
        chosen = codes == code
        blocks += split_cells(_KINDS.get(code, f"VTK {code}"), nodes, starts[chosen], sizes[chosen])
    return blocks
