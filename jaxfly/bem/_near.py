"""The near field, stored as tiles: a few rows, and any of the columns that all of them have."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Complex, Float, Int

from .._apply.layout import UNROLL
from .._apply.tiles import multiply_add
from .._plan.tree import expand
from .._pytree import pytree
from ._dense import rule_means
from ._far import FarField
from ._green import Layer, isolated, on_platform

HEIGHTS, WIDTH = (2, 4, 8, 12, 16, 24, 32), 64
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


def assembled(
    layer: Layer,
    kappa: Array,
    tiles: Tiles,
    points: Float[Array, "n q 3"],
    normals: Float[Array, "n 3"],
    close: Complex[Array, "sides k"],
    dtype: Any,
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

    def write(out: Array, at: Any) -> tuple[Array, None]:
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
    out = lax.scan(write, out, starts)[0]
    close = jnp.broadcast_to(close.astype(out.dtype), tiles.close.shape[1:])
    return out.at[tuple(tiles.close)].set(close, mode="drop")


def product(
    rows: Int[Array, "tiles a"],
    columns: Int[Array, "tiles b"],
    values: Complex[Array, "tiles a b"],
    f: Complex[Array, "n r"],
    transpose: bool,
) -> Complex[Array, "n r"]:
    to, of = (columns, rows) if transpose else (rows, columns)
    gathered = f.astype(values.dtype).at[of].get(mode="fill", fill_value=0)
    u = _tile_products(transpose, values, gathered)
    return jnp.zeros_like(f).at[to].add(u.astype(f.dtype), mode="drop")


def _matmul(transpose: bool, values: Array, g: Array) -> Array:
    formula = "tab,tar->tbr" if transpose else "tab,tbr->tar"
    return jnp.einsum(formula, values, g, precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tile_products(
    transpose: bool, values: Complex[Array, "tiles a b"], g: Complex[Array, "tiles _ r"]
) -> Complex[Array, "tiles _ r"]:
    """On CPU, a batch of products with one vector runs on one core, but unrolled sums on all."""

    def partial_sums(values: Array, g: Array) -> Array:
        if transpose:
            pairs = [(values[:, a], g[:, a]) for a in range(values.shape[1])]
        else:
            lanes = [slice(b, b + UNROLL) for b in range(0, WIDTH, UNROLL)]
            pairs = [(values[:, :, b], g[:, None, b, 0]) for b in lanes]
        return multiply_add([(v.real, v.imag, w.real, w.imag) for v, w in pairs])

    def products(cpu: bool, values: Array, g: Array) -> Array:
        if not cpu or g.shape[-1] > 1:
            return _matmul(transpose, values, g)
        u = isolated(cpu, partial_sums, values, g)
        return u[..., None] if transpose else u.sum(-1, keepdims=True)

    return on_platform(products, values, g)


@functools.partial(_tile_products.defjvp, symbolic_zeros=True)
def _tile_products_jvp(transpose: bool, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    moved = [(tangents[0], primals[1]), (primals[0], tangents[1])]
    terms = [
        _matmul(transpose, *pair)
        for pair, tangent in zip(moved, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return _tile_products(transpose, *primals), sum(terms[1:], terms[0])


def spread(tiles: Tiles, n: int, devices: jax.sharding.Mesh) -> Tiles:
    """The same number of tiles on each device. All tiles cost the same."""
    padding = [(0, -len(tiles.rows) % devices.size), (0, 0)]
    split = NamedSharding(devices, PartitionSpec(devices.axis_names))
    rows, columns = (
        jax.device_put(jnp.pad(a, padding, constant_values=n), split)
        for a in (tiles.rows, tiles.columns)
    )
    return Tiles(rows, columns, tiles.close)


def assembled_on(
    devices: jax.sharding.Mesh, layer: Layer, dtype: Any, tiles: Tiles, *shared: Array
) -> Complex[Array, "tiles height WIDTH"]:
    """`assembled`, with each device making its own tiles."""
    axes = devices.axis_names

    def own(rows: Array, columns: Array, close: Array, *shared: Array) -> Array:
        kappa, *geometry = (lax.pcast(a, axes, to="varying") for a in shared)
        tile = close[0] - lax.axis_index(axes) * len(rows)
        close = jnp.stack([jnp.where(tile < 0, len(rows), tile), close[1], close[2]])
        return assembled(layer, kappa, Tiles(rows, columns, close), *geometry, dtype)  # type: ignore[call-arg]

    split, whole = PartitionSpec(axes), PartitionSpec()
    specs = (split, split, *[whole] * (1 + len(shared)))
    run = jax.shard_map(own, mesh=devices, in_specs=specs, out_specs=split)
    return run(tiles.rows, tiles.columns, tiles.close, *shared)


def product_on(
    devices: jax.sharding.Mesh,
    rows: Array,
    columns: Array,
    values: Array,
    f: Array,
    transpose: bool,
) -> Complex[Array, "n r"]:
    def own(rows: Array, columns: Array, values: Array, f: Array) -> Array:
        f = lax.pcast(f, devices.axis_names, to="varying")
        return lax.psum(product(rows, columns, values, f, transpose), devices.axis_names)

    split, whole = PartitionSpec(devices.axis_names), PartitionSpec()
    run = jax.shard_map(own, mesh=devices, in_specs=(split, split, split, whole), out_specs=whole)
    return run(rows, columns, values, f)
