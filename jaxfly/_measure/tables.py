"""What a plan stores for the check."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from .._apply.interpolation import Rule
from .._apply.tables import Array, padded
from .._base.pytree import pytree, static

HUGE = 1e15  # stands for what is not finite; its square fits float32


class Entries(NamedTuple):
    """Sampled entries of the matrix. Each is tested in the box of one stage that it passes.

    `k` is the larger dimension of the two sides; the other side is filled up with zeros.

    Attributes:
        weight: The share of the matrix for which the entry stands.
        stages: The number of stages for which the tested one stands; 0 in the near field.
        side: The side of the box: 0 for the targets, 1 for the sources.
        directed: 1 if the stage demodulates, by the phase of the point `direction`.
        middle, radius, frame: The box holds `x` if `abs(frame @ x - middle) <= radius`.
        rule: For each axis of the box, the number of its interpolation rule.
    """

    weight: Float[Any, " n"]
    stages: Float[Any, " n"]
    side: Float[Any, " n"]
    directed: Float[Any, " n"]
    direction: Float[Any, "k n"]
    middle: Float[Any, "k n"]
    radius: Float[Any, "k n"]
    rule: Float[Any, "k n"]
    frame: Float[Any, "k k n"]

    @staticmethod
    def count_fields(k: int) -> int:
        return 4 + 4 * k + k * k

    @staticmethod
    def view(table: Float[Any, "fields n"]) -> "Entries":
        """The rows of one table, which a single gather can fetch, by name."""
        k = math.isqrt(len(table)) - 2
        numbers = [table[j] for j in range(4)]
        vectors = [table[4 + j * k : 4 + (j + 1) * k] for j in range(4)]
        frame = table[4 + 4 * k :].reshape(k, k, table.shape[1])
        return Entries._make([*numbers, *vectors, frame])


@pytree
class CheckTables:
    """Points are numbered in one list: targets, then sources, each padded to whole groups.

    A *segment* is a set of points that share all their boxes. Each segment has a few entries,
    which are tested for the outliers among its points. The fixed sample follows those entries.

    Attributes:
        segment: That of each point. Padding has an unbounded one.
        boxes: For each axis of a segment's smallest box, `t = box @ (*x, 1)` lies in [-1, 1]. The
            last row has the `t` beyond which a point may have come close to its partners.
        entries: The rows of `Entries`.
        partners: The second point of each entry.
        sample: The first point of each entry of the fixed sample.
        tangent, turns, mix: As in `Survey` and `Arguments`.
        coincident: If the kernel is finite on the pairs that it skips: the sources that have one.
        rules: Those that the entries name, by rising order.
        eps: The relative rounding error of the values on a level.
    """

    segment: Int[Array, "groups points"]
    boxes: Float[Array, "k+2 segments k"]
    entries: Float[Array, "entries fields"]
    partners: Int[Array, " entries"]
    sample: Int[Array, " sample"]
    tangent: Float[Array, " p+dx+dy"]
    turns: Float[Array, " p+dx+dy"]
    mix: Float[Array, "2 channels"]
    coincident: Bool[Array, " N"] | None
    rules: tuple[Rule, ...] = static()
    eps: float = static()
    shape: tuple[int, int] = static()
    dims: tuple[int, int] = static()

    @property
    def first_source(self) -> int:
        return padded(self.shape[0], self.segment.shape[1])

    @property
    def entries_per_segment(self) -> int:
        return (len(self.partners) - len(self.sample)) // self.boxes.shape[1]

    def join_points(self, xp: Any, points: Sequence[Any]) -> Float[Any, "k points"]:
        """The coordinates of all points, by their numbers."""
        sizes = self.first_source, self.segment.size - self.first_source
        sides = []
        for size, own in zip(sizes, points, strict=True):
            widths = [(0, max(self.dims) - own.shape[1]), (0, size - len(own))]
            sides.append(xp.pad(own.T, widths))
        return xp.concatenate(sides, 1)
