"""The matrix of a kernel on two sets of points, summed directly or through a plan."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .. import _tunables as tune
from .._apply.platform import Platform
from .._apply.primitive import Form, Operands, evaluate
from .._apply.tables import Plan
from .._base import checks
from .._base.digits import dropped, followed, restored
from .._base.dtypes import real_dtype
from .._base.host import on_host, on_one_device, on_one_host
from .._base.info import Info
from .._base.programs import compiled
from .._base.pytree import nbytes, pytree, static
from .._base.sealed import Bits, Constant, Frozen, as_numpy, is_key, opened
from .._kernel.kernel import Formula, Kernel, is_inexact
from .._kernel.lift import Given, Lift, unlifted
from .._kernel.program import Mode
from .._kernel.trace import Traced, trace, with_constants
from .._measure.check import Check, Drift, estimate, held
from .._measure.drift import drift
from .._measure.sampler import Sampler
from .._measure.survey import NotFinite, survey
from .._plan.points import direct_plan
from .._plan.problem import Settings
from .._shard.exchange import Share
from .._shard.mesh import shared_plan, shared_product, spread
from .structure import Structure

WIDE = "float32, with phases in float64"


class Digits(NamedTuple):
    """What float32 has dropped from each side's points, and from each leaf of the parameters."""

    points: tuple[Bits | None, Bits | None]
    params: list[Bits | None]


class Figures(NamedTuple):
    """The verified error, the attempts that it took, and the kernel's bandwidth."""

    error: float
    attempts: float
    bandwidth: float

    def frozen(self) -> Frozen:
        return Frozen.of([np.array(self, float)])


class Origin(NamedTuple):
    """Where the plan was made.

    Attributes:
        values: The leaves of the parameters, at planning and then for each of `valid_for`.
        place: In the plan's own coordinates: `theta`, and some points of each side.
        found: The `figures`.
    """

    values: Frozen
    place: Frozen
    found: Frozen

    @property
    def figures(self) -> Figures:
        return Figures(*self.found.thawed()[0].tolist())


