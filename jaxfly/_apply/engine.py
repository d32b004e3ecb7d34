"""Runs a plan: up one cluster basis, across the couplings, and down the other."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .._kernel.program import Program
from .coupling import couple, couple_gradient
from .layout import Leaf, Plan, Transfer
from .leaf import leaf
from .tiles import Context, isolated
from .transfer import transfer

# Right-hand sides go through in groups, whose buffers take at most this many bytes together.
GROUP_BYTES = 1 << 29
LARGEST_GROUP = 16

Points = tuple[Float[Array, "M dx"], Float[Array, "N dy"]]
# Buffers by side and number. One that is missing is zero.
Buffers = dict[tuple[int, int], Array]


class Stages:
    """The stages of a plan, with the kernel evaluated on its sites for `inputs`."""

    def __init__(self, plan: Plan, points: Points, program: Program, inputs: tuple, cpu: bool):
        self.plan, self.program, self.inputs, self.cpu = plan, program, inputs, cpu
        both = [(p, s.anchors.astype(p.dtype)) for p, s in zip(points, plan.sides, strict=True)]
        # If a jitted function closes over `op`, XLA would fold these constants, very slowly.
        both = lax.optimization_barrier(both)
        self.sites = [isolated(jnp.concatenate, v) if cpu else jnp.concatenate(v) for v in both]
        dtype = jnp.dtype(jnp.float32) if plan.single else points[0].dtype
        self.complex = jnp.result_type(dtype, 1j)
        x, y, shared = self._features(inputs)
        self.context = Context(program, (x, y), shared, plan, dtype, cpu)

    def _features(self, inputs: tuple) -> tuple:
        sites = [(0, self.sites[0]), (1, self.sites[1]), (None, None)]
        return tuple(self.program.features(*s, inputs, self.plan.mode, self.cpu) for s in sites)

    def buffer(self, buffers: Buffers, side: int, index: int, cols: int) -> Array:
        if (side, index) in buffers:
            return buffers[side, index]
        return self.zeros(side, index, cols, after=next(reversed(buffers.values()), None))

    def zeros(self, side: int, index: int, cols: int, after: Array | None) -> Array:
        """A buffer that waits for `after`, or XLA would allocate all of them at the start."""
        value = 0.0 if after is None else after[0, 0].real
        zero = (value < 0) & (value > 0)
        return jnp.full((cols, self.plan.sides[side].sizes[index]), zero, self.complex)

    def up(self, side: int, buffers: Buffers, cols: int) -> None:
        for stage in reversed(self.plan.sides[side].stages):
            self._run(side, stage, buffers, cols, up=True)

    def sweep(self, side: int, buffers: Buffers, cols: tuple[int, int]) -> None:
        """All stages, towards the points of `side`. `cols` counts the columns of each side."""
        self.up(1 - side, buffers, cols[1 - side])
        for stage in self.plan.couplings:
            of, to = (
                self.buffer(buffers, s, stage.ports[s].buffer, cols[s]) for s in (1 - side, side)
            )
            with jax.named_scope("near" if stage.is_near else "couplings"):
                result = couple(self.context, side, stage, of, to, cols[0] // cols[1])
            buffers[side, stage.ports[side].buffer] = result
        for basis_stage in self.plan.sides[side].stages:
            self._run(side, basis_stage, buffers, cols[side], up=False)

    def _run(
        self, side: int, stage: Transfer | Leaf, buffers: Buffers, cols: int, up: bool
    ) -> None:
        of, to = stage.buffers[:: -1 if up else 1]
        ends = self.buffer(buffers, side, of, cols), self.buffer(buffers, side, to, cols)
        with jax.named_scope("transfers" if stage.buffers[1] else "leaves"):
            if isinstance(stage, Leaf):
                buffers[side, to] = leaf(self.context, side, stage, self.sites[side], *ends, up)
            else:
                buffers[side, to] = transfer(self.context, side, stage, *ends, up)

    def gradient(self, buffers: Buffers, channels: int, tangent: int) -> Float[Array, " p"]:
        """Of the couplings between the buffers of both sides, for one of the kernel's tangents."""
        theta, fixed, tangents = self.inputs

        def linear(vector: Array) -> list:
            moved = [*tangents[:tangent], vector, *tangents[tangent + 1 :]]
            features = self._features((theta, fixed, moved))
            return [{k: v for k, v in s.items() if self.program.is_linear(k)} for s in features]

        features, pull_back = jax.vjp(linear, tangents[tangent])
        total = jax.tree.map(jnp.zeros_like, features)
        # Shared features go along with a side that has to be summed anyway.
        sides = [side for side in (0, 1) if features[side]] or [0] * bool(features[2])
        for stage, side in itertools.product(self.plan.couplings, sides):
            g, f = (
                self.buffer(buffers, s, stage.ports[s].buffer, (channels, 1)[s]) for s in (0, 1)
            )
            some = total[side], total[2] if side == sides[0] else {}
            total[side], shared = couple_gradient(self.context, side, stage, (g, f), some)
            total[2] = total[2] | shared
        return pull_back(total)[0]


