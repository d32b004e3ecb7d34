"""The operator that users hold: one interface over every kind of matrix in the library."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._base.info import Info
from .._base.pytree import pytree, static
from .._shard.mesh import automatic, on_users_mesh
from .display import summary
from .structure import Structure

SAMPLED_ROWS = 256

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


class Matrix(Protocol):
    """A pytree that multiplies by an `(M, *channels, N)` array without forming it."""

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
        self, rows: Int[np.ndarray, " k"], f: Inexact[Array, "... r"], transpose: bool
    ) -> Inexact[Array, "k ... r"]:
        """`multiply(f, transpose)[rows]` with no approximation."""

    def with_params(self, params: PyTree) -> "Matrix": ...
    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> "Matrix": ...
    def exact(self) -> "Matrix": ...
    def shard(self, mesh: jax.sharding.Mesh) -> "Matrix": ...
    def structure(self) -> Structure: ...


@pytree
class Operator:
    """A linear map, applied with `op @ f`. Build one with `butterfly` or `direct`.

    An operator is an immutable pytree: pass it to jitted functions or keep it in a model.
    """

    _matrix: Matrix
    _transposed: bool = static(default=False)
    _conjugated: bool = static(default=False)
    _mesh: jax.sharding.Mesh | None = static(default=None)  # as the user gave it to `shard`

    # Keeps NumPy from treating the operator as an object scalar in `array @ op`.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        """`(targets, sources)`. The axes of an array-valued amplitude are not counted."""
        m, n = self._matrix.shape
        return (n, m) if self._transposed else (m, n)

    @property
    def dtype(self) -> np.dtype:
        """The type of the matrix entries."""
        return self._matrix.dtype

    @property
    def params(self) -> PyTree:
        """The current parameters."""
        return self._matrix.params

    @property
    def info(self) -> Info:
        """Cost, size and measured error of the plan."""
        return self._matrix.info

    @property
    def T(self) -> "Operator":
        """The transpose of the same approximation."""
        return dataclasses.replace(self, _transposed=not self._transposed)

    @property
    def H(self) -> "Operator":
        """The conjugate transpose of the same approximation."""
        return dataclasses.replace(self.T, _conjugated=not self._conjugated)

    def with_params(self, params: PyTree) -> "Operator":
        """The same plan with new parameters: traceable, differentiable, never recompiled.

        The plan is accurate near the values it was made for. `error()` tells how near.
        """
        return dataclasses.replace(self, _matrix=self._matrix.with_params(params))

    def with_points(self, x: ArrayLike | None = None, y: ArrayLike | None = None) -> "Operator":
        """The same plan with moved points; `x` and `y` are the phase's arguments, also in `op.T`.

        Each point keeps its box, so this suits derivatives and small moves.
        """
        return dataclasses.replace(self, _matrix=self._matrix.with_points(x, y))

    def exact(self) -> "Operator":
        """The same operator, summed directly."""
        return dataclasses.replace(self, _matrix=self._matrix.exact())

    def shard(self, mesh: jax.sharding.Mesh) -> "Operator":
        """The same operator with its plan and its work spread over all devices of `mesh`."""
        return dataclasses.replace(self, _matrix=self._matrix.shard(automatic(mesh)), _mesh=mesh)

    def structure(self) -> Structure:
        """The plan's blocks and their leaf, transfer and coupling matrices, for inspection."""
        return self._matrix.structure()

    def error(self, f: ArrayLike | None = None) -> Float[Array, ""]:
        """Relative l2 error of `op @ f` against exact sums on up to 256 sampled rows.

        Uses the current parameters and points, and a fixed random `f` if none is given.
        """
        if f is None:
            parts = np.random.default_rng(0).standard_normal((2, *self._in_shape))
            f = parts[0] + 1j * parts[1] if self.dtype.kind == "c" else parts[0]
        return _top_level(_error)(self, self._checked(f))

    def __matmul__(self, f: ArrayLike) -> Inexact[Array, "..."]:
        f = self._checked(f)
        if self.dtype.kind == "c":  # one compiled program then serves every type of `f`
            f = f.astype(self.dtype)
        if getattr(self._matrix, "compiles_itself", False) and self._mesh is None:
            return _product(self, jnp.asarray(f))
        return _top_level(_product)(self, f)

    def __repr__(self) -> str:
        info = self.info
        method = "direct sum"
        if info.blocks:
            method = f"{info.blocks} blocks on {info.levels} levels, error={info.error:.1e}"
        return f"Operator(shape={self.shape}, {method}, {info.evaluations:.2g} evaluations)"

    def _repr_html_(self) -> str:
        kernel = getattr(getattr(self._matrix, "formula", None), "kernel", None)
        return summary(
            (self._in_shape, self._out_shape), self.dtype, kernel, self.info, self.params
        )

    @property
    def _in_shape(self) -> tuple[int, ...]:
        return (self.shape[1], *(self._matrix.channels if self._transposed else ()))

    @property
    def _out_shape(self) -> tuple[int, ...]:
        return self.T._in_shape

    def _checked(self, f: ArrayLike) -> Inexact[Array | np.ndarray, "..."]:
        if isinstance(f, Operator):
            raise TypeError("Operators do not compose with @. Write `a @ (b @ f)`.")
        if not (isinstance(f, np.ndarray) and f.dtype.kind in "iufc"):
            f = jnp.asarray(f)
        shape = self._in_shape
        if f.shape[: len(shape)] != shape or f.ndim > len(shape) + 1:
            columns = ", ".join(map(str, shape))
            raise ValueError(
                f"`f` has shape {f.shape}, but this operator takes {shape}, or ({columns}, r) "
                "for r right-hand sides. Use `jax.vmap` for further axes."
            )
        return f

    def _columns(self, f: Inexact[Array, "..."]) -> Inexact[Array, "... r"]:
        """`f` with a column axis, in a type that the matrix takes."""
        real = jnp.finfo(self.dtype).dtype
        f = f.astype(jnp.result_type(self.dtype, 1j) if jnp.iscomplexobj(f) else real)
        f = f.conj() if self._conjugated else f
        return f[..., None] if f.ndim == len(self._in_shape) else f


