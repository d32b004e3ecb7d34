"""Checks jaxfly against NumPy on JAX's default device, and times it there.

It needs only jaxfly's own dependencies, and exits with 1 if a check has failed.
"""

import argparse
import sys
import time
import traceback
import warnings

import jax

import jaxfly

from ..timing import describe_device
from .checks import CHECKS, Unsupported
from .timings import TIMINGS

# Nothing starts after so many seconds, so that the run ends within 8 minutes. A check that is
# left out counts as failed.
LAST_CHECK, LAST_TIMING = 420, 330


def run(name, function):
    """Prints one line, and returns whether all went well."""
    start, passed = time.perf_counter(), True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", jaxfly.AccuracyWarning)
            verdict, text = "ok", function()
    except Unsupported as reason:
        verdict, text = "skipped", str(reason)
    except Exception as error:
        traceback.print_exc()
        verdict, text, passed = "FAILED", f"{type(error).__name__}: {error}".split("\n")[0], False
    print(f"{verdict:8}{name:32}{time.perf_counter() - start:5.1f} s  {text}", flush=True)
    return passed


def run_all(steps, deadline):
    """Returns the names of those that failed, and of those for which no time was left."""
    failed, late = [], []
    for name, function in steps.items():
        if time.perf_counter() > deadline:
            print(f"{'not run':8}{name:32}no time is left", flush=True)
            late.append(name)
        elif not run(name, function):
            failed.append(name)
    return failed, late


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.selfcheck", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the steps whose name has one of these")
    words, start = parser.parse_args().words or [""], time.perf_counter()
    checks, timings = (
        {name: function for name, function in steps.items() if any(w in name for w in words)}
        for steps in (CHECKS, TIMINGS)
    )
    if not checks and not timings:
        parser.error(f"no step has such a name. They are: {'; '.join([*CHECKS, *TIMINGS])}")

    print(f"JAX {jax.__version__} on {describe_device()}", flush=True)
    failed, late = run_all(checks, start + LAST_CHECK)
    failed += late + run_all(timings, start + LAST_TIMING)[0]
    verdict = f"Failed: {'; '.join(failed)}." if failed else "All checks passed."
    print(f"{verdict} {time.perf_counter() - start:.0f} s in all.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
