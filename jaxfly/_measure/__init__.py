"""The one measure of error: at planning, after a move, and in `error()`.

It has two tools. A *probe* interpolates the kernel along lines through a box (`probe.py`, and
`check.py` for the lines through given entries). *Exact rows* compare the product with direct sums
(`rows.py`).
"""
