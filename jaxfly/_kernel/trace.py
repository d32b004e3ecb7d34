"""From the user's functions and parameters to a `Formula`."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jaxtyping import Array, PyTree

from .._base.checks import is_traced
from .._base.dtypes import real_dtype
from .._base.modes import own_rules
from .._base.sealed import Constant
from .kernel import Formula, Kernel, is_inexact
from .lift import Lift, lifted
from .unroll import unrolled


@dataclasses.dataclass(frozen=True)
class Traced:
    """The kernel as the user wrote it, for parameters of the shapes and types of `like`.

    With x64 off it is traced in float64 too, at the same moment, since a global may change.
    """

    formula: Formula
    like: PyTree = dataclasses.field(compare=False)
    in_float64: "Traced | None" = dataclasses.field(default=None, compare=False)
    insists_on_float32: bool = False

    def __reduce__(self) -> tuple:
        return retraced, (self.formula.kernel, self.like, self.formula.dtype)

    @functools.cached_property
    def lift(self) -> Lift:
        with jax.enable_x64(self.formula.dtype == np.float64), own_rules():
            return lifted(self.formula)

    @property
    def wide(self) -> "Traced":
        """The same in float64. If the kernel insists on float32, only its ends are widened."""
        return self.in_float64 or self

    @property
    def can_widen(self) -> bool:
        """Whether `wide` computes in float64, and can do so on the device in use."""
        if self.in_float64 is None:
            return True
        if jax.default_backend() == "tpu":
            return not self.insists_on_float32 and "c128" not in str(self.wide.formula.jaxpr)
        return not self.insists_on_float32 and jax.default_backend() in ("cpu", "gpu")


def _add_float64(narrow: Formula, like: PyTree) -> Traced:
    wide_like = jax.tree.map(_widen_type, like)
    wide = None
    with contextlib.suppress(Exception):  # whatever the user's code raises
        wide = retraced(narrow.kernel, wide_like, np.dtype(float))
    if wide and len(wide.formula.jaxpr.in_avals) == len(narrow.jaxpr.in_avals):
        insists = _rounds(wide.formula.jaxpr.jaxpr)
    else:
        wide, insists = Traced(_widen_ends(narrow), wide_like), True
    # Constants that float32 cannot tell apart must still make two kernels.
    digest = narrow.digest + wide.formula.digest
    return Traced(dataclasses.replace(narrow, digest=digest), like, wide, insists)


def _widen_type(value: Any) -> jax.ShapeDtypeStruct:
    dtype = np.result_type(value.dtype, float) if is_inexact(value) else value.dtype
    return jax.ShapeDtypeStruct(value.shape, dtype)


def _widen_ends(narrow: Formula) -> Formula:
    """A kernel that takes and returns float64, and computes in float32."""
    closed = narrow.jaxpr

    def cast(*args: Array) -> list[Array]:
        pairs = zip(args, closed.in_avals, strict=True)
        inputs = [v.astype(aval.dtype) if is_inexact(v) else v for v, aval in pairs]
        return [v.astype(_widen_type(v).dtype) for v in unrolled(closed, inputs, final=False)]

    with jax.enable_x64(True), own_rules():
        jaxpr = jax.make_jaxpr(cast)(*map(_widen_type, closed.in_avals))
    return Formula(narrow.kernel, narrow.digest + b"wide", jaxpr)


def _rounds(jaxpr: Jaxpr) -> bool:
    """Whether a kernel in float64 casts a value to float32 on the way."""

    def narrows(eqn: Any) -> bool:
        if eqn.primitive.name != "convert_element_type" or eqn.invars[0].aval.weak_type:
            return False
        return (eqn.invars[0].aval.dtype, eqn.params["new_dtype"]) == (np.float64, np.float32)

    return any(narrows(v) or any(map(_rounds, jaxprs_in_params(v.params))) for v in jaxpr.eqns)


def retraced(kernel: Kernel, like: PyTree, dtype: np.dtype) -> Traced:
    with jax.enable_x64(dtype == np.float64):
        return trace(kernel, like)[0]


def with_constants(kernel: Kernel, params: PyTree) -> PyTree:
    """`params`, with a `Constant` for each integer that the kernel needs to know to be traced."""
    leaves, tree = jax.tree.flatten(params)
    single = [i for i, v in enumerate(leaves) if _kind(v) in "biu" and not (v.ndim or is_traced(v))]

    def fixed(which: list[int]) -> PyTree:
        return jax.tree.unflatten(
            tree, [Constant(v.item()) if i in which else v for i, v in enumerate(leaves)]
        )

    if not single or _traces(kernel, params) or not _traces(kernel, fixed(single)):
        return params
    for i in list(single):
        if _traces(kernel, fixed([j for j in single if j != i])):
            single.remove(i)
    return fixed(single)


@own_rules()
def trace(kernel: Kernel, params: PyTree) -> tuple[Traced, list[Array]]:
    """The kernel for parameters like these, and the values that it captured."""
    like = _shapes(params)
    shapes = _as_real(kernel, like)
    try:
        closed = _jaxpr(kernel, shapes)
    except TypeError as error:
        for path, leaf in jax.tree.leaves_with_path(like, lambda v: isinstance(v, Constant)):
            if isinstance(leaf, Constant) and isinstance(leaf.value, str):
                raise TypeError(
                    f"The kernel failed ({error}), and `params{jax.tree_util.keystr(path)}` is "
                    f"{leaf.value!r:.60}. What it computes with must hold numbers only."
                ) from error
        raise
    captured: list[Any] = [c for c in closed.consts if isinstance(c, jax.core.Tracer)]
    inner = closed

    def explicit(x: Array, y: Array, leaves: list, captured: list) -> list:
        given = iter(captured)
        consts = [next(given) if isinstance(c, jax.core.Tracer) else c for c in inner.consts]
        return unrolled(ClosedJaxpr(inner.jaxpr, consts), [x, y, *leaves], final=False)

    # This also inlines jitted helpers, which brings the arrays that they read to the top.
    closed = jax.make_jaxpr(explicit)(*_points(kernel), jax.tree.leaves(shapes), _shapes(captured))
    # The user may change a NumPy array later.
    consts = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    digest = hashlib.sha256(str(closed).encode())
    for const in [*consts, *_inner_constants(closed.jaxpr)]:
        is_key = jnp.issubdtype(jax.typeof(const).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(const) if is_key else const).tobytes())
    formula = Formula(kernel, digest.digest(), ClosedJaxpr(closed.jaxpr, consts))
    if formula.dtype == np.float64:
        return Traced(formula, like), captured
    return _add_float64(formula, like), captured


def _as_real(kernel: Kernel, like: PyTree) -> PyTree:
    """A parameter typed as `0` is meant to be real, unless the kernel needs an integer there."""
    leaves, tree = jax.tree.flatten(like)
    whole = [i for i, v in enumerate(leaves) if _kind(v) == "i"]
    if not whole or not _traces(kernel, like) or _has_whole_powers(_jaxpr(kernel, like).jaxpr):
        return like
    for i in whole:
        tried = [*leaves[:i], jax.ShapeDtypeStruct(leaves[i].shape, real_dtype()), *leaves[i + 1 :]]
        leaves = tried if _traces(kernel, jax.tree.unflatten(tree, tried)) else leaves
    return jax.tree.unflatten(tree, leaves)


def _has_whole_powers(jaxpr: Jaxpr) -> bool:
    """A negative number has whole powers, but no derivative in the exponent."""
    return any(
        (eqn.primitive.name == "pow" and _kind(eqn.invars[1].aval) == "i")
        or any(map(_has_whole_powers, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _inner_constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """The text of a jaxpr leaves these out, or may shorten them."""
    yield from (v.val for v in jaxpr.outvars if isinstance(v, Literal))
    for eqn in jaxpr.eqns:
        yield from (v.val for v in eqn.invars if isinstance(v, Literal))
        for value in jax.tree.leaves(eqn.params):
            yield from value.consts if isinstance(value, ClosedJaxpr) else ()
        for inner in jaxprs_in_params(eqn.params):
            yield from _inner_constants(inner)


def _jaxpr(kernel: Kernel, params: PyTree) -> ClosedJaxpr:
    fresh: Callable = lambda *args: kernel(*args)  # noqa: E731  JAX would reuse an earlier trace
    with jax.default_matmul_precision("highest"):  # or GPUs and TPUs would round float32
        return jax.make_jaxpr(fresh)(*_points(kernel), _shapes(params))


def _traces(kernel: Kernel, params: PyTree) -> bool:
    try:
        with own_rules():
            _jaxpr(kernel, params)
    except Exception:  # whatever the user's code raises; the final trace reports it
        return False
    return True


def _kind(value: Any) -> str:
    return getattr(value.dtype, "kind", "?")  # random keys have none


def _points(kernel: Kernel) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, real_dtype()) for shape in kernel.point_shapes]


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), tree)
