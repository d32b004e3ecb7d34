"""One device's share of a product, inside `shard_map`.

The stages fall into two parts. In part 1 each device follows its own sources as far as they
stay apart from those of the others, and in part 0 it computes what its own targets need. One
all-to-all of rows lies between. Others, of the size of a vector, bring each part its points and
its input, and return the result.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._apply.chain import Chain, Vectors
from .._apply.engine import Engine
from .._apply.indexing import add_at
from .._apply.platform import Platform
from .._apply.rows import take
from .._apply.sites import Derivative, Key, Points, Sites
from .._apply.tables import Plan
from .._base.pytree import pytree, static
from .._kernel.program import Inputs


@pytree
class Route:
    """Rows that pass between two ends, by their numbers at each; -1 is padding.

    `far[end][d]` lists what this device, at that end, exchanges with device `d`. What stays on
    the device is in `near`, and does not swell the messages, which all have one size.
    """

    near: tuple[Int[Array, " k"], Int[Array, " k"]]
    far: tuple[Int[Array, "devices n"], Int[Array, "devices n"]]


@pytree
class Share:
    """Outside `shard_map`, every array has a leading axis over the devices.

    Attributes:
        entries: For a part and a side, from the user's points (end 0) to that part's (end 1).
        middle: For a level that both parts have, from the rows of part 0 to those of part 1.
        shape: That of the whole matrix.
    """

    parts: tuple[Plan, Plan]
    entries: dict[tuple[int, int], Route]
    middle: dict[Key, Route]
    shape: tuple[int, int] = static()
    mesh: jax.sharding.Mesh = static()


class SharedEngine(Engine):
    """`points` and all factors are this device's even share of the user's arrays."""

    def __init__(
        self, share: Share, points: Points, inputs: Inputs, kernel: Derivative, platform: Platform
    ):
        self.shape, self.components = (len(points[0]), len(points[1])), kernel.components
        self.share, self.axes = share, share.mesh.axis_names
        held = self._fetched(dict(enumerate(points)))
        platform = platform.shared_by(share.mesh.size)
        self.parts = [
            Sites(plan, (held[part, 0], held[part, 1]), inputs, kernel, platform)
            for part, plan in enumerate(share.parts)
        ]

    def _product(self, side: int, f: Vectors, columns: tuple[int, int]) -> Vectors:
        chains, given = [Chain(part, columns) for part in self.parts], self._fetched({1 - side: f})
        results = {}
        for part in (1 - side, side):
            if part == side:
                self._cross(chains, side, list(self.share.middle))
            results[part, side] = chains[part].product(side, given[part, 1 - side])
        keys = [key for key in self.share.entries if key[1] == side]
        empty = jnp.zeros((self.shape[side], columns[side]), f.dtype)
        routes, sources = [self.share.entries[k] for k in keys], [results[k] for k in keys]
        return sum(self._exchanged(routes, 0, sources, [empty] * len(keys)), empty)

    def _lifted(self, g: Vectors, f: Vectors, columns: tuple[int, int]) -> list[Chain]:
        chains, given = [Chain(part, columns) for part in self.parts], self._fetched({0: g, 1: f})
        for side in (0, 1):
            chains[side].up(side, given[side, side])
            self._cross(chains, 1 - side, [key for key in self.share.middle if key[0] == side])
            chains[1 - side].up(side, given[1 - side, side])
        return chains

    def _fetched(self, arrays: dict[int, Array]) -> dict[tuple[int, int], Array]:
        """For each part and side, the values at its points."""
        held = {
            (part, side): jnp.zeros((plan.shape[side], array.shape[1]), array.dtype)
            for part, plan in enumerate(self.share.parts)
            for side, array in arrays.items()
        }
        keys = [key for key in held if key in self.share.entries]
        routes, sources = [self.share.entries[k] for k in keys], [arrays[k[1]] for k in keys]
        found = self._exchanged(routes, 1, sources, [held[k] for k in keys])
        return held | dict(zip(keys, found, strict=True))

    def _cross(self, chains: Sequence[Chain], to: int, keys: Sequence[Key]) -> None:
        routes = [self.share.middle[key] for key in keys]
        sources, targets = ([chains[part][key] for key in keys] for part in (1 - to, to))
        chains[to].values.update(
            zip(keys, self._exchanged(routes, to, sources, targets), strict=True)
        )

    def _exchanged(
        self, routes: Sequence[Route], end: int, sources: Sequence[Array], targets: Sequence[Array]
    ) -> list[Array]:
        """Adds the `sources` of all devices to their `targets`, which lie at `end`."""
        if not routes:
            return []
        sent = [take(v, route.far[1 - end]) for route, v in zip(routes, sources, strict=True)]
        message = self._all_to_all(jnp.concatenate([v.reshape(len(v), -1) for v in sent], axis=1))
        received = jnp.split(message, np.cumsum([v[0].size for v in sent])[:-1], axis=1)
        out = []
        for route, source, target, like, values in zip(
            routes, sources, targets, sent, received, strict=True
        ):
            target = add_at(target, route.near[end], take(source, route.near[1 - end]))
            out.append(add_at(target, route.far[end], values.reshape(like.shape)))
        return out

    def _all_to_all(self, message: Array) -> Array:
        if not jnp.iscomplexobj(message):
            return lax.all_to_all(message, self.axes, 0, 0)
        # As real numbers, since not every transport moves complex ones.
        halves = self._all_to_all(jnp.concatenate([message.real, message.imag], axis=1))
        return lax.complex(*jnp.split(halves, 2, axis=1))
