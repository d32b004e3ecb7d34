"""Room in the direction of travel, for as long as it is cheap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .planner import Draft, Planner, Settings
from .survey import NotFinite, Survey

DEAREST = 1.4  # the cost of a plan with room, beside that of one without
AHEAD, FURTHEST, TRIES = 3.0, 12.0, 3  # in units of the way since the last plan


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
    for _ in range(TRIES):
        try:
            surveys = [ahead(reach * travel.theta)] if travel.theta.any() else []
            roomy = planner.with_room([reach * v for v in travel.points], surveys)
            draft = roomy.draft(settings)
            cost = max(draft.time / fresh.time, draft.plan.evaluations / fresh.plan.evaluations)
        except (NotFinite, MemoryError):
            cost = np.inf
        if cost <= DEAREST and draft.rounds:
            best = roomy, draft
            if cost > 1.05 or reach != AHEAD:
                break
            reach = FURTHEST
        elif reach == FURTHEST:
            break
        else:
            reach *= float(np.clip(0.75 * (DEAREST - 1) / max(cost - 1, 0.1), 0.1, 0.6))
    return best
