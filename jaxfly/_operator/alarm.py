"""Warns when a plan has drifted too far, also from inside a compiled program."""

import threading
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, Int

from .. import _tunables as tune
from .._base.host import on_one_host
from .._base.info import warn
from .._base.primitives import alike_varying, lowered, result_like, without_derivative
from .._measure.check import Drift

alarm_p, ring_p = Primitive("jaxfly_alarm"), Primitive("jaxfly_ring")

# `vmap` batches a constant only where it turns a `cond` into a `select`, and runs every branch.
# That hides the predicate from the branches. A scalar would be a literal, and not be batched.
_WITNESS = np.zeros(1, np.int32)


def alarm(drift: Drift, gate: Int[Array, ""], moved: str) -> Int[Array, ""]:
    """Zero, like `gate`. A compiled program gives the warning only if it uses this result."""
    *errors, gate = alike_varying([*drift[:3], gate])
    return alarm_p.bind(*errors, _WITNESS, gate, moved=moved, in_branch=False)


class _Memory:
    """The error that each plan was last warned for, while the warning filters stay the same."""

    lock, filters = threading.RLock(), warnings.filters
    errors: dict[tuple, float] = {}


def forget() -> None:
    """An operator that is made again has the same figures as before, and must still warn."""
    _Memory.errors = {}


def _ring(errors: Float[np.ndarray, "3 *batch"], *, moved: str, in_branch: bool) -> np.ndarray:
    """Warns for the worst of a batch."""
    errors = np.asarray(errors, float).reshape(3, -1)
    errors = errors[:, _is_due(*errors)]
    if errors.size:
        planned, added, limit = errors[:, np.argmax(errors[1])].tolist()
        error, key = min(np.hypot(planned, added), 1.0), (planned, limit, moved, in_branch)
        with _Memory.lock:  # all devices ring at once
            if _Memory.filters is not warnings.filters or len(_Memory.errors) > 1000:
                _Memory.filters, _Memory.errors = warnings.filters, {}
            if error > 10 * _Memory.errors.get(key, 0):
                warn(_message(error, limit, moved, in_branch))
                _Memory.errors[key] = error  # not before, since a warning may be raised as an error
    return np.zeros((), np.int32)


def _message(error: float, limit: float, moved: str, in_branch: bool) -> str:
    size = "1 or more" if error == 1 else f"{error:.0e}"
    return (
        f"The {moved} moved too far from where the plan was made: the relative error of products "
        f"or their derivatives is now about {size}, where the plan held {limit:.1g}. Call "
        "`op = op.replan(...)` with the new values, outside `jit` and `grad`. It keeps the plan "
        "for as long as that holds."
    ) + in_branch * (
        " This may stem from a branch not taken, since `vmap` runs every branch of a `cond` or "
        "`switch` for every element. To rule that out, give the other elements the planned values "
        "with `jnp.where`."
    )


def _is_due(planned: Any, added: Any, limit: Any) -> Any:
    return planned**2 + added**2 > (tune.ALARM * limit) ** 2


def _eager(*operands: Array, **params: Any) -> np.ndarray:
    return _ring(np.stack(np.broadcast_arrays(*map(on_one_host, operands[:3]))), **params)


def _lowering(ctx: mlir.LoweringRuleContext, *args: mlir.ir.Value, **params: Any) -> Any:
    def silence(operands: list[Array]) -> list[Array]:
        return operands[-1:]

    def ring(operands: list[Array]) -> list[Array]:
        return [ring_p.bind(*operands, **params)]

    def either(operands: list[Array]) -> list[Array]:
        errors = jnp.stack(jnp.broadcast_arrays(*operands[:3]))  # one loop makes them all
        is_due = _is_due(*errors).any()
        return lax.cond(is_due, ring, silence, [errors, operands[-1]])

    if not _can_call_python(ctx.module_context):
        return lowered(silence, ctx, args)
    # XLA cannot partition a callback. If one device alone raised, the others would wait for it.
    return lowered(either, ctx, args, manual=True)


def _callback(ctx: mlir.LoweringRuleContext, *args: mlir.ir.Value, **params: Any) -> Any:
    """`jax.pure_callback` would need a `cpu` backend."""
    avals: Any = ctx.avals_in, ctx.avals_out
    return mlir.emit_python_callback(
        ctx, lambda v, _: (_ring(v, **params),), None, args, *avals, has_side_effect=False
    )[0]


def _can_call_python(module: mlir.ModuleContext) -> bool:
    """Not from a program that is exported, or compiled ahead for a device that is not here."""
    try:
        return not module.lowering_parameters.for_export and bool(module.get_backend(optional=True))
    except RuntimeError:
        return False


def _batch(operands: Any, axes: Any, *, moved: str, in_branch: bool) -> tuple[Array, None]:
    errors = [
        jnp.expand_dims(v, 0) if axis is None else jnp.moveaxis(v, axis, 0)
        for v, axis in zip(operands[:3], axes[:3], strict=True)
    ]
    in_branch |= axes[3] is not None
    gate = operands[4] if axes[4] is None else operands[4].max()
    return alarm_p.bind(*errors, _WITNESS, gate, moved=moved, in_branch=in_branch), None


def _abstract(*avals: Any, **_: Any) -> Any:
    return result_like(avals[:3], (), np.dtype(np.int32))


alarm_p.def_impl(_eager)
alarm_p.def_abstract_eval(_abstract)
mlir.register_lowering(alarm_p, _lowering)
without_derivative(alarm_p)
batching.primitive_batchers[alarm_p] = _batch
ring_p.def_abstract_eval(_abstract)
mlir.register_lowering(ring_p, _callback)
