"""The surface that the cells of a file describe."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array, vstack

from .cells import FACES, Blocks
from .errors import Unreadable, damaged, unsupported, without_surface
from .polygons import triangulate_polygons


class Surface(NamedTuple):
    vertices: Float[np.ndarray, "v 3"]
    triangles: Int[np.ndarray, "n 3"]
    crossed: list[int]  # a vertex of each polygon whose outline crosses itself


def extract_surface(vertices: Float[np.ndarray, "v dimension"], blocks: Blocks) -> Surface:
    """The boundary of the volume cells, and the polygons that are no part of such a cell."""
    blocks = [(kind, nodes) for kind, nodes in blocks if len(nodes)]
    if not blocks:
        raise without_surface()
    vertices = _check_vertices(vertices, blocks)
    if any(kind in FACES for kind, _ in blocks):
        # Cells that meet may each have their own copy of a node.
        _, first, index = np.unique(vertices, axis=0, return_index=True, return_inverse=True)
        same = first[index.ravel()]
        blocks = [(kind, same[nodes]) for kind, nodes in blocks]
    solids, polygons = _join_blocks(blocks)
    if solids:
        cells = vstack([_incidence(nodes, len(vertices)) for nodes in solids.values()]).T.tocsr()
        sheets = [nodes[~_within(nodes, cells)] for nodes in polygons]
        polygons = _find_boundary(vertices, solids) + sheets
    triangles, crossed = zip(
        *(triangulate_polygons(vertices, nodes) for nodes in polygons), strict=True
    )
    return Surface(vertices, np.concatenate(triangles), sum(crossed, []))


def _check_vertices(vertices: np.ndarray, blocks: Blocks) -> Float[np.ndarray, "v 3"]:
    if vertices.shape[1] > 3:
        raise unsupported(f"{vertices.shape[1]} dimensions")
    used = np.zeros(len(vertices), bool)
    for _, nodes in blocks:
        if nodes.min() < 0 or nodes.max() >= len(vertices):
            raise damaged(f"a cell names a vertex that is not among its {len(vertices):,}")
        used[nodes] = True
    vertices = np.where(used[:, None], vertices.astype(float), 0)
    if np.any(bad := ~np.isfinite(vertices).all(1)):
        raise Unreadable(
            f"a vertex is at {vertices[bad][0].tolist()}, which is not finite",
            "Remove the cells that use such vertices.",
        )
    return np.pad(vertices, [(0, 0), (0, 3 - vertices.shape[1])])


def _join_blocks(blocks: Blocks) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """One array for each kind of volume cell, and one for each size of polygon."""
    groups: dict[tuple[str, int], list[np.ndarray]] = {}
    for kind, nodes in blocks:
        groups.setdefault((kind, nodes.shape[1]), []).append(nodes)
    joined = [(kind, np.concatenate(group)) for (kind, _), group in groups.items()]
    # A cell in several groups is listed once for each.
    solids = {kind: nodes[_tally(nodes)[0]] for kind, nodes in joined if kind in FACES}
    return solids, [nodes for kind, nodes in joined if kind not in FACES]


def _tally(nodes: Int[np.ndarray, "n k"]) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, " m"]]:
    """The first row with each set of nodes, and the number of rows with that set."""
    keys = np.sort(nodes, axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1  # collapsed cells repeat nodes
    keys.sort(axis=1)
    order = np.lexsort(keys.T)
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-2).any(1))
    as_listed = np.argsort(order[starts])
    return order[starts][as_listed], np.diff(starts, append=len(keys))[as_listed]


def _find_boundary(vertices: np.ndarray, solids: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The faces that belong to one cell, turned away from it."""
    # A triangle repeats its last corner, so that it can match a collapsed quadrilateral.
    sides = [
        (nodes[:, (face + face[-1:])[:4]], nodes)
        for k, nodes in solids.items()
        for face in FACES[k]
    ]
    first, count = _tally(np.concatenate([faces for faces, _ in sides]))
    alone, start, outer = first[count == 1], 0, []
    for faces, nodes in sides:
        rows = alone[(start <= alone) & (alone < start + len(faces))] - start
        p, inside = vertices[faces[rows]], vertices[nodes[rows]].mean(1)
        normal = np.cross(p[:, 2] - p[:, 0], p[:, 3] - p[:, 1])
        inwards = np.sum(normal * (p.mean(1) - inside), axis=1) < 0
        outer.append(np.where(inwards[:, None], faces[rows][:, [0, 3, 2, 1]], faces[rows]))
        start += len(faces)
    quads = np.concatenate(outer)
    distinct = quads != np.roll(quads, 1, 1)
    return [quads[distinct & (distinct.sum(1) == k)[:, None]].reshape(-1, k) for k in (3, 4)]


def _incidence(nodes: Int[np.ndarray, "n k"], vertices: int) -> csr_array:
    rows = np.repeat(np.arange(len(nodes)), nodes.shape[1])
    entries = np.ones(nodes.size, bool), (rows, nodes.ravel())
    return csr_array(entries, shape=(len(nodes), vertices)).astype(np.int32)


def _within(polygons: Int[np.ndarray, "n k"], cells: csr_array) -> Bool[np.ndarray, " n"]:
    """Whether one cell has all the corners of each polygon. `cells` has a row for each vertex."""
    corners = _incidence(polygons, cells.shape[0])
    return (corners @ cells).max(axis=1).toarray().ravel() == corners.sum(axis=1)
