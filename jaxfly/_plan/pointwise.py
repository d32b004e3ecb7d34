"""Tries each round's interpolation at every point of one side, where probes see only lines."""

import math
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._base.programs import compiled
from .._kernel.exponential import cis
from .._kernel.kernel import EVERYTHING, Formula
from .._kernel.program import Entry
from .interpolation import tensor_grid
from .problem import Pairs, Problem
from .survey import Points, Survey
from .tree import expand

PARTNERS = 4  # points of the other side, for each cluster
_CHUNK, _TILE = 1 << 14, 256

# For each value of the parameters: the channels of the kernel, then those of a derivative.
Values = Complex[np.ndarray, "*s partners values 2 channels"]


class Pointwise:
    """`points` are in the user's order. A round takes about `most` nodes and points."""

    def __init__(
        self, problem: Problem, side: int, points: Points, surveys: Sequence[Survey], most: float
    ):
        self.surveys = surveys
        self.problem, self.side, self.points, self.most = problem, side, points, most
        self._seen = np.zeros(len(points[side]), bool)

    def tried(
        self, pairs: Pairs, orders: Sequence[int], directed: bool
    ) -> Iterator[tuple[Int[np.ndarray, " n"], Values, Values]]:
        """Points that no earlier round held, with the kernel's interpolated and exact values."""
        tree, level = self.problem.trees[self.side], pairs.levels[self.side]
        starts = tree.starts(level)
        seen = np.logical_and.reduceat(self._seen, starts[:-1])
        pairs = pairs.take(~seen[pairs.clusters[self.side]])
        if not pairs.n:
            return
        clusters, others = self._partners(pairs)
        each = math.prod(orders) + min(np.diff(starts)[clusters].mean(), _TILE)
        some = slice(None, None, max(int(len(clusters) * each / self.most), 1))
        clusters, others = clusters[some], [v[some] for v in others]

        def kernel(x: Float[np.ndarray, "k w d"], which: np.ndarray) -> Values:
            return self._demodulated([x[:, :, None], *(v[which, None] for v in others)], directed)

        boxes, sizes = tree.boxes(level).take(clusters), np.diff(starts)[clusters]
        schemes = [self.problem.scheme(q) for q in orders]
        nodes = boxes.at(tensor_grid([s.nodes for s in schemes])[:, None]).swapaxes(0, 1)
        at_nodes = kernel(nodes, np.arange(len(clusters)))
        width = min(sizes.max(), _TILE)
        owners, tiles = expand(np.zeros_like(sizes), -(-sizes // width))
        stride = max(int(len(owners) * width / self.most), 1)
        owners, tiles = owners[::stride], tiles[::stride]
        step = max(32 * _CHUNK // (width * math.prod(orders[1:])), 1)
        for k in range(0, len(owners), step):
            owner = owners[k : k + step]
            slots = tiles[k : k + step, None] * width + np.arange(width)[None]
            real = slots < sizes[owner, None]
            index = starts[clusters[owner], None] + slots * real
            self._seen[index] = True
            x = self.points[self.side][tree.order[index]]
            t = boxes.take(owner).unit(x.swapaxes(0, 1)).T
            v = schemes[0](t[0]) @ at_nodes[owner].view(float).reshape(len(owner), orders[0], -1)
            for scheme, along in zip(schemes[1:], t[1:], strict=True):
                v = scheme(along)[:, :, None] @ v.reshape(*index.shape, len(scheme.nodes), -1)
            exact = kernel(x, owner)
            yield tree.order[index[real]], v.view(complex).reshape(exact.shape)[real], exact[real]

    def _partners(self, pairs: Pairs) -> tuple[Int[np.ndarray, " k"], list[np.ndarray]]:
        """The clusters, and for each some points of the other side with their directions."""
        side, rng = self.side, np.random.default_rng(0)
        other, level = self.problem.trees[1 - side], pairs.levels[1 - side]
        pairs = pairs.take(np.argsort(pairs.clusters[side], kind="stable"))
        clusters, first, count = np.unique(pairs.clusters[side], True, return_counts=True)
        chosen = first[:, None] + rng.integers(count[:, None], size=(len(count), PARTNERS))
        theirs, starts = pairs.clusters[1 - side][chosen], other.starts(level)
        index = other.order[rng.integers(starts[theirs], starts[theirs + 1])]
        return clusters, [self.points[1 - side][index], other.hulls(level).centre[theirs]]

    def _demodulated(self, given: Sequence[np.ndarray], directed: bool) -> Values:
        shape = np.broadcast_shapes(*(v.shape[:-1] for v in given))
        flat = [np.broadcast_to(v, (*shape, v.shape[-1])).reshape(-1, v.shape[-1]) for v in given]
        n, probe = len(flat[0]), self.problem.probe
        chunks = [np.resize(v, (-(-n // _CHUNK), _CHUNK, v.shape[1])) for v in flat]
        out, flip, kernel = [], -1 if self.side else 1, probe.formula.kernel
        # Of the points' axes, only values from tables are parameters.
        moving = [(s, k) in kernel.lifted for s in (0, 1) for k in range(kernel.dims[s])]
        for survey in self.surveys:
            inputs = survey.inputs
            tangent = survey.tangent * np.append(np.ones(len(inputs[0])), moving)
            found = [
                _values(probe.formula, directed, inputs, tangent, [a, b][::flip], [a, c][::flip])
                for a, b, c in zip(*chunks, strict=True)
            ]
            out.append(np.concatenate(found)[:n].reshape(*shape, 2, -1))
        return np.stack(out, -3)


@compiled(1, xla_backend_optimization_level=1)
def _values(
    formula: Formula, directed: bool, inputs: tuple, tangent: Array, pairs: list, references: list
) -> Complex[Array, "n 2 channels"]:
    """The kernel and its derivative on some `pairs`, over the phase factor on the `references`."""

    def entry(at: list[Array], slopes: tuple = ()) -> Entry:
        program, given = formula.program(slopes), (inputs[0], inputs[1], [tangent] * len(slopes))
        where = [(0, list(at[0].T)), (1, list(at[1].T)), (None, [])]
        *features, shared = (program.features(*w, given, "full", True) for w in where)
        return program.entries((_CHUNK,), features, shared, "full", True)

    value = entry(pairs)
    slope = entry(pairs, (EVERYTHING,)) if formula.differentiable else value
    turn = lax.complex(*cis(value.phase - jnp.where(directed, entry(references).phase, 0), float))
    amplitudes = [jnp.array(e.real) + 1j * jnp.array(e.imag or 0.0) for e in (value, slope)]
    return (jnp.array(amplitudes) * turn[None, None]).transpose(2, 0, 1)
