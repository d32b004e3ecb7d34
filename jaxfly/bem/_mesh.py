"""Triangle meshes."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from .._toolkit import checks
from . import _refine, _repair


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Mesh:
    """A surface of flat triangles, as read-only NumPy arrays.

    Args:
        vertices: Coordinates, `(v, 3)`.
        triangles: Indices of vertices, `(n, 3)`. The normal points to the side from which they
            run anticlockwise.

    Example:
        >>> mesh = jaxfly.bem.Mesh([[0, 0, 0], [2, 0, 0], [0, 1, 0]], [[0, 1, 2]])
        >>> mesh.areas.tolist(), mesh.normals.tolist(), mesh.is_closed
        ([1.0], [[0.0, 0.0, 1.0]], False)
    """

    vertices: Float[np.ndarray, "v 3"]
    triangles: Int[np.ndarray, "n 3"]

    def __init__(self, vertices: ArrayLike, triangles: ArrayLike):
        if checks.is_traced((vertices, triangles)):
            raise TypeError(
                "A `Mesh` needs concrete arrays, but got traced ones. Make the mesh and its "
                "operator outside `jit` and `grad`, and move it with `op.with_points(vertices)`."
            )
        points, cells = (
            checks.points(vertices, "vertices"),
            checks.numbers(triangles, "triangles"),
        )
        for name, array in (("vertices", points), ("triangles", cells)):
            if array.shape[1:] != (3,) or not len(array):
                raise ValueError(
                    f"`{name}` has shape {array.shape}, but must be (n, 3) with n of 1 or more."
                )
        if cells.dtype.kind not in "iu":
            raise TypeError(f"`triangles` must hold integer indices, but is {cells.dtype}.")
        if cells.min() < 0 or cells.max() >= len(points):
            raise ValueError(
                f"`triangles` has indices from {cells.min()} to {cells.max()}, but there are "
                f"{len(points)} vertices. Indices start at 0."
            )
        for name, array in (("vertices", points), ("triangles", cells.astype(np.int32))):
            array.setflags(write=False)
            object.__setattr__(self, name, array)

    @property
    def areas(self) -> Float[np.ndarray, " n"]:
        """The area of each triangle."""
        return np.linalg.norm(area_vectors(corners(self)), axis=1)

    @property
    def normals(self) -> Float[np.ndarray, "n 3"]:
        """The unit normal of each triangle."""
        return area_vectors(corners(self)) / self.areas[:, None]

    @property
    def centres(self) -> Float[np.ndarray, "n 3"]:
        """The centroid of each triangle."""
        return corners(self).mean(1)

    @property
    def is_closed(self) -> bool:
        """Whether every edge belongs to exactly two triangles, stray ones of zero area aside."""
        return _repair.is_closed(self.vertices, self.triangles)

    def repaired(self) -> "Mesh":
        """The same surface, fit for boundary elements.

        Vertices that nearly meet are welded, and repeated or zero-area triangles are removed.
        Neighbours get the same orientation. The normals of closed surfaces point out of the solid,
        so the wall of a cavity faces into the cavity. An open sheet keeps its side.
        """
        return Mesh(*_repair.repaired(self.vertices, self.triangles))

    def refined(self, edge: float) -> "Mesh":
        """The same surface, cut so that no edge is longer than `edge`.

        Neighbours are cut alike, so a closed mesh stays closed. Normals and the old vertices are
        kept, and the number of pieces of a sliver grows only with its length.

        Args:
            edge: The longest edge allowed. A sixth of the wavelength is `pi / (3 * kappa)`.

        Example:
            >>> jaxfly.bem.sphere(1).refined(1.0)
            Mesh(32 triangles, closed, extent 2 x 2 x 2)
        """
        edge = checks.positive(edge, "edge", "0.1")
        return Mesh(*_refine.refined(self.vertices, self.triangles, edge))

    def __repr__(self) -> str:
        extent = " x ".join(f"{length:.3g}" for length in np.ptp(self.vertices, axis=0))
        kind = "closed" if self.is_closed else "open"
        return f"Mesh({len(self.triangles)} triangles, {kind}, extent {extent})"


def corners(mesh: Mesh) -> Float[np.ndarray, "n 3 3"]:
    return mesh.vertices[mesh.triangles]


def area_vectors(p: Any) -> Any:
    """Area times normal, from corners `(n, 3, 3)` in NumPy or JAX."""
    a, b = p[:, 1] - p[:, 0], p[:, 2] - p[:, 0]
    after, before = np.array([1, 2, 0]), np.array([2, 0, 1])
    return (a[:, after] * b[:, before] - a[:, before] * b[:, after]) / 2


def radii(mesh: Mesh) -> Float[np.ndarray, " n"]:
    """How far each triangle reaches from its centroid."""
    return np.linalg.norm(corners(mesh) - mesh.centres[:, None], axis=2).max(1)


def sphere(r: int) -> Mesh:
    """The unit sphere with `8 * r * r` triangles: a refined octahedron, projected outwards.

    Args:
        r: The number of pieces into which each edge of the octahedron is cut.

    Example:
        >>> jaxfly.bem.sphere(4)
        Mesh(128 triangles, closed, extent 2 x 2 x 2)
    """
    if isinstance(r, bool) or not isinstance(r, int | np.integer) or r < 1:
        raise ValueError(
            f"`r` counts the pieces of each edge, so it must be an integer of 1 or more, but is "
            f"{r!r}. For another radius, scale the vertices."
        )
    lattice = np.indices((r, r)).reshape(2, -1).T
    up = lattice[lattice.sum(1) < r, None] + [[0, 0], [1, 0], [0, 1]]
    down = lattice[lattice.sum(1) < r - 1, None] + [[1, 0], [1, 1], [0, 1]]
    face = np.concatenate([up, down])
    face = np.concatenate([face, r - face.sum(2, keepdims=True)], axis=2)
    faces = [face[:, :: np.prod(s)] * s for s in itertools.product((1, -1), repeat=3)]
    points, index = np.unique(np.reshape(faces, (-1, 3)), axis=0, return_inverse=True)
    return Mesh(points / np.linalg.norm(points, axis=1, keepdims=True), index.reshape(-1, 3))
