"""Moving whole rows, and loops over tiles. Every compiler does these well."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int, PyTree, Shaped

from .._base.sealed import opened

T = TypeVar("T")

# The values on one level.
Values = Complex[Array, "rows columns width"]
# The real and imaginary part of a complex array.
Parts = tuple[Array, Array]


def take(values: Shaped[Array, "n *rest"], rows: Int[Array, "*s"]) -> Array:
    """The rows of `values`, `(*s, *rest)`."""
    flat = values.reshape(len(values), -1).at[rows.ravel()]
    found = flat.get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return found.reshape(*rows.shape, *values.shape[1:])


def look_up(table: T, rows: Int[Array, "*s"]) -> T:
    """Like `take` for each array, but any row stands in for a missing one. It opens `Bits`."""

    def found(v: Array) -> Array:
        trailing = tuple(range(rows.ndim, rows.ndim + v.ndim - 1))
        numbers = lax.GatherDimensionNumbers(trailing, (0,), (0,))
        index = lax.expand_dims(rows, [rows.ndim])
        return lax.gather(v, index, numbers, (1, *v.shape[1:]), mode="clip")

    return opened(jax.tree.map(found, table))


def add(values: Shaped[Array, "n *rest"], rows: Int[Array, "*s"], more: Array) -> Array:
    """The transpose of `take`, added to `values`. Rows of `more` may lack their padding."""
    if spare := values.shape[-1] - more.shape[-1]:
        more = jnp.pad(more, [(0, 0)] * (more.ndim - 1) + [(0, spare)])
    flat = values.reshape(len(values), -1).at[rows.ravel()]
    more = more.reshape(rows.size, -1)
    return flat.add(more, mode="drop", wrap_negative_indices=False).reshape(values.shape)


class Tiles(NamedTuple):
    """Those of one step: `count` of them from `first` on. Those before `new` were in the last."""

    count: int
    first: Int[Array, ""] | None = None
    new: Int[Array, ""] | None = None

    def of(self, table: T) -> T:
        """Their entries in each array. It opens `Bits`."""
        if self.first is not None:
            cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
            table = jax.tree.map(lambda v: cut(v, self.first, self.count), table)
        return opened(table)

    def once(self, rows: Int[Array, "tiles ..."]) -> Int[Array, "count ..."]:
        """`of` for the rows that a step adds to."""
        if self.first is None or self.new is None:
            return self.of(rows)
        index = lax.broadcasted_iota(np.int32, (self.count, *rows.shape[1:]), 0)
        return jnp.where(index + self.first < self.new, -1, self.of(rows))


def over_tiles(
    step: Callable[[T, PyTree, Tiles], T],
    carry: T,
    given: PyTree,
    tiles: int,
    most: int,
    start: Int[Array, ""] | None = None,
) -> T:
    """Folds `step(carry, given, some)` over so many `tiles` from `start`, about `most` at once."""
    if tiles <= 2 * most:  # a loop would take longer to compile than it saves
        return step(carry, given, Tiles(tiles, start))
    steps = -(-tiles // max(most, 1))
    each, flat, offset = -(-tiles // steps), _flat(given), 0 if start is None else start

    def body(k: Array, total: PyTree) -> PyTree:
        # The last step overlaps the one before.
        some = Tiles(each, offset + lax.min(k * each, np.int32(tiles - each)), offset + k * each)
        return _flat(step(_like(total, carry), _like(flat, given), some))

    return _like(counted(body, _flat(carry), np.int32(steps)), carry)


def counted(body: Callable[[Array, T], T], carry: T, end: Array | np.int32, step: int = 1) -> T:
    """`fori_loop` with one 32-bit counter."""
    return lax.while_loop(
        lambda v: v[0] < end, lambda v: (v[0] + step, body(*v)), (np.int32(0), carry)
    )[1]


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
