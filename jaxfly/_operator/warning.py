"""Tells the user when a plan does not hold, also from inside a compiled program."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, Int

from .._base.checks import is_traced
from .._base.host import on_one_host
from .._base.info import warn
from .._base.primitives import lowered, result_like, without_derivative
from .._measure.check import FIRST_TARGET, Accuracy

LONGEST_EXACT_SUM = 60  # seconds


class Action(enum.IntEnum):
    """A batch takes the highest action that one of its elements needs."""

    PLAN = 0
    EXACT = 1
    FAIL = 2


class Fallback(NamedTuple):
    """How long the exact sums take, and whether the product is a direct sum anyway."""

    seconds: float
    is_direct: bool

    @property
    def is_affordable(self) -> bool:
        return self.is_direct or self.seconds <= LONGEST_EXACT_SUM


def choose_action(xp: Any, accuracy: Accuracy, fallback: Fallback) -> Int[Any, "*batch"]:
    can_sum = accuracy.has_fallback & fallback.is_affordable
    otherwise = xp.where(can_sum, np.int32(Action.EXACT), np.int32(Action.FAIL))
    return xp.where(accuracy.holds, np.int32(Action.PLAN), otherwise)


def _is_worth_telling(accuracy: Accuracy, fallback: Fallback) -> Any:
    """A direct sum that needs float64 is still a direct sum."""
    return accuracy.is_below_floor | (~accuracy.holds & (not fallback.is_direct))


def _announce(
    stacked: Float[np.ndarray, "*batch fields"], fallback: Fallback, in_branch: bool
) -> Int[np.ndarray, ""]:
    """Warns or raises for the worst element of a batch, and returns the batch's action."""
    batch = Accuracy.unstack(np.reshape(stacked, (-1, stacked.shape[-1])))
    actions = choose_action(np, batch, fallback)
    action = actions.max(initial=np.int32(Action.PLAN))
    if not np.any(_is_worth_telling(batch, fallback)):
        return np.asarray(action)

    worst = np.lexsort((batch.floor, batch.values, actions))[-1]
    accuracy = Accuracy._make(field[worst] for field in batch)
    sentences = []
    if action != Action.PLAN and not fallback.is_direct:
        sentences += _explain(accuracy, Action(action), fallback, is_batch=len(actions) > 1)
    if accuracy.is_below_floor:
        sentences.append(
            f"The phase has become so large that its rounding alone gives an error of about "
            f"{min(accuracy.floor, 1):.0e}, where {accuracy.limit:.1g} was asked for. Subtract a "
            "reference from the phase, keep the kernel from casting to float32, or raise `tol`."
        )
    if in_branch:
        sentences.append(
            "This may stem from a branch that was not taken, since `vmap` runs every branch of a "
            "`cond` or `switch` for every element. To rule that out, give the other elements the "
            "planned values with `jnp.where`."
        )
    if action == Action.FAIL and not in_branch:
        raise RuntimeError(" ".join(sentences))
    warn(" ".join(sentences), recurs=True)
    return np.asarray(action)


def _explain(accuracy: Accuracy, action: Action, fallback: Fallback, is_batch: bool) -> list[str]:
    """The cause, the consequence and the cure."""
    cause, cure = _diagnose(accuracy, is_batch)
    if action == Action.EXACT:
        consequence = "The product is computed by exact sums, which is right but slow."
    elif not fallback.is_affordable:
        consequence = f"Exact sums would take about {fallback.seconds / 60:.0f} min."
    else:
        consequence = "That is too far for the finer quadrature of the exact sums too."
    return [cause, consequence, cure]


