"""Ranges of points in a tree's order: joining them, and cutting them into rows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from .tree import expand

Indices = Int[np.ndarray, " n"]
# For each side, the first point and the number of points of some blocks.
Ranges = Int[np.ndarray, "2 2 n"]


def thinned(*arrays: np.ndarray) -> list[np.ndarray]:
    """At most a few thousand entries, which is enough to choose a tile's shape."""
    n = len(arrays[0])
    some = np.random.default_rng(0).integers(n, size=2000) if n > 2000 else np.arange(n)
    return [a[some] for a in arrays]


def cut(first: Indices, count: Indices, width: int) -> tuple[Indices, Indices, Indices]:
    """Ranges in intervals of at most `width`: each interval's range, first index and length."""
    owner, k = expand(np.zeros_like(count), -(-count // width))
    return owner, first[owner] + k * width, np.minimum(count[owner] - k * width, width)


def slots(
    first: Indices, count: Indices, width: int
) -> tuple[Int[np.ndarray, "n width"], Bool[np.ndarray, "n width"]]:
    """The indices in each interval, filled up with its first, and which of them are real."""
    real = np.arange(width)[None] < count[:, None]
    return first[:, None] + np.arange(width)[None] * real, real


def joined_ranges(ranges: Ranges, sides: Sequence[int], labels: Indices) -> tuple[Ranges, Indices]:
    """Joins blocks of one label that touch along a whole edge, and gives one member of each."""
    kept = np.arange(len(labels))
    for side in sides if ranges.size else ():
        order = np.lexsort((ranges[side, 0], *ranges[1 - side], labels[kept]))
        ranges, kept = ranges[..., order], kept[order]
        (first, count), across = ranges[side], np.vstack([ranges[1 - side], labels[kept]])
        joins = (np.diff(first) == count[:-1]) & np.all(np.diff(across) == 0, axis=0)
        starts = np.flatnonzero(np.append(True, ~joins))
        ranges, kept = ranges[..., starts], kept[starts]
        ranges[side, 1] = np.add.reduceat(count, starts)
    return ranges, kept


class Intervals:
    """Ranges that may overlap, as runs of the disjoint intervals between all their ends."""

    def __init__(self, first: Indices, count: Indices):
        edges = np.unique(np.concatenate([first, first + count]))
        self.ends = np.searchsorted(edges, [first, first + count])
        opened, closed = (np.bincount(end, minlength=len(edges)) for end in self.ends)
        self.uses = np.cumsum(opened - closed)[:-1]  # how many ranges hold each interval
        self.first, self.count = edges[:-1], np.diff(edges) * (self.uses > 0)

    def rows(self, width: int) -> tuple[Indices, Indices]:
        """The first row of each range and how many it has, if intervals are cut to `width`."""
        begin, end = np.append(0, np.cumsum(-(-self.count // width)))[self.ends]
        return begin, end - begin
