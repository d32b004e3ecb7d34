"""Makes coordinates of the values that a point reads from a table.

Nodes lie between the points, where `table[index]` means nothing, and its derivative is rough
however smooth the table is. So the kernel is written as `K(a(x, p), b(y, p), p)`. The *lifted*
points `a` and `b` have the coordinates that `K` still reads, and then the values from tables.
A plan interpolates in those, and JAX carries their derivatives back to the tables.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxprs_in_params
from jaxtyping import Array, Float
from scipy.sparse import csgraph, csr_array

from .._base.digits import restore_digits
from .._base.sealed import Bits
from .graph import Graph
from .kernel import Formula, is_inexact
from .program import PAIR, X, Y
from .slicing import slice_backward, variables
from .slopes import PointAxis
from .unroll import LARGEST

# A value of one point comes from a table if it reads so many numbers through a kink or a jump, or
# so many parameters in any way. Fewer kinks are cheaper to plan around than an axis more.
FEW, MANY = 4, 64
MOST_AXES = 6
_ROUGH = frozenset(
    """abs argmax argmin ceil clamp cond dynamic_slice eq floor gather ge gt le lt max min ne
    reduce_max reduce_min rem round select_n sign sort""".split()
)
_UNCUT = 1 << 20

Axes = tuple[Float[Array, " n"], ...]


class Given(NamedTuple):
    """The user's points and inputs, each with the digits that float32 dropped, if any."""

    points: Sequence[tuple[Float[Array, "n d"], Bits | None]]
    inputs: Sequence[tuple[Array, Bits | None]]


@dataclasses.dataclass(frozen=True)
class Lift:
    """`formula` is the kernel on lifted points. It takes only the inputs that are `kept`.

    Attributes:
        axes: For each side, which of the user's coordinates stay.
        tables: For each side, the values from tables, as a function of a point and all inputs.
    """

    formula: Formula
    kept: tuple[int, ...]
    axes: tuple[tuple[int, ...], ...]
    tables: tuple[ClosedJaxpr | None, ...] = dataclasses.field(default=(None, None), compare=False)

    def coordinates(self, side: int, points: Float[Array, "n d"], inputs: Sequence[Array]) -> Axes:
        """Each axis is an array of its own, so a derivative costs nothing on those that rest."""
        points = points.astype(self.formula.dtype)
        own = tuple(points[:, k] for k in self.axes[side])
        if (table := self.tables[side]) is None:
            return own
        inputs = [
            v if v.dtype == aval.dtype else v.astype(aval.dtype)
            for v, aval in zip(inputs, table.in_avals[1:], strict=True)
        ]
        read = functools.partial(jax.core.eval_jaxpr, table.jaxpr, table.consts)
        return *own, *jax.vmap(lambda point: read(point, *inputs))(points)

    def of(self, given: Given) -> tuple[list[Float[Array, "n k"]], tuple[Array, list[Array]]]:
        """The lifted points, and `theta` and `fixed`."""
        points, inputs = ([restore_digits(*v) for v in own] for own in given)
        axes = [self.coordinates(side, own, inputs) for side, own in enumerate(points)]
        return [jnp.stack(own, 1) for own in axes], self.inputs(inputs)

    def inputs(self, inputs: Sequence[Array], xp: Any = jnp) -> tuple[Array, list[Array]]:
        return self.formula.inputs([inputs[i] for i in self.kept], xp=xp)


def unlifted(formula: Formula) -> Lift:
    axes = tuple(tuple(range(d)) for d in formula.kernel.dims)
    return Lift(formula, tuple(range(len(formula.jaxpr.in_avals) - 2)), axes)


