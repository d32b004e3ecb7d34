"""Room in the direction of travel, for as long as it is cheap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .planner import Draft, Planner, Settings
from .survey import NotFinite, Survey

# Beside a plan without room: the most time by the cost model, and the most evaluations.
DEAREST, MOST_WORK = 1.45, 1.5
AHEAD, FURTHEST, TRIES = 3.0, 12.0, 3  # in units of the way since the last plan
WIDER = 1.55  # the first try lets the kernel's rank grow so much at most
FLAT = 5.0  # radians; a band this wide doubles the nodes along an axis


class Travel(NamedTuple):
    """Since the last plan: the change of `theta`, and the largest move along each axis."""

    theta: Float[np.ndarray, " p"]
    points: list[Float[np.ndarray, " d"]]


def roomiest(
    planner: Planner, settings: Settings, travel: Travel, ahead: Callable[[np.ndarray], Survey]
) -> tuple[Planner, Draft]:
    """`ahead` surveys the kernel after a further change of `theta`."""
    fresh = planner.draft(settings)
    best, reach = (planner, fresh), AHEAD
    if not (fresh.rounds and any(map(np.any, [travel.theta, *travel.points]))):
        return best
    for attempt in range(TRIES):
        try:
            surveys = [ahead(reach * travel.theta)] if travel.theta.any() else []
            if surveys and not attempt and (part := _affordable(planner.surveys[0], *surveys)) < 1:
                reach *= part
                surveys = [ahead(reach * travel.theta)]
            roomy = planner.with_room([reach * v for v in travel.points], surveys)
            if surveys and np.all(_bandwidths(surveys[0]) > _bandwidths(planner.surveys[0])):
                # The far end is the harder one, and verifying sees the other.
                roomy.probed = surveys
            draft = roomy.draft(settings, fresh.rounds)
            work = draft.plan.evaluations / fresh.plan.evaluations
            cost = max(draft.time / fresh.time, work * DEAREST / MOST_WORK)
        except (NotFinite, MemoryError):
            cost = np.inf
        if cost <= DEAREST and draft.rounds:
            best, roomy.probed = (roomy, draft), roomy.surveys
            if cost > 1.05 or reach != AHEAD:
                break
            reach = FURTHEST
        elif reach == FURTHEST:
            break
        else:
            reach *= float(np.clip(0.8 * (DEAREST - 1) / max(cost - 1, 0.1), 0.1, 0.7))
    return best


def _affordable(now: Survey, far: Survey) -> float:
    """The part of the way on which the rank of the whole matrix grows by `WIDER` at most."""
    parts = np.linspace(0, 1, 201)[:, None]
    sides = zip(now.variation, far.variation, strict=True)
    ranks = np.min([np.prod(FLAT + a + parts * (b - a), axis=1) for a, b in sides], axis=0)
    return float(parts[1 + np.count_nonzero(ranks[2:] <= WIDER * ranks[0]), 0])


def _bandwidths(survey: Survey) -> Float[np.ndarray, " axes"]:
    """Of the axes that are not flat."""
    every = np.concatenate(survey.variation)
    return every[every > 0]
