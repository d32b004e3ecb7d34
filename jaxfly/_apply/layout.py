"""A plan as the apply reads it: index tables over flat buffers.

Each side (0 for targets, 1 for sources) has one array of *sites*: its sorted points, then its
*anchors*, which are interpolation nodes and the reference points of the other side's directions.
It also has *buffers*. Buffer 0 holds a value per point. Each further buffer holds *rows*: the
demodulated values on the nodes of one cluster, for one direction.

A *stage* is a list of like-shaped *tiles*. It reads windows of one buffer and adds to windows of
another. The first axis of every array counts tiles; entries are offsets into sites or buffers.
"""

from jaxtyping import Array, Float, Int

from .._kernel.program import Mode
from .._pytree import pytree, static

# Windows are padded to a multiple of this, so that vector loops have no remainder.
LANES = 8


def padded(n: int) -> int:
    return -(-n // LANES) * LANES


@pytree
class Port:
    """One side of a coupling: `count` points, or the nodes of one row."""

    site: Int[Array, " tiles"]
    at: Int[Array, " tiles"]
    count: Int[Array, " tiles"]
    direction: Int[Array, " tiles"] | None  # a site of the other side, if the row is demodulated
    buffer: int = static()
    width: int = static()


@pytree
class Coupling:
    """Kernel values between targets and sources. Between points it is the near field."""

    ports: tuple[Port, Port]


@pytree
class Transfer:
    """Re-interpolates `R` rows of a cluster on its `C` children, merging their directions.

    A missing row has offset -1. Children are in row-major order of `radix`. If all tiles share
    their matrices, these map a parent's nodes on an axis to those of `radix` children in turn.
    Otherwise a tile has one child, and `variant` picks its matrices.
    """

    parent_at: Int[Array, "tiles R"]
    parent_direction: Int[Array, "tiles R"] | None
    child_site: Int[Array, "tiles C"]
    child_at: Int[Array, "tiles C"]
    child_direction: Int[Array, " tiles"] | None
    variant: Int[Array, " tiles"] | None
    matrices: tuple[Float[Array, "*variants child parent"], ...]
    radix: tuple[int, ...] = static()
    parent_buffer: int = static()
    child_buffer: int = static()


@pytree
class Leaf:
    """Interpolates `D` rows of a cluster at `count` of its points, and sums over directions."""

    points: Port
    row_at: Int[Array, "tiles D"]
    direction: Int[Array, "tiles D"] | None
    centre: Float[Array, "tiles d"]
    radius: Float[Array, "tiles d"]
    nodes: tuple[Float[Array, " q"], ...]
    weights: tuple[Float[Array, " q"], ...]
    buffer: int = static()


@pytree
class Side:
    """A cluster basis. `stages` run in order towards the points, and in reverse from them."""

    anchors: Float[Array, "n d"]
    stages: tuple[Transfer | Leaf, ...]
    sizes: tuple[int, ...] = static()


@pytree
class Plan:
    sides: tuple[Side, Side]
    couplings: tuple[Coupling, ...]
    mode: Mode = static(default="full")
    single: bool = static(default=False)  # buffers in float32, even with x64 on
    terms: int | None = static(default=None)  # of the polynomial in `cis`
