"""Derivatives of a kernel. Each has the same phase and a new amplitude:

d(A exp(i phase)) = (dA + i A dphase) exp(i phase).
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .program import Entry


class PointAxis(NamedTuple):
    """A coordinate of the target (side 0) or of the source (side 1)."""

    side: int
    axis: int


class Along(enum.Enum):
    """The other directions in which to differentiate.

    Attributes:
        PARAMS: A tangent of the parameters.
        SOLE_PARAM: A kernel's only parameter.
        SOLE_PARAM_APPENDED: The same, as further channels after the kernel's own.
        EVERYTHING: A tangent of the parameters and both points. Its last entry is a slope of the
            phase to leave out.
        EVERYTHING_TWICE: The same, plus the leading term of the second derivative. A plan that
            holds it also serves Hessians.
    """

    PARAMS = enum.auto()
    SOLE_PARAM = enum.auto()
    SOLE_PARAM_APPENDED = enum.auto()
    EVERYTHING = enum.auto()
    EVERYTHING_TWICE = enum.auto()

    @property
    def takes_tangent(self) -> bool:
        return self in (Along.PARAMS, Along.EVERYTHING, Along.EVERYTHING_TWICE)


Slope = PointAxis | Along
THETA = 0  # its number among the variables


def differentiate_entry(
    entry: Callable[..., Entry],
    slope: Slope,
    has_turn: bool,
    x: list,
    y: list,
    theta: Float[Array, " p"],
    fixed: list,
    tangents: list,
) -> Entry:
    """`entry(x, y, theta, fixed, tangents)`, differentiated as in `Formula.program`."""
    tangent = None
    if isinstance(slope, Along) and slope.takes_tangent:
        *tangents, tangent = tangents
    # The variables are numbered: `theta`, the coordinates of `x`, and then those of `y`.
    variables = [theta, *x, *y]
    moves, left_out = _list_moves(slope, tangent, len(x), theta)
    if has_turn and THETA in moves:
        left_out = jnp.sum(fixed[-1] * moves[THETA])

    def moved(values: dict[int, Array]) -> tuple[tuple, Any]:
        theta, *axes = (values.get(k, v) for k, v in enumerate(variables))
        out = entry(axes[: len(x)], axes[len(x) :], theta, fixed, tangents)
        return (out.phase, out.real, out.imag), out.apart

    (phase, real, imag), (dphase, dreal, dimag), apart = jax.jvp(
        moved, ({k: variables[k] for k in moves},), (moves,), has_aux=True
    )
    if left_out is not None:
        dphase -= left_out

    new_real, new_imag = dreal, [dphase * a for a in real]
    if imag:
        new_real = [d - dphase * b for d, b in zip(dreal, imag, strict=True)]
        new_imag = [d + v for d, v in zip(dimag, new_imag, strict=True)]
    if slope is Along.EVERYTHING_TWICE:
        new_real = [v - dphase**2 * a for v, a in zip(new_real, real, strict=True)]
        if imag:
            new_imag = [v - dphase**2 * b for v, b in zip(new_imag, imag, strict=True)]
    if slope is Along.SOLE_PARAM_APPENDED:
        imag = imag or [jnp.zeros_like(a) for a in real]
        new_real, new_imag = real + new_real, imag + new_imag
    return Entry(phase, new_real, new_imag, apart)


def _list_moves(
    slope: Slope, tangent: Any, dx: int, theta: Float[Array, " p"]
) -> tuple[dict[int, Array], Array | None]:
    """The tangent of each variable that moves, by its number, and what `dphase` leaves out."""
    if isinstance(slope, PointAxis):
        return {1 + slope.side * dx + slope.axis: jnp.ones((), theta.dtype)}, None
    if slope is Along.PARAMS:
        return {THETA: tangent}, None
    if not slope.takes_tangent:
        return {THETA: jnp.ones_like(theta)}, None
    return dict(enumerate([tangent[: theta.size], *tangent[theta.size : -1]])), tangent[-1]
