"""The real part of a kernel sum between points that are not negative."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._toolkit import Accuracy, Info, Matrix, Structure, View, checks, product, pytree, static


def radii(value: ArrayLike, name: str, singular: bool) -> Any:
    """Checked points, as a list. Traced ones cannot be refused, so bad ones become NaN."""
    array = checks.numbers(value, name)
    if not array.ndim:
        raise ValueError(f"`{name}` has shape (), but `hankel` takes an array. Pass `[{name}]`.")
    array = checks.points(array.ravel(), name)
    if checks.is_traced(array):
        return array * jnp.where(array <= 0 if singular else array < 0, jnp.nan, 1.0)
    for index in np.flatnonzero(array < 0)[:1]:
        raise ValueError(
            f"`{name}` must be 0 or more, but has {array[index]} at index {index}. Pass "
            f"`abs({name})`; for an integer order, J(-z) is (-1)**order * J(z)."
        )
    for index in np.flatnonzero(singular & (array == 0))[:1]:
        raise ValueError(
            f"`{name}` is 0 at index {index}, but at a negative order the kernel is infinite where "
            "`k * r = 0`. Leave that point out, or take a rule without it, such as the midpoints."
        )
    return array


@pytree
class RealPart(Matrix):
    inner: Matrix
    singular: bool = static(default=False)  # the kernel is infinite at zero

    # Outside `jit`, `inner` can then run the program that its verification has compiled.
    compiles_itself = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype:
        return np.finfo(self.inner.dtype).dtype

    @property
    def params(self) -> PyTree:
        return self.inner.params

    @property
    def info(self) -> Info:
        return self.inner.info

    def multiply(self, f: Inexact[Array, "n r"], transpose: bool) -> Inexact[Array, "m r"]:
        columns = _real_columns(f).astype(np.result_type(f.dtype, np.complex64))
        given = columns[:, 0] if columns.shape[1] == 1 else columns
        u = product(View(transposed=transpose), self.inner, given)
        return _like(f, u.reshape(len(u), columns.shape[1]))

    def exact_rows(
        self, rows: Int[Array | np.ndarray, " k"], f: Inexact[Array, "n r"], transpose: bool
    ) -> Inexact[Array, "k r"]:
        return _like(f, self.inner.exact_rows(rows, _real_columns(f), transpose))

    def exact_columns(
        self, columns: Int[Array | np.ndarray, " k"], values: Inexact[Array, "k r"], transpose: bool
    ) -> Inexact[Array, "m r"]:
        return _like(values, self.inner.exact_columns(columns, _real_columns(values), transpose))

    @property
    def exact_seconds(self) -> float:
        return self.inner.exact_seconds

    @property
    def is_direct(self) -> bool:
        return self.inner.is_direct

    @property
    def needs_check(self) -> bool:
        return self.inner.needs_check

    def estimate_accuracy(self) -> Float[Array, " fields"]:
        return self.inner.estimate_accuracy()

    def reassess(self) -> tuple[Self, Accuracy]:
        inner, accuracy = self.inner.reassess()
        return dataclasses.replace(self, inner=inner), accuracy

    @property
    def is_outdated(self) -> bool:
        return self.inner.is_outdated

    def replan(self, plan_sum: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, inner=self.inner.replan(plan_sum))

    def with_params(self, params: PyTree) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_params(params))

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> Self:
        k, r = (
            None if v is None else radii(v, name, self.singular) for v, name in ((x, "k"), (y, "r"))
        )
        return dataclasses.replace(self, inner=self.inner.with_points(k, r))

    def exact(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.exact())

    def shard(self, mesh: jax.sharding.Mesh) -> Self:
        return dataclasses.replace(self, inner=self.inner.shard(mesh))

    def structure(self) -> Structure:
        """That of the complex kernel."""
        return self.inner.structure()


def _real_columns(f: Inexact[Array, "n r"]) -> Array:
    return jnp.concatenate([f.real, f.imag], 1) if jnp.iscomplexobj(f) else f


def _like(f: Inexact[Array, "n r"], u: Array) -> Inexact[Array, "m r"]:
    """The result for `f`, from the complex kernel's result for its real columns."""
    return jax.lax.complex(*jnp.split(u.real, 2, axis=1)) if jnp.iscomplexobj(f) else u.real
