"""What planning works on: a direct sum in float64 on the host, surveyed at each of its values."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._apply.tables import Plan
from .._base import checks
from .._base.sealed import Frozen
from .._kernel.lift import unlifted
from .._measure.blocks import Blocks
from .._measure.check import Check
from .._measure.sampler import Sampler
from .._measure.survey import NotFinite, Survey, survey
from .._measure.trials import Drawer
from .._plan.problem import Settings, Surveyed
from .._plan.usual import usual_branch
from .finite import coincidences, not_finite
from .kernel_sum import Figures, KernelSum, Origin

LANDMARKS = 512  # points of each side whose way is followed


class Subject:
    """`others` are the values of `valid_for`.

    Attributes:
        sums: The direct sum at each value.
        lifted: For each value, its lifted points, and its `theta` and `fixed`.
        points: The lifted points of the first.
        room: How far those lie from them at the other values, along each axis.
        coincident: The sources that are skipped for some target.
    """

    def __init__(
        self,
        direct: KernelSum,
        others: Sequence[PyTree],
        probing: bool = True,
        can_widen: bool = True,
    ):
        values = [checks.like_params(v, direct.params, "valid_for") for v in others]
        if not all(map(direct.formula.takes, values)):
            raise TypeError(
                "`valid_for` has a complex or real value where `params` has a real or integer one. "
                "Give `params` the wider type."
            )
        self.direct, self.others, self.sums = (
            direct,
            others,
            [direct, *map(direct.with_params, others)],
        )
        self.lift, self.sampler = direct.traced.wide.lift, direct.sampler(probing)
        self.own = direct.on_host()[0]
        self.lifted = [one.lifted(self.lift) for one in self.sums]
        self.points = self.lifted[0][0]
        # With tables, only the user's own coordinates tell which points coincide.
        plain = unlifted(direct.traced.wide.formula)
        sampler = Sampler(plain.formula) if self.lift.formula.kernel.lifted else self.sampler
        self.coincident, self.is_finite = coincidences(sampler, direct.lifted(plain)[1], self.own)
        surveys = [self._surveyed(*v) for v in self.lifted]
        if (theta := surveys[0].beside) is not None:
            surveys += self._if_finite(theta)
        self.room = [np.zeros(p.shape[1]) for p in self.points]
        for moved, _ in self.lifted[1:] if self.lift.formula.kernel.lifted else ():
            moves = (np.abs(a - b).max(0) for a, b in zip(moved, self.points, strict=True))
            self.room = list(map(np.maximum, self.room, moves))
        is_exact = not direct.digits or not any(
            np.any(np.asarray(v)) for v in jax.tree.leaves(direct.digits.points)
        )
        can_widen = can_widen and direct.traced.can_widen
        usual = usual_branch(self.lift.formula, self.lifted[0][1], self.points) if probing else ()
        self.kernel = Surveyed(self.sampler, surveys, surveys, can_widen, is_exact, usual)

    @property
    def settings(self) -> Settings:
        assert self.direct.settings
        return self.direct.settings

    @property
    def floor(self) -> float:
        return self.kernel.floor(self.settings)

    @property
    def limit(self) -> float:
        """`tol`, or what rounding lets it be."""
        return max(self.settings.tol, 4 * self.floor)

    def ahead(self, step: Float[np.ndarray, " p"]) -> Survey:
        theta, fixed = self.lifted[0][1]
        return survey(self.sampler, (theta + step, fixed), self.points, self.direct.tol)

    def check(self, plan: Plan) -> Check:
        tabled = [
            d - len(own)
            for d, own in zip(self.lift.formula.kernel.dims, self.lift.axes, strict=True)
        ]
        given, is_skipping = self.kernel.surveys[0], self.lift.formula.kernel.skip_coincident
        coincident = self.coincident if is_skipping and self.is_finite else None
        drawer = Drawer(Blocks(plan), self.points, tabled)
        return drawer.check(
            self.sampler, given.arguments, coincident, plan.precision.single and self.settings.x64
        )

    @property
    def place(self) -> list[np.ndarray]:
        some = [p[np.random.default_rng(0).integers(len(p), size=LANDMARKS)] for p in self.points]
        return [self.lifted[0][1][0], *some]

    def origin(self, attempts: int) -> Origin:
        values = Frozen.of(v for one in self.sums for v in one.on_host()[1])
        bandwidth = sum(v.sum() for v in self.kernel.surveys[0].variation)
        return Origin(values, Frozen.of(self.place), Figures(0.0, attempts, bandwidth).frozen())

    def rounding(self) -> str:
        """Why `floor` is what it is, and the cure."""
        phase = max(s.largest_phase for s in self.kernel.surveys)
        x64 = 'Call `jax.config.update("jax_enable_x64", True)` first'
        if self.settings.x64 or (self.kernel.can_widen and self.kernel.noise("full") > 2e-7):
            cause = f"in float64, with phases up to {phase:.1e} rad"
            cure = "Subtract a reference from the phase"
        elif self.kernel.can_widen:
            cause, cure = "of the data and the sums in float32", x64
        else:
            cause = f"in float32, with phases up to {phase:.1e} rad, which this kernel or device "
            cause, cure = cause + "cannot widen", f"{x64}, write the kernel without fixed types"
        return f"The cause is rounding {cause}. {cure}, or ask for a larger `tol`."

    def _surveyed(self, points: Sequence[np.ndarray], inputs: tuple) -> Survey:
        try:
            return survey(self.sampler, inputs, points, self.direct.tol)
        except NotFinite as error:
            raise not_finite(self.own[0][error.args[0]], self.own[1][error.args[1]]) from None

    def _if_finite(self, theta: Float[np.ndarray, " p"]) -> list[Survey]:
        try:
            return [self.ahead(theta - self.lifted[0][1][0])]
        except NotFinite:
            return []
