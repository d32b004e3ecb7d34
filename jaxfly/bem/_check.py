"""The error of the quadrature at the present values, from sampled entries by two rules.

For a random vector, the relative error of a product is that of the matrix in the Frobenius norm.
An entry that is drawn with the chance `p` stands for `1 / p` entries.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._toolkit import Bits, Platform, add_at, as_complex, as_pairs, compiled, on_platform, unseal
from ._close import Quadrature
from ._cover import Cover
from ._dense import ragged, rule_means
from ._green import Layer
from ._surface import Surface

CLOSE = 768  # close pairs that are drawn
ROWS, COLUMNS = 48, 48  # of the other pairs; each row has its own columns
LANDMARKS = 24  # triangles from which all distances are followed
STILL = 0.01  # a smaller relative change draws no attention
# The double layer of a plane is zero, so it is judged against this part of the mass matrix.
JUMP = 1e-3
# The finer rules have the error `e ** (1 + FINER_GAIN)` where the plan's have `e`. On a sphere, for
# both layers and `tol` from 1e-6 to 1e-3, the measured gains are 0.5 to 0.8.
FINER_GAIN = 0.4


@compiled(1)
def quadrature_error(
    layer: Layer,
    surface: Surface,
    kappa: Inexact[Array, ""],
    origin: Bits,
    covers: tuple[Cover, Cover],
    quadrature: Quadrature,
) -> Float[Array, "2"]:
    """The error of the plan's rules, and that of the finer ones.

    `origin` has the local vertices at planning. `covers` are the plan's and the finer one.
    """
    origin, covers, quadrature = unseal((origin, covers, quadrature))
    corners, normals, (i, j) = surface.corners, surface.normals, quadrature.pairs.T
    unit = surface.areas.max()  # keeps float32 in range
    areas = surface.areas / unit
    old = Surface(origin, surface.triangles)  # type: ignore[arg-type]
    chance = _row_chances(old, surface)
    rows, n = _drawn(chance, ROWS), len(corners)

    def gaps(centres: Array, radii: Array) -> Float[Array, " k"]:
        return 0.1 + sum((c[i] - c[j]) ** 2 for c in centres.T) / (radii[i] + radii[j])

    # Among close pairs, those count most that touch or have come nearer still.
    before, gap = (gaps(*_balls(s.corners)) for s in (old, surface))
    odds = (chance[i] * areas[j] + chance[j] * areas[i]) / gap**1.5
    odds = _normed(2 * _normed(odds) + _normed(odds * (before / gap - 1).clip(0) ** 2))
    some, k = _drawn(odds, CLOSE), len(odds)
    place = jnp.full(k, CLOSE, np.int32).at[some].set(np.arange(CLOSE, dtype=np.int32))
    close = quadrature.some_means(layer, kappa, corners, normals, place, CLOSE)[..., place[some]]
    a, b = i[some], j[some]
    near = (areas[a] * areas[b]) ** 2 * (1 + (a != b)) / (len(close[0]) * CLOSE * odds[some])

    place = jnp.full(n, ROWS, np.int32).at[rows].set(np.arange(ROWS, dtype=np.int32))
    is_close = jnp.zeros((ROWS, n), bool)
    for own, other in ((i, j), (j, i)):
        is_close = is_close.at[place[own], other].set(True, mode="drop")
    # Waves spoil all other entries alike, and the singularity those of the nearest triangles.
    squared, extent = _distances(corners, rows)
    size = jnp.where(is_close[place[rows]], 0, areas[None] ** 2 * (unit / squared))
    odds = (_normed(size) + _normed(size * (extent / squared) ** 3)) / 2
    columns = jax.vmap(lambda p: _drawn(p, COLUMNS))(odds)
    odds = jnp.take_along_axis(odds, columns, 1).ravel()
    a, b = jnp.repeat(rows, COLUMNS), columns.ravel()
    apart = on_platform(functools.partial(_entries, layer), kappa, covers, surface, a, b)
    # An entry and its mirror image are alike, and can be found from either of their rows.
    draws = ROWS * COLUMNS * odds * (chance[a] + chance[b]) / 2
    far = jnp.where(odds > 0, (areas[a] * areas[b]) ** 2 / draws, 0)

    def total(of_close: Array, of_apart: Array) -> Array:
        scale = unit ** (layer.power / 2)
        parts = (near[None], of_close * scale), (far, of_apart * scale)
        return sum(jnp.sum(w * (v.real**2 + v.imag**2)) for w, v in parts)  # type: ignore[return-value]

    least = layer.double * jnp.sum((JUMP * areas) ** 2)
    norm = jnp.maximum(total(close[1], apart[1]), least)
    own = total(close[0] - close[1], apart[0] - apart[1])
    finer = total(_extrapolate_error(*close), _extrapolate_error(*apart))
    errors = jnp.sqrt(jnp.stack([own, finer]) / norm)
    return jnp.where(jnp.isfinite(errors), errors, 1e15)


def _extrapolate_error(own: Complex[Array, "..."], finer: Complex[Array, "..."]) -> Array:
    """That of the `finer` values. Errors fall geometrically with the order of a rule."""
    error, size = jnp.abs(own - finer), jnp.abs(finer)
    return error * (error / jnp.where(error + size > 0, error + size, 1)) ** FINER_GAIN


def _normed(weights: Float[Array, "... n"]) -> Float[Array, "... n"]:
    total = weights.sum(-1, keepdims=True)
    return weights / jnp.where(total > 0, total, 1)


def _drawn(weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """One draw from each of `count` equal parts of the total weight."""
    ends, offsets = jnp.cumsum(weights), np.random.default_rng(0).uniform(0.01, 0.99, count)
    at = ((np.arange(count) + offsets) / count).astype(ends.dtype) * ends[-1]
    return jnp.minimum(jnp.searchsorted(ends, at), len(ends) - 1)


def _balls(corners: Float[Array, "n 3 3"]) -> tuple[Float[Array, "n 3"], Float[Array, " n"]]:
    """The centres, and the squares of the radii."""
    centres = corners.mean(1)
    return centres, jnp.sum((corners - centres[:, None]) ** 2, 2).max(1)


def _distances(
    corners: Float[Array, "n 3 3"], some: Int[Array | np.ndarray, " k"]
) -> tuple[Float[Array, "k n"], Float[Array, "k n"]]:
    """The squares of the distances, which include those of the radii, and the latter alone."""
    centres, radii = _balls(corners)
    extent = radii[some, None] + radii[None]
    return sum(((c[some, None] - c[None]) ** 2 for c in centres.T), extent), extent


def _row_chances(old: Surface, new: Surface) -> Float[Array, " n"]:
    """Large triangles count most, and those that have changed shape or come close to others."""

    def shape(s: Surface) -> Float[Array, "n 3"]:
        return jnp.sum((s.corners - jnp.roll(s.corners, 1, 1)) ** 2, 2) / s.areas[:, None]

    strain = jnp.abs(jnp.log(shape(new) / shape(old))).max(1)
    strain = jnp.maximum(strain, jnp.abs(jnp.log(new.areas / old.areas)))

    def nearer(some: Array, _: None) -> tuple[Array, Array]:
        before, after = (_distances(s.corners, some)[0] for s in (old, new))
        approach = jnp.log((before / after).max(0).clip(1))
        return _drawn(approach**4, LANDMARKS), approach

    # The second round starts from the triangles that the first has found, and so closes in.
    some = np.random.default_rng(0).integers(len(strain), size=LANDMARKS, dtype=np.int32)
    approach = lax.scan(nearer, jnp.asarray(some), length=2)[1].max(0)
    size = (new.areas / new.areas.max()) ** 2
    # The error of a rule rises steeply, so the worst few triangles may hold nearly all of it.
    strain, approach = ((v - STILL).clip(0) for v in (strain, approach))
    scores = 1, strain**4, strain**8, approach**4, approach**16
    return _normed(sum(_normed(size * score) for score in scores))  # type: ignore[arg-type]


def _entries(
    layer: Layer,
    platform: Platform,
    kappa: Inexact[Array, ""],
    covers: tuple[Cover, Cover],
    surface: Surface,
    i: Int[Array, " k"],
    j: Int[Array, " k"],
) -> Complex[Array, "2 k"]:
    """The means over pairs of triangles. Each piece of one meets each piece of the other."""
    # One loop serves both covers, which halves the time to compile.
    own, finer = (c.points(surface.corners) for c in covers)
    spare = (0, 0), (0, finer.shape[1] - own.shape[1]), (0, 0)
    points = jnp.concatenate([jnp.pad(own, spare), finer])
    first = jnp.append(covers[0].first[:-1], covers[1].first + len(own))
    pieces, normals = jnp.diff(first), surface.normals
    i, j = (jnp.append(v, v + len(normals)) for v in (i, j))

    def add(total: Array, pair: Array, k: Array, valid: Array) -> Array:
        a, b = i[pair], j[pair]
        sides = zip((a, b), jnp.divmod(k, pieces[b]), strict=True)
        x, y = (jnp.moveaxis(points[first[t] + piece], 0, -1) for t, piece in sides)
        n = normals[b % len(normals)].T
        means = rule_means(layer, platform, kappa, x, y, n)
        return add_at(total, pair, as_pairs(jnp.where(valid, means, 0)))

    most_pieces = len(points) - 2 * len(normals) + 1  # of any one triangle
    start = jnp.zeros_like(points, shape=(len(i), 2))
    total = ragged(platform, add, start, pieces[i] * pieces[j], len(i) * most_pieces**2)
    return as_complex(total).reshape(2, -1)
