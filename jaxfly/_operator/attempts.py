"""Plans a kernel sum, verifies it against exact sums, and tries again where it misses."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree

from .._apply.engine import scratch_bytes
from .._apply.platform import in_use
from .._apply.watch import Start, Sums, Watch, drift
from .._base import checks, progress
from .._base.info import Info, warn
from .._base.modes import planning
from .._base.pytree import nbytes
from .._base.sealed import placed
from .._kernel.kernel import Formula
from .._plan.host import on_host
from .._plan.planner import Draft, Planner, Settings, point_elements
from .._plan.room import Travel, roomiest
from .._plan.survey import NotFinite, Points, Survey, survey
from .._plan.tree import Elements
from .._plan.trials import watch_for
from .finite import coincidences, not_finite
from .kernel_sum import KernelSum
from .verify import Interpolated, Verdict, Verifier

ATTEMPTS = 4
# With fewer entries, a direct sum takes about as long as launching the stages of a butterfly.
SMALLEST = 1 << 18
# A direct sum of more entries than this is slow enough to be worth a warning.
LARGE = 1 << 21
# Times `tol`, for one interpolation. A derivative takes several, and may be off by 10 in all.
SLOPE_LIMIT = 5
SURE = 0.6  # times `tol`: up to this estimate, trials verify a plan that follows another


class Job:
    """The planning of the sum `direct`, whose `points` are given again in float64.

    `values` are its parameters, then those of `valid_for`. `realise` makes the matrix from a job,
    a sum with a plan, and its watch.
    """

    def __init__(
        self,
        direct: KernelSum,
        points: Points,
        values: Sequence[PyTree],
        settings: Settings,
        realise: Callable[["Job", KernelSum, Watch], KernelSum],
        elements: Sequence[Elements] | None = None,
    ):
        self.direct, self.settings, self.realise = direct, settings, realise
        self.attempts = 0
        # It works while the other thread compiles. More of them would fight for the interpreter.
        self._helper = ThreadPoolExecutor(1)
        checks.concrete(**{"a value that the kernel reads": direct.captured})
        self.values = [checks.like_params(v, direct.params, "valid_for") for v in values]
        if not all(direct.formula.takes(v) for v in self.values):
            raise TypeError(
                "`valid_for` has a complex or real value where `params` has a real or integer one. "
                "Give `params` the wider type."
            )
        if not min(direct.shape):
            return
        with on_host():
            x, y = jax.device_put(tuple(points))
            truth = dataclasses.replace(direct, points=(x, y), traced=direct.traced.wide)
            truths, lift = [truth.with_params(v) for v in values], truth.traced.lift
            apart = coincidences(truths[0])
            found = [t.lifted(lift) for t in truths]
            try:
                surveys = [_surveyed(lift.formula, *v) for v in found]
            except NotFinite as error:
                raise not_finite(points[0][error.args[0]], points[1][error.args[1]]) from None
        self.lifted, self.inputs = found[0]
        self.verifier = Verifier(truths, self.values, self.lifted, surveys)
        if not elements:
            first, second = self.lifted
            own = point_elements(first, apart)
            elements = [
                own,
                own if np.array_equal(first, second) else point_elements(second, apart),
            ]
        self.planner = Planner(lift.formula, surveys, elements)
        for moved, _ in found[1:] if lift.formula.kernel.lifted else ():
            room = [np.abs(a - b).max(0) for a, b in zip(moved, self.lifted, strict=True)]
            self.planner = self.planner.with_room(room)

    def draft(self, settings: Settings, travel: Travel | None = None) -> Draft:
        def ahead(step: np.ndarray) -> Survey:
            inputs = np.asarray(self.inputs[0]) + step, self.inputs[1]
            return survey(self.planner.formula, inputs, self.lifted)

        progress.stage("finding blocks")
        with on_host():
            if travel is None:
                return self.planner.draft(settings)
            self.planner, draft = roomiest(self.planner, settings, travel, ahead)
            return draft

    def built(self, draft: Draft, watch: Watch | None = None) -> KernelSum:
        plan = placed(draft.plan)
        size = nbytes((plan, watch, self.direct.points))
        draft.problem.afford(size + scratch_bytes(draft.plan, in_use()))
        tables = [*draft.bases[1].tables.values()][::-1] + [*draft.bases[0].tables.values()]
        info = Info(
            evaluations=draft.plan.evaluations,
            nbytes=size,
            tol=self.settings.tol if self.settings.degree is None else None,
            levels=len(tables),
            orders=tuple(table.orders for table in tables),
            blocks=sum(r.pairs.n for r in draft.rounds),
            direct_blocks=draft.near.shape[2],
            precision="float32" if plan.precision.single or not self.settings.x64 else "float64",
        )
        return dataclasses.replace(self.direct, plan=plan, info=info)

    def _sums(self, watch: Watch) -> Sums:
        """What the trials find before anything has moved."""
        direct = self.direct
        with planning(), jax.enable_x64(self.settings.x64):
            found = drift(direct.traced.lift, watch, direct.points, direct.inputs).sums
            return jax.tree.map(np.asarray, found)

    def _verified(
        self, draft: Draft, adjoint: bool, earlier: Start | None
    ) -> tuple[KernelSum, Verdict]:
        """With the start of an `earlier` plan that needed one attempt, trials may do."""
        lift, magnitude = self.direct.traced.lift, self.verifier.magnitude
        dx, dy = (d - len(own) for d, own in zip(lift.formula.kernel.dims, lift.axes, strict=True))
        with on_host():
            watch = watch_for(draft, self.lifted, magnitude, (dx, dy))
        watch = placed(watch)
        matrix = self.built(draft, watch)
        progress.stage("compiling and verifying")
        found = self._helper.submit(self._sums, watch)
        pointwise = functools.cache(lambda: self.verifier.pointwise(draft, self._limit()))
        verdict = earlier and self._by_trials(pointwise(), found, earlier)
        verdict = verdict or self._verdict(self.realise(self, matrix, watch), pointwise, adjoint)
        (miss, far), error = found.result(), verdict.error
        near = np.maximum((verdict.entry / magnitude) ** 2 - far, 0)
        start = Start(miss, far, near, error, max(matrix.info.tol or 0, error, self._floor()))
        watch = dataclasses.replace(watch, start=placed(np.array(start, float)))
        return self.realise(self, _reporting(matrix, error), watch), verdict

    def _by_trials(self, pointwise: Interpolated, sums: Future, earlier: Start) -> Verdict | None:
        """A verdict without compiling the product, if there is no doubt.

        The earlier plan shows how far trials flatter this kernel, and how large its near field is.
        """
        (found, sources), slope = pointwise
        miss, far = map(float, sums.result())
        if found or sources.any() or not min(far, earlier.far, earlier.miss) > 0:
            return None
        whole = (earlier.far + earlier.near) / earlier.far * far
        flattery = max(earlier.error / np.sqrt(earlier.miss / (earlier.far + earlier.near)), 1)
        if (error := float(flattery * np.sqrt(miss / whole))) > SURE * self.settings.tol:
            return None
        rough = [np.zeros(n, bool) for n in self.direct.shape]
        return Verdict(error, rough, slope, self.verifier.magnitude * float(np.sqrt(whole)))

    def run(self, travel: Travel | None = None, earlier: Start | None = None) -> KernelSum:
        settings, (m, n) = self.settings, self.direct.shape
        if not m * n:
            return self.direct
        with self._helper:
            if m * n < SMALLEST and settings.degree is None and settings.eta is None:
                return self._fall_back()
            if earlier is None:
                self.verifier.prepare(0, self._helper)
            return self._attempts(travel, earlier)

    def _attempts(self, travel: Travel | None, earlier: Start | None) -> KernelSum:
        settings, (m, n) = self.settings, self.direct.shape
        best, last, for_slope = None, np.inf, True
        for attempt in range(ATTEMPTS):
            draft = self.draft(settings, None if attempt or settings.degree is not None else travel)
            if not draft.rounds:
                with on_host():
                    hopeless = m * n > LARGE and not self.planner.has_structure(draft.problem)
                return self._fall_back("is noisy, or too oscillatory for these points" * hopeless)
            # A source can also spoil the targets' interpolation. Only the adjoint shows which.
            self.attempts, adjoint = attempt + 1, attempt > 0 and last > 1.5 * settings.tol
            matrix, verdict = self._verified(draft, adjoint, None if attempt else earlier)
            odd = any(map(np.any, verdict.rough))
            if settings.degree is not None:
                return matrix
            # The margin covers the scatter of an estimate from sampled rows.
            if verdict.error <= 0.9 * settings.tol and not odd:
                excess = verdict.slope_error / (SLOPE_LIMIT * self._limit())
                if not (1 < excess < 20 and for_slope and attempt < ATTEMPTS - 1):
                    return _warned_of_slope(matrix, verdict.slope_error) if excess > 1 else matrix
                settings = dataclasses.replace(settings, margin=settings.margin * 2 * excess)
                last, for_slope = verdict.error, False
                continue
            if verdict.error < 8 * self._floor() and not odd:
                best = matrix
                if self._floor() > settings.tol / 4 or verdict.error > last / 2:
                    break
            old, last = settings.rough or verdict.rough, verdict.error
            rough = (old[0] | verdict.rough[0], old[1] | verdict.rough[1])
            factor = float(np.clip(2 * verdict.error / settings.tol, 2, 5))
            margin = settings.margin * (1 if odd and not attempt else factor)
            settings = dataclasses.replace(settings, margin=margin, rough=rough)
            if verdict.error > 10 * settings.tol and not odd:
                settings = dataclasses.replace(settings, coarsest=_smaller_boxes(draft, settings))
        if best is None:
            return self._fall_back("has features that interpolation misses" * (m * n > LARGE))
        if best.info.error <= settings.tol:
            return best
        # A direct sum rounds a little less. That is worth its time only if it then meets tol.
        if self._floor() > settings.tol / 2 or m * n > 1000 * LARGE:
            return self._warned(best)
        cure = "" if settings.x64 else " without `jax_enable_x64`"
        return self._fall_back(f"rounds too coarsely for this `tol`{cure}" * (m * n > LARGE))

    def _floor(self) -> float:
        """The relative error that rounding alone gives a direct sum."""
        if self.settings.x64:
            return self.planner.noise("full") + 2e-15
        return self.planner.noise("single") + 2e-7

    def _limit(self) -> float:
        return max(self.settings.tol, 4 * self._floor())

    def _fall_back(self, reason: str = "") -> KernelSum:
        if reason:
            warn(
                f"The kernel {reason}, so the operator falls back to direct sums: it is exact, but "
                "takes time in proportion to M * N. `jaxfly.direct` does so without this warning.",
                UserWarning,
            )
        info = dataclasses.replace(self.direct.info, tol=self.settings.tol)
        matrix = dataclasses.replace(self.direct, info=info)
        if self.settings.degree is not None or self._floor() < self.settings.tol / 10:
            return matrix
        # A float64 sum has nothing better to be compared with.
        error = self._floor() if self.settings.x64 else self._verdict(matrix, None).error
        matrix = _reporting(matrix, error)
        return self._warned(matrix) if error > self.settings.tol else matrix

    def _warned(self, matrix: KernelSum) -> KernelSum:
        phase = max(s.largest_phase for s in self.planner.surveys)
        cause = f"rounding in float64, with phases up to {phase:.1e} rad"
        cure = "Ask for a larger `tol`, or subtract a reference from the phase."
        if not self.settings.x64:
            cause = cause.replace("float64", "float32")
            cure = (
                'Call `jax.config.update("jax_enable_x64", True)` first, or ask for a larger `tol`.'
            )
        warn(
            f"tol={self.settings.tol:.1e} cannot be met: the error is {matrix.info.error:.1e}. "
            f"The cause is {cause}. {cure}"
        )
        return matrix

    def _verdict(
        self, matrix: KernelSum, pointwise: Callable[[], Interpolated] | None, adjoint: bool = False
    ) -> Verdict:
        precision = self.settings.precision
        dtype = np.result_type(matrix.dtype if precision is None else precision, np.complex64)
        return self.verifier.verdict(matrix, dtype, pointwise, self._limit(), adjoint, self._helper)


def _surveyed(formula: Formula, points: Points, inputs: tuple) -> Survey:
    for side, own in enumerate(points):
        for index in np.flatnonzero(~np.isfinite(own).all(1))[:1] if formula.kernel.lifted else ():
            raise NotFinite(*((0, index) if side else (index, 0)))
    return survey(formula, inputs, points)


def _warned_of_slope(matrix: KernelSum, error: float) -> KernelSum:
    warn(
        f"Products hold `tol`, but derivatives for `params` are off by about {min(error, 1):.0e}: "
        "they are rougher than the kernel, as for a table that both points read together. Use "
        "smooth basis functions in place of that table, or differentiate `op.exact()`. If you need "
        "no such derivative, let the phase close over the table."
    )
    return matrix


def _smaller_boxes(draft: Draft, settings: Settings) -> tuple[int, int]:
    """Levels on which probes see what they missed between their points on the first round."""
    first = draft.rounds[0]
    x, y = (
        old if orders is None else max(old, min(level + 2 * len(orders), tree.level_with(32)))
        for old, level, orders, tree in zip(
            settings.coarsest, first.pairs.levels, first.orders, draft.problem.trees, strict=True
        )
    )
    return x, y


def _reporting(matrix: KernelSum, error: float) -> KernelSum:
    return dataclasses.replace(matrix, info=dataclasses.replace(matrix.info, error=error))
