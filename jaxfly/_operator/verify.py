"""Checks a planned product against exact values, three times over.

Sampled rows of the product with a random vector give the error. All rows of the product with a
few spikes find single targets on which the kernel is odd. Odd sources are found by interpolating
at each of them, which is far quicker than compiling the adjoint.
"""

import concurrent.futures
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int, PyTree

from .._plan.host import on_host
from .._plan.planner import Draft
from .._plan.points import blocks_plan
from .._plan.pointwise import Pointwise
from .._plan.survey import not_finite
from .kernel_sum import KernelSum
from .operator import Operator

ROWS, SPIKES = 256, 32
FAR_OFF = 30  # times the limit, for one row
FAR_OFF_ALONE = 100  # for single entries, which scatter more

Points = tuple[Float[np.ndarray, "M dx"], Float[np.ndarray, "N dy"]]
Finding = tuple[float, Bool[np.ndarray, " n"]]  # an error, and the odd points of one side


class Verdict(NamedTuple):
    error: float
    rough: list[Bool[np.ndarray, " _"]]  # points of each side whose own rows are far off


class Trial(NamedTuple):
    """Inputs for the product that ends on one side."""

    f: Complex[np.ndarray, "n ..."]
    rows: Int[np.ndarray, " rows"]
    spikes: Int[np.ndarray, " spikes"]


class Verifier:
    """`truths` are direct sums in float64, one for each of the `values` of the parameters.

    `magnitude` is the size of a typical entry.
    """

    def __init__(
        self,
        points: Points,
        truths: Sequence[KernelSum],
        values: Sequence[PyTree],
        magnitude: float,
    ):
        self.points, self.truths, self.values, self.magnitude = points, truths, values, magnitude
        self._known: dict[int, tuple[Trial, concurrent.futures.Future]] = {}

    def verdict(
        self, matrix: KernelSum, draft: Draft | None, limit: float, adjoint: bool = False
    ) -> Verdict:
        """Checks the product, which should be within `limit`."""
        error, rough = 0.0, [np.zeros(n, bool) for n in matrix.shape]
        # The exact values are computed while the plan compiles.
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            for side in {0, int(adjoint)} - self._known.keys():
                trial = self._trial(side)
                self._known[side] = trial, pool.submit(self._exact, side, trial)
            sources = None if adjoint or not draft else pool.submit(self._odd_sources, draft, limit)
            for side in range(1 + adjoint):
                found, rough[side] = self._compared(matrix, side, limit)
                error = max(error, found)
            if sources:
                found, rough[1] = sources.result()
        return Verdict(max(error, found), rough)

    def _compared(self, matrix: KernelSum, side: int, limit: float) -> Finding:
        (f, rows, spikes), future = self._known[side]
        error, rough, sparse = 0.0, np.zeros(matrix.shape[side], bool), np.zeros_like(f)
        sparse[spikes] = f[spikes]
        for i, value in enumerate(self.values):
            op = _facing(matrix.with_params(value), side)
            u, v = np.asarray(op @ f)[rows], np.asarray(op @ sparse)
            exact_u, exact_v = future.result()[i]
            found, worst = _far_off(_largest(v - exact_v), _largest(exact_v), FAR_OFF, limit)
            error, rough = max(error, found, _relative(u - exact_u, exact_u)), rough | worst
        return error, rough

    def _odd_sources(self, draft: Draft, limit: float) -> Finding:
        off, size = np.zeros((2, len(self.points[1])))
        pointwise = Pointwise(draft.problem, 1, self.points)
        with on_host():
            for (pairs, (_, orders)), (_, entry) in zip(draft.rounds, draft.rows, strict=True):
                if orders and entry:
                    directed = draft.bases[1].tables[entry[0]].directed
                    for index, v, exact in pointwise.tried(pairs, orders, directed):
                        off[index], size[index] = _largest(v - exact), _largest(exact)
        return _far_off(off, np.maximum(size, self.magnitude), FAR_OFF_ALONE, limit)

    def _trial(self, side: int) -> Trial:
        rng = np.random.default_rng(side)
        shape = _facing(self.truths[0], side)._in_shape
        f = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
        return Trial(f, self._spread(rng, side, ROWS), self._spread(rng, 1 - side, SPIKES))

    def _spread(self, rng: np.random.Generator, side: int, count: int) -> Int[np.ndarray, " k"]:
        """Random points, among them the outermost, where bands are widest."""
        points = self.points[side]
        extremes = np.unique([points.argmin(0), points.argmax(0)])[: count // 8]
        rest = rng.choice(len(points), min(count, len(points)), replace=False)
        return np.concatenate([extremes, rest[~np.isin(rest, extremes)]])[: len(rest)]

    def _exact(self, side: int, trial: Trial) -> list[tuple[np.ndarray, np.ndarray]]:
        """The sampled rows, and all rows for the spikes. One program computes both."""
        (f, rows, spikes), flip = trial, -1 if side else 1
        own, other = self.points[::flip]
        ranges = (
            [[len(own), 0], [len(rows), len(own)]],
            [[0, len(other)], [len(other), len(spikes)]],
        )
        out = []
        with on_host():
            plan = blocks_plan(np.array(ranges[::flip]), (ROWS, SPIKES)[::flip])
            points = [np.concatenate([p, p[k]]) for p, k in ((own, rows), (other, spikes))]
            x, y = jax.device_put(points[::flip])
            for truth in self.truths:
                both = _facing(dataclasses.replace(truth, points=(x, y), plan=plan), side)
                v, u = np.split(np.asarray(both @ np.concatenate([f, f[spikes]])), [len(own)])
                self._check_finite(truth, side, rows, u)
                self._check_finite(truth, side, np.arange(len(v)), v)
                out.append((u, v))
        return out

    def _part(self, truth: KernelSum, side: int, index: Int[np.ndarray, " k"]) -> KernelSum:
        return truth.on_points(side, jax.device_put(self.points[side][index]))

    def _check_finite(self, truth: KernelSum, side: int, rows: np.ndarray, u: np.ndarray) -> None:
        for row in rows[~np.isfinite(u).reshape(len(u), -1).all(1)][:1]:
            op = _facing(self._part(truth, side, np.array([row])), 1 - side)
            entries = np.asarray(op @ np.ones(op._in_shape))
            column = np.argmin(np.isfinite(entries).reshape(len(entries), -1).all(1))
            i, j = (column, row) if side else (row, column)
            raise not_finite(self.points[0][i], self.points[1][j])


def _facing(matrix: KernelSum, side: int) -> Operator:
    """The operator whose results lie on `side`."""
    return Operator(matrix, side == 1)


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


def _relative(miss: np.ndarray, exact: np.ndarray) -> float:
    scale = np.abs(exact).max() or 1.0
    error = np.linalg.norm(miss / scale) / (np.linalg.norm(exact / scale) or 1.0)
    return float(error) if np.isfinite(error) else np.inf
