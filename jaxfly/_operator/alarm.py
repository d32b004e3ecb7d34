"""Warns when a plan has drifted too far, also from inside a compiled program."""

import functools
import math
import threading
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Int

from .. import _tunables as tune
from .._base.info import warn
from .._base.primitives import alike_varying, lowered, one_by_one, result_like, without_derivative
from .._measure.check import Drift

alarm_p, ring_p = Primitive("jaxfly_alarm"), Primitive("jaxfly_ring")


def alarm(drift: Drift, moved: str) -> Int[Array, ""] | np.ndarray:
    """Zero. A compiled program gives the warning only if it uses this result."""
    return alarm_p.bind(*alike_varying(drift[:3]), moved=moved)


class _Memory:
    """The error that each plan was last warned for, while the warning filters stay the same."""

    lock, filters = threading.Lock(), warnings.filters
    errors: dict[tuple, float] = {}


def forget() -> None:
    """An operator that is made again has the same figures as before, and must still warn."""
    _Memory.errors = {}


def _ring(planned: Any, added: Any, limit: Any, *, moved: str) -> np.ndarray:
    error, key = min(math.hypot(planned, added), 1.0), (float(planned), float(limit), moved)
    if not _is_due(float(planned), float(added), float(limit)):
        return np.zeros((), np.int32)
    with _Memory.lock:
        if _Memory.filters is not warnings.filters or len(_Memory.errors) > 1000:
            _Memory.filters, _Memory.errors = warnings.filters, {}
        is_news = error > 10 * _Memory.errors.get(key, 0)
    if is_news:
        size = "1 or more" if error == 1 else f"{error:.0e}"
        warn(
            f"The {moved} moved too far from where the plan was made: the relative error of "
            f"products or their derivatives is now about {size}, where the plan held {float(limit):.1g}. Call "
            "`op = op.replan(...)` with the new values, outside `jit` and `grad`. It keeps the "
            "plan for as long as that holds."
        )
        _Memory.errors[key] = error  # not before, since a warning may be raised as an error
    return np.zeros((), np.int32)


def _is_due(planned: Any, added: Any, limit: Any) -> Any:
    return planned**2 + added**2 > (tune.ALARM * limit) ** 2


def _lowering(ctx: mlir.LoweringRuleContext, *args: mlir.ir.Value, moved: str) -> Any:
    def silence(*_: Array) -> Array:
        return jnp.zeros((), np.int32)

    def either(*errors: Array) -> Array:
        together = jnp.stack(errors)  # one loop makes them all
        return lax.cond(
            _is_due(*together), functools.partial(ring_p.bind, moved=moved), silence, together
        )

    return lowered(either if _can_call_python(ctx.module_context) else silence, False, ctx, *args)


def _callback(ctx: mlir.LoweringRuleContext, *args: mlir.ir.Value, moved: str) -> Any:
    """`jax.pure_callback` would need a `cpu` backend, and a mesh that is wholly manual or not."""
    context: Any = ctx.module_context.axis_context
    sharding = None if getattr(context, "manual_axes", None) else _on_first_device()
    return mlir.emit_python_callback(
        ctx, lambda errors: (_ring(*errors, moved=moved),), None, list(args), ctx.avals_in,
        ctx.avals_out, has_side_effect=False, sharding=sharding,
    )[0]  # fmt: skip


def _on_first_device() -> Any:
    return None


def _can_call_python(module: mlir.ModuleContext) -> bool:
    """Not from a program that is exported, or compiled ahead for a device that is not here."""
    try:
        return not module.lowering_parameters.for_export and module.get_backend() is not None
    except RuntimeError:
        return False


def _batch(errors: Any, axes: Any, *, moved: str) -> tuple[Array, None]:
    zeros = one_by_one(lambda one: alarm(Drift(*one), moved), errors, axes)
    return zeros.sum(dtype=np.int32), None


mlir.register_lowering(alarm_p, _lowering)
without_derivative(alarm_p)
alarm_p.def_impl(_ring)
alarm_p.def_abstract_eval(lambda a, *_, moved: result_like(a, (), np.dtype(np.int32)))
ring_p.def_abstract_eval(lambda a, *_, moved: result_like(a, (), np.dtype(np.int32)))
mlir.register_lowering(ring_p, _callback)
batching.primitive_batchers[alarm_p] = _batch
