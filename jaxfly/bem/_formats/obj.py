"""Wavefront OBJ."""

import re

import numpy as np

from .cells import Contents, ragged
from .errors import damaged, foreign, unsupported
from .source import Source
from .text import Rows, integers, plain

# A backslash continues a statement. Only these are joined, as a name may end in one too.
_STATEMENT = re.compile(rb"^[ \t]*(v|f|fo|surf)(?![a-z_])(.*(?:\\[ \t]*\n.*)+|.*)", re.M)


def read(source: Source) -> Contents:
    vertices: list[bytes] = []
    faces, seen = [], []
    for keyword, rest in _STATEMENT.findall(plain(source.content, rb"#.*").lower()):
        if keyword == b"surf":
            raise unsupported("free-form surfaces")
        if keyword == b"v":
            vertices.append(rest.replace(b"\\", b" "))
        else:
            faces.append(re.sub(rb"/\S*|\\", b" ", rest))
            seen.append(len(vertices))
    if not faces:
        raise foreign("OBJ", "it has no faces")
    rows = Rows(faces, "faces")
    rows.require(3)
    if not (index := integers(rows.values)).all():
        raise damaged("a face names vertex 0, while OBJ counts from 1")
    # A negative index counts back from the vertices that come before its face.
    index += np.where(index < 0, np.repeat(seen, rows.widths), -1)
    return Rows(vertices, "vertices").columns(0, 3), ragged("polygon", index, None, rows.widths)
