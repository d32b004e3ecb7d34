"""Transfers between levels.

    child[n] = sum_r exp(i (phase(xi_n, y_r) - phase(xi_n, y))) sum_p L_p(xi_n) parent_r[p]

for the child's nodes `xi_n`, the parent's Lagrange functions `L_p`, the old directions `y_r` and
the merged direction `y`. The sum over `p` is one small real matrix for each axis of the grid.

Within a step the grid's last axis stays last, its others come first, and the tiles lie between.
The first and the last axis then each take one plain matrix product, and no copy breaks up the
runs along the last axis.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int, Shaped

from .._kernel.program import Features
from .directions import Change, Merged, merge, split
from .rows import Rows, Values, add, einsum, look_up, over_tiles, parts, planes, take
from .sites import Sites, each
from .tables import Transfer

# The box of each tile, and the features of its directions.
Tiles = tuple[Int[Array, " tiles"], Features | None]


class TransferStage:
    def __init__(self, sites: Sites, side: int, stage: Transfer):
        self.sites, self.stage, self.isolated = sites, stage, sites.platform.isolated
        self.coarse = tuple(m.shape[-1] for m in stage.matrices)
        self.joint = tuple(m.shape[-2] for m in stage.matrices)
        self.fine = tuple(n // r for n, r in zip(self.joint, stage.radix, strict=True))
        self.nodes = sites.for_phase(side, sites.in_boxes(stage.boxes, stage.joint))
        self.directions = sites.for_phase(1 - side, stage.directions)

    def down(self, parents: Values, children: Values) -> Values:
        """Adds to `children`."""

        def step(children: Values, parents: Values, rows: Rows, tiles: Tiles) -> Values:
            g = self._from_parents(take(parents, rows[0]))
            g = _interpolate(self._matrices(tiles), g)
            g = g.reshape(-1, 2, *g.shape[-4:-2], *self._lanes(len(rows[0])))
            u = merge(self.sites, self._change(tiles), g)
            return add(children, rows[1], self._to_children(u))

        return self._loop(step, children, parents)

    def up(self, children: Values, parents: Values) -> Values:
        """Adds to `parents`, by the transpose."""

        def step(parents: Values, children: Values, rows: Rows, tiles: Tiles) -> Values:
            u = self._from_children(take(children, rows[1]))
            g = split(self.sites, self._change(tiles), u, (rows[0].shape[1], u.shape[2]))
            g = g.reshape(*self.joint[:-1], *g.shape[1:4], -1, self.joint[-1])
            g = _interpolate([jnp.swapaxes(m, -1, -2) for m in self._matrices(tiles)], g)
            return add(parents, rows[0], self._to_parents(g))

        return self._loop(step, parents, children)

    def _loop(self, step: Callable[..., Values], values: Values, given: Values) -> Values:
        stage, nodes = self.stage, max(map(math.prod, (self.coarse, self.joint)))
        most = self.sites.platform.step // (2 * stage.parents.shape[1] * values.shape[1] * nodes)
        rows, tiles = (stage.parents, stage.children), (stage.box, self.directions)
        return over_tiles(step, values, given, rows, tiles, most)

    def _matrices(self, tiles: Tiles) -> list[Array]:
        matrices = [m.astype(self.sites.real) for m in self.stage.matrices]
        return [m if m.ndim == 2 else look_up(m, tiles[0]) for m in matrices]

    def _lanes(self, tiles: int) -> tuple[int, int]:
        """The axes `b` and `c` of a `Change`. One axis of several is too short to vectorise."""
        return (tiles, self.joint[0]) if len(self.joint) == 1 else (1, tiles * self.joint[-1])

    def _change(self, tiles: Tiles) -> Change:
        lanes = self._lanes(len(tiles[0]))

        def nodes(v: Shaped[Array, "boxes others last *rest"]) -> Array:
            v = self.isolated(lambda v, box: jnp.swapaxes(look_up(v, box), 0, 1), v, tiles[0])
            return v.reshape(-1, 1, 1, *lanes, *v.shape[3:])

        def directions(v: Shaped[Array, "tiles R+1 *rest"]) -> Array:
            v = jnp.swapaxes(v, 0, 1)[:, :, None]
            v = jnp.repeat(v, self.joint[-1], 2) if self.joint[1:] else v
            return v.reshape(1, len(v), 1, lanes[0], -1, *v.shape[3:])

        return Change(each(self.nodes, nodes), each(tiles[1], directions), renewed=True)

    def _from_parents(self, g: Complex[Array, "tiles R columns width"]) -> Array:
        """`(*other axes, 2, R, columns, tiles, last axis)`"""
        g = g[..., : math.prod(self.coarse)].reshape(*g.shape[:3], -1, self.coarse[-1])
        g = planes(*parts(g.transpose(3, 1, 2, 0, 4)), 1)
        return self.sites.platform.written(g).reshape(*self.coarse[:-1], *g.shape[1:])

    def _to_parents(self, g: Array) -> Complex[Array, "tiles R columns nodes"]:
        g = g.reshape(-1, *g.shape[-5:])
        g = self.sites.platform.written(lax.complex(g[:, 0], g[:, 1]).transpose(3, 1, 2, 0, 4))
        return g.reshape(*g.shape[:3], -1)

    def _from_children(self, u: Complex[Array, "tiles C columns width"]) -> Merged:
        (tiles, _, columns, _), order = u.shape, _grid_order(len(self.fine))
        u = u[..., : math.prod(self.fine)].reshape(tiles, *self.stage.radix, columns, *self.fine)
        return self.sites.platform.written(u.transpose(order)).reshape(
            -1, columns, *self._lanes(tiles)
        )

    def _to_children(self, u: Merged) -> Complex[Array, "tiles C columns nodes"]:
        columns, order = u.shape[1], _grid_order(len(self.fine))
        shape = (u[0, 0].size // self.joint[-1], *self.stage.radix, columns, *self.fine)
        u = u.reshape([shape[k] for k in order]).transpose(np.argsort(order))
        return self.sites.platform.written(u).reshape(shape[0], -1, columns, math.prod(self.fine))


def _grid_order(k: int) -> list[int]:
    """Takes `(tiles, *radix, columns, *fine)` to (child, node) on each axis, around the batch."""
    pairs = [[1 + j, k + 2 + j] for j in range(k)]
    return [axis for pair in (*pairs[:-1], [k + 1, 0], pairs[-1]) for axis in pair]


def _interpolate(
    matrices: Sequence[Float[Array, "*tiles to of"]], g: Float[Array, "... tiles last"]
) -> Float[Array, "... tiles last"]:
    """Applies a matrix along each axis of the grid. Those that shrink `g` most go first."""
    last, tiles = len(matrices) - 1, g.shape[-2]
    for k in sorted(
        range(last, -1, -1), key=lambda k: matrices[k].shape[-2] / matrices[k].shape[-1]
    ):
        m, shape = matrices[k], list(g.shape)
        (to, of), before = m.shape[-2:], math.prod(shape[:k])
        if m.ndim == 3 and k == last:
            g = einsum("ntq,tpq->ntp", g.reshape(-1, tiles, of), m)
        elif m.ndim == 3:
            g = einsum("tpq,aqbtc->apbtc", m, g.reshape(before, of, -1, tiles, shape[-1]))
        elif k == last:
            g = einsum("nq,qp->np", g.reshape(-1, of), m.T)
        else:  # a copy of the matrix for each earlier node costs less than moving this axis
            g = einsum(
                "apq,aqn->apn", jnp.broadcast_to(m, (before, to, of)), g.reshape(before, of, -1)
            )
        shape[-1 if k == last else k] = to
        g = g.reshape(shape)
    return g