def _diagnose(accuracy: Accuracy, is_batch: bool) -> tuple[str, str]:
    if accuracy.limit == 0:
        return (
            "The operator's parameters or points were changed without a check, as by an optimiser "
            "that updates its leaves, so its plan may not hold.",
            "Call `op = op.replan()` after such an update, outside `jit`, or pass the new values "
            "to `with_params` or `with_points`.",
        )
    if accuracy.holds_values and accuracy.holds_first:
        return (
            "The plan does not hold this second derivative, which is rougher than the kernel.",
            "Differentiate `op.exact()` to accept that without a warning.",
        )
    is_rough = accuracy.first_at_planning > FIRST_TARGET * accuracy.derivative_limit
    if accuracy.holds_values and is_rough:
        return (
            "No plan holds this derivative: it is rougher than the kernel, as for a table that "
            "both points read together.",
            "Use smooth basis functions in place of that table, or differentiate `op.exact()` to "
            "accept the cost without a warning.",
        )
    what = "derivative" if accuracy.holds_values else "product"
    error = accuracy.first if accuracy.holds_values else accuracy.values
    size = "1 or more" if error >= 1 else f"about {error:.0e}"
    cause = (
        f"The parameters or points have left the range of the plan: it holds {accuracy.limit:.1g}, "
        f"and its {what} would have a relative error of {size} here."
    )
    if is_batch:
        return cause, (
            "One plan serves the whole batch, while `replan` follows only one value. List the "
            "extremes of the parameters in `valid_for` when you make the operator."
        )
    return cause, (
        "Call `op = op.replan(...)` with the new values, outside `jit` and `grad`. If you know "
        "the range of the parameters, list its extremes in `valid_for` when you make the operator."
    )


# `vmap` batches a constant only where it turns a `cond` into a `select`, and runs every branch.
# That hides the predicate from the branches. A scalar would be a literal, and not be batched.
_WITNESS = np.zeros(1, np.int32)

report_p, callback_p = Primitive("jaxfly_report"), Primitive("jaxfly_callback")


def report(accuracy: Float[Any, " fields"], fallback: Fallback) -> Int[Any, ""]:
    """The `Action`, which `vmap` does not batch. A compiled program warns only if it uses it."""
    if not is_traced(accuracy):
        return _announce(on_one_host(accuracy), fallback, in_branch=False)
    return report_p.bind(accuracy, _WITNESS, fallback=fallback, in_branch=False)


def _lowering(ctx: mlir.LoweringRuleContext, *args: mlir.ir.Value, **params: Any) -> Any:
    def silently(stacked: Array) -> Array:
        actions = choose_action(jnp, Accuracy.unstack(stacked), params["fallback"])
        return actions.max(initial=np.int32(Action.PLAN))

    def aloud(stacked: Array) -> Array:
        return callback_p.bind(stacked, **params)

    def either(operands: list[Array]) -> list[Array]:
        is_due = _is_worth_telling(Accuracy.unstack(operands[0]), params["fallback"]).any()
        return [lax.cond(is_due, aloud, silently, operands[0])]

    if not _can_call_python(ctx.module_context):
        return lowered(lambda operands: [silently(operands[0])], ctx, args)
    # XLA cannot partition a callback. If one device alone raised, the others would wait for it.
    return lowered(either, ctx, args, manual=True)


def _lower_callback(ctx: mlir.LoweringRuleContext, *args: mlir.ir.Value, **params: Any) -> Any:
    """`jax.pure_callback` would need a `cpu` backend."""
    avals: Any = ctx.avals_in, ctx.avals_out

    def callback(stacked: Any) -> tuple:
        return (_announce(np.asarray(stacked), **params),)

    return mlir.emit_python_callback(ctx, callback, None, args, *avals, has_side_effect=False)[0]


def _can_call_python(module: mlir.ModuleContext) -> bool:
    """Not from a program that is exported, or compiled ahead for a device that is not here."""
    try:
        return not module.lowering_parameters.for_export and bool(module.get_backend(optional=True))
    except RuntimeError:
        return False


def _batch(operands: Any, axes: Any, *, fallback: Fallback, in_branch: bool) -> tuple[Array, None]:
    stacked = operands[0] if axes[0] is None else jnp.moveaxis(operands[0], axes[0], 0)
    in_branch |= axes[1] is not None
    return report_p.bind(stacked, _WITNESS, fallback=fallback, in_branch=in_branch), None


def _abstract(stacked: Any, *_: Any, **__: Any) -> Any:
    return result_like([stacked], (), np.dtype(np.int32))


report_p.def_impl(lambda stacked, _, **params: _announce(on_one_host(stacked), **params))
report_p.def_abstract_eval(_abstract)
mlir.register_lowering(report_p, _lowering)
without_derivative(report_p)
batching.primitive_batchers[report_p] = _batch
callback_p.def_abstract_eval(_abstract)
mlir.register_lowering(callback_p, _lower_callback)
