"""What the library's JAX primitives share, and a call that no transformation looks into."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .programs import compiled

T = TypeVar("T")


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


def result_like(operand: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """The abstract value of a result that is whole on each device, and varies like `operand`."""
    whole = operand.sharding.update(spec=jax.sharding.PartitionSpec(*[None] * len(shape)))
    return operand.update(shape=shape, dtype=dtype, weak_type=False, sharding=whole)


def lower_as(primitive: Primitive, function: Callable, platform: str | None = None) -> None:
    rule = functools.partial(lowered, function, primitive.multiple_results)
    mlir.register_lowering(primitive, rule, platform=platform)


def lowered(
    function: Callable,
    many: bool,
    ctx: mlir.LoweringRuleContext,
    /,
    *args: mlir.ir.Value,
    **params: Any,
) -> Any:
    # Lowering sees one device's arrays, so what varies across devices no longer matters.
    avals: Any = ctx.avals_in
    plain = [jax.core.ShapedArray(a.shape, a.dtype) for a in avals]
    return mlir.lower_fun(function, many)(ctx.replace(avals_in=plain), *args, **params)


def one_by_one(function: Callable[[list], T], leaves: Sequence[Array], axes: Sequence[Any]) -> T:
    """`vmap` as a loop, in the memory of one call."""
    batched = [i for i, axis in enumerate(axes) if axis is not None]

    def one(values: list) -> T:
        chosen = dict(zip(batched, values, strict=True))
        return function([chosen.get(i, leaf) for i, leaf in enumerate(leaves)])

    return lax.map(one, [jnp.moveaxis(leaves[i], axes[i], 0) for i in batched])


def without_derivative(primitive: Primitive) -> None:
    def rule(primals: Any, tangents: Any, **params: Any) -> tuple:
        out = primitive.bind(*primals, **params)
        return out, jax.tree.map(lambda v: ad.Zero(jax.typeof(v).to_tangent_aval()), out)

    ad.primitive_jvps[primitive] = rule


opaque_p = Primitive("jaxfly_opaque")
opaque_p.multiple_results = True


def opaque(function: Callable[..., PyTree], like: T, *args: PyTree) -> T:
    """`function(is_cpu, *args)`, which is hashable, as a constant to differentiation.

    `like` has the shapes and types of the result.
    """
    leaves, tree = jax.tree.flatten(args)
    results, result_tree = jax.tree.flatten(like)
    shapes = tuple((v.shape, v.dtype) for v in results)
    return jax.tree.unflatten(
        result_tree, _bind(leaves, function=function, tree=tree, shapes=shapes)
    )


def _bind(leaves: Sequence[Array], **params: Any) -> list[Array]:
    return opaque_p.bind(*alike_varying(leaves), **params)


@compiled(3, inline=True)
def _traced(is_cpu: bool, function: Callable, tree: PyTreeDef, leaves: Sequence[Array]) -> list:
    # If a jitted function closes over the arguments, XLA would fold them, very slowly.
    return jax.tree.leaves(
        function(is_cpu, *jax.tree.unflatten(tree, lax.optimization_barrier(leaves)))
    )


def _lowered(is_cpu: bool, *leaves: Array, function: Callable, tree: Any, shapes: tuple) -> list:
    return _traced(is_cpu, function, tree, leaves)


@compiled(1, xla_backend_optimization_level=1)
def _eager(params: tuple, leaves: Sequence[Array]) -> list[Array]:
    return _bind(leaves, **dict(params))


lower_as(opaque_p, functools.partial(_lowered, False))
lower_as(opaque_p, functools.partial(_lowered, True), "cpu")
without_derivative(opaque_p)
opaque_p.def_impl(lambda *leaves, **params: _eager(tuple(params.items()), leaves))
opaque_p.def_abstract_eval(lambda a, *_, shapes, **__: [result_like(a, *v) for v in shapes])
batching.primitive_batchers[opaque_p] = lambda leaves, axes, **params: (
    one_by_one(functools.partial(_bind, **params), leaves, axes),
    [0] * len(params["shapes"]),
)
