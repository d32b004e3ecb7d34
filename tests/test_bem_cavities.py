"""Normals point out of the solid, however its surfaces are nested."""

import jax.numpy as jnp
import numpy as np
import pytest
import trimesh

from jaxfly import bem


def make_ball(radius, centre=0.0, pieces=3):
    ball = bem.sphere(pieces)
    return radius * ball.vertices[ball.triangles] + centre


def make_box(low, high):
    return trimesh.creation.box(
        bounds=[np.broadcast_to(low, 3), np.broadcast_to(high, 3)]
    ).triangles


def make_ring(thickness):
    return trimesh.creation.torus(3, thickness, major_sections=24, minor_sections=8).triangles


def invert(corners):
    return corners[:, ::-1]


def to_mesh(corners):
    return bem.Mesh(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))


SHEET = np.array([[[0, 0, 0], [0.3, 0, 0], [0, 0.3, 0]]])
LATTICE = 2 * np.indices((5, 5, 5)).reshape(3, -1).T - 4
# Closed surfaces, each with the right orientation.
SOLIDS = {
    "five deep": [make_ball(r) if r % 2 else invert(make_ball(r)) for r in (3, 1, 4, 5, 2)],
    "many cavities": [make_box(-5, 5), *(invert(make_ball(0.7, c, 1)) for c in LATTICE)],
    "side by side": [make_ball(2), invert(make_ball(1)), make_ball(0.5, 1.8), make_ball(3, 9)],
    "ball in the hole of a ring": [make_ring(1), make_ball(0.5)],
    "hollow ring round a ball": [make_ring(1), invert(make_ring(0.5)), make_ball(0.3)],
    "thin wall": [make_ball(1), invert(make_ball(1 - 1e-6))],
    "body on the floor of a cavity": [
        make_box(0, 9),
        invert(make_box(1, 8)),
        make_box([3, 4, 1], [5, 6, 2]),
    ],
    "cavities that share an edge": [
        make_box(0, 9),
        invert(make_box(1, 2)),
        invert(make_box([2, 2, 1], [3, 3, 2])),
    ],
    "bodies that cross": [make_ball(2), make_box(0, 1.6)],
}


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-6, 0), (1, 1e6)])
@pytest.mark.parametrize("name", SOLIDS)
def test_any_orientation_is_repaired(name, unit, shift):
    rng = np.random.default_rng(0)
    corners = unit * rng.permutation(np.concatenate(SOLIDS[name])) + shift
    for share in (0, 0.5, 1):
        flip = rng.random((len(corners), 1, 1)) < share
        mesh = to_mesh(np.where(flip, invert(corners), corners)).repaired()
        np.testing.assert_allclose(mesh.normals, to_mesh(corners).normals, atol=1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_open_sheets_keep_their_side_and_enclose_nothing(side):
    solid = np.concatenate([make_ball(2), invert(make_ball(1))])
    # A skirt round the equator cuts the outer surface in two.
    equator = [t[t[:, 2] == 0] for t in make_ball(2) if (t[:, 2] == 0).sum() == 2 and t[:, 2].max()]
    skirt = np.array([[a, b, a + b] for a, b in equator])
    sheets = np.concatenate([SHEET, SHEET + 0.8, SHEET + 9, make_ball(5)[1:], skirt])[:, ::side]
    given = np.concatenate([solid[:30], invert(solid[30:]), sheets])
    expected = to_mesh(np.concatenate([solid, sheets]))
    np.testing.assert_allclose(to_mesh(given).repaired().normals, expected.normals, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_partition_walls_leave_a_body_and_its_cavity_closed(seed):
    # Two octahedra, each divided by a square, and a ball in one half of the inner one.
    square = np.array([[[1, 0, 0], [0, 1, 0], [-1, 0, 0]], [[-1, 0, 0], [0, -1, 0], [1, 0, 0]]])
    centre = np.array([0, 0, 1.5])
    walls = [4 * square, square + centre]
    cavity = invert(make_ball(1, centre, 1))
    solid = np.concatenate([make_ball(4, pieces=1), cavity, make_ball(0.2, centre + [0, 0, 0.4])])
    flip = np.random.default_rng(seed).random((len(solid), 1, 1)) < seed / 3
    mesh = to_mesh(np.concatenate([np.where(flip, invert(solid), solid), *walls])).repaired()
    np.testing.assert_allclose(
        mesh.normals, to_mesh(np.concatenate([solid, *walls])).normals, atol=1e-12
    )


def test_a_cavity_survives_a_file_and_refinement(tmp_path):
    given = to_mesh(np.concatenate([make_box(0, 3), make_box(1, 2)]))
    trimesh.Trimesh(given.vertices, given.triangles).export(tmp_path / "a.stl")
    mesh = bem.load_mesh(tmp_path / "a.stl")
    for each in (mesh, mesh.refined(0.7), mesh.refined(0.7).repaired()):
        assert np.linalg.det(each.vertices[each.triangles]).sum() / 6 == pytest.approx(27 - 1)


@pytest.mark.slow
def test_the_field_of_a_source_in_a_cavity():
    kappa, radii = 1.0, np.array([0.2, 0.6])
    hollow = to_mesh(np.concatenate([invert(make_ball(1.5, pieces=4)), make_ball(1, pieces=4)]))

    def source(x):
        return jnp.exp(1j * kappa * jnp.linalg.norm(x)) / jnp.linalg.norm(x)

    solution = bem.sound_soft(hollow, kappa, tol=1e-2).solve(source)
    # The regular spherical wave that cancels the source at radius 1.
    expected = -np.exp(1j * kappa) * np.sin(kappa * radii) / (radii * np.sin(kappa))
    np.testing.assert_allclose(solution.field(radii[:, None] * [1, 0, 0]), expected, rtol=0.06)
    outside = np.array([0, 0, 3.0])
    assert abs(solution.field(outside) / source(outside) + 1) < 0.03
