"""A near field whose entries are stored, as tiles of a few rows and any of their columns."""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Int

from .platform import Platform, on_platform
from .rows import einsum, parts, sum_of_products
from .tables import LANES

STORED_WIDTH = 64

Entries = Complex[Array, "tiles height STORED_WIDTH"]


def stored_product(
    rows: Int[Array, "tiles height"],
    columns: Int[Array, "tiles STORED_WIDTH"],
    entries: Entries,
    f: Complex[Array, "n r"],
    transpose: bool,
) -> Complex[Array, "n r"]:
    """The matrix is square, and padding has the index `n`. JAX differentiates this as it stands."""
    to, of = (columns, rows) if transpose else (rows, columns)
    gathered = f.astype(entries.dtype).at[of].get(mode="fill", fill_value=0)
    u = _tile_products(transpose, entries, gathered)
    return jnp.zeros_like(f).at[to].add(u.astype(f.dtype), mode="drop")


def _matmul(transpose: bool, entries: Entries, g: Array) -> Array:
    return einsum("tab,tar->tbr" if transpose else "tab,tbr->tar", entries, g)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tile_products(
    transpose: bool, entries: Entries, g: Complex[Array, "tiles _ r"]
) -> Complex[Array, "tiles _ r"]:
    """On CPU, a batch of products with one vector runs on one core, but unrolled sums on all."""

    def partial_sums(entries: Entries, g: Array) -> Array:
        if transpose:
            pairs = [(entries[:, a], g[:, a]) for a in range(entries.shape[1])]
        else:
            lanes = [slice(b, b + LANES) for b in range(0, STORED_WIDTH, LANES)]
            pairs = [(entries[:, :, b], g[:, None, b, 0]) for b in lanes]
        return sum_of_products([(parts(v), parts(w)) for v, w in pairs])

    def products(platform: Platform, entries: Entries, g: Array) -> Array:
        if not platform.cpu or g.shape[-1] > 1:
            return _matmul(transpose, entries, g)
        u = platform.guarded(partial_sums, entries, g)
        return u[..., None] if transpose else u.sum(-1, keepdims=True)

    return on_platform(products, entries, g)


@functools.partial(_tile_products.defjvp, symbolic_zeros=True)
def _tile_products_jvp(transpose: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moved = [(tangents[0], primals[1]), (primals[0], tangents[1])]
    terms = [
        _matmul(transpose, *pair)
        for pair, tangent in zip(moved, tangents, strict=True)
        if not isinstance(tangent, SymbolicZero)
    ]
    return _tile_products(transpose, *primals), sum(terms[1:], terms[0])
