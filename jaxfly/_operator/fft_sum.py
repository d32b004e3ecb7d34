"""A kernel sum whose plan is an FFT plan."""

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from .._apply.engine import Factor
from .._apply.measurement import measure
from .._apply.platform import CPU, Platform
from .._apply.primitive import Form, Operands, evaluate
from .._apply.tables import Precision
from .._base.host import on_host, on_one_host
from .._base.programs import compiled
from .._base.pytree import pytree
from .._base.sealed import as_numpy
from .._fft.check import FftCheck, FftTables, Residuals, measure_orders
from .._fft.engine import FftEngine
from .._fft.tables import FftPlan, Sample
from .._kernel.kernel import Formula
from .._measure import check
from .._measure.check import Accuracy, Baseline
from .._measure.survey import NotFinite, Points, Survey, survey_kernel
from .fft_structure import FftStructure
from .kernel_sum import KernelSum
from .matrix import Vectors
from .structure import Structure

# `replan` makes a new plan if the rank has grown by more than this factor.
OUTGROWN = 2


@pytree
class FftSum(KernelSum):
    plan: FftPlan = None  # type: ignore[assignment]
    tables: FftTables = None  # type: ignore[assignment]

    @property
    def mesh(self) -> jax.sharding.Mesh | None:
        return self.plan.mesh

    def multiply(self, f: Vectors, transpose: bool, platform: Platform | None = None) -> Vectors:
        form = Form(self.lift(self.wide), self.wide, engine=FftEngine, platform=platform)
        return self._evaluate(form, jax.tree.map(jnp.asarray, self.plan), f, transpose)

    def _evaluate_on_mesh(self, form: Form, operands: Operands) -> Factor:
        """Each device takes some of the free points. All of them transform the whole grid."""
        mesh, side = self.mesh, int(operands.factors[0] is not None)
        assert mesh is not None
        free = 1 - self.plan.sample.side
        order = jnp.pad(self.plan.order, (0, -len(self.plan.order) % mesh.size), constant_values=-1)
        spare = [(0, -self.shape[1 - side] % mesh.size), (0, 0), (0, 0)]
        factors = jax.tree.map(lambda f: jnp.pad(f, spare), operands.factors)

        def multiply_own(order: Array, operands: Operands) -> Factor:
            first, places = lax.axis_index(mesh.axis_names) * len(order), [*operands.plan.places]
            own = places[free] - first
            places[free] = jnp.where(own < len(order), own, -1)
            plan = dataclasses.replace(operands.plan, order=order, places=tuple(places))
            return evaluate(form, operands._replace(plan=plan))[None]

        split = PartitionSpec(mesh.axis_names)
        specs = split, PartitionSpec()
        run = jax.shard_map(
            multiply_own, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return run(order, operands._replace(factors=factors)).sum(0)[: self.shape[side]]

    def _divide_plan(self, mesh: jax.sharding.Mesh) -> FftPlan:  # type: ignore[override]
        return dataclasses.replace(self.plan, mesh=mesh)

    def estimate_accuracy(self) -> Float[Array, " fields"]:
        tables = self.tables, self.plan.sample
        own = FftCheck(**vars(self._check()))
        return measure(own, check.Operands(self.given(), self.baseline, tables))  # type: ignore[arg-type]

    def reassess(self) -> tuple[Self, Accuracy]:
        baseline = Baseline(*as_numpy(jax.tree.map(on_one_host, self.baseline)).tolist())
        if self._assessment is None:
            return self, check.combine_errors(np, baseline, [1.0], 0.0, 0.0)
        survey, found = self._assessment
        rounding = self.find_rounding(survey)
        errors = [own.error for own in found]
        accuracy = check.combine_errors(np, baseline, errors, rounding, survey.noise["full"])
        tables = check.with_survey(self.tables, survey)  # type: ignore[arg-type]
        return dataclasses.replace(self, tables=tables), accuracy  # type: ignore[arg-type]

    @property
    def is_outdated(self) -> bool:
        if self._assessment is None:
            return False
        return bool(self._assessment[1][0].rank > OUTGROWN * self.summary.rank)

    @functools.cached_property
    def _assessment(self) -> tuple[Survey, list[Residuals]] | None:
        """At the present values, unless the kernel is not finite there."""
        points, inputs = self.lifted(self.traced.wide.lift)
        sampler = self.make_sampler()
        try:
            survey = survey_kernel(sampler, inputs, points, self.tol)
        except NotFinite:
            return None
        sample = as_numpy(jax.tree.map(on_one_host, self.plan.sample))
        return survey, measure_on_host(sampler.formula, sample, points, survey)

    @property
    def _precision(self) -> Precision:
        return Precision(single=self.plan.sample.single)

    def _make_structure(self) -> Structure:
        lift = self.lift(wide=True)
        return FftStructure(as_numpy(self.plan), lift.formula, *self.lifted(lift))

    def index_ranges(self) -> list[tuple[str, Array, int, int]]:
        sample = self.plan.sample
        free, on_grid = self.shape[1 - sample.side], self.shape[sample.side]
        found = [("order", self.plan.order, 0, free), ("slots", self.plan.slots, -1, on_grid)]
        found.append(("fitted", sample.fitted, 0, on_grid))
        for side, size in enumerate(self.shape):
            found += [("sample", v[side], 0, size) for v in (sample.candidates, sample.probes)]
            sites = self.plan.slots.size if side == sample.side else size
            found.append(("places", self.plan.places[side], 0, sites))
        return found


def measure_on_host(
    formula: Formula, sample: Sample, points: Points, survey: Survey
) -> list[Residuals]:
    """For the kernel, and for the survey's derivative if it has one."""
    arguments = survey.arguments[:3]
    with on_host():
        given = jax.tree.map(lambda v: v * np.float64(1) if v.dtype.kind == "f" else v, sample)
        return jax.device_get(_measure(formula, given, tuple(points), arguments))


@compiled(1, xla_backend_optimization_level=1)
def _measure(formula: Formula, sample: Sample, points: tuple, arguments: tuple) -> list[Residuals]:
    return measure_orders(sample, points, arguments, formula, int(formula.differentiable), CPU)
