"""The operator that users hold: one interface over every kind of matrix in the library."""

import dataclasses

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, PyTree

from .._base import checks
from .._base.info import Info
from .._base.modes import own_rules, planning
from .._base.pytree import pytree, static
from .._base.sealed import unseal
from .._measure.exact_sums import random_input
from .._shard.mesh import automatic
from . import guard
from .algebra import MEMORY_LIMIT, Flat, Linear, in_precision
from .display import summary
from .error import measure_error
from .matrix import Matrix, View
from .planning import replan_sum
from .record import Record, record_checked, record_planned, record_unchecked
from .replanning import keep_plan
from .space import Space
from .structure import Structure

GridShape = tuple[int, ...] | None


@pytree
class Operator(Linear):
    """A linear map, applied with `op @ f`. Build one with `butterfly` or `direct`.

    An operator is an immutable pytree: pass it to jitted functions or keep it in a model. Its
    float leaves are its parameters and points.

    A product is right at any values of those. Where the plan does not hold them, or does not hold a
    derivative that is taken, the product is computed by exact sums, with an `AccuracyWarning`. If
    that would take more than about a minute, it raises a `RuntimeError`.

    Axes of `f` after those of the sources count right-hand sides, and `f @ op` takes them first.
    `a * op`, `op / a`, `-op`, `op + op2`, `op - op2` and `op @ op2` give lazy linear maps, which
    have `@`, `shape`, `dtype`, `T`, `H`, `conj` and `todense`.
    """

    _matrix: Matrix
    _record: Record | None = None  # if the matrix needs a check
    _view: View = static(default=View())
    _grids: tuple[GridShape, GridShape] = static(default=(None, None))
    _precision: np.dtype | None = static(default=None)  # of the data
    _memory_limit: float = static(default=MEMORY_LIMIT)

    def __reduce__(self) -> tuple:
        # Unpickled with x64 off, a 64-bit JAX array would be cut to 32 bits without a word.
        leaves, tree = jax.tree.flatten(self)
        is_wide = [v.dtype in (np.float64, np.complex128, np.int64, np.uint64) for v in leaves]
        leaves = [np.asarray(v) if wide else v for v, wide in zip(leaves, is_wide, strict=True)]
        return _restore_operator, (vars(jax.tree.unflatten(tree, leaves)),)

    @property
    def dtype(self) -> np.dtype:
        """The type of the matrix entries."""
        own = self._matrix.dtype
        return own if self._precision is None else in_precision(own.type(0), self._precision)

    @property
    def params(self) -> PyTree:
        """The current parameters."""
        return unseal(self._matrix.params)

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
            check: Estimate the plan's error at the new values, so that products can fall back to
                exact sums. With `False` they use the plan, whether or not it holds.
        """
        with own_rules():
            return self._with_moved(self._matrix.with_params(params), check)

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
            return self._with_moved(self._matrix.with_points(x, y), check)

    def replan(
        self, params: PyTree = None, *, x: ArrayLike | None = None, y: ArrayLike | None = None
    ) -> "Operator":
        """An operator that holds `tol` at these values; those left out stay as they are.

        While the plan holds it is kept, and nothing compiles. A new plan also holds a little
        further along the last move, and forgets `valid_for`. Call this outside `jit` and `grad`.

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
            checks.x64(np.finfo(self._matrix.dtype).dtype)
            matrix = keep_plan(moved._matrix, lambda: float(moved.error()))
            if matrix is None:
                matrix = moved._matrix.replan(replan_sum)
            return self._on_same_device(self._with_planned(matrix))

    def exact(self) -> "Operator":
        """The same operator, summed directly."""
        with own_rules():
            return self._with_planned(self._matrix.exact())

    def shard(self, mesh: jax.sharding.Mesh) -> "Operator":
        """The same operator with its plan and its work spread over all devices of `mesh`."""
        matrix = self._matrix.shard(automatic(mesh))
        return dataclasses.replace(self, _matrix=matrix, _view=self._view._replace(mesh=mesh))

    def structure(self) -> Structure:
        """The plan's blocks and their leaf, transfer and coupling matrices, for inspection."""
        return self._matrix.structure()

    def error(self, f: ArrayLike | None = None) -> Float[Array, ""]:
        """The relative l2 error of the plan's product with `f`, at the present values.

        It sums 256 columns and 256 rows exactly, and takes a fixed random `f` if none is given. It
        measures the plan also where that does not hold, and `op @ f` would use exact sums.
        """
        if f is None:
            flat = random_input(self._spaces[1].flat, self.dtype.kind == "c")
        else:
            flat = self._flat(f)[0]  # type: ignore[assignment]
        with own_rules():
            return measure_error(self._view, self._matrix, self._typed(flat))

    def __repr__(self) -> str:
        info = self.info
        method = "direct sum"
        if info.rank:
            method = f"FFT of rank {info.rank}, error={info.error:.1e}"
        elif info.blocks:
            method = f"{info.blocks} blocks on {info.levels} levels, error={info.error:.1e}"
        return f"Operator(shape={self.shape}, {method}, {info.evaluations:.2g} evaluations)"

    def _repr_html_(self) -> str:
        kernel = getattr(getattr(self._matrix, "formula", None), "kernel", None)
        return summary(self._spaces, self.dtype, kernel, self.info, self._matrix.params)

    @property
    def _spaces(self) -> tuple[Space, Space]:
        x, y = map(Space, self._matrix.shape, self._grids, self._matrix.value_shapes)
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
        f = self._typed(f)
        decision = guard.decide(self._matrix, self._record, self._view.mesh)
        return guard.multiply(decision, self._view, self._matrix, f)

    def _with_planned(self, matrix: Matrix) -> "Operator":
        return dataclasses.replace(
            self, _matrix=matrix, _record=record_planned(matrix, self._view.mesh)
        )

    def _with_moved(self, matrix: Matrix, check: bool) -> "Operator":
        if not matrix.needs_check:
            return dataclasses.replace(self, _matrix=matrix)
        checks.x64(np.finfo(matrix.dtype).dtype)
        record = record_checked(matrix, self._view.mesh) if check else record_unchecked(matrix)
        return dataclasses.replace(self, _matrix=matrix, _record=record)

    def _on_same_device(self, new: "Operator") -> "Operator":
        committed = [v for v in jax.tree.leaves(self) if getattr(v, "committed", False)]
        devices = {device for leaf in committed for device in leaf.devices()}
        return jax.device_put(new, *devices) if len(devices) == 1 and not self._view.mesh else new


def _restore_operator(fields: dict) -> Operator:
    with jax.enable_x64(True):
        return jax.tree.map(jax.device_put, Operator(**fields))
