"""How one step of a transfer lays out its nodes.

A layout *spreads* rows of parents onto the joint grid, by a matrix along each axis, and takes
`Merged` values to rows of children; and all that in reverse. docs/internals.md has the
measurements that call for two.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Shaped

from .._kernel.program import Features
from .directions import Apart, Merged
from .platform import Platform
from .rows import einsum, parts, planes
from .sites import each
from .tables import Transfer

Matrices = Sequence[Float[Array, "*tiles to of"]]
Parents = Complex[Array, "tiles R columns width"]
Children = Complex[Array, "tiles C columns width"]


class TilesLast:
    """For accelerators. No reshape touches the last axis, which they store in strips of 128."""

    def __init__(self, stage: Transfer, coarse: tuple[int, ...], platform: Platform):
        self.radix, self.written = stage.radix, platform.written
        self.coarse, self.joint = coarse, tuple(map(len, stage.joint))
        self.fine = tuple(n // r for n, r in zip(self.joint, stage.radix, strict=True))

    def nodes(self, v: Shaped[Array, "tiles features nodes *rest"]) -> Array:
        return jnp.swapaxes(v, 0, 2)[:, :, None, None, None]

    def directions(self, of: Callable[[], Features]) -> Callable[[], Features]:
        """`of` gives `(tiles, features, R + 1, *rest)`."""
        return lambda: each(of(), lambda v: jnp.moveaxis(v, 0, 2)[None, :, :, None, None])

    def spread(self, matrices: Matrices, g: Parents) -> Apart:
        g = planes(*parts(g.transpose(3, 1, 2, 0)[: math.prod(self.coarse)]), 1)
        return self._applied(matrices, g, self.coarse)[..., None, :]

    def gathered(self, matrices: Matrices, g: Apart) -> Parents:
        g = self._applied(matrices, g[..., 0, :], self.joint)
        return lax.complex(g[:, 0], g[:, 1]).transpose(3, 1, 2, 0)

    def from_children(self, u: Children) -> Merged:
        (tiles, _, columns, _), k = u.shape, len(self.fine)
        u = u.transpose(1, 3, 2, 0)[:, : math.prod(self.fine)]
        u = u.reshape(*self.radix, *self.fine, columns, tiles)
        order = [axis for j in range(k) for axis in (j, k + j)]
        return u.transpose(*order, 2 * k, 2 * k + 1).reshape(-1, columns, 1, tiles)

    def to_children(self, u: Merged) -> Children:
        (_, columns, _, tiles), k = u.shape, len(self.fine)
        u = u.reshape(*np.column_stack([self.radix, self.fine]).ravel(), columns, tiles)
        u = u.transpose(*range(0, 2 * k, 2), *range(1, 2 * k, 2), 2 * k, 2 * k + 1)
        return u.reshape(-1, math.prod(self.fine), columns, tiles).transpose(3, 0, 2, 1)

    def _applied(self, matrices: Matrices, g: Array, grid: tuple[int, ...]) -> Array:
        rest = g.shape[1:]
        g = g.reshape(*grid, *rest)
        for k in _shrinking_first(matrices):
            # An einsum as a product and a sum: no axis moves, and a TPU compiles it 4 times faster.
            m = jnp.moveaxis(matrices[k], 0, 2) if matrices[k].ndim == 3 else matrices[k][..., None]
            m = jnp.expand_dims(m, [*range(k), *range(k + 2, g.ndim)])
            g = jnp.sum(m * jnp.expand_dims(g, k), k + 1)
        return g.reshape(-1, *rest)


class NodesLast(TilesLast):
    """For CPUs. The grid's last axis stays last, its others come first, and the tiles lie between.

    The first and the last axis then each take one plain matrix product, and no copy breaks up the
    runs along the last axis.
    """

    def nodes(self, v: Shaped[Array, "tiles features nodes *rest"]) -> Array:
        (tiles, features), rest = v.shape[:2], v.shape[3:]
        v = jnp.swapaxes(v.reshape(tiles, features, -1, self.joint[-1], *rest), 0, 2)
        return self.written(v).reshape(-1, features, 1, 1, *self._lanes(tiles), *rest)

    def directions(self, of: Callable[[], Features]) -> Callable[[], Features]:
        def beside(v: Array) -> Array:
            return jnp.moveaxis(v, 0, 2)[None, :, :, None, :, None]

        def repeated(v: Array) -> Array:
            v = self.written(jnp.repeat(beside(v), self.joint[-1], 5))
            return v.reshape(*v.shape[:4], 1, -1, *v.shape[6:])

        if not self.joint[1:]:
            return lambda: each(of(), beside)
        found = each(of(), repeated)
        return lambda: found

    def spread(self, matrices: Matrices, g: Parents) -> Apart:
        tiles, merged, columns, _ = g.shape
        g = g[..., : math.prod(self.coarse)].reshape(*g.shape[:3], -1, self.coarse[-1])
        g = self.written(planes(*parts(g.transpose(3, 1, 2, 0, 4)), 1))
        g = _interpolate(matrices, g.reshape(*self.coarse[:-1], *g.shape[1:]))
        return g.reshape(-1, 2, merged, columns, *self._lanes(tiles))

    def gathered(self, matrices: Matrices, g: Apart) -> Parents:
        g = _interpolate(matrices, g.reshape(*self.joint[:-1], *g.shape[1:4], -1, self.joint[-1]))
        g = g.reshape(-1, *g.shape[-5:])
        g = self.written(lax.complex(g[:, 0], g[:, 1]).transpose(3, 1, 2, 0, 4))
        return g.reshape(*g.shape[:3], -1)

    def from_children(self, u: Children) -> Merged:
        (tiles, _, columns, _), order = u.shape, _grid_order(len(self.fine))
        u = u[..., : math.prod(self.fine)].reshape(tiles, *self.radix, columns, *self.fine)
        return self.written(u.transpose(order)).reshape(-1, columns, *self._lanes(tiles))

    def to_children(self, u: Merged) -> Children:
        columns, order = u.shape[1], _grid_order(len(self.fine))
        shape = (u[0, 0].size // self.joint[-1], *self.radix, columns, *self.fine)
        u = u.reshape([shape[k] for k in order]).transpose(np.argsort(order))
        return self.written(u).reshape(shape[0], -1, columns, math.prod(self.fine))

    def _lanes(self, tiles: int) -> tuple[int, int]:
        """The axes `b` and `c` of a `Change`. One axis of several is too short to vectorise."""
        return (tiles, self.joint[0]) if len(self.joint) == 1 else (1, tiles * self.joint[-1])


def _shrinking_first(matrices: Matrices) -> list[int]:
    axes = range(len(matrices) - 1, -1, -1)
    return sorted(axes, key=lambda k: matrices[k].shape[-2] / matrices[k].shape[-1])


def _grid_order(k: int) -> list[int]:
    """Takes `(tiles, *radix, columns, *fine)` to (child, node) on each axis, around the batch."""
    pairs = [[1 + j, k + 2 + j] for j in range(k)]
    return [axis for pair in (*pairs[:-1], [k + 1, 0], pairs[-1]) for axis in pair]


def _interpolate(
    matrices: Matrices, g: Float[Array, "... tiles last"]
) -> Float[Array, "... tiles last"]:
    last, tiles = len(matrices) - 1, g.shape[-2]
    for k in _shrinking_first(matrices):
        m, shape = matrices[k], list(g.shape)
        (to, of), before = m.shape[-2:], math.prod(shape[:k])
        if m.ndim == 3 and k == last:
            g = einsum("ntq,tpq->ntp", g.reshape(-1, tiles, of), m)
        elif m.ndim == 3:
            g = einsum("tpq,aqbtc->apbtc", m, g.reshape(before, of, -1, tiles, shape[-1]))
        elif k == last:
            g = einsum("nq,qp->np", g.reshape(-1, of), m.T)
        else:  # a copy of the matrix for each earlier node costs less than moving this axis
            copies = jnp.broadcast_to(m, (before, to, of))
            g = einsum("apq,aqn->apn", copies, g.reshape(before, of, -1))
        shape[-1 if k == last else k] = to
        g = g.reshape(shape)
    return g
