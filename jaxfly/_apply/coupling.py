"""Couplings and the near field: `out[m] = sum_n K(site_m, site_n) in[n]` on every tile.

Only this stage sees the amplitude, and only this stage is differentiated. The phases in leaves
and transfers merely demodulate, so a derivative of the kernel can use the same ones.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, PyTree

from .._kernel.program import Features, Mode
from .layout import UNROLL, Coupling, Port, padded
from .tiles import Context, add, each, live, multiply_add, read

# Up to this many channels are picked by comparisons, which vectorise where stacking does not.
FEW_CHANNELS = 8


def couple(
    context: Context,
    side: int,
    stage: Coupling,
    source: Complex[Array, "cols n"],
    target: Complex[Array, "cols2 m"],
    channels: int,
) -> Complex[Array, "cols2 m"]:
    """Adds to `target`, a buffer of `side`. Buffers of side 0 have a column for each channel."""
    stage = _widened(stage, side)
    width, inner = stage.ports[side].width, stage.ports[1 - side].width
    cols = (target if side else source).shape[0]

    def step(target: Array, tiles: Coupling) -> Array:
        to, of = tiles.ports[side], tiles.ports[1 - side]
        n = to.at.shape[0]
        own, other = _features(context, side, to, of)
        g = _incoming(context, 1 - side, of, other, source).reshape(-1, cols, n, inner)

        def block(own: Features, other: Features, k: int) -> tuple[Array, Array]:
            """Entries (k, channels, tiles, width) for features `other` of shape (tiles, k)."""
            features = (
                each(own, lambda v: v[None, None]),
                each(other, lambda v: jnp.swapaxes(v, 0, 1)[:, None, :, None]),
            )
            return _entries(context, stage, (k, 1, n, width), features)

        def accumulate(total: Array, other: Features, g: Array) -> Array:
            if cols == 1:
                single = (block(own, _slot(other, k), 1) for k in range(UNROLL))
                entries = [(a[0], b[0]) for a, b in single]
            else:  # columns share the exponentials
                z = context.isolated(lambda a, b: lax.complex(*block(a, b, UNROLL)), own, other)
                entries = list(zip(z.real, z.imag, strict=True))
            terms = [
                (a[:, None], b[:, None], g[..., k, None].real, g[..., k, None].imag)
                for k, (a, b) in enumerate(entries)
            ]
            return multiply_add(terms, total)

        if context.cpu:
            zero = jnp.zeros((channels, cols, n, width), g.dtype)
            u = _fold(context, accumulate, zero, of, other, g)
        else:
            g = jnp.broadcast_to(g, (channels, *g.shape[1:]))
            z = lax.complex(*block(own, other, inner))
            u = jnp.einsum("kctw,crtk->crtw", z, g, precision="highest")
        u = sum(u[1:], u[0]) if side else u.reshape(-1, n, width)
        return add(target, to.at, _demodulated(context, side, to, own, u))

    size = width * channels * cols if context.cpu else width * channels * max(inner, cols)
    return context.loop(step, target, stage, max(size, inner // 2) // 2)


def couple_gradient(
    context: Context,
    side: int,
    stage: Coupling,
    buffers: tuple[Complex[Array, "channels m"], Complex[Array, "1 n"]],
    cotangents: tuple[Features, Features],
) -> tuple[Features, Features]:
    """Adds the gradient of `Re(g^T K f)` to `cotangents`, for the `buffers` of `g` and `f`.

    The cotangents belong to features that `K` is linear in: some of `side`, and some shared by
    all pairs. Their number depends on the formula, not on the number of parameters.
    """
    stage = _widened(stage, side)
    width = stage.ports[side].width

    def step(cotangents: tuple, tiles: Coupling) -> tuple:
        to, of = tiles.ports[side], tiles.ports[1 - side]
        own, other = _features(context, side, to, of)
        mine = _incoming(context, side, to, own, buffers[side])[:, None]
        theirs = _incoming(context, 1 - side, of, other, buffers[1 - side])
        shared = context.shared
        fixed = each(own, lambda v: v[None]) | each(shared, lambda v: v[None, None, None])

        def densities(keys: list[int], other: Features, g: Array) -> list[Array]:
            """What each pair adds to these cotangents, for `other` of shape (tiles, k)."""
            shape = (g.shape[-1], len(to.at), width)
            every = fixed | each(other, lambda v: jnp.swapaxes(v, 0, 1)[:, :, None])
            g = jnp.swapaxes(g, 1, 2)[..., None]
            gf = multiply_add([(mine.real, mine.imag, g.real, g.imag)])

            def form(linear: Features) -> tuple[Array, Array]:
                e = context.program.pairs(
                    shape, [every | linear], {}, _mode(context, stage), context.cpu
                )
                w = multiply_add([(*context.cis(e.phase[None]), gf.real, gf.imag)])
                total = sum(a * v.real for a, v in zip(e.real, w, strict=True))
                total -= sum(a * v.imag for a, v in zip(e.imag, w, strict=True))
                return jnp.sum(total), e.apart

            linear = {k: jnp.broadcast_to(every[k], (*shape, *every[k].shape[3:])) for k in keys}
            out, apart = jax.grad(form, has_aux=True)(linear)
            return [_masked(apart, out[k]) if stage.is_near else out[k] for k in keys]

        def summed(keys: list[int]) -> Features:
            """One loop has one output, so two real sums share a complex accumulator."""
            term = jax.jit(functools.partial(densities, keys))  # traced once for all slots

            def accumulate(total: Array, other: Features, g: Array) -> Array:
                sums = [total.real, total.imag] if len(keys) == 2 else [total]
                for k in range(UNROLL):
                    terms = term(_slot(other, k), g[..., k : k + 1])
                    sums = [a + b[0] for a, b in zip(sums, terms, strict=True)]
                return lax.complex(*sums) if len(keys) == 2 else sums[0]

            like = fixed[keys[0]]
            dtype = jnp.result_type(like, 1j) if len(keys) == 2 else like.dtype
            zero = jnp.zeros((len(to.at), width, *like.shape[3:]), dtype)
            z = _fold(context, accumulate, zero, of, other, theirs)
            return dict(zip(keys, [z.real, z.imag] if len(keys) == 2 else [z], strict=True))

        keys = [*cotangents[0], *cotangents[1]]
        if context.cpu:
            plain = [k for k in keys if fixed[k].ndim == 3 and not jnp.iscomplexobj(fixed[k])]
            groups = [plain[i : i + 2] for i in range(0, len(plain), 2)]
            groups += [[k] for k in keys if k not in plain]
            sums = {k: v for group in groups for k, v in summed(group).items()}
        else:
            sums = {k: v.sum(0) for k, v in zip(keys, densities(keys, other, theirs), strict=True)}
        sums = each(sums, lambda v: _masked(live(to), v))
        return (
            {k: _add_windows(v, to.site, sums[k]) for k, v in cotangents[0].items()},
            {k: v + sums[k].sum((0, 1)) for k, v in cotangents[1].items()},
        )

    inner = stage.ports[1 - side].width
    size = max(width, inner // 2) if context.cpu else width * inner * len(buffers[0])
    return context.loop(step, cotangents, stage, size)


def _widened(stage: Coupling, side: int) -> Coupling:
    """The side that vector loops run along must fill whole vectors."""
    ports = list(stage.ports)
    ports[side] = dataclasses.replace(ports[side], width=padded(ports[side].width))
    return Coupling((ports[0], ports[1]))


def _features(context: Context, side: int, to: Port, of: Port) -> tuple[Features, Features]:
    """Each `(tiles, width)`. Padding that is summed over repeats a point, where all is finite."""
    own = context.on_windows(side, to.site, to.width, phase_only=False)
    other = context.on_windows(1 - side, of.site, of.width, phase_only=False)
    return own, other if of.buffer else each(other, lambda v: _masked(live(of), v, v[:, :1]))


def _masked(keep: Array, values: Array, otherwise: Any = 0) -> Array:
    return jnp.where(jnp.expand_dims(keep, range(keep.ndim, values.ndim)), values, otherwise)


def _fold(
    context: Context,
    accumulate: Callable,
    total: PyTree,
    port: Port,
    other: Features,
    g: Complex[Array, "... tiles inner"],
) -> PyTree:
    """Applies `accumulate(total, other, g)` to `UNROLL` slots of each window at a time."""
    if g.shape[-1] == UNROLL:  # XLA would inline the loop and fuse the gathers in
        return context.isolated(accumulate, total, other, g)

    def body(k: Array, total: PyTree) -> PyTree:
        def some(v: Array, axis: int = 1) -> Array:
            return lax.dynamic_slice_in_dim(
                v, k * UNROLL, UNROLL, axis, allow_negative_indices=False
            )

        return accumulate(total, each(other, some), some(g, g.ndim - 1))

    # Tiles are sorted by their counts, so few steps have much padding to go through.
    return lax.fori_loop(0, (port.count.max() + (UNROLL - 1)) // UNROLL, body, total)


def _slot(features: Features, k: int) -> Features:
    return each(features, lambda v: v[:, k : k + 1])


def _add_windows(array: Array, start: Array, values: Array) -> Array:
    dims = lax.ScatterDimensionNumbers(tuple(range(1, values.ndim)), (), (0,))
    return lax.scatter_add(array, start[:, None], values.astype(array.dtype), dims, mode="clip")


def _mode(context: Context, stage: Coupling) -> Mode:
    return context.plan.mode if stage.is_near else context.plan.far_mode


def _incoming(context: Context, side: int, port: Port, features: Features, buffer: Array) -> Array:
    return _demodulated(context, side, port, features, read(buffer, port.at, port.width))


def _demodulated(
    context: Context, side: int, port: Port, features: Features, u: Complex[Array, "cols tiles w"]
) -> Complex[Array, "cols tiles w"]:
    """`u exp(-i phase(site, direction))`, and zero in the padding."""

    def turn(u: Array, own: Features, other: Features) -> Array:
        c, s = context.cis(context.phase(u.shape[1:], own, other)[None])
        return multiply_add([(c, -s, u.real, u.imag)])

    if port.direction is not None:
        other = each(context.on_directions(side, port.direction), lambda v: v[:, None])
        u = context.isolated(turn, u, context.program.for_phase(features), other)
    return jnp.where(live(port)[None], u, 0)


def _entries(
    context: Context, stage: Coupling, shape: tuple[int, ...], features: tuple
) -> tuple[Array, Array]:
    """Real and imaginary parts of the kernel, with the channels on axis 1."""
    entry = context.program.pairs(
        shape, features, context.shared, _mode(context, stage), context.cpu
    )

    def along_channels(values: list) -> Any:
        if len(values) > FEW_CHANNELS:
            out = jnp.concatenate(values, 1)
        else:
            out, channel = values[0], jnp.arange(len(values)).reshape(1, -1, 1, 1)
            for c, value in enumerate(values[1:], 1):
                out = jnp.where(channel == c, value, out)
        out = out.astype(context.dtype)
        # Interpolated blocks hold no coincident points, and their nodes must not be skipped.
        return jnp.where(entry.apart, out, 0) if stage.is_near else out

    c, s = context.cis(entry.phase)
    if stage.is_near:
        c, s = jnp.where(entry.apart, c, 0), jnp.where(entry.apart, s, 0)
    a = along_channels(entry.real)
    if not entry.imag:
        return a * c, a * s
    b = along_channels(entry.imag)
    return a * c - b * s, a * s + b * c
