"""Decides how each product is computed: by the plan if that holds, and otherwise by exact sums.

Where those would take too long, the product raises an error, or is NaN in a program that cannot.
Concrete values are decided on the host. Traced ones get a `cond`, whose predicate is one for a
whole batch, so that `vmap` does not run both branches.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._apply.primitive import form_p
from .._base.checks import is_traced
from .._base.modes import own_rules
from .._measure.check import Accuracy
from .._shard.mesh import on_users_mesh
from .algebra import Flat
from .matrix import Matrix, View, exact_product, product
from .record import Mesh, Record, look_up_accuracy
from .warning import Action, Fallback, choose_action, report


class Decision(NamedTuple):
    """A traced `action` comes with a `scale` for the result, which is NaN for a failure."""

    action: Action | Int[Array, ""]
    scale: Float[Array, ""] | None = None
    may_sum: bool = True


def decide(matrix: Matrix, record: Record | None, mesh: Mesh, products: int = 1) -> Decision:
    """For so many `products` together. It warns or raises as the case needs."""
    if record is None:
        return Decision(Action.PLAN)
    with own_rules():
        accuracy = look_up_accuracy(matrix, record, mesh)
        if not is_traced(accuracy) and _is_flawless(Accuracy.unstack(np.asarray(accuracy))):
            return Decision(Action.PLAN)
        fallback = Fallback(products * matrix.exact_seconds, matrix.is_direct)
        action = report(accuracy, fallback)
        if not is_traced(action) and action != Action.FAIL:
            return Decision(Action(int(action)))
        fails = choose_action(jnp, Accuracy.unstack(accuracy), fallback) == Action.FAIL
        scale = jnp.where(fails & (action == Action.FAIL), np.float32(np.nan), np.float32(1))
        return Decision(action, scale, fallback.is_affordable)


def multiply(decision: Decision, view: View, matrix: Matrix, f: Flat) -> Array:
    action, scale, may_sum = decision
    if scale is None:
        return (product if action == Action.PLAN else exact_product)(view, matrix, f)

    def scaled(u: Array) -> Array:
        return on_users_mesh(view.mesh, lambda u, scale: u * scale.astype(u.dtype), u, scale)

    def by_plan(f: Flat) -> Array:
        return product(view, matrix, f)

    def by_exact_sums(f: Array) -> Array:
        return scaled(exact_product(view, matrix, f))

    def either(f: Array) -> Array:
        return lax.cond(action == Action.PLAN, by_plan, by_exact_sums, f)

    with own_rules():
        if not may_sum:
            return scaled(by_plan(f))
        # For its derivative, a plain `cond` would return a copy of the plan's tables.
        return jax.checkpoint(either, policy=_is_product, prevent_cse=False)(jnp.asarray(f))


def _is_flawless(accuracy: Accuracy) -> bool:
    return bool(accuracy.holds and not accuracy.is_below_floor)


def _is_product(primitive: Any, *_: Any, **__: Any) -> bool:
    return primitive is form_p
