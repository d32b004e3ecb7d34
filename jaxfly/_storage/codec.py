"""An operator as JSON and arrays, and back. Decoding calls only what `names` lists."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jaxtyping import PyTree

from .._base import checks
from .._base.dtypes import real_dtype
from .._base.sealed import Constant, opened
from .._kernel.kernel import Kernel
from .._kernel.trace import Traced, retraced
from .._operator.kernel_sum import KernelSum, on_one_device, on_one_host
from .._shard.mesh import spread
from .container import Damaged
from .fingerprint import alike, fingerprint
from .format_1 import upgraded
from .names import name_of, named

ROLES = ("phase", "amplitude")
_PLAIN = (type(None), bool, int, float, str)


class Unfit(ValueError):
    """The file is sound, but the arguments or JAX's settings do not fit it."""


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, jax.Array | np.ndarray):
            return self._array(value)
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, np.dtype):
            return {"dtype": value.name}
        if isinstance(value, Mesh):
            types = [t.name for t in value.axis_types]
            return {"mesh": [value.devices.shape, self(value.axis_names), types]}
        if type(value) in (list, tuple):
            return {type(value).__name__: list(map(self, value))}
        if type(value) is dict:
            return {"dict": [[self(k), self(v)] for k, v in value.items()]}
        if name := name_of(value):
            return {"function": name}
        if not (name := name_of(type(value))):
            raise TypeError(f"{value!r:.80} is no part of an operator, and cannot be saved.")
        fields = _fields(value)
        if isinstance(value, KernelSum):
            fields |= {"traced": None, "params": None}
            return {"class": name, "fields": self._each(fields), "kernel": self._kernel(value)}
        return {"class": name, "fields": self._each(fields)}

    def _each(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self(v) for name, v in fields.items()}

    def _array(self, array: jax.Array | np.ndarray) -> dict:
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return {"key": [str(jax.random.key_impl(array)), self(jax.random.key_data(array))]}
        self.arrays.append(on_one_host(array))
        found: dict = {"numpy" if isinstance(array, np.ndarray) else "array": len(self.arrays) - 1}
        sharding = getattr(array, "sharding", None)
        if isinstance(sharding, NamedSharding) and any(sharding.spec):
            found["spread"] = self(sharding.mesh)
        return found

    def _kernel(self, matrix: KernelSum) -> dict:
        kernel, like = matrix.formula.kernel, matrix.traced.like
        own = [role for role in ROLES if not _is_built_in(getattr(kernel, role))]
        found = {
            "own": own,
            "of": self(dataclasses.replace(kernel, **dict.fromkeys(own))),  # type: ignore[arg-type]
            "dtype": self(matrix.formula.dtype),
            "traced for": [[v.shape, str(v.dtype)] for v in jax.tree.leaves(like)],
            "digest": matrix.formula.digest.hex(),
            "fingerprint": self(fingerprint(matrix)) if own else None,
        }
        # Parameters come back whole on one device, wherever an optimiser left them.
        params = jax.tree.map(on_one_device, matrix.params)
        if _is_plain(params):
            return found | {"params": self(params)}
        leaves = jax.tree.leaves(params, lambda v: isinstance(v, Constant))
        return found | {"leaves": self([v if _is_plain(v) else None for v in leaves])}


def _fields(value: Any) -> dict[str, Any]:
    names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
    return {name: getattr(value, name) for name in names}


def _is_built_in(function: Callable | None) -> bool:
    return function is None or bool(name_of(function) or name_of(type(function)))


def _is_plain(value: PyTree) -> bool:
    if type(value) is dict:
        return all(type(k) in _PLAIN for k in value) and _is_plain(list(value.values()))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if isinstance(value, Constant):
        return type(value.value) in _PLAIN
    return value is None or isinstance(value, jax.Array)


