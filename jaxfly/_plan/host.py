"""Where planning runs: in float64 on the CPU, whatever the apply runs in."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from .._base.modes import planning

T = TypeVar("T")


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` names only an accelerator
        device = jax.local_devices()[0]
    if device == jax.local_devices()[0] and jax.config.values["jax_default_device"] is None:
        device = None  # to name it would keep these programs apart from the user's
    with jax.enable_x64(True), jax.default_device(device), planning():
        yield


def both_sides(function: Callable[[int], T]) -> tuple[T, T]:
    """`function(0)` and `function(1)`, at once. Probes and sorts leave the interpreter free."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        sources = pool.submit(on_host()(function), 1)
        return function(0), sources.result()
