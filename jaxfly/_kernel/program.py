"""Splits a kernel into what depends on one point, computed once, and the core for each pair."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from .elementary import VECTORISED
from .exponential import cis
from .unroll import ELEMENTWISE, bind, components, unrolled, whole

# The core runs in the points' own type, in float32, or in float32 with each difference of a
# target and a source term formed from two float32 parts, which keeps close points apart.
Mode = Literal["full", "single", "split"]

# Values by the number of their variable. Key `~n` holds the low part of variable `n`.
Features = dict[int, Array]
# `theta`, the inputs that are not differentiated, and a tangent for each slope that needs one.
Inputs = tuple[Float[Array, " p"], list[Array], list[Array]]

X, Y, LINEAR = 1, 2, 4
PAIR = X | Y


class Entry(NamedTuple):
    """One matrix entry. The amplitude has a number per channel; `imag` is empty if it is real."""

    phase: Array
    real: list[Array]
    imag: list[Array]
    apart: Array


class Program:
    """`entry(x, y, *inputs)` as flat scalar code, with each value's dependence on the points.

    A feature is a value that the core reads and that depends on at most one of the points.
    """

    def __init__(self, entry: Callable, dims: tuple[int, int], inputs: tuple, linear: int | None):
        scalar = jax.ShapeDtypeStruct((), inputs[0].dtype)
        args = ([scalar] * dims[0], [scalar] * dims[1], *inputs)
        nested, shapes = jax.make_jaxpr(entry, return_shape=True)(*args)
        n = sum(dims)

        def flat(*leaves: Array) -> list:
            points = [components([leaf], ()) for leaf in leaves[:n]]
            return [whole(v) for v in unrolled(nested, [*points, *leaves[n:]], final=True)]

        closed = jax.make_jaxpr(flat)(*jax.tree.leaves(args))
        self._jaxpr, self._consts = closed.jaxpr, closed.consts
        self._outputs: Entry = jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars)
        invars = self._jaxpr.invars
        self._points = (invars[: dims[0]], invars[dims[0] : n])
        self._depends = dict.fromkeys([*self._jaxpr.constvars, *invars], 0)
        self._depends |= dict.fromkeys(self._points[0], X) | dict.fromkeys(self._points[1], Y)
        if linear is not None:
            self._depends[invars[linear - len(inputs[2])]] = LINEAR
        for eqn in self._jaxpr.eqns:
            flags = functools.reduce(int.__or__, map(self._flags, eqn.invars), 0)
            self._depends |= dict.fromkeys(eqn.outvars, flags)
        self._number = {var: i for i, var in enumerate(self._depends)}
        self._vars = list(self._depends)
        self._core = jax.jit(self._vectorised, static_argnums=(0, 1, 2))

    def _flags(self, atom: Any) -> int:
        return 0 if isinstance(atom, core.Literal) else self._depends[atom]

    def _slice(self, outputs: Iterable, keep: Callable[[int], bool]) -> tuple[list, set]:
        """The equations among those kept that lead to `outputs`, and the variables they need."""
        needed = {v for v in outputs if not isinstance(v, core.Literal)}
        eqns = []
        for eqn in reversed(self._jaxpr.eqns):
            if needed.intersection(eqn.outvars) and keep(self._flags(eqn.outvars[0]) & PAIR):
                needed.difference_update(eqn.outvars)
                needed.update(v for v in eqn.invars if not isinstance(v, core.Literal))
                eqns.append(eqn)
        return eqns[::-1], needed

    def _core_slice(self, phase_only: bool) -> tuple[list, set]:
        outputs = [self._outputs.phase] if phase_only else jax.tree.leaves(self._outputs)
        return self._slice(outputs, lambda flags: flags == PAIR)

    def _is_difference(self, eqn: core.JaxprEqn) -> bool:
        real = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]
        flags = set(map(self._flags, eqn.invars))
        return eqn.primitive.name in ("sub", "add") and flags == {X, Y} and real

    @property
    def operations(self) -> list[str]:
        """Names of the operations that run for every pair."""
        return [eqn.primitive.name for eqn in self._core_slice(False)[0]]

    @property
    def channels(self) -> int:
        return len(self._outputs.real)

    def linear(self, features: Features) -> Features:
        """The features that depend on the marked tangent."""
        return {
            k: v for k, v in features.items() if k >= 0 and self._depends[self._vars[k]] & LINEAR
        }

    def for_phase(self, features: Features) -> Features:
        """The features that the phase alone needs."""
        needed = {self._number[v] for v in self._core_slice(True)[1]}
        return {k: v for k, v in features.items() if max(k, ~k) in needed}

    def features(
        self,
        side: int | None,
        coordinates: Sequence[Float[Array, "*s"]],
        inputs: Inputs,
        mode: Mode,
        polynomial: bool,
    ) -> Features:
        """The features of each point of one side, or with `side=None` those that all share."""
        flag = 0 if side is None else (X, Y)[side]
        pair_eqns, needed = self._core_slice(False)
        wanted = sorted((v for v in needed if self._flags(v) & PAIR == flag), key=self._number.get)  # type: ignore[arg-type]
        eqns, _ = self._slice(wanted, lambda flags: flags in (0, flag))
        split = {v for eqn in pair_eqns if self._is_difference(eqn) for v in eqn.invars}
        leaves = jax.tree.leaves(inputs)
        polynomial = polynomial and leaves[0].dtype == jnp.float64  # float32 has no digit to spare
        given = self._jaxpr.invars[len(self._jaxpr.invars) - len(leaves) :]
        known = dict(zip([*self._jaxpr.constvars, *given], [*self._consts, *leaves], strict=True))

        def one_point(*coordinates: Array) -> Features:
            env = known | dict(zip(self._points[side or 0], coordinates, strict=False))
            for eqn in eqns:
                out = _evaluate(eqn, [_read(env, v) for v in eqn.invars], False, polynomial)
                env.update(zip(eqn.outvars, out, strict=True))
            out_features = {}
            for var in wanted:
                key, value = self._number[var], jnp.asarray(env[var])
                out_features[key] = value if mode == "full" else _narrow(value)
                if mode == "split" and var in split:
                    # Rounding by reduce_precision survives XLA's removal of paired casts.
                    out_features[~key] = _narrow(value - lax.reduce_precision(value, 8, 23))
            return out_features

        function: Callable[..., Features] = one_point
        for _ in range(coordinates[0].ndim if coordinates else 0):
            function = jax.vmap(function)
        return function(*coordinates)

    def entries(
        self,
        shape: tuple[int, ...],
        features: Sequence[Features],
        shared: Features,
        mode: Mode,
        polynomial: bool,
    ) -> Entry:
        """The kernel for features whose leading axes broadcast to `shape`."""
        return self._core(
            (len(shape), mode), polynomial, False, self._spread(shape, features), shared
        )

    def phases(
        self,
        shape: tuple[int, ...],
        features: Sequence[Features],
        shared: Features,
        mode: Mode,
        polynomial: bool,
    ) -> Float[Array, "*shape"]:
        """Like `entries`, for the phase alone."""
        return self._core(
            (len(shape), mode), polynomial, True, self._spread(shape, features), shared
        )

    def _spread(self, shape: tuple[int, ...], features: Sequence[Features]) -> Features:
        n = len(shape)
        spread = {
            k: jnp.broadcast_to(v, (*shape, *v.shape[n:])) for f in features for k, v in f.items()
        }
        return spread or {len(self._vars): jnp.zeros(shape, bool)}  # gives vmap its axes

    def _vectorised(
        self, how: tuple[int, Mode], polynomial: bool, phase_only: bool, *features: Features
    ) -> Any:
        ndim, mode = how
        narrow = mode != "full"

        def one_pair(own: Features, shared: Features) -> Any:
            given = shared | own
            env = {self._vars[k]: v for k, v in given.items() if 0 <= k < len(self._vars)}
            for eqn in self._core_slice(phase_only)[0]:
                out = _evaluate(eqn, [_read(env, v) for v in eqn.invars], narrow, polynomial)
                if mode == "split" and self._is_difference(eqn):
                    out = [out[0] + bind(eqn, [given[~self._number[v]] for v in eqn.invars])[0]]
                env.update(zip(eqn.outvars, out, strict=True))
            outputs = self._outputs.phase if phase_only else self._outputs
            values = jax.tree.map(lambda v: jnp.asarray(_read(env, v)), outputs)
            return jax.tree.map(_narrow, values) if narrow else values

        function: Callable = one_pair
        for _ in range(ndim):
            function = jax.vmap(function, (0, None))
        return function(*features)


def _read(env: dict, atom: Any) -> Any:
    return atom.val if isinstance(atom, core.Literal) else env[atom]


def _narrow_dtype(dtype: Any) -> Any:
    return {"float64": jnp.float32, "complex128": jnp.complex64}.get(str(dtype), dtype)


def _narrow(value: Any) -> Array:
    return jnp.asarray(value).astype(_narrow_dtype(jnp.asarray(value).dtype))


def _evaluate(eqn: core.JaxprEqn, inputs: list, narrow: bool, polynomial: bool) -> list:
    """One equation, in float32 if `narrow`, and with vectorised functions if `polynomial`."""
    name = eqn.primitive.name
    if narrow and name not in ELEMENTWISE:  # may hold traced code of fixed types
        inputs = [jnp.asarray(v, a.aval.dtype) for v, a in zip(inputs, eqn.invars, strict=True)]  # type: ignore[attr-defined]
        return list(map(_narrow, bind(eqn, inputs)))
    if narrow:
        inputs = list(map(_narrow, inputs))
        if name == "convert_element_type":
            return [inputs[0].astype(_narrow_dtype(eqn.params["new_dtype"]))]
    if polynomial and name in ("cos", "sin") and jnp.issubdtype(inputs[0].dtype, jnp.floating):
        return [cis(inputs[0], inputs[0].dtype)[name == "sin"]]
    if polynomial and name in VECTORISED and inputs[0].dtype in (jnp.float32, jnp.float64):
        return [VECTORISED[name](*inputs)]
    return bind(eqn, inputs)
