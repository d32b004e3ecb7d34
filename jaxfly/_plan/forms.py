"""Chooses the blocks again where their cluster bases came out far dearer than was estimated.

A round is priced before its bases exist, as if their orders stayed the same down to the points.
They may grow tenfold, above all where a side has more axes than its partner.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .. import _tunables as tune
from .._apply.tables import Plan
from .choose import Scheme, choose
from .cost import stage_overhead
from .pack import pack
from .problem import Settings, Surveyed
from .trees import Forest


class Form(NamedTuple):
    """With the times of both cluster bases and of the couplings, by the cost model."""

    scheme: Scheme
    plan: Plan
    times: np.ndarray
    stages: int

    @staticmethod
    def of(scheme: Scheme) -> "Form":
        plan, costs = pack(scheme), scheme.problem.costs
        parts = [(0, plan.bases[0].stages), (1, plan.bases[1].stages), (0, plan.couplings)]
        times = [sum(costs.packed(plan, side, v) for v in stages) for side, stages in parts]
        return Form(scheme, plan, np.array(times), sum(len(stages) for _, stages in parts))


def cheapest_form(kernel: Surveyed, forest: Forest, settings: Settings, scheme: Scheme) -> Form:
    """The packed `scheme`, or another that is quicker."""
    forms = [Form.of(scheme)]
    while len(forms) < tune.FORMS and not settings.by_the_paper:
        last, least = forms[-1], min(form.times.sum() for form in forms)
        excess = last.times[:2].sum() / max(last.scheme.time - last.times[2], last.scheme.time / 10)
        if least < max(
            tune.MISJUDGED ** len(forms) * last.scheme.time, last.scheme.time + tune.SECOND_LOOK
        ):
            break
        x, y = np.where(last.times[:2] > 0, excess, 1) * settings.dearer
        settings = dataclasses.replace(settings, dearer=(x, y))
        if not (scheme := choose(kernel, forest, settings)).rounds:
            break
        forms.append(Form.of(scheme))
    overhead = stage_overhead(min(form.times.sum() for form in forms))
    return min(forms, key=lambda form: form.times.sum() + form.stages * overhead)
