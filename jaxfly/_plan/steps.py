"""Chooses each transfer: how far to split the clusters, how far to merge the directions.

A table can move to any deeper level with any coarser directions. The orders that these states
need are probed on a few entries, and dynamic programming finds the cheapest way to the points.
Its first step is then probed on all rows. Directions that fail to merge, as near a singularity,
stay as they are. On a kernel that is smooth but for a few gaps, the whole route is kept.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .. import _tunables as tune
from .._cluster.boxes import joined
from .._measure.probe import NEVER
from .basis import UNDIRECTED, Basis, Rows, Step, Stop, Table
from .cost import stage_overhead
from .partition import order_choices


class Merge(NamedTuple):
    """A table's rows with their directions coarsened to `level`."""

    level: int
    directions: Int[np.ndarray, " rows"]
    groups: Rows
    group_of: Int[np.ndarray, " rows"]


class State(NamedTuple):
    """A possible later table. `split` and `merged` index the table's levels and merges."""

    split: int
    merged: int
    orders: tuple[int, ...]
    stay: float = 0.0  # the share of groups that do not merge at these orders


def merge(basis: Basis, table: Table, level: int) -> Merge:
    directions = basis.coarsened(table.rows.directions, level)
    return Merge(level, directions, *basis.grouped(table, directions))


def cheapest_step(basis: Basis, table: Table, total: float) -> Step | None:
    """The best transfer, or `None` if a leaf is cheaper. `total` is the time of an apply."""
    if table.route is not None and (
        not table.route or (step := _followed(basis, table, table.route))
    ):
        return step if table.route else None
    routes = _Routes(basis, table, stage_overhead(total))
    if not table.directed:
        return routes.undirected_step()
    if not (way := routes.cheapest()):
        return None
    if basis.problem.smooth and (step := _followed(basis, table, routes.stops(way))):
        return step
    state = way[0]
    level, m = routes.levels[state.split], routes.merges[state.merged]
    need = group_needs(basis, table, m, level, state.orders)
    checked = list(routes.states(state.split, state.merged, need, (1, 0.98, 0.9, 0.7)))
    if not checked:
        return None
    state = min(checked, key=lambda s: routes.transfer(routes.start, s) + routes.rest(s)[0])
    orders, stays = state.orders, np.any(need > state.orders, axis=1)[m.group_of]
    if stays.any():
        rows = basis.children(table.level, table.rows.take(stays), level)[0]
        # What held on the parent's box holds on the smaller box of a child.
        need = np.minimum(basis.needs(level, rows, orders).max(0), table.orders)
        orders = tuple(np.maximum(orders, need).tolist())
        # These rows will raise the orders of later steps too, so this one must pay by itself.
        raised = state._replace(orders=orders)
        cost = routes.transfer(routes.start, raised) + routes.leaf(raised)
        if raised != state and cost > routes.leaf(routes.start):
            return None
    return Step((level, m.level), np.where(stays, table.rows.directions, m.directions), orders)


def _followed(basis: Basis, table: Table, route: tuple[Stop, ...]) -> Step | None:
    """The first step of a route on a smooth kernel, if it holds on some rows."""
    (level, coarser), orders, _ = route[0]
    m = merge(basis, table, coarser)
    rows = basis.children(table.level, m.groups, level)[0]
    rng, is_beside = np.random.default_rng(level), basis.meets_gaps(level, rows)

    def needs(some: Int[np.ndarray, " n"], most: int) -> Int[np.ndarray, " d"]:
        if not len(some):
            return np.ones(len(orders), int)
        if len(some) > most:  # the first and the last are corners of the domain
            some = some[np.append([0, -1], rng.integers(len(some), size=most)[2:])]
        return basis.needs(level, rows.take(some), orders, 10).max(0)

    need = needs(np.flatnonzero(~is_beside), tune.ENOUGH_ROWS)
    limit = tune.BESIDE_GAPS * np.prod(np.maximum(need, orders), dtype=float)
    need = np.maximum(need, needs(np.flatnonzero(is_beside), 8 * tune.ENOUGH_ROWS))
    if need.max() >= NEVER or np.prod(need, dtype=float) > limit:
        return None
    return Step(route[0].name, m.directions, tuple(need.tolist()), route)


def group_needs(
    basis: Basis, table: Table, m: Merge, level: int, guess: tuple[int, ...]
) -> Int[np.ndarray, "groups d"]:
    """The orders that each merged direction needs on all children of its cluster."""
    rows, parent = basis.children(table.level, m.groups, level)
    first = np.searchsorted(parent, np.arange(len(m.groups.keys)))
    return np.maximum.reduceat(basis.needs(level, rows, guess), first)


