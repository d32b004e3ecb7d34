"""The mean of the kernel over each close pair, as one loop over equal pieces of work."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._toolkit import Platform, expand, on_platform, pytree
from ._cells import APART, CONES, Patches, Refined
from ._green import Layer
from ._rules import gauss

# A *batch* of cells with one rule meets a *chunk* of that rule's points. A step takes several.
BATCH, CHUNK, STEP = 64, 48, 8
# Steps for which the geometry is gathered at once. Reverse mode keeps no more than that.
SLAB = 128


@pytree
class Quadrature:
    """Rules in the coordinates of each triangle, so that they move with the vertices."""

    pairs: Int[Array, "k 2"]
    triangle: Int[Array, " patches"]
    shape: Float[Array, "patches 5 2"]
    cells: Int[Array, "batches 3 BATCH"]  # two patches and the pair, which is k in the padding
    chunks: Float[Array, "chunks CHUNK 11"]  # 7 terms of `x - y`, and 4 of the weight
    work: Int[Array, "slabs steps 2 STEP"]  # a batch and a chunk

    def means(
        self,
        layer: Layer,
        kappa: Array,
        corners: Float[Array, "n 3 3"],
        normals: Float[Array, "n 3"],
        dtype: Any,
    ) -> Complex[Array, "sides k"]:
        """With `x` on the first of each pair; then, if that differs, with `x` on the second."""
        p, shape = corners[self.triangle], self.shape.astype(corners.dtype)
        c: Any = sum(shape[:, :4, k, None] * (p[:, None, k + 1] - p[:, None, 0]) for k in (0, 1))
        # Corners are subtracted first: they are equal where triangles touch.
        table = jnp.hstack([c.reshape(-1, 12), shape[:, 4], p[:, 0], normals[self.triangle]])
        step = functools.partial(on_platform, functools.partial(_step, layer), kappa)

        @jax.checkpoint
        def slab(work: Array) -> Array:
            x, y = (jnp.swapaxes(table[self.cells[work[:, 0], k]], 2, 3) for k in (0, 1))
            (cx, dx, px, nx), (cy, dy, py, ny) = (jnp.split(a, [12, 14, 17], 2) for a in (x, y))
            start = (px - py) + (cx[:, :, :3] - cy[:, :, :3])
            terms = jnp.concatenate([start, cx[:, :, 3:], -cy[:, :, 3:]], 2)
            z: Any = [terms[:, :, k::3] for k in range(3)]
            if layer.double:  # heights cancel, so they are formed before rounding
                z += [sum(z[k] * n[:, :, k, None] for k in range(3)) for n in (ny, -nx)]
            density = (dx[:, :, :, None] * dy[:, :, None]).reshape(-1, STEP, 4, BATCH)
            inputs = jax.tree.map(lambda a: a.astype(dtype), (z, density, self.chunks[work[:, 1]]))
            return lax.map(jax.checkpoint(lambda a: step(*a)), inputs)

        def add(total: Array, work: Array) -> tuple[Array, None]:
            values = jnp.moveaxis(slab(work), 1, 0).astype(total.dtype)
            return total.at[:, self.cells[work[:, 0], 2]].add(values, mode="drop"), None

        start = jnp.zeros((1 + layer.double, len(self.pairs)), jnp.result_type(corners, 1j))
        return lax.scan(add, start, self.work)[0]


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


def _rule(kind: int, orders: list[int]) -> Float[np.ndarray, "chunks CHUNK 11"]:
    constant, left, right = CONES[kind]
    xi, weights = np.ones(1), np.ones(1)
    if kind != APART:  # two powers of xi are left to cancel the singularity
        xi, weights = gauss(orders[4], max(left - 2, 0), right)
        weights = constant * weights * xi ** min(left, 2)
    axes = [*map(gauss, orders[:4]), (xi, weights)]
    index = np.indices([len(nodes) for nodes, _ in axes]).reshape(5, -1)
    nodes, factors = ([axis[k][i] for axis, i in zip(axes, index, strict=True)] for k in (0, 1))
    (u, v, s, t, xi), weight = nodes, np.prod(factors, axis=0)
    terms = [xi * a for a in (1, u, v, u * v, s, t, s * t)] + [weight * a for a in (1, s, u, u * s)]
    return np.pad(np.transpose(terms), [(0, -len(xi) % CHUNK), (0, 0)]).reshape(-1, CHUNK, 11)


def packed(pairs: Int[np.ndarray, "k 2"], patches: Patches, refined: Refined) -> Quadrature:
    cells, orders, sizes = refined.cells, refined.orders.copy(), (5, *[64] * 5)
    for coarse in (2, 4, None):  # rules with too few cells to fill a batch are merged
        codes = np.ravel_multi_index((cells.kind, *orders.T), sizes)
        distinct, count = np.unique(codes, return_counts=True)
        rule = np.searchsorted(distinct, codes).astype(np.min_scalar_type(len(count)))  # sorts fast
        if coarse:
            rare = np.flatnonzero((count < BATCH / 2 / coarse)[rule])
            orders[rare] += (orders[rare] > 1) * (-orders[rare] % coarse).astype(orders.dtype)
    rules = [_rule(k, q) for k, *q in np.transpose(np.unravel_index(distinct, sizes)).tolist()]
    lengths = np.array([len(r) for r in rules])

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

    work = np.array(expand((np.cumsum(lengths) - lengths)[owner[:-1]], lengths[owner[:-1]]))
    steps = max(-(-work.shape[1] // STEP), 2)  # XLA would inline a single step
    slabs = -(-steps // max(SLAB, len(used) // (4 * STEP * BATCH)))
    filling = -(-steps // slabs) * slabs * STEP - work.shape[1]
    work = np.hstack([work, np.tile([[len(batches) - 1], [0]], filling)])
    arrays = (
        pairs.astype(np.int32),
        patches.triangle[used].astype(np.int32),
        patches.shape[used],
        batches.swapaxes(1, 2),
        np.concatenate(rules),
        np.moveaxis(work.reshape(2, slabs, -1, STEP), 0, 2).astype(np.int32),
    )
    return Quadrature(*arrays)  # type: ignore[arg-type]
