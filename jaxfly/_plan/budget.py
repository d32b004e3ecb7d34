"""How long planning may take, in the cost model's nanoseconds.

Probes are counted, not timed, so that a plan is the same in every run.
"""

import dataclasses
import math

from .._measure.sampler import Sampler
from .cost import Costs, count_additions, price_entry

# Planning may take this long, and as long as one direct sum: of that, at most so much for a point.
BASE_TIME, TIME_PER_POINT = 3e9, 6e4
COMPILE_TIME = 2e8  # of one stage
LINE_TIME, ENTRIES_PER_POINT = 100, 4  # what a probe takes for each line, and for a point on it
RETRY_PROBES = 8  # the attempt after a gross miss probes about so many times more


@dataclasses.dataclass(frozen=True)
class Budget:
    """`total` is for all probes of the `sampler`, and for the stages that are to be compiled."""

    total: float
    sampler: Sampler
    entry_time: float

    @staticmethod
    def for_points(
        shape: tuple[int, int], sampler: Sampler, costs: Costs, slowness: float, is_patient: bool
    ) -> "Budget":
        """Probes take `slowness` times the model's time. A patient budget grows as much."""
        direct = min(costs.near * math.prod(shape), TIME_PER_POINT * sum(shape))
        total = (BASE_TIME + direct) * (slowness if is_patient else 1)
        entry_time = slowness * price_entry(count_additions(sampler.formula))
        return Budget(total, sampler, entry_time)

    def probe_time(self, lines: float, points: float) -> float:
        return LINE_TIME * lines + ENTRIES_PER_POINT * self.entry_time * points

    @property
    def spent(self) -> float:
        return self.probe_time(self.sampler.lines, self.sampler.points)

    @property
    def left(self) -> float:
        return self.total - self.spent

    def allows_retry(self) -> bool:
        return self.left >= RETRY_PROBES * self.spent + COMPILE_TIME
