"""The sum as it is written, a block of rows at a time, in the precision of the kernel throughout.

It is the reference for every plan, and takes over where a plan does not hold. So it is part of
most compiled programs, and is built to compile quickly: a tuned direct sum runs faster.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._kernel.program import Entry, How, Inputs, Terms
from .engine import Engine, Factor
from .platform import Platform
from .rows import Parts, add_parts, copy_apart, einsum, multiply_parts, parts
from .sites import Derivative, Points

# An accelerator never writes down a block that it sums in one fused loop, so that can be large.
FUSED_ENTRIES = 1 << 28


class ExactEngine(Engine):
    """It takes no plan. Only a CPU gets complex arithmetic, since a TPU has no complex128."""

    def __init__(
        self, plan: None, points: Points, inputs: Inputs, kernel: Derivative, platform: Platform
    ):
        self.points, self.inputs, self.platform = points, inputs, platform
        self.kernel, self.program = kernel, kernel.program
        self.real = inputs[0].dtype
        self.how = How("full", platform.cpu)

    def multiply(self, side: int, f: Factor) -> Factor:
        own, other = self._terms(side, self.inputs), self._terms(1 - side, self.inputs)
        shared = self._terms(None, self.inputs)
        n, _, columns = f.shape
        is_fused = self._fuses(columns)
        rows = self._rows_per_block(side, is_fused)
        channels = self.kernel.list_channels(side)
        # For each channel, the component of `f` that it meets.
        meets = {k: f[:, j] for own in channels for j, k in enumerate(own)}
        inputs = [
            (v.real.astype(self.real), v.imag.astype(self.real)) for _, v in sorted(meets.items())
        ]

        def sum_block(block: Terms) -> Factor:
            def kernels(block: Terms = block, other: Terms = other) -> list[Parts]:
                terms = _as_rows(block) | _as_columns(other) | shared
                return self._kernels(self.program.entries((rows, n), terms, self.how))

            if is_fused:
                copies = copy_apart((block, other), 2 * len(inputs))
                sums = _sum_fused([kernels(*copy) for copy in copies], inputs)
            else:
                sums = self._multiply_block(kernels, inputs)
            sums = [functools.reduce(add_parts, [sums[k] for k in own]) for own in channels]
            real, imag = (jnp.stack(v, 1).astype(f.real.dtype) for v in zip(*sums, strict=True))
            return lax.complex(real, imag)

        size = len(self.points[side])
        blocks = _in_blocks(own, size, rows, "edge")
        u = lax.scan(lambda _, block: (None, sum_block(block)), None, blocks, -(-size // rows))[1]
        return u.reshape(-1, *u.shape[2:])[:size]

    def gradient(self, g: Factor, f: Factor, tangent: int) -> Float[Array, " p"]:
        theta, fixed, tangents = self.inputs
        m = len(g)

        def linear_terms(vector: Array) -> list[Terms]:
            inputs = theta, fixed, [*tangents[:tangent], vector, *tangents[tangent + 1 :]]
            return [self.program.linear(self._terms(side, inputs)) for side in (0, 1, None)]

        linear, pull_back = jax.vjp(linear_terms, tangents[tangent])
        targets, sources, shared = (self._terms(side, self.inputs) for side in (0, 1, None))
        shapes = {key: v.shape[1:] for terms in linear for key, v in terms.items()}
        numbers = sum(map(math.prod, shapes.values()))
        is_fused = self._fuses(f.shape[2]) and not any(shapes.values())
        rows = self._rows_per_block(0, is_fused, numbers)

        def find_gradients(block: Terms, g: Factor) -> Terms:
            if not is_fused:
                terms = _as_rows(block) | _as_columns(sources) | shared
                return self._gradients_by_entry(terms, shapes, g, f)
            found: Terms = {}
            for key, copy in zip(shapes, copy_apart((block, sources), len(shapes)), strict=True):
                terms = _as_rows(copy[0]) | _as_columns(copy[1]) | shared
                found |= self._gradients_by_entry(terms, {key: ()}, g, f)
            return found

        def add_block(totals: list[Terms], block: tuple[Terms, Factor]) -> tuple[list, Terms]:
            found = find_gradients(*block)
            of_sources = {k: v + found[k].sum(0) for k, v in totals[0].items()}
            of_shared = {k: v + found[k].sum((0, 1))[None] for k, v in totals[1].items()}
            return [of_sources, of_shared], {k: found[k].sum(1) for k in linear[0]}

        blocks = _in_blocks(targets, m, rows, "edge"), _in_blocks(g, m, rows, "constant")
        zeros = jax.tree.map(jnp.zeros_like, linear[1:])
        totals, of_targets = lax.scan(add_block, zeros, blocks)
        of_targets = {k: v.reshape(-1, *v.shape[2:])[:m] for k, v in of_targets.items()}
        return pull_back([of_targets, *totals])[0]

    def _terms(self, side: int | None, inputs: Inputs) -> Terms:
        axes = () if side is None else jnp.unstack(self.points[side], axis=1)
        return self.program.terms(side, axes, inputs, self.how)

    def _fuses(self, columns: int) -> bool:
        return columns == 1 and self.platform.fuses(self.program)

    def _rows_per_block(self, side: int, is_fused: bool, numbers: int = 0) -> int:
        """A block that is written down, with `numbers` more for each entry, fills one step."""
        m, n = len(self.points[side]), len(self.points[1 - side])
        per_entry = self.real.itemsize * (2 * self.program.channels + numbers)
        rows = self.platform.step // per_entry // n
        if is_fused:
            rows = self.platform.size_fused_step(m, rows, FUSED_ENTRIES // n)
        return min(max(rows, 1), m)

    def _kernels(self, entry: Entry) -> list[Parts]:
        """The kernel in each channel, with zeros for the pairs that are skipped."""
        c, s = self.platform.cis(entry.phase, self.real)
        kernels = []
        for channel, a in enumerate(entry.real):
            real, imag = a * c, a * s
            if entry.imag:
                real, imag = real - entry.imag[channel] * s, imag + entry.imag[channel] * c
            kernels.append((jnp.where(entry.apart, real, 0), jnp.where(entry.apart, imag, 0)))
        return kernels

    def _multiply_block(self, kernels: Callable[[], list[Parts]], f: list[Parts]) -> list[Parts]:
        """The product in each channel, with the block written down."""
        dot = functools.partial(einsum, "mn,nr->mr")
        if self.platform.cpu:
            blocks = self.platform.isolated(lambda: [lax.complex(*z) for z in kernels()])
            return [parts(dot(z, lax.complex(*v))) for z, v in zip(blocks, f, strict=True)]
        pairs = zip(kernels(), f, strict=True)
        return [(dot(a, c) - dot(b, d), dot(a, d) + dot(b, c)) for (a, b), (c, d) in pairs]

    def _gradients_by_entry(
        self, terms: Terms, shapes: dict[int, tuple[int, ...]], g: Factor, f: Factor
    ) -> Terms:
        """What each entry adds to the gradient of `Re(g^T K f)` for the terms in `shapes`.

        They stay apart until the skipped pairs, whose share is not finite, are masked.
        """
        shape = len(g), len(f)
        a, b, c, d = (v.astype(self.real) for v in (*parts(g), *parts(f)))

        def outer(left: Array, right: Array) -> Array:
            return left * right.T if left.shape[1] == 1 else einsum("mr,nr->mn", left, right)

        def form(linear: Terms) -> tuple[Array, Array]:
            entry = self.program.entries(shape, terms | linear, self.how)
            total = jnp.zeros(shape, self.real)
            for k, (real, imag) in enumerate(self._kernels(entry)):
                i, j = divmod(k, f.shape[1])
                total += real * (outer(a[:, i], c[:, j]) - outer(b[:, i], d[:, j]))
                total -= imag * (outer(a[:, i], d[:, j]) + outer(b[:, i], c[:, j]))
            return total.sum(), entry.apart

        def gradients() -> Terms:
            zeros = {k: jnp.zeros((*shape, *own), terms[k].dtype) for k, own in shapes.items()}
            found, apart = jax.grad(form, has_aux=True)(zeros)
            keep = {k: jnp.expand_dims(apart, range(2, v.ndim)) for k, v in found.items()}
            return {k: jnp.where(keep[k], v, 0) for k, v in found.items()}

        return self.platform.isolated(gradients)


def _sum_fused(kernels: list[list[Parts]], f: list[Parts]) -> list[Parts]:
    """The product in each channel. Each of its parts takes its own copy of the `kernels`."""
    sums = []
    for k, (c, d) in enumerate(f):
        real = multiply_parts(kernels[2 * k][k], (c.T, d.T))[0]
        imag = multiply_parts(kernels[2 * k + 1][k], (c.T, d.T))[1]
        sums.append((real.sum(1, keepdims=True), imag.sum(1, keepdims=True)))
    return sums


def _as_rows(terms: Terms) -> Terms:
    return {key: v[:, None] for key, v in terms.items()}


def _as_columns(terms: Terms) -> Terms:
    return {key: v[None] for key, v in terms.items()}


def _in_blocks(tree: PyTree, size: int, rows: int, padding: str) -> PyTree:
    """Splits the first axis of each array, of length `size`, into blocks of so many `rows`."""

    def split(v: Array) -> Array:
        widths = [(0, -size % rows)] + [(0, 0)] * (v.ndim - 1)
        return jnp.pad(v, widths, padding).reshape(-1, rows, *v.shape[1:])

    return jax.tree.map(split, tree)
