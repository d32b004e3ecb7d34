"""Divides a plan among devices; `_apply.spread` describes the result.

Each device owns a range of sorted sources and one of sorted targets. A tile belongs to the
devices whose sources feed it, or to those whose targets it feeds: each stage takes the rule that
repeats fewer tiles. A row that several devices feed holds a partial sum on each.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._apply.layout import Coupling, Leaf, Plan, Port, Side, Transfer, padded
from .._apply.spread import Route, Share

Key = tuple[int, int]  # a side and one of its buffers
Stage = Coupling | Leaf | Transfer
Span = Int[np.ndarray, "2 n"]  # the first point and the end


class End(NamedTuple):
    """The windows of one buffer that the tiles of a stage touch."""

    key: Key
    at: Int[np.ndarray, "tiles k"]
    width: int  # of a row; 1 for points
    points: Any = None  # how many in each window, if they are points


class Link(NamedTuple):
    """A stage with its end towards the targets and its end towards the sources."""

    stage: Any
    side: int | None
    ends: tuple[End, End]
    cost: float  # of a tile


def _port_end(side: int, port: Port) -> End:
    at: Any = port.at.reshape(len(port.at), -1)
    if port.buffer:
        return End((side, port.buffer), at, port.width)
    return End((side, 0), at, 1, port.count)


def _link(stage: Any, side: int | None) -> Link:
    if side is None:
        x, y = stage.ports
        return Link(stage, None, (_port_end(0, x), _port_end(1, y)), x.width * y.width)
    coarse = math.prod(stage.orders)
    if isinstance(stage, Leaf):
        rows, fine = stage.row_at.reshape(len(stage.row_at), -1), _port_end(side, stage.port)
        cost = stage.port.width * rows.shape[1] * (1 + coarse / 16)
    else:
        rows, size = stage.parent_at, math.prod(stage.child_orders)
        fine = End((side, stage.child_buffer), stage.child_at, padded(size))
        cost = 3 * size * stage.child_at.shape[1] * rows.shape[1]
    ends = fine, End((side, stage.buffers[0]), rows, padded(coarse))  # type: ignore[arg-type]
    return Link(stage, side, ends[::-1] if side else ends, cost)


def links(plan: Plan) -> list[Link]:
    """The stages in the order of a product, from the sources to the targets."""
    up, down = ([_link(s, side) for s in plan.sides[side].stages] for side in (1, 0))
    return [*up[::-1], *(_link(c, None) for c in plan.couplings), *down]


def _spans(plan: Plan, chain: Sequence[Link], side: int) -> list[Span]:
    """For each tile, the range of the points of `side` that it is connected to."""
    rows: dict[Key, Span] = {}
    out = []
    for link in chain if side else chain[::-1]:
        near, far = link.ends[side], link.ends[1 - side]
        if near.points is not None:
            span = np.array([near.at[:, 0], near.at[:, 0] + near.points])
        else:
            first, end = rows[near.key][
                :, np.where(near.at < 0, near.at.max(1, keepdims=True), near.at) // near.width
            ]
            span = np.array([first.min(1), end.max(1)])
        out.append(span)
        if far.points is None:
            n = plan.sides[far.key[0]].sizes[far.key[1]] // far.width
            first, end = rows.setdefault(far.key, np.repeat([[2**31], [0]], n, axis=1))
            tile, row = np.nonzero(far.at >= 0)[0], far.at[far.at >= 0] // far.width
            np.minimum.at(first, row, span[0, tile])
            np.maximum.at(end, row, span[1, tile])
    return out if side else out[::-1]


def _borders(
    chain: Sequence[Link], spans: Sequence[Span], side: int, n: int, devices: int
) -> np.ndarray:
    """Where each device's points begin: at equal cost, but drawn to the edges of wide tiles."""
    density, crossing = np.zeros(n + 1), np.zeros(n + 1)
    for link, (first, end) in zip(chain, spans, strict=True):
        own = (end - first) * devices <= n + devices  # wider tiles are divided by the other side
        if link.side == 1 - side and own.mean() < 0.5:
            continue
        share = link.cost / (end - first)
        density += np.bincount(first, share, n + 1) - np.bincount(end, share, n + 1)
        crossing += link.cost * (np.bincount(first + 1, own, n + 1) - np.bincount(end, own, n + 1))
    work, repeated = np.append(0, np.cumsum(np.cumsum(density)[:-1] + 1e-9)), np.cumsum(crossing)
    goals = work[-1] * np.arange(1, devices) / devices
    inner = [np.argmin(np.abs(work - goal) + repeated) for goal in goals]
    return np.maximum.accumulate(np.array([0, *inner, n]))


def _holders(span: Span, borders: np.ndarray) -> Bool[np.ndarray, "devices tiles"]:
    return (span[0][None] < borders[1:, None]) & (span[1][None] > borders[:-1, None])


