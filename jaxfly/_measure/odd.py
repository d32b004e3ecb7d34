"""Finds single points on which the kernel is odd, such as a dead pixel or a thin ridge's.

Probes of blocks see only lines, and exact rows only some targets. So a short line leads from every
interpolated point into its box, and its values must foretell the one at the point.
"""

import math

import numpy as np
from jaxtyping import Bool

from .check import Check, Trial
from .sampler import Arguments, Sampler
from .survey import Points

_POINTS, _AT_ONCE = 8, 1 << 12
_DIFFERENCE = np.array([(-1) ** k * math.comb(_POINTS - 1, k) for k in range(_POINTS)], float)


def odd_points(
    check: Check, side: int, both: Points, sampler: Sampler, given: Arguments, limit: float
) -> Bool[np.ndarray, " n"]:
    """Those that are off by more than `limit`, beside the size of their entry or a typical one."""
    points, n, (d, e) = both[side], len(both[side]), (check.dims[side], check.dims[1 - side])
    piece = check.piece.ravel()[side * check.sources_from :][:n]
    # Even trials of a piece are those of its leaves.
    rows = np.arange(check.homes.shape[1] * check.each).reshape(-1, check.each)[:, ::2]
    own = (check.trials[rows, 1] > 0) & (check.trials[rows, 2] == side)
    rows, index = rows[np.arange(len(rows)), own.argmax(1)], np.flatnonzero(own.any(1)[piece])
    off, trial = np.zeros(n), Trial.of(check.trials[rows].T)

    # Each piece's line, as if its point were the origin. It heads for one place in the box.
    orders = np.array([len(rule.nodes) for rule in check.rules])[trial.rule.astype(int)]
    length = (limit / 30) ** (1 / (_POINTS - 1)) / 1.4 / orders.sum(0)
    goal = np.einsum("ijn,in->jn", trial.frame, trial.middle + 0.37 * trial.radius)[:d]
    lines = np.zeros((3 * (d + e) + 1, len(rows)))
    mine, theirs = (slice(e, None), slice(e)) if side else (slice(d), slice(d, None))
    start, step, reference = np.split(lines[:-1], 3)
    partners = check.partners[rows] - (1 - side) * check.sources_from
    start[theirs], step[mine] = both[1 - side].take(partners, 0, mode="clip").T, goal * length[None]
    reference[theirs], lines[-1] = trial.direction[:e], trial.directed
    for first in range(0, len(index), _AT_ONCE):
        some = index[first : first + _AT_ONCE]
        moved, x = lines.take(piece[some], 1), points.take(some, 0).T
        start, step, reference = np.split(moved[:-1], 3)
        start[mine] = reference[mine] = x
        step[mine] -= x * length[None, piece[some]]
        values = sampler.values(given, moved, np.arange(_POINTS, dtype=float)[:, None])[:, :2]
        with np.errstate(all="ignore"):
            miss = np.einsum("p,pcn->cn", _DIFFERENCE, values)
            off[some] = np.sum(miss**2, 0) / np.maximum(np.sum(values[0] ** 2, 0), 1)
    return ~(off <= limit**2)
