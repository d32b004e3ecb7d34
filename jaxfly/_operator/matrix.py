"""What every kind of operator provides, and what is computed from that alone."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._base.checks import is_traced
from .._base.info import Info
from .._base.modes import own_rules
from .._base.programs import compiled
from .._measure.check import Drift, Outliers
from .._measure.rows import row_error, sampled_rows
from .._shard.mesh import on_users_mesh
from .algebra import Flat, in_precision
from .structure import Structure


class Matrix(Protocol):
    """A pytree that multiplies by an `(M, *channels, N)` array without forming it.

    Its only float leaves are parameters and points. All else is sealed. A kind outside the core
    also has `replanned()`, which gives it a new plan for the present values.
    """

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def channels(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def params(self) -> PyTree: ...
    @property
    def info(self) -> Info: ...

    def multiply(self, f: Inexact[Array, "... r"], transpose: bool) -> Inexact[Array, "... r"]:
        """Maps `(N, r)` to `(M, *channels, r)`, or back with `transpose`."""

    def exact_rows(
        self, rows: Int[Array | np.ndarray, " k"], f: Inexact[Array, "... r"], transpose: bool
    ) -> Inexact[Array, "k ... r"]:
        """`multiply(f, transpose)[rows]` with no approximation."""

    def drift(self, thorough: bool = False) -> Drift | None:
        """An estimate of the present error; `None` for a matrix that is exact at any values.

        A `thorough` one is for concrete values, and may take longer.
        """

    def with_params(self, params: PyTree) -> "Matrix": ...
    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> "Matrix": ...
    def exact(self) -> "Matrix": ...
    def shard(self, mesh: jax.sharding.Mesh) -> "Matrix": ...
    def structure(self) -> Structure: ...


class View(NamedTuple):
    """How a matrix is applied. `mesh` is as the user gave it to `shard`."""

    transposed: bool = False
    conjugated: bool = False
    mesh: jax.sharding.Mesh | None = None


def product(view: View, matrix: Matrix, f: Flat, gate: Int[ArrayLike, ""] = 0) -> Array:
    """The result is as precise as `f`, and waits for `gate`, which is zero."""
    waited = gate if isinstance(gate, jax.core.Tracer) else None
    if getattr(matrix, "compiles_itself", False) and view.mesh is None:
        with own_rules():
            return _product(view, matrix, jnp.asarray(f), waited)
    return _compiled_product(view, matrix, f, waited)


def _product(view: View, matrix: Matrix, f: Array, gate: Array | None) -> Array:
    def multiply(matrix: Matrix, f: Array) -> Array:
        return matrix.multiply(f, view.transposed)

    columns = _columns(view, matrix, f)
    u = on_users_mesh(view.mesh, multiply, matrix, columns)
    u = (u.conj() if view.conjugated else u).astype(in_precision(u, f.dtype))
    if gate is not None:
        u *= (1 + gate).astype(u.dtype)
    return u if columns.ndim == f.ndim else u[..., 0]


_compiled_product = compiled(1, held=True, xla_cpu_prefer_vector_width=512)(_product)


def _columns(view: View, matrix: Matrix, f: Any) -> Inexact[Array, "... r"]:
    f = f.conj() if view.conjugated else f
    return f[..., None] if f.ndim == 1 + view.transposed * len(matrix.channels) else f


def drift_of(mesh: jax.sharding.Mesh | None, matrix: Matrix) -> Drift | None:
    return matrix.drift() if mesh is None else _drift_on(mesh, matrix)


@compiled(1)
def _drift_on(mesh: jax.sharding.Mesh, matrix: Matrix) -> Drift | None:
    return on_users_mesh(mesh, lambda matrix: matrix.drift(), matrix)


def sampled_error(
    view: View, matrix: Matrix, f: Flat, u: Array, outliers: Outliers | None
) -> Float[Array, ""]:
    """The relative error of the product `u`, on random rows or on the outliers if that is more."""
    if not u.size:
        return jnp.zeros((), np.finfo(u.dtype).dtype)
    return (_error_on_mesh if view.mesh else _error)(view, matrix, f, u, outliers)


def _error(view: View, matrix: Matrix, f: Flat, u: Array, outliers: Outliers | None) -> Array:
    """Rows go in batches of one size, so that the program which verified the plan serves."""
    batches, counts, xp = [sampled_rows(len(u))], None, jnp if is_traced((u, outliers)) else np
    if outliers is not None:
        index, counts = (xp.pad(xp.asarray(v), (0, -len(v) % len(batches[0]))) for v in outliers)
        batches += list(index.astype(np.int32).reshape(-1, len(batches[0])))
    columns = _columns(view, matrix, xp.asarray(f))
    exact = xp.concatenate([matrix.exact_rows(rows, columns, view.transposed) for rows in batches])
    got = xp.asarray(u)[xp.concatenate(batches)]
    with np.errstate(all="ignore"):
        error = row_error(xp, got, exact.conj() if view.conjugated else exact, len(u), counts)
    return error if xp is jnp else jax.device_put(error.astype(np.finfo(u.dtype).dtype))


@compiled(1)
def _error_on_mesh(view: View, *args: PyTree) -> Array:
    return on_users_mesh(view.mesh, functools.partial(_error, view), *args)
