"""Galerkin operators and scatterers that move: the check, `replan`, and optimisers."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import gaussian, heard, relative

import jaxfly
from jaxfly import bem


def warnings_of(move, *args):
    """What a product says after the move, as a warning or as an error."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        moved = move(*args)
        try:
            jax.block_until_ready(moved @ np.ones(moved.shape[1]))
        except RuntimeError as error:
            return [str(error)]
    return [str(w.message) for w in seen if w.category is jaxfly.AccuracyWarning]


def decayed(model):
    trained = eqx.filter(model, eqx.is_inexact_array)
    optimiser = optax.adamw(1e-2, weight_decay=0.01)
    zeros = jax.tree.map(jnp.zeros_like, trained)
    return eqx.apply_updates(model, optimiser.update(zeros, optimiser.init(trained), trained)[0])


@pytest.fixture(scope="module")
def layer():
    return bem.single_layer(bem.sphere(4), 0.5, tol=1e-5)


@pytest.mark.slow
def test_a_galerkin_operator_follows(layer):
    mesh, f = bem.sphere(4), gaussian(128)
    squeezed = mesh.vertices * [[1, 1, 0.1]]
    assert not warnings_of(layer.with_params, 0.501)
    assert "replan" in warnings_of(layer.with_points, squeezed)[0]
    fresh = bem.single_layer(bem.Mesh(squeezed, mesh.triangles), 0.7, tol=1e-6)
    assert relative(layer.replan(0.7, x=squeezed) @ f, fresh @ f) < 1e-5


@pytest.mark.slow
def test_a_galerkin_operator_in_a_model(layer):
    f, shrink = gaussian(128), 1 - 1e-4
    moved = layer.with_params(0.5 * shrink).with_points(bem.sphere(4).vertices * shrink)
    assert relative(decayed(layer) @ f, moved @ f) < 1e-12
    for u, said in (
        heard(jax.jit(lambda op: op @ f), decayed(layer)),
        heard(eqx.filter_jit(lambda op: decayed(op) @ f), layer),
    ):
        assert said and relative(u, moved @ f) < 3 * layer.info.tol
    slope = eqx.filter_jit(eqx.filter_grad(lambda op: jnp.sum(op @ f).real))(layer).params
    ahead, behind = (np.sum(layer.with_params(0.5 + h) @ f).real for h in (1e-5, -1e-5))
    assert relative(slope, (ahead - behind) / 2e-5) < 1e-6


@pytest.mark.slow
def test_a_scatterer_follows():
    mesh = bem.sphere(4)
    ball = bem.sound_soft(mesh, 0.5, tol=1e-4)
    assert ball.replan(0.5001).info == ball.info
    flat = mesh.vertices * [[1, 1, 0.1]]
    fresh = bem.sound_soft(bem.Mesh(flat, mesh.triangles), 0.5, tol=1e-4)
    got, want = (
        v.solve(lambda x: jnp.exp(0.5j * x[2])).far_field(np.eye(3))
        for v in (ball.replan(x=flat), fresh)
    )
    assert relative(got, want) < 2e-2  # the two combine their layers differently


def test_the_only_float_leaves_are_the_wavenumber_and_the_vertices(layer):
    for op in (layer, layer.exact(), jax.jit(lambda k: layer.with_params(k, check=False))(0.6)):
        floats = jax.tree.leaves(eqx.filter(op, eqx.is_inexact_array))
        assert sorted(v.shape for v in floats) == [(), (66, 3)]
    assert decayed(layer).info.error == layer.info.error


@pytest.mark.slow
def test_derivatives_pass_a_sealed_near_field(layer):
    """Into a jitted function, and through its transpose, which JAX makes without custom rules."""
    f = gaussian(128)

    @jax.jit
    def form(op):
        return jnp.sum(jax.linear_transpose(lambda f: op @ f, f)(f)[0]).real

    def stretched(t):
        return form(layer.with_points(bem.sphere(4).vertices * t, check=False))

    slope = jax.jvp(stretched, (1.0,), (1.0,))[1]
    assert relative(slope, (stretched(1 + 1e-5) - stretched(1 - 1e-5)) / 2e-5) < 1e-6


@pytest.mark.slow
def test_a_scatterer_in_a_model():
    mesh, shrink = bem.sphere(2), 1 - 1e-4
    ball = bem.sound_soft(mesh, 0.5)

    def total(ball):
        return jnp.sum(ball.solve(lambda x: 1.0, tol=1e-12).density).real

    moved = ball.with_params(0.5 * shrink).with_points(mesh.vertices * shrink)
    assert relative(total(decayed(ball)), total(moved)) < 1e-10
    exactly, said = heard(jax.jit(total), decayed(ball))
    assert said and relative(exactly, total(moved)) < 3 * ball.info.tol
    slope = eqx.filter_jit(eqx.filter_grad(total))(ball)._operator.params
    ahead, behind = (total(ball.with_params(0.5 + h)) for h in (1e-5, -1e-5))
    assert relative(slope, (ahead - behind) / 2e-5) < 1e-6


@pytest.mark.slow
def test_the_values_at_planning_are_kept():
    mesh = bem.sphere(1)
    op = bem.single_layer(mesh, 0.5, tol=1e-2, valid_for=[0.25 + 0.125j])
    moved = decayed(op.with_points(1.01 * mesh.vertices, check=False))
    planned, _, kappa, valid_for, settings = moved._matrix.recipe()
    assert (kappa, valid_for, settings.tol) == (0.5, [0.25 + 0.125j], 1e-2)
    np.testing.assert_array_equal(planned.vertices, mesh.vertices)


@pytest.mark.slow
def test_the_check_has_no_miss_and_no_false_alarm():
    ball, tol, f = bem.sphere(5), 1e-4, gaussian(400, 8)
    n = len(ball.vertices)
    second = (np.arange(2 * n) >= n)[:, None]
    start = np.tile(ball.vertices, (2, 1)) + second * [[4.0, 0, 0]]
    op = bem.single_layer(bem.Mesh(start, [*ball.triangles, *(n + ball.triangles)]), 1.0, tol=tol)
    one, outcomes = (np.arange(2 * n) == 17)[:, None], []
    for t in (0.02, 0.3, 0.7, 0.98):
        for kappa, vertices in [
            (1 + 6 * t, start),
            (1.0, start * [[1, 1, 1 - 0.95 * t]]),
            (1.0, start - second * [[2 * t, 0, 0]]),
            (1.0, start * (1 + 1.5 * t * one)),
        ]:
            moved = op.with_points(vertices, check=False).with_params(kappa, check=False)
            error = relative(moved @ f, moved.exact() @ f)
            outcomes.append((error / tol, bool(warnings_of(moved.with_params, kappa))))
    low, high = [w for e, w in outcomes if e < 1], [w for e, w in outcomes if e > 3]
    assert len(low) > 3 and len(high) > 3
    assert all(high) and not any(low)


@pytest.mark.slow
def test_the_error_has_a_reverse_derivative(layer):
    def error(kappa):
        return layer.with_params(kappa, check=False).error()

    forward = jax.jvp(error, (0.5,), (1.0,))[1]
    assert np.isfinite(forward) and np.isclose(jax.grad(error)(0.5), forward, rtol=1e-3, atol=1e-12)
