"""Turns measured rows into docs/performance.md and its picture."""

import math
import os
import pathlib
import platform
import re

import jax

from .forms import FORMS
from .measure import STEPS, WITH_COLUMNS
from .stages import KINDS
from .waiting import PROBLEMS
from .workloads import GROWING, PLANNED, WORKLOADS

DOCS = pathlib.Path(__file__).parents[1] / "docs"
PAGE = (pathlib.Path(__file__).parent / "page.md").read_text()
# The largest allowed ratio of our time to the peer's: for an apply, and for a solution.
TARGETS = {
    "fio-1d": (4, 4.5), "fourier-1d": (None, 1.8), "diffraction-2d": (None, None),
    "mri": (4, 4), "mri-coils": (2.5, 3), "radio": (2, 2.3), "radio-wide": (4, 5),
    "hankel": (7, 11), "hankel-7": (7, 11), "sar": (None, 1 / 12), "sar-raw": (None, None),
    "radon": (1 / 3, 1 / 1.3), "helmholtz": (1 / 15, 1 / 12), "helmholtz-2d": (1 / 120, 1 / 90),
    "volume-3d": (1 / 150, 1 / 110), "ellipse-2d": (1 / 50, 1 / 45), "direct": (None, None),
    "galerkin": (None, 1 / 3),
}  # fmt: skip


def machine():
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    cpu = f"{os.cpu_count()} cores of {[*names, platform.machine()][0]}"
    cpu += " with AVX-512" * any("avx512f" in line for line in lines)
    return f"{cpu}, JAX {jax.__version__} on its `{jax.default_backend()}` backend"


def machines_text(machines, usual):
    others = " or ".join(sorted(set(machines.values()) - {usual}))
    return f"The machine: {usual}." + f"\nFigures marked † are from {others}." * bool(others)


