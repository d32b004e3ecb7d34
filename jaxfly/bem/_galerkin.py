"""A Galerkin matrix for piecewise constants: a far field on points, and a stored near field.

An entry is the product of two areas and the mean of the kernel over the two triangles.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._toolkit import Info, Matrix, Structure, checks, nbytes, pytree, spread, static
from . import _near
from ._close import Quadrature
from ._cover import Cover
from ._dense import Pieces, summed
from ._green import Layer
from ._mesh import area_vectors
from ._rules import rule_points, triangle_rule


@pytree
class Surface:
    vertices: Float[Array, "v 3"]
    triangles: Int[Array, "n 3"]

    @property
    def corners(self) -> Float[Array, "n 3 3"]:
        return self.vertices[self.triangles]

    @property
    def areas(self) -> Float[Array, " n"]:
        return jnp.linalg.norm(area_vectors(self.corners), axis=1)

    @property
    def normals(self) -> Float[Array, "n 3"]:
        return area_vectors(self.corners) / self.areas[:, None]


@pytree
class Galerkin:
    """Without `tiles` it is the exact matrix, which is summed directly with finer rules."""

    surface: Surface
    params: Inexact[Array, ""]
    far: Matrix | None  # its targets are the columns
    narrow: Int[Array, " narrow"]  # the triangles of the far field
    cover: Cover
    finer: Cover  # to judge `cover` by
    quadrature: Quadrature
    tiles: _near.Tiles | None
    close: Complex[Array, "sides k"] | None  # of the exact matrix
    near: Complex[Array, "tiles height width"] | None
    error: Float[Array, ""]  # a leaf, so that measuring it compiles what the user will run
    layer: Layer = static()
    size: int = static()  # points on each triangle in the far field
    single: bool = static()  # the near field is in float32
    summary: Info = static()
    devices: jax.sharding.Mesh | None = static(default=None)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.surface.triangles), len(self.surface.triangles)

    @property
    def channels(self) -> tuple[int, ...]:
        return ()

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.surface.vertices.dtype, np.complex64)

    @property
    def info(self) -> Info:
        error = np.nan if checks.is_traced(self.error) else float(self.error)
        return dataclasses.replace(self.summary, error=error)

    def multiply(self, f: Inexact[Array, "n r"], transpose: bool) -> Complex[Array, "n r"]:
        if not f.size:
            return jnp.zeros(f.shape, self.dtype)
        if self.tiles is None:
            return self.exact_rows(np.arange(len(f)), f, transpose)
        # Areas are taken relative to their mean, which keeps float32 in range in any units.
        areas = self.surface.areas[:, None]
        f = f.astype(self.dtype) * (areas / areas.mean())
        assert self.near is not None
        u = _near.product(self.devices, self.tiles, self.near, f, transpose)
        if self.far is not None:
            u = u.at[self.narrow].add(self._far_product(self.far, f[self.narrow], transpose))
        return u * (areas * areas.mean())

    def _far_product(self, far: Matrix, f: Array, transpose: bool) -> Array:
        n, r = f.shape
        weights = jnp.asarray(triangle_rule(self.size)[1], f.real.dtype)[None, :, None, None]
        channels = weights * self.layer.channels(self.surface.normals)[self.narrow, None, :, None]
        g = f[:, None, None] * (weights if transpose else channels)
        u = far.multiply(
            g.reshape(n * self.size, *(() if transpose else far.channels), r), not transpose
        )
        return (u.reshape(n, self.size, -1, r) * (channels if transpose else weights)).sum((1, 2))

    def exact_rows(
        self, rows: Int[np.ndarray, " k"], f: Inexact[Array, "n r"], transpose: bool
    ) -> Complex[Array, "k r"]:
        return _exact_rows(
            self.layer, transpose, self.surface, self.params, self.finer, self.quadrature,
            self.close, rows, f.astype(self.dtype),
        )  # fmt: skip

    def with_params(self, params: ArrayLike) -> "Galerkin":
        kappa = checks.like_params(params, self.params, "kappa")
        far = self.far and self.far.with_params(kappa)
        return dataclasses.replace(self, params=kappa, far=far).integrated()

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> "Galerkin":
        if y is not None and y is not x:
            raise ValueError(
                "Rows and columns of a Galerkin matrix share one mesh, so `y` cannot move alone. "
                "Pass the vertices as `x`."
            )
        return self if x is None else self.moved(x).integrated()

    def moved(self, vertices: ArrayLike) -> "Galerkin":
        """Moves all but the near field."""
        old = self.surface.vertices
        new = checks.like_points(vertices, old.shape, "vertices").astype(old.dtype)
        surface = Surface(new, self.surface.triangles)
        points = rule_points(surface.corners[self.narrow], self.size).reshape(-1, 3)
        far = self.far and self.far.with_points(points, points)
        return dataclasses.replace(self, surface=surface, far=far)

    def integrated(self) -> "Galerkin":
        """With the near field for the current wavenumber and vertices."""
        if self.tiles is None:
            close = _exact_close(self.layer, self.surface, self.params, self.quadrature)
            return dataclasses.replace(self, close=close)
        dtype = np.dtype(np.float32) if self.single else self.surface.vertices.dtype
        near = _near_field(
            self.layer, dtype, self.devices, self.surface, self.params, self.cover,
            self.quadrature, self.tiles,
        )  # fmt: skip
        return dataclasses.replace(self, near=near)

    def exact(self) -> "Galerkin":
        if self.tiles is None:
            return self
        nothing: Any = dict(far=None, tiles=None, near=None, devices=None)
        exact = dataclasses.replace(self, error=0 * self.error, **nothing).integrated()
        evaluations, precision = (self.finer.rule.size // 3) ** 2, self.error.dtype.name
        summary = Info(evaluations, nbytes(exact), tol=self.summary.tol, precision=precision)
        return dataclasses.replace(exact, summary=summary)

    def shard(self, mesh: jax.sharding.Mesh) -> "Galerkin":
        if self.tiles is None or self.near is None:
            raise ValueError("The exact Galerkin matrix is for checks, and runs on one device.")
        tiles, near = _near.spread_tiles(mesh, self.tiles, self.shape[0]), spread(mesh, self.near)
        far = self.far and self.far.shard(mesh)
        return dataclasses.replace(self, far=far, tiles=tiles, near=near, devices=mesh)

    def structure(self) -> Structure:
        if self.far is None:
            raise ValueError(
                "This matrix has no far field, so it has no butterfly to show. Use a finer mesh, "
                "or pass `degree` and `depth`."
            )
        return self.far.structure()


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _near_field(
    layer: Layer,
    dtype: np.dtype,
    devices: jax.sharding.Mesh | None,
    surface: Surface,
    kappa: Array,
    cover: Cover,
    quadrature: Quadrature,
    tiles: _near.Tiles,
) -> Complex[Array, "tiles height width"]:
    corners, normals = surface.corners, surface.normals
    close = quadrature.means(layer, kappa, corners, normals, dtype)
    return _near.assembled(devices, layer, dtype, tiles, kappa, cover, corners, normals, close)


@functools.partial(jax.jit, static_argnums=0)
def _exact_close(
    layer: Layer,
    surface: Surface,
    kappa: Array,
    quadrature: Quadrature,
    wanted: Bool[Array, " k"] | None = None,
) -> Complex[Array, "sides k"]:
    corners = surface.corners
    return quadrature.exact(wanted).means(layer, kappa, corners, surface.normals, corners.dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _exact_rows(
    layer: Layer,
    transpose: bool,
    surface: Surface,
    kappa: Array,
    cover: Cover,
    quadrature: Quadrature,
    close: Complex[Array, "sides k"] | None,
    rows: Int[Array, " m"],
    f: Complex[Array, "n r"],
) -> Complex[Array, "m r"]:
    """Without `close`, the close pairs of these rows are integrated here."""
    areas, normals, pairs, m = surface.areas[:, None], surface.normals, quadrature.pairs, len(rows)
    place = jnp.full(len(f), m, jnp.int32).at[rows].set(jnp.arange(m, dtype=jnp.int32))
    if close is None:
        close = _exact_close(layer, surface, kappa, quadrature, (place[pairs] < m).any(1))
    own, other = (pairs.T[::-1], pairs.T) if transpose else (pairs.T, pairs.T[::-1])
    row = place[own].at[1].set(jnp.where(own[0] == own[1], m, place[own[1]]))  # the diagonal once
    entries = row.ravel(), other.ravel(), jnp.broadcast_to(close, own.shape).ravel()

    # The pieces of the rows, and padding up to the most that so many rows can have.
    points, counts = cover.points(surface.corners), jnp.diff(cover.first)[rows]
    ends, slot = jnp.cumsum(counts), jnp.arange(len(points) - len(f) + m)
    owner = jnp.searchsorted(ends, slot, "right")
    piece = slot + (cover.first[rows] - (ends - counts)).at[owner].get(mode="clip")
    sides = Pieces(points.at[piece].get(mode="clip"), owner), Pieces(points, cover.triangle)
    normals = normals[rows] if transpose else normals
    u = summed(layer, kappa, m, *sides, normals, entries, areas * f, transpose)
    return areas[rows] * u[place[rows]]
