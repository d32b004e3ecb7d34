"""What a user waits for in a fresh process, with no cache on disk, here and in version 0.1."""

import io
import json
import os
import pathlib
import subprocess
import sys
import tarfile
import tempfile
import time

FIRST_RELEASE = "9179004"
ROOT = pathlib.Path(__file__).resolve().parents[1]
PROBLEMS = ("small", "line", "plane", "singular")


def problem(name):
    """The arguments of `butterfly`, and its keywords."""
    import jax.numpy as jnp
    import numpy as np

    def distance(x, y, gap=0):
        return jnp.sqrt(jnp.sum((x - y) ** 2) + gap)

    rng = np.random.default_rng(0)
    if name == "line":
        return (lambda x, y, k: k * jnp.sin(x) * y, *rng.random((2, 200_000)), 5e5), {"tol": 1e-7}
    if name == "singular":
        x = rng.normal(size=(50_000, 3))
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        options = {"amplitude": lambda x, y, k: 1 / distance(x, y), "skip_coincident": True}
        return (lambda x, y, k: k * distance(x, y), x, x, 20.0), options | {"tol": 1e-4}
    n, k, tol = (5000, 60.0, 1e-6) if name == "small" else (512**2, 2500.0, 1e-5)
    return (lambda x, y, k: k * distance(x, y, 1), *rng.random((2, n, 2)), k), {"tol": tol}


def session(name):
    import jax
    import numpy as np

    import jaxfly

    def since(start, *results):
        jax.block_until_ready(results)
        return time.perf_counter() - start

    jax.config.update("jax_enable_x64", True)
    (*fixed, k), options = problem(name)
    f = jax.device_put(np.random.default_rng(1).normal(size=len(fixed[2])) + 0j)
    step = jax.jit(jax.value_and_grad(lambda k, op: (abs(op.with_params(k) @ f) ** 2).sum()))

    start = time.perf_counter()
    op = jaxfly.butterfly(*fixed, k, **options)
    row = {"plan": since(start)}
    for call in (lambda: op @ f, lambda: op.H @ f, lambda: step(k, op)):
        since(start, call())
    error = float(op.error())
    row["first"] = since(start)
    row["warm"] = min(since(time.perf_counter(), op @ f) for _ in range(9))

    start = time.perf_counter()
    for moved in k * np.array([1.2, 1.45, 1.75]):
        anew = not hasattr(op, "replan")
        op = jaxfly.butterfly(*fixed, moved, **options) if anew else op.replan(moved)
        row["follow"] = since(start, step(float(moved), op))
    if hasattr(jaxfly, "save"):
        with tempfile.TemporaryDirectory() as folder:
            jaxfly.save(path := f"{folder}/plan.npz", op)
            start = time.perf_counter()
            row["load"] = since(
                start, jaxfly.load(path, fixed[0], amplitude=options.get("amplitude"))
            )
    return row | {"error": max(error, float(op.error())) / options["tol"]}


def run(name):
    def inside(tree):
        environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
        command = [sys.executable, "-P", __file__, name]
        output = subprocess.check_output(command, env=environment | {"PYTHONPATH": str(tree)})
        return json.loads(output.splitlines()[-1])

    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "jaxfly"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        return {"then": inside(old), "now": inside(ROOT)}


if __name__ == "__main__":
    print(json.dumps(session(sys.argv[1])))
