"""The matrix of a kernel on two sets of points, applied through a plan."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from . import _checks
from ._apply.layout import Leaf, Plan
from ._apply.primitive import Form, Operands, evaluate
from ._info import Info
from ._kernel.kernel import Formula, trace
from ._plan.tiling import direct_plan
from ._pytree import pytree, static
from ._structure import Structure


@pytree
class Cloud:
    """Points in the order of their tree. `order` and `place` are `None` if that is the user's."""

    points: Float[Array, "n d"]
    order: Int[Array, " n"] | None = None
    place: Int[Array, " n"] | None = None

    def sort(self, values: Array, axis: int = 0) -> Array:
        return _permuted(values, self.order, axis)

    def unsort(self, values: Array, axis: int = 0) -> Array:
        return _permuted(values, self.place, axis)


def _permuted(values: Array, index: Array | None, axis: int) -> Array:
    if index is None:
        return values
    at = jnp.asarray(values).at[(slice(None),) * axis + (index,)]
    return at.get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


@pytree
class KernelSum:
    """`plan` is `None` for the direct sum, whose tiles follow from the shape alone."""

    clouds: tuple[Cloud, Cloud]
    params: PyTree
    captured: list[Array]
    plan: Plan | None
    formula: Formula = static()
    info: Info = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.clouds[0].points.shape[0], self.clouds[1].points.shape[0]

    @property
    def channels(self) -> tuple[int, ...]:
        return self.formula.channels

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.formula.dtype, np.complex64)

    @property
    def full_plan(self) -> Plan:
        return self.plan or direct_plan(*self.shape, self.formula.kernel.dims)

    def multiply(
        self, f: Inexact[Array, "... r"], transpose: bool, cpu: bool | None = None
    ) -> Inexact[Array, "... r"]:
        """`cpu` forces the loops for CPUs, or those for accelerators."""
        to, of = (1, 0) if transpose else (0, 1)
        shape = (self.shape[to], *(() if transpose else self.channels), f.shape[-1])
        if not (f.size and math.prod(shape)):
            return jnp.zeros(shape, self.dtype)
        f = self.clouds[of].sort(as_columns(f), 2).astype(self.dtype)
        theta, fixed = self.formula.inputs(self.params, self.captured)
        points = (self.clouds[0].points, self.clouds[1].points)
        plan = jax.tree.map(jnp.asarray, self.full_plan)
        operands = Operands(plan, fixed, points, theta, [f, None] if transpose else [None, f])
        u = evaluate(Form(self.formula, cpu=cpu), operands)
        return jnp.moveaxis(self.clouds[to].unsort(u, 2), -1, 0).reshape(shape)

    def exact_rows(
        self, rows: Int[np.ndarray, " k"], f: Inexact[Array, "... r"], transpose: bool
    ) -> Inexact[Array, "k ... r"]:
        cloud = self.clouds[transpose]
        some = Cloud(cloud.points[rows if cloud.place is None else cloud.place[rows]])
        return self.with_cloud(transpose, some).multiply(f, transpose)

    def with_cloud(self, side: int, cloud: Cloud) -> "KernelSum":
        """The direct sum with other points on one side."""
        clouds = (self.clouds[0], cloud) if side else (cloud, self.clouds[1])
        return dataclasses.replace(self, clouds=clouds, plan=None)

    def with_params(self, params: PyTree) -> "KernelSum":
        params = _checks.like_params(params, self.params, "params")
        if any(jax.tree.leaves(jax.tree.map(lambda a, b: a.dtype != b.dtype, params, self.params))):
            formula, captured = trace(self.formula.kernel, params)
            return dataclasses.replace(self, params=params, formula=formula, captured=captured)
        return dataclasses.replace(self, params=params)

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> "KernelSum":
        clouds, shapes = list(self.clouds), self.formula.kernel.point_shapes
        for side, new in enumerate((x, y)):
            if new is not None:
                shape = (self.shape[side], *shapes[side])
                points = _checks.like_points(new, shape, "xy"[side]).astype(self.formula.dtype)
                points = clouds[side].sort(points.reshape(clouds[side].points.shape))
                clouds[side] = dataclasses.replace(clouds[side], points=points)
        return dataclasses.replace(self, clouds=(clouds[0], clouds[1]))

    def exact(self) -> "KernelSum":
        return dataclasses.replace(self, plan=None, info=direct_info(self.clouds, self.info.tol))

    def shard(self, mesh: jax.sharding.Mesh) -> Any:
        from ._sharded import shard

        return shard(self, mesh)

    def structure(self) -> Structure:
        return Structure(self)


def as_columns(f: Inexact[Array, "n *channels r"]) -> Inexact[Array, "c r n"]:
    return jnp.moveaxis(f.reshape(len(f), -1, f.shape[-1]), 0, -1)


def nbytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def direct_info(clouds: tuple[Cloud, Cloud], tol: float | None = None) -> Info:
    m, n = (len(cloud.points) for cloud in clouds)
    return Info(m * n, nbytes(clouds), tol=tol, precision=clouds[0].points.dtype.name)


def evaluations(plan: Plan) -> int:
    """Phase evaluations in one apply, padding included."""
    total = 0
    for x, y in (coupling.ports for coupling in plan.couplings):
        demodulated = sum(port.width for port in (x, y) if port.direction is not None)
        total += len(x.at) * (x.width * y.width + demodulated)
    for stage in (stage for side in plan.sides for stage in side.stages):
        if isinstance(stage, Leaf):
            directions = jax.tree.leaves((stage.direction, stage.port.direction))
            total += sum(v.size for v in directions) * stage.port.width
        elif stage.parent_direction is not None:
            nodes = math.prod(m.shape[-2] for m in stage.matrices)
            total += nodes * (stage.parent_direction.size + len(stage.child_at))
    return total
