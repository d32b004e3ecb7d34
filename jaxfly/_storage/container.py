"""The file: NumPy's `.npz` without compression, with a JSON header and a checksum."""

import contextlib
import hashlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

FORMAT = 4
HEADER = "header"
# The archive's comment, which ends the file: this, and the SHA-256 of all bytes before that.
MARK, DIGITS = b"sha256:", 64


class Damaged(ValueError):
    """The message completes "The file ... cannot be loaded:"."""


class Unfit(ValueError):
    """The file is sound, but the arguments or JAX's settings do not fit it."""


def write(path: Path, content: dict, arrays: Sequence[np.ndarray]) -> None:
    """Whole or not at all: the file that was there stays until the new one is on the disk."""
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its folder does not exist. Make it first.")
    header = json.dumps(
        {"jaxfly": "operator", "format": FORMAT} | content, allow_nan=False
    ).encode()
    members = {HEADER: np.frombuffer(header, np.uint8)} | {str(k): v for k, v in enumerate(arrays)}
    draft = path.with_name(f".jaxfly-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "x+b") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.comment = MARK + b"0" * DIGITS
                for name, array in members.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, array, allow_pickle=False)
            file.write(_checksum(file))
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _checksum(file: IO[bytes]) -> bytes:
    """Leaves the file at the place where the result belongs."""
    left, digest = file.seek(0, io.SEEK_END) - DIGITS, hashlib.sha256()
    file.seek(0)
    while left > 0 and (chunk := file.read(min(left, 1 << 22))):
        digest.update(chunk)
        left -= len(chunk)
    return digest.hexdigest().encode()


def read(file: IO[bytes]) -> tuple[dict, dict[str, np.ndarray]]:
    """The header, and the arrays by name."""
    size = file.seek(0, io.SEEK_END)
    try:
        with zipfile.ZipFile(file) as archive:
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            if HEADER not in members:
                raise Damaged("it is an archive, but not one that `jaxfly.save` wrote.")
            if sum(info.file_size for info in members.values()) > size:
                raise Damaged("it declares more data than its size can hold, or is compressed.")
            header = _header(_array(archive, members.pop(HEADER)))
            # An archive that NumPy has written anew has no comment, only its CRCs.
            if archive.comment and archive.comment != MARK + _checksum(file):
                raise Damaged("its checksum does not match, so it is damaged. Save it again.")
            return header, {name: _array(archive, info) for name, info in members.items()}
    except Damaged:
        raise
    except Exception as error:  # the parsers have many ways to fail on damaged bytes
        raise Damaged(f"it is cut short or damaged ({error}). Save it again.") from error


def _header(text: np.ndarray) -> dict:
    header = json.loads(text.tobytes())
    if not isinstance(header, dict) or header.get("jaxfly") != "operator":
        raise Damaged("it is an archive, but not one that `jaxfly.save` wrote.")
    if header["format"] not in range(1, FORMAT + 1):
        raise Damaged(
            f"it has format {header['format']!r:.20}, and this version reads up to format "
            f"{FORMAT}. Upgrade to a newer jaxfly."
        )
    return header


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(info) as member:
        is_first = npy.read_magic(member) == (1, 0)
        layout = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = layout(member)
        if dtype.kind not in "biufc":
            raise Damaged(f"its array {info.filename} holds no numbers.")
        if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
            raise Damaged(f"its array {info.filename} declares a size that it does not hold.")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False).astype(
            dtype.newbyteorder("="), copy=False
        )
