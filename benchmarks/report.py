"""Turns measured rows into docs/performance.md and its picture."""

import os
import pathlib
import platform

import jax

from .stages import KINDS
from .waiting import PROBLEMS
from .workloads import GROWING, WORKLOADS

DOCS = pathlib.Path(__file__).parents[1] / "docs"
PAGE = (pathlib.Path(__file__).parent / "page.md").read_text()


def machine():
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    cpu = f"{os.cpu_count()} cores of {[*names, platform.machine()][0]}"
    return f"{cpu}, JAX {jax.__version__} on its `{jax.default_backend()}` backend"


def table(header, rows):
    if not rows:
        return "Not measured."
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def seconds(value):
    return f"{value:.3g} s"


def ratio(value):
    return f"{value:.2g}x its time" if value > 1 else f"{1 / value:.3g}x faster"


def marked(text, met):
    return text if met else f"**{text}**"


def speed_row(name, r, prefix=""):
    ours, theirs = r[prefix + "time"], r.get(prefix + "peer_time")
    eager = r.get(prefix + "eager_time")
    if not theirs:
        return [name, seconds(ours), f"{r['peer']}: not installed", "", "", ""]
    return [
        name,
        seconds(ours),
        f"{r['peer']}, {seconds(theirs)}",
        ratio(r["target"]),
        marked(ratio(ours / theirs), ours / theirs <= r["target"]),
        f"{seconds(eager)}, {ratio(eager / theirs)}" if eager else "",
    ]


def cost_row(name, r):
    start = r["plan_time"] + r["compile_time"]
    applies, memory = r.get("gradient_time", 0) / r["time"], r.get("gradient_memory", 0)
    columns, check = (r.get(key, 0) / r["time"] for key in ("columns_time", "check_time"))
    return [
        name,
        f"{r['tol']:.0e}" if r["tol"] else "",
        marked(f"{r['error']:.1e}", r["error"] <= (r["tol"] or 1e-12)),
        marked(
            f"{r['plan_time']:.1f} + {r['compile_time']:.1f} s",
            start <= max(15, 10 * r["time"]) or name == "galerkin",
        ),
        marked(
            f"{r['peak_bytes'] / 1e9:.2f} GB",
            r["peak_bytes"] < (3e9 if name == "galerkin" else 2e9),
        ),
        marked(f"{applies:.1f}", applies <= 3) if applies else "",
        marked(f"{memory:.1f}x", memory <= 2) if memory else "",
        marked(f"{columns:.1f}", columns <= 7) if columns else "",
        marked(f"{check:.1%}", check <= 0.1) if check else "",
    ]


def stage_row(name, r):
    shares = [r["shares"].get(kind, 0) for kind in KINDS]
    entry = sum(shares[2:]) * r["time"] / r["entries"]
    cells = [f"{share:.0%}" if share else "" for share in (*shares, 1 - sum(shares))]
    return [name, *cells, f"{entry * 1e9:.2f} ns"]


def rates_text(r):
    return (
        f"This machine sums an entry of the phase x·y in {r['entry_float32'] * 1e9:.2f} ns "
        f"in float32 and {r['entry_float64'] * 1e9:.2f} ns in float64, does "
        f"{r['multiply_adds'] / 1e9:.0f} billion multiply-adds a second in a large float32 matrix "
        f"product, and reads memory at {r['bytes'] / 1e9:.0f} GB/s."
    )


def growth_row(name, r):
    time, memory = r["time_10"] / r["time_1"], r["peak_bytes_10"] / r["peak_bytes_1"]
    return [
        name,
        seconds(r["time_10"]),
        marked(f"{time:.1f}x", time <= 15),
        f"{r['peak_bytes_10'] / 1e9:.1f} GB",
        marked(f"{memory:.1f}x", memory <= 12),
        seconds(r["plan_time_10"]),
        f"{r['error_10']:.1e}",
    ]


def waiting_row(name, r):
    times = (seconds(r[key]) for key in ("first", "follow", "warm", "plan", "load"))
    return [name, *times, f"{r['error']:.2f}"]


def table_text(r):
    return (
        "With the field map of mri as a table in `params`, an apply takes "
        f"{r['time'] / r['coordinate_time']:.2f} times as long as with it as a coordinate. The "
        f"value and the gradient for all 65,536 entries cost {r['gradient_time'] / r['time']:.1f} "
        "applies; the target is 4."
    )


def plans_text(rows):
    (n, size, maps), (m, last_size, last_maps) = rows[0], rows[-1]
    return (
        f"A process that makes plans of distinct shapes, and drops each after use, has "
        f"{size / 1e6:.0f} MB and {maps} memory mappings after {n} of them, and "
        f"{last_size / 1e6:.0f} MB and {last_maps} after {m}."
    )


def plot(rows):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for key in ("direct", "butterfly"):
        points = [(r["n"], r[key]) for r in rows if key in r]
        axes.loglog(*zip(*points, strict=True), "o-", label=f"jaxfly.{key}")
    axes.set(
        xlabel="points on each side", ylabel="seconds per apply", title="fourier-1d, tol = 1e-6"
    )
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "images" / "sizes.png", dpi=110)


def write(results):
    rows = {name: results[name] for name in [*WORKLOADS, "galerkin"] if name in results}
    speeds = []
    for name, r in rows.items():
        speeds.append(speed_row(name, r))
        if "adjoint_time" in r:
            speeds.append(speed_row(f"{name}, adjoint", r, "adjoint_"))
    slower = [
        f"{r['peer']} on {name}"
        for name, r in rows.items()
        if r["time"] > (r.get("peer_time") or 1e9)
    ]
    sizes = "Not measured."
    if "sizes" in results:
        plot(results["sizes"])
        worst = max(r["butterfly"] / r["direct"] for r in results["sizes"] if "direct" in r)
        sizes = (
            "![Time against size](images/sizes.png)\n\n`butterfly` takes at most "
            f"{marked(f'{worst:.2f}', worst <= 1.2)} times as long as `direct` at these sizes; the "
            "target is 1.2. Beyond 6400 points, `direct` is timed on 6400 rows and scaled."
        )
    text = PAGE.format(
        machine=results["machine"],
        speed=table(["Workload", "jaxfly", "Peer", "Target", "Measured", "Outside `jit`"], speeds),
        cost=table(
            [
                "Workload",
                "`tol`",
                "Error",
                "Plan + compile",
                "Peak memory",
                "Gradient, in applies",
                "Its memory",
                "20 columns, in applies",
                "The check",
            ],
            [cost_row(*item) for item in rows.items()],
        ),
        growth=table(
            ["Workload", "Time", "Growth", "Peak memory", "Growth", "Plan", "Error"],
            [growth_row(name, r) for name in GROWING if (r := results.get(f"{name}-x10"))],
        ),
        stages=table(
            ["Workload", "Leaves", "Transfers", "Couplings", "Near field", "Rest", "An entry"],
            [stage_row(name, r) for name, r in rows.items() if r.get("shares")],
        ),
        rates=rates_text(results["rates"]) if "rates" in results else "",
        table=table_text(results["table"]) if "table" in results else "",
        plans=plans_text(results["plans"]) if "plans" in results else "",
        waiting=table(
            ["Problem", "First", "Follow", "Warm", "Plan", "`load`", "Error / `tol`"],
            [waiting_row(n, r) for n in PROBLEMS if (r := results.get(f"waiting-{n}"))],
        ),
        sizes=sizes,
        slower=", ".join(slower) or "none",
    )
    (DOCS / "performance.md").write_text(text)
