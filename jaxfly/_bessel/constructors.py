"""The Hankel transform, and the Helmholtz kernel in the plane."""

from typing import Any

import numpy as np
import scipy.special
from jax.typing import ArrayLike
from jaxtyping import Float

from .._toolkit import (
    Operator,
    butterfly,
    checks,
    helmholtz_phase,
    in_space,
    warn,
    wavenumbers,
    wrapped,
)
from . import first_kind, plane
from .fit import digits_for
from .real_part import RealPart, radii

LOWEST_ORDER, HIGHEST_ORDER = -0.5, 500


def hankel(
    k: ArrayLike, r: ArrayLike, order: float = 0, *, tol: float = 1e-6, **options: Any
) -> Operator:
    """The real operator `u[i] = sum_j J_order(k[i] * r[j]) * f[j]`.

    Put the quadrature weights, and the factor `r` of the Hankel integral, into `f`. Results are
    differentiable in the points through `op.with_points(k, r)`.

    Args:
        k: Frequencies, in any order and spacing; 0 or more. Results have their shape.
        r: Radii, likewise.
        order: Any real number from -0.5 to 500. Below 0, `k` and `r` must be positive.
        tol: As in `butterfly`.
        **options: Further keywords of `butterfly`, such as `dtype`, which may be real.

    Example:
        A Gaussian is its own transform.

        >>> r = (np.arange(400) + 0.5) * 0.02
        >>> op = jaxfly.hankel([0, 1, 2], r, tol=1e-4)
        >>> [round(float(u), 3) for u in op @ (np.exp(-(r**2) / 2) * r * 0.02)]
        [1.0, 0.607, 0.135]
    """
    checks.concrete(k=k, r=r, order=order)
    grid, other = (v.shape if v.ndim > 1 else None for v in map(checks.numbers, (k, r), "kr"))
    if (precision := checks.precision(options.get("dtype"), real=True)) is not None:
        options["dtype"] = np.result_type(precision, np.complex64)
    order = _checked_order(order)
    k, r = radii(k, "k", order < 0), radii(r, "r", order < 0)
    tol = checks.positive(tol, "tol", "1e-6")
    share = _real_share(k, r, order)
    amplitude = first_kind.BesselAmplitude(order, digits_for(tol * share))
    _warn_if_below(tol, first_kind.pieces(order, amplitude.digits).error / share)
    wave = butterfly(first_kind.phase, k, r, amplitude=amplitude, tol=tol * share, **options)
    return wrapped(wave, lambda inner: RealPart(inner, order < 0), (grid, other))


def helmholtz_2d(
    x: ArrayLike, y: ArrayLike, kappa: ArrayLike, *, tol: float = 1e-6, **options: Any
) -> Operator:
    """The kernel `0.25j * H0(kappa * r)` (first kind) in the plane, with coincident pairs skipped.

    Args:
        x: Targets, `(M, 2)` or a grid `(..., 2)`, on curves or in clouds.
        y: Sources, likewise.
        kappa: The wavenumber, not zero. It is the operator's `params`. It may be negative, and
            complex with an angle from -45 to 180 degrees.
        tol: As in `butterfly`.
        **options: Further keywords of `butterfly`, such as `valid_for` or `memory_limit`.

    Example:
        >>> op = jaxfly.helmholtz_2d([[0, 0]], [[0, 0], [0, 2]], kappa=0.5, tol=1e-4)
        >>> u = complex((op @ np.ones(2))[0])
        >>> round(u.real, 4), round(u.imag, 4)
        (-0.0221, 0.1913)
    """
    checks.concrete(x=x, y=y, kappa=kappa)
    in_space(2, "helmholtz_2d", x=x, y=y)
    kappa, *others = map(_checked_wavenumber, wavenumbers(kappa, *options.pop("valid_for", ())))
    tol = checks.positive(tol, "tol", "1e-6")
    amplitude = plane.PlaneAmplitude(digits_for(tol))
    _warn_if_below(tol, plane.pieces(amplitude.digits, np.iscomplexobj(kappa)).error)
    return butterfly(
        helmholtz_phase,
        x,
        y,
        kappa,
        amplitude=amplitude,
        tol=tol,
        valid_for=others,
        skip_coincident=True,
        **options,
    )


def _warn_if_below(tol: float, error: float) -> None:
    """Verification compares with the same formula, so it cannot see the formula's own error."""
    if tol < error:
        warn(
            f"tol={tol:.1e} may not be met: the Bessel function is evaluated with a relative error "
            f"of up to {error:.1e} here. Ask for a larger `tol`."
        )


def _checked_order(order: Any) -> float:
    array = checks.numbers(order, "order")
    if array.ndim or np.iscomplexobj(array):
        raise TypeError(
            f"`order` must be one real number, but is {order!r:.80}. Make an operator for each."
        )
    if not LOWEST_ORDER <= array <= HIGHEST_ORDER:
        cure = " For an integer n, J of order -n is (-1)**n times J of order n." * bool(array < 0)
        raise ValueError(
            f"`order` must be from {LOWEST_ORDER} to {HIGHEST_ORDER}, but is {order}.{cure}"
        )
    return float(array)


def _checked_wavenumber(kappa: Any) -> Any:
    if kappa == 0:
        raise ValueError(
            "`kappa` is 0, where the kernel is infinite in the plane. For the Laplace kernel, call "
            "`butterfly` with the phase 0 and the amplitude `-log(r) / (2 * pi)`."
        )
    if not plane.covered(kappa):
        raise ValueError(
            f"`kappa` is {kappa}, but its angle must be from -45 to 180 degrees. A negative "
            "imaginary part makes waves grow with distance; for decay, pass the conjugate."
        )
    return kappa


def _real_share(k: Float[np.ndarray, " M"], r: Float[np.ndarray, " N"], order: float) -> float:
    """How much smaller than usual `J` is beside the complex kernel, to which the plan holds `tol`.

    It is 1 unless all products `k * r` lie near one zero of `J`.
    """
    if not (len(k) and len(r)):
        return 1.0
    # Even steps through two regular grids could meet nothing but zeros.
    ranks = (np.arange(32) + np.random.default_rng(0).uniform(0.25, 0.75, 32)) / 32
    z = np.outer(*(np.quantile(v, ranks, method="nearest") for v in (k, r)))
    real = scipy.special.jv(order, z)
    imag = scipy.special.yv(order, z[z > first_kind.pieces(order, 6).join])
    if not imag.size:
        return 1.0
    share = float(np.sqrt(2 * np.sum(real**2) / (np.sum(real**2) + np.sum(imag**2))))
    return 1.0 if share > 0.9 else max(share, 1e-8)
