"""Measures how many nodes a pair of boxes needs along each axis.

A *probe* samples the demodulated kernel, and a random derivative of it, on a line through one box,
for a fixed point of the other. It compares the interpolant with the values between the nodes.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .._apply.interpolation import Rule, at_the_ends, chebyshev, prolate
from .._cluster.boxes import Boxes
from .sampler import FINE_POINTS, HIGHEST_ORDER, TEST_POINTS, Arguments, Lines, Sampler

# Stands for the order of an axis on which interpolation does not converge. It is above all others.
NO_ORDER = 1000
MAX_ORDER = HIGHEST_ORDER - 1  # the next one must pass too
# Lines for each axis of a pair of boxes: at least the nearest points, a random one and two corners.
MIN_LINES, MAX_LINES = 4, 128
# Nodes that are made for so many times `eps` hold the widest band on which no error exceeds `eps`.
NODE_EPS_FACTOR = 2.5
LINES_PER_BATCH = 1 << 15


class Prober:
    """`eps` bounds the error of one interpolation along one axis, at the edge of the band.

    An order must hold for each of the `arguments`.
    """

    def __init__(self, sampler: Sampler, arguments: Sequence[Arguments], eps: float):
        self.sampler, self.arguments, self.eps = sampler, arguments, eps
        self._rngs = np.random.default_rng(1).spawn(2)  # the sides are probed in two threads

    def make_rule(self, order: int) -> Rule:
        return prolate(order, NODE_EPS_FACTOR * self.eps)

    def find_orders(
        self,
        side: int,
        own: Boxes,
        other: Boxes,
        reference: Float[np.ndarray, "n e"] | None,
        guess: Sequence[int] | None = None,
        lines: int = MIN_LINES,
        max_extra: int | None = None,
    ) -> Int[np.ndarray, "n d"]:
        """The nodes that each of the `own` boxes, on `side`, needs for its `other` box.

        Args:
            reference: The point whose phase demodulates, if any.
            guess: Where these orders suffice they are the answer, at a fraction of the cost.
            lines: For each pair of boxes and each axis.
            max_extra: If given, a pair fails unless so many nodes more than `guess` suffice.
        """
        n, d = own.lo.shape
        orders, lines = np.ones((n, d), int), min(lines, MAX_LINES)
        axes = np.flatnonzero(np.any(own.hi > own.lo, axis=0)).tolist()
        step = LINES_PER_BATCH // lines
        for first in range(0, n, step):
            batch = np.arange(first, min(first + step, n))
            references = None if reference is None else reference[batch]
            pairs = _BoxPairs(side, own.take(batch), other.take(batch), references)
            for axis in axes:
                left = np.flatnonzero(orders[batch, 0] < NO_ORDER)
                if not len(left):
                    break
                drawn = pairs.draw_lines(self._rngs[side], left, axis, lines)
                flat = drawn.reshape(len(drawn), -1)
                needed = self._find_line_orders(flat, guess[axis] if guess else 0, max_extra)
                needed = needed.reshape(lines, -1).max(0)
                orders[batch[left], axis] = needed
                orders[batch[left[needed == NO_ORDER]]] = NO_ORDER  # one axis settles a box
        return orders

    def _find_line_orders(
        self, lines: Lines, guess: int, max_extra: int | None
    ) -> Int[np.ndarray, " n"]:
        orders, left = np.full(lines.shape[1], NO_ORDER), np.arange(lines.shape[1])
        if guess:
            for order in range(guess, min(guess + (max_extra or 0), MAX_ORDER) + 1):
                passed = self._test_order(lines if order == guess else lines[:, left], order)
                orders[left[passed]] = order
                left = left[~passed]
        if len(left) and max_extra is None:
            passed = self._test_all_orders(lines[:, left] if guess else lines)
            passed = passed[:-1] & passed[1:]  # one order may pass by chance
            lowest = np.maximum(passed.argmax(0), guess) + 1
            orders[left] = np.where(passed.any(0), lowest, NO_ORDER)
        return orders

    def _test_order(self, lines: Lines, order: int) -> Bool[np.ndarray, " n"]:
        t, tests = _make_test(order, self.eps)
        found = [self.sampler.test_order(v, lines, t, tests, self.eps) for v in self.arguments]
        return np.all(found, axis=0)

    def _test_all_orders(self, lines: Lines) -> Bool[np.ndarray, "orders n"]:
        t, tests = _make_all_tests(self.eps)
        found = [self.sampler.test_all_orders(v, lines, t, tests, self.eps) for v in self.arguments]
        return np.all(found, axis=0)


class _BoxPairs:
    """Pairs of boxes, with the pairs on the last axis of every array."""

    def __init__(self, side: int, own: Boxes, other: Boxes, reference: np.ndarray | None):
        self.side = side
        self.centres = [np.array(v.centre.T, order="C") for v in (own, other)]
        self.spans = [np.array(np.moveaxis(v.spans, 0, -1), order="C") for v in (own, other)]
        self.reference = None if reference is None else reference.T
        self.nearest = np.hstack(own.nearest(other)).T if own.lo.shape == other.lo.shape else None

    def draw_lines(
        self, rng: np.random.Generator, pairs: Int[np.ndarray, " n"], axis: int, count: int
    ) -> Float[np.ndarray, "rows count n"]:
        """`count` lines along `axis` of the own box, each with a point of the other box."""
        d, e = map(len, self.centres)
        in_cubes = np.split(self._draw_in_cubes(rng, pairs, axis, count), [d])
        lines = np.zeros((3 * (d + e) + 1, count, len(pairs)))
        start, step, reference = np.split(lines[:-1], 3)
        own, other = (slice(e, None), slice(e)) if self.side else (slice(d), slice(d, None))
        spans = [v.take(pairs, -1) for v in self.spans]
        for k, rows in enumerate((own, other)):
            offsets = np.einsum("ijn,icn->jcn", spans[k], in_cubes[k])
            start[rows] = self.centres[k].take(pairs, 1)[:, None] + offsets
        step[own] = spans[0][axis, :, None]
        reference[own] = start[own]
        if self.reference is not None:
            reference[other] = self.reference.take(pairs, 1)[:, None]
            lines[-1] = 1
        return lines

    def _draw_in_cubes(
        self, rng: np.random.Generator, pairs: Int[np.ndarray, " n"], axis: int, count: int
    ) -> Float[np.ndarray, "d+e count n"]:
        """The middle of each line, in coordinates from -1 to 1 across both boxes.

        The nearest points feel a singularity at x = y most. Corners have the widest band, and
        catch kinks that cut a box. Random inner points cover cones and phases that turn back.
        """
        axes, n = sum(map(len, self.centres)), len(pairs)
        steps = np.outer(_irrational_strides(axes), np.arange(count))
        t = 2 * (rng.random((axes, 1, n)) + steps[..., None] % 1) - 1
        t -= 2 * (t > 1)

        # From the third on, about half of the lines go through corners. Consecutive lines take
        # opposite corners, and such pairs go round all corners from a random start.
        free_axes = [k for k in range(axes) if k != axis][::-1]
        corners = min(max((count - 2) // 4 * 2, 2), 2 ** len(free_axes))
        line = np.arange(corners)[:, None]
        corner = line // 2 + rng.integers(1 << 30, size=(1, n))
        for bit, k in enumerate(free_axes):
            is_flipped = (corner >> (bit - 1)) & 1 if bit else 0
            t[k, 2 : 2 + corners] = 2 * (is_flipped ^ (line & 1)) - 1

        if self.nearest is not None:
            t[:, 0] = self.nearest.take(pairs, 1)
        t[axis] = 0
        return t


@functools.cache
def _irrational_strides(count: int) -> Float[np.ndarray, " count"]:
    """Steps by roots of primes leave no wide gap, as independent draws would.

    A root that is nearly whole would creep.
    """
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
    return np.fromiter((n**0.5 for n in primes if 0.1 < n**0.5 % 1 < 0.9), float, count)


@functools.lru_cache(1024)
def _make_test(q: int, eps: float) -> tuple[Float[np.ndarray, " q+4"], Float[np.ndarray, "4 q+4"]]:
    """Points, and rows of weights on them that each estimate the root mean square error.

    The points are the `q` nodes, both ends, and the middles of two gaps between nodes.
    """
    rule = prolate(q, NODE_EPS_FACTOR * eps)
    middles = (np.append(-1, rule.nodes) + np.append(rule.nodes, 1)) / 2
    gaps = [q // 3, q - q // 5] if q > 4 else [q // 2, q]
    points = np.array([-1, 1, *middles[gaps]])
    at_end = at_the_ends(q, NODE_EPS_FACTOR * eps)
    peak_over_mean = np.array([at_end, at_end, np.sqrt(2), np.sqrt(2)])
    tests = np.hstack([rule(points), -np.eye(TEST_POINTS)]) / peak_over_mean[:, None]
    return np.append(rule.nodes, points), tests


@functools.lru_cache(16)
def _make_all_tests(eps: float) -> tuple[np.ndarray, np.ndarray]:
    """`_make_test` for every order, on values that are resampled from one fine Chebyshev grid.

    The grid is stretched to end on the faces of the box, where a kink may sit.
    """
    grid = chebyshev(FINE_POINTS)
    end = grid.nodes[-1]
    tests = [_make_test(q, eps) for q in range(1, HIGHEST_ORDER + 1)]
    resampled = np.stack([weights @ grid(t * end) for t, weights in tests], 1)
    return np.array(grid.nodes) / end, resampled.reshape(-1, FINE_POINTS)
