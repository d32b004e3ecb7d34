"""Mesh files: round trips, valid files that are easily misread, and those that are refused."""

import gzip
import lzma
import struct
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import meshio
import numpy as np
import pytest
import trimesh

from jaxfly import bem
from jaxfly.imaging import read_gotcha

pytestmark = pytest.mark.filterwarnings("error:The outline")

# A 1 x 2 x 3 box, with its corners in the order of a hexahedron.
BOX = np.array([[x, y, z] for z in (0, 3) for x, y in ((0, 0), (1, 0), (1, 2), (0, 2))], float)
QUADS = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
TRIANGLES = np.array([t for a, b, c, d in QUADS for t in ([a, b, c], [a, c, d])])
TETRAHEDRA = np.array([[0, 1, 3, 4], [1, 2, 3, 6], [1, 4, 5, 6], [3, 4, 6, 7], [1, 3, 4, 6]])


def load(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return bem.load_mesh(folder / name)


def volume(mesh):
    return np.linalg.det(mesh.vertices[mesh.triangles]).sum() / 6


def assert_box(mesh):
    assert mesh.is_closed and len(mesh.triangles) == 12
    assert (mesh.areas.sum(), volume(mesh)) == pytest.approx((22, 6))


def rows(table, before="", after=""):
    return "".join(f"{before}{' '.join(map(str, row))}{after}\n" for row in table)


def counted(cells):
    return [[len(cell), *cell] for cell in cells]


def numbered(table, first=1):
    return [[k, *row] for k, row in enumerate(table, first)]


def from_one(cells):
    return [[k + 1 for k in cell] for cell in cells]


def ply_header(form, vertices, faces, first="", last=""):
    return (
        f"ply\nformat {form} 1.0\nelement vertex {vertices}\n"
        + rows("xyz", "property double ")
        + f"element face {faces}\n{first}property list uchar int vertex_indices\n{last}end_header\n"
    )


def binary_ply(vertices, faces, order="<"):
    form = {"<": "binary_little_endian", ">": "binary_big_endian"}[order]
    body = b"".join(struct.pack(f"{order}B{len(f)}i", len(f), *f) for f in faces)
    header = ply_header(form, len(vertices), len(faces)).encode()
    return header + np.asarray(vertices, order + "f8").tobytes() + body


def legacy_vtk(vertices, cells, code=None):
    kind, section = ("UNSTRUCTURED_GRID", "CELLS") if code else ("POLYDATA", "POLYGONS")
    return (
        f"# vtk DataFile Version 3.0\nPOINTS 1 of a title\nASCII\nDATASET {kind}\n"
        f"POINTS {len(vertices)} double\n{rows(vertices)}"
        f"{section} {len(cells)} {sum(map(len, counted(cells)))}\n{rows(counted(cells))}"
        + (f"CELL_TYPES {len(cells)}\n" + f"{code}\n" * len(cells) if code else "")
    )


def vtp(*pieces):
    array = '<DataArray type="Float64" Name="{}" format="ascii">{}</DataArray>'.format
    body = "".join(
        f'<Piece NumberOfPoints="{len(vertices)}" NumberOfPolys="{len(faces)}">\n'
        f"<Points>{array('Points', rows(vertices))}</Points>\n"
        f"<Polys>{array('connectivity', rows(faces))}"
        f"{array('offsets', rows([np.cumsum([len(f) for f in faces])]))}</Polys></Piece>\n"
        for vertices, faces in pieces
    )
    return f'<VTKFile type="PolyData"><PolyData>{body}</PolyData></VTKFile>\n'


def gmsh2(cells, code, groups=(1,), version="2.2"):
    elements = [[code, 2, group, 1, *cell] for group in groups for cell in from_one(cells)]
    return (
        f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n$Nodes\n8\n{rows(numbered(BOX))}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{rows(numbered(elements))}$EndElements\n"
    )


def netgen(vertices, faces):
    return (
        "mesh3d\ndimension\n3\ngeomtype\n0\nfacedescriptors\n1\n1 1 0 1 1\n"
        f"surfaceelements\n{len(faces)}\n{rows(counted(from_one(faces)), '1 1 1 0 ')}"
        f"points\n{len(vertices)}\n{rows(vertices)}bcnames\n1\n1 points\nendmesh\n"
    )


def text_stl(vertices, faces):
    facet = "facet normal 0 0 0\nouter loop\n{}endloop\nendfacet\n".format
    return f"solid a\n{''.join(facet(rows(vertices[f], 'vertex ')) for f in faces)}endsolid a\n"


# The formats that hold any polygon.
WRITERS = {
    "a.obj": lambda v, f: rows(v, "v ") + rows(from_one(f), "f "),
    "a.off": lambda v, f: f"OFF\n{len(v)} {len(f)} 0\n{rows(v)}{rows(counted(f))}",
    "a.ply": lambda v, f: ply_header("ascii", len(v), len(f)) + rows(v) + rows(counted(f)),
    "little.ply": binary_ply,
    "big.ply": lambda v, f: binary_ply(v, f, ">"),
    "polydata.vtk": legacy_vtk,
    "grid.vtk": lambda v, f: legacy_vtk(v, f, 7),
    "a.vtp": lambda v, f: vtp((v, f)),
}
OBJ, OFF, PLY = (WRITERS[f"a.{suffix}"](BOX, QUADS) for suffix in ("obj", "off", "ply"))
STL = trimesh.Trimesh(BOX, TRIANGLES).export(file_type="stl")
# Two surfaces, of which one is in a physical group, on nodes with gaps in their numbers.
GMSH4 = (
    "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"
    "$Entities\n0 0 2 0\n1 0 0 0 1 2 3 1 5 0\n2 0 0 0 1 2 3 0 0\n$EndEntities\n"
    f"$Nodes\n1 8 10 80\n2 1 0 8\n{rows([10 * k] for k in range(8, 0, -1))}{rows(BOX[::-1])}"
    "$EndNodes\n$Elements\n2 8 1 8\n"
    f"2 1 2 4\n{rows(numbered(10 * TRIANGLES[:4] + 10))}"
    f"2 2 3 4\n{rows(numbered(10 * np.array(QUADS[2:]) + 10, 5))}$EndElements\n"
)
MEDIT = (
    f"MeshVersionFormatted 2\nDimension\n3\nVertices\n8\n{rows(BOX, after=' 0')}"
    f"Tetrahedra\n5\n{rows(TETRAHEDRA + 1, after=' 1')}End\n"
)
ABAQUS = (
    f"*NODE\n{rows(numbered(BOX))}*ELEMENT,TYPE=S4\n{rows(numbered(from_one(QUADS)))}"
).replace(" ", ",")
NASTRAN = (
    "".join(f"GRID,{k},,{x},{y},{z}\n" for k, x, y, z in numbered(BOX))
    + "CHEXA,1,1,1,2,3,4,5,6,+\n+,7,8\nENDDATA\n"
)
TECPLOT = (
    'VARIABLES = "X", "Y", "Z"\nZONE NODES = 8, ELEMENTS = 6,\n'
    f"DATAPACKING = POINT, ZONETYPE = FEQUADRILATERAL\n{rows(BOX)}{rows(from_one(QUADS))}"
)
ANSYS = (
    f"(2 3)\n(10 (1 1 8 1 3)(\n{rows(BOX)}))\n"
    f"(13 (3 1 6 3 4)(\n{rows(from_one(QUADS), after=' 1 0')}))\n"
)


def by_meshio(module, **options):
    def write(path, vertices, triangles):
        module.write(str(path), meshio.Mesh(vertices, [("triangle", triangles)]), **options)

    return write


def by_trimesh(form, **options):
    def write(path, vertices, triangles):
        trimesh.Trimesh(vertices, triangles, process=False).export(path, form, **options)

    return write


EXPORTS = {
    "text.stl": by_trimesh("stl_ascii"),
    "text.obj": by_trimesh("obj", include_normals=True),
    "text.off": by_trimesh("off"),
    "text.ply": by_trimesh("ply", encoding="ascii", vertex_normal=True),
    "text2.msh": by_meshio(meshio.gmsh, fmt_version="2.2", binary=False),
    "text40.msh": by_meshio(meshio.gmsh, fmt_version="4.0", binary=False),
    "text41.msh": by_meshio(meshio.gmsh, fmt_version="4.1", binary=False),
    "text4.vtk": by_meshio(meshio.vtk, fmt_version="4.2", binary=False),
    "text5.vtk": by_meshio(meshio.vtk, binary=False),
    "text.vtu": by_meshio(meshio.vtu, binary=False),
    "text.mesh": by_meshio(meshio.medit),
    "text.vol": by_meshio(meshio.netgen),
    "binary.stl": by_trimesh("stl"),
    "binary.ply": by_trimesh("ply"),
    "binary2.msh": by_meshio(meshio.gmsh, fmt_version="2.2"),
    "binary41.msh": by_meshio(meshio.gmsh, fmt_version="4.1"),
    "binary4.vtk": by_meshio(meshio.vtk, fmt_version="4.2"),
    "binary5.vtk": by_meshio(meshio.vtk),
    "binary.vtu": by_meshio(meshio.vtu, compression=None),
    "zlib.vtu": by_meshio(meshio.vtu),
    "lzma.vtu": by_meshio(meshio.vtu, compression="lzma", header_type="UInt64"),
}


def exported(folder, name, rng, write):
    """A bumpy ball in shuffled order, and the file that another library makes of it."""
    ball = bem.sphere(int(rng.integers(2, 5)))
    vertices = ball.vertices * rng.uniform(0.9, 1.1, (len(ball.vertices), 1)) + rng.normal(size=3)
    order = rng.permutation(len(vertices))
    mesh = bem.Mesh(vertices[order], np.argsort(order)[rng.permutation(ball.triangles)])
    write(folder / name, mesh.vertices.copy(), mesh.triangles.copy())
    return mesh, (folder / name).read_bytes()


def assert_same(mesh, expected):
    np.testing.assert_allclose(mesh.centres, expected.centres, atol=1e-6)
    np.testing.assert_allclose(mesh.normals, expected.normals, atol=1e-4)


def respelled(content, rng):
    space, end = rng.choice([" ", "\t", "   "]), rng.choice(["\n", "\r\n", "\r", " \n\n"])
    text = content.decode().replace(" ", space).replace("\n", end)
    text = text.rstrip() if rng.integers(2) else text
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]))


