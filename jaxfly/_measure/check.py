"""The check: the error of a kernel sum at its present parameters and points, with no product."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._apply.measurement import Measurement
from .._apply.platform import Platform
from .._base.sealed import seal_on_device, unseal
from .._kernel.kernel import Formula
from .._kernel.lift import Given, Lift
from .._kernel.slopes import Along, PointAxis
from .backend import DEVICE, HOST
from .interpolation import estimate_interpolation_error
from .rounding import Arithmetic, estimate_rounding_error
from .sampler import Arguments, LineSet, OnLines, Sampler
from .survey import Points, Survey
from .tables import HUGE, CheckTables

HIGHEST_DERIVATIVE = 2
# In units of `tol`: the estimates beyond which a plan is not used. Results must be within 3 `tol`
# and first derivatives within 10, and the rest is for the scatter of the estimates.
VALUES_LIMIT, FIRST_LIMIT, SECOND_LIMIT = 1.7, 8.5, 200
# Planning and `replan` hold first derivatives to this, so that they pass the check.
FIRST_TARGET = 7


class Accuracy(NamedTuple):
    """Relative errors of a matrix at its present values. Those that were not estimated are 0.

    Attributes:
        values, first, second: Of the product, and of its first and second derivative.
        limit: What the product was promised to hold: `tol`, or more if that cannot be met.
        derivative_limit: The same, as the unit in which derivatives are judged.
        verified: The part of `values` that planning has measured. The rest is an estimate.
        first_at_planning: If this is large too, a new plan would not hold the derivative either.
        rounding: The part of `values` that comes from the product's arithmetic.
        floor: The error that exact sums have too, since the phase itself is rounded.
        fallback: Any further error of the exact sums, such as that of their quadrature.
    """

    values: Any = 0.0
    first: Any = 0.0
    second: Any = 0.0
    limit: Any = 1.0
    derivative_limit: Any = 1.0
    verified: Any = 0.0
    first_at_planning: Any = 0.0
    rounding: Any = 0.0
    floor: Any = 0.0
    fallback: Any = 0.0

    @property
    def holds_values(self) -> Any:
        return self.values <= VALUES_LIMIT * self.limit

    @property
    def holds_first(self) -> Any:
        return self.first <= FIRST_LIMIT * self.derivative_limit

    @property
    def holds(self) -> Any:
        holds_second = self.second <= SECOND_LIMIT * self.derivative_limit
        return self.holds_values & self.holds_first & holds_second

    @property
    def is_below_floor(self) -> Any:
        return self.floor > VALUES_LIMIT * self.limit

    @property
    def has_fallback(self) -> Any:
        return self.fallback <= VALUES_LIMIT * self.limit

    def stack(self, xp: Any) -> Float[Any, " fields"]:
        vector = xp.stack([xp.asarray(v, np.float32) for v in self])
        return xp.where(vector < HUGE, vector, np.float32(HUGE))

    @staticmethod
    def unstack(vector: Float[Any, "*batch fields"]) -> "Accuracy":
        return Accuracy._make(vector[..., k] for k in range(len(Accuracy._fields)))


class Baseline(NamedTuple):
    """At planning: the `verified` error and its `limit`, and what the check estimated then."""

    verified: Any
    limit: Any
    derivative_limit: Any
    values: Any = 0.0
    first: Any = 0.0
    rounding: Any = 0.0

    def stack(self) -> Float[np.ndarray, " fields"]:
        return np.minimum(self, HUGE).astype(np.float32)


def combine_errors(
    xp: Any, baseline: Baseline, interpolation: list, rounding: Any, floor: Any
) -> Accuracy:
    """Adds what the estimates have gained since planning to the error that was verified then."""
    values, first, second = [*interpolation, 0.0, 0.0, 0.0][:3]
    gains = [(values, baseline.values), (rounding, baseline.rounding)]
    total = baseline.verified**2 + sum(xp.maximum(now**2 - then**2, 0) for now, then in gains)
    return Accuracy(
        values=xp.sqrt(total),
        first=first,
        second=second,
        limit=baseline.limit,
        derivative_limit=baseline.derivative_limit,
        verified=baseline.verified,
        first_at_planning=baseline.first,
        rounding=rounding,
        floor=floor,
    )


def spread_rounding(levels: int, of_kernel: Any) -> Any:
    """Each level rounds the phase twice more. The least factor covers the scatter of a sample."""
    return max(np.sqrt(1 + 2 * levels), 3) * of_kernel


def estimate_on_host(
    tables: CheckTables,
    points: Points,
    sampler: Sampler,
    arguments: Arguments,
    have_moved: bool = True,
) -> list[Float[np.ndarray, ""]]:
    """For the kernel and its first derivative. The `tables` are NumPy arrays."""
    evaluate = sampler.make_evaluator(arguments)
    with np.errstate(all="ignore"):
        return estimate_interpolation_error(HOST, tables, points, evaluate, have_moved)


def with_survey(tables: CheckTables, survey: Survey) -> CheckTables:
    """Sealed `tables` that test the derivative which a new `survey` has chosen."""
    new = {"tangent": survey.arguments.tangent[:-1], "turns": survey.turns}
    new["mix"] = survey.arguments.mix
    with jax.enable_x64(tables.mix.bits.dtype.itemsize == 8):
        return dataclasses.replace(tables, **seal_on_device(new, wide=tables.mix.low is not None))


def with_formula(tables: CheckTables, old: Formula, new: Formula) -> CheckTables:
    """Sealed `tables` for parameters of wider types. An imaginary part moves like the real one."""
    places: list[int] = []
    is_same: list[bool] = []
    first = 0
    for before, now in zip(old.jaxpr.in_avals[2:], new.jaxpr.in_avals[2:], strict=True):
        had = _count_parts(before)
        for part in range(_count_parts(now)):
            start = first + (part * now.size if part < had else 0)
            places += range(start, start + now.size) if had else [first] * now.size
            is_same += [part < had] * now.size
        first += had * before.size
    index = np.array([*places, *range(first, first + sum(tables.dims))], np.int32)
    keeps_turn = np.array(is_same + [True] * sum(tables.dims))
    return dataclasses.replace(
        tables,
        tangent=jax.tree.map(lambda v: v[index], tables.tangent),
        turns=jax.tree.map(lambda v: jnp.where(keeps_turn, v[index], 0), tables.turns),
    )


def _count_parts(aval: Any) -> int:
    """How many entries of `theta` each number of an input takes."""
    return {"f": 1, "c": 2}.get(getattr(aval.dtype, "kind", ""), 0)


class Operands(NamedTuple):
    """The `baseline` is a sealed vector. Without `tables`, only rounding is estimated."""

    given: Given
    baseline: Any
    tables: CheckTables | None


@dataclasses.dataclass(frozen=True)
class Check(Measurement):
    """The check inside a JAX program. It gives a stacked `Accuracy`.

    Attributes:
        reference: The kernel in float64, or in float32 if it cannot be widened.
        levels: The number of levels with nodes; 0 for a direct sum.
        order: The highest derivative that is being taken.
        moving: For each input, and then for each side's points: whether it is differentiated.
    """

    arithmetic: Arithmetic
    reference: Lift
    shape: tuple[int, int]
    levels: int
    order: int = 0
    moving: tuple[bool, ...] = ()

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(Accuracy._fields),), np.float32)

    @property
    def wide(self) -> bool:
        return self.reference.formula.dtype == np.float64

    def differentiate(self, is_moving: Operands) -> "Check":
        if not (self.levels and self.reference.formula.differentiable):
            return self
        moving = [bool(flag) for flag, _ in [*is_moving.given.inputs, *is_moving.given.points]]
        if self.moving:
            moving = [new or old for new, old in zip(moving, self.moving, strict=True)]
        order = min(self.order + 1, HIGHEST_DERIVATIVE)
        return dataclasses.replace(self, order=order, moving=tuple(moving))

    def compute(self, platform: Platform, operands: Operands) -> Float[Array, " fields"]:
        given, baseline, tables = operands
        # A plan notices a point that has moved far by its box. A direct sum has no boxes.
        rounding = estimate_rounding_error(
            platform, self.arithmetic, self.reference, given, self.shape, not self.levels
        )
        floor = rounding.phase * (2e-16 if self.wide else 2e-8)  # as the survey has it
        errors = [] if tables is None else self.estimate_approximation(platform, tables, given)
        planned = Baseline(*unseal(baseline).astype(floor.dtype))
        of_product = spread_rounding(self.levels, rounding.error)
        return combine_errors(jnp, planned, errors, of_product, floor).stack(jnp)

    def estimate_approximation(
        self, platform: Platform, tables: CheckTables, given: Given
    ) -> list[Float[Array, ""]]:
        """The plan's own error, for the kernel and each derivative up to `order`."""
        formula = self.reference.formula
        points, (theta, fixed) = self.reference.of(given)
        points = [own[:n] for own, n in zip(points, self.shape, strict=True)]

        def evaluate_channel(order: int, make_lines: Callable[[], LineSet]) -> tuple[Array, Array]:
            mix = unseal(tables.mix).astype(theta.dtype)
            arguments = Arguments(
                theta, fixed, self.choose_tangent(tables).astype(theta.dtype), mix
            )
            on_lines = OnLines(formula, arguments, *make_lines(), platform.cpu)
            return on_lines.demodulate(platform, (Along.EVERYTHING,) * order)

        def evaluate(make_lines: Callable[[], LineSet]) -> list[tuple[Array, Array]]:
            if not platform.cpu:
                # A TPU has no complex128, and takes a minute to compile all this as one loop.
                lines = lax.optimization_barrier(make_lines())
                found = [evaluate_channel(k, lambda: lines) for k in range(self.order + 1)]
                return lax.optimization_barrier(found)

            def as_complex(order: int) -> Array:
                return lax.complex(*evaluate_channel(order, make_lines))

            loops = [functools.partial(as_complex, k) for k in range(self.order + 1)]
            return [(z.real, z.imag) for z in map(platform.isolated, loops)]

        return estimate_interpolation_error(DEVICE, tables, points, evaluate)

    def choose_tangent(self, tables: CheckTables) -> Float[Array, " p+dx+dy+1"]:
        """The survey's random direction, in what is differentiated alone."""
        tangent, turns = unseal((tables.tangent, tables.turns))
        if not self.order:
            return jnp.zeros(sum(self.reference.formula.sizes) + sum(tables.dims) + 1)
        is_moving = self._moving_entries()
        return jnp.append(tangent * is_moving, jnp.sum(turns * is_moving))

    def _moving_entries(self) -> Bool[np.ndarray, " p+dx+dy"]:
        *inputs, x, y = self.moving
        formula, flags = self.reference.formula, []
        for index, aval in zip(self.reference.kept, formula.jaxpr.in_avals[2:], strict=True):
            flags += [inputs[index]] * aval.size * _count_parts(aval)
        for side, points_move in enumerate((x, y)):
            for axis in range(formula.kernel.dims[side]):
                is_from_table = PointAxis(side, axis) in formula.kernel.lifted
                flags.append(points_move or (is_from_table and any(inputs)))
        return np.array(flags)
