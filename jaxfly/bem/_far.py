"""The far field: a kernel sum on quadrature points, over the admissible blocks only."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._plan.boxes import Boxes
from .._plan.planner import Settings
from .._plan.tiling import Ranges
from .._plan.tree import Elements
from .._planning import Job
from .._sum import KernelSum
from ._green import Layer
from ._mesh import Mesh, corners, radii
from ._rules import FarRule, rule_points

FAR_SHARE = 0.9  # of `tol`, for interpolation
# With fewer triangles, the whole matrix is stored unless that is asked against or too large.
FEWEST = 1500
# More stored entries than this, in all and in a row, are worth a slower far field.
AMPLE, AMPLE_ROW = 1.7e8, 3000


class FarField(NamedTuple):
    """`near` has the other blocks, rows first, as ranges of `orders`."""

    matrix: KernelSum | None
    near: Ranges
    orders: tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]


def far_field(
    mesh: Mesh, layer: Layer, kappas: list, rule: FarRule, settings: Settings
) -> FarField:
    """Trades time for memory until the near field takes at most half of the limit."""
    n, p = len(mesh.triangles), corners(mesh)
    most, paper = settings.memory_limit / 2 / 16, settings.eta is not None
    dense = FarField(None, np.array([[[0], [n]]] * 2), (np.arange(n), np.arange(n)))
    if n < FEWEST and n * n <= most and not paper:
        return dense
    points = rule_points(p, rule.size).reshape(-1, 3)
    # The paper's boxes hold whole triangles, and its admissibility looks at them alone.
    held = p if paper else points.reshape(n, -1, 3)
    clearance = radii(mesh) * (rule.reach - paper) * (settings.degree is None)
    elements = Elements(Boxes(held.min(1), held.max(1)), rule.size, clearance, points)
    settings = dataclasses.replace(settings, tol=FAR_SHARE * settings.tol)
    job = Job(layer.kernel, (points, points), kappas, settings, [elements, elements])
    # A stored entry is read in each apply, and its quadrature serves some 30 of them. That time is
    # tripled because memory is dearer. The cost model counts one channel, and there may be four.
    price = 3 * (2.5 + 0.05 * rule.size**2) / (2 if layer.double else 1)
    for factor in (1, 1.5, 4, 32):
        draft = job.draft(dataclasses.replace(settings, stored_near=price * factor))
        near = draft.near // rule.size
        if paper or np.dot(*near[:, 1].astype(float)) <= min(most, max(AMPLE, AMPLE_ROW * n)):
            break
    if not draft.rounds:
        return dense
    y, x = (tree.order for tree in draft.problem.trees)
    swapped: Any = near[::-1]
    return FarField(job.built(draft), swapped, (x, y))
