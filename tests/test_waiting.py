"""What is compiled, what is freed, and what a waiting user sees. Nothing here is timed."""

import gc
import io
import sys
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_fast, gaussian, relative, uniform

import jaxfly
from jaxfly._base import programs, progress
from jaxfly._operator import planning

X, F = uniform(1200), gaussian(1200)


def wave(x, y, k):
    return k * x * y


def test_a_sweep_reuses_its_programs(caplog):
    first = jaxfly.butterfly(wave, X, X, 80.0)
    with jax.log_compiles():
        second = jaxfly.butterfly(wave, X, X, 80.001)
        u = second @ F
    assert_fast(first)
    assert not [r.message[:60] for r in caplog.records if "Compiling" in r.message]
    assert relative(u, np.exp(80.001j * np.outer(X, X)) @ F) < 1e-6


@pytest.mark.slow
def test_a_dropped_plan_is_released(monkeypatch):
    monkeypatch.setattr(programs, "SPARE", 1)
    client = jax.devices()[0].client

    def live():
        jaxfly.direct(lambda x, y: x * y, X[:3], X[:3]) @ F[:3]  # a new program evicts old ones
        gc.collect()
        return len(client.live_executables())

    counts = []
    for k in (70.0, 150.0):
        op = jaxfly.butterfly(lambda x, y, k=k: k * x * y, X, X)
        op.H @ (op @ F)
        assert_fast(op)
        held, tables = live(), [weakref.ref(v) for v in jax.tree.leaves(op._matrix)]
        del op
        counts.append(live())
        assert counts[-1] < held and not any(table() is not None for table in tables)
    assert counts[1] <= counts[0]


class Terminal(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Event()

    def write(self, text):
        if "finding blocks" in text:
            self.written.set()
        return super().write(text)


@pytest.mark.parametrize(("is_terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_progress_and_an_interrupt(monkeypatch, is_terminal, wanted):
    screen, shown = Terminal(is_terminal), is_terminal and wanted

    def interrupted(*_):
        screen.written.wait(60 if shown else 0.1)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sys, "stderr", screen)
        patch.setattr(progress, "QUIET_SECONDS", 0)
        patch.setattr(progress, "TICK_SECONDS", 0.01)
        patch.setattr(planning, "choose_plan", interrupted)
        jaxfly.butterfly(wave, X, X, 80.0, progress=wanted)
    assert ("jaxfly: finding blocks" in screen.getvalue()) if shown else not screen.getvalue()
    assert jnp.ones(()).dtype == np.float64
    assert relative(jaxfly.butterfly(wave, X, X, 80.0) @ F, np.exp(80j * np.outer(X, X)) @ F) < 1e-6


def screen(x, y, k):
    return k * jnp.sqrt(jnp.sum((x - y) ** 2) + 1)


def test_planning_and_a_first_product_compile_few_programs(caplog):
    x, f = uniform(4000, 2), gaussian(4000)
    with jax.log_compiles():
        op = jaxfly.butterfly(screen, x, x, 50.0)
    assert_fast(op)
    assert sum(r.message.startswith("Compiling") for r in caplog.records) <= 4
    caplog.clear()
    with jax.log_compiles():
        u = op @ f
    assert not [r for r in caplog.records if r.message.startswith("Compiling")]
    r = np.sqrt(((x[:50, None] - x) ** 2).sum(2) + 1)
    assert relative(u[:50], np.exp(50j * r) @ f) < 1e-6
