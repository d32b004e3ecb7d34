"""Many devices, two processes, and lowering for accelerators. One CPU suffices."""

import os
import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from reference import assert_fast, devices, gaussian, relative, uniform, with_slow

import jaxfly
from jaxfly._apply.engine import scratch_bytes
from jaxfly._apply.platform import ACCELERATOR, CPU, Platform
from jaxfly._apply.runs import apart
from jaxfly._apply.tables import NodeLevel
from jaxfly._base.sealed import as_numpy
from jaxfly._operator import verification
from jaxfly._plan import cost
from jaxfly._plan import devices as device_models
from jaxfly._plan.devices import ON_GPU
from jaxfly._shard.owners import owners

M, N = 2003, 2111
X, Y, F, G = uniform(M), uniform(N, seed=1), gaussian(N), gaussian(M, seed=1)
EXAMPLE = pathlib.Path(__file__).parents[1] / "examples" / "two_processes.py"


def mesh(*shape):
    return jax.make_mesh(shape, ("a", "b")[: len(shape)], devices=devices(np.prod(shape)))


def smooth(x, y, k):
    return k * x * y


@pytest.fixture(scope="module")
def blocks():
    """Transfers and leaves on both sides, and a near field."""
    op = jaxfly.butterfly(
        lambda x, y, k: k * jnp.abs(x - y) + x * y, X, Y, 30.0, degree=4, eta=1.0, depth=4
    )
    assert op.info.direct_blocks and op.info.levels > 4
    return op


@pytest.fixture(scope="module")
def single():
    op = jaxfly.butterfly(smooth, X, Y, 300.0)
    assert_fast(op)
    return op


@jax.jit
def results(op):
    """The product; and of a real form, the gradients for `f` (the transpose) and `params`."""
    u, pull_back = jax.vjp(lambda f, k: op.with_params(k) @ f, F, op.params)
    return u, *pull_back(G)


def assert_equal(got, expected):
    for a, b in zip(got, expected, strict=True):
        assert relative(a, b) < 1e-11


@pytest.mark.slow
def test_block_partition_on_three_devices(blocks):
    assert_equal(results(blocks.shard(mesh(3))), results(blocks))


@pytest.mark.slow
def test_an_exchange_between_two_stages_of_one_basis(monkeypatch):
    monkeypatch.setattr(cost, "STAGE_TIME", 2e4)  # so that a small problem has transfers
    op = jaxfly.butterfly(smooth, X, Y, 12000.0)
    stages = owners(apart(as_numpy(op._matrix.plan)), 3)
    assert {part for link, part, _ in stages if link.side == 0} == {0, 1}
    sharded, dense = op.shard(mesh(3)), np.exp(12000j * np.outer(X, Y))
    assert relative(sharded @ F, dense @ F) < 1e-6 and relative(G @ sharded, G @ dense) < 1e-6


@pytest.mark.slow
def test_two_devices_with_moved_points(single):
    sharded = single.shard(mesh(2))
    assert_equal(results(sharded), results(single))
    slope = jax.jit(jax.grad(lambda x, op: jnp.real(G @ (op.with_points(x) @ F))))
    assert relative(slope(X + 1e-5, sharded), slope(X + 1e-5, single)) < 1e-11


def test_direct_sum_under_set_mesh():
    op = jaxfly.direct(smooth, X[:5], Y[:300], 3.0)
    with jax.set_mesh(mesh(2, 4)):
        u = op.shard(mesh(2, 4)) @ F[:300]
    assert relative(u, np.exp(3j * np.outer(X[:5], Y[:300])) @ F[:300]) < 1e-13


def test_arithmetic_on_explicit_axes(single):
    sharded, dense = single.shard(mesh(2)), np.exp(300j * np.outer(X, Y))

    def misfit(op, data):
        return jnp.sum(jnp.abs(op.with_params(300.0) @ F - data) ** 2)

    assert relative(sharded @ F - G, dense @ F - G) < 1e-6
    with jax.set_mesh(mesh(2)):
        assert relative(jax.jit(misfit)(sharded, G), np.linalg.norm(dense @ F - G) ** 2) < 1e-6


def test_a_sharded_operator_warns_and_replans(single):
    sharded = single.shard(mesh(2))
    with pytest.warns(jaxfly.AccuracyWarning, match="replan"):
        jax.jit(lambda op: op.with_params(900.0) @ F)(sharded).block_until_ready()
    new = sharded.T.replan(900.0)
    assert new._matrix.mesh.size == 2
    assert relative(new @ G, np.exp(900j * np.outer(Y, X)) @ G) < 1e-6


