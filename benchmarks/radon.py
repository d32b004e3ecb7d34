"""The hyperbolic Radon transform beside PyLops' `Radon2D` with its numba engine."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfly.imaging import hyperbolic_radon

TOL, FMAX, DT = 1e-3, 50.0, 0.004


def problem(scale: float = 1) -> dict[str, Any]:
    """`scale` multiplies the number of samples, by a longer record and a wider spread."""
    count, traces = (round(n * scale**0.5) for n in (1000, 400))
    times, offsets = DT * np.arange(count), 12.5 * np.arange(traces)
    slownesses = np.linspace(1 / 6000, 1 / 1500, traces)

    # PyLops interpolates linearly, which no white input survives: give it one in the band.
    spectra = np.fft.rfft(np.random.default_rng(0).standard_normal((traces, count)))
    passed = np.fft.rfftfreq(count, DT) < 0.9 * FMAX
    gather = np.fft.irfft(spectra * passed, count) * np.hanning(count)

    @functools.cache
    def radon2d() -> Any:
        # PyLops runs its numba loops on one core unless this is set when it is imported.
        os.environ.setdefault("NUMBA_NUM_THREADS", str(len(os.sched_getaffinity(0))))
        from pylops.signalprocessing import Radon2D

        # Only its adjoint has a parallel loop, and numba says so of the others.
        warnings.filterwarnings("ignore", message="(?s).*parallel=True")
        # It multiplies its curve parameter by dh / dt, and then needs a velocity in samples.
        velocities = (DT / 12.5) ** 2 / slownesses
        return Radon2D(
            times, offsets, velocities, kind="hyperbolic", centeredh=False, engine="numba"
        )

    def peer() -> tuple[Callable[[], Any], Callable[[], Any]]:
        op, f = radon2d(), gather.ravel()
        return lambda: op.matvec(f), lambda: op.rmatvec(f)

    def peer_error() -> float:
        """Of the stack at 256 points, against sinc interpolation of the traces."""
        rng = np.random.default_rng(1)
        p, tau = rng.integers(traces, size=256), rng.integers(count, size=256)
        exact = [
            np.sum(gather * np.sinc((np.hypot(t, s * offsets)[:, None] - times) / DT))
            for s, t in zip(slownesses[p], times[tau], strict=True)
        ]
        stack = radon2d().rmatvec(gather.ravel()).reshape(traces, count)[p, tau]
        return float(np.linalg.norm(stack - exact) / np.linalg.norm(exact))

    return {
        "make": lambda: hyperbolic_radon(times, offsets, slownesses, fmax=FMAX, tol=TOL),
        "tol": TOL,
        "peer_name": "PyLops Radon2D",
        "peer": peer,
        "peer_error": peer_error,
    }
