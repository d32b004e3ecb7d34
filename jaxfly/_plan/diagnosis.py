"""Says what kept a kernel from being interpolated, and what would help.

Each reason completes the sentence "The kernel ...".
"""

import numpy as np
from jaxtyping import Float

from .._kernel.slopes import Along
from .._measure.survey import Points
from .kernel import SurveyedKernel
from .options import Options
from .precision import fits_float32

LINES, POINTS_ON_LINE, ZOOMS, ZOOM_FACTOR = 64, 64, 4, 8
LARGE_TABLE = 16  # entries; a smaller one only chooses among a few formulas

DIMENSIONS = (
    "varies along too many dimensions: a grid of nodes would be larger than the points. Write it "
    "in fewer coordinates, if the points lie on a surface or a curve"
)
OSCILLATES = (
    "is too oscillatory for these points: it turns faster than they are spaced. Check the units, "
    "or restrict the range of one side"
)
NOISE = (
    "is noisy on every scale, which may be rounding. Compute it in float64 throughout, subtract a "
    "reference from the phase, or ask for a larger `tol`"
)
JUMP = (
    "has a jump that crosses most blocks, as from a hard mask. Let it fade smoothly over a tenth "
    "of the domain or more; or, if it depends on one point only, put it into `f` or the result"
)
CREASES = (
    "has creases that cross most blocks, as from a table with linear interpolation, `abs` or "
    "`maximum`. Use smooth basis functions, such as Gaussians or polynomials, in their place"
)
TABLE_DERIVATIVE = (
    "reads a table from `params` at a place that depends on both points. A plan must hold the "
    "derivative for that table, which has creases at every cell however smooth the values are. If "
    "you need no such derivative, let the kernel close over the table and read it by a spline. "
    "Otherwise use a few smooth basis functions, such as Gaussians or polynomials"
)
TABLE_JUMPS = (
    "has jumps that cross most blocks, as from a table that is read without interpolation. Nodes "
    "lie between the points, so read it by a spline along every axis, also one that counts "
    "receivers"
)
SLOW = (
    "takes too long to evaluate for the budget of planning. To plan it however long that takes, "
    'pass `method="butterfly"`'
)
CROWDED = (
    "is rough where the points crowd together, on many scales. Merge points that are far closer "
    "than the others, or give those in the crowd an operator of their own"
)
THIN = "has features that are too thin to be sampled. Widen them, or add them by themselves"
RANGE = (
    "is too large or too small for sums in float32. Move a constant factor out of the amplitude, "
    "or turn x64 on"
)


def find_obvious_obstacle(kernel: SurveyedKernel, points: Points, options: Options) -> str | None:
    """Before any probe."""
    variation, sizes = kernel.surveys[0].variation, [len(own) for own in points]
    if options.degree is not None:
        nodes = max((options.degree + 1.0) ** np.count_nonzero(own) for own in variation)
        if nodes > max(2 * max(sizes), 4096):
            return (
                f"would take {nodes:.0f} nodes in each box at this `degree`, far more than there "
                "are points. Lower it, or pass `tol`"
            )
    else:
        # Each axis along which the kernel varies needs at least two nodes.
        fewest_nodes = [2.0 ** np.sum(own > max(options.tol, 1e-3)) for own in variation]
        if all(nodes > size for nodes, size in zip(fewest_nodes, sizes, strict=True)):
            return DIMENSIONS
    if not (options.x64 or fits_float32(kernel)):
        return RANGE
    if kernel.noise("full") > 0.01:
        return OSCILLATES
    if _is_hurried(kernel, options):
        # Following a jump takes more probes than the budget has for a slow kernel.
        if (reason := _find_feature(kernel, points)) not in (None, CREASES):
            return f"{reason}. The kernel also {SLOW}"
    return None


def find_obstacle(
    kernel: SurveyedKernel, points: Points, options: Options, has_failed: bool
) -> str:
    """A plan `has_failed` if its probes passed and its product did not."""
    reason = _find_feature(kernel, points)
    if _is_hurried(kernel, options) and not has_failed:
        return f"{reason}. The kernel also {SLOW}" if reason else SLOW
    if reason or has_failed:
        return reason or THIN
    dimensions = min(np.count_nonzero(own > 1e-3) for own in kernel.surveys[0].variation)
    return DIMENSIONS if dimensions > 3 else OSCILLATES


