"""The frequencies `k(x)`, and the remainder `R = K exp(-i k . n)` of a kernel or its derivative.

The derivative of the phase often has large terms of one point alone, `c(x) + d(y)`, which cancel in
an intensity. They do so only if they multiply the very approximation that the product has. So a
first derivative is split,

    dR = i c(x) R + R i d(y) + rest,

and only the rest gets factors of its own. For a field map or a trajectory, there is no rest.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int, Real

from .._apply.cut import cut
from .._apply.platform import Platform
from .._apply.rows import Parts, einsum, look_up, multiply_parts
from .._apply.sites import Derivative, Points
from .._base.sealed import unseal
from .._kernel.program import Entry, How, Inputs, Terms
from .._kernel.slopes import differentiate_entry
from .tables import Sample


class Sites(NamedTuple):
    """Some points of one side. The first axis of each array runs over them.

    Attributes:
        terms: Those of the kernel; and if its derivative is split, those of the kernel itself.
        linear: For each axis of the grid, the position or the frequency.
        slope: If the derivative is split: `c` or `d`.
    """

    terms: list[Terms]
    linear: list[Real[Array, " n"]]
    slope: Float[Array, " n"] | None

    def take(self, index: Int[Array, " k"]) -> "Sites":
        return look_up(self, index)

    def cut(self, first: Int[Array, ""], count: int) -> "Sites":
        return jax.tree.map(lambda v: cut(v, first, count), self)

    def along(self, axis: int) -> "Sites":
        """Along one of the two axes of a block."""
        return jax.tree.map(lambda v: jnp.expand_dims(v, 1 - axis), self)


class Remainder:
    def __init__(
        self, sample: Sample, points: Points, inputs: Inputs, kernel: Derivative, platform: Platform
    ):
        self.sample, self.kernel, self.platform = unseal(sample), kernel, platform
        self.points = [own[:n] for own, n in zip(points, sample.shape, strict=True)]
        self.how, self.wide = How("full", platform.cpu), inputs[0].dtype
        self.real = np.dtype(np.float32) if sample.single else self.wide
        self.is_split = len(kernel.slopes) == 1
        self.programs = [(kernel.formula.program(kernel.slopes, None, kernel.has_turn), inputs)]
        without_tangents: Inputs = inputs[0], inputs[1], []
        self.plain = kernel.formula.program((), None, kernel.has_turn), without_tangents
        self.programs += [self.plain] * self.is_split
        self.shared = [p.terms(None, (), own, self.how) for p, own in self.programs]

    def list_candidates(self, side: int) -> Int[Array, " c"]:
        """The plan's, and the points that now have the extreme values from tables."""
        extremes = []
        for other, axis in self.kernel.formula.kernel.lifted:
            if other == side:
                values = self.points[side][:, axis]
                extremes += [lax.argmin(values, 0, np.int32), lax.argmax(values, 0, np.int32)]
        own = self.sample.candidates[side]
        return jnp.append(own[: -len(extremes)], jnp.stack(extremes)) if extremes else own

    def describe(self, side: int, index: Int[Array, " n"]) -> Sites:
        """For the points with these numbers. The first point stands in for a missing one."""
        isolated = self.platform.isolated
        axes = isolated(lambda: [look_up(v, index) for v in self.points[side].T])
        terms = isolated(lambda: [p.terms(side, axes, own, self.how) for p, own in self.programs])
        if side == self.sample.side:
            positions = self.sample.positions.T
            linear = isolated(lambda: [look_up(v, index) for v in positions])
        else:
            linear = self._find_frequencies(side, axes)
        return Sites(terms, linear, self._find_slope(side, axes) if self.is_split else None)

    def evaluate(
        self, x: Sites, y: Sites, channel: Int[Array, ""] | int, is_rest: bool
    ) -> Complex[Array, "..."]:
        """Between sites that broadcast. Of a split derivative: the rest, or else the kernel."""

        def entries() -> Complex[Array, "..."]:
            phase, amplitude = self._evaluate_program(x, y, channel, -1)
            if self.is_split and is_rest:
                assert x.slope is not None and y.slope is not None
                (a, b), slope = self._evaluate_program(x, y, channel, 0)[1], x.slope + y.slope
                amplitude = a + slope * amplitude[1], b - slope * amplitude[0]
            for k, n in zip(x.linear, y.linear, strict=True):
                phase -= k.astype(self.wide) * n.astype(self.wide)
            narrow = amplitude[0].astype(self.real), amplitude[1].astype(self.real)
            return lax.complex(*multiply_parts(narrow, self.platform.cis(phase, self.real)))

        return self.platform.isolated(entries)

    def evaluate_whole(
        self, x: Sites, y: Sites, channel: Int[Array, ""] | int
    ) -> Complex[Array, "..."]:
        """Like `evaluate`, for the derivative as it is."""
        if self.is_split:
            x, y = (own._replace(slope=jnp.zeros_like(own.linear[0], self.wide)) for own in (x, y))
        return self.evaluate(x, y, channel, is_rest=True)

    def _evaluate_program(
        self, x: Sites, y: Sites, channel: Int[Array, ""] | int, number: int
    ) -> tuple[Array, Parts]:
        """The phase, and the amplitude in one channel."""
        shape = np.broadcast_shapes(x.linear[0].shape, y.linear[0].shape)
        terms = x.terms[number] | y.terms[number] | self.shared[number]
        entry = self.programs[number][0].entries(shape, terms, self.how)
        real = lax.select_n(channel, *entry.real)
        imag = lax.select_n(channel, *entry.imag) if entry.imag else jnp.zeros_like(real)
        return entry.phase, (real, imag)

    def _find_frequencies(self, side: int, axes: Sequence[Array]) -> list[Float[Array, " n"]]:
        (program, inputs), how = self.plain, self.how._replace(phase_only=True)
        fitted = look_up(self.points[1 - side], self.sample.fitted)
        ends = einsum("ek,kd->ed", self.sample.weights.astype(self.wide), fitted)
        of_ends = program.terms(1 - side, jnp.unstack(ends, axis=1), inputs, how)
        others = self.platform.isolated(lambda: program.terms(side, axes, inputs, how))
        others |= program.terms(None, (), inputs, how)

        def phase(end: int) -> Float[Array, " n"]:
            terms = others | {key: v[end : end + 1] for key, v in of_ends.items()}
            return program.entries(axes[0].shape, terms, how)

        def frequency(axis: int) -> Float[Array, " n"]:
            slope = (phase(2 * axis + 1) - phase(2 * axis)) / (2 * self.sample.reach[axis])
            return jnp.where(jnp.isfinite(slope), slope, 0)  # any frequency gives a right product

        count = len(self.sample.reach)
        return [self.platform.isolated(functools.partial(frequency, k)) for k in range(count)]

    def _find_slope(self, side: int, axes: Sequence[Array]) -> Float[Array, " n"]:
        """The derivative of the phase beside one point of the other side."""
        formula, (slope,) = self.kernel.formula, self.kernel.slopes

        def phase_alone(*args: list) -> Entry:
            phase = formula.entry(*args).phase  # type: ignore[arg-type]
            return Entry(phase, [jnp.ones_like(phase)], [], jnp.ones((), bool))

        def differentiate(x: list, y: list) -> Float[Array, ""]:
            given = phase_alone, slope, self.kernel.has_turn, x, y, *self.programs[0][1]
            found = differentiate_entry(*given).imag[0]  # type: ignore[arg-type]
            return jnp.where(jnp.isfinite(found), found, 0)

        x, y = (list(self.points[s][self.sample.probes[s, 0]]) for s in (0, 1))
        if side == 0:
            return jax.vmap(differentiate, (0, None))(list(axes), y)
        return jax.vmap(differentiate, (None, 0))(x, list(axes)) - differentiate(x, y)
