"""The cost model: the time of each kind of stage, in nanoseconds.

It is linear in the numbers of `UNIT_COSTS`. Those are fixed, not measured at run time, so that
plans are reproducible.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._apply.tables import Coupling, Leaf, Plan, PointLevel, Transfer, padded
from .._kernel.branches import Branches, Cases
from .._kernel.elementary import VECTORISED
from .._kernel.kernel import Formula
from .._kernel.program import Mode
from .._kernel.unroll import ELEMENTWISE
from .devices import model_in_use

Orders = Sequence[int]

# In float32 on a two-core CPU; only the ratios matter. `python -m benchmarks.costs` fits them.
# "entry" is an entry of a coupling, "operation" each addition's worth of its kernel, and "factor"
# the use of a phase factor. The others are the fields of `Costs` with those names.
UNIT_COSTS = {
    "entry": 0.25, "operation": 0.0071, "factor": 0.21, "flop": 0.0036, "tile": 46.0, "pole": 0.11,
    "product": 0.14, "move": 1.8, "take": 1.0, "put": 2.0, "copy": 0.19, "point": 1.7,
}  # fmt: skip
# How much slower float64 makes arithmetic, and moves in memory.
DOUBLE_ARITHMETIC, DOUBLE_MOVES = 2.2, 1.5
# The same for the kernel's operations in each mode.
MODE_FACTORS = {"single": 1.0, "split": 1.3, "full": 1.2 * DOUBLE_ARITHMETIC}
# For the stages of each side. Those from the points are slower than those towards them. Without
# this, fio-1d and fourier-1d interpolate the other side and take 30 to 45% longer.
SIDE_FACTORS = 1.0, 1.25
# A further stage must save so much time, and this share of a product up to the third number, to be
# worth compiling. With a share of 0.1, sar saves two stages and its product takes 35% longer.
STAGE_TIME, STAGE_SHARE, MAX_STAGE_TIME = 6e5, 0.08, 2.5e7
# An entry of the exact sums, and each addition's worth of its kernel.
EXACT_ENTRY, EXACT_OPERATION = 2.0, 0.03

# What an operation costs, in additions. Those that do not vectorise cost `_SCALAR`.
_SCALAR = 400
_ADDITIONS = (
    dict.fromkeys(VECTORISED, 25)
    | {"copy": 0, "div": 3, "sqrt": 4, "rsqrt": 7, "exp": 15, "sin": 15, "cos": 15}
    | {"log": 20, "tanh": 20}
    | dict.fromkeys("pow tan sinh cosh asinh acosh atanh cbrt rem".split(), _SCALAR)
)


def count_additions(formula: Formula, phase_only: bool = False) -> float:
    """The work for each pair of points."""
    operations = formula.program().operations(phase_only)
    return sum(_ADDITIONS.get(name, 1) if name in ELEMENTWISE else _SCALAR for name in operations)


def price_entry(additions: float) -> float:
    """In float64."""
    operations = MODE_FACTORS["full"] * UNIT_COSTS["operation"] * additions
    return DOUBLE_ARITHMETIC * UNIT_COSTS["entry"] + operations


def estimate_exact_seconds(additions: float, entries: float) -> float:
    """On the device in use."""
    return 1e-9 * entries * (EXACT_ENTRY + EXACT_OPERATION * additions) / model_in_use().exact


def bound_butterfly_time(
    variation: Sequence[np.ndarray], shape: tuple[int, int], columns: int
) -> float:
    """A time that no butterfly beats, from the `variation` of a survey.

    It passes each point, and needs a coefficient for each half wavelength along each axis. The
    factors are below the least that the workloads of docs/performance.md have.
    """
    bands = min((2 / np.pi * own[own > np.pi / 2] for own in variation), key=np.prod)
    return columns**0.5 * (15 * sum(shape) + 15 * 4.0 ** len(bands) * min(bands.prod(), *shape))


def stage_overhead(total: float) -> float:
    """What a further stage must save of a product's `total` time to be worth compiling."""
    return STAGE_TIME + min(STAGE_SHARE * total, MAX_STAGE_TIME)


class Work(NamedTuple):
    """In additions for each pair: the whole kernel, its common branch, and its phase alone.

    `components` counts those that the values of both sides have.
    """

    whole: float
    common: float
    phase: float
    components: int = 1

    @staticmethod
    def of(formula: Formula, common_branch: Cases = (), slowness: float = 1.0) -> "Work":
        branch = Branches.of(formula).kernel(common_branch) if common_branch else formula
        counts = count_additions(formula), count_additions(branch), count_additions(formula, True)
        whole, common, phase = (slowness * count for count in counts)
        return Work(whole, common, phase, max(min(map(math.prod, formula.value_shapes)), 1))


