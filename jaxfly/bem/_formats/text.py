"""Text in any encoding and layout, and the numbers in it."""

import json
import math
import re

import numpy as np
from jaxtyping import Float, Int

from .errors import Unreadable, damaged

# Neither mark can be part of a number, so both are safe in formats that define no comments.
COMMENT = rb"#.*|//.*"
_SPACE = re.compile(rb"\s|\Z")
_UNUSUAL_SPACE = re.compile("[\x85\xa0\u2000-\u200b\u202f\u3000\ufeff]")


def decode_text(content: bytes) -> str:
    """Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    Other code pages differ from UTF-8 only in names and comments, so nothing of the mesh is lost.
    """
    return content.decode(json.detect_encoding(content), errors="replace")


def clean_text(content: bytes, comment: bytes = COMMENT) -> bytes:
    """The text with plain spaces and line ends, and no comments."""
    text = decode_text(content).rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():  # saves a pass over most files
        text = _UNUSUAL_SPACE.sub(" ", text)
    return re.sub(comment, b"", normalise_nans(text.encode()))


def normalise_nans(text: bytes) -> bytes:
    """Windows prints `nan(ind)`, or `1.#IND00` and the like, where `#` begins no comment."""
    text = re.sub(rb"1\.#[IJQRS][A-Z\d]*(?:e[-+]\d+)?\b", b"nan", text)
    return re.sub(rb"nan\(\w*\)", b"nan", text)


def lines(text: bytes) -> list[bytes]:
    """The lines that are not blank, stripped."""
    return list(filter(None, map(bytes.strip, text.splitlines())))


class Numbers:
    """The words of a text. One that is no number is refused only when it is asked for."""

    def __init__(self, text: bytes):
        parts, start = [np.zeros(0)], 0
        while start < len(text):  # in pieces, as a list of words is ten times the size of the text
            space = _SPACE.search(text, start + 2**20)
            end = space.end() if space else len(text)
            words, start = text[start:end].split(), end
            try:
                parts.append(np.fromiter(map(float, words), float))
            except ValueError:
                parts.append(np.fromiter(map(_number, words), float))
        self._text, self._values = text, np.concatenate(parts)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, index: int | slice | np.ndarray) -> Float[np.ndarray, "..."]:
        values = self._values[index]
        if np.isnan(values).any():
            words = np.array(self._text.split(), object)[index]
            for word in np.extract(np.isnan(values), np.array(words, object)):
                sign = f"{word[:30].decode(errors='replace')!r} stands where a number belongs"
                if re.fullmatch(rb"[-+\d]+,[-+\deE]+", word):
                    cure = "Export it with decimal points, and spaces between numbers."
                    raise Unreadable(sign, cure)
                if word.lower().lstrip(b"+-") != b"nan":
                    raise damaged(sign)
        return values


def _number(word: bytes) -> float:
    try:
        return float(word.lower().replace(b"d", b"e"))  # Fortran's exponent
    except ValueError:
        return math.nan


def integers(values: np.ndarray) -> Int[np.ndarray, "..."]:
    whole = values.astype(np.int64)
    if np.any(wrong := whole != values):
        raise damaged(f"{values[wrong][0]} stands where an index or a count belongs")
    return whole


class Rows:
    """Lines of numbers, which may differ in length."""

    def __init__(self, rows: list[bytes], what: str):
        self.what, self.values = what, Numbers(b" ".join(rows))
        self.widths = np.fromiter(map(len, map(bytes.split, rows)), np.int64)
        self.starts = np.cumsum(self.widths) - self.widths

    def require(self, widths: int | Int[np.ndarray, " n"]) -> None:
        if np.any(short := self.widths < widths):
            raise damaged(f"number {short.argmax() + 1:,} of its {self.what} is incomplete")

    def columns(self, first: int, end: int) -> Float[np.ndarray, "n columns"]:
        self.require(end)
        return self.values[self.starts[:, None] + np.arange(first, end)]

    def column(self, index: int) -> Int[np.ndarray, " n"]:
        return integers(self.columns(index, index + 1)[:, 0])

    def lists(self, index: int) -> tuple[Numbers, np.ndarray, np.ndarray]:
        """The values, and the starts and sizes of the lists whose size is in a column."""
        sizes = self.column(index)
        self.require(index + 1 + sizes)
        return self.values, self.starts + index + 1, sizes


def sections(text: bytes) -> list[tuple[str, bytes]]:
    """Each word that begins a line, in lower case, with what follows up to the next such word."""
    parts = re.split(rb"\n[ \t]*(?!nan\b|inf\b)([a-z]\w*)", b"\n" + text.lower())
    return list(zip(map(bytes.decode, parts[1::2]), parts[2::2], strict=True))