@pytree
class KernelSum:
    """`plan` is sealed, or `None` for the direct sum, whose tiles follow from the shape alone.

    `points` are in the user's order. Beside a `Share` they are filled up to divide evenly. With
    x64 off there are `digits`, and a `wide` product restores them to compute phases in float64.
    Only a sum that `butterfly` made has `settings` and an `origin`.
    """

    points: tuple[Float[Array, "M dx"], Float[Array, "N dy"]]
    params: PyTree
    captured: list[Array]
    digits: Digits | None
    traced: Traced = static()
    summary: Info = static()
    plan: Plan | Share | None = None
    check: Check | None = None
    origin: Origin | None = None
    settings: Settings | None = static(default=None)
    wide: bool = static(default=False)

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
        return self.settings.tol if self.settings else tune.WIDEN_FROM

    @property
    def inputs(self) -> list[Array]:
        return jax.tree.leaves((self.params, self.captured))

    @property
    def shape(self) -> tuple[int, int]:
        return self.plan.shape if self.plan else (len(self.points[0]), len(self.points[1]))

    @property
    def channels(self) -> tuple[int, ...]:
        return self.formula.channels

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.formula.dtype, np.complex64)

    @property
    def mesh(self) -> jax.sharding.Mesh | None:
        return self.plan.mesh if isinstance(self.plan, Share) else None

    @property
    def far_mode(self) -> Mode:
        plan = self.plan.parts[0] if isinstance(self.plan, Share) else self.plan
        return plan.precision.far_mode if plan else "full"

    @property
    def checks_wide(self) -> bool:
        """The check tries no near field, which may be all that needs float64."""
        return self.wide and self.far_mode != "single"

    def lift(self, wide: bool = False) -> Lift:
        """The coordinates that the product runs in."""
        traced = self.traced.wide if wide else self.traced
        return traced.lift if self.summary.blocks else unlifted(traced.formula)

    def given(self, wide: bool) -> Given:
        points, inputs = self.digits if wide and self.digits else ((), [])
        pairs = map(list, map(itertools.zip_longest, (self.points, self.inputs), (points, inputs)))
        return Given(*pairs)

    def multiply(
        self, f: Inexact[Array, "... r"], transpose: bool, platform: Platform | None = None
    ) -> Inexact[Array, "... r"]:
        """`platform` overrides the one that the program is compiled for."""
        shape = (self.shape[transpose], *(() if transpose else self.channels), f.shape[-1])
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
        plan = jax.tree.map(jnp.asarray, self.plan or direct_plan(*self.shape, self.wide))
        given = self.given(True) if self.wide else None
        operands = Operands(
            plan, fixed, (x, y), theta, [f, None] if transpose else [None, f], given
        )
        product = shared_product if self.mesh else evaluate
        return product(Form(self.lift(self.wide), self.wide, platform=platform), operands).reshape(
            shape
        )

    def exact_rows(
        self, rows: Int[Array | np.ndarray, " k"], f: Inexact[Array, "... r"], transpose: bool
    ) -> Inexact[Array, "k ... r"]:
        """With the user's own digits. One program serves every plan and `tol`."""
        exact = self.exact()
        wide = self.digits is not None and self.traced.can_widen
        exact = dataclasses.replace(exact, summary=_direct_info(exact.points), wide=wide)
        return _exact_rows(transpose, exact, rows, f)

    def bare(self) -> Self:
        """Without float leaves, for a matrix that derives them from its own: see `at`."""
        digits = self.digits and self.digits._replace(points=(None, None))
        return dataclasses.replace(self, points=(), params=None, digits=digits)  # type: ignore[arg-type]

    def at(self, x: Array, y: Array, params: PyTree, low: tuple = (None, None)) -> Self:
        """`low` has the digits that float32 has dropped from `x` and `y`."""
        digits = self.digits and self.digits._replace(points=low)
        new = dataclasses.replace(self, points=(x, y), params=params, digits=digits)
        return new._on_points(lambda _, v: spread(self.mesh, v)) if self.mesh else new  # type: ignore[arg-type]

    def drift(self, thorough: bool = False) -> Drift | None:
        """A `thorough` check runs on the host, and tries a derivative that suits today's values."""
        if self.check is None:
            return None
        mode = self.far_mode
        if not thorough:
            lift = (self.traced.wide if self.checks_wide else self.traced).lift
            return drift(lift, mode, self.formula.dtype, self.check, self.given(self.checks_wide))
        check, sampler = as_numpy(jax.tree.map(on_one_host, self.check)), self.sampler()
        points, inputs = self.lifted(self.traced.wide.lift)
        try:
            found = survey(sampler, inputs, points, self.tol)
        except NotFinite:
            return Drift(check.planned[0], np.array(1.0), check.planned[1])
        with np.errstate(all="ignore"):
            errors = estimate(np, check, points, sampler.on(found.arguments))
        is_narrow = self.formula.dtype == np.float32 and not self.wide
        return held(check, errors, found.magnitude, found.noise["single" if is_narrow else mode])

    def sampler(self, probing: bool | None = None) -> Sampler:
        """The one that planning uses, so that it is compiled once."""
        probing = bool(self.summary.blocks) if probing is None else probing
        narrowed = self.formula.dtype == np.float32 or sum(self.shape) >= tune.SINGLE_FROM
        return Sampler(self.traced.wide.lift.formula, probing, narrowed)

    def reporting(self, error: float) -> Self:
        assert self.origin
        found = self.origin.figures._replace(error=error).frozen()
        summary = dataclasses.replace(self.summary, error=error)
        return dataclasses.replace(self, summary=summary, origin=self.origin._replace(found=found))

    def with_params(self, params: PyTree) -> Self:
        new = dataclasses.replace(self, params=checks.like_params(params, self.params, "params"))
        if self.digits:
            leaves = zip(
                _leaves(params, new.params),
                *map(jax.tree.leaves, (new.params, self.params)),
                self.digits.params,
                strict=True,
            )
            new = dataclasses.replace(
                new, digits=self.digits._replace(params=[followed(*v) for v in leaves])
            )
        if self.formula.takes(new.params, self.captured):
            return new
        with jax.enable_x64(self.formula.dtype == np.float64):
            traced, captured = trace(self.formula.kernel, new.params)
        new = dataclasses.replace(new, traced=traced, captured=captured)
        if (new.lift().axes, new.lift().formula.kernel) != (
            self.lift().axes,
            self.lift().formula.kernel,
        ):
            raise TypeError(
                "`params` has a complex table where the plan was made for a real one. Make the "
                "operator with a complex table, whose imaginary part may be zero."
            )
        return new

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> Self:
        points, kernel = list(self.points), self.formula.kernel
        digits = list(self.digits.points) if self.digits else []
        for side, new in enumerate((x, y)):
            if new is None:
                continue
            shape = (self.shape[side], *kernel.point_shapes[side])
            moved = checks.like_points(new, shape, "xy"[side])
            moved = moved.astype(self.formula.dtype).reshape(len(moved), kernel.dims[side])
            old, points[side] = points[side], spread(self.mesh, moved) if self.mesh else moved
            if digits and checks.is_traced(new):
                digits[side] = followed(new, points[side], old, digits[side])
            elif digits:
                low = dropped(new, moved)
                digits[side] = Bits(spread(self.mesh, low.bits)) if low and self.mesh else low
        kept = self.digits and self.digits._replace(points=(digits[0], digits[1]))
        return dataclasses.replace(self, points=(points[0], points[1]), digits=kept)

    def _on_points(self, function: Any) -> Self:
        """With `function(side, array)` in place of each array that has a row for each point."""

        def each(arrays: Sequence) -> tuple:
            return tuple(
                jax.tree.map(lambda v, s=s: function(s, v), own) for s, own in enumerate(arrays)
            )

        digits = self.digits and self.digits._replace(points=each(self.digits.points))
        return dataclasses.replace(self, points=each(self.points), digits=digits)

    def exact(self) -> "KernelSum":
        cut = self._on_points(lambda s, v: v if len(v) == self.shape[s] else v[: self.shape[s]])
        summary = _direct_info(cut.points, self.summary.tol)
        return KernelSum(
            cut.points, self.params, self.captured, cut.digits, self.traced, summary, wide=self.wide
        )

    def gathered(self) -> Self:
        """With its points and parameters whole on the default device, where planning runs."""
        own = self._on_points(lambda s, v: jax.device_put(on_one_host(v)[: self.shape[s]]))
        points = own.points[0].astype(self.formula.dtype), own.points[1].astype(self.formula.dtype)
        params, digits = jax.tree.map(on_one_device, (self.params, own.digits))
        return dataclasses.replace(own, points=points, params=params, digits=digits)

    def shard(self, mesh: jax.sharding.Mesh) -> Self:
        if isinstance(self.plan, Share):
            raise TypeError("This operator is sharded already. Call `shard` on the original one.")
        if checks.is_traced((self.points, self.plan)):
            raise TypeError(
                "`shard` divides the plan on the host, but this operator is traced. Call it once, "
                "outside `jit` and `grad`, and use `with_params` and `with_points` on the result."
            )
        if not min(self.shape):
            return self
        share = shared_plan(mesh, self.plan or direct_plan(*self.shape, self.wide), self.wide)
        own = self._on_points(lambda _, v: spread(mesh, v))
        summary = dataclasses.replace(self.summary, nbytes=nbytes((share, own.points)))
        return dataclasses.replace(own, plan=share, summary=summary)

    def structure(self) -> Structure:
        if isinstance(self.plan, Share):
            raise TypeError(
                "A sharded operator has no whole plan. Call `structure` before `shard`."
            )
        lift = self.lift(wide=True)
        return Structure(self.plan or direct_plan(*self.shape), lift.formula, *self.lifted(lift))

    def on_host(self) -> tuple[list[Float[np.ndarray, "n d"]], list]:
        """The points and the inputs, in 64 bits and with the user's own digits."""

        def whole(value: Any, digits: Bits | None) -> Any:
            if is_key(value):
                return on_one_device(value)
            value = restored(on_one_host(value), jax.tree.map(on_one_host, digits))
            return np.asarray(value, np.result_type(value, float) if is_inexact(value) else None)

        given = self.given(True)
        x, y = (whole(*v)[:n] for v, n in zip(given.points, self.shape, strict=True))
        return [x, y], [whole(*v) for v in given.inputs]

    def lifted(self, lift: Lift) -> tuple[list[Float[np.ndarray, "n k"]], tuple]:
        """On the host: the points in the coordinates of `lift`, and its `theta` and `fixed`."""
        points, inputs = self.on_host()
        for side, table in enumerate(lift.tables):
            if table is not None:
                with on_host():
                    points[side] = np.asarray(_coordinates(lift, side, points[side], inputs))
        return points, lift.inputs(inputs, np)


