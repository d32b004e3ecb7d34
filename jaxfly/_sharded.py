"""A kernel sum spread over the devices of a mesh."""

import dataclasses
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from . import _checks
from ._apply.primitive import Form, Operands, evaluate
from ._apply.spread import Share
from ._info import Info
from ._plan.divide import divide
from ._pytree import pytree, static
from ._sum import Cloud, KernelSum, as_columns, direct_info, nbytes


@pytree
class ShardedSum:
    """`base` holds the parameters, and the points in the user's order, padded to divide evenly.

    `indices` say which of those points each device holds in each part of its `share`.
    """

    base: KernelSum
    share: Share
    indices: list[list[Int[Array, "devices n"]]]
    shape: tuple[int, int] = static()
    mesh: Mesh = static()
    info: Info = static()

    @property
    def channels(self) -> tuple[int, ...]:
        return self.base.channels

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    @property
    def params(self) -> PyTree:
        return self.base.params

    def multiply(self, f: Inexact[Array, "... r"], transpose: bool) -> Inexact[Array, "... r"]:
        to, of = (1, 0) if transpose else (0, 1)
        shape = (self.shape[to], *(() if transpose else self.channels), f.shape[-1])
        if not f.size:
            return jnp.zeros(shape, self.dtype)
        form, axes = Form(self.base.formula), self.share.axes
        split, along_points = PartitionSpec(axes), PartitionSpec(None, None, axes)

        def local(share: Share, points: tuple, inputs: tuple, f: Array) -> Array:
            share = jax.tree.map(lambda a: a[0], share)
            factors = [f, None] if transpose else [None, f]
            return evaluate(form, Operands(share, inputs[1], points, inputs[0], factors))

        def product(matrix: ShardedSum, f: Array) -> Array:
            base = matrix.base
            f = jnp.pad(as_columns(f), [(0, 0), (0, 0), (0, base.shape[of] - self.shape[of])])
            inputs = base.formula.inputs(base.params, base.captured)
            specs = (split, split, PartitionSpec(), along_points)
            # Unchecked, shard_map sums the gradients of `inputs` over the devices by itself.
            run = jax.shard_map(
                local, mesh=self.mesh, in_specs=specs, out_specs=along_points, check_vma=False
            )
            u = run(
                matrix.share, tuple(c.points for c in base.clouds), inputs, f.astype(self.dtype)
            )
            return jnp.moveaxis(u[..., : self.shape[to]], -1, 0).reshape(shape)

        if jax.sharding.get_abstract_mesh().explicit_axes:  # under `jax.set_mesh`
            return jax.sharding.auto_axes(product, out_sharding=PartitionSpec())(self, f)
        return product(self, f)

    def exact_rows(
        self, rows: Int[np.ndarray, " k"], f: Inexact[Array, "... r"], transpose: bool
    ) -> Inexact[Array, "k ... r"]:
        return self.exact().exact_rows(rows, f, transpose)

    def with_params(self, params: PyTree) -> "ShardedSum":
        return dataclasses.replace(self, base=self.base.with_params(params))

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> "ShardedSum":
        clouds, held = list(self.base.clouds), [list(part) for part in self.share.points]
        sharding = NamedSharding(self.mesh, PartitionSpec(self.share.axes))
        for side, new in enumerate((x, y)):
            if new is not None:
                shape = (self.shape[side], *self.base.formula.kernel.point_shapes[side])
                points = _checks.like_points(new, shape, "xy"[side]).reshape(shape[0], -1)
                padded = _padded(jnp, points, self.mesh.size)
                clouds[side] = Cloud(jax.lax.with_sharding_constraint(padded, sharding))
                for part, index in zip(held, self.indices, strict=True):
                    part[side] = jax.lax.with_sharding_constraint(points[index[side]], sharding)
        sites: Any = tuple(map(tuple, held))
        base = dataclasses.replace(self.base, clouds=(clouds[0], clouds[1]))
        return dataclasses.replace(
            self, base=base, share=dataclasses.replace(self.share, points=sites)
        )

    def exact(self) -> KernelSum:
        x, y = (Cloud(c.points[:n]) for c, n in zip(self.base.clouds, self.shape, strict=True))
        return dataclasses.replace(
            self.base, clouds=(x, y), info=direct_info((x, y), self.info.tol)
        )

    def shard(self, mesh: Mesh) -> NoReturn:
        raise TypeError("This operator is sharded already. Call `shard` on the original one.")

    def structure(self) -> NoReturn:
        raise TypeError("A sharded operator has no whole plan. Call `structure` before `shard`.")


def _padded(xp: Any, points: Float[Any, "n d"], devices: int) -> Float[Any, "padded d"]:
    return xp.pad(points, [(0, -len(points) % devices), (0, 0)], "edge")


def shard(matrix: KernelSum, mesh: Mesh) -> ShardedSum | KernelSum:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`, but is {mesh!r:.80}. Make one with "
            '`jax.make_mesh((jax.device_count(),), ("devices",))`.'
        )
    if _checks.is_traced((matrix.clouds, matrix.plan)):
        raise TypeError(
            "`shard` divides the plan on the host, but this operator is traced. Call it once, "
            "outside `jit` and `grad`, and use `with_params` and `with_points` on the result."
        )
    if not min(matrix.shape):
        return matrix
    # Automatic axes keep the sharding out of the types of the user's arrays.
    mesh = Mesh(mesh.devices, mesh.axis_names)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    with jax.core.eval_context(), jax.set_mesh(None):
        clouds, plan = jax.tree.map(np.asarray, (matrix.clouds, matrix.full_plan))
        points = [c.points if c.place is None else c.points[c.place] for c in clouds]
        orders = [np.arange(len(c.points)) if c.order is None else c.order for c in clouds]
        share, indices = divide(plan, points, orders, mesh.size, mesh.axis_names)
        padded = [_padded(np, p, mesh.size) for p in points]
        share, indices, (x, y) = jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__),
            (share, indices, padded),
        )
    base = dataclasses.replace(matrix, clouds=(Cloud(x), Cloud(y)), plan=None)
    info = dataclasses.replace(matrix.info, nbytes=nbytes((share, indices, x, y)))
    return ShardedSum(base, share, indices, matrix.shape, mesh, info)
