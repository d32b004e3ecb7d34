"""Reads a plan's tables back as the paper's objects: blocks, clusters, and who is whose child."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._apply.runs import apart
from .._apply.tables import Leaf, Level, NodeLevel, Plan, PointLevel
from .._base.sealed import as_numpy
from .._cluster.ranges import Indices, Ranges, joined_ranges, slots


class Round(NamedTuple):
    """The blocks of one coupling. A side that takes part with its points has the level -1."""

    levels: tuple[int, ...]
    rows: Int[np.ndarray, "2 blocks"]
    ranges: Ranges

    @property
    def is_near(self) -> bool:
        return max(self.levels) < 0


class Family(NamedTuple):
    """The next level of nodes, and pairs of a parent's row and a child's, in the tree's order."""

    level: int
    parents: Indices
    children: Indices


class Blocks:
    """`orders` sort the points of each side, so that every cluster is a range."""

    def __init__(self, plan: Plan):
        self.plan = apart(as_numpy(plan))
        self.orders = [_tree_order(basis.levels, basis.size) for basis in self.plan.bases]
        self.family = functools.cache(self._family)
        self.rounds = []
        for coupling in self.plan.couplings:
            ends, rows = self.plan.ends(coupling), np.array(coupling.rows)
            # A block's points are cut into several tiles; its rows of nodes are not.
            cut = [side for side in (1, 0) if isinstance(ends[side], PointLevel)]
            ranges = np.array([ranges_of(*end) for end in zip(ends, rows, strict=True)])
            rows[cut] = -1
            ranges, kept = joined_ranges(ranges, cut, rows.max(0))
            levels = tuple(-1 if s in cut else k for s, k in enumerate(coupling.levels))
            self.rounds.append(Round(levels, rows[:, kept], ranges))

    def nodes(self, side: int, number: int) -> NodeLevel:
        level = self.plan.bases[side].levels[number]
        assert isinstance(level, NodeLevel)
        return level

    def _family(self, side: int, number: int) -> Family | None:
        """`None` for a level that ends in leaves."""
        basis = self.plan.bases[side]
        stage = next(s for s in basis.stages if s.levels[0] == number)
        if not isinstance(level := basis.levels[stage.levels[1]], NodeLevel):
            return None
        parents = stage.parents if isinstance(stage, Leaf) else stage.parents[..., None]
        parents, children = map(np.ravel, np.broadcast_arrays(parents, stage.children[:, None]))
        real = (parents >= 0) & (children >= 0)
        # Rows are sorted by cluster, so this sorts children by their first point.
        pairs = np.sort(parents[real].astype(np.int64) * level.rows + children[real])
        return Family(stage.levels[1], *np.divmod(pairs, level.rows))

    def way(
        self, side: int, number: int, rows: Indices, points: Indices
    ) -> list[tuple[int, Indices]]:
        """Each level and row from these rows down to the leaves that hold these sorted points."""
        found, size = [(number, rows)], self.plan.shape[side]
        while family := self.family(side, number):
            first = ranges_of(self.nodes(side, number := family.level), family.children)[0]
            at = np.searchsorted(
                family.parents * size + first, rows * np.int64(size) + points, "right"
            )
            found.append((number, rows := family.children[at - 1]))
        return found


def ranges_of(level: Level, rows: Int[np.ndarray, "*s"]) -> Int[np.ndarray, "2 *s"]:
    """The first point of each row, and how many it has."""
    if isinstance(level, PointLevel):
        return np.array([level.first[rows], level.count[rows]], int)
    clusters = level.cluster[rows]
    return np.array([level.clusters.first[clusters], level.clusters.count[clusters]], int)


def _tree_order(levels: dict[int, Level], size: int) -> Int[np.ndarray, " n"]:
    order = np.full(size, -1)
    for level in (v for v in levels.values() if isinstance(v, PointLevel)):
        if order.min(initial=0) < 0:
            place = slots(level.first, level.count, level.width)[0]
            order[place] = place if level.index is None else level.index
    if order.min(initial=0) < 0:  # a Galerkin matrix stores its near field, which is on no level
        order[order < 0] = np.setdiff1d(np.arange(size), order)
    return order
