"""Trees for surfaces and curves: each cluster is halved by count, in a frame of its own.

A box along the coordinate axes is as thick as it is wide wherever a surface runs at a slant, and
cells cut slivers off it that cost as many nodes as full clusters. A turned box needs only two or
three nodes across the surface.
"""

import numpy as np
from jaxtyping import Float, Int

from .boxes import Boxes
from .tree import ROOM, SMALL, UNPARTED, Elements, Tree

# A cluster is flat if its variance along some axes is below this share of that along the others.
FLAT = 0.15


def is_flat(tree: Tree, elements: Elements) -> bool:
    """Whether most points lie on a surface or a curve, judged by the clusters of another tree."""
    level, centres = tree.level_with(48), elements.centres
    starts, found = tree.starts(level), []
    for k in tree.containing(level, np.arange(64) * tree.size // 64):
        z = centres[tree.order[starts[k] : starts[k + 1]][:500]]
        variances = np.linalg.svd(z - z.mean(0), compute_uv=False) ** 2
        found.append(variances[-1] < FLAT / 2 * variances[0])
    return bool(np.mean(found) > 0.5)


class TurnedTree(Tree):
    tight = turned = True

    def __init__(self, elements: Elements):
        n, d = elements.boxes.lo.shape
        root = elements.root
        points = elements.boxes.lo if elements.points is None else elements.points
        x = np.ascontiguousarray(points.T).reshape(d, n, -1)
        order, parting = np.arange(n), np.full(n - 1, UNPARTED, np.uint8)
        starts, frame = np.zeros(1, int), np.eye(d)[None]
        self._levels: list[Boxes] = []
        while True:
            counts = np.diff(starts, append=n)
            first, sizes = starts * elements.group, counts * elements.group
            frame = _frames(x.reshape(d, -1), first, sizes, frame)
            z = np.einsum("jin,jn->in", np.repeat(frame.T, sizes, 2), x.reshape(d, -1))
            lo, hi = (f.reduceat(z, first, 1).T for f in (np.minimum, np.maximum))
            # The widest axis comes first, so that one set of orders suits a whole level.
            rank = np.arange(len(lo))[:, None], np.argsort(lo - hi, 1, kind="stable")
            lo, hi, frame = lo[rank], hi[rank], frame[rank]
            self._levels.append(_padded(Boxes(lo, hi, frame), root))
            if counts.max() <= SMALL:
                break
            cluster = np.repeat(np.arange(len(starts)), counts)
            along = z.reshape(d, n, -1)[rank[1][cluster, 0], np.arange(n)].mean(1) - lo[cluster, 0]
            step = np.argsort(2 * cluster + along / np.maximum(hi - lo, 1e-300)[cluster, 0])
            order, x, middles = order[step], x[:, step], starts + counts // 2
            parting[middles - 1] = len(self._levels)
            starts, frame = np.column_stack([starts, middles]).ravel(), np.repeat(frame, 2, 0)
        super().__init__(elements, order, parting, len(self._levels) - 1)

    def _hulls(self, level: int) -> Boxes:
        return self._levels[level]

    def _boxes(self, level: int) -> Boxes:
        return self._levels[level]


def _frames(
    x: Float[np.ndarray, "d points"],
    first: Int[np.ndarray, " n"],
    sizes: Int[np.ndarray, " n"],
    parents: Float[np.ndarray, "n d d"],
) -> Float[np.ndarray, "n d d"]:
    """Each parent's frame, turned no more than it takes to lie along a flat cluster.

    A child's nodes then stay close to its parent's box, and its halves stay rectangles.
    """
    d = len(x)
    z = x - np.repeat(np.add.reduceat(x, first, 1) / sizes, sizes, 1)
    variances, axes = np.linalg.eigh(np.add.reduceat(z[:, None] * z[None], first, 2).T)
    variances = np.maximum(variances, 1e-12 * variances[:, -1:])
    # Axes of like variance get one eigenvalue, and the parent's frame breaks the ties.
    gaps = np.cumsum(variances[:, :-1] < FLAT * variances[:, 1:], axis=1)
    form = (axes * np.pad(gaps, [(0, 0), (1, 0)])[:, None]) @ axes.swapaxes(1, 2)
    form -= 1e-6 * (parents.swapaxes(1, 2) * np.arange(d)[None, None]) @ parents
    return np.linalg.eigh(-form)[1].swapaxes(1, 2)


def _padded(boxes: Boxes, root: Boxes) -> Boxes:
    """With room for points to move. A flat cloud stays flat."""
    assert boxes.frame is not None
    room = np.minimum(ROOM * boxes.radius[:, :1], np.abs(boxes.frame) @ root.radius[0])
    pad = np.maximum(room - boxes.radius, 0)
    return Boxes(boxes.lo - pad, boxes.hi + pad, boxes.frame)
