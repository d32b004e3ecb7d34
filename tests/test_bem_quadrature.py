"""Entries against closed forms and SciPy, on the shapes that are hard for quadrature."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from jaxfly import bem
from jaxfly.bem import _rules
from jaxfly.bem._cells import APART, CONES, SHARES, Patches, Refiner, triangle_cells
from jaxfly.bem._green import DOUBLE, SINGLE
from jaxfly.bem._layers import _quadrature

seeded = settings(derandomize=True, deadline=None, max_examples=20, database=None)


def means(layer, kappa, meshes, eps):
    """For each mesh, the matrix of means. One call serves all, to compile once."""
    first = np.cumsum([0, *(len(m.triangles) for m in meshes)])
    offsets = np.cumsum([0, *(len(m.vertices) for m in meshes)])
    whole = bem.Mesh(
        np.concatenate([m.vertices for m in meshes]),
        np.concatenate([m.triangles + k for m, k in zip(meshes, offsets, strict=False)]),
    )
    spans = list(zip(first[:-1], first[1:], strict=True))
    pairs = np.concatenate([a + np.transpose(np.triu_indices(b - a)) for a, b in spans])
    rules, unresolved = _quadrature(whole, pairs, abs(kappa), layer.power, eps, 1e9)
    assert unresolved < eps
    values = jax.jit(lambda q, k, *g: q.means(layer, k, *g, np.float64))(
        rules, kappa, whole.vertices[whole.triangles], whole.normals
    )
    out = np.zeros((first[-1], first[-1]), complex)
    out[tuple(pairs.T)], out[tuple(pairs.T[::-1])] = values[0], values[-1]
    return [out[a:b, a:b] for a, b in spans]


def plate(a, b, heights=(0.0,)):
    """Rectangles of four triangles round the centre, so all three kinds of contact occur."""
    flat = np.array([[0, 0], [a, 0], [a, b], [0, b], [a / 2, b / 2]])
    vertices = np.concatenate([np.column_stack([flat, np.full(5, z)]) for z in heights])
    fan = np.array([[k, (k + 1) % 4, 4] for k in range(4)])
    return bem.Mesh(vertices, np.concatenate([fan + 5 * k for k in range(len(heights))]))


def between_plates(kernel, a, b, gap):
    """The integral over two parallel rectangles, as one over their offsets in polar form."""

    def ray(angle):
        c, s = math.cos(angle), math.sin(angle)

        def term(t):
            return 4 * t * (a - t * c) * (b - t * s) * kernel(math.hypot(t, gap))

        return quad(term, 0, min(a / c, b / s), complex_func=True, epsabs=0, epsrel=1e-9)[0]

    diagonal, options = math.atan2(b, a), dict(complex_func=True, epsabs=0, epsrel=1e-8)
    return quad(ray, 0, diagonal, **options)[0] + quad(ray, diagonal, np.pi / 2, **options)[0]


@pytest.mark.parametrize("size", _rules.SIZES[:6])
def test_triangle_rules_have_their_degree(size):
    points, weights = _rules.triangle_rule(size)
    degree = {3: 2, 6: 4, 7: 5}.get(size) or 2 * math.isqrt(size) - 1
    for i in range(degree + 1):
        for j in range(degree + 1 - i):
            exact = 2 * math.factorial(i) * math.factorial(j) / math.factorial(i + j + 2)
            assert weights @ (points[:, 0] ** i * points[:, 2] ** j) == pytest.approx(exact, 1e-12)


def test_single_layer_on_slivers_and_across_narrow_gaps():
    kappa, cases = 2.0 + 0.3j, [(1, 1, 0), (1, 0.01, 0), (1, 1, 0.1), (1, 0.02, 0.01)]
    meshes = [plate(a, b, (0, gap) if gap else (0,)) for a, b, gap in cases]
    for (a, b, gap), mesh, m in zip(cases, meshes, means(SINGLE, kappa, meshes, 1e-7), strict=True):
        exact = between_plates(lambda r: np.exp(1j * kappa * r) / (4 * np.pi * r), a, b, gap)
        assert mesh.areas[:4] @ m[:4, -4:] @ mesh.areas[-4:] == pytest.approx(exact, rel=1e-6)


def test_double_layer_across_a_narrow_gap():
    kappa, gap, mesh = 3.0, 0.08, plate(1, 0.5, (0, 0.08))
    (m,) = means(DOUBLE, kappa, [mesh], 1e-6)
    exact = between_plates(
        lambda r: gap * (1 - 1j * kappa * r) * np.exp(1j * kappa * r) / (4 * np.pi * r**3),
        1,
        0.5,
        gap,
    )
    areas = mesh.areas[:4]
    assert areas @ m[4:, :4] @ areas == pytest.approx(exact, rel=1e-5)
    assert areas @ m[:4, 4:] @ areas == pytest.approx(-exact, rel=1e-5)
    assert np.abs(m[:4, :4]).max() < 1e-12


def test_random_tetrahedra_obey_gauss_and_the_closed_form_of_the_diagonal():
    rng = np.random.default_rng(0)
    faces = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]
    stretches = [(1, 1, 1)] * 6 + [(1, 0.03, 0.03)] * 3 + [(1, 1, 0.3)] * 3
    meshes = [bem.Mesh(rng.standard_normal((4, 3)) * s, faces).repaired() for s in stretches]
    layers = (means(layer, 0.0, meshes, 1e-5) for layer in (SINGLE, DOUBLE))
    for mesh, single, double in zip(meshes, *layers, strict=True):
        np.testing.assert_allclose(double @ mesh.areas, -0.5, atol=3e-5)
        p = mesh.vertices[mesh.triangles]
        sides = np.linalg.norm(p - np.roll(p, 1, 1), axis=2)
        half = sides.sum(1, keepdims=True) / 2
        exact = -(np.log(1 - sides / half) / sides).sum(1) / (3 * np.pi)
        np.testing.assert_allclose(np.diag(single), exact, rtol=3e-5)


@seeded
@given(st.integers(0, 2**31), st.integers(0, 3), st.sampled_from([1, 0.1, 0.02]))
def test_cells_cover_a_pair_once(seed, shared, thinness):
    rng = np.random.default_rng(seed)
    vertices = rng.standard_normal((6, 3)) * [1, thinness, thinness]
    triangles = np.array([rng.permutation(3), rng.permutation(3) + 3 - shared])
    patches = Patches(vertices[triangles])
    cells = triangle_cells(triangles, np.array([[0, 1]]))
    cells = Refiner(patches, 1.0, 1, 1e-3).refine(cells, np.ones(1), 1e9).cells
    density = patches.shape[cells.patches, 4] @ [1, 0.5]
    assert SHARES[cells.kind] @ density.prod(1) == pytest.approx(1)
    assert np.all((cells.kind == APART) == (shared == 0))


def test_cones_have_their_shares():
    totals = [c * quad(lambda t, a=a, b=b: t**a * (1 - t) ** b, 0, 1)[0] for c, a, b in CONES]
    np.testing.assert_allclose(totals, SHARES)
