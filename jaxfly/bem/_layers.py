"""Makes a Galerkin matrix: checks the input, plans, integrates and verifies."""

import concurrent.futures
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._toolkit import (
    MEMORY_LIMIT,
    Accuracy,
    Bits,
    Info,
    Options,
    check_options,
    checks,
    choose_columns,
    compiled,
    nbytes,
    off_mesh,
    on_one_host,
    planning,
    progress,
    pytree,
    real_dtype,
    relative_error,
    seal,
    seal_on_device,
    spread,
    static,
    unseal,
    warn,
    wavenumbers,
)
from . import _repair
from ._cells import Patches, Refiner, triangle_cells
from ._check import JUMP, quadrature_error
from ._close import Quadrature, packed
from ._far import far_field
from ._galerkin import Galerkin
from ._green import Layer
from ._mesh import Mesh, corners, radii
from ._near import Tiling
from ._pairs import close_pairs
from ._surface import Surface
from ._wide import Rules, rules_for

ATTEMPTS = 3
# The shares of `tol` that go to the rule on each side of an entry, and to the integrals over close
# pairs. Their errors and that of the far field add like independent ones.
RULE_SHARE, CLOSE_SHARE = 0.4, 0.3
SINGLE_TOL = 3e-5  # from here up, the near field for data in float32 is in float32 too
UNEVEN = 3  # times the mean area
COARSEST = 4  # edges to a wavelength
# A new plan looks so many times the way since the last ahead, but no further than this part of the
# wavenumber and of a triangle's radius.
AHEAD, MOST_KAPPA, MOST_MOVE = 3, 0.1, 0.2


@pytree
class Origin:
    """The values at planning."""

    wavenumbers: Bits  # `kappa`, then `valid_for`: a column of real parts, and one more if complex
    vertices: Bits  # relative to the anchor


@pytree
class PlannedGalerkin(Galerkin):
    origin: Origin
    start: Bits  # at planning: the error of the quadrature, and the far field's share of the norm
    options: Options = static()

    def recipe(self) -> tuple[Mesh, Layer, Any, list, Options]:
        """The arguments that `planned` had."""
        parts, vertices = unseal(jax.device_get((self.origin.wavenumbers, self.origin.vertices)))
        kappa, *others = (complex(*v) if len(v) == 2 else v[0] for v in parts.tolist())
        mesh = Mesh(vertices + self.surface.on_host()[1], self.surface.triangles)
        return mesh, self.layer, kappa, others, self.options

    def quadrature_error(self) -> Float[Array, "2"]:
        values = self.surface, self.params
        surface, kappa = jax.lax.stop_gradient(values) if checks.is_traced(values) else values
        rules = (self.cover, self.finer), self.quadrature
        return quadrature_error(self.layer, surface, kappa, self.origin.vertices, *rules)

    @property
    def needs_check(self) -> bool:
        return self.tiles is not None

    def estimate_accuracy(self) -> Float[Array, " fields"]:
        return self._add_quadrature(self._far().estimate_accuracy() if self.far else None)

    def reassess(self) -> tuple[Self, Accuracy]:
        far, of_far = self._far().reassess() if self.far else (None, None)
        stacked = self._add_quadrature(None if of_far is None else of_far.stack(np))
        matrix = self if far is None else dataclasses.replace(self, far=far.without_values())
        return matrix, Accuracy._make(on_one_host(stacked).tolist())

    def _add_quadrature(self, of_far: Float[Any, " fields"] | None) -> Float[Array, " fields"]:
        now = self.quadrature_error()
        if self.devices:  # nothing else may tell `jit` that the program runs on them
            now = spread(self.devices, now[None])[0]
        return _combine_errors(self.summary.tol or _floor(), self.error, self.start, now, of_far)

    def replan(self, plan_sum: Callable[[Any], Any]) -> "PlannedGalerkin":
        mesh, kappa = self.surface.on_host()[0], self.params.item()
        old, _, before, *_ = self.recipe()
        step = AHEAD * (kappa - before)
        ahead = [kappa + step * min(MOST_KAPPA * abs(kappa) / abs(step), 1)] if step else []
        move = AHEAD * np.abs(mesh.vertices - old.vertices).max()
        room = float(min(move, MOST_MOVE * np.median(radii(mesh))))
        with jax.enable_x64(self.options.x64), off_mesh():
            new = planned(mesh, self.layer, kappa, (), self.options, ahead, room)
        return new.shard(self.devices) if self.devices else new


