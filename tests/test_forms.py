"""The planner mends its own misjudgements before it compiles anything."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from reference import errors, uniform

import jaxfly
from jaxfly import _tunables
from jaxfly._operator import planning
from jaxfly._plan import cost, forms

X, Y = uniform(6000), uniform(6000, seed=1)


def wave(x, y):
    return 900 * jnp.sin(x) * y


def kernel(x, y):
    return np.exp(900j * np.sin(x) * y)


def test_a_basis_that_was_priced_too_low_is_chosen_again(monkeypatch):
    def unverified(*arguments):
        times.append(forms.cheapest_form(*arguments).times.sum())
        raise InterruptedError

    times, row, x = [], cost.Costs.row, uniform(60_000)
    monkeypatch.setattr(planning, "cheapest_form", unverified)
    monkeypatch.setattr(_tunables, "SECOND_LOOK", 0)
    for price, looks in [(1, 1), (0.01, 1), (0.01, 3)]:
        monkeypatch.setattr(cost.Costs, "row", lambda *args, price=price: price * row(*args))
        monkeypatch.setattr(_tunables, "FORMS", looks)
        with pytest.raises(InterruptedError):
            jaxfly.butterfly(lambda x, y: 2e5 * x * y, x, x, tol=1e-3)
    fair, misled, mended = times
    assert mended < 1.08 * fair < misled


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