class Engine:
    """Products and gradients on one device. Side 0 has `channels` values for each point."""

    def __init__(
        self, plan: Plan, points: Points, channels: int, stages: Callable[[Plan, Points], Stages]
    ):
        self.parts = [stages(plan, points)]
        self.lengths, self.channels = (len(points[0]), len(points[1])), channels

    def multiply(self, side: int, f: Complex[Array, "c r n"]) -> Complex[Array, "c2 r m"]:
        """The product that ends on `side`."""

        def group(f: Array) -> Array:
            f, scale = self._normalised(f)
            r = f.shape[1]
            u = self._product(side, f.reshape(-1, f.shape[-1]), (self.channels * r, r))
            return u.reshape(-1, r, u.shape[-1]).astype(scale.dtype) * scale

        groups = self._groups(f)
        u = group(groups[0])[None] if len(groups) == 1 else lax.map(group, groups)
        u = jnp.moveaxis(u, 0, 1)
        return u.reshape(len(u), -1, u.shape[-1])[:, : f.shape[1]]

    def gradient(
        self, g: Complex[Array, "c r M"], f: Complex[Array, "1 r N"], tangent: int
    ) -> Float[Array, " p"]:
        """The gradient of `Re(g^T K f)` with respect to one of the kernel's tangents."""

        def column(pair: tuple[Array, Array]) -> Array:
            (g, a), (f, b) = (self._normalised(v[:, None]) for v in pair)
            sides = zip(self.parts, self._lifted(0, g[:, 0]), self._lifted(1, f[:, 0]), strict=True)
            total = sum(part.gradient(x | y, self.channels, tangent) for part, x, y in sides)
            return total * (a * b).real.reshape(())

        if f.shape[1] == 1:
            return column((g[:, 0], f[:, 0]))
        return lax.map(column, (jnp.moveaxis(g, 1, 0), jnp.moveaxis(f, 1, 0))).sum(0)

    def _loaded(self, side: int, f: Complex[Array, "cols n"]) -> Buffers:
        spare = self.parts[0].plan.sides[side].sizes[0] - f.shape[1]
        return {(side, 0): jnp.pad(f, [(0, 0), (0, spare)])}

    def _product(self, side: int, f: Complex[Array, "cols n"], cols: tuple[int, int]) -> Array:
        buffers = self._loaded(1 - side, f)
        self.parts[0].sweep(side, buffers, cols)
        return buffers[side, 0][:, : self.lengths[side]]

    def _lifted(self, side: int, f: Complex[Array, "cols n"]) -> list[Buffers]:
        """For each part, every buffer of `side`."""
        buffers = self._loaded(side, f)
        self.parts[0].up(side, buffers, len(f))
        return [buffers]

    def _largest(self, values: Array) -> Array:
        return values.max((0, 2), keepdims=True)

    def _normalised(self, f: Complex[Array, "c r n"]) -> tuple[Array, Complex[Array, "1 r 1"]]:
        """`f` in the buffers' type, scaled by a power of two so that float32 can hold it."""
        if f.dtype == self.parts[0].complex:
            return f, jnp.ones((1, 1, 1), f.dtype)
        largest = self._largest(jnp.maximum(jnp.abs(f.real), jnp.abs(f.imag)))
        power, one = jnp.clip(jnp.frexp(largest)[1], -1000, 1000), jnp.ones_like(largest)
        narrow = (f * jnp.ldexp(one, -power)).astype(self.parts[0].complex)
        return narrow, jnp.ldexp(one, power) + 0j

    def _groups(self, f: Complex[Array, "c r n"]) -> Complex[Array, "groups c r2 n"]:
        each = self.channels * sum(workspace(p.plan, p.complex.itemsize) for p in self.parts)
        count = -(-f.shape[1] // min(max(GROUP_BYTES // each, 1), LARGEST_GROUP))
        f = jnp.pad(f, [(0, 0), (0, -f.shape[1] % count), (0, 0)])
        return jnp.moveaxis(f.reshape(len(f), count, -1, f.shape[-1]), 1, 0)


def workspace(plan: Plan, itemsize: int) -> int:
    """An estimate of the bytes that the buffers of one column take at once."""
    coupled = {(s, port.buffer) for c in plan.couplings for s, port in enumerate(c.ports)}
    held = sum(plan.sides[s].sizes[b] for s, b in coupled)
    return itemsize * (held + max(max(side.sizes) for side in plan.sides))