def lifted(formula: Formula) -> Lift:
    closed, kernel = formula.jaxpr, formula.kernel
    if sum(v.size for v in [*closed.in_avals[2:], *closed.consts]) < FEW:
        return unlifted(formula)
    graph = _Graph(formula)
    cuts = [graph.cut(side) for side in (0, 1)]
    if not any(cuts):
        return unlifted(formula)
    needed = slice_backward(graph.live_eqns, graph.jaxpr.outvars, known=cuts[0] + cuts[1]).inputs
    kept = tuple(i for i, v in enumerate(graph.inputs) if v in needed)
    axes = [tuple(k for k, v in enumerate(graph.points[s]) if v in needed) for s in (0, 1)]
    axes = [
        own if cut else tuple(range(d)) for own, cut, d in zip(axes, cuts, kernel.dims, strict=True)
    ]
    carried = [[0], [1]]
    if kernel.one_space:  # each side carries the values of both, so equal points stay equal
        axes, carried = [tuple(range(d)) for d in kernel.dims], [[0, 1]] * 2
    counts = [sum(map(_width, cut)) for cut in cuts]
    shapes = [(len(axes[s]) + sum(counts[t] for t in carried[s]),) for s in (0, 1)]

    def inner(x: Array, y: Array, *inputs: Array) -> list[Array]:
        env = {graph.inputs[i]: v for i, v in zip(kept, inputs, strict=True)}
        for side, point in enumerate((x, y)):
            given = list(point)
            env |= {graph.points[side][k]: given.pop(0) for k in axes[side]}
            given = given[counts[0] :] if side and kernel.one_space else given
            for var in cuts[side]:
                value = given.pop(0)
                value = value if _width(var) == 1 else lax.complex(value, given.pop(0))
                env[var] = value.astype(var.aval.dtype)  # type: ignore[attr-defined]
        phase, *amplitude = graph.evaluate(graph.jaxpr.outvars, env)
        return [jnp.asarray(phase), jnp.stack(amplitude).reshape(formula.channels)]

    def table(side: int, point: Array, *inputs: Array) -> list[Array]:
        found = []
        for other in carried[side]:
            env = dict(zip([*graph.points[other], *graph.inputs], [*point, *inputs], strict=True))
            for value in graph.evaluate(cuts[other], env):
                found += [value.real, value.imag] if jnp.iscomplexobj(value) else [value]
        return [value.astype(formula.dtype) for value in found]

    like = functools.partial(jax.ShapeDtypeStruct, dtype=formula.dtype)
    tables = [
        jax.make_jaxpr(functools.partial(table, s))(like((d,)), *graph.shapes)
        if shapes[s][0] > len(axes[s])
        else None
        for s, d in enumerate(kernel.dims)
    ]
    jaxpr = jax.make_jaxpr(inner)(*map(like, shapes), *(graph.shapes[i] for i in kept))
    new = [PointAxis(s, k) for s in (0, 1) for k in range(len(axes[s]), shapes[s][0])]
    # What a side carries for the other's sake is never read.
    still = [v for v in new if kernel.one_space and (v.axis - len(axes[0]) >= counts[0]) != v.side]
    kernel = dataclasses.replace(
        kernel, point_shapes=(shapes[0], shapes[1]), still=tuple(still), lifted=tuple(new)
    )
    return Lift(Formula(kernel, formula.digest, jaxpr), kept, tuple(axes), tuple(tables))


class _Graph(Graph):
    """With the values that come from tables."""

    def __init__(self, formula: Formula):
        super().__init__(formula)
        self.tabled: set[Var] = set()
        moving = {v for v in self.inputs if is_inexact(v.aval)}
        rough: set[Var] = set()
        reads: dict[Var, frozenset] = {}
        for eqn in self.jaxpr.eqns:
            given = variables(eqn.invars)
            side = functools.reduce(int.__or__, (self.sides[v] for v in given), 0)
            if not side and moving.intersection(given):
                moving.update(eqn.outvars)
            if side not in (X, Y):
                continue
            read = frozenset().union(*(reads.get(v, ()) if self.sides[v] else [v] for v in given))
            reads |= dict.fromkeys(eqn.outvars, read)
            if _is_rough(eqn) or rough.intersection(given):
                rough.update(eqn.outvars)
            params = sum(v.aval.size for v in read & moving)
            large = any(v.aval.size > LARGEST for v in read)
            if params > MANY or (rough.intersection(eqn.outvars) and (params >= FEW or large)):
                self.tabled.update(eqn.outvars)

    def cut(self, side: int) -> list[Var]:
        """The fewest scalars through which the tables of one side reach the pairs.

        Among such cuts it is the last, which leaves the least to the nodes.
        """
        own = [v for v, s in self.sides.items() if s == (X, Y)[side] and v in self.tabled]
        eqns = self.live_eqns
        paired = [v for e in eqns if self.sides[e.outvars[0]] == PAIR for v in e.invars]
        ends = [v for v in own if v in set(variables([*paired, *self.jaxpr.outvars]))]
        if not (ends := [v for v in ends if _width(v) < _UNCUT]):
            return []
        # Value `n` is the edge from `2 n` to `2 n + 1`. The flow runs from the pairs to the tables.
        number, start, end = {v: 2 * n for n, v in enumerate(own)}, 2 * len(own), 2 * len(own) + 1
        edges = {(n, n + 1): _width(v) for v, n in number.items()}
        edges |= {(start, number[v]): _UNCUT for v in ends}
        for eqn in eqns:
            earlier = [number[v] for v in variables(eqn.invars) if v in number] or [end]
            edges |= {
                (number[v] + 1, n): _UNCUT for v in eqn.outvars if v in number for n in earlier
            }
        index = np.array(list(edges), np.int32).T
        capacity = csr_array((np.array([*edges.values()], np.int32), tuple(index)), (end + 1,) * 2)
        flow = csgraph.maximum_flow(capacity, start, end)
        reached = csgraph.breadth_first_order((capacity - flow.flow) > 0, start, True, False)
        found = [v for v, n in number.items() if n in reached and n + 1 not in reached]
        return found if flow.flow_value <= MOST_AXES else []


def _width(var: Any) -> int:
    """How many coordinates a value takes."""
    if var.aval.shape or not is_inexact(var.aval):
        return _UNCUT
    return 1 + (var.aval.dtype.kind == "c")


def _is_rough(eqn: JaxprEqn) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(eqn.params) for e in jaxpr.eqns)
    return eqn.primitive.name in _ROUGH or any(map(_is_rough, inner))
