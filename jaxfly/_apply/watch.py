"""Estimates how much error a plan has gained since its parameters or points moved.

Every point is compared with its own box. Those furthest outside, and a fixed sample of the matrix,
then undergo *trials*. A trial repeats one stage of the chain for one entry: it
interpolates the demodulated kernel along each axis of that stage's box, and compares the result
with the kernel. Errors of stages add like independent ones. docs/method.md has the details.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from .._base.primitives import opaque
from .._base.pytree import pytree, static
from .._base.sealed import opened
from .._kernel.lift import Lift
from .._kernel.program import Entry, Inputs
from .platform import ACCELERATOR, CPU, Platform
from .rows import einsum, look_up
from .tables import Array, Coordinates, Precision

HUGE = 1e15  # stands for what is not finite; its square fits float32


class Homes(NamedTuple):
    """One axis of the smallest box of each *piece*: a run of points that share all their boxes.

    A point is inside if `|frame @ x - middle| * scale <= 1`. Beyond `reach` in that measure it
    counts as wholly wrong: trials with far partners cannot tell that it has come close to one.
    """

    middle: Float[Array, " pieces"]
    scale: Float[Array, " pieces"]
    reach: Float[Array, " pieces"]
    frame: Coordinates | None


class Trial(NamedTuple):
    """`partner` is a point of the other side, and `box` belongs to `side`.

    The partner stands for the part `share` of all, and the stage for so many `stages`.
    """

    partner: Array
    box: Array
    share: Array
    stages: Array
    side: Array
    directed: Array
    direction: Array


class Sums(NamedTuple):
    """Mean squares over the matrix, in units of a typical entry."""

    miss: Float[Array, ""]  # of the interpolations' errors
    far: Float[Array, ""]  # of the interpolated entries


class Start(NamedTuple):
    """At planning: the `Sums`, the like for the near field, and the error found and promised."""

    miss: Float[Array, ""]
    far: Float[Array, ""]
    near: Float[Array, ""]
    error: Float[Array, ""]
    limit: Float[Array, ""]


@pytree
class Watch:
    """Tables are few and wide, since each gather costs compile time. Sides with fewer than `k`
    dimensions are filled up with zeros.

    Attributes:
        piece: That of each point. Each column is a *group*, and padding has a boundless home.
        numbers, values: The fields of `Trial`, for a point of each piece.
        sample: Trials that stand for the whole matrix: target, source and box, then their values.
        boxes: For each axis its middle, radius and order, and its row of the frame.
        rules: For each order, the barycentric nodes and weights, filled up with zeros.
        start: The fields of `Start`.
    """

    piece: tuple[Int[Array, "rows groups"], Int[Array, "rows groups"]]
    homes: tuple[tuple[Homes, ...], tuple[Homes, ...]]
    numbers: Int[Array, "pieces trials 2"]
    values: Float[Array, "pieces trials 4+k"]
    sample: tuple[Int[Array, "3 n"], Float[Array, "4+k n"]]
    boxes: Float[Array, "boxes k 3+k"]
    rules: Float[Array, "orders 2 q"]
    magnitude: Float[Array, ""]
    start: Float[Array, "5"]
    shape: tuple[int, int] = static()
    precision: Precision = static()


class Suspects(NamedTuple):
    """Points outside their boxes, each with the number of points that it stands for."""

    index: Int[Array, " suspects"]
    count: Float[Array, " suspects"]


class Drift(NamedTuple):
    """Relative errors. The present one is about `hypot(planned, added)`."""

    planned: Float[Array, ""]
    added: Float[Array, ""]
    limit: Float[Array, ""]
    suspects: tuple[Suspects, ...] = ()  # of each side
    sums: Sums | None = None


def drift(lift: Lift, watch: Watch, points: Sequence[Array], inputs: Sequence[Array]) -> Drift:
    """`watch` is sealed. `points` are the user's, and `inputs` those of the kernel."""
    real = functools.partial(jax.ShapeDtypeStruct, dtype=lift.formula.dtype)
    sizes = [(len(axes) * watch.piece[0].shape[1],) for axes in watch.homes]
    suspects = tuple(Suspects(jax.ShapeDtypeStruct(n, np.int32), real(n)) for n in sizes)
    like = Drift(real(()), real(()), real(()), suspects, Sums(real(()), real(())))
    return opaque(_Estimate(lift), like, watch, list(points), list(inputs))


