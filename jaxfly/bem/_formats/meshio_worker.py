"""A script that converts a mesh file to NumPy arrays. It imports neither jaxfly nor JAX."""

import builtins
import contextlib
import io
import sys
from typing import Any

_open = builtins.open


class _File(io.FileIO):
    """Stops a reader that keeps asking for more after the end."""

    _ends = 0

    def readinto(self, buffer: Any, /) -> int:
        size = super().readinto(buffer) or 0
        self._ends += not size
        if self._ends > 100:
            raise EOFError("the file ends inside a block")
        return size


def _guarded_open(file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
    if mode in ("r", "rb") and not args and not kwargs:
        stream = io.BufferedReader(_File(file))
        return stream if mode == "rb" else io.TextIOWrapper(stream, errors="replace")
    return _open(file, mode, *args, **kwargs)


def convert(path: str, name: str, result: str, memory: str) -> None:
    import meshio
    import numpy as np

    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system has the limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (int(memory), int(memory)))
    builtins.open = _guarded_open
    try:
        with contextlib.redirect_stdout(printed := io.StringIO()):
            mesh = meshio.read(path, name)
    except SystemExit:  # meshio has printed the cause
        sys.exit(printed.getvalue().strip() or "no cause")
    cells = {f"{k} {block.type}": block.data for k, block in enumerate(mesh.cells) if len(block)}
    np.savez(result, points=mesh.points, **cells)


if __name__ == "__main__":
    convert(*sys.argv[1:])
