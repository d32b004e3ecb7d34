"""Scattering from a sound-soft obstacle.

The scattered field is `(D - i eta S) density`, with the double and single layer potentials. The
total field vanishes on the surface if `(1/2 + K - i eta V) density = -incident`, which has one
solution at every real wavenumber but the resonances of a cavity.
An open surface has no inside, and takes `S` alone.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._toolkit import (
    MEMORY_LIMIT,
    AccuracyWarning,
    Decision,
    Info,
    Operator,
    View,
    add_at,
    checks,
    decide_for,
    direct,
    matrix_of,
    multiply,
    operator_of,
    own_rules,
    progress,
    pytree,
    static,
    take_at,
    unseal,
    warn,
)
from . import _repair
from ._cells import Patches, Refiner, point_cells
from ._close import Quadrature, packed
from ._cover import Cover
from ._dense import WeightedPoints, summed
from ._extras import required
from ._green import SINGLE, Layer
from ._layers import PlannedGalerkin, checked_wavenumbers, layer_options, planned
from ._mesh import Mesh, corners, radii
from ._near import Entries
from ._pairs import close_points
from ._rules import RIM
from ._surface import Surface
from ._wide import rules_for

RESTART = 20
USUAL_PRODUCTS = 60  # in one solve, to judge how long it would take by exact sums


def sound_soft(
    mesh: Mesh,
    kappa: ArrayLike,
    *,
    tol: float | None = None,
    degree: int | None = None,
    depth: int | None = None,
    valid_for: Sequence[ArrayLike] = (),
    memory_limit: float = MEMORY_LIMIT,
    dtype: DTypeLike | None = None,
    columns: int = 1,
    progress: bool = True,
) -> "Scatterer":
    """Plans the scattering from an obstacle on which the total field vanishes.

    Arguments are those of `single_layer`. Time goes as `exp(-1j * omega * t)`. The mesh may have
    several bodies, oriented in any way.

    Example:
        >>> ball = jaxfly.bem.sound_soft(jaxfly.bem.sphere(6), kappa=0.01)
        >>> solution = ball.solve(lambda x: jnp.exp(0.01j * x[2]))
        >>> round(float(solution.far_field([0, 0, 1]).real), 1)  # minus the radius
        -1.0
    """
    kappas = checked_wavenumbers(mesh, kappa, valid_for)
    options, layer = (
        layer_options(tol, degree, depth, memory_limit, dtype, progress, columns),
        SINGLE,
    )
    if mesh.is_closed:
        flip = _repair.find_flips(mesh.vertices, _repair.identified(mesh.vertices, mesh.triangles))
        mesh = Mesh(mesh.vertices, _repair.reverse_triangles(mesh.triangles, flip))
        # This eta keeps the condition number low at both ends of the spectrum.
        eta = max(float(abs(kappas[0])) / 2, math.sqrt(4 * np.pi / mesh.areas.sum()))
        layer = Layer(-1j * math.copysign(eta, kappas[0].real), True)
    matrix, wavenumber = (
        planned(mesh, layer, kappas[0], kappas[1:], options),
        max(map(abs, kappas)),
    )
    if (turn := 3e-8 * wavenumber * np.abs(matrix.surface.on_host()[1]).max()) > options.tol:
        warn(
            f"The mesh lies so far from the origin that float32 turns incident and far fields by "
            f"{turn:.0e} rad, which is more than `tol`. Subtract its centre from the vertices, or "
            'call `jax.config.update("jax_enable_x64", True)` first.'
        )
    return Scatterer(operator_of(matrix), _Planned(mesh, options.tol, float(wavenumber)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Planned:
    """What is still known on the host when the vertices and the wavenumber are traced."""

    mesh: Mesh
    tol: float
    wavenumber: float


@pytree
class Scatterer:
    """An obstacle at one wavenumber, as an immutable pytree. `sound_soft` makes one."""

    _operator: Operator
    _planned: _Planned = static()

    @property
    def _matrix(self) -> PlannedGalerkin:
        return cast(PlannedGalerkin, matrix_of(self._operator))

    @property
    def info(self) -> Info:
        """Cost, size and measured error of the boundary operator."""
        return self._matrix.info

    def error(self) -> Float[Array, ""]:
        """The boundary operator's error at the current wavenumber and vertices."""
        return self._operator.error()

    def with_params(self, kappa: ArrayLike, *, check: bool = True) -> "Scatterer":
        """The same plan at another wavenumber: traceable and differentiable.

        `check` is as in `Operator.with_params`.
        """
        return dataclasses.replace(self, _operator=self._operator.with_params(kappa, check=check))

    def with_points(self, vertices: ArrayLike, *, check: bool = True) -> "Scatterer":
        """The same plan with moved vertices: traceable and differentiable."""
        moved = self._operator.with_points(vertices, check=check)
        return dataclasses.replace(self, _operator=moved)

    def replan(
        self,
        params: ArrayLike | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> "Scatterer":
        """Like `Operator.replan`, for the wavenumber `params` and the vertices `x`."""
        new = dataclasses.replace(self, _operator=self._operator.replan(params, x=x, y=y))
        if (m := new._matrix).origin is self._matrix.origin:
            return new
        mesh = m.surface.on_host()[0]
        return Scatterer(new._operator, _Planned(mesh, self._planned.tol, abs(m.params.item())))

    def solve(
        self,
        incident: Callable[[Float[Array, "3"]], ArrayLike],
        *,
        tol: float | None = None,
        max_iterations: int = 500,
        throw: bool = True,
    ) -> "Solution":
        """Solves for one incident field, by lineax's GMRES.

        Args:
            incident: A JAX function from one point to the incident field there. The solution is
                differentiable in whatever it closes over.
            tol: The relative residual at which to stop; by default the plan's `tol`.
            max_iterations: The most applies of the operator, rounded up to a multiple of 20.
            throw: Raise if this solve, or one for a derivative, does not converge. Otherwise
                only `Solution.converged` tells, and only of this solve.

        Raises:
            RuntimeError: If GMRES does not reach `tol`, also under `jit`.
        """
        tol = checks.positive(self._planned.tol if tol is None else tol, "tol", "1e-4")
        cycles = math.ceil(checks.positive(max_iterations, "max_iterations", "500") / RESTART)
        load = -_means(incident, self._matrix.surface, unseal(self._matrix.finer))
        required("lineax", "Solving")
        solve = required("equinox", "Solving").filter_jit(_solve)
        m = self._matrix
        with progress.shown("solving", m.options.progress), own_rules():
            decision = decide_for(self._operator, USUAL_PRODUCTS)
            given = m, decision, m.known_near, load, tol, cycles, bool(throw)
            density, (converged, iterations) = solve(*given)
            if m.options.progress and progress.is_watched():
                jax.block_until_ready(density)
        if m.options.precision is not None:
            density = density.astype(np.result_type(m.options.precision, np.complex64))
        return Solution(
            density, converged, iterations,
            m.surface, m.params, unseal(m.finer), m.layer, m.single, self._planned,
        )  # fmt: skip

    def __repr__(self) -> str:
        return f"Scatterer({self._planned.mesh!r}, {self._operator!r})"


def _means(incident: Callable, surface: Surface, rule: Cover) -> Complex[Array, " n"]:
    if not callable(incident):
        raise TypeError(
            "`incident` must be a function of one point, such as "
            f"`lambda x: jnp.exp(1j * kappa * x[2])`, but is {incident!r:.80}."
        )
    weighted = rule.points(surface.vertices[surface.triangles])
    points, weights = weighted[..., :3], weighted[..., 3]
    try:
        values = jax.vmap(jax.vmap(lambda x: jnp.asarray(incident(x))))(points)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "`incident` cannot be traced by JAX. Write it with `jax.numpy` in place of NumPy."
        ) from error
    if values.ndim != 2:
        raise ValueError(
            f"`incident` must return one number, but returned shape {values.shape[2:]}. "
            "Use `jax.vmap` over `solve` for several fields."
        )
    sums = (values * weights).sum(1).astype(jnp.result_type(points, 1j))
    means = add_at(jnp.zeros_like(sums, shape=len(surface.triangles)), rule.triangle, sums)
    return checks.numbers(means, "incident")


