"""VTK's legacy format, as text or binary: polygonal data and unstructured grids."""

import re

import numpy as np

from . import others
from .cells import Contents, split_cells
from .errors import check_count, damaged, foreign, unsupported, without_surface
from .source import Source
from .stream import Stream
from .text import clean_text, decode_text, normalise_nans
from .vtk_cells import split_typed_cells

_HEADER = re.compile(rb"[\r\n]\s*(ASCII|BINARY)\s+(?:#.*\s+)*DATASET\s+(\w+)(?=\s)", re.I)
_SECTION = re.compile(
    rb"(POINTS(?=\s+\d+\s+[a-z])|CELLS|POLYGONS|TRIANGLE_STRIPS|CELL_TYPES|POINT_DATA|CELL_DATA)"
    rb"\s+(\d+)(?:[ \t]+(\w+))?(?![ \t]+\d+[ \t]+[a-z]|[ \t]+[a-z]|\w)[ \t]*\r?\n?",
    re.I,
)
_ARRAY = re.compile(rb"\s*(?:OFFSETS|(?s:.*?)CONNECTIVITY)[ \t]+(\w+)(?=\s)[ \t]*\r?\n?", re.I)
_WORD = re.compile(rb"\s(?!nan|inf\b)[a-z]|\Z", re.I)
_TYPES = {
    "char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2", "int": "i4",
    "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "float": "f4", "double": "f8",
    "vtkidtype": "i4",
}  # fmt: skip


def read(source: Source) -> Contents:
    content = source.content
    header = _HEADER.search(content)
    is_binary = header is not None and header[1].upper() == b"BINARY"
    if not is_binary:
        content = normalise_nans(decode_text(content).encode())
        header = _HEADER.search(content)
    if not header and re.search(rb"(?m)^\s*FIELD\s", content):
        raise without_surface()
    if not header and b"# vtk".startswith(content[:5]):
        raise damaged("it has no 'DATASET'")
    if not header:
        raise foreign("VTK", "it has no 'ASCII' or 'BINARY' followed by 'DATASET'")
    if header[2].upper() not in (b"POLYDATA", b"UNSTRUCTURED_GRID"):
        # Structured grids are alike in both versions, but meshio reads only the older.
        content = content.replace(b"Version 5.1", b"Version 4.2", 1)
        return others.read(source._replace(content=content))
    body = _Body(content[header.end() :], is_binary)
    vertices, cells, codes, blocks = None, None, np.zeros(0, int), []
    in_results = False
    while section := body.section():
        name, count, last = section[1].upper(), int(section[2]), section[3]
        # Results may have any name, but the keywords of faces are still read after them.
        if in_results and section[1] not in (b"POLYGONS", b"TRIANGLE_STRIPS"):
            continue
        if (name == b"POINTS" and vertices is not None) or (name == b"CELLS" and cells):
            raise damaged(f"it has {name.decode()!r} twice")
        if last is None and name in (b"POINTS", b"CELLS", b"POLYGONS", b"TRIANGLE_STRIPS"):
            raise damaged(f"its line {name.decode()!r} is incomplete")
        if name == b"POINTS":
            vertices = body.array(count, 3, last, "points")
        elif name == b"CELLS":
            cells = body.cells(count, int(last))
        elif name == b"CELL_TYPES":
            codes = body.array(count, 1, b"int", "cell types")[:, 0]
        elif name in (b"POLYGONS", b"TRIANGLE_STRIPS"):
            nodes, sizes = body.cells(count, int(last))
            blocks += split_cells("polygon" if name == b"POLYGONS" else "strip", nodes, None, sizes)
        else:
            in_results = vertices is not None and bool(cells or blocks)
    if not (cells or blocks):
        raise without_surface()
    if vertices is None:
        raise damaged("it has no points")
    return vertices, blocks + (split_typed_cells(codes, *cells) if cells else [])


class _Body:
    """Lines of keywords, each followed by an array."""

    def __init__(self, data: bytes, is_binary: bool):
        self._data, self._is_binary = data if is_binary else clean_text(data), is_binary
        self._position = 0

    def section(self) -> re.Match[bytes] | None:
        if found := _SECTION.search(self._data, self._position):
            self._position = found.end()
        return found

    def array(self, count: int, width: int, name: bytes, what: str) -> np.ndarray:
        sized = re.fullmatch(r"vtktype([uif])\D+(\d+)", word := name.decode().lower())
        if not sized and word not in _TYPES:
            raise unsupported(f"{what} of type {word!r}", "Save it as .vtu or .vtp.")
        dtype = f"{sized[1]}{int(sized[2]) // 8}" if sized else _TYPES[word]
        if self._is_binary:
            stream = Stream(self._data, ">", self._position)
            (values,) = stream.table(count, [(dtype, width)], what)
            self._position = stream.position
            return values
        end = next(_WORD.finditer(self._data, self._position - 1)).start()
        stream, self._position = Stream(self._data[self._position : end]), end
        (values,) = stream.table(count, [(dtype, width)], what)
        stream.finish()
        return values

    def cells(self, count: int, total: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of all cells, and how many each has."""
        if self._data[self._position : self._position + 64].lstrip().upper().startswith(b"OFFSETS"):
            offsets, nodes = self._named(count, "offsets"), self._named(total, "nodes of cells")
            check_count(total, int(offsets.max(initial=0)), "nodes of cells")
            return nodes, np.diff(offsets)
        stream = Stream(
            self.array(total, 1, b"int", f"entries for its {count:,} cells")
            .astype("<i4")
            .tobytes(),
            "<",
        )
        starts = stream.records(count, [("i4", "i4")], "cells")
        check_count(total, stream.position // 4, f"entries for its {count:,} cells")
        return stream.field(starts, ("i4", "i4"))

    def _named(self, count: int, what: str) -> np.ndarray:
        if not (found := _ARRAY.match(self._data, self._position)):
            raise damaged(f"it lacks its {what}")
        self._position = found.end()
        return self.array(count, 1, found[1], what)[:, 0]
