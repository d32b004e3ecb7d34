"""Cuts triangles until no edge is longer than a bound.

Each round divides the long edges evenly, and fills each triangle with one strip along its longest
side. A sliver so gets pieces in proportion to its length; bisection would triple them each time
that it halves the length.
"""

import numpy as np
from jaxtyping import Int

from .._toolkit import expand
from ._repair import Triangles, Vertices, identified

MOST = 1e8  # triangles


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
    while True:
        start, end = triangles, np.roll(triangles, -1, 1)
        keys = np.minimum(start, end) * len(vertices) + np.maximum(start, end)
        keys, side = np.unique(keys, return_inverse=True)
        low, high = np.divmod(keys, len(vertices))
        along = vertices[high] - vertices[low]
        lengths = np.linalg.norm(along, axis=1)
        parts = np.maximum(np.ceil(lengths / edge), 1).astype(int)
        if parts.max() == 1:
            return vertices, triangles
        owner, k = expand(np.ones_like(parts), parts - 1)
        first = len(vertices) + np.cumsum(parts - 1) - (parts - 1)
        new = vertices[low[owner]] + (k / parts[owner])[:, None] * along[owner]
        vertices, side = np.concatenate([vertices, new]), side.reshape(-1, 3)

        is_cut = parts[side].max(1) > 1
        turn = (lengths[side[is_cut]].argmax(1)[:, None] + np.arange(3)) % 3
        corners, side = (np.take_along_axis(a[is_cut], turn, 1) for a in (triangles, side))
        strips = _strips(vertices, corners, parts[side], first[side])
        triangles = np.concatenate([triangles[~is_cut], strips])


def _strips(
    vertices: Vertices,
    corners: Triangles,
    parts: Int[np.ndarray, "n 3"],
    first: Int[np.ndarray, "n 3"],
) -> Triangles:
    """The first side is the longest. New vertices count from `first`, from a side's lower index."""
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
    return np.hstack([*tips, middle]).T
