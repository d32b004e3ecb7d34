"""Finds what lies too close to a triangle for its rule: other triangles, or points.

The common rule holds beyond `reach` radii from the centroid. That of a wide triangle holds beyond
a margin round its bounding rectangle, which for a sliver is far less.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from ._frames import BLOCK, Frames
from ._mesh import Mesh, corners, radii
from ._wide import Rules


def close_pairs(mesh: Mesh, rules: Rules) -> Int[np.ndarray, "k 2"]:
    """Each pair of triangles once."""
    centres, radius = mesh.centres[rules.narrow], radii(mesh)[rules.narrow]
    pairs = _within(centres, centres, rules.common.reach * radius)
    rank = np.argsort(np.argsort(radius))
    pairs = rules.narrow[pairs[rank[pairs[:, 0]] <= rank[pairs[:, 1]]]]
    return np.concatenate([_wide_pairs(mesh, rules), pairs]) if len(rules.wide) else pairs


def close_points(x: Float[np.ndarray, "m 3"], mesh: Mesh, rules: Rules) -> Int[np.ndarray, "k 2"]:
    """The pairs of a point and a triangle."""
    pairs = _within(x, mesh.centres, radii(mesh) + rules.margins)
    keep = np.isin(pairs[:, 1], rules.narrow)
    i, j = pairs[~keep].T
    keep[~keep] = Frames(corners(mesh)).paired(j, x[i, None]) < rules.margins[j]
    return pairs[keep]


def _within(
    points: Float[np.ndarray, "m 3"],
    centres: Float[np.ndarray, "n 3"],
    radius: Float[np.ndarray, " n"],
) -> Int[np.ndarray, "k 2"]:
    """The pairs of a point and a ball that holds it."""
    found = KDTree(points).query_ball_point(centres, radius, return_sorted=False)
    counts = np.fromiter(map(len, found), int, len(found))
    point = np.fromiter(itertools.chain.from_iterable(found), int, counts.sum())
    return np.column_stack([point, np.repeat(np.arange(len(found)), counts)])


def _wide_pairs(mesh: Mesh, rules: Rules) -> Int[np.ndarray, "k 2"]:
    """Each pair with a wide triangle that may lie within the margin of either, once."""
    p, wide, margins = corners(mesh), rules.wide, rules.margins
    frames, rank, pairs = Frames(p), np.full(len(p), -1), []
    rank[wide] = wide
    for some in np.array_split(wide, min(len(wide) * len(p) // (8 * BLOCK) + 1, len(wide))):
        other = np.flatnonzero(rank <= some.max())
        margin = np.maximum(margins[some, None], margins[other])
        i, j = np.nonzero(frames.gaps(some, p[other]) < margin)
        i, j, margin = some[i], other[j], margin[i, j]
        keep = (rank[j] <= i) & (frames.paired(j, p[i]) < margin)
        pairs.append(np.column_stack([j[keep], i[keep]]))
    return np.concatenate(pairs)
