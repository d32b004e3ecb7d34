"""The two tables of Börm, Börst and Melenk, "An analysis of a butterfly algorithm", section 4.

    python benchmarks/tables.py [--depths 4 5] [--spheres 64 96 128] [--degrees 0 1 2 3 4]

The error E = K - K~ is zero in the near field, so only far fields are applied: that of
`bem.single_layer(mesh, kappa, degree=m, depth=p, tol=1e-4)`, and the same blocks entry by entry
with the same quadrature points. `--whole` leaves `tol` out, and counts the quadrature's error too.

The mesh and its octree have the symmetries of a cube. The three reflections split E into eight
sectors, of which four differ, and each is known from its rows in one octant. A Lanczos iteration
in each sector gives the spectral norm. Its first step, on random vectors, gives the Frobenius norm.
"""

import argparse
import dataclasses
import itertools
import json
import pathlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import hadamard
from scipy.spatial import KDTree

from jaxfly import Operator, bem
from jaxfly._apply import engine
from jaxfly._apply.platform import CPU
from jaxfly._plan import paper
from jaxfly.bem._far import far_field
from jaxfly.bem._green import SINGLE
from jaxfly.bem._layers import layer_options, layer_rules
from jaxfly.bem._rules import rule_points, triangle_rule

# For each `bem.sphere(r)`: the spectral errors for m = 0..4, then the Frobenius errors.
PUBLISHED = {
    64: (
        (3.09e-6, 5.60e-7, 5.02e-8, 4.64e-9, 4.61e-10),
        (3.57e-5, 3.82e-6, 2.91e-7, 2.47e-8, 2.40e-9),
    ),
    96: (
        (1.35e-6, 2.05e-7, 1.28e-8, 1.10e-9, 9.80e-11),
        (2.08e-5, 2.31e-6, 1.39e-7, 9.82e-9, 7.86e-10),
    ),
    128: (
        (8.69e-7, 2.37e-7, 2.46e-8, 2.68e-9, 3.20e-10),
        (1.32e-5, 1.85e-6, 1.41e-7, 1.31e-8, 1.32e-9),
    ),
}
SIGNS = np.array(list(itertools.product((1, -1), repeat=3)))
CHARACTERS = hadamard(8)  # [sector, reflection]; the bits of a sector are its odd axes
SECTORS, COPIES = [0, 1, 3, 7], np.array([1, 3, 3, 1])
STEPS, SETTLED = 16, 0.02  # Lanczos stops when two steps add less than this fraction


class Octant:
    """The triangles of the first octant, and their images under the symmetries."""

    def __init__(self, mesh):
        centres, self.n = mesh.centres, len(mesh.triangles)
        own = centres[np.all(centres > 0, axis=1)]
        self.images = KDTree(centres).query(SIGNS[:, None] * own)[1]
        self.axes = list(itertools.permutations(range(3)))
        self.turned = [KDTree(own).query(own[:, axes])[1] for axes in self.axes]
        self.wedge = np.unique(np.min(self.turned, axis=0))  # one triangle from each orbit

    def extended(self, v):
        """A column for each of `SECTORS`, on the whole sphere."""
        out = np.zeros((self.n, len(SECTORS)), complex)
        out[self.images] = CHARACTERS[SECTORS].T[:, None] * v
        return out