@pytest.mark.parametrize("name", EXPORTS)
def test_round_trip(name, tmp_path):
    for seed in range(8):
        rng = np.random.default_rng([seed, *name.encode()])
        mesh, content = exported(tmp_path, name, rng, EXPORTS[name])
        assert_same(bem.load_mesh(tmp_path / name), mesh)
        content = respelled(content, rng) if name.startswith("text") else content
        assert_same(load(tmp_path, name.upper(), content), mesh)
        assert_same(load(tmp_path, name + ".gz", gzip.compress(content)), mesh)


@pytest.mark.parametrize("name", ["a.inp", "a.meshb", "a.dato.gz"])
def test_round_trip_through_meshio(name, tmp_path):
    mesh, _ = exported(tmp_path, name, np.random.default_rng(0), by_meshio(meshio))
    assert_same(bem.load_mesh(tmp_path / name), mesh)


def test_xdmf_finds_its_arrays_beside_it(tmp_path):
    pytest.importorskip("h5py")
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(BOX, [("tetra", TETRAHEDRA)]))
    assert_box(bem.load_mesh(tmp_path / "a.xdmf"))


@pytest.mark.parametrize("name", WRITERS)
def test_prisms_over_concave_outlines(name, tmp_path):
    for seed in range(8):
        rng = np.random.default_rng([seed, *name.encode()])
        n, pieces = rng.integers(5, 20), rng.integers(1, 4)
        radius, step = rng.uniform(0.2, 1, n), 2 * np.pi / n
        area = np.sin(step) * radius @ np.roll(radius, 1) / 2
        z = radius * np.exp(1j * step * np.arange(n))
        # Corners along the straight sides, where the walls meet the lids.
        z = np.linspace(z, np.roll(z, -1), pieces, endpoint=False).T.ravel()
        n, turn = len(z), np.linalg.qr(rng.normal(size=(3, 3)))[0]
        vertices = (np.array([[w.real, w.imag, h] for h in (0, 1) for w in z]) @ turn).round(7)
        walls = [[k, (k + 1) % n, n + (k + 1) % n, n + k] for k in range(n)]
        mesh = load(tmp_path, name, WRITERS[name](vertices, [range(n), *walls, range(n, 2 * n)]))
        assert mesh.is_closed and len(mesh.triangles) == 4 * n - 4 and mesh.areas.min() > 1e-5
        perimeter = np.abs(z - np.roll(z, 1)).sum()
        assert (volume(mesh), mesh.areas.sum()) == pytest.approx((area, 2 * area + perimeter), 1e-5)


