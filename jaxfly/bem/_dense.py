"""Entries by a product of two triangle rules, and direct sums over whole rows of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._toolkit import Platform, on_platform
from ._green import Layer

UNROLL = 16
ROWS = 8  # in one step of a direct sum
SLOTS = 256  # in one step of `ragged`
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


def ragged(add: Callable[..., Array], total: Array, counts: Int[Array, " items"]) -> Array:
    """`total = add(total, item, k, valid)` for all `k < counts[item]`, many at a time."""
    ends = jnp.cumsum(counts)

    def step(number: Array, total: Array) -> Array:
        slot = number * SLOTS + jnp.arange(SLOTS)
        held = jnp.minimum(slot, ends[-1] - 1)
        item = jnp.searchsorted(ends, held, "right")
        return add(total, item, ends[item] - 1 - held, slot == held)

    return lax.fori_loop(0, -(-ends[-1] // SLOTS), step, total)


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
    dtype, (row, column, entries) = dtype or own.points.dtype, close
    count, origin = len(own.owner), lax.stop_gradient(other.points[:1, :1])
    x, y = (jnp.moveaxis(relative(p.points, origin), 0, -1).astype(dtype) for p in (own, other))
    normals = normals.at[(own if transpose else other).owner].get(mode="clip").T.astype(dtype)
    size, g = min(ROWS, count), f[other.owner]
    slabs = -(-count * len(f) // MASK)
    steps = -(-count // (slabs * size))
    pieces = np.arange(slabs * steps * size, dtype=np.int32).reshape(slabs, steps, size)
    rows = own.owner.at[pieces].get(mode="fill", fill_value=m)

    def sums(some: Array, is_close: Array) -> Array:
        some = jnp.minimum(some, count - 1)
        a, b = x[:, :, some, None], y[:, :, None]
        inputs = (b, a, normals[:, some, None]) if transpose else (a, b, normals[:, None])
        means = on_platform(functools.partial(rule_means, layer), kappa, *inputs)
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
    u = u.at[rows].add(lax.map(slab, (jnp.asarray(pieces), rows)), mode="drop")

    def add(u: Array, g: Array) -> Array:
        return u.at[row].add(entries.astype(f.dtype) * g[column], mode="drop")

    # One column at a time, as there are far more close pairs than rows.
    return lax.map(lambda a: add(*a), (u.T, f.T)).T
