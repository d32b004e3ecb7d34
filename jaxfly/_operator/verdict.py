"""Verifies a plan before it is handed over: by trials, at every point, and against exact rows."""

import dataclasses
import functools
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Int

from .. import _tunables as tune
from .._base.modes import planning
from .._base.sealed import as_numpy, placed
from .._measure.check import HUGE, Check, Grid, Planned, estimate, weakest
from .._measure.odd import odd_points
from .._measure.rows import ROWS, random_input, row_error, sampled_rows
from .._plan.points import direct_plan
from .finite import not_finite
from .kernel_sum import KernelSum
from .matrix import View, product
from .subject import Subject

OUTERMOST = 16  # rows, where bands are widest


class Tried(NamedTuple):
    """The errors that trials found, and the grids that hold most of the first."""

    values: float = 0.0
    slopes: float = 0.0
    weak: Sequence[Grid] = ()


class Verdict(NamedTuple):
    """`matrix` knows its `error`, infinite after an overflow. `odd` marks single points."""

    matrix: KernelSum
    error: float
    tried: Tried = Tried()
    odd: Sequence[Bool[np.ndarray, " n"]] = ()


class Verifier:
    """The `pool` sums exact rows while the plan is made, and tries it while it compiles."""

    def __init__(self, subject: Subject, pool: Executor | None):
        self.subject, self.pool, self.calibration = subject, pool, 1.0
        self._exact = functools.cache(self._start)

    def follows(self, earlier: KernelSum | None) -> bool:
        """Whether trials may do, since they foretold the error of an `earlier` plan at once."""
        if earlier and earlier.plan and earlier.origin and earlier.origin.figures.attempts == 1:
            before = Planned(*as_numpy(earlier.check.planned))  # type: ignore[union-attr]
            self.calibration = max(float(before.error / (before.values + 1e-300)), 1)
            if before.values > 0 and self.subject.settings.degree is None:
                return True
        self._exact(0)
        return False

    def tried(self, check: Check) -> Tried:
        subject = self.subject
        with np.errstate(all="ignore"):
            found = [
                estimate(np, check, points, subject.sampler.on(survey.arguments), moved=False)
                for (points, _), survey in zip(subject.lifted, subject.kernel.surveys, strict=False)
            ]
            weak = weakest(check, max(found, key=lambda v: v.errors[0]))
        values, slopes = np.max([v.errors for v in found], axis=0).tolist()
        return Tried(values, slopes, weak)

    def measure(
        self, matrix: KernelSum, check: Check, tried: Tried, follows: bool, last: Verdict | None
    ) -> Verdict:
        assert self.pool
        tol, odd = self.subject.settings.tol, self.pool.submit(self._odd, check)
        # Rounding does not grow with the bands, so it is carried over with room to spare.
        error = self.calibration * tried.values
        is_sure = follows and error <= tune.SURE * tol and not any(map(np.any, odd.result()))
        # What is not finite must be traced to its pair, but any other gross miss needs no product.
        is_lost = tune.GROSS * self.subject.limit < tried.values < HUGE / 2
        if not (is_sure or (is_lost and self.subject.settings.degree is None)):
            sides = (0, 1) if last and last.error > tune.BOTH_WAYS * tol else (0,)
            error = max(tune.BY_TRIALS * tried.values, *(self._by_rows(matrix, s) for s in sides))
        if max(own.mean() for own in odd.result()) > tune.MOST_ODD:
            return self.verdict(matrix, check, HUGE, tried)
        return self.verdict(matrix, check, error, tried)._replace(odd=odd.result())

    def _odd(self, check: Check) -> list[Bool[np.ndarray, " n"]]:
        subject, limit = self.subject, min(tune.ODD * self.subject.limit, 0.1)
        odd = [np.zeros(n, bool) for n in check.shape]
        for side in (0, 1) if subject.settings.degree is None else ():
            for (points, _), survey in zip(subject.lifted, subject.kernel.surveys, strict=False):
                given = subject.sampler, survey.arguments
                odd[side] |= odd_points(check, side, points, *given, limit)
            self._raise_if_not_finite(side, np.flatnonzero(odd[side])[:1])
        return odd

    def of_direct_sum(self, matrix: KernelSum) -> Verdict:
        """Only rounding is left. If a move could make that matter, the sum gets a check."""
        subject, settings = self.subject, self.subject.settings
        is_narrow = not (settings.x64 or matrix.wide)
        error = max(subject.kernel.noise("single") + 2e-7 if is_narrow else 0, subject.floor)
        is_negligible = tune.NEGLIGIBLE * error < settings.tol and not is_narrow
        if is_negligible or settings.degree is not None:
            return Verdict(matrix, 0.0)
        if not settings.x64 and error > settings.tol / 2:
            error = max(self._by_rows(matrix, 0), subject.floor - 2e-7)  # exact rows round too
        check = subject.check(direct_plan(*matrix.shape, is_narrow))
        return self.verdict(matrix, check, error if error > settings.tol / 10 else 0.0, Tried())

    def verdict(self, matrix: KernelSum, check: Check, error: float, tried: Tried) -> Verdict:
        limit = max(matrix.summary.tol or 0, error, self.subject.floor)
        planned = np.minimum(Planned(error, limit, tried.values, tried.slopes), HUGE)
        with planning(), jax.enable_x64(self.subject.settings.x64):
            own = matrix.check or placed(check, matrix.checks_wide)
            own = dataclasses.replace(own, planned=placed(planned, matrix.checks_wide))
            matrix = dataclasses.replace(matrix, check=own).reporting(float(error))
        return Verdict(matrix, float(error), tried)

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
