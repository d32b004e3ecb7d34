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
from typing import Any, TypeVar, cast

import jax
from jaxtyping import PyTree

from .modes import is_tracing, own_rules

T = TypeVar("T")

SPARE = 48  # the latest programs, which stay even if no operator holds them


class _Program:
    def __init__(self, function: Callable, options: dict[str, Any]):
        self.call = cast(Any, jax.jit(function, **options))
        weakref.finalize(self, self.call.clear_cache).atexit = False


_alive: weakref.WeakValueDictionary[tuple, _Program] = weakref.WeakValueDictionary()
_latest: OrderedDict[_Program, None] = OrderedDict()
_held: weakref.WeakKeyDictionary[Any, dict[tuple, _Program]] = weakref.WeakKeyDictionary()
_lock = threading.RLock()


def compiled(
    static: int = 0, *, held: bool = False, inline: bool = False, **options: Any
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator. The first `static` arguments are static, and `options` go to XLA.

    If `held`, the next argument is a matrix. It keeps the program alive, and finds it quickly.
    """

    def decorator(function: Callable[..., T]) -> Callable[..., T]:
        def program(fixed: tuple, args: tuple, outermost: bool) -> _Program:
            @functools.wraps(function)
            def bound(*args: PyTree) -> T:
                return function(*fixed, *args)

            del bound.__wrapped__  # its signature has more arguments
            key = function, fixed, _signature(args), outermost
            with _lock:
                if (found := _alive.get(key)) is None:
                    # Only the outermost `jit` takes options.
                    chosen = (options or None) if outermost else None
                    found = _Program(bound, {"inline": inline, "compiler_options": chosen})
                    _alive[key] = found
                _latest[found] = None
                _latest.move_to_end(found)
                while len(_latest) > SPARE:
                    _latest.popitem(last=False)
            return found

        @functools.wraps(function)
        def call(*args: Any) -> T:
            fixed, args, outermost = args[:static], args[static:], not is_tracing()
            own = _held.setdefault(args[0], {}) if held and outermost else {}
            key = (function, fixed, _signature(args[1:])) if held else ()
            if key not in own:
                own[key] = program(fixed, args, outermost)
            with own_rules():
                return own[key].call(*args)

        return call

    return decorator


def _signature(args: tuple) -> tuple:
    leaves, tree = jax.tree.flatten(args)
    return tree, tuple(getattr(leaf, "shape", ()) for leaf in leaves)
