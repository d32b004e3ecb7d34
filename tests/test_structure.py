"""The block partition and the cluster bases."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import gaussian, relative, uniform

import jaxfly
from jaxfly._apply.interpolation import prolate
from jaxfly._cluster.boxes import Boxes
from jaxfly._cluster.cells import CellTree, widest_first
from jaxfly._cluster.tree import Elements
from jaxfly._cluster.turned import TurnedTree
from jaxfly._operator.verification import Verifier

seeded = settings(derandomize=True, deadline=None, database=None)
X = uniform(1500)


@pytest.fixture(scope="module")
def op():
    return jaxfly.butterfly(
        lambda x, y: 40 * jnp.abs(x - y) + 9 * x * y, X, X, degree=7, eta=1.0, depth=5
    )


def test_factors_reproduce_their_block_and_the_product(op):
    f, u = gaussian(len(X)), np.zeros(len(X), complex)
    for block in op.structure().blocks:
        x, y = X[block.targets, None], X[block.sources]
        assert relative(block.matrix(), np.exp(1j * (40 * np.abs(x - y) + 9 * x * y))) < 1e-7
        u[block.targets] += block.matrix() @ f[block.sources]
    assert relative(op @ f, u) < 1e-13


def test_bases_are_nested_and_shared(op):
    blocks = [b for b in op.structure().blocks if not b.is_direct and b.bases[0].leaf() is None]
    children = [child for b in blocks for child, _ in b.bases[0].transfers()]
    assert len(set(children)) < len(children)
    basis = blocks[0].bases[0]
    nodes, y = basis.nodes[:, 0], basis.direction[0]
    for child, transfer in basis.transfers():
        x = X[child.indices]
        lagrange = np.linalg.solve(np.vander(nodes - nodes[0]).T, np.vander(x - nodes[0], 8).T).T
        expected = np.exp(1j * (40 * np.abs(x - y) + 9 * x * y))[:, None] * lagrange
        assert relative(child.matrix() @ transfer, expected) < 1e-3
        assert set(child.indices) < set(basis.indices)


def zero(x, y):
    return 0.0


def uncompiled(*arguments, **options):
    """An operator whose product is not verified, since compiling each plan would take long."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Verifier, "measure_error", lambda *_: 0.0)
        patch.setattr(Verifier, "_references", None)
        return jaxfly.butterfly(*arguments, **options)


def dense(op):
    total, matrix = np.zeros(op.shape, complex), functools.cache(lambda basis: basis.matrix())
    for block in op.structure():
        part, (left, right) = block.coupling(), block.bases
        part = part if left is None else matrix(left) @ part
        part = part if right is None else part @ matrix(right).T
        total[np.ix_(block.targets, block.sources)] += part
    return total


def cloud(seed, n, d, power):
    return np.round(uniform(n, d, seed=seed) ** power, 3)  # graded, with duplicates


@settings(seeded, max_examples=6)
@given(
    seed=st.integers(0, 999),
    sizes=st.tuples(st.integers(20, 150), st.integers(20, 150)),
    d=st.integers(1, 2),
    power=st.integers(1, 4),
    eta=st.floats(0.5, 3),
    depth=st.integers(2, 4),
)
def test_kernel_one_counts_every_pair_once(seed, sizes, d, power, eta, depth):
    points = cloud(seed, sizes[0], d, power), cloud(seed + 1, sizes[1], d, power)
    total = dense(uncompiled(zero, *points, degree=1, eta=eta, depth=depth))
    np.testing.assert_allclose(total, 1, atol=1e-9)


def cone(x, y):
    return 30 * jnp.linalg.norm(x - y)


def product(x, y):
    return 60 * x @ y


@settings(seeded, max_examples=8)
@given(
    seed=st.integers(0, 999),
    sizes=st.tuples(st.integers(900, 2500), st.integers(900, 2500)),
    d=st.integers(1, 2),
    power=st.integers(1, 4),
    phase=st.sampled_from([cone, product]),
)
def test_a_probed_plan_holds_every_pair_once(seed, sizes, d, power, phase):
    x, y = cloud(seed, sizes[0], d, power), cloud(seed + 1, sizes[1], d, power)
    op, counts = uncompiled(phase, x, y, tol=1e-3), np.zeros(sizes, int)
    for block in op.structure():
        counts[np.ix_(block.targets, block.sources)] += 1
    assert np.all(counts == 1)


@pytest.mark.slow
def test_kernel_one_counts_every_pair_once_in_the_apply():
    x, y = cloud(0, 700, 2, 3), cloud(1, 500, 2, 1)
    op = jaxfly.butterfly(zero, x, y, degree=1, eta=2.0, depth=4, skip_coincident=True)
    assert op.info.blocks and op.info.direct_blocks
    f = gaussian(500)
    assert relative(op @ f, np.any(x[:, None] != y, axis=2) @ f) < 1e-12


@settings(seeded, max_examples=60)
@given(
    st.integers(0, 999),
    st.integers(1, 300),
    st.integers(1, 4),
    st.integers(1, 9),
    st.sampled_from(["cells", "tight", "turned"]),
)
def test_boxes_hold_their_clusters(seed, n, d, power, kind):
    points = uniform(n, d, seed=seed) ** power + 1e3
    elements, axes = Elements(Boxes(points, points)), widest_first(np.ptp(points, axis=0))
    tree = TurnedTree(elements) if kind == "turned" else CellTree(elements, axes, kind == "tight")
    assert sorted(tree.order) == list(range(n))
    for level in range(0, tree.depth + 1, 3):
        boxes = tree.boxes(level).take(tree.containing(level, np.arange(n)))
        assert np.all(
            np.abs(boxes.unit(points[tree.order])) <= (boxes.radius + 2e-12) * boxes.scale
        )


@settings(seeded, max_examples=20)
@given(st.integers(0, 999), st.integers(2, 3))
def test_turned_boxes_are_thin_across_a_slanted_plane_and_never_overstate_a_gap(seed, d):
    turn = np.linalg.qr(uniform(d, d, seed=seed))[0]
    points = uniform(256, d - 1, seed=seed) @ turn[1:] + 1e3
    tree = TurnedTree(Elements(Boxes(points, points)))
    boxes, clusters = tree.boxes(3), points[tree.order].reshape(8, 32, d)
    assert np.all(boxes.radius[:, -1] <= 0.051 * boxes.radius[:, 0])
    i, j = np.indices((8, 8)).reshape(2, -1)
    true = np.linalg.norm(clusters[i, :, None] - clusters[j, None], axis=3).min((1, 2))
    bound = boxes.take(i).distance(boxes.take(j))
    assert np.all(bound <= true) and bound.max() > true.max() / 4


@settings(seeded, max_examples=40)
@given(st.integers(2, 40), st.integers(2, 12))
def test_interpolation_holds_a_band_that_grows_with_the_order(q, digits):
    eps, t = 10.0**-digits, np.linspace(-1, 1, 501)
    rule, band = prolate(q, eps), 1.1 * q * (eps / q) ** (1 / q)
    got = rule(t) @ np.exp(1j * band * np.array(rule.nodes))
    assert relative(got, np.exp(1j * band * t)) < 2 * eps
