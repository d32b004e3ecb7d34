"""The Hankel transform and the Helmholtz kernel in the plane, against `scipy.special`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, distance, errors, gaussian, relative, uniform, with_slow
from scipy import special

import jaxfly
from jaxfly._bessel.constructors import _real_share
from jaxfly._bessel.first_kind import BesselAmplitude, pieces
from jaxfly._bessel.plane import PlaneAmplitude

TOL = 1e-5
ROWS = np.arange(0, 3000, 50)


def bessel(order, digits, z):
    return (BesselAmplitude(order, digits)(z, 1.0) * jnp.exp(1j * z)).real


def arguments(order):
    """Zero, tiny values, both sides of the turning point, and large values."""
    small, large = np.geomspace(1e-12, 1, 99), np.geomspace(1, 1e6, 100)
    return np.concatenate([[0], small, np.linspace(0.1, 2 * order + 60, 800), large])


def plane_wave(kappa):
    def kernel(x, y):
        r = distance(x, y)
        return np.where(r > 0, 0.25j * special.hankel1(0, kappa * np.where(r > 0, r, 1)), 0)

    return kernel


def plane_slopes(kappa, x, y):
    """The kernel's derivatives in `kappa` and in `x`."""
    r = distance(x[:, None], y[None])
    safe = np.where(r > 0, r, 1)
    outer = np.where(r > 0, -0.25j * special.hankel1(1, kappa * safe), 0)
    return outer * r, (kappa * outer / safe)[..., None] * (x[:, None] - y[None])


def ellipse(n):
    t = 2 * np.pi * uniform(n)
    return np.column_stack([np.cos(t), np.sin(t) / 2])


# The kernels


@pytest.mark.parametrize("digits", with_slow([6, 8, 11], 6))
def test_bessel_function_of_every_order(digits):
    rng = np.random.default_rng(digits)
    for order in [
        0,
        0.5,
        1,
        16,
        17,
        100,
        153,
        500,
        *rng.integers(1000, size=5) / 2,
        *rng.random(2),
    ]:
        z = arguments(order)
        expected = special.jv(order, z)
        # Relative to the envelope, and before the oscillations to the value, however small.
        size = np.where(z > order + 1, np.abs(special.hankel1(order, z)), np.abs(expected))
        miss = np.abs(np.asarray(bessel(order, digits, z)) - expected)
        rounding = 1e-15 * z  # SciPy's phase is off by a few roundings of z
        assert np.all(miss <= (3 * 10.0**-digits + rounding) * size + 1e-270), order


@pytest.mark.parametrize("order", [-0.5, -1 / 3, -0.1, -1e-9])
def test_bessel_function_of_a_negative_order(order):
    z = arguments(0)[1:]
    miss = np.abs(np.asarray(bessel(order, 11, z)) - special.jv(order, z))
    size = np.abs(np.where(z > 1, special.hankel1(order, z), special.jv(order, z)))
    assert np.all(miss <= (3e-11 + 1e-15 * z) * size)


@pytest.mark.slow
def test_every_half_integer_order_can_be_fitted():
    assert max(pieces(n / 2, 8).error for n in range(1001)) <= 1e-8


@pytest.mark.parametrize("order", [0, 1, 2, 2.5, 100])
def test_two_derivatives_of_the_bessel_function_from_zero_on(order):
    def slope(function):
        return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]

    z = arguments(order)
    first = slope(lambda z: bessel(order, 11, z))
    for n, function in ((1, first), (2, slope(first))):
        np.testing.assert_allclose(jax.jit(function)(z), special.jvp(order, z, n), atol=2e-7)


