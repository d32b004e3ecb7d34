"""The self-check reports each result, goes on after a failure, and tells by its exit code."""

import importlib
import pathlib
import sys

import numpy as np
import pytest


@pytest.fixture
def selfcheck(monkeypatch):
    monkeypatch.syspath_prepend(pathlib.Path(__file__).parents[1])
    return importlib.import_module("benchmarks.selfcheck.__main__")


def test_a_wrong_result_fails_and_the_rest_goes_on(selfcheck, monkeypatch, capsys):
    compare = sys.modules["benchmarks.selfcheck.checks"].compare
    steps = {"wrong": lambda: compare([np.nan], [1.0], 1e-3), "right": lambda: compare(1, 1, 0)}
    monkeypatch.setattr(selfcheck, "CHECKS", steps)
    monkeypatch.setattr(sys, "argv", ["selfcheck", "wrong", "right"])
    assert selfcheck.main() == 1
    first, *results, last = capsys.readouterr().out.splitlines()
    assert [line.split()[:2] for line in results] == [["FAILED", "wrong"], ["ok", "right"]]
    assert first.startswith("JAX ") and last.startswith("Failed: wrong.")


def test_a_check_for_which_no_time_is_left_fails(selfcheck, monkeypatch):
    monkeypatch.setattr(selfcheck, "LAST_CHECK", -1)
    monkeypatch.setattr(sys, "argv", ["selfcheck", "direct"])
    assert selfcheck.main() == 1


def test_a_real_check_passes(selfcheck, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["selfcheck", "direct, complex128"])
    assert selfcheck.main() == 0
    assert "ok      direct, complex128" in capsys.readouterr().out
