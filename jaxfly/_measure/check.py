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

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from .. import _tunables as tune
from .._apply.interpolation import Rule
from .._apply.rows import look_up
from .._apply.tables import Array
from .._base.pytree import pytree, static
from .._base.sealed import opened

HUGE = 1e15  # stands for what is not finite; its square fits float32
LOST = 1e7  # how far outside its box a point counts as wholly wrong; its fourth power fits float32

_INSIDE = 1e-30  # the fourth power of the distance of a point that is not outside

# Takes a function that gives the rows of some `Lines`, and the points on them. Gives both parts of
# the kernel there, and maybe those of a derivative as a second channel.
Evaluate = Callable[[Callable[[], tuple[list, Any]]], Any]
# A side, and the orders above 1 of one of its levels, rising.
Grid = tuple[int, tuple[int, ...]]


class Trial(NamedTuple):
    """The rows of a table of trials. The side with fewer than `k` dimensions is filled with zeros.

    The entry stands for the part `share` of the matrix, and the stage for so many `stages`: none in
    the near field. The stage's box lies on `side`, with `frame @ x` within `radius` of `middle`.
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

    def joined(self, xp: Any, points: Sequence[Any]) -> Float[Any, "k points"]:
        sizes = self.sources_from, self.piece.size - self.sources_from
        spare = [
            [(0, max(self.dims) - p.shape[1]), (0, n - len(p))]
            for n, p in zip(sizes, points, strict=True)
        ]
        return xp.concatenate([xp.pad(p.T, more) for p, more in zip(points, spare, strict=True)], 1)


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
    """For each channel of `evaluate`: the relative error, and the mean size of the entries."""

    errors: list[Float[Any, ""]]
    norms: list[Float[Any, ""]]
    outliers: Outliers
    points: Int[Any, "2 trials"]
    parts: Float[Any, " trials"]  # of the first error


def estimate(
    xp: Any, check: Check, points: Sequence[Any], evaluate: Evaluate, moved: bool = True
) -> Estimate:
    """The check may be sealed. Unless points may have `moved`, it has no outliers."""
    joined, (m, n), count = check.joined(xp, points), check.shape, len(check.sample)
    none = np.zeros(1, np.int32), np.zeros(1), np.zeros(1), np.zeros(1, np.int32)
    index, total, most, piece = _furthest(xp, check, joined) if moved else none

    def by_trial(of_sample: Any, of_outliers: Any) -> Any:
        of_outliers = xp.broadcast_to(of_outliers, (len(index), check.each)).ravel()
        return xp.concatenate([xp.broadcast_to(of_sample, (count,)), of_outliers])

    # The tables have the outliers' trials by piece, and the sample at their end.
    last = xp.arange(len(check.partners) - count, len(check.partners), dtype=np.int32)
    row = by_trial(last, piece[:, None] * check.each + xp.arange(check.each, dtype=np.int32)[None])
    pairs = xp.stack([by_trial(check.sample, index[:, None]), _at(xp, check.partners, row)])
    own, table = pairs[0], _columns(xp, check.trials, row)
    trial, is_sample = Trial.of(table), xp.arange(len(own)) < count
    distance = by_trial(0, most[:, None]).astype(joined.dtype)
    stands_for = _counts(xp, by_trial(0, total[:, None]), distance)
    stands_for *= xp.where(own < check.sources_from, 1 / m, 1 / n)
    lost = xp.where(distance > LOST**4 / 2, stands_for * (1 / check.each), 0)
    if moved and check.coincident is not None:
        lost = lost + _coincidences(xp, check, points) / (float(m) * n * len(own))
    norms: list = []
    errors, parts = [], []
    for miss, size in tried(xp, check, table, pairs, joined, evaluate):
        miss = xp.where(trial.stages > 0, miss, 0) * xp.sqrt(trial.share * trial.stages)
        even, outer = (
            xp.where(is_sample, miss, 0),
            xp.where(stands_for > 0, miss * xp.sqrt(stands_for), 0),
        )
        parts.append(even + outer)
        size = xp.where(is_sample & xp.isfinite(size), size * xp.sqrt(trial.share), 0)
        even, outer, norm, wrong = _norms(xp, [even, outer, size, xp.sqrt(lost)])
        # A derivative that is far smaller than its tangent would have it is judged by the values.
        norms.append(xp.maximum(norm, norms[0] / 4) if norms else norm)
        error = xp.maximum(even, outer) / xp.where(norms[-1] > 0, norms[-1], 1)
        errors.append(xp.where(error < HUGE, error, HUGE) + wrong)
    return Estimate(errors, norms, Outliers(index, _counts(xp, total, most)), pairs, parts[0])


def weakest(check: Check, found: Estimate) -> list[Grid]:
    """The grids that each hold a good part of the sample's error."""
    trial, orders = (
        Trial.of(check.trials[-len(check.sample) :].T),
        [len(r.nodes) for r in check.rules],
    )
    keys = np.vstack([trial.side, np.sort(np.take(orders, trial.rule.astype(int)), 0)]).astype(int)
    grids, which = np.unique(keys, axis=1, return_inverse=True)
    squares = np.bincount(which, found.parts[: len(which)] ** 2)
    return [
        (s, tuple(q for q in own if q > 1))
        for s, *own in grids.T[squares > squares.max() / 4].tolist()
    ]


