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

Buffers = dict[int, Array]


class Engine:
    """A plan with its kernel evaluated on all sites. `inputs` are those of `program`."""

    def __init__(
        self,
        plan: Plan,
        program: Program,
        points: tuple[Float[Array, "M dx"], Float[Array, "N dy"]],
        inputs: tuple,
        cpu: bool,
    ):
        self.plan, self.inputs, self.cpu = plan, inputs, cpu
        self.lengths = len(points[0]), len(points[1])
        true = plan.couplings[0].ports[0].count[0] >= 0
        parts = [(p, s.anchors.astype(p.dtype)) for p, s in zip(points, plan.sides, strict=True)]
        self.sites = [isolated(true, jnp.concatenate, both) for both in parts]
        dtype = jnp.dtype(jnp.float32) if plan.single else points[0].dtype
        self.complex = jnp.result_type(dtype, 1j)
        x, y, shared = self._features(program, inputs)
        self.context = Context(program, (x, y), shared, plan, dtype, cpu, true)

    def _features(self, program: Program, inputs: tuple) -> tuple:
        sites = [(0, self.sites[0]), (1, self.sites[1]), (None, None)]
        return tuple(program.features(*where, inputs, self.plan.mode, self.cpu) for where in sites)

    def multiply(
        self, side: int, f: Complex[Array, "c r n"], channels: int
    ) -> Complex[Array, "c2 r m"]:
        """The product that ends on `side`. Only side 0 has more than one channel."""

        def group(f: Array) -> Array:
            f, scale = self._normalised(f)
            cols = f.shape[1] * (1 if side else channels)
            sources = self.up(1 - side, f.reshape(-1, f.shape[-1]))
            u = self.down(side, self.across(side, sources, {}, cols, channels), cols)
            return u.reshape(-1, f.shape[1], u.shape[-1]).astype(scale.dtype) * scale

        groups = self._groups(channels, f)
        u = group(groups[0])[None] if len(groups) == 1 else lax.map(group, groups)
        u = jnp.moveaxis(u, 0, 1)
        return u.reshape(len(u), -1, u.shape[-1])[:, : f.shape[1]]

    def gradient(
        self, g: Complex[Array, "c r M"], f: Complex[Array, "1 r N"], tangent: int
    ) -> Float[Array, " p"]:
        """The gradient of `Re(g^T K f)` with respect to one of the kernel's tangents."""
        program, (theta, fixed, tangents) = self.context.program, self.inputs

        def linear(vector: Array) -> tuple:
            moved = [*tangents[:tangent], vector, *tangents[tangent + 1 :]]
            features = self._features(program, (theta, fixed, moved))
            return tuple({k: v for k, v in s.items() if program.is_linear(k)} for s in features)

        features, pull_back = jax.vjp(linear, tangents[tangent])

        # Shared features go along with a side that has to be summed anyway.
        sides = [side for side in (0, 1) if features[side]] or [0] * bool(features[2])

        def column(pair: tuple[Array, Array]) -> Array:
            (g, a), (f, b) = (self._normalised(v[:, None]) for v in pair)
            buffers = [self.up(side, v[:, 0]) for side, v in enumerate((g, f))]
            total = list(jax.tree.map(jnp.zeros_like, features))
            for stage, side in itertools.product(self.plan.couplings, sides):
                g, f = (own[port.buffer] for own, port in zip(buffers, stage.ports, strict=True))
                some = total[side], total[2] if side == sides[0] else {}
                total[side], shared = couple_gradient(self.context, side, stage, (g, f), some)
                total[2] = total[2] | shared
            return pull_back(tuple(total))[0] * (a * b).real.reshape(())

        if f.shape[1] == 1:
            return column((g[:, 0], f[:, 0]))
        return lax.map(column, (jnp.moveaxis(g, 1, 0), jnp.moveaxis(f, 1, 0))).sum(0)

    def up(self, side: int, f: Complex[Array, "cols n"]) -> Buffers:
        """Every buffer of `side`, by the transposes of its stages."""
        buffers = {0: jnp.pad(f, [(0, 0), (0, self.plan.sides[side].sizes[0] - f.shape[1])])}
        for stage in reversed(self.plan.sides[side].stages):
            self.run(side, stage, buffers, len(f), up=True)
        return buffers

    def across(
        self, side: int, sources: Buffers, targets: Buffers, cols: int, channels: int
    ) -> Buffers:
        for stage in self.plan.couplings:
            of, to = stage.ports[1 - side].buffer, stage.ports[side].buffer
            target = self.buffer(side, targets, to, cols)
            targets[to] = couple(self.context, side, stage, sources[of], target, channels)
        return targets

    def down(self, side: int, buffers: Buffers, cols: int) -> Complex[Array, "cols n"]:
        for stage in self.plan.sides[side].stages:
            self.run(side, stage, buffers, cols, up=False)
        return buffers[0][:, : self.lengths[side]]

    def run(self, side: int, stage: Transfer | Leaf, buffers: Buffers, cols: int, up: bool) -> None:
        function: Callable
        if isinstance(stage, Leaf):
            function, ends, extra = leaf, (stage.buffer, 0), [self.sites[side]]
        else:
            function, ends, extra = transfer, (stage.parent_buffer, stage.child_buffer), []
        of, to = ends[::-1] if up else ends
        source, target = (self.buffer(side, buffers, k, cols) for k in (of, to))
        buffers[to] = function(self.context, side, stage, *extra, source, target, up)

    def buffer(self, side: int, buffers: Buffers, index: int, cols: int) -> Array:
        if index in buffers:
            return buffers[index]
        return jnp.zeros((cols, self.plan.sides[side].sizes[index]), self.complex)

    def _normalised(self, f: Complex[Array, "c r n"]) -> tuple[Array, Complex[Array, "1 r 1"]]:
        """`f` in the buffers' type, scaled by a power of two so that float32 can hold it."""
        if f.dtype == self.complex:
            return f, jnp.ones((1, 1, 1), f.dtype)
        largest = jnp.maximum(jnp.abs(f.real), jnp.abs(f.imag)).max((0, 2), keepdims=True)
        power = jnp.clip(jnp.frexp(largest)[1], -1000, 1000)
        one = jnp.ones_like(largest)
        return (f * jnp.ldexp(one, -power)).astype(self.complex), jnp.ldexp(one, power) + 0j

    def _groups(self, channels: int, f: Array) -> Complex[Array, "groups c r n"]:
        each = workspace(self.plan, self.complex.itemsize) * channels
        count = -(-f.shape[1] // min(max(GROUP_BYTES // each, 1), LARGEST_GROUP))
        f = jnp.pad(f, [(0, 0), (0, -f.shape[1] % count), (0, 0)])
        return jnp.moveaxis(f.reshape(len(f), count, -1, f.shape[-1]), 1, 0)


def workspace(plan: Plan, itemsize: int) -> int:
    """An estimate of the bytes that the buffers of one column take at once."""
    coupled = {(s, port.buffer) for c in plan.couplings for s, port in enumerate(c.ports)}
    held = sum(plan.sides[s].sizes[b] for s, b in coupled)
    return itemsize * (held + max(max(side.sizes) for side in plan.sides))
