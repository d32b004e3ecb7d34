"""The kernel as scalar code, for the passes that rewrite it before it is differentiated."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array

from .kernel import Formula
from .program import X, Y
from .unroll import bind, components, parts, unrolled, whole


class Graph:
    """`sides` tells on which of the points each value depends."""

    def __init__(self, formula: Formula):
        dims, scalar = formula.kernel.dims, jax.ShapeDtypeStruct((), formula.dtype)
        self.shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in formula.jaxpr.in_avals[2:]]

        def flat(x: list, y: list, inputs: list) -> list:
            points = map(components, (x, y), formula.kernel.point_shapes)
            phase, amplitude = unrolled(formula.jaxpr, [*points, *inputs], final=False)
            return [whole(phase), *parts(amplitude).flat]

        closed = jax.make_jaxpr(flat)([scalar] * dims[0], [scalar] * dims[1], self.shapes)
        self.jaxpr, invars = closed.jaxpr, closed.jaxpr.invars
        self.consts = dict(zip(self.jaxpr.constvars, closed.consts, strict=True))
        self.points = invars[: dims[0]], invars[dims[0] : sum(dims)]
        self.inputs = invars[sum(dims) :]
        self.sides = dict.fromkeys([*self.consts, *self.inputs], 0)
        self.sides |= dict.fromkeys(self.points[0], X) | dict.fromkeys(self.points[1], Y)
        for eqn in self.jaxpr.eqns:
            side = functools.reduce(int.__or__, (self.sides[v] for v in variables(eqn.invars)), 0)
            self.sides |= dict.fromkeys(eqn.outvars, side)

    def needs(
        self, outputs: Iterable, known: Iterable[Var] = (), eqns: Sequence[JaxprEqn] | None = None
    ) -> tuple[list[JaxprEqn], set[Var]]:
        """The equations that lead to `outputs`, and all values that they read."""
        known, found = set(known), []
        needed = set(variables(outputs)) - known
        for eqn in reversed(self.jaxpr.eqns if eqns is None else eqns):
            if needed.intersection(eqn.outvars):
                needed |= set(variables(eqn.invars)) - known
                found.append(eqn)
        return found[::-1], needed

    def evaluated(
        self, outputs: Sequence, env: dict[Var, Any], eqns: Sequence[JaxprEqn] | None = None
    ) -> list[Array]:
        env = self.consts | env

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else env[atom]

        for eqn in self.needs(outputs, env, eqns)[0]:
            env = dict(zip(eqn.outvars, bind(eqn, [*map(read, eqn.invars)]), strict=True)) | env
        return list(map(read, outputs))


def variables(atoms: Iterable) -> list[Any]:
    return [v for v in atoms if not isinstance(v, Literal)]
