"""Rewrites a traced function so that small arrays are handled one component at a time.

Under `vmap`, `norm(x - y)` reduces over a short trailing axis, which XLA does not vectorise.
By components it is a chain of elementwise operations that fuses with its surroundings.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float

LARGEST = 32

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow real rem round rsqrt select_n
    sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)

_FOLDS: dict[str, Callable] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


@jax.custom_jvp
def _sqrt(a: Float[Array, ""]) -> Float[Array, ""]:
    """A square root with slope 0 at 0, so that distances have derivatives where points meet."""
    return lax.sqrt(a)


@_sqrt.defjvp
def _sqrt_jvp(primals: tuple, tangents: tuple) -> tuple:
    root = _sqrt(*primals)
    zero = root == 0
    return root, tangents[0] * jnp.where(zero, 0, 0.5 / jnp.where(zero, 1, root))


def _power(a: Float[Array, ""], quarters: int) -> Float[Array, ""]:
    """`a ** (quarters / 4)` by roots and products, which vectorise where `pow` does not."""
    divisor = math.gcd(quarters, 4)
    for _ in range(2 - divisor // 2):
        a = _sqrt(a)
    return lax.integer_pow(a, quarters // divisor)


def _quarters(exponent: Any) -> int | None:
    """Four times a known real exponent, if that is a small whole number."""
    if isinstance(exponent, jax.core.Tracer) or np.iscomplexobj(exponent):
        return None
    return int(4 * exponent) if 4 * float(exponent) in range(-32, 33) else None


def components(scalars: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An object array of JAX scalars, which `unrolled` treats as one array of this shape."""
    out = np.empty(len(scalars), object)
    for i, scalar in enumerate(scalars):
        out[i] = scalar
    return out.reshape(shape)


