"""All that `bem`, `imaging` and `_bessel` use of the core.

A new kind of operator is a `Matrix`: a pytree that multiplies, which `operator_of` wraps. It gets
its kernel sums from `planned_sum`, or from `far_sum` if it has a near field of its own.
"""

import dataclasses
from collections.abc import Callable

from ._apply.platform import Platform, on_platform
from ._base import checks, progress
from ._base.digits import dropped, followed, restored
from ._base.dtypes import real_dtype
from ._base.host import on_one_host
from ._base.info import AccuracyWarning, Info, warn
from ._base.modes import own_rules, planning
from ._base.programs import compiled
from ._base.pytree import nbytes, pytree, static
from ._base.sealed import Bits, as_numpy, opened, placed, sealed
from ._cluster.tree import Elements, expand
from ._kernel.kernel import Kernel, Slope
from ._measure.check import Drift, Outliers
from ._measure.rows import row_error, sampled_rows
from ._operator.algebra import MEMORY_LIMIT
from ._operator.constructors import (
    butterfly,
    checked_settings,
    direct,
    helmholtz_amplitude,
    helmholtz_phase,
    in_space,
    operator_of,
    wavenumbers,
)
from ._operator.kernel_sum import KernelSum, direct_sum
from ._operator.matrix import Matrix, View, product
from ._operator.operator import Grid, Operator
from ._operator.planning import FarField, far_sum, planned_sum, replanned
from ._operator.structure import Structure
from ._plan.problem import Settings
from ._shard.mesh import off_mesh, on_each, spread

__all__ = [
    "MEMORY_LIMIT",
    "AccuracyWarning",
    "Bits",
    "Drift",
    "Elements",
    "FarField",
    "Info",
    "Kernel",
    "KernelSum",
    "Matrix",
    "Operator",
    "Platform",
    "Settings",
    "Slope",
    "Structure",
    "Outliers",
    "View",
    "as_numpy",
    "butterfly",
    "checked_settings",
    "checks",
    "compiled",
    "direct",
    "direct_sum",
    "dropped",
    "expand",
    "far_sum",
    "followed",
    "helmholtz_amplitude",
    "helmholtz_phase",
    "in_space",
    "matrix_of",
    "nbytes",
    "off_mesh",
    "on_each",
    "on_one_host",
    "on_platform",
    "opened",
    "operator_of",
    "own_rules",
    "placed",
    "planned_sum",
    "planning",
    "product",
    "progress",
    "pytree",
    "real_dtype",
    "replanned",
    "restored",
    "row_error",
    "sampled_rows",
    "sealed",
    "spread",
    "static",
    "warn",
    "wavenumbers",
    "wrapped",
]


def matrix_of(op: Operator) -> Matrix:
    """What a constructor's operator multiplies by."""
    return op._matrix


def wrapped(
    op: Operator, wrapper: Callable[[Matrix], Matrix], grids: tuple[Grid, Grid] = (None, None)
) -> Operator:
    return dataclasses.replace(op, _matrix=wrapper(op._matrix), _grids=grids)
