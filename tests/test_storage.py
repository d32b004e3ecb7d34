"""Saved operators: round trips, the files of every format, and bad files."""

import dataclasses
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
from reference import assert_fast, assert_same, gaussian, relative, uniform, with_slow

import jaxfly
from jaxfly import bem
from jaxfly._apply.tables import Plan
from jaxfly._storage import cache

STORED = pathlib.Path(__file__).parent / "stored"
MAKE = runpy.run_path(str(STORED / "make.py"))
FILES = [path for path in sorted(STORED.glob("*/*.npz")) if path.stem != "results"]
OLD = [path for path in FILES if path.parent.name in ("1", "2")]
NEW = [path for path in FILES if path not in OLD]
X, Y, F = uniform(1500), uniform(1500, seed=1), gaussian(1500)


def wave(x, y, p):
    return jnp.sum((p["k"] + p["bend"] * x) * x * y)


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


def another_tag(header, _):
    header["cache"]["tag"] = "0-0"


def no_cache(header, _):
    del header["cache"]


def planned_again(op, path, *functions, **more):
    jaxfly.save(path, op)
    return jaxfly.load(rewritten(path, path, another_tag), *functions, **more)


def assert_identical(again, op):
    assert jax.tree.structure(again) == jax.tree.structure(op) and again.info.error == op.info.error
    assert all(map(np.array_equal, jax.tree.leaves(again), jax.tree.leaves(op)))


def test_a_round_trip_keeps_everything(op, whole):
    again = jaxfly.load(whole, wave)
    assert_identical(again, op)
    far = {"k": 500.0, "bend": 0.0}
    with pytest.warns(jaxfly.AccuracyWarning, match="replan"):
        again.with_params(far) @ F
    assert relative(again.replan(far) @ F, np.exp(500j * np.outer(X, Y)) @ F) < 1e-6


def test_only_the_same_tag_spares_planning(whole, path, monkeypatch):
    monkeypatch.setattr("jaxfly._operator.planning.build_trees", lambda *_: 1 / 0)
    jaxfly.load(whole, wave)
    for change in another_tag, no_cache:
        with pytest.raises(ZeroDivisionError):
            jaxfly.load(rewritten(whole, path, change), wave)


def test_the_tag_follows_the_fields_of_the_classes(whole, monkeypatch):
    saved = json.loads(np.load(whole)["header"].tobytes())["cache"]
    assert cache.tag(saved["classes"]) == saved["tag"]
    grown = dataclasses.make_dataclass("Plan", [("more", int, 0)], bases=(Plan,), frozen=True)
    grown.__module__ = Plan.__module__
    monkeypatch.setattr("jaxfly._apply.tables.Plan", grown)
    assert cache.tag(saved["classes"]) != saved["tag"]


@pytest.mark.slow
def test_planning_again_keeps_the_options_and_the_range(path):
    at = [{"k": k, "bend": 0.0} for k in (100.0, 400.0, 150.0)]
    options = dict(tol=1e-4, memory_limit=np.inf, dtype=np.complex64, columns=3, progress=False)
    op = jaxfly.butterfly(
        wave, X.reshape(30, 50, 1), Y[:, None], at[0], valid_for=at[1:2], **options
    )
    again = planned_again(op.with_params(at[2]).H, path, wave)
    assert_fast(again)
    assert vars(again._matrix.options) == vars(op._matrix.options) and again.params == at[2]
    assert (again.dtype, (again.H @ F).shape) == (np.complex64, (30, 50))
    for k, moved in (150, again), (400, again.with_params(at[1])):
        assert relative(moved @ F, np.exp(-1j * k * np.outer(Y, X)) @ F) < 1e-4
    header = json.loads(np.load(path)["header"].tobytes(), parse_constant=pytest.fail)
    assert '"class"' not in json.dumps(header["recipe"])


def test_planning_again_follows_values_that_left_the_plan(op, path):
    again = planned_again(op.with_params({"k": 700.0, "bend": 0.0}, check=False), path, wave)
    assert relative(again @ F, np.exp(700j * np.outer(X, Y)) @ F) < 1e-6


def test_an_exact_sum_with_no_phase_and_odd_parameters(path):
    def amplitude(x, y, p):
        noise = jax.random.uniform(jax.random.fold_in(p["key"], 1))
        return jnp.stack([(x + y) ** len(range(p["n"])), p["z"] * x + 0 * noise])

    params = {"key": jax.random.key(1), "n": 2, "z": 2j, "name": "a"}
    op = jaxfly.butterfly(None, X[:5], Y[:7], params, amplitude=amplitude)
    want = np.stack([np.add.outer(X[:5], Y[:7]) ** 2 @ F[:7], 2j * X[:5] * F[:7].sum()], 1)
    for one in op, op.exact():
        jaxfly.save(path, one)
        for again in (
            jaxfly.load(path, amplitude=amplitude),
            planned_again(one, path, amplitude=amplitude),
        ):
            assert np.allclose(again @ F[:7], want) and again.info.tol == 1e-6
    with pytest.raises(ValueError, match="no `phase` of yours"):
        jaxfly.load(path, wave, amplitude=amplitude)