@pytest.mark.parametrize("kappa", [3.0, -3.0, 3 + 0j, 3 + 1j, 3j, -3 + 0.1j, 3 - 3j])
def test_plane_kernel_for_every_kind_of_wavenumber(kappa):
    r = np.geomspace(1e-12, 1e4 if np.imag(kappa) == 0 else 100, 1000)
    x = r[:, None] * np.array([[0.6, 0.8]])
    for digits in (6, 11):
        with jax.numpy_dtype_promotion("strict"):
            amplitude = jax.vmap(PlaneAmplitude(digits), (0, None, None))
            got = np.asarray(amplitude(x, np.zeros(2), jnp.asarray(kappa)))
        expected = 0.25j * special.hankel1e(0, kappa * r) * np.exp(-np.imag(kappa) * r)
        np.testing.assert_allclose(got, expected, rtol=3 * 10.0**-digits)


# hankel


@pytest.fixture(scope="module")
def radial():
    k, r = 400 * np.append(0, uniform(4999)), np.append(0, uniform(4499, seed=1))
    op = jaxfly.hankel(k, r, 1, tol=TOL)
    assert_fast(op)
    return op, k, r, gaussian(len(r)).real


def test_real_input_gives_a_real_result(radial):
    op, k, r, f = radial
    u = op @ f
    assert u.dtype == op.dtype == np.float64
    assert relative(u[ROWS], special.jv(1, np.outer(k[ROWS], r)) @ f) < TOL


def test_adjoint_takes_complex_input(radial):
    op, k, r, f = radial
    g = gaussian(len(k), seed=2)
    v = op.H @ g
    assert relative(v[ROWS], special.jv(1, np.outer(r[ROWS], k)) @ g) < TOL
    assert np.vdot(g, op @ f) == pytest.approx(np.vdot(v, f), rel=1e-10)


@pytest.mark.parametrize("side", with_slow(["k", "r"], "r"))
def test_gradient_in_the_points(radial, side):
    op, k, r, f = radial
    g = gaussian(len(k), seed=2).real
    index = "kr".index(side)
    got = jax.jit(jax.grad(lambda k, r: g @ (op.with_points(k, r) @ f), index))(k, r)
    (own, a), (other, b) = [(k, g), (r, f)][:: 1 - 2 * index]
    expected = a[ROWS] * (special.jvp(1, np.outer(own[ROWS], other)) @ (other * b))
    assert relative(got[ROWS], expected) < 10 * TOL
    assert got[0] == pytest.approx(a[0] * (other @ b) / 2, rel=10 * TOL)  # at the point zero


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "spacing", "tol"),
    [(0, "log", 1e-6), (0.5, "grid", 1e-6), (7.5, "random", 1e-10), (100, "random", 1e-6)],
)
def test_fast_transform(order, spacing, tol):
    n = 8193
    k, r = {
        "log": (np.geomspace(1e-3, 1e2, n), np.geomspace(1e-3, 1e2, n)),
        "grid": (np.pi * np.arange(n) / 2, np.arange(n) / (n - 1)),
        "random": (3000 * np.append(0, uniform(n)), np.append(0, uniform(n, seed=1))),
    }[spacing]
    op = jaxfly.hankel(k, r, order, tol=tol)
    assert_fast(op)
    assert errors(op, lambda k, r: special.jv(order, k * r), k, r, rows=100) < tol


@pytest.mark.slow
def test_fast_transform_far_below_the_turning_point():
    k, r = 20 * uniform(20000), uniform(20000, seed=1)  # entries lie below the range of float32
    op = jaxfly.hankel(k, r, 100, tol=TOL)
    assert_fast(op)
    assert errors(op, lambda k, r: special.jv(100, k * r), k, r, rows=50) < TOL


@pytest.mark.parametrize("seed", with_slow(range(8), *range(1, 8)))
def test_random_small_transforms(seed):
    rng = np.random.default_rng(seed)
    order, tol = rng.integers(201) / 2, 10 ** rng.uniform(-10, -3)
    scale = 10 ** rng.uniform(-6, 6)
    k = np.append(0, rng.random(rng.integers(1, 60))) * 10 ** rng.uniform(1, 4) * scale
    r = np.append(rng.random(rng.integers(1, 60)), 0) / scale
    op, f = jaxfly.hankel(k, r, order, tol=tol), gaussian(len(r), 3)
    assert relative(op @ f, special.jv(order, np.outer(k, r)) @ f) < tol


