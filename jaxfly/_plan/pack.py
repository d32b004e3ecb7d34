"""Turns blocks and cluster bases into the levels and stages of `_apply.tables`."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _tunables as tune
from .._apply.runs import in_runs
from .._apply.tables import (
    Affine,
    ClusterBasis,
    Clusters,
    Coupling,
    Grid,
    Leaf,
    Level,
    NodeLevel,
    Plan,
    Transfer,
    padded,
)
from .._base.host import both_sides
from .._cluster.boxes import Boxes
from .._cluster.cells import CellTree
from .._cluster.ranges import Indices, Pieces, cut, slots, thinned
from .._cluster.tree import expand
from .basis import Basis, Table, row_keys
from .choose import RoundRows, Scheme
from .points import WIDTHS, Side, coupling_of, int32, near_field, width_beside_nodes
from .problem import Problem, Round

# A leaf's tile is large, since only a large matrix product is shared among cores.
LEAF_WIDTHS = np.array([*WIDTHS, *range(WIDTHS[-1] + 32, 1025, 32)])
MOST_ROWS = 128


def pack(scheme: Scheme, near: bool = True) -> Plan:
    """Without the `near` field, for a caller that sums that itself."""
    sides = [_Side(basis, scheme.precision.single) for basis in scheme.bases]
    stages = both_sides(lambda s: tuple(map(sides[s].stage, sides[s].basis.tables.values())))
    rounds = zip(scheme.rounds, scheme.rows, strict=True)
    couplings = [_coupling(scheme.problem, sides, *round_) for round_ in rounds]
    if near and scheme.near.size:
        couplings.append(near_field(sides, scheme.near, scheme.problem.costs))
    x, y = (ClusterBasis(sides[s].levels, stages[s], len(sides[s].order)) for s in (0, 1))
    return in_runs(Plan((x, y), tuple(couplings), scheme.precision, scheme.usual))


def _coupling(
    problem: Problem, sides: Sequence["_Side"], round_: Round, entries: RoundRows
) -> Coupling:
    pair, rows, numbers = np.arange(round_.pairs.n), {}, {}
    for s, (side, entry) in enumerate(zip(sides, entries, strict=True)):
        if entry is None:
            pieces = Pieces(*problem.ranges(round_.pairs)[s])
            nodes = padded(math.prod(round_.orders[1 - s] or ()))
            width = width_beside_nodes(problem.costs, pieces, s, nodes)
            pair, rows[s] = expand(*pieces.rows(width))
            numbers[s] = side.points(pieces.first, pieces.count, width)
    for s, (side, entry) in enumerate(zip(sides, entries, strict=True)):
        if entry is not None:
            rows[s], numbers[s] = (
                side.basis.tables[entry[0]].find(entry[1])[pair],
                side.numbers[entry[0]],
            )
    return coupling_of(sides, (numbers[0], numbers[1]), (rows[0], rows[1]))


class _Side(Side):
    """One cluster basis. Each table becomes a level of nodes, and a stage that leaves it."""

    def __init__(self, basis: Basis, single: bool):
        super().__init__(basis.tree.point_order)
        self.basis, self.tree, self.costs = basis, basis.tree, basis.problem.costs
        self.dtype, tables = np.float32 if single else np.float64, basis.tables.values()
        # Grids leave out flat axes, and end with the longest, whose runs are copied whole.
        most = np.max([table.orders for table in tables] or [(1,)], axis=0)
        self.axes = np.argsort(most, kind="stable")[-max(int((most > 1).sum()), 1) :]
        self.numbers = {table.name: self.new(self._level(table)) for table in tables}

    def _level(self, table: Table) -> NodeLevel:
        used, cluster = np.unique(table.rows.clusters, return_inverse=True)
        first, count = self._points(table, used)
        clusters = Clusters(int32(first), int32(count), self._affine(self._boxes(table, used)))
        direction = self.basis.references(table.rows.directions) if table.directed else None
        grid = Grid(tuple(self.basis.problem.rule(table.orders[k]) for k in self.axes))
        return NodeLevel(int32(cluster), direction, clusters, grid)

    def _boxes(self, table: Table, clusters: Indices) -> Boxes:
        return self.tree.boxes(table.level).take(clusters)

    def _affine(self, boxes: Boxes) -> Affine:
        return np.concatenate([boxes.centre[:, None], boxes.spans[:, self.axes]], 1).swapaxes(1, 2)

    def _directions(self, *ends: tuple[Table, np.ndarray]) -> np.ndarray | None:
        """Of some rows of some tables, joined along `R`. Missing rows take one of their tile."""
        found = []
        for table, rows in ends:
            level = self.levels[self.numbers[table.name]]
            if isinstance(level, NodeLevel) and level.direction is not None:
                any_row = rows.max(tuple(range(1, rows.ndim)), keepdims=True)
                found.append(np.moveaxis(level.direction[np.where(rows < 0, any_row, rows)], -1, 1))
        return np.concatenate(found, 2) if found else None

    def _leaf_stage(
        self, table: Table, parents: np.ndarray, children: np.ndarray, to: Table | int
    ) -> Leaf:
        """`to` is a table of nodes, or the number of a level of points."""
        boxes = self._boxes(table, table.rows.clusters[parents[:, 0, 0]])
        inverse = (boxes.spans * boxes.scale[..., None] ** 2)[:, self.axes]
        ends, place = [(table, parents)], children[:, 0]
        if isinstance(to, Table):
            ends.append((to, children[:, None]))
            place, to = (
                np.unique(to.rows.clusters, return_inverse=True)[1][place],
                self.numbers[to.name],
            )
        levels, is_in_order = (
            (self.numbers[table.name], to),
            np.array_equal(place, np.arange(len(place))),
        )
        return Leaf(
            parents,
            children,
            self._directions(*ends),
            None if is_in_order and len(place) == _places(self.levels[to]) else int32(place),
            boxes.centre,
            inverse,
            levels,
        )

    def _points(self, table: Table, clusters: Indices) -> tuple[Indices, Indices]:
        first = self.tree.starts(table.level)[clusters] * self.tree.group
        return first, self.tree.points(table.level, clusters)

    def stage(self, table: Table) -> Transfer | Leaf:
        if not table.step:
            return self._leaf(table)
        to = self.basis.tables[table.step.to]
        step = self._turned_transfer if self.tree.turned else self._transfer
        return step(table, to, table.step.directions)

    def _leaf(self, table: Table) -> Leaf:
        clusters, row0, rows = np.unique(table.rows.clusters, return_index=True, return_counts=True)
        first, points = self._points(table, clusters)
        merged, groups = np.array(list(_leaf_shapes())).T
        (m, n), depths = thinned(points, rows), merged * groups
        tiles = -(-m // LEAF_WIDTHS[:, None]) @ -(-n[:, None] // depths)
        cost = tiles * self.costs.leaf(table.orders, LEAF_WIDTHS[:, None], depths[None])
        i, j = np.unravel_index(cost.argmin(), cost.shape)
        width, depth = int(LEAF_WIDTHS[i]), int(depths[j])

        owner = cut(first, points, width)[0]
        child, row1, taken = cut(row0[owner], rows[owner], depth)
        parents = _present(*slots(row1, taken, depth)).reshape(len(child), merged[j], -1)
        return self._leaf_stage(
            table, parents, int32(child[:, None]), self.points(first, points, width)
        )

    def _turned_transfer(self, table: Table, to: Table, directions: Indices) -> Leaf:
        groups, group_of = self.basis.grouped(table, directions)
        sizes, edges = np.bincount(group_of), np.unique(groups.clusters, return_index=True)[1]
        pieces = {m: np.add.reduceat(-(-sizes // m), edges) for m in range(1, tune.MOST_MERGED + 1)}

        def cost(shape: tuple[int, int]) -> float:
            tile = self.costs.turned_transfer(table.orders, to.orders, *shape)
            return -(-pieces[shape[0]] // shape[1]).sum() * tile

        merged, most = min(((m, g + 1) for m in pieces for g in range(MOST_ROWS // m)), key=cost)
        group, parents = _merging(group_of, merged)
        owner, first, count = cut(np.cumsum(pieces[merged]) - pieces[merged], pieces[merged], most)
        clusters = groups.clusters[edges[owner]]
        tile, child = expand(*self.tree.descendants(table.level, clusters, to.level))
        piece, used = slots(first[tile], count[tile], most)
        children = _present(
            to.find(row_keys(child[:, None], groups.directions[group[piece]])), used
        )
        parents = _present(parents[piece], used[..., None]).swapaxes(1, 2)
        return self._leaf_stage(table, parents, children, to)

    def _transfer(self, table: Table, to: Table, directions: Indices) -> Transfer:
        groups, group_of = self.basis.grouped(table, directions)
        radix, sizes = self.tree.radix(table.level, to.level), np.bincount(group_of)

        def cost(merged: int) -> float:
            tile = self.costs.transfer(table.orders, to.orders, radix, merged)
            return -(-sizes // merged).sum() * tile

        group, parents = _merging(group_of, min(range(1, tune.MOST_MERGED + 1), key=cost))
        rows, tile = self.basis.children(table.level, groups.take(group), to.level)
        found, rule = to.find(rows.keys), self.basis.problem.rule
        if radix is None:
            radix, parents, children = (1,) * len(to.orders), parents[tile], int32(found[:, None])
            clusters, box = np.unique(rows.clusters, return_inverse=True)
            boxes = self._boxes(to, clusters)
        else:
            parents, children, boxes, box = self._families(
                to, rows.clusters, found, parents, tile, radix
            )

        # The joint nodes on each axis, in the cube of their box and then in that of the parent.
        joint = [self._joint(to, k, radix[k]) for k in self.axes]
        matrices = None
        if self.tree.tight:
            own = self.tree.containing(table.level, self.tree.starts(to.level)[clusters])
            parent = self._boxes(table, own)
            centre, radius = parent.unit(boxes.centre), boxes.radius * parent.scale
            matrices = tuple(
                rule(table.orders[k])(centre[:, k, None] + radius[:, k, None] * t[None]).astype(
                    self.dtype
                )
                for k, t in zip(self.axes, joint, strict=True)
            )
        return Transfer(
            parents,
            children,
            self._directions((table, parents), (to, children.max(1, keepdims=True))),
            int32(box),
            self._affine(boxes),
            matrices,
            tuple(tuple(t.tolist()) for t in joint),
            tuple(radix[k] for k in self.axes),
            (self.numbers[table.name], self.numbers[to.name]),
        )

    def _joint(self, to: Table, axis: int, radix: int) -> Float[np.ndarray, " joint"]:
        """The nodes of `radix` children along one axis. With room, their boxes overlap."""
        nodes = np.array(self.basis.problem.rule(to.orders[axis]).nodes)
        if radix == 1:
            return nodes
        radius, room = self.tree.boxes(to.level).radius[0, axis], self.tree.room[axis]
        centres = (2 * np.arange(radix) + 1 - radix) * (1 - (room / radius if room else 0))
        return (centres[:, None] + nodes).ravel() / (centres[-1] + 1)

    def _families(
        self,
        to: Table,
        clusters: Indices,
        rows: Indices,
        parents: np.ndarray,
        group: Indices,
        radix: tuple[int, ...],
    ) -> tuple[np.ndarray, np.ndarray, Boxes, Indices]:
        """Gathers the `rows` of one `group` and of neighbouring cells into tiles.

        Returns their parents and children, the boxes around the children, and each tile's box.
        """
        assert isinstance(self.tree, CellTree)
        joined = np.ones(len(radix), int)  # children apart along a flat axis stay apart
        joined[self.axes] = np.array(radix)[self.axes]
        family, cell = np.divmod(self.tree.cells(to.level), joined)
        # Families are told apart axis by axis, which is far quicker than sorting rows.
        box = np.zeros(len(family), int)
        for axis in family.T:
            rank = np.unique(axis, return_inverse=True)[1]
            _, first, box = np.unique(
                box * len(family) + rank, return_index=True, return_inverse=True
            )
        corners = family[first]
        width = 2 * self.tree.root.radius / 2.0 ** self.tree.halvings(to.level) * joined
        lo = self.tree.root.lo + corners * width
        kept, tile = np.unique(group * len(corners) + box[clusters], return_inverse=True)
        children = np.full((len(kept), joined.prod()), -1, np.int32)
        children[
            tile, np.ravel_multi_index(tuple(cell[clusters].T[self.axes]), joined[self.axes])
        ] = rows
        boxes = Boxes(lo, lo + width).widened(self.tree.room)
        return parents[kept // len(corners)], children, boxes, kept % len(corners)


def _places(level: Level) -> int:
    return len(level.clusters.first) if isinstance(level, NodeLevel) else level.rows


def _leaf_shapes() -> list[tuple[int, int]]:
    """Rows in a group, and groups. Several groups are worth having only if they are large."""
    shapes = itertools.product(range(tune.MOST_MERGED, 0, -1), range(1, MOST_ROWS + 1))
    return [
        (r, g) for r, g in shapes if r * g <= MOST_ROWS and (g == 1 or 2 * r > tune.MOST_MERGED)
    ]


def _present(rows: Int[np.ndarray, "*s"], real: Bool[np.ndarray, "*#s"]) -> Int[np.ndarray, "*s"]:
    return int32(np.where(real, rows, -1))


def _merging(group_of: Indices, merged: int) -> tuple[Indices, Int[np.ndarray, "pieces merged"]]:
    """Groups in pieces of `merged` rows: each piece's group, and its rows."""
    sizes = np.bincount(group_of)
    group, first, count = cut(np.cumsum(sizes) - sizes, sizes, merged)
    place, real = slots(first, count, merged)
    return group, _present(np.argsort(group_of, kind="stable")[place], real)
