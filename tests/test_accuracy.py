"""`tol` and `degree` on smooth kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, errors, gaussian, relative, uniform, with_slow

import jaxfly

pytestmark = pytest.mark.accuracy

N = 4096
TAU = 2 * np.pi

# Each phase takes the array library, so that NumPy gives the expected values.
PHASES = {
    "fourier": (lambda m, x, y: 3000 * x * y, (N,), (N + 37,), 1e-11),
    "fio": (lambda m, x, y: 600 * y * (TAU * x + (2 + m.sin(TAU * x)) / 2), (N,), (N,), 1e-9),
    "chirp": (lambda m, x, y: 2000 * (x - y) ** 2 + 500 * x**3 * y, (3000,), (9000,), 1e-2),
    "turning": (lambda m, x, y: 400 * x * m.sin(TAU * y), (N,), (N,), 1e-7),
    "fresnel": (lambda m, x, y: 90 * m.sqrt(((x - y) ** 2).sum(-1) + 1), (N, 2), (N, 2), 1e-5),
    "skew": (
        lambda m, x, y: 300 * x[..., 0] * y[..., 1] + x[..., 1] * y[..., 0],
        (N, 2),
        (N, 2),
        1e-8,
    ),
    "curve": (
        lambda m, x, y: 60 * (x[..., 0] * m.cos(y) + x[..., 1] * m.sin(y)),
        (9000, 2),
        (N,),
        1e-6,
    ),
    "volume": (
        lambda m, x, y: 12 * (x * y).sum(-1) + (x**2).sum(-1) * (y**2).sum(-1) / 3,
        (9000, 3),
        (9000, 3),
        1e-3,
    ),
    "four": (lambda m, x, y: 0.8 * (x * y).sum(-1), (6000, 4), (6000, 4), 1e-4),
}


def problem(name):
    phase, x_shape, y_shape, tol = PHASES[name]
    x, y = uniform(*x_shape), uniform(*y_shape, seed=1)
    return lambda x, y: phase(jnp, x, y), lambda x, y: np.exp(1j * phase(np, x, y)), x, y, tol


@pytest.mark.parametrize("name", with_slow(PHASES, "volume", "four"))
def test_error_is_within_tol(name):
    phase, kernel, x, y, tol = problem(name)
    op = jaxfly.butterfly(phase, x, y, tol=tol)
    assert_fast(op)
    assert errors(op, kernel, x, y) <= tol
    assert op.info.error <= tol


@pytest.mark.slow
def test_looser_tol_is_cheaper():
    phase, kernel, x, y, _ = problem("fresnel")
    costs = []
    for tol in (1e-2, 1e-6, 1e-11):
        op = jaxfly.butterfly(phase, x, y, tol=tol)
        assert errors(op, kernel, x, y) <= tol
        costs.append(op.info.evaluations)
    assert costs[0] < costs[1] < costs[2]


@pytest.mark.slow
def test_error_falls_exponentially_with_degree():
    x, y = uniform(512), uniform(512, seed=1)
    found = []
    for degree in (3, 6, 9):
        op = jaxfly.butterfly(lambda x, y: 80 * x * y, x, y, degree=degree)
        assert set(op.info.orders) == {(degree + 1,)}
        found.append(errors(op, lambda x, y: np.exp(80j * x * y), x, y))
    assert found[1] < found[0] / 100 and found[2] < found[1] / 100


@pytest.mark.slow
def test_error_stays_bounded_as_depth_grows():
    found = []
    for depth in (2, 10):
        x, kappa = uniform(8 << depth), 4.0 * 2**depth  # the same phase on each pair of boxes
        op = jaxfly.butterfly(lambda x, y, k: k * x * y, x, x, kappa, degree=6, depth=depth)
        assert op.info.levels == depth + 2
        found.append(errors(op, lambda x, y, k=kappa: np.exp(1j * k * x * y), x, x))
    assert found[1] < 4 * found[0] < 1e-4


def test_valid_for_widens_the_plan():
    x = uniform(N)
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, x, x, 500.0, valid_for=[2000.0])
    assert_fast(op)
    for k in (1200.0, 2000.0):
        assert errors(op.with_params(k), lambda x, y, k=k: np.exp(1j * k * x * y), x, x) <= 1e-6


@pytest.mark.parametrize("kappa", [1e2, 3e4])
def test_a_tol_below_float32_gets_its_best(kappa):
    x, y = (uniform(8192, seed=s).astype(np.float32).astype(float) for s in (0, 1))

    def phase(x, y):
        return kappa * x * y

    with jax.enable_x64(False):
        with pytest.warns(jaxfly.AccuracyWarning, match="jax_enable_x64"):
            op = jaxfly.butterfly(phase, x, y, tol=1e-8)
        assert_fast(op)
        assert (op @ np.ones(8192)).dtype == np.complex64
        found = errors(op, lambda x, y: np.exp(1j * phase(x, y)), x, y)
    assert found <= 2e-6


def test_tol_below_float64_warns():
    x = uniform(2048)
    with pytest.warns(jaxfly.AccuracyWarning, match="rounding in float64"):
        op = jaxfly.butterfly(lambda x, y: 100 * x * y, x, x, tol=1e-20)
    assert errors(op, lambda x, y: np.exp(100j * x * y), x, x) < 1e-12


@pytest.mark.parametrize("exponent", [-1.5, -0.25, 0.5, 0.7, 1.25, 2.0])
def test_powers_and_their_derivatives(exponent):
    x, y, f = uniform(40, 2), uniform(50, 2, seed=1), gaussian(50)
    op = jaxfly.direct(lambda x, y, z: jnp.sum((x - y) ** 2.0 + z) ** exponent, x, y, 0.1)
    u, slope = jax.jvp(lambda z: op.with_params(z) @ f, (0.1,), (1.0,))
    base = ((x[:, None] - y[None]) ** 2 + 0.1).sum(-1)
    kernel = np.exp(1j * base**exponent)
    assert relative(u, kernel @ f) < 1e-12
    assert relative(slope, (2j * exponent * base ** (exponent - 1) * kernel) @ f) < 1e-12
    assert ("pow" in op._matrix.formula.program().operations()) == (exponent == 0.7)


def test_units_of_the_two_sides_do_not_change_the_plan():
    def phase(x, y):
        return 80 * jnp.sum(x * y)

    x, y = uniform(N, 2), uniform(N, 2, seed=1)
    x[0] = 0  # so that the clouds overlap in any units
    plain, scaled = (jaxfly.butterfly(phase, x * s, y / s, tol=1e-3) for s in (1, 2.0**20))
    assert_fast(scaled)
    assert scaled.info.orders == plain.info.orders


@pytest.mark.slow
def test_a_bright_outermost_row_does_not_flatter_the_verification():
    x, y = np.append(uniform(8000), 30.0), uniform(2000, seed=1)
    op = jaxfly.butterfly(
        lambda x, y: 900 * x * y, x, y, amplitude=lambda x, y: jnp.where(x > 9, 90.0, 1.0), tol=1e-4
    )
    assert_fast(op)
    f = gaussian(2000)
    exact = np.where(x > 9, 90, 1) * (np.exp(900j * np.outer(x, y)) @ f)
    assert op.info.error > 0.8 * relative(op @ f, exact)
