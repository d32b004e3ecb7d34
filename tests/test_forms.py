"""The planner mends its own misjudgements before it compiles anything."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_fast, errors, gaussian, relative, uniform

import jaxfly
from jaxfly import _tunables
from jaxfly._cluster.boxes import Boxes
from jaxfly._cluster.cells import CellTree
from jaxfly._cluster.tree import Elements
from jaxfly._measure import probe
from jaxfly._operator import planning
from jaxfly._plan import choose, forms, partition, steps
from jaxfly._plan.problem import ROOT, Pairs, Problem

X, Y = uniform(6000), uniform(6000, seed=1)


def wave(x, y):
    return 900 * jnp.sin(x) * y


def kernel(x, y):
    return np.exp(900j * np.sin(x) * y)


def test_a_basis_that_was_priced_too_low_is_chosen_again(monkeypatch):
    """As in a radio array, the targets have an axis more, so their orders grow down the tree."""

    def unverified(*arguments):
        times.append(forms.cheapest_form(*arguments).times.sum())
        raise InterruptedError

    def phase(x, y):
        return 300 * x[:2] @ y + 200 * x[2] * (y @ y)

    times, x, y = [], uniform(100_000, 3), uniform(30_000, 2, seed=1)
    monkeypatch.setattr(planning, "cheapest_form", unverified)
    for looks in (1, _tunables.FORMS):
        monkeypatch.setattr(_tunables, "FORMS", looks)
        with pytest.raises(InterruptedError):
            jaxfly.butterfly(phase, x, y, tol=1e-3)
    misled, mended = times
    assert mended < 0.7 * misled


def test_a_weak_level_gets_more_nodes_within_one_attempt(monkeypatch):
    def weakened(kernel, forest, settings):
        scheme = choose(kernel, forest, settings)
        table = [t for basis in scheme.bases for t in basis.tables.values()][0]
        table.orders = tuple(q - 2 for q in table.orders)
        seen.append(dataclasses.replace(table))
        return scheme

    choose, seen = planning.choose, []
    monkeypatch.setattr(planning, "choose", weakened)
    op = jaxfly.butterfly(wave, X, Y, tol=1e-3)
    assert len(seen) == 1 and seen[0].orders not in op.info.orders
    assert errors(op, kernel, X, Y) < 1e-3


def test_a_near_miss_keeps_its_blocks(monkeypatch):
    def missed_once(self, matrix, check, tried, *rest):
        verdict = measure(self, matrix, check, tried, *rest)
        orders.append(np.array(matrix.summary.orders))
        if len(orders) > 1:
            return verdict
        return verdict._replace(error=1.2e-3, tried=tried._replace(values=7e-4))

    measure, choose, orders, chosen = planning.Verifier.measure, planning.choose, [], []
    monkeypatch.setattr(planning.Verifier, "measure", missed_once)
    monkeypatch.setattr(planning, "choose", lambda *args: chosen.append(0) or choose(*args))
    op = jaxfly.butterfly(wave, X, Y, tol=1e-3)
    assert (len(chosen), len(orders)) == (1, 2)
    assert np.all(orders[1] >= orders[0]) and np.any(orders[1] > orders[0])
    assert errors(op, kernel, X, Y) < 1e-3


def posed(monkeypatch, *arguments, **options):
    """The problem that the planner would partition."""

    def stop(problem, *_):
        raise InterruptedError(problem)

    monkeypatch.setattr("jaxfly._plan.choose.partition", stop)
    with pytest.raises(InterruptedError) as stopped:
        jaxfly.butterfly(*arguments, **options)
    return stopped.value.args[0]


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.floats(1, 5), st.integers(3, 12), st.integers(0, 8))
def test_a_sample_counts_the_pairs_of_an_uneven_cloud(power, level, other):
    with pytest.MonkeyPatch.context() as monkeypatch:
        problem = posed(monkeypatch, wave, X**power, Y, tol=1e-3)
    sample = partition._Sample(problem, ROOT, 0.0, set(), np.inf)
    pairs = np.sum(sample.weights / sample.points(0, level) / sample.points(1, other))
    x, y = problem.trees
    assert pairs == pytest.approx(x.clusters(level) * y.clusters(other), rel=0.1)


def test_a_sample_sees_thin_strips_along_the_edges(monkeypatch):
    sample = partition._Sample(posed(monkeypatch, wave, X, Y), ROOT, 0.0, set(), np.inf)
    for elements in sample.elements:
        for strip in (elements < 0.005 * len(X), elements >= 0.995 * len(X)):
            assert 0.002 < sample.weights[strip].sum() / len(X) / len(Y) < 0.012


def test_an_uneven_band_is_no_roughness(monkeypatch):
    """Wide pairs fail in the first round, and a second covers them. Samples of rows still do."""

    def phase(x, y, xp=jnp):
        return 2e4 * xp.sqrt((x - y) ** 2 + 1e-4)

    def found(*args):
        partitions.append(partition.partition(*args))
        return partitions[-1]

    partitions, (x, y), f = [], uniform(2, 60_000), gaussian(60_000)
    monkeypatch.setattr(choose, "partition", found)
    op = jaxfly.butterfly(phase, x, y, tol=1e-6)
    assert len(partitions[0].rounds) > 1
    assert partitions[0].gaps is not None
    want = np.exp(1j * phase(x[:200, None], y[None], np)) @ f
    assert relative(np.asarray(op @ f)[:200], want) < 1e-6


def test_rows_beside_a_few_failing_pairs_hold_tol(monkeypatch):
    """A cone at one pair of points. The rows that meet it are also compared by themselves."""

    def phase(x, y, xp=jnp):
        return 2e5 * x * y + 300 * xp.sqrt((x - 0.37) ** 2 + (y - 0.61) ** 2)

    def followed(basis, *rest):
        gaps.append(basis.problem.gaps.n)
        return follow(basis, *rest)

    follow, gaps, (x, y), f = steps._followed, [], uniform(2, 30_000), gaussian(30_000)
    monkeypatch.setattr(steps, "_followed", followed)
    op = jaxfly.butterfly(phase, x, y, tol=1e-5)
    assert_fast(op)
    assert min(gaps) > 0
    u = np.asarray(op @ f)
    for rows in (np.arange(100), np.argsort(np.abs(x - 0.37))[:100]):
        assert relative(u[rows], np.exp(1j * phase(x[rows, None], y[None], np)) @ f) < 1e-5


def test_a_probe_finds_the_few_partners_for_which_a_box_is_hard(monkeypatch):
    """As where a Bessel function turns to oscillate: one in 40 of them makes a wave in `x`."""

    def phase(x, y):
        return 30 * x * jnp.exp(-(((y - 0.3) / 0.008) ** 2))

    problem = posed(monkeypatch, phase, X, Y, tol=1e-6)
    pairs = ROOT.take(np.zeros(100, int))
    # The band is 15 radians on each side, and no rule holds it with fewer than two nodes a wave.
    assert problem.needs(0, pairs, lines=problem.lines(pairs.n)).min() > 30 / np.pi


def test_probes_spread_over_every_pair_of_many_axes():
    """Two axes with one stride would keep all lines near a diagonal of their square."""
    unit = Boxes(np.zeros((1, 8)), np.ones((1, 8)))
    pairs = probe._Pairs(0, unit, Boxes(np.zeros((1, 9)), np.ones((1, 9))), None)
    inner = pairs.lines(np.random.default_rng(0), np.zeros(1, int), 0, 512)[1:17, 256:, 0]
    for a, b in itertools.combinations(inner, 2):
        assert np.ptp((a - b) % 1) > 0.5


@given(st.integers(0, 8), st.integers(0, 8), st.sets(st.integers(0, 10**6), min_size=1, max_size=5))
@settings(max_examples=30, deadline=None, derandomize=True)
def test_a_cluster_is_beside_a_gap_if_it_shares_a_point(level, own, picks):
    tree = CellTree(Elements(Boxes(X[:, None] ** 3, X[:, None] ** 3)), itertools.repeat(0, 30))
    picked = np.array([*picks]) % tree.clusters(own)
    gaps = Pairs((own, own), np.stack([picked, picked]))
    problem = Problem((tree, tree), None, None, None, 0, 0, 0, gaps=gaps)
    every = np.arange(tree.size)
    expected = np.unique(
        tree.containing(level, every[np.isin(tree.containing(own, every), picked)])
    )
    found = problem.beside_gaps(0, level, np.arange(tree.clusters(level)))
    assert np.array_equal(np.flatnonzero(found), expected)
