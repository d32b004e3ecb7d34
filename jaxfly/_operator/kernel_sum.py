"""The matrix of a kernel on two sets of points, summed directly or through a given plan."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._apply.platform import Platform
from .._apply.primitive import Form, Operands, evaluate
from .._apply.tables import Plan
from .._apply.watch import Drift
from .._base import checks
from .._base.dtypes import real_dtype
from .._base.info import Info
from .._base.programs import compiled
from .._base.pytree import nbytes, pytree, static
from .._kernel.kernel import Formula, Kernel
from .._kernel.lift import Lift, unlifted
from .._kernel.trace import Traced, trace, with_constants
from .._plan.points import direct_plan
from .._shard.exchange import Share
from .._shard.mesh import shared_plan, shared_product, spread
from .structure import Structure


@pytree
class KernelSum:
    """`plan` is sealed, or `None` for the direct sum, whose tiles follow from the shape alone.

    `points` are in the user's order. Beside a `Share` they are filled up to divide evenly.
    """

    points: tuple[Float[Array, "M dx"], Float[Array, "N dy"]]
    params: PyTree
    captured: list[Array]
    plan: Plan | Share | None
    traced: Traced = static()
    info: Info = static()

    @property
    def formula(self) -> Formula:
        return self.traced.formula

    @property
    def lift(self) -> Lift:
        """The coordinates that the plan is made in."""
        return unlifted(self.formula)

    @property
    def inputs(self) -> list[Array]:
        return jax.tree.leaves((self.params, self.captured))

    @property
    def shape(self) -> tuple[int, int]:
        return self.plan.shape if self.plan else (len(self.points[0]), len(self.points[1]))

    @property
    def channels(self) -> tuple[int, ...]:
        return self.formula.channels

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.formula.dtype, np.complex64)

    @property
    def mesh(self) -> jax.sharding.Mesh | None:
        return self.plan.mesh if isinstance(self.plan, Share) else None

    def multiply(
        self, f: Inexact[Array, "... r"], transpose: bool, platform: Platform | None = None
    ) -> Inexact[Array, "... r"]:
        """`platform` overrides the one that the program is compiled for."""
        shape = (self.shape[transpose], *(() if transpose else self.channels), f.shape[-1])
        dtype, lift = np.result_type(f.dtype, np.complex64), self.lift
        if not (f.size and math.prod(shape)):
            return jnp.zeros(shape, dtype)
        f = f.reshape(len(f), -1, f.shape[-1]).astype(dtype)
        # If a jitted function closes over `op`, XLA would fold these constants, very slowly.
        x, y = (
            lift.coordinates(side, lax.optimization_barrier(points), self.inputs)
            for side, points in enumerate(self.points)
        )
        theta, fixed = lift.inputs(self.inputs)
        plan = jax.tree.map(jnp.asarray, self.plan or direct_plan(*self.shape))
        operands = Operands(plan, fixed, (x, y), theta, [f, None] if transpose else [None, f])
        product = shared_product if self.mesh else evaluate
        return product(Form(lift.formula, platform=platform), operands).reshape(shape)

    def exact_rows(
        self, rows: Int[Array | np.ndarray, " k"], f: Inexact[Array, "... r"], transpose: bool
    ) -> Inexact[Array, "k ... r"]:
        exact = self.exact()  # without the plan's `info`, one program serves every plan
        exact = dataclasses.replace(exact, info=_direct_info(exact.points))
        return _exact_rows(transpose, exact, rows, f)

    def on_points(self, side: int, points: Float[Array, "n d"]) -> "KernelSum":
        """The direct sum with other points on one side."""
        x, y = (exact := self.exact()).points
        return dataclasses.replace(exact, points=(x, points) if side else (points, y))

    def bare(self) -> Self:
        """Without float leaves, for a matrix that derives them from its own: see `at`."""
        return dataclasses.replace(self, points=(), params=None)  # type: ignore[arg-type]

    def at(self, x: Float[Array, "M dx"], y: Float[Array, "N dy"], params: PyTree) -> Self:
        x, y = (spread(self.mesh, p) if self.mesh else p for p in (x, y))
        return dataclasses.replace(self, points=(x, y), params=params)

    def drift(self) -> Drift | None:
        return None

    def replanned(self) -> "KernelSum":
        return self

    def with_params(self, params: PyTree) -> Self:
        params = checks.like_params(params, self.params, "params")
        if self.formula.takes(params, self.captured):
            return dataclasses.replace(self, params=params)
        with jax.enable_x64(self.formula.dtype == np.float64):
            traced, captured = trace(self.formula.kernel, params)
        new = dataclasses.replace(self, params=params, traced=traced, captured=captured)
        if (new.lift.axes, new.lift.formula.kernel) != (self.lift.axes, self.lift.formula.kernel):
            raise TypeError(
                "`params` has a complex table where the plan was made for a real one. Make the "
                "operator with a complex table, whose imaginary part may be zero."
            )
        return new

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> Self:
        points, kernel = list(self.points), self.formula.kernel
        for side, new in enumerate((x, y)):
            if new is not None:
                shape = (self.shape[side], *kernel.point_shapes[side])
                moved = checks.like_points(new, shape, "xy"[side])
                moved = moved.astype(self.formula.dtype).reshape(len(moved), kernel.dims[side])
                points[side] = spread(self.mesh, moved) if self.mesh else moved
        return dataclasses.replace(self, points=(points[0], points[1]))

    def exact(self) -> "KernelSum":
        x, y = (p if len(p) == n else p[:n] for p, n in zip(self.points, self.shape, strict=True))
        info = _direct_info((x, y), self.info.tol)
        return KernelSum((x, y), self.params, self.captured, None, self.traced, info)

    def shard(self, mesh: jax.sharding.Mesh) -> Self:
        if isinstance(self.plan, Share):
            raise TypeError("This operator is sharded already. Call `shard` on the original one.")
        if checks.is_traced((self.points, self.plan)):
            raise TypeError(
                "`shard` divides the plan on the host, but this operator is traced. Call it once, "
                "outside `jit` and `grad`, and use `with_params` and `with_points` on the result."
            )
        if not min(self.shape):
            return self
        share = shared_plan(mesh, self.plan or direct_plan(*self.shape))
        points = spread(mesh, self.points[0]), spread(mesh, self.points[1])
        info = dataclasses.replace(self.info, nbytes=nbytes((share, points)))
        return dataclasses.replace(self, points=points, plan=share, info=info)

    def structure(self) -> Structure:
        if isinstance(self.plan, Share):
            raise TypeError(
                "A sharded operator has no whole plan. Call `structure` before `shard`."
            )
        lift, inputs = self.lift, self.inputs
        plan, kept = self.plan or direct_plan(*self.shape), [inputs[i] for i in lift.kept]
        return Structure(plan, self.lifted(lift)[0], lift.formula, kept)

    def lifted(self, lift: Lift) -> tuple[list[Float[np.ndarray, "n k"]], tuple]:
        """On the host: the points in the coordinates of `lift`, and its `theta` and `fixed`."""
        inputs, points = self.inputs, []
        for side, (own, n) in enumerate(zip(self.points, self.shape, strict=True)):
            found = own if lift.tables[side] is None else _coordinates(lift, side, own, inputs)
            points.append(on_one_host(found)[:n])
        return points, _inputs(lift, inputs)


def on_one_host(array: Array | np.ndarray) -> np.ndarray:
    """An array that may be spread over the devices of several processes."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(array, tiled=True)
    return np.asarray(array)


