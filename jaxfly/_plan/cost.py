"""The time of each kind of stage, in nanoseconds. It is linear in the numbers of `tune.COSTS`.

Those are fixed, not measured at run time, so that plans are reproducible.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _tunables as tune
from .._apply.tables import Coupling, Leaf, Plan, PointLevel, Transfer, padded
from .._kernel.branches import Branches, Cases
from .._kernel.elementary import VECTORISED
from .._kernel.kernel import Formula
from .._kernel.program import Mode
from .._kernel.unroll import ELEMENTWISE

Orders = Sequence[int]

# What an operation costs, in additions. Those that do not vectorise cost `_SCALAR`.
_SLOW = dict.fromkeys(VECTORISED, 25) | {"log": 20, "sqrt": 4, "rsqrt": 7, "copy": 0}
_SLOW |= {"div": 3, "exp": 15, "sin": 15, "cos": 15, "tanh": 20}
_SCALAR = 400
_SLOW |= dict.fromkeys("pow tan sinh cosh asinh acosh atanh cbrt rem".split(), _SCALAR)


def additions(operations: Sequence[str]) -> float:
    return sum(_SLOW.get(name, 1) if name in ELEMENTWISE else _SCALAR for name in operations)


class Work(NamedTuple):
    """In additions for each pair: the whole kernel, its usual branch, and its phase alone."""

    whole: float
    usual: float
    phase: float

    @staticmethod
    def of(formula: Formula, usual: Cases = ()) -> "Work":
        whole, phase = (additions(formula.program().operations(v)) for v in (False, True))
        branch = Branches.of(formula).kernel(usual) if usual else formula
        return Work(whole, additions(branch.program().operations()), phase)


@dataclasses.dataclass(frozen=True)
class Costs:
    """For all columns together. Arguments that count points or rows may be arrays."""

    kernel: float  # one entry of a coupling
    near: float  # one pair of points in the near field
    probed: float  # one entry in float64
    phase: float  # one phase factor of a leaf or a transfer
    flop: float  # one real multiply-add in a small matrix product
    start: float  # of a tile
    pole: float  # one term of the barycentric formula
    product: float  # one value of a Lagrange function
    move: float  # a value at one end of a coupling
    take: float  # a value of a parent's row
    put: float  # a value of a child's row
    copy: float  # a real number between two matrix products
    point: float  # a point of a leaf

    @staticmethod
    def of(
        work: Work,
        mode: Mode,
        single: bool,
        columns: int = 1,
        unit: Mapping[str, float] = tune.COSTS,
    ) -> "Costs":
        wide, size = (1.0, 1.0) if single else (tune.DOUBLE, tune.DOUBLE_MOVE)
        entry = unit["entry"] * (1.8 if single and mode == "full" else wide)
        scale = {"full": 1.2 * tune.DOUBLE, "single": 1.0, "split": tune.SPLIT}[mode]
        kernel, phase = (entry + unit["operation"] * scale * v for v in (work.usual, work.phase))
        phase, flop = phase + unit["factor"] * size * columns, unit["flop"] * wide**1.5 * columns
        if columns > 1:  # the kernel's values are written down, and a matrix product reads them
            kernel += 5 * unit["factor"] * size + 8 * flop
        probed = tune.DOUBLE * (unit["entry"] + 1.2 * unit["operation"] * work.whole)
        shared = unit["tile"], unit["pole"] * size, unit["product"] * size
        moves = (unit[name] * size * columns for name in ("move", "take", "put", "copy", "point"))
        return Costs(kernel, 1.4 * kernel, probed, phase, flop, *shared, *moves)

    def tile(self, m: Any, n: Any, summed: Any = None) -> Any:
        """A coupling tile of `m` by `n` slots, of which it may sum only some."""
        entries = m * (n if summed is None else summed)
        return entries * self.kernel + (m + n) * self.move + self.start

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
        sizes, work = list(coarse), math.prod(coarse) * self.take / 2
        for k in sorted(range(len(sizes)), key=lambda k: joint[k] / coarse[k]):
            sizes[k] = joint[k]
            per_sum = coarse[k] * self.flop * (1.2 if radix else 3)
            work += math.prod(sizes) * (self.copy + per_sum)
        return merged * 2 * work + math.prod(sizes) * ((merged + 0.4) * self.phase + self.put)

    def leaf_point(self, orders: Orders) -> float:
        """What a point costs in a leaf, whatever the number of directions."""
        return self.pole * sum(orders) + self.product * math.prod(orders) + self.point

    def leaf_direction(self, orders: Orders) -> float:
        return self.phase + 2 * self.copy + 4 * self.flop * math.prod(orders)

    def leaf(self, orders: Orders, points: Any, rows: Any) -> Any:
        """A cluster of `points` points with `rows` directions."""
        points = 1.1 * points + 4
        gather = rows * math.prod(orders) * self.take * (1 + points / 256)
        each = self.leaf_point(orders) + rows * self.leaf_direction(orders)
        return points * each + gather + 10 * self.start

    def turned_transfer(self, coarse: Orders, fine: Orders, merged: int, groups: Any) -> Any:
        """A leaf that ends on the nodes of a turned child."""
        nodes = padded(math.prod(fine))
        return self.leaf(coarse, nodes, merged * groups) + groups * nodes * 3 * self.put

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
        return n * self.halving(orders) + leaf + math.prod(orders) * self.put

    def packed(self, plan: Plan, side: int, stage: Coupling | Leaf | Transfer) -> float:
        """A stage of a plan on the host, in the direction that the product takes."""
        if isinstance(stage, Coupling):
            x, y = plan.ends(stage)
            summed = y.count[stage.rows[1]].mean() if isinstance(y, PointLevel) else y.grid.size
            return len(stage.rows[0]) * self.tile(x.width, y.width, summed)
        levels: Any = [plan.bases[side].levels[k] for k in stage.levels]
        orders, (tiles, merged, *_) = levels[0].grid.orders, stage.parents.shape
        if isinstance(stage, Leaf):
            points = (levels[1].width - 4) / 1.1  # `leaf` adds the padding
            time = tiles * self.leaf(orders, points, stage.parents[0].size)
        else:
            radix, fine = stage.radix if stage.matrices is None else None, levels[1].grid.orders
            time = tiles * self.transfer(orders, fine, radix, merged)
        return time * (1, tune.UPWARD)[side]


def stage_overhead(total: float) -> float:
    """What a further stage must save of an apply's `total` time to be worth compiling."""
    return tune.STAGE + min(tune.STAGE_SHARE * total, tune.STAGE_MOST)
