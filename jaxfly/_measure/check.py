"""The check: the error of a plan at the present parameters and points, with no product.

A *trial* is a probe through one entry of the matrix. It interpolates the demodulated kernel along
each axis of one stage's box, and compares with the kernel. Errors of stages add like independent
ones. The check tries a fixed *sample* of entries, and the *outliers*: the points that lie furthest
outside their boxes.

The functions here take NumPy or `jax.numpy` as `xp`, since planning and `replan` run them on the
host, where they compile nothing, and `with_params` runs them in the user's program.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _tunables as tune
from .._apply.interpolation import Rule
from .._apply.rows import look_up
from .._apply.tables import Array
from .._base.pytree import pytree, static
from .._base.sealed import opened
from .sampler import Lines

HUGE = 1e15  # stands for what is not finite; its square fits float32
LOST = 1e7  # how far outside its box a point counts as wholly wrong; its fourth power fits float32

# The parts of the kernel, and maybe those of a derivative, at `(points, lines)`.
Evaluate = Callable[[Lines, Any], Sequence[Any]]


class Trial(NamedTuple):
    """The rows of a table of trials. The side with fewer than `k` dimensions is filled with zeros.

    The entry stands for the part `share` of the matrix, and the stage for so many `stages`: none in
    the near field. The stage's box lies on `side`, where `frame @ x` is within `radius` of `middle`.
    """

    share: Float[Any, " n"]
    stages: Float[Any, " n"]
    side: Float[Any, " n"]
    directed: Float[Any, " n"]
    direction: Float[Any, "k n"]
    middle: Float[Any, "k n"]
    radius: Float[Any, "k n"]
    rule: Float[Any, "k n"]
    frame: Float[Any, "k k n"]

    @staticmethod
    def of(table: Float[Any, "4+k*(4+k) n"]) -> "Trial":
        k = round(len(table) ** 0.5) - 2
        vectors = (table[4 + j * k : 4 + (j + 1) * k] for j in range(4))
        frame = table[4 + 4 * k :].reshape(k, k, table.shape[1])
        return Trial._make([*(table[j] for j in range(4)), *vectors, frame])


class Planned(NamedTuple):
    """The verified and the promised error, and the sample's estimates for values and slopes."""

    error: Any
    limit: Any
    values: Any
    slopes: Any


