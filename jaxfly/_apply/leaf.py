"""Leaves: from rows to the points of their cluster, and back.

    u[i] = sum_r exp(i phase(x_i, y_r)) sum_p L_p(x_i) row_r[p]

A child whose box is turned against its parent's shares no axis with it, so no transfer can run
axis by axis. Its nodes then take the place of the points, and each group of directions gives one
of its rows, demodulated by the merged direction.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .layout import Leaf
from .tiles import Context, add, each, live, multiply_add, planes, read, windows


def leaf(
    context: Context,
    side: int,
    stage: Leaf,
    sites: Float[Array, "n d"],
    source: Complex[Array, "cols n"],
    target: Complex[Array, "cols m"],
    up: bool,
) -> Complex[Array, "cols m"]:
    """Adds the values at the sites to `target`, or with `up` the rows by the transpose."""
    (_, merged, groups), cols = stage.row_at.shape, source.shape[0]
    width, size = stage.port.width, math.prod(stage.orders)

    def step(target: Array, tiles: Leaf) -> Array:
        n, port = tiles.row_at.shape[0], tiles.port
        at, keep = port.at.reshape(n, -1), live(port)
        basis = _basis(context, stage, _coordinates(tiles, windows(sites, port.site, width)))
        # Arrays in the arithmetic are (tiles, cols, merged, groups, width).
        own = each(context.on_windows(side, port.site, width), lambda v: v[:, None, None, None])
        old = each(context.on_directions(side, tiles.direction), lambda v: v[:, None, :, :, None])
        new = each(context.on_directions(side, port.direction), lambda v: v[:, None, None, :, None])

        def turns(which: slice, known: Any, own: dict, old: Any, new: Any) -> tuple[Array, Array]:
            """The phase factors of some of the merged directions."""
            shape = (n, 1, len(range(merged)[which]), groups, width)
            if old is None:
                return jnp.ones(shape, context.dtype), jnp.zeros(shape, context.dtype)
            if known is not None:
                return known[:, :, which].real, known[:, :, which].imag
            phase = context.phase(shape, own, each(old, lambda v: v[:, :, which]))
            return context.cis(phase if new is None else phase - context.phase(shape, own, new))

        # Several columns share their phase factors; one column computes them on the way.
        given = None, own, old, new
        if cols > 1 and old is not None:
            known = context.isolated(lambda *f: lax.complex(*turns(slice(None), *f)), *given)
            given = known, own, old, new

        def merge(g: Array, *given: Any) -> Array:
            slices = [slice(r, r + 1) for r in range(merged)]
            return multiply_add([(*turns(r, *given), g[:, :, 0, r], g[:, :, 1, r]) for r in slices])

        def fan_out(f: Array, keep: Array, *given: Any) -> Array:
            g = multiply_add([(*turns(slice(None), *given), f.real, f.imag)])
            return jnp.where(keep[:, None, None, None], g, 0)

        if up:
            f = jnp.moveaxis(read(source, at, width), 0, 1)[:, :, None]
            g = planes(context.isolated(fan_out, f, keep, *given), 1).reshape(n, -1, width)
            product = functools.partial(jnp.einsum, "tqw,tcw->tqc", precision="highest")
            g = context.isolated(product, basis, g).reshape(n, size, 2, cols, merged, groups)
            g = g.transpose(2, 3, 0, 4, 5, 1)
            return add(target, tiles.row_at, lax.complex(g[0], g[1]))
        g = context.isolated(lambda at: read(source, at, size), tiles.row_at)
        g = planes(jnp.moveaxis(g, 0, 1), 2).reshape(n, -1, size)
        g = jnp.einsum("tcq,tqw->tcw", g, basis, precision="highest")
        u = context.isolated(merge, g.reshape(n, cols, 2, merged, groups, width), *given)
        u = jnp.where(keep[None, :, None], jnp.moveaxis(u[:, :, 0], 1, 0), 0)
        return add(target, jnp.broadcast_to(at, (n, groups)), u)

    largest = width * max(size, 2 * merged * groups * cols)
    return context.loop(step, target, stage, largest // 4, unit=2)


def _coordinates(tiles: Leaf, x: Float[Array, "tiles width d"]) -> Float[Array, "tiles d width"]:
    """Where the sites lie in the box. Padding goes to its centre."""
    z = jnp.swapaxes(x, 1, 2) - tiles.centre[..., None]
    if tiles.frame is not None:
        z = sum(tiles.frame[:, :, k, None] * z[:, None, k] for k in range(z.shape[1]))  # type: ignore[assignment]
    return jnp.where(live(tiles.port)[:, None], z * tiles.scale[..., None], 0)


def _basis(
    context: Context, stage: Leaf, t: Float[Array, "tiles d width"]
) -> Float[Array, "tiles nodes width"]:
    """The tensor-product Lagrange functions at `t`, by the barycentric formula."""
    tiny = float(jnp.finfo(context.dtype).eps) ** 2

    def poles(t: Array, nodes: Array, weights: Array) -> Array:
        gap = (t[:, :, None] - nodes[None, :, :, None].astype(t.dtype)).astype(context.dtype)
        return weights[None, :, :, None].astype(context.dtype) / jnp.where(gap == 0, tiny, gap)

    def product(axes: Array) -> Array:
        out = axes[:, 0, : stage.orders[0]]
        for k, q in enumerate(stage.orders[1:], 1):
            out = (out[:, :, None] * axes[:, k, None, :q]).reshape(len(out), -1, out.shape[-1])
        return out

    axes = context.isolated(poles, t, stage.nodes, stage.weights)
    axes = axes * (1 / axes.sum(2, keepdims=True))
    return context.isolated(product, axes) if len(stage.orders) > 1 else axes[:, 0]
