"""`dynamic_slice` under another name.

XLA calls the slices that it makes `dynamic-slice.7`, and JAX's are `dynamic_slice.7`. If both meet
in one fused loop, XLA:CPU takes them for the same function and fails to compile.
"""

from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from jaxtyping import Array, Int


def cut(values: Array, first: Int[Array, ""], size: int, axis: int = 0) -> Array:
    """So many entries along `axis`. A slice that would pass the end starts earlier."""
    shape = (*values.shape[:axis], size, *values.shape[axis + 1 :])
    return _cut_p.bind(values, first, shape=shape, axis=axis)


def _lowering(ctx: Any, values: Any, first: Any, *, shape: tuple[int, ...], axis: int) -> list:
    zero = mlir.ir_constant(np.zeros((), ctx.avals_in[1].dtype))
    starts = [first if k == axis else zero for k in range(len(shape))]
    return [stablehlo.dynamic_slice(values, starts, mlir.dense_int_array(shape))]


_cut_p = Primitive("cut")
_cut_p.def_impl(lambda v, first, shape, axis: lax.dynamic_slice_in_dim(v, first, shape[axis], axis))
_cut_p.def_abstract_eval(lambda v, first, shape, axis: v.update(shape=shape))
mlir.register_lowering(_cut_p, _lowering)
