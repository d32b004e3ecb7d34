"""Times the forms that the planner weighs, beside the one that it chooses.

Each is forced by changing one thing in the planner. Those that its model finds hopeless, in
time or in rounding, are left out, and so are those that miss `tol`.
"""

import contextlib
import dataclasses
import functools
from unittest import mock

import jax
from jaxfly._operator.verdict import Verifier

from jaxfly import _tunables as tune
from jaxfly._operator import planning
from jaxfly._plan import choose, cost, partition

from .stages import kernel_sum
from .timing import error, interleaved, timed, vector
from .workloads import WORKLOADS

HOPELESS = 5  # times the chosen form, by the cost model
_arithmetic, _row, _cheapest_form = choose.arithmetic, cost.Costs.row, planning.cheapest_form


class Skipped(Exception):
    pass


def _narrower(kernel, settings):
    mode, single = _arithmetic(kernel, settings)
    if mode == "single" or (kernel.noise("single") if single else 2e-7) > settings.tol:
        raise Skipped
    return "single" if single else mode, True


def _rows_at(factor):
    return mock.patch.object(cost.Costs, "row", lambda *args: factor * _row(*args))


FORMS = {
    "chosen": contextlib.nullcontext,
    "targets": lambda: mock.patch.object(partition, "SIDES", [(0,)]),
    "sources": lambda: mock.patch.object(partition, "SIDES", [(1,)]),
    "both": lambda: mock.patch.object(partition, "SIDES", [(0, 1)]),
    "deeper": lambda: _rows_at(0.4),
    "shallower": lambda: _rows_at(2.5),
    "narrower": lambda: mock.patch.object(choose, "arithmetic", _narrower),
}


def run(name):
    w, seen, calls, model = WORKLOADS[name](), set(), {}, {}

    def packed(label, *args):
        form = _cheapest_form(*args)
        model[label] = form.times.sum() / 1e9
        shapes = form.plan.precision, *(v.shape for v in jax.tree.leaves(form.plan))
        if shapes in seen or model[label] > HOPELESS * model["chosen"]:
            raise Skipped
        seen.add(shapes)
        return form

    def unverified(self, matrix, check, tried, *_):
        return self.verdict(matrix, check, 0.0, tried._replace(slopes=0.0))

    for label, forced in FORMS.items():
        with contextlib.ExitStack() as stack, contextlib.suppress(Skipped):
            if label != "chosen":
                stack.enter_context(mock.patch.object(tune, "FORMS", 1))
                stack.enter_context(mock.patch.object(Verifier, "follows", lambda *_: False))
                stack.enter_context(mock.patch.object(Verifier, "measure", unverified))
            stack.enter_context(forced())
            pack = functools.partial(packed, label)
            stack.enter_context(mock.patch.object(planning, "cheapest_form", pack))
            whole = w.make()
            op = dataclasses.replace(whole, _matrix=kernel_sum(whole), _grids=(None, None))
            if op.info.blocks and error(op, f := vector(op), op @ f) <= w.tol:
                calls[label] = functools.partial(op.__matmul__, f)
    for call in calls.values():
        timed(call)
    return {"times": interleaved(calls, budget=3.0), "model": model}
