"""Draws the entries of the matrix that the check tests, from a plan's blocks.

Points are numbered in the order of their cluster tree here, so that every cluster is a range.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._apply.tables import padded
from .._cluster.ranges import Indices
from .backend import HOST
from .blocks import Blocks, PackedGroup
from .interpolation import compute_residuals
from .sampler import Sampler
from .segments import LevelBoxes, bound_segments, find_blocks_holding, find_segments
from .survey import Points, Survey
from .tables import HUGE, CheckTables, Entries

# The sample has one node for so many evaluations of a product, within these numbers of entries.
EVALUATIONS_PER_NODE, MIN_SAMPLE, MAX_SAMPLE = 100, 512, 4096
# It is picked from so many entries, by their error in boxes that are so many times wider.
CANDIDATES, STRETCH = 1 << 12, 1.3
OUTERMOST_SHARE = 0.002  # of the points: those in the corners of the domain, favoured most


class Stage(enum.Enum):
    """Which of the stages that an entry passes is tested."""

    RANDOM = enum.auto()
    COUPLING = enum.auto()
    LEAF = enum.auto()  # which a moving point leaves first
    ABOVE_LEAF = enum.auto()


class _Drawn(NamedTuple):
    """The rows of some `Entries`, and their targets and sources."""

    table: Float[np.ndarray, "fields n"]
    pairs: Int[np.ndarray, "2 n"]

    @staticmethod
    def empty(k: int, n: int) -> "_Drawn":
        return _Drawn(np.zeros((Entries.count_fields(k), n)), np.zeros((2, n), int))

    @staticmethod
    def join(parts: Sequence["_Drawn"]) -> "_Drawn":
        return _Drawn(np.hstack([v.table for v in parts]), np.hstack([v.pairs for v in parts]))

    def take(self, which: np.ndarray) -> "_Drawn":
        return _Drawn(self.table[:, which], self.pairs[:, which])


def draw_check_tables(
    blocks: Blocks,
    points: Points,
    sampler: Sampler,
    survey: Survey,
    coincident: Bool[np.ndarray, " N"] | None,
) -> CheckTables:
    plan, (m, n) = blocks.plan, blocks.plan.shape
    drawer = _Drawer(blocks, points)
    k, rules = drawer.k, drawer.boxes.rules

    # Sizes. The segments' table stays smaller than the points, and the outliers' entries are fewer
    # than those of the sample.
    nodes = k * (1 + len(rules[-1].nodes))
    wanted = np.clip(plan.evaluations / EVALUATIONS_PER_NODE / nodes, MIN_SAMPLE, MAX_SAMPLE)
    size = 1 << int(np.log2(wanted))
    edges = [find_segments(blocks, side) for side in (0, 1)]
    counts = [len(own) - 1 for own in edges]
    per_segment = 2 * int(np.clip(max(m + n, 1e5) / sum(counts) / 8, 2, 6))
    groups = int(np.clip(size // (per_segment * k), 16, 128))
    group_size = -(-(m + n) // groups)

    # The segment of each point, and the box and the entries of each segment. The last segment is
    # that of the padding.
    numbers = [blocks.orders[0], padded(m, group_size) + blocks.orders[1]]
    segment = np.full(padded(m, group_size) + padded(n, group_size), sum(counts), np.int32)
    segment[numbers[0]] = np.repeat(np.arange(counts[0]), np.diff(edges[0]))
    segment[numbers[1]] = np.repeat(counts[0] + np.arange(counts[1]), np.diff(edges[1]))
    kernel = sampler.formula.kernel
    boxes = [bound_segments(drawer.boxes, kernel, s, drawer.points[s], edges[s]) for s in (0, 1)]
    unbounded = np.zeros((k + 2, 1, k))
    unbounded[-1] = HUGE
    of_targets, of_sources = (drawer.draw_for_segments(s, edges[s], per_segment) for s in (0, 1))
    of_padding = _Drawn.empty(k, per_segment)

    none = np.zeros(0, np.int32)
    tables = CheckTables(
        segment=segment.reshape(-1, group_size),
        boxes=np.concatenate([*boxes, unbounded], 1),
        entries=none,
        partners=none,
        sample=none,
        tangent=survey.arguments.tangent[:-1],
        turns=survey.turns,
        mix=survey.arguments.mix,
        coincident=coincident,
        rules=rules,
        eps=6e-8 if plan.precision.single else 1e-16,
        shape=(m, n),
        dims=kernel.dims,
    )
    coordinates, evaluate = tables.join_points(np, points), sampler.make_evaluator(survey.arguments)

    def rate_importance(drawn: _Drawn) -> Float[np.ndarray, " n"]:
        """The squared error in wider boxes; in the near field, the squared size of the entry."""
        pairs = np.array([numbers[side][drawn.pairs[side]] for side in (0, 1)])
        is_far = Entries.view(drawn.table).stages.any()
        with np.errstate(all="ignore"):
            values, derivative = compute_residuals(
                HOST, tables, drawn.table, pairs, coordinates, evaluate, STRETCH if is_far else 1
            )
        found = values.error + derivative.error if is_far else values.size
        found = np.nan_to_num(found, nan=0, posinf=0)
        return (found / (found.max() or 1)) ** 2

    sample = drawer.draw_sample(size, rate_importance)
    partners = [numbers[1][of_targets.pairs[1]], numbers[0][of_sources.pairs[0]]]
    partners += [numbers[1][of_padding.pairs[1]], numbers[1][sample.pairs[1]]]
    return dataclasses.replace(
        tables,
        entries=np.vstack([v.table.T for v in (of_targets, of_sources, of_padding, sample)]),
        partners=np.concatenate(partners, dtype=np.int32),
        sample=numbers[0][sample.pairs[0]].astype(np.int32),
    )


class _Drawer:
    def __init__(self, blocks: Blocks, points: Points):
        self.blocks, self.boxes = blocks, LevelBoxes(blocks)
        self.points = [np.array(points[s].take(blocks.orders[s], 0).T, order="C") for s in (0, 1)]
        self.k = max(map(len, self.points))
        self.rng = np.random.default_rng(0)

    def draw_sample(self, size: int, rate_importance: Callable[[_Drawn], np.ndarray]) -> _Drawn:
        """Entries of the far field, for its error; of the near field, for the norm; and corners."""
        far, near = self.blocks.far_groups, self.blocks.near_groups
        chances = [_cumulative_chances(points) for points in self.points]
        candidates, parts = max(CANDIDATES, 2 * size), []
        for groups, count in [(far, size), (near, size // 8)]:
            if groups:
                each = -(-candidates // len(groups))
                drawn = _Drawn.join([self._draw_entries(g, chances, each) for g in groups])
                parts.append(self._resample(drawn, rate_importance(drawn), count))
        if far and len(self.blocks.groups) > 1:
            # A kink that moves enters blocks at their corners, and spoils few entries at first.
            each = -(-candidates // len(far))
            drawn = _Drawn.join([self._draw_corners(group, each) for group in far])
            parts.append(drawn.take(np.resize(np.argsort(-rate_importance(drawn)), size // 2)))
        return _Drawn.join(parts)

    def draw_for_segments(self, side: int, edges: Indices, per_segment: int) -> _Drawn:
        """Entries in the row or column of each segment's first point. Even ones test the leaf.

        The groups of blocks that hold a segment take turns, since each adds about as much error.
        """
        first, groups = edges[:-1], self.blocks.far_groups
        out = _Drawn.empty(self.k, len(first) * per_segment)
        holders = [find_blocks_holding(group, side, first) for group in groups]
        is_held = np.array([v.size > 0 for v in holders]).reshape(-1, len(first))
        rank, group_count = np.cumsum(is_held, 0) - 1, np.maximum(is_held.sum(0), 1)
        start = self.rng.integers(group_count)
        turn = (np.arange(per_segment) // 2 + start[:, None]) % group_count[:, None]
        for g, (group, holder) in enumerate(zip(groups, holders, strict=True)):
            places = np.flatnonzero(is_held[g][:, None] & (turn == rank[g][:, None]))
            segment = places // per_segment
            count = holder.size[segment]
            block = holder.blocks[holder.start[segment] + self.rng.integers(count)]
            low, width = group.ranges[1 - side][:, block]
            own, partner = first[segment], low + self.rng.integers(width)
            pairs = np.array([partner, own] if side else [own, partner])
            share_of_row = count * width / self.blocks.plan.shape[1 - side]
            weight = share_of_row * group_count[segment] / per_segment
            for stage, some in [(Stage.LEAF, places % 2 == 0), (Stage.ABOVE_LEAF, places % 2 == 1)]:
                stage, box_side = (stage, side) if side in group.sides else (Stage.RANDOM, None)
                drawn = self._describe(
                    group, block[some], pairs[:, some], weight[some], stage, box_side
                )
                out.table[:, places[some]], out.pairs[:, places[some]] = drawn
        return out

    def _resample(self, drawn: _Drawn, importance: Float[np.ndarray, " n"], count: int) -> _Drawn:
        """At a high order, one entry in 100,000 can hold nearly all the error. So a third of the
        entries are picked evenly over the matrix, a third as they were drawn, and a third by their
        importance. Their weights make up for that.
        """
        entries = Entries.view(drawn.table)
        by_importance = entries.weight * np.maximum(entries.stages, 1) * importance
        thirds = np.array([entries.weight, entries.weight > 0, by_importance]) + 1e-60
        expected = count * (thirds / thirds.sum(1, keepdims=True)).mean(0)
        entries.weight[:] /= expected
        # Even steps through the sorted candidates leave no kind out.
        order, steps = np.argsort(importance), np.arange(count) + self.rng.random(count)
        return drawn.take(order[np.searchsorted(np.cumsum(expected[order])[:-1], steps)])

    def _draw_entries(self, group: PackedGroup, chances: Sequence[np.ndarray], n: int) -> _Drawn:
        """Random entries. `chances` are running sums over the points of each side."""
        first, end = np.moveaxis(np.cumsum(group.ranges, 1), 1, 0)
        masses = np.array([chances[s][end[s]] - chances[s][first[s]] for s in (0, 1)])
        total = np.cumsum(masses.prod(0))
        block = np.searchsorted(total[:-1], (np.arange(n) + self.rng.random(n)) / n * total[-1])
        pairs, weight = np.zeros((2, n), int), np.full(n, total[-1] / n)
        for side, running in enumerate(chances):
            # The ends of a cluster's range are two of its corners, so they are favoured.
            u, low, high = self.rng.random(n), first[side, block], end[side, block]
            place = running[low] + np.sin(np.pi / 2 * u) ** 2 * masses[side, block]
            point = np.clip(np.searchsorted(running, place, "right") - 1, low, high - 1)
            density = (running[point + 1] - running[point]) / (np.pi / 2 * np.sin(np.pi * u))
            pairs[side] = point
            weight /= density * (len(running) - 1)
        return self._describe(group, block, pairs, weight, Stage.RANDOM)

    def _draw_corners(self, group: PackedGroup, most: int) -> _Drawn:
        """Entries between the outermost points of blocks. Each stands for itself alone."""
        corners = [2 ** min(len(points), 3) for points in self.points]
        shape = group.rows.shape[1], *corners
        total = int(np.prod(shape))
        chosen = self.rng.choice(total, min(total, most), replace=False)
        block, *corner = np.unravel_index(chosen, shape)
        pairs = np.array(
            [_find_corners(self.points[s], group.ranges[s][:, block], corner[s]) for s in (0, 1)]
        )
        weight = np.full(len(block), 1 / np.prod(self.blocks.plan.shape, dtype=float))
        return self._describe(group, block, pairs, weight, Stage.COUPLING)

    def _describe(
        self,
        group: PackedGroup,
        block: Indices,
        pairs: Int[np.ndarray, "2 n"],
        weight: Float[np.ndarray, " n"],
        stage: Stage,
        side: int | None = None,
    ) -> _Drawn:
        """Gives each entry the box of one stage, on `side` or on a random one that has nodes."""
        out = _Drawn(_Drawn.empty(self.k, len(block)).table, pairs)
        entries = Entries.view(out.table)
        entries.weight[:] = weight
        sides = group.sides if side is None else [side]
        if not sides:
            return out
        side_of_entry = self.rng.choice(sides, len(block))
        for side in sides:
            some = np.flatnonzero(side_of_entry == side)
            rows = group.rows[side, block[some]]
            path = self.blocks.find_path(side, group.levels[side], rows, pairs[side, some])
            depth, stands_for = self._choose_depth(stage, len(path), len(some))
            entries.side[some] = side
            entries.stages[some] = stands_for * len(sides)
            for k, (level, rows) in enumerate(path):
                self._fill_boxes(entries, some[depth == k], side, level, rows[depth == k])
        return out

    def _choose_depth(self, stage: Stage, levels: int, n: int) -> tuple[Indices, int]:
        """A level on each entry's path, and for how many it stands."""
        if stage is Stage.COUPLING or levels == 1:
            return np.zeros(n, int), 1
        if stage is Stage.RANDOM:
            return self.rng.integers(levels, size=n), levels
        # Each of these two kinds is half of a segment's entries.
        if stage is Stage.LEAF:
            return np.full(n, levels - 1), 2
        return self.rng.integers(levels - 1, size=n), 2 * (levels - 1)

    def _fill_boxes(
        self, entries: Entries, places: Indices, side: int, number: int, rows: Indices
    ) -> None:
        level = self.blocks.node_level(side, number)
        boxes, clusters = self.boxes.of_level(side, number), level.cluster[rows]
        d = boxes.middle.shape[1]
        entries.middle[:d, places] = boxes.middle[clusters].T
        entries.radius[:d, places] = boxes.radius[clusters].T
        entries.rule[:d, places] = boxes.rule[clusters].T
        entries.frame[:d, :d, places] = np.moveaxis(boxes.frame[clusters], 0, -1)
        if level.direction is not None:
            entries.directed[places] = 1
            entries.direction[: level.direction.shape[1], places] = level.direction[rows].T