def test_an_empty_sum(path):
    assert planned_again(jaxfly.butterfly(jnp.multiply, X[:0], Y), path, jnp.multiply).shape == (
        0,
        1500,
    )


@pytest.mark.parametrize("x64", [False, True])
def test_digits_outlast_a_file_saved_with_x64_off(path, x64):
    params = {"k": 200.1, "bend": 0.0}
    with jax.enable_x64(False):
        jaxfly.save(path, op := jaxfly.butterfly(wave, X + 1000, Y, params, tol=1e-4))
    assert_fast(op)
    with jax.enable_x64(x64):
        assert_identical(cached := jaxfly.load(path, wave), op)
        for again in cached, jaxfly.load(rewritten(path, path, no_cache), wave):
            assert again.dtype == np.complex64
            assert relative(again @ F, np.exp(200.1j * np.outer(X + 1000, Y)) @ F) < 1e-4


@pytest.mark.slow
def test_a_moved_layer_is_planned_again_for_its_range(path):
    ball = bem.sphere(2)
    op = bem.double_layer(ball, 0.2, tol=1e-3, valid_for=[1.0]).with_points(1.01 * ball.vertices)
    again = planned_again(op.with_params(0.5).T, path)
    for kappa, moved in (0.5, again), (1.0, again.with_params(1.0)):
        fresh = bem.double_layer(bem.Mesh(1.01 * ball.vertices, ball.triangles), kappa, tol=1e-6)
        assert relative(moved @ F[:32], fresh.T @ F[:32]) < 1e-3


def test_a_long_name(op, tmp_path):
    jaxfly.save(path := tmp_path / ("波" * 82 + ".npz"), op)
    assert list(tmp_path.iterdir()) == [path]


def test_another_callback_is_refused(path):
    def through(g):
        like = jax.ShapeDtypeStruct((), float)
        return lambda x, y: y * jax.pure_callback(g, like, x, vmap_method="expand_dims")

    jaxfly.save(path, jaxfly.direct(through(np.sin), X[:5], Y[:7]))
    with pytest.raises(ValueError, match="`phase`.*values differ"):
        jaxfly.load(path, through(np.cos))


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
    count = min(3, jax.device_count())
    jaxfly.save(path, op.shard(jax.make_mesh((count,), ("a",), devices=jax.devices()[:count])))
    assert relative(jaxfly.load(path, wave) @ F, op @ F) < 1e-12
    again = jaxfly.load(rewritten(path, path, another_tag), wave)
    assert again._matrix.mesh.shape == {"a": count}
    assert relative(again @ F, np.exp(200j * np.outer(X, Y)) @ F) < 1e-6
    monkeypatch.setattr(jax, "device_count", lambda: count - 1)
    with pytest.raises(ValueError, match=f"{count} devices, and JAX has {count - 1}"):
        jaxfly.load(path, wave)


def test_another_x64_setting(whole, path):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jaxfly.load(whole, wave)
        jaxfly.save(path, jaxfly.direct(jnp.multiply, X[:5], Y))
    assert relative(jaxfly.load(path, jnp.multiply) @ F, np.exp(1j * np.outer(X[:5], Y)) @ F) < 1e-5


def files(paths, *quick):
    """Those that are not `quick` are slow."""
    names = {f"{path.parent.name}-{path.stem}": path for path in paths}
    marks = {name: () if name in quick else pytest.mark.slow for name in names}
    return [pytest.param(path, id=name, marks=marks[name]) for name, path in names.items()]


def load_sample(path, name):
    """With the functions that the sample of this name was made with."""
    phase = MAKE["phase"] if name in MAKE["WITH_PHASE"] else None
    return jaxfly.load(path, phase, amplitude=MAKE["amplitude"] if name == "vector" else None)


@pytest.mark.parametrize(
    "file", files(OLD, "1-helmholtz", "2-butterfly", "2-direct", "2-hankel", "2-radon")
)
def test_files_of_formats_1_and_2_give_their_products(file, path):
    jaxfly.save(path, load_sample(file, file.stem))
    expected = np.load(file.with_stem("results"))[file.stem]
    got = MAKE["result"](load_sample(path, file.stem))
    assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
    # A scatterer is planned again, for a `tol` of 1e-2, so its last digits may differ.
    assert relative(got, expected) < (5e-6 if file.stem == "scatterer" else 1e-6)


def test_an_old_file_whose_values_left_its_plan(path):
    def change(header, members):
        params = header["content"]["fields"]["_matrix"]["kernel"]["params"]
        members[str(params["array"])][...] = 12 + 0.1j

    op = jaxfly.load(rewritten(STORED / "2" / "helmholtz.npz", path, change))
    ring = np.column_stack([np.cos(6 * MAKE["X"]), np.sin(6 * MAKE["X"]), MAKE["X"]])
    r = np.linalg.norm(ring[:, None] - ring[None], axis=2)
    dense = np.exp((12j - 0.1) * r) * (r > 0) / (4 * np.pi * (r + (r == 0)))
    assert op.params == 12 + 0.1j and relative(op @ F[:600], dense @ F[:600]) < 1e-3


