"""Directional cluster bases: which rows each level holds, and how they reach the points.

A *row* is a cluster with a *direction*: a cluster of the other tree, whose centre demodulates.
A *table* holds the rows of one level. Blocks that need the same row share it. Each table ends in
a leaf stage, or passes its rows to a deeper table, where neighbouring directions merge.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._cluster.boxes import Boxes, joined
from .._cluster.ranges import Indices
from .._cluster.tree import expand
from .problem import Pairs, Problem

# A row's key packs its cluster, and its direction's first element and level.
_CLUSTER, _FIRST = 39, 8
UNDIRECTED = -1

# A table's level in its own tree, and the level of its directions or `UNDIRECTED`.
Name = tuple[int, int]


class Rows(NamedTuple):
    """`content` bounds the points of the other side that each row stands for."""

    keys: Int[np.ndarray, " n"]
    content: Boxes

    @property
    def clusters(self) -> Int[np.ndarray, " n"]:
        return self.keys >> _CLUSTER

    @property
    def directions(self) -> Int[np.ndarray, " n"]:
        return self.keys & ((1 << _CLUSTER) - 1)

    def take(self, which: np.ndarray) -> "Rows":
        return Rows(self.keys[which], self.content.take(which))

    def distinct(self) -> tuple["Rows", Int[np.ndarray, " n"]]:
        """The distinct rows in order, and where each of these went."""
        order = np.argsort(self.keys, kind="stable")
        new = np.append(True, np.diff(self.keys[order]) > 0)
        place = np.empty_like(order)
        place[order] = np.cumsum(new) - 1
        return Rows(
            self.keys[order][new], self.content.take(order).hulls(np.flatnonzero(new))
        ), place


def row_keys(clusters: Int[np.ndarray, " n"], directions: np.ndarray) -> Int[np.ndarray, " n"]:
    return clusters.astype(np.int64) << _CLUSTER | directions


class Stop(NamedTuple):
    """A table on the way to the points. The transfer to it `repeats` the one before: see `runs`."""

    name: Name
    orders: tuple[int, ...]
    repeats: bool = False


class Step(NamedTuple):
    """A transfer to the table `to`. `directions` is the new direction of each row.

    `route` has this stop and all later ones, if those are settled too.
    """

    to: Name
    directions: Int[np.ndarray, " rows"]
    orders: tuple[int, ...]
    route: tuple[Stop, ...] = ()


@dataclasses.dataclass
class Table:
    name: Name
    rows: Rows
    orders: tuple[int, ...]
    step: Step | None = None
    route: tuple[Stop, ...] | None = None  # from here on, if it is settled

    @property
    def level(self) -> int:
        return self.name[0]

    @property
    def directed(self) -> bool:
        return self.name[1] != UNDIRECTED

    def find(self, keys: Int[np.ndarray, "*s"]) -> Int[np.ndarray, "*s"]:
        return np.searchsorted(self.rows.keys, keys)


class Basis:
    def __init__(self, problem: Problem, side: int):
        self.problem, self.side = problem, side
        self.tree, self.other = problem.trees[side], problem.trees[1 - side]
        self.tables: dict[Name, Table] = {}

    def enter(
        self, pairs: Pairs, orders: tuple[int, ...], directed: bool
    ) -> tuple[Name, np.ndarray]:
        """Adds the rows that a round needs. Returns their table and their keys."""
        level, clusters = pairs.levels[1 - self.side], pairs.clusters[1 - self.side]
        directions = self.other.starts(level)[clusters] << _FIRST | level
        keys = row_keys(pairs.clusters[self.side], directions * directed)
        name = (pairs.levels[self.side], level if directed else UNDIRECTED)
        self._add(name, Rows(keys, self.other.hulls(level).take(clusters)), orders)
        return name, keys

    def _add(self, name: Name, rows: Rows, orders: tuple[int, ...]) -> None:
        if old := self.tables.get(name):
            rows = Rows(
                np.append(old.rows.keys, rows.keys), joined([old.rows.content, rows.content])
            )
            orders = tuple(map(max, old.orders, orders))
        self.tables[name] = Table(name, rows.distinct()[0], orders)
        self.problem.afford(8.0 * len(self.tables[name].rows.keys) * np.prod(orders, dtype=float))

    def complete(self, choose: Callable[["Basis", Table], Step | None]) -> None:
        """Leads every table to the points, coarse to fine, by the steps that `choose` gives."""
        done: dict[Name, Table] = {}
        while left := self.tables.keys() - done.keys():
            name = min(left, key=lambda name: (name[0], -name[1]))
            table = done[name] = self.tables[name]
            table.step = step = choose(self, table)
            if step:
                groups, is_new = self.grouped(table, step.directions)[0], step.to not in self.tables
                self._add(step.to, self.children(table.level, groups, step.to[0])[0], step.orders)
                self.tables[step.to].route = step.route[1:] if step.route and is_new else None
        self.tables = done
        self._level_runs()

    def _level_runs(self) -> None:
        """Probes may have raised the orders of some tables of a run. The others follow."""
        run: list[Table] = []
        for table in self.tables.values():
            if step := table.step:
                repeats = step.route and step.route[0].repeats and run and run[-1] is table
                run = [*(run if repeats else [table]), self.tables[step.to]]
                for own in run if repeats else ():
                    own.orders = tuple(np.max([t.orders for t in run], axis=0).tolist())

    def grouped(
        self, table: Table, directions: np.ndarray
    ) -> tuple[Rows, Int[np.ndarray, " rows"]]:
        """The rows that remain when those of `table` take these directions."""
        content = table.rows.content
        if self.other.turned:
            content = content.turned(self._hulls(directions).frame)
        return Rows(row_keys(table.rows.clusters, directions), content).distinct()

    def children(self, level: int, rows: Rows, deeper: int) -> tuple[Rows, Int[np.ndarray, " _"]]:
        """A row for each descendant on the level `deeper`, and the row that it stems from."""
        parent, cluster = expand(*self.tree.descendants(level, rows.clusters, deeper))
        return Rows(row_keys(cluster, rows.directions[parent]), rows.content.take(parent)), parent

    def coarsened(self, directions: Int[np.ndarray, " n"], level: int) -> Int[np.ndarray, " n"]:
        """The ancestor of each direction on `level`; coarser ones stay."""
        first = self.other.starts(level)[self.other.containing(level, directions >> _FIRST)]
        return np.where(directions % (1 << _FIRST) > level, first << _FIRST | level, directions)

    def meets_gaps(self, level: int, rows: Rows) -> Bool[np.ndarray, " n"]:
        """Whether a row's cluster and its direction each share points with some gap."""
        meets = self.problem.beside_gaps(self.side, level, rows.clusters)
        for own, which, clusters in self._by_level(rows.directions):
            meets[which] &= self.problem.beside_gaps(1 - self.side, own, clusters)
        return meets

    def references(self, directions: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n e"]:
        return self._hulls(directions).centre

    def _by_level(
        self, directions: Int[np.ndarray, " n"]
    ) -> Iterator[tuple[int, Indices, Indices]]:
        """Each level of the other tree, the directions that lie on it, and their clusters."""
        levels = directions % (1 << _FIRST)
        for level in np.flatnonzero(np.bincount(levels)).tolist():
            which = np.flatnonzero(levels == level)
            yield level, which, self.other.containing(level, directions[which] >> _FIRST)

    def _hulls(self, directions: Int[np.ndarray, " n"]) -> Boxes:
        levels, which, clusters = zip(*self._by_level(directions), strict=True)
        found = [self.other.hulls(a).take(c) for a, c in zip(levels, clusters, strict=True)]
        return found[0] if len(found) == 1 else joined(found).take(np.argsort(np.hstack(which)))

    def needs(
        self, level: int, rows: Rows, guess: tuple[int, ...], lines: int | None = None
    ) -> Int[np.ndarray, "n d"]:
        """Probes every row."""
        own, reference = (
            self.tree.boxes(level).take(rows.clusters),
            self.references(rows.directions),
        )
        lines = lines or self.problem.lines(len(rows.keys))
        return self.problem.probe.orders(self.side, own, rows.content, reference, guess, lines)
