"""What all cluster trees share: elements sorted so that every cluster is a range."""

import abc
import copy
import dataclasses
import functools
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from .boxes import Boxes

SMALL = 6  # clusters of at most this many elements need no deeper level
UNPARTED = 255
ROOM = 0.05  # the least thickness of a fitted box, beside its width


@dataclasses.dataclass(frozen=True)
class Elements:
    """What a tree sorts: single points, or supports that each hold `group` consecutive points.

    A block is interpolated only if its two boxes are further apart than the `clearance` of
    every element in them.
    """

    boxes: Boxes
    group: int = 1
    clearance: Float[np.ndarray, " n"] | None = None
    points: Float[np.ndarray, "points d"] | None = None  # if they are not the boxes themselves

    @functools.cached_property
    def root(self) -> Boxes:
        return self.boxes.hulls(np.zeros(1, int))

    @property
    def centres(self) -> Float[np.ndarray, "n d"]:
        return self.boxes.lo if self.boxes.lo is self.boxes.hi else self.boxes.centre

    @staticmethod
    def supports(
        corners: Float[np.ndarray, "n k d"],
        clearance: Float[np.ndarray, " n"],
        points: Float[np.ndarray, "n group d"],
    ) -> "Elements":
        boxes = Boxes(corners.min(1), corners.max(1))
        return Elements(boxes, points.shape[1], clearance, points.reshape(-1, points.shape[2]))


def expand(first: Int[np.ndarray, " n"], count: Int[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """For the ranges `first[i] : first[i] + count[i]` laid end to end: each `i`, and each value."""
    owner = np.repeat(np.arange(len(count)), count)
    return owner, np.arange(len(owner)) + (first - (np.cumsum(count) - count))[owner]


class Tree(abc.ABC):
    """`parting` gives the level at which each element of `order` parts from the next."""

    tight: bool  # boxes fit their clusters, so each child has transfer matrices of its own
    turned = False  # boxes have frames

    def __init__(
        self,
        elements: Elements,
        order: Int[np.ndarray, " n"],
        parting: Int[np.ndarray, " n-1"],
        depth: int,
    ):
        self.order, self._parting, self.depth = order, parting, depth
        self.group, self.size = elements.group, len(order)
        self.root = elements.root
        self.clearance = None if elements.clearance is None else elements.clearance[order]
        self.starts = functools.cache(self._starts)
        self.room = np.zeros(self.root.lo.shape[1])
        self._fitted = functools.cache(self._boxes)
        self._known: dict[int, Boxes] = {}  # hulls
        self.clearances = functools.cache(lambda level: self.largest(level, self.clearance))

    def with_room(self, room: Float[np.ndarray, " d"]) -> Self:
        """The same clusters, in boxes that let each point move so far along each axis."""
        tree = copy.copy(self)
        tree.room = np.maximum(self.room, room)
        return tree

    def forget(self) -> None:
        """Frees the boxes of all levels, which take several times the memory of the points."""
        self._fitted.cache_clear()
        self._known.clear()

    def hulls(self, level: int) -> Boxes:
        """The bounding boxes of the clusters."""
        return self._hulls(level).widened(self.room)

    def boxes(self, level: int) -> Boxes:
        """The boxes that hold their nodes."""
        return self._fitted(level).widened(self.room)

    @abc.abstractmethod
    def _hulls(self, level: int) -> Boxes:
        """`hulls` without room."""

    @abc.abstractmethod
    def _boxes(self, level: int) -> Boxes:
        """`boxes` without room."""

    def radix(self, level: int, deeper: int) -> tuple[int, ...] | None:
        """How many children lie along each axis of a box, if all boxes of a level are alike."""
        return None

    def _starts(self, level: int) -> Int[np.ndarray, " clusters+1"]:
        return np.flatnonzero(np.concatenate([[True], self._parting <= level, [True]]))

    @property
    def point_order(self) -> Int[np.ndarray, " points"]:
        """Like `order`, for the points that the elements hold."""
        return (self.order[:, None] * self.group + np.arange(self.group)[None]).ravel()

    def clusters(self, level: int) -> int:
        return len(self.starts(level)) - 1

    def points(self, level: int, cluster: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        starts = self.starts(level)
        return (starts[cluster + 1] - starts[cluster]) * self.group

    def level_with(self, elements: float) -> int:
        """The first level whose clusters hold at most this many elements on average."""
        clusters = (
            1 + np.cumsum(np.bincount(self._parting, minlength=UNPARTED + 1))[: self.depth + 1]
        )
        return int(np.argmax(clusters >= min(self.size / elements, clusters[-1])))

    def containing(self, level: int, element: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        return np.searchsorted(self.starts(level), element, "right") - 1

    def descendants(
        self, level: int, cluster: Int[np.ndarray, " n"], deeper: int
    ) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The first descendant of each cluster on the level `deeper`, and how many it has."""
        own, theirs = self.starts(level), self.starts(deeper)
        if len(cluster) > len(own):
            edges = np.searchsorted(theirs, own)
            return edges[cluster], edges[cluster + 1] - edges[cluster]
        first, end = (np.searchsorted(theirs, own[c]) for c in (cluster, cluster + 1))
        return first, end - first

    def largest(self, level: int, values: Any) -> Float[np.ndarray, " _"]:
        """The maximum over each cluster of values given for the sorted elements."""
        return np.maximum.reduceat(values, self.starts(level)[:-1])
