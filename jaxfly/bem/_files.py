"""Reads meshes: STL, OBJ, PLY and OFF with trimesh, and all else with meshio.

Both libraries return part of a mesh for some damaged files, so what a file declares is checked.
"""

import codecs
import contextlib
import io
import os
import pathlib
import re
import tempfile
import warnings
from typing import Any

import numpy as np

from .._toolkit import checks
from ._extras import required
from ._mesh import Mesh

_BY_TRIMESH = (".stl", ".obj", ".ply", ".off")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The corners of each face of a cell, in meshio's order. Curved cells list their corners first.
_SURFACES = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2, 3]]}
_VOLUMES = {
    "tetra": [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]],
    "pyramid": [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7],
    ],
}  # fmt: skip


def load_mesh(path: str | os.PathLike, *, scale: float = 1.0) -> Mesh:
    """Reads a surface from a gmsh, STL, OBJ, PLY or OFF file, or any other that meshio knows.

    Quadrilaterals are split, and a volume mesh gives its boundary. The result is
    `Mesh.repaired()`, so its numbering may differ from the file's.

    Args:
        path: The file. Its suffix, in either case, names the format.
        scale: Multiplies the coordinates: `1e-3` turns millimetres into metres.

    Raises:
        ValueError: If the file is truncated, of another format, or holds no surface.
    """
    path, scale = pathlib.Path(path), checks.positive(scale, "scale", "1e-3")
    content, suffix = path.read_bytes(), path.suffix.lower()
    library = required("trimesh" if suffix in _BY_TRIMESH else "meshio", "`load_mesh`")
    try:
        if not content.strip():
            raise _Unreadable("it is empty")
        content = _plain(content, suffix)
        read = _by_trimesh if suffix in _BY_TRIMESH else _by_meshio
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            vertices, triangles = read(library, content, suffix)
        if not len(triangles):
            raise _Unreadable("it holds no triangles, quadrilaterals or volume cells")
        if np.shape(vertices)[1:] == (2,):
            vertices = np.pad(vertices, [(0, 0), (0, 1)])
        return Mesh(scale * np.asarray(vertices, float), triangles).repaired()
    except _Unreadable as error:
        raise ValueError(f"Cannot read the mesh {str(path)!r}: {error}.") from None
    except Exception as error:  # the readers fail in many ways on a damaged file
        raise ValueError(
            f"Cannot read the mesh {str(path)!r}: it is truncated, damaged or no {suffix} file "
            f"({type(error).__name__}: {error}). Export it again."
        ) from error


class _Unreadable(Exception):
    """The cause, as a clause."""


def _is_binary_stl(content: bytes) -> bool:
    return len(content) == 84 + 50 * int.from_bytes(content[80:84], "little")


def _plain(content: bytes, suffix: str) -> bytes:
    """Text as UTF-8 with plain line ends and no padding. Binary content is left alone."""
    if suffix == ".stl" and _is_binary_stl(content):
        return content
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            content = content.decode(encoding).encode()
            break
    if b"\0" in content or suffix not in (*_BY_TRIMESH, ".msh"):
        return content
    # Only names and comments can be in a legacy code page.
    text = content.decode(errors="replace").replace("\xa0", " ").rstrip("\x1a")
    lines = (" ".join(line.split()) for line in re.split("[\r\n]+", text))
    return "".join(line + "\n" for line in lines if line).encode()


def _by_trimesh(trimesh: Any, content: bytes, suffix: str) -> tuple[np.ndarray, np.ndarray]:
    declared = _declared_faces(content, suffix)
    if suffix == ".obj":  # materials and texture coordinates would split the surface
        lines = re.findall(rb"^[vf] [^#\n]*", content.replace(b"\\\n", b" "), re.M)
        content = re.sub(rb"/\S*", b"", b"\n".join(lines)) + b"\n"
    scene = trimesh.load_scene(io.BytesIO(content), suffix[1:], process=False, skip_materials=True)
    parts = [part for part in scene.geometry.values() if hasattr(part, "faces")]
    vertices, triangles = np.zeros((0, 3)), np.zeros((0, 3), int)
    for part in parts:
        triangles = np.concatenate([triangles, np.reshape(part.faces, (-1, 3)) + len(vertices)])
        vertices = np.concatenate([vertices, part.vertices])
    if len(triangles) < declared:
        raise _Unreadable(
            f"it is truncated or damaged, as only {len(triangles)} of {declared} faces can be read"
        )
    return vertices, triangles


