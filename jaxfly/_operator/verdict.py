"""Verifies a plan before it is handed over: by trials, at every point, and against exact rows."""

import dataclasses
import functools
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Int

from .. import _tunables as tune
from .._base.modes import planning
from .._base.sealed import as_numpy, placed
from .._measure.check import Check, Planned, estimate
from .._measure.odd import odd_points
from .._measure.rows import ROWS, random_input, row_error, sampled_rows
from .._plan.points import direct_plan
from .finite import not_finite
from .kernel_sum import KernelSum
from .matrix import View, product
from .subject import Subject

OUTERMOST = 16  # rows, where bands are widest


class Verdict(NamedTuple):
    """`matrix` knows its `error`. Trials found `values` and `slopes`, and `odd` single points."""

    matrix: KernelSum
    error: float
    values: float
    slopes: float
    odd: tuple[Bool[np.ndarray, " M"], Bool[np.ndarray, " N"]]


class Verifier:
    """The `pool` sums exact rows while the plan is made, and tries it while it compiles."""

    def __init__(self, subject: Subject, pool: Executor | None):
        self.subject, self.pool, self.calibration = subject, pool, 1.0
        self._exact = functools.cache(self._start)

    def follows(self, earlier: KernelSum | None) -> bool:
        """Whether trials may do, since they foretold the error of an `earlier` plan at once."""
        if earlier and earlier.plan and earlier.origin and earlier.origin.figures.thawed()[1] == 1:
            before = Planned(*as_numpy(earlier.check.planned))  # type: ignore[union-attr]
            self.calibration = max(float(before.error / (before.values + 1e-300)), 1)
            if before.values > 0 and self.subject.settings.degree is None:
                return True
        self._exact(0)
        return False

    def measure(
        self, matrix: KernelSum, check: Check, is_following: bool, last: Verdict | None
    ) -> Verdict:
        assert self.pool
        tol, tried = (
            self.subject.settings.tol,
            self.pool.submit(self.by_trials, matrix, check, True),
        )
        if is_following:
            verdict = tried.result()
            # Rounding does not grow with the bands, so it is carried over with room to spare.
            if verdict.error <= tune.SURE * tol and not any(map(np.any, verdict.odd)):
                return verdict
        # A source can also spoil the targets' interpolation, which only the adjoint shows.
        sides = (0, 1) if last and last.error > 1.5 * tol else (0,)
        errors = [self._by_rows(matrix, side) for side in sides]
        verdict = tried.result()
        # A few bright rows among those drawn hide the others' error, which trials still see.
        error = max(*errors, np.inf if verdict.error == np.inf else 0.75 * verdict.values)
        return self._verdict(matrix, check, error, *verdict[2:])

    def by_trials(self, matrix: KernelSum, check: Check, everywhere: bool = False) -> Verdict:
        subject, errors = self.subject, np.zeros(2)
        odd = [np.zeros(n, bool) for n in matrix.shape]
        for (points, _), survey in zip(subject.lifted, subject.kernel.surveys, strict=False):
            with np.errstate(all="ignore"):
                found = estimate(
                    np, check, points, subject.sampler.on(survey.arguments), moved=False
                )
            errors = np.maximum(errors, found.errors)
            for side in (0, 1) if everywhere and subject.settings.degree is None else ():
                limit = min(tune.ODD * subject.limit, 0.1)
                odd[side] |= odd_points(
                    check, side, points, subject.sampler, survey.arguments, limit
                )
        for side, own in enumerate(odd):
            self._raise_if_not_finite(side, np.flatnonzero(own)[:1])
        error = self.calibration * errors[0]
        if max(own.mean() for own in odd) > 0.02:  # too many to sum directly: a feature, then
            error, odd = np.inf, [np.zeros_like(own) for own in odd]
        return self._verdict(matrix, check, error, errors[0], errors[1], (odd[0], odd[1]))

    def of_direct_sum(self, matrix: KernelSum) -> Verdict:
        """Only rounding is left. If a move could make that matter, the sum gets a check."""
        subject, none = self.subject, (np.zeros(0, bool), np.zeros(0, bool))
        is_narrow = not (subject.settings.x64 or matrix.wide)
        error = max(subject.kernel.noise("single") + 2e-7 if is_narrow else 0, subject.floor)
        if (
            subject.settings.degree is not None
            or 1e3 * error < subject.settings.tol
            and not is_narrow
        ):
            return Verdict(matrix, 0.0, 0.0, 0.0, none)
        if not subject.settings.x64 and error > subject.settings.tol / 2:
            error = max(self._by_rows(matrix, 0), subject.floor - 2e-7)  # exact rows round too
        error = error if error > subject.settings.tol / 10 else 0.0
        check = subject.check(direct_plan(*matrix.shape, is_narrow))
        return self._verdict(matrix, check, error, 0.0, 0.0, none)

    def _verdict(self, matrix: KernelSum, check: Check, error: float, *found: object) -> Verdict:
        limit = max(matrix.summary.tol or 0, error, self.subject.floor)
        planned = np.minimum(np.array([error, limit, *found[:2]], float), 1e15)
        with planning(), jax.enable_x64(self.subject.settings.x64):
            own = matrix.check or placed(check, matrix.wide)
            own = dataclasses.replace(own, planned=placed(planned, matrix.wide))
            matrix = dataclasses.replace(matrix, check=own).reporting(float(error))
        return Verdict(matrix, float(error), *found)  # type: ignore[arg-type]

    def _by_rows(self, matrix: KernelSum, side: int) -> float:
        """With the program that the user's own products will run."""
        f, rows, counts, exact = self._exact(side)
        precision, errors = self.subject.settings.precision, []
        f = f.astype(np.result_type(matrix.dtype if precision is None else precision, np.complex64))
        for k, moved in enumerate([matrix, *map(matrix.with_params, self.subject.others)]):
            u, want = np.asarray(product(View(transposed=side == 1), moved, f)), exact.result()[k]
            for vector, index in [(want, rows), (u, np.arange(len(u)))]:
                bad = ~np.isfinite(vector.reshape(len(vector), -1)).all(1)
                self._raise_if_not_finite(side, index[bad][:1], k)
            with np.errstate(all="ignore"):
                error = row_error(np, u[rows], want, len(u), counts, scatter=True)
            errors.append(float(error) if np.isfinite(error) and np.isfinite(u).all() else np.inf)
        return max(errors)

    def _start(
        self, side: int
    ) -> tuple[Complex[np.ndarray, "n ..."], np.ndarray, np.ndarray, Future]:
        """An input, some rows, the counts of the outermost among them, and the exact values."""
        assert self.pool
        direct, points = self.subject.direct, self.subject.points[side]
        f = random_input((direct.shape[1 - side], *(direct.channels if side else ())), True)
        rows = sampled_rows(len(points))
        ends = np.unique([(v.argmin(), v.argmax()) for v in points.T])
        outermost = ends[: OUTERMOST * (len(points) > ROWS)]
        kept = np.random.default_rng(0).permutation(rows)[len(outermost) :]
        rows, x64 = np.append(kept, outermost).astype(np.int32), self.subject.settings.x64

        def exact() -> list[np.ndarray]:
            with planning(), jax.enable_x64(x64):
                column: Any = f[..., None].astype(direct.dtype)
                return [
                    np.asarray(v.exact_rows(rows, column, side == 1))[..., 0]
                    for v in self.subject.sums
                ]

        return f, rows, np.ones(len(outermost)), self.pool.submit(exact)

    def _raise_if_not_finite(self, side: int, rows: Int[np.ndarray, " k"], value: int = 0) -> None:
        (points, _), subject = self.subject.lifted[value], self.subject
        for row in rows:
            other = np.arange(len(points[1 - side]))
            i, j = [np.full_like(other, row), other][:: 1 - 2 * side]
            pairs = np.hstack([points[0][i], points[1][j]]).T
            found = subject.sampler.pairs(subject.kernel.surveys[value].arguments, pairs)
            for k in np.flatnonzero(found.apart & ~np.isfinite(found.phase + found.amplitude))[:1]:
                raise not_finite(subject.own[0][i[k]], subject.own[1][j[k]])
