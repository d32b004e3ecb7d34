"""The kernel on the sites of a plan: what each site contributes, and phases between sites."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.pytree import pytree, static
from .._kernel.kernel import Formula, Slope
from .._kernel.program import Features, Inputs, Program
from .platform import Platform
from .rows import Parts, einsum, look_up
from .tables import Affine, Coordinates, Level, NodeLevel, Plan, PointLevel

Points = tuple[Coordinates, Coordinates]  # in the user's order
Key = tuple[int, int]  # a level's side and number
SHARED = (-1, -1)  # stands for the features that depend on neither point


class Derivative(NamedTuple):
    """The kernel differentiated along `slopes`, if any. `linear` is as in `Formula.program`."""

    formula: Formula
    slopes: tuple[Slope, ...] = ()
    linear: int | None = None

    @property
    def program(self) -> Program:
        return self.formula.program(self.slopes, self.linear)


@pytree
class Sites:
    """The features of a level are computed once, when a stage first asks for them.

    Rows of nodes share those of their cluster, so a level has them for each *place*: a cluster,
    or a row of points.
    """

    plan: Plan
    points: Points
    inputs: Inputs
    shared: Features
    kernel: Derivative = static()
    platform: Platform = static()

    @staticmethod
    def of(
        plan: Plan, points: Points, inputs: Inputs, kernel: Derivative, platform: Platform
    ) -> "Sites":
        shared = kernel.program.features(None, (), inputs, plan.precision.mode, platform.cpu)
        return Sites(plan, points, inputs, shared, kernel, platform)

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
        return Sites.of(self.plan, self.points, (theta, fixed, []), kernel, self.platform)

    @functools.cached_property
    def coordinates(self) -> Callable[[Key], Coordinates]:
        return functools.cache(self._coordinates)

    @functools.cached_property
    def features(self) -> Callable[[Key], Features]:
        return functools.cache(lambda key: self.features_for(key, self.inputs))

    def level(self, key: Key) -> Level:
        return self.plan.bases[key[0]].levels[key[1]]

    def _coordinates(self, key: Key) -> Coordinates:
        """Of the sites of a level, `(places, width)`."""
        if isinstance(level := self.level(key), NodeLevel):
            return self.in_boxes(level.clusters.boxes, level.grid.sites)
        gather = functools.partial(self.platform.isolated, in_rows, level)
        return tuple(map(gather, self.points[key[0]]))

    def in_boxes(self, boxes: Affine, sites: Float[Array, "*s 1+k"]) -> Coordinates:
        """`(boxes, *s)`"""
        dtype, flat = self.wide, sites.reshape(-1, sites.shape[-1])
        found = (einsum("bk,sk->bs", box.astype(dtype), flat.astype(dtype)) for box in boxes)
        return tuple(v.reshape(-1, *sites.shape[:-1]) for v in found)

    def features_for(self, key: Key, inputs: Inputs) -> Features:
        side, at = (None, ()) if key == SHARED else (key[0], self.coordinates(key))
        return self.program.features(side, at, inputs, self.plan.precision.mode, self.platform.cpu)

    def for_phase(self, side: int, at: Coordinates | None) -> Features | None:
        """The features that the phase needs of some points of `side`."""
        if at is None:
            return None
        at, mode = tuple(v.astype(self.wide) for v in at), self.plan.precision.mode
        features = self.program.features(side, at, self.inputs, mode, self.platform.cpu)
        return self.program.for_phase(features)

    def phase(self, shape: tuple[int, ...], sites: Features, directions: Features) -> Array:
        """Between sites and directions whose features broadcast to `shape`."""
        shared, mode = self.program.for_phase(self.shared), self.plan.precision.far_mode
        return self.program.phases(shape, (sites, directions), shared, mode, self.platform.cpu)

    def cis(self, phase: Float[Array, "*s"]) -> Parts:
        return self.platform.cis(phase, self.real, self.plan.precision.terms)


def in_rows(level: PointLevel, values: Array) -> Array:
    """`(points, *rest)` to `(rows, width, *rest)`. Padding repeats a point."""
    if level.index is not None:
        return look_up(values, level.index)
    spare = [(0, level.rows * level.width - len(values))] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, spare, "edge").reshape(level.rows, level.width, *values.shape[1:])


def each(features: Features | None, function: Callable[[Array], Array]) -> Features:
    return jax.tree.map(function, features)
