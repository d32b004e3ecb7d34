"""What a user waits for in a fresh process, with no cache on disk."""

import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly

PROBLEMS = ("small", "line", "plane", "singular")


def problem(name):
    """The arguments of `butterfly`, and its keywords."""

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


def run(name):
    def since(start, *results):
        jax.block_until_ready(results)
        return time.perf_counter() - start

    jax.config.update("jax_enable_compilation_cache", False)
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
        op = op.replan(moved)
        row["follow"] = since(start, step(float(moved), op))
    with tempfile.TemporaryDirectory() as folder:
        jaxfly.save(path := f"{folder}/plan.npz", op)
        start = time.perf_counter()
        row["load"] = since(start, jaxfly.load(path, fixed[0], amplitude=options.get("amplitude")))
    return row | {"error": max(error, float(op.error())) / options["tol"]}
