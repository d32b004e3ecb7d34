"""Finds the triangles that the common rule does not suit, and gives each a rule of its own.

A triangle is *wide* if it reaches past a good part of the mesh, as the faces and slivers of a CAD
export do. It would set the rule for all, and be close to most. So it stays out of the far field,
its row and column are stored, and Gauss rules along and across it hold beyond a *margin*.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from ._cells import face_shapes
from ._cover import Cover, Faces, cover
from ._frames import Frames
from ._mesh import Mesh, corners, radii
from ._rules import RIM, FarRule, far_rule, finer, wave_error

CROWD = 1 / 12  # of all triangles: so many close pairs cost more than a stored row and column
FEW, LARGE = 256, 3  # so many triangles are wide just for having so many median radii
MARGINS = 2 ** np.arange(-4, 2.1, 0.5)  # on offer, in radii
POINT = 1 / 80  # one more point costs as much as being close to this share of the triangles
SAMPLE = 1024  # triangles that stand for all
FINER = 30  # times more accurate are the rules that judge these


class Rules(NamedTuple):
    """The rule of each triangle, which holds for all that is farther from it than its margin."""

    narrow: Int[np.ndarray, " narrow"]
    wide: Int[np.ndarray, " wide"]
    common: FarRule  # of the narrow ones
    cover: Cover
    finer: Cover  # to judge `cover` by
    margins: Float[np.ndarray, " n"]


def rules_for(mesh: Mesh, wavenumber: float, power: int, eps: float) -> Rules:
    """With an error of `eps` for plane waves and for `r^-power`."""
    n, is_wide = len(mesh.triangles), _is_wide(mesh, far_rule(mesh, 0, power, eps).reach)
    wide, narrow = np.flatnonzero(is_wide), np.flatnonzero(~is_wide)
    # If all are wide, the common rule only sets the size of a piece.
    rest = Mesh(mesh.vertices, mesh.triangles[narrow]) if len(narrow) else mesh
    common = far_rule(rest, wavenumber if len(narrow) else 0, power, eps)
    margins = (common.reach - 1) * radii(mesh)
    faces: tuple[Faces | None, ...] = None, None
    if len(wide):
        faces, margins[wide] = _own_rules(mesh, wide, wavenumber, power, eps)
    covers = cover(n, common.size, faces[0]), cover(n, finer(common.size), faces[1])
    return Rules(narrow, wide, common, *covers, margins)


def _is_wide(mesh: Mesh, reach: float) -> Bool[np.ndarray, " n"]:
    """`reach` is that of the common rule."""
    radius, centres, n = radii(mesh), mesh.centres, len(mesh.triangles)
    some = centres[_sample(n)]
    share = KDTree(some).query_ball_point(centres, reach * radius, return_length=True) / len(some)
    # On an even mesh, some 4 reach^2 triangles are close to each.
    crowded = share > max(CROWD, 10 * reach**2 / n)
    least = np.sort(radius[~crowded])[::-1][FEW:].max(initial=LARGE * np.median(radius))
    return crowded | (radius > least)


def _sample(n: int) -> Int[np.ndarray, " k"]:
    return np.random.default_rng(0).permutation(n)[:SAMPLE]


def _own_rules(
    mesh: Mesh, wide: Int[np.ndarray, " wide"], wavenumber: float, power: int, eps: float
) -> tuple[tuple[Faces, Faces], Float[np.ndarray, " wide"]]:
    """The rules, finer ones, and margins that balance their points against the close pairs."""
    p, each = corners(mesh), np.arange(len(wide))
    shape, is_cut = face_shapes(p[wide])
    owner, part = np.nonzero(np.column_stack([np.ones_like(is_cut), is_cut]))
    shape = shape[owner, part]
    c = shape[:, :4] @ (p[wide, 1:] - p[wide, :1])[owner]
    along, other, across = (
        np.linalg.norm(v, axis=1) for v in (c[:, 1], c[:, 1] + c[:, 3], c[:, 3])
    )
    lengths = np.column_stack([np.maximum(along, other), across])

    ladder = MARGINS[:, None] * radii(mesh)[wide]
    orders = _orders(lengths, ladder[:, owner, None], wavenumber, power, eps)
    points = np.array([np.bincount(owner, q.prod(1), len(wide)) for q in orders])
    gaps = Frames(p).gaps(wide, p[_sample(len(p))])
    close = np.array([np.mean(gaps < margin[:, None], axis=1) for margin in ladder])
    best = np.argmin(POINT * points + close, axis=0)
    margins, orders = ladder[best, each], orders[best[owner], np.arange(len(owner))]
    higher = _orders(lengths, margins[owner, None], wavenumber, power, eps / FINER)
    higher = np.maximum(higher, orders + [1, 0])
    return (Faces(wide[owner], shape, orders), Faces(wide[owner], shape, higher)), margins


def _orders(
    lengths: np.ndarray, margin: np.ndarray, wavenumber: float, power: int, eps: float
) -> np.ndarray:
    """For a wave along each line, and a singularity beside its middle."""
    pole = np.log(power**2 / (RIM * eps)) / (2 * np.arcsinh(2 * margin / lengths))
    wave, q = np.ones(lengths.shape, int), 1
    while (more := (wave == q) & (wave_error(q, wavenumber * lengths) > eps / 2)).any():
        wave, q = wave + more, q + 1
    return np.maximum(np.ceil(pole).astype(int), wave)