@pytest.mark.parametrize("kind", ["radon", "hankel"])
@pytest.mark.slow
def test_other_kinds_on_two_devices(kind):
    if kind == "radon":
        axes = 0.004 * np.arange(120), np.linspace(0, 900, 40), np.linspace(1e-4, 3e-4, 50)
        op = jaxfly.imaging.hyperbolic_radon(*axes, fmax=50)
    else:
        op = jaxfly.hankel(500 * X, Y, tol=1e-4)
    f, sharded = gaussian(op.shape[1]).real, op.shard(mesh(2))
    assert op.info.blocks and relative(sharded.T @ (sharded @ f - 1), op.T @ (op @ f - 1)) < 1e-10


def test_planning_without_a_cpu_backend(monkeypatch):
    found = jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return found()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    op = jaxfly.butterfly(smooth, X, Y, 300.0)
    assert_fast(op)
    assert relative(op @ F, np.exp(300j * np.outer(X, Y)) @ F) < 1e-6


def test_the_memory_limit_counts_the_platforms_scratch(single, monkeypatch):
    limit = single.info.nbytes + scratch_bytes(as_numpy(single._matrix.plan), CPU) + 1
    monkeypatch.setattr(verification, "in_use", lambda: Platform(cpu=False, step=1))
    assert_fast(jaxfly.butterfly(smooth, X, Y, 300.0, memory_limit=0.9 * limit))
    monkeypatch.undo()
    with pytest.raises(MemoryError, match="memory_limit"):
        jaxfly.butterfly(smooth, X, Y, 300.0, memory_limit=0.9 * limit)


@pytest.mark.slow
def test_memory_and_exchange_fall_with_the_devices():
    x, f = uniform(50001), gaussian(50001)
    op = jaxfly.butterfly(smooth, x, x[::-1], 2 * np.pi * 50001, tol=1e-7)

    def compiled(op):
        """The plan alone. The exact sums need all points on each device."""
        apply = jax.jit(lambda op, f: op.with_params(op.params, check=False) @ f)
        program = apply.lower(op, f).compile()
        m, text = program.memory_analysis(), program.as_text()
        moved = {
            kind: sum(
                8 * np.prod([int(n) for n in shape.split(",")])
                for result in re.findall(rf"= (.*?) {kind}\(", text)
                for shape in re.findall(r"\[([\d,]+)\]", result)
            )
            for kind in ("all-to-all", "all-gather")
        }
        return (
            program(op, f),
            m.argument_size_in_bytes + m.temp_size_in_bytes + m.output_size_in_bytes,
            moved,
        )

    u, memory, _ = compiled(op)
    v, memory8, moved = compiled(op.shard(mesh(8)))
    assert relative(v, u) < 1e-11
    # JAX keeps the input and the result whole on each device, since their size is odd.
    assert memory8 - 2 * f.nbytes * 7 / 8 <= memory / 6
    levels = [v for basis in as_numpy(op._matrix.plan).bases for v in basis.levels.values()]
    middle = 16 * max(v.rows * v.width for v in levels if isinstance(v, NodeLevel))
    assert 0 < moved["all-to-all"] <= 1.5 * (middle + 2 * f.nbytes) / 8
    assert moved["all-gather"] <= f.size * 8 * 1.01  # at most the result, if its size is odd


@pytest.mark.parametrize("check", [True, False])
def test_inside_a_users_shard_map_with_a_psum_loss(single, check):
    fs = gaussian(2, N)
    grid = jax.sharding.Mesh(devices(2), ("batch",))

    def local(k, f):
        return jax.lax.psum(jnp.sum(jnp.abs(single.with_params(k) @ f[0]) ** 2), "batch")

    specs = (PartitionSpec(), PartitionSpec("batch"))
    loss = jax.shard_map(
        local, mesh=grid, in_specs=specs, out_specs=PartitionSpec(), check_vma=check
    )
    dense = np.exp(300j * np.outer(X, Y))
    u, slope = dense @ fs.T, (1j * np.outer(X, Y) * dense) @ fs.T
    assert relative(jax.jit(jax.grad(loss))(300.0, fs), 2 * np.vdot(u, slope).real) < 1e-5


