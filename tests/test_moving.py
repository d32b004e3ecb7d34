"""The check, `replan`, and operators inside models. Expected values are NumPy sums."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import (
    assert_fast,
    distance,
    errors,
    gaussian,
    heard,
    relative,
    sphere,
    uniform,
    with_slow,
)

import jaxfly

N, K, TOL = 2000, 900.0, 1e-5
X, Y, F = uniform(N), uniform(N, seed=1), gaussian(N)


def chirp(x, y, k):
    return k * jnp.sin(x) * y


def expected(k=K, x=X, y=Y):
    return np.exp(1j * k * np.outer(np.sin(x), y)) @ F


@pytest.fixture(scope="module")
def op():
    op = jaxfly.butterfly(chirp, X, Y, K, tol=TOL)
    assert_fast(op)
    return op


def warnings_at(op, params):
    return heard(lambda: op.with_params(params) @ np.ones(op.shape[1]))[1]


def decayed(model):
    trained = eqx.filter(model, eqx.is_inexact_array)
    optimiser = optax.adamw(1e-2, weight_decay=0.01)
    zeros = jax.tree.map(jnp.zeros_like, trained)
    return eqx.apply_updates(model, optimiser.update(zeros, optimiser.init(trained), trained)[0])


def test_one_point_among_all_is_seen(op):
    for side, index in [("x", 0), ("x", 1234), ("y", N - 1)]:
        points = {"x": X.copy(), "y": Y.copy()}
        points[side][index] = 1.3
        u, said = heard(lambda new: op.with_points(**new) @ F, {side: points[side]})
        assert said and relative(u, expected(**points)) < TOL
        moved = op.with_points(**points, check=False)
        assert 1 / 3 < moved.error(F) / relative(moved @ F, expected(**points)) < 3


def test_callbacks_only_where_asked_for(op):
    def text(function):
        return jax.jit(function).lower(op).as_text()

    assert "callback" in text(lambda op: op.with_params(2 * op.params) @ F)
    assert "callback" not in text(lambda op: op.with_params(2 * op.params, check=False) @ F)
    assert "callback" not in jax.jit(lambda f: op @ f).lower(F).as_text()
    assert jax.tree.structure(jax.jit(op.with_params)(K)) == jax.tree.structure(op)


def plane(x, y, k):
    return k * (1 + ((x - y) ** 2).sum(-1)) ** 0.5


def ball(x, y, k):
    return k * ((x - y) ** 2).sum(-1) ** 0.5


WALKS = {
    "line": (lambda x, y, k: k * (x**2 * y).sum(-1), uniform(N, 1), uniform(N, 1, seed=1), K, 1e-6),
    "plane": (plane, uniform(3000, 2), uniform(3000, 2, seed=1), 40.0, 1e-4),
    "flat": (
        ball,
        uniform(3000, 3) * [[1, 1, 0]],
        uniform(3000, 3, seed=1) * [[1, 1, 0]] + [[0, 0, 1]],
        30.0,
        1e-4,
    ),
    "singular": (ball, sphere(6000), 1.001 * sphere(6000, seed=1), 4.0, 1e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WALKS)
def test_random_walks_have_no_miss_and_few_false_alarms(name):
    phase, x, y, k, tol = WALKS[name]
    power = float(name == "singular")
    op = jaxfly.butterfly(
        phase, x, y, k, amplitude=lambda x, y, k: ball(x, y, 1.0) ** -power, tol=tol
    )
    assert_fast(op, 0.9)
    rng, outcomes = np.random.default_rng(0), []
    for walk in range(6):
        now, size = [k, x, y], 0.05 if walk % 3 == 0 else 1e-6
        for _ in range(9 if power else 7):  # that plan holds for longer
            which = walk % 3
            now[which] = now[which] + size * (
                k * rng.random()
                if not which
                else rng.standard_normal(x.shape if walk < 3 else (1, x.shape[1]))
            )
            size *= 6 if which else 1.7
            moved = op.with_params(now[0], check=False).with_points(*now[1:], check=False)
            warned = warnings_at(moved, now[0])

            def kernel(a, b, k=now[0]):
                return np.exp(1j * phase(a, b, k)) / distance(a, b) ** power

            # On the line, a few rows and columns hold all the error.
            some = dict(rows=N, columns=(8,)) if name == "line" else dict(rows=100)
            if which == 1:  # moved targets spoil single rows, which the transpose shows everywhere
                found = errors(moved.T, lambda b, a: kernel(a, b), now[2], now[1], **some)
            else:
                found = errors(moved, kernel, *now[1:], **some)
            outcomes.append((found / tol, bool(warned)))
    low, high = [w for e, w in outcomes if e < 1], [w for e, w in outcomes if e > 3]
    assert len(low) > 5 and len(high) > 3
    assert all(high) and sum(low) <= 1


def cornered(x, y, p):
    return 50 * (x * y).sum(-1) + p * (x[..., 0] * (1 - x[..., 1]) * y[..., 0] * y[..., 1]) ** 2


CORNERS = {
    "hard already": (lambda x, y, k: k * (x * y**4).sum(-1), 1, 2e3, 160, 1e-8),
    "on a line": (lambda x, y, p: (2e3 * x * y + p * x**4 * y**3).sum(-1), 1, 0, 16, 1e-7),
    "in a plane": (cornered, 2, 0, 4, 1e-5),
}


@pytest.mark.parametrize("name", with_slow(CORNERS, "on a line", "in a plane"))
def test_error_that_grows_in_one_corner_is_seen(name):
    phase, d, p, step, tol = CORNERS[name]
    x, y = uniform(3000, d), uniform(3000, d, seed=1)
    op = jaxfly.butterfly(phase, x, y, float(p), tol=tol)
    assert op.info.blocks
    for _ in range(20):
        moved = op.with_params(p := float(p + step), check=False)
        error = errors(moved, lambda a, b, p=p: np.exp(1j * phase(a, b, p)), x, y, 3000, (8,))
        if error > 3 * tol:
            break
        assert error > tol or not warnings_at(op, p)
    assert 3 * tol < error < 300 * tol and warnings_at(op, p)


def test_replan_keeps_a_plan_that_holds(op, caplog):
    op.replan(K, x=X) @ F
    with jax.log_compiles():
        kept = op.replan(1.0005 * K, x=X + 1e-7)
        u = kept @ F
    assert not [r for r in caplog.records if "Compiling" in r.message]
    assert jax.tree.structure(kept) == jax.tree.structure(op)
    assert relative(u, expected(1.0005 * K, X + 1e-7)) < TOL


@pytest.mark.slow
def test_replan_follows_a_long_way_with_few_plans(op):
    plans, op = set(), op.H
    for step in range(1, 41):
        k, y = K * (1 + step / 60), Y + step * 2e-4
        op = op.replan(k, y=y)
        plans.add(op.info.error)
        if step % 4 == 0:
            assert relative(op.H @ F, expected(k, y=y)) < TOL
    assert len(plans) <= 10
    assert op.info.evaluations < 1.5 * jaxfly.butterfly(chirp, X, y, k, tol=TOL).info.evaluations


@pytest.mark.slow
def test_replan_keeps_no_plan_whose_error_sits_in_a_few_rows():
    """Small steps take each plan to its limit, which random rows would underrate."""

    def screen(x, y, z, xp=jnp):
        return 600 * (xp.sqrt((x - y) ** 2 + z**2) - z)

    x, f = np.linspace(-1, 1, 1500), gaussian(1500, 16)
    op, plans = jaxfly.butterfly(screen, x, x, 0.8, tol=1e-4), set()
    for z in np.arange(0.8, 0.6, -0.008):
        plans.add((op := op.replan(z)).info.error)
        assert relative(op @ f, np.exp(1j * screen(x[:, None], x[None], z, np)) @ f) < 1e-4
    assert 1 < len(plans) < 8


def test_a_new_plan_looks_ahead(op):
    moved = op.replan(1.3 * K)
    assert moved.info.error != op.info.error
    u, said = heard(lambda: moved.with_params(1.36 * K) @ F)
    assert not said and relative(u, expected(1.36 * K)) < TOL


def test_replan_needs_concrete_values(op):
    with pytest.raises(TypeError, match="between the steps"):
        jax.jit(op.replan)(K)


def test_direct_sums_never_warn():
    op = jaxfly.direct(chirp, X, Y, K).with_params(2 * K).replan(y=3 * Y)
    assert relative(op @ F, expected(2 * K, y=3 * Y)) < 1e-11


def test_an_optimiser_changes_only_parameters_and_points(op):
    floats = jax.tree.leaves(eqx.filter(op, eqx.is_inexact_array))
    assert sorted(v.size for v in floats) == [1, N, N]
    shrink = 1 - 1e-4
    assert relative(decayed(op) @ F, expected(K * shrink, X * shrink, Y * shrink)) < TOL


def test_the_operator_has_its_own_copies():
    x, k, table = X[:50].copy(), np.array([K]), np.array([1.0])
    op = jaxfly.direct(lambda x, y, k: chirp(x, y, k[0] * jnp.asarray(table)[0]), x, Y, k)
    for array in (x, k, table):
        array *= 2
    assert relative(op @ F, expected(x=X[:50])) < 1e-11


def test_a_pickled_operator_still_follows(op):
    again = pickle.loads(pickle.dumps(op))
    assert warnings_at(again, 3 * K)
    assert relative(again.replan(1.5 * K) @ F, expected(1.5 * K)) < TOL


@pytest.mark.slow
def test_radon_outgrows_its_padding():
    times, offsets = 0.004 * np.arange(120), np.linspace(0, 900, 40)
    op = jaxfly.imaging.hyperbolic_radon(times, offsets, np.linspace(1e-4, 3e-4, 50), fmax=50)
    assert op.info.blocks
    slower = {"offsets": offsets, "slownesses": 4 * op.params["slownesses"]}
    f = gaussian(op.shape[1]).real
    fresh = jaxfly.imaging.hyperbolic_radon(times, offsets, slower["slownesses"], fmax=50)
    assert relative(op.replan(slower) @ f, fresh.exact() @ f) < 1e-3
    assert decayed(op).error() < 1e-3
