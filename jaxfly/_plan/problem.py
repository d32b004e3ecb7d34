"""What the steps of the planner share: pairs of clusters, groups of blocks, and the problem."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._apply.interpolation import Rule
from .._cluster.boxes import Boxes
from .._cluster.ranges import Ranges, joined_ranges
from .._cluster.tree import Tree, expand
from .._measure.probe import MIN_LINES, Prober
from .budget import Budget
from .cost import Costs, Orders
from .options import LevelPair


class ClusterPairs(NamedTuple):
    """Pairs of a target cluster and a source cluster, each on one level of its tree."""

    levels: LevelPair
    clusters: Int[np.ndarray, "2 n"]

    @property
    def size(self) -> int:
        return self.clusters.shape[1]

    def take(self, which: np.ndarray) -> "ClusterPairs":
        return ClusterPairs(self.levels, self.clusters[:, which])

    def draw(self, count: int) -> "ClusterPairs":
        """A random sample, which is the same in every run."""
        return self.take(np.random.default_rng(0).integers(self.size, size=count))


ROOT = ClusterPairs((0, 0), np.zeros((2, 1), int))

# For each side, the nodes along each axis; or `None` if that side takes part with its points.
SideOrders = tuple[Orders | None, Orders | None]


def interpolated_sides(orders: SideOrders) -> list[int]:
    return [side for side in (0, 1) if orders[side] is not None]


class BlockGroup(NamedTuple):
    """Admissible blocks with the same levels and orders, which share one coupling stage."""

    pairs: ClusterPairs
    orders: SideOrders

    @property
    def sides(self) -> list[int]:
        return interpolated_sides(self.orders)


class Partition(NamedTuple):
    """The `groups` and the `near` field together hold every pair of elements once.

    Attributes:
        time: Of a product, by the cost model.
        is_smooth: Whether the kernel is smooth on all but a negligible share of the blocks.
    """

    groups: list[BlockGroup]
    near: list[ClusterPairs]
    time: float = 1.0
    is_smooth: bool = False


class ProbedBoxes(NamedTuple):
    """The boxes to interpolate in, the other side's boxes, and the points that demodulate."""

    own: Boxes
    other: Boxes
    directions: Float[np.ndarray, "n e"]


@dataclasses.dataclass(frozen=True)
class Problem:
    """Two trees, and the means to probe and to price their blocks.

    Attributes:
        make_rule: The nodes and weights for an order.
        total_lines: How many lines a probe of a whole level may take for each axis.
        irregular: For each side, the sorted elements that no admissible block may hold.
        basis_factors: As in `Attempt`.
        is_singular: Whether the kernel is rough at x = y.
    """

    trees: tuple[Tree, Tree]
    prober: Prober
    make_rule: Callable[[int], Rule]
    costs: Costs
    budget: Budget
    memory_limit: float
    total_lines: int
    irregular: Sequence[Bool[np.ndarray, " n"]]
    basis_factors: tuple[float, float]
    is_singular: bool

    def count_points(self, pairs: ClusterPairs) -> Int[np.ndarray, "2 n"]:
        return np.stack([self.trees[s].points(pairs.levels[s], pairs.clusters[s]) for s in (0, 1)])

    def count_entries(self, pairs: ClusterPairs) -> Float[np.ndarray, " n"]:
        return self.count_points(pairs).prod(0, dtype=float)

    def refine(self, pairs: ClusterPairs, levels: LevelPair) -> ClusterPairs:
        """All pairs of descendants on deeper `levels`."""
        (first_x, count_x), (first_y, count_y) = (
            self.trees[s].descendants(pairs.levels[s], pairs.clusters[s], levels[s]) for s in (0, 1)
        )
        self.require_memory(100.0 * np.dot(count_x, count_y.astype(float)))  # bytes for a pair
        parent, k = expand(np.zeros_like(count_x), count_x * count_y)
        i, j = np.divmod(k, count_y[parent])
        return ClusterPairs(levels, np.stack([first_x[parent] + i, first_y[parent] + j]))

    def may_interpolate(self, pairs: ClusterPairs) -> Bool[np.ndarray, " n"]:
        """Whether a pair may be admissible at all, however smooth the kernel looks."""
        allowed = np.ones(pairs.size, bool)
        sides = list(zip(self.trees, pairs.levels, pairs.clusters, strict=True))
        if all(tree.clearance is not None for tree in self.trees):
            x, y = (tree.hulls(level).take(clusters) for tree, level, clusters in sides)
            needed = [tree.clearances(level)[clusters] for tree, level, clusters in sides]
            allowed &= x.distance(y) > np.maximum(*needed)
        for irregular, (tree, level, clusters) in zip(self.irregular, sides, strict=False):
            allowed &= ~tree.largest(level, irregular)[clusters]
        return allowed

    def lines_for(self, boxes: int) -> int:
        """How many lines to probe in each of so many boxes.

        Few boxes get more, since a box may be hard for only a few percent of its partners.
        """
        return max(self.total_lines // max(boxes, 1) // 2 * 2, MIN_LINES)

    def find_orders(
        self,
        side: int,
        pairs: ClusterPairs,
        guess: Sequence[int] | None = None,
        *,
        lines: int = MIN_LINES,
        two_sided: bool = False,
        demodulate: bool = True,
        max_extra: int | None = None,
    ) -> Int[np.ndarray, "n d"]:
        """The orders that `side` needs for each pair. See `Prober.find_orders`."""
        own, other, directions = self.boxes_to_probe(side, pairs, two_sided)
        reference = directions if demodulate else None
        return self.prober.find_orders(side, own, other, reference, guess, lines, max_extra)

    def boxes_to_probe(
        self, side: int, pairs: ClusterPairs, two_sided: bool = False
    ) -> ProbedBoxes:
        """If a pair is `two_sided`, the other side takes part with nodes all over its box."""
        own = self.trees[side].boxes(pairs.levels[side]).take(pairs.clusters[side])
        tree, level = self.trees[1 - side], pairs.levels[1 - side]
        hulls = tree.hulls(level).take(pairs.clusters[1 - side])
        other = tree.boxes(level).take(pairs.clusters[1 - side]) if two_sided else hulls
        return ProbedBoxes(own, other, hulls.centre)

    def point_ranges(self, pairs: ClusterPairs) -> Ranges:
        first = [
            tree.starts(level)[clusters] * tree.group
            for tree, level, clusters in zip(self.trees, *pairs, strict=True)
        ]
        return np.stack([first, self.count_points(pairs)], axis=1)

    def join_near_field(self, near: Sequence[ClusterPairs]) -> Ranges:
        """As few large blocks."""
        ranges = np.concatenate([self.point_ranges(pairs) for pairs in near], axis=2)
        return joined_ranges(ranges, (1, 0), np.zeros(ranges.shape[2], int))[0]

    def require_memory(self, nbytes: float) -> None:
        require_memory(nbytes, self.memory_limit)


def require_memory(nbytes: float, limit: float) -> None:
    if nbytes > limit:
        raise MemoryError(
            f"This plan needs at least {nbytes / 1e9:.3g} GB, and `memory_limit` is "
            f"{limit / 1e9:.3g} GB. Pass a larger `memory_limit` (in bytes), ask for less "
            "accuracy, or use `jaxfly.direct`, which needs linear memory."
        )
