"""Finds single points at which the kernel is irregular, such as a dead pixel.

Probes see only lines, and exact sums only the error as a whole. So a short line leads from every
interpolated point into its box, and a high difference of the kernel along that line must be small.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from .sampler import Arguments, Sampler
from .survey import Points
from .tables import CheckTables, Entries

POINTS_ON_LINE = 8
POINTS_PER_BATCH = 1 << 12
_DIFFERENCE = np.array(
    [(-1) ** k * math.comb(POINTS_ON_LINE - 1, k) for k in range(POINTS_ON_LINE)], float
)


def find_irregular_points(
    tables: CheckTables,
    side: int,
    points: Points,
    sampler: Sampler,
    arguments: Arguments,
    limit: float,
) -> Bool[np.ndarray, " n"]:
    """Those that are off by more than `limit`, beside the size of their entry or a typical one."""
    own = points[side]
    segment = tables.segment.ravel()[side * tables.first_source :][: len(own)]
    rows, has_leaf = _find_leaf_entries(tables, side)
    lines, length = _make_lines(tables, side, points, rows, limit)
    dx = tables.dims[0]
    coordinates = slice(dx, None) if side else slice(dx)
    t = np.arange(POINTS_ON_LINE, dtype=float)[:, None]

    squared_error = np.zeros(len(own))
    interpolated = np.flatnonzero(has_leaf[segment])
    for first in range(0, len(interpolated), POINTS_PER_BATCH):
        batch = interpolated[first : first + POINTS_PER_BATCH]
        shifted, x = lines.take(segment[batch], 1), own.take(batch, 0).T
        start, step, reference = np.split(shifted[:-1], 3)
        start[coordinates] = reference[coordinates] = x
        step[coordinates] -= x * length[None, segment[batch]]
        values = sampler.evaluate_lines(arguments, shifted, t)[:, :2]
        with np.errstate(all="ignore"):
            difference = np.einsum("p,pcn->cn", _DIFFERENCE, values)
            size = np.maximum(np.sum(values[0] ** 2, 0), 1)
            squared_error[batch] = np.sum(difference**2, 0) / size
    return ~(squared_error <= limit**2)


def _find_leaf_entries(
    tables: CheckTables, side: int
) -> tuple[Int[np.ndarray, " segments"], Bool[np.ndarray, " segments"]]:
    """For each segment, an entry that is tested in its leaf box on `side`, if it has one."""
    segments, each = tables.boxes.shape[1], tables.entries_per_segment
    rows = np.arange(segments * each).reshape(segments, each)[:, ::2]  # even ones test the leaf
    entries = Entries.view(tables.entries[rows.ravel()].T)
    fits = ((entries.stages > 0) & (entries.side == side)).reshape(rows.shape)
    return rows[np.arange(segments), fits.argmax(1)], fits.any(1)


def _make_lines(
    tables: CheckTables, side: int, points: Points, rows: Int[np.ndarray, " n"], limit: float
) -> tuple[Float[np.ndarray, "rows n"], Float[np.ndarray, " n"]]:
    """Each segment's line as if its point were the origin, and its step as a part of the way.

    The line heads for one place in the box. Its step is so short that the difference of a kernel
    which the box's nodes resolve stays 30 times below `limit`.
    """
    d, e = tables.dims[side], tables.dims[1 - side]
    entries = Entries.view(tables.entries[rows].T)
    orders = np.array([len(rule.nodes) for rule in tables.rules])[entries.rule.astype(int)]
    length = (limit / 30) ** (1 / (POINTS_ON_LINE - 1)) / 1.4 / orders.sum(0)
    goal = np.einsum("ijn,in->jn", entries.frame, entries.middle + 0.37 * entries.radius)[:d]
    partners = tables.partners[rows] - (0 if side else tables.first_source)

    lines = np.zeros((3 * (d + e) + 1, len(rows)))
    start, step, reference = np.split(lines[:-1], 3)
    own, other = (slice(e, None), slice(e)) if side else (slice(d), slice(d, None))
    start[other] = points[1 - side].take(partners, 0, mode="clip").T
    step[own] = goal * length[None]
    reference[other] = entries.direction[:e]
    lines[-1] = entries.directed
    return lines, length
