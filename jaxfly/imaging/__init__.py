"""Ready-made operators for radar and seismic imaging, in physical units."""

from ._gotcha import read_gotcha
from ._radon import hyperbolic_radon
from ._sar import sar

__all__ = ["hyperbolic_radon", "read_gotcha", "sar"]
