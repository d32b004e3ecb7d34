"""Chooses the cluster trees that suit a kernel and its points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.host import both_sides
from .._cluster.boxes import Boxes
from .._cluster.cells import CellTree, in_proportion, widest_first
from .._cluster.tree import Elements, Tree
from .._cluster.turned import TurnedTree, is_flat
from .._kernel.slopes import PointAxis
from .._measure.probe import NO_ORDER
from .kernel import SurveyedKernel
from .options import Options

# Points are graded if half of them lie within this share of their extent along an axis. A singular
# kernel takes a group of blocks for each scale of cells, so a milder grading counts for it.
GRADED, GRADED_IF_SINGULAR = 0.01, 0.1


class Trees(NamedTuple):
    """Pairs of trees to choose from, the likeliest first. A singular kernel is rough at x = y."""

    candidates: list[tuple[Tree, Tree]]
    is_singular: bool

    def with_room(self, room: Sequence[Float[np.ndarray, " d"]]) -> "Trees":
        """For points that may move so far along each axis."""
        wider = [(x.with_room(room[0]), y.with_room(room[1])) for x, y in self.candidates]
        return self._replace(candidates=wider)

    def free_boxes(self) -> None:
        for pair in self.candidates:
            for tree in pair:
                tree.forget()


def build_trees(kernel: SurveyedKernel, elements: Sequence[Elements], options: Options) -> Trees:
    is_singular = _is_singular(kernel, elements, options)

    def build(side: int) -> Tree:
        return _build_tree(kernel, elements[side], side, options, is_singular)

    if is_singular and elements[0] is elements[1]:
        tree = build(0)
        by_length = tree, tree
    else:
        by_length = both_sides(build)

    limit = GRADED_IF_SINGULAR if is_singular else GRADED
    is_graded = [not options.follows_paper and _is_graded(own, limit) for own in elements]
    if not any(is_graded):
        return Trees([by_length], is_singular)

    def build_by_count(side: int) -> Tree:
        """A tree that halves the number of points along an axis, in place of a length."""
        if not is_graded[side]:
            return by_length[side]
        axes = widest_first(1.0 * (elements[side].root.radius[0] > 0))
        return CellTree(elements[side], axes, ranked=True)

    by_count = both_sides(build_by_count)
    return Trees([by_length, by_count] if is_singular else [by_count, by_length], is_singular)


def _build_tree(
    kernel: SurveyedKernel, elements: Elements, side: int, options: Options, is_singular: bool
) -> Tree:
    radius, lifted = elements.root.radius[0], kernel.formula.kernel.lifted
    # A value from a table has its own unit, so it takes no part in the geometry.
    spatial_radius = radius * [PointAxis(side, axis) not in lifted for axis in range(len(radius))]
    if options.eta is not None:
        return CellTree(elements, widest_first(1.0 * (spatial_radius > 0)), tight=True)
    if options.degree is not None:
        return CellTree(elements, widest_first(1.0 * (radius > 0)))

    if is_singular:  # boxes should be cubes
        tree = CellTree(elements, widest_first(spatial_radius))
        # On a sphere, the Helmholtz kernel takes 1.7 times as long in boxes that are not turned.
        if tree.tight and not lifted and is_flat(tree, elements):
            return TurnedTree(elements)
        return tree

    variation = np.max([survey.variation[side] for survey in kernel.surveys], axis=0)
    tree = CellTree(elements, in_proportion(variation, reverse=side == 1))
    if tree.tight and len(variation) > 1:  # the extents say little about such a cloud
        return CellTree(elements, widest_first(variation, reverse=side == 1))
    return tree


def _is_graded(elements: Elements, limit: float) -> bool:
    some = np.sort(elements.centres[:: max(len(elements.centres) // 1000, 1)], axis=0)
    half = len(some) // 2
    narrowest_half = (some[half:] - some[: len(some) - half]).min(0)
    extent = 2 * elements.root.radius[0]
    return bool(np.any((narrowest_half > 0) & (narrowest_half < limit * extent)))


def _is_singular(kernel: SurveyedKernel, elements: Sequence[Elements], options: Options) -> bool:
    """Whether interpolation fails on most of a few tiny pairs of boxes around x = y."""
    roots = [own.root for own in elements]
    if roots[0].lo.shape != roots[1].lo.shape or roots[0].distance(roots[1])[0] > 0:
        return False
    if elements[0].clearance is not None:
        return True
    targets = elements[0].centres
    centres = np.clip(targets[np.arange(8) * len(targets) // 8], roots[1].lo, roots[1].hi)
    # The units of the sides may have nothing in common, so both boxes are small in either. A side
    # that is a single point has no unit.
    size = 1e-4 * min((root.radius.max() for root in roots if root.radius.any()), default=0)
    radii = [size * root.radius / (root.radius.max() or 1.0) for root in roots]
    x, y = (Boxes(centres - radius, centres + radius) for radius in radii)
    side, own, other = (0, x, y) if x.radius.any() else (1, y, x)
    prober = kernel.make_prober(kernel.interpolation_eps(options))
    orders = prober.find_orders(side, own, other, other.hi)
    return bool(np.mean(orders.max(1) == NO_ORDER) > 0.5)
