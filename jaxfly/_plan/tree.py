"""Cluster trees. Each level halves the cells along one axis; empty cells are dropped."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

FINEST = 50  # halvings of one axis that float64 can tell apart
_WORD = 26
_SMALL = 6  # clusters of at most this many elements need no deeper level


class Boxes(NamedTuple):
    lo: Float[np.ndarray, "n d"]
    hi: Float[np.ndarray, "n d"]

    @property
    def centre(self) -> Float[np.ndarray, "n d"]:
        return (self.lo + self.hi) / 2

    @property
    def radius(self) -> Float[np.ndarray, "n d"]:
        return (self.hi - self.lo) / 2

    @property
    def diameter(self) -> Float[np.ndarray, " n"]:
        return np.linalg.norm(self.hi - self.lo, axis=1)

    def take(self, which: Int[np.ndarray, " k"] | Bool[np.ndarray, " n"]) -> "Boxes":
        return Boxes(self.lo[which], self.hi[which])

    def hulls(self, starts: Int[np.ndarray, " k"]) -> "Boxes":
        """The bounding box of each run that begins at one of `starts`."""
        return Boxes(np.minimum.reduceat(self.lo, starts), np.maximum.reduceat(self.hi, starts))

    def distance(self, other: "Boxes") -> Float[np.ndarray, " n"]:
        gap = np.maximum(np.maximum(self.lo - other.hi, other.lo - self.hi), 0)
        return np.linalg.norm(gap, axis=1)


def joined(boxes: Iterable[Boxes]) -> Boxes:
    return Boxes(*map(np.concatenate, zip(*boxes, strict=True)))


@dataclasses.dataclass(frozen=True)
class Elements:
    """What a tree sorts: single points, or supports that each hold `group` consecutive points.

    A block is interpolated only if its two boxes are further apart than the `clearance` of
    every element in them.
    """

    boxes: Boxes
    group: int = 1
    clearance: Float[np.ndarray, " n"] | None = None


def expand(first: Int[np.ndarray, " n"], count: Int[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """For the ranges `first[i] : first[i] + count[i]` laid end to end: each `i`, and each value."""
    owner = np.repeat(np.arange(len(count)), count)
    return owner, np.arange(len(owner)) + (first - (np.cumsum(count) - count))[owner]


def widest_first(widths: Float[np.ndarray, " d"], reverse: bool = False) -> Iterator[int]:
    """Axes to halve so that cells become cubes in the given measure."""
    with np.errstate(divide="ignore"):
        left = np.log2(widths)
    left = np.round(2 * (left - left.max())) if np.any(widths > 0) else left  # near ties are ties
    done = np.zeros(len(widths), int)
    order = np.arange(len(widths))[:: -1 if reverse else 1]
    while np.any(np.isfinite(left)):
        k = int(order[np.argmax(left[order])])
        yield k
        done[k] += 1
        left[k] = left[k] - 2 if done[k] < FINEST else -np.inf


def in_proportion(bandwidths: Float[np.ndarray, " d"], reverse: bool) -> Iterator[int]:
    """Axes to halve, each spread evenly until its bandwidth is used up.

    A butterfly splits one tree while it merges the other, so the sequence on one side should
    read like that on the other side backwards.
    """
    counts = np.minimum(np.round(np.log2(np.maximum(bandwidths / 4, 1))), FINEST // 2).astype(int)
    sign = -1 if reverse else 1
    turns = sorted(((i + 0.5) / n, sign * k) for k, n in enumerate(counts) for i in range(n))
    yield from (abs(k) for _, k in turns)
    yield from itertools.islice(widest_first(bandwidths / 2.0**counts, reverse), FINEST // 2)


class Tree:
    """Elements sorted so that every cluster is a range. Levels are built on demand.

    Interpolation boxes are the cells themselves if most cells are occupied, so that a level
    shares its transfer matrices. In a `tight` tree they fit each cluster.
    """

    def __init__(self, elements: Elements, axes: Iterable[int], tight: bool | None = None):
        self.group, self.size = elements.group, len(elements.boxes.lo)
        self.root = elements.boxes.hulls(np.zeros(1, int))
        self.axes: list[int] = []
        extent = 2 * self.root.radius
        unit = (elements.boxes.centre - self.root.lo) / np.where(extent > 0, extent, 1)
        cells = (unit.T * 2.0**FINEST).astype(np.int64, order="C")
        self._cells = np.minimum(cells, 2**FINEST - 1)
        self.order, self._parting = self._sort(iter(axes))
        self.depth = len(self.axes)
        self._elements = elements.boxes.take(self.order)
        self.clearance = None if elements.clearance is None else elements.clearance[self.order]
        self._hulls: dict[int, Boxes] = {}
        self.halvings = functools.cache(self._halvings)
        self.starts = functools.cache(self._starts)
        self.boxes = functools.cache(self._boxes)
        self.clearances = functools.cache(lambda level: self.largest(level, self.clearance))
        if tight is None:
            level = self.level_with(32)
            tight = self.group > 1 or self.clusters(level) < 0.6 * 2.0**level
        self.tight = tight

    def _sort(self, axes: Iterator[int]) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n-1"]]:
        """The order, and the level at which each element parts from the next."""
        order, parting = np.arange(self.size), np.full(self.size - 1, 255, np.uint8)
        while word := list(itertools.islice(axes, min(_WORD, 254 - len(self.axes)))):
            code = np.zeros(self.size, np.int64)
            for k, run in itertools.groupby(word):
                bits = len(list(run))
                self.axes += [k] * bits
                code <<= bits
                code |= (self._cells[k] >> (FINEST - self.axes.count(k))) & (2**bits - 1)
            cluster = np.concatenate([[0], np.cumsum(parting < 255)])
            code = code[order]
            step = np.argsort(cluster << _WORD | code)
            order, code = order[step], code[step]
            differing = np.frexp(code[:-1] ^ code[1:])[1]
            new = (parting == 255) & (differing > 0)
            parting[new] = len(self.axes) + 1 - differing[new]
            edges = np.flatnonzero(np.concatenate([[True], parting < 255, [True]]))
            if np.diff(edges).max() <= _SMALL:
                break
        return order, parting

    def _starts(self, level: int) -> Int[np.ndarray, " clusters+1"]:
        return np.flatnonzero(np.concatenate([[True], self._parting <= level, [True]]))

    def clusters(self, level: int) -> int:
        return len(self.starts(level)) - 1

    def points(self, level: int, cluster: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        starts = self.starts(level)
        return (starts[cluster + 1] - starts[cluster]) * self.group

    def level_with(self, elements: float) -> int:
        """The first level whose clusters hold at most this many elements on average."""
        clusters = 1 + np.cumsum(np.bincount(self._parting, minlength=256))[: self.depth + 1]
        return int(np.argmax(clusters >= min(self.size / elements, clusters[-1])))

    def containing(self, level: int, element: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        return np.searchsorted(self.starts(level), element, "right") - 1

    def descendants(
        self, level: int, cluster: Int[np.ndarray, " n"], deeper: int
    ) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The first descendant of each cluster on the level `deeper`, and how many it has."""
        own, theirs = self.starts(level), self.starts(deeper)
        if len(cluster) > len(own):
            edges = np.searchsorted(theirs, own)
            return edges[cluster], edges[cluster + 1] - edges[cluster]
        first, end = (np.searchsorted(theirs, own[c]) for c in (cluster, cluster + 1))
        return first, end - first

    def _halvings(self, level: int) -> Int[np.ndarray, " d"]:
        return np.bincount(np.array(self.axes[:level], int), minlength=len(self._cells))

    def cells(self, level: int) -> Int[np.ndarray, "clusters d"]:
        first = self.order[self.starts(level)[:-1]]
        return self._cells[:, first].T >> (FINEST - self.halvings(level))

    def hulls(self, level: int) -> Boxes:
        """The bounding boxes of the clusters."""
        if level not in self._hulls:
            starts, finer = self.starts(level)[:-1], self._elements
            if deeper := min((k for k in list(self._hulls) if k > level), default=None):
                starts, finer = np.searchsorted(self.starts(deeper), starts), self._hulls[deeper]
            self._hulls[level] = finer.hulls(starts)
        return self._hulls[level]

    def _boxes(self, level: int) -> Boxes:
        if not self.tight or level == 0:
            width = 2 * self.root.radius / 2.0 ** self.halvings(level)
            lo = self.root.lo + width * self.cells(level)
            return Boxes(lo, lo + width)
        # No side is much thinner than on the rest of the level, so points have room to move.
        # Boxes stay inside their parents, since extrapolation would be unstable.
        hulls = self.hulls(level)
        pad = np.maximum(0.05 * hulls.radius.max(0, keepdims=True) - hulls.radius, 0)
        parent = self.boxes(level - 1).take(self.containing(level - 1, self.starts(level)[:-1]))
        return Boxes(np.maximum(hulls.lo - pad, parent.lo), np.minimum(hulls.hi + pad, parent.hi))

    def largest(self, level: int, values: Any) -> Float[np.ndarray, " _"]:
        """The maximum over each cluster of values given for the sorted elements."""
        return np.maximum.reduceat(values, self.starts(level)[:-1])
