"""Derivatives for tables, networks and zeros, against a dense matrix under `jax.grad`."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates
from reference import assert_fast, gaussian, heard, relative, uniform, with_slow

import jaxfly

N, TOL = 1500, 1e-5
F, G = gaussian(N), gaussian(N, seed=1)
# A position, and the point's own number.
X, Y = (np.column_stack([uniform(N, seed=seed), np.arange(N)]) for seed in (0, 1))


def own(table, point):
    return jnp.asarray(table)[point[1].astype(int)]


def wave(x, y):
    return 150 * x[0] * y[0]


def dense(phase, amplitude, p, x=X, y=Y):
    def entry(x, y):
        return (amplitude(x, y, p) if amplitude else 1) * jnp.exp(1j * phase(x, y, p))

    return jax.vmap(jax.vmap(entry, (None, 0)), (0, None))(x, y) @ F


def flat(tree):
    return np.concatenate([np.ravel(v) for v in jax.tree.leaves(tree)])


def gradients(op, phase, amplitude, params):
    def slope(product):
        return eqx.filter_grad(lambda p: jnp.vdot(G, product(p)).real)

    both = slope(lambda p: op.with_params(p) @ F), slope(lambda p: dense(phase, amplitude, p))
    return [flat(eqx.filter_jit(function)(params)) for function in both]


KERNELS = {
    "zeros on the sources": (lambda x, y, b: wave(x, y) + x[0] * own(b, y), None, np.zeros(N)),
    "noise on both sides": (
        lambda x, y, p: wave(x, y) + own(p[0], x) * y[0] + own(p[1], y) ** 2 * x[0],
        None,
        (uniform(N, seed=2), uniform(N, seed=3)),
    ),
    "interpolated on the targets": (
        lambda x, y, m: wave(x, y) + y[0] * jnp.interp(x[0], jnp.linspace(0, 1, 40), m),
        None,
        np.sin(np.arange(40.0)),
    ),
    "complex zeros in the amplitude": (
        lambda x, y, w: wave(x, y),
        lambda x, y, w: 1 + x[0] * own(w, y),
        np.zeros(N, complex),
    ),
    "a network with kinks": (
        lambda x, y, net: wave(x, y) + 5 * x[0] * net(y[:1]),
        None,
        eqx.nn.MLP(1, "scalar", 12, 2, jax.nn.relu, key=jax.random.key(0)),
    ),
}


@pytest.mark.parametrize(
    "name", with_slow(KERNELS, "interpolated on the targets", "noise on both sides")
)
def test_every_entry_gets_its_gradient(name):
    phase, amplitude, params = KERNELS[name]
    op = jaxfly.butterfly(phase, X, Y, params, amplitude=amplitude, tol=TOL)
    assert_fast(op)
    assert relative(op @ F, dense(phase, amplitude, params)) < TOL
    assert relative(*gradients(op, phase, amplitude, params)) < 10 * TOL


def test_jvp_and_hessian_at_a_zero_table():
    phase, _, zeros = KERNELS["zeros on the sources"]
    op, step = jaxfly.butterfly(phase, X, Y, zeros, tol=TOL), uniform(N, seed=4) - 0.5

    def derivatives(product):
        slope = jax.grad(lambda b: jnp.vdot(G, product(b)).real)
        return jax.jit(lambda: [jax.jvp(v, (zeros,), (step,))[1] for v in (product, slope)])()

    got = derivatives(lambda b: op.with_params(b, check=False) @ F)
    for a, b in zip(got, derivatives(lambda b: dense(phase, None, b)), strict=True):
        assert relative(a, b) < 10 * TOL


def test_a_table_costs_what_a_coordinate_does():
    b = np.sin(5 * Y[:, 0])
    table = jaxfly.butterfly(KERNELS["zeros on the sources"][0], X, Y, b, tol=TOL)
    given = jaxfly.butterfly(
        lambda x, y: wave(x, y) + x[0] * y[1], X[:, :1], np.column_stack([Y[:, 0], b]), tol=TOL
    )
    assert table.info.evaluations < 1.25 * given.info.evaluations
    assert np.allclose(table.structure().points(1), np.column_stack([Y[:, 0], b]))


def test_a_table_grows_from_zero_through_replan():
    phase, _, b = KERNELS["zeros on the sources"]
    op, plans = jaxfly.butterfly(phase, X, Y, b, tol=TOL), set()
    with pytest.warns(jaxfly.AccuracyWarning, match="replan"):
        op.with_params(b + 300 * uniform(N)) @ F
    for step in range(1, 13):
        b = 0.02 * step * (uniform(N, seed=5) - 0.5)
        op = op.replan(b)
        plans.add(op.info.error)
        expected = np.exp(1j * X[:200, :1] * (150 * Y[:, 0] + b)[None]) @ F
        assert relative((op @ F)[:200], expected) < TOL
    assert len(plans) <= 3


@pytest.mark.slow
def test_an_integer_zero_has_a_gradient():
    def phase(x, y, a):
        return wave(x, y) + a * jnp.sin(25 * x[0]) * jnp.sin(25 * y[0])

    op = jaxfly.butterfly(phase, X[:, :1], Y[:, :1], 0, tol=TOL)
    assert_fast(op)
    assert relative(*gradients(op, phase, None, jnp.zeros(()))) < 10 * TOL


@pytest.mark.slow
def test_a_table_that_both_points_read_is_right_or_warns():
    def phase(x, y, s):
        return wave(x, y) * map_coordinates(s, [15.5 * (x[0] + y[0])], order=1)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # planning may choose direct sums
        op = jaxfly.butterfly(phase, X[:, :1], Y[:, :1], np.ones(32), tol=TOL)
    assert relative(*heard(gradients, op, phase, None, jnp.ones(32))[0]) < 10 * TOL


@pytest.mark.slow
def test_a_table_beside_a_singularity():
    x = np.sort(uniform(4000))

    def phase(x, y, m):
        return 30 * jnp.abs(x - y) * (1 + jnp.interp(y, jnp.linspace(0, 1, 9), m))

    def amplitude(x, y, m):
        return jnp.abs(x - y) ** -0.5

    op = jaxfly.butterfly(phase, x, x, np.zeros(9), amplitude=amplitude, skip_coincident=True)
    assert_fast(op)
    f, r = gaussian(4000), np.abs(x[:, None] - x)
    slope = np.sum(30j * np.sqrt(r) * np.exp(30j * r), 0) * f
    expected = [np.interp(x, np.linspace(0, 1, 9), hat) @ slope.real for hat in np.eye(9)]
    got = jax.grad(lambda m: jnp.sum(op.with_params(m) @ f).real)(np.zeros(9))
    assert relative(got, expected) < 1e-5
