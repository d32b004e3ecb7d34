"""A kernel in one of its branches.

A vector loop evaluates every case of a `where` or a `cond`. A *choice* is the index of one that
depends on both points. The kernel with some choices fixed has a NaN for its phase wherever one of
them falls otherwise, so the engine can tell where it needs the whole kernel.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Var, primitives
from jaxtyping import Array, Float, Int

from .._base.modes import own_rules
from .graph import Graph
from .kernel import Formula
from .program import PAIR
from .slicing import slice_backward, variables

# For each choice, the case that it is fixed to, if any.
Cases = tuple[int | None, ...]


class Branches:
    def __init__(self, formula: Formula):
        self.formula, self.graph = formula, Graph(formula)
        indices = variables(eqn.invars[0] for eqn in self.graph.live_eqns if _chooses(eqn))
        self.choices = [
            v for v in dict.fromkeys(indices) if self.graph.sides[v] == PAIR and not v.aval.shape
        ]
        self.kernel = functools.cache(self._kernel)

    @staticmethod
    def of(formula: Formula) -> "Branches":
        if Branches not in formula.derived:
            with jax.enable_x64(formula.dtype == np.float64), own_rules():
                formula.derived[Branches] = Branches(formula)
        return formula.derived[Branches]

    def cases(self, pair: Float[Array, " dx+dy"], inputs: Sequence) -> Int[Array, " choices"]:
        env = dict(zip(self.graph.jaxpr.invars, [*pair, *inputs], strict=True))
        return jnp.array(self.graph.evaluate(self.choices, env), np.int32)

    def _fix_choices(self, cases: Cases) -> tuple[list[JaxprEqn], dict[Var, int]]:
        """The equations with those cases, and the fixed choices that the result still relies on."""
        fixed = {v: k for v, k in zip(self.choices, cases, strict=False) if k is not None}
        relied: dict[Var, int] = {}

        def select(eqn: JaxprEqn) -> JaxprEqn:
            index = eqn.invars[0] if _chooses(eqn) else None
            if not isinstance(index, Var) or index not in fixed:
                return eqn
            relied[index] = fixed[index]
            return _case(eqn, fixed[index])

        # The index of a fixed choice must still be computed, and may itself rely on others.
        count = -1
        while count < len(relied):
            count, outputs = len(relied), [*self.graph.jaxpr.outvars, *relied]
            eqns = slice_backward(self.graph.live_eqns, outputs, select).eqns
        return eqns, relied

    def _kernel(self, cases: Cases) -> Formula:
        formula, graph, (eqns, relied) = self.formula, self.graph, self._fix_choices(cases)

        def kernel(x: Array, y: Array, *inputs: Array) -> list[Array]:
            env = dict(zip(graph.jaxpr.invars, [*x.ravel(), *y.ravel(), *inputs], strict=True))
            found = graph.evaluate([*graph.jaxpr.outvars, *relied], env, eqns)
            phase, *amplitude = found[: len(graph.jaxpr.outvars)]
            for index, case in zip(found[1 + len(amplitude) :], relied.values(), strict=True):
                phase = jnp.where(index == np.array(case, index.dtype), phase, np.nan)
            return [jnp.asarray(phase), jnp.stack(amplitude).reshape(formula.channels)]

        with jax.enable_x64(formula.dtype == np.float64), own_rules():
            points = (jax.ShapeDtypeStruct(s, formula.dtype) for s in formula.kernel.point_shapes)
            jaxpr = jax.make_jaxpr(kernel)(*points, *graph.shapes)
        return Formula(formula.kernel, formula.digest + repr(cases).encode(), jaxpr)


def _chooses(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in ("select_n", "cond")


def _case(eqn: JaxprEqn, case: int) -> JaxprEqn:
    """A kernel that was traced anew may have other choices than those that `case` was meant for."""
    if eqn.primitive.name == "select_n":
        value = eqn.invars[min(1 + case, len(eqn.invars) - 1)]
        return eqn.replace(primitive=lax.copy_p, invars=[value], params={})
    branch: Any = eqn.params["branches"][: 1 + case][-1]
    call = {"call_jaxpr": branch}
    return eqn.replace(primitive=primitives.closed_call_p, invars=eqn.invars[1:], params=call)
