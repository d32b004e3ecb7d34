"""Leaves: from the rows of a cluster to its points, and back.

    u[i] = sum_r exp(i phase(x_i, y_r)) sum_p L_p(x_i) row_r[p]

A child whose box is turned against its parent's shares no axis with it, so no transfer can run
axis by axis. Its nodes then take the place of the points.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._kernel.program import Features
from .directions import Change, merge, split
from .rows import Rows, Values, add, einsum, look_up, over_tiles, parts, planes, take
from .sites import Sites, each
from .tables import Grid, Leaf, NodeLevel, is_directed


class Tiles(NamedTuple):
    """As in `Leaf`, with the features of the directions."""

    directions: Features | None
    place: Int[Array, " tiles"]
    centre: Float[Array, "tiles d"]
    inverse: Float[Array, "tiles k d"]


class LeafStage:
    def __init__(self, sites: Sites, side: int, stage: Leaf):
        parent, self.child = (sites.level((side, number)) for number in stage.levels)
        assert isinstance(parent, NodeLevel)
        self.sites, self.stage, self.grid = sites, stage, parent.grid
        self.coordinates = sites.coordinates((side, stage.levels[1]))
        self.features = sites.program.for_phase(sites.features((side, stage.levels[1])))
        directions = sites.for_phase(1 - side, stage.directions)
        self.tiles = Tiles(directions, stage.place, stage.centre, stage.inverse)

    def down(self, parents: Values, children: Values) -> Values:
        """Adds to `children`."""

        def step(children: Values, parents: Values, rows: Rows, tiles: Tiles) -> Values:
            g = take(parents, rows[0])[..., : self.grid.size]
            g = self.sites.platform.written(planes(*parts(jnp.swapaxes(g, 2, 3)), 1))
            v = einsum("t...q,tqw->t...w", g, self._lagrange(tiles))
            u = merge(self.sites, self._change(tiles), v)
            return add(
                children, jnp.broadcast_to(rows[1], rows[0][:, 0].shape), jnp.swapaxes(u, 1, 2)
            )

        return self._loop(step, children, parents)

    def up(self, children: Values, parents: Values) -> Values:
        """Adds to `parents`, by the transpose."""

        def step(parents: Values, children: Values, rows: Rows, tiles: Tiles) -> Values:
            u = jnp.swapaxes(take(children, rows[1]), 1, 2)
            v = split(self.sites, self._change(tiles), u, rows[0].shape[1:])
            g = einsum("t...w,tqw->t...q", v, self._lagrange(tiles))
            return add(parents, rows[0], jnp.swapaxes(lax.complex(g[:, 0], g[:, 1]), 2, 3))

        return self._loop(step, parents, children)

    def _loop(self, step: Callable[..., Values], values: Values, given: Values) -> Values:
        stage, width, nodes = self.stage, self.child.width, self.grid.size
        sums = 2 * stage.parents[0].size * values.shape[1]
        most = self.sites.step // max(width * nodes, width * sums, sums * nodes)
        return over_tiles(step, values, given, (stage.parents, stage.children), self.tiles, most)

    def _change(self, tiles: Tiles) -> Change:
        return Change(
            each(self.features, lambda v: look_up(v, tiles.place)[:, None, None, None]),
            each(tiles.directions, lambda v: v[:, :, None, :, None]),
            renewed=is_directed(self.child),
        )

    def _lagrange(self, tiles: Tiles) -> Float[Array, "tiles nodes width"]:
        """The parent's Lagrange functions at the child's sites."""
        x = [look_up(axis, tiles.place)[:, None] for axis in self.coordinates]
        t = _in_box(x, tiles.centre.astype(x[0].dtype), tiles.inverse.astype(x[0].dtype))
        isolated = self.sites.platform.isolated
        poles = isolated(_poles, t.astype(self.sites.real), self.grid)
        return isolated(_products, poles, poles.sum(2, keepdims=True), self.grid).reshape(
            len(t), self.grid.size, -1
        )


def _in_box(x: list[Array], centre: Array, inverse: Array) -> Float[Array, "tiles k width"]:
    terms = [inverse[:, :, j, None] * (v - centre[:, j, None, None]) for j, v in enumerate(x)]
    return sum(terms[1:], terms[0])


def _poles(t: Float[Array, "tiles k width"], grid: Grid) -> Float[Array, "tiles k q width"]:
    """The terms of the barycentric formula."""
    nodes, weights = (a.astype(t.dtype)[None, :, :, None] for a in (grid.nodes, grid.weights))
    gap = t[:, :, None] - nodes
    return weights / jnp.where(gap == 0, float(jnp.finfo(t.dtype).eps) ** 2, gap)


def _products(poles: Array, sums: Array, grid: Grid) -> Float[Array, "tiles *orders width"]:
    scale, axes = 1 / sums, range(len(grid.orders))
    factors = [
        jnp.expand_dims(poles[:, k, :q] * scale[:, k], [1 + j for j in axes if j != k])
        for k, q in enumerate(grid.orders)
    ]
    return functools.reduce(jnp.multiply, factors)
