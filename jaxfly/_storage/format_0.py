"""Opens the pickles of version 0.1. Their plans have another layout, so they are made anew."""

import dataclasses
import io
import math
import pickle
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from .._base.dtypes import real_dtype
from .._kernel.kernel import Kernel, Slope
from .._operator import constructors
from .._operator.kernel_sum import direct_sum
from .._operator.matrix import Matrix, View
from .._operator.operator import Operator
from .._operator.planned_sum import planned_sum
from ..bem import Mesh, Scatterer
from ..bem._galerkin import Surface
from ..bem._green import Layer
from ..bem._layers import layer_rules, layer_settings, planned
from ..bem._scattering import Solution, _Planned
from ..imaging import _radon
from ..imaging._sar import RangePhase
from .codec import Unfit
from .container import Damaged

# What still has the fields that it had.
_KEPT = {
    thing.__name__: thing
    for thing in (
        *(Kernel, Slope, Mesh, Surface, Layer, _Planned, RangePhase, _radon.Band),
        *(constructors.helmholtz_phase, constructors.helmholtz_amplitude),
        *(_radon._phase, _radon._fading),
    )
}
# What users hold. Each is made empty where the pickle has it, and filled in at the end.
_ROOTS = {kind.__name__: kind for kind in (Operator, Scatterer, Solution)}


class _Old:
    """Any other object of version 0.1, as a bag of its attributes."""

    def __new__(cls, *args: Any) -> "_Old":
        old = super().__new__(cls)
        old.__dict__["args"] = args
        return old

    def __init__(self, *args: Any):
        pass


class _Unpickler(pickle.Unpickler):
    """`roots` collects the operators, which may lie anywhere in the user's own objects."""

    def __init__(self, data: bytes):
        super().__init__(io.BytesIO(data))
        self.roots: list[tuple[Any, SimpleNamespace]] = []

    def find_class(self, module: str, name: str) -> Any:
        if module.split(".")[0] != "jaxfly":
            return super().find_class(module, name)
        if name in _KEPT:
            return _KEPT[name]

        if name not in _ROOTS:
            return type(name, (_Old,), {})

        def remember(root: Any, state: dict) -> None:
            self.roots.append((root, SimpleNamespace(**state)))

        return type(name, (_ROOTS[name],), {"__setstate__": remember})


def unpickled(data: bytes) -> Any:
    try:
        if b"jaxfly._base.info" in data:  # written by this version
            return pickle.loads(data)
        with jax.enable_x64(True):  # or JAX would cut the arrays short
            whole = (unpickler := _Unpickler(data)).load()
    except (ImportError, AttributeError) as error:
        raise Unfit(
            f"it names a function that cannot be found ({error}). Define or import the phase and "
            "the amplitude under the names that they had."
        ) from error
    except (pickle.UnpicklingError, EOFError, IndexError, ValueError) as error:
        raise Damaged(f"it is cut short or damaged ({error}).") from error
    inner = [getattr(vars(old).get("_matrix"), "spectra", None) for _, old in unpickler.roots]
    for root, old in unpickler.roots:
        if not any(root is spectra for spectra in inner):
            new = _migrated(type(root).__name__, old)
            vars(root).update(vars(new))
            object.__setattr__(root, "__class__", type(new))
    return whole


def _migrated(kind: str, old: Any) -> Operator | Scatterer | Solution:
    if kind == "Solution":
        at = old._planned
        rules = layer_rules(at.mesh, old._layer, [at.wavenumber], layer_settings(at.tol))
        return Solution(**vars(old), _cover=jax.device_put(rules.cover))
    build, sample = {
        "KernelSum": (_kernel_sum, lambda m: m.clouds[0].points),
        "Radon": (_radon_transform, lambda m: m.params["offsets"]),
        "Galerkin": (_galerkin, lambda m: m.surface.vertices),
    }[type(old._matrix).__name__]
    dtype = sample(old._matrix).dtype
    if dtype.itemsize > real_dtype().itemsize:
        raise Unfit(
            'it was made with x64 on. Call `jax.config.update("jax_enable_x64", True)` first.'
        )
    with jax.enable_x64(dtype == np.float64):
        matrix = build(old._matrix)
    if kind == "Operator":
        return Operator(matrix, View(old._transposed, old._conjugated))
    mesh = Mesh(old._matrix.surface.vertices, old._matrix.surface.triangles)
    wavenumber = max(old._planned.wavenumber, abs(complex(old._matrix.params)))
    return Scatterer(Operator(matrix), _Planned(mesh, old._planned.tol, wavenumber))


def _degree(info: Any) -> int | None:
    """The option was not kept, but it left its mark."""
    return max(map(max, info.orders)) - 1 if info.tol is None and info.orders else None


def _kernel_sum(old: Any) -> Matrix:
    kernel, info = old.formula.args[0], old.info
    kernel = Kernel(**vars(kernel))
    points = [np.asarray(cloud.points, float) for cloud in old.clouds]
    points = [
        p if cloud.place is None else p[np.asarray(cloud.place)]
        for p, cloud in zip(points, old.clouds, strict=True)
    ]
    if old.plan is None:
        matrix = direct_sum(kernel, points, old.params)
        return dataclasses.replace(matrix, info=dataclasses.replace(matrix.info, tol=info.tol))
    settings = constructors.checked_settings(info.tol or 1e-6, _degree(info), progress=True)
    new = planned_sum(kernel, points, [old.params], settings)
    if info.tol is None and new.info.error > 2 * info.error:  # `depth` or `eta` had been given
        exact = dataclasses.replace(settings, degree=None, tol=max(info.error, 1e-13))
        return planned_sum(kernel, points, [old.params], exact)
    return new


def _radon_transform(old: Any) -> Matrix:
    offsets, slownesses = (np.asarray(old.params[k], float) for k in ("offsets", "slownesses"))
    settings = constructors.checked_settings(old.info.tol, progress=True)
    new = _radon.planned(old.band, offsets, slownesses, settings)
    return new.exact() if old.spectra is None else new


def _galerkin(old: Any) -> Matrix:
    mesh, tol = Mesh(old.surface.vertices, old.surface.triangles), old.summary.tol
    # With `degree`, the tolerance was not kept. The measured error takes its place.
    tol = tol or (float(old.error) if 0 < old.error < math.inf else 1e-4)
    new = planned(mesh, old.layer, np.asarray(old.params), (), layer_settings(tol, progress=True))
    return new.exact() if old.tiles is None else new
