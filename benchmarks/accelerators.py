"""Compiles for a TPU v5e or an H100 with the real compilers, and reads the programs.

`make accelerators` runs this. It needs no device, and runs nothing on one.
"""

import os
import re
import sys
import time

# These keep the TPU library from looking for a device or a metadata server, and from telemetry.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"
os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
os.environ["ENABLE_RUNTIME_UPTIME_TELEMETRY"] = "0"
os.environ["TPU_LOG_DIR"] = "disabled"
os.environ["ALLOW_MULTIPLE_LIBTPU_LOAD"] = "1"

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental.topologies import get_topology_desc  # noqa: E402

import jaxfly  # noqa: E402
from jaxfly import bem  # noqa: E402

from . import mri  # noqa: E402

LIMITS = 500, 60, 500, 0  # serial steps, CPU seconds, megabytes, complex scatters
H100 = """gpu_device_info {
  cuda_compute_capability: { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 80000000000 memory_bandwidth: 3350000000000
} platform_name: "CUDA" runtime_version { major: 13 }"""


def serial_steps(text):
    """How many loop iterations run one after another. An unknown bound counts as 1000."""
    lines, name = {}, None
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?(%\S+) \(", line):
            name = "entry" if head[1] else head[2]
        lines.setdefault(name, []).append(line)

    def with_fusions(name):
        own = "".join(lines[name])
        return own + "".join(map(with_fusions, re.findall(r"calls=(%[\w.-]+)", own)))

    def of(line):
        called = re.findall(r"%[\w.-]+", line.partition("), ")[2])
        inside = sum(of(inner) for name in called for inner in lines.get(name, [])[1:])
        if not (loop := re.search(r" while\(.*condition=(%[\w.-]+)", line)):
            return inside
        bounds = re.findall(r"known_trip_count\D+(\d+)", line) or re.findall(
            r"s32\[\]\S* constant\((\d+)\)", with_fusions(loop[1])
        )
        return max(map(int, bounds), default=1000) * (1 + inside)

    return sum(map(of, lines["entry"][1:]))


def distance(x, y, gap=0):
    return jnp.sqrt(jnp.sum((x - y) ** 2) + gap)


def screen(n, k, tol):
    x, y = np.random.default_rng(0).random((2, n, 2))
    return jaxfly.butterfly(lambda x, y, k: k * distance(x, y, 1), x, y, k, tol=tol)


def singular():
    x = np.random.default_rng(0).normal(size=(50_000, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    return jaxfly.helmholtz(x, x, 20.0, tol=1e-4)


def large_phase():
    """Green light over 3 cm, which is 4e5 rad."""
    x, y = np.random.default_rng(0).uniform(-6e-4, 6e-4, (2, 256**2, 2))
    return jaxfly.butterfly(
        lambda x, y, z: 2 * np.pi / 0.5e-6 * distance(x, y, z**2), x, y, 0.03, tol=1e-4
    )


def field_map():
    x, y = mri.geometry()
    return jaxfly.butterfly(mri.phase, x, y, 2 * np.pi, tol=mri.TOL, method="fft")


PROBLEMS = {
    "small": lambda: screen(5000, 60.0, 1e-4),
    "plane": lambda: screen(512**2, 2500.0, 2e-3),
    "singular": singular,
    "large-phase": large_phase,
    "fft": field_map,
    "complex128": lambda: screen(512**2, 2500.0, 1e-7),
    "galerkin": lambda: bem.single_layer(bem.sphere(12), 2.0),
}
ONLY_ON_GPU = {"fft", "complex128", "galerkin"}
# Its loops end at the rank, which no compiler sees. Their bound, for the highest rank, is reported
# and not held to the limit.
ENDS_EARLY = {"fft"}


def count_complex_scatters(text):
    return len(re.findall(r"= c(?:64|128)\[\S* scatter\(", text))


def gradient(op, f):
    return jax.grad(lambda k: (abs(op.with_params(k) @ f) ** 2).sum())(op.params)


def measure(function, op, device):
    """Serial steps, CPU seconds of compiling, megabytes of temporaries, and complex scatters."""
    place = jax.sharding.SingleDeviceSharding(device)
    given = op, np.ones(op.shape[1], op.dtype)
    given = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=place), given)
    start, traced = time.process_time(), jax.jit(function).trace(*given)
    program = traced.lower().compile()
    seconds, size = time.process_time() - start, program.memory_analysis().temp_size_in_bytes
    # For a GPU, JAX hides a scatter in complex128 behind two real ones and copies of the operand.
    as_written = traced.lower(lowering_platforms=("tpu",)).as_text("hlo")
    steps = serial_steps(program.as_text())
    return steps, round(seconds), round(size / 1e6), count_complex_scatters(as_written)


def main(platform, *names):
    if platform == "tpu":
        topology = get_topology_desc("v5e:2x2", "tpu")
        names = names or [name for name in PROBLEMS if name not in ONLY_ON_GPU]
    else:
        topology = get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    met = True
    for name in names or PROBLEMS:
        with jax.enable_x64(name == "complex128"):
            op = PROBLEMS[name]()
            for call, function in (("apply", lambda op, f: op @ f), ("gradient", gradient)):
                found = measure(function, op, topology.devices[0])
                within = [a <= b for a, b in zip(found, LIMITS, strict=True)]
                met &= all(within[1:] if name in ENDS_EARLY else within)
                figures = "{} serial steps, {} CPU s, {} MB, {} complex scatters".format(*found)
                print(platform, name, call, figures, flush=True)
    return 0 if met else f"A program exceeds the limits {LIMITS}."


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
