"""Executes the notebooks and stores their outputs: `python notebooks/run.py [--check] [FILE ...]`.

With JAXFLY_DATA set they read real files, and with JAXFLY_SMALL=1 they shrink their problems.
"""

import argparse
import os
import pathlib
import time
from collections.abc import Sequence

import nbformat
from nbclient import NotebookClient

FOLDER = pathlib.Path(__file__).resolve().parent


def execute(path: pathlib.Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs. Raises at the first cell that fails."""
    notebook = nbformat.read(path, as_version=4)
    # The kernel stays in the caller's folder, where a relative JAXFLY_DATA is meant.
    client = NotebookClient(notebook, timeout=1800, record_timing=False, coalesce_streams=True)
    return without_progress(client.execute())


def without_progress(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """A line of progress erases itself, and leaves an output that is blank."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [o for o in cell.outputs if "text" not in o or o.text.strip()]
    return notebook


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Executes notebooks in place.")
    parser.add_argument("files", nargs="*", type=pathlib.Path, help="by default, all of them")
    parser.add_argument("--check", action="store_true", help="execute, but write nothing")
    args = parser.parse_args(argv)
    if os.environ.get("JAXFLY_SMALL") == "1" and not args.check:
        parser.error("JAXFLY_SMALL=1 would replace the pictures by small ones; add --check")
    for path in args.files or sorted(FOLDER.glob("*.ipynb")):
        start = time.perf_counter()
        notebook = execute(path)
        if not args.check:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