def on_one_device(array: Array) -> Array:
    """An optimiser may leave a parameter on a mesh, where planning and saving do not run."""
    on_mesh = isinstance(getattr(array, "sharding", None), jax.sharding.NamedSharding)
    return jax.device_put(on_one_host(array)) if on_mesh else array


@compiled(1, xla_cpu_prefer_vector_width=512)
def _exact_rows(transpose: bool, matrix: KernelSum, rows: Array, f: Array) -> Array:
    some = matrix.on_points(transpose, matrix.points[transpose][rows])
    return some.multiply(f.astype(matrix.dtype), transpose)


@compiled(2)
def _coordinates(lift: Lift, side: int, points: Array, inputs: list) -> Float[Array, "n k"]:
    return jnp.stack(lift.coordinates(side, points, inputs), 1)


_inputs = compiled(1, xla_backend_optimization_level=0)(Lift.inputs)


def direct_sum(kernel: Kernel, points: Sequence[ArrayLike], params: PyTree) -> KernelSum:
    params = with_constants(kernel, checks.params(params, "params"))
    traced, captured = trace(kernel, params)
    x, y = (checks.placed(p, real_dtype()) for p in points)
    return KernelSum((x, y), params, captured, None, traced, _direct_info((x, y)))


def _direct_info(points: Sequence[Array], tol: float | None = None) -> Info:
    size = len(points[0]) * len(points[1])
    return Info(size, nbytes(points), tol=tol, precision=points[0].dtype.name)