def _top_level(function: Callable) -> Callable:
    """`function` under `jit`, with 512-bit vectors on CPU where JAX lets us ask for them.

    Only the outermost `jit` takes compiler options.
    """
    return _jitted(function, get_opaque_trace_state() == _UNTRACED)


@functools.cache
def _jitted(function: Callable, outermost: bool) -> Callable:
    options = {"xla_cpu_prefer_vector_width": 512} if outermost else None
    return jax.jit(function, compiler_options=options)


def _product(op: Operator, f: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    def multiply(matrix: Matrix, f: Array) -> Array:
        return matrix.multiply(f, op._transposed)

    u = on_users_mesh(op._mesh, multiply, op._matrix, op._columns(f))
    u = u.conj() if op._conjugated else u
    return u[..., 0] if f.ndim == len(op._in_shape) else u


def _error(op: Operator, f: Inexact[Array, "..."]) -> Float[Array, ""]:
    return on_users_mesh(op._mesh, _sampled_error, op, f)


def _sampled_error(op: Operator, f: Inexact[Array, "..."]) -> Float[Array, ""]:
    f = op._columns(f)
    m = op.shape[0]
    rows = np.sort(np.random.default_rng(0).choice(m, min(m, SAMPLED_ROWS), replace=False))
    exact = op._matrix.exact_rows(rows, f, op._transposed)
    miss = op._matrix.multiply(f, op._transposed)[rows] - exact
    # Squares of very large or small values would leave the floating-point range.
    scale = jnp.max(jnp.abs(exact), initial=0.0)
    scale = jnp.where(scale > 0, scale, 1.0)
    miss_norm, norm = (jnp.linalg.norm(v.ravel() / scale) for v in (miss, exact))
    return jnp.where(miss_norm == 0, 0.0, miss_norm / norm)
