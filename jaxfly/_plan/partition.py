"""Finds the block partition by probing.

The *frontier* holds the pairs of clusters that no block covers yet. A *round* refines it to two
levels and covers the pairs on which interpolation converges, on one side or on both. A smooth
kernel takes one round; a singularity takes one for each scale; the rest is summed directly.

Rounds are chosen on a sample of the frontier's entries, as the set that covers it most cheaply.
Only the coarsest is carried out, on every pair, and then the choice is made anew.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import _tunables as tune
from .._base.host import both_sides
from .._cluster.boxes import joined
from .._measure.probe import NEVER
from .cost import Orders, stage_overhead
from .problem import ROOT, Levels, Pairs, Partition, Problem, Round

SAMPLES = tune.ROUND_SAMPLES
SIDES = ((0,), (1,), (0, 1))
FINER = ((0, 0), (0, 1), (1, 0))  # a like problem may be a little harder


class Option(NamedTuple):
    """A possible round: its cost for each sampled entry, and what it costs to have at all."""

    levels: Levels
    orders: tuple[Orders | None, Orders | None]
    cost: Float[np.ndarray, " samples"]
    fixed: float
    stages: float


def partition(problem: Problem, coarsest: Levels, like: Sequence[Round]) -> Partition:
    """The search starts from the rounds of a `like` problem, if there are any.

    It ends early if the next round would overdraw the budget.
    """
    frontier, spent, stages = problem.refined(ROOT, coarsest), 0.0, 0.0
    rounds: list[Round] = []
    tried: set[tuple] = set()
    chosen: list[Option] = []
    gaps, smooth, foreseen = None, True, 0.0
    while frontier.n and len(tried) < tune.MOST_ROUNDS and problem.left > stages * tune.COMPILING:
        sample = _Sample(problem, frontier, spent, tried, problem.left - stages * tune.COMPILING)
        start = [r.pairs.levels for r in like[len(rounds) :]] or [o.levels for o in chosen[1:]]
        # If the rounds so far did as foreseen, the rest of that choice needs only a second look.
        is_foreseen = sample.entries < 1.5 * foreseen
        start = start or (
            [(chosen[0].levels[0] + 2, chosen[0].levels[1] + 2)] if is_foreseen else []
        )
        chosen = sample.choose(start) if start else []
        if not (chosen := chosen or ([] if is_foreseen else sample.choose())):
            break
        foreseen = sample.weights[np.isinf(chosen[0].cost)].sum()
        tried.add(_kind(chosen[0]))
        pairs = problem.refined(frontier, chosen[0].levels)
        covered, orders, cost, converged = _cover(problem, sample, pairs, chosen)
        smooth &= converged
        if covered.any():
            rounds.append(Round(pairs.take(covered), orders))
            frontier, spent, stages = pairs.take(~covered), spent + cost, stages + chosen[0].stages
            if len(rounds) == 1 and frontier.n < tune.GAPS * pairs.n:
                gaps = frontier
    spent += problem.costs.near * problem.points(frontier).prod(0, dtype=float).sum()
    # In an uneven cloud wide pairs fail for their band alone. A rough kernel leaves a near field.
    smooth |= not frontier.n
    return Partition(rounds, [frontier], spent, ROOT.take(np.arange(0)) if smooth else gaps)


def _kind(option: Option) -> tuple:
    return option.levels, *(q is None for q in option.orders)


class _Sample:
    """Random entries of the frontier, and what each would cost in each possible round."""

    def __init__(self, problem: Problem, frontier: Pairs, spent: float, tried: set, left: float):
        self.problem, self.frontier, self.spent, self.tried = problem, frontier, spent, tried
        self.left = left  # of the budget
        rng = np.random.default_rng(len(tried))
        points = problem.points(frontier)
        mass = np.cumsum(points.prod(0, dtype=float))
        self.entries = float(mass[-1])
        pairs = frontier.take(
            np.searchsorted(mass, (np.arange(SAMPLES) + 0.5) / SAMPLES * mass[-1])
        )
        self.elements, self.involved, self._partners, weights = [], [], [], np.ones(SAMPLES)
        for side, tree in enumerate(problem.trees):
            starts, clusters = tree.starts(frontier.levels[side]), pairs.clusters[side]
            if tried or frontier.n > 1 or problem.singular:
                self.elements.append(rng.integers(starts[clusters], starts[clusters + 1]))
            else:  # a tree's order ends in corners: bands are widest there, and thin strips fail
                angle = np.pi * (rng.permutation(SAMPLES) + 0.5) / SAMPLES
                self.elements.append((tree.size * np.sin(angle / 2) ** 2).astype(int))
                weights *= np.sin(angle)
            # For each cluster of the frontier's level, the points that it meets.
            partners = np.bincount(frontier.clusters[side], points[1 - side], len(starts) - 1)
            self._partners.append(partners)
            self.involved.append(float(tree.group * np.diff(starts)[partners > 0].sum()))
        self.weights = weights * self.entries / weights.sum()  # the entries that each stands for
        self.direct = problem.costs.near * self.weights
        self.clusters, self.points = functools.cache(self._clusters), functools.cache(self._points)
        self._needs: tuple[dict[Levels, np.ndarray], ...] = ({}, {})
        self._failed: tuple[dict[Levels, np.ndarray], ...] = ({}, {})  # coarser ones then fail too

    def _clusters(self, side: int, level: int) -> Int[np.ndarray, " samples"]:
        return self.problem.trees[side].containing(level, self.elements[side])

    def _points(self, side: int, level: int) -> Float[np.ndarray, " samples"]:
        """In the sampled clusters, scaled so that they give the true number of pairs.

        In an uneven cloud most clusters are small, and few samples meet them.
        """
        tree, partners = self.problem.trees[side], self._partners[side]
        count = tree.descendants(self.frontier.levels[side], np.arange(len(partners)), level)[1]
        points = tree.points(level, self.clusters(side, level))
        return points * np.sum(self.weights / points) / np.dot(count, partners)

    def pairs(self, levels: Levels) -> Pairs:
        return Pairs(levels, np.stack([self.clusters(s, levels[s]) for s in (0, 1)]))

    def levels(self, side: int) -> list[int]:
        """Levels on which the sampled clusters have shrunk noticeably."""
        tree, kept, last = self.problem.trees[side], [], np.inf
        for level in range(self.frontier.levels[side], tree.depth + 1):
            size = np.exp(np.log(tree.points(level, self.clusters(side, level))).mean())
            if size < last / 1.3:
                kept.append(level)
                last = size
            if size < 5 * tree.group:
                break
        tree.hulls(kept[-1])  # the coarser levels are made from it
        return kept

    def probe(self, side: int, lattice: Sequence[Levels]) -> None:
        """Finds the orders that each sample needs on these levels, in one batch."""
        tree, known, batch = self.problem.trees[side], self._needs[side], []
        for levels in lattice:
            pairs = self.pairs(levels)
            hope = tree.points(levels[side], pairs.clusters[side]) >= 4
            for finer, failed in self._failed[side].items():
                if finer[0] >= levels[0] and finer[1] >= levels[1]:
                    hope &= ~failed
            known[levels] = np.full((SAMPLES, tree.root.lo.shape[1]), NEVER)
            if hope.any() and (hope := hope & self.problem.allowed(pairs)).any():
                keys = pairs.clusters[0, hope] << 32 | pairs.clusters[1, hope]
                _, first, back = np.unique(keys, return_index=True, return_inverse=True)
                boxes = self.problem.boxes(side, pairs.take(np.flatnonzero(hope)[first]))
                batch.append((levels, hope, back, *boxes))
        if batch:
            own, other, references = zip(*(v[3:] for v in batch), strict=True)
            found = self.problem.probe.orders(
                side, joined(own), joined(other), np.vstack(references)
            )
            found[found > tune.SAMPLED_ORDERS * self.problem.probe.most] = NEVER
            parts = np.split(found, np.cumsum([len(v) for v in references]))
            for (levels, hope, back, *_), need in zip(batch, parts, strict=False):
                known[levels][hope] = need[back]
        for levels in lattice:
            is_deep = tree.points(levels[side], self.clusters(side, levels[side])) >= 4
            self._failed[side][levels] = is_deep & (known[levels].max(1) == NEVER)

    def price(self, orders: tuple, points: Int[np.ndarray, "2 n"]) -> Float[np.ndarray, " n"]:
        """The cost of pairs with these orders, their share of the cluster bases included."""
        costs = self.problem.costs
        cost = costs.coupling(orders, points) + np.zeros(points.shape[1])
        for side, q in enumerate(orders):
            if q is not None:
                directions = self.directions(side, points)
                weight = (1, tune.UPWARD)[side] * self.problem.dearer[side]
                cost += weight * costs.row(q, points[side], directions)
        return cost

    def directions(self, side: int, points: Any) -> Any:
        """About how many clusters of the other side each cluster meets."""
        return self.entries / self.involved[side] / points[1 - side]

    def depth(self, side: int, orders: Orders, points: Int[np.ndarray, "2 n"]) -> float:
        """About how many stages lead from a round's rows to the points."""
        directions = self.directions(side, points.mean(1))
        return 1 + self.problem.costs.halvings(orders, points[side].mean(), directions) // 3

    def options(self, lattice: Iterable[Levels]) -> list[Option]:
        lattice = sorted(lattice)
        both_sides(lambda side: self.probe(side, lattice))
        return [option for levels in lattice for option in self._options(levels)]

    def _options(self, levels: Levels) -> Iterator[Option]:
        problem, points = self.problem, np.array([*map(self.points, (0, 1), levels)])
        share = self.weights / points.prod(0)
        for sides in SIDES:
            need = np.hstack([self._needs[side][levels] for side in sides])
            for least in order_choices(need, (1, 0.85, 0.6)):
                orders, left = _by_side(problem, sides, least), np.any(need > least, axis=1)
                cost = np.where(left, np.inf, share * self.price(orders, points))
                if not np.any(cost < self.direct):
                    continue
                lines = share.sum() * tune.FEW_LINES
                probing = problem.probing(lines * len(least), lines * (sum(least) + 6 * len(least)))
                # Probing counts as if it served 20 applies.
                fixed = probing / 20 + np.dot(
                    share[left], problem.costs.small_block(*points[:, left])
                )
                fixed += sum(self.involved[s] * problem.costs.leaf_point(orders[s]) for s in sides)
                stages = 1 + sum(self.depth(s, orders[s], points) for s in sides)
                option = Option(levels, orders, cost, fixed, stages)
                # A round that covers everything is the last, so it may overdraw the budget.
                allowed = self.left if left.any() else max(self.left, self.direct.sum())
                if probing < allowed and _kind(option) not in self.tried:
                    yield option

    def sweep(self, ladders: Sequence[list[int]]) -> tuple[list[Option], set[Levels]]:
        """Every other level, from the middle outwards for as long as that gains anything."""
        x, y = (sorted({*v[::2], v[-1]}) for v in ladders)
        waves = [
            [(a, b) for i, a in enumerate(x) for j, b in enumerate(y) if i + j == total]
            for total in range(len(x) + len(y) - 1)
        ]
        options, seen, best, middle = [], set(), self.direct, len(waves) // 2
        for finer, some in [(False, waves[middle::-1]), (True, waves[middle + 1 :])]:
            for wave in some:
                options += (found := self.options(wave))
                seen |= set(wave)
                least = np.min([best, *(o.cost for o in found)], axis=0)
                is_covered, gained, best = np.all(best < self.direct), np.any(least < best), least
                failed = all(self._failed[side][levels].all() for side in (0, 1) for levels in wave)
                is_vain = not options and self.problem.left < 0
                if (is_vain or (is_covered and not gained)) if finer else failed:
                    break
        return options, seen

    def choose(self, start: Sequence[Levels] = ()) -> list[Option]:
        """The cheapest nested rounds, coarsest first.

        It tries the levels nearest to `start`, or sweeps; then those beside the best.
        """
        ladders = both_sides(self.levels)

        def nearest(side: int, level: int) -> int:
            return min(ladders[side], key=lambda own: abs(own - level))

        lattice = {(nearest(0, x + i), nearest(1, y + j)) for x, y in start for i, j in FINER}
        options, lattice = (self.options(lattice), lattice) if start else self.sweep(ladders)
        chosen = self.cheapest(options)
        for _ in range(2):
            beside: set = set()
            for option in chosen[:2]:
                at = [v.index(level) for v, level in zip(ladders, option.levels, strict=True)]
                around = (v[max(i - 1, 0) : i + 2] for v, i in zip(ladders, at, strict=True))
                beside.update(itertools.product(*around))
            options += self.options(beside - lattice)
            lattice |= beside
            chosen = self.cheapest(options)
        return chosen

    def cheapest(self, options: list[Option]) -> list[Option]:
        """Facility location by local search, from the best few single rounds on each scale."""
        if not options:
            return []
        cost = np.array([o.cost for o in options])
        levels = np.array([o.levels for o in options])
        covered = np.isfinite(cost) @ self.weights / self.entries
        mean = np.where(np.isfinite(cost), cost, 0).sum(1) / covered  # as if it covered all
        least = self.spent + 1.5 * np.minimum(cost.min(0), self.direct).sum()
        overhead, hedge = stage_overhead(least), tune.HEDGE[self.problem.singular] * least
        fixed = np.array([o.fixed + o.stages * overhead + hedge for o in options])
        # A slow direct sum is worth two stages of compiling, whatever they save.
        waived = 0 if self.spent else 1.9 * overhead + hedge

        def total(some: list[int]) -> float:
            entries = np.min([self.direct, *cost[some]], axis=0).sum()
            return entries + fixed[some].sum() - waived * bool(some)

        def extended(some: list[int]) -> list[int]:
            value = np.minimum(np.min([self.direct, *cost[some]], axis=0), cost).sum(1) + fixed
            for i in some:
                value[np.prod(levels - levels[i], axis=1) < 0] = np.inf
                # The coarser round comes first and takes all it can, so it must be the cheaper.
                value[(levels - levels[i]).sum(1) * (mean - mean[i]) < 0] = np.inf
            return [*some, int(value.argmin())]

        def improved(some: list[int]) -> list[int]:
            while True:
                fewer = [some[:i] + some[i + 1 :] for i in range(len(some))]
                best = min([*fewer, *map(extended, [some, *fewer])], key=total)
                if total(best) >= total(some) * (1 - 1e-9):
                    return some
                some = best

        gain = np.maximum(self.direct - cost, 0).sum(1) - fixed
        starts = [[i] for i in np.argsort(-gain)[:1]]
        starts += [[i] for i in np.argsort(np.where(covered > 0.4, mean + fixed, np.inf))[:3]]
        best = min(map(improved, [[], *starts]), key=total)
        # The first round is only worth it for a clear gain over the direct sum, which is exact.
        share = tune.WORTHWHILE[bool(self.direct.sum() > self.problem.budget)]
        if not self.spent and total(best) > share * self.direct.sum():
            return []
        return sorted((options[i] for i in best), key=lambda o: (o.levels, o.cost.min()))


