"""Cross approximation: Gaussian elimination with full pivoting, stopped when little is left.

For the pivot rows `I` and columns `J` of a sample of the matrix `R`, the factors are

    left = R[:, J] @ mixes[0],      right = R[I, :].T @ mixes[1],      R ~ left @ right.T.

The `mixes` are the inverses of the two triangular factors of `R[I, J]`. They stay apart, since
their product would magnify rounding by its condition number.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._apply.rows import einsum


class Cross(NamedTuple):
    """`pivots` has the rows and the columns. Beyond the `rank`, everything is zero."""

    rank: Int[Array, ""]
    pivots: Int[Array, "2 most"]
    mixes: Complex[Array, "2 most most"]


class _State(NamedTuple):
    cross: Cross
    residual: Complex[Array, "c c"]
    factors: Complex[Array, "2 most c"]  # on the sample


def find_cross(
    sample: Complex[Array, "c c"], limit: Float[Array, ""], most: int, room: int
) -> Cross:
    """Until no more than `limit` of the squared norm is left. The arrays have `room` for ranks."""
    largest = jnp.abs(sample).max()
    scale = jnp.where(largest > 0, largest, 1)  # keeps the squares in range
    sample, count = sample / scale, len(sample)
    limit = limit * _square(sample).sum()

    def goes_on(state: _State) -> Array:
        # A NaN goes on, so that it reaches the result.
        return (state.cross.rank < most) & ~(_square(state.residual).sum() <= limit)

    def eliminate(state: _State) -> _State:
        (rank, pivots, mixes), residual, factors = state
        scores = _break_ties(_square(residual))
        i, j = jnp.divmod(lax.argmax(scores.ravel(), 0, np.int32), np.int32(count))
        divisors = jnp.stack([residual[i, j], jnp.ones((), sample.dtype)])[:, None]
        new = jnp.stack([residual[:, j], residual[i]]) / divisors
        earlier = jnp.stack([factors[1, :, j], factors[0, :, i]])
        mix = ((jnp.arange(room) == rank)[None] - einsum("spq,sq->sp", mixes, earlier)) / divisors

        def put(table: Array, values: Array, axis: int) -> Array:
            return lax.dynamic_update_index_in_dim(table, values, rank, axis)

        cross = Cross(rank + 1, put(pivots, jnp.stack([i, j]), 1), put(mixes, mix, 2))
        return _State(cross, residual - new[0][:, None] * new[1][None], put(factors, new, 1))

    empty = Cross(
        jnp.zeros((), np.int32),
        jnp.zeros((2, room), np.int32),
        jnp.zeros((2, room, room), sample.dtype),
    )
    start = _State(empty, sample, jnp.zeros((2, room, count), sample.dtype))
    cross = lax.while_loop(goes_on, eliminate, start).cross
    # One factor gets the kernel's size, and the other none.
    unscaled = jnp.stack([1 / scale, jnp.ones_like(scale)])[:, None, None]
    return cross._replace(mixes=cross.mixes * unscaled)


def count_rank(sample: Complex[np.ndarray, "c c"], eps: float, most: int) -> tuple[int, float]:
    """What `find_cross` would find, in NumPy: the rank, and the relative error that is left."""
    residual = sample / (np.abs(sample).max() or 1)
    norm = np.linalg.norm(residual) or 1
    for rank in range(most + 1):
        squares = _square(residual)
        error = np.sqrt(squares.sum()) / norm
        if not error > eps or rank == most:
            break
        i, j = np.unravel_index(_break_ties(squares).argmax(), squares.shape)
        residual -= np.outer(residual[:, j] / residual[i, j], residual[i])
    return rank, float(np.nan_to_num(error, nan=np.inf))


def _break_ties(squares: Float[Any, "c c"]) -> Float[Any, "c c"]:
    """All entries of a pure phase are equally large, and rounding must not pick among them.

    The transpose and the derivatives are other programs, and need the product's own pivots.
    """
    weights = (1 + np.arange(len(squares)) * (5**0.5 - 1) / 2 % 1 / 8).astype(squares.dtype)
    return squares * weights[:, None] * weights[None, ::-1]


def _square(z: Complex[Array | np.ndarray, "*s"]) -> Float[Array, "*s"]:
    return z.real**2 + z.imag**2  # type: ignore[return-value]
