"""Measures one row. Each runs in a process of its own, so that peak memory is its own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from . import galerkin
from .timing import compiled, error, interleaved, peak_bytes, timed, vector
from .workloads import WORKLOADS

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
    plan_time, op = timed(w.plan)
    f = vector(op, w.complex_input, w.columns)
    row = {"plan_time": plan_time, "tol": w.tol, "peer": w.peer_name, "method": op.info.method}
    row |= solution(op, f)
    compile_time, (apply, size) = timed(lambda: compiled(lambda op, f: op @ f, op, f))
    row |= {"compile_time": compile_time, "error": error(op, f, apply())}
    row["peak_bytes"], calls = peak_bytes(), {"time": apply}
    if op.params is not None and not w.columns:
        calls["gradient_time"], gradient_size = compiled(value_and_grad, op, f)
        row["gradient_memory"] = gradient_size / size
    if w.adjoint:
        calls["adjoint_time"] = compiled(
            lambda op, g: op.T @ g, op, g := vector(op.T, False, w.columns)
        )[0]
        row["error"] = max(row["error"], error(op.T, g, calls["adjoint_time"]()))
    try:
        peer = w.peer(op, f.astype(np.result_type(f, float)))
        set_up, own = timed(peer.set_up)
        own = dict(zip(("peer_time", "adjoint_peer_time"), own, strict=False))
        first = {key: timed(call)[0] for key, call in own.items()} if peer.compiles else {}
        row |= interleaved(calls | own)
        row["peer_set_up"] = set_up + sum(max(first[key] - row[key], 0) for key in first)
        row |= {"peer_time": row["peer_time"] * peer.factor, "peer_setting": peer.setting}
    except ImportError:
        row |= interleaved(calls)
    return row


def growth(name):
    """The same problem at one and at ten times the size, called outside `jit`."""
    row, calls = {}, {}
    for scale in (10, 1):  # the large one first, so that the peak is its own
        w = WORKLOADS[name](scale)
        row[f"plan_time_{scale}"], op = timed(w.plan)
        calls[f"time_{scale}"] = functools.partial(op.__matmul__, vector(op, w.complex_input))
        timed(calls[f"time_{scale}"])  # may compile
        row[f"peak_bytes_{scale}"], row[f"error_{scale}"] = peak_bytes(), op.info.error
    return row | interleaved(calls)


def measure(name):
    jax.config.update("jax_enable_x64", True)
    if name == "galerkin":
        return galerkin.run()
    if name.endswith("-x10"):
        return growth(name.removesuffix("-x10"))
    return workload(name)
