"""One-dimensional interpolation on [-1, 1], in barycentric form."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre
from scipy.linalg import eigh_tridiagonal
from scipy.special import gammaln


@dataclasses.dataclass(frozen=True, eq=False)
class Scheme:
    """`L_j(t) = (w_j / (t - t_j)) / sum_m (w_m / (t - t_m))`."""

    nodes: Float[np.ndarray, " q"]
    weights: Float[np.ndarray, " q"]
    end: float = 1.0  # the error at the ends of the interval over its root mean square

    def __call__(self, t: Float[np.ndarray, "*s"]) -> Float[np.ndarray, "*s q"]:
        gap = t[..., None] - self.nodes
        poles = self.weights / np.where(gap == 0, 1e-100, gap)
        return poles / poles.sum(-1, keepdims=True)


@functools.cache
def chebyshev(q: int) -> Scheme:
    """Polynomial interpolation of degree `q - 1` at the zeros of `T_q`."""
    angle = np.pi * (np.arange(q) + 0.5) / q
    return Scheme(-np.cos(angle), (-1.0) ** np.arange(q) * np.sin(angle), np.sqrt(2))


@functools.cache
def prolate(q: int, eps: float) -> Scheme:
    """Interpolation of the widest band `exp(i w t)`, `|w| <= c`, that `q` nodes hold to `eps`.

    The nodes are the zeros of the prolate spheroidal function `psi_q` of bandwidth `c`, and the
    weights are `1 / psi_q'`. That takes 2 nodes a wavelength where polynomials take pi, and
    becomes polynomial interpolation as `c` goes to 0.
    """
    # The error follows the eigenvalue of psi_q, about `factor * c**q`, and at the edge of the
    # band it is about 0.6 q times that.
    log_factor = np.log(np.pi) / 2 + 2 * gammaln(q + 1) - gammaln(2 * q + 1) - gammaln(q + 1.5)
    c = np.exp((np.log(eps / (0.6 * q)) - log_factor) / q)
    # The prolate operator is tridiagonal in the normalised Legendre polynomials of one parity.
    k = np.arange(q % 2, q + int(c) + 40, 2)
    diagonal = k * (k + 1) + c**2 * (2 * k * (k + 1) - 1) / ((2 * k + 3) * (2 * k - 1))
    beside = c**2 * (k + 1) * (k + 2) / ((2 * k + 3) * np.sqrt((2 * k + 1) * (2 * k + 5)))
    _, vector = eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(q // 2,) * 2)
    series = np.zeros(k[-1] + 1)
    series[k] = vector[:, 0] * np.sqrt(2 * k + 1)
    grid = -np.cos(np.linspace(0, np.pi, 16 * q + 2))
    values = legendre.legval(grid, series)
    left = np.flatnonzero(values[:-1] * values[1:] < 0)
    nodes, slope = (grid[left] + grid[left + 1]) / 2, legendre.legder(series)
    for _ in range(4):
        nodes -= legendre.legval(nodes, series) / legendre.legval(nodes, slope)
    weights = 1 / legendre.legval(nodes, slope)
    return Scheme(nodes, weights / np.abs(weights).max(), abs(values[-1]))


def tensor_grid(axes: list[Float[np.ndarray, " _"]]) -> Float[np.ndarray, "nodes d"]:
    """All combinations, with the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
