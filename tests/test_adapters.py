"""An operator inside the real lineax, JAX, SciPy, PyLops, Equinox and optax."""

import pickle
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import pylops
import pytest
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfly
from jaxfly import as_lineax, as_scipy

N = 1024
X, Y = np.arange(N) / N, np.arange(N) - N / 2
BEND = 0.004
RHS = np.random.default_rng(0).standard_normal((N, 2)).view(complex)[:, 0]


def phase(x, y, bend):
    """A slightly warped Fourier transform, which is well conditioned."""
    return 2 * jnp.pi * y * (x + bend * jnp.sin(2 * jnp.pi * x) ** 2 / 25)


def amplitude(x, y, bend):
    return N**-0.5


def dense(bend=BEND):
    warped = X + bend * np.sin(2 * np.pi * X) ** 2 / 25
    return np.exp(2j * np.pi * np.outer(warped, Y)) / np.sqrt(N)


def relative(got, want):
    return np.linalg.norm(got - want) / np.linalg.norm(want)


def slope(function):
    return (function(BEND + 1e-6) - function(BEND - 1e-6)) / 2e-6


@pytest.fixture(scope="module")
def op():
    op = jaxfly.butterfly(phase, X, Y, BEND, amplitude=amplitude, tol=1e-7)
    assert op.info.blocks > 0
    return op


@pytest.mark.slow
def test_lineax_gmres_and_its_gradient(op):
    def loss(bend):
        system = as_lineax(op.with_params(bend))
        system += 3 * lineax.IdentityLinearOperator(system.in_structure())
        f = lineax.linear_solve(system, RHS, lineax.GMRES(1e-8, 1e-8)).value
        return jnp.vdot(RHS, f).real, f

    def solve(bend):
        return np.linalg.solve(dense(bend) + 3 * np.eye(N), RHS)

    gradient, f = jax.jit(jax.grad(loss, has_aux=True))(BEND)
    assert relative(f, solve(BEND)) < 1e-6
    assert gradient == pytest.approx(slope(lambda b: np.vdot(RHS, solve(b)).real), rel=1e-5)


@pytest.mark.slow
def test_lineax_least_squares_and_its_gradient():
    # An array-valued amplitude makes the system tall.
    x, y = np.linspace(0, 1, 12), np.arange(5.0)
    op = jaxfly.direct(
        lambda x, y, k: k * x * y, x, y, 5.0, amplitude=lambda x, y, k: jnp.array([1, x])
    )
    u = RHS[:24].reshape(12, 2)

    def loss(k):
        solver = lineax.LSMR(1e-12, 1e-12)
        f = lineax.linear_solve(as_lineax(op.with_params(k)), u, solver).value
        return jnp.sum(f.real), f

    def solve(k):
        matrix = np.exp(1j * k * np.outer(x, y))[:, None] * np.stack([x**0, x], 1)[:, :, None]
        return np.linalg.lstsq(matrix.reshape(24, 5), u.ravel())[0]

    gradient, f = jax.jit(jax.grad(loss, has_aux=True))(5.0)
    assert relative(f, solve(5.0)) < 1e-9
    assert gradient == pytest.approx((solve(5 + 1e-5) - solve(5 - 1e-5)).real.sum() / 2e-5, 1e-6)
    assert relative(sla.lsqr(as_scipy(op), u.ravel(), atol=0, btol=0)[0], solve(5.0)) < 1e-9


def test_jax_gmres(op):
    f, _ = jax.scipy.sparse.linalg.gmres(lambda f: op @ f + 3 * f, jnp.asarray(RHS), tol=1e-8)
    assert relative(dense() @ f + 3 * f, RHS) < 1e-6


def test_scipy_lsqr(op):
    assert relative(dense() @ sla.lsqr(as_scipy(op), RHS, atol=1e-9, btol=1e-9)[0], RHS) < 1e-6


def test_scipy_gmres(op):
    f, failed = sla.gmres(as_scipy(op) + 3 * sla.aslinearoperator(np.eye(N)), RHS, rtol=1e-8)
    assert not failed
    assert relative(dense() @ f + 3 * f, RHS) < 1e-6


@pytest.mark.slow
def test_scipy_svds(op):
    weights = 1 / (1 + np.arange(N))  # separates the singular values
    scaled = as_scipy(op) @ sla.aslinearoperator(np.diag(weights))
    got = sla.svds(scaled, k=3, return_singular_vectors=False, v0=RHS)
    want = np.linalg.svd(dense() * weights, compute_uv=False)[:3]
    np.testing.assert_allclose(np.sort(got)[::-1], want, rtol=1e-6)


