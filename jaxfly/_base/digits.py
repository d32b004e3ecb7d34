"""With x64 off: the digits that float32 drops from points and parameters, and how they come back.

A float64 number is stored as its float32 value and a sealed triple along a last axis: that value
once more, and two float32 corrections. The corrections count only while the value equals its
copy, so a number that has since been changed, in whatever way, never gets stale digits.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .checks import is_traced
from .sealed import Bits, seal, unseal

TRIPLE = 3


def split_digits(given: Any, new: Array | np.ndarray) -> Bits | None:
    """What float32 dropped when the user's value `given` became `new`."""
    if not jnp.issubdtype(new.dtype, jnp.inexact):
        return None
    is_complex = jnp.iscomplexobj(new)
    if _has_more_digits(given):
        given = np.reshape(given, new.shape)
        parts = [given.real, given.imag] if is_complex else [given.real]
        triples = np.concatenate([_split(part) for part in parts], axis=-1)
    else:
        triples = np.zeros((*new.shape, TRIPLE * (1 + is_complex)), np.float32)
    with jax.core.eval_context():
        return jax.device_put(seal(triples))


def update_digits(given: Any, new: Array, old: Bits | None) -> Bits | None:
    """Like `split_digits`. A value that `jit` has cut to float32 keeps the `old` digits."""
    width = TRIPLE * (1 + jnp.iscomplexobj(new))
    fits = old is not None and old.shape == (*new.shape, width)
    if fits and not _has_more_digits(given):
        return old
    return split_digits(given, new)


def restore_digits(value: Any, digits: Bits | None) -> Inexact[Any, "..."]:
    """`value` in 64 bits. It is a NumPy array, or is traced while `widened`."""
    if digits is None:
        return value
    xp = np if isinstance(value, np.ndarray | np.generic) else jnp
    triples = unseal(digits).astype(np.float64)

    def restore(part: Any, first: int) -> Any:
        part = part.astype(np.float32).astype(np.float64)
        correction = triples[..., first + 1] + triples[..., first + 2]
        return part + xp.where(part == triples[..., first], correction, 0)

    if triples.shape[-1] == TRIPLE:
        return restore(value, 0)
    real, imag = restore(value.real, 0), restore(value.imag, TRIPLE)
    return real + 1j * imag if xp is np else lax.complex(real, imag)


def widened(wanted: bool) -> contextlib.AbstractContextManager:
    """For the lowering of a primitive. Around its call it would miss the derivative rules."""
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def _split(value: Float[np.ndarray, "*s"]) -> Float[np.ndarray, "*s 3"]:
    with np.errstate(all="ignore"):
        high = value.astype(np.float32)
        rest = np.nan_to_num(value - high.astype(np.float64), posinf=0, neginf=0)
    middle = rest.astype(np.float32)
    return np.stack([high, middle, rest - middle], axis=-1).astype(np.float32)


def _has_more_digits(value: Any) -> bool:
    if is_traced(value):
        return False
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    if dtype.kind in "iu":
        return not isinstance(value, jax.Array)
    return dtype in (np.float64, np.complex128)
