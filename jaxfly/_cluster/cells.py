"""Trees of cells. Each level halves the cells along one axis; empty cells are dropped."""

import functools
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float, Int

from .boxes import Boxes
from .tree import ROOM, SMALL, UNPARTED, Elements, Tree

FINEST = 50  # halvings of one axis that float64 can tell apart
_WORD = 26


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


class CellTree(Tree):
    """Interpolation boxes are the cells themselves if most cells are occupied, so that a level
    shares its transfer matrices. In a `tight` tree they fit each cluster. A `ranked` tree halves
    the number of points along an axis in place of its length, which suits graded points.
    """

    def __init__(
        self,
        elements: Elements,
        axes: Iterable[int],
        tight: bool | None = None,
        ranked: bool = False,
    ):
        root, centres = elements.root, np.array(elements.centres.T, order="C")
        extent = 2 * root.radius.T
        unit = (centres - root.lo.T) / np.where(extent > 0, extent, 1)
        if ranked:
            unit, tight = np.array([np.searchsorted(np.sort(v), v) / len(v) for v in centres]), True
        self._cells = np.minimum((unit * 2.0**FINEST).astype(np.int64), 2**FINEST - 1)
        self.axes: list[int] = []
        order, parting = self._sort(iter(axes), unit.shape[1])
        super().__init__(elements, order, parting, len(self.axes))
        self._elements = elements.boxes.take(order)
        self.halvings = functools.cache(self._halvings)
        if tight is None:
            level = self.level_with(32)
            tight = self.group > 1 or self.clusters(level) < 0.6 * 2.0**level
        self.tight, self._ranked = tight, ranked

    def _sort(
        self, axes: Iterator[int], n: int
    ) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n-1"]]:
        order, parting = np.arange(n), np.full(n - 1, UNPARTED, np.uint8)
        while word := list(itertools.islice(axes, min(_WORD, UNPARTED - 1 - len(self.axes)))):
            code = np.zeros(n, np.int64)
            for k, run in itertools.groupby(word):
                bits = len(list(run))
                self.axes += [k] * bits
                code <<= bits
                code |= (self._cells[k] >> (FINEST - self.axes.count(k))) & (2**bits - 1)
            cluster = np.concatenate([[0], np.cumsum(parting < UNPARTED)])
            code = code[order]
            step = np.argsort(cluster << _WORD | code)
            order, code = order[step], code[step]
            differing = np.frexp(code[:-1] ^ code[1:])[1]
            new = (parting == UNPARTED) & (differing > 0)
            parting[new] = len(self.axes) + 1 - differing[new]
            edges = np.flatnonzero(np.concatenate([[True], parting < UNPARTED, [True]]))
            if np.diff(edges).max() <= SMALL:
                break
        return order, parting

    def _halvings(self, level: int) -> Int[np.ndarray, " d"]:
        return np.bincount(np.array(self.axes[:level], int), minlength=len(self._cells))

    def radix(self, level: int, deeper: int) -> tuple[int, ...] | None:
        halvings = self.halvings(deeper) - self.halvings(level)
        return None if self.tight else tuple((2**halvings).tolist())

    def cells(self, level: int) -> Int[np.ndarray, "clusters d"]:
        first = self.order[self.starts(level)[:-1]]
        return self._cells[:, first].T >> (FINEST - self.halvings(level))

    def _hulls(self, level: int) -> Boxes:
        if level not in self._known:
            starts, finer = self.starts(level)[:-1], self._elements
            if deeper := min((k for k in list(self._known) if k > level), default=None):
                starts, finer = np.searchsorted(self.starts(deeper), starts), self._known[deeper]
            self._known[level] = finer.hulls(starts)
        return self._known[level]

    def _boxes(self, level: int) -> Boxes:
        if not self.tight or level == 0:
            width = 2 * self.root.radius / 2.0 ** self.halvings(level)
            lo = self.root.lo + width * self.cells(level)
            return Boxes(lo, lo + width)
        # No side is much thinner than on the rest of the level, so points can move.
        # Boxes stay inside their parents, since extrapolation would be unstable.
        hulls, whole = self._hulls(level), self.root.radius
        parent = self._fitted(level - 1).take(self.containing(level - 1, self.starts(level)[:-1]))
        typical = hulls.radius.max(0, keepdims=True)
        if self._ranked:  # a level then holds boxes of every size
            share = (parent.radius / np.where(whole > 0, whole, 1)).max(1, keepdims=True)
            typical = np.minimum(typical, share * whole)
        pad = np.maximum(ROOM * typical - hulls.radius, 0)
        return Boxes(np.maximum(hulls.lo - pad, parent.lo), np.minimum(hulls.hi + pad, parent.hi))
