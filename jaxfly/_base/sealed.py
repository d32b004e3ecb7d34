"""Leaves that optimisers and casts do not see."""

import io
import math
from collections.abc import Iterable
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
    """A real array as unsigned integers. Optimisers update every leaf that is a float.

    With x64 off, a float64 table is the sum of two in float32. A TPU cannot cast wider bits.
    """

    bits: UInt[Array, "..."]
    low: UInt[Array, "..."] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bits.shape

    def __len__(self) -> int:
        return len(self.bits)

    def __bool__(self) -> bool:
        return True


@pytree
class Frozen:
    """Some arrays of any type as one leaf of integers, which only the host reads."""

    words: UInt[Array, " n"]
    kinds: tuple[tuple[tuple[int, ...], str], ...] = static()

    @staticmethod
    def of(values: Iterable) -> "Frozen":
        """Random keys come back as their data."""
        arrays = [np.asarray(jax.random.key_data(v) if is_key(v) else v) for v in values]
        data = b"".join(v.tobytes() for v in arrays)
        words = np.frombuffer(data + bytes(4 - len(data) % 4), np.uint32).copy()
        with jax.core.eval_context():
            return Frozen(jax.device_put(words), tuple((v.shape, v.dtype.name) for v in arrays))

    def thaw(self) -> list[np.ndarray]:
        data = io.BytesIO(np.asarray(self.words).tobytes())
        return [
            np.frombuffer(data.read(math.prod(shape) * np.dtype(name).itemsize), name).reshape(
                shape
            )
            for shape, name in self.kinds
        ]


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


@pytree
class Constant:
    """A leaf of the parameters that is no array, such as a network's activation function."""

    value: Any = static()


def seal(tree: PyTree, wide: bool = False) -> PyTree:
    """With `Bits` for each real array. If `wide`, they keep float64 in two float32 parts."""

    def leaf(v: Any) -> Any:
        if not jnp.issubdtype(v.dtype, jnp.floating):
            return v
        if wide and v.dtype == np.float64:
            high = v.astype(np.float32)
            return Bits(_viewed(high, "u"), _viewed((v - high).astype(np.float32), "u"))
        return Bits(_viewed(v, "u"))

    return jax.tree.map(leaf, tree)


def seal_on_device(tables: PyTree, wide: bool = False) -> PyTree:
    """NumPy tables as sealed JAX arrays, of the types that JAX has at the moment."""

    def narrow(v: np.ndarray) -> np.ndarray:
        is_kept = wide and v.dtype == np.float64
        return np.asarray(v, v.dtype if is_kept else jax.dtypes.canonicalize_dtype(v.dtype), "C")

    with np.errstate(over="ignore", invalid="ignore"):
        return jax.device_put(seal(jax.tree.map(narrow, tables), wide))


def unseal(tree: PyTree) -> PyTree:
    """With the arrays behind all `Bits`, and the values of all `Constant`s."""

    def leaf(v: Any) -> Any:
        if isinstance(v, Bits) and v.low is not None:
            return _viewed(v.bits, "f").astype(np.float64) + _viewed(v.low, "f").astype(np.float64)
        if isinstance(v, Bits):
            return _viewed(v.bits, "f")
        return v.value if isinstance(v, Constant) else v

    return jax.tree.map(leaf, tree, is_leaf=lambda v: isinstance(v, Bits | Constant))


def as_numpy(tree: T) -> T:
    """`unseal`, as NumPy arrays."""
    return unseal(jax.tree.map(np.asarray, tree))


def _viewed(array: Any, kind: str) -> Any:
    dtype = np.dtype(f"{kind}{array.dtype.itemsize}")
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array).view(dtype)
    return lax.bitcast_convert_type(array, dtype)
