"""A JAX primitive for numbers that describe an operator, such as its error.

A measurement is a constant to differentiation, but it learns which of its operands are being
differentiated, and may then measure those derivatives too. Like the product, it can compute in
float64 while x64 is off.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree, Shaped

from .._base.primitives import (
    Batch,
    alike_varying,
    batch_axes,
    bind_batched,
    lowered,
    one_by_one,
    result_like,
)
from .._base.programs import compiled
from .platform import Platform, register


class Measurement(abc.ABC):
    """A subclass is a frozen dataclass, so that equal measurements share their programs."""

    @property
    @abc.abstractmethod
    def result(self) -> jax.ShapeDtypeStruct:
        """The shape and the type of what `compute` returns."""

    @property
    def wide(self) -> bool:
        """Whether `compute` runs with x64 on."""
        return False

    @abc.abstractmethod
    def compute(self, platform: Platform, operands: PyTree) -> Shaped[Array, "..."]:
        """The result, for one element of a batch."""

    def differentiate(self, is_moving: PyTree) -> "Measurement":
        """The measurement to take under a derivative. `is_moving` has a flag for each operand."""
        return self


measure_p = Primitive("jaxfly_measure")


def measure(measurement: Measurement, operands: PyTree) -> Shaped[Array, "..."]:
    leaves, tree = jax.tree.flatten(operands)
    return measure_p.bind(*alike_varying(leaves), measurement=measurement, tree=tree, batch=())


@compiled(3, inline=True)  # traces once
def _compute(
    platform: Platform, measurement: Measurement, tree: PyTreeDef, leaves: Sequence[Array]
) -> list[Array]:
    # If a jitted function closes over the operands, XLA would fold them, very slowly.
    operands = jax.tree.unflatten(tree, lax.optimization_barrier(leaves))
    return [measurement.compute(platform, operands).astype(measurement.result.dtype)]


def _lowering(
    platform: Platform,
    ctx: Any,
    *args: Any,
    measurement: Measurement,
    tree: PyTreeDef,
    batch: Batch,
) -> Any:
    compute = functools.partial(_compute, platform, measurement, tree)
    each = functools.partial(one_by_one, compute, batch)
    return lowered(each, ctx, args, batch_axes(batch), wide=measurement.wide)


@measure_p.def_abstract_eval
def _abstract(*avals: Any, measurement: Measurement, tree: PyTreeDef, batch: Batch) -> Any:
    return result_like(avals, measurement.result.shape, np.dtype(measurement.result.dtype), batch)


def _jvp(
    primals: Any, tangents: Any, *, measurement: Measurement, tree: PyTreeDef, batch: Batch
) -> tuple[Array, ad.Zero]:
    is_moving = jax.tree.unflatten(tree, [not isinstance(v, ad.Zero) for v in tangents])
    measurement = measurement.differentiate(is_moving)
    out = measure_p.bind(*primals, measurement=measurement, tree=tree, batch=batch)
    return out, ad.Zero(jax.typeof(out).to_tangent_aval())


def _batch(leaves: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return bind_batched(measure_p, leaves, axes, **params), 0


register(measure_p, _lowering, xla_backend_optimization_level=1)
ad.primitive_jvps[measure_p] = _jvp
batching.primitive_batchers[measure_p] = _batch
