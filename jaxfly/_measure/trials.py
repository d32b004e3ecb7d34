"""Draws the tables of the check from a plan's blocks."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _tunables as tune
from .._apply.interpolation import Rule
from .._apply.tables import NodeLevel, padded
from .._cluster.ranges import Indices, Pieces
from .._cluster.tree import expand
from .blocks import Blocks, Round
from .check import HUGE, Check, Trial, tried
from .sampler import Arguments, Sampler
from .survey import Points

_CONSTANT = Rule((0.0,), (1.0,))  # for the axes that a grid leaves out


class _Drawn(NamedTuple):
    """Some trials, and their targets and sources in the tree's order."""

    table: Float[np.ndarray, "fields n"]
    points: Int[np.ndarray, "2 n"]

    @staticmethod
    def joined(parts: Sequence["_Drawn"]) -> "_Drawn":
        return _Drawn(*(np.concatenate(v, 1) for v in zip(*parts, strict=True)))

    def take(self, which: np.ndarray) -> "_Drawn":
        return _Drawn(self.table[:, which], self.points[:, which])


class Drawer:
    """`tabled` counts the last axes of each side, which hold values from tables."""

    def __init__(self, blocks: Blocks, points: Points, tabled: Sequence[int]):
        self.blocks, self.points, self.tabled, plan = blocks, points, tabled, blocks.plan
        self.sorted = [
            np.array(p.take(o, 0).T, order="C") for p, o in zip(points, blocks.orders, strict=True)
        ]
        self.rng, self.k = np.random.default_rng(0), max(map(len, self.sorted))
        self.far = [r for r in blocks.rounds if not r.is_near]
        levels = [v for basis in plan.bases for v in basis.levels.values()]
        rules = [r for v in levels if isinstance(v, NodeLevel) for r in v.grid.rules]
        self.rules = tuple(sorted(dict.fromkeys([_CONSTANT, *rules]), key=lambda r: len(r.nodes)))
        self._boxes = functools.cache(self._frames)

    def check(
        self,
        sampler: Sampler,
        given: Arguments,
        coincident: Bool[np.ndarray, " N"] | None,
        guarded: bool,
    ) -> Check:
        """One that has measured nothing yet."""
        eps, evaluate = 6e-8 if self.blocks.plan.precision.single else 1e-16, sampler.on(given)
        (m, n), work = self.blocks.plan.shape, self.blocks.plan.evaluations
        nodes = self.k * (1 + len(self.rules[-1].nodes))
        size = 1 << int(
            np.log2(np.clip(work / tune.CHECK_SHARE / nodes, tune.FEWEST_TRIALS, tune.MOST_TRIALS))
        )
        edges = [self._edges(side) for side in (0, 1)]
        counts = [len(own) - 1 for own in edges]
        # The pieces' table stays smaller than the points, and the outliers' trials than the sample.
        each = 2 * int(np.clip(max(m + n, 1e5) / sum(counts) / 8, 2, 6))
        rows = -(-(m + n) // int(np.clip(size // (each * self.k), 16, 128)))
        piece = np.full(padded(m, rows) + padded(n, rows), sum(counts), np.int32)
        numbers = [self.blocks.orders[0], padded(m, rows) + self.blocks.orders[1]]
        for side, first in enumerate((0, counts[0])):
            piece[numbers[side]] = first + np.repeat(np.arange(counts[side]), np.diff(edges[side]))
        boundless = np.zeros((self.k + 2, 1, self.k))
        boundless[-1] = HUGE
        homes = np.concatenate([*map(self._homes, (0, 1), edges), boundless], 1)
        own = [self._of_pieces(side, edges[side][:-1], each) for side in (0, 1)]
        own.append(_Drawn(np.zeros((len(own[0].table), each)), np.zeros((2, each), int)))
        dims = len(self.sorted[0]), len(self.sorted[1])
        empty = np.zeros(0, np.int32)
        check = Check(
            piece.reshape(-1, rows), homes, empty, empty, empty, given.tangent, given.mix,
            np.zeros(4), coincident, self.rules, eps, guarded, (m, n), dims,
        )  # fmt: skip
        joined = check.joined(np, self.points)

        def hardness(drawn: _Drawn) -> np.ndarray:
            pairs = np.array([numbers[side][drawn.points[side]] for side in (0, 1)])
            stretch = tune.STRETCH if drawn.table[1].any() else 1
            with np.errstate(all="ignore"):
                (miss, size), (slip, _) = tried(
                    np, check, drawn.table, pairs, joined, evaluate, stretch
                )
            found = np.nan_to_num(miss + slip if stretch > 1 else size, nan=0, posinf=0)
            return (found / (found.max() or 1)) ** 2

        sample = self._sample(size, hardness)
        partners = [numbers[1 - s % 2][v.points[1 - s % 2]] for s, v in enumerate(own)]
        return dataclasses.replace(
            check,
            trials=np.concatenate([v.table.T for v in (*own, sample)]),
            partners=np.concatenate([*partners, numbers[1][sample.points[1]]], dtype=np.int32),
            sample=numbers[0][sample.points[0]].astype(np.int32),
        )

    def _sample(self, size: int, hardness: Callable[[_Drawn], np.ndarray]) -> _Drawn:
        """Trials that stand for the whole matrix; then entries of the near field, for its norm."""
        odds = [_corner_odds(points) for points in self.sorted]
        near, parts = [r for r in self.blocks.rounds if r.is_near], []
        for rounds, count in [(self.far, size), (near, size // 8)]:
            if rounds:
                each = -(-max(tune.CANDIDATES, 2 * size) // len(rounds))
                drawn = _Drawn.joined([self._entries(r, odds, each) for r in rounds])
                parts.append(self._picked(drawn, hardness(drawn), count))
        if self.far and len(self.blocks.rounds) > 1:
            # A kink that moves enters blocks at their corners, and spoils a few entries at first.
            each = -(-max(tune.CANDIDATES, 2 * size) // len(self.far))
            drawn = _Drawn.joined([self._corners(r, each) for r in self.far])
            parts.append(drawn.take(np.resize(np.argsort(-hardness(drawn)), size // 2)))
        return _Drawn.joined(parts)

    def _picked(self, drawn: _Drawn, hardness: np.ndarray, count: int) -> _Drawn:
        """At a high order, one entry in 100,000 can hold nearly all the error. So a third of the
        trials lie evenly, a third as they were drawn, and a third where they are hardest.
        """
        share, stages = drawn.table[:2]
        thirds = np.array([share, share > 0, share * np.maximum(stages, 1) * hardness]) + HUGE**-4
        chance = (thirds / thirds.sum(1, keepdims=True)).mean(0) * count
        # Even steps through the candidates, easiest first, leave no kind out.
        order, steps = np.argsort(hardness), np.arange(count) + self.rng.random(count)
        share /= chance
        return drawn.take(order[np.searchsorted(np.cumsum(chance[order])[:-1], steps)])

    def _entries(self, round_: Round, odds: Sequence[np.ndarray], n: int) -> _Drawn:
        """Random entries of a round. `odds` are running sums over the points of each side."""
        first, end = np.moveaxis(np.cumsum(round_.ranges, 1), 1, 0)
        spans = np.array(
            [total[b] - total[a] for total, a, b in zip(odds, first, end, strict=True)]
        )
        mass = np.cumsum(spans.prod(0))
        block = np.searchsorted(mass[:-1], (np.arange(n) + self.rng.random(n)) / n * mass[-1])
        points, share = np.zeros((2, n), int), np.full(n, mass[-1] / n)
        for side, total in enumerate(odds):
            # In a tree's order the ends of a cluster are two of its corners, so they are favoured.
            u, low, high = self.rng.random(n), first[side, block], end[side, block]
            at = total[low] + np.sin(np.pi / 2 * u) ** 2 * spans[side, block]
            points[side] = at = np.clip(np.searchsorted(total, at, "right") - 1, low, high - 1)
            share *= np.pi / 2 * np.sin(np.pi * u) / (total[at + 1] - total[at]) / (len(total) - 1)
        return self._trials(round_, block, points, share)

    def _corners(self, round_: Round, most: int) -> _Drawn:
        """Entries between the outermost points of blocks. Each stands for itself alone."""
        signs = [
            2 * np.indices([2] * min(len(p), 3)).reshape(min(len(p), 3), -1).T - 1
            for p in self.sorted
        ]
        shape = round_.rows.shape[1], *map(len, signs)
        some = self.rng.choice(total := int(np.prod(shape)), min(total, most), replace=False)
        block, *corners = np.unravel_index(some, shape)
        points = np.zeros((2, len(block)), int)
        for side, own in enumerate(self.sorted):
            extent = np.ptp(own[:3], axis=1)
            ends, back = np.unique(
                np.cumsum(round_.ranges[side][:, block], 0).T @ [1 << 32, 1], return_inverse=True
            )
            edges = np.column_stack(np.divmod(ends, 1 << 32)).ravel()
            for corner, sign in enumerate(signs[side] / np.where(extent > 0, extent, 1)[None]):
                along = np.append(sign @ own[:3], sign @ own[:3, 0])  # a range may end at the end
                along -= along.min()
                keys = (along * (2**30 / (along.max() or 1))).astype(np.int64) << 32
                best = np.maximum.reduceat(keys | np.arange(len(keys)), edges)[::2]
                at = corners[side] == corner
                points[side, at] = best[back[at]] & (2**32 - 1)
        share = np.full(len(block), 1 / np.prod(self.blocks.plan.shape, dtype=float))
        return self._trials(round_, block, points, share, at_top=True)

    def _edges(self, side: int) -> Indices:
        """Of the pieces, in the tree's order."""
        ranges = [r.ranges[side] for r in self.far if r.levels[side] < 0]
        levels = self.blocks.plan.bases[side].levels.values()
        ranges += [[v.clusters.first, v.clusters.count] for v in levels if isinstance(v, NodeLevel)]
        ends = [np.cumsum(v, 0).ravel() for v in ranges]
        return np.unique(np.concatenate([[0, self.blocks.plan.shape[side]], *ends]))

    def _homes(self, side: int, edges: Indices) -> Float[np.ndarray, "k+2 pieces k"]:
        """The smallest box of each piece; or the hull of its points, if it has no nodes."""
        points, first, n = self.sorted[side], edges[:-1], len(edges) - 1
        d, sizes = len(points), np.full(n, np.inf)
        frame, radius = np.tile(np.eye(d), (n, 1, 1)), np.zeros((n, d))
        lo, hi = (f.reduceat(points, first, 1).T for f in (np.minimum, np.maximum))
        middle, own = (lo + hi) / 2, (hi - lo) / 2
        for number, level in self.blocks.plan.bases[side].levels.items():
            if isinstance(level, NodeLevel):
                start, count = level.clusters.first, level.clusters.count
                c = np.searchsorted(start, first, "right") - 1
                at = np.flatnonzero((c >= 0) & (first < (start + count)[c]) & (count[c] <= sizes))
                frame[at], middle[at], radius[at], _ = (v[c[at]] for v in self._boxes(side, number))
                sizes[at] = count[c[at]]
        # An axis without nodes reaches as far as the points do. If it is flat, any move is large.
        offset = np.abs(np.einsum("nij,nj->ni", frame, (lo + hi) / 2) - middle)
        radius = np.where(radius > 0, radius, offset + np.einsum("nij,nj->ni", np.abs(frame), own))
        extent = np.abs(frame) @ np.maximum(np.ptp(points, axis=1), 1e-6 * np.abs(hi).max(0))
        radius = np.maximum(radius, 1e-7 * np.where(extent > 0, extent, 1))
        homes = np.zeros((self.k + 2, n, self.k))
        homes[:d, :, :d] = (frame / radius[..., None]).transpose(2, 0, 1)
        homes[-2, :, :d], homes[-1] = -middle / radius, HUGE
        if len(self.blocks.rounds) > 1:
            # A box around one point says nothing about the distance to its partners.
            in_space = np.abs(frame[..., : d - self.tabled[side]]).max(2, initial=0) > 0.5 / d
            diagonal = np.linalg.norm(radius * in_space, axis=1)
            reach = tune.REACH * np.maximum(diagonal, np.median(diagonal))[:, None] / radius
            held = sum((_holding(r, side, first)[1] for r in self.far), np.zeros(n)) > 0
            homes[-1, :, :d] = np.where(in_space & held[:, None], reach, HUGE)
        return homes

    def _of_pieces(self, side: int, first: Indices, each: int) -> _Drawn:
        """The rounds that hold a piece take turns, since each scale adds about as much error."""
        n, size = len(first) * each, self.blocks.plan.shape[1 - side]
        out = _Drawn(np.zeros(((self.k + 2) ** 2, n)), np.zeros((2, n), int))
        found = [_holding(r, side, first) for r in self.far]
        held = np.array([count > 0 for _, count, _ in found]).reshape(-1, len(first))
        rank, rounds = np.cumsum(held, 0) - 1, np.maximum(held.sum(0), 1)
        turn = (np.arange(each) // 2 + self.rng.integers(rounds)[:, None]) % rounds[:, None]
        for r, (round_, (start, count, blocks)) in enumerate(zip(self.far, found, strict=True)):
            at = np.flatnonzero(held[r][:, None] & (turn == rank[r][:, None]))
            piece = at // each
            block = blocks[start[piece] + self.rng.integers(count[piece])]
            low, width = round_.ranges[1 - side][:, block]
            points = np.array([first[piece], low + self.rng.integers(width)][:: 1 - 2 * side])
            share = count[piece] * width / size * rounds[piece] / each
            # Every other trial takes the leaf, which a point leaves first.
            drawn = self._trials(round_, block, points, share, side=side, at_leaf=at % 2 == 0)
            out.table[:, at], out.points[:, at] = drawn
        return out

    def _trials(
        self,
        round_: Round,
        block: Indices,
        points: Int[np.ndarray, "2 n"],
        share: Float[np.ndarray, " n"],
        at_top: bool = False,
        side: int | None = None,
        at_leaf: Bool[np.ndarray, " n"] | None = None,
    ) -> _Drawn:
        """On a random stage of each entry, or the one `at_top`; or on `side`, if that has nodes."""
        n, table = len(block), np.zeros(((self.k + 2) ** 2, len(block)))
        trial, sides = Trial.of(table), [s for s in (0, 1) if round_.levels[s] >= 0]
        trial.share[:] = share
        if side in sides:
            sides = [side]
        chosen = self.rng.choice(sides, n) if sides else None
        for s in sides:
            at = np.flatnonzero(chosen == s)
            way = self.blocks.way(s, round_.levels[s], round_.rows[s, block[at]], points[s, at])
            stages: int | np.ndarray = len(way) * len(sides)
            depth = self.rng.integers(len(way), size=len(at))
            if at_top:
                depth, stages = 0 * depth, len(sides)
            elif at_leaf is not None and s == side and len(way) > 1:
                depth = np.where(at_leaf[at], len(way) - 1, depth % (len(way) - 1))
                stages = np.where(at_leaf[at], 2, 2 * len(way) - 2)
            trial.stages[at], trial.side[at] = stages, s
            for k, (number, rows) in enumerate(way):
                here, rows, level = at[depth == k], rows[depth == k], self.blocks.nodes(s, number)
                frame, middle, radius, rule = (
                    v[level.cluster[rows]].T for v in self._boxes(s, number)
                )
                d = len(middle)
                trial.middle[:d, here], trial.radius[:d, here] = middle, radius
                trial.rule[:d, here], trial.frame[:d, :d, here] = rule, frame.swapaxes(0, 1)
                if level.direction is not None:
                    trial.directed[here] = 1
                    trial.direction[: level.direction.shape[1], here] = level.direction[rows].T
        return _Drawn(table, points)

    def _frames(self, side: int, number: int) -> tuple[np.ndarray, ...]:
        """For each cluster and axis: a unit vector, the middle, the radius and the rule."""
        level = self.blocks.nodes(side, number)
        centre, spans = level.clusters.boxes[..., 0], level.clusters.boxes[..., 1:].swapaxes(1, 2)
        (_, k, d), every = spans.shape, np.arange(len(spans))
        spans = np.pad(spans.astype(float), [(0, 0), (0, d - k), (0, 0)])
        radius = np.hypot.reduce(spans, 2, initial=0)
        frame = spans / np.where(radius > 0, radius, 1)[..., None]
        for j in np.flatnonzero((radius == 0).any(0)):  # flat axes complete the frame
            rest = np.eye(d)[None] - frame.swapaxes(1, 2) @ frame
            axis = rest[every, np.einsum("nii->ni", rest).argmax(1)]
            axis /= np.linalg.norm(axis, axis=1, keepdims=True) + 1e-300
            frame[:, j] = np.where(radius[:, j, None] > 0, frame[:, j], axis)
        rule = np.array([*map(self.rules.index, level.grid.rules), *[0] * (d - k)])
        return frame, np.einsum("nij,nj->ni", frame, centre), radius, rule[None] * (radius > 0)


def _holding(round_: Round, side: int, points: Indices) -> tuple[Indices, Indices, Indices]:
    """The blocks that hold each point, as a first place and a count in a list; and that list."""
    pieces = Pieces(*round_.ranges[side])
    block, piece = expand(pieces.ends[0], pieces.ends[1] - pieces.ends[0])
    own = np.searchsorted(pieces.first, points, "right") - 1
    count = np.where(
        (own >= 0) & (points < (pieces.first + pieces.count)[own]), pieces.uses[own], 0
    )
    return (
        (np.cumsum(pieces.uses) - pieces.uses)[own],
        count,
        block[np.argsort(piece, kind="stable")],
    )


def _corner_odds(points: Float[np.ndarray, "d n"]) -> Float[np.ndarray, " n+1"]:
    """Running sums. Bands are widest in the corners of the domain, so half of the odds lie evenly,
    and in the other half each tenfold step from the outermost points inwards is about as likely.
    """
    step = max(points.shape[1] // 4096, 1)
    low, high = points.min(1, keepdims=True), points.max(1, keepdims=True)
    far = -np.sum(
        ((points[:, ::step] - (low + high) / 2) / np.where(high > low, high - low, 1)) ** 2, 0
    )
    odds = 1 / (np.searchsorted(np.sort(far), far) / len(far) + tune.TIP)
    return np.append(0, np.cumsum(np.repeat(1 + 2 * odds / odds.mean(), step)[: points.shape[1]]))