def tried(
    xp: Any,
    check: Check,
    table: Float[Any, "fields n"],
    pairs: Int[Any, "2 n"],
    joined: Float[Any, "k points"],
    evaluate: Evaluate,
    stretch: float = 1.0,
) -> list[tuple[Float[Any, " n"], Float[Any, " n"]]]:
    """For each channel: the absolute error of each trial, and the size of its entry.

    `stretch` widens boxes and bands.
    """
    (dx, dy), k = check.dims, max(check.dims)
    ends = _at(
        xp,
        joined.ravel(),
        pairs[None] + joined.shape[1] * xp.arange(k, dtype=np.int32)[:, None, None],
    )
    rules = check.rules[: int(Trial.of(table).rule.max(initial=0)) + 1] if xp is np else check.rules
    # Slots beyond a rule's order, of which there is at least one, hold the point itself.
    filled = np.zeros((2, 1 + len(rules[-1].nodes), len(rules)), table.dtype)
    for j, rule in enumerate(rules):
        filled[:, : len(rule.nodes), j] = rule.nodes, rule.weights

    def geometry() -> tuple[Trial, Any, Any, Any, Any]:
        """The trials, their own points and partners, the steps to the nodes, and the weights."""
        trial = Trial.of(table)
        is_second = ((pairs[0] < check.sources_from) == (trial.side > 0))[None]
        own, partner = (
            xp.where(is_second, ends[:, 1], ends[:, 0]),
            xp.where(is_second, ends[:, 0], ends[:, 1]),
        )
        offset = sum(trial.frame[:, j] * own[j][None] for j in range(k)) - trial.middle
        if stretch != 1:
            own = own + (stretch - 1) * sum(trial.frame[j] * offset[j][None] for j in range(k))
            partner = partner + (stretch - 1) * trial.directed[None] * (partner - trial.direction)
            offset, trial = stretch * offset, trial._replace(radius=stretch * trial.radius)
        nodes, weights = (_chosen(xp, v, trial.rule) for v in filled)
        steps = xp.where(weights == 0, 0, trial.radius[None] * nodes - offset[None])
        return trial, own, partner, steps, weights

    def lines() -> tuple[list, Any]:
        trial, own, partner, steps, _ = geometry()

        def rows(own: Any, partner: Any) -> list:
            swapped = (
                [(partner[j], own[j]) for j in range(dx)],
                [(own[j], partner[j]) for j in range(dy)],
            )
            return [xp.where((trial.side > 0)[None], a, b) for both in swapped for a, b in both]

        found = rows(own[:, None], partner[:, None]) + rows(trial.frame.swapaxes(0, 1), [0] * k)
        return [*found, *rows(own[:, None], trial.direction[:, None]), trial.directed[None]], steps

    channels, (trial, _, _, steps, weights), out = evaluate(lines), geometry(), []
    poles = weights * xp.where(
        steps == 0, 1e12, trial.radius[None] / xp.where(steps == 0, 1, steps)
    )
    poles = xp.where(trial.radius[None] > 0, poles, weights)
    for parts in channels:
        *miss, total, squares = _sums(xp, [*(poles * (v - v[-1:]) for v in parts), poles, poles**2])
        size = xp.hypot(*(v[-1, 0] for v in parts))
        # Outside a box, the rounding errors of a level grow along all axes together.
        growth = xp.sqrt(math.prod(squares[j] / total[j] ** 2 for j in range(k)))
        miss = xp.hypot(*(sum(v[j] / total[j] for j in range(k)) for v in miss))
        out.append((miss + check.rounding * growth * size, size))
    return out


