"""gmsh's formats 2, 4.0 and 4.1, as text or binary. Groups and entities play no part."""

import re
from typing import NamedTuple

import numpy as np

from .cells import Blocks, Contents, block, resolve_labels, split_cells
from .errors import (
    Unreadable,
    check_count,
    check_room,
    damaged,
    foreign,
    unsupported,
    without_surface,
)
from .source import Source
from .stream import Stream, runs
from .text import Numbers, Rows, clean_text, lines

# The number of nodes of each type of element.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {
        2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55,
        46: 66, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30,
    },
    "quad": {
        3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64, 49: 81,
        50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40,
    },
    "tetra": {
        4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165, 74: 220,
        75: 286, 137: 16,
    },
    "hexahedron": {
        5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000,
        99: 32, 100: 44, 101: 56,
    },
    "wedge": {
        6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550,
        111: 24, 112: 33, 113: 42,
    },
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}  # fmt: skip
_TYPES = {code: (kind, size) for kind, sizes in _NODES.items() for code, size in sizes.items()}
_FORMAT = re.compile(rb"\$MeshFormat\s+(?:#.*\s+)*(\d)(?:\.(\d)\d*)?\s+([01])\s+(\d+)[ \t]*\r?\n?")
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.M)
Nodes = list[tuple[np.ndarray, np.ndarray]]  # labels and coordinates


class _Layout(NamedTuple):
    version: tuple[int, int]
    order: str | None  # of bytes, if binary
    size: str  # the type of a count


def read(source: Source) -> Contents:
    header = _FORMAT.search(source.content)
    is_binary = header and header[3] == b"1"
    content = source.content if is_binary else clean_text(source.content)
    layout = _layout(content)
    nodes: Nodes = []
    blocks, position, has_elements = [], 0, False
    while section := _SECTION.search(content, position):
        name, start = section[1].decode(), section.end()
        is_needed = name in ("Nodes", "ParametricNodes", "Elements")
        if (position := content.find(f"$End{name}".encode(), start)) < 0:
            if has_elements and not is_needed:  # results that are cut short leave the mesh whole
                break
            raise damaged(f"it has no '$End{name}'")
        body, position = content[start:position], position + 1
        if name == "Elements":
            blocks += (_elements_2 if layout.version < (4, 0) else _elements_4)(body, layout)
            has_elements = True
        elif is_needed and layout.version < (4, 0):
            nodes += _nodes_2(body, layout, name == "ParametricNodes")
        elif is_needed:
            nodes += _nodes_4(body, layout)
    if not blocks:
        raise without_surface()
    if not nodes:
        raise Unreadable("it has elements but no '$Nodes'", "Save the whole mesh as one file.")
    labels, vertices = map(np.concatenate, zip(*nodes, strict=True))
    return resolve_labels(labels, vertices, blocks)


def _layout(content: bytes) -> _Layout:
    cure = "Convert it: `gmsh FILE -save -format msh41 -o new.msh`."
    if not (found := _FORMAT.search(content)):
        if content.lstrip().startswith(b"$NOD"):
            raise Unreadable("it is in gmsh's format 1", cure)
        if b"$MeshFormat".startswith(content[:11]):
            raise damaged("its '$MeshFormat' has no version")
        raise foreign("gmsh", "it has no '$MeshFormat'")
    version = int(found[1]), int(found[2] or 0)
    if version[0] not in (2, 4) or version > (4, 1):
        raise Unreadable(f"it is in gmsh's format {version[0]}.{version[1]}", cure)
    if found[3] == b"0":
        return _Layout(version, None, "u8")
    order = "<" if content.startswith(b"\1", found.end()) else ">"
    return _Layout(version, order, "u4" if found[4] == b"4" else "u8")


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise unsupported(f"gmsh elements of type {code}")
    return _TYPES[code]


def _split_count(body: bytes) -> tuple[int, bytes]:
    """A section of format 2 begins with a count, which is text in binary files too."""
    count, _, rest = body.lstrip().partition(b"\n")
    return Stream(count).header("i8")[0], rest


