"""All that a file may name. If one of these moves, its path here follows, and its name stays."""

import functools
import importlib
from typing import Any

from .container import Damaged

_MODULES = {
    "_base.info": "Info",
    "_base.sealed": "Bits Constant",
    "_kernel.kernel": "Kernel Slope",
    "_apply.tables": "ClusterBasis Clusters Coupling Grid Leaf NodeLevel Plan PointLevel "
    "Precision Transfer",
    "_apply.watch": "Homes Watch",
    "_plan.planner": "Settings",
    "_shard.exchange": "Route Share",
    "_operator.constructors": "helmholtz_amplitude helmholtz_phase",
    "_operator.kernel_sum": "KernelSum",
    "_operator.matrix": "View",
    "_operator.operator": "Operator",
    "_operator.planned_sum": "Origin PlannedSum",
    "_bessel.first_kind": "BesselAmplitude hankel_phase=phase",
    "_bessel.plane": "PlaneAmplitude",
    "_bessel.real_part": "RealPart",
    "imaging._radon": "Band Radon radon_fading=_fading radon_phase=_phase",
    "imaging._sar": "RangePhase",
    "bem._close": "Quadrature Schedule",
    "bem._cover": "Cover",
    "bem._galerkin": "Surface",
    "bem._layers": "PlannedGalerkin",
    "bem._sample": "Sample",
    "bem._green": "Layer",
    "bem._mesh": "Mesh",
    "bem._near": "Tiles",
    "bem._scattering": "Scatterer PlannedScatterer=_Planned",
}
_PATHS = {
    entry.split("=")[0]: (f"jaxfly.{module}", entry.split("=")[-1])
    for module, entries in _MODULES.items()
    for entry in entries.split()
}
_NAMES = {path: name for name, path in _PATHS.items()}


def name_of(thing: Any) -> str | None:
    """Of a class or a function of the library."""
    return _NAMES.get((getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "")))


@functools.cache
def named(name: str) -> Any:
    if name not in _PATHS:
        raise Damaged(f"it names {name!r:.60}, which is no part of an operator.")
    return getattr(importlib.import_module(_PATHS[name][0]), _PATHS[name][1])