def test_the_loops_for_accelerators_agree(blocks):
    @jax.jit
    def run(matrix):
        def product(f, k):
            return matrix.with_params(k).multiply(f[:, None], False, ACCELERATOR)[:, 0]

        u, pull_back = jax.vjp(product, F, matrix.params)
        return u, *pull_back(G)

    assert_equal(run(blocks._matrix), results(blocks))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators(platform):
    def everything(op, f):
        def loss(k, x):
            moved = op.with_params(k, check=False).with_points(x, check=False)
            return jnp.sum(jnp.abs(moved.H @ (moved @ f)) ** 2)

        return jax.value_and_grad(loss, (0, 1))(op.params, X.astype(np.float32))

    with jax.enable_x64(False):
        op = jaxfly.butterfly(smooth, X, Y, 30.0, degree=3, depth=4)
        text = jax.export.export(jax.jit(everything), platforms=[platform])(op, F).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text and "stablehlo.sine" in text
    assert not re.search(
        r"tensor<[^>]*(f64|i64)", re.sub(r"dense<[^>]*> : tensor<[^>]*>[,}]", "", text)
    )


def count_complex_scatters(function, *args):
    """In the program for a TPU, since for a GPU JAX hides those in complex128."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("tpu",)).as_text("hlo")
    return len(re.findall(r"= c(?:64|128)\[\S* scatter\(", text))


@pytest.mark.parametrize("kind", with_slow(["butterfly", "sharded", "fft", "galerkin"], "galerkin"))
def test_accelerators_scatter_no_complex_numbers(blocks, kind):
    op = {
        "butterfly": lambda: blocks,
        "sharded": lambda: blocks.shard(mesh(2)),
        "fft": lambda: jaxfly.butterfly(smooth, X, np.arange(500.0), 3.0, method="fft"),
        "galerkin": lambda: jaxfly.bem.single_layer(jaxfly.bem.sphere(8), 2.0, degree=3, depth=2),
    }[kind]()

    def loss(k, f):
        return jnp.sum(jnp.abs(op.with_params(k) @ f) ** 2)

    assert count_complex_scatters(lambda f: f.at[np.array([1, 1])].add(1j), F) == 1
    assert count_complex_scatters(jax.grad(loss, (0, 1)), op.params, gaussian(op.shape[1])) == 0


def test_a_gpu_sums_directly_up_to_larger_sizes(monkeypatch):
    def plan(n, **options):
        return jaxfly.butterfly(smooth, uniform(n), uniform(n, seed=1), 300.0, **options)

    on_cpu = plan(2000)
    monkeypatch.setattr(device_models, "ON_GPU", ON_GPU)
    monkeypatch.setattr(device_models, "name_default_platform", lambda: "gpu")
    assert on_cpu.info.method == "butterfly" and plan(2000).info.method == "direct"
    assert plan(2000, method="butterfly").info.method == plan(60_000).info.method == "butterfly"


def run_example(*flags):
    on_cpu = os.environ | {"JAX_PLATFORMS": "cpu"}  # two processes cannot share a GPU
    command = [sys.executable, EXAMPLE, *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, env=on_cpu)


@pytest.mark.slow
def test_two_processes():
    done = run_example()
    differences = re.findall(r"difference (\S+)", done.stdout)
    assert done.returncode == 0 and len(differences) == 2, done.stderr
    assert max(map(float, differences)) < 1e-12


@pytest.mark.slow
def test_a_dead_process_ends_the_other_with_an_error():
    done = run_example("--crash")
    codes = re.search(r"exit codes: (\S+) (\S+)", done.stdout)
    assert codes and "0" not in codes.groups() and "difference" not in done.stdout, done.stderr


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_a_sharded_operator_as_an_argument_of_jit(kind):
    x, f = uniform(1001), gaussian(1001)
    axes = (jax.sharding.AxisType[kind],)
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, x, x, 90.0)
    sharded = op.shard(jax.make_mesh((2,), ("a",), axes, devices=devices(2)))
    apply = jax.jit(lambda op, f: op @ f)
    assert relative(apply(sharded, f), np.exp(90j * np.outer(x, x)) @ f) < 1e-6
    with pytest.warns(jaxfly.AccuracyWarning):
        u = np.asarray(apply(sharded.with_params(900.0), f))
    assert relative(u, np.exp(900j * np.outer(x, x)) @ f) < 1e-6
