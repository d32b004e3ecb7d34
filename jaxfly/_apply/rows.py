"""Moving whole rows, and loops over tiles. Every compiler does these well."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int, PyTree, Shaped

T = TypeVar("T")

# The values on one level.
Values = Complex[Array, "rows columns width"]
# The rows at both ends of some tiles.
Rows = tuple[Int[Array, "tiles ..."], Int[Array, "tiles ..."]]
# The real and imaginary part of a complex array.
Parts = tuple[Array, Array]


def take(values: Shaped[Array, "n *rest"], rows: Int[Array, "*s"]) -> Array:
    """The rows of `values`, `(*s, *rest)`."""
    flat = values.reshape(len(values), -1).at[rows.ravel()]
    found = flat.get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return found.reshape(*rows.shape, *values.shape[1:])


def look_up(table: Shaped[Array, "n *rest"], rows: Int[Array, "*s"]) -> Array:
    """Like `take`, but any row stands in for a missing one."""
    return table.at[rows].get(mode="clip", wrap_negative_indices=False)


def add(values: Shaped[Array, "n *rest"], rows: Int[Array, "*s"], more: Array) -> Array:
    """The transpose of `take`, added to `values`. Rows of `more` may lack their padding."""
    if spare := values.shape[-1] - more.shape[-1]:
        more = jnp.pad(more, [(0, 0)] * (more.ndim - 1) + [(0, spare)])
    flat = values.reshape(len(values), -1).at[rows.ravel()]
    more = more.reshape(rows.size, -1)
    return flat.add(more, mode="drop", wrap_negative_indices=False).reshape(values.shape)


def over_tiles(
    step: Callable[[T, PyTree, Rows, PyTree], T],
    carry: T,
    given: PyTree,
    rows: Rows,
    others: PyTree,
    most: int,
) -> T:
    """Folds `step(carry, given, rows, others)` over these tiles, at `most` so many at once."""
    tiles = len(rows[0])
    steps = -(-tiles // max(most, 1))
    if steps == 1:
        return step(carry, given, rows, others)
    each, flat = -(-tiles // steps), _flat(given)

    def body(k: Array, total: PyTree) -> PyTree:
        # The last step overlaps the one before, and has no rows there.
        first = jnp.minimum(k * each, tiles - each)
        cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        some, rest = jax.tree.map(lambda table: cut(table, first, each), (rows, others))
        a, b = (
            jnp.where(lax.broadcasted_iota(np.int32, v.shape, 0) < k * each - first, -1, v)
            for v in some
        )
        return _flat(step(_like(total, carry), _like(flat, given), (a, b), rest))

    start, end = np.int32(0), np.int32(steps)
    return _like(
        lax.fori_loop(start, end, lambda k, c: body(k.astype(np.int32), c), _flat(carry)), carry
    )


def _flat(levels: PyTree) -> PyTree:
    """Levels enter a loop as matrices. With a third axis, XLA may copy them in every step."""
    return jax.tree.map(lambda v: v.reshape(len(v), -1) if v.ndim > 2 else v, levels)


def _like(flat: PyTree, levels: PyTree) -> PyTree:
    return jax.tree.map(lambda v, level: v.reshape(level.shape), flat, levels)


def planes(real: Float[Array, "*s"], imag: Float[Array, "*s"], axis: int) -> Float[Array, "..."]:
    """Both along a new axis, for real matrix products. `stack` is many times slower on CPU."""
    real, imag = jnp.expand_dims(real, axis), jnp.expand_dims(imag, axis)
    shape = (*real.shape[:axis], 2, *real.shape[axis + 1 :])
    return jnp.where(lax.broadcasted_iota(np.int32, shape, axis) == 0, real, imag)


def sum_of_products(
    terms: Sequence[tuple[Parts, Parts]], start: Complex[Array, "..."] | None = None
) -> Complex[Array, "..."]:
    """`start + sum((a + ib) (c + id))` in real arithmetic with one output, which fuses best."""
    real, imag = (0.0, 0.0) if start is None else (start.real, start.imag)
    for (a, b), (c, d) in terms:
        real, imag = real + a * c - b * d, imag + a * d + b * c
    return lax.complex(*jnp.broadcast_arrays(real, imag))


def parts(z: Complex[Array, "*s"]) -> Parts:
    return z.real, z.imag


def einsum(formula: str, a: Array, b: Array) -> Array:
    """GPUs and TPUs would otherwise round float32 to fewer bits."""
    return jnp.einsum(formula, a, b, precision="highest")
