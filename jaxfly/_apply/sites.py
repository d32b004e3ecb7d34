"""The kernel on the sites of a plan: what each site contributes, and phases between sites."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._base.pytree import pytree, static
from .._base.sealed import unseal
from .._kernel.branches import Branches
from .._kernel.kernel import Formula
from .._kernel.program import Features, How, Inputs, Mode, Program, Terms, bundled, unbundled
from .._kernel.slopes import Along, Slope
from .platform import Platform
from .rows import Parts, Tiles, look_up
from .tables import Affine, Level, NodeLevel, Plan, PointLevel

Points = tuple[Float[Array, "M dx"], Float[Array, "N dy"]]  # in the user's order
Key = tuple[int, int]  # a level's side and number
SHARED = (-1, -1)  # stands for the features that depend on neither point


class Derivative(NamedTuple):
    """The kernel differentiated along `slopes`, if any: see `Formula.program`."""

    formula: Formula
    slopes: tuple[Slope, ...] = ()
    linear: int | None = None
    has_turn: bool = False

    @property
    def program(self) -> Program:
        return self.formula.program(self.slopes, self.linear, self.has_turn)

    @property
    def components(self) -> tuple[int, int]:
        """How many numbers a target has, and a source. The channels are a matrix of that shape."""
        of_target, of_source = map(math.prod, self.formula.value_shapes)
        return of_target << self.slopes.count(Along.SOLE_PARAM_APPENDED), of_source

    def list_channels(self, side: int) -> list[list[int]]:
        """For each component of `side`, its channel with each component of the other side."""
        matrix = np.arange(math.prod(self.components)).reshape(self.components)
        return (matrix.T if side else matrix).tolist()


@pytree
class Sites:
    """Rows of nodes share the features of their cluster, so a level has them for each *place*: a
    cluster, or a row of points. `plan` is sealed; a table is opened in the loop that reads it.
    """

    plan: Plan
    points: Points
    inputs: Inputs
    kernel: Derivative = static()
    platform: Platform = static()

    @property
    def program(self) -> Program:
        return self.kernel.program

    @property
    def wide(self) -> np.dtype:
        return self.inputs[0].dtype

    @property
    def real(self) -> np.dtype:
        return np.dtype(np.float32) if self.plan.precision.single else self.wide

    @property
    def complex(self) -> np.dtype:
        return np.result_type(self.real, np.complex64)

    @property
    def step(self) -> int:
        """The number of real values in the largest array of one step of a loop."""
        return self.platform.step // self.real.itemsize

    @property
    def plain(self) -> "Sites":
        """Without slopes, on which no cluster basis depends."""
        (theta, fixed, _), kernel = self.inputs, Derivative(self.kernel.formula)
        fixed = fixed[:-1] if self.kernel.has_turn else fixed
        return Sites(self.plan, self.points, (theta, fixed, []), kernel, self.platform)

    @property
    def common_branch(self) -> "Sites":
        """With the kernel in the plan's common branch."""
        formula = Branches.of(self.kernel.formula).kernel(self.plan.common_branch)
        return dataclasses.replace(self, kernel=self.kernel._replace(formula=formula))

    def level(self, key: Key) -> Level:
        return self.plan.bases[key[0]].levels[key[1]]

    def how(self, mode: Mode | None = None, phase_only: bool = False) -> How:
        return How(mode or self.plan.precision.mode, self.platform.cpu, phase_only)

    def coordinates(self, key: Key) -> Float[Array, "places d width"]:
        if isinstance(level := self.level(key), NodeLevel):
            return self.in_boxes(level.clusters.boxes, level.grid.sites)
        return in_rows(level, self.points[key[0]], singly=True)

    def in_boxes(self, boxes: Affine, t: Float[np.ndarray, "k n"]) -> Float[Array, "boxes d n"]:
        boxes = unseal(boxes).astype(self.wide)
        steps = (boxes[..., 1 + k, None] * v[None, None] for k, v in enumerate(t.astype(self.wide)))
        return sum(steps, boxes[..., :1])

    def terms(self, side: int, at: Array | None, inputs: Inputs, phase_only: bool = False) -> Terms:
        """Of sites whose coordinates lie along axis 1; without any, those that all share."""
        axes = () if at is None else jnp.unstack(at.astype(self.wide), axis=1)
        how = self.how(phase_only=phase_only)
        return self.program.terms(None if at is None else side, axes, inputs, how)

    def features(self, side: int, at: Array | None, phase_only: bool = False) -> Features:
        def found() -> Features:
            return bundled(self.terms(side, unseal(at), self.inputs, phase_only))

        is_fused = at is None or self.program.is_cheap(side, phase_only)
        return found() if is_fused else self.platform.isolated(found)

    def shared(self, phase_only: bool = False) -> Features:
        return self.features(0, None, phase_only)

    def directions(self, side: int, table: Array | None) -> Callable[[Any], Features] | None:
        """The features of the directions of some tiles, for the loop that uses them to call."""
        if table is None:
            return None
        if self.program.is_cheap(side):
            return lambda tiles: self.features(side, tiles.of(table), True)
        return functools.partial(_of, self.features(side, table, True))

    def phase(self, shape: tuple[int, ...], *features: Features) -> Array:
        """Between sites and directions whose features broadcast to `shape`."""
        how = self.how(self.plan.precision.far_mode, phase_only=True)
        return self.program.entries(shape, unbundled(*features), how)

    def cis(self, phase: Float[Array, "*s"]) -> Parts:
        return self.platform.cis(phase, self.real, self.plan.precision.terms)


def _of(features: Features, tiles: Tiles) -> Features:
    return tiles.of(features)


def in_rows(
    level: PointLevel, values: Inexact[Array, "points k"], singly: bool
) -> Inexact[Array, "rows k width"]:
    """Padding repeats a point. If numbers are taken `singly`, no second loop moves their axis."""
    shape = level.rows, values.shape[1], level.width
    if level.index is None:
        values = jnp.pad(values, [(0, level.rows * level.width - len(values)), (0, 0)], "edge")
        return jnp.swapaxes(values.reshape(level.rows, level.width, -1), 1, 2)
    if not singly or values.size >= 2**31:
        return jnp.swapaxes(look_up(values, level.index), 1, 2)
    within = lax.broadcasted_iota(np.int32, shape, 1)
    return look_up(values.ravel(), level.index[:, None] * shape[1] + within)


def each(features: Any, function: Callable[[Array], Array]) -> Any:
    return jax.tree.map(function, features)
