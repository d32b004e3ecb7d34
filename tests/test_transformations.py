"""The operator under JAX's transformations, against a dense matrix under the same ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, gaussian, relative, uniform

import jaxfly

M, N, TOL = 1500, 1700, 1e-7
# The targets lie on a line, so their boxes are flat, and derivatives across it must still hold.
X, Y = np.stack([uniform(M), np.full(M, 0.3)], axis=1), uniform(N, seed=1)
# `wobble` is zero, so only the derivative of the kernel is that rough.
PARAMS = {"k": jnp.array([60.0, 5.0]), "wobble": jnp.array(0.0), "gain": jnp.array(0.5 + 0.2j)}
F, G = gaussian(N), gaussian(M, seed=1)


def phase(x, y, p):
    return y * (p["k"] @ x) + p["wobble"] * jnp.sin(30 * x[0] * y)


def amplitude(x, y, p):
    return 1 + p["gain"] * x[1] * y


@pytest.fixture(scope="module")
def op():
    op = jaxfly.butterfly(phase, X, Y, PARAMS, amplitude=amplitude, tol=TOL)
    assert_fast(op)
    return op


def dense(f, p, x, y):
    def entry(x, y):
        return amplitude(x, y, p) * jnp.exp(1j * phase(x, y, p))

    return jax.vmap(jax.vmap(entry, (None, 0)), (0, None))(x, y) @ f


def both(op, transform):
    def fast(f, p, x, y):
        return op.with_params(p, check=False).with_points(x, y) @ f

    return [jax.jit(lambda g=g: transform(g))() for g in (fast, dense)]


def assert_close(got, expected, limit):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert relative(a, b) <= limit


def loss(product):
    return lambda *args: jnp.sum(jnp.abs(product(*args) - G) ** 2)


def test_gradients_of_everything(op):
    got, expected = both(op, lambda g: jax.grad(loss(g), (0, 1, 2, 3))(F, PARAMS, X, Y))
    assert_close(got[:2], expected[:2], 10 * TOL)
    assert_close(got[2:], expected[2:], 100 * TOL)


def test_jvp(op):
    moves = jax.tree.map(jnp.ones_like, PARAMS)
    got, expected = both(op, lambda g: jax.jvp(lambda p: g(F, p, X, Y), (PARAMS,), (moves,)))
    assert_close(got, expected, 10 * TOL)


@pytest.mark.slow
def test_hessian_vector_products(op):
    def products(g):
        slope = jax.grad(lambda k, y: jnp.real(G @ g(F, PARAMS | {"k": k}, X, y)))
        forward = jax.jvp(slope, (PARAMS["k"], Y), (jnp.array([1.0, 2.0]), F.real))[1]
        return forward, jax.grad(lambda k: slope(k, Y)[0])(PARAMS["k"])

    assert_close(*both(op, products), 100 * TOL)


def test_transposes_are_of_the_same_approximation(op):
    u = op @ F
    assert op.T.shape == (N, M)
    assert relative((op.T @ G) @ F, G @ u) < 1e-12
    assert relative(op.H @ G, np.conj(op.T @ G.conj())) < 1e-14
    assert relative(jax.linear_transpose(lambda f: op @ f, F)(G)[0], op.T @ G) < 1e-14


def test_gradient_of_vmap_inside_scan(op):
    ks, fs = PARAMS["k"][None] * jnp.array([[1.0], [0.9]]), gaussian(3, N)

    def run(g):
        def batched(ks):
            over_f = jax.vmap(lambda f, k: loss(g)(f, PARAMS | {"k": k}, X, Y), (0, None))
            return jnp.sum(jax.vmap(over_f, (None, 0))(fs, ks) * jnp.arange(6).reshape(2, 3))

        return jax.lax.scan(
            lambda _, s: (None, jax.grad(batched)(s * ks)), None, jnp.array([1, 0.95])
        )[1]

    assert_close(*both(op, run), 10 * TOL)


def test_many_right_hand_sides(op):
    f = gaussian(N, 37).real
    assert relative(op @ f, dense(f, PARAMS, X, Y)) <= TOL


@pytest.mark.parametrize("f", [np.ones(N, int), np.eye(N)[11], 1e13 * F, 1e-20 * F, np.sin(Y)])
def test_odd_vectors(op, f):
    assert relative(op @ (f + 0j), dense(f + 0j, PARAMS, X, Y)) <= 3 * TOL


def test_new_values_do_not_retrace(op):
    traces = []

    @jax.jit
    def shape(op):
        traces.append(1)
        return op.params["wobble"]

    moved = op.with_params(PARAMS | {"wobble": 1, "gain": 2.0}, check=False)
    shape(op), shape(moved.with_points(y=Y / 2, check=False))
    assert len(traces) == 1


def test_error_shows_a_plan_out_of_range(op):
    assert op.error() <= TOL
    assert op.with_params(PARAMS | {"k": 30 * PARAMS["k"]}, check=False).error() > 1e-2
    assert op.with_points(X + 0.5, Y + 0.5, check=False).error() > 1e-2


@pytest.mark.slow
def test_array_valued_amplitude():
    x = uniform(1500)

    def amplitude(x, y, p):
        return jnp.array([[p, x], [1j * y, x * y], [0, 1]])

    op = jaxfly.butterfly(lambda x, y, p: 50 * p * x * y, x, Y, 2.0, amplitude=amplitude)
    assert_fast(op)
    a, b = np.broadcast_arrays(x[:, None], Y)
    matrix = np.array([[2 + 0 * a, a], [1j * b, a * b], [0 * a, 1 + 0 * a]]) * np.exp(100j * a * b)
    f, g = gaussian(N, 2), gaussian(1500, 3, 2)
    assert relative(op @ f, np.einsum("abij,jr->iabr", matrix, f)) <= 1e-6
    assert relative(op.T @ g, np.einsum("abij,iab->j", matrix, g)) <= 1e-6
    slope = 50j * a * b * matrix
    slope[0, 0] += np.exp(100j * a * b)
    got = jax.grad(lambda p: jnp.real(jnp.sum(g * (op.with_params(p) @ F))))(2.0)
    assert relative(got, np.einsum("abij,iab,j->", slope, g, F).real) <= 1e-5


def test_direct_under_jit_differentiates_captured_values():
    x = uniform(70, 2)

    def total(k):
        op = jaxfly.direct(lambda x, y: k * jnp.linalg.norm(x - y), k * x, k * x)
        return jnp.real(jnp.sum(op @ jnp.ones(70)))

    r = np.linalg.norm(x[:, None] - x, axis=2)  # zero on the diagonal, where sqrt has no slope
    assert relative(jax.jit(jax.grad(total))(3.0), -np.sum(6 * r * np.sin(9 * r))) < 1e-12


def test_planning_compiles_the_first_call(caplog):
    op = jaxfly.butterfly(lambda x, y: 80 * x * y, Y, Y, tol=TOL)
    assert_fast(op)
    with jax.log_compiles():
        u, v = op @ F, op @ F.real
    assert not [r for r in caplog.records if "Compiling" in r.message and "_product" in r.message]
    assert relative(u - v, 1j * np.exp(80j * np.outer(Y, Y)) @ F.imag) <= TOL


def test_the_gradient_of_an_adjoint_for_a_single_parameter():
    """It is computed as a product with the kernel's derivative, unlike all others."""
    x, f, g = X[:, 0], gaussian(M, 2), gaussian(N, 2, seed=1)
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, x, Y, 60.0, tol=TOL)
    assert_fast(op)
    got = jax.jit(jax.grad(lambda k: jnp.sum(jnp.abs(op.with_params(k).H @ f - g) ** 2)))(60.0)
    dense = np.exp(-60j * np.outer(Y, x))
    expected = 2 * np.vdot(dense @ f - g, (-1j * np.outer(Y, x) * dense) @ f).real
    assert relative(got, expected) < 10 * TOL


@pytest.mark.parametrize("columns", [(), (2,)])
def test_a_single_parameter_gets_its_derivatives_beside_the_values(columns):
    x, f = X[:, 0], gaussian(N, *columns)
    op = jaxfly.butterfly(
        lambda x, y, k: k * x * y, x, Y, 60.0, amplitude=lambda x, y, k: jnp.array([1, k]), tol=TOL
    )
    assert_fast(op)

    def with_slope(k):
        return jax.jvp(lambda k: op.with_params(k, check=False) @ f, (k,), (2.0,))

    (u, slope), (_, curvature) = jax.jit(lambda k: jax.jvp(with_slope, (k,), (1.0,)))(60.0)
    a, b, c = (((1j * np.outer(x, Y)) ** n * np.exp(60j * np.outer(x, Y))) @ f for n in range(3))
    expected = (a, 60 * a), (2 * b, 2 * a + 120 * b), (2 * c, 4 * b + 120 * c)
    for got, channels, limit in zip((u, slope, curvature), expected, (1, 10, 100), strict=True):
        for k in (0, 1):
            assert relative(got[:, k], channels[k]) < limit * TOL
