"""The operator that users hold: one interface over every kind of matrix in the library."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .. import _tunables as tune
from .._base import checks
from .._base.info import Info
from .._base.modes import is_tracing, own_rules, planning
from .._base.pytree import pytree, static
from .._base.sealed import opened
from .._measure.check import Drift
from .._measure.rows import random_input
from .._shard.mesh import automatic
from .alarm import alarm, forget
from .algebra import MEMORY_LIMIT, Flat, Linear, in_precision
from .display import summary
from .matrix import Matrix, View, drift_of, product, sampled_error
from .planning import is_worth_replanning, replanned
from .space import Space
from .structure import Structure

Grid = tuple[int, ...] | None


@pytree
class Operator(Linear):
    """A linear map, applied with `op @ f`. Build one with `butterfly` or `direct`.

    An operator is an immutable pytree: pass it to jitted functions or keep it in a model. Its
    float leaves are its parameters and points.

    Axes of `f` after those of the sources count right-hand sides, and `f @ op` takes them first.
    `a * op`, `op / a`, `-op`, `op + op2`, `op - op2` and `op @ op2` give lazy linear maps, which
    have `@`, `shape`, `dtype`, `T`, `H`, `conj` and `todense`.
    """

    _matrix: Matrix
    _view: View = static(default=View())
    _grids: tuple[Grid, Grid] = static(default=(None, None))
    _precision: np.dtype | None = static(default=None)  # of the data
    _memory_limit: float = static(default=MEMORY_LIMIT)
    # Zero. Products use it, which keeps the check in a compiled program.
    _gate: Int[Array, ""] = dataclasses.field(default_factory=lambda: _zero())

    def __reduce__(self) -> tuple:
        # Unpickled with x64 off, a 64-bit JAX array would be cut to 32 bits without a word.
        leaves, tree = jax.tree.flatten(self)
        is_wide = [v.dtype in (np.float64, np.complex128, np.int64, np.uint64) for v in leaves]
        leaves = [np.asarray(v) if wide else v for v, wide in zip(leaves, is_wide, strict=True)]
        return _unpickled, (vars(jax.tree.unflatten(tree, leaves)),)

    @property
    def dtype(self) -> np.dtype:
        """The type of the matrix entries."""
        own = self._matrix.dtype
        return own if self._precision is None else in_precision(own.type(0), self._precision)

    @property
    def params(self) -> PyTree:
        """The current parameters."""
        return opened(self._matrix.params)

    @property
    def info(self) -> Info:
        """Cost, size and measured error of the plan."""
        return self._matrix.info

    @property
    def T(self) -> "Operator":
        """The transpose of the same approximation."""
        view = self._view._replace(transposed=not self._view.transposed)
        return dataclasses.replace(self, _view=view)

    @property
    def H(self) -> "Operator":
        """The conjugate transpose of the same approximation."""
        return self.T.conj()

    def conj(self) -> "Operator":
        """The complex conjugate of the same approximation."""
        view = self._view._replace(conjugated=not self._view.conjugated)
        return dataclasses.replace(self, _view=view)

    def with_params(self, params: PyTree, *, check: bool = True) -> "Operator":
        """The same plan with new parameters: traceable, differentiable, never recompiled.

        Args:
            params: Values like `op.params`.
            check: Estimate the error at the new values. Under `jit` that puts a host callback
                into the program, which JAX then keeps out of its persistent cache.

        Warns:
            AccuracyWarning: If the error has grown well beyond `tol`. Then call `replan`.
        """
        with own_rules():
            moved = dataclasses.replace(self, _matrix=self._matrix.with_params(params))
            return moved._checked("parameters") if check else moved

    def with_points(
        self, x: ArrayLike | None = None, y: ArrayLike | None = None, *, check: bool = True
    ) -> "Operator":
        """The same plan with moved points; `x` and `y` are the phase's arguments, also in `op.T`.

        Each point keeps its box, so this suits derivatives and small moves. `check` is as in
        `with_params`, and looks at every point.
        """
        given = {name: v for name, v in zip("xy", (x, y), strict=True) if v is not None}
        for name, value in given.items():
            checks.on_grid(value, self._grids[name == "y"], name)
        if not given:
            return self
        with own_rules():
            moved = dataclasses.replace(self, _matrix=self._matrix.with_points(x, y))
            return moved._checked(f"points `{'` and `'.join(given)}`") if check else moved

    def replan(
        self, params: PyTree = None, *, x: ArrayLike | None = None, y: ArrayLike | None = None
    ) -> "Operator":
        """An operator that holds `tol` at these values; those left out stay as they are.

        While the plan holds it is kept, and nothing compiles. A new plan has room in the direction
        of travel, and forgets `valid_for`. Call this outside `jit` and `grad`.

        Example:
            >>> x = np.linspace(0, 1, 2000)
            >>> op = jaxfly.butterfly(lambda x, y, k: k * x * y, x, x, 200.0, tol=1e-3)
            >>> bool(op.replan(600.0).error() < 1e-3)
            True
        """
        checks.concrete(params=params, x=x, y=y, op=self)
        with planning():
            moved = self.with_params(self.params if params is None else params, check=False)
            moved = moved.with_points(x, y, check=False)
            if moved._holds():
                return moved
            new = dataclasses.replace(moved, _matrix=replanned(moved._matrix))
            devices = {
                d
                for v in jax.tree.leaves(self)
                if getattr(v, "committed", False)
                for d in v.devices()
            }
            return (
                jax.device_put(new, *devices) if len(devices) == 1 and not self._view.mesh else new
            )

    def exact(self) -> "Operator":
        """The same operator, summed directly."""
        with own_rules():
            return dataclasses.replace(self, _matrix=self._matrix.exact())

    def shard(self, mesh: jax.sharding.Mesh) -> "Operator":
        """The same operator with its plan and its work spread over all devices of `mesh`."""
        matrix = self._matrix.shard(automatic(mesh))
        return dataclasses.replace(self, _matrix=matrix, _view=self._view._replace(mesh=mesh))

    def structure(self) -> Structure:
        """The plan's blocks and their leaf, transfer and coupling matrices, for inspection."""
        return self._matrix.structure()

    def error(self, f: ArrayLike | None = None) -> Float[Array, ""]:
        """Relative l2 error of `op @ f` against exact sums.

        It takes up to 256 random rows, and those whose points lie furthest outside their boxes.
        It uses the current parameters and points, and a fixed random `f` if none is given.
        """
        if f is None:
            flat = random_input(self._spaces[1].flat, self.dtype.kind == "c")
        else:
            flat = self._flat(f)[0]  # type: ignore[assignment]
        with own_rules():
            return self._error(flat, self._drift(thorough=not is_tracing()))

    def _error(self, f: Flat, drift: Drift | None) -> Float[Array, ""]:
        f = self._typed(f)
        outliers = drift.outliers[self._view.transposed] if drift and drift.outliers else None
        error = sampled_error(self._view, self._matrix, f, self._multiply(f), outliers)
        return error if outliers or not drift else jnp.maximum(error, drift.added)

    def __repr__(self) -> str:
        info = self.info
        method = "direct sum"
        if info.blocks:
            method = f"{info.blocks} blocks on {info.levels} levels, error={info.error:.1e}"
        return f"Operator(shape={self.shape}, {method}, {info.evaluations:.2g} evaluations)"

    def _repr_html_(self) -> str:
        kernel = getattr(getattr(self._matrix, "formula", None), "kernel", None)
        return summary(self._spaces, self.dtype, kernel, self.info, self._matrix.params)

    @property
    def _spaces(self) -> tuple[Space, Space]:
        (m, n), channels = self._matrix.shape, self._matrix.channels
        x, y = Space(m, self._grids[0], channels), Space(n, self._grids[1])
        return (y, x) if self._view.transposed else (x, y)

    @property
    def _limit(self) -> float:
        return self._memory_limit

    def _typed(self, f: Flat) -> Flat:
        """For a complex operator, one compiled program serves every type of `f`."""
        checks.x64(np.finfo(self._matrix.dtype).dtype)
        dtype = self.dtype if self.dtype.kind == "c" else in_precision(f, self.dtype)
        # JAX would read a NumPy array after the call has returned, so `astype` must copy that.
        is_ready = isinstance(f, jax.Array) and f.dtype == dtype and not f.weak_type
        return f if is_ready else f.astype(dtype)

    def _multiply(self, f: Flat) -> Inexact[Array, "points ..."]:
        return product(self._view, self._matrix, self._typed(f), self._gate)

    def _drift(self, thorough: bool = False) -> Drift | None:
        checks.x64(np.finfo(self._matrix.dtype).dtype)
        return self._matrix.drift(True) if thorough else drift_of(self._view.mesh, self._matrix)

    def _checked(self, moved: str) -> "Operator":
        if (drift := self._drift()) is None:
            return self
        gate = alarm(drift, self._gate, moved)
        return dataclasses.replace(self, _gate=gate) if checks.is_traced(gate) else self

    def _holds(self) -> bool:
        """The estimate decides, unless it leaves a doubt."""
        if is_worth_replanning(self._matrix):
            return False
        if (drift := self._drift(thorough=True)) is None:
            return True
        planned, added, limit = map(float, drift[:3])
        limit = max(0.95 * limit, 1.02 * planned)
        if drift.slopes_lost:
            return False
        if math.hypot(planned, tune.DOUBT * added) <= limit:
            return True
        # Exact rows can miss an error that sits in a few rows, so both measures must pass.
        if math.hypot(planned, added) > tune.PASS * limit:
            return False
        f = random_input(self._spaces[1].flat, self.dtype.kind == "c")
        return float(self._error(f, drift)) <= tune.PASS * limit


def _zero() -> Int[Array, ""]:
    forget()
    with jax.core.eval_context():
        return jax.device_put(np.zeros((), np.int32))


def _unpickled(fields: dict) -> Operator:
    forget()
    with jax.enable_x64(True):
        return jax.tree.map(jax.device_put, Operator(**fields))
