"""Cuts blocks and cluster bases into the tiles of `_apply.layout`."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from .._apply.layout import UNROLL, Coupling, Leaf, Plan, Port, Side, Transfer, padded
from .basis import Basis, Name, Table, row_keys
from .cells import CellTree
from .cost import MOST_MERGED
from .interpolation import tensor_grid
from .problem import Problem, Round
from .tiling import (
    VECTORS,
    by_counts,
    cut,
    int32,
    points_port,
    points_width,
    ranges_of,
    slots,
    thinned,
)
from .tree import expand

# A leaf's tile is large, since only a large matrix product is shared among cores.
LEAF_WIDTHS = (*VECTORS, *range(VECTORS[-1] + 32, 1025, 32))
MOST_ROWS = 128
# For each number of rows that it may have, how many of them one pass sums.
MERGED = {
    r * groups: r
    for r in range(1, UNROLL + 1)
    for groups in range(1, MOST_ROWS // r + 1 if 2 * r > UNROLL else 2)
}


class Packer:
    """Lays out the sites and buffers of both sides, then makes the stages."""

    def __init__(self, problem: Problem, bases: Sequence[Basis], single: bool):
        self.problem, self.bases, self.single = problem, bases, single
        self.dtype = np.float32 if single else np.float64
        self.lengths = [tree.size * tree.group for tree in problem.trees]
        self.anchors: list[list[np.ndarray]] = [[], []]
        self.buffers = [{name: i + 1 for i, name in enumerate(b.tables)} for b in bases]
        # For each table: the site of each row's first node, and of its reference point.
        self.sites: list[dict[Name, tuple[np.ndarray, np.ndarray | None]]] = [{}, {}]
        for side, basis in enumerate(bases):
            for name, table in basis.tables.items():
                self.sites[side][name] = self._nodes(side, table), self._references(side, table)

    def _anchor(self, side: int, points: np.ndarray) -> int:
        at = self.lengths[side] + sum(map(len, self.anchors[side]))
        self.anchors[side].append(points)
        return at

    def _nodes(self, side: int, table: Table) -> np.ndarray:
        grid = tensor_grid([self.problem.scheme(q).nodes for q in table.orders])
        grid = np.pad(grid, [(0, _width(table) - len(grid)), (0, 0)], "edge")
        clusters, place = np.unique(table.rows.clusters, return_inverse=True)
        boxes = self.problem.trees[side].boxes(table.level).take(clusters)
        nodes = boxes.at(grid[:, None]).swapaxes(0, 1)
        return self._anchor(side, nodes.reshape(-1, grid.shape[1])) + place * len(grid)

    def _references(self, side: int, table: Table) -> np.ndarray | None:
        if not table.directed:
            return None
        directions, place = np.unique(table.rows.directions, return_inverse=True)
        return self._anchor(1 - side, self.bases[side].references(directions)) + place

    def _direction(self, side: int, table: Table, rows: np.ndarray) -> Any:
        references = self.sites[side][table.name][1]
        return None if references is None else int32(references[rows])

    def _rows_port(self, side: int, table: Table, row: Int[np.ndarray, "tiles *groups"]) -> Port:
        return Port(
            int32(self.sites[side][table.name][0][row.reshape(len(row), -1)[:, 0]]),
            int32(row * _width(table)),
            int32(np.full(len(row), math.prod(table.orders))),
            self._direction(side, table, row),
            self.buffers[side][table.name],
            _width(table),
        )

    def plan(self, couplings: Sequence[Coupling], **precision: Any) -> Plan:
        sides = []
        for side, basis in enumerate(self.bases):
            tables = basis.tables.values()
            step = self.descent if basis.tree.turned else self.transfer
            stages = tuple((step if t.step else self.leaf)(side, t) for t in tables)
            # Windows of points may run past the last one.
            ports = [c.ports[side] for c in couplings]
            ports += [s.port for s in stages if isinstance(s, Leaf)]
            spare = max((padded(port.width) for port in ports), default=0)
            anchors = np.concatenate([*self.anchors[side], np.repeat(basis.tree.root.lo, spare, 0)])
            sizes = (self.lengths[side] + spare, *(len(t.rows.keys) * _width(t) for t in tables))
            if max(*sizes, len(anchors) + sizes[0]) >= 2**31:
                raise MemoryError(
                    f"A level of this plan has {max(sizes)} values; the limit is 2^31."
                )
            sides.append(Side(anchors, stages, sizes))  # type: ignore[arg-type]
        return Plan((sides[0], sides[1]), tuple(couplings), single=self.single, **precision)

    def coupling(self, round_: Round, rows: Sequence[tuple[Name, np.ndarray] | None]) -> Coupling:
        """`rows` has the table and the keys of each side that is interpolated."""
        tables = [r and b.tables[r[0]] for r, b in zip(rows, self.bases, strict=True)]
        pair, ports = np.arange(round_.pairs.n), {}
        for side in (s for s in (0, 1) if rows[s] is None):
            first, count = ranges_of(self.problem, round_.pairs)[side]
            (some,), nodes = thinned(count), _width(tables[1 - side])  # type: ignore[arg-type]
            width = points_width(self.problem.costs, side, some, nodes)
            pair, first, count = cut(first, count, width)
            ports[side] = points_port(first, count, width)
        for side, (table, entry) in enumerate(zip(tables, rows, strict=True)):
            if table and entry:
                ports[side] = self._rows_port(side, table, table.find(entry[1])[pair])
        return by_counts(Coupling((ports[0], ports[1])))

    def leaf(self, side: int, table: Table) -> Leaf:
        tree, costs = self.problem.trees[side], self.problem.costs
        clusters, row0, rows = np.unique(table.rows.clusters, return_index=True, return_counts=True)
        points = tree.points(table.level, clusters)
        m, n = thinned(points, rows)

        def cost(shape: tuple[int, int]) -> float:
            tiles = np.dot(-(-m // shape[0]), -(-n // shape[1]))
            return tiles * costs.leaf(table.orders, *shape)

        width, depth = min(itertools.product(LEAF_WIDTHS, MERGED), key=cost)
        owner, first, count = cut(tree.starts(table.level)[clusters] * tree.group, points, width)
        piece, row1, taken = cut(row0[owner], rows[owner], depth)
        row, real = (v.reshape(len(v), MERGED[depth], -1) for v in slots(row1, taken, depth))
        return self._leaf(side, table, points_port(first[piece], count[piece], width), row, real)

    def descent(self, side: int, table: Table) -> Leaf:
        """A step in a turned tree."""
        assert table.step
        basis, tree = self.bases[side], self.problem.trees[side]
        to = basis.tables[table.step.to]
        groups, group_of = basis.grouped(table, table.step.directions)
        sizes, edges = np.bincount(group_of), np.unique(groups.clusters, return_index=True)[1]
        pieces = {m: np.add.reduceat(-(-sizes // m), edges) for m in range(1, MOST_MERGED + 1)}

        def cost(shape: tuple[int, int]) -> float:
            tile = self.problem.costs.descent(table.orders, to.orders, *shape)
            return -(-pieces[shape[0]] // shape[1]).sum() * tile

        merged, most = min(((m, g + 1) for m in pieces for g in range(MOST_ROWS // m)), key=cost)
        group, parent, real = _merging(group_of, merged)
        owner, first, count = cut(np.cumsum(pieces[merged]) - pieces[merged], pieces[merged], most)
        clusters = groups.clusters[edges[owner]]
        tile, child = expand(*tree.descendants(table.level, clusters, to.level))
        piece, used = slots(first[tile], count[tile], most)
        row = to.find(row_keys(child[:, None], groups.directions[group[piece]]))
        port = self._rows_port(side, to, row)
        port = dataclasses.replace(port, at=int32(np.where(used, port.at, -1)))
        real = real[piece] & used[..., None]
        return self._leaf(side, table, port, parent[piece].swapaxes(1, 2), real.swapaxes(1, 2))

    def _leaf(self, side: int, table: Table, port: Port, row: np.ndarray, real: np.ndarray) -> Leaf:
        boxes = self.problem.trees[side].boxes(table.level).take(table.rows.clusters[row[:, 0, 0]])
        rules = np.zeros((2, len(table.orders), max(table.orders)))
        for k, q in enumerate(table.orders):
            rules[:, k, :q] = self.problem.scheme(q).nodes, self.problem.scheme(q).weights
        at = int32(np.where(real, row * _width(table), -1))
        arrays = at, self._direction(side, table, row), boxes.centre, boxes.scale, boxes.frame
        return Leaf(port, *arrays, rules[0], rules[1], table.orders, self.buffers[side][table.name])  # type: ignore[arg-type]

    def transfer(self, side: int, table: Table) -> Transfer:
        assert table.step
        basis, tree = self.bases[side], self.problem.trees[side]
        to = basis.tables[table.step.to]
        groups, group_of = basis.grouped(table, table.step.directions)
        radix, sizes = tree.radix(table.level, to.level), np.bincount(group_of)

        def cost(merged: int) -> float:
            tile = self.problem.costs.transfer(table.orders, to.orders, radix, merged)
            return -(-sizes // merged).sum() * tile

        group, parent, real = _merging(group_of, min(range(1, MOST_MERGED + 1), key=cost))
        children, tile = basis.children(table.level, groups.take(group), to.level)
        found = to.find(children.keys)
        variant = None
        if radix is None:
            parent, real, child = parent[tile], real[tile], found[:, None]
            clusters, variant = np.unique(children.clusters, return_inverse=True)
            matrices = transfer_matrices(basis, table, to, clusters)
        else:
            assert isinstance(tree, CellTree)
            child = np.full((len(group), math.prod(radix)), -1)
            cells = tree.cells(to.level)[children.clusters] % radix
            child[tile, np.ravel_multi_index(tuple(cells.T), radix)] = found
            matrices = _shared_matrices(self.problem.scheme, table, to, radix)
        present = np.where(child < 0, child.max(1, keepdims=True), child)
        return Transfer(
            int32(np.where(real, parent * _width(table), -1)),
            self._direction(side, table, parent),
            int32(self.sites[side][to.name][0][present]),
            int32(np.where(child < 0, -1, child * _width(to))),
            self._direction(side, to, present[:, 0]),
            None if variant is None else int32(variant),
            tuple(m.astype(self.dtype) for m in matrices),
            radix or (1,) * len(matrices),
            self.buffers[side][table.name],
            self.buffers[side][to.name],
        )


def _merging(group_of: Int[np.ndarray, " rows"], merged: int) -> tuple[np.ndarray, ...]:
    """Groups in pieces of `merged` rows: each piece's group, its rows, and which are real."""
    sizes = np.bincount(group_of)
    group, first, count = cut(np.cumsum(sizes) - sizes, sizes, merged)
    place, real = slots(first, count, merged)
    return group, np.argsort(group_of, kind="stable")[place], real


def _width(table: Table) -> int:
    return padded(math.prod(table.orders))


def transfer_matrices(basis: Basis, table: Table, to: Table, clusters: np.ndarray) -> list:
    """For each axis, the parent's Lagrange functions at the nodes of each of these children."""
    tree, scheme = basis.tree, basis.problem.scheme
    child = tree.boxes(to.level).take(clusters)
    parents = tree.containing(table.level, tree.starts(to.level)[clusters])
    parent = tree.boxes(table.level).take(parents)
    shift, scale = parent.unit(child.centre), child.radius * parent.scale
    return [
        scheme(p)(shift[:, k, None] + scale[:, k, None] * scheme(q).nodes[None])
        for k, (p, q) in enumerate(zip(table.orders, to.orders, strict=True))
    ]


def _shared_matrices(scheme: Callable, table: Table, to: Table, radix: tuple[int, ...]) -> list:
    return [
        scheme(p)(((2 * np.arange(r)[:, None] + 1 + scheme(q).nodes[None]) / r - 1).ravel())
        for p, q, r in zip(table.orders, to.orders, radix, strict=True)
    ]
