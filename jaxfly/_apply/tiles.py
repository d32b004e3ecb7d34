"""What all stages share: windows of buffers, loops over tiles, and the kernel's values."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Complex, Float, Int, PyTree, Shaped

from .._kernel.exponential import cis
from .._kernel.program import Features, Program
from .layout import LANES, Plan, Port, padded

# Elements in the largest array of one loop step. On CPU it stays in cache, yet is large enough
# for XLA to share each operation among cores. Accelerators want all they can get.
CPU_STEP = 1 << 16
ACCELERATOR_STEP = 1 << 24

_SKIP = lax.GatherScatterMode.FILL_OR_DROP


def windows(
    array: Shaped[Array, "n *rest"], start: Int[Array, "*s"], width: int
) -> Shaped[Array, "..."]:
    """`array[start : start + width]` for each start, which must lie inside."""
    n = start.ndim
    dims = lax.GatherDimensionNumbers(tuple(range(n, n + array.ndim)), (), (0,))
    return lax.gather(array, start[..., None], dims, (width, *array.shape[1:]), mode="clip")


def read(
    buffer: Complex[Array, "cols n"], start: Int[Array, "*s"], width: int
) -> Complex[Array, "cols *s width"]:
    """Windows of a buffer; zero where `start` is -1."""
    dims = lax.GatherDimensionNumbers((0, start.ndim + 1), (), (1,))
    sizes = (buffer.shape[0], width)
    return lax.gather(buffer, start[..., None], dims, sizes, mode=_SKIP, fill_value=0)


def add(
    buffer: Complex[Array, "cols n"], start: Int[Array, "*s"], values: Complex[Array, "cols *s w"]
) -> Complex[Array, "cols n"]:
    """The transpose of `read`, added to `buffer`."""
    dims = lax.ScatterDimensionNumbers((0, start.ndim + 1), (), (1,))
    return lax.scatter_add(buffer, start[..., None], values, dims, mode=_SKIP)


def live(port: Port) -> Shaped[Array, "tiles width"]:
    """Which slots of each window are not padding."""
    return jnp.arange(port.width, dtype=port.count.dtype)[None] < port.count[:, None]


def planes(z: Complex[Array, "*s"], axis: int) -> Float[Array, "..."]:
    """Real and imaginary parts along a new axis. `stack` is many times slower on CPU."""
    z = jnp.expand_dims(z, axis)
    first = lax.broadcasted_iota(jnp.int32, (*z.shape[:axis], 2, *z.shape[axis + 1 :]), axis) == 0
    return jnp.where(first, z.real, z.imag)


def multiply_add(
    terms: Sequence[tuple[Array, Array, Array, Array]], start: Complex[Array, "..."] | None = None
) -> Complex[Array, "..."]:
    """`start + sum((a + ib) (c + id))` in real arithmetic with one output, which fuses best."""
    re, im = (0.0, 0.0) if start is None else (start.real, start.imag)
    for a, b, c, d in terms:
        re, im = re + a * c - b * d, im + a * d + b * c
    return lax.complex(*jnp.broadcast_arrays(re, im))


def isolated(function: Callable, *args: PyTree) -> PyTree:
    """`function(*args)`, compiled apart from the code that makes its inputs or uses it.

    XLA:CPU fuses gathers and transposes into arithmetic, which then does not vectorise. It drops
    optimisation barriers before it fuses, but keeps a call that is marked as not inlineable.
    """
    shapes = []

    # Axes of length one stay behind, or XLA would order them anew and copy the array.
    def run(squeezed: PyTree) -> Array:
        out = function(*jax.tree.map(lambda v, like: v.reshape(like.shape), squeezed, args))
        shapes.append(jax.tree.map(jax.typeof, out))
        return jax.tree.map(jnp.squeeze, out)

    out = set_xla_metadata(jax.jit(run)(jax.tree.map(jnp.squeeze, args)), inlineable="false")
    return jax.tree.map(lambda v, like: v.reshape(like.shape), out, shapes[0])


@dataclasses.dataclass(frozen=True)
class Context:
    """The kernel on the sites of both sides, and how to compute on this platform."""

    program: Program
    features: tuple[Features, Features]
    shared: Features
    plan: Plan
    dtype: Any
    cpu: bool

    def isolated(self, function: Callable, *args: PyTree) -> PyTree:
        return isolated(function, *args) if self.cpu else function(*args)

    def loop(self, step: Callable, carry: PyTree, tiles: Any, size: int, unit: int = LANES) -> Any:
        """Folds `step(carry, some_tiles)` over all tiles, in multiples of `unit`.

        Each tile takes `size` elements.
        """
        n = jax.tree.leaves(tiles)[0].shape[0]
        # CPU devices share their cores, so each takes a part of a step.
        room = CPU_STEP // min(self.plan.devices, 8) if self.cpu else ACCELERATOR_STEP
        most = max(room // size, unit)
        steps = -(-n // most)
        each = min(padded(-(-n // steps), unit), n)
        if each == n:
            return step(carry, tiles)

        def body(k: Array, carry: PyTree) -> PyTree:
            start = jnp.minimum(k * each, n - each)  # the last step overlaps the one before
            take = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
            new = start + np.arange(each, dtype=np.int32) >= k * each
            return step(carry, tiles.select(lambda a: take(a, start, each)).blanked(new))

        return lax.fori_loop(np.int32(0), np.int32(-(-n // each)), body, carry)

    def on_windows(self, side: int, start: Array, width: int, phase_only: bool = True) -> Features:
        features = self.features[side]
        features = self.program.for_phase(features) if phase_only else features
        return {k: windows(v, start, width) for k, v in features.items()}

    def on_directions(self, side: int, site: Array | None) -> Features | None:
        """Features of the reference points that demodulate the rows of `side`."""
        if site is None:
            return None
        features = self.program.for_phase(self.features[1 - side])
        return {
            k: v.at[site].get(mode="clip", wrap_negative_indices=False) for k, v in features.items()
        }

    def phase(self, shape: tuple[int, ...], own: Features, other: Features | None) -> Any:
        """The phase between broadcast features; zero for rows that have no direction."""
        if other is None:
            return jnp.zeros(shape, self.dtype)
        shared = self.program.for_phase(self.shared)
        return self.program.pairs(shape, (own, other), shared, self.plan.far_mode, self.cpu, True)

    def cis(self, phase: Array) -> tuple[Array, Array]:
        if self.cpu:
            return cis(phase, self.dtype, self.plan.terms)
        return jnp.cos(phase).astype(self.dtype), jnp.sin(phase).astype(self.dtype)


def each(features: Features | None, function: Callable[[Array], Array]) -> Any:
    return None if features is None else {k: function(v) for k, v in features.items()}
