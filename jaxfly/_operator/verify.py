"""Checks a planned product against exact values.

Sampled rows of the product with a random vector give the error. All rows of the product with a
few spikes find single targets on which the kernel is odd. Odd sources are found by interpolating
at each of them, which is far quicker than compiling the adjoint. A random derivative for the
parameters is interpolated along with that.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from .._base.programs import compiled
from .._kernel.exponential import cis
from .._kernel.kernel import Formula
from .._kernel.program import Features
from .._plan.host import on_host
from .._plan.planner import Draft
from .._plan.pointwise import Pointwise
from .._plan.survey import Points, Survey
from .finite import not_finite
from .kernel_sum import KernelSum
from .matrix import SAMPLED_ROWS, View, product

SPIKES = 32
FAR_OFF = 30  # times the limit, for one row
FAR_OFF_ALONE = 100  # for single entries, which scatter more
SLOPE_TARGETS = 8192  # nodes and points in each round

Finding = tuple[float, Bool[np.ndarray, " n"]]  # an error, and the odd points of one side
Interpolated = tuple[Finding, float]  # of the sources, and the error of the derivative


class Verdict(NamedTuple):
    error: float
    rough: list[Bool[np.ndarray, " _"]]  # points of each side whose own rows are far off
    slope_error: float  # of one interpolation of a derivative
    entry: float  # the root mean square of the matrix


class Input(NamedTuple):
    """Inputs for the product that ends on one side."""

    f: Complex[np.ndarray, "n ..."]
    rows: Int[np.ndarray, " rows"]
    drawn: Bool[np.ndarray, " rows"]  # at random; the others are outermost, and may be untypical
    spikes: Int[np.ndarray, " spikes"]


class Verifier:
    """`truths` are direct sums in float64, one for each of the `values` of the parameters.

    `lifted` are the points that are planned with, and `surveys` belong to the values too.
    """

    def __init__(
        self,
        truths: Sequence[KernelSum],
        values: Sequence[PyTree],
        lifted: Points,
        surveys: Sequence[Survey],
    ):
        self.truths, self.values, self.lifted, self.surveys = truths, values, lifted, surveys
        self.magnitude = max(s.magnitude for s in surveys)
        self.points = [np.asarray(p) for p in truths[0].points]
        self._known: dict[int, tuple[Input, Future]] = {}

    def prepare(self, side: int, pool: Executor) -> None:
        """Starts on the exact values, which are then computed while the plan is made."""
        if side not in self._known:
            given = self._input(side)
            self._known[side] = given, pool.submit(self._exact, side, given)

    def verdict(
        self,
        matrix: KernelSum,
        dtype: np.dtype,
        pointwise: Callable[[], Interpolated] | None,
        limit: float,
        adjoint: bool,
        pool: Executor,
    ) -> Verdict:
        """Checks the product with data of `dtype`, which should be within `limit`."""
        error, rough = 0.0, [np.zeros(n, bool) for n in matrix.shape]
        for side in range(1 + adjoint):
            self.prepare(side, pool)
        tried = pool.submit(pointwise) if pointwise else None
        for side in range(1 + adjoint):
            found, rough[side] = self._compared(matrix, dtype, side, limit)
            error = max(error, found)
        (found, sources), slope = tried.result() if tried else ((0.0, rough[1]), 0.0)
        if not adjoint:
            error, rough[1] = max(error, found), sources
        given, future = self._known[0]
        rows = future.result()[0][0][given.drawn] / self.magnitude
        entry = np.linalg.norm(rows) / np.sqrt(2 * len(rows) * matrix.shape[1])
        return Verdict(error, rough, slope, self.magnitude * float(entry))

    def _compared(self, matrix: KernelSum, dtype: np.dtype, side: int, limit: float) -> Finding:
        (f, rows, drawn, spikes), future = self._known[side]
        error, rough, sparse = 0.0, np.zeros(matrix.shape[side], bool), np.zeros_like(f)
        sparse[spikes] = f[spikes]
        for i, value in enumerate(self.values):
            moved = matrix.with_params(value)
            u, v = (_product(moved, side, given.astype(dtype)) for given in (f, sparse))
            exact_u, exact_v = future.result()[i]
            found, worst = _far_off(_largest(v - exact_v), _largest(exact_v), FAR_OFF, limit)
            miss = u[rows] - exact_u
            typical = _estimate(miss[drawn], exact_u[drawn], len(u))
            error, rough = max(error, found, typical, _relative(miss, exact_u)), rough | worst
        return error, rough

    def pointwise(self, draft: Draft, limit: float) -> Interpolated:
        off, size = np.zeros((2, len(self.points[1])))
        slopes = np.zeros((2, 2))  # of each side: the squares of the errors and the values
        with on_host():
            for side, most in enumerate((SLOPE_TARGETS, np.inf)):
                pointwise = Pointwise(draft.problem, side, self.lifted, self.surveys, most)
                for (pairs, orders), rows in zip(draft.rounds, draft.rows, strict=True):
                    if not ((own := orders[side]) and (row := rows[side])):
                        continue
                    directed = draft.bases[side].tables[row[0]].directed
                    for index, v, exact in pointwise.tried(pairs, own, directed):
                        miss, exact = np.abs(v - exact), np.abs(exact)
                        slopes[side] += [
                            np.sum((a[..., 1, :] / self.magnitude) ** 2) for a in (miss, exact)
                        ]
                        if side:
                            off[index], size[index] = (
                                _largest(a[..., 0, :]) for a in (miss, exact)
                            )
        slope = np.sqrt(np.nan_to_num(slopes[:, 0] / (slopes[:, 1] + 1e-300), nan=1.0).max())
        finding = _far_off(off, np.maximum(size, self.magnitude), FAR_OFF_ALONE, limit)
        return finding, float(slope)

    def _input(self, side: int) -> Input:
        rng, truth = np.random.default_rng(side), self.truths[0]
        shape = truth.shape[1 - side], *(truth.channels if side else ())
        f = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
        rows, drawn = self._spread(rng, side, SAMPLED_ROWS)
        return Input(f, rows.astype(np.int32), drawn, self._spread(rng, 1 - side, SPIKES)[0])

    def _spread(
        self, rng: np.random.Generator, side: int, count: int
    ) -> tuple[Int[np.ndarray, " k"], Bool[np.ndarray, " k"]]:
        """The outermost points, where bands are widest, and random ones; and which are random."""
        points = self.lifted[side]
        extremes = np.unique([points.argmin(0), points.argmax(0)])[: count // 8]
        rest = rng.choice(len(points), min(count, len(points)), replace=False)
        index = np.concatenate([extremes, rest[~np.isin(rest, extremes)]])[: len(rest)]
        return index, np.isin(index, rest)

    def _exact(self, side: int, given: Input) -> list[tuple[np.ndarray, np.ndarray]]:
        """The sampled rows, and all rows for the spikes."""
        (f, rows, _, spikes), out = given, []
        with on_host():
            for truth in self.truths:
                column = jax.device_put(f[..., None])
                u = np.asarray(truth.exact_rows(rows, column, side == 1))[..., 0]
                self._check_finite(truth, side, rows, u)
                points = truth.points[side], self.points[1 - side][spikes]
                v = np.asarray(_spiked(truth.formula, side, points, truth.inputs, f[spikes]))
                self._check_finite(truth, side, np.arange(len(v)), v)
                out.append((u, v))
        return out

    def _part(self, truth: KernelSum, side: int, index: Int[np.ndarray, " k"]) -> KernelSum:
        return truth.on_points(side, jax.device_put(self.points[side][index]))

    def _check_finite(self, truth: KernelSum, side: int, rows: np.ndarray, u: np.ndarray) -> None:
        for row in rows[~np.isfinite(u).reshape(len(u), -1).all(1)][:1]:
            ones = np.ones((1, *(() if side else truth.channels)), complex)
            entries = _product(self._part(truth, side, np.array([row])), 1 - side, ones)
            column = np.argmin(np.isfinite(entries).reshape(len(entries), -1).all(1))
            i, j = (column, row) if side else (row, column)
            raise not_finite(self.points[0][i], self.points[1][j])


@compiled(2)
def _spiked(
    formula: Formula, side: int, points: tuple[Array, Array], inputs: list[Array], f: Array
) -> Complex[Array, "n ..."]:
    """The product at the first `points`, which are on `side`, from the few second ones."""
    program, (theta, fixed) = formula.program(), formula.inputs(inputs)
    where = [(side, list(points[0].T)), (1 - side, list(points[1].T)), (None, [])]
    own, few, shared = (program.features(*w, (theta, fixed, []), "full", True) for w in where)

    def add(u: list[Array], spike: tuple[Features, Array]) -> tuple[list[Array], None]:
        other, weights = {key: v[None] for key, v in spike[0].items()}, spike[1].ravel()
        e = program.entries(u[0].shape, (own, other), shared, "full", True)
        turn, imag = lax.complex(*cis(e.phase, float)), e.imag or [jnp.zeros(())] * len(e.real)
        terms = [
            jnp.where(e.apart, (a + 1j * b) * turn, 0) * weights[k * side]
            for k, (a, b) in enumerate(zip(e.real, imag, strict=True))
        ]
        return list(map(jnp.add, u, [sum(terms)] if side else terms)), None

    channels = () if side else formula.channels
    u = lax.scan(add, [jnp.zeros(len(points[0]), complex)] * math.prod(channels), (few, f))[0]
    return jnp.stack(u, 1).reshape(-1, *channels)


def _product(matrix: KernelSum, side: int, f: np.ndarray) -> np.ndarray:
    """With a result on `side`, by the program that the user's own products will run."""
    return np.asarray(product(View(transposed=side == 1), matrix, f))


