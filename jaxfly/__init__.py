"""A fast, differentiable butterfly transform for any phase."""

import importlib
from types import ModuleType

from ._base.info import AccuracyWarning
from ._bessel.constructors import hankel, helmholtz_2d
from ._operator.adapters import as_lineax, as_scipy
from ._operator.constructors import butterfly, direct, helmholtz
from ._operator.operator import Operator
from ._storage.files import load, save

__all__ = [
    "AccuracyWarning",
    "Operator",
    "as_lineax",
    "as_scipy",
    "butterfly",
    "direct",
    "hankel",
    "helmholtz",
    "helmholtz_2d",
    "load",
    "save",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("bem", "imaging", "plot"):  # loaded on first use, so the core never needs them
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
