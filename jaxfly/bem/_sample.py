"""The error of a Galerkin matrix on some rows. Its rules can fail in more ways than a plan."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._toolkit import Bits, compiled, opened, pytree, sealed
from ._galerkin import Galerkin, Surface

ROWS, SUSPECTS = 128, 16


@pytree
class Sample:
    """Large triangles count most, so they are sampled most. A row stands for `weights` rows."""

    rows: Int[Array, " rows"]
    weights: Bits

    @staticmethod
    def of(areas: Float[np.ndarray, " n"], dtype: np.dtype) -> "Sample":
        rng, chance = np.random.default_rng(1), areas / areas.sum()
        rows = rng.choice(len(areas), min(len(areas), ROWS), replace=False, p=chance)
        weights = (1 / np.minimum(chance[rows] * len(rows), 1)).astype(dtype)
        return Sample(*jax.device_put((rows.astype(np.int32), sealed(weights))))

    def error(self, matrix: Galerkin, origin: Bits) -> Float[Array, ""]:
        """For a random vector. The triangles that moved most since the state `origin` join in."""
        noise = np.random.default_rng(1).standard_normal((matrix.shape[0], 2)).view(complex)
        f, rows = jnp.asarray(noise.astype(matrix.dtype)), _rows(self, matrix.surface, origin)
        # Both compile while the near field is still being integrated.
        exact, u = matrix.exact_rows(rows, f, False), matrix.multiply(f, False)
        return _compared(matrix.layer.double, self, matrix.surface, u, rows, exact)


@compiled()
def _rows(sample: Sample, surface: Surface, origin: Bits) -> Int[Array, " k"]:
    old = Surface(opened(origin)[2:].reshape(-1, 3), surface.triangles)
    moves = jnp.abs(surface.corners - old.corners).max((1, 2)) / jnp.sqrt(old.areas)
    count = min(SUSPECTS, len(moves) - len(sample.rows))
    return jnp.append(sample.rows, lax.top_k(moves.at[sample.rows].set(-1), count)[1])


@compiled(1)
def _compared(
    double: bool, sample: Sample, surface: Surface, u: Array, rows: Array, exact: Array
) -> Float[Array, ""]:
    n, weights, areas = len(sample.rows), opened(sample.weights), surface.areas[sample.rows]
    scale = jnp.maximum(jnp.abs(exact).max(), 1e-3 * double * areas.max())
    miss, size = (jnp.abs(v[:, 0] / scale) ** 2 for v in (u[rows] - exact, exact))
    # The double layer of a plane is zero, and is judged against the jump term that goes with it.
    least = double * jnp.sum(weights * (1e-3 * areas / scale) ** 2)
    total = jnp.maximum(jnp.sum(weights * miss[:n]), miss.sum())
    error = jnp.sqrt(total / jnp.maximum(jnp.sum(weights * size[:n]), least))
    return jnp.where(jnp.isfinite(error), error, 1e15)
