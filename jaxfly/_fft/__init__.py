"""The FFT plan, for a phase that is nearly linear along a grid.

One side lies on a grid, where the point `y` has the integer position `n(y)`. The other is *free*.
With the frequency `k(x)`, the slope of the phase along the grid,

    K(x, y) = exp(i k(x) . n(y)) R(x, y),      R(x, y) ~ sum over r of left_r(x) right_r(y).

So `K f` is one non-uniform FFT of `right_r f` for each `r`, weighted by `left_r`. See Yang, "A
unified framework for oscillatory integral transforms" (arXiv:1803.04128).

A plan stores neither frequencies nor factors. Each product finds them from the kernel, with as high
a rank as it needs, so they follow the parameters and the points, and serve any derivative.

    grid.py        finds `n(y)`
    remainder.py   evaluates `k` and `R`
    cross.py       picks pivots on a sample of `R`
    factors.py     computes `left` and `right` from the pivots' columns and rows
    nufft.py       is the non-uniform FFT, with the window of `window.py`
    engine.py      is the product
    check.py       compares the factors with `R` in every row and column
    design.py      chooses the sample, the rank and the window
"""
