"""The far field: a kernel sum on quadrature points, over the admissible blocks only."""

import dataclasses

import numpy as np

from .._toolkit import Elements, FarField, Settings, far_sum
from ._green import Layer
from ._mesh import Mesh, corners, radii
from ._rules import FarRule, rule_points

FAR_SHARE = 0.9  # of `tol`, for interpolation
# With fewer triangles, the whole matrix is stored unless that is asked against or too large.
FEWEST = 1500
# More stored entries than this, in all and in a row, are worth a slower far field.
AMPLE, AMPLE_ROW = 1.7e8, 3000


def far_field(
    mesh: Mesh, layer: Layer, kappas: list, rule: FarRule, settings: Settings
) -> FarField:
    """Trades time for memory until the near field, rows first, takes at most half of the limit."""
    n, p = len(mesh.triangles), corners(mesh)
    most, paper = settings.memory_limit / 2 / 16, settings.eta is not None
    dense = FarField(None, np.array([[[0], [n]]] * 2), (np.arange(n), np.arange(n)))
    if n < FEWEST and n * n <= most and not paper:
        return dense
    points = rule_points(p, rule.size)
    clearance = radii(mesh) * (rule.reach - paper) * (settings.degree is None)
    # The paper's boxes hold whole triangles, and its admissibility looks at them alone.
    elements = Elements.supports(p if paper else points, clearance, points)
    settings = dataclasses.replace(settings, tol=FAR_SHARE * settings.tol)
    # A stored entry is read in each apply, and its quadrature serves some 30 of them. That time is
    # tripled because memory is dearer. The cost model counts one channel, and there may be four.
    price = 3 * (2.5 + 0.05 * rule.size**2) / (2 if layer.double else 1)
    prices = [price * factor for factor in (1, 1.5, 4, 32)]
    most = np.inf if paper else min(most, max(AMPLE, AMPLE_ROW * n))
    far = far_sum(layer.kernel, elements, kappas, settings, prices, most)
    # The kernel's targets are the columns.
    return FarField(far.matrix, far.near[::-1], far.orders[::-1]) if far.matrix else dense
