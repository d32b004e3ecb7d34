"""Batches that are split over devices, and the warning inside other people's programs."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from reference import assert_fast, devices, gaussian, relative

import jaxfly

pytestmark = pytest.mark.filterwarnings("error::jaxfly.AccuracyWarning")

X, Y, F = np.linspace(0, 1, 900), np.linspace(0, 1, 800), gaussian(6, 800)
K, FAR = 30.0, 300.0
KINDS = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)


def dense(k=K):
    return np.exp(1j * k * np.outer(X, Y))


def mesh_of(kind):
    return jax.make_mesh((2, 2), ("a", "b"), (kind, kind), devices=devices(4))


def warned(function, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.block_until_ready(function(*args))
    return [str(w.message) for w in caught if w.category is jaxfly.AccuracyWarning]


@pytest.fixture(scope="module")
def op():
    op = jaxfly.butterfly(lambda x, y, k: k * x * y, X, Y, K, tol=1e-6)
    assert_fast(op)
    return op


@KINDS
def test_gradients_over_split_parameters_and_inputs(op, kind):
    def loss(ks, fs):
        one = jax.vmap(lambda k, f: op.with_params(k, check=False) @ f, (None, 0))
        return jax.vmap(one, (0, None))(ks, fs).real.sum()

    ks = np.array([K, K - 1])
    with jax.set_mesh(mesh_of(kind)):
        got = jax.jit(jax.grad(loss, (0, 1)))(jax.device_put(ks, P("a")), jax.device_put(F, P("b")))
    slopes = [(1j * np.outer(X, Y) * dense(k) @ F.T).real.sum() for k in ks]
    assert relative(got[0], slopes) < 1e-4
    assert relative(got[1], np.tile(sum(dense(k).sum(0) for k in ks), (6, 1))) < 1e-5


@KINDS
def test_split_columns_divide_the_work(op, kind):
    g, apply = gaussian(900, 2, 6), jax.jit(lambda g: op.H @ g)
    split = jax.device_put(g, NamedSharding(mesh_of(kind), P(None, "a", "b")))
    whole, each = (apply.lower(v).compile() for v in (g, split))
    assert each.cost_analysis()["flops"] < 0.6 * whole.cost_analysis()["flops"]
    assert relative(each(split), np.tensordot(dense().conj().T, g, 1)) < 1e-5


def test_a_partly_manual_shard_map_warns_without_a_cpu_backend(op, monkeypatch):
    def devices(*args, backend=None, found=jax.local_devices, **options):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return found(*args, backend=backend, **options)

    def step(k):
        return (op.with_params(k[0]) @ F[0])[None]

    specs = {"in_specs": P("a"), "out_specs": P("a"), "axis_names": {"a"}}
    run = jax.jit(jax.shard_map(step, mesh=mesh_of(AxisType.Auto), **specs))
    for module in jax, inspect.getmodule(inspect.unwrap(jax.local_devices)):
        monkeypatch.setattr(module, "local_devices", devices)
    assert relative(run(np.array([K, K - 1]))[1], dense(K - 1) @ F[0]) < 1e-5
    assert warned(run, np.array([K, FAR]))


def test_a_split_batch_warns(op):
    run = jax.jit(jax.vmap(lambda k: op.with_params(k) @ F[0]))
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        near, far = (jax.device_put(np.array([K, k]), P("a")) for k in (K - 1, FAR))
        assert relative(np.asarray(run(near))[1], dense(K - 1) @ F[0]) < 1e-5
        (message,) = set(warned(run, far))
    assert "valid_for" in message and "branch" not in message


def test_a_warning_may_stem_from_a_branch_not_taken(op):
    def one(k):
        return lax.cond(
            k < 2 * K, lambda: op.with_params(k) @ F[0], lambda: jnp.zeros(900, complex)
        )

    run = jax.jit(jax.vmap(one))
    assert relative(run(np.array([K, K - 1]))[1], dense(K - 1) @ F[0]) < 1e-5
    (message,) = warned(run, np.array([K, FAR]))
    assert "branch that was not taken" in message


def test_a_jitted_product_copies_nothing_from_the_host(op):
    f = jax.device_put(F[0])
    with jax.transfer_guard("disallow"):
        u = jax.jit(lambda op, f: op @ f)(op, f)
    assert relative(u, dense() @ F[0]) < 1e-5


def test_an_export_takes_any_number_of_columns(op):
    run = jax.jit(lambda k, f: op.with_params(k) @ f)
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("800, r"), complex)
    exported = jax.export.export(run)(K, like)
    assert "callback" not in exported.mlir_module()
    for f in gaussian(800, 1), gaussian(800, 9):
        assert relative(exported.call(K, f), dense() @ f) < 1e-5


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_no_callback_for_a_device_that_is_not_here(op, platform):
    traced = jax.jit(lambda k: op.with_params(k) @ F[0]).trace(K)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and "stablehlo.send" not in text