@pytree
class Check:
    """Points have one number each: the targets, then the sources, both filled up to whole *groups*.

    A *piece* is a run of points that share all their boxes. Each has some trials, which the
    outliers among its points undergo. The sample follows them in the same tables.

    Attributes:
        piece: That of each point. Padding has a boundless one.
        homes: For each axis of a piece's smallest box, `t = home @ (*x, 1)` lies in [-1, 1]. Last
            comes the `t` beyond which trials with far partners cannot be trusted.
        partners: The other point of each trial.
        sample: The own point of each trial of the sample.
        tangent, mix: As in `Arguments`.
        planned: The fields of `Planned`.
        coincident: If the kernel is finite on the pairs that it skips: the sources that have one.
        rules: Those that trials name, by rising order.
        rounding: The relative error of a level's values.
        guarded: Whether the plan computes in float32 what its parameters hold in float64.
    """

    piece: Int[Array, "groups rows"]
    homes: Float[Array, "k+2 pieces k"]
    trials: Float[Array, "pieces*each+sample fields"]
    partners: Int[Array, " pieces*each+sample"]
    sample: Int[Array, " sample"]
    tangent: Float[Array, " n"]
    mix: Float[Array, "2 channels"]
    planned: Float[Array, "4"]
    coincident: Bool[Array, " N"] | None
    rules: tuple[Rule, ...] = static()
    rounding: float = static()
    guarded: bool = static()
    shape: tuple[int, int] = static()
    dims: tuple[int, int] = static()

    @property
    def sources_from(self) -> int:
        return -(-self.shape[0] // self.piece.shape[1]) * self.piece.shape[1]

    @property
    def each(self) -> int:
        return (len(self.partners) - len(self.sample)) // self.homes.shape[1]

    @property
    def outliers(self) -> tuple[int, int]:
        """How many each side has."""
        targets, groups = self.sources_from // self.piece.shape[1], self.piece.shape[0]
        return targets * max(self.dims), (groups - targets) * max(self.dims)

    def joined(self, xp: Any, points: Sequence[Any]) -> Float[Any, "points k"]:
        sizes = self.sources_from, self.piece.size - self.sources_from
        spare = [
            [(0, n - len(p)), (0, max(self.dims) - p.shape[1])]
            for n, p in zip(sizes, points, strict=True)
        ]
        return xp.concatenate([xp.pad(p, widths) for p, widths in zip(points, spare, strict=True)])


class Outliers(NamedTuple):
    """Points outside their boxes, each with the number of points that it stands for."""

    index: Int[Any, " outliers"]
    count: Float[Any, " outliers"]


class Drift(NamedTuple):
    """Relative errors. The present one is about `hypot(planned, added)`."""

    planned: Float[Any, ""]
    added: Float[Any, ""]
    limit: Float[Any, ""]
    outliers: tuple[Outliers, ...] = ()  # of each side
    slopes_lost: bool | None = None  # only a check on the host tells them apart


class Estimate(NamedTuple):
    """`errors` are relative, of the values and maybe a derivative. `largest` is an entry."""

    errors: Float[Any, " channels"]
    largest: Float[Any, ""]
    outliers: Outliers
    points: Int[Any, "2 trials"]
    squares: Float[Any, " trials"]  # what each trial adds to the values' error


def estimate(
    xp: Any, check: Check, points: Sequence[Any], evaluate: Evaluate, moved: bool = True
) -> Estimate:
    """The check may be sealed. Unless points may have `moved`, it has no outliers."""
    joined, (m, n), count = check.joined(xp, points), check.shape, len(check.sample)
    none = Outliers(np.zeros(1, np.int32), np.zeros(1)), 0.0
    outliers, lost = _outliers(xp, check, joined) if moved else none
    # The tables have the outliers' trials by piece, and the sample at their end.
    slot = xp.arange(count + check.each * len(outliers.index), dtype=np.int32)
    is_sample, which = slot < count, xp.maximum(slot - count, 0) // check.each
    own = xp.where(is_sample, _at(xp, check.sample, slot), _at(xp, outliers.index, which))
    row = _at(xp, check.piece.ravel(), own) * check.each + (slot - count) % check.each
    row = xp.where(is_sample, len(check.partners) - count + slot, row)
    pairs, table = xp.stack([own, _at(xp, check.partners, row)]), _at(xp, check.trials, row).T
    miss, size = tried(xp, check, table, pairs, joined, evaluate)

    # Squares of very large or small values would leave the floating-point range.
    trial, largest = Trial.of(table), size.max(1, keepdims=True)
    miss, size = (v / xp.where(largest > 0, largest, 1) for v in (miss, size))
    miss, size = trial.share[None] * trial.stages[None] * miss**2, trial.share[None] * size**2
    miss = xp.where(miss < HUGE, miss, HUGE)
    stands_for = _at(xp, outliers.count, which) / xp.where(own < check.sources_from, m, n)
    sample, outside = is_sample[None], xp.where(is_sample, 0, stands_for)[None]
    terms = xp.stack([miss * sample, miss * outside, size * sample])
    even, outer, norm = terms.sum(2)
    # A derivative that is far smaller than its tangent would have it is judged by the values.
    norm = xp.maximum(norm, norm[:1] * (largest[:1, 0] / (4 * largest[:, 0] + 1 / HUGE**2)) ** 2)
    squares = xp.where(norm > 0, xp.maximum(even, outer) / xp.where(norm > 0, norm, 1), even)
    if moved and check.coincident is not None:
        lost += _coincidences(xp, check, points) / (float(m) * n)
    errors = xp.sqrt(xp.minimum(squares, HUGE) + lost)
    return Estimate(errors, largest[0, 0], outliers, pairs, terms[:2, 0].sum(0))


def tried(
    xp: Any,
    check: Check,
    table: Float[Any, "fields n"],
    pairs: Int[Any, "2 n"],
    joined: Float[Any, "points k"],
    evaluate: Evaluate,
    stretch: float = 1.0,
) -> tuple[Float[Any, "channels n"], Float[Any, "channels n"]]:
    """The absolute error of each trial, and its entry. `stretch` widens boxes and bands."""
    trial, (dx, dy), k = Trial.of(table), check.dims, max(check.dims)
    x, y = _at(xp, joined, xp.stack([xp.minimum(*pairs), xp.maximum(*pairs)])).swapaxes(1, 2)
    is_source = (trial.side > 0)[None]
    own, partner = xp.where(is_source, y, x), xp.where(is_source, x, y)
    offset = sum(trial.frame[:, j] * own[j][None] for j in range(k)) - trial.middle
    if stretch != 1:
        own = own + (stretch - 1) * sum(trial.frame[j] * offset[j][None] for j in range(k))
        partner = partner + (stretch - 1) * trial.directed[None] * (partner - trial.direction)
        offset, trial = stretch * offset, trial._replace(radius=stretch * trial.radius)

    def pair(own: Any, partner: Any) -> list:
        """Rows `(k, n)` of a line, from rows `(k, #k, n)` of both points."""
        own, partner = (xp.broadcast_to(v, (k, *offset.shape)) for v in (own, partner))
        rows = [xp.where(is_source, partner[j], own[j]) for j in range(dx)]
        return rows + [xp.where(is_source, own[j], partner[j]) for j in range(dy)]

    rows = pair(own[:, None], partner[:, None]) + pair(trial.frame.swapaxes(0, 1), 0 * own[:, None])
    rows += pair(own[:, None], trial.direction[:, None])
    lines = xp.stack([*rows, xp.broadcast_to(trial.directed[None], offset.shape)])

    # Slots beyond a rule's order, of which there is at least one, hold the point itself.
    rules = check.rules if xp is not np else check.rules[: int(trial.rule.max(initial=0)) + 1]
    both = np.zeros((2, 1 + max(len(rule.nodes) for rule in rules), len(rules)), table.dtype)
    for j, rule in enumerate(rules):
        both[:, : len(rule.nodes), j] = rule.nodes, rule.weights
    nodes, weights = xp.take(both, trial.rule.astype(np.int32), 2, mode="clip")
    steps = xp.where(weights == 0, 0, trial.radius[None] * nodes - offset[None])
    gap = steps / xp.where(trial.radius > 0, trial.radius, 1)[None]
    poles = weights / xp.where(gap == 0, 1e-12, gap)
    values = evaluate(lines.reshape(len(lines), -1), steps.reshape(len(steps), -1))
    values = xp.stack([v.reshape(steps.shape) for v in values])
    sums = xp.concatenate([poles[None] * (values - values[:, -1:]), poles[None], poles[None] ** 2])
    sums, size = sums.sum(1), xp.hypot(values[::2, -1, 0], values[1::2, -1, 0])
    miss = sum(sums[:-2, j] / sums[-2, j][None] for j in range(k))
    # Outside a box, the rounding errors of a level grow along all axes together.
    growth = xp.sqrt(math.prod(sums[-1] / sums[-2] ** 2))
    miss = xp.hypot(miss[::2], miss[1::2]) + check.rounding * growth[None] * size
    finite = xp.isfinite(size)
    return xp.where(finite, miss, np.inf), xp.where(finite, size, 0)


def _outliers(xp: Any, check: Check, joined: Any) -> tuple[Outliers, Float[Any, ""]]:
    """For each group and axis, the point furthest outside; and the share beyond all reach."""
    (groups, rows), k = check.piece.shape, joined.shape[1]
    homes = [_at(xp, opened(check.homes)[j], check.piece) for j in range(k + 2)]
    x = joined.reshape(groups, rows, k)
    t = xp.abs(sum((homes[j] * x[..., j, None] for j in range(k)), homes[k]))
    beyond = xp.where(t < homes[-1], xp.clip(t - 1, 1e-9, LOST / 10), LOST).astype(np.float32)
    # Where it begins to matter, the squared error grows like the fourth power. The row rides in
    # the lowest bits, since a plain maximum is many times faster than its place.
    low, row = (1 << (rows - 1).bit_length()) - 1, xp.arange(rows, dtype=np.int32)[None, :, None]
    marked = (xp.square(xp.square(beyond)).view(np.int32) & ~low | row).view(np.float32)
    most, total = marked.max(1), marked.sum(1)
    first = xp.arange(groups, dtype=np.int32)[:, None] * rows
    count = xp.where(most > 1e-30, total / most, 0).astype(joined.dtype)
    lost = xp.where(most > LOST**4 / 2, count, 0) / xp.where(
        first < check.sources_from, *check.shape
    )
    return Outliers((first + (most.view(np.int32) & low)).ravel(), count.ravel()), lost.sum()


def _coincidences(xp: Any, check: Check, points: Sequence[Any]) -> Any:
    """How many sources have come to lie on a target. A table of hashes finds nearly all."""
    x, y = points
    size = 8 << len(x).bit_length()

    def hashed(p: Any) -> Any:
        words = xp.where(p == 0, 0, p).astype(np.float32).view(np.uint32)
        total = sum(words[:, j] * np.uint32(2654435761 + 8 * j) for j in range(p.shape[1]))
        return (total >> np.uint32(33 - size.bit_length())).astype(np.int32)

    table, index = xp.zeros(size, np.int32), xp.arange(len(x), dtype=np.int32)
    if xp is np:
        table[hashed(x)] = index
    else:
        table = table.at[hashed(x)].set(index)
    return xp.sum(xp.all(x[table[hashed(y)]] == y, axis=1) & ~check.coincident)


def drift_of(xp: Any, check: Check, found: Estimate, magnitude: Any) -> Drift:
    """What the errors have gained since planning. `magnitude` is that of the kernel's entries."""
    planned = Planned(*opened(check.planned))
    gain = found.errors[0] ** 2 - planned.values**2
    for order in range(1, len(found.errors)):
        slope = found.errors[order] ** 2 - planned.slopes**2
        gain = xp.maximum(gain, slope / tune.DERIVATIVES[order] ** 2)
    if check.guarded:
        gain = xp.where((magnitude > 1e30) | ((magnitude > 0) & (magnitude < 1e-30)), 1, gain)
    (index, count), n = found.outliers, check.outliers[0]
    x = Outliers(xp.minimum(index[:n], check.shape[0] - 1), count[:n])
    y = Outliers(xp.minimum(index[n:] - check.sources_from, check.shape[1] - 1), count[n:])
    return Drift(planned.error, xp.sqrt(xp.maximum(gain, 0)), planned.limit, (x, y))


def held(check: Check, found: Estimate, magnitude: float, noise: float) -> Drift:
    """`drift_of` on the host, with what a plan must hold to be kept.

    That includes derivatives, and the `noise` of its phases. The points of the worst trials join
    the outliers, since a kink that has moved spoils few rows.
    """
    planned = Planned(*check.planned)
    drift = drift_of(np, check, found._replace(errors=found.errors[:1]), magnitude)
    added = max(float(drift.added), 2 * noise if 2 * noise > planned.error else 0)
    is_lost = found.errors[1] > max(tune.SLOPE * planned.limit, 1.3 * planned.slopes)
    worst = np.argsort(-found.squares)[: 16 * (added > planned.limit / 2)]
    points = np.sort(found.points[:, worst], 0) - [[0], [check.sources_from]]
    outliers = (
        Outliers(np.append(index[count > 0], more), np.append(count[count > 0], np.ones(len(more))))
        for (index, count), more in zip(drift.outliers, map(np.unique, points), strict=True)
    )
    return Drift(planned.error, added, planned.limit, tuple(outliers), bool(is_lost))


def _at(xp: Any, table: Any, rows: Any) -> Any:
    return table.take(rows, 0, mode="clip") if xp is np else look_up(table, rows)
