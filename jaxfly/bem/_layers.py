"""The functions that make Galerkin matrices: check the input, plan, integrate, verify."""

import concurrent.futures
import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from .. import AccuracyWarning, Operator
from .._toolkit import (
    MEMORY_LIMIT,
    Info,
    Settings,
    checked_settings,
    checks,
    nbytes,
    real_dtype,
    wavenumbers,
)
from . import _repair
from ._cells import Patches, Refiner, triangle_cells
from ._close import Quadrature, packed
from ._far import FEWEST, far_field
from ._galerkin import Galerkin, Surface
from ._green import DOUBLE, SINGLE, Layer
from ._mesh import Mesh, corners, radii
from ._near import Tiling
from ._pairs import close_pairs
from ._wide import Rules, rules_for

ATTEMPTS, CHECKED_ROWS = 3, 128
# The shares of `tol` that go to the rule on each side of an entry, and to the integrals over close
# pairs. Their errors and that of the far field add like independent ones.
RULE_SHARE, CLOSE_SHARE = 0.4, 0.3
SINGLE_TOL = 3e-5  # from here up, the near field of a plan in float32 is in float32 too
COARSEST = 4  # edges to a wavelength
QUIET_SECONDS = 5


def single_layer(
    mesh: Mesh,
    kappa: ArrayLike,
    *,
    tol: float = 1e-4,
    degree: int | None = None,
    depth: int | None = None,
    valid_for: Sequence[ArrayLike] = (),
    memory_limit: float = MEMORY_LIMIT,
    progress: bool = True,
) -> Operator:
    """The integrals of `exp(1j * kappa * r) / (4 * pi * r)` over all pairs of triangles.

    The near field is integrated once and stored. `op.with_params(kappa)` and
    `op.with_points(vertices)` integrate it again, and are differentiable.

    Args:
        mesh: The surface, open or closed.
        kappa: The wavenumber, real or complex, in the inverse of the mesh's unit of length. It is
            the operator's `params`.
        tol: Bound on the relative l2 error of `op @ f` for a random `f`.
        degree: Use the scheme of Börm, Börst and Melenk: an octree, `eta = 1`, and Chebyshev
            interpolation of this degree. `tol` then only sets the quadrature.
        depth: Use that octree with this many levels below the root.
        valid_for: More wavenumbers for which the plan must hold `tol`.
        memory_limit: The most bytes that the plan and the stored near field may take.
        progress: Show a bar if the set-up takes more than 5 seconds and tqdm is installed.

    Raises:
        MemoryError: If the operator would exceed `memory_limit`.

    Warns:
        AccuracyWarning: If the mesh has fewer than 4 edges to a wavelength, or `tol` is missed.

    Example:
        >>> mesh = jaxfly.bem.sphere(6)
        >>> potential = jaxfly.bem.single_layer(mesh, 0.0) @ np.ones(288) / mesh.areas
        >>> round(float(potential.real.mean()), 1)
        1.0
    """
    settings = layer_settings(tol, degree, depth, memory_limit)
    return Operator(planned(mesh, SINGLE, kappa, valid_for, settings, progress))


def double_layer(
    mesh: Mesh,
    kappa: ArrayLike,
    *,
    tol: float = 1e-4,
    degree: int | None = None,
    depth: int | None = None,
    valid_for: Sequence[ArrayLike] = (),
    memory_limit: float = MEMORY_LIMIT,
    progress: bool = True,
) -> Operator:
    """Like `single_layer`, with the kernel's derivative along the normal at the source.

    The jump term, `mesh.areas / 2` on the diagonal, is not included. The transpose is the
    adjoint double layer.

    Raises:
        ValueError: If the normals of neighbouring triangles point to opposite sides.

    Example:
        >>> mesh = jaxfly.bem.sphere(2)
        >>> potential = jaxfly.bem.double_layer(mesh, 0.0) @ np.ones(32) / mesh.areas
        >>> round(float(potential.real.mean()), 3)
        -0.5
    """
    settings = layer_settings(tol, degree, depth, memory_limit)
    return Operator(planned(mesh, DOUBLE, kappa, valid_for, settings, progress))


def layer_settings(tol: Any, degree: Any, depth: Any, memory_limit: Any) -> Settings:
    eta = None if degree is None and depth is None else 1.0
    return checked_settings(tol, degree, eta, depth, memory_limit)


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
    warnings.warn(message, AccuracyWarning, stacklevel=4)


def _share(share: float, settings: Settings) -> float:
    return max(share * settings.tol / settings.margin**0.5, _floor() / 10)


def layer_rules(mesh: Mesh, layer: Layer, kappas: list, settings: Settings) -> Rules:
    return rules_for(mesh, max(map(abs, kappas)), layer.power, _share(RULE_SHARE, settings))


