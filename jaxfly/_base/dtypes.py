"""The widest types that JAX has at the moment."""

import jax
import numpy as np


def real_dtype() -> np.dtype:
    """float64 with x64 on, float32 without."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def complex_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.complex128)
