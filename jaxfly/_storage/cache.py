"""The operator's own pytree, which only the engine that packed it can use."""

import dataclasses
import hashlib
import sys
from typing import Any

import jax
import numpy as np

from .._base.host import on_one_device
from .._kernel.trace import retraced
from .._operator.constructors import helmholtz_amplitude, helmholtz_phase
from .._operator.kernel_sum import KernelSum
from ..imaging import _radon
from . import indices
from .codec import Decoder, Encoder

# Raise this when a table changes its meaning but no class changes its fields.
ENGINE = 3
# The kernels of sums that are no recipe's own. A cache can name no other function.
_KERNELS: list[Any] = [helmholtz_phase, helmholtz_amplitude, _radon._phase, _radon._fading]
_FUNCTIONS = {function.__name__: function for function in _KERNELS}


def tag(classes: list[str]) -> str:
    """It changes when one of `classes` moves, or gains, loses or renames a field."""
    layout = [(name, _fields(_named(name))) for name in classes]
    return f"{ENGINE}-{hashlib.sha256(repr(layout).encode()).hexdigest()[:16]}"


def _named(name: str) -> Any:
    """A dataclass or a named tuple that this package defines, or `None`. Nothing is imported."""
    module, _, own = name.rpartition(".")
    found = getattr(sys.modules.get(module), own, None) if module.startswith("jaxfly.") else None
    return (
        found if isinstance(found, type) and found.__module__ == module and _fields(found) else None
    )


def _fields(kind: Any) -> list[str]:
    is_data = dataclasses.is_dataclass(kind)
    return (
        [f.name for f in dataclasses.fields(kind)] if is_data else [*getattr(kind, "_fields", ())]
    )


class Packer(Encoder):
    def cache(self, op: Any) -> dict:
        self.classes: set[str] = set()
        operator, classes = self(op), sorted(self.classes)
        return {"tag": tag(classes), "classes": classes, "operator": operator}

    def other(self, value: Any) -> Any:
        if value in _KERNELS:
            return {"function": value.__name__}
        if not _named(name := f"{type(value).__module__}.{type(value).__name__}"):
            return super().other(value)
        self.classes.add(name)
        fields = {field: getattr(value, field) for field in _fields(type(value))}
        if isinstance(value, KernelSum) and value.points:  # the recipe has its kernel
            leaves = jax.tree.leaves(value.params)
            fields |= {"traced": None, "params": [*map(on_one_device, leaves)]}
        elif isinstance(value, KernelSum):
            like = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), value.traced.like)
            fields["traced"] = value.formula.kernel, like, value.formula.dtype
        return {"class": name, "fields": {field: self(v) for field, v in fields.items()}}


class Unpacker(Decoder):
    def operator(self, cache: dict | None, direct: KernelSum | None) -> Any:
        """`None` unless this engine packed the `cache`. `direct` is the recipe's sum."""
        if not cache or cache["tag"] != tag(cache["classes"]):
            return None
        self.classes, self.direct = {name: _named(name) for name in cache["classes"]}, direct
        return self(cache["operator"])

    def other(self, value: Any) -> Any:
        if value.get("function") in _FUNCTIONS:
            return _FUNCTIONS[value["function"]]
        if not (kind := self.classes.get(value.get("class"))):
            return super().other(value)
        fields = {field: self(v) for field, v in value["fields"].items()}
        if issubclass(kind, KernelSum) and self.direct:
            params = jax.tree.unflatten(jax.tree.structure(self.direct.params), fields["params"])
            fields |= {"traced": self.direct.traced, "params": params}
        elif issubclass(kind, KernelSum):
            fields["traced"] = retraced(*fields["traced"])
        indices.check(made := kind(**fields))
        return made
