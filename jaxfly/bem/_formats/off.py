"""Geomview's OFF, with its variants for colours, normals, textures and other dimensions."""

import re

import numpy as np

from .cells import Blocks, Contents, ragged
from .errors import check_count, foreign, unsupported
from .source import Source
from .stream import Field, Stream
from .text import Rows, lines, plain

_KEYWORD = rb"\s*(?:(?:ST)?[CN]{0,2}(4)?(n)?OFF)?(?(2)\s*(\d+))"
# The third count, of edges, is unused and may be missing.
_HEADER = re.compile(_KEYWORD + rb"\s*(\d+)\s+(\d+)(?:[ \t]+\d+|\s+\d+[ \t]*$)?", re.I | re.M)
_BINARY = re.compile(rb"(?:\s*#.*\n)*\s*OFF[ \t]+BINARY.*\n")
_LABEL = re.compile(rb"[ \t](?!nan|inf)[a-z].*", re.I)  # words after the numbers of a line
_CORNERS: Field = ("i4", "i4")


def read(source: Source) -> Contents:
    if binary := _BINARY.match(source.content):
        stream = Stream(source.content, ">", binary.end())
        points, faces, _ = stream.header("i4", "i4", "i4")
        return _in_sequence(stream, points, 3, faces, [_CORNERS, ("i4", "f4")])
    if not (header := _HEADER.match(text := plain(source.content))):
        raise foreign("OFF", "it does not begin with 'OFF' and its counts")
    if (dimension := int(header[3] or 3)) > 3:
        raise unsupported(f"{dimension} dimensions")
    points, faces, width = int(header[4]), int(header[5]), dimension + bool(header[1])
    rows = lines(_LABEL.sub(b"", text[header.end() :]))
    if _is_free_form(rows, points, width, faces):
        stream = Stream(b" ".join(rows))
        vertices, blocks = _in_sequence(stream, points, width, faces, [_CORNERS])
        check_count(stream.position, stream.end, "numbers")
    else:
        # Edges may follow the faces.
        surplus = [row for row in rows[points + faces :] if re.match(rb"(\d+\s+){3}\d", row)]
        check_count(faces, faces + len(surplus), "faces")
        vertices = Rows(rows[:points], "vertices").columns(0, width)
        blocks = ragged("polygon", *Rows(rows[points : points + faces], "faces").lists(0))
    return vertices[:, :-1] / vertices[:, -1:] if header[1] else vertices, blocks


def _is_free_form(rows: list[bytes], points: int, width: int, faces: int) -> bool:
    """Whether lines break elsewhere than after each vertex and face, which rules out colours."""
    if len(rows) < points + faces or any(len(row.split()) < width for row in rows[:points]):
        return True
    return any(len(words) <= float(words[0]) for words in map(bytes.split, rows[points:][:faces]))


def _in_sequence(
    stream: Stream, points: int, width: int, faces: int, fields: list[Field]
) -> tuple[np.ndarray, Blocks]:
    (vertices,) = stream.table(points, [("f4", width)], "vertices")
    nodes, sizes, _ = stream.field(stream.records(faces, fields, "faces"), _CORNERS)
    return vertices, ragged("polygon", nodes, None, sizes)
