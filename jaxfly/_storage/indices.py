"""Checks the tables of a loaded plan. JAX clips an index that is out of range, without a word."""

import functools
from typing import Any

import jax
import numpy as np

from .._apply.tables import Leaf, NodeLevel, Plan, PointLevel
from .._apply.watch import Watch
from .._base.sealed import as_numpy
from .._operator.kernel_sum import KernelSum, on_one_host
from .._shard.exchange import Share
from .container import Damaged


def check(made: Any) -> None:
    """A kind of matrix outside the core lists its own tables in `index_ranges`."""
    if isinstance(made, KernelSum):
        _check_sum(made)
    for name, table, first, end in getattr(made, "index_ranges", list)():
        _within(name, on_one_host(table), first, end)


def _within(name: str, table: jax.Array | np.ndarray, first: int, end: int) -> None:
    if table.dtype.kind != "i" or (table.size and not first <= table.min() <= table.max() < end):
        raise Damaged(f"an index in its table `{name}` is out of range, so it is damaged.")


def _same(name: str, *sizes: Any) -> None:
    if len(set(sizes)) > 1:
        raise Damaged(f"the sizes of its tables `{name}` do not agree, so it is damaged.")


def _check_sum(matrix: KernelSum) -> None:
    plan, watch = jax.tree.map(on_one_host, (matrix.plan, getattr(matrix, "watch", None)))
    devices = matrix.mesh.size if matrix.mesh else 1
    for points, n, d in zip(
        matrix.points, plan.shape if plan else (), matrix.formula.kernel.dims, strict=False
    ):
        _same("points", points.shape, (n + -n % devices, d))
    if isinstance(plan, Share):
        _check_share(as_numpy(plan))
    elif plan:
        _check_plan(as_numpy(plan))
    if watch:
        _same("watch", watch.shape, matrix.shape)
        _check_watch(as_numpy(watch))


def _check_plan(plan: Plan) -> None:
    for basis in plan.bases:
        for level in basis.levels.values():
            if isinstance(level, NodeLevel):
                _within("cluster", level.cluster, 0, max(len(level.clusters.boxes[0]), 1))
                _same("direction", level.rows, *map(len, level.direction or ()))
                continue
            _within("count", level.count, 0, level.width + 1)
            if level.index is not None and level.slot is not None:
                _within("index", level.index, 0, max(basis.size, 1))
                _within("slot", level.slot, -1, level.rows * level.width)
                _same("index", level.index.shape, (level.rows, level.width))
                _same("slot", len(level.slot), basis.size)
        for stage in basis.stages:
            parent, child = (basis.levels[k] for k in stage.levels)
            _within("parents", stage.parents, -1, parent.rows)
            _within("children", stage.children, -1, child.rows)
            if isinstance(stage, Leaf):
                places = child.rows if isinstance(child, PointLevel) else len(child.clusters.first)
                name, table = "place", stage.place
            else:
                name, table, places = "box", stage.box, len(stage.boxes[0])
            _within(name, table, 0, max(places, 1))
            _same(name, len(stage.parents), len(stage.children), len(table))
    for coupling in plan.couplings:
        _same("rows", *map(len, coupling.rows))
        for rows, level in zip(coupling.rows, plan.ends(coupling), strict=True):
            _within("rows", rows, -1, level.rows)


def _check_share(share: Share) -> None:
    for device in range(share.mesh.size):
        parts = jax.tree.map(functools.partial(np.take, indices=device, axis=0), share.parts)
        for plan in parts:
            _check_plan(plan)
    ends = [
        (route, (-(-share.shape[side] // share.mesh.size), parts[part].shape[side]))
        for (part, side), route in share.entries.items()
    ]
    for (side, level), route in share.middle.items():
        ends.append((route, tuple(plan.bases[side].levels[level].rows for plan in parts)))
    for route, sizes in ends:
        for table, size in zip([*route.near, *route.far], sizes * 2, strict=True):
            _within("route", table, -1, size)


def _check_watch(watch: Watch) -> None:
    for side, size in enumerate(watch.shape):
        _within("piece", watch.piece[side], 0, len(watch.numbers))
        _within("sample", watch.sample[0][side], 0, size)
    _within("partner", watch.numbers[..., 0], 0, max(watch.shape))
    for boxes in (watch.numbers[..., 1], watch.sample[0][2]):
        _within("box", boxes, 0, len(watch.boxes))
