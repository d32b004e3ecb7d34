"""The functions that make operators."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PyTree

from .._base import checks
from .._base.dtypes import real_dtype
from .._base.info import warn
from .._base.modes import planning
from .._kernel.kernel import Kernel
from .._kernel.lift import unlifted
from .._measure.sampler import Sampler
from .._plan.options import METHODS, Options
from .algebra import MEMORY_LIMIT
from .direct import choose_direct_precision
from .finite import find_coincidences
from .kernel_sum import direct_sum
from .matrix import Matrix, View
from .operator import GridShape, Operator
from .planning import plan_sum
from .record import record_planned

# The least `tol` for data in float32, whose rounding alone gives a fifth of it.
SINGLE_TOL = 2e-7


def butterfly(
    phase: Callable | None,
    x: ArrayLike,
    y: ArrayLike,
    params: PyTree = None,
    *,
    amplitude: Callable | None = None,
    contract: int = 0,
    tol: float = 1e-6,
    degree: int | None = None,
    valid_for: Sequence[PyTree] = (),
    skip_coincident: bool = False,
    eta: float | None = None,
    depth: int | None = None,
    memory_limit: float = MEMORY_LIMIT,
    dtype: DTypeLike | None = None,
    columns: int = 1,
    method: str = "auto",
    progress: bool = True,
) -> Operator:
    """Plans `u[i] = sum_j amplitude(x[i], y[j]) * exp(1j * phase(x[i], y[j])) * f[j]`.

    Planning runs once, on the host. It measures the kernel, so singularities and kinks need no
    hint, and it sums directly wherever that is cheaper.

    Args:
        phase: A JAX function of one target and one source that returns radians:
            `phase(x, y, params)`, or `phase(x, y)` if `params` is `None`. An imaginary part is
            decay. With `None`, the kernel is its amplitude alone.
        x: Targets, `(M, dx)`; or `(M,)`, and the functions get scalars; or a grid `(..., dx)`,
            whose shape the results then have.
        y: Sources, likewise. `f` has the shape of their grid, or is flat.
        params: Any pytree. Results are differentiable in its numbers and arrays.
        amplitude: Like `phase`. If it returns an array, that shape follows
            the target axis in the result.
        contract: The number of trailing axes of the amplitude to sum against the axes of `f` that
            follow the sources. A `(3, 3)` amplitude with `contract=1` maps `(N, 3)` to `(M, 3)`.
        tol: Bound on the relative l2 error for a random `f`, and likewise for the adjoint.
        degree: Use tensor Chebyshev interpolation of this degree on both sides of every
            admissible block, in place of `tol`.
        valid_for: More values of `params` for which the plan must hold `tol`.
        skip_coincident: Pairs with `x[i] == y[j]` contribute zero.
        eta: For kernels that are singular at `x = y` only: find the blocks by the rule
            `max(diam) <= eta * dist` and the parabolic condition, in place of probing.
        depth: With `degree` or `eta`: how often every axis is halved.
        memory_limit: The most bytes that the plan and its buffers may take.
        dtype: The type of data and results, by default JAX's widest. With `complex128` everything
            is in float64. With `complex64`, phases are computed in float64 where they need it.
        columns: The number of right-hand sides, or the size of a `vmap`, that the plan is to be
            fastest for. Any number works on any plan.
        method: `"auto"` takes a butterfly, an FFT or the direct sum, whichever is quickest on JAX's
            default device. `"butterfly"` takes a butterfly wherever one saves work. `"fft"` needs
            one side on a grid, along which the phase is nearly linear. `op.info.method` tells what
            was taken.
        progress: If planning takes more than 3 seconds, say so in a terminal or in Jupyter.

    Raises:
        MemoryError: If the plan would exceed `memory_limit`.
        ValueError: If `method="fft"` does not suit the points or the kernel.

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
    options = check_options(
        tol, degree, eta, depth, memory_limit, dtype, progress, columns=columns, method=method
    )
    with planning():
        kernel, points, grids = _kernel(
            phase, amplitude, contract, x, y, skip_coincident, eta is not None
        )
        if eta is not None and kernel.dims[0] != kernel.dims[1]:
            raise ValueError(
                f"`eta` needs x and y in one space, but their dimensions are {kernel.dims}."
            )
        matrix = plan_sum(kernel, points, [params, *valid_for], options)
    return operator_of(matrix, options, grids)


def direct(
    phase: Callable | None,
    x: ArrayLike,
    y: ArrayLike,
    params: PyTree = None,
    *,
    amplitude: Callable | None = None,
    contract: int = 0,
    skip_coincident: bool = False,
    dtype: DTypeLike | None = None,
) -> Operator:
    """The exact sum as an `Operator`, in linear memory. Arguments are those of `butterfly`.

    It needs no plan, so it can be made under `jit`, `grad` and `vmap`. With x64 off it holds a
    relative error of 1e-5 at any values, and computes in float64 where float32 would not.

    Example:
        >>> op = jaxfly.direct(lambda x, y: jnp.pi * x * y, [0, 1], [0, 1])
        >>> np.asarray(op @ np.array([1.0, 2.0])).real.round(5).tolist()
        [3.0, -1.0]
    """
    precision = checks.precision(dtype)
    kernel, points, grids = _kernel(phase, amplitude, contract, x, y, skip_coincident)
    matrix = direct_sum(kernel, points, params)
    if checks.is_traced((points, params, matrix.captured)):
        matrix = choose_direct_precision(matrix)
        return Operator(matrix, record_planned(matrix), View(), grids, precision)
    with planning():
        if checks.is_traced(matrix):  # concrete values inside `jit`
            matrix = direct_sum(kernel, points, params)
        if not skip_coincident:
            lift = unlifted(matrix.traced.wide.formula)
            own, inputs = matrix.lifted(lift)
            find_coincidences(Sampler(lift.formula), inputs, own)
        matrix = choose_direct_precision(matrix)
        return Operator(matrix, record_planned(matrix), View(), grids, precision)