@dataclasses.dataclass(frozen=True)
class Costs:
    """For all right-hand sides together. Arguments that count points or rows may be arrays."""

    kernel: float  # one entry of a coupling
    near: float  # one pair of points in the near field
    phase: float  # one phase factor of a leaf or a transfer
    flop: float  # one real multiply-add in a small matrix product
    tile: float  # the start of a tile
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
        unit: Mapping[str, float] = UNIT_COSTS,
    ) -> "Costs":
        arithmetic, moves = (1.0, 1.0) if single else (DOUBLE_ARITHMETIC, DOUBLE_MOVES)
        # A phase in float64 is reduced in that type, even if the rest is in float32.
        entry = unit["entry"] * (1.8 if single and mode == "full" else arithmetic)
        operation = unit["operation"] * MODE_FACTORS[mode]
        flop = unit["flop"] * arithmetic**1.5
        # Each component has a loop of its own, which evaluates the phase again.
        kernel = work.components * entry + operation * work.common
        kernel += (work.components - 1) * operation * work.phase
        if columns > 1:  # the kernel's values are written down, and a matrix product reads them
            kernel += work.components**2 * (5 * unit["factor"] * moves + 8 * flop * columns)
        columns *= work.components
        return Costs(
            kernel=kernel,
            near=1.4 * kernel,  # with the padding of its tiles
            phase=entry + operation * work.phase + unit["factor"] * moves * columns,
            flop=flop * columns,
            tile=unit["tile"],
            pole=unit["pole"] * moves,
            product=unit["product"] * moves,
            move=unit["move"] * moves * columns,
            take=unit["take"] * moves * columns,
            put=unit["put"] * moves * columns,
            copy=unit["copy"] * moves * columns,
            point=unit["point"] * moves * columns,
        )

    # Couplings.

    def coupling_tile(self, m: Any, n: Any, summed: Any = None) -> Any:
        """Of `m` by `n` slots, of which it may sum only some."""
        entries = m * (n if summed is None else summed)
        return entries * self.kernel + (m + n) * self.move + self.tile

    def small_block(self, m: Any, n: Any) -> Any:
        """What a direct block of `m` by `n` points costs beyond `near`, for being small."""
        return np.maximum(self.coupling_tile(m + 8, n + 4) - self.near * m * n, 0)

    def coupling(self, orders: Sequence[Orders | None], points: Any) -> Any:
        """Of a pair of clusters. A side without orders takes part with its points, padded."""
        m, n = (
            1.05 * np.maximum(count, 8) + 2 if own is None else padded(math.prod(own))
            for own, count in zip(orders, points, strict=True)
        )
        return self.coupling_tile(m, n)

    # Leaves and transfers.

    def leaf_point(self, orders: Orders) -> float:
        """What a point costs in a leaf, whatever the number of directions."""
        return self.pole * sum(orders) + self.product * math.prod(orders) + self.point

    def leaf_direction(self, orders: Orders) -> float:
        """What a point costs in a leaf for each direction."""
        return self.phase + 2 * self.copy + 4 * self.flop * math.prod(orders)

    def leaf(self, orders: Orders, points: Any, directions: Any) -> Any:
        """Of one cluster."""
        points = 1.1 * points + 4  # with padding
        gather = directions * math.prod(orders) * self.take * (1 + points / 256)
        each = self.leaf_point(orders) + directions * self.leaf_direction(orders)
        return points * each + gather + 10 * self.tile

    def transfer(
        self, parent: Orders, child: Orders, radix: Sequence[int] | None, merged: int
    ) -> float:
        """One tile, in which so many directions are `merged`.

        It has `radix` children along each axis. Without that, it has one child and matrices of its
        own, whose products are slower.
        """
        joint = [q * r for q, r in zip(child, radix or [1] * len(child), strict=True)]
        flop = self.flop * (1.2 if radix else 3)
        sizes, per_part = list(parent), math.prod(parent) * self.take / 2
        for axis in sorted(range(len(sizes)), key=lambda k: joint[k] / parent[k]):
            sizes[axis] = joint[axis]
            per_part += math.prod(sizes) * (self.copy + parent[axis] * flop)
        return merged * 2 * per_part + math.prod(joint) * ((merged + 0.4) * self.phase + self.put)

    def turned_transfer(self, parent: Orders, child: Orders, merged: int, groups: Any) -> Any:
        """A leaf that ends on the nodes of a turned child."""
        nodes = padded(math.prod(child))
        return self.leaf(parent, nodes, merged * groups) + groups * nodes * 3 * self.put

    # Estimates for a cluster basis that does not exist yet, as if its orders stayed the same.

    def halving(self, orders: Orders) -> float:
        """What it costs a row to halve its cluster and to pair its direction with another."""
        radix = [2, 2, *[1] * len(orders)][: len(orders)] if len(orders) > 1 else [4]
        return self.transfer(orders, orders, radix, 4) / 8  # that is two halvings of four rows

    def count_halvings(self, orders: Orders, points: Any, directions: Any) -> Any:
        """The number that minimises `n * halving + points / 2**n * leaf_direction`."""
        best = points * self.leaf_direction(orders) * np.log(2) / self.halving(orders)
        return np.log2(np.clip(best, 1, np.maximum(directions, 1)))

    def basis_row(self, orders: Orders, points: Any, directions: Any) -> Any:
        """All that one cluster and direction cost down to the points, but for `leaf_point`."""
        n = self.count_halvings(orders, points, directions)
        leaf = points / 2**n * self.leaf_direction(orders)
        return n * self.halving(orders) + leaf + math.prod(orders) * self.put

    # The stages of a packed plan on the host.

    def packed_coupling(self, plan: Plan, stage: Coupling) -> float:
        x, y = plan.ends(stage)
        summed = y.count[stage.rows[1]].mean() if isinstance(y, PointLevel) else y.grid.size
        return len(stage.rows[0]) * self.coupling_tile(x.width, y.width, summed)

    def packed_stage(self, plan: Plan, side: int, stage: Leaf | Transfer) -> float:
        parent, child = (plan.bases[side].levels[k] for k in stage.levels[:2])
        orders = parent.grid.orders  # type: ignore[union-attr]
        tiles, merged = stage.parents.shape[:2]
        if isinstance(stage, Leaf):
            points = (child.width - 4) / 1.1  # `leaf` adds the padding
            each = self.leaf(orders, points, stage.parents[0].size)
        else:
            radix = stage.radix if stage.matrices is None else None
            each = self.transfer(orders, child.grid.orders, radix, merged)  # type: ignore[union-attr]
        return tiles * each * SIDE_FACTORS[side]
