"""What the library's JAX primitives share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array

from .digits import widened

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
    with widened(getattr(params.get("form"), "wide", False)):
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
