"""Reads arrays one after another, from text or from binary data."""

import contextlib
import re

import numpy as np
from jaxtyping import Int

from .errors import Unreadable, check_count, check_room, damaged
from .text import Numbers, integers

# The type of a value, or the types of the size and of the entries of a list.
Field = tuple[str] | tuple[str, str]
# How many records there are, their fields, and what they are called.
Group = tuple[int, list[Field], str]


class Stream:
    """Types are named as in NumPy. In text, each value takes one place whatever its type."""

    def __init__(self, data: bytes, order: str | None = None, position: int = 0):
        """`order` is "<" or ">" for binary data, and `None` for text."""
        self._data, self._order, self.position = data, order, position
        self._views: dict[str, np.ndarray] = {}
        self._numbers = Numbers(b"" if order else data)
        self.end = len(data) if order else len(self._numbers)
        self._last = "header"

    def size(self, dtype: str) -> int:
        return int(dtype[1:]) if self._order else 1

    def view(self, dtype: str) -> np.ndarray | Numbers:
        """The value that begins at each position."""
        if not self._order:
            return self._numbers
        if dtype not in self._views:
            length = max(0, self.end - self.size(dtype) + 1)
            self._views[dtype] = np.ndarray(length, self._order + dtype, self._data, strides=(1,))
        return self._views[dtype]

    def table(self, count: int, columns: list[tuple[str, int]], what: str) -> list[np.ndarray]:
        """Reads `count` rows, and gives an array for each type and width. Type "x1" is skipped."""
        stride = sum(self.size(dtype) * width for dtype, width in columns)
        check_room(count, (self.end - self.position) // stride, what)
        starts, arrays = self.position + stride * np.arange(count)[:, None], []
        for dtype, width in columns:
            if dtype != "x1":
                values = self.view(dtype)[starts + self.size(dtype) * np.arange(width)]
                arrays.append(values.astype(float) if dtype[0] == "f" else integers(values))
            starts = starts + self.size(dtype) * width
        self.position, self._last = self.position + count * stride, f"{count:,} {what}"
        return arrays

    def header(self, *dtypes: str) -> list[int]:
        if self.position + sum(map(self.size, dtypes)) > self.end:
            raise damaged("it ends where a count belongs")
        return [int(a[0, 0]) for a in self.table(1, [(d, 1) for d in dtypes], "header")]

    def finish(self) -> None:
        """To stop at the declared count would drop part of the surface. Padding may follow."""
        rest = self._data[self.position :].strip(b"\0\x1a \t\r\n") if self._order else True
        if rest and self.position < self.end:
            raise damaged(f"it holds more than the {self._last} that it declares")

    def records(self, count: int, fields: list[Field], what: str) -> Int[np.ndarray, " count"]:
        """Passes over records that may hold lists, and gives the position of each."""
        self._last = f"{count:,} {what}"
        # Records are mostly alike, and then their positions follow from the first one's.
        stride, sizes = self._measure_record(self.position, fields) if count else (0, [])
        if 0 < stride * count <= self.end - self.position:
            starts = self.position + stride * np.arange(count)
            with contextlib.suppress(Unreadable):  # a wrong guess can land on a skipped word
                if all(np.all(self.view(t)[starts + offset] == n) for t, offset, n in sizes):
                    self.position += stride * count
                    return starts
        found: list[int] = []
        while len(found) < count:
            if (end := self.position + self._measure_record(self.position, fields)[0]) > self.end:
                break
            found.append(self.position)
            self.position = end
        check_count(count, len(found), what)
        return np.array(found, int)

    def _measure_record(
        self, start: int, fields: list[Field]
    ) -> tuple[int, list[tuple[str, int, int]]]:
        """The length of a record, and the type, offset and value of each list's size."""
        length, sizes = 0, []
        for dtype, *entries in fields:
            offset, length = length, length + self.size(dtype)
            if entries and start + length <= self.end:
                if not 0 <= (size := self.view(dtype)[start + offset]) < np.inf:
                    raise damaged(f"{size:g} stands where the size of a list belongs")
                sizes.append((dtype, offset, int(size)))
                length += int(size) * self.size(entries[0])
        return length, sizes

    def spans(self, starts: Int[np.ndarray, " n"], field: Field) -> tuple[np.ndarray, ...]:
        """A field of each record: where its values start, how many they are, and where they end."""
        sizes = np.ones(len(starts), int)
        if len(field) == 2:
            # A size that is cut off or negative puts the end outside the data.
            inside = starts < self.end
            sizes[inside] = integers(self.view(field[0])[starts[inside]])
            sizes[(sizes < 0) | (sizes > self.end)] = self.end
            starts = starts + self.size(field[0])
        return starts, sizes, starts + self.size(field[-1]) * sizes

    def field(self, starts: Int[np.ndarray, " n"], field: Field) -> tuple[np.ndarray, np.ndarray]:
        """A field of each record: all values, and how many each has."""
        starts, sizes, _ = self.spans(starts, field)
        return self.view(field[-1])[runs(starts, sizes, self.size(field[-1]))], sizes


def locate_text_records(
    rows: list[bytes], groups: list[Group], ignored: bytes
) -> tuple[Stream, list[np.ndarray]]:
    """Where the records of each group start. Lines that match `ignored` may follow the last."""
    stream = Stream(b" ".join(rows))
    # With a line for each record, values that the header leaves out do no harm.
    bounds, starts, whole = np.cumsum([0, *map(len, map(bytes.split, rows))]), [], []
    for count, fields, _ in groups:
        ends, limits = bounds[:-1][:count], bounds[1:][:count]
        starts.append(ends)
        with contextlib.suppress(Unreadable):  # then lines are not records
            for field in fields:
                ends = stream.spans(ends, field)[2]
            whole.append(ends <= limits)
        bounds = bounds[len(limits) :]
    held = [int(lines.sum()) for lines in whole]
    extra = sum(not re.match(ignored, row) for row in rows[sum(map(len, starts)) :])
    if held == [count for count, _, _ in groups] and not extra:
        return stream, starts
    try:
        in_sequence = [stream.records(*group) for group in groups]
        stream.finish()
        return stream, in_sequence
    except Unreadable:
        # Undeclared values would count as records, so lines count better unless they are long.
        if len(whole) == len(groups) and len(b"".join(rows[:1]).split()) <= 4 * len(groups[0][1]):
            complete = np.concatenate(whole)
            if complete[:-1].all():
                held[-1] += extra
                for (count, _, what), found in zip(groups, held, strict=True):
                    check_count(count, found, what)
            elif len(complete) == sum(count for count, _, _ in groups) and not extra:
                k = next(k for k, lines in enumerate(whole) if not lines.all())
                sign = f"number {whole[k].argmin() + 1:,} of its {groups[k][2]} is incomplete"
                raise damaged(sign) from None
        raise


def runs(
    starts: Int[np.ndarray, " n"], sizes: Int[np.ndarray, " n"], steps: int | np.ndarray = 1
) -> Int[np.ndarray, " total"]:
    """Joins the arithmetic sequences with these starts, sizes and steps."""
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.repeat(starts, sizes) + within * np.repeat(np.broadcast_to(steps, len(sizes)), sizes)
