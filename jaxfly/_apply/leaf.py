"""Leaves: from the rows of a cluster to its points, and back.

    u[i] = sum_r exp(i phase(x_i, y_r)) sum_p L_p(x_i) row_r[p]

A child whose box is turned against its parent's shares no axis with it, so no transfer can run
axis by axis. Its nodes then take the place of the points.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._kernel.program import Features
from .directions import Change, merge, split
from .rows import Tiles, Values, add, einsum, lean, look_up, over_tiles, parts, planes, take
from .sites import Sites, each
from .tables import Grid, Leaf, NodeLevel, is_directed

T = TypeVar("T")


class LeafStage:
    def __init__(self, sites: Sites, side: int, stage: Leaf):
        parent, self.child = (sites.level((side, number)) for number in stage.levels)
        assert isinstance(parent, NodeLevel)
        self.sites, self.stage, self.grid = sites, stage, parent.grid
        self.side, self.coordinates = side, lean(sites.coordinates((side, stage.levels[1])))
        self.directions, self.shared = (
            sites.directions(1 - side, stage.directions),
            sites.shared(True),
        )
        is_stored = self.directions and not sites.program.is_cheap(side)
        self.features = lean(sites.features(side, self.coordinates(), True) if is_stored else None)

    def down(self, parents: Values, children: Values) -> Values:
        """Adds to `children`."""

        def step(children: Values, parents: Values, tiles: Tiles) -> Values:
            g = take(parents, tiles.of(self.stage.parents))[..., : self.grid.size]
            g = self.sites.platform.written(planes(*parts(jnp.swapaxes(g, 2, 3)), 1))
            lagrange, change = self._factors(tiles)
            u = merge(self.sites, change, einsum("t...q,tqw->t...w", g, lagrange))
            rows = jnp.broadcast_to(tiles.once(self.stage.children), u.shape[::2])
            return add(children, rows, jnp.swapaxes(u, 1, 2), self.sites.platform.cpu)

        return self._loop(step, children, parents)

    def up(self, children: Values, parents: Values) -> Values:
        """Adds to `parents`, by the transpose."""

        def step(parents: Values, children: Values, tiles: Tiles) -> Values:
            u = jnp.swapaxes(take(children, tiles.of(self.stage.children)), 1, 2)
            lagrange, change = self._factors(tiles)
            v = split(self.sites, change, u, self.stage.parents.shape[1:])
            # The large factor comes first, since XLA:CPU copies the second.
            g = self.sites.platform.written(einsum("tqw,t...w->tq...", lagrange, v))
            g = lax.complex(g[:, :, 0], g[:, :, 1]).transpose(0, 2, 4, 3, 1)
            return add(parents, tiles.once(self.stage.parents), g, self.sites.platform.cpu)

        return self._loop(step, parents, children)

    def _loop(self, step: Callable[..., Values], values: Values, given: Values) -> Values:
        (tiles, merged, groups), width = self.stage.parents.shape, self.child.width
        sums, nodes = 2 * merged * groups * values.shape[1], self.grid.size
        most = self.sites.step // max(width * nodes, width * sums, sums * nodes)
        return over_tiles(step, values, given, tiles, most, self.sites.platform.cpu)

    def _factors(self, tiles: Tiles) -> tuple[Float[Array, "tiles nodes width"], Change]:
        """The parent's Lagrange functions at the child's sites, and the change of direction."""
        sites, stage, isolated = self.sites, self.stage, self.sites.platform.isolated

        def at_place(table: T) -> T:
            return tiles.of(table) if stage.place is None else look_up(table, tiles.of(stage.place))

        gathered = None if stage.place is None else at_place(self.coordinates())

        def sites_of_tiles() -> Float[Array, "tiles d width"]:
            return at_place(self.coordinates()) if gathered is None else gathered

        def in_cube() -> Float[Array, "tiles k width"]:
            x = sites_of_tiles()
            centre, inverse = (v.astype(x.dtype) for v in tiles.of((stage.centre, stage.inverse)))
            terms = [
                inverse[..., j, None] * (x[:, j, None] - centre[:, j, None, None])
                for j in range(x.shape[1])
            ]
            return sum(terms[1:], terms[0]).astype(sites.real)

        # On one axis, the loop over the nodes can find `t` again at no cost.
        t = None if stage.inverse.shape[1:] == (1, 1) else isolated(in_cube)
        poles = isolated(lambda: _poles(in_cube() if t is None else t, self.grid))
        scale = isolated(lambda: 1 / functools.reduce(lax.add, jnp.split(poles, poles.shape[2], 2)))
        lagrange = isolated(lambda: _products(poles, scale, self.grid))
        stored = at_place(self.features())

        def own() -> Features:
            found = sites.features(self.side, sites_of_tiles(), True) if stored is None else stored
            return each(found, lambda v: v[:, :, None, None, None])

        def directions() -> Features:
            return each(
                self.directions and self.directions(tiles), lambda v: v[:, :, :, None, :, None]
            )

        change = Change(own, self.directions and directions, self.shared, is_directed(self.child))
        return lagrange.reshape(tiles.size, self.grid.size, -1), change


def _poles(t: Float[Array, "tiles k width"], grid: Grid) -> Float[Array, "tiles k q width"]:
    """The terms of the barycentric formula. An axis of a lower order is filled up with zeros."""
    nodes, weights = np.zeros((2, 1, len(grid.rules), max(grid.orders), 1), t.dtype)
    for k, (rule, q) in enumerate(zip(grid.rules, grid.orders, strict=True)):
        nodes[0, k, :q, 0], weights[0, k, :q, 0] = rule.nodes, rule.weights
    gap = t[:, :, None] - nodes
    return weights / jnp.where(gap == 0, float(jnp.finfo(t.dtype).eps) ** 2, gap)


def _products(poles: Array, scale: Array, grid: Grid) -> Float[Array, "tiles *orders width"]:
    axes = range(len(grid.orders))
    factors = [
        jnp.expand_dims(poles[:, k, :q] * scale[:, k], [1 + j for j in axes if j != k])
        for k, q in enumerate(grid.orders)
    ]
    return functools.reduce(jnp.multiply, factors)
