"""Changing direction: the phase factors of leaves and transfers.

Towards the points, `R` rows with the directions `y_r` merge into one with the direction `y`:

    out(x) = sum_r exp(i (phase(x, y_r) - phase(x, y))) value_r(x)

Points have no direction, so there the second phase is zero. `split` is the transpose.

The sites lie along the axes `a`, `b` and `c`, in whatever order a stage's matrix products leave
them. Those take real numbers, so the `R` rows have an axis for their two parts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .._kernel.program import Features
from .rows import Parts, multiply_parts, parts, planes, sum_of_products
from .sites import Sites, each

Apart = Float[Array, "a 2 R columns b c"]
Merged = Complex[Array, "a columns b c"]


class Change(NamedTuple):
    """Features that broadcast to `(a, features, directions, 1, b, c)`.

    The `R` old directions come first, and then the new one if `renewed`. Rows without a direction
    have `None`. The loop that uses features calls for them, so cheap ones need no other loop.
    """

    sites: Callable[[], Features]
    directions: Callable[[], Features] | None
    shared: Features
    renewed: bool


def merge(sites: Sites, change: Change, values: Apart) -> Merged:
    a, _, merged, columns, b, c = values.shape
    shape = (a, merged, 1, b, c)
    if not sites.platform.cpu:  # a reduction is slow only on a CPU, and it compiles far quicker
        factors = parts(_stored(sites, shape, change))
        return sum_of_products([(factors, (values[:, 0], values[:, 1]))]).sum(1)
    # Several columns share their factors; one column computes them on the way.
    stored = None if columns == 1 else _stored(sites, shape, change)

    def total() -> Merged:
        factor = _factors(sites, shape, change) if stored is None else None
        terms = []
        for r in range(merged):
            z = factor(r, r + 1) if factor else parts(lax.index_in_dim(stored, r, 1))  # type: ignore[arg-type]
            row = lax.index_in_dim(values, r, 2)
            terms.append(
                (z, (lax.index_in_dim(row, 0, 1, False), lax.index_in_dim(row, 1, 1, False)))
            )
        return sum_of_products(terms)[:, 0]

    return sites.platform.isolated(total)


def split(sites: Sites, change: Change, values: Merged, shape: tuple[int, ...]) -> Apart:
    """`shape` is `(R, b)`, since `values` may broadcast along `b`."""
    z = _stored(sites, (len(values), shape[0], 1, shape[1], values.shape[3]), change)

    def products() -> Apart:
        return planes(*multiply_parts(parts(z), parts(values[:, None])), 1)

    return sites.platform.isolated(products)


def _stored(sites: Sites, shape: tuple[int, ...], change: Change) -> Complex[Array, "a R 1 b c"]:
    return sites.platform.isolated(
        lambda: lax.complex(*_factors(sites, shape, change)(0, shape[1]))
    )


def _factors(sites: Sites, shape: tuple[int, ...], change: Change) -> Callable[[int, int], Parts]:
    """For a range of the old directions. `shape` is that for all of them."""
    directions, own = change.directions and change.directions(), change.sites()

    def phase(first: int, end: int) -> Array:
        part = (shape[0], end - first, *shape[2:])
        if directions is None:
            return jnp.zeros(part, sites.real)
        some = each(directions, lambda v: lax.slice_in_dim(v, first, end, axis=2))
        return sites.phase(part, own, some, change.shared)

    new = phase(shape[1], shape[1] + 1) if change.renewed else None
    return lambda *old: sites.cis(phase(*old) if new is None else phase(*old) - new)
