"""Checks the tables of a loaded plan. JAX clips an index that is out of range, without a word."""

import functools
from typing import Any

import jax
import numpy as np

from .._apply.tables import Leaf, NodeLevel, Plan, PointLevel
from .._base.host import on_one_host
from .._base.sealed import as_numpy
from .._measure.tables import CheckTables, Entries
from .._operator.kernel_sum import KernelSum
from .._operator.matrix import Matrix
from .._shard.exchange import Share
from .container import Damaged


def check(made: Any) -> None:
    if isinstance(made, KernelSum):
        _check_sum(made)
    for name, table, first, end in made.index_ranges() if isinstance(made, Matrix) else ():
        _within(name, on_one_host(table), first, end)


def _within(name: str, table: Any, first: int, end: int) -> None:
    if table.dtype.kind != "i" or (table.size and not first <= table.min() <= table.max() < end):
        raise Damaged(f"an index in its table `{name}` is out of range, so it is damaged.")


def _same(name: str, *sizes: Any) -> None:
    if len(set(sizes)) > 1:
        raise Damaged(f"the sizes of its tables `{name}` do not agree, so it is damaged.")


def _check_sum(matrix: KernelSum) -> None:
    plan, tables = as_numpy(jax.tree.map(on_one_host, (matrix.plan, matrix.tables)))
    devices = matrix.mesh.size if matrix.mesh else 1
    for points, n, d in zip(
        matrix.points, plan.shape if plan else (), matrix.formula.kernel.dims, strict=False
    ):
        _same("points", points.shape, (n + -n % devices, d))
    if isinstance(plan, Share):
        _check_share(plan)
    elif isinstance(plan, Plan):
        check_plan(plan)
    if isinstance(tables, CheckTables):
        _same("check", tables.shape, matrix.shape)
        _same("entries", len(tables.entries), len(tables.partners))
        _within("segment", tables.segment, 0, tables.boxes.shape[1])
        _within("partners", np.append(tables.partners, tables.sample), 0, tables.segment.size)
        _within("rule", Entries.view(tables.entries.T).rule.astype(int), 0, len(tables.rules))


def check_plan(plan: Plan) -> None:
    for basis in plan.bases:
        for level in basis.levels.values():
            if isinstance(level, NodeLevel):
                _within("cluster", level.cluster, 0, max(len(level.clusters.boxes), 1))
                _same("direction", *map(len, jax.tree.leaves((level.cluster, level.direction))))
                continue
            _within("count", level.count, 0, level.width + 1)
            if level.index is not None and level.slot is not None:
                _within("index", level.index, 0, max(basis.size, 1))
                _within("slot", level.slot, -1, level.rows * level.width)
                _same("index", level.index.shape, (level.rows, level.width))
                _same("slot", len(level.slot), basis.size)
        for stage in basis.stages:
            levels = [basis.levels[k] for k in stage.levels]
            for name, own in ("parents", levels[:-1]), ("children", levels[1:]):
                # A run has as many tiles for each of its levels.
                for rows, level in zip(np.split(getattr(stage, name), len(own)), own, strict=True):
                    _within(name, rows, -1, level.rows)
            child = levels[-1]
            if isinstance(stage, Leaf):
                places = child.rows if isinstance(child, PointLevel) else len(child.clusters.first)
                name, table = "place", stage.place
                table = np.arange(len(stage.parents)) if table is None else table
            else:
                name, table, places = "box", stage.box, len(stage.boxes)
            _within(name, table, 0, max(places, 1))
            _same(name, len(stage.parents), len(stage.children), len(table))
    for coupling in plan.couplings:
        _same("rows", *map(len, jax.tree.leaves(coupling)))
        for end, level in zip(coupling.ends, plan.ends(coupling), strict=True):
            _within("rows", end.rows, -1, level.rows)
            if isinstance(level, NodeLevel):
                _within("cluster", end.cluster, 0, max(len(level.clusters.boxes), 1))
            elif end.count is not None:
                _within("count", end.count, 0, level.width + 1)


def _check_share(share: Share) -> None:
    for device in range(share.mesh.size):
        parts = jax.tree.map(functools.partial(np.take, indices=device, axis=0), share.parts)
        for plan in parts:
            check_plan(plan)
    ends = [
        (route, (-(-share.shape[side] // share.mesh.size), parts[part].shape[side]))
        for (part, side), route in share.entries.items()
    ]
    for (side, level), route in share.middle.items():
        ends.append((route, tuple(plan.bases[side].levels[level].rows for plan in parts)))
    for route, sizes in ends:
        for table, size in zip([*route.near, *route.far], sizes * 2, strict=True):
            _within("route", table, -1, size)
