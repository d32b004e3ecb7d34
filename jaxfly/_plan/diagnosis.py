"""Says what kept a kernel from being interpolated, and what would help.

Each reason completes the sentence "The kernel ...".
"""

import numpy as np
from jaxtyping import Float

from .._measure.survey import Points
from .kernel import SurveyedKernel
from .options import Options
from .precision import fits_float32

LINES, POINTS_ON_LINE, ZOOMS, ZOOM_FACTOR = 64, 64, 4, 8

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
    """From the survey alone, before any probe."""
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
    return OSCILLATES if kernel.noise("full") > 0.01 else None


def find_obstacle(kernel: SurveyedKernel, points: Points, has_failed: bool) -> str:
    """A plan `has_failed` if its probes passed and its product did not."""
    rng = np.random.default_rng(0)
    centres = [own[rng.integers(len(own), size=LINES)] for own in points]
    extents = [np.ptp(own, axis=0) for own in points]
    found = [_find_roughness(kernel, side, centres, extents) for side in (0, 1)]
    if NOISE in found:
        return NOISE
    if JUMP in found or CREASES in found:
        if _is_crowded(centres, points):
            return CROWDED
        return JUMP if JUMP in found else CREASES
    if has_failed:
        return THIN
    dimensions = min(np.count_nonzero(own > 1e-3) for own in kernel.surveys[0].variation)
    return DIMENSIONS if dimensions > 3 else OSCILLATES


def _is_crowded(centres: list[Float[np.ndarray, "lines d"]], points: Points) -> bool:
    """Whether so many pairs are close that lines meet a singularity at x = y."""
    if centres[0].shape != centres[1].shape:
        return False
    is_close = np.abs(centres[0] - centres[1]) <= np.ptp(np.vstack(points), axis=0) / 16
    return bool(is_close.all(1).mean() > 0.2)


def _find_roughness(kernel: SurveyedKernel, side: int, centres: list, extents: list) -> str | None:
    """Zooms in on the largest sixth difference along some lines, and sees how it shrinks.

    It shrinks with the line at a crease, and not at a jump. Noise is as rough everywhere.
    """
    rng, arguments = np.random.default_rng(side), kernel.probed[0].arguments
    start = np.hstack(centres).T
    reach = np.concatenate(
        [extent / 8 if s == side else 0 * extent for s, extent in enumerate(extents)]
    )
    step = reach[:, None] * rng.uniform(-1, 1, start.shape)
    t, largest = np.linspace(-1, 1, POINTS_ON_LINE)[:, None], []
    for _ in range(ZOOMS):
        pairs = (start[:, None] + t[None] * step[:, None]).reshape(len(start), -1)
        found = kernel.sampler.evaluate_pairs(arguments, pairs)
        with np.errstate(all="ignore"):
            values = np.nan_to_num([found.phase, found.amplitude], posinf=0, neginf=0)
            # The sixth difference of a unit jump is 10.
            roughness = np.abs(np.diff(values.reshape(2, len(t), -1), 6, axis=1)).sum(0) / 10
        largest.append(roughness.max(0))
        start = start + t[roughness.argmax(0) + 3].T * step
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
