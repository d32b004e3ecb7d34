"""What the parts of the planner share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .cost import Costs, Orders
from .interpolation import Scheme
from .probe import FEW_LINES, Probe
from .tree import Tree, expand

Levels = tuple[int, int]


class Pairs(NamedTuple):
    """Pairs of a target cluster and a source cluster, each on one level of its tree."""

    levels: Levels
    clusters: Int[np.ndarray, "2 n"]

    @property
    def n(self) -> int:
        return self.clusters.shape[1]

    def take(self, which: np.ndarray) -> "Pairs":
        return Pairs(self.levels, self.clusters[:, which])


ROOT = Pairs((0, 0), np.zeros((2, 1), int))


class Round(NamedTuple):
    """Blocks that share a coupling stage. A side without orders takes part with its points."""

    pairs: Pairs
    orders: tuple[Orders | None, Orders | None]


class Partition(NamedTuple):
    """Together these hold every pair of elements once."""

    rounds: list[Round]
    near: list[Pairs]
    smooth: bool = False  # interpolation converged on every pair


@dataclasses.dataclass(frozen=True)
class Problem:
    """`rough` marks sorted elements that no interpolated block may hold."""

    trees: tuple[Tree, Tree]
    probe: Probe
    scheme: Callable[[int], Scheme]
    costs: Costs
    memory_limit: float
    line_budget: int = 60_000  # for each axis, in one check of a whole table
    rough: tuple[Bool[np.ndarray, " M"], Bool[np.ndarray, " N"]] | None = None
    smooth: bool = False  # the kernel is smooth throughout, so a sample of rows stands for all

    def points(self, pairs: Pairs) -> Int[np.ndarray, "2 n"]:
        return np.stack([t.points(a, c) for t, a, c in zip(self.trees, *pairs, strict=True)])

    def refined(self, pairs: Pairs, levels: Levels) -> Pairs:
        """All pairs of descendants on deeper `levels`."""
        (first0, count0), (first1, count1) = (
            t.descendants(a, c, b) for t, a, c, b in zip(self.trees, *pairs, levels, strict=True)
        )
        self.afford(100.0 * np.dot(count0, count1.astype(float)))
        parent, k = expand(np.zeros_like(count0), count0 * count1)
        i, j = np.divmod(k, count1[parent])
        return Pairs(levels, np.stack([first0[parent] + i, first1[parent] + j]))

    def allowed(self, pairs: Pairs) -> Bool[np.ndarray, " n"]:
        """Whether a pair may be interpolated at all, however smooth the kernel looks."""
        ok, sides = np.ones(pairs.n, bool), list(zip(self.trees, *pairs, strict=True))
        if all(tree.clearance is not None for tree in self.trees):
            x, y = (tree.hulls(level).take(c) for tree, level, c in sides)
            needed = [tree.clearances(level)[c] for tree, level, c in sides]
            ok &= x.distance(y) > np.maximum(*needed)
        for rough, (tree, level, c) in zip(self.rough or (), sides, strict=False):
            ok &= ~tree.largest(level, rough)[c]
        return ok

    def lines(self, rows: int) -> int:
        """How many lines to probe for each of so many rows."""
        return max(self.line_budget // max(rows, 1) // 2 * 2, FEW_LINES)

    def needs(
        self,
        side: int,
        pairs: Pairs,
        guess: Sequence[int] | None = None,
        lines: int = FEW_LINES,
        two_sided: bool = False,
        directed: bool = True,
    ) -> Int[np.ndarray, "n d"]:
        """The orders that `side` needs for each pair. Two-sided pairs meet at their nodes."""
        own = self.trees[side].boxes(pairs.levels[side]).take(pairs.clusters[side])
        tree, level, clusters = (
            self.trees[1 - side],
            pairs.levels[1 - side],
            pairs.clusters[1 - side],
        )
        hulls = tree.hulls(level).take(clusters)
        other = tree.boxes(level).take(clusters) if two_sided else hulls
        return self.probe.orders(side, own, other, hulls.centre if directed else None, guess, lines)

    def afford(self, nbytes: float) -> None:
        if nbytes > self.memory_limit:
            raise MemoryError(
                f"This plan needs at least {nbytes / 1e9:.3g} GB, and `memory_limit` is "
                f"{self.memory_limit / 1e9:.3g} GB. Pass a larger `memory_limit` (in bytes), ask "
                "for less accuracy, or use `jaxfly.direct`, which needs linear memory."
            )
