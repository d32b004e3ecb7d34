"""Where the time of an apply goes, read from JAX's profiler, and what the machine can do."""

import collections
import pathlib
import re
import tempfile
import timeit

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly
from jaxfly._apply.tables import PointLevel
from jaxfly._base.sealed import as_numpy
from jaxfly._plan.points import direct_plan

KINDS = ("leaves", "transfers", "couplings", "near")


def breakdown(program, *args, calls=3):
    """The share of each kind of stage. The engine names its stages, and each is one loop."""
    entry = program.as_text().split("\nENTRY ")[1]
    kinds = dict(re.findall(rf'%(\S+) = .* while\(.*op_name="[^"]*/({"|".join(KINDS)})/', entry))
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            total = timeit.timeit(lambda: jax.block_until_ready(program(*args)), number=calls)
        (path,) = pathlib.Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        events = sorted((e.start_ns, e.name) for p in planes for r in p.lines for e in r.events)
    shares, running, last = collections.Counter(), set(), 0
    for now, name in events:  # all of them, since the trace may lack the end of the last loop
        for other in running:  # loops that overlap share the time
            shares[kinds[other]] += (now - last) / 1e9 / total / len(running)
        if (loop := name.removeprefix("end: ")) in kinds:
            running = running | {loop} if loop == name else running - {loop}
        last = now
    return dict(shares)


def kernel_sum(op):
    """The butterfly itself, also inside a Radon operator or a Hankel transform."""
    matrix = op._matrix
    return matrix._spectra("@") if hasattr(matrix, "spectra") else getattr(matrix, "inner", matrix)


def coupled_entries(op):
    """Kernel values in the couplings and the near field, without padding."""
    matrix = kernel_sum(op)
    plan, total = as_numpy(matrix.plan or direct_plan(*matrix.shape)), 0
    for coupling in plan.couplings:
        x, y = (
            level.count[rows]
            if isinstance(level, PointLevel)
            else np.full(len(rows), level.grid.size)
            for level, rows in zip(plan.ends(coupling), coupling.rows, strict=True)
        )
        total += np.dot(x.astype(float), y)
    return total


def rates():
    """The best of several runs, each inside a plain `jit`."""

    def seconds(function, *args):
        call = jax.jit(function)
        return min(timeit.repeat(lambda: jax.block_until_ready(call(*args)), number=1, repeat=12))

    out, n = {}, 8192
    for name, x64 in (("float32", False), ("float64", True)):
        with jax.enable_x64(x64):
            op = jaxfly.direct(lambda x, y: x * y, np.arange(n) / n, np.arange(n) / 8)
            out[f"entry_{name}"] = seconds(lambda op, f: op @ f, op, jnp.ones(n) + 0j) / n**2
    square, long = jnp.ones((2048, 2048), jnp.float32), jnp.ones(1 << 26, jnp.float32)
    out["multiply_adds"] = 2048**3 / seconds(jnp.matmul, square, square)
    out["bytes"] = long.nbytes / seconds(jnp.sum, long)
    return out
