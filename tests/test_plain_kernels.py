"""Complex phases, no phase, a common turn of phase, and kernels that cannot be interpolated."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates
from reference import assert_fast, gaussian, relative, uniform
from scipy import special

import jaxfly
from jaxfly._plan.plan import ChosenPlan

N = 1500
X, Y, F = uniform(N), uniform(N, seed=1), gaussian(N)


def test_an_imaginary_part_is_decay():
    op, z = jaxfly.butterfly(lambda x, y, k: k * x * y, X, Y, 150 + 4j), np.outer(X, Y)
    assert_fast(op)
    u, slope = jax.jvp(lambda k: op.with_params(k) @ F, (150 + 4j,), (1 + 1j,))
    assert relative(u, np.exp((150j - 4) * z) @ F) < 1e-6
    assert relative(slope, ((1j - 1) * z * np.exp((150j - 4) * z)) @ F) < 1e-5


def test_points_over_many_decades_with_no_phase():
    s, t = 10 ** (6 * X - 3), 10 ** (6 * Y - 3)
    op = jaxfly.butterfly(None, s, t, amplitude=lambda s, t: jnp.exp(-s * t))
    assert_fast(op)
    assert relative(op @ F, np.exp(-np.outer(s, t)) @ F) < 1e-6


def test_an_intensity_ignores_a_common_turn():
    def slope(matrix):
        return jax.jacfwd(lambda z: jnp.abs(matrix(z) @ F) ** 2)(1.0)

    def path(x, y, z):
        return 1e7 * jnp.sqrt(1e-5 * (x - y) ** 2 + z**2)

    op = jaxfly.butterfly(path, X, Y, 1.0, tol=1e-3)
    assert_fast(op)
    want = slope(lambda z: jnp.exp(1j * path(X[:, None], Y, z)))
    assert relative(slope(op.with_params), want) < 1e-2


def test_scipy_in_a_kernel_gets_the_pattern():
    with pytest.raises(TypeError, match="pure_callback"):
        jaxfly.butterfly(lambda x, y: special.j0(x * y), X, Y)


def sawtooth(x):
    return jnp.abs(x % 2 - 1)


OBSTACLES = {
    "too many dimensions": (jnp.dot, None, 30),
    "too oscillatory": (lambda x, y: 1e7 * x @ y, None, 1),
    "has a jump": (lambda x, y: 50 * x @ y, lambda x, y: jnp.floor(300 * (x + y)[0]) % 2, 1),
    "has creases": (lambda x, y: 50 * x @ y + sawtooth(300 * (x + y)[0]), None, 1),
    "is noisy": (lambda x, y: 50 * x @ y + jnp.sin(1e9 * (x + y)[0] ** 2 % 7) / 99, None, 1),
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_a_fallback_names_its_cause(cause):
    phase, amplitude, d = OBSTACLES[cause]
    x, y = uniform(N, d), uniform(N, d, seed=1)
    with pytest.warns(UserWarning, match=f"falls back to direct sums.*{cause}"):
        op = jaxfly.butterfly(phase, x, y, amplitude=amplitude, tol=1e-5)
    row = jax.vmap(lambda y: jnp.exp(1j * phase(x[0], y)) * (amplitude or (lambda *_: 1))(x[0], y))
    assert relative((op @ F)[0], row(y) @ F) < 1e-5


def test_a_degree_beyond_the_points_is_answered_at_once():
    x = uniform(N, 3)
    with pytest.warns(UserWarning, match="nodes in each box"):
        op = jaxfly.butterfly(jnp.dot, x, x, degree=30)
    assert relative(op @ F, np.exp(1j * x @ x.T) @ F) < 1e-12


def read_by_receiver(x, y, times):
    return 90 * y[1] * map_coordinates(times[jnp.round(39 * y[0]).astype(int)], [29 * x[0]], 1)


@pytest.mark.parametrize("cause", ["derivative for that table", "without interpolation"])
def test_a_table_of_both_points_is_not_taken_for_a_mask(cause):
    times, x, y = uniform(40, 30), uniform(N, 1), uniform(N, 2, seed=1)
    with pytest.warns(UserWarning, match=cause) as said:
        if "derivative" in cause:
            op = jaxfly.butterfly(read_by_receiver, x, y, times)
        else:
            op = jaxfly.butterfly(lambda x, y: read_by_receiver(x, y, jnp.asarray(times)), x, y)
    assert op.info.method == "direct" and "mask" not in str(said[0].message)


def test_a_slow_kernel_with_a_jump_is_given_up_after_few_evaluations():
    evaluated = []

    def slow(z):
        evaluated.append(z.size)
        time.sleep(4e-6 * z.size)
        return np.asarray(z) / 2

    def amplitude(x, y):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(slow, like, x + y, vmap_method="expand_dims") * (x * y > 0.2)

    x = uniform(50_000)
    with pytest.warns(UserWarning, match="has a jump.*takes too long"):
        jaxfly.butterfly(lambda x, y: 1e4 * x * y, x, x, amplitude=amplitude)
    assert 4e-6 * sum(evaluated) < 6  # seconds


def test_a_plan_that_is_slower_than_the_direct_sum_is_not_kept(monkeypatch):
    monkeypatch.setattr(ChosenPlan, "time", 1e12)
    with pytest.warns(UserWarning, match="falls back to direct sums"):
        op = jaxfly.butterfly(lambda x, y: 50 * x * y, uniform(N), uniform(N), method="butterfly")
    assert op.info.method == "direct"
