"""Geomview's OFF, with its variants for colours, normals, textures and other dimensions."""

import re

import numpy as np

from .cells import Contents, split_cells
from .errors import damaged, foreign, unsupported
from .source import Source
from .stream import Field, Group, Stream, locate_text_records
from .text import clean_text, lines

_KEYWORD = rb"\s*(?:(?:ST)?[CN]{0,2}(4)?(n)?OFF)?(?(2)\s*(\d+))"
# The third count, of edges, is unused and may be missing.
_HEADER = re.compile(_KEYWORD + rb"\s*(\d+)\s+(\d+)(?:[ \t]+\d+|\s+\d+[ \t]*$)?", re.I | re.M)
_BINARY = re.compile(rb"(?:\s*#.*\n)*\s*OFF[ \t]+BINARY.*\n")
_LABEL = re.compile(rb"[ \t](?!nan|inf)[a-z].*", re.I)  # words after the numbers of a line
_NO_FACE = rb"(?!(\d+\s+){3}\d)"  # edges may follow the faces
_CORNERS: Field = ("i4", "i4")


def read(source: Source) -> Contents:
    if binary := _BINARY.match(source.content):
        stream = Stream(source.content, ">", binary.end())
        points, faces, _ = stream.header("i4", "i4", "i4")
        (vertices,) = stream.table(points, [("f4", 3)], "vertices")
        nodes, sizes = stream.field(
            stream.records(faces, [_CORNERS, ("i4", "f4")], "faces"), _CORNERS
        )
        return vertices, split_cells("polygon", nodes, None, sizes)
    if not (header := _HEADER.match(text := clean_text(source.content))):
        if variant := re.match(rb"\s*(\w+OFF[ \t]+BINARY)", text):
            raise unsupported(f"the form {variant[1].decode()!r}", "Save it as text.")
        if re.fullmatch(rb"\s*OFF[\s\d]*", text):
            raise damaged("it ends before its counts")
        raise foreign("OFF", "it does not begin with 'OFF' and its counts")
    if (dimension := int(header[3] or 3)) > 3:
        raise unsupported(f"{dimension} dimensions")
    points, faces, width = int(header[4]), int(header[5]), dimension + bool(header[1])
    rows = lines(_LABEL.sub(b"", text[header.end() :]))
    groups: list[Group] = [(points, [("f4",)] * width, "vertices"), (faces, [_CORNERS], "faces")]
    stream, (starts, face_starts) = locate_text_records(rows, groups, ignored=_NO_FACE)
    vertices = stream.view("f4")[starts[:, None] + np.arange(width)]
    nodes, sizes = stream.field(face_starts, _CORNERS)
    blocks = split_cells("polygon", nodes, None, sizes)
    return vertices[:, :-1] / vertices[:, -1:] if header[1] else vertices, blocks
