"""From points and a kernel to a plan: trees, precision, partition, cluster bases, tiles."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._apply.tables import Plan, Precision
from .._kernel.exponential import SINGLE_TERMS, terms_for
from .._kernel.kernel import Formula
from .._kernel.program import Mode
from . import paper
from .basis import Basis, Name
from .boxes import Boxes
from .cells import CellTree, in_proportion, widest_first
from .cost import Costs
from .host import both_sides
from .interpolation import chebyshev
from .pack import RoundRows, packed
from .partition import partition
from .probe import NEVER, Probe
from .problem import Pairs, Partition, Problem, Round
from .ranges import Ranges, near_ranges
from .steps import cheapest_step
from .survey import Survey
from .tree import Elements, Tree
from .turned import TurnedTree, is_flat

# Below this many points on both sides together, float32 saves too little time to be worth its
# rounding errors in dot tests, finite differences and tight solves.
SINGLE_FROM = 1 << 15
# Beside a singularity, the nearest corners of the nearest boxes set the orders. In space the matrix
# as a whole does 7 to 30 times better, so the probes may be off by this many times `tol`. With
# fewer axes a corner is less of an exception, and the slack shrinks in proportion.
SLACK = 4
# The same for any kernel: an interpolation's mean error is a sixth of that at the edge of its band.
EDGE = 1.3


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the user asked for, then what a further attempt changes."""

    tol: float
    degree: int | None
    eta: float | None
    depth: int | None
    memory_limit: float
    x64: bool
    precision: np.dtype | None = None  # of the data
    progress: bool = dataclasses.field(default=False, compare=False)
    room: float = 0.0  # for the points of a far field to move
    stored_near: float | None = None  # the cost of a pair of elements, if the caller sums those
    margin: float = 1.0  # divides the error of each interpolation, and multiplies the probes
    coarsest: tuple[int, int] = (0, 0)  # the levels above which no block may lie
    rough: tuple[Bool[np.ndarray, " M"], Bool[np.ndarray, " N"]] | None = None


@dataclasses.dataclass(frozen=True)
class Draft:
    """A plan on the host, with all that it was made from."""

    plan: Plan
    problem: Problem
    rounds: list[Round]
    rows: Sequence[RoundRows]
    bases: list[Basis]
    near: Ranges
    time: float  # of an apply, by the cost model


