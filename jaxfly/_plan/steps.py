"""Chooses each transfer: how far to split the clusters, how far to merge the directions.

Every choice is probed on a few rows and priced with an estimate of what follows it. The best is
then probed on all rows. Directions that fail to merge, as near a singularity, stay as they are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .basis import UNDIRECTED, Basis, Rows, Step, Table, row_keys
from .cost import MOST_MERGED, stage_overhead
from .partition import order_choices
from .probe import NEVER
from .tree import joined

SAMPLES = 16
ENOUGH = 512  # rows that stand for all, where the kernel is smooth throughout
MOST_CHILDREN = 16


class Merge(NamedTuple):
    """A table's rows with their directions coarsened to `level`."""

    level: int
    directions: Int[np.ndarray, " rows"]
    groups: Rows
    group_of: Int[np.ndarray, " rows"]
    sizes: Int[np.ndarray, " groups"]


def merge(basis: Basis, table: Table, level: int) -> Merge:
    directions = basis.coarsened(table.rows.directions, level)
    groups, group_of = basis.grouped(table, directions)
    return Merge(level, directions, groups, group_of, np.bincount(group_of))


def cheapest_step(basis: Basis, table: Table, total: float) -> Step | None:
    """The best transfer, or `None` if a leaf is cheaper. `total` is the time of an apply."""
    prices = _Prices(basis, table, stage_overhead(total))
    if not table.directed:
        return prices.undirected_step()
    rng = np.random.default_rng(table.level)
    options, samples = [], []
    for m in _merges(basis, table):
        # Large groups weigh more, and have the widest bands.
        some = m.groups.take(m.group_of[rng.integers(len(m.group_of), size=SAMPLES)])
        for level in prices.levels:
            if (level, m.level) != table.name:
                first, count = basis.tree.descendants(table.level, some.clusters, level)
                own = basis.tree.boxes(level).take(first + rng.integers(count))
                options.append((level, m))
                samples.append((own, some.content, basis.references(some.directions)))
    if not options:
        return None
    own, content, references = zip(*samples, strict=True)
    geometry = joined(own), joined(content), np.concatenate(references)
    needs = np.split(basis.problem.probe.orders(basis.side, *geometry), len(options))
    priced = [(*prices.best(*o, need), *o) for o, need in zip(options, needs, strict=True)]
    cost, guess, level, m = min(priced, key=lambda p: p[0])
    if cost >= prices.leaf:
        return None
    if basis.problem.smooth and len(m.sizes) > ENOUGH:
        some = m.groups.take(np.linspace(0, len(m.sizes) - 1, ENOUGH).astype(int))
        first, count = basis.tree.descendants(table.level, some.clusters, level)
        rows = Rows(row_keys(first + rng.integers(count), some.directions), some.content)
        if (orders := basis.needs(level, rows, guess, 6).max(0)).max() < NEVER:
            return Step((level, m.level), m.directions, tuple(orders.tolist()))
    need = group_needs(basis, table, m, level, guess)
    cost, orders = prices.best(level, m, need)
    if cost >= prices.leaf:
        return None
    stays = np.any(need > orders, axis=1)[m.group_of]
    if stays.any():
        rows = basis.children(table.level, table.rows.take(stays), level)[0]
        # What held on the parent's box holds on the smaller box of a child.
        need = np.minimum(basis.needs(level, rows, orders).max(0), table.orders)
        orders = tuple(np.maximum(orders, need).tolist())
    return Step((level, m.level), np.where(stays, table.rows.directions, m.directions), orders)


def group_needs(
    basis: Basis, table: Table, m: Merge, level: int, guess: tuple[int, ...]
) -> Int[np.ndarray, "groups d"]:
    """The orders that each merged direction needs on all children of its cluster."""
    rows, parent = basis.children(table.level, m.groups, level)
    first = np.searchsorted(parent, np.arange(len(m.sizes)))
    return np.maximum.reduceat(basis.needs(level, rows, guess), first)


def _merges(basis: Basis, table: Table) -> Iterator[Merge]:
    last, clusters = np.inf, 1 + np.count_nonzero(np.diff(table.rows.clusters))
    for level in range(table.name[1], -1, -1):
        m = merge(basis, table, level)
        if len(m.sizes) < last / 1.3:
            last = len(m.sizes)
            yield m
        if m.sizes.mean() > 0.7 * MOST_MERGED or len(m.sizes) == clusters:
            return


