"""Planning, from a direct sum to a verified plan. `_attempts` has the five steps."""

import contextlib
import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .. import _tunables as tune
from .._apply.engine import scratch_bytes
from .._apply.platform import in_use
from .._apply.tables import Plan
from .._base import checks, progress
from .._base.info import Info, warn
from .._base.modes import planning
from .._base.pytree import nbytes
from .._base.sealed import placed
from .._cluster.boxes import Boxes
from .._cluster.ranges import Ranges
from .._cluster.tree import Elements
from .._kernel.kernel import Kernel
from .._measure.check import Check
from .._measure.survey import NotFinite, Points, survey
from .._plan import diagnosis
from .._plan.ahead import Travel, roomiest
from .._plan.choose import Scheme, choose, completed, raise_orders
from .._plan.forms import cheapest_form
from .._plan.pack import pack
from .._plan.problem import Settings
from .._plan.trees import cluster
from .._shard.mesh import off_mesh
from .kernel_sum import KernelSum, direct_sum
from .subject import Subject
from .verdict import Tried, Verdict, Verifier


def planned_sum(
    kernel: Kernel, points: Points, values: Sequence[PyTree], settings: Settings
) -> KernelSum:
    """A verified sum. `values` are the parameters, then those of `valid_for`."""
    with planning():
        return _planned(direct_sum(kernel, points, values[0]), values[1:], settings)


def replanned(matrix: Any) -> Any:
    """With a new plan for the present values, which has room in the direction of travel."""
    if not isinstance(matrix, KernelSum):
        return matrix.replanned()
    with jax.enable_x64(matrix.formula.dtype == np.float64):
        with off_mesh():
            direct = matrix.gathered().exact()
            if matrix.settings is None:
                new = rounded_well(direct)
            else:
                new = _planned(direct, [], matrix.settings, matrix)
        return new.shard(matrix.mesh) if matrix.mesh else new


def is_worth_replanning(matrix: Any) -> bool:
    """For a direct sum: whether its kernel has become far smoother, or needs other arithmetic."""
    if not isinstance(matrix, KernelSum) or matrix.summary.blocks or not min(matrix.shape):
        return False
    if matrix.origin is None:
        return rounded_well(matrix.gathered().exact()).wide > matrix.wide
    if not (bandwidth := matrix.origin.figures.bandwidth):
        return False
    points, inputs = matrix.lifted(matrix.traced.wide.lift)
    with contextlib.suppress(NotFinite):
        now = survey(matrix.sampler(True), inputs, points, matrix.tol)
        return sum(v.sum() for v in now.variation) < bandwidth / 2
    return False


def rounded_well(direct: KernelSum) -> KernelSum:
    """A concrete direct sum with no `tol`. It is wide if float32 would cost its phase too much."""
    if direct.digits is None or not min(direct.shape):
        return direct
    kernel = Subject(direct, [], probing=False).kernel
    wide = kernel.can_widen and kernel.noise("single") > tune.WIDEN_FROM / 2
    return dataclasses.replace(direct, wide=wide)


def _planned(
    direct: KernelSum,
    others: Sequence[PyTree],
    settings: Settings,
    earlier: KernelSum | None = None,
) -> KernelSum:
    checks.concrete(**{"a value that the kernel reads": direct.captured})
    (m, n), direct = direct.shape, dataclasses.replace(direct, settings=settings)
    if not m * n:
        return direct
    is_small = m * n < tune.SMALLEST and not settings.by_the_paper
    with progress.shown("planning", settings.progress), ThreadPoolExecutor(1) as pool:
        subject = Subject(direct, others, probing=not is_small)
        verifier = Verifier(subject, pool)
        if is_small:
            return _summed_directly(subject, verifier, "")
        if reason := diagnosis.hopeless(subject.kernel, subject.points, settings):
            return _summed_directly(subject, verifier, reason)
        return _attempts(subject, verifier, earlier)


def _attempts(subject: Subject, verifier: Verifier, earlier: KernelSum | None) -> KernelSum:
    kernel, settings, last = subject.kernel, subject.settings, None
    is_following = verifier.follows(earlier)
    progress.stage("finding blocks")
    forest = cluster(kernel, _elements(subject), settings).with_room(subject.room)
    if travel := _travel(subject, earlier):
        kernel, forest, *found = roomiest(kernel, forest, settings, travel, subject.ahead)
        scheme = completed(kernel, *found, settings)  # type: ignore[call-arg,arg-type]
    else:
        scheme = choose(kernel, forest, settings)
    plan: Plan | None = None
    for attempt in range(1, tune.ATTEMPTS + 1):
        if not scheme.rounds:
            break
        if plan is None:
            scheme, plan, *_ = cheapest_form(kernel, forest, settings, scheme)
            settings = dataclasses.replace(settings, dearer=scheme.problem.dearer)
            forest.forget()
        check, tried, plan = _tried(subject, verifier, scheme, plan)
        matrix = _placed(subject, scheme, plan, check, attempt)
        progress.stage("compiling and verifying")
        verdict = verifier.measure(matrix, check, tried, is_following and attempt == 1, last)
        tighter = _tightened(subject, settings, scheme, verdict, last)
        if tighter is None or attempt == tune.ATTEMPTS or _is_too_dear(scheme, verdict, tighter):
            if verdict.error <= max(settings.tol, 8 * subject.floor) or settings.degree is not None:
                return _reported(subject, verdict)
            break
        if not last and _is_near_miss(verdict, settings.tol):
            plan = _raised(scheme, tried)
        else:
            settings, scheme, plan = tighter, choose(kernel, forest, tighter), None
        last = verdict
    reason = diagnosis.obstacle(kernel, subject.points, is_missed=bool(scheme.rounds))
    return _summed_directly(subject, verifier, reason)


