"""Says what kept a kernel from being interpolated, and what would help."""

import numpy as np

from .._measure.survey import Points
from .problem import Settings, Surveyed

_LINES, _ZOOMS = 64, 4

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
THIN = "has features that are thinner than probes can see. Widen them, or add them by themselves"


def hopeless(kernel: Surveyed, points: Points, settings: Settings) -> str | None:
    """Like `obstacle`, for what the survey alone shows: a grid would outnumber the points."""
    variation, sizes = kernel.surveys[0].variation, list(map(len, points))
    if settings.degree is not None:
        nodes = [(settings.degree + 1.0) ** np.count_nonzero(v) for v in variation]
        if max(nodes) > max(2 * max(sizes), 4096):
            return (
                f"would take {max(nodes):.0f} nodes in each box at this `degree`, far more than "
                "there are points. Lower it, or pass `tol`"
            )
    elif all(
        2.0 ** np.sum(v > max(settings.tol, 1e-3)) > n
        for v, n in zip(variation, sizes, strict=True)
    ):
        return DIMENSIONS
    return OSCILLATES if kernel.noise("full") > 0.01 else None


def obstacle(kernel: Surveyed, points: Points, is_missed: bool = False) -> str:
    """Completes "The kernel ...". A plan `is_missed` if probes passed and its product did not."""
    rng = np.random.default_rng(0)
    centres = [own[rng.integers(len(own), size=_LINES)] for own in points]
    kinds = [
        _roughness(kernel, side, centres, [np.ptp(own, axis=0) for own in points])
        for side in (0, 1)
    ]
    if rough := next((kind for kind in (NOISE, JUMP, CREASES) if kind in kinds), None):
        return CROWDED if rough != NOISE and _is_crowded(centres, points) else rough
    if is_missed:
        return THIN
    widest = min(np.count_nonzero(v > 1e-3) for v in kernel.surveys[0].variation)
    return DIMENSIONS if widest > 3 else OSCILLATES


def _is_crowded(centres: list, points: Points) -> bool:
    """Whether so many pairs are close that lines meet a singularity at x = y."""
    if centres[0].shape != centres[1].shape:
        return False
    is_close = np.abs(centres[0] - centres[1]) <= np.ptp(np.vstack(points), axis=0) / 16
    return bool(is_close.all(1).mean() > 0.2)


def _roughness(kernel: Surveyed, side: int, centres: list, extents: list) -> str | None:
    """Zooms in on the largest sixth difference along some lines, and sees how it shrinks.

    It shrinks with the line at a crease, and not at a jump. Noise is as rough everywhere.
    """
    rng, given = np.random.default_rng(side), kernel.probed[0].arguments
    start = np.hstack(centres).T
    step = np.concatenate([extent * (s == side) / 8 for s, extent in enumerate(extents)])
    step = step[:, None] * rng.uniform(-1, 1, start.shape)
    t, largest = np.linspace(-1, 1, 64)[:, None], []
    for _ in range(_ZOOMS):
        found = kernel.sampler.pairs(
            given, (start[:, None] + t[None] * step[:, None]).reshape(len(start), -1)
        )
        with np.errstate(all="ignore"):
            parts = [np.nan_to_num(v.reshape(len(t), -1), posinf=0, neginf=0) for v in found[:2]]
            rough = np.abs(np.diff(parts, 6, axis=1)).sum(0) / 10
        largest.append(rough.max(0))
        start, step = start + t[rough.argmax(0) + 3].T * step, step / 8
    # What is left of a smooth kernel is the rounding of its values.
    is_rough = largest[-1] > 1e3 * kernel.noise("full")
    if np.mean(np.median(rough, axis=0) > np.maximum(largest[-1] / 30, 1e-9)) > 0.5:
        return NOISE
    if is_rough.mean() < 0.05:
        return None
    return JUMP if np.median((largest[-1] / (largest[-2] + 1e-300))[is_rough]) > 0.4 else CREASES
