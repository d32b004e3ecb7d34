"""Finds the regular grid that points lie on: in any order, masked, rotated or sheared.

The grid only has to be near the points. What it misses goes into the remainder, and raises its
rank.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MOST_AXES, MOST_COORDINATES = 3, 6
NEIGHBOURS = 4096  # of a central point, among which the steps of the grid are sought
ORIGINS = 8  # from so many of them, since a mask may hide the next point
FURTHEST = 0.25  # of a point from its cell, in cells
LEAST_FILLING = 0.05  # the share of the cells that have a point


class Grid(NamedTuple):
    """No two points have the same position."""

    positions: Int[np.ndarray, "n axes"]
    shape: tuple[int, ...]

    @property
    def centred(self) -> Int[np.ndarray, "n axes"]:
        return self.positions - np.array(self.shape) // 2


def find_grid(points: Float[np.ndarray, "n d"]) -> Grid | None:
    """With as many axes as possible. Further coordinates, such as a height, may be anything."""
    coordinates = range(min(points.shape[1], MOST_COORDINATES))
    for count in range(MOST_AXES, 0, -1):
        for chosen in itertools.combinations(coordinates, count):
            if grid := _find_full_grid(points[:, chosen]):
                return grid
    return None


def _find_full_grid(points: Float[np.ndarray, "n d"]) -> Grid | None:
    """One with an axis for each coordinate."""
    white = _whiten(points)
    if white is None:
        return None
    distances = np.einsum("nd,nd->n", white, white)
    near = np.argpartition(distances, min(NEIGHBOURS, len(white)) - 1)[:NEIGHBOURS]
    near = near[np.argsort(distances[near])]
    steps = _find_steps(white[near])
    if steps is None:
        return None

    # The steps are fitted to ever more points, since their error adds up along the grid.
    origin, radius = white[near[0]], distances[near[:32]].max()
    for is_local in (True, False):
        pool = near if is_local else slice(None)
        own, own_distances = white[pool], distances[pool]
        is_complete = False
        while not is_complete:
            some = own[own_distances <= radius]
            found = (some - origin) @ np.linalg.inv(steps)
            positions = np.rint(found)
            if np.abs(found - positions).max() > FURTHEST:
                return None
            origin, steps = _fit_steps(some, positions, origin, steps)
            is_complete, radius = len(some) == len(own), 64 * radius + 1e-30

    positions = (positions - positions.min(0)).astype(np.int64)
    shape = tuple((positions.max(0) + 1).tolist())
    if LEAST_FILLING * math.prod(shape) > len(points):
        return None
    cells = np.ravel_multi_index(tuple(positions.T), shape)
    return Grid(positions, shape) if np.bincount(cells).max() == 1 else None


def _whiten(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"] | None:
    """With mean zero and unit covariance, where a grid's own axes are orthogonal."""
    some = points[np.random.default_rng(0).integers(len(points), size=NEIGHBOURS)]
    mean, extent = some.mean(0), np.ptp(some, axis=0)
    if not extent.all():
        return None
    _, sizes, axes = np.linalg.svd((some - mean) / extent, full_matrices=False)
    if sizes[-1] < 1e-5 * sizes[0]:
        return None
    return (points - mean) @ (axes.T / sizes / extent[:, None])


def _find_steps(near: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "d d"] | None:
    """The shortest independent differences, which in three dimensions or fewer span the grid."""
    differences = (near[None] - near[:ORIGINS, None]).reshape(-1, near.shape[1])
    lengths = np.linalg.norm(differences, axis=1)
    across, steps = differences, []
    for _ in range(near.shape[1]):
        is_independent = np.linalg.norm(across, axis=1) > lengths / 2
        if not is_independent.any():
            return None
        best = np.where(is_independent, lengths, np.inf).argmin()
        steps.append(differences[best])
        unit = across[best] / np.linalg.norm(across[best])
        across = across - np.outer(across @ unit, unit)
    return np.array(steps)


def _fit_steps(
    points: Float[np.ndarray, "n d"],
    positions: Float[np.ndarray, "n d"],
    origin: Float[np.ndarray, " d"],
    steps: Float[np.ndarray, "d d"],
) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]]:
    """By least squares. An axis along which these points do not spread keeps its step."""
    every = max(len(points) // NEIGHBOURS, 1) | 1
    terms = np.insert(positions[::every], 0, 1, axis=1)
    residuals = points[::every] - origin - positions[::every] @ steps
    correction = np.linalg.lstsq(terms, residuals)[0]
    return origin + correction[0], steps + correction[1:]