@pytest.mark.slow
def test_tol_holds_beside_a_zero_of_the_function():
    k, r = special.jn_zeros(0, 2)[1] + 1e-4 * uniform(5), np.ones(1)
    assert relative(jaxfly.hankel(k, r, tol=1e-6) @ r, special.j0(k)) < 1e-6


def test_regular_grids_do_not_tighten_tol():
    steps = np.arange(4097)
    assert _real_share(np.pi * steps, steps / 4096, 0.5) > 0.8


@pytest.mark.slow
def test_single_precision():
    k, r, f = 30 * uniform(40), uniform(50, seed=1), gaussian(50).real
    with jax.enable_x64(False):
        u = jaxfly.hankel(k, r, 2.5, tol=1e-4) @ f
    assert u.dtype == np.float32
    assert relative(u, special.jv(2.5, np.outer(k, r)) @ f) < 1e-4


def test_no_points():
    assert (jaxfly.hankel([], [1, 2]) @ np.ones(2)).shape == (0,)
    assert (jaxfly.hankel([1, 2], []) @ np.ones(0)).tolist() == [0, 0]


@pytest.mark.slow
def test_exact_error_and_pickle():
    k, r, f = np.arange(4.0), np.arange(3.0), gaussian(3)
    op = pickle.loads(pickle.dumps(jaxfly.hankel(k, r)))
    assert relative(op.exact() @ f, special.j0(np.outer(k, r)) @ f) < 1e-6
    assert op.error() < 1e-14


@pytest.mark.slow
def test_fast_transform_of_a_negative_order():
    k, r = 2 * (np.arange(3000) + 0.5), (np.arange(3000) + 0.5) / 3000
    op = jaxfly.hankel(k, r, -0.5, tol=1e-5)
    assert_fast(op)
    assert errors(op, lambda k, r: special.jv(-0.5, k * r), k, r, rows=100) < 1e-5


def test_points_cannot_be_moved_to_zero_at_a_negative_order():
    op = jaxfly.hankel([1.0, 2.0], [1.0], -0.5).exact().with_points([1.0, 3.0])
    with pytest.raises(ValueError, match="`r` is 0 at index 0.*infinite"):
        op.with_points(y=[0.0])
    u = jax.jit(lambda k: op.with_points(k) @ np.ones(1))(np.array([2.0, 0.0]))
    np.testing.assert_allclose(u, [np.cos(2) / np.sqrt(np.pi), np.nan], rtol=1e-6)


def test_points_cannot_be_moved_below_zero():
    op = jaxfly.hankel([1.0, 2.0], [1.0])
    with pytest.raises(ValueError, match="`k` must be 0 or more"):
        op.with_points([1.0, -2.0])
    u = jax.jit(lambda k: op.with_points(k) @ np.ones(1))(np.array([1.0, -2.0]))
    assert np.isnan(u).tolist() == [False, True]


# helmholtz_2d


@pytest.mark.parametrize("shape", with_slow(["curve", "cloud", "lossy"], "cloud", "lossy"))
@pytest.mark.slow
def test_fast_helmholtz(shape):
    x = uniform(12000, 2) if shape == "cloud" else ellipse(4000)
    kappa = {"curve": 100.0, "cloud": 30.0, "lossy": -100 + 2j}[shape]
    op = jaxfly.helmholtz_2d(x, x, kappa, tol=1e-4)
    assert_fast(op)
    assert errors(op, plane_wave(kappa), x, x, rows=100) < 1e-4


