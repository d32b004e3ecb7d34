"""What the user has asked for, and what changes from one attempt at a plan to the next."""

import dataclasses
import enum

import numpy as np
from jaxtyping import Bool

METHODS = "auto", "butterfly", "fft"
LevelPair = tuple[int, int]  # a level of each tree


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `butterfly`. `precision` is the real type behind `dtype`, if given."""

    tol: float
    degree: int | None
    eta: float | None
    depth: int | None
    memory_limit: float
    x64: bool
    precision: np.dtype | None = None
    columns: int = 1
    method: str = "auto"
    progress: bool = dataclasses.field(default=False, compare=False)

    @property
    def follows_paper(self) -> bool:
        """Whether the blocks are found as in the paper, with no search for the cheapest."""
        return self.degree is not None or self.eta is not None

    @property
    def is_free(self) -> bool:
        """Whether planning may take any kind of plan."""
        return self.method == "auto" and not self.follows_paper

    @property
    def has_single_data(self) -> bool:
        return not self.x64 or self.precision == np.float32


class InFloat64(enum.Enum):
    """What a plan for data in float32 must compute in float64."""

    AS_NEEDED = enum.auto()
    PHASES = enum.auto()
    EVERYTHING = enum.auto()


@dataclasses.dataclass(frozen=True)
class Attempt:
    """How careful one attempt is. The first has the defaults.

    Attributes:
        margin: Divides the error that each interpolation may have, and multiplies the probes.
        probes_all_rows: Each transfer is probed on all its rows, even if the kernel seems smooth.
        coarsest: The levels above which no block may lie.
        irregular: The targets and the sources that must stay in the near field.
        basis_factors: Multiply the first estimate of the cost of each side's cluster basis.
        near_cost: For a caller that stores the near field: the cost of a pair of elements there.
    """

    margin: float = 1.0
    probes_all_rows: bool = False
    in_float64: InFloat64 = InFloat64.AS_NEEDED
    coarsest: LevelPair = (0, 0)
    irregular: tuple[Bool[np.ndarray, " M"], Bool[np.ndarray, " N"]] | None = None
    basis_factors: tuple[float, float] = (1.0, 1.0)
    near_cost: float | None = None

    def tighten(self, factor: float) -> "Attempt":
        """A margin of 3 or more means that samples of rows have misled planning."""
        margin = self.margin * factor
        return dataclasses.replace(self, margin=margin, probes_all_rows=margin >= 3)
