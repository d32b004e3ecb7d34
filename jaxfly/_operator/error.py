"""Measures the error of a plan's product against exact sums. `_measure/exact_sums.py` says how."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._apply.indexing import add_at
from .._base.checks import is_traced
from .._base.programs import compiled
from .._measure.exact_sums import COUNT, choose_columns, draw_rows, random_input, relative_error
from .._shard.mesh import on_users_mesh
from .algebra import Flat
from .matrix import Matrix, View, as_vectors, product


class SparseProduct(NamedTuple):
    """An input `f` that has few nonzero rows, and its `exact` product."""

    f: Inexact[Any, "N ..."]
    exact: Inexact[Any, "M ... r"]


def measure_error(view: View, matrix: Matrix, f: Flat) -> Float[Array, ""]:
    """The relative error of `product(view, matrix, f)`."""
    if not (f.size and min(matrix.shape) and all(matrix.value_shapes[view.transposed])):
        return jnp.zeros((), np.finfo(f.dtype).dtype)
    if view.mesh:
        return _measure_on_mesh(view, matrix, f)
    return jax.device_put(_measure(view, matrix, f))


@compiled(1)
def _measure_on_mesh(view: View, *args: PyTree) -> Array:
    return on_users_mesh(view.mesh, functools.partial(_measure, view), *args)


def _measure(view: View, matrix: Matrix, f: Flat) -> Float[Any, ""]:
    sparse = sum_columns(view, matrix, f) if matrix.shape[view.transposed] > COUNT else None
    error = compare_with_rows(view, matrix, f, product(view, matrix, f), sparse)
    return error.astype(np.finfo(f.dtype).dtype)


def sum_columns(
    view: View, matrix: Matrix, like: Flat, wanted: Int[np.ndarray, " k"] | tuple = ()
) -> SparseProduct:
    """For an input `like` this one, so that the same compiled product serves."""
    columns = choose_columns(len(like), wanted)
    values = random_input((len(columns), *like.shape[1:]), like.dtype.kind == "c")
    values = values.astype(like.dtype)
    exact: Any = matrix.exact_columns(columns, as_vectors(view, matrix, values), view.transposed)
    if is_traced(exact):
        f: Any = add_at(jnp.zeros(like.shape, like.dtype), columns, jnp.asarray(values))
    else:
        f, exact = np.zeros(like.shape, like.dtype), np.asarray(exact)
        f[columns] = values
    return SparseProduct(f, exact.conj() if view.conjugated else exact)


def compare_with_rows(
    view: View, matrix: Matrix, f: Flat, u: Array, sparse: SparseProduct | None
) -> Float[Any, ""]:
    """The relative error of `u`. `sparse` shows which rows to sum; without it, all are summed."""
    xp = jnp if is_traced(u) else np
    result = xp.asarray(u).reshape(len(u), -1)
    with np.errstate(all="ignore"):
        if sparse is None:
            rows, weights = np.arange(len(u), dtype=np.int32), np.ones(len(u), result.real.dtype)
        else:
            got = xp.asarray(product(view, matrix, sparse.f))
            rows, weights = draw_rows(xp, got, sparse.exact.reshape(got.shape))
        vectors = as_vectors(view, matrix, xp.asarray(f))
        exact = xp.asarray(matrix.exact_rows(rows, vectors, view.transposed))
        exact = (exact.conj() if view.conjugated else exact).reshape(len(rows), -1)
        return relative_error(xp, result, rows, weights, exact)
