"""The pictures show the plan, and the HTML summary escapes what users name."""

import html.parser
import sys

import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfly
from jaxfly import plot

matplotlib.use("Agg")
X = np.linspace(0, 30, 2000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def op():
    op = jaxfly.butterfly(jnp.multiply, X, X, tol=1e-4)
    assert op.info.blocks > 0
    return op


@pytest.fixture(scope="module")
def kinked():
    """Has direct blocks, and targets in 3D of which the middle axis is flat."""
    t = np.linspace(0, 1, 2500)
    x = np.stack([t, 0 * t, t**2], 1)
    op = jaxfly.butterfly(lambda x, y: 30 * jnp.abs(x[0] - y) + x[2] * y, x, t[::2], tol=1e-5)
    assert op.info.blocks > 0 and op.info.direct_blocks > 0
    return op


def corners(collection):
    vertices = np.array([path.vertices for path in collection.get_paths()]).reshape(-1, 5, 2)
    return vertices.min(1), vertices.max(1)


def test_partition_covers_the_matrix_once(kinked):
    ax = plot.partition(kinked)
    ax.figure.canvas.draw()
    cover = np.zeros(kinked.shape, int)
    for collection in ax.collections:
        for (j, i), (end_j, end_i) in zip(*np.array(corners(collection), int), strict=True):
            cover[i:end_i, j:end_j] += 1
    assert (cover == 1).all()
    lo, hi = corners(ax.collections[1])
    assert np.any((lo <= [[600, 1200]]).all(1) & (hi > [[600, 1200]]).all(1))  # on the kink


def test_boxes_hold_the_points_on_each_level(op):
    ax = plot.boxes(op, "y")
    ax.figure.canvas.draw()
    assert ax.collections
    for lo, hi in map(corners, ax.collections):
        assert (((lo[:, :1] <= X[None]) & (X[None] <= hi[:, :1])).sum(0) == 1).all()


def test_boxes_project_on_the_widest_axes(kinked):
    given = plt.subplots()[1]
    ax = plot.boxes(kinked, ax=given)
    assert ax is given and (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[2]")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ax.lines[0].get_xdata() ** 2)
    (finest,) = plot.boxes(kinked, "y", level=-1).collections
    assert len(finest.get_paths()) == len(kinked.structure().boxes(1)[-1][0])


@pytest.mark.parametrize("n", [0, 1, 3])
def test_direct_sums_can_be_drawn(n):
    op = jaxfly.direct(jnp.multiply, np.arange(n), np.arange(4))
    assert "no clusters" in plot.boxes(op).get_title()
    lo, hi = corners(plot.partition(op).collections[1])
    assert np.prod(hi - lo, axis=1).sum() == 4 * n
    assert "direct sum" in op._repr_html_()


def test_convergence_shows_error_against_work(op, kinked):
    curve, direct = plot.convergence(iter([op, op.exact(), kinked]), label="plans").lines
    want = {(o.info.evaluations, o.info.error) for o in (op, kinked)}
    assert set(map(tuple, curve.get_xydata())) == want
    assert direct.get_xdata()[0] == 2000**2


def test_errors_name_the_cure(op, monkeypatch):
    with pytest.raises(ValueError, match='`side` must be "x" or "y"'):
        plot.boxes(op, "targets")
    with pytest.raises(ValueError, match="`level` is 99"):
        plot.boxes(op, level=99)
    with pytest.raises(ValueError, match="empty"):
        plot.convergence([])
    with pytest.raises(TypeError, match="several operators"):
        plot.convergence(op)
    with pytest.raises(TypeError, match="ndarray"):
        plot.partition(np.eye(2))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxfly\[plot\]"):
        plot.partition(op)


class Parsed(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_summary_gives_the_plan(op):
    text = " ".join(Parsed(op._repr_html_()).texts)
    for part in ("2,000 × 2,000", "multiply", f"{op.info.error:.1e}", f"{op.info.evaluations:,}"):
        assert part in text


@settings(deadline=None, derandomize=True, max_examples=15, database=None)
@given(st.lists(st.sampled_from(["<b>", "</td>", "&lt;", '"', "'", "<!--", "é"]), min_size=1))
def test_summary_escapes_names(pieces):
    def phase(x, y, params):
        return jnp.sum(x * y)

    phase.__name__ = name = "".join(pieces)
    parsed = Parsed(jaxfly.direct(phase, [0], [[1, 2]], {name: 1.5})._repr_html_())
    assert parsed.tags == {"table", "caption", "tr", "th", "td"}
    assert {name, f"params[{name!r}]"} <= set(parsed.texts)
