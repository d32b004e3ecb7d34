"""Checks jaxfly against NumPy on JAX's default device, and times it there."""
