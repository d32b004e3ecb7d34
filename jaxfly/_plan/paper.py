"""The schemes of Börm, Börst and Melenk, "An analysis of a butterfly algorithm".

Their trees halve every axis at once, so one of their *tiers* is several levels of a `Tree`.
Blocks couple on a middle tier, and each transfer splits the clusters and merges the directions
by one tier.
"""

import numpy as np

from .._cluster.tree import Tree
from .._measure.probe import NEVER
from .basis import Basis, Step, Table
from .partition import order_choices
from .problem import REFERENCE_ORDER, ROOT, Levels, Pairs, Partition, Problem, Round, Settings
from .steps import group_needs, merge

LEAF = 64  # mean number of elements in a leaf, at most
PARABOLIC = 8  # the paper's eta_2 over eta_1; its own experiment has 6.4


def stride(tree: Tree) -> int:
    return max(int(np.count_nonzero(tree.root.radius)), 1)


def levels_of(problem: Problem, tier: int) -> Levels:
    x, y = (min(tier * stride(tree), tree.depth) for tree in problem.trees)
    return x, y


def fixed_orders(tree: Tree, degree: int) -> tuple[int, ...]:
    return tuple(degree + 1 if radius > 0 else 1 for radius in tree.root.radius[0])


def depth_of(problem: Problem, settings: Settings) -> int | None:
    """Without `eta` and `depth`, probes decide."""
    if settings.depth is not None or settings.eta is None:
        return settings.depth
    return max(-(-tree.level_with(LEAF) // stride(tree)) for tree in problem.trees)


def geometric_partition(
    problem: Problem, eta: float, depth: int, wavenumber: float
) -> tuple[list[Pairs], list[Pairs]]:
    """The pairs that couple on each tier, and the near field (section 1.3.4).

    A block is admissible if `max(diam) <= eta * dist`. It couples half way down to the leaves,
    or deeper until the parabolic condition holds: `wavenumber * diam * diam <= eta_2 * dist`.
    """
    coupled: list[list[np.ndarray]] = [[] for _ in range(depth + 1)]
    frontier, near = ROOT, []
    for tier in range(depth + 1):
        frontier = problem.refined(frontier, levels_of(problem, tier))
        x, y = (t.hulls(a).take(c) for t, a, c in zip(problem.trees, *frontier, strict=True))
        distance = x.distance(y)
        admissible = (np.maximum(x.diameter, y.diameter) <= eta * distance) & (distance > 0)
        admissible &= problem.allowed(frontier)
        waiting = admissible.copy()
        for middle in range((depth + tier + 1) // 2, depth + 1):
            levels = levels_of(problem, middle)
            product = _widest(problem, frontier, levels)
            ready = waiting & (wavenumber * product <= PARABOLIC * eta * distance)
            coupled[middle].append(problem.refined(frontier.take(ready), levels).clusters)
            waiting &= ~ready
        near.append(frontier.take(waiting))
        frontier = frontier.take(~admissible)
    rounds = [Pairs(levels_of(problem, k), np.hstack(c)) for k, c in enumerate(coupled) if c]
    return [pairs for pairs in rounds if pairs.n], [*near, frontier]


def _widest(problem: Problem, pairs: Pairs, levels: Levels) -> np.ndarray:
    """For each pair, the product of the largest diameters of its descendants on `levels`."""
    product = np.ones(pairs.n)
    for tree, level, clusters, deeper in zip(problem.trees, *pairs, levels, strict=True):
        diameters = np.repeat(tree.hulls(deeper).diameter, np.diff(tree.starts(deeper)))
        product *= tree.largest(level, diameters)[clusters]
    return product


def probed_partition(problem: Problem, depth: int | None) -> tuple[list[Pairs], list[Pairs]]:
    """The same without a geometric rule: pairs couple on the first tier where most are smooth."""
    frontier = ROOT
    rounds: list[Pairs] = []
    deepest = max(-(-tree.level_with(1) // stride(tree)) for tree in problem.trees)
    tiers = range(deepest + 1) if depth is None else range((depth + 1) // 2, depth + 1)
    for tier in tiers:
        pairs = problem.refined(frontier, levels_of(problem, tier))
        entries = problem.points(pairs).prod(0, dtype=float)
        if depth is None and entries.mean() < (64 if rounds else 8):
            break
        some = np.random.default_rng(tier).choice(pairs.n, 64, p=entries / entries.sum())
        if depth is None and _smooth(problem, pairs.take(some), REFERENCE_ORDER).mean() < 0.5:
            continue
        # Stragglers on a smooth kernel are let in, so that it is one butterfly. A given depth
        # fixes the middle tier, and then only pairs that never converge are left out.
        smooth = _smooth(problem, pairs, REFERENCE_ORDER + 3 if depth is None else NEVER - 1)
        if smooth.any():
            rounds.append(pairs.take(smooth))
            frontier = pairs.take(~smooth)
        if not frontier.n:
            break
    return rounds, [frontier]


def _smooth(problem: Problem, pairs: Pairs, order: int) -> np.ndarray:
    ok = problem.allowed(pairs)
    for side, tree in enumerate(problem.trees):
        guess, lines = fixed_orders(tree, REFERENCE_ORDER - 1), problem.lines(pairs.n)
        ok[ok] = problem.needs(side, pairs.take(ok), guess, lines, True).max(1) <= order
    return ok


def with_degree(
    problem: Problem, coupled: list[Pairs], near: list[Pairs], degree: int
) -> Partition:
    x, y = (fixed_orders(tree, degree) for tree in problem.trees)
    return Partition([Round(pairs, (x, y)) for pairs in coupled], near)


def with_tolerance(problem: Problem, coupled: list[Pairs], near: list[Pairs]) -> Partition:
    """Probes the orders of given blocks. Those that do not converge join the near field."""
    rounds, near = [], list(near)
    for pairs in coupled:
        some = pairs.take(np.random.default_rng(0).integers(pairs.n, size=128))
        needs = []
        for side in (0, 1):
            guess = [*order_choices(problem.needs(side, some, two_sided=True), (1,)), None][0]
            needs.append(problem.needs(side, pairs, guess, problem.lines(pairs.n), True))
        ok = np.hstack(needs).max(1) < NEVER
        near.append(pairs.take(~ok))
        if ok.any():
            x, y = (tuple(need[ok].max(0).tolist()) for need in needs)
            rounds.append(Round(pairs.take(ok), (x, y)))
    entries = sum(problem.points(pairs).prod(0, dtype=float).sum() for pairs in near)
    return Partition(rounds, near, problem.costs.near * entries / max(len(rounds), 1))


def tier_step(basis: Basis, table: Table, depth: int | None, probed: bool) -> Step | None:
    """Down one tier: to `depth`, or without one while clusters have more points than nodes."""
    tree = basis.tree
    level = min(table.level + stride(tree), tree.depth)
    if depth is None:
        small = tree.size * tree.group <= tree.clusters(table.level) * np.prod(table.orders) * 2
        last = small or table.name[1] == 0
    else:
        last = table.level >= depth * stride(tree)
    if last or level == table.level:
        return None
    m = merge(basis, table, max(table.name[1] - stride(basis.other), 0))
    directions = m.directions
    if probed:  # nothing says that the merged directions keep clear of a singularity
        guess = fixed_orders(tree, REFERENCE_ORDER + 2)
        limit = 2 * REFERENCE_ORDER if depth is None else NEVER - 1
        stays = group_needs(basis, table, m, level, guess).max(1) > limit
        directions = np.where(stays[m.group_of], table.rows.directions, directions)
    return Step((level, m.level), directions, table.orders)
