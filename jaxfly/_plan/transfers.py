"""Chooses each transfer: how far to split the clusters, and how far to merge the directions.

`paths.py` finds the cheapest path to the points from a sample. Its first transfer is then probed on
all rows. Directions that fail to merge, as near a singularity, stay as they are.

On a smooth kernel a few hundred rows stand for all, and the whole path is kept. That saves a
quarter of the time to plan a deep butterfly.
"""

import numpy as np

from .._measure.probe import NO_ORDER
from .basis import Basis, BasisLevel, Descent, Waypoint, merge_directions
from .paths import Paths, State, list_states

ENOUGH_ROWS, LINES_PER_ROW = 256, 10  # on a smooth kernel
MERGED_SHARES = 1, 0.98, 0.9, 0.7  # of the rows, for which orders are priced


def choose_descent(
    basis: Basis, level: BasisLevel, overhead: float, is_smooth: bool
) -> Descent | None:
    """The best transfer, or `None` if leaves are cheaper. A stage costs `overhead` to compile."""
    if not level.is_directed or level.path == ():
        return None
    if level.path and (descent := _follow_path(basis, level, level.path)):
        return descent
    paths = Paths(basis, level, overhead, is_smooth)
    cheapest = paths.find_cheapest()
    if not cheapest:
        return None
    if is_smooth and (descent := _follow_path(basis, level, paths.as_waypoints(cheapest))):
        return descent
    return _probe_all_rows(paths, cheapest[0])


def _follow_path(basis: Basis, level: BasisLevel, path: tuple[Waypoint, ...]) -> Descent | None:
    """Its first transfer, if that converges on a sample of the rows."""
    (deeper, coarser), orders, _ = path[0]
    merge = merge_directions(basis, level.rows, coarser)
    rows = basis.find_children(level.tree_level, merge.rows, deeper)[0]
    if len(rows.keys) > ENOUGH_ROWS:
        sample = np.random.default_rng(deeper).integers(len(rows.keys), size=ENOUGH_ROWS)
        sample[:2] = 0, len(rows.keys) - 1  # corners of the domain
        rows = rows.take(sample)
    needed = basis.probe_rows(deeper, rows, orders, LINES_PER_ROW).max(0)
    if needed.max() >= NO_ORDER:
        return None
    return Descent((deeper, coarser), merge.directions, tuple(needed.tolist()), path)


def _probe_all_rows(paths: Paths, state: State) -> Descent | None:
    basis, level = paths.basis, paths.level
    deeper, merge = paths.tree_levels[state.split], paths.merges[state.merge]
    needed = basis.probe_merge(level.tree_level, merge, deeper, state.orders)
    states = list_states(state.split, state.merge, needed, MERGED_SHARES)
    if not states:
        return None
    state = min(
        states, key=lambda s: paths.transfer_cost(paths.start, s) + paths.cheapest_from(s).cost
    )

    orders = state.orders
    is_unmerged = np.any(needed > orders, axis=1)[merge.merged_row]
    if is_unmerged.any():
        rows = basis.find_children(level.tree_level, level.rows.take(is_unmerged), deeper)[0]
        # What held on the parent's box holds on the smaller box of a child.
        for_unmerged = np.minimum(basis.probe_rows(deeper, rows, orders).max(0), level.orders)
        orders = tuple(np.maximum(orders, for_unmerged).tolist())
    if orders != state.orders:
        # These rows will raise the orders of later transfers too, so this one must pay by itself.
        raised = state._replace(orders=orders)
        cost = paths.transfer_cost(paths.start, raised) + paths.leaf_cost(raised)
        if cost > paths.leaf_cost(paths.start):
            return None
    directions = np.where(is_unmerged, level.rows.directions, merge.directions)
    return Descent((deeper, merge.level), directions, orders)
