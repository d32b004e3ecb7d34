"""Linear maps: what `@` accepts, and lazy sums, multiples and products."""

import abc
import math
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._base import checks
from .._base.modes import own_rules
from .._base.pytree import pytree
from .space import Space

MEMORY_LIMIT = 8e9
DENSE_STEP = 1 << 24  # entries that `todense` computes at once

# One vector on a flat `Space`, or several along a last axis.
Flat = Inexact[Array | np.ndarray, "points ..."]


class Linear(abc.ABC):
    # Keeps NumPy from treating the operator as an object scalar in `array @ op`.
    __array_ufunc__ = None

    @property
    @abc.abstractmethod
    def _spaces(self) -> tuple[Space, Space]:
        """Of the result, and of the input."""

    @property
    @abc.abstractmethod
    def _limit(self) -> float:
        """The `memory_limit`."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    @abc.abstractmethod
    def T(self) -> "Linear": ...

    @abc.abstractmethod
    def conj(self) -> "Linear": ...

    @abc.abstractmethod
    def _multiply(self, f: Flat) -> Inexact[Array, "points ..."]: ...

    @property
    def shape(self) -> tuple[int, int]:
        """`(targets, sources)`. The axes of an array-valued amplitude are not counted."""
        return self._spaces[0].points, self._spaces[1].points

    @property
    def H(self) -> "Linear":
        """The conjugate transpose of the same approximation."""
        return self.T.conj()

    def todense(self, *, memory_limit: float | None = None) -> Inexact[Array, "..."]:
        """The matrix that `@` applies, of `shape`; each side's components follow its points.

        Args:
            memory_limit: The most bytes that it may take; by default the operator's own limit.

        Raises:
            MemoryError: If it would take more.
        """
        limit = self._limit if memory_limit is None else memory_limit
        rows, columns = self._spaces
        size = rows.size * columns.size * self.dtype.itemsize
        if size > checks.positive(limit, "memory_limit", "8e9"):
            raise MemoryError(
                f"The dense matrix of shape {self.shape} needs {size / 1e9:.3g} GB, and "
                f"`memory_limit` is {limit / 1e9:.3g} GB. Pass a larger `memory_limit` (in bytes), "
                "or apply the operator to the columns that you need."
            )
        if rows.size < columns.size:
            dense = self.T.todense(memory_limit=limit).reshape(columns.size, rows.size).T
        elif not columns.size:
            dense = jnp.zeros((rows.size, 0), self.dtype)
        else:
            steps = math.ceil(rows.size * columns.size / DENSE_STEP)
            step = math.ceil(columns.size / steps)

            def some(first: Array) -> Array:
                unit = jax.nn.one_hot(first + jnp.arange(step), columns.size, axis=0)
                return self._multiply(unit.reshape(*columns.flat, step)).reshape(rows.size, step)

            parts = jax.lax.map(some, step * jnp.arange(steps))
            dense = jnp.swapaxes(parts, 0, 1).reshape(rows.size, -1)[:, : columns.size]
        return dense.reshape(*rows.flat, *columns.flat)

    @overload
    def __matmul__(self, f: "Linear") -> "Linear": ...
    @overload
    def __matmul__(self, f: ArrayLike) -> Inexact[Array, "..."]: ...
    def __matmul__(self, f: Any) -> Any:
        if isinstance(f, Linear):
            if not self._spaces[1].common(f._spaces[0]):
                raise ValueError(
                    f"In `a @ b`, `a` takes shape {self._spaces[1].shape}, but `b` gives "
                    f"{f._spaces[0].shape}. Check their order, and whether one needs `.H`."
                )
            return Product(self, f)
        f = _array(f)
        if _resists_merging(f, f.ndim - len(self._spaces[1].columns(f.shape)), f.ndim):
            return jax.vmap(self.__matmul__, -1, -1)(f)
        f, columns = self._flat(f)
        return _reshaped(self._multiply(f), (*self._spaces[0].shape, *columns))

    def __rmatmul__(self, f: ArrayLike) -> Inexact[Array, "..."]:
        f, space = _array(f), self._spaces[0]
        rows = space.columns(f.shape, leading=True)
        if not rows:
            return self.T @ f
        if _resists_merging(f, 0, len(rows)):
            return jax.vmap(self.__rmatmul__)(f)
        f = jnp.moveaxis(f.reshape(math.prod(rows), *space.flat), 0, -1)
        return jnp.moveaxis(self.T._multiply(f), -1, 0).reshape(*rows, *self._spaces[1].shape)

    def __add__(self, other: "Linear") -> "Linear":
        if not isinstance(other, Linear):
            raise TypeError(
                f"Only an operator can be added to an operator, but this is {other!r:.60}. For a "
                "shift, write `op @ f + a * f`, or add an identity in lineax or PyLops."
            )
        if not all(map(Space.common, self._spaces, other._spaces)):
            a, b = (f"{v._spaces[1].shape} to {v._spaces[0].shape}" for v in (self, other))
            raise ValueError(f"Operators in a sum must be alike, but these map {a} and {b}.")
        return Sum(self, other)

    def __radd__(self, other: Any) -> "Linear":
        return self if isinstance(other, int) and other == 0 else self + other  # for `sum`

    def __sub__(self, other: "Linear") -> "Linear":
        return self + (-other if isinstance(other, Linear) else other)

    def __neg__(self) -> "Linear":
        return self * -1

    def __mul__(self, factor: ArrayLike) -> "Linear":
        return Multiple(self._number(factor), self)

    __rmul__ = __mul__

    @own_rules()
    def __truediv__(self, divisor: ArrayLike) -> "Linear":
        if not checks.is_traced(number := self._number(divisor)) and number == 0:
            raise ZeroDivisionError("An operator cannot be divided by zero.")
        return Multiple(1 / number, self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, vars(self).values()))})"

    def _number(self, value: Any) -> Inexact[Array, ""]:
        if isinstance(value, Linear) or np.shape(checks.plain(value, "the factor")):
            raise TypeError(
                f"An operator can be scaled by one number only, but this is {value!r:.60}. Use `@` "
                "for products with operators and vectors, and `w * (op @ f)` for weights."
            )
        number = checks.numbers(value, "the factor")
        return checks.to_device(number, in_precision(number, self.dtype))

    def _flat(self, f: ArrayLike) -> tuple[Flat, tuple[int, ...]]:
        """`f` as `_multiply` takes it, and the axes that count its right-hand sides."""
        f, space = _array(f), self._spaces[1]
        columns = space.columns(f.shape)
        return _reshaped(f, (*space.flat, *[math.prod(columns)] * bool(columns))), columns


def in_precision(value: Any, dtype: np.dtype) -> np.dtype:
    """The type that is as precise as `dtype`, and real or complex as `value` is."""
    real = np.finfo(dtype).dtype
    return np.result_type(real, np.complex64) if jnp.iscomplexobj(value) else real


def _array(f: Any) -> Array | np.ndarray:
    if isinstance(f, jax.Array):
        return f
    f = checks.plain(f, "f")
    return np.asarray(f) if isinstance(f, np.ndarray) and f.dtype.kind in "iufc" else jnp.asarray(f)


def _resists_merging(f: Array | np.ndarray, start: int, stop: int) -> bool:
    """Axes merge only if no explicit mesh axis splits any but the first."""
    if stop - start < 2 or not isinstance(f, jax.Array):
        return False
    return any(jax.typeof(f).sharding.spec[start + 1 : stop])


def _reshaped(array: Any, shape: tuple[int, ...]) -> Any:
    return array if array.shape == shape else array.reshape(shape)


@pytree
class Multiple(Linear):
    _factor: Inexact[Array, ""]
    _of: Linear

    @property
    def _spaces(self) -> tuple[Space, Space]:
        return self._of._spaces

    @property
    def _limit(self) -> float:
        return self._of._limit

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self._factor.dtype, self._of.dtype)

    @property
    def T(self) -> Linear:
        return Multiple(self._factor, self._of.T)

    def conj(self) -> Linear:
        return Multiple(self._factor.conj(), self._of.conj())

    @own_rules()
    def _multiply(self, f: Flat) -> Inexact[Array, "points ..."]:
        return self._factor * self._of._multiply(f)


@pytree
class _Pair(Linear):
    _a: Linear
    _b: Linear

    @property
    def _limit(self) -> float:
        return max(self._a._limit, self._b._limit)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self._a.dtype, self._b.dtype)

    def conj(self) -> Linear:
        return type(self)(self._a.conj(), self._b.conj())


@pytree
class Sum(_Pair):
    @property
    def _spaces(self) -> tuple[Space, Space]:
        (a, c), (b, d) = self._a._spaces, self._b._spaces
        return a.common(b) or a, c.common(d) or c

    @property
    def T(self) -> Linear:
        return Sum(self._a.T, self._b.T)

    @own_rules()
    def _multiply(self, f: Flat) -> Inexact[Array, "points ..."]:
        return self._a._multiply(f) + self._b._multiply(f)


@pytree
class Product(_Pair):
    @property
    def _spaces(self) -> tuple[Space, Space]:
        return self._a._spaces[0], self._b._spaces[1]

    @property
    def T(self) -> Linear:
        return Product(self._b.T, self._a.T)

    @own_rules()
    def _multiply(self, f: Flat) -> Inexact[Array, "points ..."]:
        return self._a._multiply(self._b._multiply(f)).astype(
            np.result_type(self.dtype, in_precision(f, self.dtype))
        )
