"""Cuts ranges of points into tiles, and makes the stages that sum blocks directly."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from .._apply.layout import LANES, UNROLL, Coupling, Plan, Port, Side, padded
from .cost import Costs
from .problem import Pairs, Problem
from .tree import expand

WIDTHS = (*range(UNROLL, 48, UNROLL), *range(48, 257, LANES))
VECTORS = tuple(w for w in WIDTHS if w == padded(w))

# For each side, the first point and the number of points of some blocks.
Ranges = Int[np.ndarray, "2 2 n"]


def int32(values: Any) -> Any:
    return np.asarray(values, np.int32)


def thinned(*arrays: np.ndarray) -> list[np.ndarray]:
    """At most a few thousand entries, which is enough to choose a tile's shape."""
    n = len(arrays[0])
    some = np.random.default_rng(0).integers(n, size=2000) if n > 2000 else np.arange(n)
    return [a[some] for a in arrays]


def cut(first: np.ndarray, count: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """Ranges in pieces of at most `width`: each piece's range, first index and length."""
    owner, k = expand(np.zeros_like(count), -(-count // width))
    return owner, first[owner] + k * width, np.minimum(count[owner] - k * width, width)


def slots(first: np.ndarray, count: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices in each piece, filled up with its first, and which of them are real."""
    real = np.arange(width)[None] < count[:, None]
    return first[:, None] + np.arange(width)[None] * real, real


def points_port(first: np.ndarray, count: np.ndarray, width: int) -> Port:
    return Port(int32(first), int32(first), int32(count), None, 0, width)


def near_ranges(problem: Problem, near: Sequence[Pairs]) -> Ranges:
    """The near field as few large blocks."""
    ranges = np.concatenate([ranges_of(problem, pairs) for pairs in near], axis=2)
    return joined_ranges(ranges, (1, 0), np.zeros(ranges.shape[2], int))[0]


def joined_ranges(
    ranges: Ranges, sides: Sequence[int], labels: Int[np.ndarray, " n"]
) -> tuple[Ranges, Int[np.ndarray, " joined"]]:
    """Joins blocks of one label that touch along a whole edge, and gives one member of each."""
    kept = np.arange(len(labels))
    for side in sides if ranges.size else ():
        order = np.lexsort((ranges[side, 0], *ranges[1 - side], labels[kept]))
        ranges, kept = ranges[..., order], kept[order]
        (first, count), across = ranges[side], np.vstack([ranges[1 - side], labels[kept]])
        joins = (np.diff(first) == count[:-1]) & np.all(np.diff(across) == 0, axis=0)
        starts = np.flatnonzero(np.append(True, ~joins))
        ranges, kept = ranges[..., starts], kept[starts]
        ranges[side, 1] = np.add.reduceat(count, starts)
    return ranges, kept


def ranges_of(problem: Problem, pairs: Pairs) -> Ranges:
    sides = zip(problem.trees, *pairs, strict=True)
    return np.array([[t.starts(a)[c] * t.group, t.points(a, c)] for t, a, c in sides])


def _summed(count: Int[np.ndarray, " n"], width: int) -> float:
    """The slots that a tile sums over: the mean of the product and of its adjoint."""
    return (UNROLL * (-count // UNROLL).sum() / (-count // width).sum() + padded(width)) / 2


def points_width(costs: Costs, side: int, count: Int[np.ndarray, " n"], nodes: int) -> int:
    """The best tiles for clusters of so many points that couple to so many nodes."""

    def cost(w: int) -> float:
        return costs.tile(nodes, w, _summed(count, w) if side else w) * -(-count // w).sum()

    return min(WIDTHS if side else VECTORS, key=cost)


def by_counts(stage: Coupling) -> Coupling:
    """Tiles with like counts together, since a sum ends with the fullest tile of its step."""
    order = np.lexsort([(port.count - 1) // UNROLL for port in stage.ports])
    return stage.select(lambda a: a[order])


def _near_stage(ranges: Ranges, widths: Sequence[int]) -> Coupling:
    block, x_first, x_count = cut(ranges[0, 0], ranges[0, 1], widths[0])
    piece, y_first, y_count = cut(ranges[1, 0, block], ranges[1, 1, block], widths[1])
    x = points_port(x_first[piece], x_count[piece], widths[0])
    return by_counts(Coupling((x, points_port(y_first, y_count, widths[1]))))


def near_field(costs: Costs, ranges: Ranges) -> Coupling:
    m, n = thinned(*ranges[:, 1])

    def cost(widths: tuple[int, ...]) -> float:
        tile = costs.tile(widths[0], widths[1], _summed(n, widths[1]))
        return np.dot(-(-m // widths[0]), -(-n // widths[1])) * tile

    widths = min(itertools.product(VECTORS, WIDTHS[1:]), key=cost)
    if (tiles := np.dot(m / widths[0], n / widths[1]) * ranges.shape[2] / len(m)) > 1 << 20:
        scale = min(math.ceil(math.sqrt(tiles / (1 << 20))), 16) if min(widths) > 128 else 1
        widths = widths[0] * scale, widths[1] * scale
    return _near_stage(ranges, widths)


def direct_plan(m: int, n: int, dims: tuple[int, int]) -> Plan:
    """One direct block. Tiles grow with the problem, so that their number stays linear."""
    most = max(256, 4 * math.isqrt(min(m, n)))
    widths = [padded(-(-k // -(-k // most))) for k in (max(m, 1), max(n, 1))]
    return blocks_plan(np.array([[[0], [m]], [[0], [n]]]), widths, dims)


def blocks_plan(ranges: Ranges, widths: Sequence[int], dims: tuple[int, int]) -> Plan:
    """Some direct blocks, which reach the last point of both sides."""
    x, y = (
        Side(np.zeros((width, d), np.float32), (), (k + width,))  # type: ignore[arg-type]
        for k, d, width in zip(ranges.sum(1).max(1).tolist(), dims, widths, strict=True)
    )
    return Plan((x, y), (_near_stage(ranges, widths),))
