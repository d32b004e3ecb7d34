"""A mesh inside a JAX program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._toolkit import (
    Bits,
    as_numpy,
    checks,
    on_one_host,
    pytree,
    real_dtype,
    seal_on_device,
    unseal,
)
from ._mesh import Mesh, area_vectors


@pytree
class Surface:
    """Kernels see only differences of points, so `corners` are relative to an `anchor`, if any.

    With x64 off, a mesh far from the origin has one, and `low` keeps what float32 dropped from its
    vertices. Its triangles are then as precise as if it lay at the origin.
    """

    vertices: Float[Array, "v 3"]
    triangles: Int[Array, "n 3"]
    anchor: Bits | None = None
    low: Bits | None = None

    @staticmethod
    def of(mesh: Mesh) -> "Surface":
        own = checks.to_device(mesh.vertices, real_dtype()), jnp.asarray(mesh.triangles)
        lo, hi = mesh.vertices.min(0), mesh.vertices.max(0)
        if real_dtype() == np.float64 or np.abs(lo + hi).max() <= (hi - lo).max():
            return Surface(*own)
        return Surface(*own, seal_on_device((lo + hi) / 2), _dropped(mesh.vertices))

    def moved(self, given: Any) -> "Surface":
        """A vertex that rounds to the old one keeps its digits, which `jit` has cut off."""
        old = self.vertices
        checked = checks.like_points(given, old.shape, "vertices")
        new, low = checked.astype(old.dtype), self.low
        if low and not checks.is_traced(given) and np.asarray(given).dtype != np.float32:
            low = _dropped(np.asarray(given, float))
        elif low:
            low = Bits(jnp.where(new == old, low.bits, np.uint32(0)))
        return dataclasses.replace(self, vertices=new, low=low)

    @property
    def offset(self) -> Float[Array, "1 3"] | float:
        """What leads from `local` coordinates to the user's."""
        return unseal(self.anchor)[None] if self.anchor else 0.0

    @property
    def local(self) -> Float[Array, "v 3"]:
        if not self.low:
            return self.vertices
        # The barrier keeps XLA from adding the two small terms to the large one first.
        return jax.lax.optimization_barrier(self.vertices - self.offset) + unseal(self.low)

    def on_host(self) -> tuple[Mesh, Float[np.ndarray, " 3"]]:
        """The user's mesh, and the anchor."""
        own = as_numpy(jax.tree.map(on_one_host, self))
        vertices = own.vertices.astype(float) + (0 if own.low is None else own.low)
        return Mesh(vertices, own.triangles), np.zeros(3) + (
            0 if own.anchor is None else own.anchor
        )

    @property
    def corners(self) -> Float[Array, "n 3 3"]:
        return self.local[self.triangles]

    @property
    def areas(self) -> Float[Array, " n"]:
        return jnp.linalg.norm(area_vectors(self.corners), axis=1)

    @property
    def normals(self) -> Float[Array, "n 3"]:
        return area_vectors(self.corners) / self.areas[:, None]


def _dropped(vertices: Float[np.ndarray, "v 3"]) -> Bits:
    return seal_on_device((vertices - vertices.astype(np.float32)).astype(np.float32))
