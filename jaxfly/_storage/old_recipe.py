"""Reads the recipe from formats 1 and 2 and from pickles, which hold another version's objects."""

import itertools
from typing import Any

import jax
import numpy as np

from .._base.sealed import Bits, as_numpy, is_key, unseal
from .codec import Decoder
from .recipe import Recipe, of_kernel, of_layer, of_options, of_radon


class Old:
    """An object of an earlier version, as a bag of attributes. A tuple has its items in `args`."""

    def __new__(cls, *args: Any, **fields: Any) -> Any:
        vars(old := super().__new__(cls)).update(fields, args=args)
        return old


def old_class(name: str) -> Any:
    return type(name, (Old,), {})


class OldDecoder(Decoder):
    def array(self, number: int, value: dict) -> np.ndarray:
        return self.arrays[str(number)]

    def other(self, value: Any) -> Any:
        if "function" in value:
            return old_class(value["function"])
        fields = {name: self(v) for name, v in value["fields"].items()}
        if value["class"] in ("Bits", "Constant"):
            return unseal(Bits(**fields)) if "bits" in fields else fields["value"]
        if saved := {name: self(v) for name, v in value.get("kernel", {}).items()}:
            vars(saved["of"]).update(dict.fromkeys(saved["own"], True))
            fields |= {"kernel": saved["of"], "fingerprint": saved["fingerprint"]}
            fields["flat"] = "leaves" in saved
            fields["params"] = saved["leaves" if fields["flat"] else "params"]
        return old_class(value["class"])(*fields.values(), **fields)


def matrix_of(whole: Any) -> Any:
    matrix = getattr(whole, "_operator", whole)._matrix
    return getattr(matrix, "inner", matrix)


def old_recipe(whole: Any) -> Recipe:
    op, old = getattr(whole, "_operator", whole), matrix_of(whole)
    found = dict(zip(("transposed", "conjugated", "mesh"), op._view.args, strict=True))
    found |= {"grids": op._grids, "dtype": op._precision, "memory_limit": op._memory_limit}
    found |= (
        of_options(settings)
        if (settings := getattr(old, "settings", None))
        else {"tol": _info(old).tol}
    )
    if hasattr(old, "band"):
        low = getattr(old, "low", None) or {}
        found |= of_radon(old, {k: _with_digits(v, low.get(k)) for k, v in old.params.items()})
        return found | {"x64": old.params["offsets"].dtype == np.float64}
    if hasattr(op, "_gate") and hasattr(old, "captured") and hasattr(old, "digits"):
        return found | _of_pickled_sum(old)
    if hasattr(old, "surface") and hasattr(old.origin, "wavenumbers"):
        mesh, anchor = old.surface.on_host()
        parts, vertices = as_numpy((old.origin.wavenumbers, old.origin.vertices))
        kappas = [complex(*v) if len(v) == 2 else v[0] for v in parts.tolist()]
        found |= of_layer(old, op is not whole, [vertices + anchor, mesh.vertices], kappas)
        return found | {"x64": old.surface.vertices.dtype == np.float64}
    if hasattr(old, "surface"):
        state = as_numpy(old.origin)  # the parts of the wavenumber, then the vertices
        kappas = [complex(*state[:2]) if np.iscomplexobj(old.params) else float(state[0])]
        # Of `valid_for`, only a scatterer has kept anything: the largest wavenumber.
        if op is not whole and (most := whole._planned.wavenumber) > abs(kappas[0]) * (1 + 1e-6):
            kappas.append(most * (kappas[0] / abs(kappas[0]) if kappas[0] else 1))
        points = [np.array(v, float).reshape(-1, 3) for v in (state[2:], old.surface.vertices)]
        found |= of_layer(old, op is not whole, points, kappas)
        return found | {"x64": old.surface.vertices.dtype == np.float64}
    shape = getattr(old.plan, "shape", (None, None))  # sharded points are filled up
    found["points"] = [np.asarray(p, float)[:n] for p, n in zip(old.points, shape, strict=True)]
    found |= {"x64": old.points[0].dtype == np.float64, "exact": not hasattr(old, "settings")}
    found |= {name: getattr(old, name, None) for name in ("flat", "fingerprint")}
    found |= {"params": unseal(old.params), "single_fingerprint": not found["x64"]}
    leaves = [v for v in jax.tree.leaves(found["params"]) if hasattr(v, "dtype")]
    theta = as_numpy(old.origin.args[0]) if hasattr(old, "origin") else np.zeros(0)
    return found | of_kernel(old.kernel) | {"planned": [_at_planning(leaves, theta)]}


def _info(old: Any) -> Any:
    return old.summary if hasattr(old, "summary") else old.info


def _of_pickled_sum(old: Any) -> Recipe:
    """As the version that wrote format 3 had it: with digits, and with the values of planning."""
    of_points, of_params = old.digits.args if old.digits else ((None, None), ())
    shape = getattr(old.plan, "shape", (None, None))  # sharded points are padded
    points = [_with_digits(*v)[:n] for *v, n in zip(old.points, of_points, shape, strict=True)]
    leaves, tree = jax.tree.flatten(old.params)
    now = [_with_digits(*v) for v in itertools.zip_longest(leaves, of_params)]
    values = old.origin.args[0].thaw() if old.origin and now else now
    planned = [values[k : k + len(now)] for k in range(0, len(values), len(now) or 1)]
    planned = [[a if is_key(a) else b for a, b in zip(now, v, strict=True)] for v in planned]
    found = {"points": points, "params": unseal(jax.tree.unflatten(tree, now)), "flat": False}
    found |= {"planned": planned or [now], "fingerprint": None, "exact": old.settings is None}
    return found | of_kernel(old.kernel) | {"x64": old.points[0].dtype == np.float64}


def _with_digits(value: Any, digits: Bits | None) -> Any:
    """That version kept two corrections for each real number."""
    if is_key(value) or value.dtype.kind not in "fc":
        return value
    value = np.asarray(value, np.result_type(value.dtype, float))
    if digits is None:
        return value
    corrections = np.asarray(as_numpy(digits), float).reshape(*value.shape, -1, 2).sum(-1)
    return value + corrections @ [1, 1j][: corrections.shape[-1]]


def _at_planning(leaves: list, theta: np.ndarray) -> list:
    """`theta` has the parts of each real or complex leaf, unless a table was lifted from it."""
    sizes = [v.size * {"f": 1, "c": 2}.get(getattr(v.dtype, "kind", ""), 0) for v in leaves]
    if sum(sizes) != len(theta):
        return leaves
    found = []
    for leaf, own in zip(leaves, np.split(theta, np.cumsum(sizes, dtype=int)), strict=False):
        own = [1, 1j] @ own.reshape(2, -1) if len(own) > leaf.size else own
        found.append(own.reshape(leaf.shape) if len(own) else leaf)
    return found
