"""Finds the cheapest path of transfers from a level of a cluster basis to the points.

The rows of a level can move to any deeper clusters, with any coarser directions. The orders that
those *states* need are probed on a few entries, and dynamic programming finds the cheapest path.
Costs come from a sample of the level's clusters.
"""

import collections
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._cluster.boxes import joined
from .._measure.probe import NO_ORDER
from .basis import Basis, BasisLevel, Merge, Waypoint, merge_directions
from .candidates import MAX_SAMPLED_ORDER, SHRINKAGE, list_order_choices

SAMPLED_ROWS, SAMPLED_CLUSTERS = 16, 128
# A transfer merges at most so many directions, since each is compiled, and has so many children.
MAX_MERGED, MAX_CHILDREN = 8, 16
MAX_SPLIT_STEPS, MAX_MERGE_STEPS = 6, 5  # in one transfer, which those limits rarely allow
# States are tried whose clusters were halved at most so many more times than their directions were
# paired, or the reverse. Among more states a lucky one wins, and sar takes 40% longer.
MAX_IMBALANCE = 3.2
SMALLEST_CLUSTER = 16  # points on average; smaller ones are not split
# Levels share one loop at common orders if those add at most this factor to their nodes. Without
# shared loops, a deep butterfly takes a third longer to compile.
RUN_FACTOR = 1.2


class State(NamedTuple):
    """A possible later level.

    Attributes:
        split, merge: Its places in `Paths.tree_levels` and `Paths.merges`.
        unmerged: The share of the merged rows that fail at these orders, and keep their directions.
    """

    split: int
    merge: int
    orders: tuple[int, ...]
    unmerged: float = 0.0


class _Shape(NamedTuple):
    """What transfers must share to run in one loop, beside their orders."""

    steps: int
    radix: tuple[int, ...] | None


class _Path(NamedTuple):
    cost: float
    states: list[State]