def _is_hurried(kernel: SurveyedKernel, options: Options) -> bool:
    """Whether the budget has fewer probes than usual."""
    return kernel.slowness.probes > 1 and options.is_free and not kernel.formula.kernel.one_space


def _find_feature(kernel: SurveyedKernel, points: Points) -> str | None:
    """What makes the kernel or its derivative rough, if anything does."""
    if kernel.formula.differentiable:
        tables = kernel.formula.program((Along.PARAMS,), linear=0).list_tables()
        if any(table.is_linear and table.size >= LARGE_TABLE for table in tables):
            return TABLE_DERIVATIVE
    rng = np.random.default_rng(0)
    centres = [own[rng.integers(len(own), size=LINES)] for own in points]
    found = [_find_roughness(kernel, side, centres, points) for side in (0, 1)]
    if NOISE in found:
        return NOISE
    if JUMP in found or CREASES in found:
        if _is_crowded(centres, points):
            return CROWDED
        if JUMP not in found:
            return CREASES
        tables = kernel.formula.program().list_tables()
        return TABLE_JUMPS if any(table.size >= LARGE_TABLE for table in tables) else JUMP
    return None


def _is_crowded(centres: list[Float[np.ndarray, "lines d"]], points: Points) -> bool:
    """Whether so many pairs are close that lines meet a singularity at x = y."""
    if centres[0].shape != centres[1].shape:
        return False
    is_close = np.abs(centres[0] - centres[1]) <= np.ptp(np.vstack(points), axis=0) / 16
    return bool(is_close.all(1).mean() > 0.2)


def _find_roughness(kernel: SurveyedKernel, side: int, centres: list, points: Points) -> str | None:
    """Zooms in on the largest sixth difference along some lines, and sees how it shrinks.

    It shrinks with the line at a crease, and not at a jump. Noise is as rough everywhere.
    """
    rng, arguments = np.random.default_rng(side), kernel.probed[0].arguments
    # Lines stay within the range of the points, beyond which the kernel may be anything.
    low, high = points[side].min(0), points[side].max(0)
    reach = (high - low) / 8 * rng.uniform(-1, 1, centres[side].shape)
    starts, steps = [*centres], [0 * own for own in centres]
    starts[side], steps[side] = np.clip(centres[side], low + abs(reach), high - abs(reach)), reach
    start, step = np.hstack(starts).T, np.hstack(steps).T
    t, largest = np.linspace(-1, 1, POINTS_ON_LINE)[:, None], []
    for _ in range(ZOOMS):
        pairs = (start[:, None] + t[None] * step[:, None]).reshape(len(start), -1)
        found = kernel.sampler.evaluate_pairs(arguments, pairs)
        with np.errstate(all="ignore"):
            values = np.nan_to_num([found.phase, found.amplitude], posinf=0, neginf=0)
            # The sixth difference of a unit jump is 10.
            roughness = np.abs(np.diff(values.reshape(2, len(t), -1), 6, axis=1)).sum(0) / 10
        largest.append(roughness.max(0))
        middle = np.clip(t[roughness.argmax(0) + 3].T, 1 / ZOOM_FACTOR - 1, 1 - 1 / ZOOM_FACTOR)
        start = start + middle * step
        step = step / ZOOM_FACTOR

    is_rough_everywhere = np.median(roughness, axis=0) > np.maximum(largest[-1] / 30, 1e-9)
    if is_rough_everywhere.mean() > 0.5:
        return NOISE
    # What is left of a smooth kernel is the rounding of its values.
    is_rough = largest[-1] > 1e3 * kernel.noise("full")
    if is_rough.mean() < 0.05:
        return None
    shrinks_to = np.median((largest[-1] / (largest[-2] + 1e-300))[is_rough])
    return JUMP if shrinks_to > 0.4 else CREASES
