"""The engine against the NumPy product that follows the paper, on whole vectors."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import gaussian, relative, uniform

import jaxfly
from jaxfly._operator import planning
from jaxfly._plan import cost, precision, reference

pytestmark = pytest.mark.accuracy

ANGLE = 2 * np.pi * uniform(1500)
CURVE = np.stack([np.cos(ANGLE), 0.7 * np.sin(ANGLE)], 1)


def length(xp, v):
    return xp.sqrt((v**2).sum(-1))


def one(xp, x, y):
    return 1.0


# Each has a phase, an amplitude, the points and the options.
PROBLEMS = {
    "line": (
        lambda xp, x, y: 3000 * (x * y).sum(-1),
        one,
        (uniform(2003, 1), uniform(2111, 1, seed=1)),
        {"tol": 1e-3},
    ),
    "plane": (
        lambda xp, x, y: 40 * (x * y).sum(-1),
        lambda xp, x, y: 1 + x[..., 0] * y[..., 1],
        (uniform(2003, 2), uniform(2111, 2, seed=1)),
        {"tol": 1e-3},
    ),
    "singular": (
        lambda xp, x, y: 20 * length(xp, x - y),
        lambda xp, x, y: length(xp, x - y) ** -0.5,
        (CURVE, 1.001 * CURVE),
        {"tol": 1e-3},
    ),
    "paper": (
        lambda xp, x, y: 40 * length(xp, x - y) + 30 * (x * y).sum(-1),
        one,
        (uniform(700, 1), uniform(600, 1, seed=1)),
        {"degree": 3, "eta": 1.0, "depth": 4},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_engine_computes_the_product_of_the_paper(monkeypatch, name):
    phase, amplitude, (x, y), options = PROBLEMS[name]

    def keep_scheme(*arguments):
        chosen.append(choose_plan(*arguments))
        return chosen[-1]

    def pairwise_phase(x, y):
        return phase(np, x[:, None], y[None])

    def pairwise_kernel(x, y):
        return amplitude(np, x[:, None], y[None]) * np.exp(1j * pairwise_phase(x, y))

    chosen, choose_plan = [], planning.choose_plan
    monkeypatch.setattr(planning, "choose_plan", keep_scheme)
    monkeypatch.setattr(cost, "STAGE_TIME", 2e4)  # so that a small problem has transfers
    monkeypatch.setattr(precision, "terms_for", lambda eps: None)  # sines with all their digits
    op = jaxfly.butterfly(
        lambda x, y: phase(jnp, x, y), x, y, amplitude=lambda x, y: amplitude(jnp, x, y), **options
    )

    scheme, f = chosen[-1].scheme, gaussian(len(y))
    expected = reference.multiply(scheme, pairwise_phase, pairwise_kernel, (x, y), f)
    assert relative(op @ f, expected) < 1e-11
    # Both are the same approximation, and not merely both accurate.
    assert 1e-7 < relative(expected, pairwise_kernel(x, y) @ f) < 1e-2
    levels = [level for basis in scheme.bases for level in basis.levels.values()]
    assert name == "singular" or any(level.descent for level in levels)
