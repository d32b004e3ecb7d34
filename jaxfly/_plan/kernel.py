"""What planning knows of the kernel, and the accuracy that it aims at."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._kernel.branches import Cases
from .._kernel.kernel import Formula
from .._kernel.program import Mode
from .._measure.probe import Prober
from .._measure.sampler import Sampler
from .._measure.survey import Survey
from .cost import Work
from .options import Options
from .slowness import Slowness

# In units of `tol`: what one interpolation may be off by at the edge of its band. Its mean error
# is a sixth of that, which leaves room for the sum over axes and stages.
EDGE_ERROR = 1.3
# With `degree` and no `eta`, a pair is admissible if so many nodes would give this accuracy. That
# is about one turn of phase over the pair, whatever the degree, so the error falls with the degree.
REFERENCE_ORDER, REFERENCE_EPS = 8, 3e-6
# The error that rounding gives data and sums, in float32 and in float64.
SINGLE_FLOOR, DOUBLE_FLOOR = 2e-7, 2e-15


@dataclasses.dataclass(frozen=True)
class SurveyedKernel:
    """The kernel in float64, with a survey at each value of the parameters that a plan must hold.

    Attributes:
        probed: The surveys at whose values probes run; the others are easier than those.
        can_widen: Whether the product can compute phases in float64.
        has_exact_points: Whether the points have no digits beyond their type.
        common_branch: The cases that nearly all pairs take, if they are far cheaper.
    """

    sampler: Sampler
    surveys: Sequence[Survey]
    probed: Sequence[Survey]
    can_widen: bool
    has_exact_points: bool
    common_branch: Cases
    slowness: Slowness

    @property
    def formula(self) -> Formula:
        return self.sampler.formula

    @property
    def work(self) -> Work:
        return Work.of(self.formula, self.common_branch, self.slowness.operations)

    def noise(self, mode: Mode) -> float:
        return max(survey.noise[mode] for survey in self.surveys)

    def rounding_floor(self, options: Options) -> float:
        """The relative error that rounding alone gives a direct sum."""
        if options.x64:
            return self.noise("full") + DOUBLE_FLOOR
        if self.can_widen:
            return self.noise("full") + SINGLE_FLOOR
        # A kernel that casts to float32 by itself rounds so in every mode.
        return max(self.noise("single"), 1e8 * self.noise("full")) + SINGLE_FLOOR

    def interpolation_eps(self, options: Options, margin: float = 1.0) -> float:
        """The error that one interpolation may have."""
        wanted = EDGE_ERROR * min(options.tol, 0.05) / margin
        # Below the rounding errors, more nodes gain nothing and no probe would pass.
        floor = max(4 * self.noise("full"), 1e-14)
        if not options.x64:
            floor = max(floor, self.rounding_floor(options) / 3)
        # A power of two lets like kernels share their nodes, and so their compiled programs.
        floor = min(2.0 ** np.ceil(np.log2(floor)), 0.1)
        return float(max(wanted if options.degree is None else REFERENCE_EPS, floor))

    def make_prober(self, eps: float) -> Prober:
        return Prober(self.sampler, [survey.arguments for survey in self.probed], eps)
