"""The error of the factors, from some whole columns, some whole rows, and scattered pairs.

The columns pass through every row, so they show a single point that needs a higher rank; the rows
do the same for the other side. The pairs show a feature that is small on both sides. The largest
of the three mean squares counts. The window's error is the same at any values, so the verified
error covers it.
"""

import dataclasses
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
from .._measure.rounding import spread_numbers
from .._measure.tables import HUGE
from .factors import Factors, Group, describe_sides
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
    """Over all channels."""
    (m, n), probes = remainder.sample.shape, remainder.sample.probes
    sides = describe_sides(remainder, [jnp.arange(k, dtype=np.int32) for k in (m, n)])
    sites, count = [side.points for side in sides], max(m, n)
    pairs = spread_numbers(count, m, (5**0.5 - 1) / 2), spread_numbers(count, n, 2**0.5 - 1)
    x, y = (sites[s].take(probes[s]).along(0) for s in (0, 1))
    blocks = [(sites[0].along(1), y), (x, sites[1].along(1))]
    blocks.append((sites[0].take(pairs[0]), sites[1].take(pairs[1])))

    def subtract(left: list[Array], group: Group) -> list[Array]:
        u, v = group
        columns, rows = (
            einsum("rt,rn->tn", v[:, probes[1]], u),
            einsum("rt,rn->tn", u[:, probes[0]], v),
        )
        on_pairs = (u[:, pairs[0]] * v[:, pairs[1]]).sum(0)
        return [a - b for a, b in zip(left, (columns, rows, on_pairs), strict=True)]

    def measure(channel: Int[Array, ""]) -> tuple[Array, list[Array], Array]:
        exact = [remainder.evaluate_whole(*block, channel) for block in blocks]
        factors = Factors(remainder, sides, channel, GROUP)
        residuals = factors.fold(subtract, exact)
        size = jnp.stack([_square(v, remainder.wide).mean() for v in exact]).mean()
        squares = [_square(v, remainder.wide) for v in residuals]
        return size, [squares[0].mean(0), squares[1].mean(0), squares[2].mean()], factors.cross.rank

    channels = jnp.arange(remainder.programs[0][0].channels, dtype=np.int32)
    sizes, squares, ranks = lax.map(measure, channels)
    error = jnp.stack([v.mean() for v in squares]).max()
    at_points = [jnp.sqrt(v.mean(0)) for v in squares[:2]]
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
