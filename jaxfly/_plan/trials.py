"""Draws the trials with which `_apply.watch` follows a plan."""

import itertools

import numpy as np
from jaxtyping import Float

from .._apply.tables import padded
from .._apply.watch import HUGE, Homes, Start, Trial, Watch
from .basis import Basis, Name, Table, row_keys
from .odds import Odds
from .planner import Draft
from .points import int32
from .ranges import Indices
from .survey import Points

FEWEST, MOST = 4, 12  # trials for each piece
SAMPLE = 768  # trials that stand for the whole matrix, from each side
CANDIDATES = 1 << 13  # for those, shared among the axes
STEEP = 10.0  # about how much the squared error grows with each node that is missing
REACH = 3  # times the half diagonal of a point's box


def watch_for(draft: Draft, points: Points, magnitude: float, lifted: tuple[int, int]) -> Watch:
    """A watch that has seen nothing yet. `lifted` counts the axes of tables on each side.

    Sizes are rounded up, so that like plans share a compiled program.
    """
    maker, trees = _Maker(draft, points), draft.problem.trees
    # Trials may take a small part of the work of an apply.
    groups = 16 << int(np.clip(np.log2(draft.plan.evaluations / 1e7), 0, 2))
    edges = [maker.edges(side) for side in (0, 1)]
    counts = [len(own) - 1 for own in edges]
    # Their table stays smaller than the points.
    trials = 2 * int(
        np.clip(max(sum(draft.plan.shape), 1e5) / sum(counts) / 8, FEWEST / 2, MOST / 2)
    )
    pieces, homes, drawn = [], [], []
    for side, (tree, first) in enumerate(zip(trees, (0, counts[0]), strict=True)):
        order, sizes = tree.point_order, np.diff(edges[side]) * tree.group
        piece = np.full(padded(len(order), groups), sum(counts), np.int32)
        piece[order] = first + np.repeat(np.arange(counts[side]), sizes)
        pieces.append(piece.reshape(-1, groups))
        homes.append(maker.homes(side, edges[side][:-1], lifted[side], first, sum(counts)))
        drawn.append(maker.trials(side, edges[side][:-1], trials))
    numbers, values = (
        _rounded(np.concatenate([np.column_stack(v[part]) for v in drawn]), trials)
        for part in (slice(2), slice(2, None))
    )
    sample = np.concatenate([maker.sample(side, edges[side]) for side in (0, 1)]).T
    tables = [table for basis in draft.bases for table in basis.tables.values()]
    most = padded(1 + max(max(table.orders) for table in tables))
    rules = np.zeros((most, 2, most))
    for q in {1, *(q for table in tables for q in table.orders)}:
        rules[q, :, :q] = draft.problem.scheme(q).nodes, draft.problem.scheme(q).weights
    return Watch(
        (pieces[0], pieces[1]),
        (homes[0], homes[1]),
        numbers.reshape(-1, trials, 2),
        values.reshape(-1, trials, values.shape[1]),
        (int32(sample[:3]), np.ascontiguousarray(sample[3:])),
        _rounded(np.concatenate(maker.boxes)),
        rules,
        np.array(magnitude),
        np.zeros(len(Start._fields)),
        draft.plan.shape,
        draft.plan.precision,
    )


def _size_above(n: int) -> int:
    step = max(min(1 << n.bit_length(), 4096), 256)
    return padded(n + 1, step)


