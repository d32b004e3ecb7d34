"""Plans a kernel sum, verifies it against exact sums, and tries again where it misses."""

import dataclasses
import inspect
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from .._apply.engine import scratch_bytes
from .._apply.platform import in_use
from .._base import checks
from .._base.info import AccuracyWarning, Info
from .._base.pytree import nbytes
from .._kernel.kernel import Formula, Kernel
from .._plan.host import on_host
from .._plan.planner import Draft, Planner, Settings, point_elements
from .._plan.ranges import Ranges
from .._plan.survey import not_finite, survey
from .._plan.tree import Elements
from .kernel_sum import KernelSum, direct_info, direct_sum
from .verify import Points, Verdict, Verifier

MEMORY_LIMIT = 8e9
ATTEMPTS = 4
# With fewer entries, a direct sum takes about as long as launching the stages of a butterfly.
SMALLEST = 1 << 18
# A direct sum of more entries than this is slow enough to be worth a warning.
LARGE = 1 << 21


def coincidences(kernel: Kernel, points: Points, params: PyTree) -> bool:
    """Whether skipped pairs exist. Raises if they should be skipped and are not."""
    x, y = points
    if kernel.dims[0] != kernel.dims[1] or not (len(x) and len(y)):
        return False
    if not kernel.skip_coincident:
        some = x[np.linspace(0, len(x) - 1, 16).astype(int)]
        if _finite_on_diagonal(kernel, some, params).all():
            return False
    keys = [
        np.ascontiguousarray(p + 0.0).view(f"V{p.itemsize * p.shape[1]}").ravel() for p in points
    ]
    shared = x[np.isin(keys[0], keys[1])]
    if len(shared) and not kernel.skip_coincident:
        for point in shared[~_finite_on_diagonal(kernel, shared, params)][:1]:
            raise not_finite(point, point)
    return kernel.skip_coincident and len(shared) > 0


def _finite_on_diagonal(
    kernel: Kernel, points: np.ndarray, params: PyTree
) -> Bool[np.ndarray, " n"]:
    def finite(p: jax.Array) -> jax.Array:
        x, y = (p.reshape(shape) for shape in kernel.point_shapes)
        phase, amplitude = kernel(x, y, params)
        return jnp.isfinite(phase) & jnp.isfinite(amplitude).all()

    return np.asarray(jax.jit(jax.vmap(finite))(points))


_inputs = jax.jit(Formula.inputs, static_argnums=0)