class Paths:
    """From one directed `level`. Each transfer is charged the `overhead` of compiling a stage."""

    def __init__(self, basis: Basis, level: BasisLevel, overhead: float, is_smooth: bool):
        self.basis, self.level, self.overhead, self.is_smooth = basis, level, overhead, is_smooth
        self.costs, self.tree = basis.problem.costs, basis.tree
        self.start = State(0, 0, level.orders)
        self.states: list[State] = []

        clusters, rows = np.unique(level.rows.clusters, return_counts=True)
        step = max(len(clusters) // SAMPLED_CLUSTERS, 1)
        self._clusters = clusters[::step]
        self._scale = rows.sum() / rows[::step].sum()
        self._points = self.tree.points(level.tree_level, self._clusters)
        # For each sampled cluster: its descendants on each tree level, and its rows in each merge.
        self.tree_levels, self._children = self._list_tree_levels()
        self.merges: list[Merge] = []
        self._rows = [rows[::step]]
        self.cheapest_from = functools.cache(self._find_cheapest_from)
        self._tiles = functools.cache(self._count_tiles)

    def find_cheapest(self) -> list[State]:
        """The states on the cheapest path. It is empty if leaves are cheaper than any transfer."""
        if self.leaf_cost(self.start) < 1.5 * self.overhead:
            return []
        self.merges, self._rows = self._list_merges()
        self.states = self._probe_states()
        if self.is_smooth:
            self._add_states_for_runs()
        return self.cheapest_from(self.start).states

    def as_waypoints(self, path: list[State]) -> tuple[Waypoint, ...]:
        shapes = [self._shape(old, new) for old, new in itertools.pairwise([self.start, *path])]
        waypoints = []
        for k, state in enumerate(path):
            name = self.tree_levels[state.split], self.merges[state.merge].level
            repeats = k > 0 and shapes[k] is not None and shapes[k] == shapes[k - 1]
            waypoints.append(Waypoint(name, state.orders, repeats))
        return tuple(waypoints)

    def leaf_cost(self, state: State) -> float:
        children = self._children[state.split]
        each = self.costs.leaf(state.orders, self._points / children, self._count_rows(state))
        return self._scale * np.dot(children, each)

    def transfer_cost(self, old: State, new: State) -> float:
        merged, radix, tiles = self._tiles(old._replace(orders=()), new._replace(orders=()))
        if self.tree.turned:
            each = self.costs.turned_transfer(old.orders, new.orders, merged, tiles)
            cost = np.dot(self._children[new.split], each)
        else:
            cost = tiles * self.costs.transfer(old.orders, new.orders, radix, merged)
        return self._scale * cost + self.overhead

    def _list_tree_levels(self) -> tuple[list[int], list[Int[np.ndarray, " clusters"]]]:
        levels: list[int] = []
        children: list[np.ndarray] = []
        for level in range(self.level.tree_level, self.tree.depth + 1):
            count = self.tree.descendants(self.level.tree_level, self._clusters, level)[1]
            if not levels or count.sum() > SHRINKAGE * children[-1].sum():
                levels.append(level)
                children.append(count)
            if self._points.sum() < SMALLEST_CLUSTER * count.sum():
                break
        return levels, children

    def _list_merges(self) -> tuple[list[Merge], list[Int[np.ndarray, " clusters"]]]:
        merges: list[Merge] = []
        rows = []
        for level in range(self.level.name[1] or 0, -1, -1):
            if merges:  # merging what is already merged is quicker
                last = merges[-1]
                new = merge_directions(self.basis, last.rows, level)
                if len(new.rows.keys) >= len(last.rows.keys) / SHRINKAGE:
                    continue
                back = last.merged_row
                merges.append(Merge(level, new.directions[back], new.rows, new.merged_row[back]))
            else:
                merges.append(merge_directions(self.basis, self.level.rows, level))
            clusters = merges[-1].rows.clusters
            first, end = np.searchsorted(clusters, [self._clusters, self._clusters + 1])
            rows.append(end - first)
            if rows[-1].max() == 1:
                break
        return merges, rows

    def _probe_states(self) -> list[State]:
        """The same entries sample every state, so that no state wins by a lucky draw."""
        basis, tree, rng = self.basis, self.tree, np.random.default_rng(0)
        count = len(self.level.rows.keys)
        rows = np.linspace(0, count - 1, SAMPLED_ROWS).astype(int)  # the ends are corners
        rows[1:-1] = rng.integers(count, size=SAMPLED_ROWS - 2)
        starts, clusters = tree.starts(self.level.tree_level), self.level.rows.clusters[rows]
        elements = rng.integers(starts[clusters], starts[clusters + 1])
        boxes = [tree.boxes(k).take(tree.containing(k, elements)) for k in self.tree_levels]
        merged = [merge.rows.take(merge.merged_row[rows]) for merge in self.merges]
        directions = [basis.direction_points(own.directions) for own in merged]

        halvings = [np.log2(children.mean()) for children in self._children]
        pairings = [np.log2(self._rows[0].sum() / own.sum()) for own in self._rows]
        places = [
            (i, j)
            for i, j in itertools.product(range(len(boxes)), range(len(merged)))
            if (i or j) and abs(halvings[i] - pairings[j]) <= MAX_IMBALANCE
        ]
        if not places:
            return []
        needed = basis.problem.prober.find_orders(
            basis.side,
            joined(boxes[i] for i, _ in places),
            joined(merged[j].partners for _, j in places),
            np.concatenate([directions[j] for _, j in places]),
        )
        needed[needed > MAX_SAMPLED_ORDER] = NO_ORDER
        states = []
        for (i, j), own in zip(places, np.split(needed, len(places)), strict=True):
            states += list_states(i, j, own, shares=(1,))
        # On a smooth kernel, rows that fail mean that the state is too coarse.
        return [s for s in states if (not s.unmerged if self.is_smooth else s.unmerged < 0.5)]

    def _add_states_for_runs(self) -> None:
        """Adds common orders for the states that like transfers could join."""
        axes = max(sum(q > 1 for q in self.start.orders), 1)
        families = collections.defaultdict(list)
        for state in self.states:
            families[state.split - state.merge, state.split % axes].append(state)
        for (imbalance, _), states in families.items():
            # The last ones may have run out of points or directions, and then need other orders.
            typical = np.median([math.prod(state.orders) for state in states])
            states = [state for state in states if math.prod(state.orders) < RUN_FACTOR * typical]
            common = tuple(np.max([state.orders for state in states], axis=0).tolist())
            with_start = tuple(map(max, common, self.start.orders))
            if not imbalance and math.prod(with_start) < RUN_FACTOR * math.prod(self.start.orders):
                common = with_start
                self.start = self.start._replace(orders=common)
            if len(states) > 2:
                self.states += [s._replace(orders=common) for s in states if s.orders != common]

    def _shape(self, old: State, new: State) -> _Shape | None:
        """`None` if this transfer can share no loop."""
        steps = new.split - old.split
        if not self.is_smooth or self.tree.turned or self.tree.room.any():
            return None
        if old.orders != new.orders or steps != new.merge - old.merge:
            return None
        return _Shape(
            steps, self.tree.radix(self.tree_levels[old.split], self.tree_levels[new.split])
        )

    def _find_cheapest_from(self, state: State, arrival: _Shape | None = None) -> _Path:
        """A transfer with the shape of the one of its `arrival` is compiled at no cost."""
        best = self.cheapest_from(state) if arrival else _Path(self.leaf_cost(state), [])
        for new in self.states:
            if not self._can_reach(state, new):
                continue
            shape = self._shape(state, new)
            if arrival and shape != arrival:
                continue
            rest = self.cheapest_from(new, shape) if shape else self.cheapest_from(new)
            if rest.cost < best.cost:
                cost = (
                    rest.cost + self.transfer_cost(state, new) - (self.overhead if arrival else 0)
                )
                if cost < best.cost:
                    best = _Path(cost, [new, *rest.states])
        return best

    def _can_reach(self, old: State, new: State) -> bool:
        splits, merges = new.split - old.split, new.merge - old.merge
        if not (
            0 <= splits <= MAX_SPLIT_STEPS and 0 <= merges <= MAX_MERGE_STEPS and splits + merges
        ):
            return False
        if self.tree.tight:
            return self._children[new.split].sum() <= MAX_CHILDREN * self._children[old.split].sum()
        return 2 ** (self.tree_levels[new.split] - self.tree_levels[old.split]) <= MAX_CHILDREN

    def _count_rows(self, state: State) -> Float[np.ndarray, " clusters"]:
        merged = self._rows[state.merge]
        return merged + state.unmerged * (self._rows[0] - merged)

    def _count_tiles(self, old: State, new: State) -> tuple:
        """The directions in a tile, its radix, and the tiles; if turned, those of each child."""
        before, after = self._count_rows(old), self._count_rows(new)
        per_row = before.sum() / self._rows[new.merge].sum()
        merged = min(max(math.ceil(per_row - 0.2), 1), MAX_MERGED)
        tiles = np.maximum(after, before / merged)
        radix = self.tree.radix(self.tree_levels[old.split], self.tree_levels[new.split])
        if self.tree.turned:
            return merged, radix, tiles
        return (
            merged,
            radix,
            float(np.dot(tiles, self._children[old.split if radix else new.split])),
        )


def list_states(
    split: int, merge: int, needed: Int[np.ndarray, "n d"], shares: tuple[float, ...]
) -> list[State]:
    """With the orders that serve these `shares` of the probed rows."""
    return [
        State(split, merge, orders, float(np.any(needed > orders, axis=1).mean()))
        for orders in list_order_choices(needed, shares)
    ]
