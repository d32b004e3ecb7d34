"""Splits polygons into triangles. Corners on a straight side are kept: a neighbour ends there."""

import numpy as np
from jaxtyping import Float, Int

from .._extras import required

# A fan is no good if a triangle's height is below this fraction of its length. That is above the
# rounding of a file's digits, so corners in line make no sliver.
_IN_LINE = 1e-4
# Areas agree if they differ by less than this fraction of the polygon's extent squared.
_SAME_AREA = 1e-6


def triangulate_polygons(
    vertices: Float[np.ndarray, "v 3"], polygons: Int[np.ndarray, "n k"]
) -> tuple[Int[np.ndarray, "m 3"], list[int]]:
    """The triangles, and a vertex of each polygon that crosses itself and so stays a fan."""
    size = polygons.shape[1]
    if size == 3:
        return polygons, []
    parts, crossed = [], []
    # Nearly every polygon is a fan about one of its first corners, and those go all at once.
    for apex in range(min(size, 8)):
        fans = polygons[:, _fan(np.roll(np.arange(size), -apex))]
        p = vertices[fans]
        areas, longest = _areas(p), ((np.roll(p, -1, 2) - p) ** 2).sum(3).max(2)
        normal = areas.sum(1, keepdims=True)
        least = _IN_LINE * longest * np.linalg.norm(normal, axis=2)
        fits = np.all((areas * normal).sum(2) > least, axis=1)
        parts.append(fans[fits].reshape(-1, 3))
        polygons = polygons[~fits]
    for ring in polygons:
        if (triangles := _split(vertices[ring])) is None:
            crossed.append(int(ring[0]))
        parts.append(_fan(ring) if triangles is None else ring[triangles])
    return np.concatenate(parts), crossed


def _fan(ring: Int[np.ndarray, " k"]) -> Int[np.ndarray, "k-2 3"]:
    return np.stack([np.repeat(ring[:1], len(ring[2:])), ring[1:-1], ring[2:]], 1)


def _areas(p: Float[np.ndarray, "*n 3 3"]) -> Float[np.ndarray, "*n 3"]:
    """Twice the area of each triangle, times its normal."""
    return np.cross(p[..., 1, :] - p[..., 0, :], p[..., 2, :] - p[..., 0, :])


def _split(corners: Float[np.ndarray, "k 3"]) -> Int[np.ndarray, "m 3"] | None:
    """Triangles between the corners that cover the polygon once, if there are any."""
    p = (corners - corners[0]) / (np.ptp(corners, axis=0).max() or 1)
    fan = _fan(np.arange(len(p)))
    areas = _areas(p[fan])
    normal = areas.sum(0)
    plane = np.linalg.svd(normal[None])[2][1:]
    triangles = _delaunay((p[:, None] * plane).sum(2))
    if triangles is not None and len(triangles):
        parts = _areas(p[triangles])
        signs = np.where(parts @ normal < 0, -1, 1)
        if np.linalg.norm(signs @ parts - normal) < _SAME_AREA:
            return np.where(signs[:, None] < 0, triangles[:, ::-1], triangles)
    return fan if np.abs(areas).sum() < _SAME_AREA else None


def _delaunay(points: Float[np.ndarray, "k 2"]) -> Int[np.ndarray, "m 3"] | None:
    """Constrained Delaunay, as the ear clippers of earcut and Manifold leave slivers."""
    shapely = required("shapely", "Splitting a concave polygon")
    outline = shapely.Polygon(points)
    try:
        if not outline.is_valid:  # such as one that runs out to a hole and back
            outline = shapely.make_valid(outline, method="structure", keep_collapsed=False)
        rings = shapely.get_coordinates(shapely.constrained_delaunay_triangles(outline))
    except shapely.errors.GEOSException:
        return None
    index = {(x, y): k for k, (x, y) in enumerate(points.tolist())}
    found = np.array([index.get((x, y), -1) for x, y in rings.tolist()], int)
    # A new point is one where two sides cross.
    return None if np.any(found < 0) else found.reshape(-1, 4)[:, :3]