@pytest.mark.parametrize(
    ("outline", "area"),
    [
        ([(0, 0), (2, 1), (4, 0), (2, 3)], 4),
        ([(0, 0), (3, 0), (3, 3), (0, 3), (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)], 8),
        ([(0, 0), (2, 1), (2, 1), (4, 0), (2, 3), (0, 0)], 4),
    ],
    ids=["dart", "hole", "repeated corners"],
)
def test_a_polygon_keeps_its_area_and_side_from_any_corner(outline, area, tmp_path):
    vertices, ring = np.pad(outline, [(0, 0), (0, 1)]), np.arange(len(outline))
    for start in ring:
        for side in (1, -1):
            face = np.roll(ring, start)[::side]
            mesh = load(tmp_path, "a.obj", WRITERS["a.obj"](vertices, [face]))
            assert mesh.areas.sum() == pytest.approx(area)
            np.testing.assert_allclose(mesh.normals[:, 2], side)


@pytest.mark.parametrize("height", [1, 2])
def test_a_polygon_that_crosses_itself_warns(height, tmp_path):
    bow = [(0, 0, 0), (1, height, 0), (1, 0, 0), (0, 1, 0)]
    with pytest.warns(UserWarning, match=r"a.obj.*crosses itself.*\[0.0, 0.0, 0.0\]"):
        mesh = load(tmp_path, "a.obj", rows(bow, "v ") + "f 1 2 3 4\n")
    assert len(mesh.triangles) == 2


