"""The Galerkin operators: against NumPy and bempp-cl, under transformations, and on bad input."""

import importlib.util
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_same, gaussian, relative

import jaxfly
from jaxfly import bem
from jaxfly.bem import _layers
from jaxfly.bem._rules import rule_points, triangle_rule

TOL, KAPPA = 1e-3, 3.0


def cigar(r):
    ball = bem.sphere(r)
    return bem.Mesh(ball.vertices * [0.5, 0.7, 2.0] + [30.0, 0, 0], ball.triangles)


def column(mesh, kappa, j, double):
    """Entries of one column by a collapsed Gauss rule, and the rows for which that is exact."""
    t, w = np.polynomial.legendre.leggauss(5)
    u, v = (a.ravel() for a in np.meshgrid((t + 1) / 2, (t + 1) / 2))
    points = np.einsum("kq,nkd->nqd", [1 - u, u * v, u * (1 - v)], mesh.vertices[mesh.triangles])
    weights = mesh.areas[:, None] * np.outer(w, w).ravel() * u / 2
    rows = np.flatnonzero(np.linalg.norm(mesh.centres - mesh.centres[j], axis=1) > 0.5)
    z = points[rows, :, None] - points[j]
    r = np.linalg.norm(z, axis=-1)
    kernel = np.exp(1j * kappa * r) / (4 * np.pi * r)
    if double:
        kernel *= (z @ mesh.normals[j]) * (1 - 1j * kappa * r) / r**2
    return rows, np.einsum("np,npq,q->n", weights[rows], kernel, weights[j])


@pytest.fixture(scope="module")
def single():
    """The limit is below the size of the dense matrix, so the planner must find a far field."""
    mesh = cigar(18)
    op = bem.single_layer(mesh, KAPPA, tol=TOL, memory_limit=1e8)
    assert op.info.blocks > 0 and op.info.nbytes < 1e8
    return mesh, op


@pytest.fixture(scope="module")
def double():
    mesh = cigar(8)
    op = bem.double_layer(mesh, KAPPA / 2 + 0.2j, tol=TOL, degree=4, depth=2)
    assert op.info.blocks > 0
    return mesh, op


@pytest.fixture(scope="module")
def paper():
    mesh = bem.sphere(8)
    op = bem.single_layer(mesh, 2.0, tol=1e-4, degree=3, depth=2)
    assert op.info.blocks > 0 and set(op.info.orders) == {(4, 4, 4)}
    return mesh, op


@pytest.fixture(scope="module")
def small():
    return bem.single_layer(bem.sphere(2), 1.0)


def test_columns_match_numpy(single, double):
    for (mesh, op), is_double in ((single, False), (double, True)):
        for j in (0, 200, 411):
            rows, exact = column(mesh, complex(op.params), j, is_double)
            spike = (np.arange(op.shape[1]) == j) + 0j
            assert relative((op @ spike)[rows], exact) < TOL


def test_the_tolerance_holds_and_is_reported(single):
    op = single[1]
    f = gaussian(op.shape[1])
    error = relative(op @ f, op.exact() @ f)
    assert 1e-7 < error < TOL
    assert error / 2 < op.info.error < 2 * error
    assert op.exact().info.blocks == 0


@pytest.mark.slow
def test_transposes(double):
    op = double[1]
    f, g = gaussian(op.shape[0]), gaussian(op.shape[0], seed=1)
    u = op.T @ g
    assert u @ f == pytest.approx(complex(g @ (op @ f)), rel=1e-11)
    assert relative(u, op.exact().T @ g) < TOL


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "double"])
def test_derivatives_of_the_far_field_match_finite_differences(request, name):
    mesh, op = request.getfixturevalue(name)
    height = mesh.centres[:, 2] / mesh.vertices[:, 2].max()
    f, g = gaussian(512) * (height > 0.8), gaussian(512, seed=1) * (height < -0.8)
    move = np.sin(2 * mesh.vertices[:, ::-1] + 1)

    def form(t, op):
        op = op.with_points(mesh.vertices + t[0] * move, check=False).with_params(
            op.params + t[1], check=False
        )
        return jnp.real(g @ (op @ f))

    steps = [(form(h, op) - form(-h, op)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(form))(np.zeros(2), op), steps, rtol=2e-3)


