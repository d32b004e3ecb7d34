"""The values for which an operator's plan was last checked, and what that check found.

Anything may replace the float leaves of an operator, such as an optimiser. So a product does not
trust the record unless the parameters and points still have its checksum.
"""

import dataclasses
import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .._apply.measurement import Measurement, measure
from .._apply.platform import Platform
from .._base.checks import is_traced
from .._base.host import on_one_host
from .._base.modes import planning
from .._base.programs import compiled
from .._base.pytree import pytree
from .._base.sealed import Bits, is_key, seal, unseal
from .._kernel.kernel import is_inexact
from .._measure.check import Accuracy
from .._shard.mesh import on_users_mesh
from .matrix import Matrix

Mesh = jax.sharding.Mesh | None
Stacked = Float[Any, " fields"]

HOLDS = Accuracy().stack(np)
# Nothing is promised at values that no check has seen.
UNKNOWN = Accuracy(values=1.0, limit=0.0).stack(np)


@pytree
class Record:
    """`accuracy` is stacked. If the user has `opted_out` of the check, it says that all holds."""

    checksum: UInt32[Array, ""]
    accuracy: Bits
    opted_out: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Known:
    """What is known of this very `matrix` object, with no checksum to compare."""

    matrix: Matrix
    accuracy: Stacked
    opted_out: bool


# It spares a concrete operator a checksum in every product, and lets `check=False` leave the exact
# sums out of a compiled program.
_known: weakref.WeakKeyDictionary[Record, _Known] = weakref.WeakKeyDictionary()


def record_planned(matrix: Matrix, mesh: Mesh = None) -> Record | None:
    """For a matrix that has just been verified."""
    if not matrix.needs_check:
        return None
    if matrix.is_direct and np.finfo(matrix.dtype).bits == 32:  # no product has verified its range
        return record_checked(matrix, mesh)
    return _make_record(matrix, HOLDS, opted_out=False)


def record_checked(matrix: Matrix, mesh: Mesh) -> Record:
    """Runs the check on the values alone. A product checks the derivatives that are taken of it."""
    if not is_traced(matrix):
        return _make_record(matrix, _check_concrete(matrix, mesh), opted_out=False)
    constant = jax.tree.map(lambda v: lax.stop_gradient(v) if is_inexact(v) else v, matrix)
    return _make_record(matrix, _run_check(constant, mesh), opted_out=False)


def record_unchecked(matrix: Matrix) -> Record:
    return _make_record(matrix, HOLDS, opted_out=True)


def look_up_accuracy(matrix: Matrix, record: Record, mesh: Mesh) -> Stacked:
    """For the present values, and for any derivative that is being taken of them.

    Concrete values that differ from the record are checked here. Traced ones are `UNKNOWN`, since
    the check would take as long to compile as the product.
    """
    known = _known.get(record)
    if known is not None and known.matrix is not matrix:
        known = None
    if known is None and not is_traced((matrix, record)):
        known = _known[record] = _compare_concrete(matrix, record, mesh)
    if known is not None and (known.opted_out or not is_traced(matrix)):
        return known.accuracy

    if known is None:
        is_current = _checksum(matrix) == record.checksum
        accuracy = jnp.where(is_current, unseal(record.accuracy), UNKNOWN)
        opted_out = is_current & record.opted_out
    else:
        accuracy, opted_out = known.accuracy, np.False_
    leaves, tree = jax.tree.flatten(matrix)
    return _with_derivatives(tree, mesh, leaves, accuracy, opted_out)


def _make_record(matrix: Matrix, accuracy: Stacked, opted_out: bool) -> Record:
    record = Record(_checksum(matrix), seal(accuracy), np.array(opted_out))  # type: ignore[arg-type]
    with jax.core.eval_context():
        record = jax.tree.map(lambda v: v if is_traced(v) else jax.device_put(v), record)
    _known[record] = _Known(matrix, accuracy, opted_out)
    return record


