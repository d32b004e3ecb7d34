"""Planning: from a direct sum to the cheapest form of it that holds `tol`. Start at `_plan`."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree

from .._base import checks, progress
from .._base.info import warn
from .._base.modes import planning
from .._cluster.boxes import Boxes
from .._cluster.tree import Elements
from .._kernel.kernel import Kernel
from .._measure.check import Baseline
from .._measure.survey import Points
from .._plan import diagnosis
from .._plan.look_ahead import Move, look_ahead
from .._plan.options import Attempt, Options
from .._plan.plan import choose_plan
from .._plan.trees import build_trees
from .._shard.mesh import off_mesh
from .attempts import is_acceptable, is_over_budget, revise_attempt
from .direct import choose_direct_precision
from .host_sum import HostSum
from .kernel_sum import KernelSum, direct_sum
from .verification import Outcome, Verifier, estimate_plan

# With fewer entries, a direct sum takes about as long as launching the stages of a butterfly.
FEWEST_ENTRIES = 1 << 18
# A direct sum of more entries than this is slow enough to be worth a warning.
MANY_ENTRIES = 1 << 21
MAX_ATTEMPTS = 4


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
        if entries < FEWEST_ENTRIES and not options.follows_paper:
            return _sum_directly(HostSum(direct, valid_for, on_lines=False), reason=None)
        # 1. Survey the kernel at each value of the parameters.
        host = HostSum(direct, valid_for)
        if reason := diagnosis.find_obvious_obstacle(host.kernel, host.points, options):
            return _sum_directly(host, reason)
        outcome = _plan_butterfly(host, Verifier(host, pool, previous), previous)
        if outcome is not None and is_acceptable(host, outcome):
            return _warn_of_shortfalls(host, outcome.matrix)
        has_failed = outcome is not None
        return _sum_directly(host, diagnosis.find_obstacle(host.kernel, host.points, has_failed))


def _plan_butterfly(
    host: HostSum, verifier: Verifier, previous: KernelSum | None
) -> Outcome | None:
    """The outcome of the last attempt, or `None` if no butterfly is cheaper than a direct sum."""
    options, attempt, outcome = host.options, Attempt(), None
    # 2. Build the cluster trees. In `replan`, leave room for the values to move on.
    progress.stage("finding blocks")
    trees = build_trees(host.kernel, _make_elements(host), options).with_room(host.room)
    move = _find_move(host, previous)
    kernel, trees, blocks = look_ahead(host.kernel, trees, options, move, host.survey_after)

    for _ in range(MAX_ATTEMPTS):
        # 3. Choose the blocks and their cluster bases, and pack them into the tables of a plan.
        chosen = choose_plan(kernel, trees, options, attempt, blocks)
        if chosen is None:
            return None
        # 4. Estimate the error on the host. Then compile, and compare with exact sums.
        trees.free_boxes()
        estimate = estimate_plan(host, chosen.plan)
        progress.stage("compiling and verifying")
        last, outcome = outcome, verifier.verify(chosen.scheme, estimate)
        # 5. Stop, or try again with what has failed made tighter.
        revised = revise_attempt(host, chosen.attempt, chosen.scheme, outcome, last)
        if revised is None or is_over_budget(chosen.scheme, outcome, options.tol):
            break
        attempt, blocks = revised, None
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
    if reason and (math.prod(direct.shape) > MANY_ENTRIES or options.degree is not None):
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
        reason = diagnosis.find_obstacle(host.kernel, host.points, has_failed=False)
        warn(f"The operator is mostly a direct sum: the kernel {reason}.", UserWarning)
    return matrix