@compiled(1)
def _combine_errors(
    tol: float, error: Bits, start: Bits, now: Float[Array, "2"], of_far: Array | None
) -> Float[Array, " fields"]:
    """Adds what the quadrature and the far field have lost since planning to the `error` then."""
    verified, (then, share) = unseal((error, start))
    far = Accuracy(derivative_limit=0.0) if of_far is None else Accuracy.unstack(of_far)
    gain = jnp.maximum(now[0] ** 2 - then**2, 0)
    gain += share**2 * jnp.maximum(far.values**2 - far.verified**2, 0)
    limit = jnp.maximum(verified, tol)
    return Accuracy(
        values=jnp.sqrt(verified**2 + gain),
        first=share * far.first,
        second=share * far.second,
        limit=limit,
        derivative_limit=jnp.maximum(limit, far.derivative_limit),
        verified=verified,
        first_at_planning=share * far.first_at_planning,
        fallback=now[1],
    ).stack(jnp)


def layer_options(
    tol: Any,
    degree: Any = None,
    depth: Any = None,
    memory_limit: Any = MEMORY_LIMIT,
    dtype: Any = None,
    progress: Any = False,
    columns: Any = 1,
) -> Options:
    if tol is None:
        # A degree gains about a digit, and the quadrature must stay ahead of it.
        most = 8 if real_dtype().itemsize == 8 else 5
        tol = 1 / 10 ** min(max((checks.count(degree, "degree") or 0) + 2, 4), most)
    eta = None if degree is None and depth is None else 1.0
    return check_options(tol, degree, eta, depth, memory_limit, dtype, progress, columns=columns)


