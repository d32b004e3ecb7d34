"""Estimates how much error a plan has gained since its parameters or points moved.

Every point is compared with its own box. Those furthest outside, and some picked evenly, then
undergo *trials*. A trial repeats one stage of the chain for one entry of the matrix: it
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
from jaxtyping import Bool, Float, Int

from .._base.primitives import opaque
from .._base.pytree import pytree, static
from .._base.sealed import opened
from .._kernel.lift import Lift
from .._kernel.program import Entry, Inputs
from .platform import ACCELERATOR, CPU, Platform
from .rows import look_up
from .tables import Array, Coordinates, Precision

HUGE = 1e15  # stands for what is not finite; its square fits float32


@pytree
class Frames:
    """Boxes of both sides: on axis `a`, `|frame[a] @ x - middle[a]| <= radius[a]`.

    The side with fewer dimensions is filled up with zeros.
    """

    side: Int[Array, " boxes"]
    directed: Bool[Array, " boxes"]
    frame: Float[Array, "k k boxes"]
    middle: Float[Array, "k boxes"]
    radius: Float[Array, "k boxes"]
    order: Int[Array, "k boxes"]


@pytree
class Trials:
    """For a point of each *piece*: a run of points that take the same way through the plan.

    Attributes:
        partner: The point of the other side.
        share: The part of all partners that this one stands for.
        stages: How many stages this one stands for.
    """

    partner: Int[Array, "pieces trials"]
    box: Int[Array, "pieces trials"]
    direction: Float[Array, "k pieces trials"]
    share: Float[Array, "pieces trials"]
    stages: Float[Array, "pieces trials"]


class Sums(NamedTuple):
    """Mean squares over the matrix, in units of a typical entry."""

    miss: Float[Array, ""]  # of the interpolations' errors
    far: Float[Array, ""]  # of the interpolated entries
    near: Float[Array, ""]  # of the others


@pytree
class Watch:
    """The box of piece `p` is box `p`.

    Attributes:
        reach: The squared distance from its box at which a point counts as wholly wrong. Trials
            with far partners cannot tell that it has come close to one of them.
        nodes, weights: The barycentric rule of each order, filled up with zeros.
        start, error: What the trials and the verification found at planning.
        limit: The error that the plan promises.
    """

    piece: tuple[Int[Array, " M"], Int[Array, " N"]]
    picks: Int[Array, "2 picks"]
    boxes: Frames
    reach: Float[Array, " pieces"]
    trials: Trials
    nodes: Float[Array, "q orders"]
    weights: Float[Array, "q orders"]
    magnitude: Float[Array, ""]
    start: Sums
    error: Float[Array, ""]
    limit: Float[Array, ""]
    turned: bool = static()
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
    sizes = [(d * watch.picks.shape[1] // 2,) for d in lift.formula.kernel.dims]
    suspects = tuple(Suspects(jax.ShapeDtypeStruct(n, np.int32), real(n)) for n in sizes)
    like = Drift(real(()), real(()), real(()), suspects, Sums(real(()), real(()), real(())))
    return opaque(_Estimate(lift), like, watch, list(points), list(inputs))


@dataclasses.dataclass(frozen=True)
class _Estimate:
    lift: Lift

    def __call__(self, is_cpu: bool, watch: Watch, points: list[Array], inputs: list) -> Drift:
        watch, platform, picks = opened(watch), CPU if is_cpu else ACCELERATOR, watch.picks.shape[1]
        sizes = [len(piece) for piece in watch.piece]
        at = [self.lift.coordinates(s, points[s][:n], inputs) for s, n in enumerate(sizes)]
        suspects = tuple(_suspects(watch, watch.piece[s], at[s], picks // 2) for s in (0, 1))
        own = [jnp.concatenate([watch.picks[s], suspects[s].index]) for s in (0, 1)]
        pieces = [look_up(watch.piece[s], own[s]) for s in (0, 1)]
        trials = _rows(watch.trials, jnp.concatenate(pieces))
        partners = jnp.split(trials.partner, [len(own[0])])
        pairs = []
        for side in (0, 1):
            mine = jnp.broadcast_to(own[side][:, None], partners[side].shape)
            index = jnp.concatenate([mine, partners[1 - side]][:: -1 if side else 1])
            pairs.append(tuple(look_up(axis, index.ravel()) for axis in at[side]))
        given: Inputs = (*self.lift.inputs(inputs), [])
        miss, size = self._tried(platform, watch, trials, pairs, given)

        lost = jnp.concatenate([self._lost(watch, s, pieces[s], own[s], at[s]) for s in (0, 1)])
        real = trials.share > 0
        miss = jnp.where(real, trials.share * trials.stages * miss, 0).sum(1)
        size = jnp.where(real, trials.share * size, 0).sum(1)
        evenly = np.concatenate([np.arange(len(v)) < picks for v in own]).astype(size.dtype) / picks
        shares = [jnp.pad(v.count / n, (picks, 0)) for v, n in zip(suspects, sizes, strict=True)]
        outside, start = jnp.concatenate(shares), watch.start
        sums = Sums(jnp.sum(evenly * miss), jnp.sum(evenly * size) / 2, start.near)
        # The near field is taken to shrink with the far field, but not to grow with it.
        norm = sums.far + start.near * jnp.where(sums.far < start.far, sums.far / start.far, 1)
        worst = jnp.maximum(sums.miss, jnp.sum(outside * miss))
        added = _ratio(worst, norm) - _ratio(start.miss, start.far + start.near)
        added = jnp.sqrt(jnp.maximum(added, jnp.sum(outside * lost)))
        return Drift(watch.error, added, watch.limit, suspects, sums)

    def _tried(
        self, platform: Platform, watch: Watch, trials: Trials, pairs: list, inputs: Inputs
    ) -> tuple[Float[Array, "points trials"], Float[Array, "points trials"]]:
        """The squares of each trial's error, and of its entry."""
        boxes = jax.tree.map(lambda v: _columns(v, trials.box.ravel()), watch.boxes)
        k, real = len(boxes.middle), np.float32 if watch.precision.single else inputs[0].dtype
        x, y = ([*axes, *[jnp.zeros_like(axes[0])] * (k - len(axes))] for axes in pairs)
        own = [jnp.where(boxes.side == 1, b, a) for a, b in zip(x, y, strict=True)]
        offset = sum(boxes.frame[:, j] * own[j][None] for j in range(k)) - boxes.middle
        nodes, weights = (_columns(v, boxes.order) for v in (watch.nodes, watch.weights))
        gap = (offset / jnp.where(boxes.radius > 0, boxes.radius, 1))[None] - nodes
        poles = (weights / jnp.where(gap == 0, 1e-20, gap)).astype(real)
        lagrange = poles / poles.sum(0, keepdims=True)
        # Slots beyond the order, of which there is at least one, hold the point itself.
        steps = jnp.where(weights == 0, 0, boxes.radius[None] * nodes - offset[None])
        given = steps, boxes, own, pairs, trials.direction.reshape(k, -1), inputs, watch.magnitude
        values = platform.isolated(functools.partial(self._on_lines, platform, watch), *given)
        exact = values[:, -1, 0]
        miss = jnp.sum(lagrange[None] * (values - values[:, -1:]), (1, 2))
        size = jnp.sum(_squared(exact), 0)
        # Outside a box, rounding errors grow along all axes together.
        rounding = jnp.finfo(real).eps ** 2 * jnp.prod(jnp.sum(lagrange**2, 0), 0)
        found = jnp.sum(_squared(miss), 0) + rounding * size, size
        miss, size = (jnp.where(v < HUGE, v, HUGE).reshape(trials.box.shape) for v in found)
        return miss.astype(inputs[0].dtype), size.astype(inputs[0].dtype)

    def _on_lines(
        self,
        platform: Platform,
        watch: Watch,
        steps: Float[Array, "q k trials"],
        boxes: Frames,
        own: Coordinates,
        pairs: Sequence[Coordinates],
        direction: Float[Array, "k trials"],
        inputs: Inputs,
        magnitude: Float[Array, ""],
    ) -> Array:
        """The demodulated kernel, `(channels, q, k, trials)`, rounded as the plan rounds it."""
        program, precision = self.lift.formula.program(), watch.precision
        lines = [v[None, None] + steps * boxes.frame[None, :, j] for j, v in enumerate(own)]

        def entry(others: Sequence[Coordinates]) -> Entry:
            where: list = [(None, [])]
            for side, axes in enumerate(others):
                on_line = (boxes.side == side)[None, None]
                joined = zip(lines, axes, strict=False)
                where.append((side, [jnp.where(on_line, a, b[None, None]) for a, b in joined]))
            how = precision.mode, platform.cpu
            shared, *features = (program.features(*w, inputs, *how) for w in where)
            return program.entries(steps.shape, features, shared, precision.far_mode, platform.cpu)

        value, turn = entry(pairs), entry([tuple(direction[: len(axes)]) for axes in pairs])
        phase = value.phase - jnp.where(boxes.directed[None, None], turn.phase, 0)
        real = np.float32 if precision.single else steps.dtype
        c, s = platform.cis(phase, real, precision.terms)
        channels = []
        for n, a in enumerate(value.real):
            a, b = ((v / magnitude).astype(real) for v in (a, value.imag[n] if value.imag else 0.0))
            channels.append(lax.complex(a * c - b * s, a * s + b * c))
        return jnp.stack(channels)

    def _lost(
        self, watch: Watch, side: int, pieces: Array, index: Array, at: Coordinates
    ) -> Bool[Array, " points"]:
        own = len(self.lift.axes[side])
        offsets = _offsets(watch, pieces, tuple(look_up(axis, index) for axis in at))
        return sum(v**2 for v in offsets[:own]) > look_up(watch.reach, pieces)


