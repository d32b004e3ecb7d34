"""Finds the block partition by probing.

Starting from the whole matrix, each step refines the uncovered pairs of clusters to two levels,
and makes a group of blocks of those on which interpolation converges, on one side or on both. A
smooth kernel takes one group, and a singularity one for each scale. The rest is the near field.

The groups are selected together, on a sample of the entries. Only the coarsest is then probed on
every pair, and the selection is made anew for what it leaves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._base.host import both_sides
from .._measure.probe import MAX_ORDER, NO_ORDER
from .budget import COMPILE_TIME
from .candidates import Candidate, EntrySample, list_order_choices, split_orders
from .cost import Orders, stage_overhead
from .options import LevelPair
from .problem import (
    ROOT,
    BlockGroup,
    ClusterPairs,
    Partition,
    Problem,
    SideOrders,
    interpolated_sides,
)
from .selection import Selection

MAX_GROUPS = 16
# Among more pairs than this, one that fails is not asked how many nodes it would need. Those would
# be raised for all, and the Laplace kernel would take 40% longer by the cost model.
MANY_PAIRS = 2000
COVERED_SHARES = 1, 0.99, 0.95, 0.85, 0.7, 0.5, 0.01  # of the pairs, for which orders are priced


def find_partition(
    problem: Problem, coarsest: LevelPair, like: Sequence[BlockGroup] = ()
) -> Partition:
    """The search starts at the groups of a `like` problem, if any. It ends with the budget."""
    uncovered = problem.refine(ROOT, coarsest)
    groups: list[BlockGroup] = []
    selected: list[Candidate] = []
    tried: set[tuple] = set()
    cost, stages, always_converged = 0.0, 0.0, True
    while uncovered.size and len(tried) < MAX_GROUPS:
        time_left = problem.budget.left - stages * COMPILE_TIME
        if time_left <= 0:
            break
        sample = EntrySample(problem, uncovered, seed=len(tried))
        selection = Selection(sample, cost, time_left, tried)
        # Without a guess, planning a singular kernel takes 30 to 50% longer.
        guess = [group.pairs.levels for group in like[len(groups) :]]
        guess = guess or [candidate.levels for candidate in selected[1:]]
        selected = (selection.select(guess) if guess else []) or selection.select()
        if not selected:
            break

        tried.add(selected[0].kind)
        pairs = problem.refine(uncovered, selected[0].levels)
        needed = _probe_pairs(sample, pairs, selected[0])
        always_converged &= bool(needed.max() < NO_ORDER)
        if cover := _choose_cover(sample, pairs, needed, selected, cost):
            groups.append(BlockGroup(pairs.take(cover.is_covered), cover.orders))
            uncovered = pairs.take(~cover.is_covered)
            cost, stages = cost + cover.cost, stages + selected[0].stages

    cost += problem.costs.near * problem.count_entries(uncovered).sum()
    # In an uneven cloud, wide pairs fail for their band alone. A rough kernel leaves a near field.
    return Partition(groups, [uncovered], cost, always_converged or not uncovered.size)


class _Cover(NamedTuple):
    is_covered: Bool[np.ndarray, " pairs"]
    orders: SideOrders
    cost: float


def _probe_pairs(
    sample: EntrySample, pairs: ClusterPairs, candidate: Candidate
) -> Int[np.ndarray, "pairs axes"]:
    """The orders that each pair needs, along the axes of the candidate's sides."""
    problem, points = sample.problem, sample.problem.count_points(pairs)
    nodes = sum(math.prod(own) for own in candidate.orders if own is not None)
    problem.require_memory(2.0 * pairs.size * nodes)  # a lower bound
    direct_costs = problem.costs.near * points.prod(0, dtype=float) + 100  # 100 for its tile
    is_worthwhile = sample.price_blocks(candidate.orders, points) < direct_costs
    is_worthwhile &= problem.may_interpolate(pairs)
    max_extra = 1 if pairs.size > MANY_PAIRS and np.isinf(candidate.costs).any() else None

    def probe(side: int) -> Int[np.ndarray, "pairs d"]:
        guess = candidate.orders[side] or ()
        needed = np.full((pairs.size, len(guess)), NO_ORDER)
        if guess:
            needed[is_worthwhile] = problem.find_orders(
                side,
                pairs.take(is_worthwhile),
                guess,
                lines=problem.lines_for(is_worthwhile.sum()),
                two_sided=all(candidate.orders),
                max_extra=max_extra,
            )
        return needed

    return np.hstack(both_sides(probe))


def _choose_cover(
    sample: EntrySample,
    pairs: ClusterPairs,
    needed: Int[np.ndarray, "pairs axes"],
    selected: list[Candidate],
    cost_so_far: float,
) -> _Cover | None:
    """The sample may have missed the hardest pairs. Higher orders may be cheapest for them."""
    problem, candidate = sample.problem, selected[0]
    points = problem.count_points(pairs)
    entries = points.prod(0, dtype=float)

    # The cost of an entry in this group, and of one that is left to a later one.
    is_left = np.isinf(candidate.costs)
    own_rate = candidate.costs[~is_left].sum() / sample.weights[~is_left].sum()
    later_rate = 8 * own_rate  # where the sample has no such entry
    if is_left.any():
        later = np.min([sample.direct_costs, *(other.costs for other in selected[1:])], axis=0)
        later_rate = later[is_left].sum() / sample.weights[is_left].sum()
    overhead = stage_overhead(cost_so_far + own_rate * sample.entries)

    def make_cover(joint: tuple[int, ...]) -> _Cover:
        is_covered = np.all(needed <= joint, axis=1)
        orders = split_orders(problem, interpolated_sides(candidate.orders), joint)
        cost = sample.price_blocks(orders, points[:, is_covered]).sum() + candidate.fixed_cost
        return _Cover(is_covered, orders, cost)

    def total_cost(cover: _Cover) -> float:
        left = entries[~cover.is_covered].sum()
        if not left:
            return cover.cost
        as_group = later_rate * left + candidate.fixed_cost + candidate.stages * overhead
        return cover.cost + min(as_group, problem.costs.near * left + overhead)

    covers = map(make_cover, list_order_choices(needed, COVERED_SHARES))
    best = min(covers, key=total_cost, default=None)
    if best is None or best.is_covered.all():
        return best
    return best._replace(orders=_confirm_orders(problem, pairs.take(best.is_covered), best.orders))


def _confirm_orders(problem: Problem, pairs: ClusterPairs, orders: SideOrders) -> SideOrders:
    """Where some pairs fail, others may pass because their few lines missed the worst of a box.

    Many lines on some of them show by how much. One node too few is within the margin. Without
    this, hankel takes 30% longer.
    """
    some = pairs.draw(64)

    def confirm(side: int) -> Orders | None:
        own = orders[side]
        if own is None:
            return None
        needed = problem.find_orders(side, some, own, lines=32, two_sided=all(orders))
        typical = np.minimum(np.quantile(needed, 0.97, axis=0, method="lower") - 1, MAX_ORDER)
        return tuple(np.maximum(own, typical).tolist())

    return both_sides(confirm)
