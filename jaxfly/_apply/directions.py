"""Changing direction: the phase factors of leaves and transfers.

Towards the points, `R` rows with the directions `y_r` merge into one with the direction `y`:

    out(x) = sum_r exp(i (phase(x, y_r) - phase(x, y))) value_r(x)

Points have no direction, so there the second phase is zero. `split` is the transpose.

The sites lie along the axes `a`, `b` and `c`, in whatever order a stage's matrix products leave
them. Those take real numbers, so the `R` rows have an axis for their two parts.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .._base.pytree import pytree, static
from .._kernel.program import Features
from .rows import Parts, parts, planes, sum_of_products
from .sites import Sites, each

Apart = Float[Array, "a 2 R columns b c"]
Merged = Complex[Array, "a columns b c"]


@pytree
class Change:
    """Features that broadcast to `(a, directions, 1, b, c)`.

    The `R` old directions come first, and then the new one if `renewed`. Rows without a direction
    have `None`.
    """

    sites: Features
    directions: Features | None
    renewed: bool = static()


def merge(sites: Sites, change: Change, values: Apart) -> Merged:
    a, _, merged, columns, b, c = values.shape
    shape = (a, merged, 1, b, c)

    def total(values: Apart, given: Change | Array) -> Merged:
        def factor(r: slice) -> Parts:
            if isinstance(given, Change):
                return _factors(sites, shape, given, r)
            return parts(given[:, r])

        rows = [slice(r, r + 1) for r in range(merged)]
        return sum_of_products([(factor(r), (values[:, 0, r], values[:, 1, r])) for r in rows])[
            :, 0
        ]

    if not sites.platform.cpu:  # a reduction is slow only on a CPU, and it compiles far quicker
        factors = parts(_stored(sites, shape, change))
        return sum_of_products([(factors, (values[:, 0], values[:, 1]))]).sum(1)
    # Several columns share their factors; one column computes them on the way.
    given = change if columns == 1 else _stored(sites, shape, change)
    return sites.platform.isolated(total, values, given)


def split(sites: Sites, change: Change, values: Merged, shape: tuple[int, ...]) -> Apart:
    """`shape` is `(R, b)`, since `values` may broadcast along `b`."""

    def products(z: Array, f: Array) -> Apart:
        return planes(z.real * f.real - z.imag * f.imag, z.real * f.imag + z.imag * f.real, 1)

    factors = _stored(sites, (len(values), shape[0], 1, shape[1], values.shape[3]), change)
    return sites.platform.isolated(products, factors, values[:, None])


def _stored(sites: Sites, shape: tuple[int, ...], change: Change) -> Complex[Array, "a R 1 b c"]:
    every = slice(0, shape[1])
    return sites.platform.isolated(lambda c: lax.complex(*_factors(sites, shape, c, every)), change)


def _factors(sites: Sites, shape: tuple[int, ...], change: Change, old: slice) -> Parts:
    """For some of the old directions. `shape` is that for all of them."""

    def phase(which: slice) -> Array:
        some = each(change.directions, lambda v: v[:, which])
        return sites.phase((shape[0], which.stop - which.start, *shape[2:]), change.sites, some)

    if change.directions is None:
        return sites.cis(jnp.zeros((shape[0], old.stop - old.start, *shape[2:]), sites.real))
    return sites.cis(
        phase(old) - phase(slice(shape[1], shape[1] + 1)) if change.renewed else phase(old)
    )
