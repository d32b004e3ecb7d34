"""A plan as the apply reads it. Side 0 has the targets, and side 1 the sources.

Each side has a *cluster basis*: some *levels*, and the stages between them. The values on a level
are one array `(rows, columns, width)`. A *row* holds `width` *sites*, which are either the
interpolation nodes of one cluster, demodulated for one direction, or some consecutive points.

A *stage* is a batch of like *tiles*. A tile takes whole rows of one level and adds to whole rows
of another. Tables hold row numbers, and -1 where a row is missing: it reads as zero, and what is
added to it is dropped.

XLA compiles a loop for each array that it prepares, so tables are few and wide, and what follows
from the orders alone is static.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.pytree import pytree, static
from .._kernel.branches import Cases
from .._kernel.program import Mode
from .interpolation import Rule, tensor_grid

# Tables are NumPy arrays while they are made, and sealed JAX arrays in an operator.
if TYPE_CHECKING:
    Array = Any
else:
    Array = jax.Array

# Rows are padded to a multiple of this, so that vector loops have no remainder.
LANES = 8

# On each axis of space, the point `t` of the cube `[-1, 1]^k` lies at `box @ (1, *t)`.
Affine = Float[Array, "boxes d 1+k"]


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


@dataclasses.dataclass(frozen=True)
class Grid:
    """A tensor grid of nodes in the cube `[-1, 1]^k`. Flat axes are left out, so `k <= d`."""

    rules: tuple[Rule, ...]

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(len(rule.nodes) for rule in self.rules)

    @property
    def size(self) -> int:
        return math.prod(self.orders)

    @property
    def sites(self) -> Float[np.ndarray, "k width"]:
        """All combinations of nodes, the last axis running fastest. Padding repeats the last."""
        nodes = tensor_grid([rule.nodes for rule in self.rules])
        return np.pad(nodes, [(0, 0), (0, padded(self.size) - self.size)], "edge")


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
    direction: Float[Array, "rows e"] | None
    clusters: Clusters
    grid: Grid = static()

    @property
    def rows(self) -> int:
        return len(self.cluster)

    @property
    def width(self) -> int:
        return padded(self.grid.size)


Level = PointLevel | NodeLevel


@pytree
class End:
    """One side of each tile of a coupling, with what its level says of those `rows`."""

    rows: Int[Array, " tiles"]
    cluster: Int[Array, " tiles"] | None = None
    direction: Float[Array, "tiles e"] | None = None
    count: Int[Array, " tiles"] | None = None

    @staticmethod
    def on(level: Level, rows: Int[np.ndarray, " tiles"]) -> "End":
        if isinstance(level, PointLevel):
            return End(rows, count=level.count[rows])
        return End(rows, *jax.tree.map(lambda v: v[rows], (level.cluster, level.direction)))


@pytree
class Coupling:
    """The kernel between a row of targets and one of sources. Between points: the near field.

    Tiles are sorted by their number of points: of sources if there are any, then of targets.
    """

    ends: tuple[End, End]
    levels: tuple[int, int] = static()

    @property
    def rows(self) -> tuple[Int[Array, " tiles"], Int[Array, " tiles"]]:
        return self.ends[0].rows, self.ends[1].rows


@pytree
class Transfer:
    """From `R` rows of a cluster to one row of each of its `C` children, axis by axis.

    The nodes of the children, in row-major order of `radix`, form one *joint* grid.

    Attributes:
        directions: Those of the parents, then the merged one.
        box: Which of `boxes` holds each tile's joint grid.
        matrices: If boxes fit their clusters, a tile has one child, and each box has the parent's
            Lagrange functions at its nodes, for each axis. Otherwise they follow from `joint`.
        joint: The nodes of that grid on each axis.
        levels: That of the parents and that of the children. A *run* of like transfers goes on
            through further levels, with as many tiles for each: see `runs.py`.
    """

    parents: Int[Array, "tiles R"]
    children: Int[Array, "tiles C"]
    directions: Float[Array, "tiles e R+1"] | None
    box: Int[Array, " tiles"]
    boxes: Affine
    matrices: tuple[Float[Array, "boxes joint parent"], ...] | None
    joint: tuple[tuple[float, ...], ...] = static()
    radix: tuple[int, ...] = static()
    levels: tuple[int, ...] = static()


@pytree
class Leaf:
    """From `G` groups of `R` rows of a cluster to any sites in its box, one sum for each group.

    The sites are a row of points, to which all groups add; or the nodes of a child whose box is
    turned, and then each group gives one of its rows.

    Attributes:
        directions: Those of the parents. For nodes, the merged ones follow along `R`.
        place: The child's row of points, or its cluster. `None` if each tile has its own, in order.
        centre, inverse: The site `x` is at `inverse @ (x - centre)` in the parent's cube.
    """

    parents: Int[Array, "tiles R G"]
    children: Int[Array, "tiles #G"]
    directions: Float[Array, "tiles e R G"] | None
    place: Int[Array, " tiles"] | None
    centre: Float[Array, "tiles d"]
    inverse: Float[Array, "tiles k d"]
    levels: tuple[int, ...] = static()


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
    single: bool = False  # levels are in float32, even if the points are not
    terms: int | None = None  # of the polynomial in `cis`


@pytree
class Plan:
    """`common_branch` is the branch of the kernel that most entries take, if it is far cheaper."""

    bases: tuple[ClusterBasis, ClusterBasis]
    couplings: tuple[Coupling, ...]
    precision: Precision = static(default=Precision())
    common_branch: Cases = static(default=())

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
                parent, child = (basis.levels[k] for k in stage.levels[:2])
                tiles, merged, *groups = stage.parents.shape
                rows = tiles * (groups[0] if groups else stage.children.shape[1])
                total += rows * child.width * (merged + is_directed(child)) * is_directed(parent)
        return total


def is_directed(level: Level) -> bool:
    return isinstance(level, NodeLevel) and level.direction is not None