def _find_corners(
    points: Float[np.ndarray, "d points"], ranges: Int[np.ndarray, "2 n"], corner: Indices
) -> Indices:
    """In each range, the point that lies furthest towards a `corner` of the first three axes."""
    points = points[:3]
    extent = np.ptp(points, axis=1)
    signs = 2 * np.indices([2] * len(points)).reshape(len(points), -1).T - 1
    keys, back = np.unique((ranges[0] << 32) + ranges[0] + ranges[1], return_inverse=True)
    edges = np.column_stack(np.divmod(keys, 1 << 32)).ravel()
    found = np.zeros(len(corner), int)
    for number, direction in enumerate(signs / np.where(extent > 0, extent, 1)[None]):
        along = direction @ points
        along = np.append(along, along[0]) - along.min()  # one more, since a range may end last
        # `reduceat` has no argmax, so each value carries its index in its low bits.
        tagged = (along * (2**30 / (along.max() or 1))).astype(np.int64) << 32
        best = np.maximum.reduceat(tagged | np.arange(len(along)), edges)[::2]
        found[corner == number] = best[back[corner == number]] & (2**32 - 1)
    return found


def _cumulative_chances(points: Float[np.ndarray, "d n"]) -> Float[np.ndarray, " n+1"]:
    """Bands are widest in the corners of the domain. So a third of the chance lies evenly, and in
    the rest each tenfold step from the outermost points inwards is about as likely.
    """
    step = max(points.shape[1] // 4096, 1)
    low, high = points.min(1, keepdims=True), points.max(1, keepdims=True)
    offsets = (points[:, ::step] - (low + high) / 2) / np.where(high > low, high - low, 1)
    closeness = -np.sum(offsets**2, 0)
    share_further_out = np.searchsorted(np.sort(closeness), closeness) / len(closeness)
    favour = 1 / (share_further_out + OUTERMOST_SHARE)
    chances = np.repeat(1 + 2 * favour / favour.mean(), step)[: points.shape[1]]
    return np.append(0, np.cumsum(chances))
