"""Singular kernels on curves and surfaces, whose boxes are turned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    assert_fast,
    devices,
    distance,
    errors,
    gaussian,
    green,
    relative,
    sphere,
    uniform,
)

import jaxfly
from jaxfly._apply.tables import Leaf, NodeLevel
from jaxfly._plan import partition, scheme

ANGLE = 2 * np.pi * uniform(4000)
CURVE = np.stack([np.cos(ANGLE), np.sin(ANGLE)], 1) * (1 + 0.2 * np.cos(3 * ANGLE))[:, None] + 50
KAPPA, TOL = 60.0, 1e-4


def kernel(x, y):
    r = distance(x, y)
    return np.exp(1j * KAPPA * r) * (r > 0) / (r + (r == 0)) ** 0.4


@pytest.fixture(scope="module")
def op():
    """One group of blocks, and as many levels below it as in a far larger problem."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partition, "MAX_GROUPS", 1)
        patch.setattr(scheme, "stage_overhead", lambda total: 0)
        op = jaxfly.butterfly(
            lambda x, y: KAPPA * jnp.linalg.norm(x - y),
            CURVE,
            CURVE,
            amplitude=lambda x, y: jnp.linalg.norm(x - y) ** -0.4,  # slow, so that levels pay
            skip_coincident=True,
            tol=TOL,
        )
    assert_fast(op)
    stages = [
        (s, basis.levels[s.levels[1]]) for basis in op._matrix.plan.bases for s in basis.stages
    ]
    assert all(isinstance(s, Leaf) for s, _ in stages)  # no transfer runs axis by axis
    assert any(isinstance(child, NodeLevel) for _, child in stages)
    return op


def test_product_and_adjoint(op):
    assert errors(op, kernel, CURVE, CURVE) <= TOL
    g = gaussian(len(CURVE), 2)
    assert relative((op.T @ g)[:200], kernel(CURVE[:200, None], CURVE[None]) @ g) <= TOL


def test_points_may_leave_the_curve_a_little(op):
    moved = CURVE + 1e-3 * (uniform(*CURVE.shape) - 0.5)
    assert errors(op.with_points(moved, moved), kernel, moved, moved) <= TOL


def test_blocks_reproduce_the_product(op):
    block = next(
        b for b in op.structure() if any(basis and basis.leaf() is None for basis in b.bases)
    )
    f = np.zeros(len(CURVE), complex)
    f[block.sources] = gaussian(len(block.sources))
    assert relative(block.matrix() @ f[block.sources], (op @ f)[block.targets]) < TOL / 100


def test_sharding(op):
    f, mesh = gaussian(len(CURVE)), jax.sharding.Mesh(devices(3), ("devices",))
    assert relative(op.shard(mesh) @ f, op @ f) < 1e-11


@pytest.mark.slow
def test_few_nodes_lie_across_a_sphere():
    x = sphere(20000)
    op = jaxfly.helmholtz(x, x, 8.0, tol=1e-4)
    assert_fast(op)
    assert all(orders[2] < orders[0] for orders in op.info.orders)
    assert errors(op, green(8.0), x, x) <= 1e-4
    assert errors(op.with_points(1.002 * x, 1.002 * x), green(8.0), 1.002 * x, 1.002 * x) <= 1e-4