def checked_wavenumbers(mesh: Any, kappa: Any, valid_for: Any) -> list:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jaxfly.bem.Mesh`, but is {mesh!r:.80}. Make one with "
            "`bem.Mesh(vertices, triangles)` or `bem.load_mesh(path)`."
        )
    checks.concrete(kappa=kappa, valid_for=valid_for)
    if not hasattr(valid_for, "__iter__"):
        raise TypeError(f"`valid_for` must be a list of wavenumbers: `[{valid_for!r}]`.")
    return wavenumbers(kappa, *valid_for)


def _check_mesh(mesh: Mesh, layer: Layer, wavenumber: float) -> None:
    if len(bad := np.flatnonzero(_repair.flat(mesh.vertices, mesh.triangles))):
        raise ValueError(
            f"`mesh` has {len(bad)} triangles of zero area, the first at index {bad[0]}. "
            "`mesh.repaired()` removes them."
        )
    flips = layer.double and _repair.disagreements(
        _repair.identified(mesh.vertices, mesh.triangles)
    )
    if flips:
        raise ValueError(
            f"The normals of `mesh` flip across {flips} edges, so it has no double layer. "
            "`mesh.repaired()` orients every surface that has two sides."
        )
    p = corners(mesh)
    sides = np.linalg.norm(p - np.roll(p, 1, 1), axis=2)
    edges = sides.mean(1)
    edge = np.quantile(edges, 0.9, weights=mesh.areas, method="inverted_cdf")
    if wavenumber * max(edge, sides.max() / 2) <= 2 * np.pi / COARSEST:
        return
    wavelength = 2 * np.pi / wavenumber
    message = (
        f"The mesh is too coarse for |kappa| = {wavenumber:.4g}: it has edges of up to "
        f"{sides.max():.3g}, which is {wavelength / sides.max():.2g} to a wavelength. "
        f"`mesh.refined({wavelength / 6:.3g})` gives it 6 or more. Or check that `kappa` is in the "
        "mesh's units: a mesh in millimetres needs `load_mesh(path, scale=1e-3)` for `kappa` in "
        "1/m."
    )
    if max(np.median(edges), edge / 4) > 2 * wavelength:  # the quadrature would take very long
        raise ValueError(message)
    warn(message)


def _share(share: float, options: Options, margin: float) -> float:
    return max(share * options.tol / margin**0.5, _floor() / 10)


def layer_rules(
    mesh: Mesh, layer: Layer, kappas: list, options: Options, margin: float = 1.0
) -> Rules:
    return rules_for(mesh, max(map(abs, kappas)), layer.power, _share(RULE_SHARE, options, margin))


def planned(
    mesh: Mesh,
    layer: Layer,
    kappa: Any,
    valid_for: Any,
    options: Options,
    ahead: Sequence[complex] = (),
    room: float = 0.0,
) -> PlannedGalerkin:
    """The plan also serves the wavenumbers `ahead`, unverified, and vertices moved by `room`."""
    kappas = checked_wavenumbers(mesh, kappa, valid_for)
    _check_mesh(mesh, layer, max(map(abs, kappas)))
    tol, last = options.tol, np.inf
    with planning(), progress.shown("planning", options.progress):
        for attempt in range(ATTEMPTS):
            matrix = None  # frees the last attempt
            matrix, unresolved = _built(mesh, layer, kappas, ahead, options, 5.0**attempt, room)
            progress.stage("checking")
            every = itertools.chain([matrix], map(matrix.with_params, kappas[1:]))
            error, *start = np.max([_measured(m) for m in every], axis=0)
            if error <= tol or options.degree is not None or tol < _floor() or error > last / 1.5:
                break
            last = error
        assert matrix is not None
        worst = max(error, unresolved)
        matrix = dataclasses.replace(matrix, error=_numbers(worst), start=_numbers(start))
    if unresolved > tol:
        cause = (
            "triangles that cross, or nearly touch without sharing vertices. Remesh there, try "
            "`mesh.repaired()`, or ask for a larger `tol`. For a thin wall, take one open sheet, "
            "or `mesh.refined(edge)` with an edge of 10 times its thickness."
        )
    elif error <= tol or options.degree is not None:
        return matrix
    elif not options.x64:
        cause = 'rounding in float32. Call `jax.config.update("jax_enable_x64", True)` first.'
    else:
        cause = "rounding, or triangles of very different sizes. Remesh, or ask for a larger `tol`."
    warn(f"tol={tol:.1e} cannot be met: the error may be {worst:.1e}. The cause is {cause}")
    return matrix


def _measured(matrix: PlannedGalerkin) -> tuple[float, float, float]:
    """The error, and then the two numbers of `start`."""
    n, areas = matrix.shape[0], matrix.recipe()[0].areas
    f, rows = np.random.default_rng(1).standard_normal((n, 2)).view(complex), choose_columns(n)
    given = jnp.asarray(f, matrix.dtype)
    u, near = (
        np.asarray(own.multiply(given, False), complex)
        for own in (matrix, dataclasses.replace(matrix, far=None))
    )
    exact = np.asarray(matrix.exact_rows(rows, given, False))
    with np.errstate(all="ignore"):
        error = float(relative_error(np, u, rows, np.full(len(rows), n / len(rows)), exact))
    # Random rows miss a few large triangles. On other meshes, the check compiles when it is used.
    is_uneven = len(matrix.narrow) < n or areas.max() > UNEVEN * areas.mean()
    quadrature = float(matrix.quadrature_error()[0]) if is_uneven else error / 2
    size, jump = np.linalg.norm(u), matrix.layer.double * JUMP * np.linalg.norm(areas * f.T)
    norm = max(size, jump, np.finfo(float).tiny)
    error = max(error, quadrature) * size / norm if size else 0.0
    return np.nan_to_num(error, nan=1e15), quadrature, float(np.linalg.norm(u - near) / norm)


def _numbers(values: Any) -> Bits:
    return jax.device_put(seal(np.asarray(values, real_dtype())))


def _floor() -> float:
    return 10 * float(np.finfo(real_dtype()).eps)


def _built(
    mesh: Mesh,
    layer: Layer,
    given: list,
    ahead: Sequence[complex],
    options: Options,
    margin: float,
    room: float,
) -> tuple[PlannedGalerkin, float]:
    """The matrix, and an estimate of the error that the quadrature of close pairs leaves.

    `margin` tightens the quadrature and the interpolation.
    """
    kappas, surface = [*given, *ahead], Surface.of(mesh)
    mesh = Mesh(mesh.vertices - surface.on_host()[1], mesh.triangles)
    progress.stage("planning the far field")
    rules = layer_rules(mesh, layer, kappas, options, margin)
    limits = max(map(abs, kappas)), layer.power, _share(CLOSE_SHARE, options, margin)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        close = pool.submit(
            lambda: _quadrature(mesh, close_pairs(mesh, rules), *limits, options.memory_limit)
        )
        far = far_field(mesh, layer, kappas, rules, options, margin, room)
        progress.stage("planning close pairs")
    single = options.has_single_data and options.tol >= SINGLE_TOL
    precision = "float32" if single else real_dtype().name
    summary = far.matrix.info if far.matrix else Info(0, 0, precision=precision)
    tiling = Tiling(far)
    stored = tiling.entries * (8 if single or not options.x64 else 16)
    if stored + summary.nbytes > options.memory_limit:
        raise MemoryError(
            f"The near field and the plan need {(stored + summary.nbytes) / 1e9:.3g} GB, and "
            f"`memory_limit` is {options.memory_limit / 1e9:.3g} GB. Pass a larger `memory_limit` "
            "(in bytes), a larger `tol`, or with `depth` a larger one."
        )

    quadrature, unresolved = close.result()
    pairs = np.asarray(quadrature.pairs, int)
    tiles = tiling.tiles(pairs, np.diff(rules.cover.first))
    tables = seal_on_device((rules.narrow.astype(np.int32), rules.cover, rules.finer, quadrature))
    narrow, cover, finer, quadrature = tables

    progress.stage("integrating")
    summary = dataclasses.replace(
        summary,
        nbytes=summary.nbytes + stored + nbytes((surface, tables, tiles)),
        tol=options.tol if options.degree is None else None,
    )
    parts = [[k.real, k.imag] if np.iscomplexobj(k) else [k] for k in given]
    origin = Origin(_numbers(parts), _numbers(mesh.vertices))
    matrix = PlannedGalerkin(
        surface=surface,
        params=checks.params(kappas[0], "kappa"),
        far=far.matrix and far.matrix.without_values(),
        narrow=narrow,
        cover=cover,
        finer=finer,
        quadrature=quadrature,
        tiles=tiles,
        near=None,
        stamp=None,
        error=_numbers(0),
        layer=layer,
        size=rules.common.size,
        single=single,
        summary=summary,
        devices=None,
        origin=origin,
        start=_numbers([0, 0]),
        options=options,
    )
    return matrix.integrated(), unresolved


def _quadrature(
    mesh: Mesh, pairs: np.ndarray, wavenumber: float, power: int, eps: float, limit: float
) -> tuple[Quadrature, float]:
    (i, j), centres, patches = pairs.T, mesh.centres, Patches(corners(mesh))
    cells = triangle_cells(_repair.identified(mesh.vertices, mesh.triangles), pairs)
    distance = np.linalg.norm(centres[i] - centres[j], axis=1)
    scale = np.maximum(distance, radii(mesh)[pairs].max(1) / 2)
    refined = Refiner(patches, wavenumber, power, eps).refine(cells, scale, limit)
    size: Float[np.ndarray, " k"] = mesh.areas[i] * mesh.areas[j] / scale**power
    unresolved = np.linalg.norm(size * refined.unresolved) / np.linalg.norm(size)
    return packed(pairs, patches, refined), float(unresolved)
