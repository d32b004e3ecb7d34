"""The check inside a JAX program. It is a constant to differentiation, but a derivative of it
also tries that derivative of the kernel.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from .. import _tunables as tune
from .._apply.platform import Platform, register
from .._base.primitives import (
    Batch,
    alike_varying,
    batch_axes,
    bind_batched,
    lowered,
    one_by_one,
    result_like,
    unbatched,
)
from .._base.programs import compiled
from .._base.sealed import opened
from .._kernel.kernel import EVERYTHING
from .._kernel.lift import Given, Lift
from .._kernel.program import Mode
from .check import Check, Drift, Outliers, drift_of, estimate
from .sampler import Arguments, OnLines


@dataclasses.dataclass(frozen=True)
class _Form:
    """`mode` rounds the phases as the plan does. Derivatives up to `order` are tried too."""

    lift: Lift
    mode: Mode
    dtype: np.dtype
    order: int = 0

    @property
    def wide(self) -> bool:
        return self.lift.formula.dtype != self.dtype


drift_p = Primitive("jaxfly_check")
drift_p.multiple_results = True


def drift(lift: Lift, mode: Mode, dtype: np.dtype, check: Check, given: Given) -> Drift:
    leaves, tree = jax.tree.flatten((check, given))
    planned, added, limit, *outliers = drift_p.bind(
        *alike_varying(leaves), form=_Form(lift, mode, dtype), tree=tree, batch=()
    )
    return Drift(planned, added, limit, (Outliers(*outliers[:2]), Outliers(*outliers[2:])))


@compiled(3, inline=True)
def _compute(platform: Platform, form: _Form, tree: PyTreeDef, leaves: Sequence[Array]) -> list:
    # If a jitted function closes over the arguments, XLA would fold them, very slowly.
    check, given = jax.tree.unflatten(tree, lax.optimization_barrier(leaves))
    points, (theta, fixed) = form.lift.of(given)

    def arguments() -> Arguments:
        tangent, mix = (v.astype(theta.dtype) for v in opened((check.tangent, check.mix)))
        size = len(theta) + sum(check.dims) + 1  # it changes if a parameter has become complex
        return Arguments(
            theta, fixed, tangent if len(tangent) == size else jnp.zeros(size, theta.dtype), mix
        )

    def evaluate(find: Callable[[], tuple[list, Array]]) -> list[tuple[Array, Array]]:
        # A tangent makes a derivative about a quarter of the values.
        weights = {(EVERYTHING,) * k: 4**k / tune.DERIVATIVES[k] for k in range(form.order + 1)}

        def parts(lines: list, t: Array) -> tuple[Array, Array]:
            on = OnLines(form.lift.formula, arguments(), lines, t, platform.cpu)
            return on.demodulated(platform, weights, form.mode)

        if not platform.cpu:  # a TPU has no complex128, and takes a minute to compile it all fused
            return [lax.optimization_barrier(parts(*lax.optimization_barrier(find())))]
        z = platform.isolated(lambda: lax.complex(*parts(*find())))
        return [(z.real, z.imag)]

    found = estimate(
        jnp, check, [p[:n] for p, n in zip(points, check.shape, strict=True)], evaluate
    )
    out = jax.tree.leaves(
        drift_of(jnp, check, found, found.norms[0] / jnp.hypot(*arguments().mix[:, 0]), form.order)
    )
    return [v if v.dtype.kind == "i" else v.astype(form.dtype) for v in out]


def _lowering(
    platform: Platform, ctx: Any, *args: Any, form: _Form, tree: PyTreeDef, batch: Batch
) -> Any:
    each = functools.partial(one_by_one, functools.partial(_compute, platform, form, tree), batch)
    return lowered(each, ctx, args, batch_axes(batch), wide=form.wide)


@drift_p.def_abstract_eval
def _abstract(*avals: Any, form: _Form, tree: PyTreeDef, batch: Batch) -> list:
    check: Check = jax.tree.unflatten(tree, unbatched(avals, batch))[0]
    shapes: list = [((), form.dtype)] * 3
    for count in check.outliers:
        shapes += [((count,), np.dtype(np.int32)), ((count,), form.dtype)]
    return [result_like(avals, shape, dtype, batch) for shape, dtype in shapes]


def _jvp(primals: Any, _: Any, *, form: _Form, **params: Any) -> tuple[list, list]:
    if form.lift.formula.differentiable:
        form = dataclasses.replace(form, order=min(form.order + 1, len(tune.DERIVATIVES) - 1))
    out = drift_p.bind(*primals, form=form, **params)
    return out, [ad.Zero(jax.typeof(v).to_tangent_aval()) for v in out]


def _batch(leaves: Any, axes: Any, **params: Any) -> tuple[list, list]:
    return bind_batched(drift_p, leaves, axes, **params), [0] * 7


register(drift_p, _lowering, xla_backend_optimization_level=1)
ad.primitive_jvps[drift_p] = _jvp
batching.primitive_batchers[drift_p] = _batch
