"""A script that converts a mesh file to NumPy arrays. It imports neither jaxfly nor JAX."""

import contextlib
import sys


def convert(path: str, name: str, result: str, memory: str) -> None:
    import meshio
    import numpy as np

    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system has the limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (int(memory), int(memory)))
    mesh = meshio.read(path, name)
    cells = {f"{k} {block.type}": block.data for k, block in enumerate(mesh.cells) if len(block)}
    np.savez(result, points=mesh.points, **cells)


if __name__ == "__main__":
    convert(*sys.argv[1:])
