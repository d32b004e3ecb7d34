"""Amplitudes that act on vector sources, against dense NumPy sums."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import devices, gaussian, heard, relative, uniform, with_slow

import jaxfly
from jaxfly._apply.platform import ACCELERATOR

TOL, K = 1e-6, 300.0
X, Y = uniform(900), np.linspace(0, 1, 800)
F, G = gaussian(len(Y), 3), gaussian(len(X), 2, seed=1)


def phase(x, y, p):
    return p[0] * x * y


def matrix(x, y, p, xp=jnp):
    """No two entries are alike, and the shape is not square, so no mix-up goes unseen."""
    rows = [[1 + 0 * x * y, x + p[1] * y, 1j * x * y], [2 - y + 0 * x, x * x - y, 3j + x - y]]
    return xp.stack([xp.stack(row, -1) for row in rows], -2)


def dense(p=(K, 0.5), x=X, y=Y):
    """`(M, 2, N, 3)`"""
    waves = np.exp(1j * phase(x[:, None], y[None], p))[..., None, None]
    return (matrix(x[:, None], y[None], p, np) * waves).swapaxes(1, 2)


def form(kernel):
    return np.einsum("ia,iajb,jb", G, kernel, F, optimize=True).real


def make(method):
    p = np.array([K, 0.5])
    if method == "direct":
        return jaxfly.direct(phase, X, Y, p, amplitude=matrix, contract=1)
    op = jaxfly.butterfly(phase, X, Y, p, amplitude=matrix, contract=1, tol=TOL, method=method)
    assert op.info.method == method
    return op


@pytest.fixture(scope="module", params=with_slow(["butterfly", "fft", "direct"], "direct"))
def op(request):
    return make(request.param)


def test_product_and_adjoint(op):
    assert relative(op @ F, np.tensordot(dense(), F)) < TOL
    assert relative(op.H @ G, np.tensordot(G, dense().conj())) < TOL
    assert op.shape == (len(X), len(Y)) and op.error() < TOL
    with pytest.raises(ValueError, match=r"takes \(800, 3\)"):
        op @ F[:, :2]


@pytest.mark.slow
@pytest.mark.parametrize("columns", [(2,), (2, 3)])
def test_further_axes_are_right_hand_sides(op, columns):
    f, g = gaussian(len(Y), 3, *columns), gaussian(*columns, len(X), 2)
    assert relative(op @ f, np.tensordot(dense(), f)) < TOL
    assert relative(g @ op, np.tensordot(g, dense())) < TOL
    assert relative(jax.vmap(op.__matmul__, -1, -1)(f), np.tensordot(dense(), f)) < TOL


@pytest.mark.slow
def test_derivatives(op):
    def loss(p, y, f):
        return jnp.sum(G * (op.with_params(p).with_points(y=y) @ f)).real

    by_p, by_y, by_f = jax.jit(jax.grad(loss, (0, 1, 2)))(op.params, Y, F)
    h, move = 1e-6, uniform(len(Y), seed=2)
    expected = [form(dense((K, 0.5) + s) - dense((K, 0.5) - s)) / (2 * h) for s in h * np.eye(2)]
    assert relative(by_p, expected) < 10 * TOL
    along_move = form(dense(y=Y + h * move) - dense(y=Y - h * move)) / (2 * h)
    assert relative(by_y @ move, along_move) < 100 * TOL
    assert relative(by_f, np.tensordot(G, dense())) < 3 * TOL


def test_a_single_parameter_and_the_exact_branch():
    """The derivative for one parameter is appended to the channels of the product."""
    options = {"amplitude": lambda x, y, k: matrix(x, y, (k, 0.5)), "method": "butterfly"}
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, X, Y, K, contract=1, **options)
    both = jax.jit(jax.value_and_grad(lambda k: jnp.sum(G * (op.with_params(k) @ F)).real))
    for k, warnings in (K, 0), (9 * K, 1):
        found, said = heard(both, k)
        kernel = dense((k, 0.5))
        slope = 1j * np.outer(X, Y)[:, None, :, None] * kernel
        assert relative(found, [form(kernel), form(slope)]) < 10 * TOL
        assert len(said) == warnings


@pytest.mark.slow
def test_sharding_and_the_loops_for_accelerators(op):
    sharded = op.shard(jax.sharding.Mesh(devices(3), ("d",)))
    assert relative(sharded @ F, np.tensordot(dense(), F)) < TOL
    assert relative(sharded.T @ G, np.tensordot(G, dense())) < TOL
    v = jax.jit(lambda own: own.multiply(G[..., None], True, ACCELERATOR))(op._matrix)
    assert relative(v[..., 0], np.tensordot(G, dense())) < TOL


def test_save_and_load(op, tmp_path):
    jaxfly.save(tmp_path / "plan.npz", op)
    again = jaxfly.load(tmp_path / "plan.npz", phase, amplitude=matrix)
    assert relative(again @ F, np.tensordot(dense(), F)) < TOL


def test_algebra_and_solvers():
    x, y = X[:40], Y[::200]
    op = jaxfly.direct(phase, x, y, np.array([K, 0.5]), amplitude=matrix, contract=1)
    kernel, g = dense(x=x, y=y), G[:40]
    assert relative(op.todense(), kernel) < 1e-12
    assert (
        relative(jaxfly.as_scipy(op).H @ g.ravel(), np.tensordot(g, kernel.conj()).ravel()) < 1e-12
    )

    normal = jaxfly.as_lineax(2 * (op.H @ op) - op.H @ op, lineax.positive_semidefinite_tag)
    found = lineax.linear_solve(normal, op.H @ g, lineax.CG(1e-12, 1e-12)).value
    assert relative(found.ravel(), np.linalg.lstsq(kernel.reshape(80, 12), g.ravel())[0]) < 1e-8


@given(st.lists(st.integers(1, 3), min_size=1, max_size=3), st.data())
@settings(max_examples=4, deadline=None, derandomize=True)
def test_any_axes_on_grids(shape, data):
    contract = data.draw(st.integers(1, len(shape)))
    weights, x, y = gaussian(*shape), uniform(4, 5, 2), uniform(7, 6, 2, seed=1)
    op = jaxfly.direct(jnp.dot, x, y, amplitude=lambda x, y: weights * y[0], contract=contract)
    f = gaussian(7, 6, *shape[-contract:])
    scalar = np.exp(1j * np.einsum("abd,ced->abce", x, y)) * y[..., 0]
    summed = np.tensordot(f, weights, (range(-contract, 0), range(-contract, 0)))
    assert relative(op @ f, np.tensordot(scalar, summed)) < 1e-12


@pytest.mark.parametrize(
    "contract, error, words",
    [
        (3, ValueError, r"has shape \(2, 3\)"),
        (-1, ValueError, "0 or more"),
        (True, TypeError, "integer"),
    ],
)
def test_a_bad_contract_is_named(contract, error, words):
    with pytest.raises(error, match=words):
        jaxfly.butterfly(phase, X, Y, np.ones(2), amplitude=matrix, contract=contract)


def test_a_tuple_of_tables_is_shown_as_columns():
    def height(x, y):
        return x @ y[0][:3]

    positions, normals = uniform(2, 9, 3)
    for others in normals, normals[:, 0]:
        with pytest.raises(TypeError, match="column_stack"):
            jaxfly.butterfly(height, positions, (positions, others))
    with pytest.raises(IndexError, match="column_stack"):
        jaxfly.direct(height, positions, [positions, normals])
    with pytest.raises(TypeError, match="column_stack"):
        jaxfly.direct(jnp.dot, positions, normals).with_points(y=(positions, normals))