def commented(text, mark="#"):
    return text.replace("\n", f" {mark} 3 1 2 3\n{mark} Gehäuse in C:\\\n").encode("latin-1")


BOXES = {
    "relative.obj": "".join(rows(BOX[q], "v ") + "f -4 -3 -2 -1\n" for q in QUADS),
    "continued.obj": rows(BOX, "v ", " 1 0 0") + rows(from_one(QUADS), "f \\\n", "/1/1"),
    "flat_face.obj": OBJ + "v 5 0 0\nv 7 0 0\nv 9 0 0\nf 2 9 10 11\n",
    "comments.obj": commented(OBJ),
    "comments.off": commented(OFF),
    "comments.mesh": commented(MEDIT),
    "comments.vol": commented(netgen(BOX, QUADS)),
    "comments.stl": commented(text_stl(BOX, TRIANGLES)),
    "comments.ply": binary_ply(BOX, QUADS).replace(b"1.0\n", b"1.0\ncomment \xe4 end_header\n", 1),
    "comments.inp": ABAQUS.replace("\n", "\n** note\n"),
    "colours.off": f"COFF 8 6 0\n{rows(BOX, after=' 1 1 1 1')}{rows(QUADS, '4 ', ' 9 9 9')}",
    "labels.off": f"OFF 8 6 0\n{rows(BOX, after=' corner 1')}{rows(QUADS, '4 ', ' red')}",
    "one_line.mesh": MEDIT.replace("\n", " "),
    "one_line.off": OFF.replace("\n", " "),
    "properties.ply": ply_header("ascii", 8, 6, "property int a\n", "property list uchar float b\n")
    + rows(BOX)
    + rows(QUADS, "3 4 ", " 2 0.5 0.5"),
    "mixed.ply": binary_ply(BOX, [*TRIANGLES[:4], *QUADS[2:]]) + b"\r\n",
    "keywords_in_name.stl": text_stl(BOX, TRIANGLES).replace("solid a", "solid vertex endsolid"),
    "two_solids.stl": text_stl(BOX, TRIANGLES[:5]) + text_stl(BOX, TRIANGLES[5:]),
    "solid_and_padded.stl": b"solid" + STL[5:] + bytes(7),
    "groups_of_triangles.msh": gmsh2(TRIANGLES, 2, groups=(1, 2)),
    "groups_of_tetrahedra.msh": gmsh2(TETRAHEDRA, 4, groups=(1, 2)),
    "from_netgen.msh": gmsh2(TRIANGLES, 2, version="2.000000"),
    "save_all.msh": GMSH4,
    "repeated_cells.vtk": legacy_vtk(BOX, [*TETRAHEDRA, *TETRAHEDRA[:2]], 10),
    "unshared_nodes.vtk": legacy_vtk(BOX[TETRAHEDRA.ravel()], np.arange(20).reshape(5, 4), 10),
    "wedges.vtk": legacy_vtk(BOX, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]], 13),
    "pyramids.vtk": legacy_vtk([*BOX, BOX.mean(0)], [[*q, 8] for q in QUADS], 14),
    "voxel.vtk": legacy_vtk(BOX, [[0, 1, 3, 2, 4, 5, 7, 6]], 11),
    "strips.vtk": legacy_vtk(BOX, [[0, 4, 1, 5, 2, 6, 3, 7, 0, 4], [0, 1, 3, 2], [4, 5, 7, 6]], 6),
    "curved.vtk": legacy_vtk([*BOX, (9, 9, 9)], [[*t, 8, 8, 8] for t in TRIANGLES], 22),
    "structured.vtk": "# vtk DataFile Version 5.1\nbox\nASCII\nDATASET STRUCTURED_POINTS\n"
    "DIMENSIONS 2 2 2\nSPACING 1 2 3\nORIGIN 0 0 0\n",
    "pieces.vtp": vtp(*[(BOX[q], [range(4)]) for q in QUADS]),
    "bulk_data_alone.bdf": NASTRAN,
    "a.tec": TECPLOT,
    "nastran.dat": NASTRAN,
    "lower_case.bdf": NASTRAN.replace("CHEXA", "chexa"),
    "avs.inp": f"8 1 0 0 0\n{rows(numbered(BOX))}1 0 hex 5 6 7 8 1 2 3 4\n",
    "ansys.msh": ANSYS,
    "case.ply": ply_header("ascii", 8, 6).replace("double x", "double Z\nproperty double X")
    + rows(BOX, "7 ")
    + rows(counted(QUADS)),
    "two_face_elements.ply": PLY.replace(
        "element face 6", "element face 2\nproperty list uchar int vertex_index\nelement Face 4"
    ),
    "statements.obj": "g a \\\n b\nvn 0 0 \\\n 1\nl 1 2\ns off\no C:\\\n" + OBJ,
    "faces_after_results.vtk": legacy_vtk(BOX, QUADS[1:])
    + f"POINT_DATA 8\nSCALARS a int\nLOOKUP_TABLE cells\n{'1 ' * 8}\n"
    + "TRIANGLE_STRIPS 1 5\n4 0 1 3 2\n",
}


