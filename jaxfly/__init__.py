"""A fast, differentiable butterfly transform for any phase."""

from ._butterfly import butterfly, direct, helmholtz
from ._info import AccuracyWarning
from ._operator import Operator

__all__ = ["AccuracyWarning", "Operator", "butterfly", "direct", "helmholtz"]
