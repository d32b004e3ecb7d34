"""Measures how many nodes a pair of boxes needs along each axis.

The demodulated kernel, and a random derivative of it, are sampled on lines through one box, for
points in the other. Interpolation from the nodes is compared with the values between them.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .. import _tunables as tune
from .._apply.interpolation import Rule, at_the_ends, chebyshev, prolate
from .._cluster.boxes import Boxes
from .sampler import TESTS, Arguments, Lines, Sampler

NEVER = 1000  # the order of an axis on which interpolation does not converge
_AT_ONCE = 1 << 15  # lines that are drawn together


class Probe:
    """`eps` bounds the error of one interpolation along one axis, at the edge of the band."""

    def __init__(self, sampler: Sampler, arguments: Sequence[Arguments], eps: float):
        self.sampler, self.arguments, self.eps = sampler, arguments, eps
        self.most = sampler.most - 1  # the highest order
        self._rngs = np.random.default_rng(1).spawn(2)  # the sides probe in two threads

    def rule(self, q: int) -> Rule:
        return prolate(q, tune.BAND * self.eps)

    def orders(
        self,
        side: int,
        own: Boxes,
        other: Boxes,
        reference: Float[np.ndarray, "n e"] | None,
        guess: Sequence[int] | None = None,
        lines: int = tune.FEW_LINES,
        spare: int | None = None,
    ) -> Int[np.ndarray, "n d"]:
        """The nodes that each box of `side` needs for all points of the `other` box.

        `reference` is the point whose phase demodulates, if any. Where a `guess` suffices it is
        the answer, at a fraction of the cost. With `spare`, only so many more nodes are tried.
        """
        n, d = own.lo.shape
        out, count = np.ones((n, d), int), min(lines, tune.MOST_LINES)
        axes = np.flatnonzero(np.any(own.hi > own.lo, axis=0)).tolist()
        for first in range(0, n, step := _AT_ONCE // count):
            some = np.arange(first, min(first + step, n))
            near = None if reference is None else reference[some]
            pairs = _Pairs(side, own.take(some), other.take(some), near)
            for k in axes:
                if len(hope := np.flatnonzero(out[some, 0] < NEVER)):
                    chosen = pairs.lines(self._rngs[side], hope, k, count)
                    out[some[hope], k] = need = self._along(chosen, guess[k] if guess else 0, spare)
                    out[some[hope[need == NEVER]]] = NEVER  # one axis that fails settles a box
        return out

    def _along(
        self, lines: Float[np.ndarray, "rows count n"], guess: int, spare: int | None
    ) -> Int[np.ndarray, " n"]:
        """The nodes that the worst line of each pair needs."""
        flat = lines.reshape(len(lines), -1)
        need, left = np.full(flat.shape[1], NEVER), np.arange(flat.shape[1])
        for q in range(guess, min(guess + (spare or 0), self.most) + 1) if guess else ():
            ok = self._passes(flat if q == guess else flat[:, left], *_test(q, self.eps))[0]
            need[left[ok]], left = q, left[~ok]
        if len(left) and spare is None:
            ladder = _ladder(self.sampler.fine, self.most + 1, self.eps)
            ok = self._passes(flat[:, left] if guess else flat, *ladder)
            ok = ok[:-1] & ok[1:]  # one order may pass by chance
            need[left] = np.where(ok.any(0), np.maximum(ok.argmax(0), guess) + 1, NEVER)
        return need.reshape(lines.shape[1:]).max(0)

    def _passes(self, lines: Lines, t: np.ndarray, tests: np.ndarray) -> np.ndarray:
        found = (self.sampler.tested(given, lines, t, tests, self.eps) for given in self.arguments)
        return functools.reduce(np.logical_and, found)


class _Pairs:
    """Pairs of boxes, with the pairs on the last axis of every array."""

    def __init__(self, side: int, own: Boxes, other: Boxes, reference: np.ndarray | None):
        self.side, self.centres = side, [np.array(v.centre.T, order="C") for v in (own, other)]
        self.spans = [np.array(np.moveaxis(v.spans, 0, -1), order="C") for v in (own, other)]
        self.reference = None if reference is None else reference.T
        self.nearest = np.hstack(own.nearest(other)).T if own.lo.shape == other.lo.shape else None

    def lines(
        self, rng: np.random.Generator, some: Int[np.ndarray, " n"], axis: int, count: int
    ) -> Float[np.ndarray, "rows count n"]:
        """`count` lines in the own box of `some` pairs, each with a point of the other box.

        Corners have the widest band and catch kinks that cut a box, the nearest points feel a
        singularity at x = y most, and random interior points cover cones and phases that turn back.
        """
        (d, e), n = map(len, self.centres), len(some)
        steps = np.outer(_strides(d + e), np.arange(count))
        unit = 2 * (rng.random((d + e, 1, n)) + steps[..., None] % 1) - 1
        unit -= 2 * (unit > 1)
        free = [k for k in range(d + e) if k != axis][::-1]
        # Consecutive lines take opposite corners, and pairs of them go round all corners.
        line = np.arange(min(max((count - 2) // 4 * 2, 2), 2 ** len(free)))[:, None]
        corner = line // 2 + rng.integers(1 << 30, size=(1, n))
        for bit, k in enumerate(free):
            flipped = (corner >> (bit - 1)) & 1 if bit else 0
            unit[k, 2 : 2 + len(line)] = 2 * (flipped ^ (line & 1)) - 1
        if self.nearest is not None:
            unit[:, 0] = self.nearest.take(some, 1)
        unit[axis] = 0
        out = np.zeros((3 * (d + e) + 1, count, n))
        start, step, reference = np.split(out[:-1], 3)
        own, other = (slice(e, None), slice(e)) if self.side else (slice(d), slice(d, None))
        spans = [v.take(some, -1) for v in self.spans]
        for part, c, v, t in zip(
            (own, other), self.centres, spans, np.split(unit, [d]), strict=True
        ):
            start[part] = c.take(some, 1)[:, None] + np.einsum("ijn,icn->jcn", v, t)
        step[own], reference[own] = spans[0][axis, :, None], start[own]
        if self.reference is not None:
            reference[other], out[-1] = self.reference.take(some, 1)[:, None], 1
        return out


@functools.cache
def _strides(axes: int) -> Float[np.ndarray, " axes"]:
    """Steps by roots of primes leave no wide gap, as independent draws would.

    A root that is nearly whole would creep.
    """
    roots = (n**0.5 for n in itertools.count(2) if all(n % k for k in range(2, n)))
    return np.fromiter((root for root in roots if 0.1 < root % 1 < 0.9), float, axes)


@functools.lru_cache(1024)
def _test(q: int, eps: float) -> tuple[Float[np.ndarray, " q+4"], Float[np.ndarray, "4 q+4"]]:
    """Points, and rows of weights on them that each estimate the mean square error."""
    rule, end = prolate(q, tune.BAND * eps), at_the_ends(q, tune.BAND * eps)
    between = (np.append(-1, rule.nodes) + np.append(rule.nodes, 1)) / 2
    checks = np.array([-1, 1, *between[[q // 3, q - q // 5] if q > 4 else [q // 2, q]]])
    scale = np.array([end, end, np.sqrt(2), np.sqrt(2)])[:, None]
    return np.append(rule.nodes, checks), np.hstack([rule(checks), -np.eye(TESTS)]) / scale


@functools.lru_cache(16)
def _ladder(points: int, most: int, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """`_test` for every order, on values that are resampled from one fine Chebyshev grid.

    The grid is stretched to end on the faces of the box, where a kink may sit.
    """
    grid = chebyshev(points)
    end, tests = grid.nodes[-1], [_test(q, eps) for q in range(1, most + 1)]
    ladder = np.stack([test @ grid(t * end) for t, test in tests], 1)
    return np.array(grid.nodes) / end, ladder.reshape(-1, points)