def _compare_concrete(matrix: Matrix, record: Record, mesh: Mesh) -> _Known:
    record = jax.tree.map(on_one_host, record)
    if _checksum(matrix) == record.checksum:
        return _Known(matrix, unseal(record.accuracy), bool(record.opted_out))
    return _Known(matrix, _check_concrete(matrix, mesh), False)


def _check_concrete(matrix: Matrix, mesh: Mesh) -> Float[np.ndarray, " fields"]:
    with planning():
        return on_one_host(_run_check(matrix, mesh))


def _run_check(matrix: Matrix, mesh: Mesh) -> Float[Array, " fields"]:
    return matrix.estimate_accuracy() if mesh is None else _run_check_on(mesh, matrix)


@compiled(1)
def _run_check_on(mesh: jax.sharding.Mesh, matrix: Matrix) -> Float[Array, " fields"]:
    return on_users_mesh(mesh, lambda matrix: matrix.estimate_accuracy(), matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_derivatives(
    tree: Any, mesh: Mesh, leaves: list, accuracy: Stacked, opted_out: Any
) -> Stacked:
    """`accuracy`. If the matrix is differentiated, a check of that derivative replaces it."""
    return jnp.asarray(accuracy)


def _check_derivative(tree: Any, mesh: Mesh, primals: tuple, tangents: tuple) -> tuple:
    leaves, _, opted_out = primals
    moving = {k: leaves[k] for k, v in enumerate(tangents[0]) if not isinstance(v, SymbolicZero)}

    def run_check(moving: dict[int, Array]) -> Array:
        merged = [moving.get(k, leaf) for k, leaf in enumerate(leaves)]
        return _run_check(jax.tree.unflatten(tree, merged), mesh)

    # The check sees only which leaves have a tangent, so any will do.
    moving = {k: v for k, v in moving.items() if is_inexact(v)}
    accuracy = jax.jvp(run_check, (moving,), (moving,))[0]
    if opted_out is not np.False_:
        accuracy = jnp.where(opted_out, HOLDS, accuracy)
    return accuracy, zero_from_primal(accuracy, symbolic_zeros=True)


_with_derivatives.defjvp(_check_derivative, symbolic_zeros=True)


def _checksum(matrix: Matrix) -> UInt32[Any, ""]:
    values = [v for v in jax.tree.leaves(matrix) if is_inexact(v)]
    values += [v for v in jax.tree.leaves(matrix.params) if not is_inexact(v)]
    if is_traced(values):
        return measure(_Checksum(), [jax.random.key_data(v) if is_key(v) else v for v in values])
    with jax.core.eval_context():
        arrays = [on_one_host(jax.random.key_data(v) if is_key(v) else v) for v in values]
    return _hash_arrays(np, arrays)


@dataclasses.dataclass(frozen=True)
class _Checksum(Measurement):
    @property
    def result(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), np.uint32)

    def compute(self, platform: Platform, operands: PyTree) -> UInt32[Array, ""]:
        # Fused with the code that computes a value, a checksum could see it rounded otherwise.
        return platform.isolated(lambda: _hash_arrays(jnp, operands))


def _hash_arrays(xp: Any, arrays: list) -> UInt32[Any, ""]:
    """Zeros add nothing, so the padding of a sharded array does not change the result."""
    sums = [xp.zeros((), np.uint32)]
    for number, array in enumerate(arrays):
        parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
        for half, part in enumerate(parts):
            part = part.astype(np.int32) if part.dtype.itemsize < 4 else part
            words = part.ravel().view(np.uint32)
            odd = 2 * xp.arange(len(words), dtype=np.uint32) + np.uint32(1)
            salt = np.uint32((0x9E3779B1 + 0x3C6EF372 * (2 * number + half)) % 2**32)
            words = words * salt
            words = (words ^ (words >> 15)) * odd * np.uint32(0x85EBCA6B)
            sums.append((words ^ (words >> 13)).sum(dtype=np.uint32))
    return xp.stack(sums).sum(dtype=np.uint32)
