"""The non-uniform FFT `u[i] = sum_n exp(i k[i] . n) f[n]`, and its transpose.

The oversampled spectrum is a real *table* with a row for each cell, which has both parts of each
transform. Every axis goes on periodically, so that a window never wraps. A CPU moves a *line* at a
time: the window's cells along the last axis, which make a long vector however few the transforms
are. An accelerator moves rows.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._apply.cut import cut
from .._apply.indexing import as_complex, as_pairs
from .._apply.platform import Platform
from .._apply.rows import Parts, add, look_up, parts, sum_of_products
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
    """For so many `transforms` at once. The `points` go through in `chunks` of one `size`."""

    def __init__(
        self, window: Window, transforms: int, points: int, real: np.dtype, platform: Platform
    ):
        self.window, self.real, self.platform = window, real, platform
        self.row, self.line = 2 * transforms, padded(2 * transforms * window.width)
        # A line is padded to whole vectors, so the last one needs some more cells.
        self.cells = [n + window.width for n in window.fine]
        self.cells[-1] += LANES // 2
        self.cells = [n | 1 for n in self.cells]  # so even and odd cells alternate on every axis
        steps = np.indices((window.width,) * len(window.fine)).reshape(len(window.fine), -1)
        self.steps = np.array(np.ravel_multi_index(tuple(steps), self.cells), np.int32)
        written = len(self.steps) // window.width * self.line if platform.cpu else len(self.steps)
        self.chunks = -(-points * max(written, self.row) * real.itemsize // platform.step)
        self.size = padded(-(-points // self.chunks))
        self.points = self.chunks * self.size

    def locate(self, frequencies: list[Float[Array, " n"]]) -> Stencils:
        """Frequencies beyond the `points` are not read."""

        def find_window(axis: int) -> tuple[Array, Array]:
            turns, fine = frequencies[axis][: self.points] * (-0.5 / np.pi), self.window.fine[axis]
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
        self,
        stencils: Stencils,
        f: Complex[Array, "columns group *grid"],
        weights: Complex[Array, "group points"],
    ) -> Complex[Array, "columns points"]:
        """For each column, the sum of its transforms with these `weights`."""
        fine, written = self.window.fine, self.platform.written
        columns, group, *grid = f.shape
        margins = [(0, 0), *self._list_margins(grid)]
        spectrum = lax.fft(written(jnp.pad(f.reshape(-1, *grid), margins)), "fft", fine)
        spare = [(0, c - n) for c, n in zip(self.cells, fine, strict=True)]
        table = as_pairs(jnp.moveaxis(spectrum, 0, -1))
        table = written(jnp.pad(table, [*spare, (0, 0), (0, 0)]))
        table = self._wrap(table.reshape(-1, self.row), is_outward=True)

        def sum_chunk(chunk: tuple[Stencils, Array]) -> Complex[Array, "size columns"]:
            rows = self._interpolate(table, chunk[0])
            u, own = rows.reshape(-1, columns, group, 2), cut(weights, chunk[1], self.size, 1)

            def term(r: int) -> tuple[Parts, Parts]:
                return (u[:, :, r, 0], u[:, :, r, 1]), parts(own[r, :, None])

            return self.platform.isolated(lambda: sum_of_products([*map(term, range(group))]))

        return lax.map(sum_chunk, (stencils, self._starts)).reshape(self.points, columns).T

    def to_grid(
        self,
        stencils: Stencils,
        u: Complex[Array, "columns points"],
        weights: Complex[Array, "group points"],
        grid: Sequence[int],
    ) -> Complex[Array, "columns group *grid"]:
        """The transpose of `to_points`."""
        fine, written = self.window.fine, self.platform.written

        def spread_chunk(table: Array, chunk: tuple[Stencils, Array]) -> tuple[Array, None]:
            some, own = (cut(v, chunk[1], self.size, 1).T for v in (u, weights))
            rows = written(as_pairs(written(some[:, :, None] * own[:, None])))
            return self._spread(table, chunk[0], rows.reshape(-1, self.row)), None

        size = math.prod(self.cells)
        zeros = jnp.zeros(size * self.row if self.platform.cpu else (size, self.row), self.real)
        table = lax.scan(spread_chunk, zeros, (stencils, self._starts))[0]
        table = self._wrap(table.reshape(-1, self.row), is_outward=False).reshape(
            *self.cells, -1, 2
        )
        spectrum = jnp.moveaxis(as_complex(table[tuple(map(slice, fine))]), -1, 0)
        f = lax.fft(written(spectrum), "fft", fine)
        middle = [slice(before, -after or None) for before, after in self._list_margins(grid)]
        return written(f[:, *middle]).reshape(len(u), len(weights), *grid)

    @property
    def _starts(self) -> Int[Array, " chunks"]:
        return jnp.arange(self.chunks, dtype=np.int32) * self.size

    def _wrap(
        self, table: Float[Array, "cells row"], is_outward: bool
    ) -> Float[Array, "cells row"]:
        """Adds the first cells of each axis to those that repeat them beyond its end, or back."""
        for axis, size in enumerate(self.window.fine):
            slab = [*self.cells[:axis], self.window.width, *self.cells[axis + 1 :]]
            first = jnp.ravel_multi_index([*jnp.indices(slab, np.int32, True)], self.cells, "clip")
            beyond = first + size * math.prod(self.cells[axis + 1 :])
            source, target = (first, beyond) if is_outward else (beyond, first)
            rows = self.platform.written(look_up(table, source.ravel()))
            table = add(table, target.ravel(), rows, windows=self.platform.cpu)
        return table

    def _list_margins(self, grid: Sequence[int]) -> list[tuple[int, int]]:
        """The zeros around the grid, whose middle cell is that of the oversampled one."""
        befores = [fine // 2 - n // 2 for fine, n in zip(self.window.fine, grid, strict=True)]
        return [(k, f - n - k) for k, f, n in zip(befores, self.window.fine, grid, strict=True)]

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

    def _spread(self, table: Array, stencils: Stencils, rows: Float[Array, "points row"]) -> Array:
        written = self.platform.written
        taps, width = self._evaluate_taps(stencils), self.window.width
        if not self.platform.cpu:
            more = self._multiply_taps(taps)[:, :, None] * rows[:, None]
            return table.at[stencils.first[:, None] + self.steps[None]].add(more)
        lines = written(taps[-1][:, :width, None] * rows[:, None]).reshape(len(rows), -1)
        lines = jnp.pad(lines, [(0, 0), (0, self.line - lines.shape[1])])
        if taps[:-1]:
            weights = self._multiply_taps(taps[:-1])
            lines = written(written(weights)[:, :, None] * written(lines)[:, None])
        starts = written((stencils.first[:, None] + self.steps[None, ::width]) * self.row)
        given = starts.reshape(-1, 1), lines.reshape(-1, self.line)
        return lax.scatter_add(table, *given, _SCATTER_LINES, mode="clip")

    def _evaluate_taps(self, stencils: Stencils) -> list[Float[Array, "points lanes"]]:
        """The window along each axis. A CPU fills whole vectors, whose rest is not read.

        The FFT counts from the first cell, not from the middle, which negates its odd cells.
        """
        width = self.window.width
        steps = np.arange(padded(width) if self.platform.cpu else width, dtype=self.real)[None]

        def evaluate(axis: int) -> Float[Array, "points lanes"]:
            z = (stencils.offsets[axis][:, None] + steps) * (2 / width)
            taps = evaluate_window(jnp, z, self.window.betas[axis]) * (1 - steps % 2 * 2)
            return (
                taps if axis else taps * (1 - 2 * (stencils.first[:, None] & 1)).astype(self.real)
            )

        axes = range(len(self.cells))
        return [self.platform.isolated(functools.partial(evaluate, axis)) for axis in axes]

    def _multiply_taps(self, taps: list[Array]) -> Float[Array, "points cells"]:
        weights = taps[0][:, : self.window.width]
        for own in taps[1:]:
            weights = weights[:, :, None] * own[:, None, : self.window.width]
            weights = weights.reshape(len(own), -1)
        return weights
