"""The mean of the kernel over each close pair, as one loop over equal pieces of work."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._toolkit import Platform, add_at, as_complex, as_pairs, expand, on_platform, pytree
from ._cells import APART, CONES, Patches, Refined
from ._dense import ragged
from ._green import Layer
from ._rules import gauss

# A *batch* of cells with one rule meets a *chunk* of that rule's points. A step takes several.
BATCH, CHUNK, STEP = 64, 48, 8
# Steps for which the geometry is gathered at once. Reverse mode keeps no more than that.
SLAB = 128


@pytree
class Schedule:
    """The points of all rules, and which of them each batch meets."""

    nodes: Float[Array, "nodes 2"]  # a node and its weight
    chunks: Int[Array, "chunks 5 CHUNK"]  # a node on each of the four axes, and one for xi
    work: Int[Array, "slabs steps 2 STEP"]  # a batch and a chunk
    spans: Int[Array, "2 batches"]  # the first chunk of each batch's rule, and their number

    def terms(self, chunk: Int[Array, "*s"]) -> Float[Array, "*s CHUNK 11"]:
        """7 terms of `x - y`, and 4 of the weight."""
        index = jnp.moveaxis(self.chunks[chunk], -2, 0)
        (u, v, s, t, xi), weight = self.nodes[index, 0], self.nodes[index, 1].prod(0)
        offsets = [xi * a for a in (1, u, v, u * v, s, t, s * t)]
        return jnp.stack(offsets + [weight * a for a in (1, s, u, u * s)], axis=-1)


@pytree
class Quadrature:
    """Rules in the coordinates of each triangle, so that they move with the vertices."""

    pairs: Int[Array, "k 2"]
    triangle: Int[Array, " patches"]
    shape: Float[Array, "patches 5 2"]
    # Two patches and the pair, which is k in the padding. The last batch is all padding.
    cells: Int[Array, "batches 3 BATCH"]
    schedule: Schedule
    finer: Schedule  # higher orders on every axis, to judge `schedule` by

    def exact(self) -> "Quadrature":
        return dataclasses.replace(self, schedule=self.finer)

    def means(
        self,
        layer: Layer,
        kappa: Array,
        corners: Float[Array, "n 3 3"],
        normals: Float[Array, "n 3"],
        dtype: Any,
    ) -> Complex[Array, "sides k"]:
        """With `x` on the first of each pair; then, if that differs, with `x` on the second."""
        integrate = functools.partial(_integrate_all, layer, dtype)
        return on_platform(integrate, self, kappa, corners, normals)

    def some_means(
        self,
        layer: Layer,
        kappa: Array,
        corners: Float[Array, "n 3 3"],
        normals: Float[Array, "n 3"],
        place: Int[Array, " k"],
        size: int,
    ) -> Complex[Array, "2 sides size"]:
        """`means` by both schedules, of the pairs whose `place` is below `size`."""
        integrate = functools.partial(_integrate_some, layer, size)
        return on_platform(integrate, self, kappa, corners, normals, place)

    def gather_patches(self, corners: Array, normals: Array, some: Any) -> Float[Array, "... 20"]:
        triangle, shape = self.triangle[some], self.shape[some].astype(corners.dtype)
        p = corners[triangle][..., None, :]
        edges = p[..., 1:, :, :] - p[..., :1, :, :]
        c: Any = sum(shape[..., :4, k, None] * edges[..., k, :, :] for k in (0, 1))
        # Corners are subtracted first: they are equal where triangles touch.
        parts = c.reshape(*triangle.shape, 12), shape[..., 4, :], p[..., 0, 0, :], normals[triangle]
        return jnp.concatenate(parts, -1)


def _integrate_all(
    layer: Layer,
    dtype: Any,
    platform: Platform,
    quadrature: Quadrature,
    kappa: Array,
    corners: Float[Array, "n 3 3"],
    normals: Float[Array, "n 3"],
) -> Complex[Array, "sides k"]:
    cells, schedule = quadrature.cells, quadrature.schedule
    table = quadrature.gather_patches(corners, normals, slice(None))
    step = functools.partial(_step, layer, platform, kappa)

    def slab(work: Array) -> Array:
        x, y = (jnp.swapaxes(table[cells[work[:, 0], k]], 2, 3) for k in (0, 1))
        inputs = *_geometry(layer, x, y), schedule.terms(work[:, 1])
        inputs = jax.tree.map(lambda a: a.astype(dtype), inputs)
        return lax.map(jax.checkpoint(lambda a: step(*a)), inputs)

    def add(total: Array, work: Array) -> tuple[Array, None]:
        values = as_pairs(jnp.moveaxis(jax.checkpoint(slab)(work), 1, -1))
        return add_at(total, cells[work[:, 0], 2], values.astype(total.dtype)), None

    work = schedule.work
    if not platform.cpu:
        most = platform.step // (BATCH * CHUNK * np.dtype(dtype).itemsize)
        work = _regroup_work(work, most, empty_batch=len(cells) - 1)
    start = jnp.zeros((len(quadrature.pairs), 1 + layer.double, 2), corners.dtype)
    return as_complex(lax.scan(add, start, work)[0]).T


def _regroup_work(
    work: Int[Array, "slabs steps 2 STEP"], most: int, empty_batch: int
) -> Int[Array, "_ 1 2 _"]:
    """As slabs of one step, which takes at `most` so many batches."""
    work = jnp.moveaxis(work, 2, 0).reshape(2, -1)
    slabs = -(-work.shape[1] // most)
    filling = np.tile(np.array([[empty_batch], [0]], np.int32), -work.shape[1] % slabs)
    return jnp.hstack([work, filling]).reshape(2, slabs, 1, -1).transpose(1, 2, 0, 3)


def _integrate_some(
    layer: Layer,
    size: int,
    platform: Platform,
    quadrature: Quadrature,
    kappa: Array,
    corners: Float[Array, "n 3 3"],
    normals: Float[Array, "n 3"],
    place: Int[Array, " k"],
) -> Complex[Array, "2 sides size"]:
    """A CPU goes cell by cell. An accelerator does all pairs, which takes it fewer steps."""
    if not platform.cpu:
        means = [
            _integrate_all(layer, corners.dtype, platform, own, kappa, corners, normals).T
            for own in (quadrature, quadrature.exact())
        ]
        zeros = jnp.zeros_like(means[0], shape=(size, 2, 1 + layer.double))
        return jnp.moveaxis(add_at(zeros, place, jnp.stack(means, 1)), 0, -1)

    own, finer, cells = quadrature.schedule, quadrature.finer, quadrature.cells
    chunks = jnp.concatenate([own.chunks, finer.chunks.astype(np.int32) + len(own.nodes)])
    both = dataclasses.replace(own, nodes=jnp.vstack([own.nodes, finer.nodes]), chunks=chunks)
    (first, count), (second, more) = own.spans, finer.spans
    is_wanted = place.at[cells[:, 2]].get(mode="fill", fill_value=size) < size

    def add(total: Array, batch: Array, k: Array, valid: Array) -> Array:
        rank, k = jnp.divmod(k, (count + more)[batch])
        seen = jnp.dot(
            is_wanted[batch].astype("f4"), np.tri(BATCH, dtype="f4").T, precision="highest"
        )
        lane = jnp.argmax(seen > rank[:, None].astype("f4"), 1)
        cell, is_finer = cells[batch, :, lane], k >= count[batch]
        chunk = k + jnp.where(is_finer, (second + len(own.chunks) - count)[batch], first[batch])
        x, y = quadrature.gather_patches(corners, normals, cell[:, :2].T)[..., None]
        values = _step(layer, platform, kappa, *_geometry(layer, x, y), both.terms(chunk))
        pair = jnp.where(valid, place[cell[:, 2]], size)
        return total.at[is_finer.astype(int), :, pair].add(values[..., 0].T, mode="drop")

    shape, kind = (2, 1 + layer.double, size), jnp.result_type(corners, 1j)
    start = jnp.zeros_like(corners, kind, shape)
    return ragged(platform, add, start, is_wanted.sum(1) * (count + more))


def _geometry(
    layer: Layer, x: Float[Array, "*s 20 cells"], y: Float[Array, "*s 20 cells"]
) -> tuple[list[Float[Array, "*s 7 cells"]], Float[Array, "*s 4 cells"]]:
    """`z` and `density` for `_step`, from the patches on both sides."""
    (cx, dx, px, nx), (cy, dy, py, ny) = (jnp.split(a, [12, 14, 17], -2) for a in (x, y))
    start = (px - py) + (cx[..., :3, :] - cy[..., :3, :])
    terms = jnp.concatenate([start, cx[..., 3:, :], -cy[..., 3:, :]], -2)
    z: Any = [terms[..., k::3, :] for k in range(3)]
    if layer.double:  # heights cancel, so they are formed before rounding
        z += [sum(z[k] * n[..., k, None, :] for k in range(3)) for n in (ny, -nx)]
    return z, (dx[..., None, :] * dy[..., None, :, :]).reshape(*x.shape[:-2], 4, -1)


def _step(
    layer: Layer,
    platform: Platform,
    kappa: Array,
    z: list[Float[Array, "STEP 7 BATCH"]],
    density: Float[Array, "STEP 4 BATCH"],
    rule: Float[Array, "STEP CHUNK 11"],
) -> Complex[Array, "sides STEP BATCH"]:
    """`z` has the terms of each component of `x - y`, then those of the heights."""

    def values(weight: Array, z: list) -> list[Array]:
        squared = z[0] ** 2 + z[1] ** 2 + z[2] ** 2
        return [layer.values(kappa, squared, h, weight, platform) for h in z[3:] or [None]]

    def product(a: Array, b: Array) -> Array:
        if platform.cpu and b.shape[-1] > 1:
            return jnp.matmul(a, b, precision="highest")
        return functools.reduce(
            jnp.add, (a[..., k, None] * b[:, None, k] for k in range(b.shape[1]))
        )

    weight, z = product(rule[..., 7:], density), [product(rule[..., :7], c) for c in z]
    return jnp.stack([v.sum(1) for v in platform.guarded(values, weight, z)])


def _axis(kind: int, order: int) -> Float[np.ndarray, "order 2"]:
    """The rule in xi for a kind of cone, or with -1 that of a patch."""
    if kind == APART:
        return np.ones((1, 2))
    constant, left, right = CONES[kind] if kind > 0 else (1, 0, 0)
    # Two powers of xi are left to cancel the singularity.
    nodes, weights = gauss(order, max(left - 2, 0), right)
    return np.column_stack([nodes, constant * weights * nodes ** min(left, 2)])


def _schedule(
    kinds: Int[np.ndarray, " rules"],
    orders: Int[np.ndarray, "rules 5"],
    rule: Int[np.ndarray, " batches"],
    patches: int,
) -> Schedule:
    """`rule` is that of each batch but the last."""
    nodes, chunks = [np.zeros((1, 2))], []  # the first node pads

    @functools.cache
    def indices(kind: int, order: int) -> np.ndarray:
        nodes.append(_axis(kind, order))
        return (sum(map(len, nodes[:-1])) + np.arange(len(nodes[-1]))).astype(np.int16)

    for kind, q in zip(kinds.tolist(), orders.tolist(), strict=True):
        axes = [indices(-1, order) for order in q[:4]] + [indices(kind, q[4])]
        shape = [len(a) for a in axes]
        grid = np.zeros((5, -(-math.prod(shape) // CHUNK) * CHUNK), np.int16)
        for k, a in enumerate(axes):
            grid[k, : math.prod(shape)].reshape(shape)[...] = a.reshape(-1, *[1] * (4 - k))
        chunks.append(grid.reshape(5, -1, CHUNK).swapaxes(0, 1))
    lengths = np.array([len(c) for c in chunks])

    spans = np.array([np.cumsum(lengths) - lengths, lengths], np.int32)[:, np.append(rule, 0)]
    work = np.array(expand(*spans[:, :-1].astype(int)))
    steps = max(-(-work.shape[1] // STEP), 2)  # XLA would inline a single step
    slabs = -(-steps // max(SLAB, patches // (4 * STEP * BATCH)))
    filling = -(-steps // slabs) * slabs * STEP - work.shape[1]
    work = np.hstack([work, np.tile([[len(rule)], [0]], filling)])
    work = np.moveaxis(work.reshape(2, slabs, -1, STEP), 0, 2).astype(np.int32)
    return Schedule(np.concatenate(nodes), np.concatenate(chunks), work, spans)  # type: ignore[arg-type]


def packed(pairs: Int[np.ndarray, "k 2"], patches: Patches, refined: Refined) -> Quadrature:
    cells, orders, sizes = refined.cells, refined.orders.copy(), (5, *[64] * 5)
    for coarse in (2, 4, None):  # rules with too few cells to fill a batch are merged
        codes = np.ravel_multi_index((cells.kind, *orders.T), sizes)
        distinct, count = np.unique(codes, return_counts=True)
        rule = np.searchsorted(distinct, codes).astype(np.min_scalar_type(len(count)))  # sorts fast
        if coarse:
            rare = np.flatnonzero((count < BATCH / 2 / coarse)[rule])
            orders[rare] += (orders[rare] > 1) * (-orders[rare] % coarse).astype(orders.dtype)
    rules = np.transpose(np.unravel_index(distinct, sizes))
    kinds, orders = rules[:, 0], rules[:, 1:]

    is_used = np.bincount(cells.patches.ravel()) > 0
    used, index = np.flatnonzero(is_used), np.cumsum(is_used, dtype=np.int32) - 1
    table = np.column_stack([index[cells.patches], cells.pair])
    table = table[np.argsort(rule, kind="stable")]
    owner, k = expand(np.zeros_like(count), -(-count // BATCH))
    owner, k = np.append(owner, 0), np.append(k, count[0])  # an empty batch fills the last slab
    slot = k[:, None] * BATCH + np.arange(BATCH)
    real = slot < count[owner, None]
    batches = table[(np.cumsum(count) - count)[owner, None] + slot * real]
    batches[~real, 2] = len(pairs)

    # An axis that every cell of a rule lacks, as vertices and edges do, needs no more points.
    has_axis = np.abs(patches.shape[used][:, [[1, 3], [2, 3]]]).sum((2, 3)) > 0
    extends = has_axis[table[:, :2]].reshape(-1, 4)
    extends = np.logical_or.reduceat(extends, np.cumsum(count) - count)
    finer = orders + (1 + orders // 5) * np.column_stack([extends, kinds != APART])
    arrays = (
        pairs.astype(np.int32),
        patches.triangle[used].astype(np.int32),
        patches.shape[used],
        batches.swapaxes(1, 2),
        *(_schedule(kinds, q, owner[:-1], len(used)) for q in (orders, finer)),
    )
    return Quadrature(*arrays)  # type: ignore[arg-type]
