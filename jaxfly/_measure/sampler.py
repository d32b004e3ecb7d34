"""The kernel on lines, as probes and the check see it, and its one compiled form for planning."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .. import _tunables as tune
from .._apply.cut import cut
from .._apply.platform import CPU, Platform
from .._apply.rows import counted, einsum
from .._base.host import on_host
from .._base.programs import compiled
from .._kernel.kernel import PROBED, Formula, Slope
from .._kernel.program import Entry, How, Mode, Terms

# A line runs through pairs `(x, y)`. Stacked: its start, its step, and the start of the line whose
# phase demodulates it; then 1 if that is to happen at all.
Lines = Float[Any, "3*(dx+dy)+1 *n"]

# One program serves every size: it fills as many *slots* of `_POINTS` by `_LINES` as it is told.
_SLOTS, _BLOCKS, _LINES, _POINTS = 112, 32, 256, 4
TESTS = 4  # points between the nodes at which a probe compares
NARROW: tuple[Mode, ...] = ("single", "split")


class Arguments(NamedTuple):
    """`tangent` is that of a slope along everything, and `mix` makes one channel of all."""

    theta: Float[Any, " p"]
    fixed: list
    tangent: Float[Any, " p+dx+dy+1"]
    mix: Float[Any, "2 channels"]


class Pairs(NamedTuple):
    """The kernel on some pairs. `rounding` is its error in each of the `NARROW` modes."""

    phase: Float[np.ndarray, " n"]
    amplitude: Complex[np.ndarray, " n"]
    apart: Bool[np.ndarray, " n"]
    rounding: Float[np.ndarray, "2 n"] | None


class OnLines:
    """Traced values at the points `t` of some lines."""

    def __init__(self, formula: Formula, given: Arguments, lines: Lines, t: Array, cpu: bool):
        self.formula, self.given, self.shape, self.cpu = formula, given, t.shape, cpu
        rows, n = [v[None] for v in lines], sum(formula.kernel.dims)
        self.at, self.reference = (
            [start + t * step for start, step in zip(starts, rows[n : 2 * n], strict=True)]
            for starts in (rows[:n], rows[2 * n : -1])
        )
        self.directed = rows[-1]

    def entry(self, at: list[Array], slopes: tuple[Slope, ...], mode: Mode = "full") -> Entry:
        program, how, dx = (
            self.formula.program(slopes),
            How(mode, self.cpu),
            self.formula.kernel.dims[0],
        )
        inputs = self.given.theta, self.given.fixed, [self.given.tangent] * len(slopes)
        terms: Terms = {}
        for side, axes in [(None, []), (0, at[:dx]), (1, at[dx:])]:
            terms |= program.terms(side, axes, inputs, how)
        return program.entries(self.shape, terms, how)

    def mixed(self, entry: Entry) -> tuple[Array, Array]:
        (c, d), dtype = self.given.mix, self.given.mix.dtype
        a = sum(c[k] * v.astype(dtype) for k, v in enumerate(entry.real))
        b = sum(d[k] * v.astype(dtype) for k, v in enumerate(entry.real))
        for k, v in enumerate(entry.imag):
            a, b = a - d[k] * v.astype(dtype), b + c[k] * v.astype(dtype)
        return jnp.asarray(a), jnp.asarray(b)

    def demodulated(
        self, platform: Platform, weights: dict[tuple[Slope, ...], float], mode: Mode = "full"
    ) -> tuple[Array, Array]:
        """Both parts of a weighted sum of derivatives, with phases rounded as in `mode`."""
        phase, turn = (self.entry(at, (), mode).phase for at in (self.at, self.reference))
        entries = [self.entry(self.at, slopes) for slopes in weights]
        terms = zip(weights.values(), map(self.mixed, entries), strict=True)
        a, b = (sum(parts) for parts in zip(*((w * a, w * b) for w, (a, b) in terms), strict=True))
        c, s = platform.cis(phase - jnp.where(self.directed > 0, turn, 0), self.given.mix.dtype)
        # Nodes are never skipped, but a skipped pair may be infinite.
        kept = entries[0].apart | jnp.isfinite(a + b)
        return jnp.where(kept, a * c - b * s, 0), jnp.where(kept, a * s + b * c, 0)


def passes(xp: Any, misses: Any, values: Any, square: Any) -> Bool[Any, "orders n"]:
    """From `misses` `(TESTS, orders, 4, n)` and a few `values` `(points, 4, n)`.

    The 4 are the parts of the kernel and of its derivative. `square` is that of the error allowed.
    """

    def squares(v: Any) -> tuple[Any, Any]:
        v = v * v
        return v[..., 0, :] + v[..., 1, :], v[..., 2, :] + v[..., 3, :]

    size, steepness = (sum(v[1:], v[0]) / len(v) for v in squares(values))
    # Entries far below the typical size, which `mix` makes 1, need less relative accuracy.
    scale = xp.maximum(size, 0.01)
    limits = (square * scale)[None], (square * xp.maximum(scale, 16 * steepness))[None]
    ok = (scale < np.inf)[None]
    for miss, slip in map(squares, misses):
        ok = ok & (miss <= limits[0]) & ~(slip > limits[1])
    return ok


class Sampler:
    """Evaluates a kernel in float64 on the host. `points` counts the work so far.

    Unless it is `probing`, it serves `pairs` alone, and compiles sooner. Those have their
    `rounding` if it is `narrowed`.
    """

    def __init__(self, formula: Formula, probing: bool = False, narrowed: bool = False):
        self.formula, self.probing, self.narrowed = formula, probing, narrowed
        self.points = self.lines = 0
        self.fine, self.most = tune.LADDER
        self._no_ladder = np.zeros((TESTS * self.most, self.fine))

    def pairs(self, given: Arguments, pairs: Float[np.ndarray, "dx+dy n"]) -> Pairs:
        n, lines = pairs.shape[1], np.zeros((3 * len(pairs) + 1, pairs.shape[1]))
        lines[: len(pairs)] = pairs
        found = [
            np.concatenate([values[:, 0], *([] if rounding is None else [rounding])], 1)
            for values, _, rounding in self._blocks(given, lines, np.zeros((1, 1)), raw=True)
        ]
        phase, apart, real, imag, *rounding = _joined(found)[:, :n]
        with np.errstate(invalid="ignore"):
            return Pairs(
                phase, real + 1j * imag, apart > 0, np.array(rounding) if rounding else None
            )

    def channels(self, inputs: tuple, pairs: Float[np.ndarray, "dx+dy n"]) -> list[Pairs]:
        """`pairs` for each channel, with `inputs` as `theta` and `fixed`."""
        tangent, count = np.zeros(len(inputs[0]) + len(pairs) + 1), self.formula.program().channels
        mixes = np.eye(count)[:, None] * np.array([[[1.0], [0.0]]])
        return [self.pairs(Arguments(inputs[0], inputs[1], tangent, mix), pairs) for mix in mixes]

    def values(
        self, given: Arguments, lines: Lines, t: Float[np.ndarray, "points #n"]
    ) -> Float[np.ndarray, "points 4 n"]:
        found = [values[:, : len(t)] for values, _, _ in self._blocks(given, lines, t)]
        return _joined(found)[..., : lines.shape[1]]

    def on(self, given: Arguments) -> Callable[[Callable], np.ndarray]:
        """`values` as the check takes them."""

        def evaluate(find: Callable[[], tuple[list, np.ndarray]]) -> np.ndarray:
            rows, t = find()
            lines = np.reshape(np.broadcast_arrays(*rows, t[0]), (len(rows) + 1, -1))[:-1]
            if self.probing:
                values = self.values(given, lines, t.reshape(len(t), -1)).swapaxes(0, 1)
                return np.ascontiguousarray(values).reshape(2, 2, *t.shape)
            phase, amplitude, apart, _ = self.pairs(given, lines[: len(lines) // 3])  # no nodes
            z = np.where(apart, amplitude * np.exp(1j * phase), 0).reshape(1, *t.shape[1:])
            return np.broadcast_to([z.real, z.imag], (2, 2, *t.shape))

        return evaluate

    def tested(
        self, given: Arguments, lines: Lines, t: np.ndarray, tests: np.ndarray, eps: float
    ) -> Bool[np.ndarray, "orders n"]:
        """Which orders pass. `tests` gives the misses from the values at `t`, for one or `most`."""
        found = []
        ladder = tests if len(tests) > TESTS else None
        for values, ok, _ in self._blocks(given, lines, t[:, None], ladder=ladder, eps=eps):
            if ladder is None:
                with np.errstate(all="ignore"):
                    misses = tests @ values[:, : len(t)].reshape(len(values), len(t), -1)
                    misses = misses.reshape(-1, TESTS, 1, 4, _LINES).transpose(1, 2, 0, 3, 4)
                    some = values[:, : len(t) - TESTS : -(-(len(t) - TESTS) // 2)].swapaxes(0, 1)
                    ok = passes(np, misses, some, eps**2).swapaxes(0, 1)
            found.append(ok)
        return _joined(found)[:, : lines.shape[1]]

    def _blocks(
        self,
        given: Arguments,
        lines: Lines,
        t: Float[np.ndarray, "points #n"],
        raw: bool = False,
        ladder: np.ndarray | None = None,
        eps: float = 0.0,
    ) -> Iterator[tuple]:
        """For some blocks of lines at a time: their values, passes and rounding."""
        groups = -(-len(t) // _POINTS)
        t, most = t[np.arange(groups * _POINTS) % len(t)], min(_SLOTS // groups, _BLOCKS) * _LINES
        self.points, self.lines = self.points + len(t) * lines.shape[1], self.lines + lines.shape[1]
        slots = np.zeros((_SLOTS, _POINTS, _LINES))
        for first in range(0, max(lines.shape[1], 1), most):
            some = _in_blocks(lines[:, first : first + most], _BLOCKS)
            n = max(-(-min(lines.shape[1] - first, most) // _LINES), 1)
            own = slots[: n * groups].reshape(n, len(t), _LINES)
            own[:] = t[None] if t.shape[1] == 1 else _in_blocks(t[:, first : first + most], n)
            counts = map(np.int32, (n * groups, groups, raw, n * (ladder is not None)))
            tests = self._no_ladder if ladder is None else ladder
            with on_host():
                form = self.formula, self.probing, self.narrowed
                out = _run(*form, given, some, slots, tests, eps**2, _Counts(*counts))
                values, ok, rounding = (None if v is None else np.asarray(v) for v in out)
            yield (
                values[: n * groups].reshape(n, len(t), 4, _LINES),  # type: ignore[index]
                None if ok is None else ok[:n],
                None if rounding is None else np.stack([rounding[:n].real, rounding[:n].imag], 1),
            )


class _Counts(NamedTuple):
    slots: Any
    per_block: Any
    raw: Any  # 1 for the phase and the amplitude, in place of demodulated values
    ladders: Any  # blocks on which to try every order


def _in_blocks(
    table: Float[np.ndarray, "rows n"], blocks: int
) -> Float[np.ndarray, "blocks rows _"]:
    out, (whole, rest) = np.zeros((blocks, len(table), _LINES)), divmod(table.shape[1], _LINES)
    out[:whole] = table[:, : whole * _LINES].reshape(len(table), whole, _LINES).swapaxes(0, 1)
    out[whole : whole + 1, :, :rest] = table[:, whole * _LINES :]
    return out


def _joined(blocks: Sequence[Inexact[np.ndarray, "blocks ... lines"]]) -> np.ndarray:
    return np.concatenate([block for some in blocks for block in some], -1)


@compiled(3, xla_backend_optimization_level=1, xla_cpu_prefer_vector_width=512)
def _run(
    formula: Formula,
    probing: bool,
    narrowed: bool,
    given: Arguments,
    lines: Float[Array, "blocks rows lines"],
    t: Float[Array, "slots points lines"],
    ladder: Float[Array, "tests*orders fine"],
    square: Array,
    counts: _Counts,
) -> tuple:
    def put(table: Array, new: Array, index: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, new, index, 0, allow_negative_indices=False)

    def slot(k: Array, values: Array) -> Array:
        block = lax.div(k, counts.per_block)

        def part(second: bool) -> Complex[Array, "points 1 lines"]:
            on = OnLines(formula, given, cut(lines, block, 1)[0], cut(t, k, 1)[0], True)
            entry = on.entry(on.at, ())
            found: tuple = on.mixed(entry) if second else (entry.phase, entry.apart.astype(float))
            if probing:
                turned = on.demodulated(CPU, {(PROBED,) * (second and formula.differentiable): 1.0})
                found = tuple(
                    jnp.where(counts.raw > 0, *v) for v in zip(found, turned, strict=True)
                )
            return lax.complex(*found)[:, None]

        z, w = (CPU.isolated(functools.partial(part, second)) for second in (False, True))
        z = jnp.where(np.arange(4)[None, :, None] < 2, z, w)
        return put(values, jnp.where(np.arange(4)[None, :, None] % 2 == 0, z.real, z.imag), k)

    def rounding() -> Complex[Array, "blocks lines"]:
        """The squares of the errors of both narrow modes, as the parts of one array."""
        on = OnLines(
            formula, given, jnp.swapaxes(lines, 0, 1), jnp.zeros((1, _BLOCKS, _LINES)), True
        )
        entry, errors = on.entry(on.at, ()), []
        a, b = on.mixed(entry)
        for narrow in (on.entry(on.at, (), mode) for mode in NARROW):
            (c, d), turn = on.mixed(narrow), narrow.phase - entry.phase
            errors.append((c - a - turn * b) ** 2 + (d - b + turn * a) ** 2)
        return lax.complex(*errors)[0]

    def climb(k: Array, ok: Array) -> Array:
        own = cut(values, k * counts.per_block, ladder.shape[1] // _POINTS).reshape(-1, 4, _LINES)
        misses = einsum("tp,pn->tn", ladder, own.reshape(len(own), -1)).reshape(
            TESTS, -1, 4, _LINES
        )
        return put(ok, passes(jnp, misses, own[len(own) // 4 :: len(own) // 2], square), k)

    values, ok = counted(slot, jnp.zeros((_SLOTS, _POINTS, 4, _LINES)), counts.slots), None
    if probing:
        ok = counted(
            climb, jnp.zeros((_BLOCKS, len(ladder) // TESTS, _LINES), bool), counts.ladders
        )
    if not narrowed:
        return values, ok, None
    return (
        values,
        ok,
        lax.switch(counts.raw, [lambda: jnp.zeros((_BLOCKS, _LINES), complex), rounding]),
    )
