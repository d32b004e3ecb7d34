"""Memory and exchange for each device, read from the compiled programs of a sharded fourier-1d.

Run `python -m benchmarks.devices [log2 of the size]`. It uses eight CPU devices, and times nothing.
"""

import re
import sys

import jax
import numpy as np

from jaxfly._base.sealed import as_numpy

from .workloads import fourier_1d

BYTES = {"f32": 4, "f64": 8, "c64": 8, "c128": 16}


def moved(text, kind):
    """Bytes in the results of all collectives of one kind."""
    results = " ".join(re.findall(rf"= (.*?) {kind}\(", text))
    shapes = re.findall(r"(\w+)\[([\d,]+)\]", results)
    return sum(BYTES.get(t, 4) * np.prod([int(n) for n in s.split(",")]) for t, s in shapes)


def main(power=18):
    jax.config.update("jax_num_cpu_devices", 8)
    jax.config.update("jax_enable_x64", True)
    n = 2**power
    whole = fourier_1d(n / 2**20).plan()
    print(whole, whole.info.orders, whole.info.precision)
    print("For each device, over N: evaluations, bytes of memory, of all-to-all, of all-gather")
    for devices in (1, 2, 4, 8):
        op, f, work = whole, np.zeros(n, whole.dtype), whole.info.evaluations
        if devices > 1:
            op = whole.shard(jax.sharding.Mesh(jax.devices()[:devices], ("devices",)))
            f = jax.device_put(f, jax.NamedSharding(op._matrix.plan.mesh, jax.P("devices")))
            parts = jax.tree.map(lambda a: np.asarray(a)[0], as_numpy(op._matrix.plan.parts))
            work = sum(part.evaluations for part in parts)
        plan_alone = jax.jit(lambda op, f: op.with_params(op.params, check=False) @ f)
        program = plan_alone.lower(op, f).compile()
        m, text = program.memory_analysis(), program.as_text()
        memory = m.argument_size_in_bytes + m.output_size_in_bytes + m.temp_size_in_bytes
        figures = work, memory, moved(text, "all-to-all"), moved(text, "all-gather")
        print(devices, *(f"{v / n:.1f}" for v in figures), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
