"""One-dimensional interpolation on [-1, 1], in barycentric form."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh_tridiagonal
from scipy.special import gammaln, legendre_p_all


@dataclasses.dataclass(frozen=True)
class Rule:
    """The Lagrange functions `L_j(t) = (w_j / (t - t_j)) / sum_m (w_m / (t - t_m))`."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]

    def __call__(self, t: Float[np.ndarray, "*s"]) -> Float[np.ndarray, "*s q"]:
        gap = t[..., None] - self.nodes
        poles = self.weights / np.where(gap == 0, 1e-100, gap)
        return poles / poles.sum(-1, keepdims=True)


def _rule(nodes: Float[np.ndarray, " q"], weights: Float[np.ndarray, " q"]) -> Rule:
    return Rule(tuple(nodes.tolist()), tuple((weights / np.abs(weights).max()).tolist()))


@functools.cache
def chebyshev(q: int) -> Rule:
    """Polynomial interpolation of degree `q - 1` at the zeros of `T_q`."""
    angle = np.pi * (np.arange(q) + 0.5) / q
    return _rule(-np.cos(angle), (-1.0) ** np.arange(q) * np.sin(angle))


def prolate(q: int, eps: float) -> Rule:
    """Interpolation of the widest band `exp(i w t)`, `|w| <= c`, that `q` nodes hold to `eps`.

    The nodes are the zeros of the prolate spheroidal function `psi_q` of bandwidth `c`, and the
    weights are `1 / psi_q'`. That takes 2 nodes a wavelength where polynomials take pi, and
    becomes polynomial interpolation as `c` goes to 0.
    """
    return _prolate(q, eps)[0]


def at_the_ends(q: int, eps: float) -> float:
    """The error of `prolate` at the ends of the interval, over its root mean square."""
    return _prolate(q, eps)[1]


@functools.lru_cache(1024)
def _prolate(q: int, eps: float) -> tuple[Rule, float]:
    # The error follows the eigenvalue of psi_q, about `factor * c**q`, and at the edge of the
    # band it is about 0.6 q times that.
    log_factor = np.log(np.pi) / 2 + 2 * gammaln(q + 1) - gammaln(2 * q + 1) - gammaln(q + 1.5)
    c = np.exp((np.log(eps / (0.6 * q)) - log_factor) / q)
    # The prolate operator is tridiagonal in the normalised Legendre polynomials of one parity.
    k = np.arange(q % 2, q + int(c) + 40, 2)
    diagonal = k * (k + 1) + c**2 * (2 * k * (k + 1) - 1) / ((2 * k + 3) * (2 * k - 1))
    beside = c**2 * (k + 1) * (k + 2) / ((2 * k + 3) * np.sqrt((2 * k + 1) * (2 * k + 5)))
    _, vector = eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(q // 2,) * 2)
    series = vector[:, 0] * np.sqrt(2 * k + 1)

    def psi(t: np.ndarray, slopes: int) -> np.ndarray:
        return series @ legendre_p_all(k[-1], t, diff_n=slopes)[:, k]

    grid = -np.cos(np.linspace(0, np.pi, 6 * q + 2))
    (values,) = psi(grid, 0)
    left = np.flatnonzero(values[:-1] * values[1:] < 0)
    nodes = (grid[left] + grid[left + 1]) / 2
    for _ in range(5):
        value, slope = psi(nodes, 1)
        nodes -= value / slope
    return _rule(nodes, 1 / slope), abs(values[-1])


def tensor_grid(axes: Sequence[Sequence[float]]) -> Float[np.ndarray, "k nodes"]:
    """All combinations, with the last axis running fastest."""
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
