"""The kernel `A(x, y) exp(i phase(x, y))` as the user gave it, and as it was traced."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, PyTree

from .._base.checks import AS_COLUMNS, plain
from .._base.dtypes import complex_dtype, real_dtype
from .._base.sealed import unseal
from .program import Entry, Program
from .slopes import Along, PointAxis, Slope, differentiate_entry
from .unroll import components, parts, unrolled

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """The user's functions and how to call them. Equal kernels share compiled programs."""

    phase: Callable | None
    amplitude: Callable | None
    point_shapes: tuple[tuple[int, ...], tuple[int, ...]]
    skip_coincident: bool
    still: tuple[PointAxis, ...] = ()  # axes that never move, so derivatives skip them
    lifted: tuple[PointAxis, ...] = ()  # axes that hold values from tables: see `lift`
    geometric: bool = False  # blocks are found by the distance between boxes
    contract: int = 0  # so many last axes of the amplitude are summed against those of `f`

    @property
    def one_space(self) -> bool:
        return self.skip_coincident or self.geometric

    @property
    def dims(self) -> tuple[int, int]:
        return math.prod(self.point_shapes[0]), math.prod(self.point_shapes[1])

    def __call__(self, x: Array, y: Array, params: PyTree) -> tuple[Array, Array]:
        args = (x, y) if params is None else (x, y, unseal(params))
        phase = _call("phase", self.phase, args) if self.phase else jnp.zeros(())
        amplitude = _call("amplitude", self.amplitude, args) if self.amplitude else jnp.ones(())
        if phase.shape:
            raise ValueError(
                f"`phase` must return one number for one pair of points, but returned shape "
                f"{phase.shape} for points of shapes {x.shape} and {y.shape}. Sum over the "
                "coordinates, as in `jnp.sum(x * y)`."
            )
        if self.contract > amplitude.ndim:
            raise ValueError(
                f"`contract={self.contract}` sums so many last axes of the amplitude, but that has "
                f"shape {amplitude.shape}. Return an array such as a (3, 3) matrix from "
                "`amplitude`. A scalar one needs no `contract`: it takes any further axes of `f`."
            )
        if jnp.iscomplexobj(phase):
            phase, amplitude = phase.real, amplitude * jnp.exp(-phase.imag)
        wide = complex_dtype() if jnp.iscomplexobj(amplitude) else real_dtype()
        return phase.astype(real_dtype()), amplitude.astype(wide)


def _call(name: str, function: Callable, args: tuple) -> Array:
    try:
        out = function(*args)
    except UNTRACEABLE as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX. Write it with `jax.numpy` in place of NumPy or "
            "`math`, and with `jnp.where` in place of `if`. A value of `params` that sets a shape "
            "or a loop's length must be a single integer. Call a function that JAX lacks, such as "
            "one of SciPy's, through a callback:\n"
            "    like = jax.ShapeDtypeStruct(z.shape, z.dtype)\n"
            '    jax.pure_callback(scipy.special.j0, like, z, vmap_method="expand_dims")\n'
            "That is slow, and has no derivative unless `jax.custom_jvp` gives it one."
        ) from error
    except IndexError as error:
        raise IndexError(
            f"`{name}` failed on a target of shape {args[0].shape} and a source of shape "
            f"{args[1].shape}: {error} {AS_COLUMNS}"
        ) from error
    if out is None:
        raise TypeError(f"`{name}` returned None. It must return a JAX array.")
    return jnp.asarray(plain(out, f"{name}(x, y)"))


# What JAX raises where it lacks a derivative.
NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)


