"""Indexing in real arithmetic, for arrays that may be complex.

A GPU is slow to scatter complex numbers: see `rows.Planes`. The reverse derivative of a gather is a
scatter, so code that JAX differentiates gathers here too. An index out of range stands for no row.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from .rows import parts, planes


def take_at(values: Inexact[Array, "n *rest"], index: Int[ArrayLike, "*s"]) -> Array:
    """`values[index]`, with zeros for missing rows."""
    if jnp.iscomplexobj(values):
        return as_complex(take_at(as_pairs(values), index))
    return values.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def add_at(
    values: Inexact[Array, "n *rest"], index: Int[ArrayLike, "*s"], more: Inexact[Array, "..."]
) -> Inexact[Array, "n *rest"]:
    """`values`, with `more` added to the rows `index`."""
    if jnp.iscomplexobj(values):
        return as_complex(add_at(as_pairs(values), index, as_pairs(more.astype(values.dtype))))
    return values.at[index].add(more, mode="drop", wrap_negative_indices=False)


def as_pairs(z: Complex[Array, "*s"]) -> Float[Array, "*s 2"]:
    return planes(*parts(z), z.ndim)


def as_complex(pairs: Float[Array, "*s 2"]) -> Complex[Array, "*s"]:
    return lax.complex(*jnp.unstack(pairs, axis=-1))
