"""The table that Jupyter shows for an operator."""

import html

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._base.info import Info
from .._kernel.kernel import Kernel
from .space import Space

LISTED_PARAMS = 12


def summary(
    spaces: tuple[Space, Space],
    dtype: np.dtype,
    kernel: Kernel | None,
    info: Info,
    params: PyTree,
) -> str:
    """Shape, cost, accuracy and parameters as HTML. Users choose names, so text is escaped."""
    m, n = (space.points for space in spaces)
    rows = [("maps", f"{spaces[1].shape} to {spaces[0].shape}, {np.dtype(dtype).name}")]
    for role in ("phase", "amplitude"):
        if (function := getattr(kernel, role, None)) is not None:
            rows.append((role, str(getattr(function, "__name__", type(function).__name__))))
    if info.rank:
        rows.append(("method", f"FFT of rank {info.rank}, on {'×'.join(map(str, info.orders[0]))}"))
    elif info.blocks:
        rows += [
            ("method", "butterfly"),
            ("blocks", f"{info.blocks:,} interpolated, {info.direct_blocks:,} direct"),
            ("nodes on each level", ", ".join("×".join(map(str, q)) for q in info.orders)),
        ]
    else:
        rows.append(("method", "direct sum"))
    if info.blocks or info.error:
        asked = "" if info.tol is None else f" (tol {info.tol:.2g})"
        rows.append(("error at planning", f"{info.error:.1e}{asked}"))
    share = f" ({100 * info.evaluations / (m * n):.3g}% of the entries)" if m * n else ""
    rows += [
        ("phase evaluations", f"{info.evaluations:,}{share}"),
        ("plan", f"{info.nbytes / 1e6:.3g} MB, applied in {info.precision}"),
    ]
    leaves = jax.tree.leaves_with_path(params)
    rows += [("params" + jax.tree_util.keystr(p), _value(v)) for p, v in leaves[:LISTED_PARAMS]]
    if len(leaves) > LISTED_PARAMS:
        rows.append(("params", f"and {len(leaves) - LISTED_PARAMS} more arrays"))
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in rows
    )
    return f"<table><caption {left}>jaxfly.Operator, {m:,} × {n:,}</caption>{body}</table>"


def _value(leaf: Array) -> str:
    numeric = jax.numpy.issubdtype(leaf.dtype, np.number)
    if numeric and leaf.size <= 4 and not isinstance(leaf, jax.core.Tracer):
        return np.array2string(np.asarray(leaf), precision=6, separator=", ")
    return f"{leaf.dtype}{list(leaf.shape)}"
