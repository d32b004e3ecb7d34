"""Finds the branch of a kernel that nearly all pairs take, if it is worth a loop of its own.

Without that loop, the Hankel transform takes 1.8 times as long.
"""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.host import on_host
from .._base.programs import compiled
from .._kernel.branches import Branches, Cases
from .._kernel.kernel import Formula
from .._measure.survey import Points
from .cost import count_additions

SAMPLES = 512
COMMON_SHARE = 0.9  # of the pairs must take a case
EXPENSIVE = 60  # additions; a cheaper kernel takes no longer than the rest of an entry
MAX_CONDITIONS = 12  # a kernel with more is not searched, since each is traced anew


def find_common_branch(formula: Formula, inputs: tuple, points: Points) -> Cases:
    """The cases that nearly all pairs take, where they spare work; none if that is little."""
    whole = count_additions(formula)
    if whole < EXPENSIVE:
        return ()
    branches = Branches.of(formula)
    if not 0 < len(branches.choices) <= MAX_CONDITIONS:
        return ()

    rng = np.random.default_rng(0)
    pairs = np.hstack([own[rng.integers(len(own), size=SAMPLES)] for own in points])
    with on_host():
        taken = np.asarray(_evaluate_conditions(formula, inputs, pairs))
    counts = [np.bincount(column.clip(0)) for column in taken.T]
    cases = tuple(int(v.argmax()) if v.max() > COMMON_SHARE * SAMPLES else None for v in counts)

    def work(cases: Cases) -> float:
        return count_additions(branches.kernel(cases))

    # Each fixed condition sends more tiles to the whole kernel, so it must save something.
    for k in range(len(cases)):
        without = (*cases[:k], None, *cases[k + 1 :])
        if without != cases and work(without) < work(cases) + EXPENSIVE / 10:
            cases = without
    saved = whole - work(cases)
    return cases if saved > max(EXPENSIVE, work(cases)) / 2 else ()


@compiled(1, xla_backend_optimization_level=0)
def _evaluate_conditions(
    formula: Formula, inputs: tuple, pairs: Float[Array, "n d"]
) -> Int[Array, "n conditions"]:
    return jax.vmap(Branches.of(formula).cases, (0, None))(pairs, formula.leaves(*inputs))
