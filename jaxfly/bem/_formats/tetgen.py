"""TetGen's .node file with its .ele or .face file. Any of the three can be named."""

import numpy as np

from .cells import Contents, block, resolve_labels
from .errors import Unreadable, check_count, check_room, unsupported
from .source import Source, read_source, split_name
from .text import Rows, clean_text, integers, lines


def read(source: Source) -> Contents:
    stem = split_name(source.path)[0]
    names = {split_name(path): path for path in sorted(source.path.parent.iterdir(), reverse=True)}
    paths = {s: names[stem, s] for s in (".node", ".ele", ".face") if (stem, s) in names}
    paths[source.suffix] = source.path
    if ".node" not in paths or len(paths) < 2:
        missing = f"{stem}.ele or {stem}.face" if ".node" in paths else f"{stem}.node"
        raise Unreadable(f"it needs {missing}", "Put that file in the same folder.")

    def table(suffix: str, what: str) -> tuple[list[int], Rows]:
        part = source if suffix == source.suffix else read_source(paths[suffix])
        first, *rest = lines(clean_text(part.content).replace(b",", b" ")) or [b"0"]
        header, what = list(map(int, first.split())), f"{what} in {part.path.name}"
        check_count(header[0], len(rest), what)
        return header, Rows(rest, what)

    header, nodes = table(".node", "nodes")
    if not header[0]:
        raise unsupported("its nodes in a .poly file", "Let TetGen write a .node file.")
    check_room(dimension := (header + [3])[1], 3, "dimensions")
    labelled = nodes.column(0), nodes.columns(1, 1 + dimension)
    if source.suffix == ".face" or ".ele" not in paths:
        header, rows = table(".face", "faces")
        faces = integers(rows.columns(1, 4))
        if np.all(_edge_counts(faces) <= 2):  # no inner walls
            return resolve_labels(*labelled, block("triangle", faces))
        if ".ele" not in paths:
            # `tetgen -f` lists the inner faces too, with the marker 0.
            outer = faces[rows.column(4) != 0] if any(header[1:2]) else faces
            is_closed = len(outer) and np.all(_edge_counts(outer) == 2)
            return resolve_labels(*labelled, block("triangle", outer if is_closed else faces))
    header, rows = table(".ele", "elements")
    kind, corners = ("triangle", 3) if (header + [4])[1] in (3, 6) else ("tetra", 4)
    return resolve_labels(*labelled, block(kind, rows.columns(1, 1 + corners)))


def _edge_counts(faces: np.ndarray) -> np.ndarray:
    edges = np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    return np.unique(edges, axis=0, return_counts=True)[1]
