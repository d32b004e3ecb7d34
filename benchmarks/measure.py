"""Measures one row. Each runs in a process of its own, so that peak memory is its own."""

import functools
import resource
import statistics
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly

from . import galerkin, mri, plans, stages, waiting
from .workloads import WORKLOADS, gaussian

WITH_COLUMNS = ("fourier-1d", "diffraction-2d", "sar", "volume-3d", "radon", "helmholtz", "mri")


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
    """The compile time, a call, and the bytes that the program needs."""
    seconds, program = timed(lambda: jax.jit(function).lower(*args).compile())
    m = program.memory_analysis()
    size = m.argument_size_in_bytes + m.output_size_in_bytes + m.temp_size_in_bytes
    return seconds, functools.partial(program, *args), size


def vector(op, complex_input=False, columns=()):
    f = gaussian((op.shape[1], *columns))
    return jax.device_put(f if complex_input or op.dtype.kind == "c" else f.real)


def error(op, f, u):
    rows = np.random.default_rng(1).choice(len(u), 256, replace=False)
    sums = jax.jit(lambda op, f: op._matrix.exact_rows(rows, f, op._view.transposed))
    exact = sums(op, f.reshape(len(f), -1)).reshape(256, *f.shape[1:])
    return float(np.linalg.norm(np.asarray(u)[rows] - exact) / np.linalg.norm(exact))


def value_and_grad(op, f):
    return jax.value_and_grad(lambda p: jnp.sum(jnp.abs(op.with_params(p) @ f) ** 2))(op.params)


def workload(name):
    w = WORKLOADS[name]()
    plan_time, op = timed(w.make)
    f = vector(op, w.complex_input, w.columns)
    compile_time, apply, size = compiled(lambda op, f: op @ f, op, f)
    row = {"plan_time": plan_time, "compile_time": compile_time, "error": error(op, f, apply())}
    timed(lambda: op @ f)
    row |= {"peak_bytes": peak_bytes(), "tol": w.tol, "target": w.target, "peer": w.peer_name}
    calls, factor = {"time": apply, "eager_time": lambda: op @ f}, 1.0
    if op.params is not None:
        _, calls["gradient_time"], gradient_size = compiled(value_and_grad, op, f)
        row["gradient_memory"] = gradient_size / size
        if op.info.blocks:  # the check hands on a zero, which keeps it in the program
            calls["check_time"] = compiled(lambda op: op.with_params(op.params)._gate, op)[1]
    if not w.columns and name in WITH_COLUMNS:
        many = vector(op, w.complex_input, (20,))
        calls["columns_time"] = compiled(lambda op, f: op @ f, op, many)[1]
    try:
        calls["peer_time"], factor = w.peer(op, f)
        if w.adjoint_peer:
            g = vector(op.T)
            calls["adjoint_time"] = compiled(lambda op, g: op.T @ g, op, g)[1]
            row["error"] = max(row["error"], error(op.T, g, calls["adjoint_time"]()))
            calls["adjoint_peer_time"] = w.adjoint_peer(op, f)[0]
    except ImportError:
        pass
    for key in calls.keys() & {"peer_time", "adjoint_peer_time"} if name != "helmholtz" else ():
        calls[key]()  # compiles; fmm3dpy has nothing to warm up
    row |= interleaved(calls)
    if "peer_time" in row:
        row["peer_time"] *= factor
    row |= {"shares": stages.breakdown(apply.func, op, f), "entries": stages.coupled_entries(op)}
    return row | {"evaluations": op.info.evaluations, "levels": op.info.levels}


def growth(name):
    """The same problem at one and at ten times the size, called outside `jit`."""
    row, calls = {}, {}
    for scale in (1, 10):
        w = WORKLOADS[name](scale)
        row[f"plan_time_{scale}"], op = timed(w.make)
        calls[f"time_{scale}"] = functools.partial(op.__matmul__, vector(op, w.complex_input))
        timed(calls[f"time_{scale}"])  # may compile
        row[f"peak_bytes_{scale}"], row[f"error_{scale}"] = peak_bytes(), op.info.error
    return row | interleaved(calls)


def table():
    """mri with its field map as a table in `params`, beside the same values as a coordinate."""

    def phase(x, y, field):
        return mri.phase(x, jnp.append(y[:2], field[y[2].astype(int)]), 2 * np.pi)

    x, y = mri.geometry()
    numbered = np.column_stack([y[:, :2], np.arange(len(y))])
    op, plain = (
        jaxfly.butterfly(phase, x, numbered, y[:, 2], tol=mri.TOL),
        WORKLOADS["mri"]().make(),
    )
    f, ops = vector(op), {"time": op, "coordinate_time": plain}
    calls = {name: compiled(lambda op, f: op @ f, op, f)[1] for name, op in ops.items()}
    return interleaved(calls | {"gradient_time": compiled(value_and_grad, op, f)[1]})


def sizes():
    """`butterfly` and `direct` on fourier-1d, called outside `jit`."""
    rows = []
    for n in (100, 400, 1600, 6400, 25600, 102400, 409600):
        op = WORKLOADS["fourier-1d"](n / 2**20).make()
        x, f = np.linspace(0, 1, min(n, 6400)), vector(op)
        some = jaxfly.direct(lambda x, y, k: k * x * y, x, np.arange(n), 2 * np.pi)
        calls = {"butterfly": lambda op=op, f=f: op @ f, "direct": lambda op=some, f=f: op @ f}
        if n > 25600:
            del calls["direct"]
        for call in calls.values():
            timed(call)
        row = interleaved(calls, rounds=41, budget=1.0)
        rows.append(
            row | {"n": n} | ({"direct": row["direct"] * n / len(x)} if len(row) > 1 else {})
        )
    return rows


def measure(name):
    jax.config.update("jax_enable_x64", True)
    if name == "galerkin":
        return galerkin.run() | {"target": 1 / 3.5}
    if name == "rates":
        return stages.rates()
    if name.startswith("waiting-"):
        return waiting.run(name.removeprefix("waiting-"))
    if name == "plans":
        return plans.run()
    if name == "table":
        return table()
    if name == "sizes":
        return sizes()
    return growth(name.removesuffix("-x10")) if name.endswith("-x10") else workload(name)
