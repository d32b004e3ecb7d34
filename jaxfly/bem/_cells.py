"""Cuts the integrals over close pairs into cells on which Gauss rules converge. Host only.

A *patch* is a vertex, an edge or a part of a triangle, as a bilinear image of the unit square.
A *cell* is a pair of patches that do not touch. Two triangles that are apart are one cell.

Triangles that touch are transformed as by Sauter and Schwab: their product is a union of cones
whose tip is the singularity, and along a cone `x - y` is merely scaled, by `xi`. For constant
functions on flat triangles the directions in which `x - y` does not change drop out, and what
remains is a weight in `xi` times a cell on the base of the cone:

    shared      bases                                                  density of xi
    vertex      far edge x triangle, and the reverse                   4 xi^3
    edge        free vertex x triangle, edge x edge, and the reverse   12 xi^2 (1 - xi)
    triangle    vertex x opposite edge                                 12 xi (1 - xi)^2

Each of the four axes of a cell gets its own order, from how near its lines come to the other
patch. A cell that would need too high an order is halved along that axis. So slivers and
triangles that nearly touch cost more cells and lose no accuracy.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

APART, VERTEX, EDGE_FACE, EDGE_EDGE, SAME = range(5)
# For each kind of cell: its share of the pair times the density of xi, as `c xi^a (1 - xi)^b`.
CONES = ((1, 0, 0), (4 / 2, 3, 0), (12 / 6, 2, 1), (12 / 3, 2, 1), (12 / 3, 1, 2))
SHARES = np.array([1, 1 / 2, 1 / 6, 1 / 3, 1 / 3])

# The first patches of each triangle: three vertices, the edges opposite them, and two faces.
EDGE, FACE, SECOND_FACE, FIRST_PATCHES = 3, 6, 7, 8

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)
# Cells of one pair that may wait to be halved. Pairs with more, such as the two sides of a thin
# wall, share a reserve of one cell for each pair of the mesh. Beyond that the error is reported.
MOST_CELLS = 2048
MOST_HALVINGS = 60
CHUNK = 2048  # cells whose samples fit in cache
BYTES = 120  # of one cell, at the peak of planning


class Cells(NamedTuple):
    pair: Int[np.ndarray, " k"]
    kind: Int[np.ndarray, " k"]
    patches: Int[np.ndarray, "k 2"]

    def take(self, which: np.ndarray | slice) -> "Cells":
        return Cells(*(a[which] for a in self))


def _joined(cells: list[Cells]) -> Cells:
    return Cells(*map(np.concatenate, zip(*cells, strict=True)))


class Patches:
    """A growing table. A patch is `c0 + c1 u + c2 v + c3 u v`, with measure `(d0 + d1 u) du dv`.

    `shape` has the `c` along the triangle's two edges from its first corner, then the `d`, which
    are relative to the measure of the whole vertex, edge or triangle.
    """

    def __init__(self, corners: Float[np.ndarray, "n 3 3"]):
        self.corners, n = corners, len(corners)
        unit, each = np.array([[0.0, 0], [1, 0], [0, 1]]), np.arange(n)
        shape = np.zeros((n, FIRST_PATCHES, 5, 2))
        shape[:, :EDGE, 0], shape[:, :FACE, 4, 0] = unit, 1
        shape[:, EDGE:FACE, 0] = unit[[1, 2, 0]]
        shape[:, EDGE:FACE, 1] = unit[[2, 0, 1]] - unit[[1, 2, 0]]

        shape[:, FACE:], self.is_cut = face_shapes(corners)

        self.shape = shape.reshape(-1, 5, 2)
        self.triangle = np.repeat(each, FIRST_PATCHES)
        self._child = np.full((len(self.shape), 2), -1, np.int32)
        self.origin, self.samples, self.lengths = self._sampled(self.shape, self.triangle)

    def _sampled(self, shape: np.ndarray, triangle: np.ndarray) -> tuple[np.ndarray, ...]:
        """The origin; from there a 3 x 3 grid; and the lengths of its lines along each axis."""
        p = self.corners[triangle]
        c = shape[:, :4] @ (p[:, 1:] - p[:, :1])
        origin, c = p[:, 0] + c[:, 0], (c[:, 1:] / self.unit).astype(np.float32)
        t = np.array([0, 0.5, 1], np.float32)
        u, v = np.repeat(t, 3), np.tile(t, 3)
        samples = np.swapaxes(c, 1, 2).reshape(-1, 3) @ np.array([u, v, u * v])
        lines = c[:, :2, None] + t[:, None] * c[:, 2, None, None]
        return origin, samples.reshape(-1, 27), np.linalg.norm(lines, axis=3).reshape(-1, 6)

    @property
    def unit(self) -> float:
        """A length that keeps the samples in the range of float32."""
        return float(np.ptp(self.corners[0], axis=0).max())

    def halved(self, patch: np.ndarray, axis: np.ndarray) -> Int[np.ndarray, " k"]:
        """The first half of each patch. The second follows it in the table."""
        parent, along = np.divmod(np.unique((2 * patch + axis)[self._child[patch, axis] < 0]), 2)
        self._child[parent, along] = len(self.shape) + 2 * np.arange(len(parent))
        shape, k = np.repeat(self.shape[parent], 2, axis=0), np.repeat(along, 2)
        each, start = np.arange(len(shape)), np.tile([0, 0.5], len(parent))[:, None]
        shape[:, 0] += start * shape[each, 1 + k]
        shape[each, 2 - k] += start * shape[:, 3]
        shape[each, 1 + k] /= 2
        shape[:, 4, 0] += (k == 0) * start[:, 0] * shape[:, 4, 1]
        shape[:, 4, 1] /= 2 - k
        shape[:, 3:] /= 2
        triangle = np.repeat(self.triangle[parent], 2)
        new = (shape, triangle, np.full((len(shape), 2), -1), *self._sampled(shape, triangle))
        names = ("shape", "triangle", "_child", "origin", "samples", "lengths")
        for name, rows in zip(names, new, strict=True):
            old = getattr(self, name)
            setattr(self, name, np.concatenate([old, rows.astype(old.dtype)]))
        return self._child[patch, axis]


def face_shapes(
    corners: Float[np.ndarray, "n 3 3"],
) -> tuple[Float[np.ndarray, "n 2 5 2"], Bool[np.ndarray, " n"]]:
    """The two faces of each triangle, and whether it has the second.

    The square collapses at the sharpest corner, so that one axis runs along a sliver. A sliver
    with no short edge is first cut into two that have one.
    """
    n = len(corners)
    unit, each = np.array([[0.0, 0], [1, 0], [0, 1]]), np.arange(n)
    sides = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
    squares = (sides**2).sum(2)
    sharp, blunt = squares.argmin(1), squares.argmax(1)
    longest = np.maximum(squares.max(1), np.finfo(float).tiny)
    height = (np.cross(sides[:, 0], sides[:, 1]) ** 2).sum(1) / longest
    is_cut = squares.min(1) > 6 * height
    t = -(sides[each, (blunt + 2) % 3] * sides[each, blunt]).sum(1) / longest
    a, b = unit[(blunt + 1) % 3], unit[(blunt + 2) % 3]
    foot = a + t[:, None] * (b - a)
    whole = _face(unit[sharp], unit[(sharp + 1) % 3], unit[(sharp + 2) % 3], np.ones(n))
    first = np.where(is_cut[:, None, None], _face(a, foot, unit[blunt], t), whole)
    return np.stack([first, _face(b, foot, unit[blunt], 1 - t)], axis=1), is_cut


def _face(tip: np.ndarray, a: np.ndarray, b: np.ndarray, share: np.ndarray) -> np.ndarray:
    return np.stack([tip, a - tip, 0 * tip, b - a, np.stack([0 * share, 2 * share], 1)], axis=1)


def triangle_cells(triangles: Int[np.ndarray, "n 3"], pairs: Int[np.ndarray, "k 2"]) -> Cells:
    """The cells of pairs of triangles. Corners with the same index are the same point."""
    match = triangles[pairs[:, 0], :, None] == triangles[pairs[:, 1], None, :]
    shared, cells = match.sum((1, 2)), []

    def add(pair: np.ndarray, kind: int, x: np.ndarray | int, y: np.ndarray | int) -> None:
        first = FIRST_PATCHES * pairs[pair]
        patches = np.stack([first[:, 0] + x, first[:, 1] + y], axis=1).astype(np.int32)
        cells.append(Cells(pair.astype(np.int32), np.full(len(pair), kind, np.int8), patches))

    add(np.flatnonzero(shared == 0), APART, FACE, FACE)
    pair = np.flatnonzero(shared == 1)
    i, j = np.divmod(match[pair].reshape(-1, 9).argmax(1), 3)
    add(pair, VERTEX, EDGE + i, FACE)
    add(pair, VERTEX, FACE, EDGE + j)
    pair = np.flatnonzero(shared == 2)
    i, j = match[pair].any(2).argmin(1), match[pair].any(1).argmin(1)
    add(pair, EDGE_FACE, i, FACE)
    add(pair, EDGE_FACE, FACE, j)
    for step in (1, 2):  # edges that leave the shared one from different ends
        other = match[pair, (i - step) % 3].argmax(1)
        add(pair, EDGE_EDGE, EDGE + (i + step) % 3, EDGE + other)
    pair = np.flatnonzero(shared == 3)
    for k in range(3):  # the reverse is the same, as the kernel is even within a plane
        add(pair, SAME, k, EDGE + match[pair, k].argmax(1))
    return _joined(cells)


def point_cells(pairs: Int[np.ndarray, "k 2"]) -> Cells:
    """The cells of the first vertex of one triangle with the whole of another."""
    patches = (FIRST_PATCHES * pairs + [0, FACE]).astype(np.int32)
    return Cells(np.arange(len(pairs), dtype=np.int32), np.zeros(len(pairs), np.int8), patches)


class Refined(NamedTuple):
    cells: Cells
    orders: Int[np.ndarray, "k 5"]  # the four axes, then xi
    unresolved: Float[np.ndarray, " pairs"]  # the relative error that halving did not remove


class Refiner:
    """`scale` is the distance at which the kernel has about its mean size, for each pair."""

    def __init__(self, patches: Patches, wavenumber: float, power: int, eps: float):
        self.patches, self.power, self.eps = patches, power, max(eps, 1e-15)
        self.wavenumber = wavenumber * patches.unit
        highest = max(6, -1.2 * math.log10(self.eps))
        self.orders = [q for q in ORDERS if q <= highest]

    def refine(self, cells: Cells, scale: Float[np.ndarray, " pairs"], limit: float) -> Refined:
        for side in (0, 1):
            patch = cells.patches[:, side]
            is_cut = self.patches.is_cut[patch // FIRST_PATCHES] & (patch % FIRST_PATCHES == FACE)
            second = cells.take(is_cut)
            second.patches[:, side] += SECOND_FACE - FACE
            cells = _joined([cells, second])
        done: list[Cells] = []
        orders, unresolved = [], np.zeros(len(scale))
        for halvings in range(MOST_HALVINGS + 1):
            _afford(len(cells.pair) + sum(len(c.pair) for c in done), limit)
            chunks = [cells.take(slice(k, k + CHUNK)) for k in range(0, len(cells.pair), CHUNK)]
            judged = [self._judged(c, scale[c.pair] / self.patches.unit) for c in chunks]
            order, axis, error = map(np.concatenate, zip(*judged, strict=True))
            left = np.bincount(cells.pair, error, len(scale))
            waiting = np.bincount(cells.pair, error > 0, len(scale))
            hopeless = waiting > MOST_CELLS
            hopeless &= waiting[hopeless].sum() > len(scale)
            stop = hopeless | (left <= self.eps) | (halvings == MOST_HALVINGS)
            unresolved += left * stop * (left > self.eps)
            halve = (error > 0) & ~stop[cells.pair]
            done.append(cells.take(~halve))
            orders.append(order[~halve])
            if not halve.any():
                break
            cells, (side, axis) = cells.take(halve), np.divmod(axis[halve], 2)
            each = np.arange(len(side))
            cells.patches[each, side] = self.patches.halved(cells.patches[each, side], axis)
            cells = _joined([cells, cells])
            cells.patches[each, side] += 1
        return Refined(_joined(done), np.concatenate(orders), unresolved)

    def _judged(self, cells: Cells, scale: np.ndarray) -> tuple[np.ndarray, ...]:
        """The orders; the worst axis; and the error left at the highest order, if too large."""
        table, (x, y), n = self.patches, cells.patches.T, len(scale)
        a, b = (np.ascontiguousarray(table.samples[p].T).reshape(3, 9, n) for p in (x, y))
        a += ((table.origin[x] - table.origin[y]).T / table.unit).astype(np.float32)[:, None]
        r = np.sqrt(sum((a[k, :, None] - b[k, None]) ** 2 for k in range(3))).reshape(3, 3, 3, 3, n)
        lengths = np.hstack([table.lengths[x], table.lengths[y]]).T.reshape(4, 3, n)

        # The singularity lies on an ellipse with foci at the ends of a line. Gauss rules converge
        # with the sum of its half axes, rho.
        ends = [
            (r[0] + r[2]).min((1, 2)),
            (r[:, 0] + r[:, 2]).min((1, 2)),
            (r[:, :, 0] + r[:, :, 2]).min((0, 1)),
            (r[:, :, :, 0] + r[:, :, :, 2]).min((0, 1)),
        ]
        major = np.clip(((np.array(ends) + 1e-20) / (lengths + 1e-30)).min(1), 1, 1e9).astype(float)
        major = np.vstack([major, np.full(n, 1e9)])
        rho = major + np.sqrt(major**2 - 1)
        farthest = r.reshape(-1, n).max(0) * (cells.kind != APART)
        turn = self.wavenumber * np.vstack([lengths.max(1), farthest]).astype(float)
        # A measure that grows along an axis costs up to one degree.
        density = table.shape[cells.patches.T, 4]
        mass = density[..., 0] + density[..., 1] / 2
        slope = np.zeros((5, n))
        slope[[0, 2]], slope[4] = density[..., 1] / mass, 1

        typical = np.maximum(r.reshape(-1, n).mean(0), 1e-30)
        share = SHARES[cells.kind] * mass.prod(0) * (scale / typical) ** self.power
        # Only the nearest lines are as bad as the estimate, so small parts can afford some more.
        allowed = self.eps * np.clip(share ** (-1 / 3), 1, 30)
        order, pole = np.zeros((5, n), np.int8), self.power**2 * (1 + slope * major / 4)
        power, pole, decay, square = turn.copy(), pole * (major < 1e9), rho**-2, turn**2
        for q in range(1, self.orders[-1] + 1):
            pole *= decay
            if q in self.orders:
                constant = math.factorial(q) ** 4 / (2 * q + 1) / math.factorial(2 * q) ** 3
                error = constant * power * (turn + 2 * q * slope) + pole
                order += ((order == 0) & (error <= allowed)) * np.int8(q)
                if order.all():
                    break
            power *= square
        axis, worst = error[:4].argmax(0), error[:4].max(0) * np.any(order[:4] == 0, 0)
        # Halving both patches does not shorten a cone, so xi just gets more points.
        order[4] = np.where(order[4], order[4], np.minimum(q + turn[4] // 2 + 1, 63))
        order[order == 0] = q
        order[4, cells.kind == APART] = 1
        return order.T, axis, share * np.minimum(worst, 1) * (worst > allowed)


def _afford(cells: int, limit: float) -> None:
    if cells * BYTES > limit:
        raise MemoryError(
            f"The quadrature of close triangles needs over {cells * BYTES / 1e9:.3g} GB, and "
            f"`memory_limit` is {limit / 1e9:.3g} GB. Slivers and surfaces that nearly touch are "
            "costly. Remesh, ask for a larger `tol`, or pass a larger `memory_limit` (in bytes)."
        )
