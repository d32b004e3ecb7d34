"""Fits the planner's cost model to this machine: `python -m benchmarks.costs` prints it.

It times each stage of some plans by itself, in one to three dimensions, at low and high orders, and
for one and many columns. The model is linear in its numbers, so they follow by least squares on the
relative errors.
"""

import functools
import itertools
import timeit

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfly
from jaxfly._apply.coupling import CouplingStage
from jaxfly._apply.leaf import LeafStage
from jaxfly._apply.platform import CPU
from jaxfly._apply.runs import apart
from jaxfly._apply.sites import Derivative, Sites
from jaxfly._apply.tables import Coupling, Leaf
from jaxfly._apply.transfer import TransferStage
from jaxfly._base.sealed import as_numpy, seal_on_device
from jaxfly._plan.cost import UNIT_COSTS, Costs, Work


def plane(x, y, k):
    return k * jnp.sum(x * y)


def screen(x, y, k):
    return k * jnp.sqrt(jnp.sum((x - y) ** 2) + 1)


def operators():
    rng = np.random.default_rng(0)
    for phase, n, d, k, tol in [
        (plane, 300_000, 1, 2e6, 1e-6),
        (plane, 300_000, 1, 3e5, 1e-3),
        (screen, 200_000, 1, 1e6, 1e-8),
        (screen, 250_000, 2, 2500, 1e-5),
        (plane, 150_000, 2, 1500, 1e-3),
        (screen, 100_000, 2, 900, 1e-8),
        (plane, 150_000, 3, 200, 1e-3),
        (plane, 300_000, 3, 150, 1e-6),
    ]:
        dtype = np.complex64 if tol >= 1e-6 else np.complex128
        yield jaxfly.butterfly(phase, *rng.random((2, n, d)), float(k), tol=tol, dtype=dtype)
    x = np.exp(2j * np.pi * np.arange(40_000) / 40_000).view(float).reshape(-1, 2)
    yield jaxfly.helmholtz_2d(x, x, 4000.0, dtype=np.complex64)
    x = rng.normal(size=(50_000, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    yield jaxfly.helmholtz(x, x, 20.0, tol=1e-4, dtype=np.complex64)


def timed(matrix, plan, side, stage, columns):
    """Nanoseconds, in the direction that the product takes."""
    lift, is_coupling = matrix.lift(), isinstance(stage, Coupling)
    keys = list(enumerate(stage.levels)) if is_coupling else [(side, k) for k in stage.levels]
    to, of = (plan.bases[s].levels[k] for s, k in (keys if side or is_coupling else keys[::-1]))

    @jax.jit
    def run(tables, stage, points, inputs, values):
        sites = Sites(tables, points, (*inputs, []), Derivative(lift.formula), CPU)
        out = jnp.zeros((to.rows, columns, to.width), values.dtype)
        if is_coupling:
            return CouplingStage(sites, stage).across(0, values, out)
        own = (LeafStage if isinstance(stage, Leaf) else TransferStage)(sites, side, stage)
        return (own.up if side else own.down)(values, out)

    values = jnp.ones((of.rows, columns, of.width), "c8" if plan.precision.single else "c16")
    given = *seal_on_device((plan, stage)), matrix.points, lift.inputs(matrix.inputs), values
    return 1e9 * min(timeit.repeat(lambda: run(*given).block_until_ready(), number=1, repeat=5))


def samples():
    """For each stage: what it is, its time, and the model's time with each number alone at 1."""
    for op in operators():
        matrix = op._matrix
        plan, names = apart(as_numpy(matrix.plan)), list(UNIT_COSTS)
        work, precision = Work.of(matrix.formula, plan.common_branch), plan.precision
        costs = functools.partial(Costs.of, work, precision.far_mode, precision.single)
        stages = [(side, v) for side, basis in enumerate(plan.bases) for v in basis.stages[-2:]]
        # The near field of a kernel with branches is left out: much of it is in the rare ones.
        stages += [(0, v) for v in plan.couplings if not (plan.common_branch and plan.is_near(v))]
        for columns, (side, stage) in itertools.product((1, 12), stages):
            units = [costs(columns, {n: float(n == name) for n in names}) for name in names]
            label = (
                f"{type(stage).__name__} of {op.info.orders[0]} x {columns}, {op.info.precision}"
            )
            if isinstance(stage, Coupling):
                terms = [unit.packed_coupling(plan, stage) for unit in units]
            else:
                terms = [unit.packed_stage(plan, side, stage) for unit in units]
            yield label, timed(matrix, plan, side, stage, columns), terms


def main():
    jax.config.update("jax_enable_x64", True)
    labels, times, terms = zip(*samples(), strict=True)
    shares, now = np.array(terms) / np.array(times)[:, None], np.array([*UNIT_COSTS.values()])
    # Numbers that the stages cannot tell apart stay in their present proportion.
    scale = 1 / np.median(shares @ now)
    system = np.vstack([shares, 0.15 * np.diag(1 / (scale * now))])
    fitted = scipy.optimize.nnls(system, np.append(np.ones(len(times)), [0.15] * len(now)))[0]
    for row in zip(
        labels, np.array(times) / 1e6, scale * shares @ now, shares @ fitted, strict=True
    ):
        print("{:44}{:8.1f} ms; model over time: now {:.2f}, fitted {:.2f}".format(*row))
    named = zip(UNIT_COSTS, fitted / scale, strict=True)  # in the present unit
    print("UNIT_COSTS =", {name: float(f"{v:.2g}") for name, v in named})


if __name__ == "__main__":
    main()
