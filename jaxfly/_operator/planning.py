"""Planning: from a direct sum to the cheapest form of it that holds `tol`. Start at `_plan`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._base import checks, progress
from .._base.info import warn
from .._base.modes import planning
from .._cluster.boxes import Boxes
from .._cluster.tree import Elements
from .._fft.design import Unsuited
from .._kernel.kernel import Kernel
from .._measure.check import Baseline
from .._measure.survey import Points
from .._plan import diagnosis
from .._plan.cost import Costs, Work, bound_butterfly_time
from .._plan.devices import FEWEST_STAGES, model_in_use
from .._plan.kernel import SurveyedKernel
from .._plan.look_ahead import Move, look_ahead
from .._plan.options import Attempt, Options
from .._plan.plan import ChosenPlan, choose_plan
from .._plan.precision import choose_arithmetic
from .._plan.trees import Trees, build_trees
from .._shard.mesh import off_mesh
from .attempts import is_acceptable, is_over_budget, revise_attempt
from .direct import choose_direct_precision
from .fft_planning import make_designer, plan_fft
from .fft_sum import FftSum
from .host_sum import HostSum
from .kernel_sum import KernelSum, direct_sum
from .verification import Outcome, Verifier, estimate_plan

# With fewer entries, a direct sum takes about as long as launching the stages of a butterfly.
FEWEST_ENTRIES = 1 << 18
# A direct sum of more entries than this is slow enough on a CPU to be worth a warning.
MANY_ENTRIES = 1 << 21
MAX_ATTEMPTS = 4
# An FFT plan takes a product for each parameter of a gradient, and a butterfly two for all.
MOST_FFT_PARAMS = 16
# An FFT plan seldom needs `replan`, so it may be this share slower than a butterfly.
FFT_EXTRA_SHARE = 0.25
# The cap on that extra time. Its gradient costs more: three times as much on volume-3d.
FFT_EXTRA_NANOSECONDS = 5e6
# It must take at most this share of the direct sum's time, to allow for errors of the cost model.
FFT_SHARE_OF_DIRECT = 0.5


def plan_sum(
    kernel: Kernel, points: Points, values: Sequence[PyTree], options: Options
) -> KernelSum:
    """A verified sum. `values` are the parameters, and then those of `valid_for`."""
    with planning():
        return _plan(direct_sum(kernel, points, values[0]), options, values[1:], None)


def replan_sum(matrix: KernelSum) -> KernelSum:
    """With a new plan for the present values, which leaves room for them to move on."""
    with jax.enable_x64(matrix.formula.dtype == np.float64):
        with off_mesh():
            direct = dataclasses.replace(matrix.gathered().exact(), baseline=None, wide=False)
            if matrix.options is None:
                new = choose_direct_precision(direct)
            else:
                new = _plan(direct, matrix.options, [], matrix)
        return new.shard(matrix.mesh) if matrix.mesh else new


def _plan(
    direct: KernelSum, options: Options, valid_for: Sequence[PyTree], previous: KernelSum | None
) -> KernelSum:
    """Chooses among the kinds of plan."""
    checks.concrete(**{"a value that the kernel reads": direct.captured})
    direct, entries = dataclasses.replace(direct, options=options), math.prod(direct.shape)
    if not entries:
        return direct
    with progress.shown("planning", options.progress), ThreadPoolExecutor(1) as pool:
        if _is_small(direct, options):
            return _sum_directly(HostSum(direct, valid_for, on_lines=False), reason=None)
        # 1. Survey the kernel at each value of the parameters.
        host = HostSum(direct, valid_for)
        follows_fft = isinstance(previous, FftSum)
        if options.method == "fft":
            return _insist_on_fft(host, Verifier(host, pool, None), follows_fft)
        if reason := diagnosis.find_obvious_obstacle(host.kernel, host.points, options):
            return _sum_directly(host, reason)

        verifier = Verifier(host, pool, None if follows_fft else previous)
        search = functools.cache(lambda: _search_butterfly(host, previous))
        if matrix := _try_fft(host, verifier, follows_fft, search):
            return _warn_of_shortfalls(host, matrix)
        if _saves_work(host, search().chosen) and _loses_on_device(host, search()):
            return _sum_directly(host, reason=None)
        outcome = _plan_butterfly(host, verifier, search())
        if outcome is not None and is_acceptable(host, outcome):
            return _warn_of_shortfalls(host, outcome.matrix)
        has_failed = outcome is not None
        return _sum_directly(
            host, diagnosis.find_obstacle(host.kernel, host.points, options, has_failed)
        )


def _is_small(direct: KernelSum, options: Options) -> bool:
    """Whether the direct sum takes no longer than to start the stages of a plan."""
    if options.follows_paper or options.method == "fft":
        return False
    entries, device = math.prod(direct.shape), model_in_use()
    if entries < FEWEST_ENTRIES:
        return True
    if not (options.is_free and device.latency):
        return False
    least = Costs.of(Work.of(direct.formula), "single", True, options.columns).kernel
    return device.time_direct(least * entries) < device.time_butterfly(0, FEWEST_STAGES)


class _Search(NamedTuple):
    """The first choice of a butterfly, if any is cheaper on a CPU than the direct sum."""

    kernel: SurveyedKernel
    trees: Trees
    chosen: ChosenPlan | None


def _saves_work(host: HostSum, chosen: ChosenPlan | None) -> bool:
    """By the packed plan, which may cost far more than its blocks were estimated to."""
    return chosen is not None and (host.options.follows_paper or chosen.time < _price_direct(host))


def _loses_on_device(host: HostSum, search: _Search) -> bool:
    return host.options.is_free and _time_butterfly(host, search) > _time_direct(host)


def _price_direct(host: HostSum) -> float:
    """On a CPU, like the time of a `ChosenPlan`."""
    arithmetic = choose_arithmetic(host.kernel, host.options, Attempt())
    work = Work.of(host.kernel.formula, slowness=host.direct.slowness)
    return Costs.of(work, *arithmetic, host.options.columns).near * math.prod(host.direct.shape)


def _time_direct(host: HostSum) -> float:
    return model_in_use().time_direct(_scale_for_components(host) * _price_direct(host))


def _time_butterfly(host: HostSum, search: _Search) -> float:
    if search.chosen is None:
        return np.inf
    time = _scale_for_components(host) * search.chosen.time
    return model_in_use().time_butterfly(time, search.chosen.stages)


def _scale_for_components(host: HostSum) -> float:
    """The cost model has those of the side with fewer. This factor takes it to their mean."""
    return sum(map(math.prod, host.direct.value_shapes)) / 2 / host.kernel.work.components


def _insist_on_fft(host: HostSum, verifier: Verifier, follows_fft: bool) -> KernelSum:
    try:
        design = make_designer(host).design(host.limit)
        return _warn_of_shortfalls(host, plan_fft(host, verifier, design, follows_fft))
    except Unsuited as reason:
        raise ValueError(
            f'`method="fft"` cannot be used: {reason}. Leave `method` out, and planning takes a '
            "butterfly or the direct sum."
        ) from None


def _try_fft(
    host: HostSum, verifier: Verifier, follows_fft: bool, search: Callable[[], _Search]
) -> FftSum | None:
    """If it is the quickest. A lower bound often spares the `search` for a butterfly."""
    options, survey, device = host.options, host.values[0].survey, model_in_use()
    if not options.is_free or len(survey.arguments.theta) > MOST_FFT_PARAMS:
        return None
    try:
        design = make_designer(host).design(host.limit)
        time = device.time_fft(design.time, design.rank)
        columns = options.columns * host.kernel.work.components
        least = bound_butterfly_time(survey.variation, host.direct.shape, columns)
        least = device.time_butterfly(least, FEWEST_STAGES)
        if time > FFT_SHARE_OF_DIRECT * _time_direct(host):
            return None
        time_to_beat = max(time / (1 + FFT_EXTRA_SHARE), time - FFT_EXTRA_NANOSECONDS)
        if time_to_beat > least and time_to_beat > _time_butterfly(host, search()):
            return None
        progress.stage("compiling and verifying")
        return plan_fft(host, verifier, design, follows_fft)
    except (Unsuited, MemoryError):
        return None


def _search_butterfly(host: HostSum, previous: KernelSum | None) -> _Search:
    # 2. Build the cluster trees. In `replan`, leave room for the values to move on.
    progress.stage("finding blocks")
    options = host.options
    trees = build_trees(host.kernel, _make_elements(host), options).with_room(host.room)
    move = _find_move(host, previous)
    kernel, trees, blocks = look_ahead(host.kernel, trees, options, move, host.survey_after)
    # 3. Choose the blocks and their cluster bases, and pack them into the tables of a plan.
    return _Search(kernel, trees, choose_plan(kernel, trees, options, Attempt(), blocks))


def _plan_butterfly(host: HostSum, verifier: Verifier, search: _Search) -> Outcome | None:
    """The outcome of the last attempt, or `None` if no butterfly is cheaper than a direct sum."""
    (kernel, trees, chosen), options, outcome = search, host.options, None
    for number in range(1, MAX_ATTEMPTS + 1):
        if chosen is None or not _saves_work(host, chosen):
            return None
        # 4. Estimate the error on the host. Then compile, and compare with exact sums.
        trees.free_boxes()
        estimate = estimate_plan(host, chosen.plan)
        progress.stage("compiling and verifying")
        last, outcome = outcome, verifier.verify(chosen.scheme, estimate)
        # 5. Stop, or try again with what has failed made tighter.
        revised = revise_attempt(host, chosen.attempt, chosen.scheme, outcome, last)
        is_last = number == MAX_ATTEMPTS or is_over_budget(chosen.scheme, outcome, options.tol)
        if revised is None or is_last:
            break
        chosen = choose_plan(kernel, trees, options, revised, None)
    return outcome


def _make_elements(host: HostSum) -> list[Elements]:
    """If skipped pairs exist, blocks whose boxes touch are not interpolated."""

    def make(points: np.ndarray) -> Elements:
        clearance = np.zeros(len(points)) if host.coincidences.sources.any() else None
        return Elements(Boxes(points, points), clearance=clearance)

    targets = make(host.points[0])
    is_same = np.array_equal(host.points[0], host.points[1])
    return [targets, targets if is_same else make(host.points[1])]


def _find_move(host: HostSum, previous: KernelSum | None) -> Move | None:
    """Since the `previous` plan."""
    if not (previous and previous.origin and previous.plan) or host.options.degree is not None:
        return None
    (theta, *points), (old_theta, *old_points) = host.position, previous.origin.position.thaw()
    distances = [np.abs(new - old).max(0) for new, old in zip(points, old_points, strict=True)]
    if theta.size != old_theta.size:  # a parameter that has become complex has no direction yet
        return Move(np.zeros_like(theta), distances)
    return Move(theta - old_theta, distances)


def _sum_directly(host: HostSum, reason: str | None) -> KernelSum:
    options, direct = host.options, host.direct
    is_slow = math.prod(direct.shape) > MANY_ENTRIES * model_in_use().direct
    if reason and (is_slow or options.degree is not None):
        warn(
            f"The operator falls back to direct sums: the kernel {reason}. The sums are exact, but "
            "take time in proportion to M * N. `jaxfly.direct` does them without this warning.",
            UserWarning,
        )
    summary = dataclasses.replace(direct.summary, tol=options.tol)
    matrix = dataclasses.replace(direct, summary=summary, origin=host.make_origin(0))
    limit = max(options.tol, host.floor)
    matrix = choose_direct_precision(matrix, Baseline(0.0, limit, limit))
    if options.degree is None and host.floor > options.tol / 10:
        matrix = matrix.with_error(host.floor)
    return _warn_of_shortfalls(host, matrix)


def _warn_of_shortfalls(host: HostSum, matrix: KernelSum) -> KernelSum:
    options, entries, info = host.options, math.prod(matrix.shape), matrix.info
    if options.degree is not None:
        return matrix
    if info.error > options.tol:
        cause = host.explain_floor()
        warn(f"tol={options.tol:.1e} cannot be met: the error is {info.error:.1e}. {cause}")
    if info.blocks and entries > 100 * MANY_ENTRIES and info.evaluations > entries / 2:
        reason = diagnosis.find_obstacle(host.kernel, host.points, options, has_failed=False)
        warn(f"The operator is mostly a direct sum: the kernel {reason}.", UserWarning)
    return matrix
