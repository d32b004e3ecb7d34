"""Checks of what users pass in. Each error names the argument, the value and the cure."""

import math
from numbers import Integral, Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .dtypes import complex_dtype, real_dtype
from .sealed import Constant, unseal

AS_COLUMNS = (
    "A point is one row of numbers. Pass several quantities for each as columns, as in "
    "`np.column_stack([positions, normals])`, and read them as `y[:3]` and `y[3:]` in the kernel."
)


def is_traced(tree: PyTree) -> bool:
    """Whether a value is traced. Lists are searched too."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(**arguments: PyTree) -> None:
    for name, value in arguments.items():
        if is_traced(value):
            raise TypeError(
                f"Planning needs concrete values, but `{name}` is traced by `jit`, `grad` or "
                "`vmap`. Plan once outside, and pass the traced values to the operator:\n"
                "    op = jaxfly.butterfly(phase, x, y, params)\n"
                "    jax.grad(lambda p: loss(op.with_params(p) @ f))(params)\n"
                "`op.with_points` does the same for points, and `jaxfly.direct` needs no plan. "
                "Call `op.replan` between the steps of an optimiser, not within one."
            )


def plain(value: Any, name: str) -> Any:
    """`value`, unless it has a mask or units, which a conversion to an array would drop."""
    if (unit := _find_unit(value)) is not None:
        raise TypeError(
            f"`{name}` has the unit {unit}, but jaxfly takes plain numbers. Convert all quantities "
            "to one system of units, and pass their values: `q.to_value(unit)` in astropy and "
            "unyt, or `q.m_as(unit)` in pint."
        )
    if _has_masked_item(value):
        raise TypeError(
            f"`{name}` is a masked array, and a sum would take its masked values too. Pass "
            f"`{name}.filled(0)` to count them as zero, or leave those entries out."
        )
    return value.data if isinstance(value, np.ma.MaskedArray) else value


def _find_unit(value: Any) -> str | None:
    """That of a quantity, or of any quantity in nested lists. A pure number has none."""
    if isinstance(value, list | tuple):
        units = (_find_unit(v) for v in value if type(v) not in (float, int))
        return next((unit for unit in units if unit is not None), None)
    if isinstance(value, jax.Array):
        return None
    # astropy says `unit`, pint and unyt say `units`, and xarray keeps a quantity in `data`.
    for holder in (value, getattr(value, "data", None) if hasattr(value, "dims") else None):
        for attribute in ("unit", "units"):
            unit = getattr(holder, attribute, None)
            if unit is not None and not isinstance(unit, str):  # a string is only a label
                return None if str(unit) in ("", "dimensionless") else f"`{unit}`"
    return None


def _has_masked_item(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return np.ma.is_masked(value)
    return any(_has_masked_item(v) for v in value if type(v) not in (float, int))


def numbers(value: Any, name: str) -> Any:
    """A finite NumPy array, or a traced JAX array."""
    value = plain(value, name)
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged. Pass a rectangular array.") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"`{name}` must hold numbers only, but has {value!r:.80}.")
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist())
        where = f" at index {index}" if array.ndim else ""
        raise ValueError(
            f"`{name}` must be finite, but has {np.atleast_1d(array)[index]}{where}. "
            "Remove or replace that value."
        )
    return array


def to_device(array: Any, dtype: Any) -> Array:
    """A JAX array of a strong type. It shares no memory with a NumPy one, and compiles nothing."""
    if isinstance(array, jax.Array):
        return jnp.asarray(array, dtype)
    return jax.device_put(np.array(array, dtype))


def points(value: Any, name: str) -> Any:
    """Points as `(n,)` or `(..., d)`: in float64 on the host, unless they are traced."""
    _refuse_tuple_of_tables(value, name)
    array = numbers(value, name)
    if not array.ndim or (array.ndim > 1 and not array.shape[-1]):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but must be (n,), or (..., d) with the coordinates "
            "of a point on the last axis."
        )
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"`{name}` must be real, but is {array.dtype}. Pass its two parts as columns."
        )
    return array.astype(real_dtype() if is_traced(array) else np.float64)


def _refuse_tuple_of_tables(value: Any, name: str) -> None:
    """NumPy would stack them into a grid."""
    if isinstance(value, tuple) and any(getattr(item, "ndim", 0) > 1 for item in value):
        shapes = ", ".join(str(np.shape(item)) for item in value[:4])
        raise TypeError(
            f"`{name}` is a tuple of arrays, of shapes {shapes}, but must be one array. "
            f"{AS_COLUMNS} If the arrays are the rows of a grid, pass `np.stack({name})`."
        )


def grid_of(value: Any) -> tuple[int, ...] | None:
    """The shape of the grid that some points form, or `None` if they are a list."""
    return np.shape(value)[:-1] if np.ndim(value) > 2 else None


def on_grid(value: Any, grid: tuple[int, ...] | None, name: str) -> None:
    """New points may be a list, or lie on the operator's own grid."""
    _refuse_tuple_of_tables(value, name)
    shape = np.shape(jnp.asarray(value) if is_traced(value) else numbers(value, name))
    if len(shape) > 2 and grid not in (shape[:-1], shape):
        raise ValueError(
            f"`{name}` has shape {shape}, but the operator was made for "
            f"{f'the grid {grid}' if grid else 'a list of points'}. Reshape it, or make a new one."
        )


