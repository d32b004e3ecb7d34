"""An operator in the forms that the solvers of lineax and SciPy take."""

import operator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.sparse.linalg
from jaxtyping import Inexact

from .._base import checks
from .algebra import Linear

if TYPE_CHECKING:
    import lineax


def as_lineax(op: Linear, tags: Any = ()) -> "lineax.AbstractLinearOperator":
    """`op` for `lineax.linear_solve`. Solutions are differentiable in its parameters and points.

    Name an iterative solver, because lineax's default forms the dense matrix. Vectors must have
    the type `op.dtype`, so cast a real right-hand side for a complex operator.

    Args:
        op: An operator, or a sum or product of operators. It may be traced.
        tags: What you know of the matrix, such as `lineax.symmetric_tag`.

    Example:
        >>> import lineax
        >>> op = jaxfly.direct(lambda x, y: jnp.pi * x * y, [0, 1], [0, 1])
        >>> u = jnp.array([3, -1], op.dtype)
        >>> f = lineax.linear_solve(jaxfly.as_lineax(op), u, lineax.GMRES(1e-5, 1e-5)).value
        >>> np.round(f.real, 3).tolist()
        [1.0, 2.0]
    """
    _check(op)
    try:
        import lineax
    except ImportError as error:
        raise ImportError('`as_lineax` needs lineax: `pip install "jaxfly[lineax]"`.') from error
    # A Partial keeps the operator's arrays as leaves, so new values compile nothing.
    return lineax.FunctionLinearOperator(
        jax.tree_util.Partial(operator.matmul, op),
        jax.ShapeDtypeStruct(op._spaces[1].shape, op.dtype),
        tags,
        closure_convert=False,
    )


def as_scipy(op: Linear) -> scipy.sparse.linalg.LinearOperator:
    """`op` for `scipy.sparse.linalg`, and for PyLops through `pylops.aslinearoperator`.

    Grids, and the axes of an array-valued amplitude, are flattened.

    Example:
        >>> from scipy.sparse.linalg import lsqr
        >>> op = jaxfly.direct(lambda x, y: jnp.pi * x * y, [0, 1], [0, 1])
        >>> np.round(lsqr(jaxfly.as_scipy(op), np.array([3, -1]))[0].real, 3).tolist()
        [1.0, 2.0]
    """
    _check(op)
    if checks.is_traced(op):
        raise TypeError(
            "`op` is traced by `jit`, `grad` or `vmap`, which SciPy cannot follow. Use "
            "`as_lineax` or `jax.scipy.sparse.linalg` there."
        )
    return SciPyOperator(op)


class SciPyOperator(scipy.sparse.linalg.LinearOperator):
    def __init__(self, op: Linear):
        super().__init__(op.dtype, tuple(space.size for space in op._spaces))
        self.op = op

    def _apply(self, f: Inexact[np.ndarray, "n ..."], *columns: int) -> np.ndarray:
        # One input type means one compiled program, whatever the solver starts from.
        f = np.asarray(f, np.result_type(self.dtype, 1j) if np.iscomplexobj(f) else self.dtype)
        # A copy, because solvers write into the result and JAX's buffers are read-only.
        u = np.array(self.op._multiply(f.reshape(*self.op._spaces[1].flat, *columns)))
        return u.reshape(self.shape[0], *columns)

    def _matvec(self, f: Inexact[np.ndarray, "n ..."]) -> Inexact[np.ndarray, " m"]:
        return self._apply(f)

    def _matmat(self, f: Inexact[np.ndarray, "n r"]) -> Inexact[np.ndarray, "m r"]:
        return self._apply(f, f.shape[1])

    def _adjoint(self) -> "SciPyOperator":
        return SciPyOperator(self.op.H)

    def _transpose(self) -> "SciPyOperator":
        return SciPyOperator(self.op.T)


def _check(op: Any) -> None:
    if not isinstance(op, Linear):
        raise TypeError(
            f"`op` must be a jaxfly.Operator, but is a {type(op).__name__}. Make one with "
            "`jaxfly.butterfly` or `jaxfly.direct`."
        )