def _declared_faces(content: bytes, suffix: str) -> int:
    """Checks the frame of the file, and gives the least number of triangles that it must yield."""
    if suffix == ".stl":
        if _is_binary_stl(content):
            return (len(content) - 84) // 50
        if b"\0" in content:
            raise _Unreadable(
                f"it is truncated or no STL file, as its {len(content)} bytes do not fit the "
                "number of triangles in its header"
            )
        if not content.lower().startswith(b"solid"):
            raise _Unreadable("it is no STL file, as it does not begin with 'solid'")
        if not content.splitlines()[-1].lower().startswith(b"endsolid"):
            raise _Unreadable("it is truncated, as it does not end with 'endsolid'")
        return content.lower().count(b"endfacet")
    if suffix == ".ply":
        if content[:3].lower() != b"ply":
            raise _Unreadable("it is no PLY file, as it does not begin with 'ply'")
        header, _, body = content.partition(b"end_header\n")
        counts = {k: int(n) for k, n in re.findall(rb"element (\w+) (\d+)", header)}
        if b"format ascii" in header:
            rows = body.splitlines()
            first = sum(list(counts.values())[: [*counts, b"face"].index(b"face")])
            _check_faces(rows[first:], counts.get(b"face", 0))
        return counts.get(b"face", 0)
    if suffix == ".off":
        bare = re.sub(rb"#.*", b"", content)
        if not (found := re.match(rb"\s*C?N?OFF\s*(\d+) (\d+).*\n", bare)):
            raise _Unreadable("it is no OFF file, as it does not begin with 'OFF' and its counts")
        rows = [row for row in bare[found.end() :].splitlines() if row.strip()]
        _check_faces(rows[int(found[1]) :], int(found[2]))
        return int(found[2])
    sizes = [
        len(face.split())
        for face in re.findall(rb"^f\b([^#\n]*)", content.replace(b"\\\n", b" "), re.M)
    ]
    if not sizes:
        raise _Unreadable("it is truncated or no OBJ file, as it has no faces")
    if min(sizes) < 3:
        raise _Unreadable("it is truncated or damaged, as a face has fewer than 3 corners")
    return sum(sizes) - 2 * len(sizes)


def _check_faces(rows: list[bytes], declared: int) -> None:
    """Each row begins with its number of corners."""
    whole = sum(len(words) > int(words[0]) for words in map(bytes.split, rows[:declared]))
    if whole < declared:
        raise _Unreadable(f"it is truncated, as it has {whole} of its {declared} faces")


def _by_meshio(meshio: Any, content: bytes, suffix: str) -> tuple[np.ndarray, np.ndarray]:
    if suffix not in meshio.extension_to_filetypes:
        raise _Unreadable(
            f"the suffix {suffix!r} names no known format. Use .msh, .stl, .obj, .ply, .off or "
            "another format of meshio"
        )
    if suffix == ".msh":
        if b"$MeshFormat" not in content[:4096]:
            raise _Unreadable("it is no gmsh file, as it does not begin with '$MeshFormat'")
        if b"$EndElements" not in content:
            raise _Unreadable("it is truncated, as it has no '$EndElements'")
    # meshio reads only from disk, and exits the interpreter if no reader succeeds.
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        (copy := pathlib.Path(folder, "mesh" + suffix)).write_bytes(content)
        try:
            mesh = meshio.read(copy, "gmsh" if suffix == ".msh" else None)
        except SystemExit:
            raise _Unreadable(f"it is truncated, damaged or no {suffix} file") from None
    blocks = [(block.type.rstrip("0123456789"), block.data) for block in mesh.cells]
    solid = any(kind in _VOLUMES for kind, _ in blocks)
    table, triangles = _VOLUMES if solid else _SURFACES, []
    faces = [data[:, face] for kind, data in blocks for face in table.get(kind, [])]
    for size in (3, 4):
        some = np.concatenate([np.zeros((0, size), int), *(f for f in faces if f.shape[1] == size)])
        if solid:  # faces between two cells are inside
            _, first, count = np.unique(np.sort(some), True, False, True, axis=0)
            some = some[np.sort(first[count == 1])]
        triangles += [some[:, [0, k, k + 1]] for k in range(1, size - 1)]
    return mesh.points, np.concatenate(triangles).astype(int)
