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
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._toolkit import Info, Matrix, Structure, checks, nbytes, pytree, spread, static
from . import _near
from ._close import Quadrature
from ._dense import summed
from ._green import Layer
from ._mesh import area_vectors
from ._rules import finer, rule_points, triangle_rule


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
    """Without `tiles` it is the exact matrix, which is summed directly with a finer rule."""

    surface: Surface
    params: Inexact[Array, ""]
    far: Matrix | None  # its targets are the columns
    quadrature: Quadrature
    tiles: _near.Tiles | None
    close: Complex[Array, "sides k"]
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
            u += self._far_product(self.far, f, transpose)
        return u * (areas * areas.mean())

    def _far_product(self, far: Matrix, f: Array, transpose: bool) -> Array:
        n, r = f.shape
        weights = jnp.asarray(triangle_rule(self.size)[1], f.real.dtype)[None, :, None, None]
        channels = weights * self.layer.channels(self.surface.normals)[:, None, :, None]
        g = f[:, None, None] * (weights if transpose else channels)
        u = far.multiply(
            g.reshape(n * self.size, *(() if transpose else far.channels), r), not transpose
        )
        return (u.reshape(n, self.size, -1, r) * (channels if transpose else weights)).sum((1, 2))

    def exact_rows(
        self, rows: Int[np.ndarray, " k"], f: Inexact[Array, "n r"], transpose: bool
    ) -> Complex[Array, "k r"]:
        return _exact_rows(
            self.layer, self.size, transpose, self.surface, self.params, self.quadrature.pairs,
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
        points = rule_points(surface.corners, self.size).reshape(-1, 3)
        far = self.far and self.far.with_points(points, points)
        return dataclasses.replace(self, surface=surface, far=far)

    def integrated(self) -> "Galerkin":
        """With the near field for the current wavenumber and vertices."""
        dtype = np.dtype(np.float32) if self.single else self.surface.vertices.dtype
        close, near = _integrals(
            self.layer, self.size, dtype, self.devices, self.surface, self.params,
            self.quadrature, self.tiles,
        )  # fmt: skip
        return dataclasses.replace(self, close=close, near=near)

    def exact(self) -> "Galerkin":
        evaluations = (self.shape[0] * finer(self.size)) ** 2
        size = nbytes((self.surface, self.quadrature, self.close))
        summary = Info(evaluations, size, tol=self.summary.tol, precision=self.error.dtype.name)
        nothing: Any = dict(far=None, tiles=None, near=None, devices=None)
        return dataclasses.replace(self, summary=summary, error=0 * self.error, **nothing)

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


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _integrals(
    layer: Layer,
    size: int,
    dtype: np.dtype,
    devices: jax.sharding.Mesh | None,
    surface: Surface,
    kappa: Array,
    quadrature: Quadrature,
    tiles: _near.Tiles | None,
) -> tuple[Array, Array | None]:
    corners, normals = surface.corners, surface.normals
    close = quadrature.means(layer, kappa, corners, normals, dtype)
    if tiles is None:
        return close, None
    geometry = rule_points(corners, size), normals, close
    return close, _near.assembled(devices, layer, dtype, tiles, kappa, *geometry)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _exact_rows(
    layer: Layer,
    size: int,
    transpose: bool,
    surface: Surface,
    kappa: Array,
    pairs: Int[Array, "k 2"],
    close: Complex[Array, "sides k"],
    rows: Int[Array, " m"],
    f: Complex[Array, "n r"],
) -> Complex[Array, "m r"]:
    areas, normals = surface.areas[:, None], surface.normals
    points = rule_points(surface.corners, finer(size))
    place = (
        jnp.full(len(f), len(rows), jnp.int32).at[rows].set(jnp.arange(len(rows), dtype=jnp.int32))
    )
    own, other = (pairs.T[::-1], pairs.T) if transpose else (pairs.T, pairs.T[::-1])
    entries = place[own.ravel()], other.ravel(), jnp.broadcast_to(close, own.shape).ravel()
    normals = normals[rows] if transpose else normals
    u = summed(layer, kappa, points[rows], points, normals, entries, areas * f, transpose)
    return areas[rows] * u