def reference(mesh, kappa, size, far, octant):
    """The product with the far field, entry by entry. A 48th of the rows is stored."""
    x = rule_points(mesh.vertices[mesh.triangles], size)
    weights, columns = triangle_rule(size)[1], octant.images.ravel()

    @jax.jit
    def row(own, others):
        def add(total, point):
            for y, w in zip(others, weights, strict=True):
                squared = sum((y[k] - point[k]) ** 2 for k in range(3))
                total += SINGLE.values(jnp.asarray(kappa), squared, None, w * point[3], CPU)
            return total, None

        start = jnp.zeros(others.shape[-1], complex)
        return jax.lax.scan(add, start, jnp.column_stack([own, weights]))[0]

    others, areas = jnp.asarray(x[columns].transpose(1, 2, 0)), mesh.areas
    place, (first, count) = np.argsort(far.orders[0]), far.near[0]
    folded = np.empty((8, len(octant.wedge), octant.n // 8), complex)
    for k, i in enumerate(octant.images[0, octant.wedge]):
        scale = areas[i] * areas
        for start, length in far.near[1][:, (first <= place[i]) & (place[i] < first + count)].T:
            scale[far.orders[1][start : start + length]] = 0
        entries = np.asarray(row(x[i], others)) * scale[columns]
        folded[:, k] = (CHARACTERS @ entries.view(float).reshape(8, -1)).view(complex)

    def multiply(v):
        out = np.empty_like(v)
        for column, sector in enumerate(SECTORS):
            odd = SIGNS[sector] < 0
            seen = [int(odd[np.argsort(axes)] @ [4, 2, 1]) for axes in octant.axes]
            for turned_sector in set(seen):
                turns = np.array(octant.turned)[np.equal(seen, turned_sector)]
                out[turns[:, octant.wedge].T, column] = folded[turned_sector] @ v[turns.T, column]
        return out

    return multiply


def planned(mesh, kappa, tol, degree, depth):
    """The operator's own plan, without the blocks whose rows lie in other octants."""
    partition = paper._find_blocks_by_distance

    def some(problem, *args):
        def inside(pairs):
            boxes = problem.trees[1].hulls(pairs.levels[1]).take(pairs.clusters[1])
            return pairs.take(np.all(boxes.centre > 0, axis=1))

        return [list(map(inside, blocks)) for blocks in partition(problem, *args)]

    with mock.patch.object(paper, "_find_blocks_by_distance", some):
        options = layer_options(tol, degree, depth, 2e10)
        rules = layer_rules(mesh, SINGLE, [kappa], options)
        return rules.common, far_field(mesh, SINGLE, [kappa], rules, options, margin=1.0, room=0.0)


def butterfly(mesh, size, far, octant, single):
    """The product with the butterfly. Phases are in float64, even if the rest is `single`."""
    precision = dataclasses.replace(far.matrix.plan.precision, single=single)
    plan = dataclasses.replace(far.matrix.plan, precision=precision)
    op = Operator(dataclasses.replace(far.matrix, plan=plan)).T
    weights = (mesh.areas[:, None] * triangle_rule(size)[1])[..., None]

    def multiply(v):
        f = (weights * octant.extended(v)[:, None]).reshape(-1, v.shape[1])
        return (weights * np.asarray(op @ f).reshape(octant.n, size, -1)).sum(1)[octant.images[0]]

    return multiply


def norms(error, n):
    """The spectral norm from below, and the Frobenius norm with a bound on its deviation."""
    v = np.exp(2j * np.pi * np.random.default_rng(0).random((n, len(SECTORS)))) / np.sqrt(n)
    basis, images, history = [], [], []
    while len(basis) < STEPS:
        basis.append(v)
        images.append(error(v))
        largest = np.linalg.norm(np.transpose(images, (2, 1, 0)), 2, axis=(1, 2))
        history.append(largest.max())
        if len(history) > 4 and history[-1] < (1 + SETTLED) * history[-3]:
            break
        v = images[-1].conj()  # E is symmetric, so two such steps apply its Gramian
        for old in basis * 2:
            v = v - old * np.sum(old.conj() * v, axis=0)
        v = v / np.linalg.norm(v, axis=0)
    squares = n * np.linalg.norm(images[0], axis=0) ** 2
    total = COPIES @ squares
    # The variance of |E v|^2 is at most the sum of the singular values to the fourth power.
    deviation = np.sqrt(np.sum(COPIES**2 * largest**2 * squares)) / total / 2
    return {
        "spectral": history[-1],
        "frobenius": np.sqrt(total),
        "deviation": deviation,
        "history": history,
    }


def measure(r, depth, degrees, tol=1e-4, float64=False):
    """Yields a row of results for each degree, on `bem.sphere(r)` with kappa = r / 4."""
    mesh, kappa, exact = bem.sphere(r), r / 4, None
    octant = Octant(mesh)
    for degree in degrees:
        rule, far = planned(mesh, kappa, tol, degree, depth)
        exact = exact or reference(mesh, kappa, rule.size, far, octant)
        fast = butterfly(mesh, rule.size, far, octant, single=degree <= 4 and not float64)
        found = norms(lambda v, a=exact, b=fast: a(v) - b(v), octant.n // 8)
        yield {"r": r, "depth": depth, "degree": degree, "tol": tol, "float64": float64, **found}


def whole(r, depth, degree, rows=128, columns=8):
    """The Frobenius error of the public operator, quadrature included, from some exact rows."""
    op = bem.single_layer(bem.sphere(r), r / 4, degree=degree, depth=depth)
    rng, n = np.random.default_rng(0), op.shape[0]
    f, some = np.exp(2j * np.pi * rng.random((n, columns))), rng.permutation(n)[:rows]
    miss = (op @ f)[some] - op._matrix.exact_rows(some, f, False)
    return float(np.linalg.norm(miss) * np.sqrt(n / miss.size))


def tables(rows):
    """Markdown, with each entry's ratio to the published one in brackets."""
    found = {(row["r"], row["depth"], row["degree"]): row for row in rows}
    spheres, depths, degrees = (sorted({key[k] for key in found}) for k in range(3))
    lines = []
    for which, norm in enumerate(("spectral", "frobenius")):
        lines += [f"\n{norm.capitalize()} error\n"]
        lines += ["| n | kappa | m | paper | " + " | ".join(f"depth {p}" for p in depths) + " |"]
        lines += ["|---" * (4 + len(depths)) + "|"]
        for r, m in itertools.product(spheres, degrees):
            known = PUBLISHED[r][which][m] if r in PUBLISHED and m < 5 else None
            cells = [f"{8 * r * r}", f"{r / 4:g}", f"{m}", f"{known:.2e}" if known else ""]
            for row in (found.get((r, p, m)) for p in depths):
                cell = f"{row[norm]:.2e}" if row else "not run"
                cell += f" ± {row['deviation']:.0%}" if row and which else ""
                cells.append(cell + (f" ({row[norm] / known:.2f})" if row and known else ""))
            lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spheres", type=int, nargs="+", default=list(PUBLISHED))
    parser.add_argument("--depths", type=int, nargs="+", default=[4, 5])
    parser.add_argument("--degrees", type=int, nargs="+", default=range(5))
    parser.add_argument("--tol", type=float, default=1e-4, help="picks the quadrature rule")
    parser.add_argument("--float64", action="store_true", help="twice as slow; matters at m = 4")
    parser.add_argument("--log", type=pathlib.Path, help="keeps each row, and resumes from them")
    parser.add_argument("--whole", action="store_true", help="the operator against `exact()`")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.whole:
        for depth, r, m in itertools.product(args.depths, args.spheres, args.degrees):
            print(f"r = {r}, depth {depth}, m = {m}: {whole(r, depth, m):.2e}", flush=True)
        return
    engine.GROUP_BYTES = 1 << 33  # the four sectors share their exponentials
    kept = args.log.read_text().splitlines() if args.log and args.log.exists() else []
    rows = [row for row in map(json.loads, kept) if row["tol"] == args.tol]
    rows = [row for row in rows if row.get("float64", False) == args.float64]
    for depth, r in itertools.product(args.depths, args.spheres):
        done = {row["degree"] for row in rows if (row["r"], row["depth"]) == (r, depth)}
        for row in measure(
            r, depth, [m for m in args.degrees if m not in done], args.tol, args.float64
        ):
            rows.append(row)
            print(json.dumps(row), flush=True)
            if args.log:
                with args.log.open("a") as file:
                    print(json.dumps(row), file=file)
    print(tables(rows))


if __name__ == "__main__":
    main()
