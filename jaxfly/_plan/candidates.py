"""Prices the possible groups of blocks on a sample of the entries that no block covers yet.

A *candidate* is a pair of tree levels, with orders for one side or both. Each sampled entry lies in
one pair of clusters on those levels. Probes tell whether the candidate's orders suffice there, and
the cost model tells what the entry would then cost.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.host import both_sides
from .._cluster.boxes import joined
from .._measure.probe import MAX_ORDER, MIN_LINES, NO_ORDER
from .cost import SIDE_FACTORS, Orders
from .options import LevelPair
from .problem import ClusterPairs, Problem, SideOrders, interpolated_sides

SAMPLES = 64  # more give no better plans
# A sample misses the widest bands, so it must leave orders to spare. With all of them, radon,
# hankel and helmholtz-2d take 20 to 30% longer.
MAX_SAMPLED_ORDER = 0.85 * MAX_ORDER
# Orders are tried that serve these shares of the sample. The rest is left to finer blocks.
COVERED_SHARES = 1, 0.85, 0.6
# Probing all pairs of a candidate counts as if its time were spread over so many products. If it
# is free, radon takes 18% longer by the cost model.
PRODUCTS = 20
SHRINKAGE = 1.3  # a tree level is worth trying if its clusters are so many times smaller
FEWEST_POINTS = 4  # in a cluster that is worth interpolating


class Candidate(NamedTuple):
    """A pair of levels and the sides to interpolate there, with its price.

    Attributes:
        costs: For each sampled entry, of all that it stands for; infinite if it is not covered.
        fixed_cost: What the group costs whatever it covers.
        stages: About how many it adds to the product.
    """

    levels: LevelPair
    orders: SideOrders
    costs: Float[np.ndarray, " samples"]
    fixed_cost: float
    stages: float

    @property
    def kind(self) -> tuple:
        return self.levels, tuple(interpolated_sides(self.orders))


class EntrySample:
    """Random entries of the `uncovered` pairs.

    Attributes:
        entries: The number of all uncovered entries.
        weights: For how many each sampled one stands.
        direct_costs: What those cost in the near field.
    """

    def __init__(self, problem: Problem, uncovered: ClusterPairs, seed: int):
        self.problem, self.uncovered = problem, uncovered
        rng, points = np.random.default_rng(seed), problem.count_points(uncovered)
        running = np.cumsum(points.prod(0, dtype=float))
        self.entries = float(running[-1])
        pairs = uncovered.take(
            np.searchsorted(running, (np.arange(SAMPLES) + 0.5) / SAMPLES * running[-1])
        )
        is_whole_matrix = not seed and uncovered.size == 1

        self._elements, weights = [], np.ones(SAMPLES)
        self._partners: list[np.ndarray] = []  # how many points each uncovered cluster meets
        self._involved: list[float] = []  # how many points have any uncovered entry
        for side, tree in enumerate(problem.trees):
            starts, clusters = tree.starts(uncovered.levels[side]), pairs.clusters[side]
            if is_whole_matrix and not problem.is_singular:
                # A tree's order ends in corners, where bands are widest and thin strips fail. With
                # an even sample, sar takes 30% longer.
                angle = np.pi * (rng.permutation(SAMPLES) + 0.5) / SAMPLES
                self._elements.append((tree.size * np.sin(angle / 2) ** 2).astype(int))
                weights *= np.sin(angle)
            else:
                self._elements.append(rng.integers(starts[clusters], starts[clusters + 1]))
            partners = np.bincount(uncovered.clusters[side], points[1 - side], len(starts) - 1)
            self._partners.append(partners)
            self._involved.append(float(tree.group * np.diff(starts)[partners > 0].sum()))
        self.weights = weights * self.entries / weights.sum()
        self.direct_costs = problem.costs.near * self.weights

        self._clusters = functools.cache(self._find_clusters)
        self._cluster_sizes = functools.cache(self._estimate_cluster_sizes)
        self._orders: tuple[dict[LevelPair, np.ndarray], ...] = ({}, {})
        self._fails: tuple[dict[LevelPair, np.ndarray], ...] = ({}, {})

    def list_levels(self, side: int) -> list[int]:
        """The tree levels on which the sampled clusters have shrunk noticeably."""
        tree, levels, last = self.problem.trees[side], [], np.inf
        for level in range(self.uncovered.levels[side], tree.depth + 1):
            size = np.exp(np.log(tree.points(level, self._clusters(side, level))).mean())
            if size < last / SHRINKAGE:
                levels.append(level)
                last = size
            if size < (FEWEST_POINTS + 1) * tree.group:
                break
        tree.hulls(levels[-1])  # the coarser levels are made from it
        return levels

    def list_candidates(self, levels: Iterable[LevelPair], time_left: float) -> list[Candidate]:
        """Those that gain anything, and whose probes fit into `time_left`."""
        levels = sorted(levels)
        both_sides(lambda side: self._probe(side, levels))
        return [candidate for pair in levels for candidate in self._price_levels(pair, time_left)]

    def fails_everywhere(self, levels: LevelPair) -> bool:
        return all(self._fails[side][levels].all() for side in (0, 1))

    def price_blocks(
        self, orders: SideOrders, points: Int[np.ndarray, "2 n"]
    ) -> Float[np.ndarray, " n"]:
        """The cost of blocks with so many `points`, their share of the cluster bases included."""
        costs = self.problem.costs
        total = costs.coupling(orders, points) + np.zeros(points.shape[1])
        for side, own in enumerate(orders):
            if own is not None:
                row = costs.basis_row(own, points[side], self._count_directions(side, points))
                total += SIDE_FACTORS[side] * self.problem.basis_factors[side] * row
        return total

    def _find_clusters(self, side: int, level: int) -> Int[np.ndarray, " samples"]:
        return self.problem.trees[side].containing(level, self._elements[side])

    def _estimate_cluster_sizes(self, side: int, level: int) -> Float[np.ndarray, " samples"]:
        """The points in the sampled clusters, scaled so that they give the true number of pairs.

        In an uneven cloud most clusters are small, and few samples meet them.
        """
        tree, partners = self.problem.trees[side], self._partners[side]
        every = np.arange(len(partners))
        descendants = tree.descendants(self.uncovered.levels[side], every, level)[1]
        points = tree.points(level, self._clusters(side, level))
        return points * np.sum(self.weights / points) / np.dot(descendants, partners)

    def _count_directions(self, side: int, points: Any) -> Any:
        """About how many clusters of the other side each cluster meets."""
        return self.entries / self._involved[side] / points[1 - side]

    def _is_large(self, side: int, level: int) -> Bool[np.ndarray, " samples"]:
        return self.problem.trees[side].points(level, self._clusters(side, level)) >= FEWEST_POINTS

    def _probe(self, side: int, level_pairs: Sequence[LevelPair]) -> None:
        """Finds the orders that each sampled entry needs on these levels, in one batch."""
        problem, batch = self.problem, []
        for levels in level_pairs:
            self._orders[side][levels] = np.full((SAMPLES, len(problem.trees[side].room)), NO_ORDER)
            pairs = ClusterPairs(levels, np.stack([self._clusters(s, levels[s]) for s in (0, 1)]))
            may_pass = self._is_large(side, levels[side])
            for finer, fails in self._fails[side].items():  # a coarser pair would fail too
                if finer[0] >= levels[0] and finer[1] >= levels[1]:
                    may_pass &= ~fails
            if may_pass.any():
                may_pass &= problem.may_interpolate(pairs)
            if may_pass.any():
                keys = pairs.clusters[0, may_pass] << 32 | pairs.clusters[1, may_pass]
                _, first, back = np.unique(keys, return_index=True, return_inverse=True)
                distinct = pairs.take(np.flatnonzero(may_pass)[first])
                batch.append((levels, may_pass, back, problem.boxes_to_probe(side, distinct)))

        if batch:
            own, other, directions = zip(*(boxes for *_, boxes in batch), strict=True)
            found = problem.prober.find_orders(
                side, joined(own), joined(other), np.vstack(directions)
            )
            found[found > MAX_SAMPLED_ORDER] = NO_ORDER
            parts = np.split(found, np.cumsum([len(v) for v in directions])[:-1])
            for (levels, may_pass, back, _), orders in zip(batch, parts, strict=True):
                self._orders[side][levels][may_pass] = orders[back]
        for levels in level_pairs:
            fails = self._orders[side][levels].max(1) == NO_ORDER
            self._fails[side][levels] = fails & self._is_large(side, levels[side])

    def _price_levels(self, levels: LevelPair, time_left: float) -> Iterator[Candidate]:
        problem, costs = self.problem, self.problem.costs
        points = np.array([self._cluster_sizes(side, levels[side]) for side in (0, 1)])
        blocks = self.weights / points.prod(0)  # for which each sampled entry stands
        for sides in ([0], [1], [0, 1]):
            needed = np.hstack([self._orders[side][levels] for side in sides])
            for joint in list_order_choices(needed, COVERED_SHARES):
                orders, is_left = (
                    split_orders(problem, sides, joint),
                    np.any(needed > joint, axis=1),
                )
                entry_costs = np.where(is_left, np.inf, blocks * self.price_blocks(orders, points))
                if not np.any(entry_costs < self.direct_costs):
                    continue
                lines = blocks.sum() * MIN_LINES
                # A probe has the nodes, four points between them, and padding.
                probing = problem.budget.probe_time(
                    lines * len(joint), lines * sum(q + 6 for q in joint)
                )
                # A group that covers everything is the last, so it may overdraw the budget.
                if probing >= (
                    time_left if is_left.any() else max(time_left, self.direct_costs.sum())
                ):
                    continue
                fixed = probing / PRODUCTS + np.dot(
                    blocks[is_left], costs.small_block(*points[:, is_left])
                )
                stages = 1.0
                for side, own in enumerate(orders):
                    if own is not None:
                        fixed += self._involved[side] * costs.leaf_point(own)
                        stages += self._count_stages(side, own, points.mean(1))
                yield Candidate(levels, orders, entry_costs, fixed, stages)

    def _count_stages(self, side: int, orders: Orders, points: Float[np.ndarray, "2"]) -> float:
        """From a group's rows to the points. A transfer makes about three halvings."""
        directions = self._count_directions(side, points)
        return 1 + self.problem.costs.count_halvings(orders, points[side], directions) // 3


def list_order_choices(
    needed: Int[np.ndarray, "n k"], shares: Sequence[float]
) -> list[tuple[int, ...]]:
    """The least orders that serve about these `shares` of the boxes that converge at all."""
    needed = needed[needed.max(1) < NO_ORDER]
    if not len(needed):
        return []
    choices = set()
    # Boxes are sorted by their nodes, and by their highest order, which suits isotropic kernels.
    for key in (needed.prod(1, dtype=float), needed.max(1)):
        enough = np.maximum.accumulate(needed[np.argsort(key, kind="stable")])
        choices |= {tuple(enough[math.ceil(p * len(needed)) - 1].tolist()) for p in shares}
    return sorted(choices)


def split_orders(problem: Problem, sides: Sequence[int], joint: tuple[int, ...]) -> SideOrders:
    """`joint` has the orders of those `sides`, one after the other."""
    dx, dy = (len(tree.room) for tree in problem.trees)
    return joint[:dx] if 0 in sides else None, joint[-dy:] if 1 in sides else None
