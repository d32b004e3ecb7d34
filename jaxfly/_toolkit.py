"""All that `bem`, `imaging` and `_bessel` use of the core, beside its public names.

A new kind of operator is a `Matrix`: a pytree that multiplies. It gets its kernel sums from
`planned_sum`, or from `far_sum` if it has a near field of its own, which `stored_product` applies.
"""

from ._apply.platform import Platform, on_platform
from ._apply.stored import STORED_WIDTH, stored_product
from ._base import checks
from ._base.dtypes import real_dtype
from ._base.info import AccuracyWarning, Info
from ._base.pytree import nbytes, pytree, static
from ._kernel.kernel import Kernel, Slope
from ._operator.attempts import MEMORY_LIMIT, FarField, far_sum, planned_sum
from ._operator.constructors import (
    butterfly,
    checked_settings,
    helmholtz_amplitude,
    helmholtz_phase,
    wavenumbers,
)
from ._operator.operator import Matrix, Operator
from ._operator.structure import Structure
from ._plan.planner import Settings
from ._plan.tree import Elements, expand
from ._shard.mesh import on_each, spread

__all__ = [
    "MEMORY_LIMIT",
    "STORED_WIDTH",
    "AccuracyWarning",
    "Elements",
    "FarField",
    "Info",
    "Kernel",
    "Matrix",
    "Operator",
    "Platform",
    "Settings",
    "Slope",
    "Structure",
    "butterfly",
    "checked_settings",
    "checks",
    "expand",
    "far_sum",
    "helmholtz_amplitude",
    "helmholtz_phase",
    "matrix_of",
    "nbytes",
    "on_each",
    "on_platform",
    "planned_sum",
    "pytree",
    "real_dtype",
    "spread",
    "static",
    "stored_product",
    "wavenumbers",
]


def matrix_of(op: Operator) -> Matrix:
    """What a constructor's operator multiplies by."""
    return op._matrix
