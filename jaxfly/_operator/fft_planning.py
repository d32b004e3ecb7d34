"""From the design of an FFT plan to a verified sum."""

import dataclasses
import math

import numpy as np

from .._base.info import Info
from .._base.pytree import nbytes
from .._base.sealed import seal_on_device
from .._fft.check import FftTables
from .._fft.design import Design, Designer, Unsuited, add_candidates
from .._fft.tables import Sample
from .._measure.check import FIRST_TARGET, Baseline
from .._plan.problem import require_memory
from .fft_sum import FftSum, measure_on_host
from .host_sum import HostSum
from .kernel_sum import seal_baseline
from .verification import PASS, Verifier

MAX_ATTEMPTS, MAX_ROUNDS = 4, 6
OFF_SAMPLE = 1.3  # the error on all points may be so many times that on the sample
SPECTRA = 4  # about how many arrays of the size of a group's spectra are alive at once


def make_designer(host: HostSum) -> Designer:
    return Designer(host.kernel, [(v.points, v.survey) for v in host.values], host.options)


def plan_fft(host: HostSum, verifier: Verifier, design: Design, is_careful: bool) -> FftSum:
    """Raises `Unsuited` if no attempt holds `tol`.

    Refining the sample compiles a program, so the first attempt does that only if it `is_careful`.
    """
    designer, tol = make_designer(host), host.limit
    if not designer.holds_derivative(design.sample):
        raise Unsuited("the kernel's derivative is too far from a plane wave along the grid")
    for attempt in range(MAX_ATTEMPTS):
        if attempt or is_careful:
            design = designer.complete(design.grid, _refine_sample(host, design.sample), tol)
        matrix = _make_sum(host, designer, design)
        error = verifier.measure_error(matrix)
        if error <= PASS * host.limit:
            limit = max(host.options.tol, error, host.floor)
            rounding = matrix.find_rounding(host.values[0].survey)
            baseline = seal_baseline(Baseline(error, limit, limit, design.error, 0.0, rounding))
            return dataclasses.replace(matrix, baseline=baseline).with_error(error)
        if attempt or is_careful:  # so the window is at fault
            tol /= 2
            design = design._replace(sample=_tighten(design.sample))
    raise Unsuited(f"its error stays at {error:.0e}")


def _refine_sample(host: HostSum, sample: Sample) -> Sample:
    """Adds candidates until the kernel and its derivative hold at every point."""
    limits = OFF_SAMPLE * float(sample.eps), FIRST_TARGET * host.limit
    for number in range(MAX_ROUNDS):
        found = [measure_on_host(host.sampler.formula, sample, *v[1:]) for v in host.values]
        worst = [max(own, key=lambda v: v.error) for own in zip(*found, strict=True)]
        missed = [own for own, limit in zip(worst, limits, strict=False) if own.error > limit]
        if not missed:
            return sample
        sample = add_candidates(sample, missed[0].at_points, number)
        if number >= 2:  # the error is no longer in a few points
            sample = _tighten(sample)
    raise Unsuited("at too many points the kernel is far from a plane wave along the grid")


def _tighten(sample: Sample) -> Sample:
    return dataclasses.replace(sample, eps=np.array(sample.eps / 2))


def _make_sum(host: HostSum, designer: Designer, design: Design) -> FftSum:
    """On its device, and not yet verified."""
    direct, sample, survey = host.direct, design.sample, host.values[0].survey
    spectra = design.group * math.prod(design.window.fine) * (8 if sample.single else 16)
    require_memory(nbytes((sample, direct.points)) + SPECTRA * spectra, host.options.memory_limit)

    wide, dims = not host.options.x64, host.sampler.formula.kernel.dims
    plan = seal_on_device(designer.pack(design), wide)
    tables = FftTables(survey.arguments.tangent[:-1], survey.turns, survey.arguments.mix, dims)
    tables = seal_on_device(tables, direct.can_widen)
    summary = Info(
        evaluations=design.rank * sum(sample.shape),
        nbytes=nbytes((plan, tables, direct.points)),
        tol=host.options.tol,
        levels=1,
        orders=(design.window.fine,),
        blocks=1,
        direct_blocks=0,
        precision="float32" if sample.single else "float64",
        rank=design.rank,
    )
    fields = {field.name: getattr(direct, field.name) for field in dataclasses.fields(direct)}
    fields |= {"summary": summary, "plan": plan, "tables": tables, "wide": wide}
    fields |= {"baseline": seal_baseline(Baseline(0, 1, 1)), "origin": host.make_origin(1)}
    return FftSum(**fields)