def _tried(
    subject: Subject, verifier: Verifier, scheme: Scheme, plan: Plan
) -> tuple[Check, Tried, Plan]:
    """Trials compile nothing, so a level that they find a little weak is mended at once."""
    raises, limit = tune.RAISES * (subject.settings.degree is None), subject.limit
    while True:
        tried = verifier.tried(check := subject.check(plan))
        if not (raises and tune.WEAK * limit < tried.values < tune.GROSS * limit):
            return check, tried, plan
        plan, raises = _raised(scheme, tried), raises - 1


def _raised(scheme: Scheme, tried: Tried) -> Plan:
    raise_orders(scheme, tried.weak)
    return pack(scheme)


def _is_near_miss(verdict: Verdict, tol: float) -> bool:
    """Whether the blocks can stay, since the trials know which levels are a little weak."""
    most = min(tune.NEAR_MISS * tol, tune.DOUBT * verdict.tried.values)
    return tune.PASS * tol < verdict.error < most and not any(map(np.any, verdict.odd))


def _is_too_dear(scheme: Scheme, verdict: Verdict, tighter: Settings) -> bool:
    """Whether the attempt after a gross miss would overdraw the budget. Mild ones soon end."""
    problem = scheme.problem
    needed = tune.GROSS_PROBES * (problem.budget - problem.left) + tune.COMPILING
    return tune.GROSS * tighter.tol < verdict.error < np.inf and problem.left < needed


def _tightened(
    subject: Subject, settings: Settings, scheme: Scheme, verdict: Verdict, last: Verdict | None
) -> Settings | None:
    """For another attempt, which mends what failed; or `None` if none could do better."""
    tol, error, odd = settings.tol, verdict.error, any(map(np.any, verdict.odd))
    if settings.degree is not None:
        return None
    if odd:  # such points go to the near field
        old = settings.rough or verdict.odd
        rough = old[0] | verdict.odd[0], old[1] | verdict.odd[1]
        return dataclasses.replace(
            settings, rough=rough, margin=settings.margin * (2 if last else 1)
        )
    if error <= tune.PASS * tol:
        excess = verdict.tried.slopes / (tune.SLOPE * subject.limit)
        is_curable = 1 < excess < 20 and not (last and last.error <= tune.PASS * tol)
        return (
            dataclasses.replace(settings, margin=settings.margin * 2 * excess)
            if is_curable
            else None
        )
    if error < 8 * subject.floor and (subject.floor > tol / 4 or (last and error > last.error / 2)):
        return None
    # What interpolation does not explain is rounding or overflow, or else a missed feature.
    is_rounding = verdict.tried.values < error / 2 and not tune.GROSS * tol <= error < np.inf
    can_widen = subject.kernel.can_widen and not (scheme.wide and scheme.precision.mode == "full")
    if is_rounding and scheme.precision.single and can_widen:
        is_full = settings.x64 and scheme.precision.mode == "full"
        return dataclasses.replace(settings, widened=1 + is_full)
    margin = settings.margin * float(np.clip(1.5 * error / tol, 1.5, 5))
    coarsest = _smaller_boxes(scheme, settings) if error > tune.GROSS * tol else settings.coarsest
    return dataclasses.replace(settings, margin=margin, coarsest=coarsest)


def _smaller_boxes(scheme: Scheme, settings: Settings) -> tuple[int, int]:
    """Levels on which probes see what they missed between their points on the first round."""
    first = scheme.rounds[0]
    x, y = (
        old if orders is None else max(old, min(level + 2 * len(orders), tree.level_with(32)))
        for old, level, orders, tree in zip(
            settings.coarsest, first.pairs.levels, first.orders, scheme.problem.trees, strict=True
        )
    )
    return x, y


def _elements(subject: Subject) -> list[Elements]:
    """If skipped pairs exist, blocks whose boxes touch are not interpolated."""
    x, y = (
        Elements(Boxes(p, p), clearance=np.zeros(len(p)) if subject.coincident.any() else None)
        for p in subject.points
    )
    return [x, x if np.array_equal(subject.points[0], subject.points[1]) else y]