@pytest.mark.slow
def test_derivatives_of_the_double_layer_match_finite_differences():
    """One face is a single wide triangle, so every kind of rule is differentiated."""
    ball = bem.sphere(2)
    vertices = np.concatenate([ball.vertices, [[-4, -3, 1.5], [4, -3, 1.6], [0, 5, 1.7]]])
    mesh = bem.Mesh(vertices, [*ball.triangles, len(ball.vertices) + np.arange(3)])
    op = bem.double_layer(mesh, 0.1 + 0.05j, tol=1e-3)
    assert len(op._matrix.narrow) == 32
    f, g = gaussian(33), gaussian(33, seed=1)
    move = np.sin(2 * vertices[:, ::-1] + 1)

    @jax.jit
    @jax.value_and_grad
    def form(t, op):
        op = op.with_points(vertices + t[0] * move, check=False).with_params(
            op.params + t[1] + 1j * t[2], check=False
        )
        return jnp.real(g @ (op @ f))

    steps = [(form(h, op)[0] - form(-h, op)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(form(np.zeros(3), op)[1], steps, rtol=1e-6)


def test_an_apply_is_linear_and_does_no_quadrature(small):
    f = gaussian(32, 3)
    (transposed,) = jax.linear_transpose(lambda f: small @ f, f)(f)
    np.testing.assert_allclose(transposed, small @ f, atol=1e-5)
    assert "while" not in jax.jit(lambda f: small @ f).lower(f).as_text()
    # As an argument it may be stale, so the program has a quadrature, which must not run.
    near = small._matrix.near.bits
    blank = jax.tree.map(lambda v: 0 * v if v is near else v, small)
    assert not jax.jit(lambda op: op @ f)(blank).any()
    assert_same(pickle.loads(pickle.dumps(small)) @ f, small @ f)


def test_error_shows_a_wavenumber_far_from_the_plan(small):
    assert small.error() < 1e-4 < 1e-2 < small.with_params(40.0, check=False).error()


@pytest.mark.parametrize("name", ["single_layer", "double_layer"])
@pytest.mark.slow
def test_against_bempp(data, name):
    reference = np.load(data / "reference" / "cube_bempp.npz")
    mesh = bem.Mesh(reference["vertices"], reference["triangles"])
    op = getattr(bem, name)(mesh, reference["kappa"], tol=1e-6)
    assert relative(op @ reference["f"], reference[name]) < 1e-6


@pytest.mark.slow
def test_the_tables_on_a_small_sphere(paper):
    path = pathlib.Path(__file__).parents[1] / "benchmarks" / "tables.py"
    spec = importlib.util.spec_from_file_location("tables", path)
    spec.loader.exec_module(tables := importlib.util.module_from_spec(spec))
    coarse, fine = tables.measure(8, depth=2, degrees=[0, 3])
    assert 5**3 < coarse["spectral"] / fine["spectral"] < 20**3

    # The estimates use symmetry and sampling. These are the norms of the public operator.
    mesh, op = paper
    size = op._matrix.size
    points = rule_points(mesh.vertices[mesh.triangles], size)
    weights = mesh.areas[:, None] * triangle_rule(size)[1][None]
    error = np.array(jax.jit(lambda op, f: op @ f)(op, np.eye(512)))
    for j in range(512):
        r = np.linalg.norm(points[:, :, None] - points[j], axis=-1) + 1e-30
        error[:, j] -= np.sum(weights * (np.exp(2j * r) / (4 * np.pi * r) @ weights[j]), axis=1)
    stored = np.zeros((513, 513), bool)
    stored[op._matrix.tiles.rows[:, :, None], op._matrix.tiles.columns[:, None]] = True
    error[stored[:512, :512]] = 0
    assert fine["spectral"] == pytest.approx(np.linalg.norm(error, 2), rel=0.03)
    assert fine["frobenius"] == pytest.approx(np.linalg.norm(error), rel=2 * fine["deviation"])
    assert "| 512 | 2 | 3 |" in tables.tables([coarse, fine])


@pytest.mark.slow
def test_crossing_triangles_warn():
    vertices = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.1, 0.1, -0.4], [0.2, 0.6, 0.5], [0.6, 0.1, 0.5]]
    with pytest.warns(jaxfly.AccuracyWarning, match="triangles that cross"):
        op = bem.double_layer(bem.Mesh(vertices, [[0, 1, 2], [3, 4, 5]]), 0.0)
    assert op.info.error > 1e-4