def assert_holds(op, file):
    results = np.load(file.with_stem("results"))
    got, expected = MAKE["result"](op), results[file.stem]
    assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
    assert relative(got, expected) < results[f"{file.stem} tol"]


@pytest.mark.parametrize("file", files(NEW, "3-table", "3-float32", "4-turned", "3-radon"))
def test_later_files_hold_their_tolerance(file):
    assert_holds(load_sample(file, file.stem), file)


@pytest.mark.parametrize("file", files(NEW, "3-table", "3-sar"))
def test_later_files_hold_their_tolerance_with_another_engine(file, path):
    assert_holds(load_sample(rewritten(file, path, another_tag), file.stem), file)


def test_later_files_have_blocks():
    def blocks(value):
        own = value.items() if isinstance(value, dict) else enumerate(value)
        return sum(
            v if k == "blocks" else blocks(v)
            for k, v in own
            if k == "blocks" or isinstance(v, dict | list)
        )

    for file in NEW:
        header = json.loads(np.load(file)["header"].tobytes())
        assert (blocks(header["cache"]) > 0) == (file.stem != "direct")


@pytest.mark.parametrize("file", [v for v in FILES if v.stem == "butterfly"])
def test_a_plan_of_every_format_watches_its_parameters(file):
    op = jaxfly.load(file, MAKE["phase"])
    f = F[: op.shape[1]]
    op.with_params(op.params | {"k": 40.001}) @ f
    with pytest.warns(jaxfly.AccuracyWarning):
        op.with_params(op.params | {"k": 400.0}) @ f


def test_the_stored_files_are_found():
    assert len(OLD) == 18 and len(NEW) >= 26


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


@pytest.mark.parametrize("name", ["os.system", "jaxfly._storage.container.Path", "jaxfly.save"])
@pytest.mark.parametrize("key", ["class", "function"])
def test_a_file_cannot_name_other_code(whole, path, key, name):
    def change(header, _):
        operator = {key: name, "fields": {"command": "true"}}
        header["cache"] = {"tag": cache.tag([name]), "classes": [name], "operator": operator}

    with pytest.raises(ValueError, match="no part of an operator"):
        jaxfly.load(rewritten(whole, path, change), wave)


def test_every_index_that_a_product_reads_is_checked(op, whole, path):
    refused = 0
    for name in [k for k, v in np.load(whole).items() if v.dtype == np.int32 and v.ndim]:
        rewritten(whole, path, lambda _, members, name=name: members[name].fill(10**9))
        try:
            assert_same(jaxfly.load(path, wave) @ F, op @ F)
        except ValueError as error:
            refused += "out of range" in str(error)
    assert refused > 8


@pytest.mark.parametrize("table", ["segment", "partners", "sample"])
def test_the_indices_of_the_check_are_checked(whole, path, table):
    def change(header, members):
        check = header["cache"]["operator"]["fields"]["_matrix"]["fields"]["tables"]
        members[str(check["fields"][table]["array"])].flat[-1] = 10**9

    with pytest.raises(ValueError, match="out of range"):
        jaxfly.load(rewritten(whole, path, change), wave)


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
    assert_same(jaxfly.load(path, allow_pickle=True) @ F, op @ F)


RELEASED = "amplitude butterfly degree double_layer helmholtz radon sar single_layer".split()


@pytest.mark.parametrize("name", with_slow(["direct", "moved_adjoint", *RELEASED], *RELEASED))
def test_pickles_of_the_first_release(data, name, monkeypatch):
    monkeypatch.syspath_prepend(data / "released")
    op = jaxfly.load(data / "released" / f"{name}.pickle", allow_pickle=True)
    expected = np.load(data / "released" / "products.npz")[name]
    assert relative(MAKE["result"](op), expected) < (op.info.tol or 1e-9)
    assert (op.info.tol is None) == (name in ("direct", "degree"))


@pytest.mark.slow
def test_a_plan_of_format_2_keeps_its_range(data):
    kernels = runpy.run_path(str(data / "released" / "kernels.py"))
    op = jaxfly.load(data / "released" / "2" / "butterfly.npz", kernels["phase"])
    assert op.with_params({"kappa": 70.0, "z": 1.0}).error() < 1e-7


@pytest.mark.slow
def test_a_scatterer_of_the_first_release(data):
    ball = jaxfly.load(data / "released" / "scatterer.pickle", allow_pickle=True)
    got = ball.solve(lambda x: jnp.exp(2j * x[2])).far_field(np.eye(3))
    assert relative(got, np.load(data / "released" / "products.npz")["scatterer"]) < 1e-3