@settings(deadline=None, derandomize=True, max_examples=12, database=None)
@given(st.integers(0, 99), st.sampled_from(["", "T", "H"]), st.sampled_from([(), (1,), (3,)]))
def test_scipy_products_are_writable_and_right(seed, form, columns):
    x, y = np.linspace(0, 1, 4), np.arange(3.0)
    matrix, op = np.exp(1j * np.outer(x, y)), as_scipy(jaxfly.direct(jnp.multiply, x, y))
    if form:
        matrix, op = matrix.T.conj() if form == "H" else matrix.T, getattr(op, form)
    f = np.random.default_rng(seed).integers(-9, 9, (matrix.shape[1], *columns)) * (1 + 2j)
    u = op @ f
    assert u.flags.writeable
    np.testing.assert_allclose(u, matrix @ f, atol=1e-12)


def test_pylops_recovers_spikes_from_a_quarter_of_the_data(op):
    rng = np.random.default_rng(1)
    truth, kept = np.zeros(N, complex), np.sort(rng.choice(N, N // 4, replace=False))
    truth[rng.choice(N, 5, replace=False)] = np.exp(2j * np.pi * rng.random(5))
    system = pylops.Restriction(N, kept, dtype=complex) @ pylops.aslinearoperator(as_scipy(op))
    data = dense()[kept] @ truth
    f = pylops.optimization.sparsity.fista(system, data, niter=200, eps=2e-3, alpha=0.9)[0]
    assert relative(f, truth) < 0.01


class Model(eqx.Module):
    op: jaxfly.Operator
    bend: jax.Array

    def __call__(self, f):
        return self.op.with_params(self.bend) @ f


@eqx.filter_jit
@eqx.filter_value_and_grad
def misfit(trained, frozen, data):
    miss = eqx.combine(trained, frozen)(RHS) - data
    return jnp.mean(miss.real**2 + miss.imag**2)


def test_equinox_module_trains_with_adam(op):
    model, data = Model(op, jnp.zeros(())), dense() @ RHS
    trained, frozen = eqx.partition(model, Model(False, True))
    optimiser = optax.adam(5e-4)
    state, update = optimiser.init(trained), jax.jit(optimiser.update)
    for _ in range(150):
        updates, state = update(misfit(trained, frozen, data)[1], state)
        trained = eqx.apply_updates(trained, updates)
    assert trained.bend == pytest.approx(BEND, rel=2e-3)


@pytest.mark.slow
def test_optax_lbfgs(op):
    data, optimiser = dense() @ RHS, optax.lbfgs()

    def loss(thousandths):
        miss = op.with_params(thousandths / 1000) @ RHS - data
        return jnp.mean(miss.real**2 + miss.imag**2)

    @jax.jit
    def step(p, state):
        value, grad = optax.value_and_grad_from_state(loss)(p, state=state)
        updates, state = optimiser.update(grad, state, p, value=value, grad=grad, value_fn=loss)
        return p + updates, state

    p = jnp.zeros(())
    state = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), optimiser.init(p))  # strong types
    for _ in range(8):
        p, state = step(p, state)
    assert p / 1000 == pytest.approx(BEND, rel=1e-5)


def test_pickles_keep_the_plan(op):
    copy = pickle.loads(pickle.dumps(op))
    assert copy.info == op.info
    assert relative(copy @ RHS, dense() @ RHS) < 1e-7
    assert relative(pickle.loads(pickle.dumps(as_scipy(op))) @ RHS, dense() @ RHS) < 1e-7


def test_errors_name_the_cure(op, monkeypatch):
    for adapter in (as_lineax, as_scipy):
        with pytest.raises(TypeError, match="must be a jaxfly.Operator, but is a ndarray"):
            adapter(np.eye(2))
    with pytest.raises(TypeError, match="traced.*as_lineax"):
        jax.jit(lambda bend: as_scipy(op.with_params(bend)))(BEND)
    monkeypatch.setitem(sys.modules, "lineax", None)
    with pytest.raises(ImportError, match=r"jaxfly\[lineax\]"):
        as_lineax(op)


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 3)])
def test_scipy_products_take_leading_batch_axes(batch, n):
    """From SciPy 1.18 on, `matvec` and `matmat` pass them through."""
    x, y = np.linspace(0, 1, 4), 1 + np.arange(n)
    matrix, op = np.exp(1j * np.outer(x, y)), as_scipy(jaxfly.direct(jnp.multiply, x, y))
    f = np.random.default_rng(0).standard_normal((*batch, n, 2))
    np.testing.assert_allclose(op._matmat(f), matrix @ f, atol=1e-12, strict=True)
    np.testing.assert_allclose(op._matvec(f[..., 0]), f[..., 0] @ matrix.T, atol=1e-12, strict=True)


def test_scipy_products_refuse_masked_arrays():
    x = np.arange(3.0)
    op, f = as_scipy(jaxfly.direct(jnp.multiply, x, x)), np.ma.array(x, mask=x > 1)
    for call in (op.matvec, op.rmatvec, op.dot, op, lambda f: op.H @ f, lambda f: f @ op):
        with pytest.raises(TypeError, match="filled"):
            call(f)
    for call in (op.matmat, op.rmatmat):
        with pytest.raises(TypeError, match="filled"):
            call(X=f[:, None])
    assert relative(op @ np.ma.array(x), np.exp(1j * np.outer(x, x)) @ x) < 1e-12
