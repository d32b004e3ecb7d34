"""What the library's JAX primitives share.

A primitive keeps the axes of `vmap` until it is lowered. Only then are the program's devices
known, among which a batch is divided.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec
from jaxtyping import Array, PyTree

from .digits import widened

# For each `vmap`, the outermost first: which operands have a leading axis for it. Results have all.
Batch = tuple[tuple[bool, ...], ...]


class Axis(NamedTuple):
    """One that devices can share: its place in some operands, and in the results unless summed."""

    operands: dict[int, int]
    result: int | None

    def of(self, avals: Sequence[Any]) -> tuple[int, Any]:
        """Its length, and the explicit mesh axes that split it."""
        index, place = next(iter(self.operands.items()))
        return avals[index].shape[place], avals[index].sharding.spec[place]


def alike_varying(leaves: Sequence[Array]) -> list[Array]:
    """Inside shard_map, an operand that all devices share must be marked as varying like the
    others. The transpose of that mark is the psum that makes its gradient right.
    """
    varying = [jax.typeof(leaf).manual_axis_type.varying for leaf in leaves]
    every = frozenset().union(*varying)
    return [
        lax.pcast(leaf, tuple(every - own), to="varying") if every - own else leaf
        for leaf, own in zip(leaves, varying, strict=True)
    ]


def split_as(array: Array, *spec: Any) -> Array:
    """`array`, split over explicit mesh axes as `spec` says, and whole along its further axes."""
    own, spec = jax.typeof(array).sharding, (*spec, *[None] * (jnp.ndim(array) - len(spec)))
    if tuple(own.spec) == spec:
        return array
    return jax.sharding.reshard(array, own.update(spec=PartitionSpec(*spec)))


def result_like(
    avals: Sequence[Any], shape: tuple[int, ...], dtype: Any, batch: Batch = (), last: Any = None
) -> Any:
    """The abstract value of a result. Explicit mesh axes split its batch, and `last` its end."""
    leading = [axis.of(avals) for axis in batch_axes(batch)]
    spec = [split for _, split in leading] + [None] * (len(shape) - 1) + [last] * bool(shape)
    like = max(avals, key=lambda a: len(a.sharding.mesh.axis_names))
    return like.update(
        shape=(*(length for length, _ in leading), *shape),
        dtype=dtype,
        weak_type=False,
        sharding=like.sharding.update(spec=PartitionSpec(*spec)),
    )


def batch_axes(batch: Batch) -> list[Axis]:
    return [
        Axis({i: sum(m[i] for m in batch[:level]) for i, has in enumerate(mask) if has}, level)
        for level, mask in enumerate(batch)
    ]


def unbatched(avals: Sequence[Any], batch: Batch) -> list[jax.core.ShapedArray]:
    """The shapes of one element's operands."""
    return [
        jax.core.ShapedArray(a.shape[sum(mask[i] for mask in batch) :], a.dtype)
        for i, a in enumerate(avals)
    ]


def bind_batched(
    primitive: Primitive, leaves: Sequence[Array], axes: Sequence[Any], batch: Batch, **params: Any
) -> Any:
    """A batching rule, whose results have their new axis first."""
    leaves = [v if a is None else jnp.moveaxis(v, a, 0) for v, a in zip(leaves, axes, strict=True)]
    return primitive.bind(*leaves, batch=(tuple(a is not None for a in axes), *batch), **params)


def one_by_one(function: Callable[[list], PyTree], batch: Batch, leaves: Sequence[Array]) -> PyTree:
    """A batch as loops, in the memory of one call."""
    if not batch:
        return function(list(leaves))

    def one(chosen: dict[int, Array]) -> PyTree:
        return one_by_one(function, batch[1:], [chosen.get(i, v) for i, v in enumerate(leaves)])

    return lax.map(one, {i: v for i, v in enumerate(leaves) if batch[0][i]})


