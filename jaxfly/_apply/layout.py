"""A plan as the apply reads it: index tables over flat buffers.

Each side (0 for targets, 1 for sources) has one array of *sites*: its sorted points, then its
*anchors*, which are interpolation nodes and the reference points of the other side's directions.
It also has *buffers*. Buffer 0 holds a value per point. Each further buffer holds *rows*: the
demodulated values on the nodes of one cluster, for one direction.

A *stage* is a list of like-shaped *tiles*. It reads windows of one buffer and adds to windows of
another. The first axis of an array counts tiles; entries are offsets into sites or buffers.
`select` applies a function to those arrays, and `blanked` makes some tiles do nothing.
"""

import dataclasses
from collections.abc import Callable

import jax
from jaxtyping import Array, Bool, Float, Int

from .._kernel.program import Mode
from .._pytree import pytree, static

# Windows are padded to a multiple of this, so that vector loops have no remainder.
LANES = 16
# Terms of a sum that one pass over its accumulator adds. Windows of points are multiples of it.
UNROLL = 8


def padded(n: int, unit: int = LANES) -> int:
    return -(-n // unit) * unit


@pytree
class Port:
    """Where a tile meets one side: `count` points, or the nodes of one row."""

    site: Int[Array, " tiles"]
    at: Int[Array, "tiles *groups"]
    count: Int[Array, " tiles"]
    direction: Int[Array, "tiles *groups"] | None  # the site that demodulates, on the other side
    buffer: int = static()
    width: int = static()

    def blanked(self, keep: Bool[Array, " tiles"]) -> "Port":
        return dataclasses.replace(self, count=self.count * keep)


@pytree
class Coupling:
    """Kernel values between targets and sources. Between points it is the near field."""

    ports: tuple[Port, Port]

    @property
    def is_near(self) -> bool:
        return not any(port.buffer for port in self.ports)

    def select(self, function: Callable) -> "Coupling":
        return jax.tree.map(function, self)

    def blanked(self, keep: Bool[Array, " tiles"]) -> "Coupling":
        return Coupling((self.ports[0].blanked(keep), self.ports[1].blanked(keep)))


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

    @property
    def buffers(self) -> tuple[int, int]:
        return self.parent_buffer, self.child_buffer

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(m.shape[-1] for m in self.matrices)

    @property
    def child_orders(self) -> tuple[int, ...]:
        return tuple(m.shape[-2] // r for m, r in zip(self.matrices, self.radix, strict=True))

    def select(self, function: Callable) -> "Transfer":
        tiles = jax.tree.map(function, dataclasses.replace(self, matrices=()))
        return dataclasses.replace(tiles, matrices=self.matrices)

    def blanked(self, keep: Bool[Array, " tiles"]) -> "Transfer":
        return dataclasses.replace(self, child_at=(self.child_at + 1) * keep[:, None] - 1)


@pytree
class Leaf:
    """Interpolates `G` groups of `R` rows of a cluster at the sites of `port`, and sums each group.

    At points, all groups add to one window. At the nodes of a child, each gives one of its rows:
    `port.at` and `port.direction` then have an axis for the groups. A missing row has offset -1.
    `nodes` and `weights` are filled up with zeros beyond the order of each axis.
    """

    port: Port
    row_at: Int[Array, "tiles R G"]
    direction: Int[Array, "tiles R G"] | None
    centre: Float[Array, "tiles d"]
    scale: Float[Array, "tiles d"]  # one over the radius
    frame: Float[Array, "tiles d d"] | None  # its rows are the axes of a turned box
    nodes: Float[Array, "d q"]
    weights: Float[Array, "d q"]
    orders: tuple[int, ...] = static()
    buffer: int = static()

    @property
    def buffers(self) -> tuple[int, int]:
        return self.buffer, self.port.buffer

    def select(self, function: Callable) -> "Leaf":
        tiles = jax.tree.map(function, dataclasses.replace(self, nodes=None, weights=None))  # type: ignore[arg-type]
        return dataclasses.replace(tiles, nodes=self.nodes, weights=self.weights)

    def blanked(self, keep: Bool[Array, " tiles"]) -> "Leaf":
        return dataclasses.replace(self, port=self.port.blanked(keep))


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
    mode: Mode = static(default="full")  # of the features and the near field
    far_mode: Mode = static(default="full")  # of all else
    single: bool = static(default=False)  # buffers in float32, even with x64 on
    terms: int | None = static(default=None)  # of the polynomial in `cis`
    devices: int = static(default=1)  # that share the whole of which this is a part
