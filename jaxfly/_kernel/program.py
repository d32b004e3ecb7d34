"""Splits a kernel into what depends on one point, computed once, and the core for each pair."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from .elementary import VECTORISED
from .exponential import cis
from .slicing import Slice, propagate_flags, read_atom, slice_backward, variables
from .unroll import ELEMENTWISE, bind, components, unrolled, whole

# The core runs in the points' own type, in float32, or in float32 with each difference of a
# target and a source term formed from two float32 parts, which keeps close points apart.
Mode = Literal["full", "single", "split"]

# Values by the number of their variable. Key `~n` holds the low part of variable `n`.
Terms = dict[int, Array]
# Like terms lie along axis 1 of one array, which one loop then makes or moves. Sites take the
# other leading axes; the features that all sites share have none, but for a first one of length 1.
Features = dict[tuple[int, ...], Array]
# `theta`, the inputs that are not differentiated, and a tangent for each slope that needs one.
Inputs = tuple[Float[Array, " p"], list[Array], list[Array]]

X, Y, LINEAR = 1, 2, 4
PAIR = X | Y
_ARITHMETIC = set("add add_any complex convert_element_type div imag mul neg real sub".split())
_CHEAP = set("abs add convert_element_type integer_pow mul neg reshape slice squeeze sub".split())


class How(NamedTuple):
    mode: Mode = "full"
    polynomial: bool = True  # in place of the functions that XLA:CPU does not vectorise
    phase_only: bool = False


class Entry(NamedTuple):
    """One matrix entry. The amplitude has a number per channel; `imag` is empty if it is real."""

    phase: Array
    real: list[Array]
    imag: list[Array]
    apart: Array


class Table(NamedTuple):
    size: int
    is_linear: bool  # in the marked tangent


def bundled(terms: Terms) -> Features:
    kinds: dict[tuple, list[int]] = {}
    for key, v in terms.items():
        kinds.setdefault((v.shape, v.dtype), []).append(key)
    return {
        tuple(keys): lax.concatenate([lax.expand_dims(terms[k], [1]) for k in keys], 1)
        for keys in kinds.values()
    }


def unbundled(*features: Features) -> Terms:
    return {
        key: lax.index_in_dim(v, i, 1, keepdims=False)
        for some in features
        for keys, v in some.items()
        for i, key in enumerate(keys)
    }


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
        flags = dict.fromkeys([*self._jaxpr.constvars, *invars], 0)
        flags |= dict.fromkeys(self._points[0], X) | dict.fromkeys(self._points[1], Y)
        if linear is not None:
            flags[invars[linear - len(inputs[2])]] = LINEAR
        self._depends = propagate_flags(self._jaxpr.eqns, flags)
        self._number = {var: i for i, var in enumerate(self._depends)}
        self._vars: list[Any] = list(self._depends)
        self._core = jax.jit(self._paired, static_argnums=(0, 1))  # traced once for like terms

    def _flags(self, atom: Any) -> int:
        return 0 if isinstance(atom, core.Literal) else self._depends[atom]

    def _slice(self, outputs: Iterable, *sides: int) -> Slice:
        """Among the equations that depend on the points as one of `sides` says."""

        def select(eqn: core.JaxprEqn) -> core.JaxprEqn | None:
            return eqn if self._flags(eqn.outvars[0]) & PAIR in sides else None

        return slice_backward(self._jaxpr.eqns, outputs, select)

    def _core_slice(self, phase_only: bool) -> Slice:
        outputs = [self._outputs.phase] if phase_only else jax.tree.leaves(self._outputs)
        return self._slice(outputs, PAIR)

    def _own_slice(self, side: int | None, phase_only: bool) -> tuple[list, list]:
        """The equations that lead to the features of one side, and those features."""
        flag, needed = 0 if side is None else (X, Y)[side], self._core_slice(phase_only).inputs
        wanted = [v for v in self._vars if v in needed and self._flags(v) & PAIR == flag]
        return self._slice(wanted, 0, flag).eqns, wanted

    def _is_difference(self, eqn: core.JaxprEqn) -> bool:
        real = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]
        flags = set(map(self._flags, eqn.invars))
        return eqn.primitive.name in ("sub", "add") and flags == {X, Y} and real

    @functools.cached_property
    def _shared_quotients(self) -> set[core.Var]:
        """Quotients by a divisor that several have, as in a matrix amplitude. One division serves.

        That rounds otherwise, so nothing but arithmetic may lie between them and the amplitude.
        """
        eqns = self._core_slice(False).eqns
        others = [v for eqn in eqns if eqn.primitive.name not in _ARITHMETIC for v in eqn.invars]
        sensitive = self._slice([self._outputs.phase, *others], PAIR).eqns
        by_divisor = collections.defaultdict(list)
        for eqn in eqns:
            if eqn.primitive.name == "div" and self._flags(eqn.invars[1]) & PAIR == PAIR:
                result: Any = eqn.outvars[0].aval
                if result.dtype.kind == "f" and not result.shape and eqn not in sensitive:
                    by_divisor[eqn.invars[1]].append(eqn.outvars[0])
        return {v for quotients in by_divisor.values() if len(quotients) > 2 for v in quotients}

    def is_cheap(self, side: int, phase_only: bool = True) -> bool:
        """Whether the features of a side take less to compute again than to store."""
        names = [eqn.primitive.name for eqn in self._own_slice(side, phase_only)[0]]
        return set(names) <= _CHEAP and len(names) <= 12

    def operations(self, phase_only: bool = False) -> list[str]:
        """Names of the operations that run for every pair."""
        return [eqn.primitive.name for eqn in self._core_slice(phase_only).eqns]

    def list_tables(self) -> list[Table]:
        """The arrays that are indexed anew for every pair."""
        eqns = self._core_slice(False).eqns
        read = [eqn.invars[0] for eqn in eqns if eqn.primitive.name in ("gather", "dynamic_slice")]
        return [Table(v.aval.size, bool(self._flags(v) & LINEAR)) for v in read]  # type: ignore[attr-defined]

    @property
    def channels(self) -> int:
        return len(self._outputs.real)

    def linear(self, terms: Terms) -> Terms:
        """Those that depend on the marked tangent."""
        return {k: v for k, v in terms.items() if k >= 0 and self._depends[self._vars[k]] & LINEAR}

    def terms(
        self,
        side: int | None,
        coordinates: Sequence[Float[Array, "*s"]],
        inputs: Inputs,
        how: How,
    ) -> Terms:
        """The features of each point of one side, or with `side=None` those that all share."""
        eqns, wanted = self._own_slice(side, how.phase_only)
        split = {
            v for e in self._core_slice(False).eqns if self._is_difference(e) for v in e.invars
        }
        leaves = jax.tree.leaves(inputs)
        polynomial = how.polynomial and leaves[0].dtype == jnp.float64  # float32 has no spare digit
        given = self._jaxpr.invars[len(self._jaxpr.invars) - len(leaves) :]
        env = dict(zip([*self._jaxpr.constvars, *given], [*self._consts, *leaves], strict=True))
        env |= dict(zip(self._points[side or 0], coordinates, strict=False))
        shape, out = coordinates[0].shape if coordinates else (), {}
        for eqn in eqns:
            env.update(zip(eqn.outvars, self._run(eqn, env, shape, False, polynomial), strict=True))
        for var in wanted:
            key, value = self._number[var], jnp.asarray(env[var])
            value = value if coordinates else value[None]
            out[key] = value if how.mode == "full" else _narrow(value)
            if how.mode == "split" and var in split:
                # XLA would remove a pair of casts, and a TPU rounds only in float32.
                high = lax.reduce_precision(out[key], 8, 22)
                out[~key] = _narrow(value - high.astype(value.dtype)) - (out[key] - high)
        return out

    def entries(self, shape: tuple[int, ...], terms: Terms, how: How) -> Any:
        """An `Entry`, or the phase alone, for terms whose leading axes broadcast to `shape`."""
        return self._core(shape, how, terms)

    def evaluate_pairs(
        self,
        shape: tuple[int, ...],
        x: Sequence[Array],
        y: Sequence[Array],
        inputs: Inputs,
        how: How,
    ) -> Entry:
        """Between each target and the source in the same place, given by their coordinates."""
        terms = self.terms(None, [], inputs, how)
        terms |= self.terms(0, x, inputs, how) | self.terms(1, y, inputs, how)
        return self.entries(shape, terms, how)

    def _paired(self, shape: tuple[int, ...], how: How, terms: Terms) -> Any:
        narrow, given = how.mode != "full", {}
        for key, v in terms.items():
            own = self._vars[max(key, ~key)].aval.shape
            given[key] = v[0] if v.shape == (1, *own) else jnp.broadcast_to(v, (*shape, *own))
        env = {self._vars[k]: v for k, v in given.items() if k >= 0}
        reciprocals: dict[core.Var, Array] = {}
        for eqn in self._core_slice(how.phase_only).eqns:
            if eqn.outvars[0] in self._shared_quotients:
                numerator, divisor = (read_atom(env, v) for v in eqn.invars)
                reciprocal = reciprocals.setdefault(eqn.invars[1], 1 / divisor)  # type: ignore[arg-type]
                env[eqn.outvars[0]] = reciprocal * (_narrow(numerator) if narrow else numerator)
                continue
            out = self._run(eqn, env, shape, narrow, how.polynomial)
            if how.mode == "split" and self._is_difference(eqn):
                lows = [given[~self._number[v]] for v in variables(eqn.invars)]
                out = [out[0] + bind(eqn, lows)[0]]
            env.update(zip(eqn.outvars, out, strict=True))
        outputs = self._outputs.phase if how.phase_only else self._outputs
        values = jax.tree.map(lambda v: jnp.broadcast_to(read_atom(env, v), shape), outputs)
        return jax.tree.map(_narrow, values) if narrow else values

    def _run(
        self, eqn: core.JaxprEqn, env: dict, shape: tuple[int, ...], narrow: bool, polynomial: bool
    ) -> list:
        """One equation at all sites, which are the leading axes of what depends on a point."""
        inputs = [read_atom(env, v) for v in eqn.invars]
        pairs = zip(inputs, eqn.invars, strict=True)
        axes = [0 if np.ndim(v) > atom.aval.ndim else None for v, atom in pairs]  # type: ignore[attr-defined]

        def run(*inputs: Any) -> list:
            return _evaluate(eqn, list(inputs), narrow, polynomial)

        if 0 not in axes:
            return run(*inputs)
        if eqn.primitive.name in ELEMENTWISE and not eqn.outvars[0].aval.shape:  # type: ignore[attr-defined]
            return run(*(v if np.ndim(v) else lax.broadcast(v, shape) for v in inputs))
        for _ in shape:
            run = jax.vmap(run, axes)
        return run(*inputs)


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