def operator_of(
    matrix: Matrix,
    options: Options | None = None,
    grids: tuple[GridShape, GridShape] = (None, None),
    view: View | None = None,
) -> Operator:
    """For a matrix that has just been planned."""
    precision = options.precision if options else None
    limit = options.memory_limit if options else MEMORY_LIMIT
    with planning():
        return Operator(matrix, record_planned(matrix), view or View(), grids, precision, limit)


def helmholtz(
    x: ArrayLike, y: ArrayLike, kappa: ArrayLike, *, tol: float = 1e-6, **options: Any
) -> Operator:
    """The kernel `exp(1j * kappa * r) / (4 * pi * r)` in 3D, with coincident pairs skipped.

    Args:
        x: Targets, `(M, 3)` or a grid `(..., 3)`.
        y: Sources, likewise.
        kappa: The wavenumber, of any sign, real or complex. It is the operator's `params`.
        tol: As in `butterfly`.
        **options: Further keywords of `butterfly`, such as `valid_for` or `dtype`.

    Example:
        >>> op = jaxfly.helmholtz([[0, 0, 0]], [[0, 0, 0], [0, 0, 2]], kappa=0)
        >>> round(float((op @ np.ones(2))[0].real * 8 * np.pi), 5)
        1.0
    """
    checks.concrete(x=x, y=y, kappa=kappa)
    in_space(3, "helmholtz", x=x, y=y)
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


def in_space(dimension: int, constructor: str, **points: ArrayLike) -> None:
    for name, value in points.items():
        if len(shape := checks.points(value, name).shape) < 2 or shape[-1] != dimension:
            raise ValueError(
                f"`{name}` has shape {shape}, but `{constructor}` takes (n, {dimension}), or a "
                f"grid (..., {dimension})."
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


def check_options(
    tol: Any,
    degree: Any = None,
    eta: Any = None,
    depth: Any = None,
    memory_limit: Any = MEMORY_LIMIT,
    dtype: Any = None,
    progress: Any = False,
    real: bool = False,
    columns: Any = 1,
    method: Any = "auto",
) -> Options:
    """A `real` operator may have a real `dtype`."""
    if not (isinstance(method, str) and method in METHODS):
        raise ValueError(f"`method` must be one of {METHODS}, but is {method!r:.80}.")
    if method == "fft" and not (degree is None and eta is None):
        raise ValueError('`degree` and `eta` shape a butterfly. With `method="fft"`, pass `tol`.')
    if depth is not None and degree is None and eta is None:
        raise ValueError(
            f"`depth={depth}` needs `degree` or `eta`; with `tol` alone, leave it out."
        )
    tol, precision = checks.positive(tol, "tol", "1e-6"), checks.precision(dtype, real)
    if tol < SINGLE_TOL and degree is None and precision is not None and precision != real_dtype():
        warn(
            f"tol={tol:.1e} cannot be met with `dtype={np.dtype(dtype).name}`, which rounds the "
            f"data, so the plan holds {SINGLE_TOL:.0e}. Leave `dtype` out, or raise `tol`."
        )
        tol = SINGLE_TOL
    return Options(
        tol=tol,
        degree=checks.count(degree, "degree"),
        eta=None if eta is None else checks.positive(eta, "eta", "1.0"),
        depth=checks.count(depth, "depth"),
        memory_limit=checks.positive(memory_limit, "memory_limit", "8e9"),
        x64=real_dtype().itemsize == 8,
        precision=precision,
        columns=checks.columns(columns),
        method=method,
        progress=bool(progress),
    )


def _kernel(
    phase: Callable | None,
    amplitude: Callable | None,
    contract: Any,
    x: Any,
    y: Any,
    skip_coincident: bool,
    geometric: bool = False,
) -> tuple[Kernel, Any, tuple[GridShape, GridShape]]:
    if phase is None and amplitude is None:
        raise TypeError(
            "`phase` is None, so the kernel is its `amplitude` alone. Pass that function."
        )
    for name, function in (("phase", phase), ("amplitude", amplitude)):
        if function is not None and not callable(function):
            raise TypeError(f"`{name}` must be a function of two points, but is {function!r:.80}.")
    x, y = checks.points(x, "x"), checks.points(y, "y")
    grids, (x, y) = (checks.grid_of(x), checks.grid_of(y)), map(checks.listed, (x, y))
    shapes, contract = (x.shape[1:], y.shape[1:]), checks.count(contract, "contract") or 0
    kernel = Kernel(
        phase, amplitude, shapes, bool(skip_coincident), geometric=geometric, contract=contract
    )
    if skip_coincident and kernel.dims[0] != kernel.dims[1]:
        raise ValueError(
            f"`skip_coincident` needs x and y in one space, but their dimensions are {kernel.dims}."
        )
    return kernel, tuple(p.reshape(len(p), math.prod(p.shape[1:])) for p in (x, y)), grids
