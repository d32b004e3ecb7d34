"""An operator in the forms that the solvers of lineax and SciPy take."""

import functools
import math
import operator
from collections.abc import Callable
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


def _unmasking(name: str) -> Callable:
    """SciPy's own method, which may drop a mask or units before `_matmat` can see it."""
    method = getattr(scipy.sparse.linalg.LinearOperator, name)
    return functools.wraps(method)(
        lambda self, *args, **named: method(
            self,
            *(checks.plain(v, "x") for v in args),
            **{k: checks.plain(v, k) for k, v in named.items()},
        )
    )


class SciPyOperator(scipy.sparse.linalg.LinearOperator):
    dot, matvec, rmatvec, matmat, rmatmat, __rmul__, __rmatmul__ = map(
        _unmasking, ("dot", "matvec", "rmatvec", "matmat", "rmatmat", "__rmul__", "__rmatmul__")
    )

    def __init__(self, op: Linear):
        super().__init__(op.dtype, tuple(space.size for space in op._spaces))
        self.op = op

    def _matvec(self, f: Inexact[np.ndarray, "*batch n"]) -> Inexact[np.ndarray, "*batch m"]:
        """SciPy may also pass a column."""
        f = np.asarray(f)
        return (
            self._matmat(f[..., None])[..., 0] if f.shape[-1] == self.shape[1] else self._matmat(f)
        )

    def _matmat(self, f: Inexact[np.ndarray, "*batch n r"]) -> Inexact[np.ndarray, "*batch m r"]:
        # One input type means one compiled program, whatever the solver starts from.
        f = np.asarray(f, np.result_type(self.dtype, 1j) if np.iscomplexobj(f) else self.dtype)
        f = np.moveaxis(f, -2, 0)
        count = math.prod(f.shape[1:])
        u = self.op._multiply(f.reshape(*self.op._spaces[1].flat, *[count] * (count != 1)))
        # A copy, because solvers write into the result and JAX's buffers are read-only.
        return np.moveaxis(np.array(u).reshape(self.shape[0], *f.shape[1:]), 0, -2)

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
