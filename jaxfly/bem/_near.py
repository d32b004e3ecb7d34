"""The near field, stored as tiles: a few rows, and any of the columns that all of them have."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Int

from .._toolkit import (
    Bits,
    FarField,
    Platform,
    add_at,
    expand,
    on_each,
    on_platform,
    pytree,
    seal,
    spread,
    take_at,
    unseal,
)
from ._cover import Cover
from ._dense import relative, rule_means
from ._green import Layer

HEIGHTS, WIDTH = (2, 4, 8, 12, 16, 24, 32), 64
OPENED = 128  # tiles that a CPU's matrix product opens at once, so that they stay in cache
LANES = 8  # partial sums of a row
STEP = 1 << 16  # kernel values in one step of the assembly on a CPU
SLAB = 1 << 22  # entries whose points are gathered at once, times the points of a triangle

# Real and imaginary parts lie apart, since only a real array can be sealed.
Entries = Float[Array, "tiles 2 height WIDTH"] | Bits


@pytree
class Tiles:
    """Indices of triangles. Padding has the index `n`."""

    rows: Int[Array, "tiles height"]
    columns: Int[Array, "tiles WIDTH"]
    # The tile, row and column of each close pair and of its reverse. The tile is out of range if
    # the far field has the pair.
    close: Int[Array, "3 2 k"]
    # A tile, and which piece of its rows meets which piece of its columns. Tiles ascend.
    passes: Int[Array, "3 passes"]


class Tiling:
    """Cuts the near field into strips of rows that have the same columns."""

    def __init__(self, far: FarField):
        (first, count), self.orders, n = far.near[0], far.orders, len(far.orders[0])
        edges = np.unique(np.concatenate([[0, n], first, first + count]))
        heights, weights = np.diff(edges), np.zeros(len(edges))
        for ends, sign in ((first, 1), (first + count, -1)):
            np.add.at(weights, np.searchsorted(edges, ends), sign * far.near[1, 1])
        tiles = -(-np.cumsum(weights)[:-1] // WIDTH)
        # Gathering a column's value costs about as much as four entries.
        self.height = min(HEIGHTS, key=lambda h: np.dot(-(-heights // h), tiles) * (h + 4))
        self.entries = int(np.dot(-(-heights // self.height), tiles)) * self.height * WIDTH
        owner, k = expand(np.zeros_like(heights), -(-heights // self.height))
        self.edges, self.near = np.append(edges[owner] + k * self.height, n), far.near

    def tiles(self, pairs: Int[np.ndarray, "k 2"], pieces: Int[np.ndarray, " n"]) -> Tiles:
        (first, count), edges, n = self.near[0], self.edges, len(self.orders[0])
        start = np.searchsorted(edges, first)
        block, strip = expand(start, np.searchsorted(edges, first + count) - start)
        first, count = self.near[1][:, block]
        order = np.lexsort((first, strip))
        strip, first, count = strip[order], first[order], count[order]

        # Each run of columns goes to the next free slots of its strip.
        widths = np.bincount(strip, count, len(edges) - 1).astype(int)
        tiles = -(-widths // WIDTH)
        padding = tiles * WIDTH - widths
        slot = np.cumsum(count) - count + (np.cumsum(padding) - padding)[strip]
        columns = np.full(tiles.sum() * WIDTH, n, np.int32)
        run, at = expand(slot, count)
        columns[at] = self.orders[1][at + (first - slot)[run]]
        at = edges[:-1, None] + np.arange(self.height)
        rows = np.where(at < edges[1:, None], self.orders[0][np.minimum(at, n - 1)], n)

        i, j = (
            np.argsort(o)[p] for o, p in zip(self.orders, (pairs.T, pairs.T[::-1]), strict=True)
        )
        own = np.repeat(np.arange(len(edges) - 1), np.diff(edges))[i]
        run = np.searchsorted(strip * n + first, own * n + j, "right") - 1
        found = (run >= 0) & (strip[run] == own) & (j < (first + count)[run])
        tile, column = np.divmod(slot[run] + j - first[run], WIDTH)
        close = np.array([np.where(found, tile, np.iinfo(np.int32).max), i - edges[own], column])
        indices = np.repeat(rows, tiles, axis=0), columns.reshape(-1, WIDTH)
        tall, broad = (np.pad(pieces, (0, 1)).astype(np.int32)[a].max(1) for a in indices)
        tile, k = expand(np.zeros_like(tall), tall * broad)
        passes = np.array([tile, *np.divmod(k, broad[tile])])
        return Tiles(*(jnp.asarray(a.astype(np.int32)) for a in (*indices, close, passes)))


def _means(
    layer: Layer,
    dtype: np.dtype,
    as_bits: bool,
    platform: Platform,
    tiles: Tiles,
    kappa: Array,
    cover: Cover,
    corners: Float[Array, "n 3 3"],
    normals: Float[Array, "n 3"],
    close: Complex[Array, "sides k"],
) -> Entries:
    """The mean of the kernel over each pair of triangles. Passes of other tiles are skipped."""
    points, total = cover.points(corners), tiles.passes.shape[1]
    (count, height), size = tiles.rows.shape, points.shape[1]
    if platform.cpu:
        each = max(min(STEP // (size * height * WIDTH), total // 2), 1)
        slabs = -(-total * size * height * WIDTH // SLAB)
    else:  # one step to a slab, which takes all points of both triangles at once
        slabs = -(-total * size**2 * height * WIDTH * dtype.itemsize // platform.step)
        each = -(-total // slabs)
    steps = -(-total // (slabs * each))
    # Points are rounded relative to their piece, so float32 resolves distances on any scale.
    anchors = points[:, :1]
    points = jnp.concatenate([relative(points, anchors), jnp.zeros_like(points[:1])]).astype(dtype)

    @jax.checkpoint
    def step(inputs: tuple) -> Array:
        (x, a), (y, b), n = inputs
        shift = (a[0, :3, ..., None] - b[0, :3, ..., None, :]).astype(dtype)
        sides = x[..., None], y[..., None, :], n[..., None, :]
        return rule_means(layer, platform, kappa, *sides, shift)

    def gathered(triangle: Array, k: Array) -> tuple[Array, ...]:
        first, end = (cover.first.at[triangle + d].get(mode="clip") for d in (0, 1))
        piece = first + k[..., None]
        own = points[jnp.where(piece < end, piece, len(anchors))]
        anchor = anchors[jnp.minimum(piece, end - 1)]
        return tuple(jnp.moveaxis(a, (3, 4), (1, 2)) for a in (own, anchor))

    def values(passes: Array) -> Array:
        rows, columns = (a.at[passes[0]].get(mode="clip") for a in (tiles.rows, tiles.columns))
        n = jnp.moveaxis(normals.at[columns].get(mode="clip"), 3, 1).astype(dtype)
        return lax.map(step, (gathered(rows, passes[1]), gathered(columns, passes[2]), n))

    @jax.checkpoint
    def slab(passes: Array) -> Array:
        def zeros(_: Array) -> Array:
            return jnp.zeros_like(tiles.rows, kind, (steps, each, height, WIDTH))

        return lax.cond(jnp.any(passes[0] < count), values, zeros, passes)

    # Sealing at the end takes a copy. If each tile has one pass, bits can be added to zero instead.
    early = as_bits and total == count

    def stored(z: Array) -> Array:
        return seal(split(z, 2)).bits if early else split(z, 2)

    def add(out: Array, passes: Array) -> tuple[Array, None]:
        return out.at[passes[0]].add(stored(slab(passes)), mode="drop"), None

    kind, filling = jnp.result_type(dtype, 1j), slabs * steps * each - total
    passes = jnp.pad(tiles.passes, [(0, 0), (0, filling)], constant_values=count)
    out = jnp.zeros_like(
        tiles.rows, f"u{dtype.itemsize}" if early else dtype, (count, 2, height, WIDTH)
    )
    out = lax.scan(add, out, passes.reshape(3, slabs, steps, each).swapaxes(0, 1))[0]
    close, (tile, row, column) = jnp.broadcast_to(close, tiles.close.shape[1:]), tiles.close
    out = out.at[tile, :, row, column].set(stored(close.astype(kind)), mode="drop")
    return Bits(out) if early else seal(out) if as_bits else out


def split(z: Complex[Array, "..."], axis: int) -> Float[Array, "..."]:
    return jnp.stack([z.real, z.imag], axis)


def spread_tiles(devices: jax.sharding.Mesh, tiles: Tiles, n: int) -> Tiles:
    """The same number of tiles on each device. All tiles cost the same in an apply."""
    rows, columns = (spread(devices, a, n) for a in (tiles.rows, tiles.columns))
    return Tiles(rows, columns, tiles.close, tiles.passes)


def assembled(
    devices: jax.sharding.Mesh | None,
    layer: Layer,
    dtype: np.dtype,
    as_bits: bool,
    tiles: Tiles,
    *shared: Any,
) -> Entries:
    """Each device makes its own tiles. `shared` are the further arguments of `_means`."""

    def own(first: Array, indices: tuple[Array, Array], lists: tuple, *shared: Any) -> Any:
        close, passes = (
            a.at[0].set(jnp.where(a[0] < first, len(indices[0]), a[0] - first)) for a in lists
        )
        means = functools.partial(_means, layer, dtype, as_bits)
        return on_platform(means, Tiles(*indices, close, passes), *shared)

    lists = tiles.close, tiles.passes
    return on_each(devices, own, (tiles.rows, tiles.columns), lists, *shared)


def product(
    devices: jax.sharding.Mesh | None, tiles: Tiles, entries: Entries, f: Array, transpose: bool
) -> Complex[Array, "n r"]:
    def own(_: Array, stored: tuple[Array, Array, Entries], f: Array) -> Array:
        (to, of), entries = stored[1::-1] if transpose else stored[:2], stored[2]
        g = take_at(f.astype(jnp.result_type(unseal(entries), 1j)), of)
        u = _tile_products(transpose, entries, g)
        return add_at(jnp.zeros_like(f), to, u)[None]

    return on_each(devices, own, (tiles.rows, tiles.columns, entries), f).sum(0)


def _matmul(
    transpose: bool, platform: Platform, entries: Entries, g: Array
) -> Complex[Array, "tiles _ r"]:
    def some(entries: Entries, g: Array) -> Array:
        parts, formula = unseal(entries), "tab,tar->tbr" if transpose else "tab,tbr->tar"
        return jnp.einsum(formula, lax.complex(parts[:, 0], parts[:, 1]), g, precision="highest")

    if not (platform.cpu and isinstance(entries, Bits) and len(g) > OPENED):
        return some(entries, g)
    index = np.arange(-(-len(g) // OPENED) * OPENED).reshape(-1, OPENED).clip(max=len(g) - 1)
    padded = jnp.pad(g, [(0, index.size - len(g)), (0, 0), (0, 0)])
    inputs = index, padded.reshape(*index.shape, *g.shape[1:])
    u = lax.map(lambda a: some(Bits(entries.bits[a[0]]), a[1]), inputs)
    return u.reshape(index.size, *u.shape[2:])[: len(g)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tile_products(
    transpose: bool, entries: Entries, g: Complex[Array, "tiles _ r"]
) -> Complex[Array, "tiles _ r"]:
    """On CPU, a batch of products with one vector runs on one core, but unrolled sums on all."""

    def partial_sums(_: Array, entries: Entries, g: Array) -> Array:
        def part(index: tuple) -> Array:
            # Opened as a whole, the entries would be copied.
            return unseal(jax.tree.map(lambda v: v[:, *index], entries))

        terms: list[tuple[tuple, Array]]
        if transpose:
            terms = [((a,), g[:, a]) for a in range(g.shape[1])]
        else:
            lanes = [slice(b, b + LANES) for b in range(0, WIDTH, LANES)]
            terms = [((slice(None), b), g[:, None, b, 0]) for b in lanes]
        real: Any = 0
        imag: Any = 0
        for index, w in terms:
            a, b = part((0, *index)), part((1, *index))
            real, imag = real + a * w.real - b * w.imag, imag + a * w.imag + b * w.real
        return lax.complex(real, imag)

    def products(platform: Platform, entries: Entries, g: Array) -> Array:
        if not platform.cpu or g.shape[-1] > 1:
            return _matmul(transpose, platform, entries, g)
        first = unseal(jax.tree.map(lambda v: v[0, 0, 0, :1], entries))  # the guard tests a float
        u = platform.guarded(partial_sums, first, entries, g)
        return u[..., None] if transpose else u.sum(-1, keepdims=True)

    return on_platform(products, entries, g)


@functools.partial(_tile_products.defjvp, symbolic_zeros=True)
def _tile_products_jvp(transpose: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moved = [(tangents[0], primals[1]), (primals[0], tangents[1])]
    terms = [
        on_platform(functools.partial(_matmul, transpose), *pair)
        for pair, tangent in zip(moved, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero | Bits)
    ]
    return _tile_products(transpose, *primals), sum(terms[1:], terms[0])
