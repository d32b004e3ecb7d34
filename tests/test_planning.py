"""Kernels whose difficulty sits in a small part of the matrix. Expected values are NumPy sums."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, errors, gaussian, relative, uniform

import jaxfly
from jaxfly._operator import verification

pytestmark = pytest.mark.accuracy

X, Y = uniform(6000), uniform(6000, seed=1)


def test_a_plan_that_fails_its_verification_is_made_tighter(monkeypatch):
    def miss_once(self, matrix):
        found.append(measure(self, matrix))
        return found[-1] if len(found) > 1 else 4e-3

    measure, found = verification.Verifier.measure_error, []
    monkeypatch.setattr(verification.Verifier, "measure_error", miss_once)
    op = jaxfly.butterfly(lambda x, y: 900 * jnp.sin(x) * y, X, Y, tol=1e-3)
    assert len(found) == 2 and found[1] < found[0] / 2
    assert errors(op, lambda x, y: np.exp(900j * np.sin(x) * y), X, Y) < 1e-3 / 3


@pytest.mark.slow
def test_a_band_that_widens_sharply_at_the_diagonal():
    def phase(x, y, xp=jnp):
        return 2e4 * xp.sqrt((x - y) ** 2 + 1e-4)

    x, y = uniform(2, 60_000)
    op = jaxfly.butterfly(phase, x, y, tol=1e-6)
    assert_fast(op)
    assert errors(op, lambda x, y: np.exp(1j * phase(x, y, np)), x, y) < 1e-6


@pytest.mark.slow
def test_the_rows_that_meet_a_cone_hold_tol_by_themselves():
    def phase(x, y, xp=jnp):
        return 2e5 * x * y + 300 * xp.sqrt((x - 0.37) ** 2 + (y - 0.61) ** 2)

    (x, y), f = uniform(2, 30_000), gaussian(30_000)
    op = jaxfly.butterfly(phase, x, y, tol=1e-5)
    assert_fast(op)
    u = np.asarray(op @ f)
    for rows in (np.arange(100), np.argsort(np.abs(x - 0.37))[:100]):
        assert relative(u[rows], np.exp(1j * phase(x[rows, None], y[None], np)) @ f) < 1e-5


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_a_ridge_in_few_rows_or_columns(side):
    """One point in 40 makes a wave along the other side."""

    def phase(x, y, xp=jnp):
        x, y = (y, x) if side == "rows" else (x, y)
        return 30 * x * xp.exp(-(((y - 0.3) / 0.008) ** 2))

    x, y, f = X[:3000], Y[:3000], gaussian(3000)
    op, dense = jaxfly.butterfly(phase, x, y, tol=1e-6), np.exp(1j * phase(x[:, None], y[None], np))
    assert_fast(op)
    assert relative(op @ f, dense @ f) < 1e-6 and relative(f @ op, f @ dense) < 1e-6


def test_error_sees_a_few_bad_rows_or_columns():
    """Two points of 3000 have left their boxes, so that most random rows would miss them."""
    op, f = jaxfly.butterfly(lambda x, y: 900 * x * y, X[:3000], Y[:3000]), gaussian(3000)
    x, y = X[:3000].copy(), Y[:3000].copy()
    x[[17, 2345]], y[[5, 1000]] = 1.3, 1.3
    moved, dense = op.with_points(x, y, check=False), np.exp(900j * np.outer(x, y))
    for view, matrix in (moved, dense), (moved.T, dense.T):
        true = relative(view @ f, matrix @ f)
        assert true > 1e-4 and 1 / 3 < view.error(f) / true < 3
