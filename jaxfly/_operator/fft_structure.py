"""An FFT plan as one block `V S`, for inspection.

The grid takes part with its own points. The basis `V` of the free side interpolates from the
oversampled spectrum and weights by the left factors. The coupling `S` weights by the right factors
and is the FFT. Both are dense here, so they suit small problems only.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._apply.interpolation import tensor_grid
from .._apply.platform import CPU
from .._apply.sites import Derivative
from .._base.host import on_host
from .._base.programs import compiled
from .._fft.factors import Factors, Group, describe_sides
from .._fft.remainder import Remainder
from .._fft.tables import FftPlan, Sample
from .._fft.window import evaluate_window
from .._kernel.kernel import Formula
from .structure import Basis, Block, Structure


class _Factorisation(NamedTuple):
    """The factors of all channels, one after another, in the user's order of the points."""

    factors: list[Complex[np.ndarray, "rank n"]]
    channel: Int[np.ndarray, " rank"]
    frequencies: Float[np.ndarray, "axes m"]


class FftStructure(Structure):
    def __init__(
        self, plan: FftPlan, formula: Formula, points: Sequence[np.ndarray], inputs: tuple
    ):
        self._plan, self._formula, self._points, self._inputs = plan, formula, points, inputs
        self.ranges = np.array([[(0, size) for size in plan.shape]])
        self.direct = np.zeros(1, bool)

    def _make_block(self, index: int) -> Block:
        free = 1 - self._plan.sample.side
        basis = _Spectrum(self, free, 0, range(1)[index])
        bases = (None, basis) if free else (basis, None)
        return _FftBlock(self, *map(np.arange, self._plan.shape), bases)  # type: ignore[arg-type,call-arg]

    def boxes(self, side: int) -> list[tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "n d"]]]:
        points = self._points[side]
        return [(points.min(0, keepdims=True), points.max(0, keepdims=True))]

    @functools.cached_property
    def _factorisation(self) -> _Factorisation:
        given: tuple = self._formula, self._plan.sample, tuple(self._points), (*self._inputs, [])
        with on_host():
            channels = range(math.prod(self._formula.channels))
            found = jax.device_get([_find_factors(*given, np.int32(k)) for k in channels])
        ranks = [int(rank) for rank, *_ in found]
        factors = [np.vstack([own[s][:rank] for rank, own, _ in found]) for s in (0, 1)]
        return _Factorisation(factors, np.repeat(channels, ranks), found[0][2])


@dataclasses.dataclass(frozen=True)
class _Spectrum(Basis):
    """Its nodes are the frequencies of the oversampled grid, once for each factor."""

    _structure: FftStructure = dataclasses.field(repr=False)

    @property
    def indices(self) -> Int[np.ndarray, " n"]:
        return np.arange(self._structure._plan.shape[self.side])

    @functools.cached_property
    def nodes(self) -> Float[np.ndarray, "nodes axes"]:
        fine, rank = self._structure._plan.window.fine, len(self._structure._factorisation.channel)
        return np.tile(tensor_grid([[*2 * np.pi * np.fft.fftfreq(n)] for n in fine]).T, (rank, 1))

    @property
    def direction(self) -> None:
        return None

    @property
    def _children(self) -> list[Basis]:
        return []

    def leaf(self) -> Complex[np.ndarray, "n nodes"]:
        found, window = self._structure._factorisation, self._structure._plan.window
        out = found.factors[self.side].T
        for k, fine, beta in zip(found.frequencies, window.fine, window.betas, strict=True):
            turns = np.fft.fftfreq(fine) - k[:, None] / (2 * np.pi)
            z = (turns - np.rint(turns)) * fine * 2 / window.width
            taps = np.where((-1 < z) & (z <= 1), evaluate_window(np, z, beta), 0)
            out = (out[:, :, None] * taps[:, None]).reshape(len(out), -1)
        return out


@dataclasses.dataclass(frozen=True)
class _FftBlock(Block):
    _structure: FftStructure = dataclasses.field(repr=False)

    def coupling(self) -> Complex[np.ndarray, "*channels p q"]:
        plan, found = self._structure._plan, self._structure._factorisation
        side, positions = plan.sample.side, plan.sample.positions
        basis: Any = self.bases[1 - side]
        weights = found.factors[side]
        for scale, along in zip(plan.scales, positions.T, strict=True):
            weights = weights * scale[along + len(scale) // 2]
        waves = np.exp(1j * basis.nodes @ positions.T) * np.repeat(weights, plan.fine_cells, 0)
        channels = self._structure._formula.channels
        own = np.repeat(found.channel, plan.fine_cells) == np.arange(math.prod(channels))[:, None]
        out = (own[:, :, None] * waves).reshape(*channels, *waves.shape)
        return out if side else np.swapaxes(out, -1, -2)


@compiled(1)
def _find_factors(
    formula: Formula, sample: Sample, points: tuple, inputs: tuple, channel: Int[Array, ""]
) -> tuple[Int[Array, ""], Group, Float[Array, "axes m"]]:
    """The rank, the factors with zeros beyond it, and the frequencies."""
    remainder = Remainder(sample, points, inputs, Derivative(formula), CPU)
    sides = describe_sides(remainder, [jnp.arange(n) for n in sample.shape])
    factors = Factors(remainder, sides, channel, sample.most)
    kind = factors.cross.mixes.dtype
    found = factors.fold(
        lambda _, group: group, [jnp.zeros((sample.most, n), kind) for n in sample.shape]
    )
    return factors.cross.rank, found, jnp.stack(sides[1 - sample.side].points.linear)
