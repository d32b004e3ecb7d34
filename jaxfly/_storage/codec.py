"""Plain values as strict JSON and numbered arrays, and back."""

import hashlib
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding

from .._base.host import on_one_host
from .._base.sealed import is_key
from .._shard.mesh import spread
from .container import Damaged, Unfit

PLAIN = (type(None), bool, int, float, str)


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[Any, tuple[int, np.ndarray]] = {}

    def __call__(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if isinstance(value, PLAIN):
            return value
        if is_key(value):
            return {"key": [str(jax.random.key_impl(value)), self(jax.random.key_data(value))]}
        if isinstance(value, jax.Array | np.ndarray):
            return self._array(value)
        if isinstance(value, complex):
            return {"complex": self([value.real, value.imag])}
        if isinstance(value, np.dtype):
            return {"dtype": value.name}
        if isinstance(value, Mesh):
            types = [t.name for t in value.axis_types]
            return {"mesh": [value.devices.shape, self(value.axis_names), types]}
        if type(value) in (list, tuple):
            return [*map(self, value)] if type(value) is list else {"tuple": [*map(self, value)]}
        if type(value) is dict:
            return {"dict": [[self(k), self(v)] for k, v in value.items()]}
        return self.other(value)

    def other(self, value: Any) -> Any:
        raise TypeError(f"{value!r:.80} is no part of an operator, and cannot be saved.")

    def _array(self, array: jax.Array | np.ndarray) -> dict:
        # Points are in the recipe and in the cache, often on both sides: one member serves all.
        own, count = on_one_host(array), len(self.arrays)
        digest = hashlib.sha256(own.tobytes()).digest() if own.dtype.kind == "f" else count
        number = self.arrays.setdefault((digest, own.shape, own.dtype), (count, own))[0]
        found: dict = {"numpy" if isinstance(array, np.ndarray) else "array": number}
        sharding = getattr(array, "sharding", None)
        if isinstance(sharding, NamedSharding) and any(sharding.spec):
            found["spread"] = self(sharding.mesh)
        return found


class Decoder:
    def __init__(self, arrays: dict[str, np.ndarray]):
        self.arrays = arrays

    def __call__(self, value: Any) -> Any:
        match value:
            case None | bool() | int() | float() | str():
                return value
            case list(items) | {"list": list(items)}:
                return list(map(self, items))
            case {"tuple": list(items)}:
                return tuple(map(self, items))
            case {"dict": list(items)}:
                return {self(k): self(v) for k, v in items}
            case {"numpy": int(number)} | {"array": int(number)}:
                return self.arrays[str(number)] if "numpy" in value else self.array(number, value)
            case {"key": [str(kind), data]}:
                return jax.random.wrap_key_data(self(data), impl=kind)
            case {"float": "inf" | "-inf" | "nan" as name}:
                return float(name)
            case {"complex": [real, imag]}:
                return complex(self(real), self(imag))
            case {"dtype": "float32" | "float64" as name}:
                return np.dtype(name)
            case {"mesh": [shape, names, types]}:
                return _mesh(shape, self(names), types)
        return self.other(value)

    def array(self, number: int, value: dict) -> Any:
        array, mesh = self.arrays[str(number)], self(value.get("spread"))
        return jax.device_put(array) if mesh is None else spread(mesh, array)

    def other(self, value: Any) -> Any:
        raise Damaged(f"its header has {value!r:.60}, which is no part of an operator.")


def _mesh(shape: list[int], names: tuple, types: list[str]) -> Mesh:
    if (needed := math.prod(shape)) > jax.device_count():
        raise Unfit(
            f"its operator is sharded over {needed} devices, and JAX has {jax.device_count()}. "
            "Save the operator before `shard`, and shard it after loading."
        )
    kinds = tuple(AxisType[name] for name in types)
    return jax.make_mesh(shape, names, kinds, devices=jax.devices()[:needed])
