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
from jaxtyping import Array, Bool, Float, Int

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
        self._rngs = np.random.default_rng(1).spawn(2)  # the sides probe in two threads
        points, most = (64, 41) if min(formula.kernel.dims) == 1 else (40, 25)
        # Every order is tested on values resampled from one fine Chebyshev grid. The grid is
        # stretched to end on the faces of the box, where a kink may sit.
        grid = chebyshev(points)
        end = grid.nodes[-1]
        tests = [_test(self.scheme(q)) for q in range(1, most + 1)]
        self.most = most - 1  # the highest order
        self._grid = grid.nodes / end
        self._ladder = jax.device_put(np.stack([test @ grid(t * end) for t, test in tests], 1))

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
        out, hope = np.ones((n, d), int), np.arange(n)
        count = min(lines, 16 * d)
        for k in np.flatnonzero(np.any(own.hi > own.lo, axis=0)).tolist():
            for first in range(0, len(hope), step := max(_BLOCKS * _LINES // count, 1)):
                some = hope[first : first + step]
                near = None if reference is None else np.tile(reference[some], (count, 1))
                geometry = (
                    *_lines(self._rngs[side], own.take(some), other.take(some), k, count),
                    near,
                )
                need = self._along(side, geometry, None if guess is None else guess[k])
                out[some, k] = need.reshape(count, -1).max(0)
            out[out[:, k] == NEVER] = NEVER  # one axis that fails settles a box
            hope = np.flatnonzero(out[:, k] < NEVER)
        return out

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
        count = -(-n // _LINES)
        task = _Task(count, groups, not order, directed, self.eps, t, test[:, None], self._ladder)
        results = [
            _passes(self.formula, lines[:: -1 if side else 1], task, (s.inputs, s.tangent, s.mix))
            for s in self.surveys
        ]
        ok = np.all([np.asarray(result)[:count] for result in results], axis=0)
        if order:
            return np.where(ok[:, 0], order, NEVER).ravel()[:n]
        ok = ok[:, :-1] & ok[:, 1:]  # one order may pass by chance
        return np.where(ok.any(1), ok.argmax(1) + 1, NEVER).ravel()[:n]


def _lines(
    rng: np.random.Generator, own: Boxes, other: Boxes, axis: int, count: int
) -> tuple[np.ndarray, ...]:
    """Centres and half-lengths of `count` lines in each box, and a point of the other box.

    Corners have the widest band and catch kinks that cut a box, the nearest points feel a
    singularity at x = y most, and random interior points cover cones and phases that turn back.
    """
    (n, d), e = own.lo.shape, other.lo.shape[1]
    unit = rng.uniform(-1, 1, (count, n, d + e))
    free = [k for k in range(d + e) if k != axis][::-1]
    # Consecutive lines take opposite corners, and pairs of them go round all corners.
    line = np.arange(min(max((count - 2) // 4 * 2, 2), 2 ** len(free)))[:, None]
    corner = line // 2 + rng.integers(1 << 30, size=(1, n))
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


class _Task(NamedTuple):
    blocks: int
    groups: int
    climb: bool  # try every order on the ladder, in place of the one in `test`
    directed: bool
    eps: float
    t: Float[np.ndarray, " points"]
    test: Float[np.ndarray, "tests 1 points"]
    ladder: Float[Array, "tests orders points"]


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
def _passes(
    formula: Formula, lines: list, task: _Task, kernel: tuple
) -> Bool[Array, "blocks orders lines"]:
    shape = (task.ladder.shape[1], _LINES)

    def passes(tests: Array | np.ndarray, values: Array) -> Array:
        def squares(v: Array) -> tuple[Array, Array]:
            return v[:, 0] ** 2 + v[:, 1] ** 2, v[:, 2] ** 2 + v[:, 3] ** 2

        size, steepness = (sum(v) / _POINTS for v in squares(values[:_POINTS]))
        # Entries far below the typical size, which `mix` makes 1, need less relative accuracy.
        scale = jnp.maximum(size, 0.01)
        ok = (scale < jnp.inf)[None]
        for miss, slip in map(squares, jnp.tensordot(tests, values, 1)):
            ok &= miss <= task.eps**2 * scale[None]
            ok &= ~(slip > task.eps**2 * jnp.maximum(scale, 16 * steepness)[None])
        return jnp.broadcast_to(ok, shape)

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
        branches = (functools.partial(passes, tests) for tests in (task.ladder, task.test))
        return out.at[i].set(lax.cond(task.climb, *branches, values))

    return lax.fori_loop(0, task.blocks, block, jnp.zeros((_BLOCKS, *shape), bool))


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