class Planner:
    """`formula` and `surveys` are in float64, whatever the apply will use."""

    def __init__(self, formula: Formula, surveys: Sequence[Survey], elements: Sequence[Elements]):
        self.formula, self.surveys, self.elements = formula, surveys, elements
        self.points = sum(len(e.boxes.lo) * e.group for e in elements)
        self.roots = [e.boxes.hulls(np.zeros(1, int)) for e in elements]
        self.probed = surveys
        self.room = [np.zeros(d) for d in formula.kernel.dims]
        self._at_diagonal = False
        self._trees: tuple[Tree, Tree] | None = None

    def with_room(self, room: Sequence[np.ndarray], ahead: Sequence[Survey] = ()) -> "Planner":
        """For points that may move further along each axis, and for more parameters."""
        planner = copy.copy(self)
        planner.room = list(map(np.maximum, self.room, room))
        planner.surveys = planner.probed = [*self.surveys, *ahead]
        return planner

    def noise(self, mode: Mode) -> float:
        return max(s.noise[mode] for s in self.surveys)

    def draft(self, settings: Settings, like: Sequence[Round] = ()) -> Draft:
        """The rounds of a `like` draft shorten the search."""
        mode, single = self._precision(settings)
        problem = self._problem(settings, mode, single)
        (rounds, near_pairs, smooth), choose, time = self._partition(problem, settings, like)
        problem = dataclasses.replace(problem, smooth=smooth and settings.margin < 3)

        bases, fixed = [Basis(problem, side) for side in (0, 1)], settings.degree is not None
        # Demodulation removes the terms of one point, which tables would otherwise soon change.
        directed = fixed or bool(self.formula.kernel.lifted)
        rows = [[_entered(basis, round_, directed) for basis in bases] for round_ in rounds]
        both_sides(lambda side: bases[side].complete(choose))

        ranges = near_ranges(problem, near_pairs)
        far_mode = mode
        if mode == "single" and (ranges.size or len(rounds) > 1):
            # Small blocks see differences that the survey's random pairs do not.
            mode = "split"
            far_mode = "single" if 10 * _rounding(problem.trees, rounds) <= settings.tol else mode
        terms = None if fixed else terms_for(self._eps(settings) / 20)
        if terms and (mode != "full" or not settings.x64):
            terms = min(terms, SINGLE_TERMS)
        summed = ranges if settings.stored_near is None else ranges[..., :0]
        blocks = list(zip(rounds, rows, strict=True))
        plan = packed(problem, bases, blocks, summed, Precision(mode, far_mode, single, terms))
        return Draft(plan, problem, rounds, rows, bases, ranges, time)

    def _eps(self, settings: Settings) -> float:
        """The error that one interpolation may have."""
        wanted = EDGE * min(settings.tol, 0.05) / settings.margin
        # Below the rounding errors, more nodes buy nothing and no probe would pass.
        floor = max(4 * self.noise("full"), 1e-14, 0 if settings.x64 else self.noise("single") / 3)
        return max(wanted if settings.degree is None else paper.REFERENCE_EPS, floor)

    def _problem(self, settings: Settings, mode: Mode, single: bool) -> Problem:
        probe = Probe(self.formula, self.probed, self._eps(settings))
        if not self._trees:  # further attempts keep them
            self._at_diagonal = self._singular(probe)
            if self._at_diagonal and self.elements[0] is self.elements[1]:
                self._trees = (self._tree(settings, 0),) * 2
            else:
                self._trees = both_sides(functools.partial(self._tree, settings))
        trees = self._trees[0].with_room(self.room[0]), self._trees[1].with_room(self.room[1])
        if self._at_diagonal and settings.degree is None:
            share = min(self.formula.kernel.dims[0] / 3, 1)
            slack = share * SLACK * min(settings.tol, 0.01) / settings.margin
            probe = Probe(self.formula, self.probed, max(probe.eps, slack))
        operations = self.formula.program().operations
        costs = Costs.of(operations, mode if settings.x64 else "single", single)
        if settings.stored_near is not None:
            near = settings.stored_near / (trees[0].group * trees[1].group)
            costs = dataclasses.replace(costs, near=near)
        rough: Any = settings.rough and [
            r[t.order] for r, t in zip(settings.rough, trees, strict=True)
        ]
        scheme = probe.scheme if settings.degree is None else chebyshev
        # A larger problem has more pairs that could pass by luck, and more time to try them.
        budget = int(max(Problem.line_budget, self.points / 10) * min(settings.margin, 30))
        return Problem(trees, probe, scheme, costs, settings.memory_limit, budget, rough)

    def _partition(
        self, problem: Problem, settings: Settings, like: Sequence[Round]
    ) -> tuple[Partition, Any, float]:
        """The blocks, the rule that picks each transfer, and the time if that is estimated."""
        degree, eta, depth = settings.degree, settings.eta, settings.depth
        if eta is not None:
            # A given depth is the paper's set-up, where the parabolic condition is only assumed.
            wavenumber = max(s.wavenumber for s in self.surveys) if depth is None else 0.0
            depth = paper.default_depth(problem) if depth is None else depth
            blocks = paper.geometric_partition(problem, eta, depth, wavenumber)
        elif degree is not None:
            blocks = paper.probed_partition(problem, depth)
        else:
            found, time = partition(problem, settings.coarsest, like)
            # Each round brings stages of its own, which makes further ones dearer to compile.
            return found, functools.partial(cheapest_step, total=time * len(found.rounds)), time
        if degree is None:
            time = problem.costs.near * sum(problem.points(p).prod(0).sum() for p in blocks[1])
            step = functools.partial(cheapest_step, total=time)
            return paper.with_tolerance(problem, *blocks), step, 1.0
        step = functools.partial(paper.tier_step, depth=depth, probed=eta is None)
        return paper.with_degree(problem, *blocks, degree), step, 1.0

    def _precision(self, settings: Settings) -> tuple[Mode, bool]:
        """The mode of the kernel's core, and whether the rest runs in float32."""
        if not settings.x64:
            return "full", True
        in_range = all(1e-12 < s.magnitude < 1e12 for s in self.surveys)
        # After a miss, float32 stays only where it cannot have been the cause.
        trusted = settings.margin == 1 or (settings.margin < 5 and settings.tol >= 3e-5)
        wanted = settings.degree is None and trusted and self.points >= SINGLE_FROM
        if not (wanted and in_range and settings.tol >= 1e-6):
            return "full", False
        modes: tuple[Mode, ...] = ("single", "split")
        return next((m for m in modes if 10 * self.noise(m) <= settings.tol), "full"), True

    def _tree(self, settings: Settings, side: int) -> Tree:
        elements, lifted = self.elements[side], self.formula.kernel.lifted
        # A value from a table has its own unit, so it takes no part in the geometry.
        radius = self.roots[side].radius[0]
        radius = radius * [(side, k) not in lifted for k in range(len(radius))]
        if settings.degree is not None or settings.eta is not None:
            tight = True if settings.eta is not None else None
            radius = radius if tight else self.roots[side].radius[0]
            return CellTree(elements, widest_first(1.0 * (radius > 0)), tight)
        if self._at_diagonal:
            tree = CellTree(elements, widest_first(radius))
            turned = tree.tight and not lifted and is_flat(tree, elements)
            return TurnedTree(elements) if turned else tree
        variation = np.max([s.variation[side] for s in self.surveys], axis=0)
        tree = CellTree(elements, in_proportion(variation, side == 1))
        if tree.tight and len(variation) > 1:  # the extents say little about such a cloud
            return CellTree(elements, widest_first(variation, side == 1))
        return tree

    def _singular(self, probe: Probe) -> bool:
        """Whether the kernel is rough at x = y, in which case boxes should be cubes."""
        roots = self.roots
        if roots[0].lo.shape != roots[1].lo.shape or roots[0].distance(roots[1])[0] > 0:
            return False
        targets = self.elements[0].boxes
        centres = targets.take(np.arange(8) * len(targets.lo) // 8).centre
        centres = np.clip(centres, roots[1].lo, roots[1].hi)
        # The units of the sides may have nothing in common, so both boxes are small in either.
        size = 1e-4 * min(r.radius.max() for r in roots)
        halves = (size * r.radius / (r.radius.max() or 1.0) for r in roots)
        x, y = (Boxes(centres - half, centres + half) for half in halves)
        rough = probe.orders(0, x, y, y.hi).max(1) == NEVER
        return self.elements[0].clearance is not None or bool(rough.mean() > 0.5)

    def has_structure(self, problem: Problem) -> bool:
        """Whether interpolation converges on boxes so small that a butterfly could not pay."""
        rng = np.random.default_rng(0)
        x, y = (t.level_with(np.sqrt(t.size) / 2) for t in problem.trees)
        clusters = [
            t.containing(level, rng.integers(t.size, size=32))
            for t, level in zip(problem.trees, (x, y), strict=True)
        ]
        needs = [problem.needs(side, Pairs((x, y), np.array(clusters))) for side in (0, 1)]
        return any(np.mean(need.max(1) < NEVER) > 0.5 for need in needs)


def _rounding(trees: Sequence[Tree], rounds: Sequence[Round]) -> float:
    """How far float32 moves a point, beside the size of the smallest interpolated box."""
    worst = 0.0
    for round_ in rounds:
        for tree, level, clusters, q in zip(trees, *round_.pairs, round_.orders, strict=True):
            if q is not None:
                boxes = tree.boxes(level).take(clusters)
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
    some = pairs.take(np.random.default_rng(0).integers(pairs.n, size=64))
    return any(
        np.any(
            problem.needs(side, p, orders, problem.lines(pairs.n), all(round_.orders), False)
            > orders
        )
        for p in (some, pairs)
    )


def point_elements(points: Float[np.ndarray, "n d"], apart: bool) -> Elements:
    """`apart` keeps blocks whose boxes touch from being interpolated."""
    return Elements(Boxes(points, points), clearance=np.zeros(len(points)) if apart else None)