def planned(
    mesh: Mesh, layer: Layer, kappa: Any, valid_for: Any, settings: Settings, progress: bool
) -> Galerkin:
    kappas = checked_wavenumbers(mesh, kappa, valid_for)
    _check_mesh(mesh, layer, max(map(abs, kappas)))
    tol, last = settings.tol, np.inf
    with jax.core.eval_context():
        for attempt in range(ATTEMPTS):
            matrix = None  # frees the last attempt
            with _stages(progress) as stage:
                careful = dataclasses.replace(settings, margin=5.0**attempt)
                matrix, unresolved = _built(mesh, layer, kappas, careful, stage)
                stage("checking")
                others = map(matrix.with_params, kappas[1:])
                error = max(_measured(m, mesh.areas) for m in itertools.chain([matrix], others))
            if error <= tol or settings.degree is not None or tol < _floor() or error > last / 1.5:
                break
            last = error
        assert matrix is not None
        worst = max(error, unresolved)
        matrix = dataclasses.replace(matrix, error=jnp.asarray(worst, real_dtype()))
    if unresolved > tol:
        cause = (
            "triangles that cross, or nearly touch without sharing vertices. Remesh there, try "
            "`mesh.repaired()`, or ask for a larger `tol`. For a thin wall, take one open sheet, "
            "or `mesh.refined(edge)` with an edge of 10 times its thickness."
        )
    elif error <= tol or settings.degree is not None:
        return matrix
    elif not settings.x64:
        cause = 'rounding in float32. Call `jax.config.update("jax_enable_x64", True)` first.'
    else:
        cause = "rounding, or triangles of very different sizes. Remesh, or ask for a larger `tol`."
    warnings.warn(
        f"tol={tol:.1e} cannot be met: the error may be {worst:.1e}. The cause is {cause}",
        AccuracyWarning,
        stacklevel=3,
    )
    return matrix


def _floor() -> float:
    return 10 * float(np.finfo(real_dtype()).eps)


def _built(
    mesh: Mesh, layer: Layer, kappas: list, settings: Settings, stage: Callable[[str], None]
) -> tuple[Galerkin, float]:
    """The matrix, and an estimate of the error that the quadrature of close pairs leaves."""
    stage("planning the far field")
    n, rules = len(mesh.triangles), layer_rules(mesh, layer, kappas, settings)
    limits = max(map(abs, kappas)), layer.power, _share(CLOSE_SHARE, settings)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        close = pool.submit(
            lambda: _quadrature(mesh, close_pairs(mesh, rules), *limits, settings.memory_limit)
        )
        far = far_field(mesh, layer, kappas, rules, settings)
        stage("planning close pairs")
    usual = "float32" if n >= FEWEST and settings.tol >= SINGLE_TOL else real_dtype().name
    summary = far.matrix.info if far.matrix else Info(0, 0, precision=usual)
    single = summary.precision == "float32" and settings.tol >= SINGLE_TOL
    tiling = Tiling(far)
    stored = tiling.entries * (8 if single or not settings.x64 else 16)
    if stored + summary.nbytes > settings.memory_limit:
        raise MemoryError(
            f"The near field and the plan need {(stored + summary.nbytes) / 1e9:.3g} GB, and "
            f"`memory_limit` is {settings.memory_limit / 1e9:.3g} GB. Pass a larger `memory_limit` "
            "(in bytes), a larger `tol`, or with `depth` a larger one."
        )

    quadrature, unresolved = close.result()
    pairs = np.asarray(quadrature.pairs, int)
    tiles = tiling.tiles(pairs, np.diff(rules.cover.first))
    tables = jax.device_put((rules.narrow.astype(np.int32), rules.cover, rules.finer, quadrature))
    narrow, cover, finer, quadrature = tables

    stage("integrating")
    surface = Surface(jnp.asarray(mesh.vertices, real_dtype()), jnp.asarray(mesh.triangles))
    summary = dataclasses.replace(
        summary,
        nbytes=summary.nbytes + stored + nbytes((surface, tables, tiles)),
        tol=settings.tol if settings.degree is None else None,
    )
    kappa, zero = checks.params(kappas[0], "kappa"), jnp.zeros((), real_dtype())
    matrix = Galerkin(
        surface, kappa, far.matrix, narrow, cover, finer, quadrature, tiles, None, None, zero,
        layer, rules.common.size, single, summary,
    )  # fmt: skip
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


def _measured(matrix: Galerkin, areas: Float[np.ndarray, " n"]) -> float:
    """The error for a random vector. Large triangles count most, so they are sampled most."""
    rng = np.random.default_rng(1)
    n, chance = len(areas), areas / areas.sum()
    f = rng.standard_normal((n, 2)).view(complex)
    rows = rng.choice(n, min(n, CHECKED_ROWS), replace=False, p=chance)
    weights = np.minimum(chance[rows] * len(rows), 1) ** -0.5
    # Both compile while the near field is still being integrated.
    sums, u = matrix.exact_rows(rows, jnp.asarray(f), False), Operator(matrix) @ f[:, 0]
    exact = np.asarray(sums)[:, 0]
    miss = np.asarray(u)[rows] - exact
    # The double layer of a plane is zero, and is judged against the jump term that goes with it.
    least = 1e-3 * matrix.layer.double * np.linalg.norm(weights * areas[rows])
    error = np.linalg.norm(weights * miss) / max(np.linalg.norm(weights * exact), least)
    return float(error) if np.isfinite(error) else np.inf


@contextlib.contextmanager
def _stages(shown: bool) -> Iterator[Callable[[str], None]]:
    try:
        from tqdm import tqdm
    except ImportError:  # the bar is a comfort, and no reason to fail
        yield lambda name: None
        return
    layout = "jaxfly.bem: {bar:20} {desc} [{elapsed}]"
    options = dict(delay=QUIET_SECONDS, leave=False, mininterval=0, miniters=0, bar_format=layout)
    with tqdm(total=5, disable=not shown, **options) as bar:

        def stage(name: str) -> None:
            bar.set_description_str(name, refresh=False)
            bar.update()

        yield stage
