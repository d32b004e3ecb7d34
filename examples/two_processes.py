"""One operator on two processes, through `jax.distributed` on this machine.

Run `python examples/two_processes.py`. It starts both processes, and each compares the sharded
product with its own single-device one. On a cluster, start `work` once on each host.
"""

import argparse
import os
import socket
import subprocess
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils

import jaxfly


def work(process: int, port: int, crash: bool) -> None:
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_enable_x64", True)
    # Without the bind address, the coordinator would listen on every interface.
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, heartbeat_timeout_seconds=20
    )
    # Planning is deterministic, so every process makes the same plan and keeps its own share.
    rng = np.random.default_rng(0)
    x, y, f = rng.random(3001), rng.random(3500), rng.standard_normal(3500)
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, x, y, 1000.0)
    sharded = op.shard(jax.make_mesh((jax.device_count(),), ("devices",)))
    if crash and process == 1:
        os._exit(1)
    u = multihost_utils.process_allgather(sharded @ f, tiled=True)
    single = np.asarray(op @ (f + 0j))
    print(
        f"process {process}: difference {np.linalg.norm(u - single) / np.linalg.norm(single):.1e}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--crash", action="store_true", help="let the second process die")
    parser.add_argument("--worker", nargs=2, type=int, metavar=("PROCESS", "PORT"))
    args = parser.parse_args()
    if args.worker:
        work(*args.worker, args.crash)
        return 0
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, __file__, *["--crash"] * args.crash, "--worker"]
    workers = [subprocess.Popen([*command, process, port]) for process in "01"]
    try:
        codes = [worker.wait(300) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    print("exit codes:", *codes)
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
