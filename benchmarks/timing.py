"""Clocks, inputs and errors, as every row uses them."""

import functools
import os
import pathlib
import platform
import resource
import statistics
import sys
import time

import jax
import numpy as np


def describe_device():
    """JAX's default device."""
    if jax.default_backend() != "cpu":
        return f"one {jax.devices()[0].device_kind}"
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    cpu = f"{os.cpu_count()} cores of {[*names, platform.machine()][0]}"
    return cpu + " with AVX-512" * any("avx512f" in line for line in lines)


def timed(function):
    start = time.perf_counter()
    out = jax.block_until_ready(function())
    return time.perf_counter() - start, out


def interleaved(calls, rounds=7, budget=5.0):
    """Median times of warm calls, taken in turns: 3 rounds, and more while the budget lasts."""
    times, start = {name: [] for name in calls}, time.perf_counter()
    for done in range(rounds):
        if done >= 3 and time.perf_counter() - start > budget:
            break
        for name, call in calls.items():
            # A call of many seconds is timed once.
            if not done or times[name][0] < 3:
                times[name].append(timed(call)[0])
    return {name: statistics.median(values) for name, values in times.items()}


def peak_bytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def compiled(function, *args):
    """A call, and the bytes that its program needs."""
    program = jax.jit(function).lower(*args).compile()
    m = program.memory_analysis()
    size = m.argument_size_in_bytes + m.output_size_in_bytes + m.temp_size_in_bytes
    return functools.partial(program, *args), size


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def vector(op, complex_input=False, columns=()):
    f = gaussian((op.shape[1], *columns))
    f = f.astype(np.result_type(op.dtype, np.complex64))
    return jax.device_put(f if complex_input or op.dtype.kind == "c" else f.real)


def error(op, f, u):
    """Of `u` as `op @ f`, in the first column and on 256 rows."""
    rows = np.random.default_rng(1).choice(len(u), 256, replace=False).astype(np.int32)
    column = np.reshape(f, (len(f), -1))[:, :1].astype(np.result_type(f, float))
    exact = np.asarray(op._matrix.exact_rows(rows, column, op._view.transposed))[:, 0]
    got = np.reshape(u, (len(u), -1))[rows, 0]
    return float(np.linalg.norm(got - exact) / np.linalg.norm(exact))
