"""Cuts a plan into one small plan for each part and device, and the routes between them."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Int

from .._apply.sites import Key
from .._apply.tables import (
    ClusterBasis,
    Coupling,
    Leaf,
    Level,
    NodeLevel,
    Plan,
    PointLevel,
    Transfer,
)
from .exchange import Route, Share
from .owners import Holders, Link, Stage, Table, owners

Numbers = Int[np.ndarray, " n"]


class _Kept:
    """For each device, the sorted numbers of the rows, clusters or points that it keeps."""

    def __init__(self, numbers: Sequence[np.ndarray]):
        self.numbers = [np.unique(v[v >= 0]) for v in numbers]
        self.size = max(1, *map(len, self.numbers))

    def filled(self, device: int) -> Numbers:
        """As many on every device."""
        own = self.numbers[device]
        return np.append(own, np.full(self.size - len(own), own[0] if len(own) else 0)).astype(int)

    def local(self, device: int, numbers: np.ndarray) -> np.ndarray:
        found = np.minimum(np.searchsorted(self.numbers[device], numbers), self.size - 1)
        return np.where(numbers < 0, -1, found).astype(np.int32)


class _Part:
    """Some stages of a plan, with the tiles that each device holds."""

    def __init__(self, plan: Plan, stages: Sequence[tuple[Link, Holders]], devices: int):
        self.plan, self.stages, self.devices = plan, stages, range(devices)
        tables: dict[Key, list[tuple[Table, Holders]]] = {}
        for link, held in stages:
            for key, table in zip(link.keys, link.tables, strict=True):
                tables.setdefault(key, []).append((table, held))
        self.rows = {
            key: _Kept([_joined(table[held[d]] for table, held in uses) for d in self.devices])
            for key, uses in tables.items()
        }
        self.points = [self._points(side) for side in (0, 1)]
        self.clusters = {
            key: _Kept([level.cluster[rows.filled(d)] for d in self.devices])
            for key, rows in self.rows.items()
            if isinstance(level := plan.bases[key[0]].levels[key[1]], NodeLevel)
        }

    def _points(self, side: int) -> _Kept:
        levels = [
            (self.plan.bases[s].levels[k], rows) for (s, k), rows in self.rows.items() if s == side
        ]
        return _Kept(
            [_joined(_points(v, rows.numbers[d]) for v, rows in levels) for d in self.devices]
        )

    def stacked(self) -> Plan:
        return jax.tree.map(lambda *v: np.stack(v), *map(self._plan, self.devices))

    def _plan(self, device: int) -> Plan:
        stages = [(link.side, self._stage(device, link, held)) for link, held in self.stages]
        bases = []
        for side in (0, 1):
            levels = {k: self._level(device, (s, k)) for s, k in self.rows if s == side}
            own = tuple(v for s, v in stages if s == side and not isinstance(v, Coupling))
            bases.append(ClusterBasis(levels, own[:: -1 if side else 1], self.points[side].size))
        couplings = tuple(stage for _, stage in stages if isinstance(stage, Coupling))
        return dataclasses.replace(self.plan, bases=(bases[0], bases[1]), couplings=couplings)

    def _stage(self, device: int, link: Link, held: Holders) -> Stage:
        """With as many tiles as on any other device. Those that fill it up have no rows."""
        own, size = np.flatnonzero(held[device]), held.sum(1).max()

        def renumbered(key: Key, table: Table) -> Table:
            table = self.rows[key].local(device, table)
            table[len(own) :] = -1
            return table

        stage = link.taken(np.append(own, np.full(size - len(own), own.max(initial=0))), renumbered)
        if isinstance(stage, Transfer):
            assert isinstance(whole := link.stage, Transfer)
            kept = _Kept([whole.box[own] for own in held])
            boxes, matrices = jax.tree.map(
                lambda v: v[kept.filled(device)], (stage.boxes, stage.matrices)
            )
            box = kept.local(device, stage.box)
            return dataclasses.replace(stage, box=box, boxes=boxes, matrices=matrices)
        if isinstance(stage, Leaf):
            key = link.keys[link.side or 0]
            places = self.clusters.get(key, self.rows[key])
            assert stage.place is not None
            return dataclasses.replace(stage, place=places.local(device, stage.place))
        x, y = (
            end
            if end.cluster is None
            else dataclasses.replace(end, cluster=self.clusters[key].local(device, end.cluster))
            for key, end in zip(link.keys, stage.ends, strict=True)
        )
        return dataclasses.replace(stage, ends=(x, y))

    def _level(self, device: int, key: Key) -> Level:
        level, rows = self.plan.bases[key[0]].levels[key[1]], self.rows[key].filled(device)
        if isinstance(level, NodeLevel):
            kept, direction = self.clusters[key], jax.tree.map(lambda v: v[rows], level.direction)
            clusters = jax.tree.map(lambda a: a[kept.filled(device)], level.clusters)
            return NodeLevel(
                kept.local(device, level.cluster[rows]), direction, clusters, level.grid
            )
        points, real = (
            self.points[key[0]],
            np.arange(len(rows)) < len(self.rows[key].numbers[device]),
        )
        index, count = points.local(device, _points(level, rows)), level.count[rows] * real
        filled, slot = np.arange(level.width) < count[:, None], np.full(points.size, -1, np.int32)
        slot[index[filled]] = np.flatnonzero(filled)
        return dataclasses.replace(
            level, first=level.first[rows], count=count, index=index, slot=slot
        )


def _joined(arrays: Iterable[np.ndarray]) -> Numbers:
    return np.concatenate([np.zeros(0, int), *map(np.ravel, arrays)])


def _points(level: Level, rows: Numbers) -> np.ndarray:
    if not isinstance(level, PointLevel):
        return rows[:0]
    if level.index is not None:
        return level.index[rows]
    return level.first[rows, None] + np.minimum(np.arange(level.width), level.count[rows, None] - 1)


def _route(devices: int, passed: Callable[[int, int], tuple[Numbers, Numbers]]) -> Route:
    """`passed(a, b)` lists what device `a` at end 0 and device `b` at end 1 exchange."""
    lists = {pair: passed(*pair) for pair in itertools.product(range(devices), repeat=2)}
    sizes = [
        max([1, *(len(v[0]) for (a, b), v in lists.items() if (a == b) == same)])
        for same in (True, False)
    ]
    near = np.full((2, devices, sizes[0]), -1, np.int32)
    far = np.full((2, devices, devices, sizes[1]), -1, np.int32)
    for (a, b), (first, second) in lists.items():
        if a == b:
            near[:, a, : len(first)] = first, second
        else:
            far[0, a, b, : len(first)], far[1, b, a, : len(first)] = first, second
    return Route((near[0], near[1]), (far[0], far[1]))


def divide(plan: Plan, mesh: jax.sharding.Mesh) -> Share:
    """The shares of all devices, on the host."""
    stages = owners(plan, mesh.size)
    parts = [
        _Part(plan, [(link, held) for link, part, held in stages if part == k], mesh.size)
        for k in (0, 1)
    ]

    def crossing(late: _Kept, early: _Kept) -> Route:
        def passed(a: int, b: int) -> tuple[Numbers, Numbers]:
            return np.intersect1d(late.numbers[a], early.numbers[b], True, True)[1:]

        return _route(mesh.size, passed)

    def entry(points: _Kept, each: int) -> Route:
        def passed(a: int, b: int) -> tuple[Numbers, Numbers]:
            held = np.arange(*np.searchsorted(points.numbers[b], [a * each, (a + 1) * each]))
            return points.numbers[b][held] - a * each, held

        return _route(mesh.size, passed)

    middle = {
        key: crossing(rows, parts[1].rows[key])
        for key, rows in parts[0].rows.items()
        if key in parts[1].clusters
    }
    entries = {
        (k, side): entry(points, -(-plan.shape[side] // mesh.size))
        for k, part in enumerate(parts)
        for side, points in enumerate(part.points)
        if any(map(len, points.numbers))
    }
    return Share((parts[0].stacked(), parts[1].stacked()), entries, middle, plan.shape, mesh)