class Job:
    """One call of `butterfly`. `values` are the parameters, then those of `valid_for`."""

    def __init__(
        self,
        kernel: Kernel,
        points: Points,
        values: Sequence[PyTree],
        settings: Settings,
        elements: Sequence[Elements] | None = None,
    ):
        self.points, self.settings = points, settings
        self.direct = direct_sum(kernel, points, values[0])
        checks.concrete(**{"a value that the kernel reads": self.direct.captured})
        self.values = [checks.like_params(v, self.direct.params, "valid_for") for v in values]
        if not min(self.direct.shape):
            return
        with on_host():
            truth = direct_sum(kernel, points, values[0])
            self.truths = [truth.with_params(v) for v in values]
            apart = coincidences(kernel, points, truth.params)
            surveys = [
                survey(t.formula, _inputs(t.formula, t.params), *points) for t in self.truths
            ]
        if len({t.formula for t in self.truths}) > 1:
            raise TypeError(
                "`valid_for` has a complex or real value where `params` has a real or integer one. "
                "Give `params` the wider type."
            )
        self.verifier = Verifier(
            points, self.truths, self.values, max(s.magnitude for s in surveys)
        )
        if not elements:
            x = point_elements(points[0], apart)
            elements = [x, x if np.array_equal(*points) else point_elements(points[1], apart)]
        self.planner = Planner(truth.formula, surveys, elements)

    def draft(self, settings: Settings) -> Draft:
        with on_host():
            return self.planner.draft(settings)

    def built(self, draft: Draft) -> KernelSum:
        plan, (x, y) = jax.device_put((draft.plan, tuple(self.points)))
        size = nbytes((plan, x, y))
        draft.problem.afford(size + scratch_bytes(plan, in_use()))
        tables = [*draft.bases[1].tables.values()][::-1] + [*draft.bases[0].tables.values()]
        info = Info(
            evaluations=draft.plan.evaluations,
            nbytes=size,
            tol=self.settings.tol if self.settings.degree is None else None,
            levels=len(tables),
            orders=tuple(table.orders for table in tables),
            blocks=sum(r.pairs.n for r in draft.rounds),
            direct_blocks=draft.near.shape[2],
            precision="float32" if plan.precision.single else "float64",
        )
        return dataclasses.replace(self.direct, points=(x, y), plan=plan, info=info)

    def run(self) -> KernelSum:
        settings, (m, n) = self.settings, self.direct.shape
        if not m * n:
            return self.direct
        if m * n < SMALLEST and settings.degree is None and settings.eta is None:
            return self._fall_back()
        best, last = None, np.inf
        for attempt in range(ATTEMPTS):
            draft = self.draft(settings)
            if not draft.rounds:
                with on_host():
                    hopeless = m * n > LARGE and not self.planner.has_structure(draft.problem)
                return self._fall_back("is noisy, or too oscillatory for these points" * hopeless)
            matrix = self.built(draft)
            # A source can also spoil the targets' interpolation. Only the adjoint shows which.
            verdict = self._verify(matrix, draft, adjoint=attempt > 0 and last > 1.5 * settings.tol)
            matrix, odd = _reporting(matrix, verdict.error), any(map(np.any, verdict.rough))
            # The margin covers the scatter of an estimate from sampled rows.
            if settings.degree is not None or (verdict.error <= 0.9 * settings.tol and not odd):
                return matrix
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

    def _fall_back(self, reason: str = "") -> KernelSum:
        if reason:
            warnings.warn(
                f"The kernel {reason}, so the operator falls back to direct sums: it is exact, but "
                "takes time in proportion to M * N. `jaxfly.direct` does so without this warning.",
                stacklevel=_users_level(),
            )
        matrix = dataclasses.replace(
            self.direct, info=direct_info(self.direct.points, self.settings.tol)
        )
        if self.settings.degree is not None or self._floor() < self.settings.tol / 10:
            return matrix
        # A float64 sum has nothing better to be compared with.
        error = self._floor() if self.settings.x64 else self._verify(matrix, None).error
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
        warnings.warn(
            f"tol={self.settings.tol:.1e} cannot be met: the error is {matrix.info.error:.1e}. "
            f"The cause is {cause}. {cure}",
            AccuracyWarning,
            stacklevel=_users_level(),
        )
        return matrix

    def _verify(self, matrix: KernelSum, draft: Draft | None, adjoint: bool = False) -> Verdict:
        limit = max(self.settings.tol, 4 * self._floor())
        return self.verifier.verdict(matrix, draft, limit, adjoint)


def planned_sum(
    kernel: Kernel, points: Points, values: Sequence[PyTree], settings: Settings
) -> KernelSum:
    """A verified sum. `values` are the parameters, then those of `valid_for`."""
    with jax.core.eval_context():  # concrete values may be planned for while a function is traced
        return Job(kernel, points, values, settings).run()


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
    job = Job(kernel, (elements.points,) * 2, values, settings, [elements, elements])
    for price in prices:
        draft = job.draft(dataclasses.replace(settings, stored_near=price))
        near = draft.near // elements.group
        if np.dot(*near[:, 1].astype(float)) <= most:
            break
    x, y = (tree.order for tree in draft.problem.trees)
    return FarField(job.built(draft) if draft.rounds else None, near, (x, y))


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


def _users_level() -> int:
    """The `stacklevel` of the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("jaxfly."):
        frame, level = frame.f_back, level + 1
    return level


def _reporting(matrix: KernelSum, error: float) -> KernelSum:
    return dataclasses.replace(matrix, info=dataclasses.replace(matrix.info, error=error))