def listed(array: Any) -> Any:
    """Points on a grid as a list."""
    grid = grid_of(array)
    return array if grid is None else array.reshape(math.prod(grid), array.shape[-1])


def like_points(value: Any, shape: tuple[int, ...], name: str) -> Float[Array, "..."]:
    array = points(value, name)
    if listed(array).shape != shape:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but the operator was made for {shape}. "
            "Make a new operator for other points."
        )
    return to_device(listed(array), real_dtype())


def params(value: PyTree, name: str) -> PyTree:
    """Parameters as arrays of strong types, so that new values never recompile.

    Leaves that are no numbers become `Constant`s.
    """

    def leaf(path: Any, item: Any) -> Array | Constant:
        item = plain(item, name + jax.tree_util.keystr(path))
        if not (isinstance(item, Number) or hasattr(item, "__array__") or is_traced(item)):
            return Constant(_hashable(item, name + jax.tree_util.keystr(path)))
        array = numbers(item, name + jax.tree_util.keystr(path))
        if jnp.issubdtype(array.dtype, jnp.inexact):
            return to_device(array, complex_dtype() if jnp.iscomplexobj(array) else real_dtype())
        return to_device(array, jax.dtypes.canonicalize_dtype(array.dtype, True))

    return jax.tree.map_with_path(leaf, value)


def _hashable(item: Any, name: str) -> Any:
    try:
        hash(item)
    except TypeError as error:
        raise TypeError(
            f"`{name}` is {item!r:.80}, which is neither a number, an array, a pytree nor "
            "hashable. Register its class as a pytree, or let the phase close over it."
        ) from error
    return item


def like_params(value: PyTree, old: PyTree, name: str) -> PyTree:
    """New parameters, in the types of the old ones wherever that loses nothing."""
    olds, tree = jax.tree.flatten_with_path(old, is_leaf=lambda v: isinstance(v, Constant))
    new_tree: Any
    news, new_tree = jax.tree.flatten(unseal(value))
    plain(news, name)
    if new_tree != tree or any(
        not isinstance(b, Constant) and np.shape(a) != b.shape
        for a, (_, b) in zip(news, olds, strict=True)
    ):
        new_shapes, old_shapes = (jax.tree.map(np.shape, unseal(v)) for v in (value, old))
        raise ValueError(
            f"`{name}` has the structure and shapes {new_shapes}, but the operator was made for "
            f"{old_shapes}. Pass values like `op.params`, or make a new operator."
        )
    pairs = zip(news, olds, strict=True)
    return jax.tree.unflatten(
        tree, [_like(a, b, name + jax.tree_util.keystr(p)) for a, (p, b) in pairs]
    )


def _like(value: Any, old: Array | Constant, name: str) -> Array | Constant:
    if isinstance(old, Constant):
        if is_traced(value) or not np.all(value == old.value):
            raise ValueError(
                f"`{name}` is fixed at {old.value!r:.60}, since it is no array or sets a shape in "
                f"the kernel, but is now {value!r:.60}. Keep it, and keep it from being traced "
                "(`equinox.filter_jit` does), or make a new operator."
            )
        return old
    new = params(numbers(value, name), name)
    if new.dtype == old.dtype:
        return new
    with jax.numpy_dtype_promotion("standard"):
        return new.astype(jnp.result_type(new, old))


def precision(dtype: Any, real: bool = False) -> np.dtype | None:
    """The real type behind the option `dtype`. Only a `real` operator may name a real one."""
    if dtype is None:
        return None
    allowed = ["complex64", "complex128", *["float32", "float64"] * real]
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = repr(dtype)
    if name not in allowed:
        raise TypeError(f"`dtype` is {name}, but must be one of {', '.join(allowed)}.")
    if np.finfo(dtype).dtype.itemsize > real_dtype().itemsize:
        raise ValueError(
            f'`dtype={name}` needs `jax.config.update("jax_enable_x64", True)`. Call that first, '
            "or leave `dtype` out."
        )
    return np.finfo(dtype).dtype


def x64(dtype: np.dtype) -> None:
    """`dtype` is the one that an operator was made with."""
    if dtype.itemsize > real_dtype().itemsize:
        raise TypeError(
            "This operator was made with `jax_enable_x64` on, but that is off now, so JAX would "
            "cut its tables short. Switch x64 on again, or make the operator anew."
        )


def positive(value: Any, name: str, example: str) -> float:
    concrete(**{name: value})
    value = plain(value, name)
    if isinstance(value, bool | str) or value is None or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(f"`{name}` must be a number such as {example}, but is {value!r}.")
    if not value > 0 or (name != "memory_limit" and not np.isfinite(value)):
        raise ValueError(
            f"`{name}` must be positive and finite, such as {example}, but is {value}."
        )
    return float(value)


def columns(value: Any) -> int:
    if not count(value, "columns"):
        raise ValueError(f"`columns` must be 1 or more, but is {value}.")
    return int(value)


def count(value: Any, name: str) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer or None, but is {value!r}.")
    if int(value) < 0:
        raise ValueError(f"`{name}` must be 0 or more, but is {value}.")
    return int(value)