def order_choices(need: Int[np.ndarray, "n k"], fractions: tuple) -> list[tuple[int, ...]]:
    """The least orders that serve about these fractions of the rows that converge at all."""
    need = need[need.max(1) < NEVER]
    if not len(need):
        return []
    found = set()
    # Rows in the order of their nodes, and of their highest order, which suits isotropic kernels.
    for key in (need.prod(1, dtype=float), need.max(1)):
        rising = np.maximum.accumulate(need[np.argsort(key, kind="stable")])
        found |= {tuple(rising[math.ceil(p * len(need)) - 1].tolist()) for p in fractions}
    return sorted(found)


def _by_side(problem: Problem, sides: tuple[int, ...], orders: tuple[int, ...]) -> tuple:
    dx, dy = (tree.root.lo.shape[1] for tree in problem.trees)
    return orders[:dx] if 0 in sides else None, orders[-dy:] if 1 in sides else None


def _cover(
    problem: Problem, sample: _Sample, pairs: Pairs, chosen: list[Option]
) -> tuple[np.ndarray, tuple, float, bool]:
    """Probes every pair for the first round.

    Returns those it covers, its orders, its cost, and whether all pairs converged.
    """
    option, points = chosen[0], problem.points(pairs)
    entries = points.prod(0, dtype=float)
    sides = tuple(side for side, q in enumerate(option.orders) if q is not None)
    problem.afford(8.0 * pairs.n * sum(math.prod(option.orders[s] or ()) for s in sides) / 4)
    hope = problem.allowed(pairs)
    hope &= sample.price(option.orders, points) < problem.costs.near * entries + 100
    # Where many pairs are bound to fail, it is not worth finding out by how much.
    spare = 1 if pairs.n > tune.MANY_PAIRS and np.isinf(option.cost).any() else None

    def needs(side: int) -> Int[np.ndarray, "n d"]:
        guess, lines = option.orders[side] or (), problem.lines(hope.sum())
        need = np.full((pairs.n, len(guess)), NEVER)
        if guess:
            need[hope] = problem.needs(
                side, pairs.take(hope), guess, lines, len(sides) == 2, spare=spare
            )
        return need

    need = np.hstack(both_sides(needs))
    hope &= need.max(1) < NEVER

    # The sample may have missed the hardest pairs. Higher orders can cost less than leaving them.
    later = np.min([sample.direct, *(o.cost for o in chosen[1:])], axis=0)
    left = ~np.isfinite(option.cost)
    own = option.cost[~left].sum() / sample.weights[~left].sum()
    per_entry = later[left].sum() / sample.weights[left].sum() if left.any() else 8 * own
    overhead = stage_overhead(sample.spent + own * sample.entries)

    repeats = [_repeated(problem, sample, pairs, side, option.orders[side] or ()) for side in sides]

    def outcome(least: tuple[int, ...]) -> tuple[float, np.ndarray, tuple, float]:
        covered, orders = np.all(need <= least, axis=1), _by_side(problem, sides, least)
        cost = sample.price(orders, points[:, covered]).sum() + option.fixed
        rest = entries[~covered].sum()
        again = per_entry * rest + option.fixed + option.stages * overhead
        again += sum(twice(covered) for twice in repeats)
        rest = min(again, problem.costs.near * rest + overhead) if rest else 0.0
        return cost + rest, covered, orders, cost

    outcomes = map(outcome, order_choices(need, (1, 0.99, 0.95, 0.85, 0.7, 0.5, 0.01)))
    _, covered, orders, cost = min(outcomes, key=lambda o: o[0], default=(0, hope, (), 0.0))
    if covered.any() and not covered.all():
        orders = _confirmed(problem, pairs.take(covered), orders)
    return covered, orders, cost, bool(hope.all())


