"""What the parts of the planner share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .. import _tunables as tune
from .._apply.interpolation import Rule
from .._cluster.boxes import Boxes
from .._cluster.ranges import Indices, Ranges, joined_ranges
from .._cluster.tree import Tree, expand
from .._kernel.branches import Cases
from .._kernel.program import Mode
from .._measure.probe import Probe
from .._measure.sampler import Sampler
from .._measure.survey import Survey
from .cost import Costs, Orders

# With `degree` and no `eta`, a pair is admissible if this many nodes would give this accuracy.
# That is a phase of about one turn over the pair, whatever the degree, so the error falls with it.
REFERENCE_ORDER, REFERENCE_EPS = 8, 3e-6

Levels = tuple[int, int]  # one of each tree


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the user asked for; what a caller with its own near field sets; what attempts change."""

    tol: float
    degree: int | None
    eta: float | None
    depth: int | None
    memory_limit: float
    x64: bool
    precision: np.dtype | None = None  # of the data
    columns: int = 1
    progress: bool = dataclasses.field(default=False, compare=False)

    room: float = 0.0  # for the points to move
    stored_near: float | None = None  # the cost of a pair of elements

    margin: float = 1.0  # divides the error of each interpolation, and multiplies the probes
    widened: int = 0  # from 1 phases are in float64, and from 2 the levels too
    coarsest: Levels = (0, 0)  # above which no block may lie
    rough: tuple[Bool[np.ndarray, " M"], Bool[np.ndarray, " N"]] | None = None  # odd points
    dearer: tuple[float, float] = (1.0, 1.0)  # multiplies the estimate for each side's basis

    @property
    def by_the_paper(self) -> bool:
        return self.degree is not None or self.eta is not None


@dataclasses.dataclass(frozen=True)
class Surveyed:
    """The kernel in float64, at each value of the parameters. Probes see those that are `probed`.

    With x64 off it `can_widen` if it can be traced in float64 for the product, and `is_exact` if
    float32 holds its points.
    """

    sampler: Sampler
    surveys: Sequence[Survey]
    probed: Sequence[Survey]
    can_widen: bool = True
    is_exact: bool = False
    usual: Cases = ()

    def is_narrow(self, settings: Settings) -> bool:
        """Whether float32 differences of points are all that can be had, or all that is needed."""
        return not settings.x64 and (self.is_exact or not self.can_widen)

    def noise(self, mode: Mode) -> float:
        return max(s.noise[mode] for s in self.surveys)

    def floor(self, settings: Settings) -> float:
        """The relative error that rounding alone gives a direct sum."""
        if settings.x64:
            return self.noise("full") + 2e-15
        if self.can_widen:
            return self.noise("full") + 2e-7
        # A kernel that rounds by itself does so in every mode.
        return max(self.noise("single"), 1e8 * self.noise("full")) + 2e-7

    def eps(self, settings: Settings) -> float:
        """The error that one interpolation may have."""
        wanted = tune.EDGE * min(settings.tol, 0.05) / settings.margin
        # Below the rounding errors, more nodes buy nothing and no probe would pass. Rounding this
        # to a power of two lets like kernels share their nodes, and so their programs.
        floor = max(4 * self.noise("full"), 1e-14, 0 if settings.x64 else self.floor(settings) / 3)
        floor = min(2.0 ** np.ceil(np.log2(floor)), 0.1)
        return float(max(wanted if settings.degree is None else REFERENCE_EPS, floor))

    def probe(self, settings: Settings) -> Probe:
        return Probe(self.sampler, [s.arguments for s in self.probed], self.eps(settings))


class Pairs(NamedTuple):
    """Pairs of a target cluster and a source cluster, each on one level of its tree."""

    levels: Levels
    clusters: Int[np.ndarray, "2 n"]

    @property
    def n(self) -> int:
        return self.clusters.shape[1]

    def take(self, which: np.ndarray) -> "Pairs":
        return Pairs(self.levels, self.clusters[:, which])


ROOT = Pairs((0, 0), np.zeros((2, 1), int))


class Round(NamedTuple):
    """Blocks that share a coupling stage. A side without orders takes part with its points."""

    pairs: Pairs
    orders: tuple[Orders | None, Orders | None]


class Partition(NamedTuple):
    """Together these hold every pair of elements once."""

    rounds: list[Round]
    near: list[Pairs]
    time: float = 1.0  # of an apply, by the cost model
    gaps: Pairs | None = None  # the few outside which interpolation converged everywhere


