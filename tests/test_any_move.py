"""Whatever moves, a result is right, and the plan is not given up idly. NumPy has the truth."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_fast, gaussian, heard, relative, uniform, with_slow
from scipy import special

import jaxfly

pytestmark = pytest.mark.accuracy

N, TOL = 1500, 1e-5
X, Y, F = uniform(N), uniform(N, seed=1), gaussian(N)

# Each is a phase and an amplitude of NumPy or JAX, in which `a` moves a feature.
KINDS = {
    "smooth": lambda xp, x, y, a: ((200 + 900 * a) * xp.sin(x) * y, 1 + x * y),
    "kinked": lambda xp, x, y, a: (40 * xp.abs(x - y - a), 1.0),
    "stepped": lambda xp, x, y, a: (90 * x * y, xp.where(x + y > 1 + a, 1.0, 0.25)),
    "decaying": lambda xp, x, y, a: (150 * x * y, xp.exp(-(200 + 4e3 * a) * (x - y) ** 2)),
    "zero": lambda xp, x, y, a: (200 * x * y + 300 * a * xp.sin(9 * x * y), 1.0),
}


def planned(kind, a=0.0, scale=1.0):
    op = jaxfly.butterfly(
        lambda x, y, p: KINDS[kind](jnp, x, y, p[0])[0],
        X,
        Y,
        (a, scale),
        amplitude=lambda x, y, p: p[1] * KINDS[kind](jnp, x, y, p[0])[1],
        tol=TOL,
    )
    assert_fast(op)
    return op


def expected(kind, a, x=X):
    phase, amplitude = KINDS[kind](np, x[:, None], Y, a)
    return (amplitude * np.exp(1j * phase)) @ F


def errors_after(op, kind, a, shift, scale):
    """In units of `tol`: of the product, and of the plan alone. And whether there was a warning."""
    moved = op.with_points(X + shift, check=False).with_params((a, scale), check=False)
    u, said = heard(lambda: moved.with_params((a, scale)) @ F)
    truth = scale * expected(kind, a, X + shift)
    return relative(u, truth) / TOL, relative(moved @ F, truth) / TOL, bool(said)


@pytest.mark.parametrize("kind", with_slow(KINDS, "smooth", "stepped", "decaying", "zero"))
def test_any_move_is_right(kind):
    op, outcomes = planned(kind), []

    @settings(derandomize=True, deadline=None, database=None, max_examples=25)
    @given(st.floats(-9, -0.7), st.booleans(), st.integers(-40, 40))
    def move(size, of_points, decades):
        a, shift = (0.0, 10**size) if of_points else (10**size, 0.0)
        error, of_plan, warned = errors_after(op, kind, a, shift, 10.0**decades)
        assert error < 3
        outcomes.append((of_plan, warned))

    move()
    assert any(error > 3 for error, _ in outcomes)
    assert sum(warned for error, warned in outcomes if error < 1) <= 1

    def followed():
        new = op.replan((0.1, 1e-20))
        return jax.jvp(lambda a: new.with_params((a, 1e-20)) @ F, (0.1,), (1.0,))

    (u, slope), said = heard(followed)
    assert not said and relative(1e20 * u, expected(kind, 0.1)) < TOL
    if kind not in ("kinked", "stepped"):  # a difference would straddle them
        difference = (expected(kind, 0.1 + 1e-7) - expected(kind, 0.1 - 1e-7)) / 2e-7
        assert relative(1e20 * slope, difference) < 10 * TOL


def ripple(x, y, p):
    return 200 * x * y + p[0] * jnp.cos(p[1] * x * y)


@pytest.mark.slow
def test_a_derivative_that_outgrows_the_plan_while_values_stay():
    op, z = jaxfly.butterfly(ripple, X, Y, (0.0, 3.0), tol=TOL), np.outer(X, Y)

    def slope(op):
        return heard(lambda: jax.jvp(lambda a: op.with_params((a, 400.0)) @ F, (0.0,), (1.0,))[1])

    for own, is_slow in (op, True), (op.replan((0.0, 400.0)), False):
        got, said = slope(own)
        assert bool(said) == is_slow
        assert relative(got, (1j * np.cos(400 * z) * np.exp(200j * z)) @ F) < 10 * TOL


@pytest.mark.slow
def test_a_second_derivative_at_a_double_zero():
    def curvature():
        op = jaxfly.butterfly(lambda x, y, a: ripple(x, y, (a * a, 300)), X, Y, 0.0, tol=TOL)
        return jax.jacfwd(jax.jacfwd(lambda a: op.with_params(a) @ F))(0.0)

    (got, _), z = heard(curvature), np.outer(X, Y)
    assert relative(got, (2j * np.cos(300 * z) * np.exp(200j * z)) @ F) < 100 * TOL


def test_points_that_meet_after_planning():
    op, y = jaxfly.butterfly(lambda x, y: 70 * x * y, X, Y, skip_coincident=True), Y.copy()
    y[:100] = X[np.abs(X - Y[:100, None]).argmin(1)]
    u, said = heard(lambda: op.replan(y=y) @ F)
    assert not said and relative(u, (np.exp(70j * np.outer(X, y)) * (X[:, None] != y)) @ F) < 1e-6


def test_a_pickle_names_the_precision_that_it_needs():
    data = pickle.dumps(jaxfly.butterfly(ripple, X, Y, (0.0, 3.0), tol=TOL))
    with jax.enable_x64(False), pytest.raises((TypeError, ValueError), match="x64"):
        pickle.loads(data) @ F


def test_an_input_may_be_overwritten_at_once():
    op, raw = planned("kinked"), np.empty(F.nbytes + 64, np.uint8)
    f = raw[-raw.ctypes.data % 64 :][: F.nbytes].view(complex)  # aligned, so JAX would share it
    f[:] = F
    results = [op @ f for _ in range(20)]
    f[:] = 0
    assert relative(results[-1], expected("kinked", 0.0)) < TOL


@pytest.mark.slow
def test_a_fast_decay_in_the_plane_is_no_cause_for_a_warning():
    x = uniform(1200, 2)
    u, said = heard(lambda: jaxfly.helmholtz_2d(x, x + 2e-3, 300j, tol=1e-4) @ F[:1200])
    r = np.linalg.norm(x[:, None] - x - 2e-3, axis=2)
    assert not said and relative(u, special.k0(300 * r) @ F[:1200] / (2 * np.pi)) < 1e-4
