"""For `replan`: a new plan leaves room for the values to move on as they have since the last."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._cluster.tree import Tree
from .._measure.survey import NotFinite, Survey
from .kernel import SurveyedKernel
from .options import Attempt, Options
from .scheme import Blocks, choose_blocks
from .trees import Trees

DISTANCE = 3.0  # how far to look, in units of the move since the last plan
# That is shortened until the rank of the whole matrix grows by this factor at most, and until
# boxes of some 64 points grow by this share of their width.
RANK_GROWTH, BOX_GROWTH = 1.5, 0.1
FLAT_BAND = 5.0  # radians; a band this wide doubles the nodes along an axis
MAX_SLOWDOWN = 1.4  # of a product; beyond this the plan gets no room


class Move(NamedTuple):
    """Since the last plan: the change of `theta`, and the largest move along each axis."""

    theta: Float[np.ndarray, " p"]
    points: list[Float[np.ndarray, " d"]]


def look_ahead(
    kernel: SurveyedKernel,
    trees: Trees,
    options: Options,
    move: Move | None,
    survey_after: Callable[[Float[np.ndarray, " p"]], Survey],
) -> tuple[SurveyedKernel, Trees, Blocks | None]:
    """The kernel with the values ahead, the trees with room, and their blocks if known already."""
    if move is None or not any(map(np.any, [move.theta, *move.points])):
        return kernel, trees, None
    tight = choose_blocks(kernel, trees, options, Attempt())
    if not tight.partition.groups:
        return kernel, trees, tight

    room = [_choose_room(*v) for v in zip(tight.problem.trees, move.points, strict=True)]
    wider = trees._replace(candidates=[tight.problem.trees]).with_room(room)
    try:
        ahead = _add_values_ahead(kernel, move.theta, survey_after)
        roomy = choose_blocks(ahead, wider, options, Attempt(), like=tight.partition.groups)
    except (NotFinite, MemoryError):
        return kernel, trees, tight
    if not roomy.partition.groups or roomy.partition.time > MAX_SLOWDOWN * tight.partition.time:
        return kernel, trees, tight
    return dataclasses.replace(ahead, probed=ahead.surveys), wider, roomy


def _choose_room(tree: Tree, move: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
    """Along an axis on which the points are flat, any room costs the same one or two nodes."""
    radius = np.median(tree.hulls(tree.level_with(64)).diameter) / 2 * _aspect(tree)
    return np.where(radius > 0, np.minimum(DISTANCE * move, BOX_GROWTH * radius), DISTANCE * move)


def _aspect(tree: Tree) -> Float[np.ndarray, " d"]:
    radius = tree.root.radius[0]
    return radius / (np.linalg.norm(radius) or 1)


def _add_values_ahead(
    kernel: SurveyedKernel,
    step: Float[np.ndarray, " p"],
    survey_after: Callable[[Float[np.ndarray, " p"]], Survey],
) -> SurveyedKernel:
    if not step.any():
        return kernel
    now, far = kernel.surveys[0], survey_after(DISTANCE * step)
    if (share := _find_affordable_share(now, far)) < 1:
        far = survey_after(share * DISTANCE * step)
    surveys = [*kernel.surveys, far]
    # If the far end is the harder one, probes need only that: verifying sees the present values.
    is_harder = np.all(_bandwidths(far) > _bandwidths(now)) and now.nearby_theta is None
    return dataclasses.replace(kernel, surveys=surveys, probed=[far] if is_harder else surveys)


def _find_affordable_share(now: Survey, far: Survey) -> float:
    """Of the way from `now` to `far`, as the bandwidths grow along it."""
    shares = np.linspace(0, 1, 201)
    ranks = [
        np.prod(FLAT_BAND + start + shares[:, None] * (end - start), axis=1)
        for start, end in zip(now.variation, far.variation, strict=True)
    ]
    rank = np.minimum(*ranks)
    return float(shares[1 + np.count_nonzero(rank[2:] <= RANK_GROWTH * rank[0])])


def _bandwidths(survey: Survey) -> Float[np.ndarray, " axes"]:
    """Of the axes that are not flat."""
    every = np.concatenate(survey.variation)
    return every[every > 0]
