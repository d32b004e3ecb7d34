"""Sound-soft scattering: against the Mie series, its derivatives, and an inverse problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import eval_legendre, spherical_jn, spherical_yn

import jaxfly
from jaxfly import bem

ANGLES = np.linspace(0, np.pi, 12)
DIRECTIONS = np.column_stack([0.6 * np.sin(ANGLES), 0.8 * np.sin(ANGLES), np.cos(ANGLES)])


def mie(kappa, distance=None):
    """What the unit ball scatters from exp(i kappa z); by default the far field."""
    n = np.arange(25)[:, None]

    def hankel(t):
        return spherical_jn(n, t) + 1j * spherical_yn(n, t)

    radial = 1 / (1j * kappa) if distance is None else 1j**n * hankel(kappa * distance)
    strength = -(2 * n + 1) * spherical_jn(n, kappa) / hankel(kappa)
    return (strength * radial * eval_legendre(n, np.cos(ANGLES)[None])).sum(0)


def wave(kappa):
    return lambda x: jnp.exp(1j * kappa * x[2])


def relative(u, exact):
    return np.linalg.norm(u - exact) / np.linalg.norm(exact)


@pytest.fixture(scope="module")
def ball():
    """Two faces point inwards, which must not matter."""
    mesh = bem.sphere(4)
    flipped = bem.Mesh(mesh.vertices, [*mesh.triangles[:2, ::-1], *mesh.triangles[2:]])
    return mesh, bem.sound_soft(flipped, 1.5, tol=1e-4)


@pytest.mark.slow
def test_second_order_at_an_interior_resonance():
    errors = []
    for r in (6, 12):
        solution = bem.sound_soft(bem.sphere(r), np.pi, tol=3e-4).solve(wave(np.pi))
        assert solution.converged and solution.iterations <= 20
        far, near = solution.far_field(DIRECTIONS), solution.field(2 * DIRECTIONS)
        errors.append([relative(far, mie(np.pi)), relative(near, mie(np.pi, 2))])
    assert max(errors[1]) < 0.02
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 2, atol=0.2)


@pytest.mark.slow
def test_the_field_jumps_by_the_density(ball):
    mesh, scatterer = ball
    solution = scatterer.solve(wave(1.5))
    sides = mesh.centres + np.multiply.outer([1e-6, -1e-6], mesh.normals)
    outside, inside = solution.field(sides)
    assert relative(outside - inside, solution.density) < 3e-4
    assert np.abs(outside + np.exp(1.5j * mesh.centres[:, 2])).max() < 0.1
    with pytest.warns(jaxfly.AccuracyWarning, match="on the surface"):
        solution.field(mesh.centres[3])


@pytest.mark.slow
def test_derivatives_and_a_recovered_shape(ball):
    """One compiled gradient serves the finite differences and the inverse problem."""
    mesh, scatterer = ball

    def pattern(p):
        moved = scatterer.with_points(mesh.vertices * p[None, :3], check=False).with_params(
            p[3], check=False
        )
        return moved.solve(
            lambda x: jnp.exp(1j * p[3] * (x[2] + p[4] * x[0])), tol=1e-10
        ).far_field(np.concatenate([DIRECTIONS, np.roll(DIRECTIONS, 1, 1)]))

    @jax.jit
    @lambda f: jax.value_and_grad(f, has_aux=True)
    def misfit(p, target):
        far = pattern(p)
        return jnp.sum(jnp.abs(far - target) ** 2), far

    truth, start = np.array([1.15, 0.85, 1.05, 1.5, 0]), np.array([1, 1, 1, 1.5, 0.0])
    target = misfit(truth, np.zeros(24, complex))[0][1]

    at = start + 0.05
    steps = [misfit(at + h, target)[0][0] - misfit(at - h, target)[0][0] for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(misfit(at, target)[1], np.array(steps) / 2e-5, rtol=1e-6)

    noisy = target * (1 + 0.003 * np.random.default_rng(0).standard_normal(24))

    def objective(axes):
        (value, _), slope = misfit(np.append(axes, start[3:]), noisy)
        return float(value), np.asarray(slope[:3])

    found = minimize(objective, start[:3], jac=True, bounds=[(0.7, 1.3)] * 3, tol=1e-7)
    np.testing.assert_allclose(found.x, truth[:3], rtol=0.01)


def test_derivatives_of_the_far_field_in_its_directions(ball):
    solution, turn = ball[1].solve(wave(1.5)), np.cos(3 * DIRECTIONS + 1)
    slope = jax.jvp(solution.far_field, (DIRECTIONS,), (turn,))[1]
    ahead, behind = (solution.far_field(DIRECTIONS + h * turn) for h in (1e-5, -1e-5))
    assert relative(slope, (ahead - behind) / 2e-5) < 1e-7


@pytest.mark.slow
def test_an_open_surface_has_the_capacitance_of_a_square():
    t = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 9)) / 2  # graded towards the edges
    vertices = [[x, y, 0] for x in t for y in t]
    first = np.array([9 * i + j for i in range(8) for j in range(8)])[:, None]
    mesh = bem.Mesh(vertices, np.concatenate([first + [0, 9, 10], first + [0, 10, 1]]))
    solution = bem.sound_soft(mesh, 0.0, tol=1e-3).solve(lambda x: 1.0)
    assert -solution.far_field([0, 0, 1]) == pytest.approx(0.36679, rel=0.01)


def test_failure_to_converge_is_reported(ball):
    scatterer, options = ball[1], dict(tol=1e-30, max_iterations=20)
    with pytest.raises(RuntimeError, match="did not converge.*max_iterations"):
        scatterer.solve(wave(1.5), **options)
    assert not scatterer.solve(wave(1.5), throw=False, **options).converged


def test_bad_input(ball):
    scatterer = ball[1]
    solution = scatterer.solve(wave(1.5))
    for error, match, call in [
        (TypeError, "function of one point", lambda: scatterer.solve(np.ones(128))),
        (TypeError, "jax.numpy", lambda: scatterer.solve(lambda x: np.exp(x[0]))),
        (ValueError, "one number", lambda: scatterer.solve(lambda x: x)),
        (ValueError, "incident.*finite", lambda: scatterer.solve(lambda x: jnp.nan)),
        (ValueError, r"\(..., 3\)", lambda: solution.field([1.0, 2.0])),
        (TypeError, "traced", lambda: jax.jit(solution.field)(np.ones(3))),
        (ValueError, "zero vector", lambda: solution.far_field([0, 0, 0])),
    ]:
        with pytest.raises(error, match=match):
            call()
    assert not np.any(scatterer.solve(lambda x: 0.0).density)


def test_all_matrix_products_take_the_highest_precision(ball):
    @jax.value_and_grad
    def loudness(kappa, scatterer):
        solution = scatterer.with_params(kappa, check=False).solve(wave(kappa), throw=False)
        return jnp.abs(solution.far_field(DIRECTIONS).sum() + solution.field([0, 0, 1.1]))

    lowered = jax.jit(loudness).trace(1.5, ball[1]).lower(lowering_platforms=("cuda",))
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert products and not [line for line in products if "HIGHEST" not in line]
