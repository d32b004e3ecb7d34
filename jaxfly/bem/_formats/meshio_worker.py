"""A script that converts a mesh file to NumPy arrays. It imports neither jaxfly nor JAX."""

import builtins
import contextlib
import io
import sys
from typing import Any

_open = builtins.open


class _Text(io.TextIOWrapper):
    """Stops a reader that keeps asking for lines after the last."""

    _ends = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self._ends += not line
        if self._ends > 100:
            raise EOFError("the file ends inside a block")
        return line


def _guarded_open(file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
    if mode == "r" and not args and not kwargs:
        return _Text(_open(file, "rb"), errors="replace")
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
