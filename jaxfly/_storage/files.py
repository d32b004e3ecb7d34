"""`save` and `load`."""

import functools
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from .._base import checks
from .._base.modes import planning
from .._operator.operator import Operator
from . import container
from .container import Damaged, Unfit


def save(path: str | os.PathLike, op: Any) -> None:
    """Writes an `Operator` or a `bem.Scatterer` to one file: plan, points, parameters, options.

    The file is written whole or not at all, and holds no code. Later versions can load it.

    Args:
        path: The file's name, as it is; `.npz` is the fitting suffix.
        op: The operator. Save the parts of a sum or a product one by one.

    Example:
        >>> import tempfile
        >>> x = np.linspace(0, 30, 2000)
        >>> op = jaxfly.butterfly(jnp.multiply, x, x, tol=1e-4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxfly.save(f"{folder}/plan.npz", op)
        ...     again = jaxfly.load(f"{folder}/plan.npz", jnp.multiply)
        >>> np.allclose(again @ x, op @ x)
        True
    """
    from ..bem import Scatterer  # `import jaxfly` must not need `bem` and `imaging`
    from . import cache, recipe

    if not isinstance(op, Operator | Scatterer):
        raise TypeError(
            f"`op` must be a jaxfly.Operator or a bem.Scatterer, but is {op!r:.60}. Call "
            "`save(path, op)`, and save the parts of a sum or a product one by one."
        )
    if checks.is_traced(op):
        raise TypeError("`op` is traced by `jit`, `grad` or `vmap`. Save it outside of those.")
    with planning():
        packer = cache.Packer()
        own = {name: packer(value) for name, value in recipe.recipe_of(op).items()}
        content = {"recipe": own, "cache": packer.cache(op)}
        container.write(Path(path), content, [array for _, array in packer.arrays.values()])


def load(
    path: str | os.PathLike,
    phase: Callable | None = None,
    params: PyTree = None,
    *,
    amplitude: Callable | None = None,
    allow_pickle: bool = False,
) -> Any:
    """The `Operator` or `bem.Scatterer` that `save` wrote.

    It plans again only if the file's tables are from a version with another engine.

    Args:
        path: The file.
        phase: For an operator from `butterfly` or `direct`, its phase. Other kinds need none.
        params: Needed only if the parameters hold more than numbers, arrays, dicts, lists and
            tuples. It gives their structure, and the saved numbers replace its own.
        amplitude: Like `phase`.
        allow_pickle: Also open a pickle, which can run any code. One from version 0.1 is planned
            again, so `save` the result.

    Raises:
        ValueError: If the file is damaged or too new, if the functions give other values than
            those it was saved with, or if it needs x64 or more devices.
    """
    with open(path, "rb") as file, planning():
        try:
            start = file.read(4)
            if start[:1] == pickle.PROTO or start[:2] in (b"cc", b"(d", b"(l", b"}q", b"]q"):
                return _unpickled(start + file.read(), allow_pickle)
            given = {"phase": phase, "amplitude": amplitude, "params": params}
            return _decoded(*container.read(file), given)
        except (Damaged, Unfit) as error:
            raise ValueError(f"The file {os.fspath(path)} cannot be loaded: {error}") from error


def _decoded(header: dict, arrays: dict, given: dict[str, Any]) -> Any:
    from . import cache, codec, old_plan, old_recipe, rebuild

    try:
        if header["format"] < 3:
            return old_plan.reopened(old_recipe.OldDecoder(arrays)(header["content"]), given)
        recipe = {name: codec.Decoder(arrays)(v) for name, v in header["recipe"].items()}
        stored = functools.partial(cache.Unpacker(arrays).operator, header.get("cache"))
        return rebuild.rebuilt(recipe, given, stored)
    except (Damaged, Unfit):
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise Damaged(f"its header does not describe an operator ({error!r:.200}).") from error


def _unpickled(data: bytes, allowed: bool) -> Any:
    if not allowed:
        raise Unfit(
            "it is a pickle, and opening one can run any code. If you trust its source, pass "
            "`allow_pickle=True`, and then `jaxfly.save` the result."
        )
    from .pickles import unpickled

    return unpickled(data)