class _Prices:
    """What it costs to finish a table in each way."""

    def __init__(self, basis: Basis, table: Table, overhead: float):
        self.basis, self.table, self.overhead = basis, table, overhead
        self.costs, tree = basis.problem.costs, basis.tree
        self.clusters, self.rows = np.unique(table.rows.clusters, return_counts=True)
        self.points = tree.points(table.level, self.clusters)
        self.leaf = self.costs.leaf(table.orders, self.points, self.rows).sum()
        self._counts: dict[int, tuple] = {}
        self.levels, self.children, last = [], {}, 0.0
        for level in range(table.level, tree.depth + 1):
            self.children[level] = tree.descendants(table.level, self.clusters, level)[1]
            mean = np.average(self.children[level], weights=self.rows)
            if (mean if tree.tight else 2 ** (level - table.level)) > MOST_CHILDREN:
                break
            if mean > 1.3 * last:
                self.levels.append(level)
                last = mean

    def transfer(self, level: int, orders: tuple, merged: int, tiles: np.ndarray) -> float:
        """`tiles` counts the groups of `merged` rows in each cluster."""
        tree = self.basis.tree
        if tree.tight:
            tile = self.costs.transfer(self.table.orders, orders, None, merged)
            return tile * np.dot(tiles, self.children[level])
        radix = (2 ** (tree.halvings(level) - tree.halvings(self.table.level))).tolist()
        return self.costs.transfer(self.table.orders, orders, radix, merged) * tiles.sum()

    def best(self, level: int, m: Merge, need: Int[np.ndarray, "n d"]) -> tuple[float, tuple]:
        """The least cost from here on, and its orders, for groups that need these orders."""
        if m.level not in self._counts:
            owner = np.searchsorted(self.clusters, m.groups.clusters)
            merged = int(min(np.ceil(np.quantile(m.sizes, 0.8)), MOST_MERGED))
            counts = (np.bincount(owner, w) for w in (None, -(-m.sizes // merged)))
            self._counts[m.level] = merged, *counts
        merged, groups, tiles = self._counts[m.level]
        children, outcomes = self.children[level], [(np.inf, ())]
        for orders in order_choices(need, (1,) if self.basis.problem.smooth else (1, 0.9, 0.7)):
            stay = np.any(need > orders, axis=1).mean()
            rows = groups + stay * (self.rows - groups)
            cost = self.transfer(level, orders, merged, tiles + stay * (self.rows - tiles))
            cost += children.sum() * self.costs.nodes(orders) + self.overhead
            outcomes.append((cost + self.later(orders, children, rows), orders))
        return min(outcomes)

    def later(self, orders: tuple, clusters: np.ndarray, rows: np.ndarray) -> float:
        """The cost of a table if further steps halve its clusters and pair its directions."""
        step = max(len(rows) // 256, 1)
        share = np.dot(clusters, rows) / np.dot(clusters[::step], rows[::step])
        clusters, rows, points = clusters[::step], rows[::step], (self.points / clusters)[::step]
        halvings = np.arange(int(np.log2(rows.max())) + 1)[:, None]
        split = 2.0**halvings
        leaves = self.costs.leaf(orders, points[None] / split, np.maximum(rows[None] / split, 1))
        each = split * leaves + (split - 1) * 1.3 * self.costs.nodes(orders)
        each += halvings * rows[None] * self.costs.halving(orders)
        return np.min(share * each @ clusters + (halvings[:, 0] + 2) // 3 * self.overhead)

    def undirected_step(self) -> Step | None:
        """Rows without a direction join the next such table, if there is one."""
        table, tree = self.table, self.basis.tree
        deeper = [t for t in self.basis.tables.values() if not t.directed and t.level > table.level]
        if not deeper:
            return None
        to = min(deeper, key=lambda t: t.level)
        if not tree.tight and 2 ** (to.level - table.level) > 4 * MOST_CHILDREN:
            return None
        self.children[to.level] = tree.descendants(table.level, self.clusters, to.level)[1]
        orders = tuple(map(max, table.orders, to.orders))
        children = self.basis.children(table.level, table.rows, to.level)[0].clusters
        new = children[~np.isin(row_keys(children, np.zeros(1, int)), to.rows.keys)]
        cost = self.transfer(to.level, orders, 1, self.rows)
        cost += self.costs.leaf(orders, tree.points(to.level, new), 1).sum()
        if cost > self.leaf or np.prod(orders) > 1.2 * np.prod(to.orders):
            return None
        return Step((to.level, UNDIRECTED), table.rows.directions, orders)
