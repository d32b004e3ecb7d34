"""The near field, stored as tiles: a few rows, and any of the columns that all of them have."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._toolkit import (
    STORED_WIDTH,
    FarField,
    expand,
    on_each,
    on_platform,
    pytree,
    spread,
    stored_product,
)
from ._dense import rule_means
from ._green import Layer

HEIGHTS, WIDTH = (2, 4, 8, 12, 16, 24, 32), STORED_WIDTH
STEP = 1 << 16  # kernel values in one step of the assembly
SLAB = 1 << 22  # entries whose points are gathered at once, times the points of a triangle


@pytree
class Tiles:
    """Indices of triangles. Padding has the index `n`."""

    rows: Int[Array, "tiles height"]
    columns: Int[Array, "tiles WIDTH"]
    # The tile, row and column of each close pair and of its reverse. The tile is out of range if
    # the far field has the pair.
    close: Int[Array, "3 2 k"]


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

    def tiles(self, pairs: Int[np.ndarray, "k 2"]) -> Tiles:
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
        arrays = np.repeat(rows, tiles, axis=0), columns.reshape(-1, WIDTH), close
        return Tiles(*(jnp.asarray(a.astype(np.int32)) for a in arrays))


def _means(
    layer: Layer,
    dtype: np.dtype,
    tiles: Tiles,
    kappa: Array,
    points: Float[Array, "n q 3"],
    normals: Float[Array, "n 3"],
    close: Complex[Array, "sides k"],
) -> Complex[Array, "tiles height WIDTH"]:
    """The mean of the kernel over each pair of triangles."""
    (count, height), size = tiles.rows.shape, points.shape[1]
    each = max(min(STEP // (size * height * WIDTH), count // 2), 1)
    slabs = -(-count * size * height * WIDTH // SLAB)
    steps = -(-count // (slabs * each))

    @jax.checkpoint
    def step(inputs: tuple) -> Array:
        x, y, n = inputs
        means = functools.partial(rule_means, layer)
        return on_platform(means, kappa, x[..., None], y[..., None, :], n[..., None, :])

    @jax.checkpoint
    def slab(indices: list) -> Array:
        x, y, n = (
            a.at[i].get(mode="clip")
            for a, i in zip((points, points, normals), (*indices, indices[1]), strict=True)
        )
        # Points are rounded relative to the tile, so float32 resolves their distances.
        x, y = (jnp.moveaxis(p - x[:, :, :1, :1], (3, 4), (1, 2)).astype(dtype) for p in (x, y))
        return lax.map(step, (x, y, jnp.moveaxis(n, 3, 1).astype(dtype)))

    def write(out: Array, at: Array) -> tuple[Array, None]:
        """The last slab overlaps the one before, so nothing has to be padded and copied."""
        indices = [
            lax.dynamic_slice_in_dim(a, at, length).reshape(-1, each, a.shape[1])
            for a in (tiles.rows, tiles.columns)
        ]
        values = slab(indices).reshape(length, *out.shape[1:])
        return lax.dynamic_update_slice_in_dim(out, values, at, 0), None

    length = min(steps, count // each) * each
    starts = np.minimum(np.arange(0, count, length), count - length).astype(np.int32)
    out = jnp.zeros_like(tiles.rows, jnp.result_type(dtype, 1j), (count, height, WIDTH))
    out = lax.scan(write, out, jnp.asarray(starts))[0]
    close = jnp.broadcast_to(close.astype(out.dtype), tiles.close.shape[1:])
    return out.at[tuple(tiles.close)].set(close, mode="drop")


def spread_tiles(devices: jax.sharding.Mesh, tiles: Tiles, n: int) -> Tiles:
    """The same number of tiles on each device. All tiles cost the same."""
    return Tiles(spread(devices, tiles.rows, n), spread(devices, tiles.columns, n), tiles.close)


def assembled(
    devices: jax.sharding.Mesh | None, layer: Layer, dtype: np.dtype, tiles: Tiles, *shared: Array
) -> Complex[Array, "tiles height WIDTH"]:
    """Each device makes its own tiles. `shared` are the further arguments of `_means`."""

    def own(first: Array, indices: tuple[Array, Array], close: Array, *shared: Array) -> Array:
        tile = jnp.where(close[0] < first, len(indices[0]), close[0] - first)
        return _means(layer, dtype, Tiles(*indices, close.at[0].set(tile)), *shared)

    return on_each(devices, own, (tiles.rows, tiles.columns), tiles.close, *shared)


def product(
    devices: jax.sharding.Mesh | None, tiles: Tiles, means: Array, f: Array, transpose: bool
) -> Complex[Array, "n r"]:
    def own(_: Array, stored: tuple[Array, Array, Array], f: Array) -> Array:
        return stored_product(*stored, f, transpose)[None]

    return on_each(devices, own, (tiles.rows, tiles.columns, means), f).sum(0)
