"""The error of the factors, from some whole columns, some whole rows, and scattered pairs.

The columns pass through every row, so they show a single point that needs a higher rank; the rows
do the same for the other side. The pairs show a feature that is small on both sides. The largest
of the three mean squares counts. The window's error is the same at any values, so the verified
error covers it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._apply.platform import Platform
from .._apply.rows import einsum
from .._apply.sites import Derivative, Points
from .._base.pytree import pytree, static
from .._kernel.kernel import Formula
from .._kernel.lift import Given
from .._kernel.slopes import Along
from .._measure.check import Check
from .._measure.interpolation import DERIVATIVE_SIZE
from .._measure.rounding import find_coprime_stride
from .._measure.tables import HUGE
from .factors import POINT_BYTES, Factors, Group, Side, describe_sides
from .remainder import Remainder
from .tables import Sample

GROUP = 8  # the same for all plans, so that planning compiles one check


@pytree
class FftTables:
    """What the check needs beside the `Sample`. The fields are those of `CheckTables`."""

    tangent: Float[Any, " p+dx+dy"]
    turns: Float[Any, " p+dx+dy"]
    mix: Float[Any, "2 channels"]
    dims: tuple[int, int] = static()


class Residuals(NamedTuple):
    """Root mean squares: of the kernel, of the error, and of the error at each side's points."""

    size: Float[Array, ""]
    error: Float[Array, ""]
    at_points: list[Float[Array, " n"]]
    rank: Int[Array, ""]  # the highest of any channel


def measure_residuals(remainder: Remainder) -> Residuals:
    """Over all channels. Points go through in chunks, each of which ends with the probes."""
    (m, n), probes = remainder.sample.shape, remainder.sample.probes
    chunks = -(-max(m, n) * 2 * POINT_BYTES // remainder.platform.step)
    size = -(-max(m, n) // chunks)
    # Target `k` is paired with source `k * stride`. That scatters the pairs, and takes all sources.
    stride = find_coprime_stride(n, 0.618)
    numbers = jnp.arange(chunks * size, dtype=np.int64).reshape(chunks, size)
    indices = [
        jnp.append(own.astype(np.int32), jnp.tile(probes[side], (chunks, 1)), 1).ravel()
        for side, own in enumerate((numbers % m, numbers * stride % n))
    ]
    sides, length = describe_sides(remainder, indices), size + probes.shape[1]

    def subtract(left: list[Array], group: Group) -> list[Array]:
        u, v = group
        columns, rows = einsum("rt,rn->tn", v[:, size:], u), einsum("rt,rn->tn", u[:, size:], v)
        return [a - b for a, b in zip(left, (columns, rows, (u * v).sum(0)), strict=True)]

    def measure_chunk(factors: Factors, number: Array) -> tuple[Array, list[Array]]:
        """The mean square of the kernel, and that of the error at each target, source and pair."""
        x, y = (side.every.cut(number * length, length) for side in sides)
        x_probes, y_probes = (own.cut(jnp.int32(size), length - size).along(0) for own in (x, y))
        blocks = (x.along(1), y_probes), (x_probes, y.along(1)), (x, y)
        exact = [remainder.evaluate_whole(*block, factors.channel) for block in blocks]
        residuals = factors.with_sides([Side(x, length), Side(y, length)]).fold(subtract, exact)
        squares = [_square(v, remainder.wide).reshape(-1, length).mean(0) for v in residuals]
        mean = jnp.stack([_square(v, remainder.wide).mean() for v in exact]).mean()
        return mean, [v[:size] for v in squares]

    def measure_channel(channel: Int[Array, ""]) -> tuple[tuple[Array, list[Array]], Array]:
        factors = Factors(remainder, sides, channel, GROUP)
        measure = functools.partial(measure_chunk, factors)
        return lax.map(measure, jnp.arange(chunks, dtype=np.int32)), factors.cross.rank

    channels = jnp.arange(remainder.programs[0][0].channels, dtype=np.int32)
    (sizes, squares), ranks = lax.map(measure_channel, channels)
    at_targets, at_sources, at_pairs = (v.mean(0).ravel() for v in squares)
    error = jnp.stack([at_targets[:m].mean(), at_sources[:n].mean(), at_pairs.mean()]).max()
    # The inverse of the stride puts the sources back in their order.
    places = jnp.arange(n, dtype=np.int64) * pow(stride, -1, n) % n
    at_points = [jnp.sqrt(at_targets[:m]), jnp.sqrt(at_sources[places])]
    return Residuals(jnp.sqrt(sizes.mean()), jnp.sqrt(error), at_points, ranks.max())


def measure_orders(
    sample: Sample,
    points: Points,
    arguments: tuple,
    formula: Formula,
    order: int,
    platform: Platform,
) -> list[Residuals]:
    """For the kernel and its derivatives up to `order`, with errors relative to their sizes.

    `arguments` are `theta`, `fixed` and the tangent along which to differentiate.
    """
    (theta, fixed, tangent), found = arguments, list[Residuals]()
    for k in range(order + 1):
        kernel, inputs = Derivative(formula, (Along.EVERYTHING,) * k), (theta, fixed, [tangent] * k)
        remainder = Remainder(sample, points, inputs, kernel, platform)
        size, error, at_points, rank = measure_residuals(remainder)
        if found:  # a derivative that has become very small is judged by the values
            size = jnp.maximum(size, found[0].size * DERIVATIVE_SIZE**k)
        unit = jnp.where(size > 0, size, 1)
        error = jnp.where(error / unit < HUGE, error / unit, HUGE)
        found.append(Residuals(size, error, [v / unit for v in at_points], rank))
    return found


@dataclasses.dataclass(frozen=True)
class FftCheck(Check):
    """Its tables are a pair of `FftTables` and a `Sample`."""

    def estimate_approximation(
        self, platform: Platform, tables: Any, given: Given
    ) -> list[Float[Array, ""]]:
        tables, sample = tables
        (x, y), (theta, fixed) = self.reference.of(given)
        arguments = theta, fixed, self.choose_tangent(tables).astype(theta.dtype)
        formula = self.reference.formula
        found = measure_orders(sample, (x, y), arguments, formula, self.order, platform)
        return [own.error for own in found]


def _square(z: Complex[Array, "*s"], dtype: np.dtype) -> Float[Array, "*s"]:
    return z.real.astype(dtype) ** 2 + z.imag.astype(dtype) ** 2
