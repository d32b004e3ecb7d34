"""Checks of what users pass in. Each error names the argument, the value and the cure."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .dtypes import complex_dtype, real_dtype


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
                "`op.with_points` does the same for points, and `jaxfly.direct` needs no plan."
            )


def numbers(value: Any, name: str) -> Any:
    """A finite NumPy array, or a traced JAX array."""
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


def placed(array: Any, dtype: Any) -> Array:
    """A JAX array of a strong type. Unlike `jnp.asarray`, this compiles nothing."""
    if isinstance(array, jax.Array):
        return jnp.asarray(array, dtype)
    return jax.device_put(np.asarray(array, dtype))


def points(value: Any, name: str) -> Any:
    """Points as `(n,)` or `(n, d)`: in float64 on the host, unless they are traced."""
    array = numbers(value, name)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but must be (n,) or (n, d) with a point in each "
            "row. Flatten a grid with `reshape(-1, d)`."
        )
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"`{name}` must be real, but is {array.dtype}. Pass its two parts as columns."
        )
    return array.astype(real_dtype() if is_traced(array) else np.float64)


def like_points(value: Any, shape: tuple[int, ...], name: str) -> Float[Array, "..."]:
    array = points(value, name)
    if array.shape != shape:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but the operator was made for {shape}. "
            "Make a new operator for other points."
        )
    return placed(array, real_dtype())


def params(value: PyTree, name: str) -> PyTree:
    """Parameters as arrays of strong types, so that new values never recompile."""

    def leaf(path: Any, item: Any) -> Array:
        array = numbers(item, name + jax.tree_util.keystr(path))
        if jnp.issubdtype(array.dtype, jnp.inexact):
            return placed(array, complex_dtype() if jnp.iscomplexobj(array) else real_dtype())
        return placed(array, jax.dtypes.canonicalize_dtype(array.dtype, True))

    return jax.tree.map_with_path(leaf, value)


def like_params(value: PyTree, old: PyTree, name: str) -> PyTree:
    """New parameters, in the types of the old ones wherever that loses nothing."""
    new = params(value, name)
    new_shapes, old_shapes = (jax.tree.map(jnp.shape, tree) for tree in (new, old))
    same = len({jax.tree.structure(new), jax.tree.structure(old)}) == 1
    if not same or any(
        a.shape != b.shape for a, b in zip(*map(jax.tree.leaves, (new, old)), strict=True)
    ):
        raise ValueError(
            f"`{name}` has the structure and shapes {new_shapes}, but the operator was made for "
            f"{old_shapes}. Pass values like `op.params`, or make a new operator."
        )
    return jax.tree.map(
        lambda a, b: a if a.dtype == b.dtype else a.astype(jnp.result_type(a, b)), new, old
    )


def positive(value: Any, name: str, example: str) -> float:
    concrete(**{name: value})
    if isinstance(value, bool | str) or value is None or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(f"`{name}` must be a number such as {example}, but is {value!r}.")
    if not value > 0 or (name != "memory_limit" and not np.isfinite(value)):
        raise ValueError(
            f"`{name}` must be positive and finite, such as {example}, but is {value}."
        )
    return float(value)


def count(value: Any, name: str) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer or None, but is {value!r}.")
    if int(value) < 0:
        raise ValueError(f"`{name}` must be 0 or more, but is {value}.")
    return int(value)
