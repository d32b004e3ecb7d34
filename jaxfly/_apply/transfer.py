"""Transfers between levels.

    child[n] = sum_r exp(i (phase(xi_n, y_r) - phase(xi_n, y))) sum_p L_p(xi_n) parent_r[p]

for the child's nodes `xi_n`, the parent's Lagrange functions `L_p`, the old directions `y_r` and
the merged direction `y`. No matrix is stored: the sum over `p` runs axis by axis. Tiles lie
along the last axis, where both the small matrix products and the phases vectorise.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .layout import Transfer
from .tiles import Context, add, each, multiply_add, planes, read


def transfer(
    context: Context,
    side: int,
    stage: Transfer,
    source: Complex[Array, "cols n"],
    target: Complex[Array, "cols m"],
    up: bool,
) -> Complex[Array, "cols m"]:
    """Adds the children's rows to `target`, or with `up` the parents' rows by the transpose."""
    matrices = [m.astype(context.dtype) for m in stage.matrices]
    radix, d, cols = stage.radix, len(stage.radix), source.shape[0]
    coarse, fine = stage.orders, stage.child_orders
    merged, children, nodes = stage.parent_at.shape[1], math.prod(radix), math.prod(fine)
    # Interpolation interleaves child and node, axis by axis; rows keep them apart.
    interleaved = [n for pair in zip(radix, fine, strict=True) for n in pair]
    apart = (*range(0, 2 * d, 2), *range(1, 2 * d, 2))
    together = tuple(k + d * j for k in range(d) for j in range(2))

    def step(target: Array, tiles: Transfer) -> Array:
        n = tiles.child_at.shape[0]

        def grid(v: Array) -> Array:
            """(tiles, children, nodes, ...) -> (interleaved nodes, tiles, ...)"""
            v = v.reshape(n, *radix, *fine, *v.shape[3:])
            v = v.transpose(*(1 + k for k in together), 0, *range(2 * d + 1, v.ndim))
            return v.reshape(children * nodes, n, *v.shape[2 * d + 1 :])

        def rows(v: Array) -> Array:
            """(interleaved nodes, cols, tiles) -> (cols, tiles, children, nodes)"""
            v = v.reshape(*interleaved, cols, n).transpose(2 * d, 2 * d + 1, *apart)
            return v.reshape(cols, n, children, nodes)

        own = each(context.on_windows(side, tiles.child_site, nodes), grid)
        parents = None if tiles.parent_direction is None else tiles.parent_direction.T
        old = context.on_directions(side, parents)
        new = context.on_directions(side, tiles.child_direction)
        factors = [
            m if tiles.variant is None else jnp.moveaxis(m[tiles.variant], 0, -1) for m in matrices
        ]

        def turns(which: slice, own: dict, old: dict, new: dict) -> tuple[Array, Array]:
            """The phase factors of some old directions, (nodes, directions, 1, tiles)."""
            own = each(own, lambda v: v[:, None, None])
            shape = (children * nodes, len(range(merged)[which]), 1, n)
            before = context.phase(shape, own, each(old, lambda v: v[None, which, None]))
            after = context.phase(shape, own, each(new, lambda v: v[None, None, None]))
            return context.cis(before - after)

        # Several columns share their phase factors; one column computes them on the way.
        known = None
        if cols > 1 and old is not None:
            known = context.isolated(lambda *f: lax.complex(*turns(slice(None), *f)), own, old, new)

        def factor(which: slice, known: Array | None, *features: dict) -> tuple[Array, Array]:
            return (
                turns(which, *features)
                if known is None
                else (known[:, which].real, known[:, which].imag)
            )

        def merge(g: Array, *given: Any) -> Array:
            if old is None:
                return lax.complex(g[:, 0].sum(1), g[:, 1].sum(1))
            slices = [slice(r, r + 1) for r in range(merged)]
            return multiply_add([(*factor(r, *given), g[:, 0, r], g[:, 1, r]) for r in slices])[
                :, 0
            ]

        def fan_out(g: Array, *given: Any) -> Array:
            if old is None:
                return jnp.broadcast_to(g[:, None], (children * nodes, merged, cols, n))
            return multiply_add([(*factor(slice(None), *given), g[:, None].real, g[:, None].imag)])

        if up:
            g = grid(jnp.moveaxis(read(source, tiles.child_at, nodes), 0, -1))
            g = context.isolated(fan_out, jnp.moveaxis(g, 1, 2), known, own, old, new)
            g = context.isolated(lambda g: planes(g, 1), g)
            g = g.reshape(*(m.shape[-2] for m in matrices), -1, n)
            g = _interpolate(context, [jnp.swapaxes(m, 0, 1) for m in factors], g)
            g = g.reshape(-1, 2, merged, cols, n)
            return add(target, tiles.parent_at, lax.complex(g[:, 0], g[:, 1]).transpose(2, 3, 1, 0))
        g = context.isolated(lambda at: read(source, at, math.prod(coarse)), tiles.parent_at.T)
        g = planes(g.transpose(3, 1, 0, 2), 1).reshape(*coarse, -1, n)
        g = _interpolate(context, factors, g).reshape(-1, 2, merged, cols, n)
        return add(target, tiles.child_at, rows(context.isolated(merge, g, known, own, old, new)))

    size = max(children * nodes, math.prod(coarse)) * cols * merged // 4
    return context.loop(step, target, stage, size or 1)


def _interpolate(
    context: Context, matrices: list[Float[Array, "to of *tiles"]], g: Float[Array, "... tiles"]
) -> Float[Array, "... tiles"]:
    """Applies a matrix along each leading axis of `g`: shared, or one for each tile.

    No axis moves, since transposing costs more than multiplying. Only the first axis gives a
    product without a batch, which is the fastest kind, so it takes its turn when `g` is largest.
    """
    sizes, n = list(g.shape[: len(matrices)]), g.shape[-1]
    grows = math.prod(len(m) for m in matrices) > math.prod(sizes)
    for k, m in list(enumerate(matrices))[:: -1 if grows else 1]:
        g = g.reshape(math.prod(sizes[:k]), sizes[k], -1, n)
        if m.ndim == 2:
            copies = jnp.broadcast_to(m, (len(g), *m.shape))
            g = jnp.matmul(copies, g.reshape(*g.shape[:2], -1), precision="highest")
        elif context.cpu:
            g = context.isolated(_by_tile, m, g)
        else:
            g = jnp.einsum("pqt,aqbt->apbt", m, g, precision="highest")
        sizes[k] = len(m)
    return g


def _by_tile(m: Float[Array, "to of tiles"], g: Float[Array, "a of b tiles"]) -> Array:
    """Tiny batched matrix products are slow on CPU; this sum of products is one vector loop."""
    return sum(m[None, :, q, None] * g[:, q : q + 1] for q in range(g.shape[1]))  # type: ignore[return-value]
