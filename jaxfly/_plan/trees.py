"""Which cluster trees suit a kernel."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .. import _tunables as tune
from .._base.host import both_sides
from .._cluster.boxes import Boxes
from .._cluster.cells import CellTree, in_proportion, widest_first
from .._cluster.tree import Elements, Tree
from .._cluster.turned import TurnedTree, is_flat
from .._measure.probe import NEVER
from .problem import Settings, Surveyed


class Forest(NamedTuple):
    """Pairs of trees to choose from. The kernel is `singular` if it is rough at x = y."""

    options: list[tuple[Tree, Tree]]
    singular: bool

    def with_room(self, room: Sequence[Float[np.ndarray, " d"]]) -> "Forest":
        """For points that may move so far along each axis."""
        options = [(x.with_room(room[0]), y.with_room(room[1])) for x, y in self.options]
        return self._replace(options=options)

    def forget(self) -> None:
        for tree in itertools.chain(*self.options):
            tree.forget()


def cluster(kernel: Surveyed, elements: Sequence[Elements], settings: Settings) -> Forest:
    singular = _is_singular(kernel, elements, settings)
    make = functools.partial(_tree, kernel, elements, settings, singular)
    trees = (make(0),) * 2 if singular and elements[0] is elements[1] else both_sides(make)
    graded = [not settings.by_the_paper and _is_graded(own, singular) for own in elements]
    if not any(graded):
        return Forest([trees], singular)

    def ranked(side: int) -> Tree:
        axes = widest_first(1.0 * (elements[side].root.radius[0] > 0))
        return CellTree(elements[side], axes, ranked=True) if graded[side] else trees[side]

    options = [both_sides(ranked), trees]
    return Forest(options[::-1] if singular else options, singular)


def _tree(
    kernel: Surveyed, both: Sequence[Elements], settings: Settings, singular: bool, side: int
) -> Tree:
    elements, lifted = both[side], kernel.sampler.formula.kernel.lifted
    # A value from a table has its own unit, so it takes no part in the geometry.
    radius = elements.root.radius[0]
    in_space = radius * [(side, k) not in lifted for k in range(len(radius))]
    if settings.by_the_paper:
        tight = True if settings.eta is not None else None
        return CellTree(elements, widest_first(1.0 * ((in_space if tight else radius) > 0)), tight)
    if singular:  # boxes should be cubes
        tree = CellTree(elements, widest_first(in_space))
        turned = tree.tight and not lifted and is_flat(tree, elements)
        return TurnedTree(elements) if turned else tree
    variation = np.max([s.variation[side] for s in kernel.surveys], axis=0)
    tree = CellTree(elements, in_proportion(variation, side == 1))
    if tree.tight and len(variation) > 1:  # the extents say little about such a cloud
        return CellTree(elements, widest_first(variation, side == 1))
    return tree


def _is_graded(elements: Elements, singular: bool) -> bool:
    some = np.sort(elements.centres[:: max(len(elements.centres) // 1000, 1)], axis=0)
    half = len(some) // 2
    densest = (some[half:] - some[: len(some) - half]).min(0)
    limit = tune.GRADED[singular] * 2 * elements.root.radius[0]
    return bool(np.any((densest > 0) & (densest < limit)))


def _is_singular(kernel: Surveyed, elements: Sequence[Elements], settings: Settings) -> bool:
    roots = [own.root for own in elements]
    if roots[0].lo.shape != roots[1].lo.shape or roots[0].distance(roots[1])[0] > 0:
        return False
    if elements[0].clearance is not None:
        return True
    targets = elements[0].centres
    centres = np.clip(targets[np.arange(8) * len(targets) // 8], roots[1].lo, roots[1].hi)
    # The units of the sides may have nothing in common, so both boxes are small in either. A side
    # that is a single point has no unit.
    size = 1e-4 * min((r.radius.max() for r in roots if r.radius.any()), default=0)
    halves = (size * r.radius / (r.radius.max() or 1.0) for r in roots)
    x, y = (Boxes(centres - half, centres + half) for half in halves)
    side, own, other = (0, x, y) if x.radius.any() else (1, y, x)
    return bool(
        np.mean(kernel.probe(settings).orders(side, own, other, other.hi).max(1) == NEVER) > 0.5
    )
