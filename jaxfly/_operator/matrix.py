"""What every kind of operator provides, and what is computed from that alone."""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._base.info import Info
from .._base.modes import own_rules
from .._base.programs import compiled
from .._measure.check import Accuracy
from .._shard.mesh import on_users_mesh
from .algebra import Flat, in_precision
from .structure import Structure

Rows = Int[Array | np.ndarray, " k"]
Vectors = Inexact[Any, "points ... r"]


class Matrix(abc.ABC):
    """A pytree that multiplies by a matrix `K` without forming it. Its entries may be arrays.

    Laws:
        - Its only float leaves are its parameters and points. All else is sealed.
        - `multiply` is linear in `f`, and its transpose is that of the same approximation.
        - `with_params` and `with_points` keep the pytree's structure, so nothing compiles again.

    `multiply` applies the plan whether or not it holds. `guard.py` decides that.
    """

    # If true, `multiply` is called outside `jit` too, and runs compiled programs of its own.
    compiles_itself: ClassVar[bool] = False

    if TYPE_CHECKING:  # each may be a field of the subclass

        @property
        def params(self) -> PyTree:
            """The present parameters."""

        @property
        def info(self) -> Info:
            """The summary of the plan."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """`(M, N)`"""

    @property
    def value_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of the value at a target, and at a source."""
        return (), ()

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The widest type of the entries."""

    @abc.abstractmethod
    def multiply(self, f: Vectors, transpose: bool) -> Vectors:
        """Maps `(N, ..., r)` to `(M, ..., r)`, or back with `transpose`: see `value_shapes`."""

    @abc.abstractmethod
    def exact_rows(self, rows: Rows, f: Vectors, transpose: bool) -> Vectors:
        """`multiply(f, transpose)[rows]` with no plan. It is differentiable like `multiply`."""

    def exact_columns(self, columns: Rows, values: Vectors, transpose: bool) -> Vectors:
        """`multiply(f, transpose)` with no plan, if `f` has only `values` at `columns`."""
        shape = self.shape[transpose], *self.value_shapes[transpose], values.shape[-1]
        rows = functools.partial(self.exact_rows, columns, transpose=not transpose)
        result, pull_back = jax.vjp(rows, jnp.zeros(shape, values.dtype))
        return pull_back(jnp.asarray(values, result.dtype))[0]

    @property
    @abc.abstractmethod
    def exact_seconds(self) -> float:
        """About how long all exact rows take on the device in use."""

    @property
    def is_direct(self) -> bool:
        """Whether `multiply` sums all entries too, so that exact rows are not much slower."""
        return False

    @property
    @abc.abstractmethod
    def needs_check(self) -> bool:
        """False if `multiply` is as accurate as it can be at any values."""

    @abc.abstractmethod
    def estimate_accuracy(self) -> Float[Array, " fields"]:
        """The check, as a stacked `Accuracy`. It can be traced, and has the derivative zero.

        Under a derivative, it estimates the error of that derivative too.
        """

    @abc.abstractmethod
    def reassess(self) -> tuple[Self, Accuracy]:
        """The check for concrete values, on the host, with a first derivative.

        The matrix that it returns has the same plan, and checks the derivative that was tested.
        """

    @property
    def is_outdated(self) -> bool:
        """Whether a new plan would be far better, though this one may hold. For concrete values."""
        return False

    @abc.abstractmethod
    def replan(self, plan_sum: Callable[[Any], Any]) -> Self:
        """With a new plan for the present values. `plan_sum` does that for a kernel sum."""

    @abc.abstractmethod
    def with_params(self, params: PyTree) -> Self:
        """With the user's new parameters, which it checks and which may be traced."""

    @abc.abstractmethod
    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> Self:
        """Likewise for points. A side that is `None` stays."""

    @abc.abstractmethod
    def exact(self) -> Self:
        """The same matrix with no plan."""

    @abc.abstractmethod
    def shard(self, mesh: jax.sharding.Mesh) -> Self:
        """With its tables and its work divided among the devices of `mesh`."""

    @abc.abstractmethod
    def structure(self) -> Structure:
        """The blocks of the plan."""

    def index_ranges(self) -> list[tuple[str, Array, int, int]]:
        """For `load` to check: each table of indices outside a kernel sum, with its range."""
        return []


class View(NamedTuple):
    """How a matrix is applied. `mesh` is as the user gave it to `shard`."""

    transposed: bool = False
    conjugated: bool = False
    mesh: jax.sharding.Mesh | None = None


def product(view: View, matrix: Matrix, f: Flat) -> Array:
    """By the plan. The result is as precise as `f`."""
    if matrix.compiles_itself and view.mesh is None:
        with own_rules():
            return _product(view, matrix, jnp.asarray(f))
    return _compiled_product(view, matrix, f)


def _product(view: View, matrix: Matrix, f: Array) -> Array:
    return _apply(view, lambda matrix, f: matrix.multiply(f, view.transposed), matrix, f)


_compiled_product = compiled(1, held=True)(_product)


@compiled(1, held=True)
def exact_product(view: View, matrix: Matrix, f: Array) -> Array:
    """Like `product`, by exact sums."""

    def sum_all_rows(matrix: Matrix, f: Vectors) -> Vectors:
        rows = jnp.arange(matrix.shape[view.transposed], dtype=np.int32)
        return matrix.exact_rows(rows, f, view.transposed)

    return _apply(view, sum_all_rows, matrix, f)


def _apply(
    view: View, multiply: Callable[[Matrix, Vectors], Vectors], matrix: Matrix, f: Array
) -> Array:
    vectors = as_vectors(view, matrix, f)
    u = on_users_mesh(view.mesh, multiply, matrix, vectors)
    u = (u.conj() if view.conjugated else u).astype(in_precision(u, f.dtype))
    return u if vectors.ndim == f.ndim else u[..., 0]


def as_vectors(view: View, matrix: Matrix, f: Any) -> Vectors:
    """`f` as `Matrix.multiply` takes it: with an axis of right-hand sides, and conjugated."""
    f = f.conj() if view.conjugated else f
    return f[..., None] if f.ndim == 1 + len(matrix.value_shapes[not view.transposed]) else f
