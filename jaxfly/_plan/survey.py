"""A first look at the kernel on random pairs of points: its scales and its rounding errors."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernel.kernel import Formula
from .._kernel.program import Mode

SAMPLES = 48  # of each side; the survey takes all their pairs
_SIGNS = 4
_NARROW: tuple[Mode, ...] = ("single", "split")


@dataclasses.dataclass(frozen=True)
class Survey:
    """Measures of the kernel at one value of the parameters.

    Attributes:
        inputs: `theta` and `fixed`.
        largest_phase: In radians.
        magnitude: A typical absolute value of the kernel.
        mix: Weights that combine the channels into one of about unit size.
        tangent: A random direction in the parameters and points. Each entry is scaled so that
            it moves the kernel as much as its share of the derivatives' tolerance.
        variation: For each side and axis, how much the demodulated kernel varies along it.
        wavenumber: The largest gradient of the phase.
        noise: Relative error of the kernel's values in each mode.
    """

    inputs: tuple
    largest_phase: float
    magnitude: float
    mix: Float[np.ndarray, " channels"]
    tangent: Float[np.ndarray, " n"]
    variation: tuple[Float[np.ndarray, " dx"], Float[np.ndarray, " dy"]]
    wavenumber: float
    noise: dict[Mode, float]


def survey(
    formula: Formula, inputs: tuple, x: Float[np.ndarray, "M dx"], y: Float[np.ndarray, "N dy"]
) -> Survey:
    rng = np.random.default_rng(0)
    rows, columns = (p[rng.integers(len(p), size=SAMPLES)] for p in (x, y))
    xs, ys = np.repeat(rows, SAMPLES, 0), np.tile(columns, (SAMPLES, 1))
    signs = rng.choice([-1.0, 1.0], (_SIGNS, SAMPLES**2))
    values, slopes = jax.tree.map(np.array, _sample(formula, xs, ys, inputs, signs))
    (phase, amplitude, apart), *narrow = values
    finite = np.isfinite(phase) & np.isfinite(amplitude).all(0)
    for i in np.flatnonzero(apart & ~finite)[:1]:
        raise not_finite(xs[i], ys[i])
    amplitude, phase = np.where(apart, amplitude, 0), np.where(apart, phase, 0)
    sizes = np.abs(amplitude).mean(1)
    mix = np.exp(2j * np.pi * rng.random(len(sizes))) / np.where(sizes > 0, sizes, 1)
    magnitude = float(sizes.max()) or 1.0

    noise: dict[Mode, float] = {"full": _rms(phase) * 2e-16 + 2e-16}
    for mode, (phase32, amplitude32, _) in zip(_NARROW, narrow, strict=True):
        with np.errstate(all="ignore"):
            miss = amplitude32 * np.exp(1j * (phase32 - phase)) - amplitude
            error = _rms(np.where(apart, miss, 0) / magnitude) / (_rms(amplitude / magnitude) or 1)
        noise[mode] = error if np.isfinite(error) else np.inf

    # Axis 0: the phase, then the amplitude. Axis 1: the signs.
    dx, dy, dtheta = (np.nan_to_num(v, posinf=0, neginf=0) for v in slopes)
    variation, moves, wavenumber = [], [], 0.0
    for side, (points, slope) in enumerate([(x, dx), (y, dy)]):
        slope = slope[:, 0] * signs[0, :, None] * apart[:, None]
        turning = np.ptp(slope[0].reshape(SAMPLES, SAMPLES, -1), axis=1 - side).max(0) / 2
        swelling = np.abs(slope[1]).mean(0) / magnitude
        extent = np.ptp(points, axis=0)
        # An axis along which nothing was seen to vary can still hide a kink.
        variation.append(np.maximum((turning + swelling) * extent / 2, 1e-3 * (extent > 0)))
        moves.append(np.abs(slope[0]).mean(0) + swelling)
        wavenumber = max(wavenumber, np.linalg.norm(slope[0], axis=1).max())
    strength = (np.abs(dtheta[0]) + np.abs(dtheta[1]) / magnitude).mean(0) / SAMPLES
    tangent = np.concatenate([_unit(strength, rng) / 4, _unit(np.concatenate(moves), rng) / 40])
    return Survey(
        inputs,
        float(np.abs(phase).max()),
        magnitude,
        mix / np.sqrt(len(mix)),
        tangent,
        (variation[0], variation[1]),
        float(wavenumber),
        noise,
    )


def not_finite(x: np.ndarray, y: np.ndarray) -> ValueError:
    cure = "Check the parameters, and guard the formula with `jnp.where`."
    if np.array_equal(x, y):
        cure = "The points coincide: pass `skip_coincident=True` to leave such pairs out."
    return ValueError(f"The kernel is not finite at x = {x.tolist()}, y = {y.tolist()}. {cure}")


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def _unit(strength: Float[np.ndarray, " n"], rng: np.random.Generator) -> Float[np.ndarray, " n"]:
    felt = strength > 0
    return (
        rng.choice([-1, 1], len(felt))
        * felt
        / np.where(felt, strength, 1)
        / np.sqrt(max(felt.sum(), 1))
    )


@functools.partial(
    jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)
def _sample(formula: Formula, x: Array, y: Array, inputs: tuple, signs: Array) -> tuple:
    """The kernel in each mode, and sums with random signs of its gradients."""
    theta, fixed = inputs
    program = formula.program()

    def values(mode: Mode) -> tuple:
        where = [(0, list(x.T)), (1, list(y.T)), (None, [])]
        *features, shared = (program.features(*w, (theta, fixed, []), mode, False) for w in where)
        e = program.entries((len(x),), features, shared, mode, False)
        return e.phase, jnp.array(e.real) + 1j * jnp.array(e.imag or 0.0), e.apart

    def scalars(x: Array, y: Array, theta: Array) -> Array:
        apart = formula.entry(list(x), list(y), theta, fixed, []).apart
        theta = jnp.where(apart, theta, jax.lax.stop_gradient(theta))  # skipped pairs may be NaN
        e = formula.entry(list(x), list(y), theta, fixed, [])
        return jnp.array([e.phase, sum(e.real) + sum(e.imag)])

    pull_back = jax.vjp(jax.vmap(scalars, (0, 0, None)), x, y, theta)[1]
    cotangents = jnp.eye(2)[:, None, None, :] * signs[None, :, :, None]
    return [values(mode) for mode in ("full", *_NARROW)], jax.vmap(jax.vmap(pull_back))(cotangents)
