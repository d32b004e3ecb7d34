"""PLY, as text or binary in either byte order, with any elements and properties."""

import re
from typing import NamedTuple

import numpy as np

from .cells import Blocks, Contents, split_cells
from .errors import damaged, foreign, unsupported, without_surface
from .source import Source
from .stream import Field, Stream, locate_text_records
from .text import clean_text, integers, lines

_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "long": "i8", "ulong": "u8", "float": "f4", "double": "f8",
}  # fmt: skip
_BINARY = re.compile(rb"[\r\n][ \t]*format\s+binary", re.I)
_END = re.compile(rb"([\r\n])[ \t]*end_header[ \t]*(\r\n|\n|\r)", re.I)
_HEAD = 2**16  # bytes, enough for any comments before the first word
_WORDS = rb"[A-Za-z]"  # may follow the data
_CORNERS = ("vertex_indices", "vertex_index")


class _Element(NamedTuple):
    name: str
    length: int
    names: list[str]
    fields: list[Field]

    def find(self, *names: str) -> int | None:
        """Which property has one of these names. Another case will do if none has it exactly."""
        spellings = self.names, [name.lower() for name in self.names]
        return next((own.index(n) for own in spellings for n in names if n in own), None)

    def values(self, stream: Stream, starts: np.ndarray, index: int) -> tuple[np.ndarray, ...]:
        """All values of a property, and how many each record has."""
        for field in self.fields[:index]:
            starts = stream.spans(starts, field)[2]
        return stream.field(starts, self.fields[index])


def read(source: Source) -> Contents:
    is_binary = _BINARY.search(source.content)
    content = source.content if is_binary else clean_text(source.content)
    if not clean_text(content[:_HEAD]).lstrip().lower().startswith(b"ply"):
        raise foreign("PLY", "it does not begin with 'ply'")
    if not (end := _END.search(content)):
        raise damaged("it has no 'end_header'")
    order, elements = _parse_header(lines(clean_text(content[: end.start()])))
    # Where lines end in CR alone, an LF after the last is the first byte of the data.
    body = content[end.end() - (end[1] + end[2] == b"\r\r\n") :]
    if not elements:
        raise without_surface()
    groups = [(e.length, e.fields, f"{e.name} records") for e in elements]
    if order:
        stream = Stream(body, order)
        starts = [stream.records(*group) for group in groups]
        stream.finish()
    else:
        rows = lines(re.sub(rb"comment.*", b"", body))
        while rows and re.match(_WORDS, rows[-1]) and len(rows) != sum(g[0] for g in groups):
            rows.pop()
        stream, starts = locate_text_records(rows, groups, ignored=_WORDS)
    vertices, blocks = None, []
    for element, at in zip(elements, starts, strict=True):
        if element.name != "vertex":
            blocks += _cells(stream, at, element)
        elif vertices is not None:
            raise unsupported("several elements 'vertex'")
        elif None not in (axes := [element.find(axis) for axis in "xyz"])[:2]:
            vertices = np.stack(
                [element.values(stream, at, k)[0] for k in axes if k is not None], 1
            )
    if not blocks:
        raise without_surface()
    if vertices is None:
        raise unsupported(
            "coordinates under other names than x, y and z of the element 'vertex'",
            "Rename them in its header.",
        )
    return vertices, blocks


def _cells(stream: Stream, starts: np.ndarray, element: _Element) -> Blocks:
    index, is_surface = element.find(*_CORNERS), element.name in ("face", "tristrips")
    if not is_surface and (index is None or re.search("edge|line", element.name)):
        return []
    if index is None and len(element.fields) > 1:
        raise unsupported(
            f"faces with the properties {', '.join(element.names)}",
            "In its header, name the list of corners 'vertex_indices'.",
        )
    nodes, sizes = element.values(stream, starts, index or 0)
    if not is_surface and np.any(sizes > 2):
        raise unsupported(f"cells in the element {element.name!r}")
    if element.name != "tristrips":
        return split_cells("polygon", nodes, None, sizes)
    nodes = np.insert(integers(nodes), np.cumsum(sizes), -1)  # -1 ends a strip
    sizes = np.diff(np.flatnonzero(nodes == -1), prepend=-1) - 1
    return split_cells("strip", nodes[nodes != -1], None, sizes)


def _parse_header(header: list[bytes]) -> tuple[str | None, list[_Element]]:
    order, elements = None, []
    for line in header:
        words = line.decode().split()
        match [word.lower() for word in words]:
            case ["format", name, *_] if name in _ORDERS:
                order = _ORDERS[name]
            case ["format", name, *_]:
                raise unsupported(f"the format {name!r}", "Save it as ASCII or plain binary PLY.")
            case ["element", name, count, *_] if count.isdecimal():
                elements.append(_Element(name, int(count), [], []))
            case ["property", "list", size, entry, _, *_] if elements:
                elements[-1].names.append(words[4])
                elements[-1].fields.append((_type(size), _type(entry)))
            case ["property", dtype, _, *_] if elements:
                elements[-1].names.append(words[2])
                elements[-1].fields.append((_type(dtype),))
            case ["format" | "element" | "property", *_]:
                raise damaged(f"its header has the line {line.decode()!r}")
    return order, [element for element in elements if element.fields]


def _type(name: str) -> str:
    if sized := re.fullmatch(r"(u?int|float)(8|16|32|64)", name):
        return f"{name[0]}{int(sized[2]) // 8}"
    if name not in _TYPES:
        raise unsupported(f"properties of type {name!r}", "Export it without those properties.")
    return _TYPES[name]
