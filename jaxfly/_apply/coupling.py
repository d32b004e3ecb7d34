"""Couplings and the near field: `out[m] = sum_n K(site_m, site_n) in[n]` on every tile.

Only this stage sees the amplitude, and only this stage is differentiated. The phases in leaves
and transfers merely demodulate, so a derivative of the kernel can use the same ones.

A block has a column for each component of its side and each right-hand side.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from .._kernel.program import Entry, Features, Terms, unbundled
from .cut import cut
from .rows import (
    Parts,
    Picked,
    Tiles,
    Values,
    add,
    add_parts,
    copy_apart,
    counted,
    einsum,
    lean,
    look_up,
    multiply_parts,
    over_picked,
    over_tiles,
    parts,
    planes,
    sum_of_products,
)
from .sites import SHARED, Key, Sites, each
from .tables import Coupling, NodeLevel

# Terms of a sum that one pass over its accumulator adds. It divides `LANES`.
UNROLL = 4
# A kernel of more operations gains nothing by that.
LONG = 100
# Up to so many columns, the kernel's values cost more than their product.
FEW = 4
# Steps over the tiles outside the common branch are so many times smaller, since those are few.
SELDOM = 4
# A streamed sum passes over its accumulator many times, so that takes this part of a step.
STREAMED = 16

T = TypeVar("T")
Block = Complex[Array, "tiles columns width"]


class CouplingStage:
    def __init__(self, sites: Sites, stage: Coupling):
        self.sites, self.stage = sites, stage
        self.components, self.channels = sites.kernel.components, sites.program.channels
        self.keys: list[Key] = list(enumerate(stage.levels))
        self.levels, self.near = sites.plan.ends(stage), sites.plan.is_near(stage)
        self.features = [lean(sites.features(key[0], sites.coordinates(key))) for key in self.keys]
        self.directions = [sites.directions(1 - s, v.direction) for s, v in enumerate(stage.ends)]
        self.isolated, self.shared = sites.platform.isolated, sites.shared()
        self.places = [end.rows if end.cluster is None else end.cluster for end in stage.ends]

    def across(self, side: int, values: Values, out: Values) -> Values:
        """Adds to `out`, a level of `side`, from the `values` of the other side."""
        rows, cpu = self.stage.rows[side], self.sites.platform.cpu
        # A matrix that serves one column is not worth writing down: docs/internals.md.
        inputs = out.shape[1] // self.components[side]
        streamed = cpu and inputs == 1
        most = self._count_tiles_per_step(side, inputs)

        def step(out: Values, values: Values, tiles: Tiles | Picked) -> Values:
            return add(out, tiles.once(rows), self._sums(side, values, tiles, streamed), cpu)

        if not (cpu and self.sites.plan.common_branch):
            return self._over_tiles(step, out, values, most)
        common = CouplingStage(self.sites.common_branch, self.stage)

        def tried(carry: tuple, values: Values, tiles: Tiles) -> tuple:
            """A tile that leaves the common branch has a NaN, and waits for the whole kernel."""
            u = common._sums(side, values, tiles, streamed)
            left = jnp.isnan(u.real).any((1, 2))
            out = add(carry[0], jnp.where(left, -1, tiles.once(rows)), u, cpu)
            return out, tiles.put(carry[1], left)

        out, left = self._over_tiles(tried, (out, jnp.zeros(len(rows), bool)), values, most)
        return over_picked(step, out, values, left, most // SELDOM)

    def _count_tiles_per_step(self, side: int, inputs: int) -> int:
        """For so many right-hand sides as `inputs`."""
        m, n = (self.levels[s].width for s in (side, 1 - side))
        platform, step = self.sites.platform, self.sites.step
        if platform.cpu and inputs == 1:
            return step // max(STREAMED * m, 4 * n)
        vectors = 4 * inputs * max(self.components) * max(m, n)
        if_written = step // max(4 * m * n * self.channels, vectors)
        if inputs == 1 and platform.fuses(self.sites.program):
            return platform.size_fused_step(len(self.places[0]), if_written, step // vectors)
        return if_written

    def _sums(self, side: int, values: Values, tiles: Tiles | Picked, streamed: bool) -> Block:
        own, other = self._on_sites(side, tiles), self._on_sites(1 - side, tiles)
        g, m = self._taken(1 - side, tiles, other, values), self.levels[side].width
        if streamed:
            stream = functools.partial(
                self._streamed, own, other, g, m, self._filled(1 - side, tiles)
            )
            # Each component has a loop of its own, since one with two results is slow.
            u = jnp.stack(list(map(stream, self.sites.kernel.list_channels(side))), 1)
        else:
            u = self._multiplied(side, own, other, g, m)
        if not self.directions[side]:
            return u
        return self.isolated(functools.partial(self._demodulated, side, tiles, own, u))

    def _over_tiles(self, step: Callable[..., T], carry: T, given: PyTree, most: int) -> T:
        return over_tiles(step, carry, given, len(self.places[0]), most, self.sites.platform.cpu)

    def _on_sites(self, side: int, tiles: Tiles | Picked) -> Features:
        return look_up(self.features[side](), tiles.of(self.places[side]))

    def _taken(self, side: int, tiles: Tiles | Picked, features: Features, values: Values) -> Block:
        def rows() -> Block:
            return look_up(values, tiles.of(self.stage.rows[side]))

        if not self.directions[side]:
            return rows()
        return self.isolated(lambda: self._demodulated(side, tiles, features, rows()))

    def _demodulated(self, side: int, tiles: Tiles | Picked, features: Features, u: Block) -> Block:
        """`u exp(-i phase(site, direction))`"""
        directions = each((of := self.directions[side]) and of(tiles), lambda v: v[:, :, None])
        phase = self.sites.phase(u.shape[::2], features, directions, self.shared)
        c, s = self.sites.cis(phase[:, None])
        return sum_of_products([((c, -s), parts(u))])

    def _entry(self, shape: tuple[int, ...], terms: Terms) -> Entry:
        precision = self.sites.plan.precision
        how = self.sites.how(precision.mode if self.near else precision.far_mode)
        return self.sites.program.entries(shape, terms, how)

    def _kernel(self, shape: tuple[int, ...], terms: Terms) -> list[Parts]:
        """The kernel in each channel, between terms that broadcast to `shape`."""
        entry = self._entry(shape, terms)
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
        """The sum as matrix products, so that all columns share the kernel's values."""
        tiles, _, n = g.shape

        def kernels(own: Features = own, other: Features = other) -> list[Parts]:
            across = each(own, lambda v: v[:, :, None]), each(other, lambda v: v[:, :, :, None])
            return self._kernel((tiles, n, m), unbundled(*across, self.shared))

        def fused(kernel: Parts, f: Block) -> Block:
            return sum_of_products([(kernel, parts(f[:, 0, :, None]))]).sum(1, keepdims=True)

        def complex_product(kernel: Complex[Array, "tiles n m"], f: Block) -> Block:
            return einsum("tcn,tnm->tcm", f, kernel)

        def real_product(kernel: Float[Array, "tiles n 2 m"], f: Block) -> Block:
            f = planes(*parts(f), 1).reshape(tiles, -1, n)
            u = einsum("tcn,tnm->tcm", f, kernel.reshape(tiles, n, -1)).reshape(tiles, 2, -1, 2, m)
            return lax.complex(u[:, 0, :, 0] - u[:, 1, :, 1], u[:, 1, :, 0] + u[:, 0, :, 1])

        inputs, platform = jnp.split(g, self.components[1 - side], 1), self.sites.platform
        columns = inputs[0].shape[1]
        multiply: Callable[[Any, Block], Block] = fused
        matrices: Sequence[Any]
        if columns == 1 and platform.fuses(self.sites.program):
            copies = copy_apart((own, other), self.channels)
            matrices = [kernels(*copy)[k] for k, copy in enumerate(copies)]
        elif columns == 1 and not platform.cpu:
            matrices = kernels()
        elif columns <= FEW and platform.cpu:
            matrices = self.isolated(lambda: [lax.complex(*kernel) for kernel in kernels()])
            multiply = complex_product
        else:  # real products are twice as fast, but each plane evaluates the kernel anew
            matrices = self.isolated(lambda: [planes(*kernel, 2) for kernel in kernels()])
            multiply = real_product

        results = []
        for channels in self.sites.kernel.list_channels(side):
            terms = [multiply(matrices[k], f) for k, f in zip(channels, inputs, strict=True)]
            results.append(sum(terms[1:], terms[0]))
        return jnp.concatenate(results, 1)

    def _streamed(
        self,
        own: Features,
        other: Features,
        g: Block,
        m: int,
        filled: Array | np.int32,
        channels: list[int],
    ) -> Complex[Array, "tiles width"]:
        """The same sum for one column, with each value of the kernel used as it is computed."""
        # Large direct sums take twice as many terms, which saves 15%. Others would compile longer.
        unroll = 2 * UNROLL if g.shape[2] >= 256 and len(self.places[0]) >= 1024 else UNROLL
        unroll = 1 if len(self.sites.program.operations()) > LONG else unroll
        given = lean((own, other, g))

        def body(first: Array, total: Array) -> Array:
            def some(v: Array) -> Array:
                return cut(v, first, unroll, 2)

            own, other, g = given()
            mine, theirs = unbundled(own, self.shared), unbundled(each(other, some))
            f, terms = jnp.unstack(some(g), axis=1), []
            for j in range(unroll):
                one = functools.partial(lax.index_in_dim, index=j, axis=1)
                entry = self._entry(total.shape, mine | each(theirs, one))
                terms.append(self._weigh(entry, channels, [parts(one(v)) for v in f]))
            return sum_of_products(terms, total)

        return counted(body, jnp.zeros((len(g), m), g.dtype), filled, unroll)

    def _weigh(self, entry: Entry, channels: list[int], f: list[Parts]) -> tuple[Parts, Parts]:
        """The two factors of a term: the wave, and the amplitude's `channels` applied to `f`."""

        def skip(v: Array) -> Array:
            return _masked(entry.apart, v) if self.near else v

        products = []
        for k, (c, d) in zip(channels, f, strict=True):
            a = skip(entry.real[k].astype(c.dtype))
            if entry.imag:
                products.append(multiply_parts((a, skip(entry.imag[k].astype(c.dtype))), (c, d)))
            else:
                products.append((a * c, a * d))
        return self.sites.cis(skip(entry.phase)), functools.reduce(add_parts, products)

    def _filled(self, side: int, tiles: Tiles | Picked) -> Int[Array, ""] | np.int32:
        """A bound on the sites in these rows. Tiles are sorted, so little padding is summed."""
        if isinstance(level := self.levels[side], NodeLevel):
            return np.int32(level.grid.size)
        counts = tiles.of(self.stage.ends[side].count)
        assert counts is not None
        # The order is by whole groups of `UNROLL`, so the last tile may not be the fullest.
        return counts.max() if self.near and not side else -(-counts[-1] // UNROLL) * UNROLL

    def gradient(self, values: Sequence[Values], total: dict[Key, Terms]) -> dict[Key, Terms]:
        """Adds the gradient of `Re(g^T K f)` to `total`, for the `values` of `g` and `f`.

        `total` has the terms that `K` is linear in. Their number depends on the formula, not on
        the number of parameters.
        """
        m, n = (level.width for level in self.levels)
        # The wider side lies last, where loops vectorise.
        outer, last = (1, 0) if m >= n else (0, 1)
        keys = [self.keys[outer], self.keys[last], SHARED]

        def step(sums: list[Terms], values: list, tiles: Tiles) -> list[Terms]:
            own = [self._on_sites(s, tiles) for s in (0, 1)]
            g, f = (self._taken(s, tiles, own[s], values[s]) for s in (0, 1))
            features = [
                each(own[outer], lambda v: v[:, :, :, None]),
                each(own[last], lambda v: v[:, :, None]),
            ]
            gs, fs = jnp.split(g, self.components[0], 1), jnp.split(f, self.components[1], 1)
            pairs = [(a, b) if last else (b, a) for a in gs for b in fs]
            found, live = (
                self._gradients(features, pairs, sums),
                tiles.once(self.stage.rows[0]) >= 0,
            )
            at = [jnp.where(live, tiles.of(self.places[s]), -1) for s in (outer, last)]
            return [
                {k: add(v, at[0], found[k].sum(2).astype(v.dtype)) for k, v in sums[0].items()},
                {k: add(v, at[1], found[k].sum(1).astype(v.dtype)) for k, v in sums[1].items()},
                {
                    k: v + _masked(live, found[k].sum(1).sum(1)).sum(0, keepdims=True)
                    for k, v in sums[2].items()
                },
            ]

        start = [total[key] for key in keys]
        largest = max(
            [math.prod(v.shape[1 + (k < 2) :]) for k in range(3) for v in start[k].values()],
            default=1,
        )
        columns = max(own.shape[1] for own in values)
        size = 4 * max(m * n * max(self.channels, largest), columns * max(m, n))
        sums = self._over_tiles(step, start, list(values), self.sites.step // size)
        return total | dict(zip(keys, sums, strict=True))

    def _gradients(
        self, features: list[Features], pairs: list[tuple[Block, Block]], wanted: list[Terms]
    ) -> Terms:
        """What each pair of sites adds to the gradient for each of the `wanted` terms."""
        shape = (len(pairs[0][0]), pairs[0][0].shape[2], pairs[0][1].shape[2])
        factors = [_summed_columns(*pair) for pair in pairs]

        def weighted() -> list[Array]:
            turn = self.sites.cis(self._entry(shape, unbundled(*features, self.shared)).phase)
            return [sum_of_products([(turn, _outer(*factor))]) for factor in factors]

        def density(key: int, own: tuple[int, ...]) -> Array:
            every = unbundled(*features, self.shared)

            def form(linear: Array) -> tuple[Array, Bool[Array, "..."]]:
                e = self._entry(shape, every | {key: linear})
                terms = [a * w.real for a, w in zip(e.real, weights, strict=True)]
                terms += [-b * w.imag for b, w in zip(e.imag, weights, strict=False)]
                return jnp.sum(sum(terms[1:], terms[0])), e.apart

            out, apart = jax.grad(form, has_aux=True)(jnp.zeros((*shape, *own), every[key].dtype))
            return _masked(apart, out) if self.near else out

        weights = self.isolated(weighted)
        return {
            key: self.isolated(functools.partial(density, key, v.shape[1 + (k < 2) :]))
            for k, some in enumerate(wanted)
            for key, v in some.items()
        }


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
