"""The library's own code keeps its own rules, whatever JAX's debugging modes say."""

import contextlib
from collections.abc import Iterator

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether a JAX transformation is under way."""
    return get_opaque_trace_state() != _UNTRACED


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """Also a decorator. Without `jit`, a product would be many thousands of single operations."""
    with jax.disable_jit(False), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def planning() -> Iterator[None]:
    """For concrete values, also while a function is traced. Probes expect to meet NaN."""
    with jax.core.eval_context(), own_rules(), jax.debug_nans(False), jax.debug_infs(False):
        yield