def _travel(subject: Subject, earlier: KernelSum | None) -> Travel | None:
    if not (earlier and earlier.origin and earlier.plan) or subject.settings.degree is not None:
        return None
    now, then = subject.place, earlier.origin.place.thawed()
    moves = [np.abs(a - b).max(0) for a, b in zip(now[1:], then[1:], strict=True)]
    # A parameter that has become complex has no direction yet.
    return Travel(now[0] - then[0] if now[0].size == then[0].size else 0 * now[0], moves)


def _placed(subject: Subject, scheme: Scheme, plan: Plan, check: Check, attempts: int) -> KernelSum:
    """The sum on its device, not yet measured."""
    matrix = dataclasses.replace(subject.direct, plan=placed(plan, scheme.wide), wide=scheme.wide)
    matrix = dataclasses.replace(matrix, check=placed(check, matrix.checks_wide))
    size = nbytes((matrix.plan, matrix.check, matrix.points))
    scheme.problem.afford(size + scratch_bytes(plan, in_use()))
    levels = [*scheme.bases[1].tables.values()][::-1] + [*scheme.bases[0].tables.values()]
    summary = Info(
        evaluations=plan.evaluations,
        nbytes=size,
        tol=subject.settings.tol if subject.settings.degree is None else None,
        levels=len(levels),
        orders=tuple(level.orders for level in levels),
        blocks=sum(r.pairs.n for r in scheme.rounds),
        direct_blocks=scheme.near.shape[2],
        precision="float32" if plan.precision.single else "float64",
    )
    return dataclasses.replace(matrix, summary=summary, origin=subject.origin(attempts))


def _summed_directly(subject: Subject, verifier: Verifier, reason: str) -> KernelSum:
    settings, direct, kernel = subject.settings, subject.direct, subject.kernel
    if reason and (np.prod(direct.shape, dtype=float) > tune.LARGE or settings.degree is not None):
        warn(
            f"The operator falls back to direct sums: the kernel {reason}. The sums are exact, but "
            "take time in proportion to M * N. `jaxfly.direct` does them without this warning.",
            UserWarning,
        )
    wide = (
        not settings.x64
        and kernel.can_widen
        and tune.HEADROOM_WITHOUT_X64 * kernel.noise("single") > settings.tol
    )
    summary = dataclasses.replace(direct.summary, tol=settings.tol)
    matrix = dataclasses.replace(direct, summary=summary, wide=wide, origin=subject.origin(0))
    return _reported(subject, verifier.of_direct_sum(matrix))


def _reported(subject: Subject, verdict: Verdict) -> KernelSum:
    settings, matrix, (m, n) = subject.settings, verdict.matrix, subject.direct.shape
    if settings.degree is not None:
        return matrix
    if verdict.error > settings.tol:
        tol, error = settings.tol, verdict.error
        warn(f"tol={tol:.1e} cannot be met: the error is {error:.1e}. {subject.rounding()}")
    elif verdict.tried.slopes > tune.SLOPE * subject.limit:
        warn(
            f"Products hold `tol`, but derivatives for `params` are off by about "
            f"{min(verdict.tried.slopes, 1):.0e}: they are rougher than the kernel, as for a table "
            "that both points read together. Use smooth basis functions in place of that table, "
            "or differentiate `op.exact()`. If you need no such derivative, let the phase close "
            "over the table."
        )
    if matrix.plan and m * n > 100 * tune.LARGE and matrix.summary.evaluations > m * n / 2:
        reason = diagnosis.obstacle(subject.kernel, subject.points)
        warn(f"The operator is mostly a direct sum: the kernel {reason}.", UserWarning)
    return matrix


class FarField(NamedTuple):
    """The interpolated blocks, if any. `near` has the others, as ranges of elements in `orders`."""

    matrix: KernelSum | None
    near: Ranges
    orders: tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]


def far_sum(
    kernel: Kernel,
    elements: Elements,
    values: Sequence[PyTree],
    settings: Settings,
    prices: Sequence[float],
    most: float,
) -> FarField:
    """The far field among `elements`, for a caller that sums the near field and verifies both.

    A pair of elements in the near field has the first of `prices` that leaves at `most` so many.
    """
    assert elements.points is not None
    direct = direct_sum(kernel, (elements.points,) * 2, values[0])
    # The caller derives the points in its own precision, so there are no digits to keep.
    subject = Subject(dataclasses.replace(direct, settings=settings), values[1:], can_widen=False)
    forest = cluster(subject.kernel, [elements] * 2, settings)
    forest = forest.with_room([np.full(d, settings.room) for d in kernel.dims])
    for price in prices:
        scheme = choose(subject.kernel, forest, dataclasses.replace(settings, stored_near=price))
        near = scheme.near // elements.group
        if np.dot(*near[:, 1].astype(float)) <= most:
            break
    x, y = (tree.order for tree in scheme.problem.trees)
    if not scheme.rounds:
        return FarField(None, near, (x, y))
    plan, verifier = pack(scheme, near=False), Verifier(subject, None)
    tried = verifier.tried(check := subject.check(plan))
    matrix = _placed(subject, scheme, plan, check, 0)
    far = verifier.verdict(matrix, check, tried.values, tried).matrix
    return FarField(dataclasses.replace(far, digits=None), near, (x, y))