def _repeated(
    problem: Problem, sample: _Sample, pairs: Pairs, side: int, orders: Orders
) -> Callable[[np.ndarray], float]:
    """The cost of the transfers that run twice if only some pairs are covered.

    Directions merge on the way to the points. A group that holds both covered and other pairs
    is then carried by this round and by a later one. Groups half way stand for all.
    """
    points, other = problem.points(pairs).mean(1), problem.trees[1 - side]
    halvings = problem.costs.halvings(orders, points[side], sample.directions(side, points))
    level = pairs.levels[1 - side]
    coarser = max(level - round(halvings / 2), 0)
    merged = other.containing(coarser, other.starts(level)[:-1])[pairs.clusters[1 - side]]
    _, group = np.unique(pairs.clusters[side] * other.size + merged, return_inverse=True)
    sizes = np.bincount(group)

    def cost(covered: np.ndarray) -> float:
        mixed = np.bincount(group, covered) % sizes > 0
        return sizes[mixed].sum() * halvings * problem.costs.halving(orders)

    return cost


def _confirmed(problem: Problem, pairs: Pairs, orders: tuple) -> tuple:
    """Where some pairs fail, others may pass since their few lines missed the worst of a box.

    Many lines on some of them show by how much. One node too few is within the margin.
    """
    some = pairs.take(np.random.default_rng(0).integers(pairs.n, size=64))

    def raised(side: int) -> Orders | None:
        if orders[side] is None:
            return None
        need = problem.needs(side, some, orders[side], 32, all(orders))
        usual = np.minimum(np.quantile(need, 0.97, axis=0, method="lower") - 1, problem.probe.most)
        return tuple(np.maximum(orders[side], usual).tolist())

    return both_sides(raised)
