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

from .._base.programs import compiled
from .._kernel.exponential import cis
from .._kernel.kernel import PROBED, Formula
from .._kernel.program import Entry
from .boxes import Boxes
from .interpolation import Scheme, chebyshev, prolate
from .survey import Survey

NEVER = 1000  # the order of an axis on which interpolation does not converge
FEW_LINES = 4
# Nodes made for this many times `eps` hold the widest band on which no error exceeds `eps`.
BAND = 2.5

# One compiled program serves every probe: it loops over as many blocks of lines, and as many
# groups of points on them, as it is told to.
_BLOCKS, _LINES, _POINTS = 16, 256, 8
_TESTS = 4
_AT_ONCE = 16 * _BLOCKS * _LINES  # lines that are drawn together

# Stacked: each line's centre and half-length, a point of the other side, and the reference point.
Lines = Float[np.ndarray, "2*(d+e) n"]


class Probe:
    """`eps` bounds the error of one interpolation along one axis, at the edge of the band."""

    def __init__(self, formula: Formula, surveys: Sequence[Survey], eps: float):
        self.formula, self.eps, (dx, dy) = formula, eps, formula.kernel.dims
        self.kernels = jax.device_put([(s.inputs, s.tangent, s.mix) for s in surveys])
        self._rows = [np.cumsum([d, d, e]) for d, e in ((dx, dy), (dy, dx))]
        self._rngs = np.random.default_rng(1).spawn(2)  # the sides probe in two threads
        points, most = (64, 41) if min(formula.kernel.dims) == 1 else (56, 33)
        # Every order is tested on values resampled from one fine Chebyshev grid. The grid is
        # stretched to end on the faces of the box, where a kink may sit.
        grid = chebyshev(points)
        end = grid.nodes[-1]
        tests = [_test(self.scheme(q)) for q in range(1, most + 1)]
        self.most = most - 1  # the highest order
        self._grid = grid.nodes / end
        self._ladder = jax.device_put(np.stack([test @ grid(t * end) for t, test in tests], 1))

    def scheme(self, q: int) -> Scheme:
        return prolate(q, BAND * self.eps)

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
        out, count = np.ones((n, d), int), min(lines, 16 * d)
        for first in range(0, n, step := _AT_ONCE // count):
            some = np.arange(first, min(first + step, n))
            near = None if reference is None else reference[some]
            pairs = _Pairs(own.take(some), other.take(some), near)
            for k in np.flatnonzero(np.any(own.hi > own.lo, axis=0)).tolist():
                hope = np.flatnonzero(out[some, 0] < NEVER)
                chosen = pairs.lines(self._rngs[side], hope, k, count)
                need = self.along(side, chosen, near is not None, guess[k] if guess else 0)
                need = need.reshape(count, -1).max(0)
                out[some[hope], k] = need
                out[some[hope[need == NEVER]]] = NEVER  # one axis that fails settles a box
        return out

    def along(self, side: int, lines: Lines, directed: bool, guess: int) -> Int[np.ndarray, " n"]:
        """The nodes that each line needs."""
        need = self._run(side, lines, directed, guess)
        if guess:
            again = np.flatnonzero(need == NEVER)
            need[again] = np.maximum(self._run(side, lines[:, again], directed, 0), guess + 1)
        return need

    def _run(self, side: int, lines: Lines, directed: bool, order: int) -> Int[np.ndarray, " n"]:
        """For each line: `order` if that passes, or without one the least that does."""
        size, need = len(self._grid), np.zeros(lines.shape[1], int)
        t, test = _test(self.scheme(order)) if order else (self._grid, np.zeros((_TESTS, size)))
        groups = -(-len(t) // _POINTS)
        t, test = np.resize(t, size), np.pad(test, [(0, 0), (0, size - len(t))])[:, None]
        for first in range(0, len(need), _BLOCKS * _LINES):
            given = np.zeros((len(lines), _BLOCKS * _LINES))
            n = min(len(need) - first, given.shape[1])
            given[:, :n] = lines[:, first : first + n]
            centre, half, point, reference = np.split(given, self._rows[side])
            sides = [(centre, centre, half), (point, reference, np.zeros_like(point))]
            task = _Task(-(-n // _LINES), groups, order, directed, self.eps, t, test, self._ladder)
            for kernel in self.kernels:
                passed = _passes(self.formula, sides[:: -1 if side else 1], task, kernel)
                ok = np.asarray(passed)[: task.blocks]
                if order:
                    found = np.where(ok[:, 0], order, NEVER)
                else:
                    ok = ok[:, :-1] & ok[:, 1:]  # one order may pass by chance
                    found = np.where(ok.any(1), ok.argmax(1) + 1, NEVER)
                need[first : first + n] = np.maximum(need[first : first + n], found.ravel()[:n])
        return need


class _Pairs:
    """Pairs of boxes, with the pairs on the last axis of every array."""

    def __init__(self, own: Boxes, other: Boxes, reference: Float[np.ndarray, "n e"] | None):
        self.centres = [own.centre.T, other.centre.T]
        self.spans = [np.moveaxis(boxes.spans, 0, -1) for boxes in (own, other)]
        self.reference = self.centres[1] if reference is None else reference.T
        self.nearest = None
        if own.lo.shape == other.lo.shape:
            self.nearest = np.hstack(own.nearest(other)).T

    def lines(
        self, rng: np.random.Generator, some: Int[np.ndarray, " n"], axis: int, count: int
    ) -> Lines:
        """`count` lines in the own box of `some` pairs, each with a point of the other box.

        Corners have the widest band and catch kinks that cut a box, the nearest points feel a
        singularity at x = y most, and random interior points cover cones and phases that turn back.
        """
        (d, e), n = map(len, self.centres), len(some)
        unit = rng.uniform(-1, 1, (d + e, count, n))
        free = [k for k in range(d + e) if k != axis][::-1]
        # Consecutive lines take opposite corners, and pairs of them go round all corners.
        line = np.arange(min(max((count - 2) // 4 * 2, 2), 2 ** len(free)))[:, None]
        corner = line // 2 + rng.integers(1 << 30, size=(1, n))
        for bit, k in enumerate(free):
            flipped = (corner >> (bit - 1)) & 1 if bit else 0
            unit[k, 2 : 2 + len(line)] = 2 * (flipped ^ (line & 1)) - 1
        if self.nearest is not None:
            unit[:, 0] = self.nearest[:, some]
        unit[axis] = 0
        spans = [v.take(some, -1) for v in self.spans]
        centre, point = (
            c[:, None, some] + np.einsum("ijn,icn->jcn", v, t)
            for c, v, t in zip(self.centres, spans, np.split(unit, [d]), strict=True)
        )
        half = np.broadcast_to(spans[0][axis, :, None], centre.shape)
        reference = np.broadcast_to(self.reference[:, None, some], point.shape)
        return np.concatenate([centre, half, point, reference]).reshape(2 * (d + e), -1)


class _Task(NamedTuple):
    blocks: int
    groups: int
    order: int  # that of `test`, or 0 to try every order on the ladder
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


@compiled(1, xla_backend_optimization_level=1)
def _passes(
    formula: Formula, lines: list, task: _Task, kernel: tuple
) -> Bool[Array, "blocks orders lines"]:
    orders = task.ladder.shape[1]

    def passes(tests: Array | np.ndarray, values: Array) -> Bool[Array, "orders lines"]:
        def squares(v: Array) -> tuple[Array, Array]:
            return v[:, 0] ** 2 + v[:, 1] ** 2, v[:, 2] ** 2 + v[:, 3] ** 2

        size, steepness = (sum(v) / _POINTS for v in squares(values[:_POINTS]))
        # Entries far below the typical size, which `mix` makes 1, need less relative accuracy.
        scale = jnp.maximum(size, 0.01)
        ok = (scale < jnp.inf)[None]
        for miss, slip in map(squares, jnp.tensordot(tests, values, 1)):
            ok &= miss <= task.eps**2 * scale[None]
            ok &= ~(slip > task.eps**2 * jnp.maximum(scale, 16 * steepness)[None])
        return jnp.pad(ok, [(0, orders - len(ok)), (0, 0)])

    def block(i: Array, out: Array) -> Array:
        some = jax.tree.map(lambda v: lax.dynamic_slice_in_dim(v, i * _LINES, _LINES, 1), lines)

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
        branches = (functools.partial(passes, tests) for tests in (task.test, task.ladder))
        return out.at[i].set(lax.cond(task.order > 0, *branches, values))

    return lax.fori_loop(0, task.blocks, block, jnp.zeros((_BLOCKS, orders, _LINES), bool))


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

    def entry(slopes: tuple, which: int) -> Entry:
        program, given = formula.program(slopes), (inputs[0], inputs[1], [tangent] * len(slopes))
        sites = [v[which][:, None] + t[None, :, None] * v[2][:, None] for v in lines]
        where = [(0, list(sites[0])), (1, list(sites[1])), (None, [])]
        *features, shared = (program.features(*w, given, "full", True) for w in where)
        return program.entries(shape, features, shared, "full", True)

    shape = (_POINTS, _LINES)
    value = entry((), 0)
    slope = entry((PROBED,), 0) if formula.differentiable else value
    c, s = cis(value.phase - jnp.where(directed, entry((), 1).phase, 0), t.dtype)

    def turned(e: Entry) -> Array:
        pairs = list(zip(mix, e.real, e.imag or [jnp.zeros(())] * len(mix), strict=True))
        a = sum(m.real * re - m.imag * im for m, re, im in pairs)
        b = sum(m.real * im + m.imag * re for m, re, im in pairs)
        return lax.complex(a * c - b * s, a * s + b * c)

    return [turned(value), turned(slope)]
