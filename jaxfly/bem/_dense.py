"""Entries by a product of two triangle rules, and direct sums over whole rows of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._toolkit import Platform, on_platform
from ._green import Layer
from ._rules import triangle_rule

UNROLL = 16
ROWS = 8  # in one step of a direct sum


def rule_means(
    layer: Layer,
    platform: Platform,
    kappa: Array,
    x: Float[Array, "p 3 ..."],
    y: Float[Array, "q 3 ..."],
    normals: Float[Array, "3 ..."],
) -> Complex[Array, "..."]:
    """The mean of the kernel by a rule on each side; a single point is a rule too."""
    wx, wy = (triangle_rule(len(p))[1] if len(p) > 1 else np.ones(1) for p in (x, y))
    inner = jnp.asarray(wy, y.dtype).reshape(-1, *[1] * (y.ndim - 2))

    @jax.checkpoint
    def term(point: Array, weight: Array) -> Array:
        z: Any = [point[k][None] - y[:, k] for k in range(3)]
        height: Any = layer.double and sum(z[k] * normals[k][None] for k in range(3))
        values = layer.values(
            kappa, jnp.asarray(sum(c * c for c in z)), height, weight * inner, platform
        )
        return platform.guarded(_total, values)

    shape = np.broadcast_shapes(x.shape[2:], y.shape[2:])
    start = jnp.zeros_like(y, jnp.result_type(y, 1j), shape)
    return lax.scan(lambda u, a: (u + term(*a), None), start, (x, jnp.asarray(wx, x.dtype)))[0]


def _total(values: Complex[Array, "q ..."]) -> Complex[Array, "..."]:
    return sum(values[1:], values[0]) if len(values) <= UNROLL else values.sum(0)


def summed(
    layer: Layer,
    kappa: Array,
    own: Float[Array, "m p 3"],
    other: Float[Array, "n q 3"],
    normals: Float[Array, "_ 3"],
    close: tuple[Int[Array, " k"], Int[Array, " k"], Complex[Array, " k"]],
    f: Complex[Array, "n r"],
    transpose: bool = False,
    dtype: Any = None,
) -> Complex[Array, "m r"]:
    """The product with the means between `own` and `other`, but for the given `close` entries.

    `normals` belong to `other`, or with `transpose` to `own`.
    """
    dtype, (row, column, entries) = dtype or own.dtype, close
    size, origin = min(ROWS, len(own)), lax.stop_gradient(other[:1, :1])
    own, other = (jnp.moveaxis(p - origin, 0, -1).astype(dtype) for p in (own, other))
    normals = normals.T.astype(dtype)

    @jax.checkpoint
    def step(first: Array) -> Array:
        some = jnp.minimum(first + jnp.arange(size), own.shape[-1] - 1)
        a, b = own[:, :, some, None], other[:, :, None]
        inputs = (b, a, normals[:, some, None]) if transpose else (a, b, normals[:, None])
        means = on_platform(functools.partial(rule_means, layer), kappa, *inputs)
        at = jnp.where(row < first, size, row - first)
        means = means.at[at, column].set(entries.astype(means.dtype), mode="drop")
        return jnp.dot(means.astype(f.dtype), f, precision="highest")

    firsts = np.arange(0, own.shape[-1], size, dtype=np.int32)
    return lax.map(step, firsts).reshape(-1, f.shape[1])[: own.shape[-1]]
