"""From trees and a kernel to a scheme: precision, blocks, and cluster bases."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _tunables as tune
from .._apply.interpolation import chebyshev
from .._apply.tables import Precision
from .._base.host import both_sides
from .._cluster.ranges import Indices, Ranges
from .._cluster.tree import Tree
from .._kernel.branches import Cases
from .._kernel.exponential import SINGLE_TERMS, terms_for
from .._kernel.program import Mode
from .._measure.check import Grid
from .._measure.probe import Probe
from . import paper
from .basis import Basis, Name
from .cost import Costs, Work
from .partition import partition
from .problem import Partition, Problem, Round, Settings, Surveyed
from .steps import cheapest_step
from .trees import Forest

# For each side that is interpolated, the table and the key of each block's row.
RoundRows = Sequence[tuple[Name, Indices] | None]


class Scheme(NamedTuple):
    """The paper's objects, with no layout. With x64 off, a `wide` one needs float64 inside."""

    problem: Problem
    rounds: list[Round]
    rows: Sequence[RoundRows]
    bases: list[Basis]
    near: Ranges
    precision: Precision
    wide: bool
    usual: Cases
    time: float  # of an apply, as estimated before the bases were made


def choose(kernel: Surveyed, forest: Forest, settings: Settings) -> Scheme:
    return completed(kernel, *blocks(kernel, forest, settings), settings)


def blocks(
    kernel: Surveyed, forest: Forest, settings: Settings, like: Sequence[Round] = ()
) -> tuple[Problem, Partition]:
    """On the trees that give the quickest apply. Rounds `like` those wanted shorten the search."""
    found: list[tuple[Problem, Partition]] = []
    for trees in forest.options:
        if not found or found[0][1].time > tune.COMPILING / 10:
            problem = _problem(kernel, trees, forest.singular, settings)
            found.append((problem, _partition(kernel, problem, settings, like)))
    return min(found, key=lambda v: v[1].time)


def completed(kernel: Surveyed, problem: Problem, found: Partition, settings: Settings) -> Scheme:
    """With the cluster bases that lead from the blocks to the points."""
    problem = dataclasses.replace(problem, gaps=found.gaps if settings.margin < 3 else None)
    bases, fixed = [Basis(problem, side) for side in (0, 1)], settings.degree is not None
    # Demodulation removes the terms of one point, which tables would otherwise soon change.
    directed = fixed or bool(kernel.sampler.formula.kernel.lifted)
    rows = [[_entered(basis, round_, directed) for basis in bases] for round_ in found.rounds]
    # Each round brings stages of its own, which makes further ones dearer to compile.
    step = functools.partial(cheapest_step, total=found.time * len(found.rounds))
    if fixed:
        depth = paper.depth_of(problem, settings)
        step = functools.partial(paper.tier_step, depth=depth, probed=settings.eta is None)
    both_sides(lambda side: bases[side].complete(step))

    near, (mode, single) = problem.near_ranges(found.near), arithmetic(kernel, settings)
    far_mode = mode
    if mode == "single" and (near.size or len(found.rounds) > 1) and not kernel.is_narrow(settings):
        # Small blocks see differences that the survey's random pairs do not.
        is_coarse = tune.HEADROOM * _rounding(problem.trees, found.rounds) <= settings.tol
        mode, far_mode = "split", "single" if is_coarse else "split"
    terms = None if fixed else terms_for(kernel.eps(settings) / 20)
    if terms and (mode != "full" or not settings.x64):
        terms = min(terms, SINGLE_TERMS)
    wide = not settings.x64 and mode != "single"
    if not (settings.x64 or wide):
        mode = far_mode = "full"  # which is float32
    precision = Precision(mode, far_mode, single, terms)
    return Scheme(
        problem, found.rounds, rows, bases, near, precision, wide, kernel.usual, found.time
    )


