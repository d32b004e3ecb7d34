"""The hyperbolic Radon transform beside PyLops' `Radon2D` with its numba engine."""

import functools
import os
import warnings

import numpy as np

from jaxfly.imaging import hyperbolic_radon

from .peers import Peer

TOL, FMAX, DT = 1e-3, 50.0, 0.004


def geometry(scale=1):
    """`scale` multiplies the number of samples, by a longer record and a wider spread."""
    count, traces = (round(n * scale**0.5) for n in (1000, 400))
    return DT * np.arange(count), 12.5 * np.arange(traces), np.linspace(1 / 6000, 1 / 1500, traces)


def problem(scale=1):
    return functools.partial(hyperbolic_radon, *geometry(scale), fmax=FMAX, tol=TOL)


def peer(op, f):
    # PyLops runs its numba loops on one core unless this is set when it is imported.
    os.environ.setdefault("NUMBA_NUM_THREADS", str(len(os.sched_getaffinity(0))))
    from pylops.signalprocessing import Radon2D

    # Only its adjoint has a parallel loop, and numba says so of the others.
    warnings.filterwarnings("ignore", message="(?s).*parallel=True")
    (times, offsets, slownesses), data = geometry(), np.array(f, np.float32)
    # It multiplies its curve parameter by dh / dt, and then needs a velocity in samples.
    axes = times, offsets, (DT / 12.5) ** 2 / slownesses

    def set_up():
        op = Radon2D(*axes, kind="hyperbolic", centeredh=False, engine="numba", dtype="float32")
        return [lambda: op.matvec(data), lambda: op.rmatvec(data)]

    return Peer(set_up, "float32")
