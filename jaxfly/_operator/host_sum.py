"""What planning works on: a sum in float64 on the host, surveyed at each of its values."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._apply.tables import Plan
from .._base import checks
from .._base.sealed import Frozen, as_numpy
from .._kernel.branches import Cases
from .._kernel.lift import unlifted
from .._measure.blocks import Blocks
from .._measure.sample import draw_check_tables
from .._measure.sampler import Sampler
from .._measure.survey import NotFinite, Points, Survey, survey_kernel
from .._measure.tables import CheckTables
from .._plan.common_branch import find_common_branch
from .._plan.kernel import SINGLE_FLOOR, SurveyedKernel
from .._plan.slowness import Slowness, measure_slowness
from .finite import find_coincidences, not_finite_error
from .kernel_sum import Figures, KernelSum, Origin

LANDMARKS = 512  # points of each side whose moves `replan` follows


class Value(NamedTuple):
    """The sum at one value of the parameters. `points` are in the plan's own coordinates."""

    matrix: KernelSum
    points: Points
    survey: Survey


class HostSum:
    """A kernel sum as planning sees it: on the host, in float64, and surveyed.

    Attributes:
        direct: The direct sum at the present values, with the user's options.
        values: For those, and then for each of `valid_for`.
        user_points: The points in the user's coordinates.
        room: How far the values of `valid_for` move the lifted points, along each axis.
    """

    def __init__(
        self,
        direct: KernelSum,
        valid_for: Sequence[PyTree] = (),
        on_lines: bool = True,
        can_widen: bool = True,
    ):
        """Without `on_lines` the kernel cannot be probed, which saves time for a small sum."""
        assert direct.options
        self.direct, self.options, self.valid_for = direct, direct.options, valid_for
        _check_types(direct, valid_for)
        self.sampler = direct.make_sampler(on_lines)
        self.user_points = direct.on_host()[0]

        # With tables, only the user's own coordinates tell which points coincide.
        plain, is_lifted = unlifted(direct.traced.wide.formula), self.sampler.formula.kernel.lifted
        sampler = Sampler(plain.formula) if is_lifted else self.sampler
        self.coincidences = find_coincidences(sampler, direct.lifted(plain)[1], self.user_points)

        self.values = [self._survey(v) for v in (direct, *map(direct.with_params, valid_for))]
        self.points, present = self.values[0].points, self.values[0].survey
        surveys = [value.survey for value in self.values] + self._survey_nearby(present)
        self.room = [np.zeros(own.shape[1]) for own in self.points]
        for value in self.values[1:] if is_lifted else ():
            for side in (0, 1):
                move = np.abs(value.points[side] - self.points[side]).max(0)
                self.room[side] = np.maximum(self.room[side], move)

        inputs = present.arguments.theta, present.arguments.fixed
        common_branch: Cases = ()
        slowness = Slowness()
        if on_lines:
            common_branch = find_common_branch(self.sampler.formula, inputs, self.points)
            slowness = measure_slowness(self.sampler, present.arguments, self.points)
            self.direct = dataclasses.replace(direct, slowness=slowness.operations)
        self.kernel = SurveyedKernel(
            sampler=self.sampler,
            surveys=surveys,
            probed=surveys,
            can_widen=can_widen and direct.traced.can_widen,
            has_exact_points=_has_exact_points(direct),
            common_branch=common_branch,
            slowness=slowness,
        )

    @property
    def floor(self) -> float:
        return self.kernel.rounding_floor(self.options)

    @property
    def limit(self) -> float:
        """`tol`, or what rounding lets it be."""
        return max(self.options.tol, 4 * self.floor)

    @property
    def position(self) -> list[np.ndarray]:
        """`Origin.position`"""
        some = [v[np.random.default_rng(0).integers(len(v), size=LANDMARKS)] for v in self.points]
        return [self.values[0].survey.arguments.theta, *some]

    def survey_after(self, step: Float[np.ndarray, " p"]) -> Survey:
        """With `theta` moved by `step`."""
        theta, fixed, *_ = self.values[0].survey.arguments
        return survey_kernel(self.sampler, (theta + step, fixed), self.points, self.options.tol)

    def draw_tables(self, plan: Plan) -> CheckTables:
        # Where a skipped pair is infinite, the sample sees by itself that points come close.
        sources, is_finite = self.coincidences
        coincident = sources if self.sampler.formula.kernel.skip_coincident and is_finite else None
        survey = self.values[0].survey
        return draw_check_tables(Blocks(plan), self.points, self.sampler, survey, coincident)

    def make_origin(self, verifications: int) -> Origin:
        values = Frozen.of(leaf for value in self.values for leaf in value.matrix.on_host()[1])
        figures = Figures(0.0, verifications, self.values[0].survey.bandwidth)
        return Origin(values, Frozen.of(self.position), figures.freeze())

    def explain_floor(self) -> str:
        """Why `floor` is what it is, and the cure."""
        phase = max(survey.largest_phase for survey in self.kernel.surveys)
        use_x64 = 'Call `jax.config.update("jax_enable_x64", True)` first'
        phase_is_limit = self.kernel.can_widen and self.kernel.noise("full") > SINGLE_FLOOR
        if self.options.x64 or phase_is_limit:
            cause = f"in float64, with phases up to {phase:.1e} rad"
            cure = "Subtract a reference from the phase"
        elif self.kernel.can_widen:
            cause, cure = "of the data and the sums in float32", use_x64
        else:
            cause = (
                f"in float32, with phases up to {phase:.1e} rad, which this kernel or device "
                "cannot compute in float64"
            )
            cure = f"{use_x64}, write the kernel without fixed types"
        return f"The cause is rounding {cause}. {cure}, or ask for a larger `tol`."

    def not_finite_error(self, target: int, source: int) -> ValueError:
        return not_finite_error(self.user_points[0][target], self.user_points[1][source])

    def _survey(self, matrix: KernelSum) -> Value:
        points, inputs = matrix.lifted(self.direct.traced.wide.lift)
        try:
            survey = survey_kernel(self.sampler, inputs, points, self.options.tol)
        except NotFinite as error:
            raise self.not_finite_error(*error.args) from None
        return Value(matrix, points, survey)

    def _survey_nearby(self, present: Survey) -> list[Survey]:
        """A parameter with no effect here, such as a factor of zero, shows its term close by."""
        if present.nearby_theta is None:
            return []
        try:
            return [self.survey_after(present.nearby_theta - present.arguments.theta)]
        except NotFinite:
            return []


def _check_types(direct: KernelSum, valid_for: Sequence[PyTree]) -> None:
    values = [checks.like_params(v, direct.params, "valid_for") for v in valid_for]
    if not all(map(direct.formula.takes, values)):
        raise TypeError(
            "`valid_for` has a complex or real value where `params` has a real or integer one. "
            "Give `params` the wider type."
        )


def _has_exact_points(direct: KernelSum) -> bool:
    digits = jax.tree.leaves(as_numpy(direct.digits.points)) if direct.digits else []
    return not any(triples[..., 1:].any() for triples in digits)
