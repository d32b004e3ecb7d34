"""Ready-made operators for radar and seismic imaging, in physical units."""

from ._gotcha import read_gotcha
from ._sar import sar

__all__ = ["read_gotcha", "sar"]