@pytest.mark.slow
def test_the_quadrature_follows_the_degree():
    """With no far field, the error is that of the quadrature."""
    mesh = bem.sphere(4)
    op = bem.single_layer(mesh, 1.0, degree=4, depth=0)
    assert relative(op @ gaussian(128), op.exact() @ gaussian(128)) < 1e-6
    assert _layers.layer_options(1e-3, degree=4).tol == 1e-3


@pytest.mark.slow
def test_the_double_layer_of_a_tilted_plane_is_zero_without_a_warning():
    grid = np.array([[x, y, 0.3 * x + 0.7 * y] for x in range(4) for y in range(4)]) / 3
    first = np.array([4 * i + j for i in range(3) for j in range(3)])[:, None]
    mesh = bem.Mesh(grid, np.concatenate([first + [0, 4, 5], first + [0, 5, 1]]))
    assert np.abs(bem.double_layer(mesh, 1.0).with_params(1.1) @ np.ones(18)).max() < 1e-12


def test_a_coarse_mesh_warns_before_any_work():
    with pytest.raises(jaxfly.AccuracyWarning, match="too coarse.*to a wavelength"):
        bem.single_layer(bem.sphere(4), 6.0)


def test_bad_input(small):
    ball = bem.sphere(2)
    flipped = bem.Mesh(ball.vertices, [ball.triangles[0, ::-1], *ball.triangles[1:]])
    flat = bem.Mesh(ball.vertices, [*ball.triangles, [0, 0, 1]])
    millimetres = bem.Mesh(1000 * ball.vertices, ball.triangles)
    for error, match, call in [
        (TypeError, "bem.Mesh", lambda: bem.single_layer(ball.vertices, 1.0)),
        (ValueError, "kappa.*finite", lambda: bem.single_layer(ball, np.nan)),
        (ValueError, "one number", lambda: bem.single_layer(ball, [1.0, 2.0])),
        (ValueError, "tol", lambda: bem.single_layer(ball, 1.0, tol=0)),
        (TypeError, "list", lambda: bem.single_layer(ball, 1.0, valid_for=2.0)),
        (TypeError, "with_params", lambda: jax.jit(lambda k: bem.single_layer(ball, k))(1.0)),
        (ValueError, "flip across 3 edges.*repaired", lambda: bem.double_layer(flipped, 1.0)),
        (ValueError, "zero area.*index 32", lambda: bem.single_layer(flat, 1.0)),
        (ValueError, "scale=1e-3", lambda: bem.single_layer(millimetres, 1.0)),
        (MemoryError, "memory_limit", lambda: bem.single_layer(ball, 1.0, memory_limit=1e4)),
        (ValueError, "vertices.*shape", lambda: small.with_points(ball.vertices[1:])),
        (ValueError, "share one mesh", lambda: small.with_points(y=ball.vertices)),
        (ValueError, "no far field", small.structure),
        (TypeError, "jax.sharding.Mesh", lambda: small.shard(ball)),
    ]:
        with pytest.raises(error, match=match):
            call()


@pytest.mark.slow
def test_sharding(paper, small):
    devices = jax.make_mesh((jax.device_count(),), ("devices",))
    op, f = paper[1], gaussian(512)
    spread = op.shard(devices)
    near = spread._matrix.near.bits
    assert {len(shard.data) * devices.size for shard in near.addressable_shards} == {len(near)}
    assert relative(np.asarray(spread @ f), op @ f) < 1e-12
    u = small.shard(devices).with_params(1.2).T @ f[:32]
    assert relative(np.asarray(u), small.with_params(1.2).T @ f[:32]) < 1e-12
