"""Runs the workloads beside their peers and writes docs/performance.md.

With names, it measures only those rows and keeps the others from docs/performance.json.
"""

import argparse
import concurrent.futures
import json
import multiprocessing

from . import report
from .measure import WITH_COLUMNS, measure
from .waiting import PROBLEMS
from .workloads import GROWING, PLANNED, WORKLOADS

NAMES = [*WORKLOADS, "galerkin", "table", "narrow", "rates", "sizes", "plans"]
NAMES += [f"waiting-{name}" for name in PROBLEMS] + [f"{name}-x10" for name in GROWING]
NAMES += [f"{name}-columns" for name in WITH_COLUMNS] + [f"{name}-forms" for name in PLANNED]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    for name in names:
        if name not in NAMES:
            parser.error(f"no row is called {name!r}")
    path = report.DOCS / "performance.json"
    for name in names:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            try:
                row = pool.submit(measure, name).result()
            except FileNotFoundError as reason:
                print(f"{name}: skipped, {reason}")
                continue
            results = json.loads(path.read_text()) if path.exists() else {}
            results[name] = row
            results.setdefault("machines", {})[name] = pool.submit(report.machine).result()
        print(name, json.dumps(results[name]), flush=True)
        path.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
        report.write(results)


if __name__ == "__main__":
    main()
