"""A Galerkin matrix for piecewise constants: a far field on points, and a stored near field.

An entry is the product of two areas and the mean of the kernel over the two triangles.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._toolkit import (
    Bits,
    Info,
    KernelSum,
    Matrix,
    Structure,
    add_at,
    as_numpy,
    checks,
    compiled,
    estimate_exact_seconds,
    nbytes,
    planning,
    pytree,
    seal,
    spread,
    static,
    take_at,
    unseal,
)
from . import _near
from ._close import Quadrature
from ._cover import Cover
from ._dense import WeightedPoints, summed
from ._green import Layer
from ._rules import rule_points, triangle_rule
from ._surface import Surface

T = TypeVar("T")

KERNEL_ADDITIONS = 30  # the work for one pair of points


@pytree
class Galerkin(Matrix):
    """Without `tiles` it is the exact matrix, which is summed directly with finer rules.

    The only float leaves are the vertices and `params`. `near` is a cache of their integrals:
    see `with_near`.
    """

    surface: Surface
    params: Inexact[Array, ""]
    far: KernelSum | None  # its targets are the columns
    narrow: Int[Array, " narrow"]  # the triangles of the far field
    cover: Cover
    finer: Cover  # to judge `cover` by
    quadrature: Quadrature
    tiles: _near.Tiles | None
    near: Bits | None  # `Entries` on the tiles; or both parts of the exact matrix's close pairs
    stamp: Bits | None  # the `_state` that `near` is for
    error: Bits  # a leaf, so that measuring it compiles what the user will run
    layer: Layer = static()
    size: int = static()  # points on each triangle in the far field
    single: bool = static()  # the near field is in float32
    summary: Info = static()
    devices: jax.sharding.Mesh | None = static()

    # A product can then use `known_near`, which does not pass through `jit`.
    compiles_itself = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.surface.triangles), len(self.surface.triangles)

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
        return _compiled_product(transpose, self, self.known_near, f)

    def product(
        self, near: _near.Entries | None, f: Inexact[Array, "n r"], transpose: bool
    ) -> Complex[Array, "n r"]:
        """`near` is the present near field, if the caller has it."""
        # Areas are taken relative to their mean, which keeps float32 in range in any units.
        areas = self.surface.areas[:, None]
        f = f.astype(self.dtype) * (areas / areas.mean())

        def stored(near: _near.Entries) -> Array:
            assert self.tiles is not None
            return _near.product(self.devices, self.tiles, near, f, transpose)

        u = self.with_near(stored) if near is None else stored(near)
        if self.far is not None:
            u = add_at(u, self.narrow, self._far_product(take_at(f, self.narrow), transpose))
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
        u = far.multiply(g.reshape(n * self.size, *far.value_shapes[transpose], r), not transpose)
        return (u.reshape(n, self.size, -1, r) * (channels if transpose else weights)).sum((1, 2))

    def exact_rows(
        self, rows: Int[Array | np.ndarray, " k"], f: Inexact[Array, "n r"], transpose: bool
    ) -> Complex[Array, "k r"]:
        close = self.with_near(unseal) if self.tiles is None else None
        if close is None and checks.is_traced((self.params, self.surface)):
            # The loop over only some pairs has no reverse derivative.
            close = _exact_close(self.layer, self.surface, self.params, self.quadrature)
        return _exact_rows(
            self.layer, transpose, self.surface, self.params, self.finer, self.quadrature,
            close, rows, f.astype(self.dtype),
        )  # fmt: skip

    @property
    def exact_seconds(self) -> float:
        return estimate_exact_seconds(KERNEL_ADDITIONS, self._exact_evaluations)

    @property
    def _exact_evaluations(self) -> int:
        return math.prod(self.finer.rule.shape[:2]) ** 2

    def with_params(self, params: ArrayLike) -> Self:
        kappa = checks.like_params(params, self.params, "kappa")
        if params is self.params and not checks.is_traced(self):
            return self if self.known_near is self.near else self.integrated()
        # A wavenumber that has become complex needs the kernel traced anew.
        far = self.far and dataclasses.replace(self.far, params=self.params).with_params(kappa)
        return dataclasses.replace(
            self, params=kappa, far=far and far.without_values()
        ).integrated()

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> Self:
        if y is not None and y is not x:
            raise ValueError(
                "Rows and columns of a Galerkin matrix share one mesh, so `y` cannot move alone. "
                "Pass the vertices as `x`."
            )
        if x is None:
            return self
        return dataclasses.replace(self, surface=self.surface.moved(x)).integrated()

    def _integrals(self, as_bits: bool = False) -> _near.Entries:
        if self.tiles is None:
            return _exact_close(self.layer, self.surface, self.params, self.quadrature)
        dtype = np.dtype(np.float32) if self.single else self.surface.vertices.dtype
        return _near_field(
            self.layer, dtype, self.devices, as_bits, self.surface, self.params, self.cover,
            self.quadrature, self.tiles,
        )  # fmt: skip

    def integrated(self) -> Self:
        """With the near field for the current wavenumber and vertices."""
        values = self.params, self.surface
        near = self._integrals(as_bits=not checks.is_traced(values))
        stored = near if isinstance(near, Bits) else seal(lax.stop_gradient(near))
        new = dataclasses.replace(self, near=stored, stamp=_stamp(*values))
        return new.with_known_near(near if checks.is_traced(values) else stored)

    def with_known_near(self, near: _near.Entries) -> Self:
        new = dataclasses.replace(self)
        vars(new)["known_near"] = near
        return new

    @functools.cached_property
    def known_near(self) -> _near.Entries | None:
        """The present near field with its derivatives, unless only the running program can tell."""
        if checks.is_traced(self):
            return None
        with planning():
            is_current = _is_current(self.params, self.surface, self.stamp)
            return self.near if is_current else self.integrated().near

    def with_near(self, use: Callable[[Any], T]) -> T:
        """`use(near)`, integrated anew if an optimiser or a derivative has moved the leaves."""
        if self.known_near is not None:
            return use(self.known_near)
        is_current = _is_current(self.params, self.surface, self.stamp)
        return lax.cond(is_current, lambda: use(self.near), lambda: use(self._integrals()))

    def exact(self) -> Self:
        if self.tiles is None:
            return self
        nothing: Any = dict(far=None, tiles=None, devices=None, error=Bits(0 * self.error.bits))
        exact, precision = (
            dataclasses.replace(self, **nothing).integrated(),
            self.surface.vertices.dtype.name,
        )
        summary = Info(
            self._exact_evaluations, nbytes(exact), tol=self.summary.tol, precision=precision
        )
        return dataclasses.replace(exact, summary=summary)

    def shard(self, mesh: jax.sharding.Mesh) -> Self:
        if self.tiles is None or self.near is None:
            raise ValueError("The exact Galerkin matrix is for checks, and runs on one device.")
        tiles = _near.spread_tiles(mesh, self.tiles, self.shape[0])
        near = Bits(spread(mesh, self.near.bits))
        far = self.far and self._far().shard(mesh).without_values()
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
        ]
        for rules in map(unseal, (q.schedule, q.finer)):
            found += [
                ("chunks", rules.chunks, 0, len(rules.nodes)),
                ("spans", rules.spans, 0, len(rules.chunks) + 1),
                ("work", rules.work[:, :, 0], 0, len(q.cells)),
                ("work", rules.work[:, :, 1], 0, len(rules.chunks)),
            ]
        if tiles := self.tiles:
            found += [("tiles", v, 0, n + 1) for v in (tiles.rows, tiles.columns)]
            found += [("passes", tiles.passes[0], 0, len(tiles.rows))]
        return found


def _state(kappa: Inexact[Array, ""], vertices: Float[Array, "v 3"]) -> Float[Array, " 2+3v"]:
    return jnp.append(jnp.array([kappa.real, kappa.imag], vertices.dtype), vertices.ravel())


@compiled()
def _stamp(kappa: Array, surface: Surface) -> Bits:
    return seal(lax.stop_gradient(_state(kappa, surface.local)))


@jax.custom_jvp
def _matches(kappa: Array, vertices: Array, stamp: Bits) -> Bool[Array, ""]:
    """But for rounding, since XLA may compute one value in two ways."""
    states = (jnp.split(v, [2]) for v in (_state(kappa, vertices), unseal(stamp)))
    same = [
        jnp.abs(a - b).max() <= 8 * jnp.finfo(vertices.dtype).eps * jnp.abs(b).max()
        for a, b in zip(*states, strict=True)
    ]
    return same[0] & same[1]


# A sealed near field has no derivatives, so it does not serve values that are differentiated.
_matches.defjvp(lambda *_: (jnp.zeros((), bool), np.zeros((), jax.dtypes.float0)))  # type: ignore[arg-type]


@compiled()
def _is_current(kappa: Array, surface: Surface, stamp: Bits) -> Bool[Array, ""]:
    return _matches(kappa, surface.local, stamp)


@compiled(1, held=True)
def _compiled_product(
    transpose: bool, matrix: Galerkin, near: _near.Entries | None, f: Array
) -> Complex[Array, "n r"]:
    return matrix.product(near, f, transpose)


@compiled(4)
def _near_field(
    layer: Layer,
    dtype: np.dtype,
    devices: jax.sharding.Mesh | None,
    as_bits: bool,
    surface: Surface,
    kappa: Array,
    cover: Cover,
    quadrature: Quadrature,
    tiles: _near.Tiles,
) -> _near.Entries:
    corners, normals, (cover, quadrature) = (
        surface.corners,
        surface.normals,
        unseal((cover, quadrature)),
    )
    close = quadrature.means(layer, kappa, corners, normals, dtype)
    shared = kappa, cover, corners, normals, close
    return _near.assembled(devices, layer, dtype, as_bits, tiles, *shared)


@compiled(1)
def _exact_close(
    layer: Layer, surface: Surface, kappa: Array, quadrature: Quadrature
) -> Float[Array, "2 sides k"]:
    corners, rules = surface.corners, unseal(quadrature).exact()
    return _near.split(rules.means(layer, kappa, corners, surface.normals, corners.dtype), 0)


@compiled(2)
def _exact_rows(
    layer: Layer,
    transpose: bool,
    surface: Surface,
    kappa: Array,
    cover: Cover,
    quadrature: Quadrature,
    close: Float[Array, "2 sides k"] | None,
    rows: Int[Array, " m"],
    f: Complex[Array, "n r"],
) -> Complex[Array, "m r"]:
    """Without `close`, the close pairs of these rows are integrated here."""
    areas, normals, pairs, m = surface.areas[:, None], surface.normals, quadrature.pairs, len(rows)
    place = jnp.full(len(f), m, jnp.int32).at[rows].set(jnp.arange(m, dtype=jnp.int32))
    if close is None:
        k = len(pairs)
        wanted = jnp.where((place[pairs] < m).any(1), jnp.arange(k), k)
        means = unseal(quadrature).some_means(layer, kappa, surface.corners, normals, wanted, k)[1]
    else:
        means = lax.complex(*close)
    own, other = (pairs.T[::-1], pairs.T) if transpose else (pairs.T, pairs.T[::-1])
    row = place[own].at[1].set(jnp.where(own[0] == own[1], m, place[own[1]]))  # the diagonal once
    entries = row.ravel(), other.ravel(), jnp.broadcast_to(means, own.shape).ravel()

    # The pieces of the rows, and padding up to the most that so many rows can have.
    points, counts = unseal(cover).points(surface.corners), jnp.diff(cover.first)[rows]
    ends, slot = jnp.cumsum(counts), jnp.arange(len(points) - len(f) + m)
    owner = jnp.searchsorted(ends, slot, "right")
    piece = slot + (cover.first[rows] - (ends - counts)).at[owner].get(mode="clip")
    sides = (
        WeightedPoints(points.at[piece].get(mode="clip"), owner),
        WeightedPoints(points, cover.triangle),
    )
    normals = normals[rows] if transpose else normals
    u = summed(layer, kappa, m, *sides, normals, entries, areas * f, transpose)
    return areas[rows] * take_at(u, place[rows])
