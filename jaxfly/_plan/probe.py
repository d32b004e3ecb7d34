"""Measures how many nodes a pair of boxes needs along each axis.

The demodulated kernel, and a random derivative of it, are sampled on lines through one box, for
points in the other. Interpolation from the nodes is compared with the values between them.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._kernel.exponential import cis
from .._kernel.kernel import EVERYTHING, Formula
from .interpolation import Scheme, chebyshev, prolate
from .survey import Survey
from .tree import Boxes

NEVER = 1000  # the order of an axis on which interpolation does not converge
FEW_LINES = 4

# One compiled program serves every probe: it loops over as many blocks of lines, and as many
# groups of points on them, as it is told to.
_BLOCKS, _LINES, _POINTS = 16, 256, 8
_TESTS = 4


class Probe:
    """`eps` bounds the error of one interpolation along one axis, at the edge of the band."""

    def __init__(self, formula: Formula, surveys: Sequence[Survey], eps: float):
        self.formula, self.surveys, self.eps = formula, surveys, eps
        self._rng = np.random.default_rng(1)
        points, most = (64, 41) if min(formula.kernel.dims) == 1 else (40, 25)
        # Every order is tested on values resampled from one fine Chebyshev grid. The grid is
        # stretched to end on the faces of the box, where a kink may sit.
        grid = chebyshev(points)
        end = grid.nodes[-1]
        tests = [_test(self.scheme(q)) for q in range(1, most + 1)]
        self.most = most - 1  # the highest order
        self._grid = grid.nodes / end
        self._ladder = jax.device_put(np.concatenate([test @ grid(t * end) for t, test in tests]))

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
        count = min(lines, 16 * d)
        for k in np.flatnonzero(np.any(own.hi > own.lo, axis=0)).tolist():
            for first in range(0, n, step := max(_BLOCKS * _LINES // count, 1)):
                some = np.arange(first, min(first + step, n))
                near = None if reference is None else np.tile(reference[some], (count, 1))
                geometry = (*self._lines(own.take(some), other.take(some), k, count), near)
                need = self._along(side, geometry, None if guess is None else guess[k])
                out[some, k] = need.reshape(count, -1).max(0)
        return out

    def _lines(self, own: Boxes, other: Boxes, axis: int, count: int) -> tuple[np.ndarray, ...]:
        """Centres and half-lengths of `count` lines in each box, and a point of the other box.

        Corners have the widest band and catch kinks that cut a box, the nearest points feel a
        singularity at x = y most, and random interior points cover cones and phases that turn back.
        """
        (n, d), e = own.lo.shape, other.lo.shape[1]
        unit = self._rng.uniform(-1, 1, (count, n, d + e))
        free = [k for k in range(d + e) if k != axis][::-1]
        # Consecutive lines take opposite corners, and pairs of them go round all corners.
        line = np.arange(min(max((count - 2) // 4 * 2, 2), 2 ** len(free)))[:, None]
        corner = line // 2 + self._rng.integers(1 << 30, size=(1, n))
        for bit, k in enumerate(free):
            flipped = (corner >> (bit - 1)) & 1 if bit else 0
            unit[2 : 2 + len(line), :, k] = 2 * (flipped ^ (line & 1)) - 1
        centre = own.centre[None] + own.radius[None] * unit[..., :d]
        point = other.centre[None] + other.radius[None] * unit[..., d:]
        if d == e:
            point[0] = np.clip(own.centre, other.lo, other.hi)
            centre[0] = np.clip(point[0], own.lo, own.hi)
        centre[..., axis] = own.centre[:, axis]
        half = np.zeros_like(centre)
        half[..., axis] = own.radius[:, axis]
        return tuple(v.reshape(count * n, -1) for v in (centre, half, point))

    def _along(self, side: int, geometry: tuple, guess: int | None) -> Int[np.ndarray, " n"]:
        if not guess:
            return self._run(side, geometry, None)
        need = self._run(side, geometry, guess)
        if len(again := np.flatnonzero(need == NEVER)):
            least = self._run(side, [v if v is None else v[again] for v in geometry], None)
            need[again] = np.maximum(least, guess + 1)
        return need

    def _run(self, side: int, geometry: Sequence, order: int | None) -> Int[np.ndarray, " n"]:
        """For each line: `order` if that passes, or without one the least that does."""
        n, size = len(geometry[0]), len(self._grid)
        t, test = _test(self.scheme(order)) if order else (self._grid, np.zeros((_TESTS, size)))
        groups = -(-len(t) // _POINTS)
        t, test = np.resize(t, size), np.pad(test, [(0, 0), (0, size - len(t))])

        def blocks(v: np.ndarray) -> np.ndarray:
            out = np.zeros((v.shape[1], _BLOCKS * _LINES))
            out[:, :n] = v.T
            return out.reshape(-1, _BLOCKS, _LINES).swapaxes(0, 1)

        centre, half, point = map(blocks, geometry[:3])
        directed = geometry[3] is not None
        reference = blocks(geometry[3]) if directed else point
        lines = [(centre, centre, half), (point, reference, np.zeros_like(point))]
        task = _Task(-(-n // _LINES), groups, order or 0, directed, self.eps, t, test, self._ladder)
        needs = [
            _needs(self.formula, lines[:: -1 if side else 1], task, (s.inputs, s.tangent, s.mix))
            for s in self.surveys
        ]
        return np.max(needs, axis=0).ravel()[:n]


class _Task(NamedTuple):
    blocks: int
    groups: int
    order: int  # 0 asks for the least order on the ladder that passes
    directed: bool
    eps: float
    t: Float[np.ndarray, " points"]
    test: Float[np.ndarray, "tests points"]
    ladder: Float[Array, "orders*tests points"]


@functools.cache
def _test(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Points, and four rows of weights on them that each estimate the mean square error."""
    q = len(scheme.nodes)
    between = (np.append(-1, scheme.nodes) + np.append(scheme.nodes, 1)) / 2
    between = between[[q // 3, q - q // 5]] if q > 4 else between[[q // 2, q]]
    checks = np.array([-1, 1, *between])
    scale = np.array([scheme.end, scheme.end, np.sqrt(2), np.sqrt(2)])
    return np.append(scheme.nodes, checks), np.hstack([scheme(checks), -np.eye(4)]) / scale[:, None]


@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 1}
)
def _needs(formula: Formula, lines: list, task: _Task, kernel: tuple) -> Int[Array, "blocks lines"]:
    def passes(tests: Array | np.ndarray, values: Array) -> Array:
        def squares(v: Array) -> tuple[Array, Array]:
            return v[:, 0] ** 2 + v[:, 1] ** 2, v[:, 2] ** 2 + v[:, 3] ** 2

        size, steepness = (sum(v) / _POINTS for v in squares(values[:_POINTS]))
        # Entries far below the typical size, which `mix` makes 1, need less relative accuracy.
        scale = jnp.maximum(size, 0.01)
        miss, slip = squares(jnp.tensordot(tests, values, 1))
        ok = (miss <= task.eps**2 * scale[None]) & (scale < jnp.inf)[None]
        ok &= ~(slip > task.eps**2 * jnp.maximum(scale, 16 * steepness)[None])
        return functools.reduce(jnp.logical_and, [ok[k::_TESTS] for k in range(_TESTS)])

    def given(values: Array) -> Array:
        return jnp.where(passes(task.test, values)[0], task.order, NEVER)

    def least(values: Array) -> Array:
        ok = passes(task.ladder, values)
        ok = ok[:-1] & ok[1:]  # one order may pass by chance
        return jnp.where(ok, jnp.arange(1, len(ok) + 1)[:, None], NEVER).min(0)

    def block(i: Array, out: Array) -> Array:
        some = jax.tree.map(lambda v: v[i], lines)

        def group(k: Array, values: Array) -> Array:
            t = lax.dynamic_slice_in_dim(task.t, k * _POINTS, _POINTS)
            # The conditional keeps the slicing out of the arithmetic, which then vectorises.
            nothing = lambda *_: [jnp.zeros((_POINTS, _LINES), complex)] * 2  # noqa: E731
            compute = functools.partial(_values, formula)
            z, w = lax.cond(k >= 0, compute, nothing, some, t, task.directed, *kernel)
            part = jnp.arange(4)[None, :, None]
            z = jnp.where(part < 2, z[:, None], w[:, None])
            z = jnp.where(part % 2 == 0, z.real, z.imag)
            return lax.dynamic_update_slice_in_dim(values, z, k * _POINTS, 0)

        values = lax.fori_loop(0, task.groups, group, jnp.zeros((len(task.t), 4, _LINES)))
        return out.at[i].set(lax.cond(task.order > 0, given, least, values))

    return lax.fori_loop(0, task.blocks, block, jnp.zeros((_BLOCKS, _LINES), int))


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
        return lax.complex(a * c - b * s, a * s + b * c)

    return [turned(value), turned(slope)]
