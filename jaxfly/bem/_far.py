"""The far field: a kernel sum on quadrature points, over the admissible blocks only."""

import dataclasses

import numpy as np

from .._toolkit import Elements, FarField, NearCosts, Options, plan_far_field
from ._green import Layer
from ._mesh import Mesh, corners, radii
from ._rules import FarRule, rule_points
from ._wide import Rules

FAR_SHARE = 0.9  # of `tol`, for interpolation
# With fewer triangles, the whole matrix is stored unless that is asked against or too large.
FEWEST = 1500
# More stored entries than this, in all and in a row, are worth a slower far field.
AMPLE, AMPLE_ROW = 1.7e8, 3000


def far_field(
    mesh: Mesh,
    layer: Layer,
    kappas: list,
    rules: Rules,
    options: Options,
    margin: float,
    room: float,
) -> FarField:
    """Among the narrow triangles. The rows and columns of the wide ones join the near field."""
    narrow, (m, k) = rules.narrow, (len(rules.narrow), len(rules.wide))
    far = _stored_whole(0)
    if m:
        rest = Mesh(mesh.vertices, mesh.triangles[narrow])
        far = _among(rest, layer, kappas, rules.common, options, k * (2 * m + k), margin, room)
    # A tile takes as many passes as its longest rules need, so like goes with like.
    wide = rules.wide[np.argsort(np.diff(rules.cover.first)[rules.wide], kind="stable")]
    near = np.concatenate([far.near, [[[0, m], [m, k]], [[m, 0], [k, m + k]]]], axis=2)
    rows, columns = (np.concatenate([narrow[order], wide]) for order in far.orders)
    return FarField(far.matrix, near[:, :, near[:, 1].all(0)], (rows, columns))


def _stored_whole(n: int) -> FarField:
    return FarField(None, np.array([[[0], [n]]] * 2), (np.arange(n), np.arange(n)))


def _among(
    mesh: Mesh,
    layer: Layer,
    kappas: list,
    rule: FarRule,
    options: Options,
    taken: int,
    margin: float,
    room: float,
) -> FarField:
    """Trades time for memory until the near field, rows first, takes at most half of the limit.

    `taken` entries of it are spoken for.
    """
    n, p = len(mesh.triangles), corners(mesh)
    most, paper = options.memory_limit / 2 / 16 - taken, options.eta is not None
    dense = _stored_whole(n)
    if n < FEWEST and n * n <= most and not paper:
        return dense
    points = rule_points(p, rule.size)
    clearance = radii(mesh) * (rule.reach - paper) * (options.degree is None)
    # The paper's boxes hold whole triangles, and its admissibility looks at them alone.
    elements = Elements.supports(p if paper else points, clearance, points)
    options = dataclasses.replace(options, tol=FAR_SHARE * options.tol)
    # A stored entry is read in each apply, and its quadrature serves some 30 of them. That time is
    # doubled because memory costs more. The cost model counts one channel, and there may be four.
    price = 2 * (2.5 + 0.05 * rule.size**2) / (2 if layer.double else 1)
    prices = [price * factor for factor in (1, 1.5, 2.25, 6, 48)]
    most = np.inf if paper else min(most, max(AMPLE, AMPLE_ROW * n))
    far = plan_far_field(
        layer.kernel, elements, kappas, options, NearCosts(prices, most), margin, room
    )
    # The kernel's targets are the columns.
    return FarField(far.matrix, far.near[::-1], far.orders[::-1]) if far.matrix else dense
