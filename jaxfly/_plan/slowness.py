"""Times a kernel, since counting its operations misses loops, callbacks and complex functions.

A time differs from run to run, and a plan should not. So the count stands unless it is far off.
"""

import timeit
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.host import on_host
from .._base.programs import compiled
from .._kernel.kernel import Formula
from .._kernel.program import Entry, How, Terms
from .._measure.sampler import POINTS_PER_SLOT, Arguments, Sampler
from .._measure.survey import Points
from .budget import ENTRIES_PER_POINT
from .cost import count_additions, price_entry

LINES, BLOCK, TRIES = 4096, 128, 3
# A time counts if it is so many times the model's, and so many nanoseconds for an entry.
FAR_OFF, SLOW_ENTRY = 8, 200


class Slowness(NamedTuple):
    """How many times longer things take than the cost model says. Both are powers of two.

    Attributes:
        probes: A point of a probe, which evaluates the terms of one point for every pair.
        operations: Those that a product runs for every pair.
    """

    probes: float = 1.0
    operations: float = 1.0


def measure_slowness(sampler: Sampler, arguments: Arguments, points: Points) -> Slowness:
    rng, formula = np.random.default_rng(0), sampler.formula
    x, y = (own[rng.integers(len(own), size=LINES)].T for own in points)
    additions = count_additions(formula)
    counted = price_entry(additions)

    lines = np.vstack([x, y, 0 * x, 0 * y, x, y, np.ones((1, LINES))])
    t = np.zeros((POINTS_PER_SLOT, 1))
    entries = LINES * POINTS_PER_SLOT * ENTRIES_PER_POINT
    probe = _time_if_slow(lambda: sampler.evaluate_lines(arguments, lines, t), entries, counted)
    if probe is None:
        return Slowness()

    with on_host():
        inputs = arguments.theta, arguments.fixed, list[Array]()
        terms = _evaluate_terms(formula, x[:, :BLOCK, None], y[:, None, :BLOCK], inputs)
        jax.block_until_ready(_evaluate_block(formula, terms))  # compiles it
        entry = _time_if_slow(lambda: _evaluate_block(formula, terms), BLOCK**2, counted)
    operations = 1.0 if entry is None else entry / (price_entry(additions or 1) - price_entry(0))
    return Slowness._make(2.0 ** round(np.log2(v)) for v in (probe / counted, operations))


def _time_if_slow(run: Callable[[], Any], entries: int, counted: float) -> float | None:
    """The nanoseconds for each entry, or `None` if the `counted` ones may stand."""
    least = np.inf
    for _ in range(TRIES):  # other processes can only add to a time
        seconds = timeit.timeit(lambda: jax.block_until_ready(run()), number=1)
        least = min(least, 1e9 * seconds / entries)
        if least < max(FAR_OFF * counted, SLOW_ENTRY):
            return None
    return least


@compiled(1, xla_backend_optimization_level=0)
def _evaluate_terms(
    formula: Formula, x: Float[Array, "dx m 1"], y: Float[Array, "dy 1 n"], inputs: tuple
) -> Terms:
    program = formula.program()
    terms = program.terms(0, list(x), inputs, How()) | program.terms(1, list(y), inputs, How())
    return terms | program.terms(None, [], inputs, How())


@compiled(1)
def _evaluate_block(formula: Formula, terms: Terms) -> Float[Array, "m n"]:
    entry: Entry = formula.program().entries((BLOCK, BLOCK), terms, How())
    return sum(entry.real + entry.imag, entry.phase)