@compiled(1, xla_cpu_prefer_vector_width=512)
def _exact_rows(transpose: bool, matrix: KernelSum, rows: Array, f: Array) -> Array:
    some = matrix._on_points(lambda side, v: v[rows] if side == transpose else v)
    return some.multiply(f.astype(matrix.dtype), transpose)


@compiled(2)
def _coordinates(lift: Lift, side: int, points: Array, inputs: list) -> Float[Array, "n k"]:
    return jnp.stack(lift.coordinates(side, points, inputs), 1)


def direct_sum(kernel: Kernel, points: Sequence[ArrayLike], params: PyTree) -> KernelSum:
    own = with_constants(kernel, checks.params(params, "params"))
    traced, captured = trace(kernel, own)
    (x, y), digits = (checks.placed(p, real_dtype()) for p in points), None
    if real_dtype() == np.float32:
        leaves = map(dropped, _leaves(params, own), jax.tree.leaves(own))
        digits = Digits((dropped(points[0], x), dropped(points[1], y)), list(leaves))
    return KernelSum((x, y), own, captured, digits, traced, _direct_info((x, y)))


def _leaves(given: PyTree, checked: PyTree) -> list:
    """Those of the user's parameters that have become arrays."""
    kept = jax.tree.leaves(checked, lambda v: isinstance(v, Constant))
    pairs = zip(jax.tree.leaves(opened(given)), kept, strict=True)
    return [value for value, own in pairs if not isinstance(own, Constant)]


def _direct_info(points: Sequence[Array], tol: float | None = None) -> Info:
    size = math.prod(map(len, points))
    return Info(size, nbytes(points), tol=tol, precision=points[0].dtype.name)