@pytest.mark.parametrize("name", BOXES)
def test_ways_to_write_a_box(name, tmp_path):
    assert_box(load(tmp_path, name, BOXES[name]))


@pytest.mark.parametrize("name", ["ansys.msh", "avs.inp", "nastran.dat"])
def test_formats_that_share_a_suffix_are_told_apart_in_utf_16(name, tmp_path):
    assert_box(load(tmp_path, name, BOXES[name].encode("utf-16")))


def test_binary_data_that_begin_like_a_byte_order_mark(tmp_path):
    assert_box(load(tmp_path, "a.stl", b"\xff\xfe" + STL[2:] + bytes(7)))


@pytest.mark.parametrize("word", ["-nan(ind)", "nan(snan)", "-1.#IND00", "1.#QNAN0", "n/a", "0,5"])
def test_what_is_skipped_cannot_fail(word, tmp_path):
    three = f" {word}" * 3
    header = ply_header("ascii", 8, 6, "property float quality\n")
    header = header.replace("element face", rows("abc", "property float ") + "element face")
    ply = header + rows(BOX, after=three) + rows(counted(QUADS), f"{word} ")
    (tmp_path / "a.ele").write_text(f"5 4 1\n{rows(numbered(TETRAHEDRA + 1), after=f' {word}')}")
    for name, content in {
        "a.ply": ply,
        "one_line.ply": header + ply.removeprefix(header).replace("\n", " "),
        "a.obj": rows(BOX, "v ", three) + f"vn{three}\n" + rows(from_one(QUADS), "f "),
        "a.off": f"NOFF 8 6 0\n{rows(BOX, after=three)}{rows(QUADS, '4 ', three)}",
        "a.stl": text_stl(BOX, TRIANGLES).replace(" 0 0 0\nouter loop\n", f"{three} outer loop "),
        "a.node": f"8 3 3 0\n{rows(numbered(BOX), after=three)}",
        "a.mesh": MEDIT.replace("End", f"Normals\n1\n{three}\nEnd"),
        "a.vtk": legacy_vtk(BOX, QUADS) + f"POINT_DATA 8\nNORMALS n float\n{three * 8}\n",
    }.items():
        assert_box(load(tmp_path, name, content))
    with pytest.raises(ValueError, match="not finite|where a number belongs"):
        load(tmp_path, "a.obj", OBJ.replace("3.0", word))


