"""The product with a plan, in pure JAX."""
