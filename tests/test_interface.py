"""Algebra, grids, types, unusual functions and JAX's modes, against dense NumPy matrices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_fast, gaussian, green, relative, uniform, with_slow

import jaxfly

X, Y, F = uniform(1200), uniform(1200, seed=1), gaussian(1200)


def wave(x, y, k):
    return k * jnp.sum(x * y)


def matrix(k, x=X, y=Y):
    return np.exp(1j * k * x.reshape(len(x), -1) @ y.reshape(len(y), -1).T)


A, B = (jaxfly.direct(wave, X[:6], Y[:6], k) for k in (3.0, 7.0))
STEPS = {
    "times": lambda a, b: (2 - 1j) * a,
    "over": lambda a, b: a / 3,
    "negative": lambda a, b: -a,
    "plus": lambda a, b: a + b,
    "minus": lambda a, b: 2 * b - a,
    "left": lambda a, b: b @ a,
    "right": lambda a, b: a @ b,
    "T": lambda a, b: a.T,
    "conj": lambda a, b: a.conj(),
}


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(sorted(STEPS)), max_size=5))
def test_any_expression_equals_the_dense_one(names):
    op, dense, f = A, matrix(3, X[:6], Y[:6]), F[:6]
    for name in names:
        op, dense = STEPS[name](op, B), STEPS[name](dense, matrix(7, X[:6], Y[:6]))
    assert np.allclose(op @ f, dense @ f) and np.allclose(f @ op, f @ dense)
    assert np.allclose(op.H @ f, dense.conj().T @ f)


def test_expressions_under_transformations_and_adapters():
    def loss(k, weight):
        a = A.with_params(k)
        return jnp.sum((a.H @ a + weight * B) @ F[:6]).real

    def by_hand(k):
        a = matrix(k, X[:6], Y[:6])
        return np.sum(a.conj().T @ a @ F[:6]).real

    slopes = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(jnp.array([3.0, 4.0]), 2.0)
    assert np.allclose(slopes[0], [(by_hand(k + 1e-6) - by_hand(k - 1e-6)) / 2e-6 for k in (3, 4)])
    b = matrix(7, X[:6], Y[:6])
    assert np.allclose(slopes[1], np.sum(b @ F[:6]).real)
    normal = sum([B.H @ B, B / 2])
    assert np.allclose(normal.todense(), b.conj().T @ b + b / 2)
    assert np.allclose(jaxfly.as_scipy(normal).H @ F[:6], normal.H @ F[:6])
    assert np.allclose(jaxfly.as_lineax(normal).mv(jnp.asarray(F[:6])), normal @ F[:6])
    assert isinstance(jaxfly.as_lineax(normal), lineax.AbstractLinearOperator)


WIDE = jaxfly.direct(wave, X[:2], Y[:6], 3.0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: A @ WIDE, ValueError, r"takes shape \(6,\), but `b` gives \(2,\)"),
        (lambda: A + WIDE, ValueError, r"\(6,\) to \(6,\) and \(6,\) to \(2,\)"),
        (lambda: A + 1, TypeError, "Only an operator"),
        (lambda: A * B, TypeError, "Use `@`"),
        (lambda: np.ones(6) * A, TypeError, "one number"),
        (lambda: A / 0, ZeroDivisionError, "zero"),
        (lambda: np.ones(6) @ WIDE, ValueError, r"shape \(6,\), but this operator takes \(2,\)"),
        (lambda: A.todense(memory_limit=100), MemoryError, "memory_limit"),
        (
            lambda: jaxfly.butterfly(wave, X[:99], Y[:99], 1.0, memory_limit=1e5).todense(),
            MemoryError,
            "0.0001 GB",
        ),
        (lambda: A @ np.ma.masked_less(np.arange(6.0), 2), TypeError, "filled"),
        (lambda: jaxfly.direct(wave, np.ma.masked_less(X, 0.5), Y, 1.0), TypeError, "filled"),
        (lambda: jaxfly.direct(wave, X, Y, 1.0, dtype=np.float32), TypeError, "complex64"),
    ],
)
def test_what_does_not_fit_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_dense_matrices_with_channels():
    op = jaxfly.direct(wave, X[:3], Y[:9], 2.0, amplitude=lambda x, y, k: jnp.array([x, y]))
    plain = matrix(2, X[:3], Y[:9])
    dense = np.stack([X[:3, None] * plain, Y[None, :9] * plain], 1)
    assert np.allclose(op.todense(), dense) and np.allclose(
        op.T.todense(), dense.transpose(2, 0, 1)
    )


def test_grids_and_trailing_axes():
    x, y = uniform(3, 4, 2), uniform(5, 2, 2, seed=1)
    op, f = jaxfly.direct(wave, x, y, 5.0), gaussian(5, 2, 3, 2)
    dense = matrix(5, x.reshape(12, 2), y.reshape(10, 2))
    u = np.tensordot(dense, f.reshape(10, 3, 2), 1).reshape(3, 4, 3, 2)
    assert op.shape == (12, 10) and (op @ f).shape == u.shape and np.allclose(op @ f, u)
    assert np.allclose(op @ f.reshape(10, 3, 2), u) and np.allclose(op @ f[..., 0, 0], u[..., 0, 0])
    assert (op.H @ op @ f).shape == f.shape and op.error(f) < 1e-12
    assert np.allclose(f.transpose(2, 3, 0, 1) @ op.T, u.transpose(2, 3, 0, 1))
    assert np.allclose(op.with_points(2 * x) @ f, op.with_params(10.0) @ f)
    assert "(5, 2) to (3, 4)" in op._repr_html_() and jaxfly.plot.boxes(op).get_title()
    with pytest.raises(ValueError, match=r"the grid \(3, 4\)"):
        op.with_points(x.swapaxes(0, 1))
    with pytest.raises(ValueError, match=r"fits both.*reshape\(10,\)"):
        jaxfly.direct(wave, x, y.reshape(10, 1, 2), 5.0) @ np.ones((10, 1))


@pytest.mark.slow
def test_grids_and_types_on_every_constructor():
    x, single = uniform(2, 3, 3), {"dtype": np.complex64, "tol": 1e-4}
    track = np.linspace([700, -20, 700], [700, 20, 700], 4)
    ops = [
        jaxfly.helmholtz(x, x, 2.0, **single),
        jaxfly.helmholtz_2d(x[..., :2], x[..., :2], 2.0, **single),
        jaxfly.imaging.sar(track, [1e8, 2e8], x, **single),
    ]
    for op in ops:
        u = op @ np.ones(op.shape[1])
        assert (u.shape, u.dtype, op.dtype) == ((2, 3), np.complex64, np.complex64)
    points = x.reshape(6, 3)
    assert np.allclose(ops[0].todense(), green(2.0)(points[:, None], points[None]))
    u = jaxfly.hankel(x[..., 0], X[:5], dtype=np.float32) @ np.ones(5)
    assert u.dtype == np.float32
    assert np.allclose(u, scipy.special.j0(x[..., :1] * X[None, None, :5]).sum(2))
    radon = jaxfly.imaging.hyperbolic_radon(np.arange(16) / 100, [0.0], [1e-4], dtype=np.float32)
    assert (radon.T @ (radon @ np.ones(16))).dtype == np.float32
    assert (jaxfly.bem.single_layer(jaxfly.bem.sphere(1), 0.1, **single) @ np.ones(8)).dtype == "c8"


@pytest.mark.slow
def test_single_precision_data_beside_a_large_phase():
    op = jaxfly.butterfly(lambda x, y, k: (k * y + 1e7) * x, X, Y, 90.0, tol=1e-5, dtype="c8")
    assert_fast(op)
    dense = np.exp(1j * np.outer(X, 90 * Y + 1e7))
    assert (op @ F).dtype == (2.0 * op @ F).dtype == np.complex64
    assert relative(op @ F, dense @ F) < 1e-5
    slope = jax.grad(lambda k: jnp.sum(op.with_params(k) @ F).real)(90.0)
    assert relative(slope, np.sum(1j * np.outer(X, Y) * dense @ F).real) < 1e-4
    with pytest.warns(jaxfly.AccuracyWarning, match="rounds the data"):
        jaxfly.butterfly(wave, X[:9], Y[:9], 1.0, tol=1e-9, dtype="c8")


@jax.custom_vjp
def reverse_only(a):
    return jnp.exp(a)


reverse_only.defvjp(lambda a: (jnp.exp(a), a), lambda a, g: (g * jnp.exp(a),))


def by_series(a):
    def more(state):
        n, term, total = state
        return n + 1, term * a / n, total + term * a / n

    return jax.lax.while_loop(lambda s: jnp.abs(s[1]) > 1e-17, more, (1.0, 1.0, 1.0))[2]


def by_numpy(a):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct((), a.dtype), a, vmap_method="expand_dims"
    )


@pytest.mark.parametrize("exp", with_slow([reverse_only, by_series, by_numpy], by_series))
def test_any_function_with_the_derivatives_that_it_has(exp):
    op = jaxfly.butterfly(lambda x, y, a: 30 * exp(a * x * y), X, Y, 0.8, tol=1e-6)
    assert_fast(op)
    inner = 30 * np.exp(0.8 * np.outer(X, Y))
    assert relative(op @ F, np.exp(1j * inner) @ F) < 1e-6
    slope = 1j * np.outer(X, Y) * inner * np.exp(1j * inner) @ F
    if exp is reverse_only:
        got = jax.grad(lambda a: jnp.sum(op.with_params(a) @ F).real)(0.8)
        assert relative(got, slope.sum().real) < 1e-5
    if exp is by_series:
        assert relative(jax.jvp(lambda a: op.with_params(a) @ F, (0.8,), (1.0,))[1], slope) < 1e-5


def test_parameters_that_are_no_arrays():
    def phase(x, y, p):
        return p["k"] * jnp.sum(p["turn"](x * y * jnp.arange(p["terms"])))

    params = {"k": 2.0, "turn": jnp.sin, "terms": 3}
    op, xy = jaxfly.direct(phase, X[:9], Y[:9], params), np.outer(X[:9], Y[:9])
    assert op.params["turn"] is jnp.sin and op.params["terms"] == 3
    u = eqx.filter_jit(lambda p: op.with_params(p) @ F[:9])(params | {"k": jnp.array(5.0)})
    assert np.allclose(u, np.exp(5j * (np.sin(xy) + np.sin(2 * xy))) @ F[:9])
    with pytest.raises(ValueError, match=r"params\['terms'\]` is fixed at 3"):
        op.with_params(params | {"terms": 4})


MODES = {
    "disable_jit": jax.disable_jit,
    "debug_nans": lambda: jax.debug_nans(True),
    "strict": lambda: jax.numpy_dtype_promotion("strict"),
}


@pytest.mark.parametrize("mode", with_slow(MODES, "debug_nans"))
def test_debugging_modes(mode):
    with MODES[mode]():
        op = jaxfly.butterfly(wave, X, Y, 90.0)
        u, slope = jax.jvp(lambda k: (op.with_params(k) / 2) @ F.real, (90.0,), (1.0,))
        assert op.error() < 1e-6
    assert_fast(op)
    assert relative(2 * np.asarray(u), matrix(90) @ F.real) < 1e-6
    assert relative(2 * np.asarray(slope), 1j * np.outer(X, Y) * matrix(90) @ F.real) < 1e-5


def test_an_empty_batch():
    assert jax.vmap(lambda f: A @ f)(jnp.zeros((0, 6))).shape == (0, 6)
    assert jax.vmap(lambda k: A.with_params(k) @ F[:6])(jnp.zeros(0)).shape == (0, 6)


@pytest.mark.slow
def test_x64_switched_after_planning():
    with jax.enable_x64(False):
        op = jaxfly.butterfly(wave, X, Y, 30.0, tol=1e-4)
        with pytest.raises(TypeError, match="jax_enable_x64"):
            A @ F[:6]
    assert_fast(op)
    assert relative(op.with_params(30.01).with_points(X) @ F, matrix(30.01) @ F) < 1e-4
    assert relative(op.replan(60.0) @ F, matrix(60) @ F) < 1e-4


def test_an_operator_cast_to_float32():
    op = jaxfly.butterfly(wave, X, Y, 90.0)
    cast = jax.tree.map(lambda v: v.astype("f4") if eqx.is_inexact_array(v) else v, op)
    x, y = (v.astype("f4").astype(float) for v in (X, Y))
    assert relative(cast @ F, matrix(90, x, y) @ F) < 1e-6


@pytest.mark.parametrize("make", [jaxfly.direct, jaxfly.butterfly])
def test_a_zero_argument_is_not_blamed_on_coincidence(make):
    x = np.linspace(0, 1, 30)
    with pytest.raises(ValueError, match=r"not finite at x = \[0.0\]") as error:
        make(jnp.multiply, x, x, amplitude=lambda k, r: (k * r) ** -0.5)
    assert "coincide" not in str(error.value)


def test_a_plan_for_many_columns_serves_any_number():
    x, f = uniform(1500), gaussian(1500, 3)
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, x, x, 200.0, columns=20).replan(500.0)
    assert op.info.blocks and op._matrix.options.columns == 20
    assert relative(op @ f, np.exp(500j * np.outer(x, x)) @ f) < 1e-6
