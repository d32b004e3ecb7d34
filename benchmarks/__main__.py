"""Runs the workloads beside their peers and writes docs/performance.md.

With names, it measures only those rows and keeps the others from docs/performance.json.
"""

import argparse
import concurrent.futures
import json
import multiprocessing

from . import report
from .measure import measure
from .workloads import GROWING, WORKLOADS

NAMES = [*WORKLOADS, "galerkin", *(f"{name}-x10" for name in GROWING)]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    for name in names:
        if name not in NAMES:
            parser.error(f"no row is called {name!r}")
    path, fresh = report.DOCS / "performance.json", multiprocessing.get_context("spawn")
    results = json.loads(path.read_text())
    for name in names:
        with concurrent.futures.ProcessPoolExecutor(1, fresh) as pool:
            try:
                row = pool.submit(measure, name).result()
            except FileNotFoundError as reason:
                print(f"{name}: skipped, {reason}")
                continue
            results[name] = row | {"machine": pool.submit(report.describe_machine).result()}
        print(name, json.dumps(results[name]), flush=True)
        path.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
        report.write_page(results)


if __name__ == "__main__":
    main()
