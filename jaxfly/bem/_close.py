"""The mean of the kernel over each close pair, as one loop over equal pieces of work."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from .._toolkit import Platform, expand, on_platform, pytree
from ._cells import APART, CONES, Patches, Refined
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
    leader: Int[Array, " batches"]  # the first batch with the same rule
    schedule: Schedule
    finer: Schedule  # higher orders on every axis, to judge `schedule` by

    def exact(self) -> "Quadrature":
        return dataclasses.replace(self, schedule=self.finer)

    def only(self, wanted: Bool[Array, " k"]) -> tuple["Quadrature", "Quadrature"]:
        """With each of the two schedules. Other pairs cost no work, and come out as zero."""
        # The wanted cells of each rule move up into its first batches.
        keep = wanted.at[self.cells[:, 2]].get(mode="fill", fill_value=False)
        before = jnp.cumsum(keep.sum(1)) - keep.sum(1)
        slot = (self.leader * BATCH + before - before[self.leader])[:, None] + keep.cumsum(1) - 1
        empty = keep.size - 1
        source = jnp.full(keep.size, empty).at[jnp.where(keep, slot, keep.size).ravel()]
        batch, lane = jnp.divmod(source.set(jnp.arange(keep.size), mode="drop"), BATCH)
        cells = self.cells[batch, :, lane].reshape(-1, BATCH, 3).swapaxes(1, 2)

        def shortened(schedule: Schedule) -> Quadrature:
            work = jnp.moveaxis(schedule.work, 2, 0)
            busy = (cells[work[0], 2, 0] < len(self.pairs)).ravel()
            at = jnp.where(busy, jnp.cumsum(busy) - 1, busy.size)
            idle = jnp.zeros((2, busy.size), work.dtype).at[0].set(len(cells) - 1)
            work = idle.at[:, at].set(work.reshape(2, -1), mode="drop").reshape(work.shape)
            schedule = dataclasses.replace(schedule, work=jnp.moveaxis(work, 0, 2))
            return dataclasses.replace(self, cells=cells, schedule=schedule)

        return shortened(self.schedule), shortened(self.finer)

    def means(
        self,
        layer: Layer,
        kappa: Array,
        corners: Float[Array, "n 3 3"],
        normals: Float[Array, "n 3"],
        dtype: Any,
        brief: bool = False,
    ) -> Complex[Array, "sides k"]:
        """With `x` on the first of each pair; then, if that differs, with `x` on the second.

        If `brief`, the loop ends with the work that `only` has left, and has no reverse mode.
        """
        p, shape = corners[self.triangle], self.shape.astype(corners.dtype)
        c: Any = sum(shape[:, :4, k, None] * (p[:, None, k + 1] - p[:, None, 0]) for k in (0, 1))
        # Corners are subtracted first: they are equal where triangles touch.
        table = jnp.hstack([c.reshape(-1, 12), shape[:, 4], p[:, 0], normals[self.triangle]])
        step = functools.partial(on_platform, functools.partial(_step, layer), kappa)

        def slab(work: Array) -> Array:
            x, y = (jnp.swapaxes(table[self.cells[work[:, 0], k]], 2, 3) for k in (0, 1))
            (cx, dx, px, nx), (cy, dy, py, ny) = (jnp.split(a, [12, 14, 17], 2) for a in (x, y))
            start = (px - py) + (cx[:, :, :3] - cy[:, :, :3])
            terms = jnp.concatenate([start, cx[:, :, 3:], -cy[:, :, 3:]], 2)
            z: Any = [terms[:, :, k::3] for k in range(3)]
            if layer.double:  # heights cancel, so they are formed before rounding
                z += [sum(z[k] * n[:, :, k, None] for k in range(3)) for n in (ny, -nx)]
            density = (dx[:, :, :, None] * dy[:, :, None]).reshape(-1, STEP, 4, BATCH)
            inputs = z, density, self.schedule.terms(work[:, 1])
            inputs = jax.tree.map(lambda a: a.astype(dtype), inputs)
            return lax.map(jax.checkpoint(lambda a: step(*a)), inputs)

        @jax.checkpoint
        def unless_idle(work: Array) -> Array:
            shape = len(work), 1 + layer.double, STEP, BATCH
            zeros = jnp.zeros_like(table, jnp.result_type(dtype, 1j), shape)
            return lax.cond(work[0, 0, 0] < len(self.cells) - 1, slab, lambda _: zeros, work)

        def add(total: Array, work: Array) -> tuple[Array, None]:
            values = jnp.moveaxis(unless_idle(work), 1, 0).astype(total.dtype)
            return total.at[:, self.cells[work[:, 0], 2]].add(values, mode="drop"), None

        start = jnp.zeros((1 + layer.double, len(self.pairs)), jnp.result_type(corners, 1j))
        if not brief:
            return lax.scan(add, start, self.schedule.work)[0]
        steps = self.schedule.work.reshape(-1, 1, 2, STEP)
        count = jnp.sum(steps[:, 0, 0, 0] < len(self.cells) - 1)
        return lax.fori_loop(0, count, lambda k, total: add(total, steps[k])[0], start)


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

    z = [jnp.matmul(rule[..., :7], c, precision="highest") for c in z]
    weight = jnp.matmul(rule[..., 7:], density, precision="highest")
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

    work = np.array(expand((np.cumsum(lengths) - lengths)[rule], lengths[rule]))
    steps = max(-(-work.shape[1] // STEP), 2)  # XLA would inline a single step
    slabs = -(-steps // max(SLAB, patches // (4 * STEP * BATCH)))
    filling = -(-steps // slabs) * slabs * STEP - work.shape[1]
    work = np.hstack([work, np.tile([[len(rule)], [0]], filling)])
    work = np.moveaxis(work.reshape(2, slabs, -1, STEP), 0, 2).astype(np.int32)
    return Schedule(np.concatenate(nodes), np.concatenate(chunks), work)  # type: ignore[arg-type]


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
        (np.arange(len(k)) - k).clip(0).astype(np.int32),
        *(_schedule(kinds, q, owner[:-1], len(used)) for q in (orders, finer)),
    )
    return Quadrature(*arrays)  # type: ignore[arg-type]