def raise_orders(scheme: Scheme, weak: Sequence[Grid]) -> None:
    """Gives those levels more nodes. Their probes have missed the widest bands."""
    for side, basis in enumerate(scheme.bases):
        for table in basis.tables.values():
            if (side, tuple(sorted(q for q in table.orders if q > 1))) in weak:
                table.orders = tuple(q + (q > 1) + q // 16 for q in table.orders)


def arithmetic(kernel: Surveyed, settings: Settings) -> tuple[Mode, bool]:
    """The mode of the kernel's core, and whether the rest runs in float32."""
    tol = (
        tune.WIDEN_FROM * tune.HEADROOM_WITHOUT_X64 if settings.degree is not None else settings.tol
    )
    if settings.x64:
        in_range = all(1e-12 < s.magnitude < 1e12 for s in kernel.surveys)
        is_worth = kernel.sampler.narrowed and settings.degree is None and tol >= tune.SINGLE_TOL
        if not (is_worth and in_range and settings.widened < 2):
            return "full", False
    elif not kernel.can_widen:
        return "single", True
    first = tune.HEADROOM if settings.x64 else tune.HEADROOM_WITHOUT_X64
    modes: dict[Mode, float] = {} if settings.widened else {"single": first, "split": tune.HEADROOM}
    return next((m for m, times in modes.items() if times * kernel.noise(m) <= tol), "full"), True


def costs_of(kernel: Surveyed, settings: Settings) -> Costs:
    work = Work.of(kernel.sampler.formula, kernel.usual)
    return Costs.of(work, *arithmetic(kernel, settings), settings.columns)


def _problem(
    kernel: Surveyed, trees: tuple[Tree, Tree], singular: bool, settings: Settings
) -> Problem:
    probe, costs = kernel.probe(settings), costs_of(kernel, settings)
    if singular and settings.degree is None:
        share = min(kernel.sampler.formula.kernel.dims[0] / 3, 1)
        slack = share * tune.SLACK * min(settings.tol, 0.01) / settings.margin
        probe = Probe(probe.sampler, probe.arguments, max(probe.eps, slack))
    points = [tree.size * tree.group for tree in trees]
    budget = tune.PATIENCE + min(costs.near * points[0] * points[1], tune.PER_POINT * sum(points))
    if settings.stored_near is not None:
        # Columns share the reading of stored entries.
        near = settings.stored_near * settings.columns**0.5 / (trees[0].group * trees[1].group)
        costs, budget = dataclasses.replace(costs, near=near), np.inf
    rough = settings.rough and tuple(r[t.order] for r, t in zip(settings.rough, trees, strict=True))
    rule = probe.rule if settings.degree is None else chebyshev
    # A larger problem has more pairs that could pass by luck, and more time to try them.
    lines = int(max(tune.LINES, sum(points) / 10) * min(settings.margin, 30))
    limits = settings.memory_limit, budget, lines
    return Problem(trees, probe, rule, costs, *limits, rough, settings.dearer, singular)


def _partition(
    kernel: Surveyed, problem: Problem, settings: Settings, like: Sequence[Round]
) -> Partition:
    if not settings.by_the_paper:
        return partition(problem, settings.coarsest, like)
    depth = paper.depth_of(problem, settings)
    if settings.eta is None:
        found = paper.probed_partition(problem, depth)
    else:
        # A given depth is the paper's set-up, where the parabolic condition is only assumed.
        wavenumber = max(s.wavenumber for s in kernel.surveys) if settings.depth is None else 0.0
        found = paper.geometric_partition(problem, settings.eta, depth or 0, wavenumber)
    if settings.degree is None:
        return paper.with_tolerance(problem, *found)
    return paper.with_degree(problem, *found, settings.degree)


def _rounding(trees: Sequence[Tree], rounds: Sequence[Round]) -> float:
    """How far float32 moves a point, beside the size of the smallest interpolated box."""
    worst = 0.0
    for round_ in rounds:
        for tree, level, clusters, q in zip(trees, *round_.pairs, round_.orders, strict=True):
            if q is not None:
                boxes = tree.boxes(level).take(np.unique(clusters))
                offset = np.abs(boxes.centre).max(1) / np.maximum(boxes.diameter, 1e-100)
                worst = max(worst, 6e-8 * offset.max())
    return worst


def _entered(basis: Basis, round_: Round, always_directed: bool) -> tuple[Name, np.ndarray] | None:
    """Adds a round's rows to `basis`, unless that side takes part with its points."""
    if (orders := round_.orders[basis.side]) is None:
        return None
    directed = always_directed or _needs_direction(basis.problem, round_, basis.side)
    return basis.enter(round_.pairs, tuple(orders), directed)


def _needs_direction(problem: Problem, round_: Round, side: int) -> bool:
    """False if the round converges without demodulation, so each cluster needs only one row."""
    pairs, orders = round_.pairs, round_.orders[side]
    if len(np.unique(pairs.clusters[side])) == pairs.n:
        return True
    some = pairs.take(np.random.default_rng(0).integers(pairs.n, size=32))
    return any(
        np.any(problem.needs(side, p, orders, lines, all(round_.orders), False, 0) > orders)
        for p, lines in [(some, tune.FEW_LINES), (pairs, problem.lines(pairs.n))]
    )
