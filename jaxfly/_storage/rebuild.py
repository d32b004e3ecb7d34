"""From a recipe to its operator: with the stored tables if they still serve, or by planning."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.dtypes import real_dtype
from .._base.sealed import is_key, unseal
from .._bessel import first_kind, plane
from .._bessel.real_part import RealPart
from .._kernel.kernel import Kernel
from .._operator.constructors import (
    check_options,
    helmholtz_amplitude,
    helmholtz_phase,
    operator_of,
)
from .._operator.direct import choose_direct_precision
from .._operator.kernel_sum import DIRECT_TOL, KernelSum, direct_sum
from .._operator.matrix import View
from .._operator.planning import plan_sum
from .._plan.options import Options
from .._shard.mesh import off_mesh
from ..bem import Mesh, Scatterer, _green, _layers, _scattering
from ..imaging import _radon, _sar
from .container import Unfit
from .fingerprint import FEWEST_PAIRS, compare_fingerprints
from .recipe import OPTIONS, ROLES, Recipe

_BUILT_IN: dict[str, Callable[[Recipe], tuple]] = {
    "kernel_sum": lambda r: (None, None),
    "helmholtz": lambda r: (helmholtz_phase, helmholtz_amplitude),
    "helmholtz_2d": lambda r: (helmholtz_phase, plane.PlaneAmplitude(r["digits"])),
    "hankel": lambda r: (first_kind.phase, first_kind.BesselAmplitude(r["order"], r["digits"])),
    "sar": lambda r: (_sar.RangePhase(r["fit"]), None),
}


def rebuilt(recipe: Recipe, given: dict[str, Any], stored: Callable[[Any], Any]) -> Any:
    """`given` has the arguments of `load`. `stored(direct)` is the operator, or `None`."""
    if recipe["x64"] and real_dtype() != np.float64:
        raise Unfit(
            'it was saved with x64 on. Call `jax.config.update("jax_enable_x64", True)` first.'
        )
    if recipe["kind"] == "sar" and recipe["point_shapes"][1] == (2,):
        recipe, stored = _add_track_deviation(recipe), lambda _: None
    own = recipe.get("own", [])
    for role in ROLES:
        if role in own and not callable(given[role]):
            raise Unfit(f"a file holds no code. Pass the `{role}` that it was made with.")
        if role not in own and given.get(role) is not None:
            raise Unfit(f"its operator has no `{role}` of yours. Leave that argument out.")
    with jax.enable_x64(recipe["x64"]), off_mesh():
        direct, fits = _direct(recipe, given) if recipe["kind"] in _BUILT_IN else (None, True)
        op = stored(direct) if fits else None
        return planned(recipe, direct) if op is None else op


def _direct(recipe: Recipe, given: dict[str, Any]) -> tuple[KernelSum, bool]:
    """The sum at the current values, and whether stored tables can be for its kernel."""
    own, params = recipe["own"], _params(recipe, given.get("params"))
    functions = dict(zip(ROLES, _BUILT_IN[recipe["kind"]](recipe), strict=True))
    functions |= {role: given[role] for role in own}
    if recipe["kind"] == "sar" and own:
        functions["amplitude"] = _sar.SampleAmplitude(given["amplitude"])
    kernel = Kernel(
        **functions,
        **{k: recipe[k] for k in ("point_shapes", "skip_coincident", "geometric")},
        contract=recipe.get("contract", 0),
    )
    other = f"the `{'` or `'.join(own)}` is not the one that it was saved with"
    try:
        direct = direct_sum(kernel, recipe["points"], params)
        is_same, fits = _compare_kernels(recipe, direct)
    except Exception as error:
        if not own:
            raise
        raise Unfit(f"{other}, since it fails on the saved values: {error}") from error
    if own and not is_same:
        raise Unfit(
            f"{other}: its values differ. Pass the original, with the same values in all that it "
            "closes over, or plan a new operator."
        )
    return direct, fits


def _compare_kernels(recipe: Recipe, direct: KernelSum) -> tuple[bool, bool]:
    if recipe["fingerprint"] is None:
        return True, True
    pairs, tol = recipe.get("pairs", FEWEST_PAIRS), recipe["tol"] or DIRECT_TOL
    is_single = recipe.get("single_fingerprint", False) or direct.traced.insists_on_float32
    return compare_fingerprints(recipe["fingerprint"], direct, pairs, tol, is_single)


def _add_track_deviation(recipe: Recipe) -> Recipe:
    """Up to format 3, a radar operator summed along a polynomial, with no deviation from that."""
    (x, y), shapes = recipe["points"], recipe["point_shapes"]
    points = [x, np.pad(y, [(0, 0), (0, 3)])]
    return recipe | {"points": points, "point_shapes": (shapes[0], (5,))}


def _params(recipe: Recipe, template: PyTree) -> PyTree:
    if not recipe["flat"]:
        return recipe["params"]
    if template is None:
        raise Unfit(
            "its parameters hold classes or functions, which a file cannot. Pass `params` of "
            "the same structure; the saved numbers replace theirs."
        )
    saved, (given, tree) = recipe["params"], jax.tree.flatten(unseal(template))
    pairs = list(zip(saved, given, strict=False))
    if len(given) != len(saved) or any(
        v is not None and np.shape(v) != np.shape(a) for v, a in pairs
    ):
        raise Unfit("`params` has another structure, or other shapes, than those saved.")
    return jax.tree.unflatten(tree, [a if v is None else v for v, a in pairs])


def planned(recipe: Recipe, direct: KernelSum | None, plan: Callable = plan_sum) -> Any:
    """`plan` makes a kernel sum at the values of planning."""
    given = {name: recipe[name] for name in OPTIONS if recipe.get(name) is not None}
    options = check_options(**{"tol": 1.0} | given, dtype=recipe["dtype"], real=True)
    view, kind = View(recipe["transposed"], recipe["conjugated"]), recipe["kind"]
    matrix, moves = _matrix(recipe, direct, options, plan)
    if kind == "scatterer":
        mesh, wavenumber = matrix.recipe()[0], max(abs(v) for (v,) in recipe["planned"])
        op: Any = Scatterer(
            operator_of(matrix), _scattering._Planned(mesh, options.tol, wavenumber)
        )
    else:
        matrix, grids = RealPart(matrix) if kind == "hankel" else matrix, tuple(recipe["grids"])
        op = operator_of(matrix, options, grids, view)
    op = op.replan(**moves) if moves else op
    op = op if recipe["mesh"] is None else op.shard(recipe["mesh"])
    return op.exact() if recipe["exact"] and not direct else op


def _matrix(
    recipe: Recipe, direct: KernelSum | None, options: Options, plan: Callable
) -> tuple[Any, dict]:
    """The matrix at the values of planning, and the arguments of `replan` if it has moved since."""
    if direct and recipe["exact"]:
        direct = choose_direct_precision(direct)
        direct = direct.exact() if recipe["tol"] else direct  # as `op.exact()` had made it
        summary = dataclasses.replace(direct.summary, tol=recipe["tol"])
        return dataclasses.replace(direct, summary=summary), {}
    if direct:
        tree, now = jax.tree.structure(direct.params), direct.on_host()[1]
        *values, params = (unseal(jax.tree.unflatten(tree, v)) for v in (*recipe["planned"], now))
        matrix = plan(direct.formula.kernel, recipe["points"], values, options)
        return matrix, {} if _same(recipe["planned"][0], now) else {"params": params}
    if recipe["kind"] == "radon":
        band = _radon.Band(*(recipe[k] for k in ("start", "step", "count", "fmax", "count")))
        return _radon.planned(band, **recipe["params"], options=options), {}
    (then, now), (kappa, *others) = recipe["points"], [v for (v,) in recipe["planned"]]
    layer, mesh = _green.Layer(*recipe["layer"]), Mesh(then, recipe["triangles"])
    is_still = _same([then, kappa], [now, recipe["params"]])
    moves = {} if is_still else {"params": recipe["params"], "x": now}
    return _layers.planned(mesh, layer, kappa, others, options), moves


def _same(a: list, b: list) -> bool:
    """A parameter that has become complex has moved, whatever its value."""
    a, b = ([np.asarray(jax.random.key_data(v) if is_key(v) else v) for v in own] for own in (a, b))
    return all(v.dtype.kind == w.dtype.kind and (v == w).all() for v, w in zip(a, b, strict=True))
