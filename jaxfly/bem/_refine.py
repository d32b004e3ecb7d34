"""Cuts triangles until no edge is longer than a bound.

Each round divides the long edges evenly, fills each triangle with one strip along its longest
side, and flips poor diagonals. Pieces are about as long as the triangle is wide. So a well-shaped
one is quartered, and a sliver gets pieces in proportion to its length; bisection would triple them
each time that it halves the length.
"""

import numpy as np
from jaxtyping import Int

from .._toolkit import expand
from ._repair import Triangles, Vertices, identified

MOST = 1e8  # triangles
FLIPS = 4  # passes in each round


def refined(vertices: Vertices, triangles: Triangles, edge: float) -> tuple[Vertices, Triangles]:
    p = vertices[triangles]
    sides = np.roll(p, -1, 1) - p
    area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    if (count := (4 * area / edge + np.linalg.norm(sides, axis=2).sum()) / edge) > MOST:
        raise ValueError(
            f"`edge` = {edge:.3g} would make about {count:.1e} triangles. Pass a larger one, in "
            f"the units of the mesh, whose extent is {np.ptp(vertices, axis=0).max():.3g}."
        )
    triangles = identified(vertices, triangles).astype(np.int64)
    face = np.arange(len(triangles))  # the old triangle that each lies in
    while True:
        keys, side = np.unique(_keys(triangles, len(vertices)), return_inverse=True)
        (low, high), side = np.divmod(keys, len(vertices)), side.reshape(-1, 3)
        along = vertices[high] - vertices[low]
        lengths = np.linalg.norm(along, axis=1)
        if lengths.max() <= edge:
            return vertices, triangles
        doubled_area = np.linalg.norm(np.cross(along[side[:, 0]], along[side[:, 1]]), axis=1)
        width = np.full(len(keys), np.inf)
        np.minimum.at(width, side, (doubled_area / lengths[side].max(1).clip(edge))[:, None])
        parts = np.maximum(np.ceil(lengths / width.clip(edge)), 1 + (lengths > edge)).astype(int)
        owner, k = expand(np.ones_like(parts), parts - 1)
        first = len(vertices) + np.cumsum(parts - 1) - (parts - 1)
        new = vertices[low[owner]] + (k / parts[owner])[:, None] * along[owner]
        vertices = np.concatenate([vertices, new])

        is_cut = parts[side].max(1) > 1
        turn = (lengths[side[is_cut]].argmax(1)[:, None] + np.arange(3)) % 3
        corners, side = (np.take_along_axis(a[is_cut], turn, 1) for a in (triangles, side))
        strips, parent = _strips(vertices, corners, parts[side], first[side])
        triangles = np.concatenate([triangles[~is_cut], strips])
        face = np.concatenate([face[~is_cut], face[is_cut][parent]])
        for _ in range(FLIPS):
            triangles = _flipped(vertices, triangles, face)


def _keys(triangles: Triangles, vertices: int) -> Int[np.ndarray, " 3n"]:
    """For each side of each triangle, a number that names its edge."""
    start, end = triangles.ravel(), np.roll(triangles, -1, 1).ravel()
    return np.minimum(start, end) * vertices + np.maximum(start, end)


def _flipped(vertices: Vertices, triangles: Triangles, face: Int[np.ndarray, " n"]) -> Triangles:
    """Takes the other diagonal of two triangles in one `face`, if it is Delaunay and shorter."""
    keys = _keys(triangles, len(vertices))
    order = np.argsort(keys, kind="stable")
    sides = np.array([order[:-1], order[1:]])[:, np.diff(keys[order]) == 0]
    t, k = np.divmod(sides[:, np.equal(*face[sides // 3])], 3)
    ends, tips = triangles[t, k], triangles[t, (k + 2) % 3]
    a, b = (vertices[end] - vertices[tips] for end in ends)
    angles = np.arctan2(np.linalg.norm(np.cross(a, b), axis=2), (a * b).sum(2)).sum(0)
    old, new = (np.linalg.norm(np.subtract(*vertices[v]), axis=1) for v in (ends, tips))
    flip = np.flatnonzero((angles > 1.01 * np.pi) & (new < old))
    # A triangle takes part in one flip only: the one that gains most.
    flip, rank = flip[np.argsort(new[flip] - old[flip])], np.arange(len(flip))
    best = np.full(len(triangles), len(flip))
    np.minimum.at(best, t[:, flip].ravel(), np.tile(rank, 2))
    flip, triangles = flip[np.all(best[t[:, flip]] == rank, axis=0)], triangles.copy()
    triangles[t[:, flip], (k[:, flip] + 1) % 3] = tips[::-1, flip]
    return triangles


def _strips(
    vertices: Vertices,
    corners: Triangles,
    parts: Int[np.ndarray, "n 3"],
    first: Int[np.ndarray, "n 3"],
) -> tuple[Triangles, Int[np.ndarray, " pieces"]]:
    """The pieces, and the triangle of each.

    The first side is the longest. New vertices count from `first`, from a side's lower index.
    """
    ends, each = np.cumsum(parts, 1), np.arange(len(corners))
    base, total = parts[:, 0], ends[:, 2]

    def rim(t: np.ndarray, step: np.ndarray | int) -> np.ndarray:
        """The vertex that lies so many steps round triangle `t`."""
        step = step % total[t]
        s = (step[:, None] >= ends[t]).sum(1)
        k = step - (ends - parts)[t, s]
        inner = np.where(corners[t, s] < corners[t, (s + 1) % 3], k, parts[t, s] - k)
        return np.where(k == 0, corners[t, s], first[t, s] + inner - 1)

    # Between the two tips, each segment of the rim meets a vertex across, in order along the base.
    t, k = expand(np.zeros_like(total), total - 4)
    is_base = k < base[t] - 2
    step = np.where(is_base, k + 1, base[t] - k - 4)
    a, b = rim(t, step), rim(t, step + 1)
    origin, tip = vertices[corners[t, 0]], vertices[corners[t, 1]]
    place = ((vertices[a] + vertices[b] - 2 * origin) * (tip - origin)).sum(1)
    # Rounding must not reorder the segments of one chain, so only the turns are taken from it.
    turns = is_base[np.lexsort((place, t))]
    below = np.cumsum(turns) - turns - (np.cumsum(base - 2) - (base - 2))[t]
    lower, upper = 1 + below, -1 - (k - below)
    middle = [rim(t, lower), rim(t, np.where(turns, lower + 1, upper - 1)), rim(t, upper)]
    tips = [[rim(each, at + d) for d in (-1, 0, 1)] for at in (0 * base, base)]
    return np.hstack([*tips, middle]).T, np.concatenate([each, each, t])
