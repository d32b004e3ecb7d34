import gc
import os
import pathlib

import jax
import pytest

from jaxfly._plan import devices

# Each worker would otherwise claim most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing makes millions of objects, and each full collection visits all that JAX has cached.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def plans_as_on_a_cpu():
    """A GPU would sum most of these small problems directly, and no plan would run on it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "ON_GPU", devices.ON_CPU)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which is optional."""
    folder = pathlib.Path(os.environ.get("JAXFLY_DATA", "missing"))
    if not folder.is_dir():
        pytest.skip("JAXFLY_DATA does not name a folder")
    return folder