def _by_components(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def parts(value: Any) -> np.ndarray:
    if _by_components(value):
        return value
    shape = np.shape(value)
    if not shape:
        return components([value], ())
    return components([value[index] for index in np.ndindex(shape)], shape)


def whole(value: Any) -> Any:
    if not _by_components(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.shape else value[()]


def bind(eqn: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    out = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(out) if eqn.primitive.multiple_results else [out]


def unrolled(closed: ClosedJaxpr, args: Sequence[Any], final: bool) -> list[Any]:
    """Evaluates `closed`, by components wherever a value stems from `components`.

    Calls are inlined. Those with their own derivative rules are kept until the `final` pass,
    after which nothing is differentiated with respect to what they take.
    """
    jaxpr = closed.jaxpr
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else env[atom]

    for eqn in jaxpr.eqns:
        env.update(zip(eqn.outvars, _step(eqn, list(map(read, eqn.invars)), final), strict=True))
    return list(map(read, jaxpr.outvars))


def _step(eqn: JaxprEqn, inputs: list[Any], final: bool) -> list[Any]:
    name = eqn.primitive.name
    if name == "jit":
        return unrolled(eqn.params["jaxpr"], inputs, final)
    if name == "closed_call" or (name in ("custom_jvp_call", "custom_vjp_call") and final):
        return unrolled(eqn.params["call_jaxpr"], inputs, final)
    if name == "custom_vjp_call" and any(map(_by_components, inputs)):
        outputs = _with_forward_rule(eqn)(*map(whole, inputs))
        return [parts(out) if 0 < np.size(out) <= LARGEST else out for out in outputs]
    if name == "pvary":  # a kernel traced inside shard_map; the engine sees plain arrays
        return inputs
    if not any(map(_by_components, inputs)):
        return bind(eqn, inputs)
    sizes = [math.prod(getattr(v.aval, "shape", (0,))) for v in [*eqn.invars, *eqn.outvars]]
    if 0 < min(sizes) and max(sizes) <= LARGEST and (rule := _rule(eqn, final)):
        return [np.asarray(out) for out in rule(*map(parts, inputs))]
    outputs = bind(eqn, list(map(whole, inputs)))
    return [parts(out) if 0 < np.size(out) <= LARGEST else out for out in outputs]


def _with_forward_rule(eqn: JaxprEqn) -> Callable[..., list[Any]]:
    """A call that has only a reverse rule. The engine differentiates forwards, so it gets one."""

    def plain(*inputs: Any) -> list[Any]:
        return unrolled(eqn.params["call_jaxpr"], inputs, False)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def call(*some: Any) -> list[Any]:
            given = dict(zip(moving, some, strict=True))
            return bind(eqn, [given.get(i, v) for i, v in enumerate(primals)])

        outputs, pull_back = jax.vjp(call, *(primals[i] for i in moving))
        (slopes,) = jax.linear_transpose(pull_back, outputs)(tuple(tangents[i] for i in moving))
        return function(*primals), slopes

    function: Any = jax.custom_jvp(plain)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _rule(eqn: JaxprEqn, final: bool) -> Callable[..., list[np.ndarray]] | None:
    """What `eqn` does to object arrays, or `None` if it is left to `vmap`."""
    name, p = eqn.primitive.name, eqn.params
    out_aval: Any = eqn.outvars[0].aval
    shape = out_aval.shape

    def scalar(*inputs: Any) -> Any:
        if not final and jnp.issubdtype(out_aval.dtype, jnp.floating):
            if name == "sqrt":
                return _sqrt(*inputs)
            if name == "pow" and (quarters := _quarters(inputs[1])) is not None:
                return _power(inputs[0], quarters)
        return bind(eqn, inputs)[0]

    def elementwise(*inputs: np.ndarray) -> list[np.ndarray]:
        columns = zip(*(np.broadcast_to(v, shape).flat for v in inputs), strict=True)
        return [components([scalar(*c) for c in columns], shape)]

    def fold(v: np.ndarray) -> list[np.ndarray]:
        rows = np.moveaxis(v, p["axes"], range(-len(p["axes"]), 0)).reshape(math.prod(shape), -1)
        return [components([functools.reduce(_FOLDS[name], row) for row in rows], shape)]

    def dot(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        (sum_a, sum_b), (batch_a, batch_b) = p["dimension_numbers"]
        a, b = _stack_of_rows(a, batch_a, sum_a), _stack_of_rows(b, batch_b, sum_b)
        sums = [
            functools.reduce(jnp.add, map(jnp.multiply, u, v)).astype(out_aval.dtype)
            for left, right in zip(a, b, strict=True)
            for u, v in itertools.product(left, right)
        ]
        return [components(sums, shape)]

    def broadcast(v: np.ndarray) -> list[np.ndarray]:
        kept = dict(zip(p["broadcast_dimensions"], v.shape, strict=True))
        return [np.broadcast_to(v.reshape([kept.get(k, 1) for k in range(len(shape))]), shape)]

    def cut(v: np.ndarray) -> list[np.ndarray]:
        steps = p["strides"] or (1,) * v.ndim
        index: Any = (*map(slice, p["start_indices"], p["limit_indices"], steps), ...)
        return [v[index]]

    if name in ELEMENTWISE:
        return elementwise
    if name in _FOLDS:
        return fold
    rules: dict[str, Callable] = {
        "dot_general": dot,
        "broadcast_in_dim": broadcast,
        "slice": cut,
        "squeeze": lambda v: [v.reshape(shape)],
        "reshape": lambda v: (
            [v.transpose(p["dimensions"]).reshape(shape)] if p["dimensions"] else [v.reshape(shape)]
        ),
        "transpose": lambda v: [v.transpose(p["permutation"])],
        "rev": lambda v: [np.flip(v, p["dimensions"])],
        "concatenate": lambda *vs: [np.concatenate(vs, p["dimension"])],
        "stack": lambda *vs: [np.stack(vs, p["axis"])],
        "split": lambda v: np.split(v, np.cumsum(p["sizes"])[:-1], p["axis"]),
        "unstack": lambda v: [u.reshape(shape) for u in np.split(v, len(eqn.outvars), p["axis"])],
    }
    return rules.get(name)


def _stack_of_rows(v: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """An operand of `dot_general` as (batch, free, contracted)."""
    free = [k for k in range(v.ndim) if k not in (*batch, *summed)]
    sizes = [math.prod(v.shape[k] for k in axes) for axes in (batch, free, summed)]
    return v.transpose(*batch, *free, *summed).reshape(sizes)
