"""The error of interpolation, from a weighted sample of entries.

An entry passes through several stages, whose errors add like independent ones. One stage is tested
for each entry: along each axis of its box, the demodulated kernel is interpolated from the nodes
to the entry's point. With the sum `residual` of those errors, the estimate is

    e^2 = sum(weight * stages * residual^2) / sum(weight * |K|^2).

The numerator is taken over the fixed sample and over the entries of the outliers, and the larger
one counts.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .backend import Backend
from .outliers import NO_OUTLIERS, Outliers, count_new_coincidences, find_outliers
from .sampler import Evaluator, LineSet
from .tables import HUGE, CheckTables, Entries

# The survey scales its random direction so that the derivative is about this part of the kernel.
DERIVATIVE_SIZE = 0.25


class Residuals(NamedTuple):
    """For each entry, the absolute error of its stage, and the size of the kernel."""

    error: Float[Any, " n"]
    size: Float[Any, " n"]


def estimate_interpolation_error(
    backend: Backend,
    tables: CheckTables,
    points: Sequence[Float[Any, "n d"]],
    evaluate: Evaluator,
    have_moved: bool = True,
) -> list[Float[Any, ""]]:
    """`e` for the kernel, and then for each derivative that is evaluated.

    Outliers are sought only if the points may `have_moved`.
    """
    xp, (m, n) = backend.xp, tables.shape
    coordinates = tables.join_points(xp, points)
    outliers = find_outliers(backend, tables, coordinates) if have_moved else NO_OUTLIERS
    join = _joiner(xp, tables, outliers)

    # The fixed sample is at the end of the tables, behind the entries of each segment.
    total, each = len(tables.partners), tables.entries_per_segment
    sample_rows = xp.arange(total - len(tables.sample), total, dtype=np.int32)
    outlier_rows = outliers.segment[:, None] * each + xp.arange(each, dtype=np.int32)[None]
    rows = join(sample_rows, outlier_rows)
    first = join(tables.sample, outliers.point[:, None])
    pairs = xp.stack([first, backend.take(tables.partners, rows)])
    table = backend.take_records(tables.entries, rows)
    entries = Entries.view(table)

    in_sample = xp.arange(len(rows)) < len(tables.sample)
    share_of_side = outliers.weight * xp.where(outliers.point < tables.first_source, 1 / m, 1 / n)
    outlier_weight = join(0, share_of_side[:, None])
    lost = join(0, xp.where(outliers.is_lost, share_of_side / each, 0)[:, None])
    if have_moved and tables.coincident is not None:
        lost = lost + count_new_coincidences(backend, tables, points) / (float(m) * n * len(rows))

    errors: list = []
    norms: list = []
    for residuals in compute_residuals(backend, tables, table, pairs, coordinates, evaluate):
        error = xp.where(entries.stages > 0, residuals.error, 0)
        error = error * xp.sqrt(entries.weight * entries.stages)
        of_sample = xp.where(in_sample, error, 0)
        of_outliers = xp.where(outlier_weight > 0, error * xp.sqrt(outlier_weight), 0)
        size = residuals.size * xp.sqrt(entries.weight)
        size = xp.where(in_sample & xp.isfinite(size), size, 0)
        sums = backend.norms([of_sample, of_outliers, size, xp.sqrt(lost)])
        sample_error, outlier_error, norm, lost_error = sums
        if norms:  # a derivative that has become far smaller than that is judged by the values
            norm = xp.maximum(norm, norms[0] * DERIVATIVE_SIZE ** len(norms))
        relative = xp.maximum(sample_error, outlier_error) / xp.where(norm > 0, norm, 1)
        errors.append(xp.where(relative < HUGE, relative, HUGE) + lost_error)
        norms.append(norm)
    return errors


class _Stencil(NamedTuple):
    """For each entry: its point in the box, its other point, and the nodes on each axis.

    `steps` lead from the point to the nodes. Slots beyond a rule's order, of which there is at
    least one, have the step 0 and the barycentric weight 0, so they hold the point itself.
    """

    entries: Entries
    point: Float[Any, "k n"]
    partner: Float[Any, "k n"]
    steps: Float[Any, "slots k n"]
    weights: Float[Any, "slots k n"]


def compute_residuals(
    backend: Backend,
    tables: CheckTables,
    table: Float[Any, "fields n"],
    pairs: Int[Any, "2 n"],
    coordinates: Float[Any, "k points"],
    evaluate: Evaluator,
    stretch: float = 1.0,
) -> list[Residuals]:
    """For the kernel and each derivative. `stretch` widens the boxes of both sides."""
    xp, (k, count) = backend.xp, coordinates.shape
    offsets = count * xp.arange(k, dtype=np.int32)[:, None, None]
    ends = backend.take(coordinates.ravel(), pairs[None] + offsets)

    # A compiled loop that needs the stencil makes it anew, which is cheaper than reading it.
    def make_stencil() -> _Stencil:
        return _make_stencil(backend, tables, Entries.view(table), pairs, ends, stretch)

    channels = evaluate(lambda: _make_lines(xp, tables.dims, make_stencil()))
    entries, _, _, steps, weights = make_stencil()

    # The terms of the barycentric formula. A point that lies on a node gives it a huge one.
    radius = entries.radius[None]
    poles = weights * xp.where(steps == 0, 1e12, radius / xp.where(steps == 0, 1, steps))
    poles = xp.where(radius > 0, poles, weights)
    found = []
    for real, imag in channels:
        differences = [poles * (part - part[-1:]) for part in (real, imag)]
        *sums, total, squares = backend.sums([*differences, poles, poles**2])
        error = xp.hypot(*(sum(part[j] / total[j] for j in range(k)) for part in sums))
        size = xp.hypot(real[-1, 0], imag[-1, 0])
        # Outside a box, the rounding errors of a level grow along all axes together.
        growth = xp.sqrt(math.prod(squares[j] / total[j] ** 2 for j in range(k)))
        found.append(Residuals(error + tables.eps * growth * size, size))
    return found


def _make_stencil(
    backend: Backend,
    tables: CheckTables,
    entries: Entries,
    pairs: Int[Any, "2 n"],
    ends: Float[Any, "k 2 n"],
    stretch: float,
) -> _Stencil:
    xp, axes = backend.xp, range(len(ends))
    first_is_target = pairs[0] < tables.first_source
    second_is_in_box = (first_is_target == (entries.side > 0))[None]
    point = xp.where(second_is_in_box, ends[:, 1], ends[:, 0])
    partner = xp.where(second_is_in_box, ends[:, 0], ends[:, 1])
    offset = sum(entries.frame[:, j] * point[j][None] for j in axes) - entries.middle
    if stretch != 1:
        point = point + (stretch - 1) * sum(entries.frame[j] * offset[j][None] for j in axes)
        partner = partner + (stretch - 1) * entries.directed[None] * (partner - entries.direction)
        offset = stretch * offset
        entries = entries._replace(radius=stretch * entries.radius)

    slots = len(tables.rules[-1].nodes) + 1
    nodes, weights = np.zeros((2, slots, len(tables.rules)), entries.radius.dtype)
    for j, rule in enumerate(tables.rules):
        nodes[: len(rule.nodes), j] = rule.nodes
        weights[: len(rule.nodes), j] = rule.weights
    nodes = backend.take_constants(nodes, entries.rule)
    weights = backend.take_constants(weights, entries.rule)
    steps = xp.where(weights == 0, 0, entries.radius[None] * nodes - offset[None])
    return _Stencil(entries, point, partner, steps, weights)


def _make_lines(xp: Any, dims: tuple[int, int], stencil: _Stencil) -> LineSet:
    """A line through each entry along each axis of its box, with the points `steps` on it."""
    entries = stencil.entries
    box_has_sources = (entries.side > 0)[None]

    def as_pair(in_box: Any, other: Any) -> list:
        x = [xp.where(box_has_sources, other[j], in_box[j]) for j in range(dims[0])]
        y = [xp.where(box_has_sources, in_box[j], other[j]) for j in range(dims[1])]
        return x + y

    start = as_pair(stencil.point[:, None], stencil.partner[:, None])
    step = as_pair(entries.frame.swapaxes(0, 1), [0] * max(dims))
    reference = as_pair(stencil.point[:, None], entries.direction[:, None])
    return LineSet([*start, *step, *reference, entries.directed[None]], stencil.steps)


def _joiner(xp: Any, tables: CheckTables, outliers: Outliers) -> Callable[[Any, Any], Any]:
    """Makes one vector from values for the fixed sample, and values for each outlier's entries."""
    shapes = (len(tables.sample),), (len(outliers.point), tables.entries_per_segment)

    def join(of_sample: Any, of_outliers: Any) -> Any:
        pairs = zip((of_sample, of_outliers), shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(v, shape).ravel() for v, shape in pairs])

    return join
