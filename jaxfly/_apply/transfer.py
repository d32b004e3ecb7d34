"""Transfers between levels.

    child[n] = sum_r exp(i (phase(xi_n, y_r) - phase(xi_n, y))) sum_p L_p(xi_n) parent_r[p]

for the child's nodes `xi_n`, the parent's Lagrange functions `L_p`, the old directions `y_r` and
the merged direction `y`. The sum over `p` is one small real matrix for each axis of the grid.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._kernel.program import Features
from .directions import Change, merge, split
from .layouts import NodesLast, TilesLast
from .rows import Rows, Values, add, look_up, over_tiles, take
from .sites import Sites, each
from .tables import Transfer

# The box of each tile, and the features of its directions.
Tiles = tuple[Int[Array, " tiles"], Features | None]


class TransferStage:
    def __init__(self, sites: Sites, side: int, stage: Transfer):
        self.sites, self.stage = sites, stage
        self.layout = (NodesLast if sites.platform.cpu else TilesLast)(stage, sites.platform)
        self.nodes = sites.for_phase(side, sites.in_boxes(stage.boxes, stage.joint))
        self.directions = sites.for_phase(1 - side, stage.directions)

    def down(self, parents: Values, children: Values) -> Values:
        """Adds to `children`."""

        def step(children: Values, parents: Values, rows: Rows, tiles: Tiles) -> Values:
            g = self.layout.spread(self._matrices(tiles), take(parents, rows[0]))
            u = merge(self.sites, self._change(tiles), g)
            return add(children, rows[1], self.layout.to_children(u))

        return self._loop(step, children, parents)

    def up(self, children: Values, parents: Values) -> Values:
        """Adds to `parents`, by the transpose."""

        def step(parents: Values, children: Values, rows: Rows, tiles: Tiles) -> Values:
            u = self.layout.from_children(take(children, rows[1]))
            g = split(self.sites, self._change(tiles), u, (rows[0].shape[1], u.shape[2]))
            matrices = [jnp.swapaxes(m, -1, -2) for m in self._matrices(tiles)]
            return add(parents, rows[0], self.layout.gathered(matrices, g))

        return self._loop(step, parents, children)

    def _loop(self, step: Callable[..., Values], values: Values, given: Values) -> Values:
        stage, nodes = self.stage, max(map(math.prod, (self.layout.coarse, self.layout.joint)))
        most = self.sites.step // (2 * stage.parents.shape[1] * values.shape[1] * nodes)
        rows, tiles = (stage.parents, stage.children), (stage.box, self.directions)
        return over_tiles(step, values, given, rows, tiles, most)

    def _matrices(self, tiles: Tiles) -> list[Array]:
        matrices = [m.astype(self.sites.real) for m in self.stage.matrices]
        return [m if m.ndim == 2 else look_up(m, tiles[0]) for m in matrices]

    def _change(self, tiles: Tiles) -> Change:
        nodes = each(self.nodes, lambda v: self.layout.nodes(look_up(v, tiles[0])))
        return Change(nodes, each(tiles[1], self.layout.directions), renewed=True)
