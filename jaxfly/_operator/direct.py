"""The precision of a direct sum. With x64 off it computes in float32 for as long as that holds."""

import dataclasses

from .._base.checks import is_traced
from .._measure.check import Baseline
from .kernel_sum import DIRECT_TOL, KernelSum, seal_baseline


def choose_direct_precision(matrix: KernelSum, baseline: Baseline | None = None) -> KernelSum:
    """`baseline` is for a sum with a `tol` of its own. Any other holds `DIRECT_TOL`."""
    if not min(matrix.shape) or (baseline is None and matrix.digits is None):
        return matrix
    baseline = baseline or Baseline(0.0, DIRECT_TOL, DIRECT_TOL)
    matrix = dataclasses.replace(matrix, baseline=seal_baseline(baseline), wide=False)
    if not matrix.can_widen:
        return matrix
    if is_traced(matrix):
        # The check decides when the program runs. Close pairs of a singular kernel would fail it.
        return dataclasses.replace(matrix, wide=matrix.formula.kernel.skip_coincident)
    return dataclasses.replace(matrix, wide=not matrix.estimate_rounding().holds_values)
