"""Nastran's bulk data: grid points in any coordinate system, shells and solids."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .cells import Blocks, Contents, block, resolve_labels
from .errors import Unreadable, unsupported
from .nastran_cards import Card, read_cards
from .source import Source

# The kind of each element and its number of corners, which follow its own and its property's ID.
# Midside nodes, angles, offsets and thicknesses come after the corners.
_ELEMENTS = {
    **dict.fromkeys(["CTRIA3", "CTRIA6", "CTRIAR"], ("triangle", 3)),
    **dict.fromkeys(["CQUAD", "CQUAD4", "CQUAD8", "CQUAD9", "CQUADR", "CSHEAR"], ("quad", 4)),
    "CTETRA": ("tetra", 4),
    "CPYRA": ("pyramid", 5),
    "CPYRAM": ("pyramid", 5),
    "CPENTA": ("wedge", 6),
    "CHEXA": ("hexahedron", 8),
}
# The names of elements begin with C. So do these, which add nothing to the surface.
_WITHOUT_SURFACE = re.compile(
    r"C(BAR|BEAM|BEND|BUSH|ROD|TUBE|VISC|GAP|ELAS|DAMP|MASS|WELD|FAST|SEAM|JOINT|BEAR|AERO)\w*"
    r"|CON(ROD|M1|M2|VM?|TACT|TPRM)|CHBDY[EP]|CORD3[GR]|CSET1?|CLOAD|CREEP|CMSMETH|CAMPBLL"
)
_UNSUPPORTED = {
    "an element of unknown type": re.compile(r"(C|TRIA|QUAD|TETRA|PYRA|PENTA|HEXA)\w*"),
    "generated cards": re.compile(r"=.*|EGRID|GRIDG"),
    "grid points of a special kind": re.compile(r"GRID\w+|RINGAX"),
    "superelements or separate parts": re.compile(r"BEGIN.*|SE(BULK|LOC|MPLN)|INSTNCE|RELOC"),
    "a card whose fields are not in columns": re.compile(r"(GRID|GRDSET|C\w+)\s.*"),
}
_SYSTEM = re.compile(r"CORD[12][RCS]")
Points = Float[np.ndarray, "n 3"]


class _Grid(NamedTuple):
    label: int
    system: int  # 0 is the basic coordinate system
    coordinates: list[float]


def read(source: Source) -> Contents:
    grid_cards, system_cards = [], []
    corners: dict[str, list[list[int]]] = {}
    default_system = 0
    for card in read_cards(source):
        if card.name == "GRID":
            grid_cards.append(card)
        elif card.name in _ELEMENTS:
            kind, size = _ELEMENTS[card.name]
            corners.setdefault(kind, []).append([card.read_integer(2 + k) for k in range(size)])
        elif card.name == "GRDSET":
            default_system = card.read_integer(1, default=0)
        elif _SYSTEM.fullmatch(card.name):
            system_cards.append(card)
        else:
            _check_skippable(card)
    grids = [_read_grid(card, default_system) for card in grid_cards]
    blocks = [cells for kind, rows in corners.items() for cells in block(kind, np.array(rows))]
    return _place_corners(grids, blocks, _Systems(system_cards, grids))


def _check_skippable(card: Card) -> None:
    if _WITHOUT_SURFACE.fullmatch(card.name.partition(" ")[0]):
        return
    for feature, names in _UNSUPPORTED.items():
        if names.fullmatch(card.name):
            raise unsupported(f"{feature} ({card.name})")


def _read_grid(card: Card, default_system: int) -> _Grid:
    # A coordinate that overflows its columns shifts the next into the field for results' axes.
    if "." in card.get_text(5):
        raise card.refuse_field(5, "an integer")
    return _Grid(card.read_integer(0), card.read_integer(1, default_system), card.read_point(2))


def _place_corners(grids: list[_Grid], blocks: Blocks, systems: "_Systems") -> Contents:
    """The grid points that elements use, in basic coordinates."""
    used = {label for _, nodes in blocks for label in nodes.ravel().tolist()}
    grids = [grid for grid in grids if grid.label in used]
    labels = [grid.label for grid in grids]
    if missing := used.difference(labels):
        raise _refuse_missing(f"GRID {min(missing)}")
    vertices = np.reshape([grid.coordinates for grid in grids], (-1, 3))
    own_system = np.array([grid.system for grid in grids], int)
    for system in np.unique(own_system).tolist():
        chosen = own_system == system
        vertices[chosen] = systems.convert_to_basic(vertices[chosen], system)
    return resolve_labels(np.array(labels, int), vertices, blocks)


def _refuse_missing(what: str) -> Unreadable:
    return Unreadable(
        f"it uses {what} but does not define it",
        "Load the deck that includes this file, or export the model as one file.",
    )


class _Systems:
    """The coordinate systems of a deck.

    Three points define one: its origin, a point on its z axis, and a point in its xz plane.
    CORD2 gives their coordinates in another system, and CORD1 names three grid points.
    """

    def __init__(self, cards: list[Card], grids: list[_Grid]):
        self._grids = {grid.label: grid for grid in grids}
        self._cards = {card.read_integer(0): card for card in cards}
        for card in cards:
            if card.name.startswith("CORD1") and card.get_text(4):  # it defines a second system
                self._cards[card.read_integer(4)] = Card(card.name, card.fields[4:])
        self._frames: dict[int, tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3 3"]]] = {}
        self._started: set[int] = set()

    def convert_to_basic(self, points: Points, system: int) -> Points:
        if system == 0:
            return points
        if system not in self._cards:
            raise _refuse_missing(f"local coordinates in system {system} (CORD1 or CORD2)")
        if system not in self._frames:
            self._frames[system] = self._build_frame(system)
        origin, axes = self._frames[system]
        return origin + _convert_to_cartesian(points, self._cards[system].name[-1]) @ axes

    def _build_frame(self, system: int) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3 3"]]:
        """The origin and the unit axes of a system, in basic coordinates."""
        cure = f"Correct the card {self._cards[system].name} {system}."
        if system in self._started:
            raise Unreadable(f"its coordinate system {system} is defined by itself", cure)
        self._started.add(system)
        origin, on_z, in_xz = self._locate_points(self._cards[system])
        z = on_z - origin
        y = np.cross(z, in_xz - origin)
        if not y.any():
            raise Unreadable(f"the points of its coordinate system {system} are in line", cure)
        axes = np.array([np.cross(y, z), y, z])
        return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)

    def _locate_points(self, card: Card) -> Float[np.ndarray, "3 3"]:
        if card.name.startswith("CORD2"):
            points = np.array([card.read_point(index) for index in (2, 5, 8)])
            return self.convert_to_basic(points, card.read_integer(1, default=0))
        located = []
        for label in map(card.read_integer, (1, 2, 3)):
            if label not in self._grids:
                raise _refuse_missing(f"GRID {label}")
            grid = self._grids[label]
            located.append(self.convert_to_basic(np.array([grid.coordinates]), grid.system))
        return np.concatenate(located)


def _convert_to_cartesian(points: Points, kind: str) -> Points:
    """From rectangular, cylindrical (r, theta, z) or spherical (r, theta, phi), in degrees."""
    if kind == "R":
        return points
    r, theta = points[:, 0], np.radians(points[:, 1])
    if kind == "C":
        return np.column_stack([r * np.cos(theta), r * np.sin(theta), points[:, 2]])
    phi, from_axis = np.radians(points[:, 2]), r * np.sin(theta)
    return np.column_stack([from_axis * np.cos(phi), from_axis * np.sin(phi), r * np.cos(theta)])
