"""Netgen's .vol."""

import numpy as np

from .cells import Contents, shift_indices, split_cells
from .errors import check_count, damaged, foreign, without_surface
from .source import Source
from .stream import Stream
from .text import Rows, clean_text, lines, sections

# The kind of a cell, by its number of nodes.
_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
_VOLUMES = {
    4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 12: "wedge", 15: "wedge",
    8: "hexahedron", 20: "hexahedron",
}  # fmt: skip


def read(source: Source) -> Contents:
    found = sections(clean_text(source.content).partition(b"endmesh")[0])
    if "mesh3d" not in dict(found):
        raise foreign("Netgen", "it does not begin with 'mesh3d'")
    vertices, blocks = None, []
    for name, body in found:
        if name == "points":
            if vertices is not None:
                raise damaged("it has 'points' twice")
            rows = _rows(body, name)
            vertices = rows.columns(0, min(3, rows.widths.max(initial=2)))
        elif name.startswith(("surfaceelements", "volumeelements")):
            kinds, column = (_VOLUMES, 1) if name.startswith("volume") else (_SURFACES, 4)
            values, starts, sizes = _rows(body, name).lists(column)
            for size in np.unique(sizes):
                kind, chosen = kinds.get(size, f"'{name}' with {size} nodes"), sizes == size
                blocks += split_cells(kind, values, starts[chosen], sizes[chosen])
    if not blocks:
        raise without_surface()
    if vertices is None:
        raise damaged("it has no 'points'")
    return vertices, shift_indices(blocks, -1)


def _rows(body: bytes, what: str) -> Rows:
    count, *rows = lines(body) or [b""]
    check_count(Stream(count).header("i8")[0], len(rows), what)
    return Rows(rows, what)
