"""One device's share of a product, inside `shard_map`.

The stages fall into two parts. In part 1 each device follows its own sources as far as they
stay apart from those of the others, and in part 0 it computes what its own targets need. One
all-to-all lies between. Two more, of the size of a vector, sort the input and the output.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Int

from .._pytree import pytree, static
from .engine import Buffers, Engine, Points, Stages
from .layout import Plan
from .tiles import add, read


@pytree
class Route:
    """Windows of one buffer that pass between two ends, as offsets at each; -1 is padding.

    `far[end][d]` lists what this device, at that end, exchanges with device `d`. What stays on
    the device is in `near`, and does not swell the messages, which all have one size.
    """

    near: tuple[Int[Array, " k"], Int[Array, " k"]]
    far: tuple[Int[Array, "devices n"], Int[Array, "devices n"]]
    width: int = static()


@pytree
class Share:
    """On the host every array has a leading axis over the devices.

    `entries[side]` joins the user's vector (end 0) to the points of `parts[side]` (end 1).
    `middle` joins like buffers of the two parts.
    """

    parts: tuple[Plan, Plan]
    points: tuple[Points, Points]
    entries: tuple[Route, Route]
    middle: dict[tuple[int, int], Route]
    axes: tuple[str, ...] = static()


class SpreadEngine(Engine):
    def __init__(
        self, plan: Share, points: Points, channels: int, stages: Callable[[Plan, Points], Stages]
    ):
        self.parts = list(map(stages, plan.parts, plan.points))
        self.lengths, self.channels, self.share = (len(points[0]), len(points[1])), channels, plan

    def _loaded(self, side: int, f: Complex[Array, "cols n"]) -> Buffers:
        empty = self.parts[side].zeros(side, 0, len(f), None)
        return {(side, 0): self._exchange([self.share.entries[side]], 1, [f], [empty])[0]}

    def _product(self, side: int, f: Complex[Array, "cols n"], cols: tuple[int, int]) -> Array:
        buffers = self._loaded(1 - side, f)
        self.parts[1 - side].sweep(side, buffers, cols)
        buffers = self._crossed(side, buffers, cols)
        self.parts[side].sweep(side, buffers, cols)
        u = self.parts[side].buffer(buffers, side, 0, cols[side])
        empty = jnp.zeros((cols[side], self.lengths[side]), u.dtype)
        return self._exchange([self.share.entries[side]], 0, [u], [empty])[0]

    def _lifted(self, side: int, f: Complex[Array, "cols n"]) -> list[Buffers]:
        own = self._loaded(side, f)
        self.parts[side].up(side, own, len(f))
        other = self._crossed(1 - side, own, (len(f), len(f)))
        self.parts[1 - side].up(side, other, len(f))
        return [other, own] if side else [own, other]

    def _largest(self, values: Array) -> Array:
        return lax.pmax(super()._largest(values), self.share.axes)

    def _crossed(self, end: int, buffers: Buffers, cols: tuple[int, int]) -> Buffers:
        keys = [key for key in self.share.middle if key in buffers]
        empty = [self.parts[end].zeros(*key, cols[key[0]], buffers[key]) for key in keys]
        routes, full = [self.share.middle[k] for k in keys], [buffers[k] for k in keys]
        return dict(zip(keys, self._exchange(routes, end, full, empty), strict=True))

    def _exchange(
        self, routes: Sequence[Route], end: int, sources: Sequence[Array], targets: Sequence[Array]
    ) -> list[Array]:
        """Adds the `sources` of all devices to their `targets`, which lie at `end`."""
        if not routes:
            return []
        sent = [
            jnp.moveaxis(read(source, route.far[1 - end], route.width), 1, 0)
            for route, source in zip(routes, sources, strict=True)
        ]
        message = jnp.concatenate([v.reshape(len(v), -1) for v in sent], axis=1)
        # As real numbers, since not every transport moves complex ones.
        halves = jnp.concatenate([message.real, message.imag], axis=1)
        message = lax.complex(*jnp.split(lax.all_to_all(halves, self.share.axes, 0, 0), 2, axis=1))
        received = jnp.split(message, np.cumsum([v[0].size for v in sent])[:-1], axis=1)
        out = []
        for route, source, target, like, values in zip(
            routes, sources, targets, sent, received, strict=True
        ):
            target = add(target, route.near[end], read(source, route.near[1 - end], route.width))
            out.append(add(target, route.far[end], jnp.moveaxis(values.reshape(like.shape), 0, 1)))
        return out
