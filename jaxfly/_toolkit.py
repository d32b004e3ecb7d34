"""All that `bem`, `imaging` and `_bessel` use of the core.

A new kind of operator is a `Matrix`: a pytree that multiplies, which `operator_of` wraps. It gets
its kernel sums from `plan_sum`, or from `plan_far_field` if it has a near field of its own.
"""

import dataclasses
from collections.abc import Callable

from ._apply.indexing import add_at, as_complex, as_pairs, take_at
from ._apply.platform import Platform, on_platform
from ._base import checks, progress
from ._base.digits import restore_digits, split_digits, update_digits
from ._base.dtypes import real_dtype
from ._base.host import on_one_host
from ._base.info import AccuracyWarning, Info, warn
from ._base.modes import own_rules, planning
from ._base.programs import compiled
from ._base.pytree import nbytes, pytree, static
from ._base.sealed import Bits, as_numpy, seal, seal_on_device, unseal
from ._cluster.tree import Elements, expand
from ._kernel.kernel import Kernel
from ._kernel.slopes import PointAxis
from ._measure.check import Accuracy
from ._measure.exact_sums import choose_columns, relative_error
from ._operator.algebra import MEMORY_LIMIT
from ._operator.constructors import (
    butterfly,
    check_options,
    direct,
    helmholtz_amplitude,
    helmholtz_phase,
    in_space,
    operator_of,
    wavenumbers,
)
from ._operator.far_field import FarField, NearCosts, plan_far_field
from ._operator.guard import Decision, decide, multiply
from ._operator.kernel_sum import KernelSum, direct_sum
from ._operator.matrix import Matrix, View, product
from ._operator.operator import GridShape, Operator
from ._operator.planning import plan_sum
from ._operator.structure import Structure
from ._plan.cost import estimate_exact_seconds
from ._plan.options import Options
from ._shard.mesh import off_mesh, on_each, spread

__all__ = [
    "Accuracy",
    "AccuracyWarning",
    "Bits",
    "Decision",
    "Elements",
    "FarField",
    "Info",
    "Kernel",
    "KernelSum",
    "MEMORY_LIMIT",
    "Matrix",
    "NearCosts",
    "Operator",
    "Options",
    "Platform",
    "PointAxis",
    "Structure",
    "View",
    "add_at",
    "as_complex",
    "as_numpy",
    "as_pairs",
    "butterfly",
    "check_options",
    "checks",
    "choose_columns",
    "compiled",
    "decide_for",
    "direct",
    "direct_sum",
    "estimate_exact_seconds",
    "expand",
    "helmholtz_amplitude",
    "helmholtz_phase",
    "in_space",
    "matrix_of",
    "multiply",
    "nbytes",
    "off_mesh",
    "on_each",
    "on_one_host",
    "on_platform",
    "unseal",
    "operator_of",
    "own_rules",
    "seal_on_device",
    "plan_far_field",
    "plan_sum",
    "planning",
    "product",
    "progress",
    "pytree",
    "real_dtype",
    "relative_error",
    "restore_digits",
    "seal",
    "split_digits",
    "spread",
    "static",
    "take_at",
    "update_digits",
    "warn",
    "wavenumbers",
    "wrapped",
]


def matrix_of(op: Operator) -> Matrix:
    """What a constructor's operator multiplies by."""
    return op._matrix


def decide_for(op: Operator, products: int) -> Decision:
    """Once for so many products, which `multiply` then computes."""
    return decide(op._matrix, op._record, op._view.mesh, products)


def wrapped(
    op: Operator,
    wrapper: Callable[[Matrix], Matrix],
    grids: tuple[GridShape, GridShape] = (None, None),
) -> Operator:
    """The wrapper must keep the float leaves, so that the operator's record stays true."""
    return dataclasses.replace(op, _matrix=wrapper(op._matrix), _grids=grids)