def _offsets(watch: Watch, pieces: Int[Array, " n"], at: Coordinates) -> list[Float[Array, " n"]]:
    """Of some points from the middle of their boxes, along each axis of those."""
    boxes, found = watch.boxes, []
    for k, along in enumerate(at):
        if watch.turned:
            along = sum(look_up(boxes.frame[k, j], pieces) * v for j, v in enumerate(at))
        found.append(along - look_up(boxes.middle[k], pieces))
    return found


def _suspects(watch: Watch, piece: Int[Array, " n"], at: Coordinates, groups: int) -> Suspects:
    """For each axis and each of some interleaved groups, the point furthest outside its box."""
    rows, found = -(-len(piece) // groups), []
    low = (1 << (rows - 1).bit_length()) - 1
    for offset, radii in zip(_offsets(watch, piece, at), watch.boxes.radius, strict=False):
        # Along a flat axis, any move is a large one.
        beyond = jnp.abs(offset) * look_up(1 / jnp.maximum(radii, 1 / HUGE), piece) - 1
        beyond = jnp.where(beyond < HUGE**2, jnp.maximum(beyond, 0), HUGE**2).astype(np.float32)
        beyond = jnp.pad(beyond, (0, rows * groups - len(piece))).reshape(rows, groups)
        # The row rides in the lowest bits, since a plain maximum is many times faster.
        row = lax.broadcasted_iota(np.int32, beyond.shape, 0)
        best = ((lax.bitcast_convert_type(beyond, np.int32) & ~low) | row).max(0)
        most = lax.bitcast_convert_type(best | low, np.float32)
        # Where it begins to matter, the squared error grows like the fourth power.
        count = jnp.sum((beyond / jnp.maximum(most, 1e-30)[None]) ** 4, 0)
        index = (best & low) * groups + np.arange(groups, dtype=np.int32)
        found.append((jnp.minimum(index, len(piece) - 1), count.astype(offset.dtype)))
    return Suspects(*map(jnp.concatenate, zip(*found, strict=True)))


def _rows(trials: Trials, pieces: Int[Array, " n"]) -> Trials:
    return jax.tree.map(lambda v: jnp.take(v, pieces, v.ndim - 2, mode="clip"), trials)


def _columns(table: Array, index: Int[Array, "..."]) -> Array:
    return jnp.take(table, index, table.ndim - 1, mode="clip")


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _ratio(a: Float[Array, ""], b: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.minimum(a / jnp.maximum(b, HUGE**-2), HUGE)
