"""The functions that make Galerkin operators."""

from collections.abc import Sequence

from jax.typing import ArrayLike, DTypeLike

from .._toolkit import MEMORY_LIMIT, Operator, operator_of
from ._green import DOUBLE, SINGLE
from ._layers import layer_options, planned
from ._mesh import Mesh


def single_layer(
    mesh: Mesh,
    kappa: ArrayLike,
    *,
    tol: float | None = None,
    degree: int | None = None,
    depth: int | None = None,
    valid_for: Sequence[ArrayLike] = (),
    memory_limit: float = MEMORY_LIMIT,
    dtype: DTypeLike | None = None,
    columns: int = 1,
    progress: bool = True,
) -> Operator:
    """The integrals of `exp(1j * kappa * r) / (4 * pi * r)` over all pairs of triangles.

    The near field is integrated once and stored. `op.with_params(kappa)` and
    `op.with_points(vertices)` integrate it again, and are differentiable.

    Args:
        mesh: The surface, open or closed.
        kappa: The wavenumber, real or complex, in the inverse of the mesh's unit of length. It is
            the operator's `params`.
        tol: Bound on the relative l2 error of `op @ f` for a random `f`; by default 1e-4.
        degree: Use the scheme of Börm, Börst and Melenk: an octree, `eta = 1`, and Chebyshev
            interpolation of this degree. `tol` then only sets the quadrature, and by default
            follows the degree: 1e-4 up to degree 2, then a tenth for each further one.
        depth: Use that octree with this many levels below the root.
        valid_for: More wavenumbers for which the plan must hold `tol`.
        memory_limit: The most bytes that the plan and the stored near field may take.
        dtype: The type of data and results, as in `butterfly`.
        columns: As in `butterfly`.
        progress: If set-up takes more than 3 seconds, say so in a terminal or in Jupyter.

    Raises:
        MemoryError: If the operator would exceed `memory_limit`.

    Warns:
        AccuracyWarning: If the mesh has fewer than 4 edges to a wavelength, or `tol` is missed.

    Example:
        >>> mesh = jaxfly.bem.sphere(6)
        >>> potential = jaxfly.bem.single_layer(mesh, 0.0) @ np.ones(288) / mesh.areas
        >>> round(float(potential.real.mean()), 1)
        1.0
    """
    options = layer_options(tol, degree, depth, memory_limit, dtype, progress, columns)
    return operator_of(planned(mesh, SINGLE, kappa, valid_for, options), options)


def double_layer(
    mesh: Mesh,
    kappa: ArrayLike,
    *,
    tol: float | None = None,
    degree: int | None = None,
    depth: int | None = None,
    valid_for: Sequence[ArrayLike] = (),
    memory_limit: float = MEMORY_LIMIT,
    dtype: DTypeLike | None = None,
    columns: int = 1,
    progress: bool = True,
) -> Operator:
    """Like `single_layer`, with the kernel's derivative along the normal at the source.

    The jump term, `mesh.areas / 2` on the diagonal, is not included. The transpose is the
    adjoint double layer.

    Raises:
        ValueError: If the normals of neighbouring triangles point to opposite sides.

    Example:
        >>> mesh = jaxfly.bem.sphere(2)
        >>> potential = jaxfly.bem.double_layer(mesh, 0.0) @ np.ones(32) / mesh.areas
        >>> round(float(potential.real.mean()), 3)
        -0.5
    """
    options = layer_options(tol, degree, depth, memory_limit, dtype, progress, columns)
    return operator_of(planned(mesh, DOUBLE, kappa, valid_for, options), options)
