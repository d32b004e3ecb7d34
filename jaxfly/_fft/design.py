"""Designs an FFT plan on the host: the grid, the sample, the rank and the window."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._apply.platform import name_default_platform
from .._apply.tables import padded
from .._measure.survey import Points, Survey, find_outermost
from .._plan.kernel import SurveyedKernel
from .._plan.options import Options
from .._plan.precision import fits_float32
from .cross import count_rank
from .factors import LOOSER
from .grid import Grid, find_grid
from .tables import FftPlan, Sample, Window
from .window import invert_spectrum, list_windows

# The shares of `tol` for the factors on their sample, and for the factors and the window together.
CROSS_SHARE, TOTAL_SHARE = 0.5, 0.8
LEAST_SINGLE_TOL = 1e-5  # that factors and FFTs in float32 hold with room to spare
# The candidates on each side. Derivatives and moves may raise the rank to half their number.
FEWEST_CANDIDATES, CANDIDATES_PER_RANK, MOST_CANDIDATES = 128, 12, 512
PROBES, FITTED = 8, 256
POINTS_PER_BATCH = 1 << 13  # the sampler takes some kilobytes for the frequencies of each
REACH = 0.35  # of an axis, from its middle; that stays inside a round mask
LARGEST_GROUP, GROUP_BYTES = 16, 1 << 27  # the latter of its spectra

# In the nanoseconds of `_plan/cost.py`, for float32. A product has "start", and each of its points
# "point". An entry of the remainder has "entry", and "operation" for each addition's worth of its
# kernel. Each transform has "value" for a point and "cell" for a cell of the oversampled grid. A
# line of the window has "line", and "number" for each real number in it.
UNIT_COSTS = {
    "start": 7e5, "point": 7.5, "entry": 1.2, "operation": 0.006, "value": 1.2, "cell": 2.7,
    "line": 1.2, "number": 0.066,
}  # fmt: skip
DOUBLE = 1.7  # how much slower float64 is
# A product whose spectra take more than so many bytes leaves the cache, and is so much slower.
# With 1.8, radio takes the FFT plan and 60% longer.
CACHE_BYTES, OUT_OF_CACHE = 1 << 23, 4.0


class Unsuited(Exception):
    """No FFT plan suits. The argument completes the sentence "The FFT cannot be used: ..."."""


class Design(NamedTuple):
    """The `sample` has NumPy arrays.

    Attributes:
        error: That of the factors, on the sample.
        time: Of a product, by the cost model.
    """

    grid: Grid
    sample: Sample
    rank: int
    error: float
    window: Window
    group: int
    time: float


class Designer:
    """`values` has the points and the survey at each value that the plan must hold."""

    def __init__(
        self, kernel: SurveyedKernel, values: Sequence[tuple[Points, Survey]], options: Options
    ):
        self.kernel, self.values, self.options = kernel, values, options
        self.points = values[0][0]

    def design(self, tol: float) -> Design:
        """The quicker one, if both sides are grids."""
        kernel, options = self.kernel, self.options
        if kernel.formula.kernel.one_space:
            raise Unsuited("it cannot skip coincident pairs")
        if not (options.x64 or (kernel.can_widen and fits_float32(kernel))):
            raise Unsuited("this kernel needs x64 to be on for it")
        single = options.has_single_data and tol >= LEAST_SINGLE_TOL and fits_float32(kernel)
        if not single and name_default_platform() == "tpu":
            raise Unsuited("at this `tol` it needs complex128, which a TPU lacks")
        designs, obstacle = [], "neither `x` nor `y` lies on a regular grid of one to three axes"
        for side, points in enumerate(self.points):
            if grid := find_grid(points):
                try:
                    designs.append(self._design_on(side, grid, tol, single))
                except Unsuited as reason:
                    obstacle = str(reason)
        if not designs:
            raise Unsuited(obstacle)
        return min(designs, key=lambda design: design.time)

    def _design_on(self, side: int, grid: Grid, tol: float, single: bool) -> Design:
        eps = CROSS_SHARE * tol
        sample = _draw_sample(self.points, side, grid, FEWEST_CANDIDATES, eps, single)
        design = self.complete(grid, sample, tol)
        count = min(padded(CANDIDATES_PER_RANK * design.rank, 64), MOST_CANDIDATES)
        if count <= FEWEST_CANDIDATES:
            return design
        return self.complete(grid, _draw_sample(self.points, side, grid, count, eps, single), tol)

    def complete(self, grid: Grid, sample: Sample, tol: float) -> Design:
        """With the rank on this sample, and the quickest window for the error that is left."""
        # The product rounds otherwise, and a rank beyond the group would double its time.
        eps = 0.9 * float(sample.eps)
        blocks = [self._evaluate_remainder(sample, *value)[0] for value in self.values]
        rank, error = np.max([count_rank(block, eps, sample.most) for block in blocks], axis=0)
        if error > eps:
            raise Unsuited(
                "the kernel is too far from a plane wave along the grid: what remains has a rank "
                f"of more than {sample.most}"
            )

        rank, itemsize = max(int(rank), 1), 8 if sample.single else 16
        left = math.sqrt((TOTAL_SHARE * tol) ** 2 - error**2)
        additions, designs = self.kernel.work.whole, []
        channels = math.prod(self.kernel.formula.channels)
        for window in list_windows(grid.shape, left, 3e-7 if sample.single else 6e-16):
            largest = np.clip(GROUP_BYTES // (itemsize * math.prod(window.fine)), 1, LARGEST_GROUP)
            group = math.ceil(rank / math.ceil(rank / largest))
            design = Design(grid, sample, rank, error, window, group, 0.0)
            time = estimate_time(design, additions, self.options.columns, channels)
            designs.append(design._replace(time=time))
        if not designs:
            raise Unsuited("no window is as accurate as `tol` asks")
        return min(designs, key=lambda design: design.time)

    def holds_derivative(self, sample: Sample) -> bool:
        """Whether the survey's derivative has a low rank on the sample too."""
        block, eps = (
            self._evaluate_remainder(sample, *self.values[0])[1],
            LOOSER * float(sample.eps),
        )
        return count_rank(np.nan_to_num(block), eps, sample.most)[1] <= eps

    def pack(self, design: Design) -> FftPlan:
        grid, sample, window = design.grid, design.sample, design.window
        cells = np.ravel_multi_index(tuple(grid.positions.T), grid.shape).astype(np.int32)
        slots = np.full(grid.shape, -1, np.int32)
        slots.flat[cells] = np.arange(len(cells))

        free = np.arange(sample.shape[1 - sample.side], dtype=np.int32)
        batches = np.array_split(free, -(-len(free) // POINTS_PER_BATCH))
        found = [self._find_frequencies(sample, *self.values[0], batch) for batch in batches]
        turns = -np.hstack(found) / (2 * np.pi)
        nearest = (turns % 1 * np.array(window.fine)[:, None]).astype(int)
        order = free[np.argsort(np.ravel_multi_index(tuple(nearest), window.fine, "clip"))]
        place = np.empty_like(order)
        place[order] = free

        places = (place, cells) if sample.side else (cells, place)
        scales = tuple(invert_spectrum(window, axis, n) for axis, n in enumerate(grid.shape))
        return FftPlan(sample, order, slots, places, scales, window, design.group)

    def _evaluate_remainder(
        self, sample: Sample, points: Points, survey: Survey
    ) -> Complex[np.ndarray, "2 c c"]:
        """Between the candidates, and likewise for the survey's derivative."""
        side, (x, y) = sample.side, (points[s][sample.candidates[s]] for s in (0, 1))
        pairs = _list_pairs(x, y)
        lines = np.pad(pairs, [(0, 2 * len(pairs) + 1), (0, 0)])
        parts = self.kernel.sampler.evaluate_lines(survey.arguments, lines, np.zeros((1, 1)))[0]
        frequencies = self._find_frequencies(sample, points, survey, sample.candidates[1 - side])
        linear = sample.positions[sample.candidates[side]] @ frequencies
        with np.errstate(invalid="ignore"):
            values = (parts[::2] + 1j * parts[1::2]).reshape(2, len(x), len(y))
            return values * np.exp(-1j * (linear.T if side else linear))

    def _find_frequencies(
        self, sample: Sample, points: Points, survey: Survey, index: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "axes n"]:
        """As the product does, for some free points."""
        ends = sample.weights @ points[sample.side][sample.fitted]
        free = points[1 - sample.side][index]
        pairs = _list_pairs(free, ends) if sample.side else _list_pairs(ends, free)
        phase = self.kernel.sampler.evaluate_pairs(survey.arguments, pairs).phase
        phase = phase.reshape(len(free), -1).T if sample.side else phase.reshape(-1, len(free))
        with np.errstate(invalid="ignore"):
            slopes = (phase[1::2] - phase[::2]) / (2 * np.array(sample.reach))[:, None]
        return np.where(np.isfinite(slopes), slopes, 0)


def estimate_time(design: Design, additions: float, columns: int, channels: int) -> float:
    unit, window, group = UNIT_COSTS, design.window, design.group
    free = design.sample.shape[1 - design.sample.side]
    points, groups = free + math.prod(design.grid.shape), math.ceil(design.rank / group)
    entries = points * group * groups * (groups + 1) / 2
    lines = free * window.width ** (len(window.fine) - 1)
    each_group = group * (unit["value"] * points + unit["cell"] * math.prod(window.fine))
    each_group += lines * (unit["line"] + unit["number"] * padded(2 * group * window.width))
    factors = unit["point"] * points + entries * (unit["entry"] + unit["operation"] * additions)
    precision = 1.0 if design.sample.single else DOUBLE
    time = channels * (factors + precision * columns * groups * each_group)
    is_in_cache = group * math.prod(window.fine) * (8 if design.sample.single else 16) < CACHE_BYTES
    return unit["start"] + time * (1.0 if is_in_cache else OUT_OF_CACHE)


def add_candidates(sample: Sample, errors: Sequence[Float[np.ndarray, " n"]], seed: int) -> Sample:
    """With points that have large `errors`, in place of an eighth of the random candidates."""
    rng, count = np.random.default_rng(seed), sample.candidates.shape[1]
    candidates = []
    for old, own in zip(sample.candidates, errors, strict=True):
        # Noise spreads the choice, or all would be neighbours of the worst point.
        scores = np.nan_to_num(own, nan=np.inf) ** 2 / rng.exponential(size=len(own))
        new = np.argpartition(-scores, min(count // 8, len(own)) - 1)[: count // 8]
        candidates.append(np.concatenate([[own.argmax()], new, old])[:count])
    return dataclasses.replace(sample, candidates=np.array(candidates, np.int32))


def _draw_sample(
    points: Points, side: int, grid: Grid, count: int, eps: float, single: bool
) -> Sample:
    rng, centred = np.random.default_rng(0), grid.centred
    candidates = [
        np.append(find_outermost(own), rng.integers(len(own), size=count))[:count] for own in points
    ]
    probes = [rng.integers(len(own), size=PROBES) for own in points]

    # An affine fit of the points to their positions, evaluated at both ends of each axis.
    fitted, reach = rng.integers(len(centred), size=FITTED), REACH * np.array(grid.shape)
    ends = np.kron(np.diag(reach), [[-1], [1]])
    fit = np.linalg.pinv(np.insert(centred[fitted] * 1.0, 0, 1, axis=1))
    return Sample(
        positions=centred.astype(np.int32),
        fitted=fitted.astype(np.int32),
        weights=np.insert(ends, 0, 1, axis=1) @ fit,
        candidates=np.array(candidates, np.int32),
        probes=np.array(probes, np.int32),
        eps=np.array(eps),
        reach=tuple(reach.tolist()),
        shape=(len(points[0]), len(points[1])),
        side=side,
        most=count // 2,
        single=single,
    )


def _list_pairs(
    x: Float[np.ndarray, "m dx"], y: Float[np.ndarray, "n dy"]
) -> Float[np.ndarray, "dx+dy m*n"]:
    return np.vstack([np.repeat(x.T, len(y), 1), np.tile(y.T, len(x))])
