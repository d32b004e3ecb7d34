"""Warm products inside `jit`, beside the direct sum on the same device."""

import functools

import jax
import numpy as np

import jaxfly

from ..timing import compiled, error, interleaved, timed, vector
from ..workloads import WORKLOADS
from .checks import Unsupported, require

# The sizes of each workload, as multiples of that in docs/performance.md.
SCALES = {"diffraction-2d": (1, 10), "fourier-1d": (0.1, 1), "mri": (0.25, 1)}
# The direct sum is timed on rows that have about so many entries in all, and scaled.
CPU_ENTRIES, ACCELERATOR_ENTRIES = 1 << 28, 1 << 36


def make_direct_call(workload, f):
    """A call of the direct sum on some rows, and the number of times that they go into all.

    It is quickest with x64 off, where only phases that need it are in float64.
    """
    phase, x, y, params = workload.make.args
    entries = CPU_ENTRIES if jax.default_backend() == "cpu" else ACCELERATOR_ENTRIES
    some = x[:: max(len(x) * len(y) // entries, 1)]
    with jax.enable_x64(False):
        op = jaxfly.direct(phase, some, y, params)
        return compiled(lambda op, f: op @ f, op, f)[0], len(x) / len(some)


def make_nufft_call(workload, op, f):
    try:
        peer = workload.peer(op, f.astype(np.complex128))
        return peer.set_up()[0]
    except ImportError:
        return None


def time_workload(name, scale):
    if jax.default_backend() == "tpu":
        raise Unsupported("the workloads are planned with x64 on, which a TPU only emulates")
    with jax.enable_x64(True):
        workload = WORKLOADS[name](scale)
        plan_time, op = timed(functools.partial(workload.plan, progress=False))
        f = vector(op)
        apply = compiled(lambda op, f: op @ f, op, f)[0]
        found = error(op, f, apply())
        require(found <= workload.tol, f"the error is {found:.1e}, and tol {workload.tol:.0e}")
        direct, factor = make_direct_call(workload, f)
        calls = {"apply": apply, "direct": direct, "nufft": make_nufft_call(workload, op, f)}
        times = interleaved({name: call for name, call in calls.items() if call})

    own, direct_time = times["apply"], factor * times["direct"]
    text = (
        f"{op.shape[0]} x {op.shape[1]}, {op.info.method}, error {found:.1e}, "
        f"plan {plan_time:.1f} s, apply {1e3 * own:.2f} ms; "
        f"direct sum {direct_time:.3g} s ({direct_time / own:.0f}x)"
    )
    if "nufft" in times:
        text += f"; FINUFFT on the host {1e3 * times['nufft']:.2f} ms"
    return text


# The smaller sizes come first, in case time runs out.
TIMINGS = {
    f"time {name} x{scales[size]}": functools.partial(time_workload, name, scales[size])
    for size in (0, 1)
    for name, scales in SCALES.items()
}
