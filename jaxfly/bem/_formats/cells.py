"""What a reader returns: vertices, and blocks of cells of one kind and size."""

import numpy as np
from jaxtyping import Float, Int

from .errors import damaged, unsupported
from .stream import runs
from .text import Numbers, integers

# Each row holds the corners of a cell, counted from 0. Kinds are "polygon" and those of `FACES`.
Blocks = list[tuple[str, Int[np.ndarray, "cells corners"]]]
Contents = tuple[Float[np.ndarray, "v dimension"], Blocks]

FACES = {
    "tetra": [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]],
    "pyramid": [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7],
    ],
}  # fmt: skip
# Where the corners are among the nodes. Curved cells list them first.
_CORNERS = {
    "triangle": ("polygon", range(3)),
    "quad": ("polygon", range(4)),
    "pixel": ("polygon", (0, 1, 3, 2)),
    "tetra": ("tetra", range(4)),
    "pyramid": ("pyramid", range(5)),
    "wedge": ("wedge", range(6)),
    "hexahedron": ("hexahedron", range(8)),
    "voxel": ("hexahedron", (0, 1, 3, 2, 4, 5, 7, 6)),
}


def block(kind: str, nodes: np.ndarray) -> Blocks:
    """Cells from their nodes `(cells, nodes)`. Points and lines give none."""
    nodes, size = integers(nodes), nodes.shape[1]
    if kind in ("vertex", "line") or (kind in ("polygon", "strip") and size < 3):
        return []
    if kind == "polygon":
        return [(kind, nodes)]
    if kind == "strip":
        k = np.arange(size - 2)
        corners = np.stack([k + k % 2, k + 1 - k % 2, k + 2], 1)
        return [("polygon", nodes[:, corners].reshape(-1, 3))]
    if kind not in _CORNERS:
        raise unsupported(f"cells of type {kind}")
    shape, places = _CORNERS[kind]
    if size < len(places):
        raise damaged(f"a {kind} cell has {size} nodes")
    return [(shape, nodes[:, list(places)])]


def split_cells(
    kind: str,
    values: np.ndarray | Numbers,
    starts: Int[np.ndarray, " n"] | None,
    sizes: Int[np.ndarray, " n"],
) -> Blocks:
    """Cells whose nodes are runs in `values`. Without `starts`, each follows the one before."""
    starts = np.cumsum(sizes) - sizes if starts is None else starts
    if np.any((sizes < 0) | (starts < 0) | (starts + sizes > len(values))):
        raise damaged("the nodes of a cell lie outside their array")
    blocks = []
    for size in np.unique(sizes[sizes > 0]):
        chosen = sizes == size
        blocks += block(kind, values[runs(starts[chosen], sizes[chosen])].reshape(-1, size))
    return blocks


def shift_indices(blocks: Blocks, by: int) -> Blocks:
    return [(kind, nodes + by) for kind, nodes in blocks]


def resolve_labels(labels: Int[np.ndarray, " v"], vertices: np.ndarray, blocks: Blocks) -> Contents:
    """For cells that name their nodes by labels, which may have gaps and any order."""
    known, first, index = np.unique(labels, return_index=True, return_inverse=True)
    if np.any(clash := (np.abs(vertices - vertices[first[index]]) > 0).any(1)):
        raise damaged(f"two nodes have the number {labels[clash][0]}")
    for _, nodes in blocks:
        if np.any(missing := ~np.isin(nodes, known)):
            raise damaged(f"a cell names node {nodes[missing][0]}, which it does not have")
    return vertices, [(kind, first[np.searchsorted(known, nodes)]) for kind, nodes in blocks]
