"""Boxes around clusters: along the coordinate axes, or turned to lie flat on a surface."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Boxes(NamedTuple):
    """The points `x` with `lo <= frame @ x <= hi`. Without a frame, `lo <= x <= hi`."""

    lo: Float[np.ndarray, "n d"]
    hi: Float[np.ndarray, "n d"]
    frame: Float[np.ndarray, "n d d"] | None = None  # orthogonal

    @property
    def centre(self) -> Float[np.ndarray, "n d"]:
        middle = (self.lo + self.hi) / 2
        return middle if self.frame is None else np.einsum("nij,ni->nj", self.frame, middle)

    @property
    def radius(self) -> Float[np.ndarray, "n d"]:
        return (self.hi - self.lo) / 2

    @property
    def diameter(self) -> Float[np.ndarray, " n"]:
        return np.linalg.norm(self.hi - self.lo, axis=1)

    @property
    def spans(self) -> Float[np.ndarray, "n axes d"]:
        """The vector from the centre to a face, along each axis."""
        frame = np.eye(self.lo.shape[1])[None] if self.frame is None else self.frame
        return self.radius[..., None] * frame

    @property
    def scale(self) -> Float[np.ndarray, "n d"]:
        return 1 / np.where(self.hi > self.lo, self.radius, 1)

    def at(self, t: Float[np.ndarray, "k #n d"]) -> Float[np.ndarray, "k n d"]:
        """Points of the cube `[-1, 1]^d`, in each box."""
        return self.centre[None] + (t.swapaxes(0, 1) @ self.spans).swapaxes(0, 1)

    def unit(self, x: Float[np.ndarray, "*k n d"]) -> Float[np.ndarray, "*k n d"]:
        """The inverse of `at`."""
        z = x if self.frame is None else np.einsum("nij,...nj->...ni", self.frame, x)
        return (z - (self.lo + self.hi) / 2) * self.scale

    def nearest(self, other: "Boxes") -> list[Float[np.ndarray, "n d"]]:
        """In the unit coordinates of each, points near each other, by projecting to and fro."""
        x = self.centre
        for _ in range(1 if self.frame is None and other.frame is None else 3):
            theirs = np.clip(other.unit(x), -1, 1)
            mine = np.clip(self.unit(other.at(theirs[None])[0]), -1, 1)
            x = self.at(mine[None])[0]
        return [mine, theirs]

    def take(self, which: Int[np.ndarray, " k"] | Bool[np.ndarray, " n"]) -> "Boxes":
        which = np.flatnonzero(which) if which.dtype == bool else which
        lo, frame = (
            self.lo.take(which, 0),
            None if self.frame is None else self.frame.take(which, 0),
        )
        return Boxes(lo, lo if self.hi is self.lo else self.hi.take(which, 0), frame)

    def hulls(self, starts: Int[np.ndarray, " k"]) -> "Boxes":
        """The bounding box of each run that begins at one of `starts` and shares one frame."""
        lo, hi = np.minimum.reduceat(self.lo, starts), np.maximum.reduceat(self.hi, starts)
        return Boxes(lo, hi, None if self.frame is None else self.frame[starts])

    def widened(self, room: Float[np.ndarray, " d"]) -> "Boxes":
        """The boxes that hold every point if it moves by `room` along the coordinate axes."""
        if not room.any():
            return self
        pad = room if self.frame is None else np.abs(self.frame) @ room
        return Boxes(self.lo - pad, self.hi + pad, self.frame)

    def turned(self, frame: Float[np.ndarray, "n d d"] | None) -> "Boxes":
        """The bounding boxes in other frames."""
        if frame is None and self.frame is None:
            return self
        new, old = (np.eye(self.lo.shape[1])[None] if f is None else f for f in (frame, self.frame))
        turn = new @ old.swapaxes(1, 2)
        centre = (turn @ (self.lo + self.hi)[..., None])[..., 0] / 2
        # The margin covers rounding, so that boxes which share a point never seem apart.
        margin = 4e-15 * np.abs(centre).max(1, keepdims=True)
        radius = (np.abs(turn) @ self.radius[..., None])[..., 0] + margin
        return Boxes(centre - radius, centre + radius, frame)

    def distance(self, other: "Boxes") -> Float[np.ndarray, " n"]:
        """Exact along the coordinate axes, and a lower bound for turned boxes."""

        def gap(a: Boxes, b: Boxes) -> np.ndarray:
            b = b.turned(a.frame)
            return np.linalg.norm(np.maximum(np.maximum(a.lo - b.hi, b.lo - a.hi), 0), axis=1)

        aligned = self.frame is None and other.frame is None
        return gap(self, other) if aligned else np.maximum(gap(self, other), gap(other, self))


def joined(boxes: Iterable[Boxes]) -> Boxes:
    fields: Any = zip(*boxes, strict=True)
    return Boxes(*(None if v[0] is None else np.concatenate(v) for v in fields))  # type: ignore[arg-type]
