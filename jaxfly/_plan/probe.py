"""Measures how many nodes a pair of boxes needs along each axis.

The demodulated kernel, and a random derivative of it, are sampled on lines through one box, for
points in the other. Interpolation from the nodes is compared with the values between them.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernel.exponential import cis
from .._kernel.kernel import EVERYTHING, Formula
from .interpolation import Scheme, chebyshev, prolate
from .survey import Survey
from .tree import Boxes

NEVER = 1000  # the order of an axis on which interpolation does not converge
FEW_LINES = 4

_POINTS, _LINES = 8, 2048  # the shape of one call of the compiled kernel


class Probe:
    """`eps` bounds the error of one interpolation along one axis, at the edge of the band."""

    def __init__(self, formula: Formula, surveys: Sequence[Survey], eps: float):
        self.formula, self.surveys, self.eps = formula, surveys, eps
        self._rng = np.random.default_rng(1)
        self._ladder = functools.cache(self._build_ladder)

    def scheme(self, q: int) -> Scheme:
        return prolate(q, self.eps)

    def orders(
        self,
        side: int,
        own: Boxes,
        other: Boxes,
        reference: Float[np.ndarray, "n e"] | None,
        guess: Sequence[int] | None = None,
        lines: int = FEW_LINES,
    ) -> Int[np.ndarray, "n d"]:
        """The nodes that each box of `side` needs for all points of the `other` box.

        `reference` is the point whose phase demodulates, if any. Where a `guess` suffices it is
        the answer, at a fraction of the cost.
        """
        n, d = own.lo.shape
        out = np.ones((n, d), int)
        count = min(lines, 2 + 2 ** min(d + other.lo.shape[1] - 1, 8))
        for k in np.flatnonzero(np.any(own.hi > own.lo, axis=0)):
            for first in range(0, n, step := 8 * _LINES // count):
                some = np.arange(first, min(first + step, n))
                near = None if reference is None else np.tile(reference[some], (count, 1))
                geometry = (*self._lines(own.take(some), other.take(some), k, count), near)
                need = self._along(side, geometry, None if guess is None else guess[k], d)
                out[some, k] = need.reshape(count, -1).max(0)
        return out

    def _lines(self, own: Boxes, other: Boxes, axis: int, count: int) -> tuple[np.ndarray, ...]:
        """Centres and half-lengths of `count` lines in each box, and a point of the other box.

        Corners have the widest band and catch kinks that cut a box, the nearest points feel a
        singularity at x = y most, and a random interior point covers phases that turn back.
        """
        (n, d), e = own.lo.shape, other.lo.shape[1]
        unit = self._rng.uniform(-1, 1, (count, n, d + e))
        free = [k for k in range(d + e) if k != axis][::-1]
        # Consecutive lines take opposite corners, and pairs of them go round all corners.
        line = np.arange(count - 2)[:, None]
        corner = line // 2 + self._rng.integers(1 << 30, size=(1, n))
        for bit, k in enumerate(free):
            flipped = (corner >> (bit - 1)) & 1 if bit else 0
            unit[2:, :, k] = 2 * (flipped ^ (line & 1)) - 1
        centre = own.centre[None] + own.radius[None] * unit[..., :d]
        point = other.centre[None] + other.radius[None] * unit[..., d:]
        if d == e:
            point[0] = np.clip(own.centre, other.lo, other.hi)
            centre[0] = np.clip(point[0], own.lo, own.hi)
        centre[..., axis] = own.centre[:, axis]
        half = np.zeros_like(centre)
        half[..., axis] = own.radius[:, axis]
        return tuple(v.reshape(count * n, -1) for v in (centre, half, point))

    def _along(self, side: int, geometry: tuple, guess: int | None, d: int) -> np.ndarray:
        need = np.full(len(geometry[0]), guess or NEVER)
        again = np.arange(len(need))
        if guess:
            t, test = _test(self.scheme(guess))
            again = np.flatnonzero(~self._passes(side, geometry, t, test).all(0))
        if len(again):
            t, tests = self._ladder(d == 1)
            passes = self._passes(side, [v if v is None else v[again] for v in geometry], t, tests)
            passes = passes.reshape(-1, 4, len(again)).all(1)
            passes = passes[:-1] & passes[1:]  # one order may pass by chance
            least = np.where(passes.any(0), passes.argmax(0) + 1, NEVER)
            need[again] = np.maximum(least, guess + 1) if guess else least
        return need

    def _build_ladder(self, long: bool) -> tuple[np.ndarray, np.ndarray]:
        """The tests of every order, on values resampled from one fine Chebyshev grid."""
        points, most = (64, 41) if long else (40, 25)
        # The grid is stretched to end on the faces of the box, where a kink may sit.
        grid = chebyshev(points)
        end = grid.nodes[-1]
        tests = [_test(self.scheme(q)) for q in range(1, most + 1)]
        return grid.nodes / end, np.concatenate([test @ grid(t * end) for t, test in tests])

    def _passes(
        self, side: int, geometry: Sequence, t: np.ndarray, tests: np.ndarray
    ) -> np.ndarray:
        """Whether each test, a row of weights on the points `t`, is within `eps` on each line."""
        n = len(geometry[0])
        extra = -len(t) % _POINTS
        t, tests = np.pad(t, (0, extra), "edge"), np.pad(tests, [(0, 0), (0, extra)])
        out = np.ones((len(tests), n), bool)
        for first in range(0, n, _LINES):
            size = min(_LINES, n - first)
            centre, half, point, reference = (
                np.pad(v[first : first + size].T, [(0, 0), (0, _LINES - size)])
                for v in (*geometry[:3], geometry[2] if geometry[3] is None else geometry[3])
            )
            ends = [(centre, centre, half), (point, reference, np.zeros_like(point))]
            lines = ends[::-1] if side else ends
            for s in self.surveys:
                constants = (geometry[3] is not None, s.inputs, s.tangent, s.mix)
                calls = [
                    _values(self.formula, lines, u, *constants) for u in t.reshape(-1, _POINTS)
                ]
                value, slope = (
                    np.concatenate([np.asarray(call[i])[:, :size] for call in calls])
                    for i in (0, 1)
                )
                out[:, first : first + size] &= self._within(tests, value, slope)
        return out

    def _within(self, tests: np.ndarray, value: np.ndarray, slope: np.ndarray) -> np.ndarray:
        def squares(z: np.ndarray) -> np.ndarray:
            z = np.square(z.view(float))
            return z[:, 0::2] + z[:, 1::2]

        with np.errstate(all="ignore"):
            # Entries far below the typical size, which `mix` makes 1, need less relative accuracy.
            scale = np.maximum(squares(value[::3]).mean(0), 0.01)
            steep = np.maximum(scale, 16 * squares(slope[::3]).mean(0))
            ok = squares(tests @ value.view(float)) <= self.eps**2 * scale
            ok &= ~(squares(tests @ slope.view(float)) > self.eps**2 * steep)
            return ok & np.isfinite(scale)


def _test(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Points, and four rows of weights on them that each estimate the mean square error."""
    q = len(scheme.nodes)
    between = (np.append(-1, scheme.nodes) + np.append(scheme.nodes, 1)) / 2
    between = between[[q // 3, q - q // 5]] if q > 4 else between[[q // 2, q]]
    checks = np.array([-1, 1, *between])
    scale = np.array([scheme.end, scheme.end, np.sqrt(2), np.sqrt(2)])
    return np.append(scheme.nodes, checks), np.hstack([scheme(checks), -np.eye(4)]) / scale[:, None]


@functools.partial(jax.jit, static_argnums=0)
def _values(
    formula: Formula,
    lines: list,
    t: Float[Array, " points"],
    directed: bool,
    inputs: tuple,
    tangent: Array,
    mix: Array,
) -> list[Array]:
    """The demodulated kernel and its derivative, each (points, lines).

    For each side `lines` has the start, the start for the demodulating phase, and the step.
    """

    def entry(slopes: tuple, which: int) -> tuple:
        program, given = formula.program(slopes), (*inputs, [tangent] * len(slopes))
        sites = [v[which][:, None] + t[None, :, None] * v[2][:, None] for v in lines]
        where = [*((s, v.reshape(len(v), -1).T) for s, v in enumerate(sites)), (None, None)]
        *features, shared = (program.features(*w, given, "full", True) for w in where)
        features = [jax.tree.map(lambda v: v.reshape(*shape, *v.shape[1:]), f) for f in features]
        return program.pairs(shape, features, shared, "full", True)

    shape = (_POINTS, _LINES)
    value, slope = entry((), 0), entry((EVERYTHING,), 0)
    c, s = cis(value.phase - jnp.where(directed, entry((), 1).phase, 0), t.dtype)  # type: ignore[attr-defined]

    def turned(e: tuple) -> Array:
        pairs = list(zip(mix, e.real, e.imag or [0.0] * len(mix), strict=True))  # type: ignore[attr-defined]
        a = sum(m.real * re - m.imag * im for m, re, im in pairs)
        b = sum(m.real * im + m.imag * re for m, re, im in pairs)
        return jax.lax.complex(a * c - b * s, a * s + b * c)

    return [turned(value), turned(slope)]
