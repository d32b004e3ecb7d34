"""The matrix of a kernel on two sets of points, summed directly or through a plan."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from .._apply.common_phase import estimate_common_slope
from .._apply.engine import Factor
from .._apply.exact import ExactEngine
from .._apply.measurement import measure
from .._apply.platform import Platform
from .._apply.primitive import Form, Operands, evaluate
from .._apply.tables import Plan, Precision
from .._base import checks
from .._base.digits import restore_digits, split_digits, update_digits
from .._base.dtypes import real_dtype
from .._base.host import on_host, on_one_device, on_one_host
from .._base.info import Info
from .._base.programs import compiled
from .._base.pytree import nbytes, pytree, static
from .._base.sealed import Bits, Constant, Frozen, as_numpy, is_key, seal, unseal
from .._kernel.kernel import Formula, Kernel, is_inexact
from .._kernel.lift import Given, Lift, unlifted
from .._kernel.trace import Traced, trace, with_constants
from .._measure import check
from .._measure.check import Accuracy, Baseline, Check
from .._measure.rounding import LARGEST_IN_FLOAT32, Arithmetic
from .._measure.sampler import Sampler
from .._measure.survey import NotFinite, Survey, survey_kernel
from .._measure.tables import CheckTables
from .._plan.cost import count_additions, estimate_exact_seconds
from .._plan.options import Options
from .._plan.points import direct_plan
from .._shard.exchange import Share
from .._shard.mesh import shared_plan, shared_product, spread
from .matrix import Matrix, Rows, Vectors
from .structure import Structure

WIDE = "float32, with phases in float64"
DIRECT_TOL = 1e-5  # what a sum with no `tol` of its own holds while x64 is off


class Digits(NamedTuple):
    """What float32 has dropped from each side's points, and from each leaf of the parameters."""

    points: tuple[Bits | None, Bits | None]
    params: list[Bits | None]


class Figures(NamedTuple):
    """The verified error, the number of products that verifying took, and the bandwidth."""

    error: float
    verifications: float
    bandwidth: float

    def freeze(self) -> Frozen:
        return Frozen.of([np.array(self, float)])


class Origin(NamedTuple):
    """Where the plan was made.

    Attributes:
        values: The leaves of the parameters, at planning and then for each of `valid_for`.
        position: In the plan's own coordinates: `theta`, and some points of each side.
        found: The `figures`.
    """

    values: Frozen
    position: Frozen
    found: Frozen

    @property
    def figures(self) -> Figures:
        return Figures(*self.found.thaw()[0].tolist())


