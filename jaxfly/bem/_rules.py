"""Quadrature rules for triangles that are well apart, and how far apart that is."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import roots_jacobi

from ._mesh import Mesh, corners, radii

# The numbers of points on offer. Their degrees are 2, 4, 5, and from there 2 sqrt(size) - 1.
SIZES = (3, 6, 7, 16, 25, 36, 49, 64, 81, 100, 144)
# Distances between centroids, in radii, at which a rule may take over. Triangles that touch are
# at most 2 apart; beyond the last, a larger rule is cheaper than so many close pairs.
REACHES = np.arange(3, 8.1, 0.5)
# Where a rule takes over, its error may be so many times the mean that is asked for: few pairs lie
# right there, and the error falls quickly beyond.
RIM = 3

_ROOT = np.sqrt(15)
# The symmetric rules have points (a, a, 1 - 2a) in every order, with one weight for each a.
_ORBITS = {
    3: [(1 / 6, 1 / 3)],
    6: [(0.445948490915965, 0.223381589678011), (0.091576213509771, 0.109951743655322)],
    7: [((6 + s * _ROOT) / 21, (155 + s * _ROOT) / 1200) for s in (-1, 1)],
}


@functools.cache
def gauss(order: int, left: int = 0, right: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1] for the weight function `t^left (1 - t)^right`."""
    nodes, weights = roots_jacobi(order, right, left)
    return (nodes + 1) / 2, weights / 2 ** (left + right + 1)


@functools.cache
def triangle_rule(size: int) -> tuple[Float[np.ndarray, "size 3"], Float[np.ndarray, " size"]]:
    """Barycentric coordinates, and weights that sum to 1."""
    if size in _ORBITS:
        points = [a + (1 - 3 * a) * np.eye(3) for a, _ in _ORBITS[size]]
        weights = [np.full(3, w) for _, w in _ORBITS[size]]
        if size == 7:
            points, weights = [*points, np.full((1, 3), 1 / 3)], [*weights, np.array([9 / 40])]
        return np.concatenate(points), np.concatenate(weights)
    (s, ws), (t, wt) = gauss(round(size**0.5), 1), gauss(round(size**0.5))
    s, t = (v.ravel() for v in np.meshgrid(s, t, indexing="ij"))
    return np.stack([1 - s, s * (1 - t), s * t], axis=1), 2 * np.outer(ws, wt).ravel()


def wave_error(order: int, turn: np.ndarray) -> np.ndarray:
    """A bound on the error of a Gauss rule for a wave that turns by so many radians along it."""
    constant = 4 * math.lgamma(order + 1) - math.log(2 * order + 1) - 3 * math.lgamma(2 * order + 1)
    return (math.exp(constant / (2 * order)) * turn) ** (2 * order)


def rule_points(p: Any, size: int) -> Any:
    """The points `(n, size, 3)` on triangles with corners `p`, in NumPy or JAX."""
    at = triangle_rule(size)[0].astype(p.dtype)
    return p[:, None, 0] + sum(at[None, :, k, None] * (p[:, k] - p[:, 0])[:, None] for k in (1, 2))


def finer(size: int) -> int:
    """A rule that is good enough to judge this one."""
    return {3: 7, 6: 16}.get(size) or (int(size**0.5) + 2) ** 2


@dataclasses.dataclass(frozen=True)
class FarRule:
    """`size` points serve if centroids are `reach` times the larger radius apart."""

    size: int
    reach: float


def far_rule(mesh: Mesh, wavenumber: float, power: int, eps: float) -> FarRule:
    """The smallest rule with a mean error below `eps`, for plane waves and for `r^-power`."""
    rng, areas = np.random.default_rng(0), mesh.areas
    some = rng.choice(len(areas), 512, p=areas / areas.sum())
    p, radius = corners(mesh)[some] - mesh.centres[some, None], radii(mesh)[some, None]
    anywhere = rng.standard_normal((len(some), 3))
    in_plane = np.cross(anywhere, mesh.normals[some])
    anywhere, in_plane = (v / np.linalg.norm(v, axis=1)[:, None] for v in (anywhere, in_plane))

    def means(size: int) -> np.ndarray:
        x = rule_points(p, size)
        wave = np.exp(1j * wavenumber * np.einsum("tqd,td->tq", x, anywhere))
        distance = [
            np.linalg.norm(x / (d * radius[..., None]) - in_plane[:, None], axis=2) for d in REACHES
        ]
        return np.array([wave, *(r**-power for r in distance)]) @ triangle_rule(size)[1]

    for size in SIZES:
        error = np.sqrt(np.mean(np.abs(means(size) - means(finer(size))) ** 2, axis=1))
        good = np.append(error[0], error[1:] / RIM) <= max(eps, 1e-14)
        if good[0] and good[-1]:
            break
    return FarRule(size, float(REACHES[np.argmax(good[1:]) if good[-1] else -1]))
