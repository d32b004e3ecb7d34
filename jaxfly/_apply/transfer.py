"""Transfers between levels.

    child[n] = sum_r exp(i (phase(xi_n, y_r) - phase(xi_n, y))) sum_p L_p(xi_n) parent_r[p]

for the child's nodes `xi_n`, the parent's Lagrange functions `L_p`, the old directions `y_r` and
the merged direction `y`. The sum over `p` is one small real matrix for each axis of the grid.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernel.program import Features
from .directions import Change, merge, split
from .interpolation import tensor_grid
from .layouts import NodesLast, TilesLast
from .rows import Tiles, Values, add, counted, lean, look_up, over_tiles, take
from .sites import Sites, each
from .tables import Affine, NodeLevel, Transfer


class TransferStage:
    def __init__(self, sites: Sites, side: int, stage: Transfer):
        self.levels = [sites.level((side, number)) for number in stage.levels]
        assert isinstance(parent := self.levels[0], NodeLevel)
        self.sites, self.stage, self.grid = sites, stage, parent.grid
        layout = NodesLast if sites.platform.cpu else TilesLast
        self.layout = layout(stage, self.grid.orders, sites.platform)
        self.side, self.shared = side, sites.shared(True)
        self.stored = None if sites.program.is_cheap(side) else lean(self._on_nodes(stage.boxes))
        self.directions = sites.directions(1 - side, stage.directions)

    def down(self, parents: Values, children: Values) -> Values:
        """Adds to `children`."""

        def step(children: Values, parents: Values, tiles: Tiles) -> Values:
            g = take(parents, tiles.of(self.stage.parents))
            u = merge(self.sites, self._change(tiles), self.layout.spread(self._matrices(tiles), g))
            rows = tiles.once(self.stage.children)
            return add(children, rows, self.layout.to_children(u), self.sites.platform.cpu)

        return self._loop(step, children, parents, upward=False)

    def up(self, children: Values, parents: Values) -> Values:
        """Adds to `parents`, by the transpose."""

        def step(parents: Values, children: Values, tiles: Tiles) -> Values:
            u = self.layout.from_children(take(children, tiles.of(self.stage.children)))
            g = split(self.sites, self._change(tiles), u, (self.stage.parents.shape[1], u.shape[2]))
            matrices = [m.swapaxes(-1, -2) for m in self._matrices(tiles)]
            rows = tiles.once(self.stage.parents)
            return add(parents, rows, self.layout.gathered(matrices, g), self.sites.platform.cpu)

        return self._loop(step, parents, children, upward=True)

    def _loop(
        self, step: Callable[..., Values], out: Values, given: Values, upward: bool
    ) -> Values:
        nodes = max(map(math.prod, (self.layout.coarse, self.layout.joint)))
        most = self.sites.step // (2 * self.stage.parents.shape[1] * out.shape[1] * nodes)
        tiles = len(self.stage.parents) // (count := len(self.levels) - 1)
        cpu = self.sites.platform.cpu
        if count == 1:
            return over_tiles(step, out, given, tiles, most, cpu)

        def level(k: Array, values: Values) -> Values:
            start = (count - 1) * tiles - k if upward else k
            return over_tiles(step, jnp.zeros_like(values), values, tiles, most, cpu, start)

        # Nothing else adds to the levels of a run, so `out` is zero.
        spare = max(level.rows for level in self.levels) - len(given)
        given = jnp.pad(given, [(0, spare), (0, 0), (0, 0)]) if spare else given
        return counted(level, given, np.int32(count * tiles), tiles, cpu)[: len(out)]

    def _matrices(self, tiles: Tiles) -> list:
        if self.stage.matrices is None:
            rules = zip(self.grid.rules, self.stage.joint, strict=True)
            return [rule(np.array(t)).astype(self.sites.real) for rule, t in rules]
        found = look_up(self.stage.matrices, tiles.of(self.stage.box))
        return [m.astype(self.sites.real) for m in found]

    def _on_nodes(self, boxes: Affine) -> Features:
        nodes = self.sites.in_boxes(boxes, tensor_grid(self.stage.joint))
        return self.sites.features(self.side, nodes, True)

    def _change(self, tiles: Tiles) -> Change:
        found = look_up(
            self.stored() if self.stored else self.stage.boxes, tiles.of(self.stage.box)
        )
        nodes = each(found if self.stored else self._on_nodes(found), self.layout.nodes)
        directions = (of := self.directions) and self.layout.directions(lambda: of(tiles))
        return Change(lambda: nodes, directions, self.shared, renewed=True)
