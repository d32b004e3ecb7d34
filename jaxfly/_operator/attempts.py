"""What to do differently after a plan has failed its verification."""

import dataclasses

import numpy as np

from .._measure.check import FIRST_TARGET
from .._plan.options import Attempt, InFloat64, LevelPair
from .._plan.scheme import Scheme
from .host_sum import HostSum
from .verification import GROSS, PASS, UNDERESTIMATE, Outcome

# An error within so many times the rounding floor may be rounding, which no attempt can remove.
NEAR_FLOOR = 8
# A derivative that misses its target by more than this factor is rough, and more nodes will not do.
ROUGH = 20


def revise_attempt(
    host: HostSum, attempt: Attempt, scheme: Scheme, outcome: Outcome, last: Outcome | None
) -> Attempt | None:
    """The next attempt; or `None` if this one has passed, or no other could do better."""
    tol, error = host.options.tol, outcome.error
    if host.options.degree is not None:
        return None

    if outcome.has_irregular_points:  # they go to the near field
        x, y = outcome.irregular
        if attempt.irregular:
            x, y = x | attempt.irregular[0], y | attempt.irregular[1]
        return dataclasses.replace(attempt, irregular=(x, y)).tighten(2 if last else 1)

    if error <= PASS * tol:  # the derivative gets one further attempt
        excess = outcome.estimate.first / (FIRST_TARGET * host.limit)
        has_had_it = last is not None and last.error <= PASS * tol
        return attempt.tighten(2 * excess) if 1 < excess < ROUGH and not has_had_it else None

    has_stalled = last is not None and error > last.error / 2
    if error < NEAR_FLOOR * host.floor and (host.floor > tol / 4 or has_stalled):
        return None

    # What interpolation does not explain is rounding or overflow, or else a missed feature.
    is_gross = GROSS * tol <= error < np.inf
    is_rounding = UNDERESTIMATE * outcome.estimate.values < error and not is_gross
    if is_rounding and (wider := _widen(host, scheme)):
        return dataclasses.replace(attempt, in_float64=wider)

    attempt = attempt.tighten(float(np.clip(1.5 * error / tol, 1.5, 5)))
    if error > GROSS * tol:
        attempt = dataclasses.replace(attempt, coarsest=_choose_smaller_boxes(scheme, attempt))
    return attempt


def is_over_budget(scheme: Scheme, outcome: Outcome, tol: float) -> bool:
    """Whether another attempt would take too long. After a gross miss it probes far more."""
    return GROSS * tol < outcome.error < np.inf and not scheme.problem.budget.allows_retry()


def is_acceptable(host: HostSum, outcome: Outcome) -> bool:
    """Whether the last attempt's plan is kept, though it may not have passed."""
    limit = max(host.options.tol, NEAR_FLOOR * host.floor)
    return outcome.error <= limit or host.options.degree is not None


def _widen(host: HostSum, scheme: Scheme) -> InFloat64 | None:
    """The next wider arithmetic, if there is one."""
    if not (scheme.precision.single and host.kernel.can_widen):
        return None
    has_wide_phases = scheme.precision.mode == "full" and (host.options.x64 or scheme.wide)
    if not has_wide_phases:
        return InFloat64.PHASES
    return InFloat64.EVERYTHING if host.options.x64 else None


def _choose_smaller_boxes(scheme: Scheme, attempt: Attempt) -> LevelPair:
    """Boxes a quarter as wide, in which probes see what they have missed between their points."""
    group, levels = scheme.groups[0], list(attempt.coarsest)
    for side in group.sides:
        tree = scheme.problem.trees[side]
        deeper = group.pairs.levels[side] + 2 * len(tree.room)
        levels[side] = max(levels[side], min(deeper, tree.level_with(32)))
    return levels[0], levels[1]