def _parts(chain: Sequence[Link], holders: Sequence[Sequence[np.ndarray]]) -> list[int]:
    """1 for stages that go by their sources, which must come before all that go by targets."""
    parts, late = [], set()
    for link, by_target, by_source in zip(chain, *holders, strict=True):
        # Ties leave each basis with its own points, so that the exchange is at the couplings.
        bias = 1.05 if link.side == 1 else 0.95
        early = by_source.sum(1).max() < bias * by_target.sum(1).max()
        parts.append(int(early and link.ends[1].key not in late))
        if not parts[-1]:
            late.add(link.ends[0].key)
    return parts


def _covered(size: int, first: Any, count: Any) -> Bool[np.ndarray, " size"]:
    first, count = (v.ravel() for v in np.broadcast_arrays(first, count))
    edges = np.bincount(first, minlength=size + 1) - np.bincount(first + count, minlength=size + 1)
    return np.cumsum(edges[:size]) > 0


def _sites(link: Link) -> list[tuple[int, Any, Any]]:
    """The anchors that a stage reads, as side, first site and count."""
    s, side = link.stage, link.side
    if side is None:
        nodes = [(k, p.site, p.width) for k, p in enumerate(s.ports) if p.buffer]
        found = nodes + [(1 - k, p.direction, 1) for k, p in enumerate(s.ports)]
    elif isinstance(s, Leaf):
        found = [(1 - side, s.direction, 1), (1 - side, s.port.direction, 1)]
        found += [(side, s.port.site, s.port.width)] * bool(s.port.buffer)
    else:
        found = [(side, s.child_site, padded(math.prod(s.child_orders)))]
        found += [(1 - side, s.parent_direction, 1), (1 - side, s.child_direction, 1)]
    return [entry for entry in found if entry[1] is not None]


