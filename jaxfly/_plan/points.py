"""Levels of points, and the couplings that end on them."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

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
from .._cluster.ranges import Indices, Intervals, Ranges, cut, slots, thinned
from .._cluster.tree import expand
from .cost import Costs

WIDTHS = (*range(LANES, 64, LANES), *range(64, 257, 2 * LANES))
PRODUCT_WEIGHT = 2  # the product counts so many times its adjoint, when a shape is chosen
MANY_TILES = 1 << 20


def int32(values: np.ndarray) -> Int[np.ndarray, "..."]:
    return np.asarray(values, np.int32)


class Levels:
    """The levels of one side as they are made. `order` sorts the user's points."""

    def __init__(self, order: Indices, levels: dict[int, Level] | None = None):
        self.order, self.levels = order, levels or {}

    def add(self, level: Level) -> int:
        """Returns its number."""
        if level.rows * level.width >= 2**31:
            raise MemoryError(
                f"A level of this plan has {level.rows * level.width} values; the limit is 2^31."
            )
        self.levels[len(self.levels)] = level
        return len(self.levels) - 1

    def add_points(self, first: Indices, count: Indices, width: int) -> int:
        """The level whose rows are these disjoint ranges, cut to `width`. It may be an old one."""
        _, first, count = cut(first, count, width)
        for number, old in self.levels.items():
            if isinstance(old, PointLevel) and old.width == width:
                if np.array_equal(old.first, first) and np.array_equal(old.count, count):
                    return number
        place, is_real = slots(first, count, width)
        index, slot = int32(self.order[place]), np.full(len(self.order), -1, np.int32)
        slot[index[is_real]] = np.flatnonzero(is_real)
        return self.add(PointLevel(int32(first), int32(count), index, slot, width))


class _Filling(NamedTuple):
    """On average: the `rows` into which a range is cut, and the slots of each that are `summed`."""

    rows: float
    summed: float


def _measure_filling(intervals: Intervals, width: int) -> _Filling:
    count, uses = thinned(intervals.count[intervals.uses > 0], intervals.uses[intervals.uses > 0])
    rows = np.dot(-(-count // width), uses)
    return _Filling(rows / uses.sum(), UNROLL * np.dot(-(-count // UNROLL), uses) / rows)


def choose_width_beside_nodes(costs: Costs, intervals: Intervals, side: int, nodes: int) -> int:
    """For rows of points on `side` that couple to so many nodes."""

    def price(width: int) -> float:
        rows, summed = _measure_filling(intervals, width)
        to_points = costs.coupling_tile(width, nodes)
        to_nodes = costs.coupling_tile(nodes, width, summed)
        product, adjoint = (to_nodes, to_points) if side else (to_points, to_nodes)
        return rows * (PRODUCT_WEIGHT * product + adjoint)

    return min(WIDTHS, key=price)


def make_coupling(
    sides: Sequence[Levels], levels: Sequence[int], rows: Sequence[Indices]
) -> Coupling:
    """Tiles with like counts lie together, since a sum ends with the fullest tile of its step."""
    ends = [(sides[s].levels[levels[s]], rows[s]) for s in (0, 1)]
    keys = [(v.count[own] - 1) // UNROLL for v, own in ends if isinstance(v, PointLevel)]
    order = np.lexsort(keys) if keys else slice(None)
    x, y = (End.on(level, int32(own[order])) for level, own in ends)
    return Coupling((x, y), (levels[0], levels[1]))


def pack_near_field(sides: Sequence[Levels], ranges: Ranges, costs: Costs) -> Coupling:
    """Sums these blocks directly, in the tiles that cost least."""
    intervals = [Intervals(*own) for own in ranges]
    widths = _choose_near_widths(intervals, ranges, costs)
    (first_x, count_x), (first_y, count_y) = (intervals[s].rows(widths[s]) for s in (0, 1))
    block, rows_x = expand(first_x, count_x)
    strip, rows_y = expand(first_y[block], count_y[block])
    levels = [
        sides[s].add_points(intervals[s].first, intervals[s].count, widths[s]) for s in (0, 1)
    ]
    return make_coupling(sides, levels, (rows_x[strip], rows_y))


def _choose_near_widths(
    intervals: Sequence[Intervals], ranges: Ranges, costs: Costs
) -> tuple[int, int]:
    of_x, of_y = ({width: _measure_filling(own, width) for width in WIDTHS} for own in intervals)

    def price(widths: tuple[int, int]) -> float:
        m, n = widths
        product = costs.coupling_tile(m, n, of_y[n].summed)
        adjoint = costs.coupling_tile(n, m, of_x[m].summed)
        return of_x[m].rows * of_y[n].rows * (PRODUCT_WEIGHT * product + adjoint)

    m, n = min(itertools.product(WIDTHS, WIDTHS), key=price)
    # The tiles of large blocks grow with the problem, so that their tables stay small.
    tiles = np.dot(ranges[0, 1] / m, ranges[1, 1] / n)
    if tiles <= MANY_TILES or min(m, n) <= 128:
        return m, n
    scale = min(math.ceil(math.sqrt(tiles / MANY_TILES)), 16)
    return m * scale, n * scale


def direct_plan(m: int, n: int, wide: bool = False) -> Plan:
    """One direct block. Rows grow with the problem, so that the number of tiles stays linear."""
    widest = max(256, 2 * math.isqrt(min(m, n)))

    def make_basis(size: int) -> ClusterBasis:
        rows = -(-max(size, 1) // widest)
        width = padded(-(-max(size, 1) // rows))
        _, first, count = cut(np.zeros(1, int), np.array([size]), width)
        level = PointLevel(int32(first), int32(count), None, None, width)
        return ClusterBasis({0: level}, (), size)

    bases = make_basis(m), make_basis(n)
    tiles = np.indices([basis.levels[0].rows for basis in bases], np.int32).reshape(2, -1)
    sides = [Levels(np.zeros(0, int), basis.levels) for basis in bases]
    return Plan(bases, (make_coupling(sides, (0, 0), list(tiles)),), Precision(single=wide))
