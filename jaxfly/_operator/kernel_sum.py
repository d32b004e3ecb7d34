"""The matrix of a kernel on two sets of points, applied through a plan."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._apply.platform import Platform
from .._apply.primitive import Form, Operands, evaluate
from .._apply.sites import Points
from .._apply.tables import Plan
from .._base import checks
from .._base.info import Info
from .._base.pytree import nbytes, pytree, static
from .._kernel.kernel import Formula, Kernel, trace
from .._plan.points import direct_plan
from .._shard.exchange import Share
from .._shard.mesh import shared_plan, shared_product, spread
from .structure import Structure


@pytree
class KernelSum:
    """`plan` is `None` for the direct sum, whose tiles follow from the shape alone.

    `points` are in the user's order. Beside a `Share` they are filled up to divide evenly.
    """

    points: Points
    params: PyTree
    captured: list[Array]
    plan: Plan | Share | None
    formula: Formula = static()
    info: Info = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.plan.shape if self.plan else (len(self.points[0]), len(self.points[1]))

    @property
    def channels(self) -> tuple[int, ...]:
        return self.formula.channels

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.formula.dtype, np.complex64)

    def multiply(
        self, f: Inexact[Array, "... r"], transpose: bool, platform: Platform | None = None
    ) -> Inexact[Array, "... r"]:
        """`platform` overrides the one that the program is compiled for."""
        shape = (self.shape[transpose], *(() if transpose else self.channels), f.shape[-1])
        if not (f.size and math.prod(shape)):
            return jnp.zeros(shape, self.dtype)
        f = f.reshape(len(f), -1, f.shape[-1]).astype(self.dtype)
        theta, fixed = self.formula.inputs(self.params, self.captured)
        plan = jax.tree.map(jnp.asarray, self.plan or direct_plan(*self.shape))
        operands = Operands(plan, fixed, self.points, theta, [f, None] if transpose else [None, f])
        product = shared_product if isinstance(plan, Share) else evaluate
        return product(Form(self.formula, platform=platform), operands).reshape(shape)

    def exact_rows(
        self, rows: Int[np.ndarray, " k"], f: Inexact[Array, "... r"], transpose: bool
    ) -> Inexact[Array, "k ... r"]:
        return self.on_points(transpose, self.points[transpose][rows]).multiply(f, transpose)

    def on_points(self, side: int, points: Float[Array, "n d"]) -> "KernelSum":
        """The direct sum with other points on one side."""
        x, y = self.exact().points
        return dataclasses.replace(self, points=(x, points) if side else (points, y), plan=None)

    def with_params(self, params: PyTree) -> "KernelSum":
        params = checks.like_params(params, self.params, "params")
        if any(jax.tree.leaves(jax.tree.map(lambda a, b: a.dtype != b.dtype, params, self.params))):
            formula, captured = trace(self.formula.kernel, params)
            return dataclasses.replace(self, params=params, formula=formula, captured=captured)
        return dataclasses.replace(self, params=params)

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> "KernelSum":
        points, kernel = list(self.points), self.formula.kernel
        for side, new in enumerate((x, y)):
            if new is not None:
                moved = checks.like_points(
                    new, (self.shape[side], *kernel.point_shapes[side]), "xy"[side]
                )
                moved = moved.astype(self.formula.dtype).reshape(len(moved), kernel.dims[side])
                points[side] = (
                    spread(self.plan.mesh, moved) if isinstance(self.plan, Share) else moved
                )
        return dataclasses.replace(self, points=(points[0], points[1]))

    def exact(self) -> "KernelSum":
        x, y = (p if len(p) == n else p[:n] for p, n in zip(self.points, self.shape, strict=True))
        info = direct_info((x, y), self.info.tol)
        return dataclasses.replace(self, points=(x, y), plan=None, info=info)

    def shard(self, mesh: jax.sharding.Mesh) -> "KernelSum":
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
        values = jax.tree.leaves((self.params, self.captured))
        return Structure(self.plan or direct_plan(*self.shape), self.points, self.formula, values)


def direct_sum(kernel: Kernel, points: Sequence[ArrayLike], params: PyTree) -> KernelSum:
    params = checks.params(params, "params")
    formula, captured = trace(kernel, params)
    x, y = (checks.placed(p, formula.dtype) for p in points)
    return KernelSum((x, y), params, captured, None, formula, direct_info((x, y)))


def direct_info(points: Points, tol: float | None = None) -> Info:
    return Info(
        len(points[0]) * len(points[1]), nbytes(points), tol=tol, precision=points[0].dtype.name
    )
