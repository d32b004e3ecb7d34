"""From trees and a kernel to a scheme: the blocks, their cluster bases, and the precision."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._apply.interpolation import chebyshev
from .._apply.tables import Precision
from .._base.host import both_sides
from .._cluster.ranges import Ranges
from .._cluster.tree import Tree
from .._kernel.branches import Cases
from .._measure.probe import MIN_LINES
from . import paper
from .basis import Basis, BlockRows
from .budget import COMPILE_TIME, Budget
from .cost import Costs, stage_overhead
from .kernel import SurveyedKernel
from .options import Attempt, Options
from .partition import find_partition
from .precision import choose_arithmetic, choose_precision
from .problem import BlockGroup, ClusterPairs, Partition, Problem
from .transfers import choose_descent
from .trees import Trees

# Beside a singularity the nearest corners of two boxes set the orders, and in space the matrix as a
# whole does 7 to 30 times better. So probes may be off by so many times `tol` there. Without that,
# helmholtz takes 30% longer.
SINGULAR_ERROR = 4
TOTAL_LINES = 20_000  # for each axis, in a probe of a whole level; more for a large problem


class Scheme(NamedTuple):
    """The paper's objects, with no layout in memory.

    Attributes:
        rows: For each group and side, the rows of its blocks; `None` if it has no nodes there.
        near: The near field, as ranges of the sorted points.
        wide: Whether the product must compute in float64 though x64 is off.
        time: Of a product, as it was estimated before the bases were made.
    """

    problem: Problem
    groups: list[BlockGroup]
    rows: list[list[BlockRows | None]]
    bases: list[Basis]
    near: Ranges
    precision: Precision
    wide: bool
    common_branch: Cases
    time: float


class Blocks(NamedTuple):
    problem: Problem
    partition: Partition


def choose_scheme(
    kernel: SurveyedKernel,
    trees: Trees,
    options: Options,
    attempt: Attempt,
    blocks: Blocks | None = None,
) -> Scheme:
    """`blocks` are those for these arguments, if the caller has them already."""
    problem, partition = blocks or choose_blocks(kernel, trees, options, attempt)

    # Each block needs a row in the cluster basis of each side that it interpolates.
    bases = [Basis(problem, side) for side in (0, 1)]
    # Demodulation removes the terms of one point, which a table would otherwise soon change.
    always_directed = options.degree is not None or bool(kernel.formula.kernel.lifted)
    rows = [[_add_rows(basis, g, always_directed) for basis in bases] for g in partition.groups]

    # Transfers lead from those rows to the points.
    if options.degree is None:
        # Each group brings stages of its own, which makes further ones slower to compile.
        overhead = stage_overhead(partition.time * len(partition.groups))
        is_smooth = partition.is_smooth and not attempt.probes_all_rows
        descend = functools.partial(choose_descent, overhead=overhead, is_smooth=is_smooth)
    else:
        depth, is_probed = paper.choose_depth(problem, options), options.eta is None
        descend = functools.partial(paper.descend_one_tier, depth=depth, is_probed=is_probed)
    both_sides(lambda side: bases[side].lead_to_points(descend))

    groups, near = partition.groups, problem.join_near_field(partition.near)
    precision, wide = choose_precision(
        kernel, options, attempt, problem.trees, groups, near.size > 0
    )
    branch = kernel.common_branch
    return Scheme(problem, groups, rows, bases, near, precision, wide, branch, partition.time)


def choose_blocks(
    kernel: SurveyedKernel,
    trees: Trees,
    options: Options,
    attempt: Attempt,
    like: Sequence[BlockGroup] = (),
) -> Blocks:
    """On the trees that give the quickest product. Groups `like` the answer shorten the search."""
    found: list[Blocks] = []
    for pair in trees.candidates:
        if found and found[0].partition.time <= COMPILE_TIME / 10:
            break  # another search would take longer than all products that it could save
        problem = _pose_problem(kernel, pair, trees.is_singular, options, attempt)
        if options.follows_paper:
            wavenumber = max(survey.wavenumber for survey in kernel.surveys)
            partition = paper.partition_as_in_paper(problem, options, wavenumber)
        else:
            partition = find_partition(problem, attempt.coarsest, like)
        found.append(Blocks(problem, partition))
    return min(found, key=lambda blocks: blocks.partition.time)


def _pose_problem(
    kernel: SurveyedKernel,
    trees: tuple[Tree, Tree],
    is_singular: bool,
    options: Options,
    attempt: Attempt,
) -> Problem:
    eps = kernel.interpolation_eps(options, attempt.margin)
    if is_singular and options.degree is None:
        share = min(kernel.formula.kernel.dims[0] / 3, 1)  # with fewer axes a corner is less rare
        eps = max(eps, share * SINGULAR_ERROR * min(options.tol, 0.01) / attempt.margin)
    prober = kernel.make_prober(eps)

    costs = Costs.of(kernel.work, *choose_arithmetic(kernel, options, attempt), options.columns)
    points = [tree.size * tree.group for tree in trees]
    # Probes around a singularity always pay, however long each takes.
    is_patient = is_singular or options.method == "butterfly"
    shape, slowness = (points[0], points[1]), kernel.slowness.probes
    budget = Budget.for_points(shape, kernel.sampler, costs, slowness, is_patient)
    if attempt.near_cost is not None:
        # Right-hand sides share the reading of stored entries. No direct sum limits the budget.
        near = attempt.near_cost * options.columns**0.5 / (trees[0].group * trees[1].group)
        costs = dataclasses.replace(costs, near=near)
        budget = dataclasses.replace(budget, total=np.inf)

    return Problem(
        trees=trees,
        prober=prober,
        make_rule=prober.make_rule if options.degree is None else chebyshev,
        costs=costs,
        budget=budget,
        memory_limit=options.memory_limit,
        # A larger problem has more pairs that could pass by luck, and more time to try them.
        total_lines=int(max(TOTAL_LINES, sum(points) / 10) * min(attempt.margin, 30)),
        irregular=[own[trees[s].order] for s, own in enumerate(attempt.irregular or ())],
        basis_factors=attempt.basis_factors,
        is_singular=is_singular,
    )


def _add_rows(basis: Basis, group: BlockGroup, always_directed: bool) -> BlockRows | None:
    orders = group.orders[basis.side]
    if orders is None:
        return None
    directed = always_directed or _needs_directions(basis.problem, group, basis.side)
    return basis.add_blocks(group.pairs, tuple(orders), directed)


def _needs_directions(problem: Problem, group: BlockGroup, side: int) -> bool:
    """False if the blocks converge without demodulation, so that each cluster needs only one row.

    With directions everywhere, the Laplace transform takes 1.5 times as long.
    """
    pairs, orders = group.pairs, group.orders[side]
    if len(np.unique(pairs.clusters[side])) == pairs.size:  # each has only one row anyway
        return True

    def fails(some: ClusterPairs, lines: int) -> bool:
        needed = problem.find_orders(
            side,
            some,
            orders,
            lines=lines,
            two_sided=all(group.orders),
            demodulate=False,
            max_extra=0,
        )
        return bool(np.any(needed > orders))

    return fails(pairs.draw(32), MIN_LINES) or fails(pairs, problem.lines_for(pairs.size))