def _furthest(xp: Any, check: Check, joined: Any) -> list:
    """For each group and axis: the point furthest outside its box, the sum of all points' distances
    to the fourth power, its own, and its piece. The squared error grows like that power at first.
    """
    # The points lie on the last axis, since a TPU fills a short one up to 128.
    (groups, rows), k = check.piece.shape, len(joined)
    own = check.piece[:, None] * k + xp.arange(k, dtype=np.int32)[None, :, None]
    homes = [
        _at(xp, jax.tree.map(lambda v, j=j: v[j].ravel(), check.homes), own) for j in range(k + 2)
    ]
    t = xp.abs(sum((homes[j] * joined[j].reshape(groups, 1, rows) for j in range(k)), homes[k]))
    beyond = xp.where(t < homes[-1], xp.clip(t - 1, 1e-9, LOST / 10), LOST).astype(np.float32)
    beyond, index = xp.square(xp.square(beyond)), xp.arange(groups * rows, dtype=np.int32)
    if xp is np:
        index = index[::rows, None] + beyond.argmax(2)
        return [
            v.ravel() for v in (index, beyond.sum(2), beyond.max(2), check.piece.ravel()[index])
        ]

    def further(a: tuple, b: tuple) -> tuple:
        index, most, piece = (lax.select(b[2] > a[2], b[j], a[j]) for j in (0, 2, 3))
        return index, a[1] + b[1], most, piece

    index, piece = (
        xp.broadcast_to(v.reshape(groups, 1, rows), beyond.shape) for v in (index, check.piece)
    )
    start = np.int32(0), np.float32(0), np.float32(0), np.int32(0)
    return [v.ravel() for v in lax.reduce((index, beyond, beyond, piece), start, further, (2,))]


# XLA compiles a reduction of several arrays, with all that leads to them, as one loop.
def _sums(xp: Any, arrays: list) -> Sequence:
    if xp is np:
        return [v.sum(0) for v in arrays]
    start = [np.zeros((), v.dtype) for v in arrays]
    return lax.reduce(arrays, start, lambda a, b: list(map(lax.add, a, b)), (0,))


def _norms(xp: Any, arrays: list) -> Sequence:
    """Squares of very large or small values would leave the floating-point range."""
    if xp is np:
        return [np.hypot.reduce(v) for v in arrays]
    arrays = [v.astype(arrays[0].dtype) for v in arrays]
    start = [np.zeros((), v.dtype) for v in arrays]
    return lax.reduce(arrays, start, lambda a, b: list(map(xp.hypot, a, b)), (0,))


def _chosen(xp: Any, columns: Float[np.ndarray, "q rules"], rule: Any) -> Float[Any, "q k n"]:
    """Selections fuse with the arithmetic, where a gather would not."""
    if xp is np:
        return columns.take(rule.astype(int), 1)
    out = xp.where(rule[None] == 0, columns[:, :1, None], 0) if columns[0, 0] else 0
    for j in range(1, columns.shape[1]):
        out = xp.where(rule[None] == j, columns[:, j, None, None], out)
    return xp.broadcast_to(out, (len(columns), *rule.shape)).astype(columns.dtype)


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
    return xp.sum(xp.all(x[table[hashed(y)]] == y, axis=1) & xp.logical_not(check.coincident))


def drift_of(xp: Any, check: Check, found: Estimate, magnitude: Any, order: int = 0) -> Drift:
    """What the error has gained since planning. `magnitude` is that of the kernel's entries.

    With an `order`, the estimate is of the values and their weighted derivatives together.
    """
    planned = Planned(*opened(check.planned))
    gain = (
        found.errors[0] ** 2
        - planned.values**2
        - bool(order) * (planned.slopes / tune.DERIVATIVES[1]) ** 2
    )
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
    drift = drift_of(np, check, found, magnitude)
    added = max(float(drift.added), 2 * noise if 2 * noise > planned.error else 0)
    is_lost = found.errors[1] > max(tune.SLOPE * planned.limit, 1.3 * planned.slopes)
    worst = np.argsort(-np.nan_to_num(found.parts, nan=np.inf))[: 16 * (added > planned.limit / 2)]
    points = np.sort(found.points[:, worst], 0) - [[0], [check.sources_from]]
    outliers = (
        Outliers(np.append(index[count > 0], more), np.append(count[count > 0], np.ones(len(more))))
        for (index, count), more in zip(drift.outliers, map(np.unique, points), strict=True)
    )
    return Drift(planned.error, added, planned.limit, tuple(outliers), bool(is_lost))


def _counts(xp: Any, total: Any, most: Any) -> Any:
    return xp.where(most > _INSIDE, total / xp.maximum(most, _INSIDE), 0)


def _columns(
    xp: Any, table: Float[Any, "n fields"], rows: Int[Any, "*s"]
) -> Float[Any, "fields *s"]:
    if xp is np:
        return np.ascontiguousarray(np.moveaxis(table.take(rows, 0, mode="clip"), -1, 0))
    fields = lax.broadcasted_iota(np.int32, (table.shape[1], *rows.shape), 0)
    return look_up(jax.tree.map(xp.ravel, table), rows[None] * table.shape[1] + fields)


def _at(xp: Any, table: Any, rows: Any) -> Any:
    return table.take(rows, 0, mode="clip") if xp is np else look_up(table, rows)
