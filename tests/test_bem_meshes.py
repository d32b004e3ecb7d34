"""Meshes, their repair, and their files."""

import meshio
import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxfly import bem

seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)
BALL = bem.sphere(3)
CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
QUADS = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def volume(mesh):
    return np.linalg.det(mesh.vertices[mesh.triangles]).sum() / 6


def is_ball(mesh):
    same_size = mesh.triangles.shape == BALL.triangles.shape
    return same_size and mesh.is_closed and volume(mesh) == pytest.approx(volume(BALL), rel=1e-5)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The ball in each format, as written by other libraries."""
    solid, path = trimesh.Trimesh(BALL.vertices, BALL.triangles), tmp_path_factory.mktemp("w") / "m"
    out = {
        "binary.STL": b"solid" + solid.export(file_type="stl")[5:],
        "text.stl": solid.export(file_type="stl_ascii").encode(),
        "binary.ply": solid.export(file_type="ply"),
        "text.ply": solid.export(file_type="ply", encoding="ascii"),
        "text.off": solid.export(file_type="off").encode(),
        "text.obj": solid.export(file_type="obj").encode(),
    }
    for version in ("2.2", "4.1"):
        for form in ("text", "binary"):
            mesh = meshio.Mesh(BALL.vertices, [("triangle", BALL.triangles)])
            meshio.gmsh.write(path, mesh, version, binary=form == "binary")
            out[f"{form}{version}.msh"] = path.read_bytes()
    return out


def load(folder, name, content, **options):
    (folder / name).write_bytes(content)
    return bem.load_mesh(folder / name, **options)


@pytest.mark.parametrize("r", [1, 2, 7])
def test_sphere(r):
    mesh = bem.sphere(r)
    assert mesh.triangles.shape == (8 * r * r, 3) and len(mesh.vertices) == 4 * r * r + 2
    np.testing.assert_allclose(np.linalg.norm(mesh.vertices, axis=1), 1)
    assert mesh.is_closed and np.all(np.sum(mesh.normals * mesh.centres, axis=1) > 0)


@seeded
@given(st.integers(0, 2**31), st.sampled_from([1e-6, 1, 1e3]), st.integers(1, 3))
def test_repair_restores_shuffled_flipped_and_loose_triangles(seed, unit, bodies):
    rng = np.random.default_rng(seed)
    soup = np.concatenate([BALL.vertices[BALL.triangles] + 3 * k for k in range(bodies)])
    soup = rng.permutation(np.concatenate([soup, soup[:3], soup[:2, [0, 0, 1]]]))
    soup = unit * (soup + 1e-8 * rng.standard_normal(soup.shape))
    corners = rng.permuted(np.arange(3 * len(soup)).reshape(-1, 3), axis=1)
    mesh = bem.Mesh(soup.reshape(-1, 3), corners).repaired()
    assert mesh.is_closed and len(mesh.triangles) == 72 * bodies
    assert volume(mesh) == pytest.approx(bodies * unit**3 * volume(BALL), rel=1e-5)


def test_removing_a_flat_triangle_leaves_no_slit():
    (a, b, c), new = BALL.triangles[0], len(BALL.vertices)
    vertices = [*BALL.vertices, BALL.vertices[[a, b]].mean(0)]
    mesh = bem.Mesh(
        vertices, [*BALL.triangles[1:], [a, new, c], [new, b, c], [a, b, new]]
    ).repaired()
    assert mesh.is_closed and mesh.areas.min() > 0.01
    assert volume(mesh) == pytest.approx(volume(BALL))


def test_a_stray_flat_triangle_does_not_open_a_mesh():
    (a, b, _), new = BALL.triangles[0], len(BALL.vertices)
    vertices = [*BALL.vertices, BALL.vertices[[a, b]].mean(0)]
    mesh = bem.Mesh(vertices, [*BALL.triangles, [a, b, new]]).repaired()
    assert mesh.is_closed and len(mesh.triangles) == len(BALL.triangles)


# A tetrahedron whose edge from 0 to 1 has the point 4 on one side, so a flat triangle fills a slit.
SLIT = [[0, 2, 4], [4, 2, 1], [0, 4, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]
POINTS = [[0, 0, 0], [3, 0, 0], [0, 2, 0], [0, 0, 1], [1, 0, 0], [2, 0, 0], [1e7, 0, 0]]


@pytest.mark.parametrize("stray", [[0, 0, 2], [2, 2, 2], [0, 1, 5], [0, 4, 1], [0, 5, 6]], ids=str)
def test_a_stray_of_any_kind_leaves_a_mesh_closed(stray):
    mesh = bem.Mesh(POINTS, [stray, *SLIT])
    assert mesh.is_closed and mesh.repaired().is_closed
    assert len(mesh.repaired().triangles) == 6 and volume(mesh.repaired()) == pytest.approx(1)
    assert not bem.Mesh(POINTS, [stray, *SLIT[:-1]]).is_closed
    assert not bem.Mesh(POINTS, [stray]).is_closed


def test_a_stray_that_is_flat_only_to_the_digits_of_its_file(tmp_path):
    ends = BALL.vertices[BALL.triangles[:, :2]]
    strays = np.concatenate([ends, 0.3 * ends[:, :1] + 0.7 * ends[:, 1:]], 1)
    soup = np.concatenate([strays[::9], BALL.vertices[BALL.triangles]]).reshape(-1, 3)
    solid = trimesh.Trimesh(soup, np.arange(len(soup)).reshape(-1, 3), process=False)
    assert is_ball(load(tmp_path, "a.stl", solid.export(file_type="stl")))


def test_an_open_surface_keeps_its_side():
    inwards = BALL.triangles[BALL.centres[:, 2] > 0, ::-1].copy()
    inwards[0] = inwards[0, ::-1]
    mesh = bem.Mesh(BALL.vertices, inwards).repaired()
    assert not mesh.is_closed and np.all(np.sum(mesh.normals * mesh.centres, axis=1) < 0)


def test_formats_and_encodings(files, tmp_path):
    for name, content in files.items():
        assert is_ball(load(tmp_path, name, content)), name
        if name.startswith("text"):
            text = content.decode()
            for variant in (
                text.replace("\n", "\r\n").encode("utf-8-sig"),
                text.replace("\n", " \r").encode(),
                ("\n" + text.replace(" ", "\t ")).encode("utf-16"),
            ):
                assert is_ball(load(tmp_path, name, variant)), name
    scaled = load(tmp_path, "a.stl", files["text.stl"], scale=1e-3)
    assert np.abs(scaled.vertices).max() == pytest.approx(1e-3)


def test_quadrilaterals_textures_and_volumes(tmp_path):
    lines = ["mtllib absent.mtl", *(f"v {x} {y} {z}" for x, y, z in CUBE), "vt 0 0", "vt 1 1"]
    for k, quad in enumerate(QUADS):
        lines += [f"usemtl m{k}", "f " + " ".join(f"{i + 1}/{k % 2 + 1}" for i in quad)]
    off = ["OFF", "8 6 0", *(f"{x} {y} {z}" for x, y, z in CUBE)]
    off += ["4 " + " ".join(map(str, quad)) for quad in QUADS]
    meshes = [
        load(tmp_path, n, "\n".join(t).encode()) for n, t in (("a.obj", lines), ("a.off", off))
    ]
    tetrahedra = [[0, 1, 3, 4], [1, 2, 3, 6], [1, 4, 5, 6], [3, 4, 6, 7], [1, 3, 4, 6]]
    for name, cells in [
        ("a.vtu", [("hexahedron", [range(8)])]),
        ("b.vtu", [("quad", QUADS)]),
        ("c.vtu", [("line", [[0, 1]]), ("triangle", [[1, 3, 4]]), ("tetra", tetrahedra)]),
    ]:
        meshio.write(tmp_path / name, meshio.Mesh(CUBE, cells))
        meshes.append(bem.load_mesh(tmp_path / name))
    for mesh in meshes:
        assert len(mesh.triangles) == 12 and mesh.is_closed and volume(mesh) == pytest.approx(1)


def test_truncated_and_foreign_files_are_named(files, tmp_path):
    for name, content in files.items():
        cuts = [content[: int(len(content) * part)] for part in (0, 0.01, 0.3, 0.7, 0.9, 0.98)]
        # An OBJ file declares no counts, so a cut among its faces leaves a valid open surface.
        cuts = cuts[:3] if name.endswith("obj") else cuts
        for damaged in (*cuts, b"<html>Not found</html>", b"\x89PNG\r\n\x1a\n" + bytes(range(256))):
            with pytest.raises(ValueError, match=f"{name}'.*(empty|truncated|no .* file)"):
                load(tmp_path, name, damaged)
    with pytest.raises(ValueError, match="a.docx.*no known format"):
        load(tmp_path, "a.docx", b"text")
    with pytest.raises(ValueError, match="a.vtu.*no .vtu file"):
        load(tmp_path, "a.vtu", b"text")
    with pytest.raises(FileNotFoundError, match="absent.stl"):
        bem.load_mesh(tmp_path / "absent.stl")


@pytest.mark.parametrize(
    ("name", "triangles"),
    [
        ("Loudspeaker.msh", 1992),
        ("ballA.off", 3796),
        ("cube_grid.msh", 1468),
        ("example_head_max_f_16_kHz.ply", 17432),
        ("featuretype.STL", 3476),
        ("fmm_grid2.msh", 7128),
        ("piece.msh", 6892),
        ("ribcage4-h-4.msh", 3486),
        ("spot_quadrangulated.obj", 5856),
        ("torus.STL", 8700),
    ],
)
def test_real_files(data, name, triangles):
    mesh = bem.load_mesh(data / "meshes" / name)
    assert len(mesh.triangles) == triangles and mesh.is_closed
    assert trimesh.Trimesh(mesh.vertices, mesh.triangles, process=False).is_volume


def test_bad_arrays():
    vertices, triangles = BALL.vertices, BALL.triangles
    for error, match, call in [
        (ValueError, "vertices.*shape", lambda: bem.Mesh(vertices.T, triangles)),
        (ValueError, "triangles.*shape", lambda: bem.Mesh(CUBE, QUADS)),
        (ValueError, "triangles.*shape", lambda: bem.Mesh(vertices, triangles[:0])),
        (ValueError, "finite", lambda: bem.Mesh(vertices + np.inf, triangles)),
        (ValueError, "start at 0", lambda: bem.Mesh(vertices, triangles + 1)),
        (TypeError, "integer", lambda: bem.Mesh(vertices, triangles + 0.5)),
        (ValueError, "zero area", lambda: bem.Mesh(0 * vertices, triangles).repaired()),
        (ValueError, "integer", lambda: bem.sphere(1.5)),
    ]:
        with pytest.raises(error, match=match):
            call()