@pytree
class KernelSum(Matrix):
    """`K[i, j] = kernel(points[0][i], points[1][j], params)`.

    Attributes:
        points: In the user's order. Beside a `Share` they are padded to divide evenly.
        digits: With x64 off, what float32 has dropped. A `wide` product restores them, and
            computes its phases in float64.
        plan: Sealed; or `None` for the direct sum, whose tiles follow from the shape alone.
        tables, baseline: For the check. A direct sum has no tables, and a baseline only if rounding
            could matter.
        origin, options: Only a sum that `butterfly` made has them.
        slowness: Of the kernel's operations, as planning has measured it.
    """

    points: tuple[Float[Array, "M dx"], Float[Array, "N dy"]]
    params: PyTree
    captured: list[Array]
    digits: Digits | None
    traced: Traced = static()
    summary: Info = static()
    plan: Plan | Share | None = None
    tables: CheckTables | None = None
    baseline: Bits | None = None
    origin: Origin | None = None
    options: Options | None = static(default=None)
    wide: bool = static(default=False)
    slowness: float = static(default=1.0)

    @property
    def formula(self) -> Formula:
        return self.traced.formula

    @property
    def info(self) -> Info:
        """The error is a leaf, so that like plans share their programs and still tell their own."""
        info = dataclasses.replace(self.summary, precision=WIDE) if self.wide else self.summary
        if self.origin is None or checks.is_traced(self.origin):
            return info
        return dataclasses.replace(info, error=self.origin.figures.error)

    @property
    def tol(self) -> float:
        return self.options.tol if self.options else DIRECT_TOL

    @property
    def inputs(self) -> list[Array]:
        return jax.tree.leaves((self.params, self.captured))

    @property
    def shape(self) -> tuple[int, int]:
        return self.plan.shape if self.plan else (len(self.points[0]), len(self.points[1]))

    @property
    def value_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.formula.value_shapes

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.formula.dtype, np.complex64)

    @property
    def mesh(self) -> jax.sharding.Mesh | None:
        return self.plan.mesh if isinstance(self.plan, Share) else None

    @property
    def is_direct(self) -> bool:
        return not self.summary.blocks

    @property
    def can_widen(self) -> bool:
        """Whether x64 is off for this sum, and its kernel can still be computed in float64."""
        return self.formula.dtype == np.float32 and self.traced.can_widen

    def lift(self, wide: bool = False) -> Lift:
        """The coordinates that the product runs in."""
        traced = self.traced.wide if wide else self.traced
        return unlifted(traced.formula) if self.is_direct else traced.lift

    def given(self) -> Given:
        """The points and the inputs, each with its digits."""
        of_points, of_inputs = self.digits or ((), [])
        points = list(itertools.zip_longest(self.points, of_points))
        return Given(points, list(itertools.zip_longest(self.inputs, of_inputs)))

    # Products.

    def multiply(self, f: Vectors, transpose: bool, platform: Platform | None = None) -> Vectors:
        """`platform` overrides the one that the program is compiled for."""
        plan = jax.tree.map(jnp.asarray, self.plan or direct_plan(*self.shape, self.wide))
        return self._evaluate(
            Form(self.lift(self.wide), self.wide, platform=platform), plan, f, transpose
        )

    def exact_rows(self, rows: Rows, f: Vectors, transpose: bool) -> Vectors:
        return _sum_exactly(transpose, int(transpose), self._reference(), rows, f)

    def exact_columns(self, columns: Rows, values: Vectors, transpose: bool) -> Vectors:
        return _sum_exactly(transpose, 1 - transpose, self._reference(), columns, values)

    @functools.cached_property
    def exact_seconds(self) -> float:
        additions = self.slowness * count_additions(self.formula)
        return estimate_exact_seconds(additions, math.prod((*self.shape, *self.formula.channels)))

    def _reference(self) -> "KernelSum":
        """Nothing but the sum, so that one compiled program serves every plan and `tol`."""
        exact = self.exact()
        return dataclasses.replace(exact, summary=_direct_info(exact.points), baseline=None)

    def _evaluate(self, form: Form, plan: PyTree, f: Vectors, transpose: bool) -> Vectors:
        shape = (self.shape[transpose], *self.value_shapes[transpose], f.shape[-1])
        dtype, lift = np.result_type(f.dtype, np.complex64), self.lift()
        if any(n == 0 for n in (*f.shape, *shape)):
            return jnp.zeros(shape, dtype)
        f = f.reshape(len(f), -1, f.shape[-1]).astype(dtype)
        # If a jitted function closes over `op`, XLA would fold these constants, very slowly.
        x, y = (
            lift.coordinates(side, lax.optimization_barrier(points), self.inputs)
            for side, points in enumerate(self.points)
        )
        theta, fixed = lift.inputs(self.inputs)
        factors = [f, None] if transpose else [None, f]
        given, turn = self.given() if form.wide else None, None
        if dtype == np.complex64 and (form.wide or self.formula.dtype == np.float64):
            turn = estimate_common_slope(lift.formula, (x, y), self.shape, theta, fixed)
        operands = Operands(plan, fixed, (x, y), theta, factors, given, turn)
        return (self._evaluate_on_mesh if self.mesh else evaluate)(form, operands).reshape(shape)

    def _evaluate_on_mesh(self, form: Form, operands: Operands) -> Factor:
        return shared_product(form, operands)

    # The check.

    @property
    def needs_check(self) -> bool:
        return self.baseline is not None

    def estimate_accuracy(self) -> Float[Array, " fields"]:
        return measure(self._check(), check.Operands(self.given(), self.baseline, self.tables))

    def estimate_rounding(self) -> Accuracy:
        """The check without interpolation, for concrete values. Like plans share its program."""
        own = self.gathered()
        operands = check.Operands(own.given(), seal_baseline(Baseline(0, 1, 1)), None)
        if self.baseline is not None:
            operands = operands._replace(baseline=jax.tree.map(on_one_host, self.baseline))
        found = np.asarray(measure(self._check(), operands), float)
        return Accuracy._make(found.tolist())

    def find_rounding(self, survey: Survey) -> float:
        """`Accuracy.rounding` of a plan, by the `survey` at its present values where that will do.

        That spares compiling the check. Only a near field has the close pairs that a survey lacks.
        """
        if not self._precision.single:
            return 0.0
        if self.summary.direct_blocks or self.formula.kernel.one_space:
            return self.estimate_rounding().rounding
        if not 1 / LARGEST_IN_FLOAT32 < survey.magnitude < LARGEST_IN_FLOAT32:
            return 1.0
        is_narrow = self.formula.dtype == np.float32 and not self.wide
        noise = survey.noise["single" if is_narrow else self._precision.mode]
        return check.spread_rounding(self.summary.levels, min(noise, 1.0))

    def reassess(self) -> tuple[Self, Accuracy]:
        if self.tables is None:
            return self, self.estimate_rounding()
        baseline = Baseline(*as_numpy(jax.tree.map(on_one_host, self.baseline)).tolist())
        points, inputs = self.lifted(self.traced.wide.lift)
        sampler = self.make_sampler()
        try:
            survey = survey_kernel(sampler, inputs, points, self.tol)
        except NotFinite:
            return self, check.combine_errors(np, baseline, [1.0], 0.0, 0.0)
        tables = as_numpy(jax.tree.map(on_one_host, self.tables))
        errors = check.estimate_on_host(tables, points, sampler, survey.arguments)
        rounding = self.find_rounding(survey)
        accuracy = check.combine_errors(np, baseline, errors, rounding, survey.noise["full"])
        return dataclasses.replace(self, tables=check.with_survey(self.tables, survey)), accuracy

    @property
    def _precision(self) -> Precision:
        plan = self.plan.parts[0] if isinstance(self.plan, Share) else self.plan
        return plan.precision if plan else Precision(single=self.wide)

    def _check(self) -> Check:
        is_single = self._precision.single or self.formula.dtype == np.float32
        arithmetic = Arithmetic(self.lift(self.wide), self._precision.mode, bool(is_single))
        return Check(arithmetic, self.lift(self.can_widen), self.shape, self.summary.levels)

    def make_sampler(self, on_lines: bool | None = None) -> Sampler:
        """The one that planning uses, so that it is compiled once."""
        on_lines = not self.is_direct if on_lines is None else on_lines
        with_rounding = self.options is not None and self.options.has_single_data
        return Sampler(self.traced.wide.lift.formula, on_lines, with_rounding)

    # New values and new plans.

    @property
    def is_outdated(self) -> bool:
        """A direct sum is, if its kernel has only half the bandwidth that defeated planning."""
        if not (self.is_direct and self.origin and self.origin.figures.bandwidth):
            return False
        points, inputs = self.lifted(self.traced.wide.lift)
        try:
            survey = survey_kernel(self.make_sampler(on_lines=True), inputs, points, self.tol)
        except NotFinite:
            return False
        return survey.bandwidth < self.origin.figures.bandwidth / 2

    def replan(self, plan_sum: Callable[[Any], Any]) -> Self:
        return plan_sum(self)

    def with_error(self, error: float) -> Self:
        """As `info.error` tells it."""
        assert self.origin
        found = self.origin.figures._replace(error=error).freeze()
        summary = dataclasses.replace(self.summary, error=error)
        return dataclasses.replace(self, summary=summary, origin=self.origin._replace(found=found))

    def with_params(self, params: PyTree) -> Self:
        new = dataclasses.replace(self, params=checks.like_params(params, self.params, "params"))
        if self.digits:
            leaves = _leaves(params, new.params), jax.tree.leaves(new.params), self.digits.params
            digits = [update_digits(*v) for v in zip(*leaves, strict=True)]
            new = dataclasses.replace(new, digits=self.digits._replace(params=digits))
        return new if self.formula.takes(new.params, self.captured) else new._trace_again()

    def _trace_again(self) -> Self:
        """For parameters of a wider type, such as a wavenumber that has become complex."""
        with jax.enable_x64(self.formula.dtype == np.float64):
            traced, captured = trace(self.formula.kernel, self.params)
        new = dataclasses.replace(self, traced=traced, captured=captured)
        before, now = self.lift(), new.lift()
        if (now.axes, now.formula.kernel) != (before.axes, before.formula.kernel):
            raise TypeError(
                "`params` has a complex table where the plan was made for a real one. Make the "
                "operator with a complex table, whose imaginary part may be zero."
            )
        tables = self.tables and check.with_formula(self.tables, before.formula, now.formula)
        return dataclasses.replace(new, tables=tables)

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> Self:
        points, kernel = list(self.points), self.formula.kernel
        digits = list(self.digits.points) if self.digits else []
        for side, given in enumerate((x, y)):
            if given is None:
                continue
            shape = (self.shape[side], *kernel.point_shapes[side])
            new = checks.like_points(given, shape, "xy"[side])
            new = new.astype(self.formula.dtype).reshape(len(new), kernel.dims[side])
            points[side] = spread(self.mesh, new) if self.mesh else new
            if digits and not checks.is_traced(given):
                low = update_digits(given, new, None if self.mesh else digits[side])
                digits[side] = Bits(spread(self.mesh, low.bits)) if low and self.mesh else low
        kept = self.digits and self.digits._replace(points=(digits[0], digits[1]))
        return dataclasses.replace(self, points=(points[0], points[1]), digits=kept)

    def without_values(self) -> Self:
        """Without float leaves, for a matrix that derives them from its own: see `at`."""
        digits = self.digits and self.digits._replace(points=(None, None))
        return dataclasses.replace(self, points=(), params=None, digits=digits)  # type: ignore[arg-type]

    def at(self, x: Array, y: Array, params: PyTree, low: tuple = (None, None)) -> Self:
        """`low` has the digits that float32 has dropped from `x` and `y`."""
        digits = self.digits and self.digits._replace(points=low)
        new = dataclasses.replace(self, points=(x, y), params=params, digits=digits)
        return new._map_points(lambda _, v: spread(self.mesh, v)) if self.mesh else new  # type: ignore[arg-type]

    def _map_points(self, function: Callable[[int, Array], Array]) -> Self:
        """With `function(side, array)` in place of each array that has a row for each point."""

        def map_sides(arrays: Sequence) -> tuple:
            return tuple(jax.tree.map(functools.partial(function, s), arrays[s]) for s in (0, 1))

        digits = self.digits and self.digits._replace(points=map_sides(self.digits.points))
        return dataclasses.replace(self, points=map_sides(self.points), digits=digits)

    # Other forms of the same sum.

    def exact(self) -> "KernelSum":
        """Its phases are in float64 wherever that can be had."""
        own = self._map_points(lambda s, v: v if len(v) == self.shape[s] else v[: self.shape[s]])
        summary = _direct_info(own.points, self.summary.tol)
        matrix = KernelSum(own.points, self.params, self.captured, own.digits, self.traced, summary)
        if self.formula.dtype == np.float64:
            return matrix
        return dataclasses.replace(matrix, baseline=self.baseline, wide=self.can_widen)

    def gathered(self) -> Self:
        """With its points and parameters whole on the default device, where planning runs."""
        own = self._map_points(lambda s, v: jax.device_put(on_one_host(v)[: self.shape[s]]))
        points = own.points[0].astype(self.formula.dtype), own.points[1].astype(self.formula.dtype)
        params, digits = jax.tree.map(on_one_device, (self.params, own.digits))
        return dataclasses.replace(own, points=points, params=params, digits=digits)

    def shard(self, mesh: jax.sharding.Mesh) -> Self:
        if self.mesh:
            raise TypeError("This operator is sharded already. Call `shard` on the original one.")
        if checks.is_traced((self.points, self.plan)):
            raise TypeError(
                "`shard` divides the plan on the host, but this operator is traced. Call it once, "
                "outside `jit` and `grad`, and use `with_params` and `with_points` on the result."
            )
        if not min(self.shape):
            return self
        share = self._divide_plan(mesh)
        own = self._map_points(lambda _, v: spread(mesh, v))
        summary = dataclasses.replace(self.summary, nbytes=nbytes((share, own.points)))
        return dataclasses.replace(own, plan=share, summary=summary)

    def _divide_plan(self, mesh: jax.sharding.Mesh) -> Share:
        return shared_plan(mesh, self._whole_plan, self.wide)

    @property
    def _whole_plan(self) -> Plan:
        assert not isinstance(self.plan, Share)
        return self.plan or direct_plan(*self.shape, self.wide)

    def structure(self) -> Structure:
        if self.mesh:
            raise TypeError(
                "A sharded operator has no whole plan. Call `structure` before `shard`."
            )
        return self._make_structure()

    def _make_structure(self) -> Structure:
        lift = self.lift(wide=True)
        return Structure(self._whole_plan, lift.formula, *self.lifted(lift))

    def on_host(self) -> tuple[list[Float[np.ndarray, "n d"]], list]:
        """The points and the inputs, in 64 bits and with the user's own digits."""

        def fetch(value: Any, digits: Bits | None) -> Any:
            if is_key(value):
                return on_one_device(value)
            value = restore_digits(on_one_host(value), jax.tree.map(on_one_host, digits))
            return np.asarray(value, np.result_type(value, float) if is_inexact(value) else None)

        given = self.given()
        x, y = (fetch(*v)[:n] for v, n in zip(given.points, self.shape, strict=True))
        return [x, y], [fetch(*v) for v in given.inputs]

    def lifted(self, lift: Lift) -> tuple[list[Float[np.ndarray, "n k"]], tuple]:
        """On the host: the points in the coordinates of `lift`, and its `theta` and `fixed`."""
        points, inputs = self.on_host()
        for side, table in enumerate(lift.tables):
            if table is not None:
                with on_host():
                    points[side] = np.asarray(_coordinates(lift, side, points[side], inputs))
        return points, lift.inputs(inputs, np)


