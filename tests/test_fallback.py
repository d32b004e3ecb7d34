"""A product whose plan does not hold is summed exactly, or raises. NumPy has the truth."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, devices, gaussian, heard, relative, uniform, with_slow
from scipy import special

import jaxfly
from jaxfly import bem, imaging
from jaxfly._operator import warning

N, K, FAR, TOL = 1500, 200.0, 900.0, 1e-5
X, Y, F = uniform(N), uniform(N, seed=1), gaussian(N)
Z = np.outer(X, Y)


def wave(x, y, k):
    return k * x * y


def dense(k):
    return np.exp(1j * k * Z)


@pytest.fixture(scope="module")
def op():
    op = jaxfly.butterfly(wave, X, Y, K, tol=TOL)
    assert_fast(op)
    return op


def in_scan(product):
    return jax.jit(lambda k: jax.lax.map(product, jnp.array([K, k]))[1])


def in_vmap(product):
    return jax.jit(lambda k: jax.vmap(product)(jnp.array([K, k]))[1])


TRANSFORMATIONS = {"eager": lambda g: g, "jit": jax.jit, "scan": in_scan, "vmap": in_vmap}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_values(op, name):
    product = TRANSFORMATIONS[name](lambda k: op.with_params(k) @ F)
    u, said = heard(product, 1.0001 * K)
    assert not said and relative(u, dense(1.0001 * K) @ F) < 3 * TOL
    u, (message,) = heard(product, FAR)
    assert relative(u, dense(FAR) @ F) < 1e-11
    assert "slow" in message and "valid_for" in message
    assert ("op.replan" in message) == (name != "vmap")


@pytest.mark.parametrize("name", with_slow(TRANSFORMATIONS, "jit", "vmap"))
def test_gradients(op, name):
    slope = TRANSFORMATIONS[name](jax.grad(lambda k: jnp.vdot(F, op.with_params(k) @ F).real))
    for k, is_far in (1.0001 * K, False), (FAR, True):
        got, said = heard(slope, k)
        assert relative(got, np.vdot(F, 1j * Z * dense(k) @ F).real) < 10 * TOL
        assert bool(said) == is_far


def test_the_adjoint_and_a_gradient_for_points(op):
    def loss(x):
        return jnp.sum(op.with_points(x).H @ F).real

    got, said = heard(jax.jit(jax.grad(loss)), 3 * X)
    assert said and relative(got, (F * (-1j * K * dense(-3 * K) @ Y)).real) < 1e-10


def test_an_exported_program(op):
    program = jax.export.export(jax.jit(lambda k: op.with_params(k) @ F))(K)
    for k in (1.0001 * K, FAR):
        assert relative(program.call(k), dense(k) @ F) < 3 * TOL


@pytest.mark.parametrize("name", ["eager", "jit"])
def test_leaves_that_were_replaced(op, name):
    changed = jax.tree.map(lambda v: FAR + 0 * v if v.dtype == float and not v.ndim else v, op)
    u, (message,) = heard(TRANSFORMATIONS[name](lambda op: op @ F), changed)
    assert relative(u, dense(FAR) @ F) < 1e-11 and "replan" in message
    assert relative(changed.replan() @ F, dense(FAR) @ F) < TOL


def test_a_failed_check_outlasts_files_pickles_and_shards(op, tmp_path):
    moved = op.with_params(FAR)
    jaxfly.save(tmp_path / "moved.npz", moved)
    copies = [
        jaxfly.load(tmp_path / "moved.npz", wave),
        pickle.loads(pickle.dumps(moved)),
        moved.shard(jax.sharding.Mesh(devices(2), ("d",))),
    ]
    for copy in copies:
        assert relative(heard(lambda op: op @ F, copy)[0], dense(FAR) @ F) < 3 * TOL


def test_without_the_check_the_plan_is_used_and_error_measures_it(op):
    true = relative(op.with_params(FAR, check=False) @ F, dense(FAR) @ F)
    assert true > 0.1 and 0.5 < op.with_params(FAR).error(F) / true < 2


def test_exact_sums_that_would_take_too_long(op, monkeypatch):
    monkeypatch.setattr(warning, "LONGEST_EXACT_SUM", 1e-6)

    def product(k):
        return op.with_params(k) @ F

    with pytest.raises(RuntimeError, match="Exact sums would take.*replan"):
        product(FAR)
    with pytest.raises(RuntimeError, match="Exact sums would take"):
        jax.jit(product)(FAR).block_until_ready()
    exported = jax.export.export(jax.jit(product))(K)
    assert np.isnan(exported.call(FAR)).all()
    assert relative(exported.call(K), dense(K) @ F) < TOL


def test_a_loop_warns_once_under_default_filters(op):
    step = jax.jit(lambda k: op.with_params(k) @ F)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("default")
        jax.block_until_ready([step(FAR + n) for n in range(20)])
    assert 1 <= len(seen) <= 2


@pytest.mark.slow
def test_a_derivative_that_no_plan_holds_does_not_advise_replan():
    """Both points read the table together, so its derivative has kinks along diagonals."""
    grid = np.linspace(0, 2, 200)

    def phase(x, y, table):
        return 100 * x * y + jnp.interp(x + y, grid, table)

    def slope(op):
        return jax.jvp(lambda t: op.with_params(t) @ F, (np.zeros(200),), (tangent,))[1]

    tangent = gaussian(200).real.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # planning may choose direct sums
        op = jaxfly.butterfly(phase, X, Y, np.zeros(200), tol=TOL)
    got, said = heard(slope, op)
    expected = (1j * np.interp(X[:, None] + Y, grid, tangent) * dense(100)) @ F
    assert relative(got, expected) < 10 * TOL and not any("replan" in text for text in said)


def test_a_derivative_that_lives_on_few_pairs():
    def phase(x, y, edge):
        return K * x * y + jnp.maximum(x * y - edge, 0) ** 2

    op = jaxfly.butterfly(phase, X, Y, 0.9, tol=1e-3)
    got, _ = heard(lambda: jax.jvp(lambda edge: op.with_params(edge) @ F, (0.9,), (1.0,))[1])
    beyond = np.maximum(Z - 0.9, 0)
    assert relative(got, (-2j * beyond * np.exp(1j * beyond**2) * dense(K)) @ F) < 1e-2


@pytest.mark.slow
def test_a_hankel_transform():
    op = jaxfly.hankel(300 * X, Y, tol=1e-4)
    u, said = heard(jax.jit(lambda k: op.with_points(k) @ F.real), 1500 * X)
    assert op.info.blocks and said
    assert relative(u, special.j0(1500 * Z) @ F.real) < 3e-4


@pytest.mark.slow
def test_a_radon_transform():
    axes, f = (0.004 * np.arange(120), np.linspace(0, 900, 40)), gaussian(6000).real
    op = imaging.hyperbolic_radon(*axes, np.linspace(1e-4, 3e-4, 50), fmax=50)
    slower = {"offsets": axes[1], "slownesses": 4 * op.params["slownesses"]}
    fresh = imaging.hyperbolic_radon(*axes, slower["slownesses"], fmax=50).exact()
    u, said = heard(jax.jit(lambda p: op.with_params(p) @ f[: op.shape[1]]), slower)
    assert op.info.blocks and said
    assert relative(u, fresh @ f[: op.shape[1]]) < 3e-3


@pytest.mark.slow
def test_a_layer_beyond_its_quadrature():
    ball, f = bem.sphere(2), gaussian(32)
    op = bem.single_layer(ball, 0.1, tol=1e-6)
    u, said = heard(lambda: op.with_params(1.5) @ f)
    assert said and relative(u, bem.single_layer(ball, 1.5, tol=1e-8) @ f) < 3e-6
    with pytest.raises(RuntimeError, match="replan"):
        op.with_params(40.0) @ f
