"""Splits polygons into triangles. Every corner is kept, since a neighbour may end there."""

import numpy as np
from jaxtyping import Float, Int

from .errors import Unreadable

# Corners are in line if they are this close to it, relative to its length. The first value is
# above the rounding of a file's digits and so avoids slivers; the second is for thin polygons.
_IN_LINE = (1e-4, 1e-12)
# What is left of a polygon has no area if it is below this fraction of the extent squared.
_NO_AREA = 1e-6


def triangulated(
    vertices: Float[np.ndarray, "v 3"], polygons: Int[np.ndarray, "n k"]
) -> Int[np.ndarray, "m 3"]:
    size = polygons.shape[1]
    if size == 3:
        return polygons
    parts = []
    # Nearly every polygon is a fan about one of its first corners, and those go all at once.
    for apex in range(min(size, 8)):
        fans = polygons[:, _fan(np.roll(np.arange(size), -apex))]
        p = vertices[fans]
        sides = np.roll(p, -1, 2) - p
        areas = np.cross(sides[:, :, 0], sides[:, :, 1])
        normal = areas.sum(1, keepdims=True)
        least = _IN_LINE[0] * (sides**2).sum(3).max(2) * np.linalg.norm(normal, axis=2)
        fits = np.all((areas * normal).sum(2) > least, axis=1)
        parts.append(fans[fits].reshape(-1, 3))
        polygons = polygons[~fits]
    return np.concatenate(parts + [ring[_split(vertices[ring])] for ring in polygons])


def _fan(ring: Int[np.ndarray, " k"]) -> Int[np.ndarray, "k-2 3"]:
    return np.stack([np.repeat(ring[:1], len(ring[2:])), ring[1:-1], ring[2:]], 1)


def _split(corners: Float[np.ndarray, "k 3"]) -> Int[np.ndarray, "m 3"]:
    p = corners - corners[0]
    normal = np.cross(p, np.roll(p, -1, 0)).sum(0)
    across = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
    axes = [axis / (np.linalg.norm(axis) or 1) for axis in (across, np.cross(normal, across))]
    z = (p * (axes[0] + 1j * axes[1])[None]).sum(1)  # in its plane, anticlockwise
    for in_line in _IN_LINE:
        ears, ring = _clipped(z, in_line)
        if len(ring) < 3:
            break
    rest = p[_fan(ring)]
    left = np.linalg.norm(np.cross(rest[:, 1] - rest[:, 0], rest[:, 2] - rest[:, 0]), axis=1).sum()
    if left > _NO_AREA * np.ptp(p, axis=0).max() ** 2:
        raise Unreadable(
            f"the outline of its polygon with a corner at {corners[0].tolist()} crosses itself",
            "Mend that face, or export the surface as triangles.",
        )
    return np.concatenate([ears, _fan(ring)])


def _clipped(z: np.ndarray, in_line: float) -> tuple[Int[np.ndarray, "m 3"], Int[np.ndarray, " r"]]:
    """Cuts off ears, the best shaped first. Gives them, and the corners that are left."""
    ring, ears = np.arange(len(z)), []
    scores, is_fresh = np.zeros(len(z)), False
    while len(ring) > 2:
        k = int(scores.argmax())
        if not scores[k]:  # a cut can also free an ear far from it
            if is_fresh:
                break
            scores, is_fresh = np.array([_score(z, j, in_line) for j in range(len(z))]), True
            continue
        scores[k], is_fresh = _score(z, k, in_line), False
        if scores[k]:
            if scores[k] < np.inf:
                ears.append(ring[[k - 1, k, (k + 1) % len(ring)]])
            z, ring, scores = (np.delete(array, k) for array in (z, ring, scores))
            for j in (k - 1, k % len(ring)):
                scores[j] = _score(z, j, in_line)
    return np.array(ears, int).reshape(-1, 3), ring


def _score(z: np.ndarray, k: int, in_line: float) -> float:
    """Zero if corner `k` is no ear, infinite if it spans nothing, else higher for a better shape."""
    a, b, c = z[k - 1], z[k], z[(k + 1) % len(z)]
    if a == b or b == c or a == c:
        return np.inf if z.any() else 0.0  # lobes that cancel leave no plane to project on
    shape = ((c - a) * (b - a).conjugate()).imag / max(abs(b - a), abs(c - b), abs(a - c)) ** 2
    if shape <= in_line:
        return 0.0
    # An outline that runs out to a hole and back passes the same point twice.
    inside = (z != a) & (z != b) & (z != c)
    for start, end in ((c, a), (a, b), (b, c)):
        inside &= ((z - start) / (end - start)).imag >= -in_line
    return 0.0 if inside.any() else float(shape)
