"""Real phases in a program that never turns x64 on. Expected values are NumPy sums in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, devices, errors, gaussian, heard, relative, sphere, uniform
from scipy import special

import jaxfly
from jaxfly import bem, imaging

# An X-band radar in orbit: pixels along a line, frequencies, and phases of 3e8 rad.
N, HEIGHT, TOL = 1500, 6.9e5 + 0.123, 1e-4
X, K, F = 4e5 + 300 * uniform(N), 400 + 4 * uniform(N, seed=1), gaussian(N)


def echo(x, k, height):
    return k * jnp.sqrt(x**2 + height**2)


def matrix(height=HEIGHT, x=X):
    return np.exp(1j * np.outer(np.hypot(x, height), K))


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="module")
def op():
    with jax.enable_x64(False):
        op = jaxfly.butterfly(echo, X, K, HEIGHT, tol=TOL)
    assert_fast(op)
    return op


def test_products_keep_the_users_digits(op):
    u = jax.jit(lambda op, f: op.with_params(op.params) @ f)(op, F)
    assert u.dtype == np.complex64 and relative(u, matrix() @ F) < TOL
    assert "float64" in op.info.precision
    assert relative(op.H @ F, matrix().conj().T @ F) < TOL
    assert 0.3 < op.error() / relative(u, matrix() @ F) < 3


def test_concrete_moves_keep_them_too(op):
    moved = op.with_params(HEIGHT + 0.01).with_points(X + 1e-3)
    assert relative(moved @ F, matrix(HEIGHT + 0.01, X + 1e-3) @ F) < TOL


def test_a_gradient_under_vmap_and_scan(op):
    g = (1j * np.outer(HEIGHT / np.hypot(X, HEIGHT), K) * matrix()) @ F

    def slope(f):
        return jax.grad(lambda h: jnp.vdot(g, op.with_params(h) @ f).real)(op.params)

    got = jax.lax.map(jax.vmap(slope), jnp.array([[F, 2 * F]]))
    assert relative(got, np.vdot(g, g).real * np.array([[1, 2]])) < TOL


def test_saved_exported_and_sharded(op, tmp_path):
    jaxfly.save(tmp_path / "orbit.npz", op)
    assert relative(jaxfly.load(tmp_path / "orbit.npz", echo) @ F, matrix() @ F) < TOL
    f = jnp.asarray(F)
    assert relative(jax.export.export(jax.jit(lambda f: op @ f))(f).call(f), matrix() @ F) < TOL
    assert relative(op.shard(jax.sharding.Mesh(devices(2), ("d",))) @ F, matrix() @ F) < TOL


def test_a_direct_sum_is_wide_only_if_it_must_be():
    far, near = (
        jaxfly.direct(echo, X[:40], K, HEIGHT),
        jaxfly.direct(jnp.multiply, X / 4e5, K / 400),
    )
    assert relative(far @ F, matrix()[:40] @ F) < 1e-5
    assert "f64" not in jax.jit(lambda f: near @ f).lower(F).as_text()


def test_a_small_phase_has_no_wide_value_without_the_check():
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, uniform(N), uniform(N), 60.0, tol=1e-3)
    assert_fast(op)
    step = jax.jit(jax.grad(lambda k, op: jnp.abs(op.with_params(k, check=False) @ F).sum()))
    assert op.info.precision == "float32" and "f64" not in step.lower(60.0, op).as_text()


def test_a_kernel_that_cannot_be_widened_warns():
    def narrow(x, k):
        return k.astype(np.float32) * x.astype(np.float32)

    _, said = heard(lambda: jaxfly.butterfly(narrow, X[:200] / 10, K[:200], tol=TOL))
    assert len(said) == 1 and "round" in said[0]


def test_a_tolerance_below_float32_names_x64():
    assert "x64" in heard(lambda: jaxfly.butterfly(echo, X, K, HEIGHT, tol=1e-8))[1][0]


@pytest.mark.slow
def test_a_hankel_transform_of_large_arguments():
    k, r = 1e3 + 20 * uniform(N), 1e2 + 5 * uniform(N, seed=1)
    got = jaxfly.hankel(k, r, 1, tol=TOL) @ F.real
    assert relative(got, special.j1(np.outer(k, r)) @ F.real) < TOL


@pytest.mark.slow
def test_helmholtz_far_from_the_origin():
    x = 1e5 + sphere(6000)

    def kernel(a, b):
        r = np.linalg.norm(a - b, axis=-1)
        return np.exp(3j * r) * (r > 0) / (4 * np.pi * (r + (r == 0)))

    assert errors(jaxfly.helmholtz(x, x, 3.0, tol=1e-3), kernel, x, x) < 1e-3


@pytest.mark.slow
def test_a_mesh_far_from_the_origin(tmp_path):
    """A shift changes no entry, so the same mesh at the origin is the reference."""
    ball, f = bem.sphere(2), gaussian(32)
    mesh = bem.Mesh(ball.vertices + [[4e5 + 0.1, 5e6, 0]], ball.triangles)
    op, expected = (bem.single_layer(v, 1.0) for v in (mesh, ball))
    assert relative(op @ f, expected @ f) < 1e-5
    assert relative(op.with_points(mesh.vertices + 0.1) @ f, expected @ f) < 1e-5
    jaxfly.save(tmp_path / "far.npz", op)
    assert relative(jaxfly.load(tmp_path / "far.npz") @ f, expected @ f) < 1e-5


@pytest.mark.slow
def test_a_scatterer_far_from_the_origin():
    def field(shift):
        ball = bem.sound_soft(bem.Mesh(mesh.vertices + shift, mesh.triangles), 1.0, tol=1e-3)
        return ball.solve(lambda x: jnp.exp(1j * x[2])).field(np.array([[0, 1.1, 0.3]]) + shift)

    mesh = bem.sphere(3)
    assert relative(field(np.array([[2e4 + 0.1, 0, 0]])), field(0.0)) < 1e-4
    assert "origin" in heard(field, np.array([[0, 0, 1e6]]))[1][0]


@pytest.mark.slow
def test_a_curve_at_map_coordinates():
    t = 2 * np.pi * np.arange(4000) / 4000
    x = np.column_stack([5e5 + 300 * np.cos(t), 6e6 + 200 * np.sin(t)])

    def kernel(a, b):
        r = np.linalg.norm(a - b, axis=-1)
        return 0.25j * special.hankel1(0, 0.3 * r + (r == 0)) * (r > 0)

    assert errors(jaxfly.helmholtz_2d(x, x, 0.3, tol=1e-4), kernel, x, x) < 1e-4


@pytest.mark.slow
def test_a_late_radon_window():
    geometry = 200 + 0.002 * np.arange(200), np.linspace(0, 3e4, 20), np.linspace(1e-4, 3e-4, 20)
    f = gaussian(4000).real
    with jax.enable_x64(True):
        expected = np.asarray(imaging.hyperbolic_radon(*geometry).exact() @ f)
    op = imaging.hyperbolic_radon(*geometry)
    assert relative(op @ f, expected) < 1e-3 and op.error() < 1e-3
