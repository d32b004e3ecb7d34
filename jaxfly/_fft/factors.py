"""The factors of a remainder on all points, a group of them at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from .._apply.rows import einsum
from .cross import Cross, find_cross
from .remainder import Remainder, Sites

T = TypeVar("T")
Group = list[Complex[Array, "group n"]]  # for each side

# Each order of a derivative may be so many times less accurate than the one before.
LOOSER = 4
# The rest of a split derivative is rounding if it is this small beside the terms that it lacks.
NOISE = 1e-14


class Factors:
    """Of one channel, on the `sites` of each side. Pivots are picked among the `candidates`."""

    def __init__(
        self,
        remainder: Remainder,
        sites: Sequence[Sites],
        candidates: Sequence[Sites],
        channel: Int[Array, ""] | int,
        group: int,
    ):
        self.remainder, self.sites, self.candidates = remainder, sites, candidates
        self.channel, self.group = channel, group
        self.most_groups = -(-remainder.sample.most // group)
        eps, order = remainder.sample.eps, len(remainder.kernel.slopes)
        x, y = candidates[0].along(0), candidates[1].along(1)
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
        c, d = (own.slope for own in self.sites)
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
        """The mixes are triangular, so a group needs the pivots of all groups up to its own."""
        evaluate = functools.partial(self.remainder.evaluate, channel=self.channel, is_rest=is_rest)

        def add_pivots(earlier: Array, totals: Group) -> Group:
            first, size = (earlier * self.group, number * self.group), self.group
            pivots = lax.dynamic_slice_in_dim(cross.pivots, first[0], size, 1)
            mixes = lax.dynamic_slice(cross.mixes, (np.int32(0), *first), (2, size, size))
            x, y = (own.take(v).along(0) for own, v in zip(self.candidates, pivots, strict=True))
            blocks = evaluate(self.sites[0].along(1), y), evaluate(x, self.sites[1].along(1))
            return [totals[s] + einsum("pr,pn->rn", mixes[s], blocks[s]) for s in (0, 1)]

        zeros = [jnp.zeros((self.group, len(v.linear[0])), cross.mixes.dtype) for v in self.sites]
        return _repeat(add_pivots, zeros, number + 1, self.most_groups)


def _repeat(body: Callable[[Array, T], T], carry: T, count: Int[Array, ""], most: int) -> T:
    """`fori_loop`. `most` bounds the `count` for tools that read the compiled program."""

    def goes_on(state: tuple[Array, T]) -> Array:
        return (state[0] < count) & (state[0] < most)

    def advance(state: tuple[Array, T]) -> tuple[Array, T]:
        return state[0] + 1, body(*state)

    return lax.while_loop(goes_on, advance, (jnp.zeros((), np.int32), carry))[1]


def describe_sides(
    remainder: Remainder, indices: Sequence[Int[Array, " n"]]
) -> tuple[list[Sites], list[Sites]]:
    """The sites of these points, and those of the candidates."""
    halves = []
    for side, index in enumerate(indices):
        every = jnp.append(index, remainder.list_candidates(side))
        halves.append(remainder.describe(side, every).split(len(index)))
    return [half[0] for half in halves], [half[1] for half in halves]