def _solve(
    matrix: PlannedGalerkin,
    decision: Decision,
    near: Entries | None,
    load: Array,
    tol: float,
    cycles: int,
    throw: bool,
) -> tuple:
    import equinox as eqx
    import lineax as lx

    # The steps of the solver share the present near field.
    matrix = matrix.with_known_near(matrix.with_near(unseal) if near is None else near)
    # In an orthonormal basis, GMRES minimises the residual in L2 of the surface.
    root = jnp.sqrt(matrix.surface.areas)

    def apply(v: Array) -> Array:
        u = multiply(decision, View(), matrix, v / root)
        return u / root + matrix.layer.double * v / 2

    def gmres(apply: Callable, b: Array) -> tuple:
        # lineax also waits for a cycle that changes the solution by less than `atol`. Dividing the
        # unknown by a large power of two leaves the residual as the only test, and saves it.
        unit = 2.0**24 if matrix.layer.double else 2.0**36 / jnp.sqrt(jnp.sum(root**2))
        norm = jnp.linalg.norm(b)
        norm = jnp.where(norm == 0, 1, norm)
        shape = jax.ShapeDtypeStruct(b.shape, b.dtype)
        operator = lx.FunctionLinearOperator(lambda v: unit * apply(v), shape)
        solver = lx.GMRES(0, tol, jnp.linalg.norm, max_steps=cycles + 1, restart=RESTART)
        # `lx.linear_solve` would trace the solver when it is compiled, outside this context.
        with jax.default_matmul_precision("highest"):
            v, _, stats = solver.compute(solver.init(operator, {}), b / norm, {})
        v *= unit
        converged = jnp.linalg.norm(apply(v) - b / norm) <= 2 * tol
        if throw:
            v = eqx.error_if(
                v,
                ~converged,
                f"GMRES did not converge to tol={tol:.1e} in {cycles * RESTART} iterations. Raise "
                "`max_iterations` or `tol` (to 1e-6 or more if `info.precision` is float32), "
                "check that the mesh is closed, or pass `throw=False` to get the last iterate.",
            )
        return v * norm, (converged, (stats["num_steps"] - 1) * RESTART)

    v, report = lax.custom_linear_solve(apply, load * root, gmres, gmres, has_aux=True)
    return v / root, report


