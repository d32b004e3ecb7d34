"""The time of each kind of stage, in nanoseconds, as measured on a two-core CPU.

The constants are fixed, so that plans are reproducible. Only their ratios matter.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._apply.tables import padded
from .._kernel.elementary import VECTORISED
from .._kernel.program import Mode
from .._kernel.unroll import ELEMENTWISE

LAUNCH = 4e4  # of one stage
PROBING = 120  # of one axis of one pair of boxes, spread over 20 applies

Orders = Sequence[int]

MOST_MERGED = 8  # directions in one transfer tile; more would only lengthen compilation
_SLOW = {"sqrt": 4, "rsqrt": 4, "div": 3, "exp": 15, "sin": 15, "cos": 15, "tanh": 20}
_SLOW |= dict.fromkeys(VECTORISED, 25) | {"log": 20}
_SCALAR = "pow tan sinh cosh asinh acosh atanh cbrt rem".split()


@dataclasses.dataclass(frozen=True)
class Costs:
    """Arguments that count points or rows may be arrays."""

    kernel: float  # one entry of a coupling
    phase: float  # one phase factor
    move: float  # reading or writing one complex number of a tile
    flop: float  # one real multiply-add in a small matrix product
    near: float  # one pair of points in the near field

    @staticmethod
    def of(operations: Sequence[str], mode: Mode, single: bool) -> "Costs":
        def weight(name: str) -> int:
            return 400 if name in _SCALAR or name not in ELEMENTWISE else _SLOW.get(name, 1)

        core = 0.018 * sum(map(weight, operations))
        wide = 1.0 if single else 2.2
        kernel = 0.36 * (1.8 if single and mode == "full" else wide)
        kernel += core * {"full": 2.6, "single": 1.0, "split": 1.3}[mode]
        return Costs(kernel, kernel, 0.9 * (1 if single else 1.5), 0.012 * wide**1.5, 1.4 * kernel)

    def tile(self, m: Any, n: Any, summed: Any = None) -> Any:
        """A coupling tile of `m` by `n` slots, of which it may sum only some."""
        return m * (n if summed is None else summed) * self.kernel + (m + n) * 4 * self.move + 30

    def small_block(self, m: Any, n: Any) -> Any:
        """What a direct block of `m` by `n` points costs beyond `near`, for being small."""
        return np.maximum(self.tile(m + 8, n + 4) - self.near * m * n, 0)

    def coupling(self, orders: Sequence[Orders | None], points: Any) -> Any:
        """A pair of clusters; a side without orders takes part with its points."""
        m, n = (
            1.05 * np.maximum(p, 8) + 2 if q is None else padded(math.prod(q))
            for q, p in zip(orders, points, strict=True)
        )
        return self.tile(m, n)

    def transfer(
        self, coarse: Orders, fine: Orders, radix: Sequence[int] | None, merged: int
    ) -> float:
        """One tile. Without a radix it has one child and matrices of its own."""
        joint = [q * r for q, r in zip(fine, radix or [1] * len(fine), strict=True)]
        sizes, work = list(coarse), math.prod(coarse) * 0.5 * self.move
        for k in sorted(range(len(sizes)), key=lambda k: joint[k] / coarse[k]):
            sizes[k] = joint[k]
            per_sum = coarse[k] * self.flop * (1.2 if radix else 3)
            work += math.prod(sizes) * (0.14 * self.move + per_sum)
        return merged * 2 * work + math.prod(sizes) * ((merged + 0.4) * self.phase + 3 * self.move)

    def nodes(self, orders: Orders) -> float:
        """The features on a cluster's nodes, which mostly cost fresh memory."""
        return math.prod(orders) * (8 + 8 * len(orders))

    def leaf_point(self, orders: Orders) -> float:
        """What a point costs in a leaf, whatever the number of directions."""
        return (0.4 * sum(orders) + 0.2 * math.prod(orders) + 8) * self.move

    def leaf_direction(self, orders: Orders) -> float:
        return self.phase + self.move + 4 * self.flop * math.prod(orders)

    def leaf(self, orders: Orders, points: Any, rows: Any) -> Any:
        """A cluster of `points` points with `rows` directions."""
        points = 1.1 * points + 4
        gather = rows * math.prod(orders) * 2 * self.move * (1 + points / 256)
        each = self.leaf_point(orders) + rows * self.leaf_direction(orders)
        return points * each + gather + 300

    def turned_transfer(self, coarse: Orders, fine: Orders, merged: int, groups: Any) -> Any:
        """A leaf that ends on the nodes of a turned child."""
        nodes = padded(math.prod(fine))
        return self.leaf(coarse, nodes, merged * groups) + groups * nodes * 10 * self.move

    def halving(self, orders: Orders) -> float:
        """What it costs a row to halve its cluster and pair its direction, at the same orders."""
        radix = [2, 2, *[1] * len(orders)][: len(orders)] if len(orders) > 1 else [4]
        return self.transfer(orders, orders, radix, 4) / 8

    def halvings(self, orders: Orders, points: Any, directions: Any) -> Any:
        """How many of those pay."""
        gain = points * self.leaf_direction(orders) * np.log(2) / self.halving(orders)
        return np.log2(np.clip(gain, 1, np.maximum(directions, 1)))

    def row(self, orders: Orders, points: Any, directions: Any) -> Any:
        """An estimate of all that a row costs on its way to the points, `leaf_point` aside."""
        n = self.halvings(orders, points, directions)
        leaf = points / 2**n * self.leaf_direction(orders)
        return n * self.halving(orders) + leaf + math.prod(orders) * 3 * self.move


def stage_overhead(total: float) -> float:
    """What a further stage must save of an apply's `total` time to be worth compiling.

    A long apply has the time for it back within a dozen calls.
    """
    return 6e5 + min(0.05 * total, 8e7)
