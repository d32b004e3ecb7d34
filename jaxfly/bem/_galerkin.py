"""A Galerkin matrix for piecewise constants: a far field on points, and a stored near field.

An entry is the product of two areas and the mean of the kernel over the two triangles.
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._toolkit import (
    Bits,
    Info,
    KernelSum,
    Structure,
    as_numpy,
    checks,
    compiled,
    nbytes,
    opened,
    planning,
    pytree,
    sealed,
    spread,
    static,
)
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
    """Without `tiles` it is the exact matrix, which is summed directly with finer rules.

    `far` is bare, and the rules are sealed. `near` cannot be, since derivatives pass through it:
    `stamp` and `canary` tell whether an optimiser has been at it.
    """

    surface: Surface
    params: Inexact[Array, ""]
    far: KernelSum | None  # its targets are the columns
    narrow: Int[Array, " narrow"]  # the triangles of the far field
    cover: Cover
    finer: Cover  # to judge `cover` by
    quadrature: Quadrature
    tiles: _near.Tiles | None
    near: Complex[Array, "..."] | None  # on the tiles; or the close pairs of the exact matrix
    stamp: Bits | None  # the `state` that `near` is for
    canary: Float[Array | np.ndarray, ""] | None  # 1, and constant in all that `integrated` returns
    error: Bits  # a leaf, so that measuring it compiles what the user will run
    layer: Layer = static()
    size: int = static()  # points on each triangle in the far field
    single: bool = static()  # the near field is in float32
    summary: Info = static()
    devices: jax.sharding.Mesh | None = static()

    # Outside `jit`, a near field that has gone stale can then be integrated again.
    compiles_itself = True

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
        error = np.nan if checks.is_traced(self.error) else float(np.asarray(as_numpy(self.error)))
        return dataclasses.replace(self.summary, error=error)

    def multiply(self, f: Inexact[Array, "n r"], transpose: bool) -> Complex[Array, "n r"]:
        if not f.size:
            return jnp.zeros(f.shape, self.dtype)
        if self.tiles is None:
            return self.exact_rows(np.arange(len(f)), f, transpose)
        return _compiled_product(transpose, self.fresh(), f)

    def _product(self, f: Inexact[Array, "n r"], transpose: bool) -> Complex[Array, "n r"]:
        # Areas are taken relative to their mean, which keeps float32 in range in any units.
        areas = self.surface.areas[:, None]
        f = f.astype(self.dtype) * (areas / areas.mean())
        assert self.near is not None and self.tiles is not None
        u = _near.product(self.devices, self.tiles, self.near, f, transpose)
        if self.far is not None:
            u = u.at[self.narrow].add(self._far_product(f[self.narrow], transpose))
        return u * (areas * areas.mean())

    def _far(self) -> KernelSum:
        if self.far is None:
            raise ValueError(
                "This matrix has no far field, so it has no butterfly to show. Use a finer mesh, "
                "or pass `degree` and `depth`."
            )
        points = rule_points(self.surface.corners[self.narrow], self.size).reshape(-1, 3)
        return self.far.at(points, points, self.params)

    def _far_product(self, f: Array, transpose: bool) -> Array:
        far, (n, r) = self._far(), f.shape
        weights = jnp.asarray(triangle_rule(self.size)[1], f.real.dtype)[None, :, None, None]
        channels = weights * self.layer.channels(self.surface.normals)[self.narrow, None, :, None]
        g = f[:, None, None] * (weights if transpose else channels)
        u = far.multiply(
            g.reshape(n * self.size, *(() if transpose else far.channels), r), not transpose
        )
        return (u.reshape(n, self.size, -1, r) * (channels if transpose else weights)).sum((1, 2))

    def exact_rows(
        self, rows: Int[Array | np.ndarray, " k"], f: Inexact[Array, "n r"], transpose: bool
    ) -> Complex[Array, "k r"]:
        close = self.fresh().settled().near if self.tiles is None else None
        return _exact_rows(
            self.layer, transpose, self.surface, self.params, self.finer, self.quadrature,
            close, rows, f.astype(self.dtype),
        )  # fmt: skip

    def with_params(self, params: ArrayLike) -> Self:
        kappa = checks.like_params(params, self.params, "kappa")
        if params is self.params and not checks.is_traced(self):
            return self.fresh()
        # A wavenumber that has become complex needs the kernel traced anew.
        far = self.far and dataclasses.replace(self.far, params=self.params).with_params(kappa)
        return dataclasses.replace(self, params=kappa, far=far and far.bare()).integrated()

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> Self:
        if y is not None and y is not x:
            raise ValueError(
                "Rows and columns of a Galerkin matrix share one mesh, so `y` cannot move alone. "
                "Pass the vertices as `x`."
            )
        if x is None:
            return self
        old = self.surface.vertices
        new = checks.like_points(x, old.shape, "vertices").astype(old.dtype)
        return dataclasses.replace(self, surface=Surface(new, self.surface.triangles)).integrated()

    def integrated(self) -> Self:
        """With the near field for the current wavenumber and vertices."""
        if self.tiles is None:
            near = _exact_close(self.layer, self.surface, self.params, self.quadrature)
        else:
            dtype = np.dtype(np.float32) if self.single else self.surface.vertices.dtype
            near = _near_field(
                self.layer, dtype, self.devices, self.surface, self.params, self.cover,
                self.quadrature, self.tiles,
            )  # fmt: skip
        stamp, canary = (
            _stamp(self.params, self.surface.vertices),
            np.ones((), self.surface.vertices.dtype),
        )
        return dataclasses.replace(self, near=near, stamp=stamp, canary=canary)

    def fresh(self) -> Self:
        """Integrated again if `near` is stale, provided that this can be known."""
        if checks.is_traced(self) or self.canary is None:
            return self
        with planning():
            is_fresh = _is_fresh(self.params, self.surface.vertices, self.stamp, self.canary)
            return self if is_fresh else self.integrated()

    def settled(self) -> Self:
        """With derivatives of `near` that are right also if the operator itself is the variable.

        If it is stale and not differentiated, the vertices become NaN, and so do all products.
        """
        if self.canary is None:
            return self
        near, vertices = _settled(self)
        surface = Surface(vertices, self.surface.triangles)
        return dataclasses.replace(self, near=near, surface=surface, canary=None)

    def exact(self) -> Self:
        if self.tiles is None:
            return self
        nothing: Any = dict(far=None, tiles=None, devices=None, error=Bits(0 * self.error.bits))
        exact, precision = (
            dataclasses.replace(self, **nothing).integrated(),
            self.surface.vertices.dtype.name,
        )
        evaluations = (self.finer.rule.bits.size // 3) ** 2  # type: ignore[attr-defined]
        summary = Info(evaluations, nbytes(exact), tol=self.summary.tol, precision=precision)
        return dataclasses.replace(exact, summary=summary)

    def shard(self, mesh: jax.sharding.Mesh) -> Self:
        if self.tiles is None or self.near is None:
            raise ValueError("The exact Galerkin matrix is for checks, and runs on one device.")
        tiles, near = _near.spread_tiles(mesh, self.tiles, self.shape[0]), spread(mesh, self.near)
        far = self.far and self._far().shard(mesh).bare()
        return dataclasses.replace(self, far=far, tiles=tiles, near=near, devices=mesh)

    def structure(self) -> Structure:
        return self._far().structure()

    def index_ranges(self) -> list[tuple[str, Array, int, int]]:
        """Each table of indices with its range, for `load` to check."""
        n, q, covers = self.shape[0], self.quadrature, (self.cover, self.finer)
        found = [
            ("triangles", self.surface.triangles, 0, len(self.surface.vertices)),
            ("narrow", self.narrow, 0, n),
            *(("triangle", v, 0, n) for v in (q.pairs, q.triangle, *(c.triangle for c in covers))),
            *(("first", c.first, 0, len(c.triangle) + 1) for c in covers),
            ("cells", q.cells[:, :2], 0, len(q.triangle)),
            ("cells", q.cells[:, 2], 0, len(q.pairs) + 1),
            ("leader", q.leader, 0, len(q.cells)),
        ]
        for rules in map(opened, (q.schedule, q.finer)):
            found += [
                ("chunks", rules.chunks, 0, len(rules.nodes)),
                ("work", rules.work[:, :, 0], 0, len(q.cells)),
                ("work", rules.work[:, :, 1], 0, len(rules.chunks)),
            ]
        if tiles := self.tiles:
            found += [("tiles", v, 0, n + 1) for v in (tiles.rows, tiles.columns)]
            found += [("passes", tiles.passes[0], 0, len(tiles.rows))]
        return found


def state(kappa: Inexact[Array, ""], vertices: Float[Array, "v 3"]) -> Float[Array, " 2+3v"]:
    return jnp.append(jnp.array([kappa.real, kappa.imag], vertices.dtype), vertices.ravel())


@compiled()
def _stamp(kappa: Array, vertices: Array) -> Bits:
    return sealed(jax.lax.stop_gradient(state(kappa, vertices)))


@compiled()
def _is_fresh(kappa: Array, vertices: Array, stamp: Bits, canary: Array) -> Bool[Array, ""]:
    """But for rounding, since XLA may compute one value in two ways."""
    old = opened(stamp)
    same = [
        jnp.abs(a - b).max() <= 8 * jnp.finfo(vertices.dtype).eps * jnp.abs(b).max()
        for a, b in zip(*(jnp.split(v, [2]) for v in (state(kappa, vertices), old)), strict=True)
    ]
    return same[0] & same[1] & (canary == 1)


@jax.custom_jvp
def _settled(m: Galerkin) -> tuple[Array | None, Array]:
    is_fresh = _is_fresh(m.params, m.surface.vertices, m.stamp, m.canary)
    return m.near, jnp.where(is_fresh, m.surface.vertices, jnp.nan)


@functools.partial(_settled.defjvp, symbolic_zeros=True)
def _settled_jvp(primals: tuple[Galerkin], tangents: tuple[Galerkin]) -> tuple:
    (m,), (moves,) = primals, tangents
    if isinstance(moves.canary, SymbolicZero):  # `near` brings its own derivative
        return _settled(m), (moves.near, moves.surface.vertices)

    def anew(kappa: Array, vertices: Array) -> tuple[Array | None, Array]:
        surface = Surface(vertices, m.surface.triangles)
        return dataclasses.replace(m, params=kappa, surface=surface).integrated().near, vertices

    given = m.params, m.surface.vertices
    steps = zip((moves.params, moves.surface.vertices), given, strict=True)
    zeros = tuple(jnp.zeros_like(v) if isinstance(t, SymbolicZero) else t for t, v in steps)
    return jax.jvp(anew, given, zeros)


@compiled(1, held=True, xla_cpu_prefer_vector_width=512)
def _compiled_product(transpose: bool, matrix: Galerkin, f: Array) -> Complex[Array, "n r"]:
    return matrix.settled()._product(f, transpose)


@compiled(3)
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
    corners, normals, (cover, quadrature) = (
        surface.corners,
        surface.normals,
        opened((cover, quadrature)),
    )
    close = quadrature.means(layer, kappa, corners, normals, dtype)
    return _near.assembled(devices, layer, dtype, tiles, kappa, cover, corners, normals, close)


@compiled(1)
def _exact_close(
    layer: Layer,
    surface: Surface,
    kappa: Array,
    quadrature: Quadrature,
    wanted: Bool[Array, " k"] | None = None,
) -> Complex[Array, "sides k"]:
    corners = surface.corners
    return (
        opened(quadrature)
        .exact(wanted)
        .means(layer, kappa, corners, surface.normals, corners.dtype)
    )


@compiled(2)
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
    points, counts = opened(cover).points(surface.corners), jnp.diff(cover.first)[rows]
    ends, slot = jnp.cumsum(counts), jnp.arange(len(points) - len(f) + m)
    owner = jnp.searchsorted(ends, slot, "right")
    piece = slot + (cover.first[rows] - (ends - counts)).at[owner].get(mode="clip")
    sides = Pieces(points.at[piece].get(mode="clip"), owner), Pieces(points, cover.triangle)
    normals = normals[rows] if transpose else normals
    u = summed(layer, kappa, m, *sides, normals, entries, areas * f, transpose)
    return areas[rows] * u[place[rows]]
