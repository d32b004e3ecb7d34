"""Runs the chain for any number of right-hand sides of any size, in bounded memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._kernel.program import Inputs
from .chain import Chain, Vectors
from .platform import Platform
from .sites import Derivative, Points, Sites
from .tables import Plan

# Right-hand sides go through in groups that share the kernel's values. The levels of a group take
# at most so many bytes.
GROUP_BYTES = 1 << 30
LARGEST_GROUP, SYMBOLIC_GROUP = 32, 8
STEP_ARRAYS = 4  # about how many arrays of a step's size are alive at once

# The values of one side, for `r` right-hand sides.
Factor = Complex[Array, "points components r"]
P = TypeVar("P")


class Engine:
    """Products and gradients on one device."""

    def __init__(
        self, plan: Plan, points: Points, inputs: Inputs, kernel: Derivative, platform: Platform
    ):
        self.shape, self.components = (len(points[0]), len(points[1])), kernel.components
        self.parts = [Sites(plan, points, inputs, kernel, platform)]

    def multiply(self, side: int, f: Factor) -> Factor:
        """The product that ends on `side`."""

        def group(u: Factor, first: Array | int, size: int) -> Factor:
            some = self._as_vectors(lax.dynamic_slice_in_dim(f, first, size, 2))
            v = self._product(side, some, self._count_columns(size)).reshape(*u.shape[:2], size)
            return lax.dynamic_update_slice_in_dim(u, v.astype(u.dtype), first, 2)

        columns, f = f.shape[2], self._filled(f)
        shape = self.shape[side], self.components[side], f.shape[2]
        u = self._in_groups(group, jnp.zeros(shape, f.dtype), f.shape[2])
        return lax.slice_in_dim(u, 0, columns, axis=2) if columns != f.shape[2] else u

    def gradient(self, g: Factor, f: Factor, tangent: int) -> Float[Array, " p"]:
        """The gradient of `Re(g^T K f)` with respect to one of the kernel's tangents."""

        def group(carry: tuple[Array, Array], first: Array | int, size: int) -> tuple[Array, Array]:
            total, done = carry
            a, b = (lax.dynamic_slice_in_dim(v, first, size, 2) for v in (g, f))
            is_new = first + jnp.arange(size, dtype=np.int32) >= done
            a = jnp.where(is_new[None, None], a, 0)
            columns = self._count_columns(size)
            chains = self._lifted(self._as_vectors(a), self._as_vectors(b), columns)
            found = sum(chain.gradient(tangent) for chain in chains)
            return total + found, jnp.asarray(first + size, np.int32)

        g, f = self._filled(g), self._filled(f)
        start = jnp.zeros_like(self.parts[0].inputs[0]), jnp.zeros((), np.int32)
        return self._in_groups(group, start, f.shape[2])[0]

    def _product(self, side: int, f: Vectors, columns: tuple[int, int]) -> Vectors:
        return Chain(self.parts[0], columns).product(side, f)

    def _lifted(self, g: Vectors, f: Vectors, columns: tuple[int, int]) -> list[Chain]:
        """For each part, the levels of both sides."""
        chain = Chain(self.parts[0], columns)
        chain.up(0, g)
        chain.up(1, f)
        return [chain]

    def _count_columns(self, size: int) -> tuple[int, int]:
        """Of each side's levels, for a group of so many right-hand sides."""
        return self.components[0] * size, self.components[1] * size

    def _as_vectors(self, f: Factor) -> Vectors:
        return f.astype(self.parts[0].complex).reshape(len(f), -1)

    def _group_size(self, columns: int) -> int:
        one = sum(level_bytes(part.plan, part.complex.itemsize) for part in self.parts)
        each = max(self.components) * one
        most = max(GROUP_BYTES // each, 1)
        if jax.export.is_symbolic_dim(columns):
            return min(most, SYMBOLIC_GROUP)
        count = -(-columns // min(most, LARGEST_GROUP))
        return -(-columns // count)

    def _filled(self, f: Factor) -> Factor:
        """A symbolic number of columns may be less than a group, so it is filled up with zeros."""
        columns, size = f.shape[2], self._group_size(f.shape[2])
        if not jax.export.is_symbolic_dim(columns):
            return f
        return jnp.pad(f, [(0, 0), (0, 0), (0, jax.core.max_dim(columns, size) - columns)])

    def _in_groups(self, group: Callable[[P, Array | int, int], P], carry: P, columns: int) -> P:
        """Folds `group(carry, first, size)`. The last group may overlap the one before."""
        size = self._group_size(columns)
        if size == columns:
            return group(carry, 0, size)
        count, last = (jnp.asarray(n, np.int32) for n in (-(-columns // size), columns - size))
        return lax.fori_loop(
            np.int32(0),
            count,
            lambda k, carry: group(carry, jnp.minimum(k * size, last), size),
            carry,
        )


def level_bytes(plan: Plan, itemsize: int) -> int:
    """An estimate of the bytes that the levels of one column take at once."""
    sizes = {
        (side, number): level.rows * level.width
        for side, basis in enumerate(plan.bases)
        for number, level in basis.levels.items()
    }
    coupled = {key for coupling in plan.couplings for key in enumerate(coupling.levels)}
    return itemsize * (sum(sizes[key] for key in coupled) + max(sizes.values(), default=1))


def scratch_bytes(plan: Plan, platform: Platform) -> int:
    """An estimate of the memory that an apply takes beside the plan, the input and the result."""
    itemsize = 4 if plan.precision.single else 8
    step = min(platform.step, 4 * itemsize * plan.evaluations)
    return level_bytes(plan, 2 * itemsize) + STEP_ARRAYS * step
