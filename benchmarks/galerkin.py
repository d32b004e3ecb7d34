"""The Helmholtz single layer on `bem.sphere(64)` at kappa = 16, beside `ngsolve.bem`.

The figure is the set-up plus 50 applies, compilation included. For both libraries the 50 applies
are scaled from the median of 3. Ours run first, so that the peak memory is ours alone.
"""

import json
import resource
import statistics
import sys
import time

import jax
import numpy as np

from jaxfly import bem

TOL, APPLIES, TIMED = 1e-4, 50, 3


def timed(function):
    start = time.perf_counter()
    out = jax.block_until_ready(function())
    return time.perf_counter() - start, out


def warm(function):
    return statistics.median(timed(function)[0] for _ in range(TIMED))


def peer(mesh, kappa, f):
    """Set-up time, apply time and the product, with NGSolve's default settings on every core."""
    import ngsolve
    from netgen import meshing
    from ngsolve.bem import HelmholtzSL

    surface = meshing.Mesh(dim=3)
    surface.AddPoints(np.array(mesh.vertices))
    surface.Add(meshing.FaceDescriptor(surfnr=1, domin=1, bc=1))
    surface.AddElements(dim=2, index=1, data=np.array(mesh.triangles), base=0)
    space = ngsolve.SurfaceL2(ngsolve.Mesh(surface), order=0, complex=True)
    u, v = space.TnT()
    x, y = (ngsolve.GridFunction(space).vec for _ in range(2))
    x.FV().NumPy()[:] = f
    with ngsolve.TaskManager():
        start = time.perf_counter()
        layer = HelmholtzSL(u * ngsolve.ds, kappa) * v * ngsolve.ds
        matrix = layer.mat
        set_up = time.perf_counter() - start
        apply_time = warm(lambda: matrix.Mult(x, y))
    return set_up, apply_time, np.array(y.FV().NumPy())


def run(scale=1):
    """`scale` multiplies the number of triangles; kappa follows the mesh size."""
    jax.config.update("jax_enable_x64", True)
    r = max(round(64 * scale**0.5), 2)
    mesh, kappa = bem.sphere(r), r / 4
    f = np.random.default_rng(0).standard_normal((8 * r * r, 2)).view(complex)[:, 0]
    plan_time, op = timed(
        lambda: bem.single_layer(mesh, kappa, tol=TOL, dtype=np.complex64, progress=False)
    )
    first_time, u = timed(lambda: op @ f)
    apply_time = warm(lambda: op @ f)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = {
        "time": plan_time + first_time + (APPLIES - 1) * apply_time,
        "error": float(op.error(f)),
        "tol": TOL,
        "plan_time": plan_time,
        "compile_time": max(first_time - apply_time, 0.0),  # most of it falls in the set-up
        "apply_time": apply_time,
        "peak_bytes": peak * (1 if sys.platform == "darwin" else 1024),
        "nbytes": op.info.nbytes,
        "peer": "ngsolve.bem",
        "peer_time": None,
        "note": f"set-up plus {APPLIES} applies, scaled from {TIMED} for both",
    }
    try:
        set_up, peer_apply, theirs = peer(mesh, kappa, f)
    except ImportError:
        return result
    return result | {
        "peer_time": set_up + APPLIES * peer_apply,
        "peer_plan_time": set_up,
        "peer_apply_time": peer_apply,
        "peer_difference": float(np.linalg.norm(theirs - u) / np.linalg.norm(u)),
    }


if __name__ == "__main__":
    print(json.dumps(run(*map(float, sys.argv[1:])), indent=1))
