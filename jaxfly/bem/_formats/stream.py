"""Reads arrays one after another, from text or from binary data."""

import numpy as np
from jaxtyping import Int

from .errors import check_room
from .text import integers, numbers

# The type of a value, or the types of the size and of the entries of a list.
Field = tuple[str] | tuple[str, str]


class Stream:
    """Types are named as in NumPy. In text, each value takes one place whatever its type."""

    def __init__(self, data: bytes, order: str | None = None, position: int = 0):
        """`order` is "<" or ">" for binary data, and `None` for text."""
        self._data, self._order, self.position = data, order, position
        self._views: dict[str, np.ndarray] = {}
        self._numbers = np.zeros(0) if order else numbers(data)
        self.end = len(data) if order else len(self._numbers)

    def size(self, dtype: str) -> int:
        return int(dtype[1:]) if self._order else 1

    def view(self, dtype: str) -> np.ndarray:
        """The value that begins at each position."""
        if not self._order:
            return self._numbers
        if dtype not in self._views:
            length = max(0, self.end - self.size(dtype) + 1)
            self._views[dtype] = np.ndarray(length, self._order + dtype, self._data, strides=(1,))
        return self._views[dtype]

    def table(self, count: int, columns: list[tuple[str, int]], what: str) -> list[np.ndarray]:
        """Reads `count` rows, and gives an array for each type and width in `columns`."""
        stride = sum(self.size(dtype) * width for dtype, width in columns)
        check_room(count, (self.end - self.position) // stride, what)
        starts, arrays = self.position + stride * np.arange(count)[:, None], []
        for dtype, width in columns:
            values = self.view(dtype)[starts + self.size(dtype) * np.arange(width)]
            arrays.append(values.astype(float) if dtype[0] == "f" else integers(values))
            starts = starts + self.size(dtype) * width
        self.position += count * stride
        return arrays

    def header(self, *dtypes: str) -> list[int]:
        return [int(a[0, 0]) for a in self.table(1, [(d, 1) for d in dtypes], "more header")]

    def records(self, count: int, fields: list[Field], what: str) -> Int[np.ndarray, " count"]:
        """Passes over records that may hold lists, and gives the position of each."""
        least = sum(self.size(field[0]) for field in fields)
        check_room(count, (self.end - self.position) // max(least, 1), what)
        if not count:
            return np.zeros(0, int)
        # Records are mostly alike, and then their positions follow from the first one's.
        stride, sizes = self._measured(self.position, fields, what)
        starts = self.position + stride * np.arange(count)
        if self.position + stride * count <= self.end and all(
            np.all(self.view(dtype)[starts + offset] == size) for dtype, offset, size in sizes
        ):
            self.position += stride * count
            return starts
        for k in range(count):
            starts[k] = self.position
            self.position += self._measured(self.position, fields, what)[0]
        return starts

    def _measured(
        self, start: int, fields: list[Field], what: str
    ) -> tuple[int, list[tuple[str, int, int]]]:
        """The length of a record, and the type, offset and value of each list's size."""
        length, sizes = 0, []
        for dtype, *entries in fields:
            offset, length = length, length + self.size(dtype)
            room = self.end - start - length
            check_room(1, int(room >= 0), f"more of its {what}")
            for entry in entries:
                size = int(self.view(dtype)[start + offset])
                check_room(size, room // self.size(entry), f"entries for one of its {what}")
                sizes.append((dtype, offset, size))
                length += size * self.size(entry)
        return length, sizes

    def field(
        self, starts: Int[np.ndarray, " n"], field: Field
    ) -> tuple[np.ndarray, Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """A field of each record: all values, how many each has, and where its next field is."""
        sizes, step = np.ones(len(starts), int), self.size(field[-1])
        if len(field) == 2:
            sizes, starts = integers(self.view(field[0])[starts]), starts + self.size(field[0])
            check_room(int(sizes.sum()), self.end, "entries in lists")
        return self.view(field[-1])[runs(starts, sizes, step)], sizes, starts + step * sizes


def runs(
    starts: Int[np.ndarray, " n"], sizes: Int[np.ndarray, " n"], steps: int | np.ndarray = 1
) -> Int[np.ndarray, " total"]:
    """Joins the arithmetic sequences with these starts, sizes and steps."""
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.repeat(starts, sizes) + within * np.repeat(np.broadcast_to(steps, len(sizes)), sizes)
