"""Kernels that are not smooth everywhere, with no hint to the planner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, errors, gaussian, green, relative, sphere, uniform, with_slow

import jaxfly

X, Y = uniform(4000), uniform(4000, seed=1)

# Phase and amplitude, and the places of the trouble in x and in y, off every box boundary.
ROUGH = {
    "diagonal": (lambda m, x, y: 700 * m.abs(x - y - 0.013), None, 0.313, 0.3),
    "kinks": (lambda m, x, y: 900 * m.abs(x - 0.371) * m.abs(y - 0.617), None, 0.371, 0.617),
    "thin ridge": (
        lambda m, x, y: 900 * x * y,
        lambda m, x, y: 1 + m.exp(-(((x - y - 0.1) / 2e-3) ** 2)),
        0.4,
        0.3,
    ),
    "one point": (
        lambda m, x, y: 900 * x * y,
        lambda m, x, y: m.where((x == X[7]) | (y == Y[9]), 3.0, 1.0),
        X[7],
        Y[9],
    ),
}


@pytest.mark.parametrize("name", with_slow(ROUGH, "thin ridge", "one point"))
def test_features_are_found(name):
    phase, amplitude, x0, y0 = ROUGH[name]
    op = jaxfly.butterfly(
        lambda x, y: phase(jnp, x, y),
        X,
        Y,
        amplitude=amplitude and (lambda x, y: amplitude(jnp, x, y)),
    )
    assert_fast(op)
    dense = np.exp(1j * phase(np, X[:, None], Y)) * (
        amplitude(np, X[:, None], Y) if amplitude else 1
    )
    for f in (gaussian(4000), gaussian(4000) * (np.abs(Y - y0) < 1e-3)):
        assert relative(op @ f, dense @ f) <= 1e-6
    beside = np.abs(X - x0) < 1e-3
    f = gaussian(4000)
    assert relative((op @ f)[beside], dense[beside] @ f) <= 3e-6


def test_an_odd_source_among_shared_points():
    """This fault is too small for the sampled rows, which see it among all other sources."""

    def amplitude(m, x, y):
        return m.where(y == X[9], 1.004, 1.0)

    op = jaxfly.butterfly(
        lambda x, y: 90 * x * y, X, X, amplitude=lambda x, y: amplitude(jnp, x, y), tol=1e-4
    )
    assert_fast(op)
    column = amplitude(np, X, X[9]) * np.exp(90j * X * X[9])
    assert relative(op @ (np.arange(4000) == 9), column) <= 1e-4


@pytest.mark.slow
def test_an_odd_source_where_sources_are_interpolated():
    """The targets are rough. Among so many sources, the fault is too small for the sampled rows."""
    x, y = X[:1000], uniform(60000, seed=2)

    def amplitude(m, x, y):
        return m.sign(m.sin(1e5 * x)) * m.where(y == odd, 1.012, 1.0)

    odd = y[9]
    op = jaxfly.butterfly(
        lambda x, y: 90 * x * y, x, y, amplitude=lambda x, y: amplitude(jnp, x, y), tol=1e-4
    )
    assert_fast(op)
    assert op._matrix.plan.bases[1].stages
    column = amplitude(np, x, odd) * np.exp(90j * x * odd)
    assert relative(op @ (np.arange(len(y)) == 9), column) <= 1e-4


@pytest.fixture(scope="module")
def on_circle():
    angle = 2 * np.pi * uniform(6000)
    x = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    return x, jaxfly.helmholtz(x, x, -12.0 + 0.5j, tol=1e-4)


def test_helmholtz_with_complex_wavenumber(on_circle):
    x, op = on_circle
    assert_fast(op)
    assert errors(op, green(-12 + 0.5j), x, x) <= 1e-4


@pytest.mark.slow
def test_helmholtz_derivatives_are_accurate_and_finite(on_circle):
    x, op = on_circle
    f, g = gaussian(len(x)), gaussian(len(x), seed=1) * (np.arange(len(x)) < 200)

    def loss(kappa, targets):
        return jnp.real(g @ (op.with_params(kappa).with_points(x=targets) @ f))

    by_kappa, by_x = jax.jit(jax.grad(loss, (0, 1)))(op.params, x)
    gap = x[:200, None] - x[None]
    r = np.linalg.norm(gap, axis=2)
    terms = g[:200, None] * green(-12 + 0.5j)(x[:200, None], x[None]) * f[None]
    assert relative(by_kappa, np.sum(1j * r * terms)) <= 1e-3
    r[r == 0] = 1
    slope = terms * (1j * (-12 + 0.5j) - 1 / r) / r
    assert relative(by_x[:200], np.real(slope[..., None] * gap).sum(1)) <= 1e-2
    assert np.isfinite(by_x).all()


@pytest.mark.slow
def test_laplace_on_a_graded_cloud():
    """Tiles of such uneven clusters are half empty, so the entries of the blocks are counted."""
    x = sphere(16000) * uniform(16000, 1) ** 4
    with pytest.warns(UserWarning, match="crowd together"):
        op = jaxfly.helmholtz(x, x, 0, tol=1e-2)
    blocks = op.structure()
    assert blocks.ranges[blocks.direct, :, 1].prod(1).sum() < 0.4 * len(x) ** 2
    assert errors(op, green(0), x, x) <= 1e-2


@pytest.mark.slow
def test_a_distance_whose_square_underflows_in_float32():
    x = 2 * uniform(20000, 2) - 1
    x = np.column_stack([x, 0 * x[:, 0]])
    x[:2] = [[1e-25, 0, 0], [2e-25, 0, 0]]
    op = jaxfly.helmholtz(x, x, 0, tol=1e-2)
    assert_fast(op)
    f = gaussian(len(x))
    assert relative(np.asarray(op @ f)[:2], f[[1, 0]] / (4e-25 * np.pi)) < 1e-2


@pytest.mark.parametrize("accuracy", [{"degree": 7}, {"tol": 1e-6}])
def test_geometric_rule(accuracy):
    x = uniform(2000)
    op = jaxfly.butterfly(
        lambda x, y: 50 * jnp.abs(x - y),
        x,
        x,
        amplitude=lambda x, y: jnp.log(jnp.abs(x - y)),
        skip_coincident=True,
        eta=1.0,
        **accuracy,
    )
    assert_fast(op)

    def kernel(x, y):
        return np.log(np.abs(x - y) + (x == y)) * np.exp(50j * np.abs(x - y))

    assert errors(op, kernel, x, x) <= 1e-6


def test_coincident_pairs_are_skipped_in_a_smooth_kernel():
    x = np.linspace(0, 1, 4001)
    op = jaxfly.butterfly(lambda x, y: 300 * x * y, x, x[::2], skip_coincident=True)
    assert_fast(op)
    assert errors(op, lambda x, y: (x != y) * np.exp(300j * x * y), x, x[::2]) <= 1e-6


def test_helmholtz_agrees_with_fmm3d(on_circle):
    fmm3dpy = pytest.importorskip("fmm3dpy")
    x, op = on_circle
    f = gaussian(len(x))
    # exp(i kappa r) for -conj(kappa) is the conjugate kernel, which keeps the real part positive.
    peer = fmm3dpy.hfmm3d(eps=1e-6, zk=12 + 0.5j, sources=x.T, charges=f.conj(), pg=1).pot
    assert relative(op @ f, peer.conj()) <= 1e-4


@pytest.mark.slow
def test_radar_with_raw_four_dimensional_sources(data):
    echoes, track, frequencies = jaxfly.imaging.read_gotcha(data / "sar")
    y = np.column_stack([np.tile(frequencies, len(track)), np.repeat(track, len(frequencies), 0)])
    x = np.stack(np.meshgrid(np.linspace(-24, -8, 81), np.linspace(14, 30, 81)), -1).reshape(-1, 2)

    def phase(m, p, s):
        square = (s[..., 1] - p[..., 0]) ** 2 + (s[..., 2] - p[..., 1]) ** 2 + s[..., 3] ** 2
        delay = m.sqrt(square) - m.sqrt((s[..., 1:] ** 2).sum(-1))
        return 4 * np.pi / 299_792_458 * s[..., 0] * delay

    op = jaxfly.butterfly(lambda p, s: phase(jnp, p, s), x, y, tol=1e-4)
    assert_fast(op, 0.05)
    assert errors(op, lambda p, s: np.exp(1j * phase(np, p, s)), x, y, rows=30) <= 1e-4
    np.testing.assert_allclose(x[np.argmax(np.abs(op @ echoes.ravel()))], [-15.6, 21.6], atol=0.21)
