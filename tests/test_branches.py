"""Expensive kernels: tiles in the common branch skip the others, and every tile stays right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_fast, devices, gaussian, relative, uniform, with_slow
from scipy import special

import jaxfly

N, TOL = 1500, 1e-5
X, Y, F = uniform(N), uniform(N, seed=1), gaussian(N)


def core(xp, t):
    """Expensive, and zero with all its derivatives where `t` reaches 1."""
    return xp.exp(-9 / xp.maximum(1 - t**2, 1e-9) + 9) * (xp.cos(t) + xp.log(2 + t**2))


def by_where(x, y, edge):
    t = x * y / edge
    return jnp.where(t < 1, 1 + core(jnp, t), 1.0)


def by_cond(x, y, edge):
    t = x * y / edge
    return jax.lax.cond(t < 1, lambda: 1 + core(jnp, t), lambda: jnp.ones_like(t))


def matrix(edge, x=X):
    z = np.outer(x, Y)
    return (1 + core(np, z / edge)) * np.exp(60j * z)


def planned(amplitude):
    op = jaxfly.butterfly(lambda x, y, _: 60 * x * y, X, Y, 0.004, amplitude=amplitude, tol=TOL)
    assert_fast(op)
    assert op._matrix.plan.common_branch == (0,)
    return op


@pytest.fixture(scope="module")
def op():
    return planned(by_where)


def test_products_and_columns(op):
    many = gaussian(N, 3)
    assert relative(op @ F, matrix(0.004) @ F) < TOL
    assert relative(op.T @ many, matrix(0.004).T @ many) < TOL


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.floats(2, 50))
def test_any_tile_may_leave_the_branch(op, edge):
    """The kernel is then smooth everywhere, so the plan still holds."""
    assert relative(op.with_params(edge, check=False) @ F, matrix(edge) @ F) < 3 * TOL


def test_a_derivative_sees_the_other_branch(op):
    slope = jax.jvp(lambda edge: op.with_params(edge, check=False) @ F, (0.004,), (1.0,))[1]
    assert relative(slope, (matrix(0.004 + 1e-9) - matrix(0.004 - 1e-9)) @ F / 2e-9) < 100 * TOL


def test_nan_in_the_input_spreads(op):
    assert np.isnan(op @ np.where(np.arange(N) == 7, np.nan, F)).all()


@pytest.mark.slow
def test_a_sharded_plan_keeps_the_branch(op):
    sharded = op.shard(jax.sharding.Mesh(devices(3), ("d",)))
    assert relative(sharded @ F, matrix(0.004) @ F) < TOL


@pytest.mark.slow
def test_a_cond_is_a_branch_too():
    assert relative(planned(by_cond) @ F, matrix(0.004) @ F) < TOL


@pytest.mark.parametrize("order", with_slow([0, 7.3], 7.3))
def test_bessel_functions_have_a_cheap_far_branch(order):
    k, r = 2e4 + 200 * X, 0.5 + Y
    op = jaxfly.hankel(k, r, order)
    assert op._matrix.inner.plan.common_branch
    assert relative((op @ F.real)[::9], special.jv(order, np.outer(k[::9], r)) @ F.real) < 1e-6
