"""The functions that make operators."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.dtypes import real_dtype
from .._kernel.kernel import Kernel
from .._plan.planner import Settings
from .attempts import MEMORY_LIMIT, coincidences, planned_sum
from .kernel_sum import direct_sum
from .operator import Operator


def butterfly(
    phase: Callable,
    x: ArrayLike,
    y: ArrayLike,
    params: PyTree = None,
    *,
    amplitude: Callable | None = None,
    tol: float = 1e-6,
    degree: int | None = None,
    valid_for: Sequence[PyTree] = (),
    skip_coincident: bool = False,
    eta: float | None = None,
    depth: int | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Operator:
    """Plans `u[i] = sum_j amplitude(x[i], y[j]) * exp(1j * phase(x[i], y[j])) * f[j]`.

    Planning runs once, on the host. It measures the kernel, so singularities and kinks need no
    hint, and it sums directly wherever that is cheaper.

    Args:
        phase: A JAX function of one target and one source that returns real radians:
            `phase(x, y, params)`, or `phase(x, y)` if `params` is `None`.
        x: Targets, `(M, dx)`; or `(M,)`, and the functions get scalars.
        y: Sources, `(N, dy)` or `(N,)`.
        params: Any pytree of numbers and arrays. Results are differentiable in it.
        amplitude: Like `phase`, but real or complex. If it returns an array, that shape follows
            the target axis in the result.
        tol: Bound on the relative l2 error for a random `f`, and likewise for the adjoint.
        degree: Use tensor Chebyshev interpolation of this degree on both sides of every
            admissible block, in place of `tol`.
        valid_for: More values of `params` for which the plan must hold `tol`.
        skip_coincident: Pairs with `x[i] == y[j]` contribute zero.
        eta: For kernels that are singular at `x = y` only: find the blocks by the rule
            `max(diam) <= eta * dist` and the parabolic condition, in place of probing.
        depth: With `degree` or `eta`: how often every axis is halved.
        memory_limit: The most bytes that the plan and its buffers may take.

    Raises:
        MemoryError: If the plan would exceed `memory_limit`.

    Warns:
        AccuracyWarning: If rounding errors exceed `tol`.

    Example:
        >>> x = np.linspace(0, 1, 2000)
        >>> op = jaxfly.butterfly(lambda x, y, k: k * (x - y) ** 2, x, x, 500.0, tol=1e-4)
        >>> (op @ np.ones(2000)).shape
        (2000,)
        >>> bool(op.error() < 1e-4)
        True
    """
    checks.concrete(x=x, y=y, params=params, valid_for=valid_for)
    if isinstance(valid_for, dict) or not hasattr(valid_for, "__iter__"):
        raise TypeError(f"`valid_for` must be a list of values of `params`: `[{valid_for!r}]`.")
    settings = checked_settings(tol, degree, eta, depth, memory_limit)
    # Concrete values may be planned for inside a function that is being traced.
    with jax.core.eval_context():
        kernel, points = _kernel(phase, amplitude, x, y, skip_coincident)
        if eta is not None and kernel.dims[0] != kernel.dims[1]:
            raise ValueError(
                f"`eta` needs x and y in one space, but their dimensions are {kernel.dims}."
            )
        return Operator(planned_sum(kernel, points, [params, *valid_for], settings))


def direct(
    phase: Callable,
    x: ArrayLike,
    y: ArrayLike,
    params: PyTree = None,
    *,
    amplitude: Callable | None = None,
    skip_coincident: bool = False,
) -> Operator:
    """The exact sum as an `Operator`, in linear memory. Arguments are those of `butterfly`.

    It needs no plan, so it can be made under `jit`, `grad` and `vmap`.

    Example:
        >>> op = jaxfly.direct(lambda x, y: jnp.pi * x * y, [0, 1], [0, 1])
        >>> np.asarray(op @ np.array([1.0, 2.0])).real.round(5).tolist()
        [3.0, -1.0]
    """
    kernel, points = _kernel(phase, amplitude, x, y, skip_coincident)
    matrix = direct_sum(kernel, points, params)
    if not (skip_coincident or checks.is_traced((points, params, matrix.captured))):
        with jax.core.eval_context():
            coincidences(kernel, points, checks.params(params, "params"))
    return Operator(matrix)


def helmholtz(
    x: ArrayLike, y: ArrayLike, kappa: ArrayLike, *, tol: float = 1e-6, **options: Any
) -> Operator:
    """The kernel `exp(1j * kappa * r) / (4 * pi * r)` in 3D, with coincident pairs skipped.

    Args:
        x: Targets, `(M, 3)`.
        y: Sources, `(N, 3)`.
        kappa: The wavenumber, of any sign, real or complex. It is the operator's `params`.
        tol: As in `butterfly`.
        **options: `degree`, `valid_for`, `eta`, `depth` or `memory_limit`, as in `butterfly`.

    Example:
        >>> op = jaxfly.helmholtz([[0, 0, 0]], [[0, 0, 0], [0, 0, 2]], kappa=0)
        >>> round(float((op @ np.ones(2))[0].real * 8 * np.pi), 5)
        1.0
    """
    checks.concrete(x=x, y=y, kappa=kappa)
    for name, value in (("x", x), ("y", y)):
        if (shape := checks.points(value, name).shape)[1:] != (3,):
            raise ValueError(f"`{name}` has shape {shape}, but `helmholtz` takes (n, 3).")
    kappa, *others = wavenumbers(kappa, *options.pop("valid_for", ()))
    return butterfly(
        helmholtz_phase,
        x,
        y,
        kappa,
        amplitude=helmholtz_amplitude,
        tol=tol,
        valid_for=others,
        skip_coincident=True,
        **options,
    )


def wavenumbers(*values: Any) -> list:
    """Finite scalars of one type, real or complex."""
    arrays = [checks.numbers(value, "kappa") for value in values]
    for array in arrays:
        if array.ndim:
            raise ValueError(f"`kappa` must be one number, but has shape {array.shape}.")
    return [a.astype(complex if any(map(jnp.iscomplexobj, arrays)) else float) for a in arrays]


def helmholtz_phase(x: Array, y: Array, kappa: Array) -> Array:
    return jnp.real(kappa) * jnp.linalg.norm(x - y)


def helmholtz_amplitude(x: Array, y: Array, kappa: Array) -> Array:
    r = jnp.linalg.norm(x - y)
    decay = jnp.exp(-jnp.imag(kappa) * r) if jnp.iscomplexobj(kappa) else 1.0
    return decay / (4 * jnp.pi) / r


def checked_settings(
    tol: Any,
    degree: Any = None,
    eta: Any = None,
    depth: Any = None,
    memory_limit: Any = MEMORY_LIMIT,
) -> Settings:
    if depth is not None and degree is None and eta is None:
        raise ValueError(
            f"`depth={depth}` needs `degree` or `eta`; with `tol` alone, leave it out."
        )
    return Settings(
        tol=checks.positive(tol, "tol", "1e-6"),
        degree=checks.count(degree, "degree"),
        eta=None if eta is None else checks.positive(eta, "eta", "1.0"),
        depth=checks.count(depth, "depth"),
        memory_limit=checks.positive(memory_limit, "memory_limit", "8e9"),
        x64=real_dtype().itemsize == 8,
    )


def _kernel(
    phase: Callable, amplitude: Callable | None, x: Any, y: Any, skip_coincident: bool
) -> tuple[Kernel, Any]:
    for name, function in (
        ("phase", phase),
        ("amplitude", phase if amplitude is None else amplitude),
    ):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of two points, but is {function!r:.80}.")
    x, y = checks.points(x, "x"), checks.points(y, "y")
    kernel = Kernel(phase, amplitude, (x.shape[1:], y.shape[1:]), bool(skip_coincident))
    if skip_coincident and kernel.dims[0] != kernel.dims[1]:
        raise ValueError(
            f"`skip_coincident` needs x and y in one space, but their dimensions are {kernel.dims}."
        )
    return kernel, tuple(p.reshape(len(p), math.prod(p.shape[1:])) for p in (x, y))
