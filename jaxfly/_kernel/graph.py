"""The kernel as scalar code, for the passes that rewrite it before it is differentiated."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array

from .kernel import Formula
from .program import X, Y
from .slicing import propagate_flags, read_atom, slice_backward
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
        sides = dict.fromkeys([*self.consts, *self.inputs], 0)
        sides |= dict.fromkeys(self.points[0], X) | dict.fromkeys(self.points[1], Y)
        self.sides = propagate_flags(self.jaxpr.eqns, sides)
        self.live_eqns = slice_backward(self.jaxpr.eqns, self.jaxpr.outvars).eqns

    def evaluate(
        self, outputs: Sequence, env: dict[Var, Any], eqns: Sequence[JaxprEqn] | None = None
    ) -> list[Array]:
        """From the values in `env`, by the kernel's own equations or by `eqns`."""
        env = self.consts | env
        eqns = self.jaxpr.eqns if eqns is None else eqns
        for eqn in slice_backward(eqns, outputs, known=env).eqns:
            results = bind(eqn, [read_atom(env, v) for v in eqn.invars])
            env = dict(zip(eqn.outvars, results, strict=True)) | env
        return [read_atom(env, v) for v in outputs]