def _largest(values: Complex[np.ndarray, "n ..."]) -> Float[np.ndarray, " n"]:
    return np.abs(values).reshape(len(values), -1).max(1)


def _far_off(off: np.ndarray, size: np.ndarray, factor: float, limit: float) -> Finding:
    """The points whose values are off by far more than `limit`; or an error, if they are many."""
    share = np.nan_to_num(off / (np.maximum(size, size.mean()) + 1e-300), nan=1.0)
    # A thin feature spoils its whole box a little, and its own points a lot.
    worst = share > max(factor * limit, share.max() / 30)
    if worst.mean() < 0.02:
        return 0.0, worst
    return max(_relative(off, size), 2 * limit), np.zeros_like(worst)


def _estimate(miss: np.ndarray, exact: np.ndarray, size: int) -> float:
    """From random rows among `size`, plus a standard error, which is large if a few dominate."""
    error = _relative(miss, exact)
    if not (0 < error < np.inf and exact.any()):
        return error
    a, b = ((v / v.max()) ** 2 for v in (_largest(miss), _largest(exact)))
    scatter = np.linalg.norm(a / a.sum() - b / b.sum()) / 2 * np.sqrt(1 - len(miss) / size)
    return error * (1 + float(scatter))


def _relative(miss: np.ndarray, exact: np.ndarray) -> float:
    scale = np.abs(exact).max() or 1.0
    error = np.linalg.norm(miss / scale) / (np.linalg.norm(exact / scale) or 1.0)
    return float(error) if np.isfinite(error) else np.inf
