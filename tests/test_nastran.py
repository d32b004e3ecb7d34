"""Nastran decks: the forms of a card, coordinate systems, included files and refusals."""

import meshio
import numpy as np
import pytest

from jaxfly import bem

# A 1 x 2 x 3 box, with its corners in the order of CHEXA.
BOX = np.array([[x, y, z] for z in (0, 3) for x, y in ((0, 0), (1, 0), (1, 2), (0, 2))], float)
GRIDS = [("GRID", k, "", *point) for k, point in enumerate(BOX, 1)]
HEXA = ("CHEXA", 1, 1, *range(1, 9))


def write_card(card, form="small"):
    name, *fields = map(str, card)
    is_large, is_marked = "large" in form, "marked" in form
    count, sign = (4, "*") if is_large else (8, "+")
    head, text = name + "*" * is_large, ""
    for start in range(0, len(fields), count):
        row = fields[start : start + count]
        marker = f"{sign}{fields[0]}{start}" if is_marked and fields[start + count :] else ""
        if "free" in form:
            text += ",".join([head, *row, *filter(None, [marker])])
        elif "tabs" in form:
            text += "\t".join([head, *row, marker])
        else:
            align = str.rjust if "right" in form else str.ljust
            text += (head.ljust(8) + "".join(align(f, 64 // count) for f in row)).ljust(72) + marker
        text = text.rstrip() + "\n"
        head = marker or "*" * is_large
    return text


def write_cards(cards, form="small"):
    return "".join(write_card(card, form) for card in cards)


def load_deck(folder, bulk, name="a.bdf"):
    control = "SOL 103\nCEND\nTITLE = GRID, 1\nINCLUDE 'subcases.dat'\n"
    (folder / name).write_text(f"{control}BEGIN BULK\n{bulk}ENDDATA\nCQUADX,1\n")
    return bem.load_mesh(folder / name)


def measure_volume(mesh):
    return np.linalg.det(mesh.vertices[mesh.triangles]).sum() / 6


def assert_box(mesh):
    assert mesh.is_closed and (mesh.areas.sum(), measure_volume(mesh)) == pytest.approx((22, 6))


# Each with its area and volume. Midside nodes may be blank, and are not looked up.
ELEMENTS = [
    (("CTRIA3", 1, 1, 1, 2, 3, 7, "0.", "", "", 1, ".1", ".1", ".1"), 1, None),
    (("CTRIAR", 1, "", 1, 2, 3), 1, None),
    (("CTRIA6", 1, 1, 1, 2, 3, 11, "", 13, "45.", ".5"), 1, None),
    (("CQUAD4", 1, 1, 1, 2, 3, 4, "30.", "-.5", "", 0, ".1", ".1", ".1", ".1"), 2, None),
    (("CQUAD8", 1, 1, 1, 2, 3, 4, 11, 12, 13, 14, ".1"), 2, None),
    (("CQUAD", 1, 1, 1, 2, 3, 4, 11, 12, 13, 14, 15), 2, None),
    (("CSHEAR", 1, 1, 1, 2, 6, 5), 3, None),
    (("CTETRA", 1, 1, 1, 2, 4, 5, *range(11, 17)), 9, 1),
    (("CPYRAM", 1, 1, 1, 2, 3, 4, 5, *range(11, 19)), 6.5 + 10**0.5 + 13**0.5 / 2, 2),
    (("CPENTA", 1, 1, 1, 2, 4, 5, 6, 8, *range(11, 20)), 11 + 3 * 5**0.5, 3),
    ((*HEXA, *range(11, 23)), 22, 6),
]
FORMS = ["small", "small right", "large", "large right", "free", "free large", "tabs"]


@pytest.mark.parametrize("marks", ["", " marked"])
@pytest.mark.parametrize("form", FORMS)
def test_every_element_in_every_form(form, marks, tmp_path):
    others = [("PSHELL", 1, 1, ".1"), ("CBAR", 9, 1, 1, 7), ("CONM2", 8, 1), ("RBE2", *range(12))]
    for card, area, volume in ELEMENTS:
        bulk = write_cards([card, *others, *GRIDS], form + marks)
        for text in (bulk, bulk.lower().replace("\n", "$ a, b\n$ ENDDATA\n\n")):
            mesh = load_deck(tmp_path, text)
            assert mesh.areas.sum() == pytest.approx(area), card
            assert volume is None or measure_volume(mesh) == pytest.approx(volume), card


@pytest.mark.parametrize(
    "cards",
    [
        "CHEXA,1,1,1,2,3,4,5,6,7,8\n",
        "CHEXA,1,1,1,2,3,4,5,6,\n,7,8\n",
        "CHEXA,1,1,1,2,3,\n4,5,6,7,8\n",
        "  CHEXA , 1 , 1 , 1 , 2 , 3 , 4 , 5 , 6 , +1\n+1      7       8\n",
        "+B,7,8\nCHEXA,1,1,1,2,3,4,5,6,+B\nRBE2,1,1,1,1,1,1,1,1,+A\nMAT1,1\n+A,2,3\n",
        write_card(HEXA).replace("6\n", "6       " + 8 * " " + "beyond column 80\n"),
    ],
    ids=["one line", "empty marker", "wrapped", "mixed forms", "out of order", "long line"],
)
def test_ways_to_continue_a_card(cards, tmp_path):
    assert_box(load_deck(tmp_path, write_cards(GRIDS) + cards, "a.dat"))


@pytest.mark.parametrize("form", ["small", "free"])
def test_numbers(form, tmp_path):
    numbers = {
        "1.-3": 1e-3, "1.D+2": 100, "-.7+1": -7, "+2.5e-1": 0.25, "3.d0": 3, "12": 12,
        "-1.234-5": -1.234e-5, "": 0,
    }  # fmt: skip
    for text, value in numbers.items():
        grids = [("GRID", k, "", x, text, text) for k, x in ((1, "0."), (2, "1."))]
        cards = [*grids, ("GRID", 3, "", "", "50."), ("CTRIA3", 1, 1, 1, 2, 3)]
        vertices = load_deck(tmp_path, write_cards(cards, form)).vertices
        assert vertices.tolist() == [[0, value, value], [1, value, value], [0, 50, 0]]


@pytest.mark.parametrize("form", ["fixed-small", "fixed-large", "free"])
def test_files_of_meshio(form, tmp_path):
    mesh = meshio.Mesh(BOX, [("hexahedron", [range(8)])])
    meshio.nastran.write(tmp_path / "a.nas", mesh, point_format=form)
    assert_box(bem.load_mesh(tmp_path / "a.nas"))


# System 1 has its origin at (10, 0, 0), and its x, y and z axes along the basic y, z and x.
FRAME = "10.,0.,0.,12.,0.,0.\n,13.,5.,0.\n"
FRAME_GRIDS = "GRID,7,0,10.,0.,0.\nGRID,8,0,12.,0.,0.\nGRID,9,0,13.,5.,0.\n"
SYSTEMS = {
    "rectangular": (f"CORD2R,1,,{FRAME}GRID,1,1,1.,2.,3.\n", [13, 1, 2]),
    "cylindrical": (f"CORD2C,1,,{FRAME}GRID,1,1,2.,30.,3.\n", [13, 3**0.5, 1]),
    "spherical": (f"CORD2S,1,,{FRAME}GRID,1,1,2.,60.,90.\n", [11, 0, 3**0.5]),
    "default": (f"CORD2R,1,,{FRAME}GRID,1,,1.,2.,3.\nGRDSET,,1\n", [13, 1, 2]),
    "nested": (f"CORD2R,2,1,{FRAME}CORD2R,1,,{FRAME}GRID,1,2,1.,2.,3.\n", [12, 13, 1]),
    "by grids": (f"CORD1R,5,9,8,7,1,7,8,9\n{FRAME_GRIDS}GRID,1,1,1.,2.,3.\n", [13, 1, 2]),
    "for results only": ("GRID,1,,1.,2.,3.,4,123\nGRID,6,4,0.,0.,0.\n", [1, 2, 3]),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_coordinate_systems(name, tmp_path):
    cards, point = SYSTEMS[name]
    mesh = load_deck(tmp_path, f"{cards}GRID,2,0,0.,0.,0.\nGRID,3,0,1.,0.,0.\nCTRIA3,1,1,1,2,3\n")
    np.testing.assert_allclose(mesh.vertices, [point, [0, 0, 0], [1, 0, 0]], atol=1e-12)


def test_included_files(tmp_path):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts/Grids.blk").write_text(write_cards(GRIDS) + "include 'hexa.blk'")
    (tmp_path / "Parts/hexa.blk").write_text(write_card(HEXA) + "INCLUDE 'a.bdf'\n", "utf-16")
    assert_box(load_deck(tmp_path, "INCLUDE 'Parts\\\n        Grids.blk'\n"))
    (tmp_path / "job.dat").write_text("SOL 103\nCEND\nINCLUDE 'a.bdf'\n")
    assert_box(bem.load_mesh(tmp_path / "job.dat"))


def test_cards_round_an_included_deck_are_kept(tmp_path):
    load_deck(tmp_path, write_cards([*GRIDS, ("CQUAD4", 1, 1, 1, 2, 3, 4)]))
    (tmp_path / "b.bdf").write_text("CTRIA3,2,1,1,2,5\nINCLUDE 'a.bdf'\nCTRIA3,3,1,1,4,5\n")
    assert bem.load_mesh(tmp_path / "b.bdf").areas.sum() == pytest.approx(2 + 1.5 + 3)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("INCLUDE 'rest.bdf'\n", "INCLUDE.*rest.bdf.*not found"),
        ("CTRIAX6,2,1,1,2,3,4,5,6\n", "unknown type.*CTRIAX6"),
        ("CAABSF,2,1,1,2,3,4\n", "unknown type.*CAABSF"),
        ("=,*1,=,*1.\n", "generated cards"),
        ("BEGIN SUPER=1\n", "superelements"),
        ("BEGIN BULK AUXMODEL=1\n", "separate parts"),
        ("CTRIA3 2 1 1 2 3\n", "not in columns.*CTRIA3"),
        ("CQUAD4,2,1,1,2,3\n", "CQUAD4 2 has nothing in data field 6"),
        ("CTRIA3,2,1,1,2,9\n", "GRID 9 but does not define"),
        ("GRID\t9\t\t0.12345678\t1.\t2.\n", "GRID 9 has '2.' in data field 6"),
        ("GRID*   9\n+       1.234567890123-5\n", "small-field continuation.*GRID 9"),
        ("GRDSET,,4\n", "local coordinates in system 4"),
        (f"GRDSET,,4\nCORD2R,4,4,{FRAME}", "system 4 is defined by itself"),
        ("GRDSET,,4\nCORD2R,4\n", "system 4 are in line"),
    ],
)
def test_what_could_change_the_surface_is_refused_by_name(cards, cause, tmp_path):
    with pytest.raises(ValueError, match=cause) as refusal:
        load_deck(tmp_path, write_cards([*GRIDS, HEXA]) + cards)
    assert "damaged" not in str(refusal.value)


def test_a_deck_that_is_cut_short(tmp_path):
    (tmp_path / "a.bdf").write_text("BEGIN BULK\n" + write_cards([*GRIDS, HEXA]))
    with pytest.raises(ValueError, match="no 'ENDDATA'"):
        bem.load_mesh(tmp_path / "a.bdf")
