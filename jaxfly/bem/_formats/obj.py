"""Wavefront OBJ."""

import re

import numpy as np

from .cells import Contents, split_cells
from .errors import Unreadable, damaged, unsupported, without_surface
from .source import Source
from .text import Rows, clean_text, integers

# What cannot add to the surface: data of vertices, points and curves, groups, and appearance.
_SKIPPED = (
    rb"v[a-z]|[pl]|curv|cstype|deg|bmat|step|parm|trim|hole|scrv|sp|end|con|[gos]|mg|lod|bevel|"
    rb"use(?:mtl|map)|(?:mtl|map)lib|[cd]_interp|[cs]tech|(?:shadow|trace)_obj|"
    rb"newmtl|k[adse]|n[is]|t[fr]|d|illum|map_\w+"
)
# A backslash continues a statement, but a name may end in one too.
_STATEMENT = re.compile(
    rb"^[ \t]*(?:(?:%s)(?![a-z_])(?:.*\\[ \t]*\n(?![ \t]*(?:v|fo?|surf|call|csh)\s))*.*"
    rb"|([a-z_]+|\S+)(.*(?:\\[ \t]*\n.*)+|.*))" % _SKIPPED,
    re.M,
)


def read(source: Source) -> Contents:
    vertices: list[bytes] = []
    faces, seen = [], []
    for keyword, rest in _STATEMENT.findall(clean_text(source.content, rb"#.*").lower()):
        if keyword == b"v":
            vertices.append(rest.replace(b"\\", b" "))
        elif keyword in (b"f", b"fo"):
            faces.append(re.sub(rb"/\S*|\\", b" ", rest))
            seen.append(len(vertices))
        elif keyword == b"surf":
            raise unsupported("free-form surfaces ('surf')")
        elif keyword in (b"call", b"csh"):
            raise unsupported(f"the statement {keyword.decode()!r}")
        elif keyword and re.search(rb"(?:\s-?\d\S*){3}", rest):  # it could be a face or a vertex
            raise Unreadable(
                f"{keyword[:30].decode(errors='replace')!r} is no known statement of OBJ",
                "Remove those lines if they add nothing to the surface, or export it to STL.",
            )
    if not faces:
        raise without_surface()
    rows = Rows(faces, "faces")
    rows.require(3)
    if not (index := integers(rows.values[:])).all():
        raise damaged("a face names vertex 0, while OBJ counts from 1")
    # A negative index counts back from the vertices that come before its face.
    index += np.where(index < 0, np.repeat(seen, rows.widths), -1)
    return Rows(vertices, "vertices").columns(0, 3), split_cells(
        "polygon", index, None, rows.widths
    )
