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
from .._base.pytree import nbytes
from .._base.sealed import Bits, as_numpy, placed
from .._kernel.kernel import Kernel
from .._operator.kernel_sum import KernelSum, direct_sum
from .._operator.planning import planned_sum
from .._operator.subject import Subject
from .._operator.verdict import Verifier
from .._plan.points import coupling_of
from .._plan.problem import Settings
from . import indices
from .old_recipe import Old, matrix_of, old_recipe
from .rebuild import planned, rebuilt

DOUBT = 3  # how far trials may overrate the error that exact rows had measured


def reopened(whole: Any, given: dict[str, Any]) -> Any:
    recipe, old = old_recipe(whole), matrix_of(whole)
    if not (hasattr(old, "watch") and hasattr(old.plan, "bases")):
        return rebuilt(recipe, given, lambda _: None)
    return rebuilt(recipe, given, lambda v: planned(recipe, v, functools.partial(_converted, old)))


def _converted(
    old: Any, kernel: Kernel, points: list, values: list, settings: Settings
) -> KernelSum:
    """Like `planned_sum`, which takes over if points or tables have moved too far for the plan."""
    direct = dataclasses.replace(direct_sum(kernel, points, values[0]), settings=settings)
    indices.check_plan(plan := in_runs(_today(old.plan)))
    check = (subject := Subject(direct, [])).check(plan)
    own = dict(zip(("plan", "check"), placed((plan, check)), strict=True))
    info: Any = {k: v for k, v in vars(old.info).items() if k != "args"}
    own["summary"] = Info(**info | {"nbytes": nbytes((own, direct.points))})
    matrix = dataclasses.replace(direct, origin=subject.origin(0), **own)
    verifier = Verifier(subject, None)
    tried = verifier.tried(check)
    verdict = verifier.verdict(matrix, check, tried.values, tried)
    if verdict.error > DOUBT * max(old.info.tol or subject.floor, old.info.error):
        return planned_sum(kernel, points, values, settings)
    return verdict.matrix.reporting(old.info.error)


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
        new["couplings"] = tuple(coupling_of(new["bases"], *v) for v in new["couplings"])
    kinds = "Plan Precision ClusterBasis PointLevel NodeLevel Clusters Transfer Leaf".split()
    return {kind: getattr(tables, kind) for kind in kinds}[name](**new)