class _Local:
    """One part on one device: its tiles, and which rows, points and anchors they touch."""

    def __init__(
        self, plan: Plan, chain: list[Link], lengths: Sequence[int], side: int, owned: range
    ):
        self.chain, self.lengths = chain, lengths
        self.used: dict[Key, np.ndarray] = {(s, 0): np.zeros(lengths[s], bool) for s in (0, 1)}
        self.used[side, 0][owned.start : owned.stop] = True
        self.widths = {end.key: end.width for link in chain for end in link.ends}
        self.anchors = [np.zeros(len(s.anchors), bool) for s in plan.sides]
        for link in chain:
            for key, at, width, count in link.ends:
                size = plan.sides[key[0]].sizes[key[1]] // width
                used = self.used.setdefault(key, np.zeros(size, bool))
                if count is None:
                    used[at[at >= 0] // width] = True
                else:  # a blank tile still looks at its first point
                    used |= _covered(len(used), at[:, 0], np.maximum(count, 1))
            for s, first, count in _sites(link):
                self.anchors[s] |= _covered(len(self.anchors[s]), first - lengths[s], count)
        self.places = {key: np.cumsum(used, dtype=np.int32) - 1 for key, used in self.used.items()}

    def offsets(self, key: Key, at: Any) -> Any:
        width = self.widths.get(key, 1)
        return np.where(at < 0, -1, self.places[key][at // width] * width).astype(np.int32)

    def stages(self, points: Sequence[int]) -> list[Link]:
        """The stages with local offsets, if each side's anchors follow so many `points`."""
        places = [
            n + np.cumsum(a, dtype=np.int32) - 1 for n, a in zip(points, self.anchors, strict=True)
        ]

        def site(side: int, at: Any) -> Any:
            return None if at is None else places[side][at - self.lengths[side]]

        def port(side: int, p: Port) -> Port:
            at = self.offsets((side, p.buffer), p.at)
            own = site(side, p.site) if p.buffer else at
            return dataclasses.replace(p, site=own, at=at, direction=site(1 - side, p.direction))

        def moved(s: Any, side: int | None) -> Stage:
            if side is None:
                return Coupling((port(0, s.ports[0]), port(1, s.ports[1])))
            if isinstance(s, Leaf):
                rows, direction = (
                    self.offsets((side, s.buffer), s.row_at),
                    site(1 - side, s.direction),
                )
                return dataclasses.replace(
                    s, port=port(side, s.port), row_at=rows, direction=direction
                )
            return dataclasses.replace(
                s,
                parent_at=self.offsets((side, s.parent_buffer), s.parent_at),
                parent_direction=site(1 - side, s.parent_direction),
                child_site=site(side, s.child_site),
                child_at=self.offsets((side, s.child_buffer), s.child_at),
                child_direction=site(1 - side, s.child_direction),
            )

        return [link._replace(stage=moved(link.stage, link.side)) for link in self.chain]


def _filled(values: Any, size: int, fill: Any) -> Any:
    return np.concatenate([values, np.broadcast_to(fill, (size - len(values), *values.shape[1:]))])


def _stacked_part(
    plan: Plan, local: list[_Local]
) -> tuple[Plan, list[Int[np.ndarray, "devices n"]]]:
    """The devices' plans with one shape, and for each side the sorted points that they hold."""
    points = [max(1, *(int(d.used[s, 0].sum()) for d in local)) for s in (0, 1)]
    spare = [side.sizes[0] - n for side, n in zip(plan.sides, local[0].lengths, strict=True)]
    plans = []
    for device in local:
        chain, sides = device.stages(points), []
        for s, side in enumerate(plan.sides):
            anchors = max(int(d.anchors[s].sum()) for d in local) + spare[s]
            rows = [
                max(int(d.used[s, k].sum()) for d in local) * device.widths[s, k]
                if (s, k) in device.used
                else 0
                for k in range(1, len(side.sizes))
            ]
            stages = tuple(link.stage for link in chain if link.side == s)[:: -1 if s else 1]
            kept = _filled(side.anchors[device.anchors[s]], anchors, side.anchors[-1])
            sides.append(Side(kept, stages, (points[s] + spare[s], *rows)))
        couplings = tuple(link.stage for link in chain if link.side is None)
        plans.append(dataclasses.replace(plan, sides=(sides[0], sides[1]), couplings=couplings))
    held = [
        np.stack([_filled(np.flatnonzero(d.used[s, 0]), points[s], 0) for d in local])
        for s in (0, 1)
    ]
    stacked = jax.tree.map(lambda *v: np.stack(v), *plans)
    return dataclasses.replace(stacked, devices=len(local)), held


def _route(
    offsets: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]], devices: int, width: int
) -> Route:
    """`offsets[a, b]` lists what device `a` at end 0 and device `b` at end 1 exchange."""
    sizes = [
        max([1, *(len(v[0]) for (a, b), v in offsets.items() if (a == b) == same)])
        for same in (True, False)
    ]
    near, far = (
        np.full((2, devices, sizes[0]), -1, np.int32),
        np.full((2, devices, devices, sizes[1]), -1, np.int32),
    )
    for (a, b), (first, second) in offsets.items():
        if a == b:
            near[:, a, : len(first)] = first, second
        else:
            far[0, a, b, : len(first)], far[1, b, a, : len(first)] = first, second
    return Route((near[0], near[1]), (far[0], far[1]), width)


def divide(
    plan: Plan,
    points: Sequence[Float[np.ndarray, "n d"]],
    orders: Sequence[Int[np.ndarray, " n"]],
    devices: int,
    axes: tuple[str, ...],
) -> tuple[Share, list[list[Int[np.ndarray, "devices n"]]]]:
    """The shares, and for each part and side the user's indices of the points in them.

    `points` are in the user's order, which `orders` turn into that of the plan.
    """
    chain, lengths = links(plan), [len(p) for p in points]
    spans = [_spans(plan, chain, side) for side in (0, 1)]
    borders = [_borders(chain, spans[s], s, lengths[s], devices) for s in (0, 1)]
    holders = [[_holders(span, borders[s]) for span in spans[s]] for s in (0, 1)]
    parts = _parts(chain, holders)
    local: list[list[_Local]] = [[], []]
    for part, device in itertools.product((0, 1), range(devices)):
        own = []
        for link, held in itertools.compress(
            zip(chain, holders[part], strict=True), [p == part for p in parts]
        ):
            tiles, size = np.flatnonzero(held[device]), held.sum(1).max()
            index = _filled(tiles, size, tiles[0] if len(tiles) else 0)
            stage = link.stage.select(lambda a, index=index: a[index]).blanked(
                np.arange(size) < len(tiles)
            )
            own.append(_link(jax.tree.map(np.asarray, stage), link.side))
        local[part].append(
            _Local(plan, own, lengths, part, range(*borders[part][device : device + 2]))
        )

    pairs = list(itertools.product(range(devices), repeat=2))
    # Part 1 passes on what it is given or has computed, if part 0 reads or returns it.
    given = {(1, 0), *(link.ends[0].key for link in local[1][0].chain)}
    wanted = {(0, 0), *(link.ends[1].key for link in local[0][0].chain)}
    middle = {}
    for key in sorted(given & wanted):
        width, offsets = (local[0][0].widths | local[1][0].widths)[key], {}
        for a, b in pairs:
            at = np.flatnonzero(local[0][a].used[key] & local[1][b].used[key]) * width
            offsets[a, b] = local[0][a].offsets(key, at), local[1][b].offsets(key, at)
        middle[key] = _route(offsets, devices, width)
    entries = []
    for side in (0, 1):
        each, offsets = -(-lengths[side] // devices), {}
        for a, b in pairs:
            at = np.arange(*borders[side][b : b + 2])
            at = at[orders[side][at] // each == a]
            offsets[a, b] = orders[side][at] % each, local[side][b].offsets((side, 0), at)
        entries.append(_route(offsets, devices, 1))
    plans, held = zip(*(_stacked_part(plan, part) for part in local), strict=True)
    indices = [[orders[s][part[s]].astype(np.int32) for s in (0, 1)] for part in held]
    sites: Any = tuple((points[0][x], points[1][y]) for x, y in indices)
    return Share(plans, sites, (entries[0], entries[1]), middle, axes), indices
