"""Precision follows the type of the data, and rounding never spoils a result unseen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, gaussian, heard, relative, uniform

import jaxfly

pytestmark = pytest.mark.accuracy

N, TOL = 1500, 1e-4
X, Y, F = uniform(N), uniform(N, seed=1), gaussian(N)
Z = np.outer(X, Y)


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def offset(x, y, c):
    return 150 * x * y + c * (1 + 1e-6 * x)


def dense(c):
    return np.exp(1j * offset(X[:, None], Y[None], c))


def test_complex128_is_float64_at_any_size():
    x, (f, g) = uniform(40_000), gaussian(2, 40_000)
    with jax.enable_x64(True):
        op = jaxfly.butterfly(lambda x, y: 300 * x * y, x, x, tol=1e-3)
        assert op.info.precision == "float64"
        assert relative(op @ f + op @ g, op @ (f + g)) < 1e-13


def test_complex64_keeps_a_large_phase_and_any_scale():
    with jax.enable_x64(True):
        op = jaxfly.butterfly(offset, X, Y, 1e7, tol=TOL, dtype=np.complex64)
        assert_fast(op)
        for scale in (1e-25, 1, 1e25):
            u = op @ (scale * F)
            assert u.dtype == np.complex64
            assert relative(np.asarray(u, complex) / scale, dense(1e7) @ F) < TOL


@pytest.mark.parametrize("make", [jaxfly.direct, jaxfly.butterfly], ids=["direct", "butterfly"])
def test_a_move_to_a_phase_that_float32_rounds(make):
    op = make(offset, X, Y, 1.0, **({"tol": TOL} if make is jaxfly.butterfly else {}))
    traced = jax.jit(lambda c: op.with_params(c) @ F)
    for got, c in (
        (heard(lambda: op.with_params(400_000.1) @ F), 400_000.1),
        (heard(traced, 375_125.0), 375_125.0),
    ):
        assert relative(got[0], dense(c) @ F) < 1e-5
        assert bool(got[1]) == (make is jaxfly.butterfly)


def test_a_direct_sum_that_is_made_under_jit():
    u = jax.jit(lambda c: jaxfly.direct(offset, X, Y, c) @ F)(3e6)
    assert relative(u, dense(3e6) @ F) < 1e-5


def test_an_amplitude_that_underflows_after_a_move():
    def amplitude(x, y, s):
        return jnp.exp(-s * (1 + x / 100))

    op = jaxfly.butterfly(lambda x, y, s: 150 * x * y, X, Y, 1.0, amplitude=amplitude, tol=TOL)
    u, _ = heard(lambda: op.with_params(100.0) @ (1e20 * F))
    expected = np.exp(-100 * (1 + X / 100)) * (np.exp(150j * Z) @ (1e20 * F))
    assert relative(np.asarray(u, complex), expected) < 3 * TOL


def test_digits_belong_to_the_value_that_they_came_with():
    op = jaxfly.direct(lambda x, y, p: offset(x, y, p[0] + p[1]), X, Y, np.array([3e6 + 0.1, 0.7]))
    assert relative(op.with_params(op.params.at[1].set(2.0)) @ F, dense(3e6 + 2.1) @ F) < 1e-5
    assert relative(op.with_params(op.params.at[0].set(4e6)) @ F, dense(4e6 + 0.7) @ F) < 1e-5


def test_constants_that_float32_cannot_tell_apart(tmp_path):
    def phase(x, y):
        return offset(x, y, constant)

    for constant in (3e7, 3e7 + 0.5):
        op = jaxfly.direct(phase, X, Y)
        assert relative(op @ F, dense(constant) @ F) < 1e-5
    jaxfly.save(tmp_path / "sum.npz", op)
    constant = 3e7
    with pytest.raises(ValueError, match="`phase`"):
        jaxfly.load(tmp_path / "sum.npz", phase)


def test_the_gradient_in_the_readme():
    def phase(x, y, p):
        return 2 * jnp.pi / p["wavelength"] * jnp.sqrt(jnp.sum((x - y) ** 2) + p["z"] ** 2)

    x, y = np.random.default_rng(0).uniform(0, 4e-4, (2, 5000, 2))
    op = jaxfly.butterfly(phase, x, y, {"wavelength": 0.5e-6, "z": 0.03}, tol=TOL)
    u = op @ np.ones(5000)
    got = jax.grad(lambda p: jnp.sum(jnp.abs(op.with_params(p) @ u) ** 2))(op.params)

    r, k, u = np.sqrt(((x[:, None] - y) ** 2).sum(2) + 0.03**2), 2 * np.pi / 0.5e-6, np.asarray(u)
    matrix = np.exp(1j * k * r)
    for name, slope in ("wavelength", -k * r / 0.5e-6), ("z", k * 0.03 / r):
        expected = 2 * np.vdot(matrix @ u, (1j * slope * matrix) @ u).real
        assert relative(got[name], expected) < 10 * TOL
