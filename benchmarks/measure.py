"""Measures one row. Each runs in a process of its own, so that peak memory is its own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly

from . import forms, galerkin, mri, plans, stages, waiting
from .timing import compiled, error, interleaved, peak_bytes, timed, vector
from .workloads import WORKLOADS

WITH_COLUMNS = ("fourier-1d", "diffraction-2d", "sar", "volume-3d", "radon", "helmholtz", "mri")
STEPS, PATIENCE = 30, 4.0  # of a solution; and the seconds after which the rest is scaled


def value_and_grad(op, f):
    return jax.value_and_grad(lambda p: jnp.sum(jnp.abs(op.with_params(p) @ f) ** 2))(op.params)


def iterated(op, f, steps):
    def step(_, f):
        g = op.H @ (op @ f)
        return g / jnp.linalg.norm(g)

    return jax.lax.fori_loop(0, steps, step, f)


def solution(op, f):
    """Compiling the loop, and running it."""
    compile_time, loop = timed(lambda: jax.jit(iterated).lower(op, f, 1).compile())
    first = timed(lambda: loop(op, f, 1))[0]
    steps = int(np.clip(PATIENCE / first, 1, STEPS))
    some = timed(lambda: loop(op, f, steps))[0] if steps > 1 else first
    return {"loop_compile_time": compile_time, "loop_time": some * STEPS / steps}


def workload(name):
    w = WORKLOADS[name]()
    plan_time, op = timed(w.make)
    f = vector(op, w.complex_input, w.columns)
    row = {"plan_time": plan_time, "tol": w.tol, "peer": w.peer_name} | solution(op, f)
    compile_time, (apply, size) = timed(lambda: compiled(lambda op, f: op @ f, op, f))
    row |= {"compile_time": compile_time, "error": error(op, f, apply())}
    row["peak_bytes"], calls = peak_bytes(), {"time": apply}
    if not w.columns:
        timed(calls.setdefault("eager_time", lambda: op @ f))
    if op.params is not None and not w.columns:
        calls["gradient_time"], gradient_size = compiled(value_and_grad, op, f)
        row["gradient_memory"] = gradient_size / size
        if op.info.blocks:  # the check hands on a zero, which keeps it in the program
            calls["check_time"] = compiled(lambda op: op.with_params(op.params)._gate, op)[0]
    if w.adjoint:
        calls["adjoint_time"] = compiled(lambda op, g: op.T @ g, op, g := vector(op.T))[0]
        row["error"] = max(row["error"], error(op.T, g, calls["adjoint_time"]()))
    try:
        peer = w.peer(op, f)
        set_up, own = timed(peer.set_up)
        own = dict(zip(("peer_time", "adjoint_peer_time"), own, strict=False))
        first = {key: timed(call)[0] for key, call in own.items()} if peer.compiles else {}
        row |= interleaved(calls | own)
        row["peer_set_up"] = set_up + sum(max(first[key] - row[key], 0) for key in first)
        row |= {"peer_time": row["peer_time"] * peer.factor, "peer_setting": peer.setting}
    except ImportError:
        row |= interleaved(calls)
    row |= {"shares": stages.breakdown(apply.func, op, f, calls=1 + 2 * (row["time"] < 0.3))}
    return row | {"entries": stages.coupled_entries(op)}


def columns(name):
    """20 columns on the plan for 20, beside one on the plan for one."""
    w, calls, row = WORKLOADS[name](), {}, {}
    for count in (1, 20):
        op = w.make(columns=count)
        f = vector(op, w.complex_input, (count,) * (count > 1))
        calls[f"time_{count}"] = compiled(lambda op, f: op @ f, op, f)[0]
        calls[f"gradient_time_{count}"] = compiled(value_and_grad, op, f)[0]
    row["error"] = error(op, f, calls["time_20"]()) / w.tol
    return row | interleaved(calls, budget=0)


def growth(name):
    """The same problem at one and at ten times the size, called outside `jit`."""
    row, calls = {}, {}
    for scale in (10, 1):  # the large one first, so that the peak is its own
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
    calls = {name: compiled(lambda op, f: op @ f, op, f)[0] for name, op in ops.items()}
    return interleaved(calls | {"gradient_time": compiled(value_and_grad, op, f)[0]})


def narrow():
    """Applies with x64 off, beside the same with x64 on and `dtype=complex64`."""
    rows = {}
    for name in ("diffraction-2d", "sar", "mri"):
        calls = {}
        for x64 in (False, True):
            with jax.enable_x64(x64):
                op = WORKLOADS[name]().make(dtype=np.complex64)
                f = vector(op).astype(np.complex64)
                calls["on" if x64 else "off"] = compiled(lambda op, f: op @ f, op, f)[0]
        rows[name] = interleaved(calls, budget=2.0)
    return rows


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
        return galerkin.run()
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
    if name == "narrow":
        return narrow()
    own, _, kind = name.rpartition("-")
    kinds = {"x10": growth, "columns": columns, "forms": forms.run}
    return kinds[kind](own) if kind in kinds else workload(name)
