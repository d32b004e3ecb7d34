"""Operators whose kernels are Bessel functions."""
