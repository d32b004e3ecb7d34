"""Which device does which tile.

Each device owns a range of sorted sources and one of sorted targets. A tile belongs to the
devices whose sources feed it, or to those whose targets it feeds: each stage takes the rule that
repeats fewer tiles. A row that several devices feed holds a partial sum on each.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._apply.sites import Key
from .._apply.tables import Coupling, Leaf, NodeLevel, Plan, PointLevel, Transfer

Stage = Coupling | Leaf | Transfer
Table = Int[np.ndarray, "tiles ..."]
Span = Int[np.ndarray, "2 n"]  # the first point and the end
Holders = Bool[np.ndarray, "devices tiles"]


class Link(NamedTuple):
    """A stage of a `side`, or a coupling. End 0 faces the targets, and end 1 the sources."""

    stage: Stage
    side: int | None

    @property
    def keys(self) -> list[Key]:
        if self.side is None:
            return list(enumerate(self.stage.levels))
        return [(self.side, level) for level in self.stage.levels[:: 1 if self.side else -1]]

    @property
    def tables(self) -> list[Table]:
        if isinstance(self.stage, Coupling):
            return list(self.stage.rows)
        return [self.stage.parents, self.stage.children][:: 1 if self.side else -1]

    def taken(self, tiles: Table, renumbered: Callable[[Key, Table], Table]) -> Stage:
        """The stage with some of its tiles, and other numbers for their rows."""
        stage = self.stage
        a, b = (renumbered(k, t[tiles]) for k, t in zip(self.keys, self.tables, strict=True))
        if isinstance(stage, Coupling):
            x, y = (jax.tree.map(lambda v: v[tiles], end) for end in stage.ends)
            ends = dataclasses.replace(x, rows=a), dataclasses.replace(y, rows=b)
            return dataclasses.replace(stage, ends=ends)
        parents, children = (a, b) if self.side else (b, a)
        own = ("box",) if isinstance(stage, Transfer) else ("place", "centre", "inverse")
        some = {
            name: jax.tree.map(lambda v: v[tiles], getattr(stage, name))
            for name in (*own, "directions")
        }
        return dataclasses.replace(stage, parents=parents, children=children, **some)

    def cost(self, plan: Plan) -> float:
        """Of one tile, roughly."""
        if isinstance(stage := self.stage, Coupling):
            return float(np.prod([level.width for level in plan.ends(stage)]))
        parent, child = (plan.bases[self.side or 0].levels[k] for k in stage.levels)
        each = 1 + parent.width / 16 if isinstance(stage, Leaf) else 3 * stage.children.shape[1]
        return child.width * stage.parents[0].size * each


def links(plan: Plan) -> list[Link]:
    """The stages in the order of a product, from the sources to the targets."""
    up, down = ([Link(stage, side) for stage in plan.bases[side].stages] for side in (1, 0))
    return [*up[::-1], *(Link(coupling, None) for coupling in plan.couplings), *down]


def owners(plan: Plan, devices: int) -> list[tuple[Link, int, Holders]]:
    """Each stage with its part, and the devices that do each of its tiles."""
    chain, holders = links(plan), []
    for side in (0, 1):
        spans = _spans(plan, chain, side)
        borders = _borders(plan, chain, spans, side, devices)
        holders.append(
            [(s[0][None] < borders[1:, None]) & (s[1][None] > borders[:-1, None]) for s in spans]
        )
    out, late = [], set()
    for link, by_target, by_source in zip(chain, *holders, strict=True):
        # Ties leave each basis with its own points, so that the exchange is at the couplings.
        bias = 1.05 if link.side == 1 else 0.95
        early = by_source.sum(1).max() < bias * by_target.sum(1).max()
        if early and link.keys[1] not in late:  # all of part 1 comes before all of part 0
            out.append((link, 1, by_source))
        else:
            out.append((link, 0, by_target))
            late.add(link.keys[0])
    return out


def _spans(plan: Plan, chain: Sequence[Link], side: int) -> list[Span]:
    """For each tile, the range of the points of `side` that it is connected to.

    A row of points counts as its first point, so that it has one owner.
    """
    rows: dict[Key, Span] = {
        (side, number): np.array([level.first, level.first + 1])
        for number, level in plan.bases[side].levels.items()
        if isinstance(level, PointLevel)
    }
    out = []
    for link in chain if side else chain[::-1]:
        near, far = (link.tables[end].reshape(len(link.tables[0]), -1) for end in (side, 1 - side))
        first, end = rows[link.keys[side]][:, np.where(near < 0, near.max(1, keepdims=True), near)]
        out.append(np.array([first.min(1), end.max(1)]))
        key = link.keys[1 - side]
        if isinstance(level := plan.bases[key[0]].levels[key[1]], NodeLevel):
            first, end = rows.setdefault(key, np.repeat([[2**31], [0]], level.rows, axis=1))
            tile, row = np.nonzero(far >= 0)[0], far[far >= 0]
            np.minimum.at(first, row, out[-1][0, tile])
            np.maximum.at(end, row, out[-1][1, tile])
    return out if side else out[::-1]


def _borders(
    plan: Plan, chain: Sequence[Link], spans: Sequence[Span], side: int, devices: int
) -> Int[np.ndarray, " devices+1"]:
    """Where each device's points begin: at equal cost, but drawn to the edges of wide tiles."""
    n = plan.shape[side]
    density, crossing = np.zeros(n + 1), np.zeros(n + 1)
    for link, (first, end) in zip(chain, spans, strict=True):
        own = (end - first) * devices <= n + devices  # wider tiles are divided by the other side
        if link.side == 1 - side and own.mean() < 0.5:
            continue
        cost = link.cost(plan)
        share = cost / (end - first)
        density += np.bincount(first, share, n + 1) - np.bincount(end, share, n + 1)
        crossing += cost * (np.bincount(first + 1, own, n + 1) - np.bincount(end, own, n + 1))
    work, repeated = np.append(0, np.cumsum(np.cumsum(density)[:-1] + 1e-9)), np.cumsum(crossing)
    goals = work[-1] * np.arange(1, devices) / devices
    inner = [np.argmin(np.abs(work - goal) + repeated) for goal in goals]
    return np.maximum.accumulate(np.array([0, *inner, n]))
