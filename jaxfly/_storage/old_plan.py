"""Converts the plans of formats 1 and 2. Nothing else in those files knows of `valid_for`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .._apply import tables
from .._apply.interpolation import Rule
from .._apply.runs import in_runs
from .._base.info import Info
from .._base.sealed import Bits, as_numpy
from .._kernel.kernel import Kernel
from .._operator.host_sum import HostSum
from .._operator.kernel_sum import KernelSum, direct_sum
from .._operator.planning import plan_sum
from .._operator.verification import estimate_plan, finish_sum, to_device
from .._plan.options import Options
from .._plan.points import make_coupling
from . import indices
from .old_recipe import Old, matrix_of, old_recipe
from .rebuild import planned, rebuilt

OVERESTIMATE = 3  # how far the check may overrate the error that exact rows had measured


def reopened(whole: Any, given: dict[str, Any]) -> Any:
    recipe, old = old_recipe(whole), matrix_of(whole)
    if not (hasattr(old, "watch") and hasattr(old.plan, "bases")):
        return rebuilt(recipe, given, lambda _: None)
    return rebuilt(recipe, given, lambda v: planned(recipe, v, functools.partial(_converted, old)))


def _converted(old: Any, kernel: Kernel, points: list, values: list, options: Options) -> KernelSum:
    """Like `plan_sum`, which takes over if the old plan is not good enough for today's rules."""
    indices.check_plan(plan := in_runs(_today(old.plan)))
    if plan.precision.single and not options.has_single_data:
        return plan_sum(kernel, points, values, options)
    host = HostSum(dataclasses.replace(direct_sum(kernel, points, values[0]), options=options))
    estimate = estimate_plan(host, plan)
    if estimate.values > OVERESTIMATE * max(old.info.tol or host.floor, old.info.error):
        return plan_sum(kernel, points, values, options)  # points or tables have moved too far
    summary: Any = {name: v for name, v in vars(old.info).items() if name != "args"}
    matrix = to_device(host, estimate, Info(**summary), wide=False, verifications=0)
    return finish_sum(host, matrix, estimate.values, estimate).with_error(old.info.error)


def _today(old: Any) -> Any:
    if isinstance(old, Bits | jax.Array):
        return as_numpy(old)
    if isinstance(old, tuple | dict):
        return jax.tree.map(_today, old, is_leaf=lambda v: isinstance(v, Bits))
    if not isinstance(old, Old):
        return old
    name, new = type(old).__name__, {k: _today(v) for k, v in vars(old).items() if k != "args"}
    new |= {k: np.stack(new[k], 1) for k in ("boxes", "direction", "directions") if new.get(k)}
    if name == "Grid":
        axes = zip(new["nodes"].tolist(), new["weights"].tolist(), new["orders"], strict=True)
        return tables.Grid(tuple(Rule(tuple(t[:q]), tuple(w[:q])) for t, w, q in axes))
    if name == "Coupling":
        return new["levels"], new["rows"]
    if name == "Transfer":
        sites = new["joint"].reshape(*(m.shape[-2] for m in new["matrices"]), -1)[..., 1:]
        lines = (np.moveaxis(v, k, -1) for k, v in enumerate(np.moveaxis(sites, -1, 0)))
        new["joint"] = tuple(tuple(v.reshape(-1, v.shape[-1])[0].tolist()) for v in lines)
        new["matrices"] = new["matrices"] if new["matrices"][0].ndim == 3 else None
    if name == "Plan":
        new["couplings"] = tuple(make_coupling(new["bases"], *v) for v in new["couplings"])
    kinds = "Plan Precision ClusterBasis PointLevel NodeLevel Clusters Transfer Leaf".split()
    return {kind: getattr(tables, kind) for kind in kinds}[name](**new)
