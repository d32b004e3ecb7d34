"""Every example in the docstrings and the manual runs, and the API reference is current."""

import doctest
import functools
import importlib
import pathlib
import pkgutil
import re
import runpy

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from reference import with_slow

import jaxfly

matplotlib.use("Agg")
ROOT = pathlib.Path(__file__).resolve().parents[1]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
SLOW_PAGES = "docs/bem.md", "docs/imaging.md", "docs/optimising.md"
EXAMPLES = [
    test
    for found in pkgutil.walk_packages(jaxfly.__path__, "jaxfly.")
    for test in doctest.DocTestFinder().find(
        importlib.import_module(found.name), globs={"np": np, "jax": jax, "jnp": jnp}
    )
    if test.examples
]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    return list(re.finditer(r"^```python\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL))


@functools.cache
def run_page(page):
    """Runs the python blocks of a page in one namespace, and returns it."""
    namespace = {"__name__": "example"}
    # Examples are written for JAX's defaults, unless they turn x64 on.
    x64 = any("jax_enable_x64" in block[1] for block in blocks(page))
    with jax.numpy_rank_promotion("allow"), jax.enable_x64(x64):
        for block in blocks(page):
            padding = "\n" * block.string.count("\n", 0, block.start(1))  # true line numbers
            exec(compile(padding + block[1], ROOT / page, "exec"), namespace)
    return namespace


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example):
    example.globs["jaxfly"], report = jaxfly, []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with jax.numpy_rank_promotion("allow"):
        assert not runner.run(example, out=report.append).failed, "".join(report)


def test_examples_are_found():
    assert {"butterfly", "sar", "as_scipy"} <= {e.name.split(".")[-1] for e in EXAMPLES}


@pytest.mark.parametrize("page", with_slow(filter(blocks, PAGES), *SLOW_PAGES))
def test_page(page):
    assert set(run_page(page)) > {"__name__", "__builtins__"}


@pytest.mark.slow
def test_replanning_rescues_a_run_that_walks_out_of_its_plan():
    page = run_page("docs/optimising.md")
    z, x, beam, tol = (page[name] for name in ("z", "x", "beam", "TOL"))
    first, last = (page[name].with_params(z, check=False) for name in ("first", "op"))
    assert first.info.blocks > 0 and last.info.blocks > 0
    assert z == pytest.approx(0.15 / 0.3, rel=2e-3)  # where a ray of that slope lands

    dense = np.exp(1j * page["KAPPA"] * (np.hypot(x[:, None] - x, z) - z))
    f = np.random.default_rng(0).standard_normal(len(beam)) + 0j
    stale, fresh = (
        np.linalg.norm(op @ f - dense @ f) / np.linalg.norm(dense @ f) for op in (first, last)
    )
    assert fresh < tol < stale / 100
    assert 0.5 < first.error() / stale < 2


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", text(page), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not ((ROOT / page).parent / link).exists()] == []


def test_api_reference_is_current():
    fresh = runpy.run_path(str(ROOT / "docs" / "generate_api.py"))["page"]()
    assert text("docs/api.md") == fresh, "Run `python docs/generate_api.py`."
