"""Entries by a product of two triangle rules, and direct sums over whole rows of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._toolkit import Platform, add_at, on_platform, take_at
from ._green import Layer

UNROLL = 16
ROWS = 8  # in one step of a direct sum on a CPU
SLOTS, ACCELERATOR_SLOTS = 256, 1 << 14  # in one step of `ragged`
MASK = 1 << 24  # entries that are marked as close or not at once


def rule_means(
    layer: Layer,
    platform: Platform,
    kappa: Array,
    x: Float[Array, "p 4 ..."],
    y: Float[Array, "q 4 ..."],
    normals: Float[Array, "3 ..."],
    shift: Float[Array, "3 ..."] | None = None,
) -> Complex[Array, "..."]:
    """The sum of the kernel over weighted points on each side, with `x` moved by `shift`."""

    def values(y: Array, point: Array) -> Array:
        at = [point[k] if shift is None else point[k] + shift[k] for k in range(3)]
        z: Any = [at[k][None] - y[:, k] for k in range(3)]
        height: Any = layer.double and sum(z[k] * normals[k][None] for k in range(3))
        squared, weight = jnp.asarray(sum(c * c for c in z)), point[3][None] * y[:, 3]
        return layer.values(kappa, squared, height, weight, platform)

    if not platform.cpu:
        return jax.vmap(values, (None, 0))(y, x).sum((0, 1))

    @jax.checkpoint
    def term(point: Array) -> Array:
        # Guarded, or the loop's slicing of `x` would fuse into the kernel and make it scalar.
        return _total(platform.guarded(values, y, point))

    shape = np.broadcast_shapes(x.shape[2:], y.shape[2:])
    start = jnp.zeros_like(y, jnp.result_type(y, 1j), shape)
    return lax.scan(lambda u, point: (u + term(point), None), start, x)[0]


def relative(points: Float[Array, "... 4"], origin: Float[Array, "... 4"]) -> Float[Array, "... 4"]:
    """Weighted points as seen from `origin`."""
    return points - jnp.where(np.arange(4).reshape(*[1] * (origin.ndim - 1), 4) < 3, origin, 0)


def _total(values: Complex[Array, "q ..."]) -> Complex[Array, "..."]:
    return sum(values[1:], values[0]) if len(values) <= UNROLL else values.sum(0)


def ragged(
    platform: Platform,
    add: Callable[..., Array],
    total: Array,
    counts: Int[Array, " items"],
    most: float = np.inf,
) -> Array:
    """`total = add(total, item, k, valid)` for all `k < counts[item]`, many at a time.

    If `most`, a bound on the sum of the counts, fits one step, there is no loop.
    """
    ends = jnp.cumsum(counts)
    slots = int(min(most, SLOTS if platform.cpu else ACCELERATOR_SLOTS))

    def step(number: Array | int, total: Array) -> Array:
        slot = number * slots + jnp.arange(slots)
        held = jnp.minimum(slot, ends[-1] - 1)
        item = jnp.searchsorted(ends, held, "right")
        return add(total, item, ends[item] - 1 - held, slot == held)

    if most <= slots:
        return step(0, total)
    return lax.fori_loop(0, -(-ends[-1] // slots), step, total)


class WeightedPoints(NamedTuple):
    """Weighted points, and the row or column to which each piece of them belongs."""

    points: Float[Array, "pieces size 4"]
    owner: Int[Array, " pieces"]


def summed(
    layer: Layer,
    kappa: Array,
    m: int,
    own: WeightedPoints,
    other: WeightedPoints,
    normals: Float[Array, "_ 3"],
    close: tuple[Int[Array, " k"], Int[Array, " k"], Complex[Array, " k"]],
    f: Complex[Array, "n r"],
    transpose: bool = False,
    dtype: Any = None,
) -> Complex[Array, "m r"]:
    """The product with the means between `own` and `other`, but for the given `close` entries.

    The rows of `own` ascend, and what has the row `m` is skipped. `normals` belong to the
    columns, or with `transpose` to the rows.
    """
    row, column, entries = close
    apart = functools.partial(_sum_apart, layer, m, transpose, dtype or own.points.dtype)
    u = on_platform(apart, kappa, own, other, normals, (row, column), f)

    def add(u: Array, g: Array) -> Array:
        return add_at(u, row, entries.astype(f.dtype) * take_at(g, column))

    # One column at a time, as there are far more close pairs than rows.
    return lax.map(lambda a: add(*a), (u.T, f.T)).T


def _sum_apart(
    layer: Layer,
    m: int,
    transpose: bool,
    dtype: Any,
    platform: Platform,
    kappa: Array,
    own: WeightedPoints,
    other: WeightedPoints,
    normals: Float[Array, "_ 3"],
    close: tuple[Int[Array, " k"], Int[Array, " k"]],
    f: Complex[Array, "n r"],
) -> Complex[Array, "m r"]:
    """`summed`, with zeros for the `close` entries."""
    count, origin = len(own.owner), lax.stop_gradient(other.points[:1, :1])
    x, y = (jnp.moveaxis(relative(p.points, origin), 0, -1).astype(dtype) for p in (own, other))
    normals = normals.at[(own if transpose else other).owner].get(mode="clip").T.astype(dtype)
    row_bytes = len(x) * len(y) * len(other.owner) * x.dtype.itemsize
    size = min(ROWS if platform.cpu else max(platform.step // row_bytes, 1), count)
    (row, column), g = close, take_at(f, other.owner)
    slabs = -(-count * len(f) // MASK)
    steps = -(-count // (slabs * size))
    pieces = np.arange(slabs * steps * size, dtype=np.int32).reshape(slabs, steps, size)
    rows = own.owner.at[pieces].get(mode="fill", fill_value=m)

    def sums(some: Array, is_close: Array) -> Array:
        some = jnp.minimum(some, count - 1)
        a, b = x[:, :, some, None], y[:, :, None]
        inputs = (b, a, normals[:, some, None]) if transpose else (a, b, normals[:, None])
        means = rule_means(layer, platform, kappa, *inputs)
        means = jnp.where(is_close[:, other.owner], 0, means)
        return jnp.dot(means.astype(f.dtype), g, precision="highest")

    @jax.checkpoint
    def slab(indices: tuple[Array, Array]) -> Array:
        first, height = indices[1][0, 0], min(steps * size, m)
        at = jnp.where(row < first, height, row - first)
        is_close = jnp.zeros((height, len(f)), bool).at[at, column].set(True, mode="drop")

        @jax.checkpoint
        def step(indices: tuple[Array, Array]) -> Array:
            (some, rows), zeros = indices, jnp.zeros_like(g, shape=(size, f.shape[1]))
            mask = is_close.at[rows - first].get(mode="clip")
            return lax.cond(rows[0] < m, sums, lambda *_: zeros, some, mask)

        return lax.map(step, indices)

    u = jnp.zeros_like(f, shape=(m, f.shape[1]))
    return add_at(u, rows, lax.map(slab, (jnp.asarray(pieces), rows)))