def _nodes_2(body: bytes, layout: _Layout, is_parametric: bool) -> Nodes:
    count, body = _split_count(body)
    if is_parametric and not layout.order:
        rows = Rows(lines(body), "nodes")
        check_count(count, len(rows.widths), "nodes")
        return [(rows.column(0), rows.columns(1, 4))]
    if is_parametric:
        raise Unreadable("it has parametric nodes in binary format 2", "Save it in format 4.1.")
    stream = Stream(body, layout.order)
    labels, vertices = stream.table(count, [("i4", 1), ("f8", 3)], "nodes")
    stream.finish()
    return [(labels[:, 0], vertices)]


def _elements_2(body: bytes, layout: _Layout) -> Blocks:
    count, body = _split_count(body)
    values: np.ndarray | Numbers
    if layout.order:
        values = np.frombuffer(body, layout.order + "i4", len(body) // 4).astype(np.int32)
        codes, starts, ends = _binary_elements_2(values)
    else:
        rows = Rows(lines(body), "elements")
        values, starts, tags = rows.lists(2)
        codes, starts, ends = rows.column(1), starts + tags, rows.starts + rows.widths
    check_count(count, len(codes), "elements")
    blocks = []
    for code in np.unique(codes):
        (kind, size), chosen = _type(code), codes == code
        if np.any(ends[chosen] - starts[chosen] < size):
            raise damaged(f"an element of type {code} has fewer than {size} nodes")
        blocks += split_cells(kind, values, ends[chosen] - size, np.full(chosen.sum(), size))
    return blocks


def _binary_elements_2(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The type of each element, and where its nodes start and end."""
    words, position, groups = values.data, 0, []
    while position + 3 <= len(words):  # gmsh may write a header for every element
        code, length, tags = words[position : position + 3]
        size = _type(code)[1]
        check_room(tags, len(words), "tags")
        stride = 1 + tags + size
        check_room(length, (len(words) - position - 3) // stride, "elements")
        groups.append((code, length, size, position + 3 + stride, stride))
        position += 3 + length * stride
    codes, lengths, sizes, first_ends, strides = np.array(groups, int).reshape(-1, 5).T
    ends = runs(first_ends, lengths, strides)
    return np.repeat(codes, lengths), ends - np.repeat(sizes, lengths), ends


def _open_section_4(body: bytes, layout: _Layout) -> tuple[Stream, int, int]:
    """The stream after a section's header, its number of blocks, and their total length."""
    stream = Stream(body, layout.order)
    groups, total, *_ = stream.header(*[layout.size] * (4 if layout.version == (4, 1) else 2))
    return stream, groups, total


def _nodes_4(body: bytes, layout: _Layout) -> Nodes:
    (stream, groups, total), nodes = _open_section_4(body, layout), []
    for _ in range(groups):
        first, second, is_parametric, count = stream.header("i4", "i4", "i4", layout.size)
        dimension = first if layout.version == (4, 1) else second
        check_room(dimension, 3, "dimensions")
        coordinates = "f8", 3 + dimension * bool(is_parametric)
        if layout.version == (4, 1):
            each = stream.size(layout.size) + stream.size("f8") * coordinates[1]
            check_room(count, (stream.end - stream.position) // each, "nodes")
            (labels,) = stream.table(count, [(layout.size, 1)], "nodes")
            (vertices,) = stream.table(count, [coordinates], "nodes")
        else:
            labels, vertices = stream.table(count, [("i4", 1), coordinates], "nodes")
        nodes.append((labels[:, 0], vertices[:, :3]))
    check_room(total, sum(len(labels) for labels, _ in nodes), "nodes")
    stream.finish()
    return nodes


def _elements_4(body: bytes, layout: _Layout) -> Blocks:
    (stream, groups, total), blocks, held = _open_section_4(body, layout), [], 0
    label = layout.size if layout.version == (4, 1) else "i4"
    for _ in range(groups):
        _, _, code, count = stream.header("i4", "i4", "i4", layout.size)
        kind, size = _type(code)
        blocks += block(kind, stream.table(count, [(label, 1), (label, size)], "elements")[1])
        held += count
    check_room(total, held, "elements")
    stream.finish()
    return blocks
