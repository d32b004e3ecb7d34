"""STL, as text or binary."""

import re

import numpy as np

from .cells import Contents, split_cells
from .errors import check_count, check_room, damaged, foreign
from .source import Source
from .text import COMMENT, Rows, clean_text, decode_text

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_HEADER = 84


def read(source: Source) -> Contents:
    content = source.content
    count = int.from_bytes(content[80:_HEADER], "little")
    # The first word decides nothing: binary files begin with "solid" too.
    if len(content) != _HEADER + count * _FACET.itemsize:
        text = decode_text(content).rstrip("\0")
        if "\0" not in text or "endloop" in text.lower():
            return _text(clean_text(content, COMMENT + rb"|;.*").lower())
    return _binary(content, count)


def _binary(content: bytes, count: int) -> Contents:
    room, odd = divmod(max(0, len(content) - _HEADER), _FACET.itemsize)
    check_room(count, room, "triangles")
    if not count and not odd:  # a writer that streams cannot go back to fill in the count
        count = room
    # Padding is one repeated byte, or text. Anything else may be more triangles.
    tail = content[_HEADER + count * _FACET.itemsize :]
    if tail.strip(tail[:1]) and re.search(rb"[^\s -~]", tail.strip(b"\0")):
        check_count(count, room, "triangles")
    vertices = np.frombuffer(content, _FACET, count, _HEADER)["corners"].reshape(-1, 3)
    return vertices, [("polygon", np.arange(3 * count).reshape(-1, 3))]


def _text(text: bytes) -> Contents:
    if not text.lstrip().startswith(b"solid"):
        raise foreign("STL", "it does not begin with 'solid'")
    text = re.sub(rb"end[ \t]+(?=loop|solid)", b"end", text)
    # Names can hold any keyword.
    *loops, tail = re.sub(rb"solid(?!.*endloop).*", b"solid", text).split(b"endloop")
    if not re.search(rb"endsolid(?!.*(solid|facet))", tail, re.S):
        raise damaged("it does not end with 'endsolid'")
    if b"vertex" in tail:
        raise damaged("its last facet has no 'endloop'")
    loops = [loop.partition(b"vertex")[2] for loop in loops]
    sizes = np.array([loop.count(b"vertex") + 1 for loop in loops], int)
    rows = Rows([loop.replace(b"vertex", b" ") for loop in loops], "facets")
    rows.require(3 * np.maximum(sizes, 3))
    vertices = rows.values[:]
    if np.any(long := rows.widths > 3 * sizes):
        raise damaged(f"number {long.argmax() + 1:,} of its facets has too many coordinates")
    return vertices.reshape(-1, 3), split_cells("polygon", np.arange(sizes.sum()), None, sizes)
