"""Small inverse problems, whose data come from NumPy and whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares
from test_imaging import (
    OFFSETS,
    SLOW_TIME,
    SLOWNESSES,
    TIMES,
    TRACK,
    radar,
    radar_matrix,
    radon,
    ricker,
)

import jaxfly


def power(u):
    return u.real**2 + u.imag**2


def descend(loss, start, rate, steps):
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps), b1=0.7, b2=0.9)

    @jax.jit
    def step(p, state):
        updates, state = optimiser.update(jax.grad(loss)(p), state)
        return p + updates, state

    p, state = start, optimiser.init(start)
    for _ in range(steps):
        p, state = step(p, state)
    return np.asarray(p)


@pytest.mark.slow
def test_autofocus_recovers_the_track():
    sight, truth = TRACK[32] / np.linalg.norm(TRACK[32]), np.array([9.0, -2.5, 1.5])  # mm

    def correction(millimetres):
        return 1e-3 * jnp.outer(jnp.pad(millimetres, (2, 0)), sight)

    flown = TRACK + np.polynomial.legendre.legval(SLOW_TIME, np.asarray(correction(truth))).T
    points = np.random.default_rng(0).uniform(-4, 4, (5, 2))
    taper = np.outer(np.kaiser(64, 3), np.kaiser(48, 3)).ravel()
    echoes, op = taper * radar_matrix(points, flown).conj().sum(0), radar()

    def loss(millimetres):
        image = power(op.with_params(correction(millimetres)) @ echoes)
        return 2 * jnp.log(image.mean()) - jnp.log(jnp.mean(image**2))

    np.testing.assert_allclose(descend(loss, jnp.zeros(3), 1.0, 80), truth, atol=0.2)


@pytest.mark.slow
def test_sparse_radon_finds_the_reflections():
    op, events = radon(), [(10, 25, 1.0), (22, 50, -0.8), (5, 70, 0.7)]
    gather = sum(
        size * ricker(TIMES - np.hypot(TIMES[tau], SLOWNESSES[p] * OFFSETS)[:, None], 20.0)
        for p, tau, size in events
    ).ravel()
    vector = np.ones(op.shape[1])
    for _ in range(8):
        vector = np.asarray(op.T @ (op @ (vector / np.linalg.norm(vector))))
    step, weight = 0.95 / np.linalg.norm(vector), 0.1 * np.abs(op.T @ gather).max()
    panel = ahead = np.zeros(op.shape[1])
    for n in range(150):  # FISTA
        moved = ahead - step * np.asarray(op.T @ (op @ ahead - gather))
        new = np.sign(moved) * np.maximum(np.abs(moved) - step * weight, 0)
        panel, ahead = new, new + n / (n + 3) * (new - panel)

    assert np.mean(panel != 0) < 0.03
    panel = panel.reshape(len(SLOWNESSES), -1)
    for p, tau, size in events:
        window = np.sign(size) * panel[:, tau - 9 : tau + 10]
        assert np.unravel_index(window.argmax(), window.shape) == (p, 9)


@pytest.mark.slow
def test_moveout_velocity_is_fitted_by_gradient():
    op, row, truth = radon(), 12, 1.01 * SLOWNESSES[12]
    gather = ricker(TIMES - np.hypot(TIMES[37], truth * OFFSETS)[:, None]).ravel()

    def loss(percent):
        slownesses = op.params["slownesses"].at[row].multiply(1 + percent / 100)
        stack = op.with_params({**op.params, "slownesses": slownesses}).T @ gather
        return -stack.reshape(len(SLOWNESSES), -1)[row, 37]

    assert descend(loss, jnp.zeros(()), 0.1, 50) == pytest.approx(1.0, abs=0.03)


@pytest.mark.slow
def test_optics_recovers_distance_tilt_and_curvature():
    x, y = np.linspace(-140, 140, 900), np.linspace(-80, 80, 1100)

    def phase(x, y, q, xp=jnp):
        distance, shift, spread = q
        z = (shift * y + spread * y**2 / 80) / distance
        return 2 * np.pi / 0.633 * (xp.sqrt((x - y) ** 2 + (distance - z) ** 2) - z - distance)

    rng = np.random.default_rng(0)
    f = 1 - np.exp(-(((y[:, None] - [-41, 5, 33]) / 6) ** 4)).sum(1) + 0j
    truth, guess = np.array([400.0, 9.0, -8.0]), np.array([460.0, 0.0, 0.0])
    measured = power(np.exp(1j * phase(x[:, None], y, truth, np)) @ f)
    measured *= (1 + 0.02 * rng.standard_normal(len(x))) / measured.mean()
    op = jaxfly.butterfly(phase, x, y, guess, tol=1e-4, valid_for=[np.array([340.0, 15, -15])])
    assert op.info.blocks > 0

    def miss(q):
        picture = power(op.with_params(q) @ f)
        return 2 * (picture / picture.mean() - measured,)

    both, q = jax.jit(jax.jacfwd(miss, has_aux=True)), guess
    for width in (20, 6, 2, 0.1):
        blur = np.exp(-0.5 * ((x[:, None] - x) / width) ** 2)
        q = least_squares(
            lambda q, blur: blur @ np.asarray(both(q)[1]),
            q,
            lambda q, blur: blur @ np.asarray(both(q)[0]),
            x_scale=[10, 1, 1],
            args=(blur,),
        ).x
    np.testing.assert_allclose([q[0], *q[1:] / q[0]], [400, *truth[1:] / 400], rtol=0.01)
