"""Where planning runs: in float64 on the CPU, whatever the apply runs in."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array

from .modes import planning
from .sealed import is_key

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


def on_one_host(array: Array | np.ndarray) -> np.ndarray:
    """An array that may be spread over the devices of several processes."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(array, tiled=True)
    return np.asarray(array)


def on_one_device(array: Array) -> Array:
    """An optimiser may leave a parameter on a mesh, where planning and saving do not run."""
    if is_key(array):
        return array
    on_mesh = isinstance(getattr(array, "sharding", None), jax.sharding.NamedSharding)
    return jax.device_put(on_one_host(array)) if on_mesh or array.committed else array


def both_sides(function: Callable[[int], T]) -> tuple[T, T]:
    """`function(0)` and `function(1)`, at once. Probes and sorts leave the interpreter free."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        sources = pool.submit(function, 1)
        return function(0), sources.result()