def test_results_that_windows_printed_do_not_stop_meshio(tmp_path):
    content = TECPLOT.replace('"Z"', '"Z", "P"').replace(rows(BOX), rows(BOX, after=" -1.#IND00"))
    assert_box(load(tmp_path, "a.tec", content))


def test_a_sheet_beside_a_solid_stays_and_an_inner_wall_goes(tmp_path):
    cells = [("tetra", TETRAHEDRA), ("triangle", [[1, 3, 4], [8, 9, 10]])]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh([*BOX, *BOX[:3] + 5], cells))
    assert bem.load_mesh(tmp_path / "a.vtu").areas.sum() == pytest.approx(22 + 1)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("suffix", ["ele", "face"])
def test_tetgen(suffix, first, tmp_path):
    with pytest.raises(ValueError, match="needs a.1.ele or a.1.face"):
        load(tmp_path, "a.1.node", commented(f"8 3 0 0\n{rows(numbered(BOX, first))}"))
    inner = rows([np.array([12, 1, 3, 4]) + first], after=" 0")
    content = {
        "ele": f"5 4 0\n{rows(numbered(TETRAHEDRA + first, first))}",
        "face": f"13 1\n{rows(numbered(TRIANGLES + first, first), after=' 1')}{inner}",
    }
    assert_box(load(tmp_path, f"a.1.{suffix}", content[suffix]))
    assert_box(bem.load_mesh(tmp_path / "a.1.node"))


MANY = 50_000_000
ABSURD = {
    "nodes.msh": GMSH4.replace("2 1 0 8", f"2 1 0 {MANY}"),
    "total.msh": GMSH4.replace("1 8 10 80", f"1 {MANY} 10 80"),
    "elements.msh": GMSH4.replace("2 2 3 4", f"2 2 3 {MANY}"),
    "old.msh": gmsh2(TRIANGLES, 2).replace("$Nodes\n8", f"$Nodes\n{MANY}"),
    "a.stl": STL[:80] + struct.pack("<I", MANY) + STL[84:],
    "text.ply": PLY.replace("vertex 8", f"vertex {MANY}"),
    "binary.ply": binary_ply(BOX, QUADS).replace(b"face 6", b"face %d" % MANY),
    "a.off": OFF.replace("8 6 0", f"8 {MANY} 0"),
    "a.vtk": legacy_vtk(BOX, QUADS).replace("POINTS 8", f"POINTS {MANY}"),
    "a.vtp": vtp((BOX, QUADS)).replace('Points="8"', f'Points="{MANY}"'),
    "a.mesh": MEDIT.replace("Vertices\n8", f"Vertices\n{MANY}"),
    "a.vol": netgen(BOX, QUADS).replace("points\n8", f"points\n{MANY}"),
    "a.node": f"{MANY} 3 0 0\n1 0 0 0\n",
}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_count_is_refused_before_anything_is_allocated(name, tmp_path):
    (tmp_path / "a.ele").write_text("1 4 0\n1 1 2 3 4\n")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{name}.*declares 50,000,000"):
            load(tmp_path, name, ABSURD[name])
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on a process's memory")
def test_meshio_cannot_allocate_an_absurd_count(tmp_path):
    with pytest.raises(ValueError, match="declares more than its .* bytes can hold"):
        load(tmp_path, "a.su2", f"NDIME= 3\nNPOIN= {MANY}\n0 0 0\n")


def test_size_limits(tmp_path):
    with open(tmp_path / "a.stl", "wb") as file:
        file.truncate(2**31 + 1)  # takes no room on disk
    with pytest.raises(ValueError, match="exceed the limit of 2,147,483,648"):
        bem.load_mesh(tmp_path / "a.stl")
    (tmp_path / "a.stl").unlink()
    with pytest.raises(ValueError, match="unpacks to.*without compression"):
        load(tmp_path, "a.vol.gz", 64 * gzip.compress(bytes(2**20)))


