"""Draws the trials with which `_apply.watch` follows a plan."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._apply.tables import padded
from .._apply.watch import Frames, Sums, Trials, Watch
from .basis import Basis, Name, Table, row_keys
from .boxes import Boxes
from .planner import Draft
from .points import int32
from .ranges import Indices

TRIALS = 12  # for each piece
REACH = 3  # times the half diagonal of a point's box


class _Drawn(NamedTuple):
    """`Trials`, while they are filled in."""

    partner: Int[np.ndarray, " trials"]
    box: Int[np.ndarray, " trials"]
    direction: Float[np.ndarray, "k trials"]
    share: Float[np.ndarray, " trials"]
    stages: Float[np.ndarray, " trials"]


def watch_for(draft: Draft, magnitude: float, lifted: tuple[int, int]) -> Watch:
    """A watch that has seen nothing yet. `lifted` counts the axes of tables on each side.

    Sizes are rounded up, so that like plans share a compiled program.
    """
    maker, trees = _Maker(draft), draft.problem.trees
    edges = [maker.edges(side) for side in (0, 1)]
    reach = [maker.homes(side, edges[side][:-1], lifted[side]) for side in (0, 1)]
    drawn = [maker.trials(side, edges[side][:-1]) for side in (0, 1)]
    pieces = []
    for tree, own, first in zip(trees, edges, (0, len(reach[0])), strict=True):
        pieces.append(np.empty(tree.size * tree.group, np.int32))
        pieces[-1][tree.point_order] = first + np.repeat(
            range(len(own) - 1), np.diff(own) * tree.group
        )

    most = padded(1 + max(max(t.orders) for basis in draft.bases for t in basis.tables.values()))
    nodes, weights = np.zeros((2, most, most))
    for q in np.unique(np.concatenate([frames.order.ravel() for frames in maker.boxes])).tolist():
        nodes[:q, q], weights[:q, q] = (
            draft.problem.scheme(q).nodes,
            draft.problem.scheme(q).weights,
        )
    # Trials may take a small part of the work of an apply.
    picks = 32 << int(np.clip(np.log2(draft.plan.evaluations / 1e7), 0, 2))
    places = [((np.arange(picks) + maker.rng.random(picks)) / picks) for _ in trees]
    orders = [tree.point_order for tree in trees]
    tables = (_joined(v, TRIALS) for v in zip(*drawn, strict=True))
    zero = np.zeros(())
    return Watch(
        (pieces[0], pieces[1]),
        int32(np.array([o[(t * len(o)).astype(int)] for o, t in zip(orders, places, strict=True)])),
        Frames(*map(_joined, zip(*(vars(v).values() for v in maker.boxes), strict=True))),
        _joined(reach),
        Trials(*(v.reshape(*v.shape[:-1], -1, TRIALS) for v in tables)),
        nodes,
        weights,
        np.array(magnitude),
        Sums(zero, zero, zero),
        zero,
        zero,
        any(tree.turned for tree in trees),
        draft.plan.precision,
    )


def _joined(arrays: tuple | list, unit: int = 1) -> np.ndarray:
    """Along the last axis, filled up to a power of two of `unit`."""
    whole = np.concatenate(arrays, -1)
    size = unit * max(1 << (whole.shape[-1] // unit - 1).bit_length(), 256)
    return np.pad(whole, [(0, 0)] * (whole.ndim - 1) + [(0, size - whole.shape[-1])])


class _Maker:
    def __init__(self, draft: Draft):
        self.draft, self.trees, self.rng = draft, draft.problem.trees, np.random.default_rng(0)
        self.k = max(len(tree.room) for tree in self.trees)
        self.boxes: list[Frames] = []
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

    def homes(self, side: int, first: Indices, lifted: int) -> Float[np.ndarray, " pieces"]:
        """Adds the smallest box of each piece, and returns the squares of their reach."""
        tree, d = self.trees[side], len(self.trees[side].room)
        lo, frame = np.full((len(first), d), -1e18), np.tile(np.eye(d), (len(first), 1, 1))
        hi = -lo
        for level, clusters, has_nodes in self._clusters(side):
            own = tree.containing(level, first)
            inside = np.isin(own, clusters)
            boxes = (tree.boxes if has_nodes else tree.hulls)(level).take(own[inside])
            lo[inside], hi[inside] = boxes.lo, boxes.hi
            if boxes.frame is not None:
                frame[inside] = boxes.frame
        self._add(side, Boxes(lo, hi, frame), (1,) * d, False)
        reach = np.sum(((hi - lo) / 2)[:, : d - lifted] ** 2, 1)
        # A box around one point says nothing about the distance to its partners.
        reach = REACH**2 * np.maximum(reach, np.median(reach))
        smooth = not self.draft.near.size and len(self.draft.rounds) == 1
        return np.where(smooth | (reach == 0), 1e37, np.minimum(reach, 1e37))

    def _add(self, side: int, boxes: Boxes, orders: tuple[int, ...], directed: bool) -> int:
        """Returns the number of the first of these boxes."""
        (n, d), k = boxes.lo.shape, self.k
        frame, (middle, radius), order = np.zeros((k, k, n)), np.zeros((2, k, n)), np.ones((k, n))
        frame[:d, :d] = (
            np.eye(d)[..., None] if boxes.frame is None else np.moveaxis(boxes.frame, 0, 2)
        )
        middle[:d], radius[:d], order[:d] = (
            (boxes.lo + boxes.hi).T / 2,
            boxes.radius.T,
            np.array(orders)[:, None],
        )
        sides = np.full(n, side, np.int32)
        self.boxes.append(Frames(sides, np.full(n, directed), frame, middle, radius, int32(order)))
        return sum(len(frames.side) for frames in self.boxes[:-1])

    def _box(self, side: int, table: Table, clusters: Indices) -> Indices:
        if (side, table.name) not in self._first:
            used = np.unique(table.rows.clusters)
            boxes = self.trees[side].boxes(table.level).take(used)
            self._first[side, table.name] = (
                self._add(side, boxes, table.orders, table.directed),
                used,
            )
        first, used = self._first[side, table.name]
        return first + np.searchsorted(used, clusters)

    def trials(self, side: int, first: Indices) -> _Drawn:
        """The rounds that hold a piece take turns, since each scale adds about as much error."""
        tree, other, rounds = self.trees[side], self.trees[1 - side], self.draft.rounds
        n, order = len(first) * TRIALS, other.point_order
        out = _Drawn(
            *np.zeros((2, n), np.int32), np.zeros((self.k, n)), *np.zeros((2, n), np.float32)
        )
        blocks, spans = [np.argsort(r.pairs.clusters[side], kind="stable") for r in rounds], []
        for (pairs, _), own in zip(rounds, blocks, strict=True):
            cluster = tree.containing(pairs.levels[side], first)
            spans.append(np.searchsorted(pairs.clusters[side][own], [cluster, cluster + 1]))
        held = np.array([end > begin for begin, end in spans])
        rank, count = np.cumsum(held, 0) - 1, np.maximum(held.sum(0), 1)
        turn = (np.arange(TRIALS) // 2 + self.rng.integers(count)[:, None]) % count[:, None]
        for r, ((pairs, _), rows) in enumerate(zip(rounds, self.draft.rows, strict=True)):
            at = np.flatnonzero(held[r][:, None] & (turn == rank[r][:, None]))
            piece = at // TRIALS
            begin, end = spans[r][:, piece]
            block = blocks[r][self.rng.integers(begin, end)]
            starts, theirs = other.starts(pairs.levels[1 - side]), pairs.clusters[1 - side][block]
            partner = self.rng.integers(starts[theirs], starts[theirs + 1])
            out.partner[at] = order[
                partner * other.group + self.rng.integers(other.group, size=len(at))
            ]
            size = (starts[theirs + 1] - starts[theirs]) / other.size
            out.share[at] = (end - begin) * size * count[piece] / TRIALS
            # A side that takes part with its points tries the other's stages, and so does that one.
            tried, elements = (side, first[piece]) if rows[side] else (1 - side, partner)
            name, keys = rows[tried] or ((0, 0), block)
            self._stages(out, at, self.draft.bases[tried], name, keys[block], elements)
            out.stages[at] /= 1 if all(rows) else 2
        return out

    def _stages(
        self, out: _Drawn, at: Indices, basis: Basis, name: Name, keys: Indices, elements: Indices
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
            if table.directed and here.any():
                out.direction[: len(basis.other.room), at[here]] = basis.references(
                    rows.directions
                ).T
            if table.step:
                clusters = basis.tree.containing(table.step.to[0], elements)
                keys = row_keys(clusters, table.step.directions[row])
