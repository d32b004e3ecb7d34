"""The product, as in section 1.3 of the paper: up one cluster basis, across, and down the other."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._base.programs import compiled
from .._kernel.program import Terms
from .coupling import CouplingStage
from .leaf import LeafStage
from .rows import Values, take
from .sites import SHARED, Key, Sites, in_rows
from .tables import Leaf, PointLevel, Transfer
from .transfer import TransferStage

Vectors = Complex[Array, "points columns"]
Levels = dict[Key, Values]


class Chain:
    """The values on the levels of one plan. `columns` counts those of each side."""

    def __init__(self, sites: Sites, columns: tuple[int, int], values: Levels | None = None):
        self.sites, self.plan, self.columns = sites, sites.plan, columns
        self.values = dict(values or {})

    def product(self, side: int, f: Vectors) -> Vectors:
        """From the points of the other side to those of `side`."""
        self.up(1 - side, f)
        self.across(side)
        return self.down(side)

    def up(self, side: int, f: Vectors) -> None:
        """Fills every level of `side`, from its points."""
        self.values |= _up(side, self.columns[side], self.sites.plain, self._of(side), f)

    def across(self, side: int) -> None:
        """The couplings and the near field, towards `side`."""
        for coupling in self.plan.couplings:
            stage = CouplingStage(self.sites, coupling)
            name, run = "near" if stage.near else "couplings", functools.partial(stage.across, side)
            self.run(name, run, stage.keys[1 - side], stage.keys[side])

    def down(self, side: int) -> Vectors:
        """Carries every level of `side` to its points. Another device may go on from a level."""
        u, levels = _down(side, self.columns[side], self.sites.plain, self._of(side))
        self.values |= levels
        return u

    def gradient(self, tangent: int) -> Float[Array, " p"]:
        """Of `Re(g^T K f)` for one of the kernel's tangents, after `up` on both sides."""
        sites, (theta, fixed, tangents) = self.sites, self.sites.inputs
        stages = [CouplingStage(sites, coupling) for coupling in self.plan.couplings]
        keys = {SHARED, *(key for stage in stages for key in stage.keys)}
        at = {key: None if key == SHARED else sites.coordinates(key) for key in keys}

        def linear(vector: Array) -> dict[Key, Terms]:
            inputs = theta, fixed, [*tangents[:tangent], vector, *tangents[tangent + 1 :]]
            return {k: sites.program.linear(sites.terms(k[0], v, inputs)) for k, v in at.items()}

        features, pull_back = jax.vjp(linear, tangents[tangent])
        total = jax.tree.map(jnp.zeros_like, features)
        for stage in stages:
            total = stage.gradient([self[key] for key in stage.keys], total)
        return pull_back(total)[0]

    def __getitem__(self, key: Key) -> Values:
        """A level that nothing was added to is zero."""
        if key in self.values:
            return self.values[key]
        # Zeros wait for the latest values, or XLA would allocate all levels at the start.
        latest = next(reversed(self.values.values()))[0, 0, 0].real if self.values else 0
        level, zero = self.sites.level(key), (latest < 0) & (latest > 0)
        return jnp.full((level.rows, self.columns[key[0]], level.width), zero, self.sites.complex)

    def _of(self, side: int) -> Levels:
        return {key: values for key, values in self.values.items() if key[0] == side}

    def run(self, name: str, stage: Callable[[Values, Values], Values], of: Key, to: Key) -> None:
        values = self[of], self[to]
        with jax.named_scope(name):  # for the profiler
            self.values[to] = stage(*values)


# Both ways are traced once for a plan, and then serve its product and all derivatives.
@compiled(2)
def _up(side: int, columns: int, sites: Sites, values: Levels, f: Vectors) -> Levels:
    chain, basis = Chain(sites, (columns, columns), values), sites.plan.bases[side]
    for number, level in basis.levels.items():
        if isinstance(level, PointLevel):
            chain.values[side, number] = sites.platform.isolated(
                functools.partial(_entered, level, f, sites.platform.cpu)
            )
    for stage in reversed(basis.stages):
        parent, *_, child = ((side, number) for number in stage.levels)
        chain.run(_name(stage), _stage(sites, side, stage).up, child, parent)
    return chain.values


@compiled(2)
def _down(side: int, columns: int, sites: Sites, values: Levels) -> tuple[Vectors, Levels]:
    chain, basis = Chain(sites, (columns, columns), values), sites.plan.bases[side]
    for stage in basis.stages:
        parent, *_, child = ((side, number) for number in stage.levels)
        chain.run(_name(stage), _stage(sites, side, stage).down, parent, child)
    u = jnp.zeros((basis.size, columns), sites.complex)
    for number, level in basis.levels.items():
        if isinstance(level, PointLevel):
            u += _left(level, chain[side, number], basis.size)
    return u, chain.values


def _stage(sites: Sites, side: int, stage: Transfer | Leaf) -> TransferStage | LeafStage:
    if isinstance(stage, Leaf):
        return LeafStage(sites, side, stage)
    return TransferStage(sites, side, stage)


def _name(stage: Transfer | Leaf) -> str:
    return "leaves" if isinstance(stage, Leaf) else "transfers"


def _entered(level: PointLevel, f: Vectors, cpu: bool) -> Values:
    filled = jnp.arange(level.width, dtype=level.count.dtype)[None] < level.count[:, None]
    return jnp.where(filled[:, None], in_rows(level, f, singly=cpu and f.shape[1] > 1), 0)


def _left(level: PointLevel, values: Values, size: int) -> Vectors:
    """The transpose of `_entered`."""
    u = jnp.swapaxes(values, 1, 2).reshape(-1, values.shape[1])
    return u[:size] if level.slot is None else take(u, level.slot)
