"""The boxes of a plan as the check needs them, and the segments of points that share their boxes.

Points are numbered in the order of their cluster tree here, so that every segment is a range.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._apply.interpolation import Rule
from .._cluster.ranges import Indices, Intervals
from .._cluster.tree import expand
from .._kernel.kernel import Kernel
from .._kernel.slopes import PointAxis
from .blocks import Blocks, PackedGroup
from .tables import HUGE

# A point that is so many half diagonals outside its box may have come close to a partner.
REACH = 3
_CONSTANT = Rule((0.0,), (1.0,))  # for the axes that a grid of nodes leaves out


class Frames(NamedTuple):
    """For each cluster: the box `abs(frame @ x - middle) <= radius`, and a rule for each axis."""

    frame: Float[np.ndarray, "clusters d d"]
    middle: Float[np.ndarray, "clusters d"]
    radius: Float[np.ndarray, "clusters d"]
    rule: Int[np.ndarray, "clusters d"]


class LevelBoxes:
    """`rules` are those of all levels, by rising order."""

    def __init__(self, blocks: Blocks):
        self.blocks = blocks
        levels = [level for side in (0, 1) for level in blocks.node_levels(side).values()]
        rules = dict.fromkeys([_CONSTANT, *(r for level in levels for r in level.grid.rules)])
        self.rules = tuple(sorted(rules, key=lambda rule: len(rule.nodes)))
        self.of_level = functools.cache(self._make_frames)

    def _make_frames(self, side: int, number: int) -> Frames:
        level = self.blocks.node_level(side, number)
        centre = level.clusters.boxes[..., 0]
        spans = level.clusters.boxes[..., 1:].swapaxes(1, 2).astype(float)
        count, k, d = spans.shape
        spans = np.pad(spans, [(0, 0), (0, d - k), (0, 0)])
        radius = np.hypot.reduce(spans, 2, initial=0)
        frame = spans / np.where(radius > 0, radius, 1)[..., None]
        for j in np.flatnonzero((radius == 0).any(0)):
            # A flat axis gets a unit vector at right angles to the others.
            projector = np.eye(d)[None] - frame.swapaxes(1, 2) @ frame
            axis = projector[np.arange(count), np.einsum("nii->ni", projector).argmax(1)]
            axis /= np.linalg.norm(axis, axis=1, keepdims=True) + 1e-300
            frame[:, j] = np.where(radius[:, j, None] > 0, frame[:, j], axis)
        rule = np.array([*map(self.rules.index, level.grid.rules), *[0] * (d - k)])
        middle = np.einsum("nij,nj->ni", frame, centre)
        return Frames(frame, middle, radius, rule[None] * (radius > 0))


def find_segments(blocks: Blocks, side: int) -> Indices:
    """The first point of each segment, and the end of the last."""
    ranges = [group.ranges[side] for group in blocks.far_groups if side not in group.sides]
    for level in blocks.node_levels(side).values():
        ranges.append(np.array([level.clusters.first, level.clusters.count]))
    ends = [np.cumsum(own, 0).ravel() for own in ranges]
    return np.unique(np.concatenate([[0, blocks.plan.shape[side]], *ends]))


def bound_segments(
    boxes: LevelBoxes, kernel: Kernel, side: int, points: Float[np.ndarray, "d n"], edges: Indices
) -> Float[np.ndarray, "k+2 segments k"]:
    """`CheckTables.boxes`: the smallest box of each segment, or the hull of its points."""
    blocks, first, d = boxes.blocks, edges[:-1], len(points)
    low, high = np.minimum.reduceat(points, first, 1).T, np.maximum.reduceat(points, first, 1).T
    centre, half = (low + high) / 2, (high - low) / 2
    frame, middle = np.tile(np.eye(d), (len(first), 1, 1)), centre.copy()
    radius, smallest = np.zeros_like(half), np.full(len(first), np.inf)
    for number, level in blocks.node_levels(side).items():
        start, count = level.clusters.first, level.clusters.count
        cluster = np.searchsorted(start, first, "right") - 1
        is_inside = (cluster >= 0) & (first < (start + count)[cluster])
        better = np.flatnonzero(is_inside & (count[cluster] <= smallest))
        own, cluster = boxes.of_level(side, number), cluster[better]
        frame[better], middle[better] = own.frame[cluster], own.middle[cluster]
        radius[better], smallest[better] = own.radius[cluster], count[cluster]

    # An axis without nodes reaches as far as the points do. If it is flat, any move is large.
    offset = np.abs(np.einsum("nij,nj->ni", frame, centre) - middle)
    radius = np.where(radius > 0, radius, offset + np.einsum("nij,nj->ni", np.abs(frame), half))
    extent = np.abs(frame) @ np.maximum(np.ptp(points, axis=1), 1e-6 * np.abs(high).max(0))
    radius = np.maximum(radius, 1e-7 * np.where(extent > 0, extent, 1))

    k = max(kernel.dims)
    table = np.zeros((k + 2, len(first), k))
    table[:d, :, :d] = (frame / radius[..., None]).transpose(2, 0, 1)
    table[-2, :, :d] = -middle / radius
    table[-1] = HUGE
    if len(blocks.groups) > 1:  # the kernel is rough somewhere, so distances matter
        spatial = [axis for axis in range(d) if PointAxis(side, axis) not in kernel.lifted]
        is_spatial = np.abs(frame[..., spatial]).max(2, initial=0) > 0.5 / d
        # A box around one point says nothing about the distance to its partners.
        diagonal = np.linalg.norm(radius * is_spatial, axis=1)
        reach = REACH * np.maximum(diagonal, np.median(diagonal))[:, None] / radius
        holders = sum(find_blocks_holding(g, side, first).size for g in blocks.far_groups)
        table[-1, :, :d] = np.where(is_spatial & np.reshape(holders > 0, (-1, 1)), reach, HUGE)
    return table


class Holders(NamedTuple):
    """Point `i` is in the blocks `blocks[start[i] : start[i] + size[i]]`."""

    start: Indices
    size: Indices
    blocks: Indices


def find_blocks_holding(group: PackedGroup, side: int, points: Indices) -> Holders:
    intervals = Intervals(*group.ranges[side])
    block, interval = expand(intervals.ends[0], intervals.ends[1] - intervals.ends[0])
    own = np.searchsorted(intervals.first, points, "right") - 1
    is_inside = (own >= 0) & (points < (intervals.first + intervals.count)[own])
    start = (np.cumsum(intervals.uses) - intervals.uses)[own]
    count = np.where(is_inside, intervals.uses[own], 0)
    return Holders(start, count, block[np.argsort(interval, kind="stable")])