@pytest.mark.slow
def test_fast_helmholtz_adjoint_and_derivative():
    x, f = ellipse(4000), gaussian(4000)
    op = jaxfly.helmholtz_2d(x, x, 100.0, tol=TOL)
    assert_fast(op)
    assert errors(op.H, lambda x, y: plane_wave(100.0)(x, y).conj(), x, x) < TOL
    slope = jax.jit(jax.jacfwd(lambda kappa: op.with_params(kappa) @ f))(100.0)
    assert relative(slope[ROWS], plane_slopes(100.0, x[ROWS], x)[0] @ f) < 10 * TOL


@pytest.mark.parametrize("kappa", with_slow([9.0, 9 + 1j], 9 + 1j))
def test_helmholtz_gradients_where_points_coincide(kappa):
    x, f, g = uniform(30, 2), gaussian(30), gaussian(30, seed=1)
    op = jaxfly.helmholtz_2d(x, x, kappa, tol=1e-8)

    def loss(kappa, x):
        return (g @ (op.with_params(kappa).with_points(x) @ f)).real

    got = jax.jit(jax.grad(loss, (0, 1)))(kappa, x)
    by_kappa, by_x = plane_slopes(kappa, x, x)
    expected = g @ by_kappa @ f
    assert got[0] == pytest.approx(expected if np.iscomplex(kappa) else expected.real, rel=1e-7)
    assert relative(got[1], np.einsum("i,ijd,j->id", g, by_x, f).real) < 1e-7


@pytest.mark.parametrize("kappa", [0.0, 1 - 2j, -1 - 0.1j])
def test_a_wavenumber_moved_out_of_range_gives_nan(kappa):
    for r in (0.1, 10.0):
        assert np.isnan(PlaneAmplitude(6)(np.zeros(2), np.array([0, r]), jnp.asarray(kappa)))


# Both


@pytest.mark.parametrize(
    "make",
    [
        lambda: jaxfly.hankel([1.0], [1.0], 500, tol=5e-14),
        lambda: jaxfly.helmholtz_2d([[0, 0]], [[0, 1]], 1 + 1j, tol=5e-14),
    ],
)
def test_tol_below_the_error_of_the_kernel_warns(make):
    with pytest.warns(jaxfly.AccuracyWarning, match="Bessel function is evaluated"):
        make()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxfly.hankel([1, -2], [1]), "`k` must be 0 or more, but has -2.0 at index 1"),
        (lambda: jaxfly.hankel([1], [np.nan]), "`r` must be finite"),
        (lambda: jaxfly.hankel([1j], [1]), "`k` must be real"),
        (lambda: jaxfly.hankel([1], 1.0), r"`r` has shape \(\)"),
        (lambda: jaxfly.hankel([1], [1], -1), "order -n"),
        (lambda: jaxfly.hankel([1], [1], 501), "from -0.5 to 500"),
        (lambda: jaxfly.hankel([1], [1], -0.51), "from -0.5 to 500"),
        (lambda: jaxfly.hankel([1, 0], [1], -0.5), "`k` is 0 at index 1.*infinite"),
        (lambda: jaxfly.hankel([1], [0], -0.01), "`r` is 0 at index 0.*infinite"),
        (lambda: jaxfly.hankel([1], [1], [0, 1]), "one real number"),
        (lambda: jaxfly.hankel([1], [1], tol=0), "`tol` must be positive"),
        (lambda: jax.jit(jaxfly.hankel)(np.ones(1), np.ones(1)), "with_points"),
        (lambda: jaxfly.helmholtz_2d([[0, 0, 0]], [[0, 1]], 1), r"takes \(n, 2\)"),
        (lambda: jaxfly.helmholtz_2d([[0, 0]], [[0, 1]], 0), "Laplace"),
        (lambda: jaxfly.helmholtz_2d([[0, 0]], [[0, 1]], -1j), "conjugate"),
        (lambda: jaxfly.helmholtz_2d([[0, 0]], [[0, 1]], 1, valid_for=[0]), "`kappa` is 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
