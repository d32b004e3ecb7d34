"""Meshes like CAD exports, where huge triangles lie beside slivers and tiny ones."""

import pathlib
import re
import runpy
import types
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from reference import gaussian, relative

import jaxfly
from jaxfly import bem
from jaxfly.bem import _layers
from jaxfly.bem._green import DOUBLE
from jaxfly.bem._pairs import close_pairs
from jaxfly.bem._wide import rules_for

# The parts, and a quadrature that shares nothing with ours.
cad = types.SimpleNamespace(
    **runpy.run_path(str(pathlib.Path(__file__).parents[1] / "benchmarks" / "cad.py"))
)
TOL, KAPPA = 1e-3, 8.0


def sides(mesh):
    p = mesh.vertices[mesh.triangles]
    return np.linalg.norm(p - np.roll(p, 1, 1), axis=2)


def volume(mesh):
    return np.linalg.det(mesh.vertices[mesh.triangles]).sum() / 6


@pytest.fixture(scope="module")
def part():
    """Two thin pins on a block. The largest triangle has 100,000 times the area of the least."""
    return cad.block(0.3, [(0.2, 0.1, 0.005, 0.06), (0.23, 0.1, 0.005, 0.06)], 10, 3)


@pytest.fixture(scope="module")
def scatterer(part):
    with pytest.warns(jaxfly.AccuracyWarning, match="too coarse"):
        return bem.sound_soft(part, KAPPA, tol=TOL)


def test_the_reference_has_the_potentials_of_a_cube():
    cube = cad.block(1.0, [], 3, 1)
    p = (cube.vertices * [1, 1 / 0.7, 1])[cube.triangles]
    x = np.array([[0.5, 0.5, -0.5], [0.3, 0.9, 1e-3]])
    single, double = (sum(cad.potential(t, x, 0.0, d) for t in p) for d in (False, True))
    face = 2 * np.log(2 + np.sqrt(3)) - np.pi / 3  # of 1 / r, from the centre
    assert single[0] == pytest.approx(6 * face / (4 * np.pi), rel=1e-8)
    np.testing.assert_allclose(double, [-1, 0], atol=1e-7)


@pytest.mark.slow
def test_columns_match_an_independent_quadrature(part, scatterer):
    op, n = jaxfly.Operator(scatterer._matrix), len(part.triangles)
    assert 0 < len(scatterer._matrix.narrow) < n and part.areas.max() > 1e5 * part.areas.min()
    exact, f = op.exact(), gaussian(n)
    for j in cad.extremes(part):
        single, double = (cad.column(part, j, KAPPA, d, TOL / 30) for d in (False, True))
        column = double + scatterer._matrix.layer.single * single
        spike = (np.arange(n) == j).astype(complex)
        assert relative(op @ spike, column) < TOL
        assert relative(exact @ spike, column) < TOL / 10
        assert abs((exact.T @ f)[j] - f @ column) < TOL / 5 * np.linalg.norm(column)


@pytest.mark.slow
def test_fields_match_an_independent_quadrature(part, scatterer):
    solution = scatterer.solve(lambda x: jnp.exp(1j * KAPPA * x[2]))
    direction, far = np.array([0.6, 0, 0.8]), 1e5
    beside_a_pin, over_a_face, off_a_side = [0.215, 0.1, 0.03], [0.6, 0.4, 1e-3], [1.4, 0.3, -0.1]
    x = np.array([beside_a_pin, over_a_face, off_a_side, [2, 2, 2], far * direction])
    single, double = (
        np.array([cad.potential(t, x, KAPPA, d) for t in part.vertices[part.triangles]])
        for d in (False, True)
    )
    exact = np.asarray(solution.density) @ (double + scatterer._matrix.layer.single * single)
    np.testing.assert_allclose(solution.field(x[:-1]), exact[:-1], rtol=TOL)
    pattern = exact[-1] * far * np.exp(-1j * KAPPA * far)
    assert complex(solution.far_field(direction)) == pytest.approx(pattern, rel=TOL)


@pytest.mark.parametrize("name", ["housing", "bosses", "sheet"])
def test_wide_triangles_add_few_points_and_close_pairs(name):
    mesh = cad.PARTS[name]()
    n, rules = len(mesh.triangles), rules_for(mesh, KAPPA, 1, 4e-5)
    assert rules.cover.rule.size // 3 < 6 * n  # twice the points of the least rule
    assert len(close_pairs(mesh, rules)) < 128 * n


@pytest.mark.slow
def test_the_two_sides_of_a_thin_wall_are_resolved():
    """The faces are 100 times as long as they are apart. Each row of K sums to minus a half."""
    mesh = cad.block(0.01, [(0.2, 0.1, 0.005, 0.005)], 16, 6)
    op = bem.double_layer(mesh, 0.0, tol=1e-4)
    assert relative(op @ np.ones(op.shape[1]), -mesh.areas / 2) < 1e-4


