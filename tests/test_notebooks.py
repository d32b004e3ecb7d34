"""The notebooks run at small sizes, and are stored with their pictures."""

import pathlib
import runpy

import nbformat
import pytest

FOLDER = pathlib.Path(__file__).resolve().parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
runner = runpy.run_path(str(FOLDER / "run.py"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each
def test_is_stored_with_its_pictures(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) > 0
    assert not [o for o in outputs(notebook) if "traceback" in o or o.get("name") == "stderr"]


@each
@pytest.mark.slow
def test_runs_small(path, monkeypatch):
    """The notebooks assert their own results."""
    monkeypatch.setenv("JAXFLY_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = runner["execute"](path)
    assert pictures(notebook) == pictures(nbformat.read(path, as_version=4))
    assert "AccuracyWarning" not in "".join(o.get("text", "") for o in outputs(notebook))


def test_runner_writes_only_when_it_should(tmp_path, monkeypatch):
    path = tmp_path / "sum.ipynb"
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("print(6 * 7)")]), path
    )
    monkeypatch.setenv("JAXFLY_SMALL", "1")
    with pytest.raises(SystemExit):
        runner["main"]([str(path)])
    runner["main"](["--check", str(path)])
    assert outputs(nbformat.read(path, as_version=4)) == []
    monkeypatch.delenv("JAXFLY_SMALL")
    runner["main"]([str(path)])
    assert outputs(nbformat.read(path, as_version=4))[0].text == "42\n"
