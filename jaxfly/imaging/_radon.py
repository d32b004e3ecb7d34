"""The hyperbolic Radon transform: a butterfly to frequencies, then an FFT to times."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.scipy.special import erfc
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Inexact, Int

from .._toolkit import (
    Accuracy,
    Bits,
    Info,
    Kernel,
    KernelSum,
    Matrix,
    Operator,
    Options,
    PointAxis,
    Structure,
    View,
    check_options,
    checks,
    compiled,
    direct_sum,
    estimate_exact_seconds,
    on_one_host,
    operator_of,
    plan_sum,
    product,
    pytree,
    restore_digits,
    seal,
    split_digits,
    static,
    unseal,
    update_digits,
)
from ._inputs import table

# The share of the band over which the spectrum falls to zero. A sharp edge would ring for so
# long that no amount of padding kept late arrivals out of the early samples.
ROLL_OFF = 0.1
SPECTRA_SHARE = 0.8  # of `tol`
NAMES = "offsets", "slownesses"
PULSE_ADDITIONS = 120  # the work for one entry of the exact sum
SPARE_MOVEOUT = 1.15  # room in the padding, once slownesses or offsets have outgrown it


def hyperbolic_radon(
    times: ArrayLike,
    offsets: ArrayLike,
    slownesses: ArrayLike,
    *,
    fmax: float | None = None,
    tol: float = 1e-3,
    dtype: DTypeLike | None = None,
    columns: int = 1,
    progress: bool = True,
) -> Operator:
    """A real operator from a flattened `(slowness, time)` panel to an `(offset, time)` gather.

    The sample at `(p, tau)` becomes a pulse at `t = sqrt(tau**2 + (p * h)**2)` on the trace at
    offset `h`, and `op.T` stacks along those curves. The pulse keeps frequencies up to
    `0.9 * fmax` unchanged, and its spectrum falls from there to zero at `fmax` as a raised
    cosine. Arrivals after the end of the record are lost; they do not wrap around.

    `op.params` is `{"offsets": ..., "slownesses": ...}`, and results are differentiable in both.

    Args:
        times: Evenly spaced times in seconds, from 0 or later, for both panel and gather.
        offsets: In metres, of any order, spacing and sign.
        slownesses: Reciprocal velocities in seconds per metre, of any order and spacing.
        fmax: The highest frequency in hertz, by default the Nyquist frequency. Set it just above
            the band of the data, because the work grows with it.
        tol: As in `butterfly`, relative to the sum of the pulses in the time domain.
        dtype: As in `butterfly`, or `float32` or `float64`. Real data give real results.
        columns: As in `butterfly`.
        progress: As in `butterfly`.

    Warns:
        UserWarning: If every curve leaves the record, which points to a mix of units.

    Example:
        >>> times = 0.01 * np.arange(64)
        >>> op = jaxfly.imaging.hyperbolic_radon(times, [-800, 0], [1 / 2000])
        >>> gather = (op @ np.eye(64)[30]).reshape(2, 64)
        >>> times[np.argmax(gather, axis=1)].round(2).tolist()
        [0.5, 0.3]
    """
    start, step, count = _time_axis(table(times, "times"))
    offsets, slownesses = table(offsets, "offsets"), table(slownesses, "slownesses")
    tol, nyquist = checks.positive(tol, "tol", "1e-3"), 0.5 / step
    options = check_options(tol, dtype=dtype, progress=progress, real=True, columns=columns)
    fmax = nyquist if fmax is None else checks.positive(fmax, "fmax", "60.0")
    span = step * (count - 1)
    if not 0.5 / (span + step) <= fmax <= nyquist * (1 + 1e-6):
        raise ValueError(
            f"`fmax` is {fmax:g} Hz, but a record of {span:g} s in steps of {step:g} s holds "
            f"{0.5 / (span + step):g} to {nyquist:g} Hz. Give `fmax` in hertz and `times` in "
            "seconds, or leave `fmax` out."
        )
    _check_reach(start, start + span, offsets, slownesses)
    band = Band(start, step, count, min(fmax, nyquist), count)
    return operator_of(planned(band, offsets, slownesses, options), options)


def _padded(band: "Band", moveout: float, tol: float) -> tuple["Band", np.ndarray | None]:
    """With a period in which nothing wraps around, and the times between which arrivals fade."""
    # After this long the pulse is below tol / 2 of its peak, and in a sum it matters far less.
    ringing = (4 * np.pi * ROLL_OFF**2 * max(tol, 1e-12)) ** (-1 / 3) / band.fmax
    latest, fade = math.hypot(band.end, moveout), None
    if latest > (last := 2 * band.end - band.start + 2 * ringing):
        latest, fade = last, np.array([band.end + ringing, last])  # in place of padding for them
    period = math.ceil((latest - band.start + ringing) / band.step)
    return dataclasses.replace(band, period=scipy.fft.next_fast_len(period, real=True)), fade


def planned(
    band: "Band", offsets: np.ndarray, slownesses: np.ndarray, options: Options, spare: float = 1
) -> "Radon":
    band, fade = _padded(band, spare * _moveout(offsets, slownesses), options.tol)
    # Frequencies and times are no parameters, and each axis would cost a gradient one product.
    still = (PointAxis(0, 1), PointAxis(1, 1))
    kernel = Kernel(_phase, None if fade is None else _fading, ((2,), (2,)), False, still)
    share = dataclasses.replace(options, tol=SPECTRA_SHARE * options.tol)
    points = _grid(np, abs(offsets), band.frequencies()), _grid(np, abs(slownesses), band.times())
    spectra = plan_sum(kernel, points, [fade], share)
    params = checks.params(given := {"offsets": offsets, "slownesses": slownesses}, "params")
    low = None if options.x64 else {k: split_digits(v, params[k]) for k, v in given.items()}
    wrapped = _wrapped(band, offsets, slownesses)
    info = dataclasses.replace(spectra.info, tol=options.tol)
    return Radon(
        params, low, spectra.without_values(), seal(spectra.params), wrapped, band, options, info
    )


def _wrapped(band: "Band", offsets: np.ndarray, slownesses: np.ndarray) -> Bits:
    return jax.device_put(seal(np.asarray(band.wrapped(np, offsets, slownesses), np.float32)))


def _moveout(offsets: np.ndarray, slownesses: np.ndarray) -> float:
    return np.abs(offsets).max() * np.abs(slownesses).max()


@compiled(2)
def _points(band: "Band", in_spectra: bool, params: dict, low: dict | None) -> tuple[tuple, tuple]:
    """Targets and sources, and the digits that float32 drops from them."""
    points, digits = [], []
    fast = band.frequencies() if in_spectra else band.times(), band.times()
    for name, axis in zip(NAMES, fast, strict=True):
        points.append(own := _grid(jnp, abs(params[name]), axis))
        if low:
            slow = unseal(low[name]) * jnp.where(params[name] < 0, -1, 1)[:, None]
            rest = unseal(split_digits(axis, axis.astype(own.dtype)))
            grids = [_grid(jnp, a, b) for a, b in zip(slow.T, rest.T, strict=True)]
            digits.append(seal(jnp.stack(grids, 2)))
    return tuple(points), tuple(digits) or (None, None)


def _time_axis(times: Float[np.ndarray, " n"]) -> tuple[float, float, int]:
    if len(times) < 2 or not 0 <= times[0] < times[-1]:
        raise ValueError(
            f"`times` has {len(times)} values from {times[0]:g} to {times[-1]:g}, but must rise "
            "from 0 or later. Pass `start + dt * np.arange(n)`, and cut off negative times."
        )
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    worst = np.argmax(np.abs(times - even))
    if abs(times[worst] - even[worst]) > 1e-4 * step + 3e-7 * times[-1]:  # float32 may pass
        raise ValueError(
            f"`times` must be evenly spaced, but has {times[worst]:g} at index {worst} where "
            f"{even[worst]:g} belongs. Resample the traces."
        )
    return float(times[0]), float(step), len(times)


def _check_reach(start: float, end: float, offsets: np.ndarray, slownesses: np.ndarray) -> None:
    if offsets.any() and slownesses.any():
        offset, slowness = (np.abs(v[v != 0]).min() for v in (offsets, slownesses))
        if (first := math.hypot(start, offset * slowness)) > end:
            warnings.warn(
                f"Every curve leaves the record: slowness {slowness:g} reaches offset {offset:g} "
                f"at {first:g}, and `times` ends at {end:g}. Check the units: `slownesses` are "
                "reciprocal velocities, such as 1 / 2000 for `offsets` in metres.",
                stacklevel=3,
            )


def _grid(xp: Any, slow: Any, fast: Any) -> Any:
    return xp.stack(xp.meshgrid(slow, fast.astype(slow.dtype), indexing="ij"), -1).reshape(-1, 2)


def _arrival(x: Float[Array, " 2"], y: Float[Array, " 2"]) -> Float[Array, ""]:
    # The tiny term keeps derivatives finite at zero time and offset.
    return jnp.sqrt((y[1] ** 2 + 1e-24) + x[0] ** 2 * y[0] ** 2)


def _phase(x: Float[Array, " 2"], y: Float[Array, " 2"], fade: Any = None) -> Float[Array, ""]:
    return -2 * jnp.pi * x[1] * _arrival(x, y)


def _fading(x: Float[Array, " 2"], y: Float[Array, " 2"], fade: Array) -> Float[Array, ""]:
    """Falls smoothly from 1 to 0 between the two times of `fade`."""
    return erfc(10 * (_arrival(x, y) - fade[0]) / (fade[1] - fade[0]) - 5) / 2


def _sinc(t: Float[Array, ""]) -> Float[Array, ""]:
    """`jnp.sinc` has a custom derivative, which keeps it out of the vectorised loops."""
    z = jnp.pi * t
    small = jnp.abs(z) < 1e-4
    return jnp.where(small, 1 - z * z / 6, jnp.sin(z) / jnp.where(small, 1.0, z))


def _pulse(x: Float[Array, " 2"], y: Float[Array, " 2"], fmax: Array) -> Float[Array, ""]:
    """The inverse Fourier transform of the raised cosine, without its removable poles."""
    cycles = fmax * (x[1] - _arrival(x, y))
    envelope = _sinc(ROLL_OFF * cycles + 0.5) + _sinc(ROLL_OFF * cycles - 0.5)
    return (2 - ROLL_OFF) * fmax * _sinc((2 - ROLL_OFF) * cycles) * jnp.pi / 4 * envelope


@dataclasses.dataclass(frozen=True)
class Band:
    """The `count` samples of a trace, and the spectrum of its padded `period` samples."""

    start: float
    step: float
    count: int
    fmax: float
    period: int

    @property
    def end(self) -> float:
        return self.start + self.step * (self.count - 1)

    def wrapped(self, xp: Any, offsets: Any, slownesses: Any) -> Any:
        """About the share of all pulses' energy that passes the period, if none of them fade."""
        latest = xp.hypot(self.end, offsets[:, None] * slownesses[None])
        gap = self.start + self.step * self.period - latest
        # The pulse falls like the cube of the time, which gives this sum over the last samples.
        tails = 0.75 / xp.maximum(self.fmax * gap, 1.6) ** 4 / self.fmax
        return xp.minimum((xp.maximum(-gap, 0) + tails) / self.step / self.count, 1).mean()

    def times(self) -> Float[np.ndarray, " count"]:
        return self.start + self.step * np.arange(self.count)

    def frequencies(self) -> Float[np.ndarray, " k"]:
        every = np.fft.rfftfreq(self.period, self.step)
        return every[every < self.fmax * (1 - 1e-12)]

    def weights(self) -> Inexact[np.ndarray, "1 k 1"]:
        """The raised cosine, times the shift that puts `start` at the first sample."""
        f = self.frequencies()
        taper = np.sin(np.pi / 2 * np.minimum((1 - f / self.fmax) / ROLL_OFF, 1)) ** 2
        return (taper * np.exp(2j * np.pi * f * self.start))[None, :, None]


