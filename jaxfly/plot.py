"""Pictures of a plan. They need matplotlib, from the `plot` extra."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ._operator.operator import Operator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["boxes", "convergence", "partition"]

_SIDES = ("x", "y")
_MOST_POINTS = 4000
_MOST_BOXES = 300


def boxes(
    op: Operator, side: str = "x", *, level: int | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draws the bounding boxes of the clusters of one side over a sample of its points.

    Points on a line get a row for each level. Points in more than two dimensions are projected
    on their two widest axes.

    Args:
        op: The operator.
        side: `"x"` or `"y"`, the phase's first or second argument, also for `op.T`.
        level: One level, from 0 for the coarsest or from -1 for the finest. By default, all
            levels with few enough boxes to be told apart.
        ax: Where to draw; by default a new figure.

    Example:
        >>> x = np.linspace(0, 30, 2000)
        >>> op = jaxfly.butterfly(jnp.multiply, x, x, tol=1e-4)
        >>> jaxfly.plot.boxes(op, "y").get_xlabel()
        'y'
    """
    if side not in _SIDES:
        raise ValueError(f'`side` must be "x" or "y", but is {side!r}.')
    structure = _checked(op).structure()
    points, levels = structure.points(_SIDES.index(side)), structure.boxes(_SIDES.index(side))
    chosen = [i for i, (lo, _) in enumerate(levels) if i == 0 or len(lo) <= _MOST_BOXES]
    if level is not None:
        if level not in range(-len(levels), len(levels)):
            raise ValueError(
                f"`level` is {level!r}, but side {side} has {len(levels)} levels of boxes, counted "
                "from 0. Leave `level` out to see them together."
            )
        chosen = [level % len(levels)]
    ax = _axes(ax)
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    flat = points.shape[1] == 1
    widths = np.ptp(points, axis=0) if len(points) else np.zeros(points.shape[1])
    axes = np.sort(np.argsort(-widths, kind="stable")[:2])
    sample = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    shown = points[sample][:, axes]
    ax.plot(shown[:, 0], np.full(len(shown), -1) if flat else shown[:, 1], ".", c="0.7", ms=1.5)
    for rank, i in reversed(list(enumerate(chosen))):
        lo, hi = (corner[:, axes] for corner in levels[i])
        if flat:
            lo, hi = (np.c_[v, np.full(len(v), i + shift)] for v, shift in ((lo, -0.3), (hi, 0.3)))
        drawn = PolyCollection(
            _rectangles(lo, hi),
            facecolors="none",
            edgecolors=colormaps["plasma"](0.8 * rank / max(len(chosen) - 1, 1)),
            linewidths=max(1.6 * 0.6**rank, 0.4),
            label=f"level {i}: {len(lo)} boxes",
        )
        ax.add_collection(drawn)
    ax.autoscale_view()
    if flat:
        ax.set(xlabel=side, ylabel="level")
        ax.set_yticks([-1, *chosen], ["points", *map(str, chosen)])
    else:
        ax.set(xlabel=f"{side}[{axes[0]}]", ylabel=f"{side}[{axes[1]}]")
        if chosen:
            ax.legend(loc="upper right", fontsize="small", reverse=True)
    ax.set_title(f"Clusters of {side}" if levels else f"Points {side}: no clusters")
    return ax


def partition(op: Operator, *, ax: "Axes | None" = None) -> "Axes":
    """Draws the blocks of the matrix, with rows and columns in the order of the cluster trees.

    Args:
        op: The operator. Rows are the phase's first argument, also for `op.T`.
        ax: Where to draw; by default a new figure.

    Example:
        >>> op = jaxfly.direct(lambda x, y: x * y, [0, 1, 2], [0, 1])
        >>> jaxfly.plot.partition(op).get_title()
        '0 interpolated and 1 direct blocks'
    """
    structure = _checked(op).structure()
    ax = _axes(ax)
    from matplotlib.collections import PolyCollection

    first, count = np.moveaxis(structure.ranges[:, ::-1], 2, 0)
    m, n = (max(len(structure.points(side)), 1) for side in (0, 1))
    for name, mask, face, edge in (
        ("interpolated", ~structure.direct, "#cfe3f3", "#2b6a99"),
        ("direct", structure.direct, "#e8833a", "#8a3f0b"),
    ):
        # Outlines thin with their blocks, or they would hide the small ones.
        width = np.clip(15 * np.min(count[mask] / np.array([[n, m]]), axis=1), 0.02, 0.6)
        drawn = PolyCollection(
            _rectangles(first[mask], (first + count)[mask]),
            facecolors=face,
            edgecolors=edge,
            linewidths=width if len(width) else 0.6,
            label=name,
        )
        ax.add_collection(drawn)
    near = int(structure.direct.sum())
    ax.set(xlim=(0, n), ylim=(m, 0), xlabel="y, in tree order", ylabel="x, in tree order")
    ax.set_title(f"{len(first) - near} interpolated and {near} direct blocks")
    ax.legend(loc="upper right", fontsize="small")
    return ax


def convergence(
    operators: Iterable[Operator], *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draws the error measured at planning against the work of an apply, for several plans.

    Args:
        operators: Plans of one problem, for a range of `degree` or `tol`. A generator keeps only
            one of them in memory. Direct sums have no error to show, and become vertical lines.
        label: The name of the curve in the legend.
        ax: Where to draw; by default a new figure.

    Example:
        >>> x = np.linspace(0, 30, 2000)
        >>> plans = [jaxfly.butterfly(jnp.multiply, x, x, tol=1e-4)]
        >>> bool(jaxfly.plot.convergence(plans).lines[0].get_ydata()[0] < 1e-4)
        True
    """
    if isinstance(operators, Operator):
        raise TypeError("`operators` must hold several operators, such as one for each `tol`.")
    infos = sorted((_checked(op).info for op in operators), key=lambda info: -info.error)
    if not infos:
        raise ValueError("`operators` is empty. Pass one operator for each `tol` or `degree`.")
    ax = _axes(ax)
    inexact = list(itertools.takewhile(lambda info: info.error > 0, infos))
    ax.loglog([i.evaluations for i in inexact], [i.error for i in inexact], "o-", label=label)
    for work in {info.evaluations for info in infos[len(inexact) :]}:
        ax.axvline(work, color="0.4", linestyle="--", label="direct sum")
    ax.set(xlabel="phase evaluations in one apply", ylabel="relative error")
    ax.tick_params("x", which="minor", labelbottom=False)  # they overlap within one decade
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _checked(op: Any) -> Operator:
    if not isinstance(op, Operator):
        raise TypeError(f"Only a jaxfly.Operator can be drawn, but this is a {type(op).__name__}.")
    return op


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            '`jaxfly.plot` needs matplotlib: `pip install "jaxfly[plot]"`.'
        ) from error
    return plt.subplots(layout="constrained")[1]


def _rectangles(lo: Float[np.ndarray, "n 2"], hi: Float[np.ndarray, "n 2"]) -> Any:
    return np.stack([lo, np.c_[hi[:, 0], lo[:, 1]], hi, np.c_[lo[:, 0], hi[:, 1]]], axis=1)
