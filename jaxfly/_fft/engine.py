"""The product of an FFT plan."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._apply.engine import Engine, Factor
from .._apply.indexing import take_at
from .._apply.platform import Platform
from .._apply.sites import Derivative, Points
from .._base.sealed import unseal
from .._kernel.program import Inputs
from .._kernel.slopes import Along, Slope
from .factors import Factors, Group, describe_sides
from .nufft import Nufft
from .remainder import Remainder
from .tables import FftPlan

TRANSFORMS = 8  # right-hand sides join the factors of a group, up to so many FFTs at once

Vectors = Complex[Array, "columns n"]


class FftEngine(Engine):
    def __init__(
        self, plan: FftPlan, points: Points, inputs: Inputs, kernel: Derivative, platform: Platform
    ):
        self.plan, self.points, self.inputs = plan, points, inputs
        self.kernel, self.platform = kernel, platform

    def multiply(self, side: int, f: Factor) -> Factor:
        return self._multiply(side, f, self.inputs)

    def gradient(self, g: Factor, f: Factor, tangent: int) -> Float[Array, " p"]:
        """A product for each parameter, since each has a remainder of its own."""
        theta, fixed, tangents = self.inputs

        def along(number: Int[Array, ""]) -> Float[Array, ""]:
            unit = (jnp.arange(len(theta)) == number).astype(theta.dtype)
            inputs = theta, fixed, [*tangents[:tangent], unit, *tangents[tangent + 1 :]]
            return (g * self._multiply(0, f, inputs)).real.sum()

        return lax.map(along, jnp.arange(len(theta)))

    def _multiply(self, side: int, f: Factor, inputs: Inputs) -> Factor:
        kernels = [self.kernel._replace(slopes=v) for v in _separate_channels(self.kernel.slopes)]
        given = jnp.split(f, len(kernels), 1) if side else [f] * len(kernels)
        results = []
        for kernel, own in zip(kernels, given, strict=True):
            remainder = Remainder(self.plan.sample, self.points, inputs, kernel, self.platform)
            product = _Product(self.plan, remainder, side, f.shape[2])
            results.append(product.multiply(own, len(self.points[side])).astype(f.dtype))
        return sum(results[1:], results[0]) if side else jnp.concatenate(results, 1)


def _separate_channels(slopes: tuple[Slope, ...]) -> list[tuple[Slope, ...]]:
    """Slopes that append no channels, in the order of the channels that these have."""
    found: list[tuple[Slope, ...]] = [()]
    for slope in slopes:
        if slope is Along.SOLE_PARAM_APPENDED:
            found += [(*own, Along.SOLE_PARAM) for own in found]
        else:
            found = [(*own, slope) for own in found]
    return found


class _Product:
    """Towards `side`, for one derivative of the kernel. Inside, points are in the plan's order."""

    def __init__(self, plan: FftPlan, remainder: Remainder, side: int, columns: int):
        self.plan, self.remainder, self.side = plan, remainder, side
        self.platform, self.grid_side = remainder.platform, plan.sample.side
        most = max(TRANSFORMS // plan.group, 1)
        self.together = 1 if jax.export.is_symbolic_dim(columns) else math.gcd(most, columns)
        transforms, count = plan.group * self.together, len(plan.order)
        self.nufft = Nufft(plan.window, transforms, count, remainder.real, self.platform)
        order = jnp.pad(plan.order, (0, self.nufft.points - count), constant_values=-1)
        self.indices = [plan.slots.ravel(), order][:: -1 if self.grid_side else 1]
        self.sides = describe_sides(remainder, self.indices)
        self.stencils = self.nufft.locate(self.sides[1 - self.grid_side].every.linear)

    def multiply(self, f: Factor, size: int) -> Factor:
        """The result has `size` rows."""
        f = f.astype(np.result_type(self.remainder.real, np.complex64))
        f = take_at(f, self.indices[1 - self.side]).transpose(1, 2, 0)
        components = self.remainder.kernel.components

        def multiply_channel(k: Int[Array, ""]) -> Vectors:
            component = jnp.divmod(k, np.int32(components[1]))[1 - self.side]
            return self._multiply_channel(k, f[component])

        if components == (1, 1):
            u = self._multiply_channel(0, f[0])[None]
        else:
            u = lax.map(multiply_channel, jnp.arange(math.prod(components), dtype=np.int32))
        u = u.reshape(*components, *u.shape[1:]).sum(1 - self.side).transpose(2, 0, 1)
        places = self.plan.places[self.side]
        return take_at(u, jnp.pad(places, (0, size - len(places)), constant_values=-1))

    def _multiply_channel(self, channel: Int[Array, ""] | int, f: Vectors) -> Vectors:
        factors = Factors(self.remainder, self.sides, channel, self.plan.group)
        batches = f.reshape(-1, self.together, f.shape[1])
        multiply = self._to_grid if self.side == self.grid_side else self._to_points

        def add_group(u: Vectors, group: Group) -> Vectors:
            on_grid, free = group[self.grid_side], group[1 - self.grid_side]
            return u + lax.map(functools.partial(multiply, on_grid, free), batches).reshape(u.shape)

        return factors.fold(
            add_group, jnp.zeros((f.shape[0], len(self.indices[self.side])), f.dtype)
        )

    def _to_points(
        self, on_grid: Complex[Array, "group n"], free: Complex[Array, "group m"], f: Vectors
    ) -> Vectors:
        f = self.platform.written(f * self._scales)
        weighted = self.platform.written(f[:, None] * on_grid[None])
        weighted = weighted.reshape(len(f), -1, *self.plan.slots.shape)
        return self.nufft.to_points(self.stencils, weighted, free)

    def _to_grid(
        self, on_grid: Complex[Array, "group n"], free: Complex[Array, "group m"], f: Vectors
    ) -> Vectors:
        u = self.nufft.to_grid(self.stencils, f, free, self.plan.slots.shape)
        u = u.reshape(len(f), self.plan.group, -1)
        terms = [u[:, r] * on_grid[r, None] for r in range(self.plan.group)]
        return self.platform.written(sum(terms[1:], terms[0]) * self._scales)

    @property
    def _scales(self) -> Float[Array, "1 n"]:
        axes = [v.astype(self.remainder.real) for v in unseal(self.plan.scales)]
        return self.platform.written(functools.reduce(jnp.outer, axes)).reshape(1, -1)