def _rounded(table: np.ndarray, unit: int = 1) -> np.ndarray:
    spare = unit * _size_above(len(table) // unit) - len(table)
    return np.pad(table, [(0, spare)] + [(0, 0)] * (table.ndim - 1))


class _Maker:
    def __init__(self, draft: Draft, points: Points):
        self.draft, self.trees, self.points = draft, draft.problem.trees, points
        self.rng = np.random.default_rng(0)
        self.corners = [
            Odds.of_corners(own[tree.order * tree.group])
            for own, tree in zip(points, self.trees, strict=True)
        ]
        self.k = max(len(tree.room) for tree in self.trees)
        self.boxes: list[Float[np.ndarray, "boxes k 3+k"]] = []
        self._first: dict[tuple[int, Name], tuple[int, Indices]] = {}

    def _clusters(self, side: int) -> list[tuple[int, Indices, bool]]:
        """Coarsest first: a level, the clusters that take part, and whether those have nodes."""
        found = [(t.level, t.rows.clusters, True) for t in self.draft.bases[side].tables.values()]
        found += [
            (pairs.levels[side], pairs.clusters[side], False)
            for pairs, orders in self.draft.rounds
            if orders[side] is None
        ]
        return sorted(((a, np.unique(c), n) for a, c, n in found), key=lambda v: (v[0], v[2]))

    def edges(self, side: int) -> Indices:
        """Of the pieces, as elements in the tree's order."""
        tree = self.trees[side]
        ends = [tree.starts(level)[[c, c + 1]].ravel() for level, c, _ in self._clusters(side)]
        return np.unique(np.concatenate([[0, tree.size], *ends]))

    def homes(
        self, side: int, first: Indices, lifted: int, before: int, pieces: int
    ) -> tuple[Homes, ...]:
        """Of the pieces that begin at `first`, which come after `before` of all `pieces`."""
        tree, d, n = self.trees[side], len(self.trees[side].room), _size_above(pieces)
        middle, radius = np.zeros((n, d)), np.full((n, d), np.inf)
        frame = np.tile(np.eye(d), (n, 1, 1))
        for level, clusters, has_nodes in self._clusters(side):
            own = tree.containing(level, first)
            inside = np.flatnonzero(np.isin(own, clusters))
            boxes, at = (
                (tree.boxes if has_nodes else tree.hulls)(level).take(own[inside]),
                before + inside,
            )
            middle[at], radius[at] = (boxes.lo + boxes.hi) / 2, boxes.radius
            if boxes.frame is not None:
                frame[at] = boxes.frame
        # Along a flat axis, any move is a large one.
        scale, reach = 1 / np.maximum(radius, 1 / HUGE), np.full((n, d), HUGE**2)
        diagonal = np.linalg.norm(radius[:, : d - lifted], axis=1)
        if self.draft.near.size or len(self.draft.rounds) > 1:
            # A box around one point says nothing about the distance to its partners.
            diagonal = np.maximum(diagonal, np.median(diagonal[np.isfinite(diagonal)]))
            known = np.isfinite(diagonal) & (diagonal > 0)
            reach[known, : d - lifted] = REACH * diagonal[known, None] * scale[known, : d - lifted]
        return tuple(
            Homes(
                middle[:, k],
                scale[:, k],
                reach[:, k],
                tuple(frame[:, k].T) if tree.turned else None,
            )
            for k in range(d)
        )

    def _box(self, side: int, table: Table, clusters: Indices) -> Indices:
        if (side, table.name) not in self._first:
            used, d = np.unique(table.rows.clusters), len(table.orders)
            boxes = self.trees[side].boxes(table.level).take(used)
            rows = np.zeros((len(used), self.k, 3 + self.k))
            rows[:, :d, 0], rows[:, :d, 1] = (boxes.lo + boxes.hi) / 2, boxes.radius
            rows[:, :, 2] = [*table.orders, *[1] * (self.k - d)]
            rows[:, :d, 3 : 3 + d] = np.eye(d) if boxes.frame is None else boxes.frame
            self._first[side, table.name] = sum(map(len, self.boxes)), used
            self.boxes.append(rows)
        first, used = self._first[side, table.name]
        return first + np.searchsorted(used, clusters)

    def trials(self, side: int, first: Indices, trials: int, corners: bool = False) -> Trial:
        """The rounds that hold a piece take turns, since each scale adds about as much error."""
        tree, other, rounds = self.trees[side], self.trees[1 - side], self.draft.rounds
        n, order = len(first) * trials, other.point_order
        out = Trial._make([*np.zeros((2, n), np.int32), *np.zeros((4, n)), np.zeros((n, self.k))])
        blocks, spans = [np.argsort(r.pairs.clusters[side], kind="stable") for r in rounds], []
        for (pairs, _), own in zip(rounds, blocks, strict=True):
            cluster = tree.containing(pairs.levels[side], first)
            spans.append(np.searchsorted(pairs.clusters[side][own], [cluster, cluster + 1]))
        odds = self.corners[1 - side] if corners else Odds.even(other.size)
        held = np.array([end > begin for begin, end in spans])
        rank, count = np.cumsum(held, 0) - 1, np.maximum(held.sum(0), 1)
        turn = (np.arange(trials) // 2 + self.rng.integers(count)[:, None]) % count[:, None]
        for r, ((pairs, _), rows) in enumerate(zip(rounds, self.draft.rows, strict=True)):
            at = np.flatnonzero(held[r][:, None] & (turn == rank[r][:, None]))
            piece = at // trials
            theirs = pairs.clusters[1 - side][blocks[r]]
            low, high = other.starts(pairs.levels[1 - side])[np.stack([theirs, theirs + 1])]
            place, weight = odds.of_ranges(low, high).draw(self.rng, *spans[r][:, piece])
            partner, more = odds.draw(self.rng, low[place], high[place], corners)
            block, member = blocks[r][place], self.rng.integers(other.group, size=len(at))
            out.partner[at] = order[partner * other.group + member]
            out.share[at] = weight * more / other.size * count[piece] / trials
            # A side that takes part with its points tries the other's stages, and so does that one.
            tried, elements = (side, first[piece]) if rows[side] else (1 - side, partner)
            name, keys = rows[tried] or ((0, 0), block)
            self._stages(out, at, self.draft.bases[tried], name, keys[block], elements)
            out.stages[at] /= 1 if all(rows) else 2
        return out

    def sample(self, side: int, edges: Indices) -> Float[np.ndarray, "trials 7+k"]:
        """Trials that stand for the whole matrix, as in `Watch.sample`.

        At a high order, one entry in 100,000 can hold nearly all the error. So a third of the
        trials lie evenly, a third near corners, and a third where the fewest nodes are to spare.
        """
        tree, odds, n = self.trees[side], self.corners[side], CANDIDATES // self.k // 2
        every = np.zeros(n, int), np.full(n, len(edges) - 1)
        piece, weight = odds.of_ranges(edges[:-1], edges[1:]).draw(self.rng, *every)
        element, more = odds.draw(self.rng, edges[piece], edges[piece + 1], True)
        drawn = self.trials(side, element, 2, True)
        own = tree.point_order[element * tree.group + self.rng.integers(tree.group, size=n)]
        pairs = [np.repeat(own, 2), drawn.partner][:: -1 if side else 1]
        share = drawn.share * np.repeat(weight * more, 2) / tree.size / n
        hardness = drawn.stages * STEEP ** self._missing(drawn, pairs)
        thirds = np.array([share, share > 0, share * hardness]) + HUGE**-4
        chance = (thirds / thirds.sum(1, keepdims=True)).mean(0) * SAMPLE
        # Even steps through the candidates, easiest first, leave no kind out.
        order, steps = np.argsort(hardness), np.arange(SAMPLE) + self.rng.random(SAMPLE)
        kept = order[np.searchsorted(np.cumsum(chance[order])[:-1], steps)]
        return np.column_stack([*pairs, *drawn._replace(share=share / chance)[1:]])[kept]

    def _missing(self, drawn: Trial, pairs: list[Indices]) -> Float[np.ndarray, " n"]:
        """How many more nodes each trial needs than it has, on its worst axis."""
        boxes, worst = np.concatenate(self.boxes), np.full(len(drawn.box), -np.inf)
        for side, directed in itertools.product((0, 1), (False, True)):
            at = np.flatnonzero((drawn.side == side) & (drawn.directed == directed))
            own, partner = (self.points[s][pairs[s][at]].T for s in (side, 1 - side))
            reference = drawn.direction[at, : len(partner)].T
            for k in range(len(own)):
                (middle, radius, order), frame = np.split(boxes[drawn.box[at], k].T, [3])
                along = frame[: len(own)]
                centre = own + (middle - (along * own).sum(0)) * along
                lines = np.concatenate([centre, radius * along, partner, reference])
                need = self.draft.problem.probe.along(side, lines, directed, 0)
                worst[at] = np.maximum(worst[at], np.where(radius > 0, need - order, -np.inf))
        return np.minimum(worst, 2)

    def _stages(
        self, out: Trial, at: Indices, basis: Basis, name: Name, keys: Indices, elements: Indices
    ) -> None:
        """Every other trial takes the leaf, which a point leaves first."""
        way = [basis.tables[name]]
        while way[-1].step:
            way.append(basis.tables[way[-1].step.to])
        above = len(way) - 1
        chosen = np.where(at % 2, self.rng.integers(max(above, 1), size=len(at)), above)
        out.stages[at] = np.where(at % 2, 2 * above, 2) if above else 1
        for k, table in enumerate(way):
            row, here = table.find(keys), chosen == k
            rows = table.rows.take(row[here])
            out.box[at[here]] = self._box(basis.side, table, rows.clusters)
            out.side[at[here]], out.directed[at[here]] = basis.side, table.directed
            if table.directed and here.any():
                out.direction[at[here], : len(basis.other.room)] = basis.references(rows.directions)
            if table.step:
                clusters = basis.tree.containing(table.step.to[0], elements)
                keys = row_keys(clusters, table.step.directions[row])