@pytest.mark.slow
def test_error_sees_close_and_touching_pairs(monkeypatch):
    """All pairs of an octahedron are close, and here their rules are too coarse for `tol`."""
    mesh, f = bem.sphere(1), gaussian(8)
    monkeypatch.setattr(_layers, "CLOSE_SHARE", 300.0)
    monkeypatch.setattr(_layers, "ATTEMPTS", 1)
    with pytest.warns(jaxfly.AccuracyWarning, match="cannot be met"):
        op = bem.single_layer(mesh, 1.0, tol=1e-4)
    assert len(op._matrix.quadrature.pairs) == 8 * 9 / 2
    # By symmetry, an entry depends only on the number of shared vertices.
    shared = (mesh.triangles[:, None, :, None] == mesh.triangles[None, :, None]).sum((2, 3))
    first = np.unique(shared[0], return_index=True)[1]
    dense = cad.column(mesh, 0, 1.0, False, 1e-5)[first][shared]
    error = relative(op @ f, dense @ f)
    assert error > 1e-4 and op.error(f) == pytest.approx(error, rel=0.3)


def test_the_warning_names_a_cure_that_works(part):
    with pytest.raises(jaxfly.AccuracyWarning, match="too coarse") as caught:
        bem.single_layer(part, KAPPA)
    edge = float(re.search(r"mesh\.refined\((.*?)\)", str(caught.value))[1])
    assert edge == pytest.approx(2 * np.pi / KAPPA / 6, rel=0.01)
    with warnings.catch_warnings(record=True, action="always") as issued:
        _layers._check_mesh(part.refined(edge), DOUBLE, KAPPA)
    assert not issued


def test_one_long_triangle_among_fine_ones_warns():
    ball = bem.sphere(8)
    vertices = [*ball.vertices, [2, 0, 0], [2, 0.01, 0], [2, 0, 3]]
    mesh = bem.Mesh(vertices, [*ball.triangles, len(ball.vertices) + np.arange(3)])
    with pytest.raises(jaxfly.AccuracyWarning, match="edges of up to 3"):
        bem.single_layer(mesh, 2.0)


@pytest.mark.parametrize("edge", [2.0, 0.31, 0.04])
def test_refining_keeps_the_surface(part, edge):
    fine = part.refined(edge)
    assert sides(fine).max() <= edge and fine.is_closed
    np.testing.assert_array_equal(fine.vertices[: len(part.vertices)], part.vertices)
    assert fine.areas.sum() == pytest.approx(part.areas.sum(), rel=1e-12)
    assert volume(fine) == pytest.approx(volume(part), rel=1e-12)
    # Equilateral triangles, and strips along the old edges, would be as many as this.
    least = part.areas.sum() / (0.433 * edge**2) + np.ceil(sides(part).max(1) / edge).sum()
    assert len(fine.triangles) < 4 * least


@pytest.mark.parametrize("seed", range(20))
def test_refining_a_random_triangle(seed):
    rng = np.random.default_rng(seed)
    mesh = bem.Mesh(rng.standard_normal((3, 3)) * [1, *[10.0 ** -(seed % 5)] * 2], [[0, 1, 2]])
    edge = sides(mesh).max() / rng.uniform(1, 30)
    fine = mesh.refined(edge)
    assert sides(fine).max() <= edge
    assert fine.areas.sum() == pytest.approx(mesh.areas[0], rel=1e-9)
    np.testing.assert_allclose(fine.normals @ mesh.normals[0], 1, atol=1e-9)


def test_refining_keeps_equilateral_triangles_so():
    fine = bem.sphere(1).refined(0.1)
    assert len(fine.triangles) == 8 * 16**2
    np.testing.assert_allclose(sides(fine), np.sqrt(2) / 16)


def test_refining_refuses_bad_lengths(part):
    for edge, match in [(0, "edge"), (np.nan, "edge"), (1e-6, "would make about.*triangles")]:
        with pytest.raises(ValueError, match=match):
            part.refined(edge)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_far_field_among_the_narrow_triangles():
    mesh = cad.block(0.3, [(x, 0.3, 0.04, 0.02) for x in (0.2, 0.8)], 16, 6)
    op = bem.single_layer(mesh, KAPPA, tol=TOL, degree=4, depth=3)
    assert op.info.blocks > 0 and 0 < len(op._matrix.narrow) < len(mesh.triangles)
    assert cad.column_error(op, mesh, False, TOL) < TOL
    shifted, f = op.with_points(mesh.vertices + 1e-3), gaussian(op.shape[0])
    assert relative(shifted.T @ f, op @ f) < TOL


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_real_export(data):
    mesh = bem.load_mesh(data / "meshes" / "featuretype.STL")
    assert cad.column_error(bem.single_layer(mesh, 1.7, tol=TOL), mesh, False, TOL) < TOL