class _Tables(NamedTuple):
    """The rows of `Watch.values` and `Watch.boxes` for some trials. They are taken apart where
    they are used, since each array that enters a loop takes a loop to make.
    """

    values: Float[Array, "4+k trials"]
    boxes: Float[Array, "3+k k trials"]

    @property
    def trial(self) -> Trial:
        return Trial._make([None, None, *self.values[:4], self.values[4:]])

    def own(self, pairs: Sequence[Coordinates]) -> Coordinates:
        """The point of each pair that lies in the box."""
        x, y = ([*axes, *[0.0] * (self.boxes.shape[1] - len(axes))] for axes in pairs)
        return tuple(jnp.where(self.trial.side == 1, b, a)[None] for a, b in zip(x, y, strict=True))


@dataclasses.dataclass(frozen=True)
class _Estimate:
    lift: Lift

    def __call__(self, is_cpu: bool, watch: Watch, points: list[Array], inputs: list) -> Drift:
        platform = CPU if is_cpu else ACCELERATOR
        at = [self.lift.coordinates(s, points[s][:n], inputs) for s, n in enumerate(watch.shape)]
        suspects, lost = zip(*(_suspects(platform, watch, s, at[s]) for s in (0, 1)), strict=True)
        own = [v.index for v in suspects]
        pieces = jnp.concatenate([look_up(watch.piece[s].ravel(), own[s]) for s in (0, 1)])
        watch = opened(watch)
        numbers, values = (look_up(table, pieces) for table in (watch.numbers, watch.values))
        is_target = (np.arange(len(pieces)) < len(own[0]))[:, None]
        x, y = (
            jnp.where(is_target ^ side, jnp.concatenate(own)[:, None], numbers[..., 0]).ravel()
            for side in (False, True)
        )
        fixed, sampled = watch.sample
        x, y, box = (jnp.append(*v) for v in zip(fixed, (x, y, numbers[..., 1]), strict=True))
        pairs = [tuple(look_up(axis, i) for axis in at[s]) for s, i in enumerate((x, y))]
        values = jnp.concatenate([sampled, values.reshape(-1, len(sampled)).T], 1)
        tables = _Tables(values, look_up(watch.boxes, box).T)
        miss, size = self._tried(platform, watch, tables, pairs, (*self.lift.inputs(inputs), []))

        shares = jnp.concatenate([v.count / n for v, n in zip(suspects, watch.shape, strict=True)])
        shares = jnp.pad(jnp.repeat(shares, numbers.shape[1]), (fixed.shape[1], 0))
        weights = jnp.stack([(np.arange(len(x)) < fixed.shape[1]).astype(size.dtype), shares])
        miss, size = tables.trial.share * tables.trial.stages * miss, tables.trial.share * size
        (even, outside), (far, _) = (einsum("wt,t->w", weights, v) for v in (miss, size))
        start, far = Start(*watch.start), far / 2
        # The near field is taken to shrink with the far field, but not to grow with it.
        norm = far + start.near * jnp.where(far < start.far, far / start.far, 1)
        added = _ratio(jnp.maximum(even, outside), norm) - _ratio(
            start.miss, start.far + start.near
        )
        added = jnp.sqrt(jnp.maximum(added, sum(lost)))
        return Drift(start.error, added, start.limit, suspects, Sums(even, far))

    def _tried(
        self, platform: Platform, watch: Watch, tables: _Tables, pairs: list, inputs: Inputs
    ) -> tuple[Float[Array, " trials"], Float[Array, " trials"]]:
        """The squares of each trial's error, and of its entry."""
        middle, radius, order, *frame = tables.boxes
        nodes, weights = look_up(watch.rules, order.astype(np.int32)).transpose(2, 3, 0, 1)
        real = np.float32 if watch.precision.single else inputs[0].dtype
        offset = sum(map(jnp.multiply, frame, tables.own(pairs))) - middle
        gap = (offset / jnp.where(radius > 0, radius, 1))[None] - nodes
        poles = (weights / jnp.where(gap == 0, 1e-12, gap)).astype(real)
        # Slots beyond the order, of which there is at least one, hold the point itself.
        steps = jnp.where(weights == 0, 0, radius[None] * nodes - offset[None])
        on_lines = functools.partial(self._on_lines, platform, watch.precision)
        given = steps, tables, pairs, inputs, 1 / watch.magnitude
        values, total = platform.isolated(on_lines, *given), poles.sum(0)
        miss = jnp.sum(jnp.sum(poles[None] * (values - values[:, -1:]), 1) / total[None], 1)
        size = jnp.sum(_squared(values[:, -1, 0]), 0)
        # Outside a box, rounding errors grow along all axes together.
        rounding = jnp.finfo(real).eps ** 2 * jnp.prod(jnp.sum(poles**2, 0) / total**2, 0)
        found = jnp.sum(_squared(miss), 0) + rounding * size, size
        miss, size = (jnp.where(v < HUGE, v, HUGE).astype(inputs[0].dtype) for v in found)
        return miss, size

    def _on_lines(
        self,
        platform: Platform,
        precision: Precision,
        steps: Float[Array, "q k trials"],
        tables: _Tables,
        pairs: Sequence[Coordinates],
        inputs: Inputs,
        unit: Float[Array, ""],
    ) -> Array:
        """The demodulated kernel, `(channels, q, k, trials)`, rounded as the plan rounds it."""
        program, cpu = self.lift.formula.program(), platform.cpu
        trial, own, frame = tables.trial, tables.own(pairs), tables.boxes[3:]
        lines = [v[None] + steps * along[None] for v, along in zip(own, frame, strict=True)]

        def entry(others: Sequence[Coordinates]) -> Entry:
            where: list = [(None, [])]
            for side, axes in enumerate(others):
                on_line, joined = (trial.side == side)[None, None], zip(lines, axes, strict=False)
                where.append((side, [jnp.where(on_line, a, b[None, None]) for a, b in joined]))
            shared, *features = (
                program.features(s, v, inputs, precision.mode, cpu) for s, v in where
            )
            return program.entries(steps.shape, features, shared, precision.far_mode, cpu)

        value, turn = entry(pairs), entry([tuple(trial.direction[: len(v)]) for v in pairs])
        phase = value.phase - jnp.where(trial.directed[None, None] > 0, turn.phase, 0)
        real = np.float32 if precision.single else steps.dtype
        (c, s), channels = platform.cis(phase, real, precision.terms), []
        for n, a in enumerate(value.real):
            a, b = ((v * unit).astype(real) for v in (a, value.imag[n] if value.imag else 0.0))
            channels.append(lax.complex(a * c - b * s, a * s + b * c))
        return jnp.stack(channels)


