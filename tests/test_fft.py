"""The FFT plan against dense NumPy sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_same, devices, gaussian, heard, relative, uniform, with_slow

import jaxfly
from jaxfly._apply.platform import ACCELERATOR
from jaxfly._fft.grid import find_grid

TOL = 1e-6


def lattice(*shape):
    return np.indices(shape).reshape(len(shape), -1).T * 1.0


def dot(x, y):
    return (x * y).sum(-1)


def wave(x, y, k):
    return k * dot(x, y)


PIXELS = lattice(24, 20) - 11
X = np.column_stack([6 * uniform(700, 2) - 3, uniform(700, seed=1)])
Y = np.column_stack([PIXELS, np.sin(PIXELS[:, 0] / 5) * np.cos(PIXELS[:, 1] / 7)])
F, G = gaussian(len(Y)), gaussian(len(X), seed=1)


def dense(k=1.0, x=X, y=Y):
    return np.exp(1j * k * x @ y.T)


def assert_holds(op, matrix, tol=TOL):
    f, g = gaussian(matrix.shape[1]), gaussian(len(matrix), seed=1)
    assert op.info.method == "fft"
    assert relative(op @ f, matrix @ f) < tol
    assert relative(op.T @ g, g @ matrix) < tol


@pytest.fixture(scope="module")
def op():
    return jaxfly.butterfly(wave, X, Y, 1.0, tol=TOL, method="fft")


@given(st.integers(0, 2**31), st.integers(1, 3), st.sampled_from([0, 1e-7, 1e-3]))
@settings(max_examples=60, deadline=None, derandomize=True)
def test_finds_any_grid(seed, axes, jitter):
    rng = np.random.default_rng(seed)
    cells = lattice(*rng.integers(6, [3000, 70, 20][axes - 1], axes))
    cells = rng.permutation(cells[rng.random(len(cells)) < rng.uniform(0.6, 1)])
    turn = np.linalg.qr(rng.standard_normal((axes, axes)))[0]
    steps = (np.eye(axes) + np.triu(rng.uniform(-0.5, 0.5, (axes, axes)), 1)) @ turn
    points = (cells + jitter * rng.standard_normal(cells.shape)) @ steps
    points = (points + 100 * rng.random(axes)) * 10.0 ** rng.uniform(-6, 6, axes)
    columns = rng.permutation(np.column_stack([points, rng.random(len(cells))]).T).T

    grid = find_grid(columns)
    # Two bases of one lattice differ by an integer matrix with the determinant 1 or -1.
    terms = np.insert(cells, 0, 1, axis=1)
    change = np.linalg.lstsq(terms, grid.positions)[0]
    assert np.abs(terms @ change - grid.positions).max() < 1e-6
    assert abs(np.linalg.det(change[1:])) == pytest.approx(1)


@pytest.mark.parametrize(
    "points", [uniform(900, 1), uniform(900, 3), np.ones((50, 2)), np.tile(lattice(40), (2, 1))]
)
def test_finds_no_grid_in_other_points(points):
    assert find_grid(points) is None


@pytest.mark.accuracy
def test_holds_its_tolerance_and_tells_its_method(op):
    assert_holds(op, dense())
    assert op.info.error == pytest.approx(relative(op @ F, dense() @ F), rel=0.5)
    assert f"FFT of rank {op.info.rank}" in repr(op) and "FFT" in op._repr_html_()


@pytest.mark.accuracy
@pytest.mark.parametrize("seed", with_slow(range(12), *range(1, 12)))
def test_random_grids_and_remainders(seed):
    rng, axes, side = np.random.default_rng(seed), 1 + seed % 3, seed // 2 % 2
    cells = lattice(*rng.integers(5, [900, 35, 11][axes - 1], axes))
    cells = rng.permutation(cells[rng.random(len(cells)) < 0.8])
    on_grid = cells @ rng.standard_normal((axes, axes)) + 1e-5 * rng.standard_normal(cells.shape)
    on_grid = np.column_stack([on_grid, rng.random(len(cells))])
    free = np.column_stack([rng.uniform(-9, 9, (600, axes)), rng.uniform(0, 6, 600)])
    x, y = (free, on_grid) if side else (on_grid, free)
    tol = 10.0 ** rng.uniform(-10, -6) if seed % 2 else 10.0 ** rng.uniform(-5, -2)

    def phase(x, y):
        return dot(x, y) + 0.2j * x[..., -1] * y[..., -1]

    def amplitude(x, y):
        return 1 / (8 + x[..., -1] - y[..., -1])

    with jax.enable_x64(bool(seed % 2)):
        op = jaxfly.butterfly(phase, x, y, amplitude=amplitude, tol=tol, method="fft")
        assert_holds(op, amplitude(x[:, None], y) * np.exp(1j * phase(x[:, None], y)), tol)


def test_the_planner_takes_it_where_it_is_quicker():
    x, y = 6 * uniform(20_000, 2), lattice(128, 128)
    op, f = jaxfly.butterfly(wave, x, y, 1.0, tol=1e-4), gaussian(len(y))
    assert op.info.method == "fft" and op.info.rank == 1
    assert relative((op @ f)[:100], dense(1.0, x[:100], y) @ f) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((wave, X, Y[:, ::-1] * uniform(*Y.shape), 1.0), {}, "regular grid"),
        ((lambda x, y: 9 * dot(x, y * y), X, Y), {}, "rank"),
        ((wave, Y, Y, 1.0), {"skip_coincident": True}, "coincident"),
        ((wave, X, Y, 1.0), {"degree": 4}, "degree"),
    ],
)
def test_a_refusal_names_its_cause(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxfly.butterfly(*arguments, method="fft", **options)
    with pytest.raises(ValueError, match="`method` must be one of"):
        jaxfly.butterfly(*arguments, method="nufft")


def test_it_follows_a_scale_by_many_cells(op):
    assert_holds(op.with_params(1.7), dense(1.7), 3 * TOL)
    assert op.replan(1.2).info.rank == op.info.rank


@pytest.mark.slow
def test_one_point_that_moves_far_gets_exact_sums_and_then_a_new_plan(op):
    x = X.copy()
    x[123, 2] = 25
    u, warnings = heard(lambda: op.with_points(x=x) @ F)
    assert "replan" in warnings[0] and relative(u, dense(1.0, x) @ F) < 1e-12
    assert_holds(op.replan(x=x), dense(1.0, x))


def test_derivatives_for_the_parameter_and_both_sides(op):
    def form(k, x, y):
        return jnp.real(G @ (op.with_params(k).with_points(x, y) @ F))

    by_k, by_x, by_y = jax.jit(jax.grad(form, (0, 1, 2)))(1.0, X, Y)
    terms = (1j * G[:, None] * dense() * F).real
    assert relative(by_k, (terms * (X @ Y.T)).sum()) < 10 * TOL
    assert relative(by_x, terms @ Y) < 10 * TOL and relative(by_y, terms.T @ X) < 10 * TOL


@pytest.mark.slow
def test_a_second_derivative(op):
    curvature = jax.jit(jax.hessian(lambda k: jnp.real(G @ (op.with_params(k) @ F))))(1.0)
    assert relative(curvature, -(G @ (dense() * (X @ Y.T) ** 2) @ F).real) < 100 * TOL


@pytest.mark.slow
def test_an_intensity_cancels_large_terms_of_one_point():
    def phase(x, y, p):
        return (
            dot(x[:2], y[:2]) + p["z"] * (1e4 * (1 + x[2]) + x[2] * y[2]) + p["tilt"] * y[0] * x[2]
        )

    op = jaxfly.butterfly(phase, X, Y, {"z": 1.0, "tilt": 0.0}, tol=TOL, method="fft")
    found = jax.jit(jax.grad(lambda p: G.real @ jnp.abs(op.with_params(p) @ F) ** 2))(op.params)
    for name, axis in (("z", 2), ("tilt", 0)):
        slope = 1j * X[:, 2] * (dense() @ (Y[:, axis] * F))
        assert relative(found[name], 2 * G.real @ ((dense() @ F).conj() * slope).real) < 10 * TOL


@pytest.mark.slow
def test_a_field_map_that_starts_at_zero():
    y = np.column_stack([PIXELS, np.arange(len(PIXELS))])

    def phase(x, y, b):
        return dot(x[:2], y[:2]) + x[2] * b[y[2].astype(int)]

    op = jaxfly.butterfly(phase, X, y, 0 * Y[:, 2], tol=TOL, method="fft")
    form = jax.jit(jax.value_and_grad(lambda b: jnp.real(G @ (op.with_params(b) @ F))))
    for share in (0, 1):
        matrix = dense(1.0, X, Y * np.array([[1, 1, share]]))
        value, slope = form(share * Y[:, 2])
        assert relative(value, (G @ matrix @ F).real) < 10 * TOL
        assert relative(slope, (1j * ((G * X[:, 2]) @ matrix) * F).real) < 10 * TOL
    assert op.info.rank == 1 < op.replan(Y[:, 2]).info.rank


@pytest.mark.slow
def test_channels_columns_and_valid_for():
    def amplitude(x, y, k):
        return jnp.array([1, 1j * x[0] * y[1]])

    x = X * np.array([[1, 1, 0.1]])
    op = jaxfly.butterfly(wave, x, Y, 1.0, amplitude=amplitude, valid_for=[30.0], method="fft")
    f, g, moved = gaussian(len(Y), 3), gaussian(len(x), 2, 3), op.with_params(30.0, check=False)
    matrix = dense(30.0, x)[:, None] * np.stack(
        [np.ones(op.shape), 1j * np.outer(x[:, 0], Y[:, 1])], 1
    )
    assert relative(moved @ f, matrix @ f) < TOL
    assert relative(moved.T @ g, np.einsum("mcn,mcr->nr", matrix, g)) < TOL


def test_a_large_phase_with_x64_off_and_a_nan_without_the_check():
    with jax.enable_x64(False):
        op = jaxfly.butterfly(wave, X + 1000 * np.eye(3)[:1], Y, 1.0, tol=TOL, method="fft")
        assert relative(op @ F, dense(1.0, X + 1000 * np.eye(3)[:1]) @ F) < TOL
        unchecked = jax.jit(lambda k: op.with_params(k, check=False) @ F)
        assert np.isnan(unchecked(np.nan)).all()


@pytest.mark.slow
def test_vmap_and_export(op):
    batch = jax.jit(jax.vmap(lambda k: op.with_params(k) @ F))(np.array([0.5, 1.5]))
    assert relative(batch, [dense(0.5) @ F, dense(1.5) @ F]) < 3 * TOL
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"{len(Y)}, r"), complex)
    exported, f = jax.export.export(jax.jit(lambda f: op @ f))(like), gaussian(len(Y), 3)
    assert relative(exported.call(f), dense() @ f) < TOL


def test_the_loops_for_accelerators_agree(op):
    def both_ways(matrix):
        return [matrix.multiply(v[:, None], t, ACCELERATOR) for v, t in ((F, False), (G, True))]

    u, v = jax.jit(both_ways)(op._matrix)
    assert relative(u[:, 0], op @ F) < 1e-10 and relative(v[:, 0], op.T @ G) < 1e-10


@pytest.mark.parametrize("with_gradient", with_slow([False, True], True))
def test_sharding(op, with_gradient):
    sharded = op.shard(jax.sharding.Mesh(devices(3), ("d",)))
    assert_holds(sharded, dense())
    if with_gradient:
        slope = jax.jit(jax.grad(lambda k, op: jnp.real(G @ (op.with_params(k) @ F))))(1.0, sharded)
        assert relative(slope, (1j * G @ (dense() * (X @ Y.T)) @ F).real) < 10 * TOL
        assert_holds(sharded.replan(9.0), dense(9.0))


def test_save_and_load(op, tmp_path):
    jaxfly.save(tmp_path / "plan.npz", op)
    again = jaxfly.load(tmp_path / "plan.npz", wave)
    assert again.info == op.info
    assert_same(again @ F, op @ F)


def test_its_one_block_is_the_product(op):
    (block,) = op.structure()
    assert not block.is_direct and block.bases[0].nodes.shape == (len(block.coupling()), 2)
    assert relative(block.matrix() @ F[block.sources], (op @ F)[block.targets]) < 1e-10
    assert jaxfly.plot.partition(op).get_title() == "1 interpolated and 0 direct blocks"
    assert jaxfly.plot.boxes(op, "y").get_title() == "Clusters of y"


def test_the_memory_limit():
    with pytest.raises(MemoryError, match="memory_limit"):
        jaxfly.butterfly(wave, X, Y, 1.0, method="fft", memory_limit=1e4)
