"""A plan as the apply reads it. Side 0 has the targets, and side 1 the sources.

Each side has a *cluster basis*: some *levels*, and the stages between them. The values on a level
are one array `(rows, columns, width)`. A *row* holds `width` *sites*, which are either the
interpolation nodes of one cluster, demodulated for one direction, or some consecutive points.

A *stage* is a batch of like *tiles*. A tile takes whole rows of one level and adds to whole rows
of another. Tables hold row numbers, and -1 where a row is missing: it reads as zero, and what is
added to it is dropped.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
from jaxtyping import Float, Int

from .._base.pytree import pytree, static
from .._kernel.program import Mode

# Tables are NumPy arrays while they are made, and JAX arrays in an operator.
if TYPE_CHECKING:
    Array = Any
else:
    Array = jax.Array

# Rows are padded to a multiple of this, so that vector loops have no remainder.
LANES = 8

# Some points, as one array for each axis of space.
Coordinates = tuple[Float[Array, "*s"], ...]
# Some boxes, likewise: on each axis, the point `t` of the cube lies at `box @ (1, *t)`.
Affine = tuple[Float[Array, "boxes 1+k"], ...]


def padded(n: int, unit: int = LANES) -> int:
    return -(-n // unit) * unit


@pytree
class PointLevel:
    """Rows of points. Row `r` has the `count[r]` points from `first[r]` on, in the tree's order.

    Attributes:
        index: The user's number of each point. Padding repeats a point of its row.
        slot: The inverse: where each point is among all sites, or -1. Both are `None` if the rows
            have all points in the user's order.
    """

    first: Int[Array, " rows"]
    count: Int[Array, " rows"]
    index: Int[Array, "rows width"] | None
    slot: Int[Array, " points"] | None
    width: int = static()

    @property
    def rows(self) -> int:
        return len(self.count)


@pytree
class Grid:
    """A tensor grid of nodes in the cube `[-1, 1]^k`. Flat axes are left out, so `k <= d`.

    Attributes:
        nodes, weights: The barycentric rule on each axis, filled up with zeros beyond its order.
        sites: `(1, *t)` for all combinations `t` of nodes, the last axis running fastest. Padding
            repeats the last.
    """

    nodes: Float[Array, "k q"]
    weights: Float[Array, "k q"]
    sites: Float[Array, "width 1+k"]
    orders: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        return math.prod(self.orders)


@pytree
class Clusters:
    """Each has a box, and the `count` points from `first` on, in the tree's order."""

    first: Int[Array, " clusters"]
    count: Int[Array, " clusters"]
    boxes: Affine


@pytree
class NodeLevel:
    """Rows of nodes. A row is a pair of a cluster and a direction.

    Attributes:
        direction: For each row, the point of the other side whose phase demodulates it. A level
            on which the kernel is smooth as it stands has none.
    """

    cluster: Int[Array, " rows"]
    direction: Coordinates | None
    clusters: Clusters
    grid: Grid

    @property
    def rows(self) -> int:
        return len(self.cluster)

    @property
    def width(self) -> int:
        return len(self.grid.sites)


Level = PointLevel | NodeLevel


@pytree
class Coupling:
    """The kernel between a row of targets and one of sources. Between points: the near field."""

    rows: tuple[Int[Array, " tiles"], Int[Array, " tiles"]]
    levels: tuple[int, int] = static()


@pytree
class Transfer:
    """From `R` rows of a cluster to one row of each of its `C` children, axis by axis.

    The nodes of the children, in row-major order of `radix`, form one *joint* grid.

    Attributes:
        directions: `(tiles, R + 1)`: those of the parents, then the merged one.
        box: Which of `boxes` holds each tile's joint grid.
        joint: The sites of that grid, with its last axis apart from the others.
        matrices: For each axis, the parent's Lagrange functions at the joint nodes. If boxes fit
            their clusters, a tile has one child, and each box has its own matrices.
        levels: That of the parents and that of the children.
    """

    parents: Int[Array, "tiles R"]
    children: Int[Array, "tiles C"]
    directions: Coordinates | None
    box: Int[Array, " tiles"]
    boxes: Affine
    joint: Float[Array, "others last 1+k"]
    matrices: tuple[Float[Array, "*boxes joint parent"], ...]
    radix: tuple[int, ...] = static()
    levels: tuple[int, int] = static()


@pytree
class Leaf:
    """From `G` groups of `R` rows of a cluster to any sites in its box, one sum for each group.

    The sites are a row of points, to which all groups add; or the nodes of a child whose box is
    turned, and then each group gives one of its rows.

    Attributes:
        directions: `(tiles, R, G)`: those of the parents. For nodes, the merged ones follow.
        place: The child's row of points, or its cluster.
        centre, inverse: The site `x` is at `inverse @ (x - centre)` in the parent's cube.
    """

    parents: Int[Array, "tiles R G"]
    children: Int[Array, "tiles #G"]
    directions: Coordinates | None
    place: Int[Array, " tiles"]
    centre: Float[Array, "tiles d"]
    inverse: Float[Array, "tiles k d"]
    levels: tuple[int, int] = static()


@pytree
class ClusterBasis:
    """For `size` points. `stages` run in order towards the points, and in reverse from them."""

    levels: dict[int, Level]
    stages: tuple[Transfer | Leaf, ...]
    size: int = static()


@dataclasses.dataclass(frozen=True)
class Precision:
    mode: Mode = "full"  # of the features and the near field
    far_mode: Mode = "full"  # of all other phases
    single: bool = False  # levels are in float32, even with x64 on
    terms: int | None = None  # of the polynomial in `cis`


@pytree
class Plan:
    bases: tuple[ClusterBasis, ClusterBasis]
    couplings: tuple[Coupling, ...]
    precision: Precision = static(default=Precision())

    @property
    def shape(self) -> tuple[int, int]:
        return self.bases[0].size, self.bases[1].size

    def ends(self, coupling: Coupling) -> tuple[Level, Level]:
        return self.bases[0].levels[coupling.levels[0]], self.bases[1].levels[coupling.levels[1]]

    def is_near(self, coupling: Coupling) -> bool:
        return all(isinstance(level, PointLevel) for level in self.ends(coupling))

    @property
    def evaluations(self) -> int:
        """Phase evaluations in one apply, padding included."""
        total = 0
        for coupling in self.couplings:
            x, y = self.ends(coupling)
            demodulated = sum(level.width for level in (x, y) if is_directed(level))
            total += len(coupling.rows[0]) * (x.width * y.width + demodulated)
        for basis in self.bases:
            for stage in basis.stages:
                parent, child = (basis.levels[k] for k in stage.levels)
                tiles, merged, *groups = stage.parents.shape
                rows = tiles * (groups[0] if groups else stage.children.shape[1])
                total += rows * child.width * (merged + is_directed(child)) * is_directed(parent)
        return total


def is_directed(level: Level) -> bool:
    return isinstance(level, NodeLevel) and level.direction is not None
