"""CAD exports beside spheres with as many triangles, at ten radians across.

    python benchmarks/cad.py [housing bosses sheet shaft part.stl ...] [--double] [--tol 1e-4]

Each mesh runs in a process of its own. Times are CPU seconds, compilation included. The error is
the largest among sampled columns, against a quadrature that shares nothing with jaxfly's.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time
import warnings

import jax
import numpy as np
from scipy.spatial import Delaunay

import jaxfly
from jaxfly import bem


def block(height, pins, segments, rings):
    """A box of 12 triangles but for its lid, with pins `(x, y, radius, length)` under domes."""
    outline = np.array([[0, 0], [1, 0], [1, 0.7], [0, 0.7]])
    angle, around = 2 * np.pi * np.arange(segments) / segments, np.arange(segments)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    lid = np.concatenate([outline, *([x, y] + radius * circle for x, y, radius, _ in pins)])
    faces = Delaunay(lid).simplices
    pin = (faces - 4) // segments
    triangles = [faces[(pin.min(1) < 0) | (np.ptp(pin, axis=1) > 0)]]
    vertices = [np.pad(lid, [(0, 0), (0, 1)])]

    def wall(ring, points, z):
        new = sum(map(len, vertices)) + np.arange(len(ring))
        vertices.append(np.column_stack([points, np.full(len(ring), z)]))
        triangles.append(np.column_stack([ring, np.roll(ring, -1), new]))
        triangles.append(np.column_stack([np.roll(ring, -1), np.roll(new, -1), new]))
        return new

    triangles.append(wall(np.arange(4), outline, -height)[[[0, 1, 2], [0, 2, 3]]])
    for k, (x, y, radius, length) in enumerate(pins):
        ring = 4 + k * segments + around
        for t in np.linspace(0, np.pi / 2, rings + 1):  # the last ring is a point
            points = [x, y] + radius * np.cos(t).round(12) * circle
            ring = wall(ring, points, length + radius * np.sin(t) * (rings > 1))
    return bem.Mesh(np.concatenate(vertices), np.concatenate(triangles)).repaired()


CONNECTOR = [(0.2 + 0.025 * (k // 2), 0.1 + 0.025 * (k % 2), 0.005, 0.06) for k in range(24)]
CORNERS = [(x, y, 0.04, 0.1) for x in (0.15, 0.85) for y in (0.15, 0.55)]
PARTS = {
    "housing": lambda: block(0.3, CONNECTOR, 20, 7),  # tiny triangles, 1/4000 of the largest
    "bosses": lambda: block(0.3, CORNERS, 64, 12),
    "sheet": lambda: block(0.01, [(x, y, r, 0.01) for x, y, r, _ in CORNERS], 48, 8),
    "shaft": lambda: block(0.2, [(0.5, 0.35, 0.2, 0.6)], 500, 1),  # nothing but slivers
}


def gauss(order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def potential(corners, x, kappa, double):
    """Of a unit density on one triangle, at points `x`. `kappa` is real.

    In polar coordinates round the foot of `x` the radial integral is elementary. What remains
    runs along the edges, where `l = d sinh(t)` removes the peak at the nearest point.
    """
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    normal /= np.linalg.norm(normal)
    height, total = (x - corners[0]) @ normal, np.zeros(len(x), complex)
    for a, b in zip(corners, np.roll(corners, -1, 0), strict=True):
        along = (b - a) / np.linalg.norm(b - a)
        p = (a - x) @ np.cross(along, normal)
        d = np.hypot(p, height) + 1e-100
        ends = np.arcsinh(np.array([(a - x) @ along, (b - x) @ along]) / d)
        span = ends[1] - ends[0]
        turn = abs(kappa) * np.linalg.norm(b - a)
        need = 4 * np.ceil((3 + 2 * np.minimum(span, 30) + turn) / 4).astype(int)
        for order in np.unique(need):
            k, (t, w) = np.flatnonzero(need == order), gauss(order)
            r = d[k, None] * np.cosh(ends[0, k, None] + span[k, None] * t[None])
            h = abs(height[k, None])
            wave = np.exp(0.5j * kappa * (r + h)) * np.sinc(kappa * (r - h) / (2 * np.pi))
            term = np.exp(1j * kappa * h) - 1j * kappa * h * wave if double else r * wave
            total[k] += p[k] * span[k] * ((term / (r + h)) @ w)
    side = np.sign(height) * (abs(height) > 1e-13 * abs(corners).max())
    return total * (side if double else 1) / (4 * np.pi)


def column(mesh, j, kappa, double, tol):
    """The integrals of `potential` over all triangles, on rectangles that are halved at need."""
    p, areas = mesh.vertices[mesh.triangles], mesh.areas
    sharp = np.linalg.norm(np.roll(p, 1, 1) - np.roll(p, -1, 1), axis=2).argmin(1)
    q = np.take_along_axis(p, (sharp[:, None, None] + np.arange(3)[None, :, None]) % 3, 1)
    row, low, size = np.arange(len(p)), np.zeros((len(p), 2)), np.ones((len(p), 2))

    def integral(*orders):
        (s, ws), (t, wt) = map(gauss, orders)
        u = (low[:, :1] + size[:, :1] * s[None])[:, :, None, None]
        v = (low[:, 1:] + size[:, 1:] * t[None])[:, None, :, None]
        a, b, c = (q[row, k, None, None] for k in range(3))
        x = a + u * (b - a + v * (c - b))
        values = potential(p[j], x.reshape(-1, 3), kappa, double).reshape(x.shape[:3])
        return 2 * areas[row] * size.prod(1) * ((values * u[..., 0]) @ wt @ ws)

    total, allowed = np.zeros(len(p), complex), None
    while len(row):
        value = integral(5, 4)
        errors = abs(np.array([integral(4, 4), integral(5, 3)]) - value[None])
        allowed = allowed or tol * np.linalg.norm(value) / 30
        done = errors.max(0) <= allowed
        np.add.at(total, row[done], value[done])
        half = np.eye(2)[errors.argmax(0)[~done]] * size[~done] / 2
        row, low, size = np.tile(row[~done], 2), low[~done], np.tile(size[~done] - half, (2, 1))
        low = np.concatenate([low, low + half])
    return total


def extremes(mesh):
    """The largest, the smallest and the thinnest triangle."""
    p = mesh.vertices[mesh.triangles]
    aspect = np.linalg.norm(p - np.roll(p, 1, 1), axis=2).max(1) ** 2 / mesh.areas
    return mesh.areas.argmax(), mesh.areas.argmin(), aspect.argmax()


def column_error(op, mesh, double, tol):
    """The largest relative error among the columns of extreme and of random triangles."""
    n, errors = len(mesh.triangles), []
    for j in [*extremes(mesh), *np.random.default_rng(0).choice(n, 2)]:
        exact = column(mesh, j, float(op.params), double, tol / 30)
        miss = np.asarray(op @ (np.arange(n) == j).astype(complex)) - exact
        errors.append(np.linalg.norm(miss) / np.linalg.norm(exact))
    return max(errors)


def timed(function):
    start = time.process_time()
    out = jax.block_until_ready(function())
    return time.process_time() - start, out


def measure(mesh, double, tol, checked):
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The mesh is too coarse", jaxfly.AccuracyWarning)
    p = mesh.vertices
    kappa = 10 / max(np.linalg.norm(p - point, axis=1).max() for point in p)
    layer = bem.double_layer if double else bem.single_layer
    f = np.random.default_rng(0).standard_normal((len(mesh.triangles), 2)).view(complex)[:, 0]
    set_up, op = timed(lambda: layer(mesh, kappa, tol=tol, progress=False))
    apply = min(timed(lambda: op @ f)[0] for _ in range(5))
    exact = timed(lambda: op.exact() @ f)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    costs = np.array([set_up, 1e3 * apply, exact, op.info.nbytes / 1e6, peak / 1e6])
    return costs, checked and column_error(op, mesh, double, tol)


def alone(*args):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("meshes", nargs="*", default=list(PARTS), help="names or files")
    parser.add_argument("--double", action="store_true", help="the double layer")
    parser.add_argument("--tol", type=float, default=1e-4)
    args = parser.parse_args()
    print(
        "| Mesh | Triangles | Set-up, s | Apply, ms | `exact()`, s | Held, MB | Peak, MB | Error |"
    )
    print("|---" * 8 + "|")
    for name in args.meshes:
        mesh = PARTS[name]() if name in PARTS else bem.load_mesh(name)
        n = len(mesh.triangles)
        costs, error = alone(mesh, args.double, args.tol, True)
        even = alone(bem.sphere(round((n / 8) ** 0.5)), args.double, args.tol, False)[0]
        cells = [f"{a:.{int(a < 100)}f} ({a / b:.1f})" for a, b in zip(costs, even, strict=True)]
        print("|", " | ".join([name, str(n), *cells, f"{error:.1e}"]), "|", flush=True)


if __name__ == "__main__":
    main()
