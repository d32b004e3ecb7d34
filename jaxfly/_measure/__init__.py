"""Estimates the error of a plan: at planning, after a move, and in `error()`.

What is estimated
-----------------
For the matrix `K` and its approximation `K~`, it is the relative error in the Frobenius norm,

    e = |K~ - K|_F / |K|_F,

which is also the relative error of `K~ f` for a random `f`, and likewise for the transpose. The
same is estimated for a random derivative of `K`. The reference `K` is always in float64.

How
---
`exact_sums.py` measures `e` on the compiled product, against some rows and columns that are summed
exactly. It verifies each plan, and serves `error()`.

The *check* estimates `e` without a product, cheaply enough to run at every move. `check.py` adds

    e^2 = verified^2 + (interpolation^2 - its value at planning) + (rounding^2 - likewise).

- `interpolation.py` takes a weighted sample of entries, which `sample.py` has drawn, and compares
  the kernel there with its interpolant in the box of one stage.
- `outliers.py` finds the points that lie furthest outside their boxes, whose entries join it.
- `rounding.py` compares the kernel in the product's arithmetic with the kernel in float64.

Planning has three more tools. `survey.py` finds the scales of the kernel, `probe.py` the number
of nodes that a pair of boxes needs, and `irregular.py` single points that stand out. All evaluate
the kernel through `sampler.py`.
"""