@pytree
class Solution:
    """A scattered field.

    Attributes:
        density: The density of the layer potential on each triangle.
        converged: Whether GMRES reached its tolerance.
        iterations: How many it took, in whole cycles of 20.
    """

    density: Complex[Array, " n"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    _surface: Surface
    _kappa: Inexact[Array, ""]
    _cover: Cover
    _layer: Layer = static()
    _single: bool = static()
    _planned: _Planned = static()

    def field(self, points: ArrayLike) -> Complex[Array, "..."]:
        """The scattered field at points `(..., 3)` off the surface, however near to it.

        Add the incident field for the total one. Inside a body the result has no meaning. The sum
        is direct, and `points` must be concrete, since those near the surface get their own rules.
        """
        if checks.is_traced(points):
            raise TypeError(
                "`points` is traced, but `field` picks its quadrature from them. Let the jitted "
                "function close over a NumPy array of points."
            )
        x, shape = _vectors(points, "points")
        if not len(x):
            return jnp.zeros(shape, self.density.dtype)
        mesh, tol, wavenumber = self._planned.mesh, self._planned.tol, self._planned.wavenumber
        if not checks.is_traced(self._surface):
            mesh = self._surface.on_host()[0]
        if not checks.is_traced(self._kappa):
            wavenumber = max(wavenumber, abs(self._kappa.item()))
        rules = rules_for(mesh, wavenumber, self._layer.power, tol / RIM)  # for every point
        pairs = close_points(x, mesh, rules)
        quadrature = (
            _point_rules(x, mesh, pairs, wavenumber, self._layer, tol) if len(pairs) else None
        )
        # Far away float32 cannot hold the phase, nor the distance to a tiny triangle.
        farthest = np.linalg.norm(np.ptp(np.concatenate([x, mesh.vertices]), axis=0))
        rounding = 3e-7 * farthest * max(wavenumber, 0.1 / rules.margins.min())
        single = self._single and bool(rounding < tol)
        high = jnp.asarray(x, dtype := self._surface.vertices.dtype)
        if self._surface.anchor:
            high = jax.lax.optimization_barrier(high - self._surface.offset)
        x = high + jnp.asarray(x - x.astype(dtype), dtype)
        # Traced values may have left the range for which these rules were chosen.
        cover = rules.finer if checks.is_traced((self._kappa, self._surface)) else rules.cover
        return _field(self, x, quadrature, cover, single).reshape(shape)

    def far_field(self, directions: ArrayLike) -> Complex[Array, "..."]:
        """The pattern `F`: at a large distance `r`, the field is `F * exp(1j * kappa * r) / r`.

        Args:
            directions: Vectors `(..., 3)` of any length but zero.
        """
        x, shape = _vectors(directions, "directions")
        if not checks.is_traced(x) and not np.any(x, axis=1).all():
            raise ValueError("`directions` has a zero vector. Each must point somewhere.")
        return _far_field(self, jnp.asarray(x, self._surface.vertices.dtype)).reshape(shape)

    def __repr__(self) -> str:
        return f"Solution(converged={self.converged}, iterations={self.iterations})"


def _vectors(value: Any, name: str) -> tuple[Any, tuple[int, ...]]:
    array = checks.numbers(value, name)
    if array.shape[-1:] != (3,):
        raise ValueError(f"`{name}` has shape {array.shape}, but must be (..., 3).")
    return checks.points(array.reshape(-1, 3), name), array.shape[:-1]


def _point_rules(
    x: np.ndarray, mesh: Mesh, pairs: np.ndarray, wavenumber: float, layer: Layer, tol: float
) -> Quadrature:
    """Each point counts as one more triangle, whose corners coincide."""
    (i, j), n = pairs.T, len(mesh.triangles)
    scale = np.maximum(np.linalg.norm(x[i] - mesh.centres[j], axis=1), radii(mesh)[j] / 2)
    some, i = np.unique(i, return_inverse=True)
    patches = Patches(np.concatenate([corners(mesh), np.repeat(x[some, None], 3, axis=1)]))
    cells = point_cells(np.column_stack([n + i, j]))
    refined = Refiner(patches, wavenumber, layer.power, tol).refine(cells, scale, MEMORY_LIMIT)
    if len(on := pairs[refined.unresolved > 10 * tol, 0]):
        warnings.warn(
            f"The point {x[on[0]]} lies on the surface, where the field of a layer jumps, so its "
            "value is not accurate. Move it off; the total field on the surface is zero.",
            AccuracyWarning,
            stacklevel=3,
        )
    patches.triangle = np.append(np.arange(n), n + some)[patches.triangle]
    return jax.device_put(packed(pairs, patches, refined))


@functools.partial(jax.jit, static_argnums=4)
def _field(
    solution: Solution, x: Array, quadrature: Quadrature | None, rule: Cover, single: bool
) -> Array:
    surface, kappa, layer = solution._surface, solution._kappa, solution._layer
    dtype = jnp.float32 if single else x.dtype
    close: Any = jnp.zeros((3, 0), jnp.int32)
    if quadrature is not None:
        every = jnp.concatenate([surface.corners, jnp.repeat(x[:, None], 3, axis=1)])
        normals = jnp.concatenate([surface.normals, 0 * x])
        close = (*quadrature.pairs.T, quadrature.means(layer, kappa, every, normals, x.dtype)[0])
    f = (solution.density * surface.areas)[:, None]
    own = WeightedPoints(jnp.hstack([x, jnp.ones_like(x[:, :1])])[:, None], jnp.arange(len(x)))
    other = WeightedPoints(rule.points(surface.corners), rule.triangle)
    return summed(layer, kappa, len(x), own, other, surface.normals, close, f, dtype=dtype).astype(
        solution.density.dtype
    )


def _plane_phase(x: Array, y: Array, kappa: Array) -> Array:
    return -jnp.real(kappa) * jnp.sum(x * y)


def _plane_amplitude(x: Array, y: Array, kappa: Array) -> Array:
    return jnp.exp(jnp.imag(kappa) * jnp.sum(x * y))


@jax.jit
def _far_field(solution: Solution, x: Array) -> Array:
    surface, kappa, layer = solution._surface, solution._kappa, solution._layer
    x = x / jnp.linalg.norm(x, axis=1, keepdims=True)
    y = solution._cover.points(surface.vertices[surface.triangles])
    amplitude = _plane_amplitude if jnp.iscomplexobj(kappa) else None
    f = (solution.density * surface.areas)[:, None] * layer.channels(surface.normals)
    f = (take_at(f, solution._cover.triangle)[:, None] * y[..., 3:]).reshape(-1, f.shape[1])
    u = direct(_plane_phase, x, y[..., :3].reshape(-1, 3), kappa, amplitude=amplitude) @ f
    dipoles = -1j * kappa * (x * u[:, :3]).sum(1) if layer.double else 0
    return ((layer.single * u[:, -1] + dipoles) / (4 * np.pi)).astype(solution.density.dtype)
