"""Lays a scheme out as the levels and stages of `_apply/tables.py`.

Each stage is a batch of tiles of one shape, which the cost model picks. Rows that a tile lacks get
the number -1.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .._apply.runs import in_runs
from .._apply.tables import (
    Affine,
    ClusterBasis,
    Clusters,
    Coupling,
    Grid,
    Leaf,
    NodeLevel,
    Plan,
    Transfer,
    padded,
)
from .._base.host import both_sides
from .._cluster.boxes import Boxes
from .._cluster.cells import CellTree
from .._cluster.ranges import Indices, Intervals, cut, slots, thinned
from .._cluster.tree import expand
from .basis import Basis, BasisLevel, BlockRows, Rows, make_row_keys
from .paths import MAX_MERGED
from .points import WIDTHS, Levels, choose_width_beside_nodes, int32, make_coupling, pack_near_field
from .problem import BlockGroup, Problem
from .scheme import Scheme

# A leaf's tile is large, since XLA:CPU shares only a large matrix product among cores.
LEAF_WIDTHS = np.array([*WIDTHS, *range(WIDTHS[-1] + 32, 1025, 32)])
MAX_LEAF_ROWS = 128


def pack_scheme(scheme: Scheme, with_near_field: bool = True) -> Plan:
    sides = [_BasisPacker(basis, scheme.precision.single) for basis in scheme.bases]
    stages = both_sides(lambda side: sides[side].pack_stages())
    couplings = [
        _pack_coupling(scheme.problem, sides, group, rows)
        for group, rows in zip(scheme.groups, scheme.rows, strict=True)
    ]
    if with_near_field and scheme.near.size:
        couplings.append(pack_near_field(sides, scheme.near, scheme.problem.costs))
    x, y = (ClusterBasis(sides[s].levels, stages[s], len(sides[s].order)) for s in (0, 1))
    return in_runs(Plan((x, y), tuple(couplings), scheme.precision, scheme.common_branch))


def _pack_coupling(
    problem: Problem,
    sides: Sequence["_BasisPacker"],
    group: BlockGroup,
    block_rows: Sequence[BlockRows | None],
) -> Coupling:
    """A block is one tile, or several if one side takes part with its points."""
    block_of_tile = np.arange(group.pairs.size)
    levels, rows = [0, 0], [block_of_tile, block_of_tile]
    for side in {0, 1} - set(group.sides):
        intervals = Intervals(*problem.point_ranges(group.pairs)[side])
        nodes = padded(math.prod(group.orders[1 - side] or ()))
        width = choose_width_beside_nodes(problem.costs, intervals, side, nodes)
        block_of_tile, rows[side] = expand(*intervals.rows(width))
        levels[side] = sides[side].add_points(intervals.first, intervals.count, width)
    for side, own in enumerate(block_rows):
        if own is not None:
            rows[side] = sides[side].basis.levels[own.level].find_rows(own.keys)[block_of_tile]
            levels[side] = sides[side].numbers[own.level]
    return make_coupling(sides, levels, rows)


class _BasisPacker(Levels):
    """Each level of a cluster basis becomes a level of nodes, and the stage that leaves it."""

    def __init__(self, basis: Basis, single: bool):
        super().__init__(basis.tree.point_order)
        self.basis, self.tree, self.costs = basis, basis.tree, basis.problem.costs
        self.make_rule = basis.problem.make_rule
        self.dtype = np.float32 if single else np.float64
        # Grids leave out flat axes, and end with the longest, along which values are contiguous.
        highest = np.max([level.orders for level in basis.levels.values()] or [(1,)], axis=0)
        self.axes = np.argsort(highest, kind="stable")[-max(int((highest > 1).sum()), 1) :]
        self.numbers = {name: self.add(self._pack_level(v)) for name, v in basis.levels.items()}

    def pack_stages(self) -> tuple[Transfer | Leaf, ...]:
        stages: list[Transfer | Leaf] = []
        for level in self.basis.levels.values():
            if level.descent is None:
                stages.append(self._pack_leaves(level))
                continue
            pack = self._pack_turned_transfers if self.tree.turned else self._pack_transfers
            stages.append(
                pack(level, self.basis.levels[level.descent.to], level.descent.directions)
            )
        return tuple(stages)

    def _pack_level(self, level: BasisLevel) -> NodeLevel:
        used, cluster = np.unique(level.rows.clusters, return_inverse=True)
        first, count = self._point_ranges(level, used)
        clusters = Clusters(int32(first), int32(count), self._as_affine(self._boxes(level, used)))
        direction = (
            self.basis.direction_points(level.rows.directions) if level.is_directed else None
        )
        grid = Grid(tuple(self.make_rule(level.orders[axis]) for axis in self.axes))
        return NodeLevel(int32(cluster), direction, clusters, grid)

    def _pack_leaves(self, level: BasisLevel) -> Leaf:
        clusters, first_row, rows = np.unique(
            level.rows.clusters, return_index=True, return_counts=True
        )
        first_point, points = self._point_ranges(level, clusters)
        width, merged, groups = self._choose_leaf_shape(level, points, rows)

        # Each cluster is cut into rows of points, and the directions of each of those into tiles.
        cluster = cut(first_point, points, width)[0]
        child, first, count = cut(first_row[cluster], rows[cluster], merged * groups)
        parents = _mark_missing(*slots(first, count, merged * groups))
        parents = parents.reshape(len(child), merged, groups)
        number = self.add_points(first_point, points, width)
        directions = self._directions((level, parents))
        return self._make_leaf(level, parents, int32(child[:, None]), directions, number, child)

    def _choose_leaf_shape(
        self, level: BasisLevel, points: Indices, rows: Indices
    ) -> tuple[int, int, int]:
        """The points of a tile, the rows in a group, and the groups."""
        # Several groups are worth having only if they are large.
        shapes = [
            (merged, groups)
            for merged in range(MAX_MERGED, 0, -1)
            for groups in range(1, MAX_LEAF_ROWS // merged + 1)
            if groups == 1 or 2 * merged > MAX_MERGED
        ]
        depths = np.prod(shapes, axis=1)
        points, rows = thinned(points, rows)
        tiles = -(-points // LEAF_WIDTHS[:, None]) @ -(-rows[:, None] // depths)
        costs = tiles * self.costs.leaf(level.orders, LEAF_WIDTHS[:, None], depths[None])
        i, j = np.unravel_index(costs.argmin(), costs.shape)
        return int(LEAF_WIDTHS[i]), *shapes[j]

    def _pack_turned_transfers(
        self, level: BasisLevel, to: BasisLevel, directions: Indices
    ) -> Leaf:
        """A turned child shares no axis with its parent, so its nodes are treated like points."""
        merged_rows, merged_row = self.basis.with_directions(level.rows, directions)
        sizes = np.bincount(merged_row)
        clusters, first_row = np.unique(merged_rows.clusters, return_index=True)
        # For each number of directions that are merged at once: the sums that each cluster needs.
        sums = {m: np.add.reduceat(-(-sizes // m), first_row) for m in range(1, MAX_MERGED + 1)}

        def price(shape: tuple[int, int]) -> float:
            tiles = -(-sums[shape[0]] // shape[1])
            return tiles.sum() * self.costs.turned_transfer(level.orders, to.orders, *shape)

        shapes = [(m, groups) for m in sums for groups in range(1, MAX_LEAF_ROWS // m + 1)]
        merged, groups = min(shapes, key=price)
        row_of_sum, parents_of_sum = _cut_merges(merged_row, merged)
        owner, first, count = cut(np.cumsum(sums[merged]) - sums[merged], sums[merged], groups)
        tile, child = expand(
            *self.tree.descendants(level.tree_level, clusters[owner], to.tree_level)
        )
        own_sums, is_real = slots(first[tile], count[tile], groups)
        keys = make_row_keys(child[:, None], merged_rows.directions[row_of_sum[own_sums]])
        children = _mark_missing(to.find_rows(keys), is_real)
        parents = _mark_missing(parents_of_sum[own_sums], is_real[..., None]).swapaxes(1, 2)
        place = np.unique(to.rows.clusters, return_inverse=True)[1][children[:, 0]]
        both = self._directions((level, parents), (to, children[:, None]))
        return self._make_leaf(level, parents, children, both, self.numbers[to.name], place)

    def _make_leaf(
        self,
        level: BasisLevel,
        parents: np.ndarray,
        children: np.ndarray,
        directions: np.ndarray | None,
        child_level: int,
        place: Indices,
    ) -> Leaf:
        boxes = self._boxes(level, level.rows.clusters[parents[:, 0, 0]])
        inverse = (boxes.spans * boxes.scale[..., None] ** 2)[:, self.axes]
        child = self.levels[child_level]
        places = len(child.clusters.first) if isinstance(child, NodeLevel) else child.rows
        own_place = None if np.array_equal(place, np.arange(places)) else int32(place)
        levels = self.numbers[level.name], child_level
        return Leaf(parents, children, directions, own_place, boxes.centre, inverse, levels)

    def _pack_transfers(self, level: BasisLevel, to: BasisLevel, directions: Indices) -> Transfer:
        merged_rows, merged_row = self.basis.with_directions(level.rows, directions)
        radix, sizes = self.tree.radix(level.tree_level, to.tree_level), np.bincount(merged_row)

        def price(merged: int) -> float:
            tiles = -(-sizes // merged)
            return tiles.sum() * self.costs.transfer(level.orders, to.orders, radix, merged)

        row_of_sum, parents = _cut_merges(merged_row, min(range(1, MAX_MERGED + 1), key=price))
        sums = merged_rows.take(row_of_sum)
        rows, sum_of_row = self.basis.find_children(level.tree_level, sums, to.tree_level)
        if radix is None:  # boxes fit their clusters, so each child is a tile with its own matrices
            radix = (1,) * len(to.orders)
            parents, children = parents[sum_of_row], int32(to.find_rows(rows.keys)[:, None])
            clusters, box = np.unique(rows.clusters, return_inverse=True)
            boxes, matrices = self._boxes(to, clusters), self._make_matrices(level, to, clusters)
        else:
            sum_of_tile, children, boxes, box = self._gather_siblings(to, rows, sum_of_row, radix)
            parents, matrices = parents[sum_of_tile], None
        return Transfer(
            parents=parents,
            children=children,
            directions=self._directions((level, parents), (to, children.max(1, keepdims=True))),
            box=int32(box),
            boxes=self._as_affine(boxes),
            matrices=matrices,
            joint=tuple(tuple(self._join_nodes(to, k, radix[k]).tolist()) for k in self.axes),
            radix=tuple(radix[k] for k in self.axes),
            levels=(self.numbers[level.name], self.numbers[to.name]),
        )

    def _make_matrices(
        self, level: BasisLevel, to: BasisLevel, clusters: Indices
    ) -> tuple[Float[np.ndarray, "clusters child parent"], ...]:
        """For each axis, the parent's Lagrange functions at the nodes of each of these clusters."""
        first = self.tree.starts(to.tree_level)[clusters]
        parent = self._boxes(level, self.tree.containing(level.tree_level, first))
        own = self._boxes(to, clusters)
        centre, radius = parent.unit(own.centre), own.radius * parent.scale
        matrices = []
        for axis in self.axes:
            t = centre[:, axis, None] + radius[:, axis, None] * self._join_nodes(to, axis, 1)[None]
            matrices.append(self.make_rule(level.orders[axis])(t).astype(self.dtype))
        return tuple(matrices)

    def _join_nodes(self, to: BasisLevel, axis: int, radix: int) -> Float[np.ndarray, " joint"]:
        """The nodes of `radix` children along one axis. With room, their boxes overlap."""
        nodes = np.array(self.make_rule(to.orders[axis]).nodes)
        if radix == 1:
            return nodes
        radius, room = self.tree.boxes(to.tree_level).radius[0, axis], self.tree.room[axis]
        centres = (2 * np.arange(radix) + 1 - radix) * (1 - (room / radius if room else 0))
        return (centres[:, None] + nodes).ravel() / (centres[-1] + 1)

    def _gather_siblings(
        self, to: BasisLevel, rows: Rows, sum_of_row: Indices, radix: tuple[int, ...]
    ) -> tuple[Indices, Int[np.ndarray, "tiles children"], Boxes, Indices]:
        """Puts the `rows` of one sum and of sibling cells into one tile.

        Returns each tile's sum and children, the boxes around siblings, and each tile's box.
        """
        assert isinstance(self.tree, CellTree)
        siblings = np.ones(len(radix), int)  # cells that lie apart along a flat axis stay apart
        siblings[self.axes] = np.array(radix)[self.axes]
        position, offset = np.divmod(self.tree.cells(to.tree_level), siblings)
        box_of_cluster, first = _label_rows(position)
        width = 2 * self.tree.root.radius / 2.0 ** self.tree.halvings(to.tree_level) * siblings
        low = self.tree.root.lo + position[first] * width
        boxes = Boxes(low, low + width).widened(self.tree.room)

        keys = sum_of_row * len(first) + box_of_cluster[rows.clusters]
        tiles, tile_of_row = np.unique(keys, return_inverse=True)
        slot = np.ravel_multi_index(tuple(offset[rows.clusters].T[self.axes]), siblings[self.axes])
        children = np.full((len(tiles), siblings.prod()), -1, np.int32)
        children[tile_of_row, slot] = to.find_rows(rows.keys)
        return tiles // len(first), children, boxes, tiles % len(first)

    def _boxes(self, level: BasisLevel, clusters: Indices) -> Boxes:
        return self.tree.boxes(level.tree_level).take(clusters)

    def _as_affine(self, boxes: Boxes) -> Affine:
        return np.concatenate([boxes.centre[:, None], boxes.spans[:, self.axes]], 1).swapaxes(1, 2)

    def _point_ranges(self, level: BasisLevel, clusters: Indices) -> tuple[Indices, Indices]:
        first = self.tree.starts(level.tree_level)[clusters] * self.tree.group
        return first, self.tree.points(level.tree_level, clusters)

    def _directions(self, *ends: tuple[BasisLevel, np.ndarray]) -> np.ndarray | None:
        """Of each tile's rows on some levels, one after the other. A missing row takes any."""
        found = []
        for level, rows in ends:
            packed = self.levels[self.numbers[level.name]]
            if isinstance(packed, NodeLevel) and packed.direction is not None:
                any_row = rows.max(tuple(range(1, rows.ndim)), keepdims=True)
                points = packed.direction[np.where(rows < 0, any_row, rows)]
                found.append(np.moveaxis(points, -1, 1))
        return np.concatenate(found, 2) if found else None


def _label_rows(table: Int[np.ndarray, "n d"]) -> tuple[Indices, Indices]:
    """A number for each row, which equal rows share, and the first row with each number.

    Going column by column is far quicker than sorting rows.
    """
    labels = first = np.zeros(len(table), int)
    for column in table.T:
        keys = labels * len(table) + np.unique(column, return_inverse=True)[1]
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    return labels, first


def _mark_missing(rows: Int[np.ndarray, "*s"], is_real: Bool[np.ndarray, "*#s"]) -> np.ndarray:
    return int32(np.where(is_real, rows, -1))


def _cut_merges(merged_row: Indices, merged: int) -> tuple[Indices, Int[np.ndarray, "sums merged"]]:
    """Cuts the rows that become one into sums of `merged`: each sum's result, and its rows."""
    sizes = np.bincount(merged_row)
    result, first, count = cut(np.cumsum(sizes) - sizes, sizes, merged)
    place, is_real = slots(first, count, merged)
    return result, _mark_missing(np.argsort(merged_row, kind="stable")[place], is_real)
