"""A kernel sum that was planned, and that can follow its parameters and points."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._apply.watch import Drift, Start, Watch, drift
from .._base import progress
from .._base.modes import planning
from .._base.pytree import pytree, static
from .._base.sealed import as_numpy, opened, placed
from .._kernel.kernel import Kernel
from .._kernel.lift import Lift
from .._plan.planner import Settings
from .._plan.ranges import Ranges
from .._plan.room import Travel
from .._plan.survey import Points
from .._plan.tree import Elements
from .._shard.mesh import off_mesh
from .attempts import Job
from .kernel_sum import KernelSum, direct_sum, on_one_device, on_one_host

LANDMARKS = 512  # points of each side whose way is followed


class Origin(NamedTuple):
    """Where the plan was made, in its own coordinates."""

    theta: Float[Array | np.ndarray, " p"]
    landmarks: Sequence[Float[Array | np.ndarray, "LANDMARKS k"]]

    @staticmethod
    def of(points: Points, inputs: tuple, dtype: np.dtype) -> "Origin":
        some = [p[np.random.default_rng(0).integers(len(p), size=LANDMARKS)] for p in points]
        return jax.tree.map(lambda v: np.asarray(v, dtype), Origin(inputs[0], some))


@pytree
class PlannedSum(KernelSum):
    """`watch` and `origin` are sealed. `attempts` counts those that planning took."""

    watch: Watch
    origin: Origin
    attempts: Int[Array, ""]
    settings: Settings = static()

    @property
    def lift(self) -> Lift:
        return self.traced.lift

    def drift(self) -> Drift:
        return drift(self.lift, self.watch, self.points, self.inputs)

    def replanned(self) -> KernelSum:
        settings, dtype = self.settings, self.formula.dtype
        with jax.enable_x64(settings.x64), progress.shown("planning", settings.progress):
            with off_mesh():
                points = [on_one_host(p)[:n] for p, n in zip(self.points, self.shape, strict=True)]
                x, y = jax.device_put([p.astype(dtype) for p in points])
                params = jax.tree.map(on_one_device, self.params)
                direct = dataclasses.replace(self, points=(x, y), params=params, plan=None).exact()
                wide = [p.astype(float) for p in points]
                job = Job(direct, wide, [opened(params)], settings, _realised)
                now, then = Origin.of(job.lifted, job.inputs, dtype), as_numpy(self.origin)
                moves = [np.abs(a - b).max(0) for a, b in zip(now[1], then[1], strict=True)]
                # A parameter that has become complex has no direction yet.
                step = (
                    now.theta - then.theta if now.theta.size == then.theta.size else 0 * now.theta
                )
                travel = Travel(np.asarray(step, float), [v.astype(float) for v in moves])
                start = Start(*np.asarray(as_numpy(self.watch.start), float))
                is_plain = np.asarray(self.attempts) == 1 and settings.degree is None
                new = job.run(travel, start if is_plain else None)
            return new.shard(self.mesh) if self.mesh else new


def _realised(job: Job, matrix: KernelSum, watch: Watch) -> PlannedSum:
    origin = placed(Origin.of(job.lifted, job.inputs, matrix.formula.dtype))
    return PlannedSum(
        **vars(matrix),
        watch=watch,
        origin=origin,
        attempts=jax.device_put(np.int32(job.attempts)),
        settings=job.settings,
    )


def planned_sum(
    kernel: Kernel, points: Points, values: Sequence[PyTree], settings: Settings
) -> KernelSum:
    """A verified sum. `values` are the parameters, then those of `valid_for`."""
    with planning(), progress.shown("planning", settings.progress):
        return Job(direct_sum(kernel, points, values[0]), points, values, settings, _realised).run()


class FarField(NamedTuple):
    """The interpolated blocks, if any. `near` has the others, as ranges of elements in `orders`."""

    matrix: KernelSum | None
    near: Ranges
    orders: tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]


def far_sum(
    kernel: Kernel,
    elements: Elements,
    values: Sequence[PyTree],
    settings: Settings,
    prices: Sequence[float],
    most: float,
) -> FarField:
    """The far field among `elements`, for a caller that sums the near field and verifies both.

    A pair of elements in the near field has the first of `prices` that leaves at `most` so many.
    """
    assert elements.points is not None
    points = (elements.points,) * 2
    direct = direct_sum(kernel, points, values[0])
    job = Job(direct, points, values, settings, _realised, [elements, elements])
    job.planner = job.planner.with_room([np.full(d, settings.room) for d in kernel.dims])
    for price in prices:
        draft = job.draft(dataclasses.replace(settings, stored_near=price))
        near = draft.near // elements.group
        if np.dot(*near[:, 1].astype(float)) <= most:
            break
    x, y = (tree.order for tree in draft.problem.trees)
    return FarField(job.built(draft) if draft.rounds else None, near, (x, y))
