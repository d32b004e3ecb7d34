"""The product as one JAX primitive, whose derivatives and transposes are products again.

Everything follows from the real form `S = Re(g^T K f)`, where `K` is the kernel differentiated
along some slopes. `S` is linear in each of its *factors*: `g`, `f`, and a tangent of the
parameters for each slope that is along them. The primitive takes all factors but one, and gives
the gradient of `S` with respect to that one: `K f`, `K^T g`, or a gradient for the parameters.

- Transposing swaps the missing factor with another.
- Differentiating along the parameters adds a slope and a factor.
  With a single parameter, `K f` and its derivative are two channels of one product.
- Differentiating along the points adds a slope for each axis and weights `g` or `f`.

So every derivative runs the tuned loops, stores nothing in between, and is as accurate as the
interpolation of its own kernel, even across the flat side of a box.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from .._base.primitives import (
    Axis,
    Batch,
    alike_varying,
    batch_axes,
    bind_batched,
    lowered,
    one_by_one,
    result_like,
    split_as,
    unbatched,
)
from .._base.programs import compiled
from .._kernel.kernel import Formula
from .._kernel.lift import Given, Lift
from .._kernel.slopes import Along, PointAxis, Slope
from .engine import Engine, Factor
from .platform import Platform, register
from .sites import Derivative

Axes = tuple[Float[Array, " n"], ...]  # each is an array, so that one which rests costs nothing


class Operands(NamedTuple):
    """`factors` are `g`, `f`, and then the tangents; one is `None`.

    A wide form computes its points and `theta` anew from `given`. Those here then only carry
    derivatives. `turn` is a slope of the phase that all entries share: see `common_phase.py`.
    """

    plan: PyTree  # what the form's engine takes, sealed
    fixed: list[Array]
    points: tuple[Axes, Axes]
    theta: Float[Array, " p"]
    factors: list
    given: Given | None = None
    turn: Float[Array, " p"] | None = None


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
    # Each device needs all points. Only columns stay split.
    columns = _columns(tree)
    leaves = [
        split_as(v, None, None, _last_split(v)) if i in columns else split_as(v)
        for i, v in enumerate(leaves)
    ]
    return form_p.bind(*alike_varying(leaves), form=form, tree=tree, batch=())


def _columns(tree: PyTreeDef) -> list[int]:
    """The leaves that have columns: `g`, `f` or both."""
    positions: Operands = jax.tree.unflatten(tree, range(tree.num_leaves))
    return [i for i in positions.factors[:2] if i is not None]


def _last_split(array: Array) -> Any:
    return jax.typeof(array).sharding.spec[-1]


def _missing(operands: Operands) -> int:
    return next(i for i, factor in enumerate(operands.factors) if factor is None)


def _with_factor(operands: Operands, index: int, factor: Any) -> Operands:
    factors = [factor if i == index else old for i, old in enumerate(operands.factors)]
    return operands._replace(factors=factors)


def _result_shape(form: Form, operands: Operands) -> tuple[int, ...]:
    if (missing := _missing(operands)) >= 2:
        return operands.theta.shape
    columns = operands.factors[1 - missing].shape[2]
    components = Derivative(form.formula, form.slopes).components[missing]
    return operands.points[missing][0].shape[0], components, columns


@compiled(3, inline=True)  # traces once
def _compute(platform: Platform, form: Form, tree: PyTreeDef, leaves: Sequence[Array]) -> Array:
    operands: Operands = jax.tree.unflatten(tree, leaves)
    missing, (g, f, *tangents) = _missing(operands), operands.factors
    given = f if missing == 0 else g
    if any(n == 0 for n in given.shape):
        return jnp.zeros(_result_shape(form, operands), _result_type(operands))
    platform = form.platform or platform
    if form.slopes[-1:] == (Along.SOLE_PARAM_APPENDED,) and missing == 0 and not platform.cpu:
        # With a second channel, a TPU takes half as long again to compile.
        forms = (
            dataclasses.replace(form, slopes=form.slopes[:-1] + v)
            for v in [(), (Along.SOLE_PARAM,)]
        )
        return jnp.concatenate([_compute(platform, v, tree, leaves) for v in forms], 1)
    points = [jnp.stack(axes, 1) for axes in operands.points]
    theta, fixed = operands.theta, operands.fixed
    if operands.given:
        points, (theta, fixed) = form.lift.of(lax.optimization_barrier(operands.given))
    has_turn = False
    if operands.turn is not None and any(isinstance(slope, Along) for slope in form.slopes):
        has_turn, fixed = True, [*fixed, operands.turn.astype(theta.dtype)]
    kernel = Derivative(form.formula, form.slopes, missing - 2 if missing >= 2 else None, has_turn)
    tangents = [jnp.zeros_like(theta) if v is None else v.astype(theta.dtype) for v in tangents]
    # If a jitted function closes over `op`, XLA would fold these constants, very slowly.
    plan, (x, y) = lax.optimization_barrier((operands.plan, points))
    engine = form.engine(plan, (x, y), (theta, fixed, tangents), kernel, platform)
    if missing < 2:
        return engine.multiply(missing, lax.optimization_barrier(given))
    g, f = lax.optimization_barrier((g, f))
    return engine.gradient(g, f, missing - 2).astype(operands.theta.dtype)


def _result_type(operands: Operands) -> jnp.dtype:
    missing = _missing(operands)
    return (operands.theta if missing >= 2 else operands.factors[1 - missing]).dtype


def _lowering(
    platform: Platform, ctx: Any, *args: Any, form: Form, tree: PyTreeDef, batch: Batch
) -> Any:
    def each(leaves: list[Array]) -> list[Array]:
        return [one_by_one(functools.partial(_compute, platform, form, tree), batch, leaves)]

    places = {i: ctx.avals_in[i].ndim - 1 for i in _columns(tree)}
    columns = Axis(places, len(batch) + 2 if len(places) == 1 else None)
    return lowered(each, ctx, args, [*batch_axes(batch), columns], wide=form.wide)


@form_p.def_abstract_eval
def _abstract(*avals: Any, form: Form, tree: PyTreeDef, batch: Batch) -> Any:
    operands: Operands = jax.tree.unflatten(tree, unbatched(avals, batch))
    last = avals[_columns(tree)[0]].sharding.spec[-1] if _missing(operands) < 2 else None
    return result_like(avals, _result_shape(form, operands), _result_type(operands), batch, last)


def _mapped(function: Callable, batch: Batch, second: Callable[[list], Any]) -> Callable:
    """`function(leaves, other)` over a batch. `second` gives the axes of `other`."""
    for mask in reversed(batch):
        axes = [0 if has else None for has in mask]
        function = jax.vmap(function, (axes, second(axes)))
    return function


def _jvp(primals: Any, tangents: Any, *, form: Form, tree: PyTreeDef, batch: Batch) -> tuple:
    moves = [None if isinstance(v, ad.Zero) else v for v in tangents]
    both = _mapped(functools.partial(_with_slope, form, tree), batch, list)
    out, slope = both(list(primals), moves)
    return out, ad.Zero(jax.typeof(out).to_tangent_aval()) if slope is None else slope


def _with_slope(
    form: Form, tree: PyTreeDef, primals: list, tangents: list
) -> tuple[Array, Array | None]:
    operands: Operands = jax.tree.unflatten(tree, primals)
    moves: Operands = jax.tree.unflatten(tree, tangents)
    missing, terms = _missing(operands), []

    def along(slope: Slope) -> Form:
        return dataclasses.replace(form, slopes=(*form.slopes, slope))

    # Tangents of `given` are those of the points and `theta` over again.
    if moves.theta is None or not operands.theta.size:
        out = evaluate(form, operands)
    elif missing == 0 and operands.theta.size == 1:  # one pass, which compiles each stage once
        out, slope = jnp.split(evaluate(along(Along.SOLE_PARAM_APPENDED), operands), 2, 1)
        terms.append(_weighted(moves.theta, slope))
    elif missing == 1 and operands.theta.size == 1:  # two passes, which share their way up
        out = evaluate(form, operands)
        terms.append(_weighted(moves.theta, evaluate(along(Along.SOLE_PARAM), operands)))
    else:
        out, factors = evaluate(form, operands), [*operands.factors, moves.theta]
        terms.append(evaluate(along(Along.PARAMS), operands._replace(factors=factors)))
    if operands.turn is not None and moves.theta is not None:  # what those slopes have left out
        turn = 1j * jnp.sum(operands.turn * moves.theta)
        if missing < 2:
            terms.append(turn.astype(out.dtype) * out)
        else:
            g = operands.factors[0]
            terms.append(evaluate(form, _with_factor(operands, 0, turn.astype(g.dtype) * g)))
    for index, tangent in enumerate(moves.factors):
        if tangent is not None:
            terms.append(evaluate(form, _with_factor(operands, index, tangent)))
    for side, axes in enumerate(moves.points):
        for axis, tangent in enumerate(axes):
            if tangent is None or PointAxis(side, axis) in form.formula.kernel.still:
                continue
            moved = along(PointAxis(side, axis))
            if side == missing:
                terms.append(_weighted(tangent, evaluate(moved, operands)))
            else:
                weighted = _weighted(tangent, operands.factors[side])
                terms.append(evaluate(moved, _with_factor(operands, side, weighted)))
    return out, sum(terms[1:], terms[0]) if terms else None


def _weighted(weights: Float[Array, " points"], factor: Factor) -> Factor:
    return weights.astype(factor.dtype)[:, None, None] * factor


def _transpose(cotangent: Any, *leaves: Any, form: Form, tree: PyTreeDef, batch: Batch) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(leaves)
    operands: Operands = jax.tree.unflatten(tree, leaves)
    if any(sum(map(ad.is_undefined_primal, v)) != 1 for v in (operands.factors, leaves)):
        raise TypeError(
            "An operator is linear in `f` only. Use `jax.vjp` for its parameters and points."
        )
    known = [None if ad.is_undefined_primal(leaf) else leaf for leaf in leaves]
    missing = _missing(operands)

    def pull(leaves: list, cotangent: Array) -> Array:
        return evaluate(form, _with_factor(jax.tree.unflatten(tree, leaves), missing, cotangent))

    out = _mapped(pull, batch, lambda _: 0)(known, cotangent)
    index = next(i for i, leaf in enumerate(known) if leaf is None)
    if shared := [level for level, mask in enumerate(batch) if not mask[index]]:
        out = out.sum(shared)
    return [out if leaf is None else None for leaf in known]


def _batch(leaves: Any, axes: Any, *, tree: PyTreeDef, **params: Any) -> tuple[Array, int]:
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    if len(batched) == 1 and batched == _columns(tree):  # more right-hand sides
        index, f = batched[0], leaves[batched[0]]
        # Two axes merge only if the inner one is whole on each device.
        place = -1 if _last_split(jnp.moveaxis(f, axes[index], 0)) else -2
        f = jnp.moveaxis(f, axes[index], place)
        if not _last_split(f):
            merged = _with_last(f, 2, (f.shape[-2] * f.shape[-1],))
            u = form_p.bind(*leaves[:index], merged, *leaves[index + 1 :], tree=tree, **params)
            return _with_last(u, 1, f.shape[-2:]), u.ndim + 1 + place
    return bind_batched(form_p, leaves, axes, tree=tree, **params), 0


def _with_last(array: Array, count: int, shape: tuple[int, ...]) -> Array:
    """With `shape` in place of the last `count` axes. The first of them keeps its split."""
    own, kept = jax.typeof(array).sharding, array.ndim - count
    split = own.update(spec=PartitionSpec(*own.spec[: kept + 1])) if any(own.spec) else None
    return lax.reshape(array, (*array.shape[:kept], *shape), out_sharding=split)


register(form_p, _lowering)
ad.primitive_jvps[form_p] = _jvp
ad.primitive_transposes[form_p] = _transpose
batching.primitive_batchers[form_p] = _batch
