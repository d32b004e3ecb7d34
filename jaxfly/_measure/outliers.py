"""Finds the points that have left their boxes, by one pass over all points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .backend import Backend
from .tables import CheckTables

# Distances from a box, in half widths. Their fourth powers fit float32.
INSIDE, LOST = 1e-9, 1e7


class Outliers(NamedTuple):
    """For each group of points and each axis, the point that lies furthest outside its box.

    Attributes:
        weight: For how many points it stands; 0 if the whole group is inside.
        is_lost: It is so far away that its row or column counts as wholly wrong.
    """

    point: Int[Any, " n"]
    segment: Int[Any, " n"]
    weight: Float[Any, " n"]
    is_lost: Bool[Any, " n"]


NO_OUTLIERS = Outliers(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0, bool))


def find_outliers(
    backend: Backend, tables: CheckTables, coordinates: Float[Any, "k points"]
) -> Outliers:
    # The points lie on the last axis, since a TPU pads a short one to 128.
    xp, k = backend.xp, len(coordinates)
    groups, size = tables.segment.shape
    places = tables.segment[:, None] * k + xp.arange(k, dtype=np.int32)[None, :, None]

    def box_row(j: int) -> Float[Any, "groups k size"]:
        return backend.take(jax.tree.map(lambda v: v[j].ravel(), tables.boxes), places)

    t = box_row(k)
    for j in range(k):
        t = t + box_row(j) * coordinates[j].reshape(groups, 1, size)
    t = xp.abs(t)
    distance = xp.where(t < box_row(k + 1), xp.clip(t - 1, INSIDE, LOST / 10), LOST)

    # The squared error grows like the fourth power of the distance at first.
    power = xp.square(xp.square(distance.astype(np.float32)))
    labels = [xp.arange(groups * size, dtype=np.int32), tables.segment]
    labels = [xp.broadcast_to(v.reshape(groups, 1, size), power.shape) for v in labels]
    total, largest, point, segment = (v.ravel() for v in backend.find_largest(power, labels))
    count = xp.where(largest > (30 * INSIDE) ** 4, total / largest, 0)
    return Outliers(point, segment, count, largest > LOST**4 / 2)


def count_new_coincidences(
    backend: Backend, tables: CheckTables, points: Sequence[Float[Any, "n d"]]
) -> Int[Any, ""]:
    """How many sources have come to lie on a target. A table of hashes finds nearly all."""
    xp, (x, y) = backend.xp, points
    bits = len(x).bit_length() + 3

    def hash_points(own: Float[Any, "n d"]) -> Int[Any, " n"]:
        words = xp.where(own == 0, 0, own).astype(np.float32).view(np.uint32)  # -0 equals 0
        total = sum(words[:, j] * np.uint32(2654435761 + 8 * j) for j in range(own.shape[1]))
        return (total >> np.uint32(32 - bits)).astype(np.int32)

    targets = backend.put(1 << bits, hash_points(x), xp.arange(len(x), dtype=np.int32))
    is_on_target = xp.all(x[targets[hash_points(y)]] == y, axis=1)
    return xp.sum(is_on_target & xp.logical_not(tables.coincident))
