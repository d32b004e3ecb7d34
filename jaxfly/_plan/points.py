"""Levels of points, and the couplings that end on them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from .._apply.coupling import UNROLL
from .._apply.tables import (
    LANES,
    ClusterBasis,
    Coupling,
    End,
    Level,
    Plan,
    PointLevel,
    Precision,
    padded,
)
from .._cluster.ranges import Indices, Pieces, Ranges, cut, slots, thinned
from .._cluster.tree import expand
from .cost import Costs

WIDTHS = (*range(LANES, 64, LANES), *range(64, 257, 2 * LANES))


def int32(values: np.ndarray) -> Int[np.ndarray, "..."]:
    return np.asarray(values, np.int32)


class Side:
    """The levels of one side as they are made. `order` sorts the user's points."""

    def __init__(self, order: Indices, levels: dict[int, Level] | None = None):
        self.order, self.levels = order, levels or {}

    def new(self, level: Level) -> int:
        if level.rows * level.width >= 2**31:
            raise MemoryError(
                f"A level of this plan has {level.rows * level.width} values; the limit is 2^31."
            )
        self.levels[len(self.levels)] = level
        return len(self.levels) - 1

    def points(self, first: Indices, count: Indices, width: int) -> int:
        """The level whose rows are these disjoint ranges, cut to `width`."""
        _, first, count = cut(first, count, width)
        for number, old in self.levels.items():
            if isinstance(old, PointLevel) and old.width == width:
                if np.array_equal(old.first, first) and np.array_equal(old.count, count):
                    return number
        place, real = slots(first, count, width)
        index, slot = int32(self.order[place]), np.full(len(self.order), -1, np.int32)
        slot[index[real]] = np.flatnonzero(real)
        return self.new(PointLevel(int32(first), int32(count), index, slot, width))


def _slots(pieces: Pieces, width: int) -> tuple[float, float]:
    """How many rows the ranges have in all; and how many sites of each a sum runs over."""
    count, uses = thinned(pieces.count[pieces.uses > 0], pieces.uses[pieces.uses > 0])
    rows = np.dot(-(-count // width), uses)
    return rows / uses.sum(), UNROLL * np.dot(-(-count // UNROLL), uses) / rows


def width_beside_nodes(costs: Costs, pieces: Pieces, side: int, nodes: int) -> int:
    """The best rows for points that couple to so many nodes."""

    def cost(width: int) -> float:
        rows, summed = _slots(pieces, width)
        ways = costs.tile(width, nodes), costs.tile(nodes, width, summed)
        return rows * (2 * ways[side] + ways[1 - side])  # the product counts more than its adjoint

    return min(WIDTHS, key=cost)


def coupling_of(sides: Sequence[Side], levels: Sequence[int], rows: Sequence[Indices]) -> Coupling:
    """Tiles with like counts together, since a sum ends with the fullest tile of its step."""
    ends = [(side.levels[k], own) for side, k, own in zip(sides, levels, rows, strict=True)]
    keys = [(v.count[own] - 1) // UNROLL for v, own in ends if isinstance(v, PointLevel)]
    order = np.lexsort(keys) if keys else slice(None)
    x, y = (End.on(level, int32(own[order])) for level, own in ends)
    return Coupling((x, y), (levels[0], levels[1]))


def near_field(sides: Sequence[Side], ranges: Ranges, costs: Costs) -> Coupling:
    """Sums these blocks directly, in the tiles that cost least."""
    pieces = [Pieces(*r) for r in ranges]
    x, y = ({width: _slots(p, width) for width in WIDTHS} for p in pieces)

    def cost(widths: tuple[int, int]) -> float:
        (m, n), (rows_x, summed_x), (rows_y, summed_y) = widths, x[widths[0]], y[widths[1]]
        return rows_x * rows_y * (2 * costs.tile(m, n, summed_y) + costs.tile(n, m, summed_x))

    widths = min(itertools.product(WIDTHS, WIDTHS), key=cost)
    # Tiles grow with the problem, so that their number stays within bounds.
    if (tiles := np.dot(ranges[0, 1] / widths[0], ranges[1, 1] / widths[1])) > 1 << 20:
        scale = min(math.ceil(math.sqrt(tiles / (1 << 20))), 16) if min(widths) > 128 else 1
        widths = widths[0] * scale, widths[1] * scale
    (first_x, count_x), (first_y, count_y) = (
        p.rows(w) for p, w in zip(pieces, widths, strict=True)
    )
    block, rows_x = expand(first_x, count_x)
    strip, rows_y = expand(first_y[block], count_y[block])
    a, b = (s.points(p.first, p.count, w) for s, p, w in zip(sides, pieces, widths, strict=True))
    return coupling_of(sides, (a, b), (rows_x[strip], rows_y))


def direct_plan(m: int, n: int, wide: bool = False) -> Plan:
    """One direct block. Rows grow with the problem, so that the number of tiles stays linear."""
    precision = Precision(single=wide)
    most = max(256, 2 * math.isqrt(min(m, n)))

    def basis(size: int) -> ClusterBasis:
        width = padded(-(-max(size, 1) // -(-max(size, 1) // most)))
        _, first, count = cut(np.zeros(1, int), np.array([size]), width)
        level = PointLevel(int32(first), int32(count), None, None, width)
        return ClusterBasis({0: level}, (), size)

    bases = basis(m), basis(n)
    rows = np.indices([b.levels[0].rows for b in bases], np.int32).reshape(2, -1)
    sides = [Side(np.zeros(0, int), basis.levels) for basis in bases]
    return Plan(bases, (coupling_of(sides, (0, 0), list(rows)),), precision)
