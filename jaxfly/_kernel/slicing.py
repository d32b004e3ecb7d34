"""Finds the equations of a jaxpr that lead to some of its values."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal, Var


class Slice(NamedTuple):
    """The equations in their order, and the variables that they need from outside."""

    eqns: list[JaxprEqn]
    inputs: set[Var]


def slice_backward(
    eqns: Sequence[JaxprEqn],
    outputs: Iterable,
    select: Callable[[JaxprEqn], JaxprEqn | None] = lambda eqn: eqn,
    known: Iterable[Var] = (),
) -> Slice:
    """`select` may replace an equation, or leave it out. The slice also ends at `known` values."""
    known, kept = set(known), []
    needed = set(variables(outputs))
    for eqn in reversed(eqns):
        wanted = needed.intersection(eqn.outvars) - known
        if wanted and (selected := select(eqn)) is not None:
            needed -= wanted
            needed.update(variables(selected.invars))
            kept.append(selected)
    return Slice(kept[::-1], needed)


def propagate_flags(eqns: Sequence[JaxprEqn], flags: dict[Var, int]) -> dict[Var, int]:
    """From the bit flags of the inputs to those of every variable, which has all that it reads."""
    flags = dict(flags)
    for eqn in eqns:
        own = functools.reduce(int.__or__, (flags[v] for v in variables(eqn.invars)), 0)
        flags |= dict.fromkeys(eqn.outvars, own)
    return flags


def variables(atoms: Iterable) -> list[Any]:
    return [v for v in atoms if not isinstance(v, Literal)]


def read_atom(env: dict[Var, Any], atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else env[atom]
