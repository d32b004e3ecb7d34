"""The product as one JAX primitive, whose derivatives and transposes are products again.

Everything follows from the real form `S = Re(g^T K f)`, where `K` is the kernel differentiated
along some slopes. `S` is linear in each of its *factors*: `g`, `f`, and a tangent of the
parameters for each slope that is along them. The primitive takes all factors but one, and gives
the gradient of `S` with respect to that one: `K f`, `K^T g`, or a gradient for the parameters.

- Transposing swaps the missing factor with another.
- Differentiating along the parameters adds a slope and a factor.
- Differentiating along the points adds a slope for each axis and weights `g` or `f`.

So every derivative runs the tuned loops, stores nothing in between, and is as accurate as the
interpolation of its own kernel, even across the flat side of a box.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from .._base.primitives import alike_varying, lower_as, one_by_one, result_like
from .._base.programs import compiled
from .._kernel.kernel import PARAMS, Formula, Slope
from .._kernel.lift import Given, Lift
from .engine import Engine, Factor
from .platform import ACCELERATOR, CPU, Platform
from .sites import Derivative

Axes = tuple[Float[Array, " n"], ...]  # each is an array, so that one which rests costs nothing


class Operands(NamedTuple):
    """`factors` are `g`, `f`, and then the tangents; one is `None`.

    A wide form computes its points and `theta` anew from `given`. Those here then only carry
    derivatives.
    """

    plan: PyTree  # what the form's engine takes, sealed
    fixed: list[Array]
    points: tuple[Axes, Axes]
    theta: Float[Array, " p"]
    factors: list
    given: Given | None = None


@dataclasses.dataclass(frozen=True)
class Form:
    lift: Lift
    wide: bool = False  # with x64 off, it is lowered with x64 on
    slopes: tuple[Slope, ...] = ()
    engine: type[Engine] = Engine
    platform: Platform | None = None  # by default, the one that the program is compiled for

    @property
    def formula(self) -> Formula:
        return self.lift.formula


form_p = Primitive("jaxfly")


def evaluate(form: Form, operands: Operands) -> Factor | Float[Array, " p"]:
    leaves, tree = jax.tree.flatten(operands)
    return form_p.bind(*alike_varying(leaves), form=form, tree=tree)


def _missing(operands: Operands) -> int:
    return next(i for i, factor in enumerate(operands.factors) if factor is None)


def _with_factor(operands: Operands, index: int, factor: Any) -> Operands:
    factors = [factor if i == index else old for i, old in enumerate(operands.factors)]
    return operands._replace(factors=factors)


def _channels(form: Form) -> int:
    return form.formula.jaxpr.out_avals[1].size


def _result_shape(form: Form, operands: Operands) -> tuple[int, ...]:
    if (missing := _missing(operands)) >= 2:
        return operands.theta.shape
    columns = operands.factors[1 - missing].shape[2]
    return operands.points[missing][0].shape[0], 1 if missing else _channels(form), columns


@compiled(3, inline=True)  # traces once
def _compute(platform: Platform, form: Form, tree: PyTreeDef, leaves: Sequence[Array]) -> Array:
    operands: Operands = jax.tree.unflatten(tree, leaves)
    missing, (g, f, *tangents) = _missing(operands), operands.factors
    given = f if missing == 0 else g
    if any(n == 0 for n in given.shape):
        return jnp.zeros(_result_shape(form, operands), _result_type(operands))
    kernel = Derivative(form.formula, form.slopes, missing - 2 if missing >= 2 else None)
    points, (theta, fixed) = (
        [jnp.stack(v, 1) for v in operands.points],
        (operands.theta, operands.fixed),
    )
    if operands.given:
        points, (theta, fixed) = form.lift.of(lax.optimization_barrier(operands.given))
    tangents = [jnp.zeros_like(theta) if v is None else v.astype(theta.dtype) for v in tangents]
    # If a jitted function closes over `op`, XLA would fold these constants, very slowly.
    plan, (x, y) = lax.optimization_barrier((operands.plan, points))
    engine = form.engine(plan, (x, y), (theta, fixed, tangents), kernel, form.platform or platform)
    if missing < 2:
        return engine.multiply(missing, given)
    return engine.gradient(g, f, missing - 2).astype(operands.theta.dtype)


def _result_type(operands: Operands) -> jnp.dtype:
    missing = _missing(operands)
    return (operands.theta if missing >= 2 else operands.factors[1 - missing]).dtype


def _lowered(platform: Platform, *leaves: Array, form: Form, tree: PyTreeDef) -> Array:
    return _compute(platform, form, tree, leaves)


lower_as(form_p, functools.partial(_lowered, ACCELERATOR))
lower_as(form_p, functools.partial(_lowered, CPU), "cpu")


@compiled(2)
def _eager(form: Form, tree: PyTreeDef, leaves: Sequence[Array]) -> Array:
    return form_p.bind(*leaves, form=form, tree=tree)


form_p.def_impl(lambda *leaves, form, tree: _eager(form, tree, leaves))


@form_p.def_abstract_eval
def _abstract(*avals: Any, form: Form, tree: PyTreeDef) -> Any:
    operands: Operands = jax.tree.unflatten(tree, avals)
    given = operands.factors[int(_missing(operands) == 0)]
    return result_like(given, _result_shape(form, operands), _result_type(operands))


def _jvp(primals: Any, tangents: Any, *, form: Form, tree: PyTreeDef) -> tuple[Array, Any]:
    operands: Operands = jax.tree.unflatten(tree, primals)
    moves: Operands = jax.tree.unflatten(tree, tangents)
    missing, terms = _missing(operands), []

    def along(slope: Slope) -> Form:
        return dataclasses.replace(form, slopes=(*form.slopes, slope))

    def moving(tangent: Any) -> bool:
        return tangent is not None and not isinstance(tangent, ad.Zero)

    for index, tangent in enumerate(moves.factors):
        if moving(tangent):
            terms.append(evaluate(form, _with_factor(operands, index, tangent)))
    # Tangents of `given` are those of the points and `theta` over again.
    if moving(moves.theta) and operands.theta.size:
        factors = [*operands.factors, moves.theta]
        terms.append(evaluate(along(PARAMS), operands._replace(factors=factors)))
    for side, axes in enumerate(moves.points):
        for axis, tangent in enumerate(axes):
            if not moving(tangent) or Slope(side, axis) in form.formula.kernel.still:
                continue
            slope = along(Slope(side, axis))
            if side == missing:
                terms.append(_weighted(tangent, evaluate(slope, operands)))
            else:
                weighted = _weighted(tangent, operands.factors[side])
                terms.append(evaluate(slope, _with_factor(operands, side, weighted)))
    out = form_p.bind(*primals, form=form, tree=tree)
    return out, sum(terms[1:], terms[0]) if terms else ad.Zero(jax.typeof(out).to_tangent_aval())


def _weighted(weights: Float[Array, " points"], factor: Factor) -> Factor:
    return weights.astype(factor.dtype)[:, None, None] * factor


def _transpose(cotangent: Any, *leaves: Any, form: Form, tree: PyTreeDef) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(leaves)
    operands: Operands = jax.tree.unflatten(tree, leaves)
    linear = [i for i, v in enumerate(operands.factors) if ad.is_undefined_primal(v)]
    if len(linear) != 1 or sum(map(ad.is_undefined_primal, leaves)) != 1:
        raise TypeError(
            "An operator is linear in `f` only. Use `jax.vjp` for its parameters and points."
        )
    if linear[0] >= 2 and operands.theta.size == 1:
        # The derivative for a single parameter shares its cluster bases with the product itself.
        slope = evaluate(form, _with_factor(operands, linear[0], jnp.ones_like(operands.theta)))
        out = jnp.sum((cotangent * slope).real).astype(operands.theta.dtype)[None]
    else:
        swapped = _with_factor(operands, _missing(operands), cotangent)
        out = evaluate(form, _with_factor(swapped, linear[0], None))
    return [out if ad.is_undefined_primal(leaf) else None for leaf in leaves]


def _batch(leaves: Any, axes: Any, *, form: Form, tree: PyTreeDef) -> tuple[Array, int]:
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    operands: Operands = jax.tree.unflatten(tree, leaves)
    positions: Operands = jax.tree.unflatten(tree, range(len(leaves)))
    missing = _missing(operands)
    if missing < 2 and batched == [positions.factors[1 - missing]]:
        f = jnp.moveaxis(leaves[batched[0]], axes[batched[0]], 2)  # more right-hand sides
        n, c, batch, r = f.shape
        u = evaluate(form, _with_factor(operands, 1 - missing, f.reshape(n, c, batch * r)))
        return u.reshape(*u.shape[:2], batch, r), 2
    return one_by_one(lambda one: evaluate(form, jax.tree.unflatten(tree, one)), leaves, axes), 0


ad.primitive_jvps[form_p] = _jvp
ad.primitive_transposes[form_p] = _transpose
batching.primitive_batchers[form_p] = _batch
