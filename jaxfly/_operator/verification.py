"""Verifies a new plan: by the check, at every point, and against exact sums."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Complex

from .._apply.engine import scratch_bytes
from .._apply.platform import in_use
from .._apply.tables import Plan
from .._base.info import Info
from .._base.modes import planning
from .._base.pytree import nbytes
from .._base.sealed import as_numpy, seal_on_device
from .._measure.check import Baseline, estimate_on_host
from .._measure.exact_sums import COUNT, random_input
from .._measure.irregular import find_irregular_points
from .._measure.survey import find_outermost
from .._measure.tables import HUGE, CheckTables
from .._plan.scheme import Scheme
from .error import SparseProduct, compare_with_rows, sum_columns
from .host_sum import HostSum, Value
from .kernel_sum import KernelSum, seal_baseline
from .matrix import View, product

T = TypeVar("T")

# In units of `tol`. A measured error up to `PASS` passes: the rest covers the scatter of a sample
# of rows. One from `GROSS` on means that the probes have missed a feature of the kernel.
PASS, GROSS = 0.9, 10
UNDERESTIMATE = 2  # the true error may be so many times the estimate of the check
# A feature in few rows and few columns at once may escape the exact sums. So the error is taken to
# be at least this share of the estimate.
LEAST_SHARE = 0.75
# A plan that follows another is accepted on an estimate up to this, in units of `tol`. That spares
# compiling a product outside `jit`, which is about a third of the time of a plan.
TRUSTED = 0.6
# A point is irregular if it is off by so many times `tol`. More than this share are a feature.
IRREGULAR, MOST_IRREGULAR = 100, 0.02


class Estimate(NamedTuple):
    """A plan on the host, and what the check finds for its values and their first derivative."""

    plan: Plan
    tables: CheckTables
    values: float
    first: float


class Outcome(NamedTuple):
    """`error` is infinite after an overflow. `irregular` marks single points of each side."""

    matrix: KernelSum
    error: float
    estimate: Estimate
    irregular: Sequence[Bool[np.ndarray, " n"]]

    @property
    def has_irregular_points(self) -> bool:
        return any(own.any() for own in self.irregular)


def estimate_plan(host: HostSum, plan: Plan) -> Estimate:
    """For the worst of the values. It compiles nothing."""
    tables = host.draw_tables(plan)
    found = [
        estimate_on_host(tables, v.points, host.sampler, v.survey.arguments, have_moved=False)
        for v in host.values
    ]
    values, first = np.max(found, axis=0).tolist()
    return Estimate(plan, tables, values, first)


def make_sum(host: HostSum, scheme: Scheme, estimate: Estimate, verifications: int) -> KernelSum:
    """On its device, and not yet verified."""
    levels = [*scheme.bases[1].levels.values()][::-1] + [*scheme.bases[0].levels.values()]
    summary = Info(
        evaluations=estimate.plan.evaluations,
        nbytes=0,
        tol=host.options.tol if host.options.degree is None else None,
        levels=len(levels),
        orders=tuple(level.orders for level in levels),
        blocks=sum(group.pairs.size for group in scheme.groups),
        direct_blocks=scheme.near.shape[2],
        precision="float32" if estimate.plan.precision.single else "float64",
    )
    matrix = to_device(host, estimate, summary, scheme.wide, verifications)
    scheme.problem.require_memory(matrix.summary.nbytes + scratch_bytes(estimate.plan, in_use()))
    return matrix


def to_device(
    host: HostSum, estimate: Estimate, summary: Info, wide: bool, verifications: int
) -> KernelSum:
    plan, tables = (
        seal_on_device(estimate.plan, wide),
        seal_on_device(estimate.tables, host.direct.can_widen),
    )
    return dataclasses.replace(
        host.direct,
        summary=dataclasses.replace(summary, nbytes=nbytes((plan, tables, host.direct.points))),
        plan=plan,
        tables=tables,
        baseline=seal_baseline(Baseline(0, 1, 1)),
        origin=host.make_origin(verifications),
        wide=wide,
    )


def finish_sum(host: HostSum, matrix: KernelSum, error: float, estimate: Estimate) -> KernelSum:
    """With its verified `error`, and the baseline from which the check counts."""
    limit = derivative_limit = max(matrix.summary.tol or 0, error, host.floor)
    if host.options.degree is not None:  # nothing is promised, so derivatives may stay as they are
        derivative_limit = max(limit, estimate.first / 4)
    rounding = matrix.find_rounding(host.values[0].survey)
    baseline = Baseline(error, limit, derivative_limit, estimate.values, estimate.first, rounding)
    return dataclasses.replace(matrix, baseline=seal_baseline(baseline)).with_error(error)


class Verifier:
    """The `pool` sums exact columns while the plan is made, and tests points while it compiles.

    `previous` is the sum that `replan` is replacing, if any.
    """

    def __init__(self, host: HostSum, pool: Executor, previous: KernelSum | None):
        self.host, self.pool = host, pool
        self.count = 0  # of the plans that were verified
        self._correction = _find_correction(previous)
        # Nothing stops those sums, so a slow kernel waits until there is a plan to verify.
        if self._correction is None and host.direct.slowness == 1:
            _ = self._references

    def verify(self, scheme: Scheme, estimate: Estimate) -> Outcome:
        self.count += 1
        host, tol = self.host, self.host.options.tol
        matrix = make_sum(host, scheme, estimate, self.count)
        search = self._submit(lambda: self._find_irregular_points(estimate.tables))
        self._submit(lambda: matrix.find_rounding(host.values[0].survey))  # may compile meanwhile

        error = (self._correction or 1) * estimate.values
        is_trusted = self._correction and self.count == 1 and error <= TRUSTED * tol
        # What is not finite must be traced to its pair, but any other gross miss needs no product.
        is_gross = GROSS * host.limit < error < HUGE / 2 and host.options.degree is None
        if not (is_gross or (is_trusted and not any(map(np.any, search.result())))):
            error = max(LEAST_SHARE * estimate.values, self.measure_error(matrix))

        irregular = search.result()
        if max(own.mean() for own in irregular) > MOST_IRREGULAR:
            error, irregular = HUGE, []
        return Outcome(finish_sum(host, matrix, error, estimate), error, estimate, irregular)

    def _submit(self, task: Callable[[], T]) -> Future[T]:
        def in_context() -> T:
            with planning(), jax.enable_x64(self.host.options.x64):
                return task()

        return self.pool.submit(in_context)

    @functools.cached_property
    def _input(self) -> Complex[np.ndarray, "N ..."]:
        """In the type of the user's data, so that their products reuse the compiled program."""
        real = np.float32 if self.host.options.has_single_data else np.float64
        direct = self.host.direct
        f = random_input((direct.shape[1], *direct.value_shapes[1]), is_complex=True)
        return f.astype(np.result_type(real, np.complex64))

    @functools.cached_property
    def _references(self) -> Future[list[SparseProduct | None]]:
        """Exact columns for each value. Bands are widest at the outermost points."""
        host, f = self.host, self._input

        def sum_exactly() -> list[SparseProduct | None]:
            if host.direct.shape[0] <= COUNT:
                return [None] * len(host.values)
            outermost = find_outermost(host.points[1])
            return [sum_columns(View(), value.matrix, f, outermost) for value in host.values]

        rows = np.zeros(min(host.direct.shape[0], COUNT), np.int32)
        references = self._submit(sum_exactly)
        self._submit(lambda: host.direct.exact_rows(rows, f[..., None], False))  # compiles it
        return references

    def measure_error(self, matrix: KernelSum) -> float:
        """The largest at any of the values."""
        errors, f, references = [], self._input, self._references
        for k, moved in enumerate([matrix, *map(matrix.with_params, self.host.valid_for)]):
            u, sparse = product(View(), moved, f), references.result()[k]
            error = float(compare_with_rows(View(), moved, f, u, sparse))
            if not np.isfinite(error) or not np.isfinite(np.asarray(u)).all():
                # A source at which the kernel is not finite spoils every row.
                is_finite = np.isfinite(np.asarray(u)).reshape(len(u), -1).all(1)
                self._raise_if_not_finite(self.host.values[k], 0, int(is_finite.argmin()))
                error = np.inf
            errors.append(error)
        return max(errors)

    def _find_irregular_points(self, tables: CheckTables) -> list[Bool[np.ndarray, " n"]]:
        host, limit = self.host, min(IRREGULAR * self.host.limit, 0.1)
        found = [np.zeros(n, bool) for n in tables.shape]
        if host.options.degree is not None:
            return found
        for side in (0, 1):
            for _, points, survey in host.values:
                arguments = survey.arguments
                found[side] |= find_irregular_points(
                    tables, side, points, host.sampler, arguments, limit
                )
            if found[side].any():
                self._raise_if_not_finite(host.values[0], side, int(found[side].argmax()))
        return found

    def _raise_if_not_finite(self, value: Value, side: int, point: int) -> None:
        """Searches the row or the column of one point."""
        others = np.arange(len(value.points[1 - side]))
        own = np.full_like(others, point)
        i, j = (others, own) if side else (own, others)
        pairs = np.hstack([value.points[0][i], value.points[1][j]]).T
        found = self.host.sampler.evaluate_pairs(value.survey.arguments, pairs)
        is_bad = found.apart & ~np.isfinite(found.phase + found.amplitude)
        if is_bad.any():
            raise self.host.not_finite_error(i[is_bad][0], j[is_bad][0])


def _find_correction(previous: KernelSum | None) -> float | None:
    """The verified error of the `previous` plan over its estimate, if that plan passed at once."""
    if not (previous and previous.origin and previous.tables and previous.summary.tol):
        return None
    baseline = Baseline(*np.asarray(as_numpy(previous.baseline)).tolist())
    if previous.origin.figures.verifications != 1 or not baseline.values:
        return None
    return max(baseline.verified / baseline.values, 1)