class Decoder:
    """`functions` and `params` are the user's. `check` sees each object as it is made."""

    def __init__(
        self,
        arrays: dict[str, np.ndarray],
        functions: dict[str, Callable | None],
        params: PyTree,
        check: Callable[[Any], None],
    ):
        self.arrays, self.functions, self.params, self.check = arrays, functions, params, check

    def __call__(self, value: Any) -> Any:
        match value:
            case None | bool() | int() | float() | str():
                return value
            case {"numpy": int(number)}:
                return self.arrays[str(number)]
            case {"array": int(number)}:
                return self._array(self.arrays[str(number)], self(value.get("spread")))
            case {"key": [str(kind), data]}:
                return jax.random.wrap_key_data(self(data), impl=kind)
            case {"complex": [real, imag]}:
                return complex(real, imag)
            case {"dtype": "float32" | "float64" as name}:
                return np.dtype(name)
            case {"mesh": [shape, names, types]}:
                return _mesh(shape, self(names), types)
            case {"list": list(items)}:
                return list(map(self, items))
            case {"tuple": list(items)}:
                return tuple(map(self, items))
            case {"dict": list(items)}:
                return {self(k): self(v) for k, v in items}
            case {"function": str(name)} if not isinstance(named(name), type):
                return named(name)
            case {"class": str(name), "fields": dict(fields)} if isinstance(named(name), type):
                made = named(name)(**upgraded(name, {k: self(v) for k, v in fields.items()}))
                made = self._with_kernel(made, value["kernel"]) if "kernel" in value else made
                self.check(made)
                return made
        raise Damaged(f"its header has {value!r:.60}, which means nothing.")

    def _array(self, array: np.ndarray, mesh: Mesh | None) -> jax.Array:
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise Unfit(
                'it was saved with x64 on. Call `jax.config.update("jax_enable_x64", True)` first.'
            )
        return jax.device_put(array) if mesh is None else spread(mesh, array)

    def _with_kernel(self, matrix: KernelSum, saved: dict) -> KernelSum:
        for role, function in self.functions.items():
            if role in saved["own"] and not callable(function):
                raise Unfit(f"a file holds no code. Pass the `{role}` that it was made with.")
            if role not in saved["own"] and function is not None:
                raise Unfit(f"its operator has no `{role}` of yours. Leave that argument out.")
        own = {role: self.functions[role] for role in saved["own"]}
        kernel: Kernel = dataclasses.replace(self(saved["of"]), **own)  # type: ignore[arg-type]
        params, dtype = self._params(saved), self(saved["dtype"])
        if dtype.itemsize > real_dtype().itemsize:
            self._array(np.zeros((), dtype), None)
        matrix = dataclasses.replace(matrix, params=params)
        other = f"the `{'` or `'.join(own)}` is not the one that it was saved with"
        try:
            matrix = dataclasses.replace(matrix, traced=_traced(kernel, params, saved, dtype))
        except Exception as error:
            if not own:
                raise
            raise Unfit(f"{other}, since it fails on the saved values: {error}") from error
        if own and matrix.formula.digest.hex() != saved["digest"]:
            if not alike(self(saved["fingerprint"]), fingerprint(matrix), dtype):
                raise Unfit(
                    f"{other}: its values differ. Pass the original, with the same values in all "
                    "that it closes over, or plan a new operator."
                )
        return matrix

    def _params(self, saved: dict) -> PyTree:
        if "params" in saved:
            return self(saved["params"])
        values = self(saved["leaves"])
        if self.params is None:
            raise Unfit(
                "its parameters hold classes or functions, which a file cannot. Pass `params` of "
                "the same structure; the saved numbers replace theirs."
            )
        given, tree = jax.tree.flatten(opened(self.params))
        if len(given) != len(values) or any(
            isinstance(v, jax.Array) and v.shape != np.shape(a)
            for v, a in zip(values, given, strict=False)
        ):
            raise Unfit("`params` has another structure, or other shapes, than those saved.")
        pairs = zip(values, given, strict=True)
        return jax.tree.unflatten(
            tree, [checks.params(a, "params") if v is None else v for v, a in pairs]
        )


def _traced(kernel: Kernel, params: PyTree, saved: dict, dtype: np.dtype) -> Traced:
    """A bare sum has no parameters, but its kernel was traced for one array at most."""
    leaves, tree = jax.tree.flatten(params)
    like = [
        jax.ShapeDtypeStruct(shape, leaves[i].dtype if name.startswith("key") else np.dtype(name))
        for i, (shape, name) in enumerate(saved["traced for"])
    ]
    return retraced(
        kernel, like[0] if like and params is None else jax.tree.unflatten(tree, like), dtype
    )


def _mesh(shape: list[int], names: tuple, types: list[str]) -> Mesh:
    if (needed := int(np.prod(shape))) > jax.device_count():
        raise Unfit(
            f"its operator is sharded over {needed} devices, and JAX has {jax.device_count()}. "
            "Save the operator before `shard`, and shard it after loading."
        )
    kinds = tuple(AxisType[name] for name in types)
    return jax.make_mesh(shape, names, kinds, devices=jax.devices()[:needed])
