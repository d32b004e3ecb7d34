"""Leaves: from rows to the points of their cluster, and back.

u[i] = sum_r exp(i phase(x_i, y_r)) sum_p L_p(x_i) row_r[p]
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .layout import UNROLL, Leaf
from .tiles import Context, add, each, live, multiply_add, planes, read, windows


def leaf(
    context: Context,
    side: int,
    stage: Leaf,
    points: Float[Array, "n d"],
    source: Complex[Array, "cols n"],
    target: Complex[Array, "cols m"],
    up: bool,
) -> Complex[Array, "cols m"]:
    """Adds the values at the points to `target`, or with `up` the rows by the transpose."""
    width, directions, cols = stage.points.width, stage.row_at.shape[1], source.shape[0]
    size = math.prod(stage.orders)
    unroll = min(directions, UNROLL)
    groups = directions // unroll

    def step(target: Array, tiles: Leaf) -> Array:
        n, port = tiles.row_at.shape[0], tiles.points
        t = (windows(points, port.site, width) - tiles.centre[:, None]) / tiles.radius[:, None]
        t = jnp.where(live(port)[..., None], t, 0)
        basis = _basis(context, stage, jnp.moveaxis(t, -1, 0))
        own = each(context.on_port(side, port), lambda v: v[:, None, None])
        other = each(context.on_directions(side, tiles.direction), lambda v: v[:, None, :, None])

        def turns(
            which: slice, known: Array | None, own: dict, other: dict | None
        ) -> tuple[Array, Array]:
            """The phase factors of some directions, (tiles, 1, directions, width)."""
            shape = (n, 1, len(range(directions)[which]), width)
            if other is None:
                return jnp.ones(shape, context.dtype), jnp.zeros(shape, context.dtype)
            if known is not None:
                return known[:, :, which].real, known[:, :, which].imag
            return context.cis(context.phase(shape, own, each(other, lambda v: v[:, :, which])))

        # Several columns share their phase factors; one column computes them on the way.
        known = None
        if cols > 1 and other is not None:
            known = context.isolated(
                lambda *f: lax.complex(*turns(slice(None), None, *f)), own, other
            )

        def merge(g: Array, *given: Any) -> Array:
            slices = [slice(r * groups, (r + 1) * groups) for r in range(unroll)]
            return multiply_add([(*turns(r, *given), g[:, :, 0, r], g[:, :, 1, r]) for r in slices])

        def fan_out(f: Array, *given: Any) -> Array:
            return multiply_add([(*turns(slice(None), *given), f.real, f.imag)])

        if up:
            f = jnp.where(live(port)[None], read(source, port.at, width), 0)
            g = context.isolated(fan_out, jnp.moveaxis(f, 0, 1)[:, :, None], known, own, other)
            g = planes(g, 1).reshape(n, -1, width)
            product = functools.partial(jnp.einsum, "tqw,tcw->tqc", precision="highest")
            g = context.isolated(product, basis, g)
            g = g.reshape(n, size, 2, cols, directions).transpose(2, 3, 0, 4, 1)
            return add(target, tiles.row_at, lax.complex(g[0], g[1]))
        g = context.isolated(lambda at: read(source, at, size), tiles.row_at)
        g = planes(jnp.moveaxis(g, 0, 1), 2).reshape(n, -1, size)
        g = jnp.einsum("tcq,tqw->tcw", g, basis, precision="highest")
        u = context.isolated(merge, g.reshape(n, cols, 2, directions, width), known, own, other)
        u = jnp.where(live(port)[None, :, None], jnp.moveaxis(u, 1, 0), 0)
        return add(target, jnp.broadcast_to(port.at[:, None], (n, groups)), u)

    return context.loop(step, target, stage, width * max(size, 2 * directions * cols) // 4)


def _basis(
    context: Context, stage: Leaf, t: Float[Array, "d tiles width"]
) -> Float[Array, "tiles nodes width"]:
    """The tensor-product Lagrange functions at `t`, by the barycentric formula."""
    tiny = float(jnp.finfo(context.dtype).eps) ** 2

    def poles(t: Array, nodes: Array, weights: Array) -> Array:
        gap = (t[:, None] - nodes[None, :, None]).astype(context.dtype)
        return weights[None, :, None].astype(context.dtype) / jnp.where(gap == 0, tiny, gap)

    def normalised(v: Array) -> Array:
        return v * (1 / v.sum(1, keepdims=True))

    def product(*axes: Array) -> Array:
        out = axes[0]
        for v in axes[1:]:
            out = (out[:, :, None] * v[:, None]).reshape(len(v), -1, v.shape[-1])
        return out

    axes = [
        normalised(context.isolated(poles, s, nodes.astype(t.dtype), weights.astype(t.dtype)))
        for s, nodes, weights in zip(t, stage.nodes, stage.weights, strict=True)
        if len(nodes) > 1
    ]
    if len(axes) > 1:
        return context.isolated(product, *axes)
    return axes[0] if axes else jnp.ones_like(t[0], context.dtype)[:, None]
