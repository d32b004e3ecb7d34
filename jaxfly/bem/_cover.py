"""The quadrature points of all triangles, in pieces of equal size.

Most triangles have the common rule, which is one piece. A wide one has as many as it needs.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._toolkit import expand, pytree
from ._rules import gauss, triangle_rule


class Faces(NamedTuple):
    """Parts of triangles with a Gauss rule each, sorted by triangle. See `Patches` for `shape`."""

    triangle: Int[np.ndarray, " k"]
    shape: Float[np.ndarray, "k 5 2"]
    orders: Int[np.ndarray, "k 2"]


@pytree
class Cover:
    """A point is two coordinates along its triangle's edges, and a weight. Padding weighs zero."""

    first: Int[Array, " n+1"]  # the first piece of each triangle
    triangle: Int[Array, " pieces"]
    rule: Float[Array, "pieces size 3"]

    def points(self, corners: Float[Array, "n 3 3"]) -> Float[Array, "pieces size 4"]:
        """Positions, then weights that sum to 1 on each triangle."""
        p, rule = corners[self.triangle, None], self.rule.astype(corners.dtype)
        offsets = sum(rule[..., k, None] * (p[:, :, k + 1] - p[:, :, 0]) for k in (0, 1))
        return jnp.concatenate([p[:, :, 0] + offsets, rule[..., 2:]], axis=2)


def cover(n: int, size: int, faces: Faces | None = None) -> Cover:
    """The rule of `size` points on each of `n` triangles, but for those that `faces` make up."""
    pieces = np.ones(n, int)
    if faces is not None:
        counts = faces.orders.prod(1)
        totals = np.bincount(faces.triangle, counts, n).astype(int)
        pieces = np.maximum(-(-totals // size), 1)
    first, triangle = np.append(0, np.cumsum(pieces)), np.repeat(np.arange(n), pieces)
    at, weights = triangle_rule(size)
    rule = np.tile(np.column_stack([at[:, 1:], weights]), (len(triangle), 1, 1))
    if faces is not None:
        rule[totals[triangle] > 0, :, 2] = 0
        slots = expand(first[:-1] * size, totals)[1]
        rule.reshape(-1, 3)[slots] = _face_points(faces)
    return Cover(first.astype(np.int32), triangle.astype(np.int32), rule)  # type: ignore[arg-type]


def _face_points(faces: Faces) -> Float[np.ndarray, "points 3"]:
    face, k = expand(np.zeros_like(faces.triangle), faces.orders.prod(1))
    orders, c = faces.orders[face], faces.shape[face]
    index, found = np.divmod(k, orders[:, 1]), np.zeros((2, 2, len(k), 1))
    for axis, q in itertools.product((0, 1), np.unique(faces.orders).tolist()):
        some = orders[:, axis] == q  # the measure grows in proportion to the first axis
        found[axis][:, some, 0] = np.array(gauss(q, 1 - axis))[:, index[axis][some]]
    (u, wu), (v, wv) = found
    at = c[:, 0] + c[:, 1] * u + c[:, 2] * v + c[:, 3] * u * v
    return np.hstack([at, wu * wv * c[:, 4, 1:]])
