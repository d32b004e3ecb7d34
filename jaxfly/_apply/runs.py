"""Runs: like transfers that follow each other share one loop, so XLA compiles them once.

A run is one `Transfer` whose tables hold the tiles of each level in turn, filled up to one count.
Only the apply reads runs; all other code takes them `apart`.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import numpy as np

from .tables import ClusterBasis, Leaf, NodeLevel, Plan, Transfer

MOST_FILLING = 0.15  # the share of a level's tiles that may only fill it up


def in_runs(plan: Plan) -> Plan:
    bases = []
    for side, basis in enumerate(plan.bases):
        # A level that anything else reads or adds to ends a run.
        uses = [k for stage in basis.stages for k in stage.levels]
        uses += [coupling.levels[side] for coupling in plan.couplings]
        runs: list[list] = []
        for stage in basis.stages:
            if runs and _goes_on(basis, runs[-1], stage, uses):
                runs[-1].append(stage)
            else:
                runs.append([stage])
        bases.append(dataclasses.replace(basis, stages=tuple(map(_joined, runs))))
    return dataclasses.replace(plan, bases=(bases[0], bases[1]))


def _goes_on(basis: ClusterBasis, run: list, stage: Transfer | Leaf, uses: list[int]) -> bool:
    first = run[0]
    if isinstance(first, Leaf) or isinstance(stage, Leaf) or run[-1].levels[1] != stage.levels[0]:
        return False
    levels = [basis.levels[k] for k in (first.levels[0], *stage.levels)]
    forms = {(v.joint, v.radix, v.parents.shape[1], v.children.shape[1]) for v in (first, stage)}
    tiles = [len(v.parents) for v in (*run, stage)]
    return (
        len({level.grid for level in levels if isinstance(level, NodeLevel)}) == len(forms) == 1
        and all(uses.count(k) == 2 for k in (first.levels[0], *stage.levels))
        and min(tiles) >= (1 - MOST_FILLING) * max(tiles)
    )


def _joined(run: Sequence[Transfer]) -> Transfer:
    if len(run) == 1:
        return run[0]
    tiles, boxes, parts = max(len(v.parents) for v in run), 0, []
    for stage in run:
        some = _taken(stage, np.arange(tiles) % len(stage.parents))
        some.parents[len(stage.parents) :] = some.children[len(stage.parents) :] = -1
        parts.append(dataclasses.replace(some, box=some.box + np.int32(boxes), levels=()))
        boxes += len(stage.boxes)
    levels = (*(v.levels[0] for v in run), run[-1].levels[1])
    return dataclasses.replace(jax.tree.map(lambda *v: np.concatenate(v), *parts), levels=levels)


def apart(plan: Plan) -> Plan:
    """The inverse of `in_runs`, with every table written out."""

    def stages(run: Transfer | Leaf) -> list[Transfer | Leaf]:
        if isinstance(run, Leaf) and run.place is None:
            return [dataclasses.replace(run, place=np.arange(len(run.parents), dtype=np.int32))]
        if isinstance(run, Leaf) or len(run.levels) == 2:
            return [run]
        tiles = np.arange(len(run.parents)).reshape(len(run.levels) - 1, -1)
        return [
            dataclasses.replace(_taken(run, own[run.parents[own].max(1) >= 0]), levels=levels)
            for own, levels in zip(tiles, itertools.pairwise(run.levels), strict=True)
        ]

    x, y = (
        dataclasses.replace(basis, stages=tuple(v for run in basis.stages for v in stages(run)))
        for basis in plan.bases
    )
    return dataclasses.replace(plan, bases=(x, y))


def _taken(stage: Transfer, tiles: np.ndarray) -> Transfer:
    tables = {name: getattr(stage, name) for name in ("parents", "children", "directions", "box")}
    return dataclasses.replace(stage, **jax.tree.map(lambda v: v[tiles], tables))
