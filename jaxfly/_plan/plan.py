"""Chooses a scheme and packs it, once more if its cluster bases cost far more than estimated.

Blocks are priced before their bases exist, as if their orders stayed the same down to the points.
They may grow tenfold, above all where a side has more axes than its partner. On such a phase from
radio astronomy, the first choice takes 1.6 times as long as the second.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._apply.tables import Plan
from .cost import stage_overhead
from .kernel import SurveyedKernel
from .options import Attempt, Options
from .pack import pack_scheme
from .scheme import Blocks, Scheme, choose_scheme
from .trees import Trees

# An estimate was wrong if the stages take so many times as long, and so many nanoseconds longer.
MISJUDGED_FACTOR, MISJUDGED_TIME = 1.35, 1.5e7


class ChosenPlan(NamedTuple):
    """With the times of both cluster bases and of the couplings, by the cost model."""

    attempt: Attempt
    scheme: Scheme
    plan: Plan
    basis_times: Float[np.ndarray, "2"]
    coupling_time: float

    @property
    def time(self) -> float:
        return self.basis_times.sum() + self.coupling_time

    @property
    def stages(self) -> int:
        return len(self.plan.couplings) + sum(len(basis.stages) for basis in self.plan.bases)


def choose_plan(
    kernel: SurveyedKernel, trees: Trees, options: Options, attempt: Attempt, blocks: Blocks | None
) -> ChosenPlan | None:
    """`None` if no block is worth interpolating."""
    first = _pack(attempt, choose_scheme(kernel, trees, options, attempt, blocks))
    if first is None or options.follows_paper:
        return first
    estimate = first.scheme.time
    if first.time < max(MISJUDGED_FACTOR * estimate, estimate + MISJUDGED_TIME):
        return first

    excess = first.basis_times.sum() / max(estimate - first.coupling_time, estimate / 10)
    x, y = np.where(first.basis_times > 0, excess, 1) * attempt.basis_factors
    attempt = dataclasses.replace(attempt, basis_factors=(x, y))
    second = _pack(attempt, choose_scheme(kernel, trees, options, attempt))
    if second is None:
        return first
    overhead = stage_overhead(min(first.time, second.time))
    return min(first, second, key=lambda chosen: chosen.time + chosen.stages * overhead)


def _pack(attempt: Attempt, scheme: Scheme) -> ChosenPlan | None:
    if not scheme.groups:
        return None
    plan, costs = pack_scheme(scheme), scheme.problem.costs
    basis_times = [
        sum(costs.packed_stage(plan, side, stage) for stage in basis.stages)
        for side, basis in enumerate(plan.bases)
    ]
    coupling_time = sum(costs.packed_coupling(plan, stage) for stage in plan.couplings)
    return ChosenPlan(attempt, scheme, plan, np.array(basis_times), coupling_time)