@pytree
class Radon(Matrix):
    """`spectra` maps the panel to `(offset, frequency)`. It is `None` in the exact sum.

    `wrapped` is `band.wrapped` at planning. With x64 off, `low` has what float32 split_digits.
    """

    params: dict[str, Array]
    low: dict[str, Any] | None
    spectra: KernelSum | None
    fade: Bits | None
    wrapped: Bits
    band: Band = static()
    options: Options = static()
    info: Info = static()

    # Outside `jit`, `spectra` can then run the program that its verification has compiled.
    compiles_itself = True

    @property
    def shape(self) -> tuple[int, int]:
        m, n = (len(self.params[name]) * self.band.count for name in NAMES)
        return m, n

    @property
    def dtype(self) -> np.dtype:
        return self.params["offsets"].dtype

    def multiply(self, f: Inexact[Array, "n r"], transpose: bool) -> Inexact[Array, "m r"]:
        if self.spectra is None:
            return self.exact_rows(np.arange(self.shape[transpose]), f, transpose)
        if jnp.iscomplexobj(f):
            both = self.multiply(jnp.concatenate([f.real, f.imag], 1), transpose)
            return jax.lax.complex(*jnp.split(both, 2, axis=1))
        band, weights = self.band, self.band.weights().astype(np.result_type(f.dtype, np.complex64))
        traces, k, r = len(self.params["offsets"]), weights.size, f.shape[1]
        if transpose:
            # Every frequency but zero stands for its negative too.
            weights *= np.where(np.arange(k), 2, 1)[:, None] / band.period
            spectra = jnp.fft.rfft(f.reshape(traces, band.count, r), band.period, axis=1)
            spectra = (weights * spectra[:, :k].conj()).reshape(traces * k, r)
            return product(View(transposed=True), self._spectra("T"), spectra).real
        f = (f[:, 0] if r == 1 else f).astype(weights.dtype)
        spectra = weights * product(View(), self._spectra("@"), f).reshape(traces, k, r)
        gather = jnp.fft.irfft(spectra, band.period, axis=1)[:, : band.count]
        return gather.reshape(self.shape[0], r)

    def exact_rows(
        self, rows: Int[Array | np.ndarray, " k"], f: Inexact[Array, "n r"], transpose: bool
    ) -> Inexact[Array, "k r"]:
        """Sums pulses in the time domain, so that `op.error()` also sees wrap-around."""
        (x, y), low = _points(self.band, False, self.params, self.low)
        pulses = direct_sum(Kernel(None, _pulse, ((2,), (2,)), False), (x, y), self.band.fmax)
        u = self.band.step * pulses.at(x, y, pulses.params, low).exact_rows(rows, f, transpose)
        return u if jnp.iscomplexobj(f) else u.real

    def with_params(self, params: dict[str, ArrayLike]) -> "Radon":
        new = checks.like_params(params, self.params, "params")
        if any(map(jnp.iscomplexobj, new.values())):
            raise TypeError("`params` holds complex values, but offsets and slownesses are real.")
        low = self.low and {k: update_digits(params[k], new[k], v) for k, v in self.low.items()}
        return dataclasses.replace(self, params=new, low=low)

    @property
    def exact_seconds(self) -> float:
        return estimate_exact_seconds(PULSE_ADDITIONS, math.prod(self.shape))

    @property
    def needs_check(self) -> bool:
        return self.spectra is not None

    def estimate_accuracy(self) -> Float[Array, " fields"]:
        of_spectra = self._spectra("check").estimate_accuracy()
        constants = self.band, self.fade is None, self.options.tol
        return _traced_accuracy(*constants, of_spectra, self.params, self.wrapped)

    def reassess(self) -> tuple[Self, Accuracy]:
        spectra, accuracy = self._spectra("replan").reassess()
        params, wrapped = jax.tree.map(on_one_host, (self.params, self.wrapped))
        constants = self.band, self.fade is None, self.options.tol
        accuracy = _add_wrap_around(np, *constants, accuracy, params, wrapped)
        return dataclasses.replace(self, spectra=spectra.without_values()), accuracy

    def replan(self, plan_sum: Callable[[Any], Any]) -> "Radon":
        old = self._spectra("replan")
        offsets, slownesses = (self.on_host()[name] for name in NAMES)
        needed, fade = _padded(self.band, _moveout(offsets, slownesses), self.options.tol)
        if self.fade is None and (fade is not None or needed.period > self.band.period):
            with jax.enable_x64(self.options.x64):
                new = planned(self.band, offsets, slownesses, self.options, SPARE_MOVEOUT)
            return new.shard(old.mesh) if old.mesh else new
        spectra = plan_sum(old)
        info = dataclasses.replace(spectra.info, tol=self.options.tol)
        wrapped = _wrapped(self.band, offsets, slownesses)
        return dataclasses.replace(
            self, spectra=spectra.without_values(), wrapped=wrapped, info=info
        )

    def with_points(self, x: ArrayLike | None, y: ArrayLike | None) -> "Radon":
        raise TypeError(
            "A Radon operator keeps its geometry in `params`. Write "
            '`op.with_params({**op.params, "slownesses": new})`, or the same with "offsets".'
        )

    def exact(self) -> "Radon":
        size = sum(v.size * v.dtype.itemsize for v in self.params.values())
        info = Info(math.prod(self.shape), size, tol=self.info.tol, precision=self.dtype.name)
        return dataclasses.replace(self, spectra=None, info=info)

    def shard(self, mesh: jax.sharding.Mesh) -> "Radon":
        return dataclasses.replace(
            self, spectra=self._spectra("shard").shard(mesh).without_values()
        )

    def structure(self) -> Structure:
        """That of the butterfly, from `(slowness, time)` to `(offset, frequency)`."""
        return self._spectra("structure").structure()

    def on_host(self) -> dict[str, Float[np.ndarray, " n"]]:
        """The parameters, with the user's own digits."""
        params, low = jax.tree.map(on_one_host, (self.params, self.low or {}))
        return {k: np.asarray(restore_digits(v, low.get(k)), float) for k, v in params.items()}

    def _spectra(self, method: str) -> KernelSum:
        if self.spectra is None:
            raise TypeError(f"The exact Radon sum has no plan. Call `{method}` without `exact()`.")
        (x, y), low = _points(self.band, True, self.params, self.low)
        return self.spectra.at(x, y, unseal(self.fade), low)


def _add_wrap_around(
    xp: Any, band: Band, wraps: bool, tol: float, of_spectra: Accuracy, params: dict, wrapped: Bits
) -> Accuracy:
    """Unless late arrivals fade, a larger moveout `wraps` more of them around the period."""
    now = band.wrapped(xp, params["offsets"], params["slownesses"])
    gain = wraps * xp.maximum(now - unseal(wrapped), 0)
    values = xp.sqrt(of_spectra.values**2 + gain)
    return of_spectra._replace(values=values, limit=xp.maximum(of_spectra.limit, tol))


@compiled(3)
def _traced_accuracy(
    band: Band, wraps: bool, tol: float, of_spectra: Array, params: dict, wrapped: Bits
) -> Float[Array, " fields"]:
    accuracy, params = Accuracy.unstack(of_spectra), jax.lax.stop_gradient(params)
    return _add_wrap_around(jnp, band, wraps, tol, accuracy, params, wrapped).stack(jnp)