REFUSED = {
    "zero.obj": (OBJ + "f 0 1 2\n", "counts from 1"),
    "before_first.obj": (OBJ + "f -9 1 2\n", "not among its 8"),
    "comma.obj": (OBJ.replace(".", ","), "decimal points"),
    "nan.off": (OFF.replace("3.0", "nan"), "not finite"),
    "surplus.off": (OFF.replace("8 6 0", "8 5 0"), "declares 5 faces but holds 6"),
    "surplus.stl": (STL[:80] + struct.pack("<I", 5) + STL[84:], "declares 5 .* holds 12"),
    "lines.msh": (gmsh2([[0, 1]], 1), "no triangles.*physical group"),
    "absent_node.msh": (gmsh2([[0, 1, 8]], 2), "names node 9"),
    "version.msh": (gmsh2(TRIANGLES, 2, version="3"), "format 3.0.*Convert"),
    "polyhedron.vtk": (legacy_vtk(BOX, [[1, 3, 0, 1, 2]], 42), "polyhedron"),
    "two_parts.inp": (ABAQUS + ABAQUS, "second part"),
    "moved.inp": (ABAQUS + "*Instance, name=a, part=a\n1.,0.,0.\n", "moved instance"),
    "element.inp": (ABAQUS.replace("S4", "U99"), "meshio can read.*U99"),
    "local.bdf": (NASTRAN.replace("GRID,2,,", "GRID,2,7,"), "local coordinates"),
    "zones.tec": (TECPLOT + TECPLOT, "several zones"),
    "cut.msh": (ANSYS[:-3], "ends inside a block"),
    "inner.msh": (ANSYS.replace("6 3 4)", "6 2 4)"), "inner faces"),
    "call.obj": (OBJ + "call rest.obj\n", "statement 'call'"),
    "unknown.obj": (OBJ + "face 1 2 7\n", "'face' is no known statement"),
    "unknown.ply": (PLY.replace("element face", "element patch"), "element 'patch'"),
    "unknown.mesh": (MEDIT.replace("End", "Quads 1 1 2 3 4 0"), "section 'quads'"),
    "unknown.bdf": (NASTRAN.replace("ENDD", "CQUADX,2,1,1,2,3,4\nENDD"), "unknown type.*CQUADX"),
    "input.inp": (ABAQUS + "*Element, type=S3, input=rest.inp\n", "another file.*rest.inp"),
    "undeclared.vtp": (vtp((BOX, QUADS)).replace('Polys="6"', 'Polys="0"'), "0 cells but holds 6"),
    "points.ply": (ply_header("ascii", 8, 0) + rows(BOX), "no triangles"),
    "no_lists.ply": (PLY.replace("element face 6\n", "")[:-60], "1 of its vertex.* incomplete"),
    "surplus.ply": (PLY.replace("face 6", "face 5"), "declares 5 face records but holds 6"),
    "surplus.mesh": (MEDIT.replace("hedra\n5", "hedra\n4"), "more than the 4 tetrahedra"),
    "total.msh": (GMSH4.replace("1 8 10 80", "1 90 10 80"), "90 nodes but has room for 8\\."),
    "cut.tec": (TECPLOT[:-20], "ends inside a block"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_file_and_the_cause(name, tmp_path):
    content, cause = REFUSED[name]
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        load(tmp_path, name, content)


NO_SURFACE = "no triangles.*Mesh the surface"
VALID_BUT_REFUSED = {
    "points.obj": (rows(BOX, "v ") + "l 1 2\n", NO_SURFACE),
    "points.vtk": (legacy_vtk(BOX, [[0, 1]]).replace("POLYGONS", "LINES"), NO_SURFACE),
    "field.vtk": ("# vtk DataFile Version 3.0\na\nASCII\nFIELD a 1\nb 1 1 int\n1\n", NO_SURFACE),
    "nodes.msh": (GMSH4.partition("$Elements")[0], NO_SURFACE),
    "header.mesh": ("MeshVersionFormatted 2\nDimension 3\nEnd\n", NO_SURFACE),
    "grids.bdf": (NASTRAN.partition("CHEXA")[0], NO_SURFACE),
    "in_line.obj": ("v 0 0 0\nv 1 0 0\nv 2 0 0\nf 1 2 3\n", "zero area"),
    "extension.obj": (OBJ + "ext 1 2 3\n", "'ext'.*Remove those lines"),
    "axes.ply": (PLY.replace("double x", "double east"), "other names.*Rename"),
    "list.ply": (
        ply_header("ascii", 8, 6, "property int a\n").replace("vertex_indices", "corners")
        + rows(BOX)
        + rows(QUADS, "0 4 "),
        "a, corners.*name the list",
    ),
    "type.ply": (PLY.replace("double z", "half z"), "type 'half'.*Export"),
    "colours.off": (b"COFF BINARY\n" + bytes(12), "COFF BINARY.*as text"),
    "type.vtk": (legacy_vtk(BOX, QUADS).replace("double", "bit"), "type 'bit'.*Save"),
    "image.vtu": ('<VTKFile type="ImageData"/>', "'ImageData'.*Export"),
    "curved.mesh": (MEDIT.replace(" 1\n", " 1 2 3 4 5 6 1\n"), "tetrahedra with 10 nodes.*Save"),
    "mfem.mesh": ("MFEM mesh v1.0\ndimension\n3\n", "no Medit text file.*another format"),
    "gid.msh": ("MESH dimension 3 ElemType Triangle Nnode 3\n", "no gmsh file.*another format"),
    "packed.stl": (lzma.compress(STL), "xz.*Unpack"),
    "element.inp": (ABAQUS.replace("S4", "M3D4"), "M3D4.*meshio lacks.*Export"),
    "ordered.tec": ('VARIABLES = "X", "Y"\nZONE I=2, J=1\n0 1 0 0\n', "meshio lacks.*Export"),
}


@pytest.mark.parametrize("name", VALID_BUT_REFUSED)
def test_a_valid_file_is_not_called_damaged(name, tmp_path):
    content, cause_and_cure = VALID_BUT_REFUSED[name]
    with pytest.raises(ValueError, match=f"{name}.*{cause_and_cure}") as refusal:
        load(tmp_path, name, content)
    assert "damaged" not in str(refusal.value) and "truncated" not in str(refusal.value)


@pytest.mark.parametrize("name", [name for name in EXPORTS if name != "text.obj"])
def test_a_cut_never_gives_part_of_the_surface(name, tmp_path):
    rng = np.random.default_rng(list(name.encode()))
    _, content = exported(tmp_path, name, rng, EXPORTS[name])
    for part in rng.uniform(0, 0.95, 20):
        with pytest.raises(ValueError, match=f"{name}.*(truncated|empty|no triangles)"):
            load(tmp_path, name, content[: int(part * len(content))])


@pytest.mark.parametrize("colour", ["", " 1 1 1"])
@pytest.mark.parametrize(
    ("name", "header"), [("a.ply", ply_header("ascii", 8, 6)), ("a.off", "OFF\n8 6 0\n")]
)
def test_a_cut_gives_the_counts_of_the_file(name, header, colour, tmp_path):
    records = (rows(BOX, after=colour) + rows(counted(QUADS), after=colour)).splitlines(True)
    for kept, record in enumerate(records):
        counts = f"8 vert.* holds {kept}" if kept < 8 else f"6 face.* holds {kept - 8}"
        for part in (0, 3):
            with pytest.raises(ValueError, match=rf"declares {counts}\."):
                load(tmp_path, name, header + "".join(records[:kept]) + record[:part])


def test_threads_leave_the_standard_streams_alone(tmp_path, capfd):
    streams, seen, done = (sys.stdout, sys.stderr), set(), threading.Event()

    def watch():
        while not done.wait(1e-4):
            seen.add((sys.stdout, sys.stderr))

    def one(k, name):
        return load(tmp_path, f"{k}{name}", BOXES[name])

    names = ["comments.inp", *10 * ["save_all.msh", "mixed.ply", "flat_face.obj"]]
    with ThreadPoolExecutor(5) as pool:
        pool.submit(watch)
        try:
            meshes = list(pool.map(one, range(len(names)), names))
        finally:
            done.set()
    for mesh in meshes:
        assert_box(mesh)
    assert seen == {streams} and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("library", "name"), [("meshio", "a.tec"), ("shapely", "flat_face.obj")])
def test_a_missing_library_names_the_extra(library, name, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"{library}.*jaxfly\[bem\]"):
        load(tmp_path, name, BOXES[name])


def test_a_gotcha_file_of_matlab_7_3_is_refused_with_the_way_to_convert_it(tmp_path):
    # MATLAB's header, with the version 0x0200, fills the first block of an HDF5 file.
    header = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"
    path = tmp_path / "data_3dsar_pass1_az001_HH.mat"
    path.write_bytes(header.ljust(512, b"\0") + b"\x89HDF\r\n\x1a\n")
    with pytest.raises(ValueError, match=r"az001_HH.mat is a MATLAB v7.3 file.*save\(.*'-v7'\)"):
        read_gotcha(tmp_path)
