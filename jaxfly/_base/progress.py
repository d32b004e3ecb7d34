"""A sign of life during long work: in a terminal and in Jupyter, and nowhere else."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterator

QUIET_SECONDS, TICK_SECONDS = 3.0, 0.5

# What the outermost piece of work is doing now. Inner ones report to it.
_doing: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("doing", default=None)


def stage(name: str) -> None:
    if doing := _doing.get():
        doing[0] = name


def is_watched() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")


@contextlib.contextmanager
def shown(name: str, wanted: bool) -> Iterator[None]:
    """Shows the current stage and the time so far, once the work has lasted a few seconds."""
    if _doing.get():
        yield
        return
    doing, done = [name], threading.Event()
    token = _doing.set(doing)
    # A thread draws, since the work itself may sit in the compiler for long.
    drawer = threading.Thread(target=_draw, args=(doing, done), daemon=True)
    try:
        if wanted and is_watched():
            drawer.start()
        yield
    finally:
        _doing.reset(token)
        done.set()
        if drawer.is_alive():
            drawer.join()


def _draw(doing: list[str], done: threading.Event) -> None:
    start = time.monotonic()
    if done.wait(QUIET_SECONDS):
        return
    from tqdm import tqdm

    with tqdm(leave=False, bar_format="{desc}", file=sys.stderr) as bar:
        while not done.is_set():
            elapsed = bar.format_interval(time.monotonic() - start)
            bar.set_description_str(f"jaxfly: {doing[0]} [{elapsed}]")
            done.wait(TICK_SECONDS)
