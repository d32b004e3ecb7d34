"""Turns measured rows into docs/performance.md."""

import importlib.metadata
import pathlib

import jax

from .measure import STEPS
from .timing import describe_device
from .workloads import GROWING, WORKLOADS

DOCS = pathlib.Path(__file__).parents[1] / "docs"
PAGE = (pathlib.Path(__file__).parent / "page.md").read_text(encoding="utf-8")


def describe_machine():
    software = f"jaxfly {importlib.metadata.version('jaxfly')}, JAX {jax.__version__}"
    return f"{describe_device()}, {software} on its `{jax.default_backend()}` backend"


def format_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def seconds(value):
    return f"{value:.3g} s"


def compare(ours, theirs):
    if not theirs:
        return [seconds(ours), "peer not installed"]
    if ours > 0.95 * theirs:
        return [seconds(ours), f"{ours / theirs:.1f}x its time"]
    return [seconds(ours), f"{theirs / ours:.3g}x faster"]


def speed_cells(name, r):
    if name == "galerkin":
        apply = compare(r["apply_time"], r.get("peer_apply_time"))
        return [r["peer"], *apply, *compare(r["time"], r["peer_time"])]
    ours, theirs = r["plan_time"] + r["loop_compile_time"] + r["loop_time"], None
    if "peer_time" in r:
        both_ways = r["peer_time"] + r.get("adjoint_peer_time", r["peer_time"])
        theirs = r["peer_set_up"] + STEPS * both_ways
    peer = f"{r['peer']} ({r['peer_setting']})" if "peer_setting" in r else r["peer"]
    return [peer, *compare(r["time"], r.get("peer_time")), *compare(ours, theirs)]


def cost_cells(name, r):
    has_gradient = "gradient_time" in r
    return [
        r.get("method", ""),
        f"{r['tol']:.0e}" if r["tol"] else "",
        f"{r['error']:.1e}",
        f"{r['plan_time'] + r['compile_time']:.1f} s",
        f"{r['peak_bytes'] / 1e9:.2f} GB",
        f"{r['gradient_time'] / r['time']:.1f}" if has_gradient else "",
        f"{r['gradient_memory']:.1f}x" if has_gradient else "",
    ]


def growth_cells(name, r):
    return [
        seconds(r["time_10"]),
        f"{r['time_10'] / r['time_1']:.1f}x",
        seconds(r["plan_time_10"]),
        f"{r['plan_time_10'] / r['plan_time_1']:.1f}x",
        f"{r['peak_bytes_10'] / 1e9:.1f} GB",
        f"{r['error_10']:.1e}",
    ]


def write_page(results):
    machines = [row["machine"] for row in results.values()]
    main = max(machines, key=machines.count)
    others = " or ".join(sorted(set(machines) - {main}))

    def list_rows(cells, names, suffix=""):
        found = {name: results[name + suffix] for name in names if name + suffix in results}
        return [[n + " †" * (r["machine"] != main), *cells(n, r)] for n, r in found.items()]

    names = [*WORKLOADS, "galerkin"]
    text = PAGE.format(
        machine=f"Measured on {main}." + f"\nRows marked † are from {others}." * bool(others),
        speed=format_table(
            ["Workload", "Peer", "Apply", "Beside the peer", "Solution", "Beside the peer"],
            list_rows(speed_cells, names),
        ),
        cost=format_table(
            [
                "Workload",
                "Plan",
                "`tol`",
                "Error",
                "Set-up",
                "Peak memory",
                "Gradient",
                "Its memory",
            ],
            list_rows(cost_cells, names),
        ),
        growth=format_table(
            ["Workload", "Apply", "Growth", "Plan", "Growth", "Peak memory", "Error"],
            list_rows(growth_cells, GROWING, "-x10"),
        ),
    )
    (DOCS / "performance.md").write_text(text, encoding="utf-8")
