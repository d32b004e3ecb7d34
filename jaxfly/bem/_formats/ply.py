"""PLY, as text or binary in either byte order, with any elements and properties."""

import re
from typing import NamedTuple

import numpy as np

from .cells import Blocks, Contents, ragged
from .errors import check_count, damaged, foreign
from .source import Source
from .stream import Field, Stream
from .text import COMMENT, integers, lines, plain, unmarked

_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "long": "i8", "ulong": "u8", "float": "f4", "double": "f8",
}  # fmt: skip
_END = re.compile(rb"([\r\n])[ \t]*end_header[ \t]*(\r\n|\n|\r)", re.I)
# For each property: all values, and how many each record has.
Properties = dict[str, tuple[np.ndarray, np.ndarray]]


class _Element(NamedTuple):
    name: str
    length: int
    names: list[str]
    fields: list[Field]


def read(source: Source) -> Contents:
    content = unmarked(source.content)
    end = _END.search(content)
    header = lines(plain(content[: end.start()]).lower()) if end else []
    if not end or not header or not header[0].startswith(b"ply"):
        raise foreign("PLY", "it has no header from 'ply' to 'end_header'")
    order, elements = _parsed(header)
    # Where lines end in CR alone, an LF after the last is the first byte of the data.
    body = content[end.end() - (end[1] + end[2] == b"\r\r\n") :]
    found = _binary(body, order, elements) if order else _text(body, elements)
    if not {"x", "y"} <= set(vertex := found.get("vertex", {})):
        raise damaged("it has no element 'vertex' with the properties x and y")
    blocks: Blocks = []
    if face := found.get("face"):
        nodes, sizes = _corners(face)
        blocks += ragged("polygon", nodes, None, sizes)
    if strips := found.get("tristrips"):
        nodes, sizes = _corners(strips)
        nodes = np.insert(integers(nodes), np.cumsum(sizes), -1)  # -1 ends a strip
        sizes = np.diff(np.flatnonzero(nodes == -1), prepend=-1) - 1
        blocks += ragged("strip", nodes[nodes != -1], None, sizes)
    return np.stack([vertex[axis][0] for axis in "xyz" if axis in vertex], 1), blocks


def _parsed(header: list[bytes]) -> tuple[str | None, list[_Element]]:
    order, elements = None, []
    for line in header:
        match line.decode().split():
            case ["format", name, *_]:
                order = _ORDERS[name]
            case ["element", name, count, *_]:
                elements.append(_Element(name, int(count), [], []))
            case ["property", "list", size, entry, name, *_]:
                elements[-1].names.append(name)
                elements[-1].fields.append((_type(size), _type(entry)))
            case ["property", dtype, name, *_]:
                elements[-1].names.append(name)
                elements[-1].fields.append((_type(dtype),))
            case ["element" | "property", *_]:
                raise damaged(f"its header has the line {line.decode()!r}")
    return order, [element for element in elements if element.fields]


def _type(name: str) -> str:
    if sized := re.fullmatch(r"(u?int|float)(8|16|32|64)", name):
        return f"{name[0]}{int(sized[2]) // 8}"
    if name not in _TYPES:
        raise damaged(f"its header has the unknown type {name!r}")
    return _TYPES[name]


def _binary(body: bytes, order: str, elements: list[_Element]) -> dict[str, Properties]:
    found = _in_sequence(stream := Stream(body, order), elements)
    if body[stream.position :].strip(b"\0\x1a \t\r\n"):
        check_count(stream.position, stream.end, "bytes of data")
    return found


def _text(body: bytes, elements: list[_Element]) -> dict[str, Properties]:
    rows = lines(plain(body, COMMENT + rb"|comment.*"))
    while rows and rows[-1][:1].isalpha():
        rows.pop()
    stream = Stream(b" ".join(rows))
    if len(rows) != sum(element.length for element in elements):
        found = _in_sequence(stream, elements)
        check_count(stream.position, stream.end, "numbers")
        return found
    # With a line for each record, values that the header leaves out do no harm.
    bounds, found = np.cumsum([0, *map(len, map(bytes.split, rows))]), {}
    for element in elements:
        found[element.name], ends = _properties(stream, bounds[: element.length], element)
        if np.any(ends > bounds[1 : element.length + 1]):
            raise damaged(f"a line of its element {element.name!r} is incomplete")
        bounds = bounds[element.length :]
    return found


def _in_sequence(stream: Stream, elements: list[_Element]) -> dict[str, Properties]:
    found = {}
    for element in elements:
        starts = stream.records(element.length, element.fields, f"{element.name} records")
        found[element.name] = _properties(stream, starts, element)[0]
    return found


def _properties(
    stream: Stream, positions: np.ndarray, element: _Element
) -> tuple[Properties, np.ndarray]:
    """Also gives where each record ends."""
    properties = {}
    for name, field in zip(element.names, element.fields, strict=True):
        values, sizes, positions = stream.field(positions, field)
        properties[name] = values, sizes
    return properties, positions


def _corners(properties: Properties) -> tuple[np.ndarray, np.ndarray]:
    for name in ("vertex_indices", "vertex_index"):
        if name in properties:
            return properties[name]
    if len(properties) > 1:
        raise damaged("its faces have no list 'vertex_indices'")
    return next(iter(properties.values()))
