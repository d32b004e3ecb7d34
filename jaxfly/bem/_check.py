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

from .._toolkit import Bits, compiled, on_platform, opened
from ._close import Quadrature
from ._cover import Cover
from ._dense import rule_means
from ._galerkin import Surface
from ._green import Layer

ROWS, COLUMNS = 32, 128  # that are drawn; the columns anew for each row
LANDMARKS = 48  # triangles from which all distances are followed
STEP = 1024  # pairs of pieces at once
# The double layer of a plane is zero, so it is judged against this part of the mass matrix.
JUMP = 1e-3


@compiled(1, xla_cpu_prefer_vector_width=512)
def quadrature_error(
    layer: Layer,
    surface: Surface,
    kappa: Inexact[Array, ""],
    origin: Bits,
    covers: tuple[Cover, Cover],
    quadrature: Quadrature,
) -> Float[Array, ""]:
    """`origin` has the vertices at planning. `covers` are the plan's and the finer one."""
    origin, covers, quadrature = opened((origin, covers, quadrature))
    corners, normals, (i, j) = surface.corners, surface.normals, quadrature.pairs.T
    unit, n = surface.areas.max(), len(corners)  # keeps float32 in range
    areas = surface.areas / unit
    chance = _row_chances(Surface(origin, surface.triangles), surface)  # type: ignore[arg-type]
    rows = _drawn(chance, ROWS)

    # An entry and its mirror image are found from either of their two rows.
    def weights(i: Array, j: Array) -> Array:
        return (areas[i] * areas[j]) ** 2 / (ROWS * (chance[i] + chance[j]))

    count = jnp.zeros(n, areas.dtype).at[rows].add(1)
    some = quadrature.only(count[i] + count[j] > 0)
    close = [q.means(layer, kappa, corners, normals, areas.dtype, True) for q in some]
    near = weights(i, j) * (count[i] + count[j]) * jnp.where(i == j, 1, 2) / len(close[0])

    place = jnp.full(n, ROWS).at[rows].set(np.arange(ROWS))
    is_close = jnp.zeros((ROWS, n), bool)
    for own, other in ((i, j), (j, i)):
        is_close = is_close.at[place[own], other].set(True, mode="drop")
    # Waves spoil all entries alike, and the singularity those of the nearest triangles.
    squared, extent = _distances(corners, rows)
    size = jnp.where(is_close[place[rows]], 0, areas[None] ** 2 * (unit / squared))
    odds = _normed(size) + _normed(size * (extent / squared) ** 3)
    columns = jax.vmap(lambda p: _drawn(p, COLUMNS))(odds)
    odds = jnp.take_along_axis(odds, columns, 1) * COLUMNS / 2
    pairs = jnp.repeat(rows, COLUMNS), columns.ravel()
    apart = [_entries(layer, kappa, cover, surface, *pairs) for cover in covers]
    far = 2 * weights(*pairs) * jnp.where(odds > 0, 1 / odds, 0).ravel()

    def total(of_close: Array, of_apart: Array) -> Array:
        scale = unit ** (layer.power / 2)
        parts = (near[None], of_close * scale), (far, of_apart * scale)
        return sum(jnp.sum(w * (v.real**2 + v.imag**2)) for w, v in parts)  # type: ignore[return-value]

    least = layer.double * jnp.sum((JUMP * areas) ** 2)
    miss, whole = total(close[0] - close[1], apart[0] - apart[1]), total(close[1], apart[1])
    error = jnp.sqrt(miss / jnp.maximum(whole, least))
    return jnp.where(jnp.isfinite(error), error, 1e15)


def _normed(weights: Float[Array, "... n"]) -> Float[Array, "... n"]:
    total = weights.sum(-1, keepdims=True)
    return weights / jnp.where(total > 0, total, 1)


def _drawn(weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """One draw from each of `count` equal parts of the total weight."""
    ends, offsets = jnp.cumsum(weights), np.random.default_rng(0).uniform(0.01, 0.99, count)
    at = ((np.arange(count) + offsets) / count).astype(ends.dtype) * ends[-1]
    return jnp.minimum(jnp.searchsorted(ends, at), len(ends) - 1)


def _distances(
    corners: Float[Array, "n 3 3"], some: Int[Array | np.ndarray, " k"]
) -> tuple[Float[Array, "k n"], Float[Array, "k n"]]:
    """The squares of the distances, which include those of the radii, and the latter alone."""
    centres = corners.mean(1)
    radii = jnp.sum((corners - centres[:, None]) ** 2, 2).max(1)
    extent = radii[some, None] + radii[None]
    return sum(((c[some, None] - c[None]) ** 2 for c in centres.T), extent), extent


def _row_chances(old: Surface, new: Surface) -> Float[Array, " n"]:
    """Large triangles count most, and those that have changed shape or come close to others."""
    some = np.random.default_rng(0).permutation(len(new.triangles))[:LANDMARKS]

    def shape(s: Surface) -> Float[Array, "n 3"]:
        return jnp.sum((s.corners - jnp.roll(s.corners, 1, 1)) ** 2, 2) / s.areas[:, None]

    strain = jnp.abs(jnp.log(shape(new) / shape(old))).max(1)
    before, after = (_distances(s.corners, some)[0] for s in (old, new))
    growth = jnp.abs(jnp.log(new.areas / old.areas))
    size = (new.areas / new.areas.max()) ** 2
    scores = 1, jnp.maximum(strain, growth) ** 4, jnp.log((before / after).max(0).clip(1)) ** 4
    return _normed(sum(_normed(size * score) for score in scores))  # type: ignore[arg-type]


def _entries(
    layer: Layer,
    kappa: Inexact[Array, ""],
    cover: Cover,
    surface: Surface,
    i: Int[Array, " k"],
    j: Int[Array, " k"],
) -> Complex[Array, " k"]:
    """The means over pairs of triangles. Each piece of one meets each piece of the other."""
    points, normals, pieces = cover.points(surface.corners), surface.normals, jnp.diff(cover.first)
    ends = jnp.cumsum(pieces[i] * pieces[j])

    def add(step: Array, total: Array) -> Array:
        slot = step * STEP + jnp.arange(STEP)
        pair = jnp.searchsorted(ends, slot, "right")
        a, b, end = (v.at[pair].get(mode="clip") for v in (i, j, ends))
        own = zip((a, b), jnp.divmod(end - 1 - slot, pieces[b]), strict=True)
        x, y = (jnp.moveaxis(points[cover.first[t] + k], 0, -1) for t, k in own)
        means = on_platform(functools.partial(rule_means, layer), kappa, x, y, normals[b].T)
        return total.at[pair].add(means, mode="drop")

    start = jnp.zeros_like(points, jnp.result_type(points, 1j), i.shape)
    return lax.fori_loop(0, -(-ends[-1] // STEP), add, start)
