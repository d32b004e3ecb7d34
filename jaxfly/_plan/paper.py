"""The schemes of Börm, Börst and Melenk, "An analysis of a butterfly algorithm".

Their trees halve every axis at once, so one of their levels, here a *tier*, is several levels of a
`Tree`. Blocks couple on a middle tier, and each transfer splits the clusters and merges the
directions by one tier.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._cluster.tree import Tree
from .._measure.probe import MAX_ORDER, NO_ORDER
from .basis import Basis, BasisLevel, Descent, merge_directions
from .candidates import list_order_choices
from .kernel import REFERENCE_ORDER
from .options import LevelPair, Options
from .problem import ROOT, BlockGroup, ClusterPairs, Partition, Problem

LEAF_SIZE = 64  # the mean number of elements in a leaf, at most
PARABOLIC = 8  # the paper's eta_2 over eta_1; its own experiment has 6.4

FarAndNear = tuple[list[ClusterPairs], list[ClusterPairs]]  # those that couple, and the near field


def partition_as_in_paper(problem: Problem, options: Options, wavenumber: float) -> Partition:
    depth = choose_depth(problem, options)
    if options.eta is None:
        coupled, near = _find_blocks_by_probing(problem, depth)
    else:
        # A given depth is the paper's set-up, where the parabolic condition is only assumed.
        wavenumber = wavenumber if options.depth is None else 0.0
        coupled, near = _find_blocks_by_distance(problem, options.eta, depth or 0, wavenumber)
    if options.degree is None:
        return _probe_orders(problem, coupled, near)
    x, y = (_uniform_orders(tree, options.degree + 1) for tree in problem.trees)
    return Partition([BlockGroup(pairs, (x, y)) for pairs in coupled], near)


def choose_depth(problem: Problem, options: Options) -> int | None:
    """In tiers. Without `eta` and `depth`, probes decide."""
    if options.depth is not None or options.eta is None:
        return options.depth
    return _count_tiers(problem, LEAF_SIZE)


def descend_one_tier(
    basis: Basis, level: BasisLevel, depth: int | None, is_probed: bool
) -> Descent | None:
    """Down to `depth`, or without one while clusters have twice as many points as nodes."""
    tree, (own_level, direction_level) = basis.tree, level.name
    deeper = min(own_level + _levels_per_tier(tree), tree.depth)
    if depth is None:
        nodes = tree.clusters(own_level) * np.prod(level.orders)
        is_last = tree.size * tree.group <= 2 * nodes or direction_level == 0
    else:
        is_last = own_level >= depth * _levels_per_tier(tree)
    if is_last or deeper == own_level:
        return None

    coarser = max((direction_level or 0) - _levels_per_tier(basis.other_tree), 0)
    merge = merge_directions(basis, level.rows, coarser)
    directions = merge.directions
    if is_probed:  # nothing says that the merged directions keep clear of a singularity
        guess = _uniform_orders(tree, REFERENCE_ORDER + 3)
        needed = basis.probe_merge(own_level, merge, deeper, guess).max(1)
        fails = needed > (2 * REFERENCE_ORDER if depth is None else MAX_ORDER)
        directions = np.where(fails[merge.merged_row], level.rows.directions, directions)
    return Descent((deeper, coarser), directions, level.orders)


def _levels_per_tier(tree: Tree) -> int:
    return max(int(np.count_nonzero(tree.root.radius)), 1)


def _levels_of(problem: Problem, tier: int) -> LevelPair:
    x, y = (min(tier * _levels_per_tier(tree), tree.depth) for tree in problem.trees)
    return x, y


def _count_tiers(problem: Problem, leaf_size: int) -> int:
    return max(-(-tree.level_with(leaf_size) // _levels_per_tier(tree)) for tree in problem.trees)


def _uniform_orders(tree: Tree, order: int) -> tuple[int, ...]:
    return tuple(order if radius > 0 else 1 for radius in tree.root.radius[0])


def _find_blocks_by_distance(
    problem: Problem, eta: float, depth: int, wavenumber: float
) -> FarAndNear:
    """Section 1.3.4.

    A block is admissible if `max(diam) <= eta * dist`. It couples half way down to the leaves,
    or deeper until the parabolic condition holds: `wavenumber * diam * diam <= eta_2 * dist`.
    """
    by_tier: list[list[np.ndarray]] = [[] for _ in range(depth + 1)]
    pairs, near = ROOT, []
    for tier in range(depth + 1):
        pairs = problem.refine(pairs, _levels_of(problem, tier))
        x, y = (problem.trees[s].hulls(pairs.levels[s]).take(pairs.clusters[s]) for s in (0, 1))
        distance = x.distance(y)
        is_admissible = (np.maximum(x.diameter, y.diameter) <= eta * distance) & (distance > 0)
        is_admissible &= problem.may_interpolate(pairs)
        waits = is_admissible.copy()
        for middle in range((depth + tier + 1) // 2, depth + 1):
            levels = _levels_of(problem, middle)
            diameters = _multiply_diameters(problem, pairs, levels)
            couples = waits & (wavenumber * diameters <= PARABOLIC * eta * distance)
            by_tier[middle].append(problem.refine(pairs.take(couples), levels).clusters)
            waits &= ~couples
        near.append(pairs.take(waits))
        pairs = pairs.take(~is_admissible)
    coupled = [
        ClusterPairs(_levels_of(problem, tier), np.hstack(clusters))
        for tier, clusters in enumerate(by_tier)
        if clusters
    ]
    return [own for own in coupled if own.size], [*near, pairs]


def _multiply_diameters(
    problem: Problem, pairs: ClusterPairs, levels: LevelPair
) -> Float[np.ndarray, " n"]:
    """For each pair, the product of the largest diameters of its descendants on `levels`."""
    product = np.ones(pairs.size)
    for tree, level, clusters, deeper in zip(problem.trees, *pairs, levels, strict=True):
        diameters = np.repeat(tree.hulls(deeper).diameter, np.diff(tree.starts(deeper)))
        product *= tree.largest(level, diameters)[clusters]
    return product


def _find_blocks_by_probing(problem: Problem, depth: int | None) -> FarAndNear:
    """Without a geometric rule, pairs couple on the first tier on which most are smooth."""
    if depth is None:
        # Stragglers on a smooth kernel are let in, so that it is one butterfly.
        tiers, limit = range(_count_tiers(problem, 1) + 1), REFERENCE_ORDER + 3
    else:
        # The middle tier is fixed, and only pairs that never converge are left out.
        tiers, limit = range((depth + 1) // 2, depth + 1), MAX_ORDER
    uncovered = ROOT
    coupled: list[ClusterPairs] = []
    for tier in tiers:
        pairs = problem.refine(uncovered, _levels_of(problem, tier))
        if depth is None:
            entries = problem.count_entries(pairs)
            if entries.mean() < (64 if coupled else 8):  # too small to be worth interpolating
                break
            some = np.random.default_rng(tier).choice(pairs.size, 64, p=entries / entries.sum())
            if _is_smooth(problem, pairs.take(some), REFERENCE_ORDER).mean() < 0.5:
                continue
        is_smooth = _is_smooth(problem, pairs, limit)
        if is_smooth.any():
            coupled.append(pairs.take(is_smooth))
            uncovered = pairs.take(~is_smooth)
        if not uncovered.size:
            break
    return coupled, [uncovered]


def _is_smooth(problem: Problem, pairs: ClusterPairs, order: int) -> Bool[np.ndarray, " n"]:
    is_smooth, lines = problem.may_interpolate(pairs), problem.lines_for(pairs.size)
    for side, tree in enumerate(problem.trees):
        guess = _uniform_orders(tree, REFERENCE_ORDER)
        needed = problem.find_orders(
            side, pairs.take(is_smooth), guess, lines=lines, two_sided=True
        )
        is_smooth[is_smooth] = needed.max(1) <= order
    return is_smooth


def _probe_orders(
    problem: Problem, coupled: list[ClusterPairs], near: list[ClusterPairs]
) -> Partition:
    """For given blocks. Those that do not converge join the near field."""
    groups, near = [], list(near)
    for pairs in coupled:
        sample, lines, needed = pairs.draw(128), problem.lines_for(pairs.size), []
        for side in (0, 1):
            guesses = list_order_choices(problem.find_orders(side, sample, two_sided=True), (1,))
            guess = guesses[0] if guesses else None
            needed.append(problem.find_orders(side, pairs, guess, lines=lines, two_sided=True))
        converges = np.hstack(needed).max(1) < NO_ORDER
        near.append(pairs.take(~converges))
        if converges.any():
            x, y = (tuple(own[converges].max(0).tolist()) for own in needed)
            groups.append(BlockGroup(pairs.take(converges), (x, y)))
    entries = sum(problem.count_entries(pairs).sum() for pairs in near)
    return Partition(groups, near, problem.costs.near * entries / max(len(groups), 1))
