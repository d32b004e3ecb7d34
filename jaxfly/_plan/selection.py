"""Selects the candidates that together cover a sample of entries most cheaply.

That is a facility location problem: each candidate has a fixed cost, and each entry goes to the
cheapest selected one, or to the near field. A local search solves it. Candidates are probed on
demand: on a coarse lattice of levels first, and then beside the best.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from .._base.host import both_sides
from .candidates import Candidate, EntrySample
from .cost import stage_overhead
from .options import LevelPair

# The minimum of many noisy estimates is biased low, and directions of different groups cannot be
# merged. So each group is charged this share of the whole product. Around a singularity the groups
# hold whole directions, and lose less.
GROUP_PENALTY, GROUP_PENALTY_IF_SINGULAR = 0.25, 0.08
# A butterfly must bring the time down to this share of the direct sum's, which is exact; and to the
# second if verifying it could overdraw the budget.
WORTHWHILE, WORTHWHILE_IF_LARGE = 0.8, 0.5
# How often the levels beside the best are tried. With once, fourier-1d and helmholtz lose 10%.
REFINEMENTS = 2


class Selection:
    """The search for one step of the partition.

    Attributes:
        cost_so_far: Of the groups that are settled.
        time_left: For probes.
        excluded: The kinds of candidate that were tried before.
    """

    def __init__(self, sample: EntrySample, cost_so_far: float, time_left: float, excluded: set):
        self.sample, self.cost_so_far = sample, cost_so_far
        self.time_left, self.excluded = time_left, excluded
        self.levels = both_sides(sample.list_levels)

    def select(self, guess: Sequence[LevelPair] = ()) -> list[Candidate]:
        """The cheapest nested groups, coarsest first; none if the near field is cheaper."""
        if guess:
            # A like problem may be a little harder, so one finer level is tried on each side.
            steps = (0, 0), (0, 1), (1, 0)
            probed = {self._nearest(x + i, y + j) for x, y in guess for i, j in steps}
            candidates = self._list_candidates(probed)
        else:
            candidates, probed = self._sweep()
        selected = self._find_cheapest(candidates)
        for _ in range(REFINEMENTS):
            beside = {pair for best in selected[:2] for pair in self._neighbours(best.levels)}
            candidates += self._list_candidates(beside - probed)
            probed |= beside
            selected = self._find_cheapest(candidates)
        return selected

    def _list_candidates(self, levels: set[LevelPair] | list[LevelPair]) -> list[Candidate]:
        found = self.sample.list_candidates(levels, self.time_left)
        return [candidate for candidate in found if candidate.kind not in self.excluded]

    def _nearest(self, x: int, y: int) -> LevelPair:
        xs, ys = self.levels
        return min(xs, key=lambda v: abs(v - x)), min(ys, key=lambda v: abs(v - y))

    def _neighbours(self, levels: LevelPair) -> list[LevelPair]:
        i, j = (own.index(level) for own, level in zip(self.levels, levels, strict=True))
        xs, ys = self.levels[0][max(i - 1, 0) : i + 2], self.levels[1][max(j - 1, 0) : j + 2]
        return list(itertools.product(xs, ys))

    def _sweep(self) -> tuple[list[Candidate], set[LevelPair]]:
        """Every other level, from the middle outwards for as long as that gains anything.

        Pairs with the same sum of levels have about the same bandwidth, and are probed together.
        """
        xs, ys = (sorted({*own[::2], own[-1]}) for own in self.levels)
        diagonals: list[list[LevelPair]] = [[] for _ in range(len(xs) + len(ys) - 1)]
        for (i, x), (j, y) in itertools.product(enumerate(xs), enumerate(ys)):
            diagonals[i + j].append((x, y))
        middle, direct = len(diagonals) // 2, self.sample.direct_costs
        candidates: list[Candidate] = []
        probed: set[LevelPair] = set()

        for coarser in diagonals[middle::-1]:
            candidates += self._list_candidates(coarser)
            probed.update(coarser)
            if all(map(self.sample.fails_everywhere, coarser)):
                break

        for finer in diagonals[middle + 1 :]:
            before = np.min([direct, *(candidate.costs for candidate in candidates)], axis=0)
            found = self._list_candidates(finer)
            candidates += found
            probed.update(finer)
            has_gained = any(np.any(candidate.costs < before) for candidate in found)
            is_hopeless = not candidates and self.sample.problem.budget.left < 0
            if is_hopeless or (np.all(before < direct) and not has_gained):
                break
        return candidates, probed

    def _find_cheapest(self, candidates: list[Candidate]) -> list[Candidate]:
        if not candidates:
            return []
        search = _LocalSearch(self.sample, candidates, self.cost_so_far)
        best = min(map(search.improve, search.list_starts()), key=search.total_cost)
        direct = self.sample.direct_costs.sum()
        share = WORTHWHILE_IF_LARGE if direct > self.sample.problem.budget.total else WORTHWHILE
        if not self.cost_so_far and search.total_cost(best) - search.allowance > share * direct:
            return []
        return sorted((candidates[k] for k in best), key=lambda c: (c.levels, c.costs.min()))


class _LocalSearch:
    """A selection is a list of numbers of candidates."""

    def __init__(self, sample: EntrySample, candidates: list[Candidate], cost_so_far: float):
        self.direct = sample.direct_costs
        self.costs = np.array([candidate.costs for candidate in candidates])
        self.levels = np.array([candidate.levels for candidate in candidates])
        is_covered = np.isfinite(self.costs)
        self.covered = is_covered @ sample.weights / sample.entries
        self.cost_for_all = np.where(is_covered, self.costs, 0).sum(1) / self.covered

        # A first guess at the time of the product: half as much again as the best for each entry.
        total = cost_so_far + 1.5 * np.minimum(self.costs.min(0), self.direct).sum()
        share = GROUP_PENALTY_IF_SINGULAR if sample.problem.is_singular else GROUP_PENALTY
        per_stage, per_group = stage_overhead(total), share * total
        self.fixed = np.array([c.fixed_cost + c.stages * per_stage + per_group for c in candidates])
        # A direct sum must be compiled too, so the two stages of the first group are free.
        self.allowance = 0.0 if cost_so_far else 1.9 * per_stage + per_group

    def list_starts(self) -> list[list[int]]:
        """Nothing; the candidate that gains most; and the three cheapest that cover much."""
        gains = np.maximum(self.direct - self.costs, 0).sum(1) - self.fixed
        cheapest = np.argsort(np.where(self.covered > 0.4, self.cost_for_all + self.fixed, np.inf))
        return [[], *([k] for k in [np.argsort(-gains)[0], *cheapest[:3]])]

    def total_cost(self, selection: list[int]) -> float:
        fixed = self.fixed[selection].sum() if selection else self.allowance
        return self._entry_costs(selection).sum() + fixed

    def improve(self, selection: list[int]) -> list[int]:
        """Drops, adds or swaps one candidate for as long as that gains."""
        while True:
            smaller = [selection[:k] + selection[k + 1 :] for k in range(len(selection))]
            moves = [*smaller, *map(self._add_best, [selection, *smaller])]
            best = min(moves, key=self.total_cost)
            if self.total_cost(best) >= self.total_cost(selection) * (1 - 1e-9):
                return selection
            selection = best

    def _entry_costs(self, selection: list[int]) -> np.ndarray:
        return np.min([self.direct, *self.costs[selection]], axis=0)

    def _add_best(self, selection: list[int]) -> list[int]:
        totals = np.minimum(self._entry_costs(selection), self.costs).sum(1) + self.fixed
        for k in selection:
            deeper = self.levels - self.levels[k]
            totals[deeper.prod(1) < 0] = np.inf  # blocks must be nested
            # The coarser group comes first and takes all that it can, so it must be the cheaper.
            totals[deeper.sum(1) * (self.cost_for_all - self.cost_for_all[k]) < 0] = np.inf
        return [*selection, int(totals.argmin())]
