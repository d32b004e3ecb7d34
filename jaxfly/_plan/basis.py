"""Directional cluster bases: which rows each level holds, and how they reach the points.

A *row* is a cluster with a *direction*: a cluster of the other tree, whose centre demodulates.
Blocks that need the same row share it. A level of the basis either ends in leaf matrices, or has
transfer matrices to a deeper level, on which neighbouring directions are merged.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._cluster.boxes import Boxes, joined
from .._cluster.ranges import Indices
from .._cluster.tree import expand
from .problem import ClusterPairs, Problem

# A row is one integer, so that sorting finds equal ones. From the high bits down it has its
# cluster, the first element of its direction, and the tree level of its direction.
_CLUSTER_SHIFT, _ELEMENT_SHIFT = 39, 8

# The tree level of the clusters, and that of the directions. Where the kernel is smooth without
# demodulation, rows have no direction, and each cluster needs only one.
LevelName = tuple[int, int | None]


class Rows(NamedTuple):
    """`partners` bounds the points of the other side for which each row must interpolate."""

    keys: Int[np.ndarray, " n"]
    partners: Boxes

    @property
    def clusters(self) -> Int[np.ndarray, " n"]:
        return self.keys >> _CLUSTER_SHIFT

    @property
    def directions(self) -> Int[np.ndarray, " n"]:
        return self.keys & ((1 << _CLUSTER_SHIFT) - 1)

    def take(self, which: np.ndarray) -> "Rows":
        return Rows(self.keys[which], self.partners.take(which))

    def deduplicate(self) -> tuple["Rows", Int[np.ndarray, " n"]]:
        """The distinct rows in order, and where each of these went."""
        order = np.argsort(self.keys, kind="stable")
        is_new = np.append(True, np.diff(self.keys[order]) > 0)
        place = np.empty_like(order)
        place[order] = np.cumsum(is_new) - 1
        partners = self.partners.take(order).hulls(np.flatnonzero(is_new))
        return Rows(self.keys[order][is_new], partners), place


def make_row_keys(clusters: Int[np.ndarray, " n"], directions: np.ndarray) -> Int[np.ndarray, " n"]:
    return clusters.astype(np.int64) << _CLUSTER_SHIFT | directions


class Merge(NamedTuple):
    """Some rows, with their directions replaced by the ancestors on the other tree's `level`.

    Attributes:
        directions: The new one of each row.
        rows: The distinct rows that remain.
        merged_row: Which of those each row has become.
    """

    level: int
    directions: Int[np.ndarray, " old"]
    rows: Rows
    merged_row: Int[np.ndarray, " old"]


class Waypoint(NamedTuple):
    """A level on the path to the points. If the transfer to it `repeats` the one before, both
    share a loop: see `_apply/runs.py`.
    """

    name: tuple[int, int]
    orders: tuple[int, ...]
    repeats: bool = False


class Descent(NamedTuple):
    """The transfers from a level to the level `to`, with the new direction of each row.

    `path` has this waypoint and all later ones, if those are settled too.
    """

    to: LevelName
    directions: Int[np.ndarray, " rows"]
    orders: tuple[int, ...]
    path: tuple[Waypoint, ...] = ()


@dataclasses.dataclass
class BasisLevel:
    """Without a `descent` it ends in leaves. `path` leads on from here, if that is settled."""

    name: LevelName
    rows: Rows
    orders: tuple[int, ...]
    descent: Descent | None = None
    path: tuple[Waypoint, ...] | None = None

    @property
    def tree_level(self) -> int:
        return self.name[0]

    @property
    def is_directed(self) -> bool:
        return self.name[1] is not None

    def find_rows(self, keys: Int[np.ndarray, "*s"]) -> Int[np.ndarray, "*s"]:
        return np.searchsorted(self.rows.keys, keys)


class BlockRows(NamedTuple):
    """The level and the row of each block of a group."""

    level: LevelName
    keys: Int[np.ndarray, " blocks"]


class Basis:
    """The cluster basis of one side."""

    def __init__(self, problem: Problem, side: int):
        self.problem, self.side = problem, side
        self.tree, self.other_tree = problem.trees[side], problem.trees[1 - side]
        self.levels: dict[LevelName, BasisLevel] = {}

    def add_blocks(self, pairs: ClusterPairs, orders: tuple[int, ...], directed: bool) -> BlockRows:
        """Adds the rows that a group of blocks needs."""
        other_level, partners = pairs.levels[1 - self.side], pairs.clusters[1 - self.side]
        directions = self.other_tree.starts(other_level)[partners] << _ELEMENT_SHIFT | other_level
        keys = make_row_keys(pairs.clusters[self.side], directions if directed else 0 * directions)
        name = (pairs.levels[self.side], other_level if directed else None)
        self._add_rows(name, Rows(keys, self.other_tree.hulls(other_level).take(partners)), orders)
        return BlockRows(name, keys)

    def lead_to_points(self, choose: Callable[["Basis", BasisLevel], Descent | None]) -> None:
        """From coarse to fine, gives every level the descent that `choose` finds for it."""
        done: dict[LevelName, BasisLevel] = {}
        while left := self.levels.keys() - done.keys():
            name = min(left, key=lambda name: (name[0], 1 if name[1] is None else -name[1]))
            level = done[name] = self.levels[name]
            level.descent = descent = choose(self, level)
            if descent:
                is_new = descent.to not in self.levels
                merged = self.with_directions(level.rows, descent.directions)[0]
                children = self.find_children(level.tree_level, merged, descent.to[0])[0]
                self._add_rows(descent.to, children, descent.orders)
                if descent.path and is_new:
                    self.levels[descent.to].path = descent.path[1:]
        self.levels = done
        self._equalise_runs()

    def with_directions(
        self, rows: Rows, directions: Int[np.ndarray, " n"]
    ) -> tuple[Rows, Int[np.ndarray, " n"]]:
        """The distinct rows that remain if these take new `directions`, and where each went."""
        partners = rows.partners
        if self.other_tree.turned:
            partners = partners.turned(self._direction_boxes(directions).frame)
        return Rows(make_row_keys(rows.clusters, directions), partners).deduplicate()

    def find_children(self, tree_level: int, rows: Rows, deeper: int) -> tuple[Rows, Indices]:
        """A row for each descendant on the level `deeper`, and the row that it stems from."""
        parent, cluster = expand(*self.tree.descendants(tree_level, rows.clusters, deeper))
        keys = make_row_keys(cluster, rows.directions[parent])
        return Rows(keys, rows.partners.take(parent)), parent

    def direction_points(self, directions: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n e"]:
        return self._direction_boxes(directions).centre

    def probe_rows(
        self, tree_level: int, rows: Rows, guess: tuple[int, ...], lines: int | None = None
    ) -> Int[np.ndarray, "n d"]:
        """The orders that each row needs."""
        own = self.tree.boxes(tree_level).take(rows.clusters)
        directions = self.direction_points(rows.directions)
        lines = lines or self.problem.lines_for(len(rows.keys))
        prober = self.problem.prober
        return prober.find_orders(self.side, own, rows.partners, directions, guess, lines)

    def probe_merge(
        self, tree_level: int, merge: Merge, deeper: int, guess: tuple[int, ...]
    ) -> Int[np.ndarray, "merged d"]:
        """The orders that each merged row needs on all descendants of its cluster."""
        children, parent = self.find_children(tree_level, merge.rows, deeper)
        first = np.searchsorted(parent, np.arange(len(merge.rows.keys)))
        return np.maximum.reduceat(self.probe_rows(deeper, children, guess), first)

    def _add_rows(self, name: LevelName, rows: Rows, orders: tuple[int, ...]) -> None:
        if old := self.levels.get(name):
            keys = np.append(old.rows.keys, rows.keys)
            rows = Rows(keys, joined([old.rows.partners, rows.partners]))
            orders = tuple(map(max, old.orders, orders))
        level = self.levels[name] = BasisLevel(name, rows.deduplicate()[0], orders)
        self.problem.require_memory(8.0 * len(level.rows.keys) * np.prod(orders, dtype=float))

    def _equalise_runs(self) -> None:
        """Probes may have raised the orders of some levels that share a loop. The others follow."""
        run: list[BasisLevel] = []
        for level in self.levels.values():
            if not level.descent:
                continue
            path, child = level.descent.path, self.levels[level.descent.to]
            if path and path[0].repeats and run and run[-1] is level:
                run.append(child)
                orders = tuple(np.max([member.orders for member in run], axis=0).tolist())
                for member in run:
                    member.orders = orders
            else:
                run = [level, child]

    def _direction_boxes(self, directions: Int[np.ndarray, " n"]) -> Boxes:
        levels, first = _split_directions(directions)
        boxes, places = [], []
        for level in np.flatnonzero(np.bincount(levels)).tolist():
            places.append(np.flatnonzero(levels == level))
            clusters = self.other_tree.containing(level, first[places[-1]])
            boxes.append(self.other_tree.hulls(level).take(clusters))
        return boxes[0] if len(boxes) == 1 else joined(boxes).take(np.argsort(np.hstack(places)))


def merge_directions(basis: Basis, rows: Rows, level: int) -> Merge:
    """Directions that are coarser than `level` already stay as they are."""
    levels, first = _split_directions(rows.directions)
    tree = basis.other_tree
    ancestors = tree.starts(level)[tree.containing(level, first)] << _ELEMENT_SHIFT | level
    directions = np.where(levels > level, ancestors, rows.directions)
    return Merge(level, directions, *basis.with_directions(rows, directions))


def _split_directions(directions: Int[np.ndarray, " n"]) -> tuple[Indices, Indices]:
    """The tree level and the first element of each."""
    return directions % (1 << _ELEMENT_SHIFT), directions >> _ELEMENT_SHIFT
