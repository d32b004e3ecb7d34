"""A plan as the matrices of a directional H2 matrix, for inspection.

Everything here is rebuilt in NumPy from the tables that the apply reads, so it shows what the
apply does.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._apply.tables import NodeLevel, Plan
from .._base.host import on_host
from .._base.programs import compiled
from .._cluster.boxes import Boxes
from .._kernel.kernel import Formula
from .._measure.blocks import Blocks, ranges_of


@dataclasses.dataclass(frozen=True)
class Basis:
    """The expansion functions of one cluster for one direction. Blocks share equal bases.

    On the cluster's points they are `exp(1j * phase(point, direction)) * L_p(point)`, with the
    Lagrange functions `L_p` of the nodes, re-interpolated on each level below.
    """

    _structure: "Structure" = dataclasses.field(repr=False)
    side: int
    _number: int  # of the level
    _row: int

    @property
    def indices(self) -> Int[np.ndarray, " n"]:
        """The cluster's points, in the order of the rows of `matrix()`."""
        return self._structure._indices(self.side, *self._range)

    @functools.cached_property
    def nodes(self) -> Float[np.ndarray, "nodes d"]:
        """The interpolation nodes."""
        return self._box[0] + self._level.grid.sites.T[: self._level.grid.size] @ self._box[1:]

    @property
    def direction(self) -> Float[np.ndarray, " e"] | None:
        """The point of the other side whose phase demodulates, if any."""
        return None if self._level.direction is None else self._level.direction[self._row]

    def leaf(self) -> Complex[np.ndarray, "n nodes"] | None:
        """The leaf matrix, or `None` if this basis is given by `transfers()`."""
        if self._children:
            return None
        points = self._structure.points(self.side)[self.indices]
        return self._turns(points)[:, None] * self._lagrange(points)

    def transfers(self) -> list[tuple["Basis", Complex[np.ndarray, "child_nodes nodes"]]]:
        """Each child's basis and transfer matrix `E`: on its points, `V = V_child @ E`."""
        out = []
        for child in self._children:
            turns = self._turns(child.nodes) / child._at_nodes
            out.append((child, turns[:, None] * self._lagrange(child.nodes)))
        return out

    def matrix(self) -> Complex[np.ndarray, "n nodes"]:
        """The functions on all points of the cluster: leaves times transfers."""
        leaf = self.leaf()
        return np.vstack([c.matrix() @ e for c, e in self.transfers()]) if leaf is None else leaf

    @functools.cached_property
    def _at_nodes(self) -> Complex[np.ndarray, " nodes"]:
        return self._turns(self.nodes)

    @property
    def _level(self) -> NodeLevel:
        return self._structure._blocks.node_level(self.side, self._number)

    @property
    def _cluster(self) -> int:
        return int(self._level.cluster[self._row])

    @property
    def _box(self) -> Float[np.ndarray, "1+k d"]:
        return self._level.clusters.boxes[self._cluster].T

    @property
    def _range(self) -> tuple[int, int]:
        first, count = ranges_of(self._level, np.array(self._row)).tolist()
        return first, count

    @property
    def _children(self) -> list["Basis"]:
        if not (family := self._structure._blocks.children(self.side, self._number)):
            return []
        number, parents, children = family
        rows = children[slice(*np.searchsorted(parents, [self._row, self._row + 1]))]
        return [self._structure._basis(self.side, number, row) for row in rows.tolist()]

    def _lagrange(self, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n nodes"]:
        grid, centre, axes = self._level.grid, self._box[0], self._box[1:]
        t = (x - centre) @ axes.T / np.maximum(np.sum(axes**2, axis=1), 1e-300)
        out = np.ones((len(x), 1))
        for rule, along in zip(grid.rules, t.T, strict=True):
            out = (out[:, :, None] * rule(along)[:, None]).reshape(len(x), -1)
        return out

    def _turns(self, points: np.ndarray) -> Complex[np.ndarray, " n"]:
        if self.direction is None:
            return np.ones(len(points), complex)
        pair = [points, self.direction[None]][:: -1 if self.side else 1]
        return np.exp(1j * self._structure._kernel(*pair)[0].ravel())


@dataclasses.dataclass(frozen=True)
class Block:
    """A block of the matrix: `V @ coupling() @ W.T`, with the matrices of its two `bases`.

    A side whose basis is `None` takes part with its own points. If both do, the block is summed
    directly.
    """

    _structure: "Structure" = dataclasses.field(repr=False)
    targets: Int[np.ndarray, " m"]
    sources: Int[np.ndarray, " n"]
    bases: tuple[Basis | None, Basis | None]

    @property
    def is_direct(self) -> bool:
        """Whether the block is in the near field."""
        return self.bases == (None, None)

    def coupling(self) -> Complex[np.ndarray, "*channels p q"]:
        """The demodulated kernel between the nodes or points of both sides."""
        x, y = (
            self._structure.points(side)[own] if basis is None else basis.nodes
            for side, (basis, own) in enumerate(
                zip(self.bases, (self.targets, self.sources), strict=True)
            )
        )
        phase, amplitude = self._structure._kernel(x, y)
        with np.errstate(invalid="ignore"):
            out = np.moveaxis(amplitude, (0, 1), (-2, -1)) * np.exp(1j * phase)
        if self.is_direct and self._structure._formula.kernel.skip_coincident:
            out = np.where(np.all(x[:, None] == y[None], axis=2), 0, out)
        left, right = (1 if b is None else b._at_nodes for b in self.bases)
        return out / np.reshape(left, (-1, 1)) / right

    def matrix(self) -> Complex[np.ndarray, "*channels m n"]:
        """The block as the operator applies it."""
        out, (left, right) = self.coupling(), self.bases
        out = out if left is None else left.matrix() @ out
        return out if right is None else out @ right.matrix().T


class Structure(Sequence[Block]):
    """The blocks of an operator, from `op.structure()`. They hold each pair of points once.

    Side 0 is the phase's first argument and side 1 its second, also for `op.T`.

    Attributes:
        ranges: For each block and side, the first point and the count, in the trees' order.
        direct: Which blocks are summed directly.
    """

    ranges: Int[np.ndarray, "blocks 2 2"]
    direct: Bool[np.ndarray, " blocks"]

    def __init__(self, plan: Plan, formula: Formula, points: Sequence[np.ndarray], inputs: tuple):
        self._blocks, self._formula = Blocks(plan), formula
        self._points, self._inputs = points, inputs
        self._basis = functools.lru_cache(4096)(functools.partial(Basis, self))
        ranges, bases = [np.zeros((2, 2, 0), int)], [np.zeros((2, 2, 0), int)]
        for group in self._blocks.groups:
            levels = np.array([[-1 if level is None else level] for level in group.levels])
            ranges.append(group.ranges)
            bases.append(np.stack(np.broadcast_arrays(levels, group.rows), 1))
        self.ranges = np.moveaxis(np.concatenate(ranges, 2), 2, 0)
        self._bases = np.moveaxis(np.concatenate(bases, 2), 2, 0)  # a level or -1, and a row
        self.direct = self._bases[:, :, 0].max(1) < 0

    @property
    def blocks(self) -> Sequence[Block]:
        """All blocks, made on demand."""
        return self

    def __len__(self) -> int:
        return len(self.ranges)

    @overload
    def __getitem__(self, index: int) -> Block: ...
    @overload
    def __getitem__(self, index: slice) -> list[Block]: ...
    def __getitem__(self, index: int | slice) -> Block | list[Block]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return self._make_block(index)

    def _make_block(self, index: int) -> Block:
        x, y = (
            self._basis(s, level, row) if level >= 0 else None
            for s, (level, row) in enumerate(self._bases[index].tolist())
        )
        targets, sources = (self._indices(s, *r) for s, r in enumerate(self.ranges[index]))
        return Block(self, targets, sources, (x, y))

    def points(self, side: int) -> Float[np.ndarray, "n d"]:
        """The points of one side, in the user's order.

        If the kernel reads tables, these are the coordinates that the plan interpolates in: those
        that the kernel still needs, and then each point's values from the tables.
        """
        return self._points[side]

    def boxes(self, side: int) -> list[tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "n d"]]]:
        """Bounding boxes `(lo, hi)` of the clusters that take part, for each level that does."""
        nodes = self._blocks.node_levels(side).values()
        levels = [ranges_of(level, np.arange(level.rows)) for level in nodes]
        # One more point, since the last cluster ends behind the last one.
        points, out = np.pad(self._points[side][self._blocks.orders[side]], [(0, 1), (0, 0)]), []
        for ranges in levels or [self.ranges[~self.direct, side].T]:
            if len(edges := np.unique(np.cumsum(ranges, axis=0), axis=1).T.ravel()):
                out.append(Boxes(points, points).hulls(edges).take(np.arange(0, len(edges), 2)))
        return [(b.lo, b.hi) for b in sorted(out, key=lambda boxes: -boxes.diameter.mean())]

    def _indices(self, side: int, first: int, count: int) -> Int[np.ndarray, " n"]:
        return self._blocks.orders[side][first : first + count]

    def _kernel(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The phase `(m, n)` and the amplitude `(m, n, *channels)`."""
        pairs = np.hstack([np.repeat(x, len(y), 0), np.tile(y, (len(x), 1))]).T
        padding = 16 ** -(-pairs.shape[1].bit_length() // 4) - pairs.shape[1]  # so few compile
        with on_host():
            padded = np.pad(pairs, [(0, 0), (0, padding % (1 << 16))])
            found = _entries(self._formula, self._inputs, padded)
        phase, amplitude = (np.asarray(v)[: pairs.shape[1]] for v in found)
        shape = len(x), len(y)
        return phase.reshape(shape), amplitude.reshape(*shape, *self._formula.channels)


@compiled(1)
def _entries(formula: Formula, inputs: tuple, pairs: Float[Array, "dx+dy n"]) -> tuple:
    def entry(pair: Array) -> tuple:
        dx = formula.kernel.dims[0]
        found = formula.entry(list(pair[:dx]), list(pair[dx:]), inputs[0], inputs[1], [])
        return found.phase, jnp.array(found.real) + 1j * jnp.array(found.imag or [0.0])

    return jax.vmap(entry, 1)(pairs)
