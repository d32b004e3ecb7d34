"""Looks ahead for `replan`: room in the direction of travel, for as long as it is cheap."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .. import _tunables as tune
from .._measure.survey import NotFinite, Survey
from .choose import blocks
from .problem import Partition, Problem, Settings, Surveyed
from .trees import Forest

TRIES = 3


class Travel(NamedTuple):
    """Since the last plan: the change of `theta`, and the largest move along each axis."""

    theta: Float[np.ndarray, " p"]
    points: list[Float[np.ndarray, " d"]]


def roomiest(
    kernel: Surveyed,
    forest: Forest,
    settings: Settings,
    travel: Travel,
    ahead: Callable[[np.ndarray], Survey],
) -> tuple[Surveyed, Forest, Problem, Partition]:
    """`ahead` surveys the kernel after a further change of `theta`."""
    problem, fresh = blocks(kernel, forest, settings)
    best, reach, now = (kernel, forest, problem, fresh), tune.AHEAD, kernel.surveys[0]
    if not (fresh.rounds and any(map(np.any, [travel.theta, *travel.points]))):
        return best
    forest = forest._replace(options=[problem.trees])
    for attempt in range(TRIES):
        try:
            far = [ahead(reach * travel.theta)] if travel.theta.any() else []
            if far and not attempt and (part := _affordable(now, *far)) < 1:
                reach *= part
                far = [ahead(reach * travel.theta)]
            surveys = [*kernel.surveys, *far]
            # If the far end is the harder one, verifying sees the other.
            is_harder = far and np.all(_bandwidths(*far) > _bandwidths(now)) and now.beside is None
            roomy = dataclasses.replace(
                kernel, surveys=surveys, probed=far if is_harder else surveys
            )
            wider = forest.with_room([reach * v for v in travel.points])
            problem, found = blocks(roomy, wider, settings, fresh.rounds)
            cost = found.time / fresh.time if found.rounds else np.inf
        except (NotFinite, MemoryError):
            cost = np.inf
        if cost <= tune.DEAREST:
            best = dataclasses.replace(roomy, probed=surveys), wider, problem, found
            if cost > 1.05 or reach != tune.AHEAD:
                break
            reach = tune.FURTHEST
        elif reach == tune.FURTHEST:
            break
        else:
            reach *= float(np.clip(0.8 * (tune.DEAREST - 1) / max(cost - 1, 0.1), 0.1, 0.7))
    return best


def _affordable(now: Survey, far: Survey) -> float:
    """The part of the way on which the rank of the whole matrix grows by `WIDER` at most."""
    parts = np.linspace(0, 1, 201)[:, None]
    sides = zip(now.variation, far.variation, strict=True)
    ranks = np.min(
        [np.prod(tune.FLAT_BAND + a + parts * (b - a), axis=1) for a, b in sides], axis=0
    )
    return float(parts[1 + np.count_nonzero(ranks[2:] <= tune.WIDER * ranks[0]), 0])


def _bandwidths(survey: Survey) -> Float[np.ndarray, " axes"]:
    """Of the axes that are not flat."""
    every = np.concatenate(survey.variation)
    return every[every > 0]
