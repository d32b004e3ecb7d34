"""Checks a planned product against exact sums, twice over.

Sampled rows of the product with a random vector see every column. All rows of the product with a
few spikes see every row, and so find single points on which the kernel is odd.
"""

import concurrent.futures
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int, PyTree

from ._operator import Operator
from ._plan.host import on_host
from ._plan.survey import not_finite
from ._sum import Cloud, KernelSum

ROWS, SPIKES = 256, 32
FAR_OFF = 30  # times the limit, for one row

Points = tuple[Float[np.ndarray, "M dx"], Float[np.ndarray, "N dy"]]


class Verdict(NamedTuple):
    error: float
    rough: list[Bool[np.ndarray, " _"]]  # points of each side whose own rows are far off


class Trial(NamedTuple):
    """Inputs for the product that ends on one side."""

    f: Complex[np.ndarray, "n ..."]
    rows: Int[np.ndarray, " rows"]
    spikes: Int[np.ndarray, " spikes"]


class Verifier:
    """`truths` are direct sums in float64, one for each of the `values` of the parameters."""

    def __init__(self, points: Points, truths: Sequence[KernelSum], values: Sequence[PyTree]):
        self.points, self.truths, self.values = points, truths, values
        self._known: dict[int, tuple[Trial, concurrent.futures.Future]] = {}

    def verdict(self, matrix: KernelSum, sides: Sequence[int], limit: float) -> Verdict:
        """Checks the products that end on `sides`, which should be within `limit`."""
        error, rough = 0.0, [np.zeros(n, bool) for n in matrix.shape]
        # The exact sums are compiled and run while the plan compiles.
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            for side in sides:
                if side not in self._known:
                    trial = self._trial(side)
                    self._known[side] = trial, pool.submit(self._exact, side, trial)
                mirrored = pool.submit(self._symmetric) if tuple(sides[side:]) == (0, 1) else None
                found, rough[side] = self._compared(matrix, side, limit)
                error = max(error, found)
                if mirrored and mirrored.result():
                    return Verdict(error, [rough[0], rough[0]])
        return Verdict(error, rough)

    def _compared(
        self, matrix: KernelSum, side: int, limit: float
    ) -> tuple[float, Bool[np.ndarray, " m"]]:
        (f, rows, spikes), future = self._known[side]
        error, rough, sparse = 0.0, np.zeros(matrix.shape[side], bool), np.zeros_like(f)
        sparse[spikes] = f[spikes]
        for i, value in enumerate(self.values):
            op = _facing(matrix.with_params(value), side)
            u, v = np.asarray(op @ f)[rows], np.asarray(op @ sparse)
            exact_u, exact_v = future.result()[i]
            error = max(error, _relative(u - exact_u, exact_u))
            size, off = (np.abs(w).reshape(len(w), -1).max(1) for w in (exact_v, v - exact_v))
            off = np.nan_to_num(off / (np.maximum(size, size.mean()) + 1e-300), nan=1.0)
            # A thin feature spoils its whole box a little, and its own points a lot.
            worst = off > max(FAR_OFF * limit, off.max() / 30)
            if worst.mean() < 0.02:
                rough |= worst
            else:  # not a few odd points, but a plan too coarse
                error = max(error, _relative(v - exact_v, exact_v), 2 * limit)
        return error, rough

    def _symmetric(self) -> bool:
        """Whether every point meets the spikes alike as a source and as a target.

        An odd source is then an odd target too, and the adjoint need not be compiled.
        """
        if self.truths[0].channels or not np.array_equal(*self.points):
            return False
        (f, _, spikes), future = self._known[0]
        with on_host():
            parts = (_facing(self._part(truth, 0, spikes), 1) for truth in self.truths)
            return all(
                np.allclose(part @ f[spikes], v, 1e-9, 1e-11 * np.abs(v).mean())
                for part, (_, v) in zip(parts, future.result(), strict=True)
            )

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
        out = []
        with on_host():
            for truth in self.truths:
                u = np.asarray(_facing(self._part(truth, side, trial.rows), side) @ trial.f)
                self._check_finite(truth, side, trial.rows, u)
                few = _facing(self._part(truth, 1 - side, trial.spikes), side)
                v = np.asarray(few @ trial.f[trial.spikes])
                self._check_finite(truth, side, np.arange(len(v)), v)
                out.append((u, v))
        return out

    def _part(self, truth: KernelSum, side: int, index: Int[np.ndarray, " k"]) -> KernelSum:
        return truth.with_cloud(side, Cloud(jax.device_put(self.points[side][index])))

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


def _relative(miss: np.ndarray, exact: np.ndarray) -> float:
    scale = np.abs(exact).max() or 1.0
    error = np.linalg.norm(miss / scale) / (np.linalg.norm(exact / scale) or 1.0)
    return float(error) if np.isfinite(error) else np.inf
