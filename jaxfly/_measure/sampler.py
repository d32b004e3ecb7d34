"""Evaluates the kernel on lines through pairs of points, in float64.

Planning evaluates many batches of many sizes. One compiled program serves them all: its buffers
have fixed sizes, and it is told how much of them to fill.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._apply.cut import cut
from .._apply.platform import CPU, Platform
from .._apply.rows import counted, einsum
from .._base.host import on_host
from .._base.programs import compiled
from .._kernel.kernel import Formula
from .._kernel.program import Entry, How, Mode
from .._kernel.slopes import Along, Slope

# A line is `start + t * step` in the space of pairs `(x, y)`. Its rows are `start`, `step`, the
# start of the parallel line whose phase demodulates it, and 1 if that is to happen at all.
Lines = Float[Any, "3*(dx+dy)+1 *n"]

# A block has so many lines. A slot holds so many points on each line of a block.
LINES_PER_BLOCK, POINTS_PER_SLOT = 256, 4
BLOCKS, SLOTS = 32, 112  # in one call
# All orders up to the first number are tested at once, on values resampled from the second.
HIGHEST_ORDER, FINE_POINTS = 41, 64
TEST_POINTS = 4  # between the nodes, at which an interpolant is compared with the kernel
NARROW_MODES: tuple[Mode, ...] = ("single", "split")


class Arguments(NamedTuple):
    """All that the kernel takes beside the points.

    Attributes:
        tangent: A direction in `theta` and in both points, and then a turn of phase to leave out
            of the derivative along it.
        mix: The real and imaginary parts of the weights that make one channel of all.
    """

    theta: Float[Any, " p"]
    fixed: list
    tangent: Float[Any, " p+dx+dy+1"]
    mix: Float[Any, "2 channels"]


class LineSet(NamedTuple):
    """The `rows` of some `Lines`, which broadcast together, and the points `t` on them."""

    rows: Sequence[Any]
    t: Float[Any, "points *n"]


# Takes a function that makes lines. Gives the real and the imaginary part of the demodulated
# kernel on them, and then those of some derivatives.
Evaluator = Callable[[Callable[[], LineSet]], Sequence[Sequence[Any]]]


class PairValues(NamedTuple):
    """The kernel on some pairs. `rounding` is its squared error in each of the `NARROW_MODES`."""

    phase: Float[np.ndarray, " n"]
    amplitude: Complex[np.ndarray, " n"]
    apart: Bool[np.ndarray, " n"]
    rounding: Float[np.ndarray, "2 n"] | None


class OnLines:
    """The kernel at the points `t` of some lines, while a program is traced."""

    def __init__(self, formula: Formula, arguments: Arguments, lines: Lines, t: Array, cpu: bool):
        self.formula, self.arguments, self.shape, self.cpu = formula, arguments, t.shape, cpu
        d = sum(formula.kernel.dims)
        rows = [row[None] for row in lines]
        self.pairs = [rows[k] + t * rows[d + k] for k in range(d)]
        self.reference = [rows[2 * d + k] + t * rows[d + k] for k in range(d)]
        self.directed = rows[-1]

    def evaluate(
        self, pairs: list[Array], slopes: tuple[Slope, ...] = (), mode: Mode = "full"
    ) -> Entry:
        program, how = self.formula.program(slopes), How(mode, self.cpu)
        theta, fixed, tangent, _ = self.arguments
        dx = self.formula.kernel.dims[0]
        inputs = theta, fixed, [tangent] * len(slopes)
        return program.evaluate_pairs(self.shape, pairs[:dx], pairs[dx:], inputs, how)

    def mix_channels(self, entry: Entry) -> tuple[Array, Array]:
        """The real and the imaginary part of one amplitude."""
        c, d = self.arguments.mix
        real = imag = jnp.zeros((), c.dtype)
        for k, a in enumerate(entry.real):
            real, imag = real + c[k] * a.astype(c.dtype), imag + d[k] * a.astype(c.dtype)
        for k, b in enumerate(entry.imag):
            real, imag = real - d[k] * b.astype(c.dtype), imag + c[k] * b.astype(c.dtype)
        return real, imag

    def demodulate(self, platform: Platform, slopes: tuple[Slope, ...]) -> tuple[Array, Array]:
        """Both parts of the demodulated kernel, or of its derivative along `slopes`."""
        entry = self.evaluate(self.pairs, slopes)
        reference = jnp.where(self.directed > 0, self.evaluate(self.reference).phase, 0)
        a, b = self.mix_channels(entry)
        c, s = platform.cis(entry.phase - reference, a.dtype)
        # Nodes are never skipped, but a skipped pair may be infinite.
        is_kept = entry.apart | jnp.isfinite(a + b)
        return jnp.where(is_kept, a * c - b * s, 0), jnp.where(is_kept, a * s + b * c, 0)


def accept_residuals(
    xp: Any,
    residuals: Float[Any, "tests orders 4 n"],
    values: Float[Any, "points 4 n"],
    eps_squared: Any,
) -> Bool[Any, "orders n"]:
    """Whether all residuals are small beside a few `values` of the same line.

    The axis of 4 has both parts of the kernel, and both parts of its derivative.
    """

    def squares(v: Any) -> tuple[Any, Any]:
        v = v * v
        return v[..., 0, :] + v[..., 1, :], v[..., 2, :] + v[..., 3, :]

    size, derivative_size = (sum(v[1:], v[0]) / len(v) for v in squares(values))
    # Entries far below the typical size, which `mix` makes 1, need less relative accuracy.
    size = xp.maximum(size, 0.01)
    limit = (eps_squared * size)[None]
    derivative_limit = (eps_squared * xp.maximum(size, 16 * derivative_size))[None]
    is_small = (size < np.inf)[None]
    for of_kernel, of_derivative in map(squares, residuals):
        # A derivative may be NaN where the kernel is not differentiable.
        is_small = is_small & (of_kernel <= limit) & ~(of_derivative > derivative_limit)
    return is_small


class _Output(NamedTuple):
    values: Float[Any, "blocks points 4 lines"]
    accepted: Bool[Any, "blocks orders lines"] | None
    rounding: Any


class Sampler:
    """Evaluates a kernel on the host. `points` and `lines` count the work so far.

    Args:
        on_lines: If false, it evaluates only pairs, and compiles sooner.
        with_rounding: Pairs come with their `rounding`.
    """

    def __init__(self, formula: Formula, on_lines: bool = False, with_rounding: bool = False):
        self.formula, self.on_lines, self.with_rounding = formula, on_lines, with_rounding
        self.points = self.lines = 0
        self._no_tests = np.zeros((TEST_POINTS * HIGHEST_ORDER, FINE_POINTS))

    def evaluate_pairs(
        self, arguments: Arguments, pairs: Float[np.ndarray, "dx+dy n"]
    ) -> PairValues:
        d, n = pairs.shape
        lines = np.zeros((3 * d + 1, n))
        lines[:d] = pairs
        outputs = list(self._run(arguments, lines, np.zeros((1, 1)), raw=True))
        phase, apart, real, imag = _join_blocks([v.values[:, 0] for v in outputs], n)
        rounding = None
        if self.with_rounding:
            both = _join_blocks([v.rounding for v in outputs], n)
            rounding = np.array([both.real, both.imag])
        with np.errstate(invalid="ignore"):
            return PairValues(phase, real + 1j * imag, apart > 0, rounding)

    def evaluate_channels(
        self, inputs: tuple, pairs: Float[np.ndarray, "dx+dy n"]
    ) -> list[PairValues]:
        """Each channel by itself. `inputs` are `theta` and `fixed`."""
        theta, fixed = inputs
        tangent = np.zeros(len(theta) + len(pairs) + 1)
        found = []
        for weights in np.eye(self.formula.program().channels):
            mix = np.array([weights, 0 * weights])
            found.append(self.evaluate_pairs(Arguments(theta, fixed, tangent, mix), pairs))
        return found

    def evaluate_lines(
        self, arguments: Arguments, lines: Lines, t: Float[np.ndarray, "points #n"]
    ) -> Float[np.ndarray, "points 4 n"]:
        """Both parts of the demodulated kernel, and both parts of its derivative."""
        found = [output.values[:, : len(t)] for output in self._run(arguments, lines, t)]
        return _join_blocks(found, lines.shape[1])

    def make_evaluator(self, arguments: Arguments) -> Evaluator:
        def evaluate(make_lines: Callable[[], LineSet]) -> Any:
            rows, t = make_lines()
            lines = np.array([np.broadcast_to(row, t.shape[1:]).ravel() for row in rows], float)
            values = self.evaluate_lines(arguments, lines, t.reshape(len(t), -1))
            return np.ascontiguousarray(values.swapaxes(0, 1)).reshape(2, 2, *t.shape)

        return evaluate

    def test_order(
        self,
        arguments: Arguments,
        lines: Lines,
        t: Float[np.ndarray, " points"],
        tests: Float[np.ndarray, "tests points"],
        eps: float,
    ) -> Bool[np.ndarray, " n"]:
        """On which lines one order holds `eps`. `tests @ values(t)` are the residuals."""
        nodes, found = len(t) - TEST_POINTS, []
        for output in self._run(arguments, lines, t[:, None]):
            values = output.values[:, : len(t)]
            with np.errstate(all="ignore"):
                residuals = tests @ values.reshape(len(values), len(t), -1)
                residuals = residuals.reshape(-1, TEST_POINTS, 4, LINES_PER_BLOCK).swapaxes(0, 1)
                at_two_nodes = values[:, : nodes : -(-nodes // 2)].swapaxes(0, 1)
                accepted = accept_residuals(np, residuals[:, None], at_two_nodes, eps**2)
            found.append(accepted[0])
        return _join_blocks(found, lines.shape[1])

    def test_all_orders(
        self,
        arguments: Arguments,
        lines: Lines,
        t: Float[np.ndarray, " fine"],
        tests: Float[np.ndarray, "tests*orders fine"],
        eps: float,
    ) -> Bool[np.ndarray, "orders n"]:
        """Like `test_order`, for each order up to `HIGHEST_ORDER`."""
        outputs = self._run(arguments, lines, t[:, None], tests=tests, eps=eps)
        return _join_blocks([output.accepted for output in outputs], lines.shape[1])

    def _run(
        self,
        arguments: Arguments,
        lines: Lines,
        t: Float[np.ndarray, "points #n"],
        raw: bool = False,
        tests: np.ndarray | None = None,
        eps: float = 0.0,
    ) -> Iterator[_Output]:
        """Calls the program for as many lines at a time as its buffers hold."""
        count = lines.shape[1]
        slots_per_block = -(-len(t) // POINTS_PER_SLOT)
        t = t[np.arange(slots_per_block * POINTS_PER_SLOT) % len(t)]
        self.points += len(t) * count
        self.lines += count
        per_call = min(SLOTS // slots_per_block, BLOCKS) * LINES_PER_BLOCK
        slots = np.zeros((SLOTS, POINTS_PER_SLOT, LINES_PER_BLOCK))
        for first in range(0, max(count, 1), per_call):
            some = slice(first, first + per_call)
            blocks = max(-(-min(count - first, per_call) // LINES_PER_BLOCK), 1)
            used = blocks * slots_per_block
            in_use = slots[:used].reshape(blocks, len(t), LINES_PER_BLOCK)
            in_use[:] = t[None] if t.shape[1] == 1 else _split_blocks(t[:, some], blocks)
            tested = 0 if tests is None else blocks
            task = _Task._make(np.array([used, slots_per_block, raw, tested], np.int32))
            with on_host():
                values, accepted, rounding = _sample(
                    self.formula, self.on_lines, self.with_rounding, arguments,
                    _split_blocks(lines[:, some], BLOCKS), slots,
                    self._no_tests if tests is None else tests, eps**2, task,
                )  # fmt: skip
            yield _Output(
                np.asarray(values)[:used].reshape(blocks, len(t), 4, LINES_PER_BLOCK),
                None if accepted is None else np.asarray(accepted)[:blocks],
                None if rounding is None else np.asarray(rounding)[:blocks],
            )


class _Task(NamedTuple):
    """What one call of the program does."""

    slots: Int[Any, ""]
    slots_per_block: Int[Any, ""]
    raw: Int[Any, ""]  # 1 for the phase, `apart` and the amplitude, in place of demodulated values
    tested_blocks: Int[Any, ""]  # on which to test all orders


def _split_blocks(
    table: Float[np.ndarray, "rows n"], blocks: int
) -> Float[np.ndarray, "blocks rows lines"]:
    out = np.zeros((blocks, len(table), LINES_PER_BLOCK))
    whole, rest = divmod(table.shape[1], LINES_PER_BLOCK)
    end = whole * LINES_PER_BLOCK
    out[:whole] = table[:, :end].reshape(len(table), whole, LINES_PER_BLOCK).swapaxes(0, 1)
    out[whole : whole + 1, :, :rest] = table[:, end:]
    return out


def _join_blocks(calls: Sequence[Any], count: int) -> Inexact[np.ndarray, "... count"]:
    """Each call gave an array `(blocks, ..., lines)`."""
    return np.concatenate([block for call in calls for block in call], -1)[..., :count]


@compiled(3, xla_backend_optimization_level=1)
def _sample(
    formula: Formula,
    on_lines: bool,
    with_rounding: bool,
    arguments: Arguments,
    lines: Float[Array, "blocks rows lines"],
    t: Float[Array, "slots points lines"],
    tests: Float[Array, "tests*orders fine"],
    eps_squared: Array,
    task: _Task,
) -> tuple:
    def put(table: Array, new: Array, index: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, new, index, 0, allow_negative_indices=False)

    def fill_slot(slot: Array, values: Array) -> Array:
        block = lax.div(slot, task.slots_per_block)

        def evaluate_half(is_second: bool) -> Complex[Array, "points 1 lines"]:
            own = OnLines(formula, arguments, cut(lines, block, 1)[0], cut(t, slot, 1)[0], True)
            entry = own.evaluate(own.pairs)
            parts = own.mix_channels(entry) if is_second else (entry.phase, 1.0 * entry.apart)
            if on_lines:
                slopes = (Along.EVERYTHING_TWICE,) if is_second and formula.differentiable else ()
                real, imag = own.demodulate(CPU, slopes)
                is_raw = task.raw > 0
                parts = jnp.where(is_raw, parts[0], real), jnp.where(is_raw, parts[1], imag)
            return lax.complex(*parts)[:, None]

        # Each half is one complex array, since XLA:CPU is slow on a loop with several results.
        first, second = (CPU.isolated(functools.partial(evaluate_half, v)) for v in (False, True))
        place = np.arange(4)[None, :, None]
        half = jnp.where(place < 2, first, second)
        return put(values, jnp.where(place % 2 == 0, half.real, half.imag), slot)

    def test_block(block: Array, accepted: Array) -> Array:
        own = cut(values, block * task.slots_per_block, FINE_POINTS // POINTS_PER_SLOT)
        own = own.reshape(FINE_POINTS, 4, LINES_PER_BLOCK)
        residuals = einsum("tp,pn->tn", tests, own.reshape(FINE_POINTS, -1))
        residuals = residuals.reshape(TEST_POINTS, HIGHEST_ORDER, 4, LINES_PER_BLOCK)
        at_two_points = own[FINE_POINTS // 4 :: FINE_POINTS // 2]
        return put(accepted, accept_residuals(jnp, residuals, at_two_points, eps_squared), block)

    values = jnp.zeros((SLOTS, POINTS_PER_SLOT, 4, LINES_PER_BLOCK))
    values = counted(fill_slot, values, task.slots)
    accepted = rounding = None
    if on_lines:
        accepted = jnp.zeros((BLOCKS, HIGHEST_ORDER, LINES_PER_BLOCK), bool)
        accepted = counted(test_block, accepted, task.tested_blocks)
    if with_rounding:
        skip = functools.partial(jnp.zeros, (BLOCKS, LINES_PER_BLOCK), complex)
        rounding = lax.switch(task.raw, [skip, lambda: _rounding(formula, arguments, lines)])
    return values, accepted, rounding


def _rounding(
    formula: Formula, arguments: Arguments, lines: Float[Array, "blocks rows lines"]
) -> Complex[Array, "blocks lines"]:
    """The squared errors of both `NARROW_MODES` at the starts, as the parts of one array."""
    t = jnp.zeros((1, BLOCKS, LINES_PER_BLOCK))
    own = OnLines(formula, arguments, jnp.swapaxes(lines, 0, 1), t, True)
    exact = own.evaluate(own.pairs)
    a, b = own.mix_channels(exact)
    errors = []
    for mode in NARROW_MODES:
        rounded = own.evaluate(own.pairs, (), mode)
        (c, d), turn = own.mix_channels(rounded), rounded.phase - exact.phase
        errors.append((c - a - turn * b) ** 2 + (d - b + turn * a) ** 2)
    return lax.complex(*errors)[0]
