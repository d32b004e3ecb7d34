"""Moving whole rows, and loops over tiles. Every compiler does these well."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree, Shaped

from .._base.sealed import unseal
from .cut import cut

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

    return unseal(jax.tree.map(found, table))


class Planes(NamedTuple):
    """Complex rows as real ones: each has its real parts, and then its imaginary parts.

    Accelerators add to rows in this form. A GPU adds real numbers atomically, but complex64 ones in
    a loop of compare-and-swap, and for complex128 it copies the whole array in every scatter.
    """

    array: Float[Array, "n 2*columns width"]

    @staticmethod
    def of(z: Values) -> "Planes":
        return Planes(jnp.concatenate(parts(z), -2))

    def as_complex(self) -> Values:
        return lax.complex(*jnp.split(self.array, 2, -2))


def add(values: T, rows: Int[Array, "*s"], more: Array, windows: bool = False) -> T:
    """The transpose of `take`, added to `values`. Rows of `more` may lack their padding.

    With `windows`, all rows are windows of one vector. That saves XLA:CPU a copy, but a TPU would
    make a serial loop of it.
    """
    if isinstance(values, Planes):
        return cast(T, Planes(_add_rows(values.array, rows, Planes.of(more).array, windows)))
    return cast(T, _add_rows(cast(Array, values), rows, more, windows))


def _add_rows(
    values: Shaped[Array, "n *rest"], rows: Int[Array, "*s"], more: Array, windows: bool
) -> Shaped[Array, "n *rest"]:
    spare, flat = values.shape[-1] - more.shape[-1], values.reshape(len(values), -1)
    if spare and not (windows and flat.shape[1] == values.shape[-1]):
        more = jnp.pad(more, [(0, 0)] * (more.ndim - 1) + [(0, spare)])
    index, more = rows.reshape(-1, 1), more.reshape(rows.size, -1)
    numbers = lax.ScatterDimensionNumbers((1,), (0,), (0,))
    if windows and values.size < 2**31:
        flat, index, numbers = (
            flat.ravel(),
            index * flat.shape[1],
            numbers._replace(inserted_window_dims=()),
        )
    return lax.scatter_add(flat, index, more, numbers, mode="drop").reshape(values.shape)


def lean(tree: T) -> Callable[[], T]:
    """For a loop to call. Arrays enter it without axes of length one, which XLA would copy."""
    squeezed = jax.tree.map(jnp.squeeze, tree)
    return lambda: _like(squeezed, tree)


class Tiles(NamedTuple):
    """Those of one step: `size` of them from `first` on, but only so `many` from `start` on.

    A slice that would pass the end of a table starts earlier.
    """

    size: int
    first: Int[Array, ""] | None = None
    start: Int[Array, ""] | int = 0
    many: int = 0

    def of(self, table: T) -> T:
        """Their entries in each array. It opens `Bits`."""
        if (first := self.first) is not None:
            table = jax.tree.map(lambda v: cut(v, first, self.size), table)
        return unseal(table)

    def once(self, rows: Int[Array, "tiles ..."]) -> Int[Array, "size ..."]:
        """`of` for the rows that a step adds to: -1 for the tiles of other steps."""
        if self.first is None:
            return rows
        index = lax.broadcasted_iota(np.int32, (self.size, *rows.shape[1:]), 0)
        index += lax.min(self.first, np.int32(len(rows) - self.size))
        return jnp.where(
            (index < self.first) | (index - self.start >= self.many), -1, self.of(rows)
        )

    def put(self, table: Shaped[Array, " tiles"], values: Shaped[Array, " size"]) -> Array:
        """`table`, with `values` for their entries."""
        if self.first is None:
            return values
        return lax.dynamic_update_slice(table, values, [self.first], allow_negative_indices=False)


class Picked(NamedTuple):
    """Like `Tiles`, by rising numbers. Those past the end of the tables only fill the step."""

    numbers: Int[Array, " size"]

    def of(self, table: T) -> T:
        return look_up(table, self.numbers)

    def once(self, rows: Int[Array, " tiles"]) -> Int[Array, " size"]:
        return jnp.where(self.numbers < len(rows), self.of(rows), -1)


def over_picked(
    step: Callable[[T, PyTree, Picked], T],
    carry: T,
    given: PyTree,
    picked: Bool[Array, " tiles"],
    most: int,
) -> T:
    """Like `over_tiles`, for those that are `picked`."""
    tiles, flat = len(picked), _flat(given)
    each = max(min(most, tiles), 1)
    numbers = jnp.where(picked, lax.iota(np.int32, tiles), tiles)
    numbers = lax.sort(jnp.pad(numbers, (0, -tiles % each), constant_values=tiles), is_stable=False)

    def body(k: Array, total: T) -> T:
        return step(total, _like(flat, given), Picked(cut(numbers, k, each)))

    return counted(body, carry, picked.sum(dtype=np.int32), each)


def over_tiles(
    step: Callable[[T, PyTree, Tiles], T],
    carry: T,
    given: PyTree,
    tiles: int,
    most: int,
    cpu: bool,
    start: Int[Array, ""] | None = None,
) -> T:
    """Folds `step(carry, given, some)` over so many `tiles` from `start`, about `most` at once.

    On an accelerator, `step` gets a complex level as `Planes`, and may only `add` to it.
    """
    if not cpu and isinstance(carry, jax.Array) and jnp.iscomplexobj(carry):
        planar = over_tiles(cast(Any, step), Planes.of(carry), given, tiles, most, cpu, start)
        return cast(T, planar.as_complex())
    offset = 0 if start is None else start
    if tiles <= 2 * most:  # a loop would take longer to compile than it saves
        return step(carry, given, Tiles(tiles, start, offset, tiles))
    each, flat = -(-tiles // -(-tiles // max(most, 1))), _flat(given)

    def body(k: Array, total: T) -> T:
        return step(
            total, _like(flat, given), Tiles(each, k if start is None else start + k, offset, tiles)
        )

    return counted(body, carry, np.int32(tiles), each, cpu)


def counted(
    body: Callable[[Array, T], T], carry: T, end: Array | np.int32, step: int = 1, cpu: bool = True
) -> T:
    """`fori_loop` from 0 with one 32-bit counter. Like `over_tiles`, it carries levels flat.

    Counting trips would cost a CPU one more fused loop. Elsewhere it shows the trips to tools.
    """
    if isinstance(end, np.integer):
        trips = -(-end // step)
        if not cpu:
            return counted(lambda k, v: body(k * step, v), carry, np.int32(trips))
        end = np.int32(trips * step)  # XLA finds no trip in `range(0, 1, 4)`

    def advanced(state: tuple) -> tuple:
        return state[0] + step, _flat(body(state[0], _like(state[1], carry)))

    return _like(
        lax.while_loop(lambda v: v[0] < end, advanced, (np.int32(0), _flat(carry)))[1], carry
    )


def _flat(levels: PyTree) -> PyTree:
    """Levels enter a loop as matrices. With a third axis, XLA may copy them in every step."""
    return jax.tree.map(lambda v: v.reshape(len(v), -1) if v.ndim == 3 else v, levels)


def _like(flat: PyTree, levels: PyTree) -> PyTree:
    return jax.tree.map(lambda v, level: v.reshape(level.shape), flat, levels)


def planes(real: Float[Array, "*s"], imag: Float[Array, "*s"], axis: int) -> Float[Array, "..."]:
    """Both along a new axis, for real matrix products. `stack` is many times slower on CPU."""
    real, imag = jnp.expand_dims(real, axis), jnp.expand_dims(imag, axis)
    shape = (*real.shape[:axis], 2, *real.shape[axis + 1 :])
    first = lax.broadcast_in_dim(np.array([True, False]), shape, [axis])
    return lax.select(first, *(jnp.broadcast_to(v, shape) for v in (real, imag)))


def sum_of_products(
    terms: Sequence[tuple[Parts, Parts]], start: Complex[Array, "..."] | None = None
) -> Complex[Array, "..."]:
    """`start + sum((a + ib) (c + id))` in real arithmetic with one output, which fuses best."""
    real, imag = (0.0, 0.0) if start is None else (start.real, start.imag)
    for (a, b), (c, d) in terms:
        real, imag = real + a * c - b * d, imag + a * d + b * c
    return lax.complex(*jnp.broadcast_arrays(real, imag))


def copy_apart(inputs: T, count: int) -> list[T]:
    """Copies that XLA takes for different, so that it computes anew from each what it could share.

    A GPU fuses arithmetic into a sum only if nothing else uses it, and otherwise writes it down.
    """
    copies = []
    for _ in range(count):
        inputs = lax.optimization_barrier(inputs)
        copies.append(inputs)
    return copies


def add_parts(left: Parts, right: Parts) -> Parts:
    return left[0] + right[0], left[1] + right[1]


def multiply_parts(left: Parts, right: Parts) -> Parts:
    (a, b), (c, d) = left, right
    return a * c - b * d, a * d + b * c


def parts(z: Complex[Array, "*s"]) -> Parts:
    return z.real, z.imag


def einsum(formula: str, a: Array, b: Array) -> Array:
    """GPUs and TPUs would otherwise round float32 to fewer bits."""
    return jnp.einsum(formula, a, b, precision="highest")
