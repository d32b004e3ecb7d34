"""Odd input gets the right answer, and bad input an error that says what to do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, errors, gaussian, relative, uniform, with_slow

import jaxfly
from jaxfly._kernel.exponential import cis

N = 4000
U = uniform(N, 2)
CLOUDS = {
    "equal": np.full((N, 2), 0.3),
    "duplicates": np.repeat(U[:40], 100, axis=0),
    "collinear": U[:, :1] * [1.0, 0.7],
    "clumps": 0.1 * U + 1e3 * (np.arange(N) % 2)[:, None],
    "outliers": np.vstack([U[:-3], 1e6 * U[-3:]]),
    "graded": U**6,
    "shifted": U + 1e6,
}


def phase(x, y):
    return 20 * jnp.sqrt(jnp.sum((x - y) ** 2) + 1)


def kernel(x, y):
    return np.exp(20j * np.sqrt(((x - y) ** 2).sum(-1) + 1))


@pytest.mark.parametrize("name", with_slow(CLOUDS, "duplicates", "outliers"))
def test_odd_clouds(name):
    x = CLOUDS[name]
    op = jaxfly.butterfly(phase, x, x[::-1], tol=1e-4)
    assert_fast(op)
    assert errors(op, kernel, x, x[::-1]) <= 1e-4
    assert op.info.nbytes < 1000 * N


@pytest.mark.parametrize(("m", "n"), [(0, 3), (3, 0), (1, 2)])
def test_few_points(m, n):
    x, y, f = U[:m], U[-n:][:n], gaussian(n)
    got = jaxfly.butterfly(phase, x, y) @ f
    np.testing.assert_allclose(got, kernel(x[:, None], y[None]) @ f, atol=1e-12)


def test_lists_and_integers():
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, [0, 1, 2], np.arange(2), -1)
    assert relative(op @ [1, 2], 1 + 2 * np.exp(-1j * np.arange(3))) < 1e-14
    assert relative(op.with_params(0.5) @ [1, 2], 1 + 2 * np.exp(0.5j * np.arange(3))) < 1e-14


def test_zero_wavenumber_keeps_its_derivative():
    x, f = uniform(N), gaussian(N)
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, x, x, 0.0)
    assert_fast(op)
    u, slope = jax.jvp(lambda k: op.with_params(k) @ f, (0.0,), (1.0,))
    assert relative(u, np.full(N, f.sum())) < 1e-6
    assert relative(slope, 1j * x * (x @ f)) < 1e-5


def test_a_closure_is_frozen_when_the_operator_is_made():
    k = 1.0

    def late(x, y):
        return k * x * y

    first, k = jaxfly.direct(late, [1.0], [1.0]), 2.0
    second = jaxfly.direct(late, [1.0], [1.0])
    np.testing.assert_allclose([first @ [1], second @ [1]], np.exp([[1j], [2j]]))


def test_a_phase_beyond_the_unroller_falls_back_to_vmap():
    table = jnp.linspace(0, 1, 50) ** 2

    def odd(x, y):
        gap = jnp.sort(jnp.cumsum(jnp.outer(x, y).ravel()))
        return jnp.interp(gap[-1], jnp.linspace(0, 4, 50), table) + jax.nn.softplus(x @ y)

    x, f = U[:40], gaussian(40)
    dense = np.exp(1j * jax.vmap(jax.vmap(odd, (None, 0)), (0, None))(x, x))
    assert relative(jaxfly.direct(odd, x, x) @ f, dense @ f) < 1e-13


def test_a_phase_without_structure_falls_back_and_says_so():
    x = uniform(2000)
    with pytest.warns(UserWarning, match="falls back to direct sums"):
        op = jaxfly.butterfly(lambda x, y: 1e7 * x * y, x, x)
    assert "direct sum" in repr(op)
    assert errors(op, lambda x, y: np.exp(1e7j * x * y), x, x) < 1e-6


@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 1e-6), (np.float64, 3e-13)])
def test_polynomial_exponential(dtype, limit):
    angle = (1000 * uniform(10000) - 500).astype(dtype)
    c, s = jax.jit(cis, static_argnums=1)(angle, dtype)
    assert np.abs(c + 1j * s - np.exp(1j * angle.astype(float))).max() < limit


BAD = [
    ({"x": np.array([[0, 0], [1, np.nan]])}, ValueError, r"`x` must be finite.*\(1, 1\)"),
    ({"y": np.full((3, 2), np.inf)}, ValueError, "`y` must be finite"),
    ({"x": np.zeros((2, 2, 0))}, ValueError, r"shape \(2, 2, 0\)"),
    ({"x": [[0, 1], [2]]}, ValueError, "ragged"),
    ({"x": U + 1j}, TypeError, "must be real"),
    ({"params": {"k": np.nan}}, ValueError, r"params\['k'\]` must be finite"),
    ({"params": {"k": "fast"}}, TypeError, "numbers only"),
    ({"phase": lambda x, y: x * y}, ValueError, "one number"),
    ({"phase": lambda x, y: np.sin(x[0])}, TypeError, "jax.numpy"),
    ({"phase": lambda x, y: jnp.log(x[0] - 0.5)}, ValueError, "not finite at x"),
    ({"phase": 3}, TypeError, "must be a function"),
    ({"amplitude": lambda x, y: 1 / jnp.linalg.norm(x - y)}, ValueError, "skip_coincident"),
    *(({"tol": tol}, ValueError, "`tol` must be positive") for tol in (0, -1e-3, np.nan)),
    ({"degree": 2.5}, TypeError, "`degree` must be an integer"),
    ({"depth": 3}, ValueError, "needs `degree` or `eta`"),
    ({"valid_for": 3.0}, TypeError, "must be a list"),
    ({"y": U[:, 0], "skip_coincident": True}, ValueError, "one space"),
    ({"memory_limit": 1000}, MemoryError, "GB.*larger `memory_limit`"),
]


@pytest.mark.parametrize(("change", "error", "message"), BAD)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        jaxfly.butterfly(**({"phase": phase, "x": U, "y": U} | change))


def test_bad_uses_of_an_operator():
    op = jaxfly.direct(lambda x, y, k: k * x @ y, U[:5], U[:4], 1.0)
    with pytest.raises(ValueError, match=r"shape \(5,\).*takes \(4,\)"):
        op @ np.ones(5)
    with pytest.raises(ValueError, match="made for"):
        op.with_params(np.ones(2))
    with pytest.raises(ValueError, match="made for"):
        op.with_points(x=U[:4])
    with pytest.raises(ValueError, match=r"takes \(n, 3\)"):
        jaxfly.helmholtz(U, U, 1.0)


def test_planning_with_traced_values_shows_the_pattern():
    with pytest.raises(TypeError, match="with_params"):
        jax.grad(lambda k: jaxfly.butterfly(lambda x, y, k: k * x @ y, U, U, k))(1.0)
    with pytest.raises(TypeError, match="with_params"):
        jax.jit(lambda k: jaxfly.butterfly(lambda x, y: k * x @ y, U, U))(1.0)


def with_unit(library, value):
    if library == "astropy":
        return value * pytest.importorskip("astropy.units").mm
    return pytest.importorskip("pint").Quantity(value, "mm")


@pytest.mark.parametrize("library", ["astropy", "pint"])
def test_units_are_refused_by_name(library):
    def phase(x, y, p):
        return p["k"] * x * y

    x, quantity = uniform(5), with_unit(library, uniform(5))
    op = jaxfly.direct(phase, x, x, {"k": 1.0})
    calls = {
        "`y`": lambda: jaxfly.direct(phase, x, quantity, {"k": 1.0}),
        "`x`": lambda: op.with_points(list(quantity)),
        "params": lambda: op.with_params({"k": quantity[0]}),
        "`f`": lambda: op @ quantity,
        "`r`": lambda: jaxfly.hankel(x, quantity),
    }
    for name, call in calls.items():
        with pytest.raises(TypeError, match=f"{name}.* has the unit `m"):
            call()