def lowered(
    function: Callable[[list], list[Array]],
    ctx: mlir.LoweringRuleContext,
    args: Sequence[mlir.ir.Value],
    axes: Sequence[Axis] = (),
    *,
    wide: bool = False,
    manual: bool = False,
) -> Any:
    """Lowers `function(operands)`. The program's devices divide `axes` among them.

    If `manual`, each device runs it by itself even where there is nothing to divide.
    """
    avals: Any = ctx.avals_in
    scope: Any = contextlib.nullcontext()
    if (mesh := _devices(ctx)) is not None:
        splits = _splits(mesh, [axis.of(avals) for axis in axes])
        if manual or any(splits):
            # The operands' types have told all that they know.
            mesh = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
            scope = jax.sharding.use_abstract_mesh(mesh)
            function = functools.partial(
                _divided, function, mesh, list(zip(axes, splits, strict=True))
            )
    if wide and ctx.dim_var_values:
        # Symbolic sizes are as wide as JAX's integers, also in the functions that it has cached.
        long = mlir.ir.RankedTensorType.get((), mlir.ir.IntegerType.get_signless(64))
        ctx = ctx.replace(
            dim_var_values=[stablehlo.convert(long, v) for v in ctx.dim_var_values],
            module_context=ctx.module_context.replace(
                lowering_cache={}, cached_primitive_lowerings={}
            ),
        )
    with widened(wide), scope:
        # Lowering sees one device's arrays, so what varies across devices no longer matters.
        plain = [jax.core.ShapedArray(a.shape, a.dtype) for a in avals]
        return mlir.lower_fun(lambda *v: function(list(v)))(ctx.replace(avals_in=plain), *args)


def _devices(ctx: mlir.LoweringRuleContext) -> AbstractMesh | None:
    """The program's mesh, unless this code runs on one device already."""
    context: Any = ctx.module_context.axis_context
    if isinstance(context, mlir.SPMDAxisContext):
        mesh = context.mesh.abstract_mesh
        mesh = mesh.update_axis_types(dict.fromkeys(context.manual_axes, AxisType.Manual))
        return None if mesh.are_all_axes_manual else mesh
    if (count := getattr(context, "num_devices", 1)) == 1:
        return None
    avals: Any = ctx.avals_in
    known = [a.sharding.mesh for a in avals] + [jax.sharding.get_abstract_mesh()]
    # With `in_shardings` alone, no type names the mesh.
    unnamed = AbstractMesh((count,), ("devices",), (AxisType.Auto,))
    return next((mesh for mesh in known if mesh.size == count), unnamed)


def _splits(mesh: AbstractMesh, axes: Sequence[tuple[int, Any]]) -> list[tuple[str, ...]]:
    """The mesh axes for each axis. How automatic ones split the operands is not known yet, so
    each goes to the first axis that it divides evenly, or else to the longest.
    """
    splits = [tuple(jax.tree.leaves(explicit)) for _, explicit in axes]
    for name in mesh.auto_axes:
        left = {
            i: -(-length // _count(mesh, splits[i]))
            for i, (length, _) in enumerate(axes)
            if not jax.export.is_symbolic_dim(length) and length > _count(mesh, splits[i])
        }
        if left and mesh.shape[name] > 1:
            even = [i for i in left if left[i] % mesh.shape[name] == 0]
            splits[even[0] if even else max(left, key=left.__getitem__)] += (name,)
    return splits


def _count(mesh: AbstractMesh, names: Sequence[str]) -> int:
    return math.prod(mesh.shape[name] for name in names)


def _divided(
    function: Callable[[list], list[Array]],
    mesh: AbstractMesh,
    splits: Sequence[tuple[Axis, tuple[str, ...]]],
    leaves: list[Array],
) -> list[Array]:
    specs: list[dict] = [{} for _ in leaves]
    summed: list[str] = []
    result, lengths = {}, {}
    for axis, names in (pair for pair in splits if pair[1]):
        for i, place in axis.operands.items():
            length, specs[i][place] = leaves[i].shape[place], names
            if (spare := -length % _count(mesh, names)) != 0:
                widths = [(0, spare * (k == place)) for k in range(leaves[i].ndim)]
                leaves[i] = jnp.pad(
                    leaves[i], widths, "constant" if axis.result is None else "wrap"
                )
        if axis.result is None:
            summed += names
        else:
            result[axis.result], lengths[axis.result] = names, length

    def spec(names: dict) -> PartitionSpec:
        return PartitionSpec(*map(names.get, range(max(names, default=-1) + 1)))

    out = jax.shard_map(
        lambda leaves: lax.psum(function(leaves), tuple(summed)),
        mesh=mesh,
        in_specs=([*map(spec, specs)],),
        out_specs=spec(result),
        axis_names=set(mesh.auto_axes),
        check_vma=False,
    )(leaves)
    for place, length in lengths.items():
        out = [lax.slice_in_dim(v, 0, length, axis=place) for v in out]
    return out


def without_derivative(primitive: Primitive) -> None:
    def rule(primals: Any, tangents: Any, **params: Any) -> tuple:
        out = primitive.bind(*primals, **params)
        return out, jax.tree.map(lambda v: ad.Zero(jax.typeof(v).to_tangent_aval()), out)

    ad.primitive_jvps[primitive] = rule
