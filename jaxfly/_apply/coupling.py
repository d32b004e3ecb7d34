"""Couplings and the near field: `out[m] = sum_n K(site_m, site_n) in[n]` on every tile.

Only this stage sees the amplitude, and only this stage is differentiated. The phases in leaves
and transfers merely demodulate, so a derivative of the kernel can use the same ones.

Blocks of targets have a column for each channel of the amplitude and each right-hand side.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from .._kernel.program import Entry, Features
from .rows import (
    Parts,
    Rows,
    Values,
    add,
    einsum,
    look_up,
    over_tiles,
    parts,
    planes,
    sum_of_products,
    take,
)
from .sites import SHARED, Key, Sites, each
from .tables import Coupling, NodeLevel, PointLevel

# Terms of a sum that one pass over its accumulator adds. It divides `LANES`.
UNROLL = 4
# Large direct sums take twice as many, which saves 15%. Others would only compile for longer.
LONG_ROW, MANY_TILES = 256, 1024
# A streamed sum passes over its accumulator many times, so that takes this part of a step.
STREAMED = 16

Block = Complex[Array, "tiles columns width"]


class CouplingStage:
    def __init__(self, sites: Sites, stage: Coupling, channels: int):
        self.sites, self.stage, self.channels = sites, stage, channels
        self.keys: list[Key] = list(enumerate(stage.levels))
        self.levels, self.near = sites.plan.ends(stage), sites.plan.is_near(stage)
        self.features = [sites.features(key) for key in self.keys]
        self.directions = [
            sites.for_phase(1 - side, level.direction) if isinstance(level, NodeLevel) else None
            for side, level in enumerate(self.levels)
        ]
        self.isolated, self.shared = sites.platform.isolated, sites.shared

    def across(self, side: int, values: Values, out: Values) -> Values:
        """Adds to `out`, a level of `side`, from the `values` of the other side."""
        m, n = (self.levels[s].width for s in (side, 1 - side))
        # A matrix that serves one column is not worth writing down: docs/internals.md.
        streamed = self.sites.platform.cpu and out.shape[1] == 1

        def step(out: Values, values: Values, tiles: Rows, _: None) -> Values:
            to, of = tiles[side], tiles[1 - side]
            own, other = self._on_sites(side, to), self._on_sites(1 - side, of)
            g = self._demodulated(1 - side, of, other, take(values, of))
            if streamed:
                u = self._streamed(own, other, g, m, self._filled(1 - side, of))
            else:
                u = self._multiplied(side, own, other, g, m)
            return add(out, to, self._demodulated(side, to, own, u))

        columns = max(out.shape[1], values.shape[1])
        size = (
            max(STREAMED * m, 4 * n)
            if streamed
            else 4 * max(m * n * self.channels, columns * max(m, n))
        )
        return over_tiles(step, out, values, self.stage.rows, None, self.sites.step // size)

    def _places(self, side: int, rows: Array) -> Array:
        level = self.levels[side]
        return look_up(level.cluster, rows) if isinstance(level, NodeLevel) else rows

    def _on_sites(self, side: int, rows: Array) -> Features:
        places = self._places(side, rows)
        return each(self.features[side], lambda v: look_up(v, places))

    def _demodulated(self, side: int, rows: Array, features: Features, u: Block) -> Block:
        """`u exp(-i phase(site, direction))`"""

        def turned(u: Block, features: Features, directions: Features) -> Block:
            c, s = self.sites.cis(self.sites.phase(u.shape[::2], features, directions)[:, None])
            return sum_of_products([((c, -s), parts(u))])

        if (directions := self.directions[side]) is None:
            return u
        features = self.sites.program.for_phase(features)
        return self.isolated(
            turned, u, features, each(directions, lambda v: look_up(v, rows)[:, None])
        )

    def _entry(self, shape: tuple[int, ...], *features: Features, shared: Features) -> Entry:
        precision, cpu = self.sites.plan.precision, self.sites.platform.cpu
        mode = precision.mode if self.near else precision.far_mode
        return self.sites.program.entries(shape, features, shared, mode, cpu)

    def _kernel(self, shape: tuple[int, ...], *features: Features) -> list[Parts]:
        """The kernel in each channel, between features that broadcast to `shape`."""
        entry = self._entry(shape, *features, shared=self.shared)
        (c, s), out = self.sites.cis(entry.phase), []
        for k, real in enumerate(entry.real):
            a = real.astype(c.dtype)
            z = a * c, a * s
            if entry.imag:
                b = entry.imag[k].astype(c.dtype)
                z = z[0] - b * s, z[1] + b * c
            # Interpolated blocks hold no coincident points, and their nodes must not be skipped.
            out.append((_masked(entry.apart, z[0]), _masked(entry.apart, z[1])) if self.near else z)
        return out

    def _multiplied(self, side: int, own: Features, other: Features, g: Block, m: int) -> Block:
        """The sum as real matrix products, so that all columns share the kernel's values."""
        tiles, _, n = g.shape
        features = each(own, lambda v: v[:, None]), each(other, lambda v: v[:, :, None])
        kernel = self.isolated(functools.partial(self._kernel, (tiles, n, m)), *features)
        inputs, results = jnp.split(g, self.channels, 1) if side else [g] * self.channels, []
        for matrices, f in zip(kernel, inputs, strict=True):
            if f.shape[1] == 1 and not self.sites.platform.cpu:  # fuses with the kernel
                terms = sum_of_products([(matrices, parts(f[:, 0, :, None]))])
                results.append(terms.sum(1, keepdims=True))
                continue
            f = planes(*parts(f), 1).reshape(tiles, -1, n)
            a, b = (einsum("tcn,tnm->tcm", f, k).reshape(tiles, 2, -1, m) for k in matrices)
            results.append(lax.complex(a[:, 0] - b[:, 1], a[:, 1] + b[:, 0]))
        return sum(results[1:], results[0]) if side else jnp.concatenate(results, 1)

    def _streamed(
        self, own: Features, other: Features, g: Block, m: int, filled: Array | np.int32
    ) -> Block:
        """The same sum for one column, with each value of the kernel used as it is computed."""
        large = g.shape[2] >= LONG_ROW and len(self.stage.rows[0]) >= MANY_TILES
        unroll = UNROLL * (2 if large else 1)

        def body(k: Array, total: Array) -> Array:
            def some(v: Array, axis: int = 1) -> Array:
                return lax.dynamic_slice_in_dim(
                    v, k * unroll, unroll, axis, allow_negative_indices=False
                )

            features, f, terms = each(other, some), some(g, 2), []
            for j in range(unroll):
                one = {key: v[:, j, None] for key, v in features.items()}
                kernel = self._kernel(total.shape, own, one)
                terms += [(z, parts(f[:, c, j, None])) for c, z in enumerate(kernel)]
            return sum_of_products(terms, total)

        zero = jnp.zeros((len(g), m), g.dtype)
        return lax.fori_loop(np.int32(0), -(-filled // unroll), body, zero)[:, None]

    def _filled(self, side: int, rows: Array) -> Int[Array, ""] | np.int32:
        """The most sites in these rows. Tiles are sorted by it, so little padding is summed."""
        level = self.levels[side]
        return (
            take(level.count, rows).max()
            if isinstance(level, PointLevel)
            else np.int32(level.grid.size)
        )

    def gradient(self, values: Sequence[Values], total: dict[Key, Features]) -> dict[Key, Features]:
        """Adds the gradient of `Re(g^T K f)` to `total`, for the `values` of `g` and `f`.

        `total` has the features that `K` is linear in. Their number depends on the formula, not
        on the number of parameters.
        """
        m, n = (level.width for level in self.levels)
        # The wider side lies last, where loops vectorise.
        outer, last = (1, 0) if m >= n else (0, 1)
        keys = [self.keys[outer], self.keys[last], SHARED]

        def step(sums: list[Features], values: list, tiles: Rows, _: None) -> list[Features]:
            own = [self._on_sites(s, tiles[s]) for s in (0, 1)]
            g, f = (
                self._demodulated(s, tiles[s], own[s], take(values[s], tiles[s])) for s in (0, 1)
            )
            features = [
                each(own[outer], lambda v: v[:, :, None]),
                each(own[last], lambda v: v[:, None]),
                each(self.shared, lambda v: v[None, None, None]),
            ]
            pairs = [(a, f) if last else (f, a) for a in jnp.split(g, self.channels, 1)]
            found = self._gradients(features, pairs, sums)
            at = [jnp.where(tiles[s] < 0, -1, self._places(s, tiles[s])) for s in (outer, last)]
            return [
                {k: add(v, at[0], found[k].sum(2).astype(v.dtype)) for k, v in sums[0].items()},
                {k: add(v, at[1], found[k].sum(1).astype(v.dtype)) for k, v in sums[1].items()},
                {
                    k: v + _masked(at[0] >= 0, found[k].sum(1).sum(1)).sum(0)
                    for k, v in sums[2].items()
                },
            ]

        start = [total[key] for key in keys]
        largest = max(
            [math.prod(v.shape[2 * (k < 2) :]) for k in range(3) for v in start[k].values()],
            default=1,
        )
        size = 4 * max(m * n * max(self.channels, largest), values[0].shape[1] * max(m, n))
        sums = over_tiles(step, start, list(values), self.stage.rows, None, self.sites.step // size)
        return total | dict(zip(keys, sums, strict=True))

    def _gradients(
        self, features: list[Features], pairs: list[tuple[Block, Block]], wanted: list[Features]
    ) -> Features:
        """What each pair of sites adds to the gradient for each of the `wanted` features."""
        every = features[0] | features[1] | features[2]
        shape = (len(pairs[0][0]), pairs[0][0].shape[2], pairs[0][1].shape[2])

        def weighted(every: Features, factors: list) -> list[Array]:
            turn = self.sites.cis(self._entry(shape, every, shared={}).phase)
            return [sum_of_products([(turn, _outer(*factor))]) for factor in factors]

        def density(key: int, every: Features, weights: list[Array]) -> Array:
            def form(linear: Array) -> tuple[Array, Bool[Array, "..."]]:
                e = self._entry(shape, every | {key: linear}, shared={})
                terms = [a * w.real for a, w in zip(e.real, weights, strict=True)]
                terms += [-b * w.imag for b, w in zip(e.imag, weights, strict=False)]
                return jnp.sum(sum(terms[1:], terms[0])), e.apart

            linear = jnp.broadcast_to(every[key], (*shape, *every[key].shape[3:]))
            out, apart = jax.grad(form, has_aux=True)(linear)
            return _masked(apart, out) if self.near else out

        weights = self.isolated(weighted, every, [_summed_columns(*pair) for pair in pairs])
        keys = [key for some in wanted for key in some]
        return {key: self.isolated(functools.partial(density, key), every, weights) for key in keys}


def _summed_columns(a: Block, b: Block) -> tuple[Array, ...]:
    """`sum_c a[c, p] b[c, q]` by a real matrix product; or for one column, just the factors."""
    if a.shape[1] == 1:
        return a[:, 0, :, None], b
    a, b = jnp.swapaxes(a, 1, 2), jnp.concatenate(parts(b), 1)
    left = planes(jnp.concatenate([a.real, -a.imag], 2), jnp.concatenate([a.imag, a.real], 2), 1)
    return (
        einsum("tpc,tcq->tpq", left.reshape(len(a), -1, b.shape[1]), b).reshape(
            *left.shape[:3], -1
        ),
    )


def _outer(a: Array, b: Array | None = None) -> Parts:
    return (a[:, 0], a[:, 1]) if b is None else parts(sum_of_products([(parts(a), parts(b))]))


def _masked(keep: Bool[Array, "*s"], values: Array) -> Array:
    return jnp.where(jnp.expand_dims(keep, range(keep.ndim, values.ndim)), values, 0)
