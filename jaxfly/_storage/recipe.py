"""What an operator is made from, in plain values. docs/storage.md lists the keys."""

from typing import Any

import jax
import numpy as np

from .._base.host import on_one_host
from .._base.sealed import is_key, unseal
from .._operator.kernel_sum import KernelSum
from ..imaging._radon import Radon
from .codec import PLAIN
from .fingerprint import PAIRS, take_fingerprint

Recipe = dict[str, Any]
ROLES = ("phase", "amplitude")
OPTIONS = ("tol", "degree", "eta", "depth", "memory_limit", "columns", "method", "progress")
_KINDS = {
    "helmholtz_amplitude": "helmholtz",
    "PlaneAmplitude": "helmholtz_2d",
    "BesselAmplitude": "hankel",
    "RangePhase": "sar",
}


def recipe_of(whole: Any) -> Recipe:
    op = getattr(whole, "_operator", whole)
    matrix = getattr(op._matrix, "inner", op._matrix)
    x64 = np.finfo(matrix.dtype).bits == 64
    found = {"x64": x64, "grids": [*op._grids]} | op._view._asdict()
    found |= {"tol": matrix.info.tol, "dtype": op._precision, "memory_limit": op._memory_limit}
    found |= of_options(matrix.options) if matrix.options else {}
    if isinstance(matrix, KernelSum):
        with jax.enable_x64(x64):
            return found | _of_sum(matrix)
    if isinstance(matrix, Radon):
        return found | of_radon(matrix, matrix.on_host())
    mesh, _, kappa, others, _ = matrix.recipe()
    points = [mesh.vertices, matrix.surface.on_host()[0].vertices]
    return found | of_layer(matrix, op is not whole, points, [kappa, *others])


def of_options(options: Any) -> Recipe:
    own = vars(options)
    return {name: own[name] for name in OPTIONS if name in own} | {"dtype": own.get("precision")}


def of_kernel(kernel: Any) -> Recipe:
    found = {"kind": "kernel_sum", "own": [role for role in ROLES if getattr(kernel, role)]}
    for function in (getattr(kernel, role) for role in ROLES):
        name = getattr(function, "__name__", type(function).__name__)
        if name in _KINDS and function.__module__.startswith("jaxfly."):
            own = found["own"][1:] if name == "RangePhase" else []
            constants = {k: v for k, v in vars(function).items() if k in ("order", "digits", "fit")}
            found = {"kind": _KINDS[name], "own": own} | constants
    found |= {"point_shapes": kernel.point_shapes, "skip_coincident": kernel.skip_coincident}
    geometric, contract = getattr(kernel, "geometric", False), getattr(kernel, "contract", 0)
    return found | {"geometric": geometric, "contract": contract}


def of_radon(matrix: Any, params: dict) -> Recipe:
    found = {name: getattr(matrix.band, name) for name in ("start", "step", "count", "fmax")}
    return found | {"kind": "radon", "params": params, "exact": matrix.spectra is None}


def of_layer(matrix: Any, is_scatterer: bool, points: list, kappas: list) -> Recipe:
    """`points` has the vertices at planning and now. `kappas` are those of planning."""
    layer, surface = matrix.layer, matrix.surface
    return {
        "kind": "scatterer" if is_scatterer else "double_layer" if layer.double else "single_layer",
        "layer": [layer.single, layer.double],
        "triangles": on_one_host(surface.triangles),
        "points": points,
        "params": on_one_host(matrix.params).item(),
        "planned": [[kappa] for kappa in kappas],
        "exact": matrix.tiles is None,
    }


def _of_sum(matrix: KernelSum) -> Recipe:
    points, now = matrix.on_host()
    values: list = matrix.origin.values.thaw() if matrix.origin and now else []
    planned = [values[k : k + len(now)] for k in range(0, len(values), len(now) or 1)]
    for k in (k for k, v in enumerate(now) if is_key(v)):
        for leaves in planned:
            leaves[k] = jax.random.wrap_key_data(leaves[k], impl=jax.random.key_impl(now[k]))
    params = unseal(jax.tree.unflatten(jax.tree.structure(matrix.params), now))
    if is_flat := not _is_plain(params):
        params = [v if _is_plain(v) else None for v in jax.tree.leaves(params)]
    found = {"points": points, "params": params, "flat": is_flat, "planned": planned or [now]}
    found["exact"] = matrix.options is None
    found |= {"fingerprint": take_fingerprint(matrix, PAIRS), "pairs": PAIRS}
    return of_kernel(matrix.formula.kernel) | found


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return all(type(k) in PLAIN for k in value) and _is_plain([*value.values()])
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in PLAIN or isinstance(value, jax.Array | np.ndarray)
