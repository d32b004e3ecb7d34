"""Prints the XLA flags that compile quickest, for the tests that are not marked `accuracy`."""

import jax

flags = ["--xla_backend_optimization_level=0", "--xla_gpu_autotune_level=0"]
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    flags.append("--xla_cpu_use_fusion_emitters=false")
print(*flags)
