"""The array operations of the check, for NumPy and for JAX.

Planning and `replan` run the check on the host, where it compiles nothing. `with_params` runs it
in the user's program, where it is written so that XLA makes few loops of it.
"""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Shaped

from .._apply.rows import look_up


class Backend(abc.ABC):
    """`xp` is the module for all other operations."""

    xp: Any

    @abc.abstractmethod
    def take(self, table: Any, rows: Int[Any, "*s"]) -> Shaped[Any, "*s"]:
        """`table[rows]`, with the rows clipped to their range. A JAX table may be sealed."""

    @abc.abstractmethod
    def take_records(self, table: Any, rows: Int[Any, " n"]) -> Float[Any, "fields n"]:
        """`table[rows].T`"""

    @abc.abstractmethod
    def take_constants(
        self, table: Float[np.ndarray, "q choices"], choice: Float[Any, "k n"]
    ) -> Float[Any, "q k n"]:
        """`table[:, choice]`, for a few choices."""

    @abc.abstractmethod
    def put(self, size: int, places: Int[Any, " n"], values: Int[Any, " n"]) -> Int[Any, " size"]:
        """Zeros, with `values` at `places`."""

    @abc.abstractmethod
    def sums(self, arrays: list) -> Sequence:
        """The sum of each array along its first axis."""

    @abc.abstractmethod
    def norms(self, arrays: list) -> Sequence:
        """The l2 norm of each vector, without squares that could overflow."""

    @abc.abstractmethod
    def find_largest(self, values: Float[Any, "a b n"], labels: list) -> Sequence:
        """Along the last axis: the sum, the maximum, and each of the `labels` at the maximum."""


class _Host(Backend):
    xp = np

    def take(self, table: Any, rows: Any) -> Any:
        return table.take(rows, 0, mode="clip")

    def take_records(self, table: Any, rows: Any) -> Any:
        return np.ascontiguousarray(self.take(table, rows).T)

    def take_constants(self, table: np.ndarray, choice: Any) -> Any:
        return table.take(choice.astype(int), 1)

    def put(self, size: int, places: Any, values: Any) -> Any:
        table = np.zeros(size, values.dtype)
        table[places] = values
        return table

    def sums(self, arrays: list) -> Sequence:
        return [v.sum(0) for v in arrays]

    def norms(self, arrays: list) -> Sequence:
        return [np.hypot.reduce(v) for v in arrays]

    def find_largest(self, values: Any, labels: list) -> Sequence:
        at = values.argmax(2)[..., None]
        found = [np.take_along_axis(v, at, 2)[..., 0] for v in [values, *labels]]
        return [values.sum(2), *found]


class _Device(Backend):
    """XLA compiles a reduction of several arrays, with all that leads to them, as one loop."""

    xp = jnp

    def take(self, table: Any, rows: Any) -> Any:
        return look_up(table, rows)

    def take_records(self, table: Any, rows: Any) -> Any:
        width = table.shape[1]
        fields = lax.broadcasted_iota(np.int32, (width, len(rows)), 0)
        return look_up(jax.tree.map(jnp.ravel, table), rows[None] * width + fields)

    def take_constants(self, table: np.ndarray, choice: Any) -> Any:
        # Selections fuse with the arithmetic, where a gather would not.
        out = jnp.broadcast_to(table[:, :1, None], (len(table), *choice.shape))
        for j in range(1, table.shape[1]):
            out = jnp.where(choice[None] == j, table[:, j, None, None], out)
        return out

    def put(self, size: int, places: Any, values: Any) -> Any:
        return jnp.zeros(size, values.dtype).at[places].set(values)

    def sums(self, arrays: list) -> Sequence:
        zeros = [np.zeros((), v.dtype) for v in arrays]
        return lax.reduce(arrays, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))

    def norms(self, arrays: list) -> Sequence:
        arrays = [v.astype(arrays[0].dtype) for v in arrays]
        zeros = [np.zeros((), v.dtype) for v in arrays]
        return lax.reduce(arrays, zeros, lambda a, b: list(map(jnp.hypot, a, b)), (0,))

    def find_largest(self, values: Any, labels: list) -> Sequence:
        def combine(a: list, b: list) -> list:
            is_larger = b[1] > a[1]
            rest = [lax.select(is_larger, new, old) for old, new in zip(a[1:], b[1:], strict=True)]
            return [a[0] + b[0], *rest]

        arrays = [values, values, *labels]
        return lax.reduce(arrays, [np.zeros((), v.dtype) for v in arrays], combine, (2,))


HOST, DEVICE = _Host(), _Device()
