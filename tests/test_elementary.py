"""The vectorised roots, logarithm and inverse trigonometric functions, against NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import gaussian, relative, uniform

import jaxfly
from jaxfly._kernel.elementary import VECTORISED

pytestmark = pytest.mark.accuracy

NUMPY = {"acos": np.acos, "asin": np.asin, "atan": np.atan, "atan2": np.atan2, "log": np.log}
ROOTS = {"sqrt": np.sqrt, "rsqrt": lambda x: 1 / np.sqrt(x)}
each_function = pytest.mark.parametrize("name", NUMPY)
each_type = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def arguments(name, dtype):
    """All magnitudes, and many values beside 1, where digits cancel."""
    rng, decades = np.random.default_rng(0), 0.45 * np.log10(np.finfo(dtype).max)
    wide = 10 ** rng.uniform(-decades, decades, 4000)
    beside_one = 1 + rng.choice([-1, 1], 4000) * 10 ** rng.uniform(-16, 0, 4000)
    x = np.concatenate([wide, beside_one, rng.uniform(0, 3, 4000)])
    x = np.minimum(x, 1 / x) if name in ("acos", "asin") else x
    x = (x if name in ("log", *ROOTS) else x * rng.choice([-1, 1], len(x))).astype(dtype)
    return (x, rng.permutation(x)) if name == "atan2" else (x,)


@each_type
@pytest.mark.parametrize("name", NUMPY | ROOTS)
def test_values_are_right_to_a_few_roundings(name, dtype):
    x = arguments(name, dtype)
    got = VECTORISED[name](*x)
    assert got.dtype == dtype
    expected = (NUMPY | ROOTS)[name](*(v.astype(float) for v in x))
    np.testing.assert_allclose(got, expected, rtol=4 * np.finfo(dtype).eps)


@each_type
@each_function
def test_special_values(name, dtype):
    most = np.finfo(dtype).max
    sizes = np.array([0, 1, 2, most, 0.9 * most, np.inf, np.nan], dtype)
    x = np.array(list(itertools.product([*sizes, *-sizes], repeat=1 + (name == "atan2")))).T
    with np.errstate(all="ignore"):
        expected = NUMPY[name](*x)
    got = np.asarray(VECTORISED[name](*x))
    info = np.finfo(dtype)
    np.testing.assert_allclose(got, expected, rtol=4 * info.eps, atol=info.tiny)
    assert (np.signbit(got) == np.signbit(expected))[~np.isnan(expected)].all()


@pytest.mark.parametrize(
    ("name", "x", "slope"),
    [
        ("acos", [0.0], -1),
        ("asin", [0.6], 1.25),
        ("atan", [0.0], 1),
        ("atan2", [2.0, 2.0], 0.25),
        ("log", [4.0], 0.25),
        ("rsqrt", [4.0], -1 / 16),
    ],
)
def test_derivatives(name, x, slope):
    assert jax.grad(VECTORISED[name])(*x) == pytest.approx(slope, rel=1e-14)


def test_a_phase_uses_them_for_pairs_and_for_single_points():
    def phase(x, y, a, xp=jnp):
        pair = xp.arctan2(x - y, a) + xp.arccos(x * y) + xp.log(a + x * y) + xp.arctan2(1.0, x - y)
        return 5 * pair + xp.log(a * x) * xp.arcsin(y) + xp.arctan(a * y)

    def dense(a):
        return np.exp(1j * phase(x[:, None], y[None], a, np)) @ f

    x, y, f = uniform(40), uniform(50, seed=1), gaussian(50)
    op = jaxfly.direct(phase, x, y, 0.7)
    product = jax.jit(lambda a: jax.jvp(lambda a: op.with_params(a) @ f, (a,), (1.0,)))
    u, slope = product(0.7)
    assert relative(u, dense(0.7)) < 1e-13
    assert relative(slope, (dense(0.7 + 1e-6) - dense(0.7 - 1e-6)) / 2e-6) < 1e-7
    text = product.lower(0.7).as_text()
    assert not any(f"hlo.{name} " in text for name in NUMPY) and "hlo.multiply " in text


@pytest.mark.parametrize("inverse", [lambda v: 1 / jnp.sqrt(v), jax.lax.rsqrt, lambda v: v**-0.5])
def test_no_reciprocal_root_makes_a_float64_loop_scalar(inverse):
    x, y, f = uniform(40), uniform(50, seed=1), gaussian(50)
    op = jaxfly.direct(None, x, y, amplitude=lambda x, y: inverse(1 + x * y))
    product = jax.jit(lambda op, f: op @ f).lower(op, f).compile()
    assert relative(product(op, f), (1 + np.outer(x, y)) ** -0.5 @ f) < 1e-14
    assert " rsqrt(" not in product.as_text() and " sqrt(" in product.as_text()
