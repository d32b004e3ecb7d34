"""The bytes of a file, within limits."""

import gzip
import io
import pathlib
import re
import zlib
from typing import NamedTuple

from .errors import Unreadable, damaged

# As binary STL, that is 43 million triangles.
SIZE_LIMIT = 2 * 2**30
# Valid files that often carry the name of the mesh they stand for.
_CONTAINERS = {
    "a ZIP archive": (rb"PK\x03\x04", "Unpack it first."),
    "compressed with bzip2": (rb"BZh\d1AY&SY", "Unpack it first."),
    "compressed with xz": (rb"\xfd7zXZ\x00", "Unpack it first."),
    "compressed with Zstandard": (rb"\x28\xb5\x2f\xfd", "Unpack it first."),
    "a Git LFS pointer": (rb"version \S+git-lfs", "Fetch the mesh with `git lfs pull`."),
}


class Source(NamedTuple):
    path: pathlib.Path
    suffix: str  # in lower case, without .gz
    content: bytes


def read_source(path: pathlib.Path) -> Source:
    if (size := path.stat().st_size) > SIZE_LIMIT:
        raise Unreadable(
            f"its {size:,} bytes exceed the limit of {SIZE_LIMIT:,}",
            "Export only its surface, or pass its arrays to `Mesh`.",
        )
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b\x08"):
        content = _decompress_gzip(content)
    for container, (signature, cure) in _CONTAINERS.items():
        if re.match(signature, content):
            raise Unreadable(f"it is {container}", cure)
    if not content or content.isspace():
        raise Unreadable("it is empty")
    return Source(path, split_name(path)[1], content)


def split_name(path: pathlib.Path) -> tuple[str, str]:
    """The stem, and the suffix that names the format."""
    bare = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    return bare.stem, bare.suffix.lower()


def check_unpacked(size: int, packed: int) -> None:
    """Meshes shrink about tenfold, so far more than that is no mesh."""
    if size > (limit := min(SIZE_LIMIT, 2**24 + 200 * packed)):
        raise Unreadable(
            f"it unpacks to {size:,} bytes or more, over the limit of {limit:,} for a file of "
            f"{packed:,}",
            "If it is sound, save it without compression.",
        )


def _decompress_gzip(packed: bytes) -> bytes:
    # The first pass keeps nothing, so a file over the limit costs no memory.
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
            while stream.read(2**20):
                check_unpacked(stream.tell(), len(packed))
        return gzip.decompress(packed)
    except (EOFError, OSError, zlib.error) as error:
        raise damaged(f"gzip cannot unpack it ({error})") from None