class _Routes:
    """The states that a table can reach, and what they cost. Costs come from some clusters."""

    def __init__(self, basis: Basis, table: Table, overhead: float):
        self.basis, self.table, self.overhead = basis, table, overhead
        self.costs, tree = basis.problem.costs, basis.tree
        clusters, rows = np.unique(table.rows.clusters, return_counts=True)
        step = max(len(clusters) // 128, 1)
        self.clusters, self.share = clusters[::step], rows.sum() / rows[::step].sum()
        self.points = tree.points(table.level, self.clusters)
        self.start = State(0, 0, table.orders)
        self.levels: list[int] = []
        self.children: list[np.ndarray] = []
        for level in range(table.level, tree.depth + 1):
            children = tree.descendants(table.level, self.clusters, level)[1]
            if not self.levels or children.sum() > 1.3 * self.children[-1].sum():
                self.levels.append(level)
                self.children.append(children)
            if self.points.sum() < 16 * children.sum():
                break
        self.counts = [int(children.sum()) for children in self.children]
        self.merges: list[Merge] = []
        self.groups = [rows[::step]]
        self.lattice: list[State] = []
        self.rest, self._tiles = functools.cache(self._rest), functools.cache(self._count_tiles)

    def cheapest(self) -> list[State]:
        """The states on the cheapest way to the points."""
        basis, table, rng = self.basis, self.table, np.random.default_rng(0)
        if self.leaf(self.start) < 1.5 * self.overhead:
            return []
        self._find_merges()
        # The same entries sample every state, so that no state wins by a lucky draw.
        rows = np.linspace(0, len(table.rows.keys) - 1, tune.ROUTE_SAMPLES).astype(int)
        rows[1:-1] = rng.integers(len(table.rows.keys), size=len(rows) - 2)
        starts, clusters = basis.tree.starts(table.level), table.rows.clusters[rows]
        elements = rng.integers(starts[clusters], starts[clusters + 1])
        own = [basis.tree.boxes(a).take(basis.tree.containing(a, elements)) for a in self.levels]
        other = [m.groups.take(m.group_of[rows]) for m in self.merges]
        references = [basis.references(some.directions) for some in other]
        halvings = [np.log2(c.sum() / len(c)) for c in self.children]
        pairings = [np.log2(self.groups[0].sum() / g.sum()) for g in self.groups]
        places = [
            (i, j)
            for i, j in itertools.product(range(len(own)), range(len(other)))
            if (i or j) and abs(halvings[i] - pairings[j]) <= tune.DRIFT + 0.2
        ]
        if not places:
            return []
        needs = basis.problem.probe.orders(
            basis.side,
            joined(own[i] for i, _ in places),
            joined(other[j].content for _, j in places),
            np.concatenate([references[j] for _, j in places]),
        )
        needs[needs > tune.SAMPLED_ORDERS * basis.problem.probe.most] = NEVER
        fractions = (1,) if basis.problem.smooth else (1, 0.8)
        for place, need in zip(places, np.split(needs, len(places)), strict=True):
            self.lattice += [s for s in self.states(*place, need, fractions) if s.stay < 0.5]
        if basis.problem.smooth:
            self._add_runs()
        return self.rest(self.start)[1]

    def stops(self, way: list[State]) -> tuple[Stop, ...]:
        states = [self.start, *way]
        forms = [self._form(a, b) for a, b in itertools.pairwise(states)]
        return tuple(
            Stop(
                (self.levels[s.split], self.merges[s.merged].level),
                s.orders,
                k > 0 and forms[k] is not None and forms[k] == forms[k - 1],
            )
            for k, s in enumerate(way)
        )

    def _add_runs(self) -> None:
        """States at one order for all that like transfers could join. They are compiled once."""
        axes, families = (
            max(sum(q > 1 for q in self.start.orders), 1),
            collections.defaultdict(list),
        )
        for state in self.lattice:
            families[state.split - state.merged, state.split % axes].append(state)
        for (drift, _), states in families.items():
            # The last ones may have run out of points or directions, and then need more or fewer.
            usual = np.median([math.prod(s.orders) for s in states])
            states = [s for s in states if math.prod(s.orders) < 1.2 * usual]
            common = tuple(np.max([s.orders for s in states], axis=0).tolist())
            if not drift and math.prod(map(max, common, self.start.orders)) < 1.2 * math.prod(
                self.start.orders
            ):
                common = tuple(map(max, common, self.start.orders))
                self.start = self.start._replace(orders=common)
            if len(states) > 2:
                self.lattice += [s._replace(orders=common) for s in states if s.orders != common]

    def _form(self, old: State, new: State) -> tuple | None:
        """What the transfers of a run share, or `None` if this one can be in none."""
        stride, tree = new.split - old.split, self.basis.tree
        if (
            old.orders != new.orders
            or stride != new.merged - old.merged
            or tree.turned
            or tree.room.any()
        ):
            return None
        return stride, tree.radix(self.levels[old.split], self.levels[new.split])

    def _find_merges(self) -> None:
        last, self.groups = np.inf, []
        for level in range(self.table.name[1], -1, -1):
            if self.merges:  # merging what is already merged is quicker
                old = self.merges[-1]
                m = merge(self.basis, Table(self.table.name, old.groups, ()), level)
                m = Merge(level, m.directions[old.group_of], m.groups, m.group_of[old.group_of])
            else:
                m = merge(self.basis, self.table, level)
            if len(m.groups.keys) < last / 1.3:
                last = len(m.groups.keys)
                ends = np.searchsorted(m.groups.clusters, [self.clusters, self.clusters + 1])
                self.merges.append(m)
                self.groups.append(ends[1] - ends[0])
            if self.groups[-1].max() == 1:
                return

    def states(self, i: int, j: int, need: np.ndarray, fractions: tuple) -> Iterator[State]:
        for orders in order_choices(need, fractions):
            stay = float(np.any(need > orders, axis=1).mean())
            if not stay or not self.basis.problem.smooth or len(fractions) > 1:
                yield State(i, j, orders, stay)

    def rows(self, state: State) -> np.ndarray:
        """The number of directions of each cluster."""
        groups = self.groups[state.merged]
        return groups + state.stay * (self.groups[0] - groups)

    def leaf(self, state: State) -> float:
        children = self.children[state.split]
        each = self.costs.leaf(state.orders, self.points / children, self.rows(state))
        return self.share * np.dot(children, each)

    def transfer(self, old: State, new: State) -> float:
        merged, radix, tiles = self._tiles(old._replace(orders=()), new._replace(orders=()))
        if self.basis.tree.turned:
            each = self.costs.turned_transfer(old.orders, new.orders, merged, tiles)
            cost = np.dot(self.children[new.split], each)
        else:
            cost = tiles * self.costs.transfer(old.orders, new.orders, radix, merged)
        return self.share * cost + self.overhead

    def _count_tiles(self, old: State, new: State) -> tuple:
        """Directions in a tile, its radix, and tiles (if turned, of each child)."""
        tree, before, after = self.basis.tree, self.rows(old), self.rows(new)
        parents, children = self.children[old.split], self.children[new.split]
        whole = before.sum() / self.groups[new.merged].sum()
        merged = min(max(math.ceil(whole - 0.2), 1), tune.MOST_MERGED)
        tiles = np.maximum(after, before / merged)
        radix = tree.radix(self.levels[old.split], self.levels[new.split])
        tiles = tiles if tree.turned else float(np.dot(tiles, parents if radix else children))
        return merged, radix, tiles

    def _rest(self, state: State, form: tuple | None = None) -> tuple[float, list[State]]:
        """The least cost from a state to the points, and the way. `form` is that which led here."""
        best: tuple[float, list[State]] = self.rest(state) if form else (self.leaf(state), [])
        for new in self.lattice:
            split, merged = new.split - state.split, new.merged - state.merged
            if form and not split == merged == form[0]:
                continue
            if 0 <= split <= 6 and 0 <= merged <= 5 and split + merged and self._near(state, new):
                own = self._form(state, new) if self.basis.problem.smooth else None
                later, way = self.rest(new, own) if own else self.rest(new)
                if later < best[0] and (not form or own == form):
                    cost = later + self.transfer(state, new) - self.overhead * bool(form)
                    best = min(best, (cost, [new, *way]), key=lambda b: b[0])
        return best

    def _near(self, old: State, new: State) -> bool:
        if self.basis.tree.tight:
            return self.counts[new.split] <= tune.MOST_CHILDREN * self.counts[old.split]
        return 2 ** (self.levels[new.split] - self.levels[old.split]) <= tune.MOST_CHILDREN

    def undirected_step(self) -> Step | None:
        """Rows without a direction join the next such table, if there is one."""
        table, tree = self.table, self.basis.tree
        deeper = [t for t in self.basis.tables.values() if not t.directed and t.level > table.level]
        if not deeper:
            return None
        to = min(deeper, key=lambda t: t.level)
        orders = tuple(map(max, table.orders, to.orders))
        self.levels[1:] = [to.level]
        self.children[1:] = [tree.descendants(table.level, self.clusters, to.level)[1]]
        children = self.basis.children(table.level, table.rows, to.level)[0]
        new = children.clusters[~np.isin(children.keys, to.rows.keys)]
        cost = self.transfer(self.start, State(1, 0, orders)) - self.overhead  # it replaces a leaf
        cost += self.costs.leaf(orders, tree.points(to.level, new), 1).sum()
        too_far = not tree.tight and 2 ** (to.level - table.level) > 4 * tune.MOST_CHILDREN
        if too_far or cost > self.leaf(self.start) or np.prod(orders) > 1.2 * np.prod(to.orders):
            return None
        return Step((to.level, UNDIRECTED), table.rows.directions, orders)
