"""Random choices that favour corners, with weights that make up for it.

Bands are widest, and interpolation is worst, in the corners of the domain and of each cluster.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .ranges import Indices

TIP = 0.002  # the share of points that are favoured most
_RANKED = 4096


class Odds(NamedTuple):
    """`total` is the running sum of the odds of some items, from 0."""

    total: Float[np.ndarray, " items+1"]

    @staticmethod
    def even(n: int) -> "Odds":
        return Odds(np.arange(n + 1.0))

    @staticmethod
    def of_corners(points: Float[np.ndarray, "n d"]) -> "Odds":
        """Each tenfold step from the outermost points inwards is about as likely."""
        far = np.zeros(len(points))
        for axis in points.T:
            low, high = axis.min(), axis.max()
            far -= ((axis - (low + high) / 2) / ((high - low) or 1)) ** 2
        ranked = np.sort(far[:: max(len(far) // _RANKED, 1)])
        return Odds.of(1 / (np.searchsorted(ranked, far) / len(ranked) + TIP))

    @staticmethod
    def of(odds: Float[np.ndarray, " items"]) -> "Odds":
        return Odds(np.append(0, np.cumsum(odds)))

    def of_ranges(self, low: Indices, high: Indices) -> "Odds":
        return Odds.of(self.total[high] - self.total[low])

    def draw(
        self, rng: np.random.Generator, low: Indices, high: Indices, ends: bool = False
    ) -> tuple[Indices, Float[np.ndarray, " n"]]:
        """An item of each range, and the number of items that it stands for.

        In a tree's order the `ends` of a cluster are two of its corners, so they can be favoured.
        """
        u, weight = rng.random(len(low)), np.ones(len(low))
        if ends:
            u, weight = np.sin(np.pi / 2 * u) ** 2, np.pi / 2 * np.sin(np.pi * u)
        span = self.total[high] - self.total[low]
        item = np.searchsorted(self.total, self.total[low] + u * span, "right") - 1
        item = np.clip(item, low, high - 1)
        return item, weight * span / (self.total[item + 1] - self.total[item])
