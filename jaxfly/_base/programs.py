"""`jit` for functions of plans and kernels, whose compiled programs do not pile up.

JAX keeps a program for as long as its function lives, and each takes hundreds of the memory
mappings that a process may have. So every signature gets a function of its own here. It stays
while an operator that used it is alive, or while it is among the latest.
"""

import functools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

from .modes import is_tracing, own_rules

T = TypeVar("T")

SPARE = 32  # programs that no operator holds

_programs: OrderedDict[tuple, "_Program"] = OrderedDict()
_lock = threading.Lock()


class _Program:
    def __init__(self, function: Callable, options: dict[str, Any]):
        self.call: Any = jax.jit(function, **options)
        self.holders: weakref.WeakValueDictionary[int, jax.Array] = weakref.WeakValueDictionary()


def compiled(
    static: int = 0, *, held: bool = False, inline: bool = False, **options: Any
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator. The first `static` arguments are static, and `options` go to XLA.

    If `held`, the last array of the next argument keeps the program alive.
    """

    def decorator(function: Callable[..., T]) -> Callable[..., T]:
        def program(fixed: tuple, outermost: bool) -> _Program:
            @functools.wraps(function)
            def bound(*args: PyTree) -> T:
                return function(*fixed, *args)

            del bound.__wrapped__  # its signature has more arguments
            # Only the outermost `jit` takes options.
            chosen = (options or None) if outermost else None
            return _Program(bound, {"inline": inline, "compiler_options": chosen})

        @functools.wraps(function)
        def call(*args: Any) -> T:
            fixed, args, outermost = args[:static], args[static:], not is_tracing()
            leaves, tree = jax.tree.flatten(args)
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
            key = function, fixed, tree, shapes, outermost
            with _lock:
                if (found := _programs.get(key)) is None:
                    _evict()
                    found = _programs[key] = program(fixed, outermost)
                _programs.move_to_end(key)
                for leaf in jax.tree.leaves(args[0])[-1:] if held and outermost else ():
                    if isinstance(leaf, jax.Array):
                        found.holders[id(leaf)] = leaf
            with own_rules():
                return found.call(*args)

        return call

    return decorator


def _evict() -> None:
    for key in [key for key, program in _programs.items() if not program.holders][:-SPARE]:
        _programs.pop(key).call.clear_cache()
