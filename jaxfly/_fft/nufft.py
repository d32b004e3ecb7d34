"""The non-uniform FFT `u[i] = sum_n exp(i k[i] . n) f[n]`, and its transpose.

The oversampled spectrum is a real *table* with a row for each cell, which has both parts of each
transform. Every axis goes on periodically, so that a window never wraps. A CPU moves a *line* at a
time: the window's cells along the last axis, which make a long vector however few the transforms
are. An accelerator moves rows.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._apply.indexing import as_complex, as_pairs
from .._apply.platform import Platform
from .._apply.rows import look_up
from .._apply.tables import LANES, padded
from .tables import Window
from .window import evaluate_window

_GATHER_LINES = lax.GatherDimensionNumbers((1,), (), (0,))
_SCATTER_LINES = lax.ScatterDimensionNumbers((1,), (), (0,))


class Stencils(NamedTuple):
    """For each point: the first cell of its window, and that cell's offset along each axis."""

    first: Int[Array, "*chunks points"]
    offsets: list[Float[Array, "*chunks points"]]


class Nufft:
    """For so many `transforms` at once. The `points` go through in `chunks` of equal size."""

    def __init__(
        self, window: Window, transforms: int, points: int, real: np.dtype, platform: Platform
    ):
        self.window, self.real, self.platform = window, real, platform
        self.row, self.line = 2 * transforms, padded(2 * transforms * window.width)
        # A line is padded to whole vectors, so the last one needs some more cells.
        self.cells = [n + window.width for n in window.fine]
        self.cells[-1] += LANES // 2
        steps = np.indices((window.width,) * len(window.fine)).reshape(len(window.fine), -1)
        self.steps = np.array(np.ravel_multi_index(tuple(steps), self.cells), np.int32)
        written = len(self.steps) // window.width * self.line if platform.cpu else len(self.steps)
        self.chunks = -(-points * max(written, self.row) * real.itemsize // platform.step)
        self.points = self.chunks * padded(-(-points // self.chunks))

    def locate(self, frequencies: list[Float[Array, " points"]]) -> Stencils:
        def find_window(axis: int) -> tuple[Array, Array]:
            turns, fine = frequencies[axis] * (-0.5 / np.pi), self.window.fine[axis]
            position = (turns - jnp.floor(turns)) * fine
            first = jnp.ceil(position - self.window.width / 2)
            return jnp.where(first < 0, first + fine, first), first - position

        def find_cell() -> Int[Array, " points"]:
            cell: Array | int = 0
            for axis, size in enumerate(self.cells):
                cell = cell * size + find_window(axis)[0].astype(np.int32)
            return jnp.asarray(cell)

        def find_offset(axis: int) -> Float[Array, " points"]:
            return self.platform.isolated(lambda: find_window(axis)[1].astype(self.real))

        found = Stencils(
            self.platform.isolated(find_cell), [*map(find_offset, range(len(self.cells)))]
        )
        return jax.tree.map(lambda v: v.reshape(self.chunks, -1), found)

    def to_points(
        self, stencils: Stencils, f: Complex[Array, "transforms *grid"]
    ) -> Complex[Array, "points transforms"]:
        fine, written = self.window.fine, self.platform.written
        for axis in reversed(range(len(fine))):
            f = _pad_middle(f, 1 + axis, fine[axis])
        spectrum = lax.fft(written(f), "fft", fine)
        table = written(as_pairs(jnp.moveaxis(spectrum, 0, -1))).reshape(*fine, self.row)
        table = jnp.pad(
            table, [*((0, c - n) for c, n in zip(self.cells, fine, strict=True)), (0, 0)]
        )
        for axis, size in enumerate(fine):
            start = written(lax.slice_in_dim(table, 0, self.window.width, axis=axis))
            table = lax.dynamic_update_slice_in_dim(table, start, size, axis)
        u = lax.map(functools.partial(self._interpolate, table.reshape(-1, self.row)), stencils)
        return as_complex(u.reshape(self.points, -1, 2))

    def to_grid(
        self, stencils: Stencils, u: Complex[Array, "points transforms"], grid: tuple[int, ...]
    ) -> Complex[Array, "transforms *grid"]:
        fine, written = self.window.fine, self.platform.written
        rows = written(as_pairs(u)).reshape(self.chunks, -1, self.row)
        size = math.prod(self.cells)
        zeros = jnp.zeros(size * self.row if self.platform.cpu else (size, self.row), self.real)
        table = lax.scan(self._spread, zeros, (stencils, rows))[0].reshape(*self.cells, -1, 2)
        for axis, size in enumerate(fine):
            ends = (lax.slice_in_dim(table, k, k + self.window.width, axis=axis) for k in (0, size))
            table = lax.dynamic_update_slice_in_dim(table, written(lax.add(*ends)), 0, axis)
        spectrum = jnp.moveaxis(as_complex(table[tuple(map(slice, fine))]), -1, 0)
        f = lax.fft(written(spectrum), "fft", fine)
        for axis, cells in enumerate(grid, 1):
            f = _crop_middle(f, axis, cells)
        return written(f)

    def _interpolate(
        self, table: Float[Array, "cells row"], stencils: Stencils
    ) -> Float[Array, "points row"]:
        taps, width = self._evaluate_taps(stencils), self.window.width
        if not self.platform.cpu:
            rows = look_up(table, stencils.first[:, None] + self.steps[None])
            return (self._multiply_taps(taps)[:, :, None] * rows).sum(1)

        def sum_lines(axis: int, first: Int[Array, " points"]) -> Float[Array, "points line"]:
            if axis == len(taps) - 1:
                start = first[:, None] * self.row
                return lax.gather(flat, start, _GATHER_LINES, (self.line,), mode="clip")
            stride = math.prod(self.cells[axis + 1 :])
            terms = [
                taps[axis][:, k, None] * sum_lines(axis + 1, first + k * stride)
                for k in range(width)
            ]
            return sum(terms[1:], terms[0])

        flat = table.ravel()
        lines = self.platform.isolated(lambda: sum_lines(0, stencils.first))
        terms = [
            taps[-1][:, k, None] * lines[:, k * self.row :][:, : self.row] for k in range(width)
        ]
        return self.platform.written(sum(terms[1:], terms[0]))

    def _spread(self, table: Array, chunk: tuple[Stencils, Array]) -> tuple[Array, None]:
        (stencils, rows), written = chunk, self.platform.written
        taps, width = self._evaluate_taps(stencils), self.window.width
        if not self.platform.cpu:
            more = self._multiply_taps(taps)[:, :, None] * rows[:, None]
            return table.at[stencils.first[:, None] + self.steps[None]].add(more), None
        lines = written(taps[-1][:, :width, None] * rows[:, None]).reshape(len(rows), -1)
        lines = jnp.pad(lines, [(0, 0), (0, self.line - lines.shape[1])])
        if taps[:-1]:
            weights = self._multiply_taps(taps[:-1])
            lines = written(written(weights)[:, :, None] * written(lines)[:, None])
        starts = written((stencils.first[:, None] + self.steps[None, ::width]) * self.row)
        given = starts.reshape(-1, 1), lines.reshape(-1, self.line)
        return lax.scatter_add(table, *given, _SCATTER_LINES, mode="clip"), None

    def _evaluate_taps(self, stencils: Stencils) -> list[Float[Array, "points lanes"]]:
        """The window along each axis. A CPU fills whole vectors, whose rest is not read."""
        width = self.window.width
        steps = np.arange(padded(width) if self.platform.cpu else width, dtype=self.real)

        def evaluate(offset: Array, beta: float) -> Array:
            return evaluate_window(jnp, (offset[:, None] + steps[None]) * (2 / width), beta)

        axes = zip(stencils.offsets, self.window.betas, strict=True)
        return [self.platform.isolated(functools.partial(evaluate, *axis)) for axis in axes]

    def _multiply_taps(self, taps: list[Array]) -> Float[Array, "points cells"]:
        weights = taps[0][:, : self.window.width]
        for own in taps[1:]:
            weights = weights[:, :, None] * own[:, None, : self.window.width]
            weights = weights.reshape(len(own), -1)
        return weights


def _pad_middle(values: Array, axis: int, size: int) -> Array:
    """Moves the middle cell to the front, as the FFT has it, with zeros between both ends."""
    low, high = jnp.split(values, [values.shape[axis] // 2], axis)
    gap = (*values.shape[:axis], size - values.shape[axis], *values.shape[axis + 1 :])
    return jnp.concatenate([high, jnp.zeros(gap, values.dtype), low], axis)


def _crop_middle(values: Array, axis: int, cells: int) -> Array:
    """The transpose of `_pad_middle`."""
    high, _, low = jnp.split(values, [cells - cells // 2, values.shape[axis] - cells // 2], axis)
    return jnp.concatenate([low, high], axis)
