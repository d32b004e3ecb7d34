"""The butterfly product in plain NumPy, from a `Scheme`, as in section 1.3 of the paper.

Read this first. It is far too slow for use, and the tests hold the engine in `_apply/` to it.

An admissible block of the targets `t` and the sources `s` is approximated as `V S W^T`. With the
nodes `xi` and the Lagrange functions `L` of the box of `t`, and a direction `y0` near `s`,

    V[i, p] = exp(i phase(x_i, y0)) L_p(x_i),

and likewise `W` with the nodes `eta` and a direction `x0`. The coupling matrix is the demodulated
kernel between the nodes:

    S[p, q] = K(xi_p, eta_q) exp(-i phase(xi_p, y0)) exp(-i phase(x0, eta_q)).

On a child's points, the functions of `V` are interpolated again, with the child's nodes and a
direction `y1` that several rows share. That gives `V = V_child E`, with the transfer matrix

    E[n, p] = exp(i (phase(xi_n, y0) - phase(xi_n, y1))) L_p(xi_n).

A side that is not interpolated takes part with its own points, and its matrix is the identity.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._apply.interpolation import tensor_grid
from .._cluster.boxes import Boxes
from .basis import Basis, BasisLevel, BlockRows, LevelName, make_row_keys
from .scheme import Scheme

Points = Float[np.ndarray, "n d"]
# The phase, or the whole kernel, between each of some targets and each of some sources.
Pairwise = Callable[[Points, Points], np.ndarray]
# For each level of a cluster basis, the values at the nodes of each row.
Coefficients = dict[LevelName, Complex[np.ndarray, "rows nodes"]]


def multiply(
    scheme: Scheme,
    phase: Pairwise,
    kernel: Pairwise,
    points: tuple[Points, Points],
    f: Complex[np.ndarray, " N"],
) -> Complex[np.ndarray, " M"]:
    targets = _ClusterBasis(scheme.bases[0], points[0], phase)
    sources = _ClusterBasis(scheme.bases[1], points[1], lambda y, x: phase(x, y).T)
    u = np.zeros(len(points[0]), complex)

    # 1. Forward transformation: W^T f for every row, from the leaves up.
    f_hat = sources.transform_forward(f)

    # 2. Coupling: S (W^T f) for every admissible block.
    u_hat = targets.make_zeros()
    for group, rows in zip(scheme.groups, scheme.rows, strict=True):
        for block, (t, s) in enumerate(group.pairs.clusters.T):
            x = targets.find_sites(group.pairs.levels[0], t, rows[0], block, u, u_hat)
            y = sources.find_sites(group.pairs.levels[1], s, rows[1], block, f, f_hat)
            coupling = kernel(x.points, y.points) / x.modulation[:, None] / y.modulation[None]
            x.values[x.place] += coupling @ y.values[y.place]

    # 3. Backward transformation: V u_hat, from the top down to the leaves.
    u += targets.transform_backward(u_hat)

    # 4. The near field, directly.
    for (first_x, count_x), (first_y, count_y) in np.moveaxis(scheme.near, 2, 0):
        i = targets.order[first_x : first_x + count_x]
        j = sources.order[first_y : first_y + count_y]
        u[i] += kernel(points[0][i], points[1][j]) @ f[j]
    return u


class _Sites(NamedTuple):
    """One side of a block: its nodes or points, and their values `values[place]`."""

    points: Points
    modulation: Complex[np.ndarray, " n"]
    values: np.ndarray
    place: int | Int[np.ndarray, " n"]


class _ClusterBasis:
    """The leaf and transfer matrices of one side. `phase` takes this side's points first."""

    def __init__(self, basis: Basis, points: Points, phase: Pairwise):
        self.basis, self.tree, self.points, self.phase = basis, basis.tree, points, phase
        self.order = basis.tree.point_order

    def make_zeros(self) -> Coefficients:
        return {
            name: np.zeros((len(level.rows.keys), np.prod(level.orders)), complex)
            for name, level in self.basis.levels.items()
        }

    def transform_forward(self, f: Complex[np.ndarray, " n"]) -> Coefficients:
        f_hat = self.make_zeros()
        for name, level in reversed(self.basis.levels.items()):
            for row in range(len(level.rows.keys)):
                if level.descent is None:
                    index, leaf = self._leaf_matrix(level, row)
                    f_hat[name][row] = leaf.T @ f[index]
                else:
                    for child, transfer in self._transfer_matrices(level, row):
                        f_hat[name][row] += transfer.T @ f_hat[level.descent.to][child]
        return f_hat

    def transform_backward(self, u_hat: Coefficients) -> Complex[np.ndarray, " n"]:
        u = np.zeros(len(self.points), complex)
        for name, level in self.basis.levels.items():
            for row in range(len(level.rows.keys)):
                if level.descent is None:
                    index, leaf = self._leaf_matrix(level, row)
                    u[index] += leaf @ u_hat[name][row]
                else:
                    for child, transfer in self._transfer_matrices(level, row):
                        u_hat[level.descent.to][child] += transfer @ u_hat[name][row]
        return u

    def find_sites(
        self,
        tree_level: int,
        cluster: int,
        rows: BlockRows | None,
        block: int,
        at_points: np.ndarray,
        at_nodes: Coefficients,
    ) -> _Sites:
        if rows is None:
            index = self._indices(tree_level, cluster)
            return _Sites(self.points[index], np.ones(len(index), complex), at_points, index)
        level = self.basis.levels[rows.level]
        row = int(level.find_rows(rows.keys[block]))
        nodes = self._nodes(level, row)
        return _Sites(nodes, self._modulation(level, row, nodes), at_nodes[rows.level], row)

    def _leaf_matrix(self, level: BasisLevel, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The points of the row's cluster, and `V` on them."""
        index = self._indices(level.tree_level, level.rows.clusters[row])
        return index, self._expansion(level, row, self.points[index])

    def _transfer_matrices(self, level: BasisLevel, row: int) -> Iterator[tuple[int, np.ndarray]]:
        """For each child of the row's cluster: its row, and `E`."""
        assert level.descent
        deeper = self.basis.levels[level.descent.to]
        cluster = level.rows.clusters[row : row + 1]
        first, count = self.tree.descendants(level.tree_level, cluster, deeper.tree_level)
        keys = make_row_keys(first[0] + np.arange(count[0]), level.descent.directions[row])
        for child in deeper.find_rows(keys):
            nodes = self._nodes(deeper, child)
            demodulation = 1 / self._modulation(deeper, child, nodes)
            yield child, demodulation[:, None] * self._expansion(level, row, nodes)

    def _expansion(self, level: BasisLevel, row: int, x: Points) -> Complex[np.ndarray, "n nodes"]:
        """`exp(i phase(x, y0)) L_p(x)`"""
        t = self._box(level, row).unit(x[:, None])[:, 0]
        lagrange = np.ones((len(x), 1))
        for axis, order in enumerate(level.orders):
            along = self.basis.problem.make_rule(order)(t[:, axis])
            lagrange = (lagrange[:, :, None] * along[:, None]).reshape(len(x), -1)
        return self._modulation(level, row, x)[:, None] * lagrange

    def _modulation(self, level: BasisLevel, row: int, x: Points) -> Complex[np.ndarray, " n"]:
        """`exp(i phase(x, y0))`"""
        if not level.is_directed:
            return np.ones(len(x), complex)
        direction = self.basis.direction_points(level.rows.directions[row : row + 1])
        return np.exp(1j * self.phase(x, direction)[:, 0])

    def _nodes(self, level: BasisLevel, row: int) -> Points:
        in_cube = tensor_grid([self.basis.problem.make_rule(q).nodes for q in level.orders])
        return self._box(level, row).at(in_cube.T[:, None])[:, 0]

    def _box(self, level: BasisLevel, row: int) -> Boxes:
        return self.tree.boxes(level.tree_level).take(level.rows.clusters[row : row + 1])

    def _indices(self, tree_level: int, cluster: int) -> Int[np.ndarray, " n"]:
        first, end = self.tree.starts(tree_level)[cluster : cluster + 2] * self.tree.group
        return self.order[first:end]