def _suspects(
    platform: Platform, watch: Watch, side: int, at: Coordinates
) -> tuple[Suspects, Float[Array, ""]]:
    """For each axis and group, the point furthest outside; and the share beyond all reach."""
    piece, n, best, counts = watch.piece[side], watch.shape[side], [], []
    rows, groups = piece.shape
    low = (1 << (rows - 1).bit_length()) - 1

    def marked(homes: Homes, piece: Array, at: Coordinates) -> Float[Array, "rows groups"]:
        def own(table: Array) -> Array:
            return look_up(opened(table), piece)

        at = tuple(jnp.pad(v, (0, piece.size - n)).reshape(rows, groups) for v in at)
        along = sum(map(jnp.multiply, map(own, homes.frame), at)) if homes.frame else at[0]
        t = jnp.abs(along - own(homes.middle)) * own(homes.scale)
        beyond = jnp.where(t < own(homes.reach), jnp.maximum(t - 1, 1e-20), HUGE**2)
        # The row rides in the lowest bits, since a plain maximum is many times faster.
        bits = lax.bitcast_convert_type(beyond.astype(np.float32), np.int32) & ~low
        row = lax.broadcasted_iota(np.int32, piece.shape, 0)
        return lax.bitcast_convert_type(bits | row, np.float32)

    for k, homes in enumerate(watch.homes[side]):
        beyond = platform.isolated(marked, homes, piece, at if homes.frame else at[k : k + 1])
        best.append(beyond.max(0))
        # Where it begins to matter, the squared error grows like the fourth power.
        counts.append(jnp.sum(jnp.square(jnp.square(beyond / best[-1][None])), 0))

    def named(most: Array, count: Array) -> tuple[Suspects, Array]:
        count = jnp.where(most > 1e-15, count, 0).astype(at[0].dtype)
        group = np.arange(len(most), dtype=np.int32) % groups
        index = (lax.bitcast_convert_type(most, np.int32) & low) * groups + group
        return Suspects(jnp.minimum(index, n - 1), count), jnp.where(most > HUGE**2 / 4, count, 0)

    suspects, lost = platform.isolated(named, jnp.concatenate(best), jnp.concatenate(counts))
    return suspects, lost.sum() / n


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _ratio(a: Float[Array, ""], b: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.minimum(a / jnp.maximum(b, HUGE**-2), HUGE)
