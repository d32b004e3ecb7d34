"""Arrays and programs on a mesh of devices. Every array is split along its first axis."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._apply.engine import Factor
from .._apply.primitive import Form, Operands, evaluate
from .._apply.runs import apart
from .._apply.tables import Plan
from .._base import checks
from .._base.sealed import as_numpy, seal
from .._kernel.lift import Given
from .divide import divide
from .exchange import Share, SharedEngine

T = TypeVar("T")


def automatic(mesh: Mesh) -> Mesh:
    """The same devices with automatic axes, which keep the sharding out of the arrays' types."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`, but is {mesh!r:.80}. Make one with "
            '`jax.make_mesh((jax.device_count(),), ("devices",))`.'
        )
    return Mesh(mesh.devices, mesh.axis_names)


def on_users_mesh(mesh: Mesh | None, function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)`, with a result that arithmetic with the user's own arrays accepts.

    If the mesh has explicit axes, the result is whole on each device: JAX refuses to slice or to
    contract an explicitly split array without being told how.
    """
    meshes = [jax.sharding.get_abstract_mesh(), mesh.abstract_mesh] if mesh else []
    if not (explicit := [m for m in meshes if m.explicit_axes]):
        return function(*args)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)


def off_mesh() -> contextlib.AbstractContextManager:
    """Leaves the user's `set_mesh`. Without one, `set_mesh(None)` would only miss JAX's caches."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )


def _split(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def spread(mesh: Mesh, array: Array | np.ndarray, fill: int = 0) -> Array:
    """`array` on all devices, filled up so that it divides evenly."""
    spare = [(0, -len(array) % mesh.size)] + [(0, 0)] * (array.ndim - 1)
    if checks.is_traced(array):
        return lax.with_sharding_constraint(
            jnp.pad(array, spare, constant_values=fill), _split(mesh)
        )
    whole = np.pad(np.asarray(array), spare, constant_values=fill)
    with jax.core.eval_context(), jax.set_mesh(None):
        return jax.make_array_from_callback(whole.shape, _split(mesh), whole.__getitem__)


def shared_plan(mesh: Mesh, plan: Plan, wide: bool) -> Share:
    share = seal(divide(apart(as_numpy(plan)), mesh), wide)
    return jax.tree.map(lambda a: spread(mesh, a), share)


def shared_product(form: Form, operands: Operands) -> Factor:
    """`evaluate` for a `Share` and points that are `spread`."""
    share, side = operands.plan, int(operands.factors[0] is not None)
    form, split = dataclasses.replace(form, engine=SharedEngine), _split(share.mesh).spec

    def own(operands: Operands) -> Factor:
        return evaluate(form, operands._replace(plan=jax.tree.map(lambda a: a[0], operands.plan)))

    spare = [(0, -share.shape[1 - side] % share.mesh.size), (0, 0), (0, 0)]
    factors = jax.tree.map(lambda f: jnp.pad(f, spare), operands.factors)
    given = operands.given and Given(split, PartitionSpec())  # type: ignore[arg-type]
    specs = Operands(split, PartitionSpec(), split, PartitionSpec(), split, given, PartitionSpec())  # type: ignore[arg-type]
    # Unchecked, shard_map sums the gradients of the parameters over the devices by itself.
    run = jax.shard_map(own, mesh=share.mesh, in_specs=(specs,), out_specs=split, check_vma=False)
    return run(operands._replace(factors=factors))[: share.shape[side]]


def on_each(
    mesh: Mesh | None, function: Callable[..., Array], own: PyTree, *whole: PyTree
) -> Array:
    """`function(first, own, *whole)` on each device's share of `own`, which starts at `first`."""
    if mesh is None:
        return function(0, own, *whole)

    def local(own: PyTree, *whole: PyTree) -> Array:
        first = lax.axis_index(mesh.axis_names) * len(jax.tree.leaves(own)[0])
        return function(first, own, *lax.pcast(whole, mesh.axis_names, to="varying"))

    specs = _split(mesh).spec, *[PartitionSpec()] * len(whole)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs[0])(own, *whole)
