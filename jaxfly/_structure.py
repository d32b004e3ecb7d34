"""A plan as the matrices of a directional H2 matrix, for inspection.

Everything here is rebuilt in NumPy from the tables that the apply reads, so it shows what the
apply does.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ._apply.layout import Leaf, Transfer
from ._plan.boxes import Boxes
from ._plan.interpolation import Scheme
from ._plan.tiling import joined_ranges

if TYPE_CHECKING:
    from ._sum import KernelSum


@dataclasses.dataclass(frozen=True)
class Basis:
    """The expansion functions of one cluster for one direction. Blocks share equal bases.

    On the cluster's points they are `exp(1j * phase(point, direction)) * L_p(point)`, with the
    Lagrange functions `L_p` of the nodes, re-interpolated on each level below.
    """

    _structure: "Structure" = dataclasses.field(repr=False)
    side: int
    _buffer: int
    _at: int

    @property
    def indices(self) -> Int[np.ndarray, " n"]:
        """The cluster's points, in the order of the rows of `matrix()`."""
        return self._structure._indices(self.side, *self._range)

    @property
    def nodes(self) -> Float[np.ndarray, "nodes d"]:
        """The interpolation nodes."""
        site, count, _ = self._structure._rows[self.side][self._buffer, self._at]
        return self._structure._sites[self.side][site : site + count]

    @property
    def direction(self) -> Float[np.ndarray, " e"] | None:
        """The point of the other side whose phase demodulates, if any."""
        site = self._structure._rows[self.side][self._buffer, self._at][2]
        return None if site is None else self._structure._sites[1 - self.side][site]

    def leaf(self) -> Complex[np.ndarray, "n nodes"] | None:
        """The leaf matrix, or `None` if this basis is given by `transfers()`."""
        stage, tiles = self._uses
        if stage.buffers[1]:
            return None
        first, count = self._range
        points = self._structure._sites[self.side][first : first + count]
        return self._turns(points)[:, None] * _lagrange(stage, tiles[0][0], points)

    def transfers(self) -> list[tuple["Basis", Complex[np.ndarray, "child_nodes nodes"]]]:
        """Each child's basis and transfer matrix `E`: on its points, `V = V_child @ E`."""
        out = []
        for child, lagrange in self._children:
            turns = self._turns(child.nodes) / child._turns(child.nodes)
            out.append((child, turns[:, None] * lagrange))
        return out

    def matrix(self) -> Complex[np.ndarray, "n nodes"]:
        """The functions on all points of the cluster: leaves times transfers."""
        leaf = self.leaf()
        return np.vstack([c.matrix() @ e for c, e in self.transfers()]) if leaf is None else leaf

    @property
    def _uses(self) -> tuple[Any, list[tuple[int, int]]]:
        stage = self._structure._plan.sides[self.side].stages[self._buffer - 1]
        return stage, self._structure._tiles(self.side, self._buffer)[self._at]

    @property
    def _children(self) -> list[tuple["Basis", Float[np.ndarray, "child_nodes nodes"]]]:
        stage, tiles = self._uses
        out = []
        for tile, slot in tiles if stage.buffers[1] else ():
            if isinstance(stage, Leaf):
                at = int(stage.port.at[tile, slot % stage.port.at.shape[1]])
                child = Basis(self._structure, self.side, stage.port.buffer, at)
                out.append((child, _lagrange(stage, tile, child.nodes)))
                continue
            own = [m if stage.variant is None else m[stage.variant[tile]] for m in stage.matrices]
            parts = [np.split(m, r) for m, r in zip(own, stage.radix, strict=True)]
            for cell, at in zip(
                np.ndindex(stage.radix), stage.child_at[tile].tolist(), strict=True
            ):
                if at >= 0:
                    child = Basis(self._structure, self.side, stage.child_buffer, at)
                    factors = [p[i] for p, i in zip(parts, cell, strict=True)]
                    out.append((child, functools.reduce(np.kron, factors)))
        return sorted(out, key=lambda pair: pair[0]._range)

    @property
    def _range(self) -> tuple[int, int]:
        first, end = self._structure._spans[self.side][self._buffer][:, self._row]
        return int(first), int(end - first)

    @property
    def _row(self) -> int:
        return int(np.searchsorted(self._structure._offsets(self.side, self._buffer), self._at))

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
        if self.is_direct and self._structure._matrix.formula.kernel.skip_coincident:
            out = np.where(np.all(x[:, None] == y[None], axis=2), 0, out)
        left, right = (1 if b is None else b._turns(b.nodes) for b in self.bases)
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

    def __init__(self, matrix: "KernelSum"):
        self._matrix = matrix
        self._plan = jax.tree.map(np.asarray, matrix.full_plan)
        self._sites = [
            np.concatenate([cloud.points, side.anchors])
            for cloud, side in zip(matrix.clouds, self._plan.sides, strict=True)
        ]
        self._offsets = functools.cache(self._find_offsets)
        self._tiles = functools.cache(self._find_tiles)
        self._spans = [self._find_spans(side) for side in (0, 1)]
        ranges, rows = [np.zeros((2, 2, 0), int)], [np.zeros((2, 2, 0), int)]
        for ports in (coupling.ports for coupling in self._plan.couplings):
            found = [self._port_ranges(side, port) for side, port in enumerate(ports)]
            # A block's points are cut into several tiles; its rows are not.
            labels = np.array([np.where(port.buffer, port.at, -1) for port in ports])
            cut = [side for side in (1, 0) if not ports[side].buffer]
            joined, kept = joined_ranges(np.array(found), cut, labels.max(0))
            ranges.append(joined)
            rows.append(np.array([[np.full(len(kept), p.buffer), p.at[kept]] for p in ports]))
        self.ranges, self._bases = (np.moveaxis(np.concatenate(v, 2), 2, 0) for v in (ranges, rows))
        self.direct = self._bases[:, :, 0].max(1) == 0

    @property
    def blocks(self) -> Sequence[Block]:
        """All blocks, made on demand."""
        return self

    def __len__(self) -> int:
        return len(self.ranges)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        x, y = (
            Basis(self, s, b, at) if b else None
            for s, (b, at) in enumerate(self._bases[index].tolist())
        )
        targets, sources = (self._indices(s, *r) for s, r in enumerate(self.ranges[index]))
        return Block(self, targets, sources, (x, y))

    def points(self, side: int) -> Float[np.ndarray, "n d"]:
        """The points of one side, in the user's order."""
        cloud = self._matrix.clouds[side]
        points = self._sites[side][: len(cloud.points)]
        return points if cloud.place is None else points[np.asarray(cloud.place)]

    def boxes(self, side: int) -> list[tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "n d"]]]:
        """Bounding boxes `(lo, hi)` of the clusters that take part, for each level that does."""
        levels = list(self._spans[side].values())
        levels = levels or [np.cumsum(self.ranges[~self.direct, side], axis=1).T]
        points = self._sites[side]
        out: list[Any] = []
        for span in levels:
            edges = np.unique(span, axis=1).T.ravel()
            if len(edges):
                out.append(Boxes(points, points).hulls(edges).take(np.arange(0, len(edges), 2)))
        return [(b.lo, b.hi) for b in sorted(out, key=lambda boxes: -boxes.diameter.mean())]

    def _indices(self, side: int, first: int, count: int) -> Int[np.ndarray, " n"]:
        order, index = self._matrix.clouds[side].order, np.arange(first, first + count)
        return index if order is None else np.asarray(order)[index]

    def _kernel(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Sizes are rounded up to powers of two, so that few shapes are compiled.
        padded = [np.resize(p, (1 << (len(p) - 1).bit_length(), p.shape[1])) for p in (x, y)]
        values = (self._matrix.params, self._matrix.captured)
        phase, amplitude = _dense(self._matrix.formula, *padded, jax.tree.leaves(values))
        return np.asarray(phase)[: len(x), : len(y)], np.asarray(amplitude)[: len(x), : len(y)]

    def _inputs(self, side: int, buffer: int) -> Int[np.ndarray, "tiles rows"]:
        stage: Any = self._plan.sides[side].stages[buffer - 1]
        at = np.asarray(stage.row_at if isinstance(stage, Leaf) else stage.parent_at)
        return at.reshape(len(at), -1)

    def _find_offsets(self, side: int, buffer: int) -> Int[np.ndarray, " rows"]:
        at = self._inputs(side, buffer)
        return np.unique(at[at >= 0])

    def _find_tiles(self, side: int, buffer: int) -> dict[int, list[tuple[int, int]]]:
        """The tiles that read each row."""
        at, out = self._inputs(side, buffer), collections.defaultdict(list)
        for tile, slot in np.argwhere(at >= 0).tolist():
            out[int(at[tile, slot])].append((tile, slot))
        return out

    def _find_spans(self, side: int) -> dict[int, Int[np.ndarray, "2 rows"]]:
        """For each buffer, the first point and the end of each row's cluster."""
        spans: dict[int, np.ndarray] = {}
        for buffer, stage in reversed(list(enumerate(self._plan.sides[side].stages, 1))):
            to: Any = stage.port.at if isinstance(stage, Leaf) else stage.child_at
            if child_buffer := stage.buffers[1]:
                present = np.where(to < 0, to.max(1, keepdims=True), to)
                rows = np.searchsorted(self._offsets(side, child_buffer), present)
                first, end = spans[child_buffer][:, rows]
                first, end = first.min(1), end.max(1)
            else:
                assert isinstance(stage, Leaf)
                first, end = to, to + stage.port.count
            at, offsets = self._inputs(side, buffer), self._offsets(side, buffer)
            tile, row = np.nonzero(at >= 0)[0], np.searchsorted(offsets, at[at >= 0])
            spans[buffer] = np.repeat([[np.iinfo(np.int32).max], [0]], len(offsets), axis=1)
            np.minimum.at(spans[buffer][0], row, first[tile])
            np.maximum.at(spans[buffer][1], row, end[tile])
        return spans

    def _port_ranges(self, side: int, port: Any) -> Int[np.ndarray, "2 tiles"]:
        if not port.buffer:
            return np.array([port.at, port.count])
        rows = np.searchsorted(self._offsets(side, port.buffer), port.at)
        first, end = self._spans[side][port.buffer][:, rows]
        return np.array([first, end - first])

    @functools.cached_property
    def _rows(self) -> list[dict[tuple[int, int], tuple[int, int, int | None]]]:
        """For each side and row: the site of its first node, its node count, and its direction."""
        out: list[dict] = [{}, {}]

        def note(side: int, buffer: int, at: Any, site: Any, count: Any, direction: Any) -> None:
            columns = np.broadcast_arrays(at, site, count, np.array(direction))
            for key, *value in zip(*(c.ravel().tolist() for c in columns), strict=True):
                out[side][buffer, key] = tuple(value)

        for side in (0, 1):
            for port in (coupling.ports[side] for coupling in self._plan.couplings):
                if port.buffer:
                    note(side, port.buffer, port.at, port.site, port.count, port.direction)
            for s in self._plan.sides[side].stages:
                if isinstance(s, Transfer):
                    count = np.prod([m.shape[-2] for m in s.matrices]) // np.prod(s.radix)
                    direction = None if s.child_direction is None else s.child_direction[:, None]
                    note(side, s.child_buffer, s.child_at, s.child_site, count, direction)
                elif (p := s.port).buffer:
                    note(side, p.buffer, p.at, p.site[:, None], p.count[:, None], p.direction)
        return out


def _lagrange(stage: Any, tile: int, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n nodes"]:
    z = x - stage.centre[tile][None]
    t = (z if stage.frame is None else z @ stage.frame[tile].T) * stage.scale[tile][None]
    out = np.ones((len(x), 1))
    for k, q in enumerate(stage.orders):
        factor = Scheme(stage.nodes[k, :q], stage.weights[k, :q])(t[:, k])
        out = (out[:, :, None] * factor[:, None]).reshape(len(x), -1)
    return out


@functools.partial(jax.jit, static_argnums=0)
def _dense(formula: Any, x: jax.Array, y: jax.Array, leaves: list) -> list:
    def pair(x: jax.Array, y: jax.Array) -> list:
        points = map(jax.numpy.reshape, (x, y), formula.kernel.point_shapes)
        return jax.core.eval_jaxpr(formula.jaxpr.jaxpr, formula.jaxpr.consts, *points, *leaves)

    return jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(x, y)
