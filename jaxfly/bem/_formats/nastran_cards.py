"""Splits Nastran's bulk data into cards, in small-field, large-field and free-field form.

A line has a name, 8 data fields and a continuation marker. In large-field form, which a `*` in
the name selects, it has 4 data fields. A line whose name is blank, or begins with `+` or `*`,
continues a card.
"""

import dataclasses
import pathlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from .errors import Unreadable, unsupported
from .source import Source, read_source
from .text import clean_text

_COMMENT = rb"(?m)\$.*|^[ \t]*(?:#|//).*"
_BEGIN_BULK = re.compile(r"^[ \t]*BEGIN[ \t]+BULK[ \t]*$", re.I | re.M)
_CEND = re.compile(r"^[ \t]*CEND\b", re.I | re.M)
_INCLUDE = re.compile(r"""^[ \t]*INCLUDE\b[ \t,]*('[^']*'|"[^"]*"|\S*)""", re.I | re.M)
_ENDDATA = re.compile(r"^[ \t]*ENDDATA", re.I | re.M)
_FREE_FIELD = re.compile(r"\s*[^\s,]*\s*,")
# After a comma, a free-field card may go on with a number at the start of the next line.
_WRAPPED = re.compile(r",[ \t]*\n\s*(?=[-.\d][^\s,]*[ \t]*(?:,|$))", re.M)
# Group 1 is the mantissa. The letter of an exponent may be left out before a sign, as in 1.-3.
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:(?:[ED]|(?=[-+]))([-+]?\d+))?")


@dataclasses.dataclass
class Card:
    """A bulk data entry. `fields` holds the data of all its lines, without names and markers."""

    name: str
    fields: list[str]

    def get_text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def read_integer(self, index: int, default: int | None = None) -> int:
        text = self.get_text(index)
        if not text and default is not None:
            return default
        if not text.removeprefix("+").isdecimal():
            raise self.refuse_field(index, "an integer")
        return int(text)

    def read_point(self, index: int) -> list[float]:
        """Three real numbers from `index` on. A blank one is zero."""
        point = []
        for k in range(index, index + 3):
            if not (number := _REAL.fullmatch(self.get_text(k) or "0")):
                raise self.refuse_field(k, "a number")
            point.append(float(f"{number[1]}E{number[2] or 0}"))
        return point

    def refuse_field(self, index: int, expected: str) -> Unreadable:
        text = self.get_text(index)
        return Unreadable(
            f"its card {self.name} {self.get_text(0)} has {repr(text) if text else 'nothing'} in "
            f"data field {index + 1}, where {expected} belongs",
            "Keep each field within its 8 or 16 columns, or separate the fields with commas.",
        )


class _Line(NamedTuple):
    name: str
    fields: list[str]
    marker: str  # without its + or *


def read_cards(source: Source) -> Iterator[Card]:
    """The cards of a file and of the files that it includes, in upper case."""
    text = _expand_includes(source, source.path.parent, {source.path.resolve()}).upper()
    if _BEGIN_BULK.search(text) and not _ENDDATA.search(text):
        raise Unreadable(
            "it has 'BEGIN BULK' but no 'ENDDATA', so cards may be missing",
            "If the file is complete, add the line ENDDATA at its end.",
        )
    if control_end := _CEND.search(text):  # BEGIN BULK may have been in an included file
        text = text[(_BEGIN_BULK.search(text) or control_end).end() :]
    text = _WRAPPED.sub(",", _BEGIN_BULK.sub("", text))
    return _join_lines([_split_line(line) for line in text.split("\n") if line.strip()])


def _expand_includes(source: Source, main_folder: pathlib.Path, seen: set[pathlib.Path]) -> str:
    """The bulk data with each INCLUDE replaced by its file, unless that was `seen` before."""

    def read_included(statement: re.Match[str]) -> str:
        pieces = statement[1].strip("'\"").split("\n")  # a long name goes on over several lines
        name = "".join(piece.strip() for piece in pieces).replace("\\", "/")
        paths = [folder / name for folder in (main_folder, source.path.parent)]
        path = next((path.resolve() for path in paths if path.is_file()), None)
        if path is None:
            raise Unreadable(
                f"its INCLUDE names the file {name!r}, which was not found",
                "Put that file in place, or export the model as one file.",
            )
        if path in seen:
            return ""
        seen.add(path)
        return _expand_includes(read_source(path), main_folder, seen).strip("\n")

    text = clean_text(source.content, _COMMENT).decode()
    if begin := _BEGIN_BULK.search(text):
        text = text[begin.start() :]
    if end := _ENDDATA.search(text):
        text = text[: end.end()]
    return _INCLUDE.sub(read_included, text)


def _split_line(line: str) -> _Line:
    if _FREE_FIELD.match(line):
        return _split_free_fields(line)
    line = line.expandtabs(8)
    name = line[:8].strip()
    width = 16 if "*" in name else 8
    fields = [line[start : start + width].strip() for start in range(8, 72, width)]
    return _Line(name, fields, line[72:80].strip().lstrip("+*"))


def _split_free_fields(line: str) -> _Line:
    name, *fields = (field.strip() for field in line.split(","))
    count = 4 if "*" in name else 8
    # A line may be shorter or longer than `count` fields, so a marker is also known by its looks.
    last = fields[-1]
    is_number = _REAL.fullmatch(last) is not None
    if len(fields) == count + 1:
        has_marker = not is_number or re.fullmatch(r"\+\d+", last) is not None
    else:
        has_marker = not is_number and last.startswith(("+", "*"))
    marker = fields.pop().lstrip("+*") if has_marker else ""
    return _Line(name, fields + [""] * (-len(fields) % count), marker)


def _is_continuation(line: _Line) -> bool:
    return not line.name or line.name[0] in "+*"


def _join_lines(lines: list[_Line]) -> Iterator[Card]:
    """A continuation follows its parent, unless its label matches the marker of another line."""
    markers = {line.marker for line in lines} - {""}
    cards: list[list[_Line]] = []
    displaced: dict[str, list[_Line]] = {}
    current: list[_Line] = []
    for line in lines:
        label = line.name.lstrip("+*")
        follows_parent = bool(current) and current[-1].marker == label
        if not _is_continuation(line):
            cards.append(current := [])
        elif label in markers and not follows_parent:
            current = displaced[label] = []
        current.append(line)
    for card in cards:
        while card[-1].marker in displaced:
            card += displaced.pop(card[-1].marker)
        yield _merge_fields(card)


def _merge_fields(lines: list[_Line]) -> Card:
    card = Card(lines[0].name.replace("*", "").strip(), [])
    for line in lines:
        # Read as small fields, the second half of a large-field line would lose digits.
        if len(card.fields) % 8 and "*" not in line.name and card.name.startswith(("GRID", "CORD")):
            raise unsupported(
                f"a small-field continuation in the large-field card {card.name} {card.fields[0]}",
                "Begin that continuation with '*'.",
            )
        card.fields += line.fields
    return card
