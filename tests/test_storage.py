"""Saved operators: round trips, the files of every format, and bad files."""

import errno
import io
import json
import os
import pathlib
import pickle
import runpy
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import assert_fast, gaussian, relative, uniform, with_slow

import jaxfly

STORED = pathlib.Path(__file__).parent / "stored"
MAKE = runpy.run_path(str(STORED / "make.py"))
FILES = [path for path in sorted(STORED.glob("*/*.npz")) if path.stem != "results"]
X, Y, F = uniform(1500), uniform(1500, seed=1), gaussian(1500)


def wave(x, y, p):
    return (p["k"] + p["bend"] * x) * x * y


@pytest.fixture(scope="module")
def op():
    op = jaxfly.butterfly(wave, X, Y, {"k": 200.0, "bend": 0.0}, memory_limit=1e9)
    assert_fast(op)
    return op


@pytest.fixture(scope="module")
def whole(op, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "plan.npz"
    jaxfly.save(path, op)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plan.npz"


def rewritten(whole, path, change):
    members = dict(np.load(whole))
    header = json.loads(members["header"].tobytes())
    change(header, members)
    np.savez(path, **members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return path


def test_a_round_trip_keeps_everything(op, whole):
    again = jaxfly.load(whole, wave)
    assert jax.tree.structure(again) == jax.tree.structure(op) and again.info.error == op.info.error
    assert all(map(np.array_equal, jax.tree.leaves(again), jax.tree.leaves(op)))
    far = {"k": 500.0, "bend": 0.0}
    with pytest.warns(jaxfly.AccuracyWarning, match="replan"):
        again.with_params(far)
    assert relative(again.replan(far) @ F, np.exp(500j * np.outer(X, Y)) @ F) < 1e-6


def test_the_same_phase_may_be_written_in_another_way(whole):
    again = jaxfly.load(whole, lambda x, y, p: p["k"] * (x * y) + p["bend"] * y * x**2)
    assert relative(again @ F, np.exp(200j * np.outer(X, Y)) @ F) < 1e-6


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"phase": lambda x, y, p: 1.00001 * wave(x, y, p)},
        {"phase": lambda x, y, p: p["k"] * x * y},  # equal while `bend` is zero
        {"phase": lambda x, y, p: wave(x, y, p) + (y == Y[77])},
        {"phase": lambda x, y: x * y},
        {"phase": wave, "amplitude": wave},
    ],
)
def test_other_functions_are_refused(whole, given):
    with pytest.raises(ValueError, match=r"plan.npz.*`(phase|amplitude)`"):
        jaxfly.load(whole, **given)


def test_parameters_with_code_need_a_template(path):
    def phase(x, y, net):
        return x * net(y)

    net, other = (eqx.nn.MLP("scalar", "scalar", 3, 1, key=jax.random.key(k)) for k in (0, 1))
    jaxfly.save(path, jaxfly.direct(phase, X[:5], Y[:7], net))
    dense = np.exp(1j * np.outer(X[:5], [net(y) for y in jnp.asarray(Y[:7])]))
    assert np.allclose(jaxfly.load(path, phase, other) @ F[:7], dense @ F[:7])
    with pytest.raises(ValueError, match="Pass `params`"):
        jaxfly.load(path, phase)
    with pytest.raises(ValueError, match="another structure"):
        jaxfly.load(path, phase, 1.0)


def test_a_sharded_operator(op, path, monkeypatch):
    jaxfly.save(path, op.shard(jax.make_mesh((3,), ("a",), devices=jax.devices()[:3])))
    assert relative(jaxfly.load(path, wave) @ F, op @ F) < 1e-12
    monkeypatch.setattr(jax, "device_count", lambda: 2)
    with pytest.raises(ValueError, match="3 devices, and JAX has 2"):
        jaxfly.load(path, wave)


