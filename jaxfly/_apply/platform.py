"""What differs between CPUs and accelerators: the size of a step, the sine, and fusion."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._base.programs import compiled
from .._kernel.exponential import cis
from .._kernel.program import Program
from .._kernel.unroll import ELEMENTWISE

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Platform:
    """`step` is the size in bytes of the largest array of one step of a loop.

    On a CPU that stays in cache, yet XLA shares each operation among the cores. An accelerator
    wants few steps, and `step` only bounds its memory.
    """

    cpu: bool
    step: int

    def shared_by(self, devices: int) -> "Platform":
        """CPU devices share their cores and caches, so each takes a part of a step."""
        return dataclasses.replace(self, step=self.step // min(devices, 8)) if self.cpu else self

    def cis(
        self, phase: Float[Array, "*s"], dtype: DTypeLike, terms: int | None = None
    ) -> tuple[Float[Array, "*s"], Float[Array, "*s"]]:
        if self.cpu or phase.dtype == jnp.float64:  # a TPU's wide sine is a serial loop
            return cis(phase, dtype, terms)
        return jnp.cos(phase).astype(dtype), jnp.sin(phase).astype(dtype)

    def fuses(self, program: Program) -> bool:
        """Whether a sum over the kernel's entries is one loop that writes none of them down."""
        return not self.cpu and ELEMENTWISE.issuperset(program.operations())

    def size_fused_step(self, items: int, if_written: int, if_fused: int) -> int:
        """How many `items` a step of a fused sum takes, given how many would fit either way.

        A large sum stays in a loop. Outside one, XLA would find the entries that it shares with
        another, such as its derivative, and write them all down.
        """
        return min(if_fused, max(if_written, items // 3))

    def isolated(self, function: Callable[[], T]) -> T:
        """`function()`, compiled apart from the code that makes what it reads or uses its result.

        XLA:CPU fuses gathers and transposes into arithmetic, which then does not vectorise. It
        drops optimisation barriers before it fuses, but keeps a call marked as not inlineable.
        """
        if not self.cpu:
            return function()
        closed, like = jax.make_jaxpr(function, return_shape=True)()

        # Axes of length one stay behind, or XLA would order them anew and copy the array.
        def run(squeezed: list[Array]) -> list[Array]:
            read = [lax.reshape(v, c.shape) for v, c in zip(squeezed, closed.consts, strict=True)]
            return list(map(_squeezed, jax.core.eval_jaxpr(closed.jaxpr, read)))

        out = set_xla_metadata(jax.jit(run)([*map(_squeezed, closed.consts)]), inlineable="false")
        out = jax.tree.unflatten(jax.tree.structure(like), out)
        return jax.tree.map(lambda v, shape: lax.reshape(v, shape.shape), out, like)

    def written(self, array: Array) -> Array:
        """`array`, made by a loop over its own axes. Fused with a reshape, that would divide."""
        return self.isolated(lambda: array)

    def guarded(self, function: Callable[..., T], *args: PyTree) -> T:
        """`isolated` for code that JAX differentiates, which drops the mark but keeps a branch."""
        if not self.cpu:
            return function(*args)
        function = jax.jit(function)
        shapes, first = jax.eval_shape(function, *args), jax.tree.leaves(args)[0]

        def invalid(*_: PyTree) -> T:
            return jax.tree.map(lambda s: jnp.full_like(first, jnp.nan, s.dtype, s.shape), shapes)

        return lax.cond(jnp.isnan(first[(0,) * first.ndim]), invalid, function, *args)


def _squeezed(array: Array) -> Array:
    return lax.reshape(array, [n for n in array.shape if n != 1])


CPU = Platform(cpu=True, step=1 << 22)
ACCELERATOR = Platform(cpu=False, step=1 << 26)


def on_platform(function: Callable[..., T], *args: PyTree) -> T:
    """`function(platform, *args)`, for the platform that the program is compiled for."""
    return lax.platform_dependent(
        *args,
        cpu=functools.partial(function, CPU),
        default=functools.partial(function, ACCELERATOR),
    )


def register(primitive: Primitive, lowering: Callable, **options: Any) -> None:
    """`lowering` takes the platform first. Outside `jit`, the primitive compiles with `options`."""

    @compiled(1, **options)
    def eager(params: tuple, leaves: Sequence[Array]) -> Any:
        return primitive.bind(*leaves, **dict(params))

    primitive.def_impl(lambda *leaves, **params: eager(tuple(params.items()), leaves))
    mlir.register_lowering(primitive, functools.partial(lowering, ACCELERATOR))
    mlir.register_lowering(primitive, functools.partial(lowering, CPU), "cpu")


def name_default_platform() -> str:
    """`"cpu"`, `"gpu"` or `"tpu"`, for JAX's default device."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device)


def in_use() -> Platform:
    """That of JAX's default device."""
    return CPU if name_default_platform() == "cpu" else ACCELERATOR
