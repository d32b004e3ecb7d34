"""Leaves that optimisers and casts do not see."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, UInt

from .pytree import pytree, static

T = TypeVar("T")


@pytree
class Bits:
    """A real array as unsigned integers. Optimisers update every leaf that is a float."""

    bits: UInt[Array, "..."]


@pytree
class Constant:
    """A leaf of the parameters that is no array, such as a network's activation function."""

    value: Any = static()


def sealed(tree: PyTree) -> PyTree:
    """With `Bits` for each real array."""

    def leaf(v: Any) -> Any:
        return Bits(_viewed(v, "u")) if jnp.issubdtype(v.dtype, jnp.floating) else v

    return jax.tree.map(leaf, tree)


def placed(tables: PyTree) -> PyTree:
    """NumPy tables as sealed JAX arrays, of the types that JAX has at the moment."""
    narrow = jax.tree.map(lambda v: np.asarray(v, jax.dtypes.canonicalize_dtype(v.dtype)), tables)
    return jax.device_put(sealed(narrow))


def opened(tree: PyTree) -> PyTree:
    """With the arrays behind all `Bits`, and the values of all `Constant`s."""

    def leaf(v: Any) -> Any:
        if isinstance(v, Bits):
            return _viewed(v.bits, "f")
        return v.value if isinstance(v, Constant) else v

    return jax.tree.map(leaf, tree, is_leaf=lambda v: isinstance(v, Bits | Constant))


def as_numpy(tree: T) -> T:
    """`opened`, as NumPy arrays."""
    return opened(jax.tree.map(np.asarray, tree))


def _viewed(array: Any, kind: str) -> Any:
    dtype = np.dtype(f"{kind}{array.dtype.itemsize}")
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array).view(dtype)
    return lax.bitcast_convert_type(array, dtype)
