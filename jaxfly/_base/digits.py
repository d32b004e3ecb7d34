"""With x64 off: the digits that float32 drops from points and parameters, and how they come back.

A float64 number is its float32 value plus two more. Those lie along a last axis, sealed.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .checks import is_traced
from .sealed import Bits, opened, sealed


def dropped(given: Any, new: Array | np.ndarray) -> Bits | None:
    """What float32 dropped when the user's value `given` became `new`."""
    if not jnp.issubdtype(new.dtype, jnp.inexact):
        return None
    count = 4 if jnp.iscomplexobj(new) else 2
    low = np.zeros((*new.shape, count), np.float32)
    if _is_wide(given):
        given = np.reshape(given, new.shape)
        for k, part in enumerate((given.real, given.imag)[: count // 2]):
            with np.errstate(all="ignore"):
                rest = np.nan_to_num(part - part.astype(np.float32), posinf=0, neginf=0)
            low[..., 2 * k] = rest
            low[..., 2 * k + 1] = rest - low[..., 2 * k]
    with jax.core.eval_context():
        return jax.device_put(sealed(low))


def followed(given: Any, new: Array, old: Array, digits: Bits | None) -> Bits | None:
    """Like `dropped`. A value that equals the `old` one keeps its `digits`, which `jit` cut off."""
    if _is_wide(given) or digits is None or (new.shape, new.dtype) != (old.shape, old.dtype):
        return dropped(given, new)
    if is_traced((new, old, digits)):
        return Bits(jnp.where(jnp.all(new == old), digits.bits, np.uint32(0)))
    return digits if new is old or np.array_equal(new, old) else dropped(given, new)


def restored(value: Any, digits: Bits | None) -> Inexact[Any, "..."]:
    """In 64 bits, on the host or while `widened`."""
    if digits is None:
        return value
    low = opened(digits).astype(np.float64)
    parts = [
        part.astype(np.float32).astype(np.float64) + (low[..., 2 * k] + low[..., 2 * k + 1])
        for k, part in enumerate((value.real, value.imag) if low.shape[-1] == 4 else (value,))
    ]
    if len(parts) == 1:
        return parts[0]
    return parts[0] + 1j * parts[1] if isinstance(value, np.ndarray) else lax.complex(*parts)


def widened(wanted: bool) -> contextlib.AbstractContextManager:
    """For the lowering of a primitive. Around its call it would miss the derivative rules."""
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def _is_wide(value: Any) -> bool:
    if is_traced(value):
        return False
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return (
        dtype.kind in "iu"
        and not isinstance(value, jax.Array)
        or dtype in (np.float64, np.complex128)
    )
