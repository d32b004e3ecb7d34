"""The error of the kernel's values in the product's arithmetic, against float64.

It is measured on scattered pairs of points. Those would miss the few close pairs of a singular
kernel, whose differences cancel in float32, so some sources are also put right beside targets.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._apply.platform import Platform
from .._base.digits import restore_digits
from .._kernel.lift import Given, Lift
from .._kernel.program import Entry, How, Mode
from .backend import DEVICE

FEWEST_PAIRS = 4096
CLOSE = 1e-4  # the distance of a close pair, as a part of the extent of the sources
# Sums in float32 need the kernel to stay this far inside the range of that type.
LARGEST_IN_FLOAT32 = 1e30


class Arithmetic(NamedTuple):
    """How a product evaluates the kernel. If `single`, it sums the values in float32."""

    lift: Lift
    mode: Mode
    single: bool


class Rounding(NamedTuple):
    """The relative `error` of the entries, and the root mean square of the `phase`."""

    error: Float[Array, ""]
    phase: Float[Array, ""]


def estimate_rounding_error(
    platform: Platform,
    arithmetic: Arithmetic,
    reference: Lift,
    given: Given,
    shape: tuple[int, int],
    every_point: bool,
) -> Rounding:
    """`reference` is the kernel in float64. With `every_point`, each point is in some pair."""
    count = max(*shape, FEWEST_PAIRS) if every_point else FEWEST_PAIRS
    x = _take_points(given.points[0], spread_numbers(count, shape[0], (5**0.5 - 1) / 2))
    y = _take_points(given.points[1], spread_numbers(count, shape[1], 2**0.5 - 1))
    x, y = x.astype(reference.formula.dtype), y.astype(reference.formula.dtype)
    if arithmetic.single and x.shape == y.shape:
        targets = x[:FEWEST_PAIRS]
        x, y = jnp.vstack([x, targets]), jnp.vstack([y, _put_beside(targets, y)])
    pairs = Given([(x, None), (y, None)], given.inputs)

    exact = _evaluate(platform, reference, "full", pairs)
    parts = exact.real + exact.imag
    is_valid = exact.apart & jnp.isfinite(exact.phase + sum(parts))
    size = sum(part**2 for part in parts)
    error = jnp.zeros_like(size)
    if arithmetic.single:
        rounded = _evaluate(platform, arithmetic.lift, arithmetic.mode, pairs)
        # A phase that is nearly constant may round well by luck, and otherwise in another loop.
        least = np.finfo(rounded.phase.dtype).eps / 8 * exact.phase
        error = size * jnp.clip((rounded.phase - exact.phase) ** 2, least**2, 4)
        for got, part in zip(rounded.real + rounded.imag, parts, strict=True):
            error += (_round_to_float32(got) - part) ** 2

    is_close = jnp.arange(len(x)) >= count
    terms = [jnp.where(is_valid & ~is_close, v / count, 0) for v in (exact.phase**2, size, error)]
    terms += [jnp.where(is_valid & is_close, v / FEWEST_PAIRS, 0) for v in (size, error)]
    phase, size, error, close_size, close_error = DEVICE.sums(terms)
    if not arithmetic.single:
        return Rounding(jnp.zeros_like(phase), jnp.sqrt(phase))

    # A row has about one close pair, which matters only if it outweighs the rest of the row.
    close_size = jnp.maximum(close_size, size * max(shape))
    error = jnp.sqrt(jnp.maximum(_divide(error, size), _divide(close_error, close_size)))
    decades = jnp.abs(jnp.log10(jnp.where(size > 0, size, 1))) / 2
    is_in_range = decades < math.log10(LARGEST_IN_FLOAT32)
    return Rounding(jnp.where(is_in_range & (error < 1), error, 1), jnp.sqrt(phase))


def find_coprime_stride(size: int, share: float) -> int:
    """About that `share` of `size`. Its multiples modulo `size` take every number below it."""
    stride = round(size * share)
    while math.gcd(stride, size) != 1:
        stride += 1
    return stride


def spread_numbers(count: int, size: int, irrational: float) -> Int[Array, " count"]:
    """Numbers below `size` that spread evenly. Any `size` of them in a row are all different."""
    stride = find_coprime_stride(size, irrational)
    # Each further pass is shifted, or two sides of one size would repeat their pairs.
    passes, k = jnp.divmod(jnp.arange(count, dtype=jax.dtypes.canonicalize_dtype(np.int64)), size)
    return (k + passes * round(7 * irrational)) * stride % size


def _take_points(points: tuple, index: Int[Array, " n"]) -> Float[Array, "n d"]:
    return restore_digits(*jax.tree.map(lambda v: v[index], points))


def _put_beside(x: Float[Array, "n d"], y: Float[Array, "m d"]) -> Float[Array, "n d"]:
    """Points near `x` in the bounding box of `y`, which float32 holds exactly."""
    low, high = y.min(0, keepdims=True), y.max(0, keepdims=True)
    return _round_to_float32(jnp.clip(x + CLOSE * (high - low), low, high))


def _evaluate(platform: Platform, lift: Lift, mode: Mode, pairs: Given) -> Entry:
    (x, y), (theta, fixed) = lift.of(pairs)
    axes = jnp.unstack(x, axis=1), jnp.unstack(y, axis=1)
    how = How(mode, platform.cpu)
    return lift.formula.program().evaluate_pairs((len(x),), *axes, (theta, fixed, []), how)


def _round_to_float32(value: Array) -> Array:
    """XLA would remove a pair of casts."""
    return lax.reduce_precision(value, exponent_bits=8, mantissa_bits=23)


def _divide(a: Float[Array, ""], b: Float[Array, ""]) -> Float[Array, ""]:
    return a / jnp.where(b > 0, b, 1)