@dataclasses.dataclass(frozen=True)
class Problem:
    """`rough` marks sorted elements that no interpolated block may hold."""

    trees: tuple[Tree, Tree]
    probe: Probe
    rule: Callable[[int], Rule]
    costs: Costs
    memory_limit: float
    budget: float  # nanoseconds, for all probes of this kernel and the stages to compile
    all_lines: int  # for each axis, in one probe of a whole table
    rough: Any = None
    dearer: tuple[float, float] = (1.0, 1.0)
    singular: bool = False  # the kernel is rough at x = y
    gaps: Pairs | None = None  # as in `Partition`

    @property
    def smooth(self) -> bool:
        """Whether a sample of rows stands for all that do not meet the `gaps`."""
        return self.gaps is not None

    def beside_gaps(self, side: int, level: int, clusters: Indices) -> Bool[np.ndarray, " n"]:
        """Whether a cluster shares points with some gap."""
        if self.gaps is None or not self.gaps.n:
            return np.zeros(len(clusters), bool)
        starts, own = self.trees[side].starts, np.unique(self.gaps.clusters[side])
        first, end = starts(self.gaps.levels[side])[[own, own + 1]]
        begun = np.searchsorted(first, starts(level)[clusters + 1])
        return begun > np.searchsorted(end, starts(level)[clusters], "right")

    def points(self, pairs: Pairs) -> Int[np.ndarray, "2 n"]:
        return np.stack([t.points(a, c) for t, a, c in zip(self.trees, *pairs, strict=True)])

    def refined(self, pairs: Pairs, levels: Levels) -> Pairs:
        """All pairs of descendants on deeper `levels`."""
        (first0, count0), (first1, count1) = (
            t.descendants(a, c, b) for t, a, c, b in zip(self.trees, *pairs, levels, strict=True)
        )
        self.afford(100.0 * np.dot(count0, count1.astype(float)))
        parent, k = expand(np.zeros_like(count0), count0 * count1)
        i, j = np.divmod(k, count1[parent])
        return Pairs(levels, np.stack([first0[parent] + i, first1[parent] + j]))

    def allowed(self, pairs: Pairs) -> Bool[np.ndarray, " n"]:
        """Whether a pair may be interpolated at all, however smooth the kernel looks."""
        ok, sides = np.ones(pairs.n, bool), list(zip(self.trees, *pairs, strict=True))
        if all(tree.clearance is not None for tree in self.trees):
            x, y = (tree.hulls(level).take(c) for tree, level, c in sides)
            needed = [tree.clearances(level)[c] for tree, level, c in sides]
            ok &= x.distance(y) > np.maximum(*needed)
        for rough, (tree, level, c) in zip(self.rough or (), sides, strict=False):
            ok &= ~tree.largest(level, rough)[c]
        return ok

    def lines(self, rows: int) -> int:
        """How many lines to probe for each of so many rows."""
        return max(self.all_lines // max(rows, 1) // 2 * 2, tune.FEW_LINES)

    def needs(
        self,
        side: int,
        pairs: Pairs,
        guess: Sequence[int] | None = None,
        lines: int = tune.FEW_LINES,
        two_sided: bool = False,
        directed: bool = True,
        spare: int | None = None,
    ) -> Int[np.ndarray, "n d"]:
        """The orders that `side` needs for each pair. Two-sided pairs meet at their nodes."""
        own, other, reference = self.boxes(side, pairs, two_sided)
        return self.probe.orders(
            side, own, other, reference if directed else None, guess, lines, spare
        )

    def boxes(self, side: int, pairs: Pairs, two_sided: bool = False) -> tuple[Boxes, Boxes, Any]:
        """Those of `side`, those of the other side, and the directions."""
        own = self.trees[side].boxes(pairs.levels[side]).take(pairs.clusters[side])
        other = 1 - side
        tree, level, clusters = self.trees[other], pairs.levels[other], pairs.clusters[other]
        hulls = tree.hulls(level).take(clusters)
        return own, tree.boxes(level).take(clusters) if two_sided else hulls, hulls.centre

    def ranges(self, pairs: Pairs) -> Ranges:
        sides = zip(self.trees, *pairs, strict=True)
        return np.array([[t.starts(a)[c] * t.group, t.points(a, c)] for t, a, c in sides])

    def near_ranges(self, near: Sequence[Pairs]) -> Ranges:
        """The near field as few large blocks."""
        ranges = np.concatenate([self.ranges(pairs) for pairs in near], axis=2)
        return joined_ranges(ranges, (1, 0), np.zeros(ranges.shape[2], int))[0]

    def probing(self, lines: float, points: float) -> float:
        """The time that probes take for so many lines, and points on them."""
        return tune.PROBE_LINE * lines + tune.PROBE_POINT * self.costs.probed * points

    @property
    def left(self) -> float:
        """Of the budget."""
        return self.budget - self.probing(self.probe.sampler.lines, self.probe.sampler.points)

    def afford(self, nbytes: float) -> None:
        if nbytes > self.memory_limit:
            raise MemoryError(
                f"This plan needs at least {nbytes / 1e9:.3g} GB, and `memory_limit` is "
                f"{self.memory_limit / 1e9:.3g} GB. Pass a larger `memory_limit` (in bytes), ask "
                "for less accuracy, or use `jaxfly.direct`, which needs linear memory."
            )
