"""Reads a plan's tables back as the paper's objects: blocks, clusters, and who is whose child."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._apply.runs import apart
from .._apply.tables import Coupling, Leaf, Level, NodeLevel, Plan, PointLevel
from .._base.sealed import as_numpy
from .._cluster.ranges import Indices, Ranges, joined_ranges, slots


class PackedGroup(NamedTuple):
    """The blocks of one coupling stage.

    Attributes:
        levels: For each side, the level of its nodes, or `None` if it takes part with its points.
        rows: For each side and block, its row on that level.
    """

    levels: tuple[int | None, ...]
    rows: Int[np.ndarray, "2 blocks"]
    ranges: Ranges

    @property
    def sides(self) -> list[int]:
        """Those that are interpolated."""
        return [side for side, level in enumerate(self.levels) if level is not None]


class Children(NamedTuple):
    """The next level of nodes, and pairs of a parent's row and a child's, in the tree's order."""

    level: int
    parents: Indices
    rows: Indices


class Blocks:
    """`orders` sort the points of each side, so that every cluster is a range."""

    def __init__(self, plan: Plan):
        self.plan = apart(as_numpy(plan))
        self.orders = [_tree_order(basis.levels, basis.size) for basis in self.plan.bases]
        self.groups = [self._read_group(coupling) for coupling in self.plan.couplings]
        self.far_groups = [group for group in self.groups if group.sides]
        self.near_groups = [group for group in self.groups if not group.sides]
        self.children = functools.cache(self._find_children)

    def node_levels(self, side: int) -> dict[int, NodeLevel]:
        levels = self.plan.bases[side].levels
        return {number: level for number, level in levels.items() if isinstance(level, NodeLevel)}

    def node_level(self, side: int, number: int) -> NodeLevel:
        level = self.plan.bases[side].levels[number]
        assert isinstance(level, NodeLevel)
        return level

    def find_path(
        self, side: int, level: int | None, rows: Indices, points: Indices
    ) -> list[tuple[int, Indices]]:
        """Each level and row from these rows down to the leaves that hold these sorted points."""
        assert level is not None
        path, size = [(level, rows)], np.int64(self.plan.shape[side])
        while children := self.children(side, level):
            level = children.level
            first = ranges_of(self.node_level(side, level), children.rows)[0]
            after = np.searchsorted(children.parents * size + first, rows * size + points, "right")
            rows = children.rows[after - 1]
            path.append((level, rows))
        return path

    def _read_group(self, coupling: Coupling) -> PackedGroup:
        ends, rows = self.plan.ends(coupling), np.array(coupling.rows)
        ranges = np.array([ranges_of(ends[side], rows[side]) for side in (0, 1)])
        # A block's points are cut into several tiles, which are joined again here.
        with_points = [side for side in (1, 0) if isinstance(ends[side], PointLevel)]
        rows[with_points] = -1
        ranges, kept = joined_ranges(ranges, with_points, rows.max(0))
        levels = tuple(None if s in with_points else coupling.levels[s] for s in (0, 1))
        return PackedGroup(levels, rows[:, kept], ranges)

    def _find_children(self, side: int, number: int) -> Children | None:
        """`None` for a level that ends in leaves."""
        basis = self.plan.bases[side]
        stage = next(stage for stage in basis.stages if stage.levels[0] == number)
        level = basis.levels[stage.levels[1]]
        if not isinstance(level, NodeLevel):
            return None
        parents = stage.parents if isinstance(stage, Leaf) else stage.parents[..., None]
        parents, children = map(np.ravel, np.broadcast_arrays(parents, stage.children[:, None]))
        is_real = (parents >= 0) & (children >= 0)
        # Rows are sorted by cluster, so this sorts children by their first point.
        pairs = np.sort(parents[is_real].astype(np.int64) * level.rows + children[is_real])
        return Children(stage.levels[1], *np.divmod(pairs, level.rows))


def ranges_of(level: Level, rows: Int[np.ndarray, "*s"]) -> Int[np.ndarray, "2 *s"]:
    """The first point of each row, and how many it has."""
    if isinstance(level, PointLevel):
        return np.array([level.first[rows], level.count[rows]], int)
    clusters = level.cluster[rows]
    return np.array([level.clusters.first[clusters], level.clusters.count[clusters]], int)


def _tree_order(levels: dict[int, Level], size: int) -> Int[np.ndarray, " n"]:
    order = np.full(size, -1)
    for level in levels.values():
        if isinstance(level, PointLevel) and np.any(order < 0):
            place = slots(level.first, level.count, level.width)[0]
            order[place] = place if level.index is None else level.index
    if np.any(order < 0):  # a Galerkin matrix stores its near field, which is on no level
        order[order < 0] = np.setdiff1d(np.arange(size), order)
    return order
