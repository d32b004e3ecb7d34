"""Opens pickles. Those of earlier versions are read like a file of format 2."""

import io
import math
import pickle
from typing import Any

import jax
import numpy as np

from .._base.sealed import Bits, Constant, Frozen
from .._operator.operator import Operator
from ..bem import Mesh, Scatterer
from ..bem._cover import Cover
from ..bem._galerkin import Surface
from ..bem._green import Layer
from ..bem._layers import layer_options, layer_rules
from ..bem._scattering import Solution, _Planned
from .container import Damaged, Unfit
from .old_plan import reopened
from .old_recipe import Old, matrix_of, old_class
from .recipe import of_kernel

# What still has the fields that it had.
_KEPT = {
    kind.__name__: kind for kind in (Bits, Constant, Cover, Frozen, Layer, Mesh, Surface, _Planned)
}
# What users hold. Each is made empty where the pickle has it, and filled in at the end.
_ROOTS = {kind.__name__: kind for kind in (Operator, Scatterer, Solution)}


class _Unpickler(pickle.Unpickler):
    """`roots` collects the operators, which may lie anywhere in the user's own objects."""

    roots: dict[int, tuple[Any, dict]]

    def find_class(self, module: str, name: str) -> Any:
        def remember(root: Any, state: dict) -> None:
            self.roots[id(root)] = root, state

        def make_operator(state: dict) -> Operator:
            remember(root := object.__new__(Operator), state)
            return root

        if module.split(".")[0] != "jaxfly":
            return super().find_class(module, name)
        if name == "_unpickled":  # the version that wrote format 3 made its operators by this call
            return make_operator
        if name in _ROOTS:
            return type(name, (_ROOTS[name],), {"__setstate__": remember})
        return _KEPT.get(name) or old_class(name)


def unpickled(data: bytes) -> Any:
    unpickler = _Unpickler(io.BytesIO(data))
    roots = unpickler.roots = {}
    try:
        if b"_restore_operator" in data:  # only this version's `Operator` names that function
            return pickle.loads(data)
        with jax.enable_x64(True):  # or JAX would cut the arrays short
            whole = unpickler.load()
    except (ImportError, AttributeError) as error:
        raise Unfit(
            f"it names a function that cannot be found ({error}). Define or import the phase and "
            "the amplitude under the names that they had."
        ) from error
    except (pickle.UnpicklingError, EOFError, IndexError, ValueError) as error:
        raise Damaged(f"it is cut short or damaged ({error}).") from error
    while roots:  # an operator comes after those inside it
        root, state = roots.popitem()[1]
        roots.pop(id(getattr(state.get("_matrix"), "spectra", None)), None)
        if "_operator" in state:
            state["_operator"] = Old(**roots.pop(id(state["_operator"]))[1])
        new = _solution(state) if isinstance(root, Solution) else _operator(Old(**state))
        vars(root).update(vars(new))
        object.__setattr__(root, "__class__", type(new))
    return whole


def _solution(state: dict) -> Solution:
    if "_cover" not in state:
        at = state["_planned"]
        rules = layer_rules(at.mesh, state["_layer"], [at.wavenumber], layer_options(at.tol))
        state["_cover"] = jax.device_put(rules.cover)
    return Solution(**state)


def _operator(whole: Any) -> Any:
    old = matrix_of(whole)
    if is_first := not hasattr(getattr(whole, "_operator", whole), "_view"):
        whole = _from_format_0(whole, old)
    if not (traced := getattr(old, "traced", getattr(old, "formula", None))):
        return reopened(whole, {})
    old.kernel = traced.args[0]
    given = {role: getattr(old.kernel, role) for role in of_kernel(old.kernel)["own"]}
    new = reopened(whole, given)
    if is_first and old.info.tol is None and new.info.error > 2 * old.info.error:
        old.settings = Old(
            tol=max(old.info.error, 1e-13), progress=True
        )  # `depth` or `eta` is lost
        return reopened(whole, given)
    return new


def _from_format_0(whole: Any, old: Any) -> Any:
    """Version 0.1 kept no options, but they left their marks."""
    view = Old(*(getattr(whole, name, False) for name in ("_transposed", "_conjugated")), None)
    op = Old(_matrix=old, _view=view, _grids=(None, None), _precision=None, _memory_limit=None)
    if hasattr(old, "surface"):
        tol = old.summary.tol or (float(old.error) if 0 < old.error < math.inf else 1e-4)
        kappa, old.settings = complex(old.params), Old(tol=tol, progress=True)
        old.origin = np.append([kappa.real, kappa.imag], old.surface.vertices)
    elif hasattr(old, "band") or old.plan is not None:
        degree = None if old.info.tol or not old.info.orders else max(map(max, old.info.orders)) - 1
        old.settings = Old(tol=old.info.tol or 1e-6, degree=degree, progress=True)
    if clouds := getattr(old, "clouds", None):
        old.points = [np.asarray(v.points)[... if v.place is None else v.place] for v in clouds]
        old.plan = None
    return Old(_operator=op, _planned=whole._planned) if hasattr(whole, "_planned") else op