@compiled(2)
def _sum_exactly(transpose: bool, side: int, matrix: KernelSum, index: Array, f: Array) -> Array:
    """The product with only the points `index` of one `side`."""
    some = matrix._map_points(lambda s, v: v[index] if s == side else v)
    form = Form(some.lift(some.wide), some.wide, engine=ExactEngine)
    return some._evaluate(form, None, f.astype(matrix.dtype), transpose)


@compiled(2)
def _coordinates(lift: Lift, side: int, points: Array, inputs: list) -> Float[Array, "n k"]:
    return jnp.stack(lift.coordinates(side, points, inputs), 1)


def direct_sum(kernel: Kernel, points: Sequence[ArrayLike], params: PyTree) -> KernelSum:
    """In the type of its points throughout, with no check."""
    own = with_constants(kernel, checks.params(params, "params"))
    traced, captured = trace(kernel, own)
    x, y = (checks.to_device(p, real_dtype()) for p in points)
    digits = None
    if real_dtype() == np.float32:
        of_params = list(map(split_digits, _leaves(params, own), jax.tree.leaves(own)))
        digits = Digits((split_digits(points[0], x), split_digits(points[1], y)), of_params)
    return KernelSum((x, y), own, captured, digits, traced, _direct_info((x, y)))


def seal_baseline(baseline: Baseline) -> Bits:
    with jax.core.eval_context():
        return jax.device_put(seal(baseline.stack()))


def _leaves(given: PyTree, checked: PyTree) -> list:
    """Those of the user's parameters that have become arrays."""
    kept = jax.tree.leaves(checked, lambda v: isinstance(v, Constant))
    pairs = zip(jax.tree.leaves(unseal(given)), kept, strict=True)
    return [value for value, own in pairs if not isinstance(own, Constant)]


def _direct_info(points: Sequence[Array], tol: float | None = None) -> Info:
    size = math.prod(map(len, points))
    return Info(size, nbytes(points), tol=tol, precision=points[0].dtype.name)
