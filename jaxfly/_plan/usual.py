"""Finds the branch of a kernel that is worth a loop of its own."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .. import _tunables as tune
from .._base.host import on_host
from .._base.programs import compiled
from .._kernel.branches import Branches, Cases
from .._kernel.kernel import Formula
from .._measure.survey import Points
from .cost import additions

SAMPLES = 512


def usual_branch(formula: Formula, inputs: tuple, points: Points) -> Cases:
    """The cases that nearly all pairs take, where they spare work; none if that is little."""
    whole = additions(formula.program().operations())
    if whole < tune.DEAR or not 0 < len((branches := Branches.of(formula)).choices) <= tune.CHOICES:
        return ()
    rng = np.random.default_rng(0)
    pairs = np.hstack([own[rng.integers(len(own), size=SAMPLES)] for own in points])
    with on_host():
        counts = [np.bincount(v.clip(0)) for v in np.asarray(_cases(formula, inputs, pairs)).T]
    cases: Cases = tuple(
        int(v.argmax()) if v.max() > tune.USUAL * SAMPLES else None for v in counts
    )

    def work(cases: Cases) -> float:
        return additions(branches.kernel(cases).program().operations())

    # Each fixed choice sends more tiles to the whole kernel.
    for k in range(len(cases)):
        free = (*cases[:k], None, *cases[k + 1 :])
        if free != cases and work(free) < work(cases) + tune.DEAR / 10:
            cases = free
    return cases if whole > work(cases) + max(tune.DEAR, work(cases)) / 2 else ()


@compiled(1, xla_backend_optimization_level=0)
def _cases(formula: Formula, inputs: tuple, pairs: Float[Array, "n d"]) -> Int[Array, "n choices"]:
    return jax.vmap(Branches.of(formula).cases, (0, None))(pairs, formula.leaves(*inputs))
