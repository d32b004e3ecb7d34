"""Warns when a plan has drifted too far, also from inside a compiled program."""

import functools
import math
import threading
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Int

from .._apply.watch import Drift
from .._base.info import warn
from .._base.primitives import alike_varying, lowered, one_by_one, result_like, without_derivative

# In units of `tol`: no warning is due below 1, and one is from 3, so this lies between.
THRESHOLD = 1.7

alarm_p = Primitive("jaxfly_alarm")


def alarm(drift: Drift, moved: str) -> Int[Array, ""] | np.ndarray:
    """Zero. A compiled program gives the warning only if it uses this result."""
    return alarm_p.bind(*alike_varying([drift.planned, drift.added, drift.limit]), moved=moved)


class _Memory:
    """The error that each plan was last warned for, while the warning filters stay the same."""

    lock, filters = threading.Lock(), warnings.filters
    errors: dict[tuple, float] = {}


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
            f"products is now about {size}, where the plan held {float(limit):.1g}. Call "
            "`op = op.replan(...)` with the new values, outside `jit` and `grad`. It keeps the "
            "plan for as long as that holds."
        )
        _Memory.errors[key] = error  # not before, since a warning may be raised as an error
    return np.zeros((), np.int32)


def _is_due(planned: Any, added: Any, limit: Any) -> Any:
    return planned**2 + added**2 > (THRESHOLD * limit) ** 2


def _lowering(ctx: mlir.LoweringRuleContext, *args: mlir.ir.Value, moved: str) -> Any:
    def ring(*errors: Array) -> Array:
        like = jax.ShapeDtypeStruct((), np.int32)
        return jax.pure_callback(functools.partial(_ring, moved=moved), like, *errors)

    def silence(*_: Array) -> Array:
        return jnp.zeros((), np.int32)

    def either(*errors: Array) -> Array:
        return lax.cond(_is_due(*errors), ring, silence, *errors)

    return lowered(either if _can_call_python(ctx.module_context) else silence, False, ctx, *args)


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
batching.primitive_batchers[alarm_p] = _batch
