"""What an operator says about its plan."""

import dataclasses
import inspect
import warnings
from typing import Any


class AccuracyWarning(UserWarning):
    """A product is slow because its plan does not hold, or rounding keeps it from `tol`."""


def warn(message: str, category: type[Warning] = AccuracyWarning, recurs: bool = False) -> None:
    """Warns at the nearest caller outside this package, also if that line has warned before.

    A message that `recurs` in every step of a loop is left to Python, which shows it once a line.
    """
    frame: Any = inspect.currentframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("jaxfly.", "jax.", "contextlib")
    ):
        frame = frame.f_back
    module = frame.f_globals.get("__name__", "?")
    seen = frame.f_globals.setdefault("__warningregistry__", {}) if recurs else None
    warnings.warn_explicit(
        message, category, frame.f_code.co_filename, frame.f_lineno, module, seen
    )


@dataclasses.dataclass(frozen=True)
class Info:
    """A summary of a plan, found at `op.info`.

    Attributes:
        evaluations: Phase evaluations in one apply, padding included.
        nbytes: Size of the plan's arrays.
        error: Relative error measured at planning; 0 for a direct sum.
        tol: The tolerance asked for, or `None` with `degree` and for a direct sum.
        levels: Number of levels that hold interpolation nodes, on both sides together.
        orders: Nodes per axis for each of those levels, from the sources to the targets.
        blocks: Number of blocks that are interpolated.
        direct_blocks: Number of blocks that are summed directly.
        precision: Floating-point type of the arithmetic after the phases are reduced. With x64 off,
            `"float32, with phases in float64"` tells that the phase needs more.
        rank: For an FFT plan, the number of FFTs in a product at planning. It counts as one block
            on one level, whose nodes are the oversampled grid.
    """

    evaluations: int
    nbytes: int
    # Not compared, so that the product compiled to measure it is the one that users then call.
    error: float = dataclasses.field(default=0.0, compare=False)
    tol: float | None = None
    levels: int = 0
    orders: tuple[tuple[int, ...], ...] = ()
    blocks: int = 0
    direct_blocks: int = 1
    precision: str = "float64"
    rank: int = 0

    @property
    def method(self) -> str:
        """`"butterfly"`, `"fft"` or `"direct"`."""
        if self.rank:
            return "fft"
        return "butterfly" if self.blocks else "direct"
