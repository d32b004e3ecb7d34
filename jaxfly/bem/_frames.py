"""Lower bounds on the distance from a triangle, by its bounding rectangle."""

import numpy as np
from jaxtyping import Float, Int

BLOCK = 1 << 17  # coordinates that fit in cache


class Frames:
    """The rectangle of each triangle lies along its longest side."""

    def __init__(self, p: Float[np.ndarray, "n 3 3"]):
        self.origin, sides = p.mean((0, 1)), np.roll(p, -1, 1) - p
        along = sides[np.arange(len(p)), (sides**2).sum(2).argmax(1)]
        normal = np.cross(sides[:, 0], sides[:, 1])
        axes = np.stack([along, np.cross(normal, along), normal], axis=1)
        self.axes = axes / np.linalg.norm(axes, axis=2, keepdims=True)
        own = self.axes @ (p - self.origin).swapaxes(1, 2)
        self.low, self.high = own.min(2), own.max(2)

    def gaps(
        self, own: Int[np.ndarray, " own"], p: Float[np.ndarray, "other 3 3"]
    ) -> Float[np.ndarray, "own other"]:
        """From each of `own` to every triangle with corners `p`."""
        other, out = np.ascontiguousarray((p - self.origin).transpose(1, 2, 0)), []
        for some in np.array_split(own, len(own) * p.size // BLOCK + 1):
            at = (self.axes[some].reshape(-1, 3) @ other).reshape(3, len(some), 3, len(p))
            out.append(_gap(at, self.low[some, :, None], self.high[some, :, None]))
        return np.concatenate(out)

    def paired(
        self, own: Int[np.ndarray, " k"], p: Float[np.ndarray, "k corners 3"]
    ) -> Float[np.ndarray, " k"]:
        """From each of `own` to the hull of its row of `p`."""
        at = np.moveaxis((p - self.origin) @ self.axes[own].swapaxes(1, 2), 1, 0)
        return _gap(np.ascontiguousarray(at), self.low[own], self.high[own])


def _gap(at: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    gap = np.maximum(np.maximum(at.min(0) - high, low - at.max(0)), 0)
    return np.sqrt((gap * gap).sum(1))