def test_another_x64_setting(whole, path):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jaxfly.load(whole, wave)
        jaxfly.save(path, jaxfly.direct(jnp.multiply, X[:5], Y))
    assert relative(jaxfly.load(path, jnp.multiply) @ F, np.exp(1j * np.outer(X[:5], Y)) @ F) < 1e-5


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_files_of_every_format_open(file, path):
    phase = MAKE["phase"] if file.stem in ("butterfly", "direct") else None
    jaxfly.save(path, jaxfly.load(file, phase))
    expected = np.load(file.with_stem("results"))[file.stem]
    got = MAKE["result"](jaxfly.load(path, phase))
    assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
    assert relative(got, expected) < 1e-6


@pytest.mark.parametrize("file", [v for v in FILES if v.stem == "butterfly"])
def test_a_plan_of_every_format_watches_its_parameters(file):
    op = jaxfly.load(file, MAKE["phase"])
    op.with_params(op.params | {"k": 40.001})
    with pytest.warns(jaxfly.AccuracyWarning):
        op.with_params(op.params | {"k": 400.0})


def test_the_stored_files_are_found():
    assert len(FILES) >= 18


@settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.floats(0, 1), st.integers(0, 255))
def test_any_cut_or_changed_byte_is_refused(whole, path, where, flip):
    data = bytearray(whole.read_bytes())
    at = int((len(data) - 1) * where)
    data[at] ^= flip
    path.write_bytes(data if flip else data[:at])
    with pytest.raises(ValueError, match="plan.npz"):
        jaxfly.load(path, wave)


def test_a_newer_format_is_named(whole, path):
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        jaxfly.load(rewritten(whole, path, lambda header, _: header.update(format=99)), wave)


def test_a_file_cannot_name_other_code(whole, path):
    def change(header, _):
        header["content"] = {"class": "os.system", "fields": {"command": "true"}}

    with pytest.raises(ValueError, match="no part of an operator"):
        jaxfly.load(rewritten(whole, path, change), wave)


def test_every_index_that_a_product_reads_is_checked(op, whole, path):
    refused = 0
    for name in [k for k, v in np.load(whole).items() if v.dtype == np.int32 and v.ndim]:
        rewritten(whole, path, lambda _, members, name=name: members[name].fill(10**9))
        try:
            assert np.array_equal(jaxfly.load(path, wave) @ F, op @ F)
        except ValueError as error:
            refused += "out of range" in str(error)
    assert refused > 8


def test_a_declared_size_is_not_believed(whole, path):
    header = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.npy", zipfile.ZipFile(whole).read("header.npy"))
        archive.writestr("0.npy", header.getvalue())
    with pytest.raises(ValueError, match="declares a size"):
        jaxfly.load(path, wave)


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(op, path, monkeypatch, fault):
    def fail(_):
        raise fault

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        jaxfly.save(path, op)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


def test_what_cannot_be_saved(op, path):
    with pytest.raises(TypeError, match="one by one"):
        jaxfly.save(path, 2 * op)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda op: jaxfly.save(path, op))(op)


def test_a_pickle_needs_consent(op, path):
    path.write_bytes(pickle.dumps(op))
    with pytest.raises(ValueError, match="run any code.*allow_pickle=True"):
        jaxfly.load(path)
    assert np.array_equal(jaxfly.load(path, allow_pickle=True) @ F, op @ F)


RELEASED = "amplitude butterfly degree double_layer helmholtz radon sar single_layer".split()


@pytest.mark.parametrize("name", with_slow(["direct", "moved_adjoint", *RELEASED], *RELEASED))
def test_pickles_of_the_first_release(data, name, monkeypatch):
    monkeypatch.syspath_prepend(data / "released")
    op = jaxfly.load(data / "released" / f"{name}.pickle", allow_pickle=True)
    expected = np.load(data / "released" / "products.npz")[name]
    assert relative(MAKE["result"](op), expected) < (op.info.tol or 1e-9)
    assert (op.info.tol is None) == (name in ("direct", "degree"))


@pytest.mark.slow
def test_a_scatterer_of_the_first_release(data):
    ball = jaxfly.load(data / "released" / "scatterer.pickle", allow_pickle=True)
    got = ball.solve(lambda x: jnp.exp(2j * x[2])).far_field(np.eye(3))
    assert relative(got, np.load(data / "released" / "products.npz")["scatterer"]) < 1e-3
