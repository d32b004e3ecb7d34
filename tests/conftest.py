import gc
import os
import pathlib

import jax
import pytest

# Compiling takes most of the suite's time. Set XLA_FLAGS= to test with XLA's defaults, which
# `reference.optimised` does for one function. XLA aborts on a flag that it no longer knows.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)),
)
# Tracing makes millions of objects, and each full collection visits all that JAX has cached.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which is optional."""
    folder = pathlib.Path(os.environ.get("JAXFLY_DATA", "missing"))
    if not folder.is_dir():
        pytest.skip("JAXFLY_DATA does not name a folder")
    return folder
