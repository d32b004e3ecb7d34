"""All other formats, which meshio reads.

meshio prints, exits, allocates what a file declares, and loops for ever on some files that are cut
short. So it runs in a process of its own, with limits on memory and time.
"""

import os
import pathlib
import re
import subprocess
import sys
import tempfile

import numpy as np

from .._extras import required
from .cells import Contents, block
from .errors import Unreadable, unsupported
from .source import Source
from .text import clean_text, decode_text

_WORKER = pathlib.Path(__file__).with_name("meshio_worker.py")
_SECONDS, _SECONDS_PER_BYTE = 30.0, 1e-5
_MEMORY, _MEMORY_PER_BYTE = 2**29, 100
_CONVERT = "Export it as STL, gmsh or Nastran, which jaxfly reads without meshio."
# Comments of the text formats. meshio takes some for the end of a block, and drops its rest.
_COMMENTS = {
    "abaqus": rb"(?m)^[ \t]*\*\*.*\n?",
    "avsucd": rb"(?m)^[ \t]*#.*\n?",
    "mdpa": rb"(?m)^[ \t]*//.*\n?|//.*",
    "permas": rb"(?m)^[ \t]*!.*\n?",
    "su2": rb"(?m)^[ \t]*%.*\n?|%.*",
    "tecplot": rb"(?m)^[ \t]*#.*\n?",
}
# Their binary forms hold control characters, and go to meshio as they are.
_TEXT_OR_BINARY = ("ansys", "flac3d", "ugrid", "wkt")
_HEAD = 2**20  # bytes in which a format shows itself
# Formats that share a suffix with a more common one, and the sign by which they are known.
_NAMESAKES = {
    ".dat": ("nastran", rb"(?im)^[ \t]*(BEGIN[ \t]+BULK|CEND\b|GRID[ \t,*]+\d|INCLUDE[ \t]+')"),
    ".inp": ("avsucd", rb"\A\s*\d+([ \t]+\d+){4}\s"),
    ".msh": ("ansys", rb"\A\s*\(\s*\d"),
}
# What meshio passes over without a word, though it changes the surface.
_AFTER = rb"\A(?>(?s:.*?)%s)(?s:.*?)%s"  # one pattern after another, in linear time
_MISREAD = {
    "abaqus": {
        "nodes after elements, as of a second part": (
            _AFTER % (rb"^\*ELEMENT\s*,", rb"^\*NODE\s*(,|$)")
        ),
        "several instances": _AFTER % (rb"^\*INSTANCE\b", rb"^\*INSTANCE\b"),
        "a moved instance or coordinate system": rb"^\*(INSTANCE|SYSTEM)\b.*\n[^*]*[1-9]",
        "generated nodes or elements": rb"^\*(NGEN|NFILL|NCOPY|NMAP|ELGEN|ELCOPY)\b",
        "a generated model": rb"^\*SYMMETRIC MODEL\b",
        "a mesh in another file": rb"^\*(IMPORT\b(?! CONTROLS)|(NODE|ELEMENT)\s*,.*INPUT\s*=)",
        "nodes in curved coordinates": rb"^\*NODE\s*,.*SYSTEM\s*=\s*[CS]",
    },
    "ansys": {"inner faces": rb"^[ \t]*\([23]?0?13\s*\(\s*(?!0\s)(\w+\s+){3}2\s"},
    "su2": {"several zones": _AFTER % (rb"^[ \t]*NDIME\b", rb"^[ \t]*NDIME\b")},
    "tecplot": {"several zones": _AFTER % (rb"^[ \t]*ZONE\b", rb"^[ \t]*ZONE\b")},
}
# The other files that hold part of a mesh.
_LINKS = {"abaqus": rb"(?i)INPUT\s*=\s*(.*\S)", "xdmf": rb">\s*([^<>:\n]+\.(?:h5|hdf5?|bin))\b"}


def find_namesake(source: Source) -> str | None:
    """The format of a file whose suffix usually names another."""
    name, sign = _NAMESAKES.get(source.suffix, (None, b""))
    return name if name and re.search(sign, clean_text(source.content[:_HEAD])) else None


def read(source: Source) -> Contents:
    meshio = required("meshio", f"Reading a {source.suffix} file")
    if source.suffix not in meshio.extension_to_filetypes:
        raise Unreadable(
            f"the suffix {source.suffix!r} names no known format",
            "Use .msh, .stl, .obj, .ply, .off, .vtk or another format of meshio.",
        )
    name = find_namesake(source) or meshio.extension_to_filetypes[source.suffix][0]
    content = source.content
    if name in _COMMENTS:
        content = clean_text(content, _COMMENTS[name])
    elif name in _TEXT_OR_BINARY and not re.search("[\0-\b]", text := decode_text(content)):
        content = text.encode()
    for feature, pattern in _MISREAD.get(name, {}).items():
        if found := re.search(pattern, content, re.I | re.M):
            line = content[content.rfind(b"\n", 0, found.end() - 1) + 1 :][:40].splitlines()[0]
            raise unsupported(f"{feature} (at {line.decode(errors='replace')!r})")
    with tempfile.TemporaryDirectory() as folder:
        # The whole name is kept, since UGRID's says how its bytes are laid out.
        stem = source.path.name.lower().rpartition(source.suffix)[0]
        copy, result = pathlib.Path(folder, stem + source.suffix), pathlib.Path(folder, "out.npz")
        if name == "xdmf" and source.path.suffix.lower() != ".gz":
            copy = source.path.absolute()  # its arrays are looked for beside it
        else:
            copy.write_bytes(content)
        _convert(source, _size(source, name), [str(copy), name, str(result)])
        with np.load(result) as arrays:
            cells = [(key.split()[1], arrays[key]) for key in arrays if key != "points"]
            vertices = arrays["points"]
    return vertices, [b for kind, nodes in cells for b in block(kind.rstrip("0123456789"), nodes)]


def _size(source: Source, name: str) -> int:
    """The bytes of a file and of those that it names."""
    links = set(re.findall(_LINKS[name], source.content)) if name in _LINKS else set()
    paths = [source.path.parent / link.decode(errors="replace") for link in links]
    return len(source.content) + sum(map(os.path.getsize, filter(os.path.isfile, paths)))


def _convert(source: Source, size: int, arguments: list[str]) -> None:
    seconds, memory = _SECONDS + _SECONDS_PER_BYTE * size, _MEMORY + _MEMORY_PER_BYTE * size
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-X", "utf8", _WORKER, *arguments, str(memory)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=seconds,
            cwd=source.path.parent,  # where included files are
            env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise Unreadable(f"meshio has not read it within {seconds:.0f} s", _CONVERT) from None
    if done.returncode:
        report = (done.stderr.decode(errors="replace").strip().splitlines() or ["a crash"])[-1]
        if "ModuleNotFoundError" in report:
            raise Unreadable(f"meshio lacks a package for it ({report})", "Install that package.")
        if "MemoryError" in report:
            raise Unreadable(
                f"meshio needs more than {memory:,} bytes for it ({report}), so it is highly "
                f"compressed or declares more than its {size:,} bytes can hold",
                _CONVERT,
            )
        # meshio fails alike on what it does not know and on what is broken.
        raise Unreadable(
            f"it is not in a form of {source.suffix} that meshio can read ({report}). It may use "
            "an element type or a feature that meshio lacks, or be incomplete",
            _CONVERT,
        )
