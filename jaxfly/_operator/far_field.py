"""Plans only the interpolated blocks, for a caller that sums the near field by itself."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, PyTree

from .._cluster.ranges import Ranges
from .._cluster.tree import Elements
from .._kernel.kernel import Kernel
from .._plan.options import Attempt, Options
from .._plan.pack import pack_scheme
from .._plan.scheme import choose_scheme
from .._plan.trees import build_trees
from .host_sum import HostSum
from .kernel_sum import KernelSum, direct_sum
from .verification import estimate_plan, finish_sum, make_sum


class FarField(NamedTuple):
    """The interpolated blocks, if any. `near` has the others, as ranges of elements in `orders`."""

    matrix: KernelSum | None
    near: Ranges
    orders: tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]


class NearCosts(NamedTuple):
    """A pair of elements in the near field has the first of `costs` that leaves `most` pairs."""

    costs: Sequence[float]
    most: float


def plan_far_field(
    kernel: Kernel,
    elements: Elements,
    values: Sequence[PyTree],
    options: Options,
    near_costs: NearCosts,
    margin: float,
    room: float,
) -> FarField:
    """Among `elements`, which may move by `room`. The caller verifies the whole product."""
    assert elements.points is not None
    direct = direct_sum(kernel, (elements.points,) * 2, values[0])
    # The caller derives the points in its own precision, so there are no digits to keep.
    host = HostSum(dataclasses.replace(direct, options=options), values[1:], can_widen=False)
    trees = build_trees(host.kernel, [elements] * 2, options)
    trees = trees.with_room([np.full(d, room) for d in kernel.dims])
    for cost in near_costs.costs:
        scheme = choose_scheme(host.kernel, trees, options, Attempt(near_cost=cost).tighten(margin))
        near = scheme.near // elements.group
        if np.dot(*near[:, 1].astype(float)) <= near_costs.most:
            break
    x, y = (tree.order for tree in scheme.problem.trees)
    if not scheme.groups:
        return FarField(None, near, (x, y))
    estimate = estimate_plan(host, pack_scheme(scheme, with_near_field=False))
    matrix = dataclasses.replace(make_sum(host, scheme, estimate, 0), digits=None)
    return FarField(finish_sum(host, matrix, estimate.values, estimate), near, (x, y))
