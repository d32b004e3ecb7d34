"""VTK's XML formats .vtu and .vtp, with any number of pieces."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .cells import Blocks, Contents, shift_indices, split_cells
from .errors import Unreadable, check_count, check_room, damaged, foreign, unsupported
from .source import Source, check_unpacked
from .stream import Stream
from .text import Numbers, decode_text, integers
from .vtk_cells import split_typed_cells

_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")


def read(source: Source) -> Contents:
    document = _Document(source)
    vertices, blocks, before = [np.zeros((0, 3))], [], 0
    for piece in document.root.iterfind("*/Piece"):
        count, cells = int(piece.get("NumberOfPoints", 0)), _cells(document, piece)
        if not count and not cells:
            continue
        points = document.array(piece, "Points/DataArray")
        width = 2 if piece.find("Points/*[@NumberOfComponents='2']") is not None else 3
        check_count(count, len(points) // width, "points")
        vertices.append(np.pad(points.reshape(count, width), [(0, 0), (0, 3 - width)]))
        if any(nodes.min() < 0 or nodes.max() >= count for _, nodes in cells):
            raise damaged(f"a cell names a point that is not among the {count:,} of its piece")
        blocks += shift_indices(cells, before)
        before += count
    return np.concatenate(vertices), blocks


def _cells(document: "_Document", piece: ElementTree.Element) -> Blocks:
    blocks = []
    for tag, kind in (("Cells", None), ("Polys", "polygon"), ("Strips", "strip")):
        count, path = int(piece.get(f"NumberOf{tag}", 0)), f"{tag}/*[@Name='offsets']"
        # Cells that the piece does not declare are a surplus. Empty binary arrays vary in form.
        listed = path + "[@format='ascii']" * (f"NumberOf{tag}" in piece.attrib)
        if count or piece.find(listed) is not None:
            ends = integers(document.array(piece, path))
            check_count(count, len(ends), "cells")
            nodes = document.array(piece, f"{tag}/*[@Name='connectivity']")
            sizes = np.diff(ends, prepend=0)
            if kind:
                blocks += split_cells(kind, nodes, None, sizes)
            else:
                codes = integers(document.array(piece, "Cells/*[@Name='types']"))
                blocks += split_typed_cells(codes, nodes, sizes)
    return blocks


class _Document:
    def __init__(self, source: Source):
        found = _APPENDED.search(source.content)
        self._is_raw = found is not None and b"raw" in found[1]
        content = source.content if self._is_raw else decode_text(source.content).encode()
        self._appended = b""
        if found := _APPENDED.search(content):  # raw bytes are not XML
            self._appended = content[found.end() :]
            content = content[: found.start()] + b"</VTKFile>"
        try:
            # As text, so that the encoding that it declares does not matter.
            self.root = ElementTree.fromstring(decode_text(content).lstrip())
        except ElementTree.ParseError as error:
            if re.search(rb"<\?xml|<VTKFile", content):
                raise damaged(f"its XML is not well formed ({error})") from None
            raise foreign(source.suffix, "it is not XML") from None
        if self.root.tag != "VTKFile":
            raise foreign(source.suffix, "it has no 'VTKFile'")
        if (dataset := self.root.get("type")) not in ("UnstructuredGrid", "PolyData"):
            raise unsupported(f"a dataset of type {dataset!r}")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._count = _type(self.root.get("header_type", "UInt32"))
        self._packed, self._unpacked = source.path.stat().st_size, 0

    def array(self, piece: ElementTree.Element, path: str) -> np.ndarray:
        if (element := piece.find(path)) is None:
            raise damaged(f"a piece lacks {path}")
        text = " ".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if (form := element.get("format", "ascii")) == "ascii":
            return Numbers(text)[:]
        if form == "appended":
            start = int(element.attrib["offset"])
            offsets = [int(e.attrib["offset"]) for e in self.root.iterfind(".//*[@offset]")]
            text = self._appended[start : min((o for o in offsets if o > start), default=None)]
        if not (form == "appended" and self._is_raw):
            # A header may be encoded apart from its data, and then has its own padding.
            parts = re.findall(rb"[^=]+=*", text.partition(b"<")[0])
            text = b"".join(map(base64.b64decode, parts))
        return np.frombuffer(self._payload(text), self._order + _type(element.attrib["type"]))

    def _payload(self, data: bytes) -> bytes:
        stream = Stream(data, self._order)
        if not (compressor := self.root.get("compressor")):
            (size,) = stream.header(self._count)
            check_room(size, len(data) - stream.position, "bytes in an array")
            return data[stream.position : stream.position + size]
        if compressor not in _UNPACKERS:
            raise Unreadable(f"it is packed by {compressor}", "Save it with ZLib or LZMA.")
        count, full, last = stream.header(*[self._count] * 3)
        lengths = stream.table(count, [(self._count, 1)], "packed blocks")[0][:, 0].tolist()
        self._unpacked += max(count - 1, 0) * full + (last or full)
        check_unpacked(self._unpacked, self._packed)
        parts, start = [], stream.position
        for k, length in enumerate(lengths, 1):
            size = last if k == count and last else full
            try:
                part = _UNPACKERS[compressor]().decompress(data[start : start + length], size + 1)
            except (lzma.LZMAError, zlib.error) as error:
                raise damaged(f"an array cannot be unpacked ({error})") from None
            check_count(size, len(part), "bytes in a packed block")
            parts.append(part)
            start += length
        return b"".join(parts)


def _type(name: str) -> str:
    if not re.fullmatch(r"(u?int|float)(8|16|32|64)", name.lower()):
        raise unsupported(f"an array of type {name!r}", "Save it with the data mode ASCII.")
    dtype = np.dtype(name.lower())
    return f"{dtype.kind}{dtype.itemsize}"