@dataclasses.dataclass(frozen=True)
class Formula:
    """A traced kernel. It takes its real and complex inputs as one real vector, `theta`.

    Its other inputs, such as integers, are `fixed`. Values that the user's functions captured
    from an enclosing JAX transformation count as inputs, so they can be differentiated too.
    Tracing freezes all else that they read, such as globals; `digest` tells those states apart.
    `derived` keeps what has been made from it.
    """

    kernel: Kernel
    digest: bytes
    jaxpr: ClosedJaxpr = dataclasses.field(compare=False)
    derived: dict = dataclasses.field(default_factory=dict, compare=False)

    @property
    def channels(self) -> tuple[int, ...]:
        """The shape of the amplitude."""
        return self.jaxpr.out_avals[1].shape

    @property
    def value_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The axes of the amplitude that belong to a target, and those that belong to a source."""
        split = len(self.channels) - self.kernel.contract
        return self.channels[:split], self.channels[split:]

    @property
    def dtype(self) -> np.dtype:
        return self.jaxpr.in_avals[0].dtype

    @property
    def sizes(self) -> list[int]:
        """Of the parts of `theta`."""
        avals = filter(is_inexact, self.jaxpr.in_avals[2:])
        return [a.size for a in avals for _ in range(1 + (a.dtype.kind == "c"))]

    def takes(self, *values: PyTree) -> bool:
        """Whether the inputs hold these values, but for rounding."""
        given = zip(jax.tree.leaves(values), self.jaxpr.in_avals[2:], strict=True)
        return all(_rank(v.dtype) <= _rank(aval.dtype) for v, aval in given)

    def inputs(self, *values: PyTree, xp: Any = jnp) -> tuple[Float[Array, " p"], list[Array]]:
        """`theta` and `fixed`, from the parameters and the captured values."""
        given = zip(jax.tree.leaves(values), self.jaxpr.in_avals[2:], strict=True)
        leaves = [v if v.dtype == aval.dtype else v.astype(aval.dtype) for v, aval in given]
        pieces = [xp.zeros(0, self.dtype)]
        for leaf in filter(is_inexact, leaves):
            halves = (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,)
            pieces += [half.ravel().astype(self.dtype) for half in halves]
        return xp.concatenate(pieces), [leaf for leaf in leaves if not is_inexact(leaf)]

    @functools.cached_property
    def differentiable(self) -> bool:
        """Whether JAX has a forward derivative for the kernel. It has none for a callback."""
        try:
            self.program((Along.EVERYTHING_TWICE,))
        except NO_DERIVATIVE:
            return False
        return True

    def program(
        self, slopes: tuple[Slope, ...] = (), linear: int | None = None, has_turn: bool = False
    ) -> Program:
        """The kernel differentiated along each of `slopes`, as a function of a pair of points.

        It takes `(theta, fixed, tangents)`, with a tangent for each slope that needs one.
        `linear` marks the tangent whose cotangent will be wanted. With `has_turn`, `fixed` ends
        with a slope of the phase for each entry of `theta`, which the derivatives leave out.
        """
        key = slopes, linear, has_turn
        if key not in self.derived:
            entry: Callable = self.entry
            for slope in slopes:
                entry = functools.partial(differentiate_entry, entry, slope, has_turn)

            def vector(size: int) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct((size,), self.dtype)

            p, everything = sum(self.sizes), sum(self.sizes) + sum(self.kernel.dims) + 1
            tangents = [
                vector(p if slope is Along.PARAMS else everything)
                for slope in slopes
                if isinstance(slope, Along) and slope.takes_tangent
            ]
            avals = self.jaxpr.in_avals[2:]
            fixed = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals if not is_inexact(a)]
            inputs = vector(p), fixed + [vector(p)] * has_turn, tangents
            with jax.enable_x64(self.dtype == np.float64):
                self.derived[key] = Program(entry, self.kernel.dims, inputs, linear)
        return self.derived[key]

    def leaves(self, theta: Array, fixed: list) -> list[Array]:
        """The inverse of `inputs`."""
        inputs, others, at = [], iter(fixed), 0
        for aval in self.jaxpr.in_avals[2:]:
            if not is_inexact(aval):
                inputs.append(next(others))
                continue
            value, at = theta[at : at + aval.size], at + aval.size
            if aval.dtype.kind == "c":
                value, at = jax.lax.complex(value, theta[at : at + aval.size]), at + aval.size
            inputs.append(value.reshape(aval.shape).astype(aval.dtype))
        return inputs

    def entry(self, x: list, y: list, theta: Array, fixed: list, tangents: list) -> Entry:
        inputs = self.leaves(theta, fixed)
        points = map(components, (x, y), self.kernel.point_shapes)
        phase, amplitude = map(parts, unrolled(self.jaxpr, [*points, *inputs], final=False))
        apart: Any = True
        if self.kernel.skip_coincident:
            apart = functools.reduce(
                jnp.logical_or, [a - b != 0 for a, b in zip(x, y, strict=True)]
            )
        is_complex = self.jaxpr.out_avals[1].dtype.kind == "c"
        real = [jnp.real(a) for a in amplitude.flat]
        imag = [jnp.imag(a) for a in amplitude.flat] if is_complex else []
        return Entry(phase.item(), real, imag, apart)


def _rank(dtype: np.dtype) -> int:
    kinds = jnp.number, jnp.inexact, jnp.complexfloating
    return sum(jnp.issubdtype(dtype, kind) for kind in kinds)


def is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)