def table(header, rows):
    if not rows:
        return "Not measured."
    lines = [header.split("|"), ["---"] * len(rows[0]), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def seconds(value):
    return f"{value:.3g} s"


def ratio(value):
    return f"{value:.1f}x its time" if value > 1 else f"{1 / value:.3g}x faster"


def marked(text, met):
    return text if met else f"**{text}**"


def beside(ours, theirs, target):
    """The cells for both times, their ratio and its target."""
    if not theirs:
        return [seconds(ours), "not installed", "", ""]
    measured = marked(ratio(ours / theirs), ours / theirs <= (target or math.inf))
    return [seconds(ours), seconds(theirs), measured, ratio(target) if target else ""]


def solution_row(name, r):
    if name == "galerkin":
        parts = r["plan_time"], r["compile_time"], r["time"] - r["plan_time"] - r["compile_time"]
        theirs = r["peer_time"]
    else:
        parts, theirs = (r["plan_time"], r["loop_compile_time"], r["loop_time"]), r.get("peer_time")
        theirs = theirs and r["peer_set_up"] + STEPS * (theirs + r.get("adjoint_peer_time", theirs))
    target = TARGETS[name][1]
    if name == "diffraction-2d" and theirs:
        target = 1.4 * r["time"] / r["peer_time"]
    split = " + ".join(f"{part:.1f}" for part in parts)
    return [name, r["peer"], split, *beside(sum(parts), theirs, target)]


def speed_row(name, r, prefix=""):
    cells = beside(r[prefix + "time"], r.get(prefix + "peer_time"), TARGETS[name][0])
    if prefix:
        return [f"{name}, adjoint", *cells, "", ""]
    eager = seconds(r["eager_time"]) if "eager_time" in r else ""
    return [name, *cells, eager, r.get("peer_setting", "")]


def cost_row(name, r):
    start = r["plan_time"] + r["compile_time"]
    applies, check = (r.get(key, 0) / r["time"] for key in ("gradient_time", "check_time"))
    memory, most = r.get("gradient_memory", 0), 3e9 if name in ("galerkin", "radio-wide") else 2e9
    return [
        name,
        f"{r['tol']:.0e}" if r["tol"] else "",
        marked(f"{r['error']:.1e}", r["error"] <= (r["tol"] or 1e-12)),
        marked(f"{start:.1f} s", start <= max(5, 10 * r["time"]) or name == "galerkin"),
        marked(f"{r['peak_bytes'] / 1e9:.2f} GB", r["peak_bytes"] < most),
        marked(f"{applies:.1f}", applies <= 3) if applies else "",
        marked(f"{memory:.1f}x", memory <= 2) if memory else "",
        marked(f"{check:.1%}", check <= 0.1) if check else "",
    ]


def columns_row(name, r):
    ratios = (r[f"{key}_20"] / r[f"{key}_1"] for key in ("time", "gradient_time"))
    return [name, *(marked(f"{v:.1f}", v <= 7) for v in ratios), f"{r['error']:.2f}"]


def forms_row(name, r):
    times, behind = r["times"], r["times"]["chosen"] / min(r["times"].values())
    cells = [f"{times[form] / times['chosen']:.2f}" if form in times else "" for form in FORMS]
    return [name, *cells[1:], marked(f"{behind:.2f}", behind <= 1.3)]


def narrow_text(rows):
    ratios = {name: r["off"] / r["on"] for name, r in rows.items()}
    found = ", ".join(f"{marked(f'{v:.2f}', v <= 1.3)} on {name}" for name, v in ratios.items())
    return (
        "An apply with x64 off, over the same with x64 on and `dtype=complex64`, is "
        f"{found}; the target is 1.3."
    )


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
    time, plan = (r[f"{key}_10"] / r[f"{key}_1"] for key in ("time", "plan_time"))
    return [
        name,
        seconds(r["time_10"]),
        marked(f"{time:.1f}x", time <= 15),
        seconds(r["plan_time_10"]),
        marked(f"{plan:.1f}x", plan <= 10),
        marked(f"{r['peak_bytes_10'] / 1e9:.1f} GB", r["peak_bytes_10"] < 8e9),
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


def sizes_text(rows):
    plot(rows)
    worst = max(r["butterfly"] / r["direct"] for r in rows if "direct" in r)
    return (
        "![Time against size](images/sizes.png)\n\n`butterfly` takes at most "
        f"{marked(f'{worst:.2f}', worst <= 1.2)} times as long as `direct` at these sizes; the "
        "target is 1.2. Beyond 6400 points, `direct` is timed on 6400 rows and scaled."
    )


def write(results):
    machines = results["machines"]
    usual = machines[min(machines, key=lambda key: key not in WORKLOADS)]

    def mark(key):
        return " †" * (machines[key] != usual)

    def rows(row, names, key="{}"):
        found = [(row(n, results[k]), k) for n in names if (k := key.format(n)) in results]
        return [[name + mark(k), *cells] for (name, *cells), k in found]

    def of_kind(header, row, names, kind):
        left = ", ".join(name for name in names if f"{name}-{kind}" not in results)
        found = table(header, rows(row, names, f"{{}}-{kind}"))
        return found + f"\n\nNot measured: {left}." * (bool(left) and "|" in found)

    speeds = rows(speed_row, WORKLOADS)
    speeds += [speed_row("radon", results["radon"], "adjoint_")] if "radon" in results else []
    texts = dict(
        rates=rates_text, table=table_text, plans=plans_text, narrow=narrow_text, sizes=sizes_text
    )
    text = PAGE.format(
        machine=machines_text(machines, usual),
        solution=table(
            "Workload|Peer|Plan + compile + loop, s|jaxfly|Peer|Measured|Target",
            rows(solution_row, [name for name in TARGETS if name not in ("sar-raw", "direct")]),
        ),
        speed=table(
            "Workload|jaxfly|Peer|Measured|Target|Outside `jit`|The peer's setting", speeds
        ),
        cost=table(
            "Workload|`tol`|Error|Plan and compile|Peak memory|Gradient, in applies|Its memory|"
            "The check",
            rows(cost_row, TARGETS),
        ),
        columns=of_kind(
            "Workload|Product|Value and gradient|Error / `tol`",
            columns_row,
            WITH_COLUMNS,
            "columns",
        ),
        forms=of_kind(
            "|".join(["Workload", *map(str.capitalize, [*FORMS][1:]), "Chosen over fastest"]),
            forms_row,
            PLANNED,
            "forms",
        ),
        growth=of_kind(
            "Workload|Apply|Growth|Plan|Growth|Peak memory|Error",
            growth_row,
            GROWING,
            "x10",
        ),
        stages=table(
            "Workload|Leaves|Transfers|Couplings|Near field|Rest|An entry",
            rows(stage_row, WORKLOADS),
        ),
        waiting=table(
            "Problem|First|Follow|Warm|Plan|`load`|Error / `tol`",
            rows(waiting_row, PROBLEMS, "waiting-{}"),
        ),
        **{
            key: own(results[key]) + mark(key) if key in results else ""
            for key, own in texts.items()
        },
    )
    (DOCS / "performance.md").write_text(re.sub(r"\n{3,}", "\n\n", text))
