"""The part of the phase's derivative that all entries share, which other modules call `turn`.

In optics, `dphase` is typically `c + small`, where `c` is 1e5 times as large as the rest. Its term
`i c K f` cancels in an intensity, but only up to the rounding of the product that computed it. So
with float32 data the derivative is taken as

    dK f = (dK - i c K) f + i c (K f),

whose first term is small, and whose second is the product's own result times a number. That holds
for any `c`, so a rough estimate will do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._kernel.kernel import Formula
from .._kernel.lift import Axes

PAIRS = 4
MAX_PARAMS = 64  # each takes a forward derivative of its own


def estimate_common_slope(
    formula: Formula,
    points: tuple[Axes, Axes],
    shape: tuple[int, int],
    theta: Float[Array, " p"],
    fixed: list[Array],
) -> Float[Array, " p"] | None:
    """For each parameter, the least slope on a few pairs; or zero if their signs differ."""
    if not (0 < theta.size <= MAX_PARAMS and formula.differentiable):
        return None

    def phase(theta: Array, x: list[Array], y: list[Array]) -> Array:
        return formula.entry(x, y, theta, fixed, []).phase

    places = (np.arange(PAIRS) + 0.5) / PAIRS
    rows, columns = (places * shape[0]).astype(np.int32), (places * shape[1]).astype(np.int32)
    x, y = [v[rows] for v in points[0]], [v[np.roll(columns, 1)] for v in points[1]]
    slopes = jax.vmap(jax.jacfwd(phase), (None, 0, 0))(*lax.stop_gradient((theta, x, y)))
    least = jnp.clip(0, slopes.min(0), slopes.max(0))
    return jnp.where(jnp.isfinite(least), least, 0)
