"""The factors of a remainder on all points, a group of them at a time."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from .._apply.cut import cut
from .._apply.rows import einsum
from .._apply.tables import padded
from .cross import Cross, find_cross
from .remainder import Remainder, Sites

T = TypeVar("T")
Group = list[Complex[Array, "group n"]]  # for each side

# Each order of a derivative may be so many times less accurate than the one before.
LOOSER = 4
# The rest of a split derivative is rounding if it is this small beside the terms that it lacks.
NOISE = 1e-14
POINT_BYTES = 256  # about what a point takes while its factors are computed


class Side(NamedTuple):
    """`every` has so many points, and then the candidates. A slice of it would be a copy."""

    every: Sites
    size: int

    @property
    def points(self) -> Sites:
        return jax.tree.map(lambda v: v[: self.size], self.every)

    @property
    def candidates(self) -> Sites:
        return jax.tree.map(lambda v: v[self.size :], self.every)


class Factors:
    """Of one channel, on the points of both `sides`. Pivots are picked among their candidates."""

    def __init__(
        self, remainder: Remainder, sides: Sequence[Side], channel: Int[Array, ""] | int, group: int
    ):
        self.remainder, self.sides, self.channel, self.group = remainder, sides, channel, group
        self.candidates = [side.candidates for side in sides]
        self.most_groups = -(-remainder.sample.most // group)
        eps, order = remainder.sample.eps, len(remainder.kernel.slopes)
        x, y = self.candidates[0].along(0), self.candidates[1].along(1)
        sample = remainder.evaluate(x, y, channel, is_rest=True)
        limit = ((eps * LOOSER**order) ** 2).astype(remainder.real)
        if remainder.is_split:
            assert x.slope is not None and y.slope is not None
            plain = remainder.evaluate(x, y, channel, is_rest=False)
            self.plain = self._find_cross(plain, (eps**2).astype(remainder.real))
            lacking = jnp.abs(x.slope + y.slope).max() * jnp.abs(plain).max()
            noise = jnp.clip(NOISE * lacking / jnp.abs(sample).max(), max=1).astype(limit.dtype)
            limit = jnp.fmax(limit, noise**2)
        self.cross = self._find_cross(sample, limit)

    def with_sides(self, sides: Sequence[Side]) -> "Factors":
        """The same factors on other points."""
        other = copy.copy(self)
        other.sides = sides
        return other

    def fold(self, add: Callable[[T, Group], T], total: T) -> T:
        """`total = add(total, group)` for groups whose products sum to the remainder."""
        get_group: Callable[[Array], Group] = self._compute_rest
        count, most = self._count_groups(self.cross), self.most_groups
        if self.remainder.is_split:
            count, get_group = self._add_split_terms(count)
            most *= 3
        return _repeat(lambda k, total: add(total, get_group(k)), total, count, most)

    def _add_split_terms(self, of_rest: Int[Array, ""]) -> tuple[Array, Callable[[Array], Group]]:
        """The count and the groups: the rest, then `c(x) R` and `R d(y)` unless they vanish."""
        c, d = (side.points.slope for side in self.sides)
        assert c is not None and d is not None
        # A constant `c` joins `d`, which then takes the only pass.
        constant = jnp.where((c == c[0]).all(), c[0], 0)
        slopes = [(v.astype(self.remainder.real) * 1j)[None] for v in (c - constant, d + constant)]
        is_needed: list[Bool[Array, ""]] = [(v != 0).any() for v in slopes]
        each = self._count_groups(self.plain)
        of_targets, of_sources = (jnp.where(v, each, 0) for v in is_needed)

        def weighted(k: Array) -> Group:
            k = k - of_rest
            of_x = k < of_targets
            left, right = self._compute_group(self.plain, False, jnp.where(of_x, k, k - of_targets))
            return [left * jnp.where(of_x, slopes[0], 1), right * jnp.where(of_x, 1, slopes[1])]

        def get_group(k: Array) -> Group:
            return lax.cond(k < of_rest, self._compute_rest, weighted, k)

        return of_rest + of_targets + of_sources, get_group

    def _find_cross(self, sample: Complex[Array, "c c"], limit: Array) -> Cross:
        return find_cross(sample, limit, self.remainder.sample.most, self.most_groups * self.group)

    def _count_groups(self, cross: Cross) -> Int[Array, ""]:
        return (cross.rank + (self.group - 1)) // self.group

    def _compute_rest(self, number: Int[Array, ""]) -> Group:
        return self._compute_group(self.cross, True, number)

    def _compute_group(self, cross: Cross, is_rest: bool, number: Int[Array, ""]) -> Group:
        return [self._compute_factors(cross, is_rest, number, side) for side in (0, 1)]

    def _compute_factors(
        self, cross: Cross, is_rest: bool, number: Int[Array, ""], side: int
    ) -> Complex[Array, "group n"]:
        """The mixes are triangular, so a group needs the pivots of all groups up to its own."""
        (every, count), size, dtype = self.sides[side], self.group, cross.mixes.dtype
        chunks = -(-count * POINT_BYTES // self.remainder.platform.step)
        chunk = min(padded(-(-count // chunks)), count)

        def add_pivots(sites: Sites, earlier: Array, total: Array) -> Complex[Array, "group chunk"]:
            pivots = cut(cross.pivots[1 - side], earlier * size, size)
            first = earlier * size, number * size
            mix = lax.dynamic_slice(cross.mixes[side], first, (size, size))
            others = self.candidates[1 - side].take(pivots).along(0)
            x, y = (others, sites) if side else (sites, others)
            block = self.remainder.evaluate(x, y, self.channel, is_rest)
            return total + einsum("pr,pn->rn", mix, block)

        def fill_chunk(k: Array, factors: Array) -> Complex[Array, "group n"]:
            first = jnp.minimum(k * chunk, count - chunk)
            add = functools.partial(add_pivots, every.cut(first, chunk).along(1))
            found = _repeat(add, jnp.zeros((size, chunk), dtype), number + 1, self.most_groups)
            return lax.dynamic_update_slice_in_dim(factors, found, first, 1)

        return lax.fori_loop(
            np.int32(0), np.int32(chunks), fill_chunk, jnp.zeros((size, count), dtype)
        )


def _repeat(body: Callable[[Array, T], T], carry: T, count: Int[Array, ""], most: int) -> T:
    """`fori_loop`. `most` bounds the `count` for tools that read the compiled program."""

    def goes_on(state: tuple[Array, T]) -> Array:
        return (state[0] < count) & (state[0] < most)

    def advance(state: tuple[Array, T]) -> tuple[Array, T]:
        return state[0] + 1, body(*state)

    return lax.while_loop(goes_on, advance, (jnp.zeros((), np.int32), carry))[1]


def describe_sides(remainder: Remainder, indices: Sequence[Int[Array, " n"]]) -> list[Side]:
    """For the points with these numbers."""
    sides = []
    for side, index in enumerate(indices):
        every = jnp.append(index, remainder.list_candidates(side))
        sides.append(Side(remainder.describe(side, every), len(index)))
    return sides
