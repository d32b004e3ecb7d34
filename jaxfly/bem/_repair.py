"""The topology of a mesh, and the repairs that files from the wild need."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

Vertices = Float[np.ndarray, "v 3"]
Triangles = Int[np.ndarray, "n 3"]

# Vertices on open edges are one if they are this close, relative to the extent of the mesh.
# Files keep 6 or 7 digits.
WELD = 1e-6
# A triangle has no area if its height is below this fraction of its longest edge.
FLAT = 1e-10
# Below this fraction, the height may come from the rounding of a file's digits alone.
THIN = 1e-3


def identified(vertices: Vertices, triangles: Triangles) -> Triangles:
    """The triangles with one index for each distinct position."""
    _, first, index = np.unique(vertices + 0.0, axis=0, return_index=True, return_inverse=True)
    return first[index.ravel()][triangles]


def _edges(triangles: Triangles) -> tuple[Int[np.ndarray, " 3n"], ...]:
    """For each side of each triangle: its edge, how many share that, and whether it ascends."""
    start, end = triangles.ravel().astype(np.int64), np.roll(triangles, -1, 1).ravel()
    keys = np.minimum(start, end) * (int(triangles.max(initial=0)) + 1) + np.maximum(start, end)
    _, edge, count = np.unique(keys, return_inverse=True, return_counts=True)
    return edge, count[edge], start < end


def _neighbours(triangles: Triangles) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of triangles that have an edge to themselves, and whether they disagree."""
    edge, count, ascends = _edges(triangles)
    sides = np.flatnonzero(count == 2)
    a, b = sides[np.argsort(edge[sides], kind="stable")].reshape(-1, 2).T
    return a // 3, b // 3, ascends[a] == ascends[b]


def _components(size: int, a: np.ndarray, b: np.ndarray) -> Int[np.ndarray, " size"]:
    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def is_closed(vertices: Vertices, triangles: Triangles) -> bool:
    """Flat triangles count only where they fill a slit."""
    triangles = _without_strays(vertices, identified(vertices, triangles))
    return bool(len(triangles) and np.all(_edges(triangles)[1] == 2))


def disagreements(triangles: Triangles) -> int:
    """The number of edges across which the normal flips."""
    return int(_neighbours(triangles)[2].sum())


def flat(vertices: Vertices, triangles: Triangles, rounding: float = 0) -> Bool[np.ndarray, " n"]:
    p = vertices[triangles]
    sides = np.roll(p, -1, 1) - p
    doubled_area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    longest = np.sqrt((sides**2).sum(2).max(1))
    return doubled_area <= longest * np.clip(rounding, FLAT * longest, THIN * longest)


def repaired(vertices: Vertices, triangles: Triangles) -> tuple[Vertices, Triangles]:
    triangles = _distinct(identified(vertices, triangles))
    solid = _distinct(triangles[~flat(vertices, triangles)])
    reach = WELD * np.ptp(vertices[np.unique(solid)], axis=0).max()
    triangles = _distinct(_welded(vertices, triangles, reach))
    triangles = _without_strays(vertices, triangles, reach)
    triangles = _distinct(_without_flat(vertices, triangles))
    used, index = np.unique(oriented(vertices, triangles), return_inverse=True)
    return vertices[used], index.reshape(-1, 3)


def _firsts(triangles: Triangles) -> Int[np.ndarray, " m"]:
    """The first triangle with each set of three different corners."""
    ordered = np.sort(triangles, axis=1)
    first = np.sort(np.unique(ordered, axis=0, return_index=True)[1])
    return first[np.diff(ordered[first], axis=1).all(1)]


def _distinct(triangles: Triangles) -> Triangles:
    kept = triangles[_firsts(triangles)]
    if not len(kept):
        raise ValueError("Every triangle has zero area. Check the coordinates of the vertices.")
    return kept


def _welded(vertices: Vertices, triangles: Triangles, reach: float) -> Triangles:
    """Only open edges are welded, so bodies that nearly touch stay apart."""
    rim = (_edges(triangles)[1] == 1).reshape(-1, 3)
    loose = np.unique(triangles[rim | np.roll(rim, 1, 1)])
    a, b = loose[KDTree(vertices[loose]).query_pairs(reach, output_type="ndarray").T]
    group = _components(len(vertices), a, b)
    return np.unique(group, return_index=True)[1][group][triangles]


def _without_strays(vertices: Vertices, triangles: Triangles, rounding: float = 0) -> Triangles:
    """Drops the flat triangles that no chain of neighbours joins to a triangle with area."""
    kept = ~(is_flat := flat(vertices, triangles, rounding))
    if kept.all():
        return triangles
    kept[np.flatnonzero(is_flat)[_firsts(triangles[is_flat])]] = True
    sheet = _components(kept.sum(), *_neighbours(triangles[kept])[:2])
    return triangles[kept][np.isin(sheet, sheet[~is_flat[kept]])]


def _without_flat(vertices: Vertices, triangles: Triangles) -> Triangles:
    """Splits the neighbour across the long side of each flat triangle, so no slit is left."""
    triangles = triangles.copy()
    while len(bad := np.flatnonzero(is_flat := flat(vertices, triangles))):
        mended = False
        for k in bad:
            p = vertices[triangles[k]]
            longest = np.argmax(np.linalg.norm(np.roll(p, -1, 0) - p, axis=1))
            a, b, middle = np.roll(triangles[k], -longest)
            across = (triangles == a).any(1) & (triangles == b).any(1) & ~is_flat
            # An edge whose triangles pair up has no slit, so there the flat one is a stray.
            for other in np.flatnonzero(across)[: across.sum() % 2]:
                halves = [
                    np.where(triangles[other] == end, middle, triangles[other]) for end in (a, b)
                ]
                if not flat(vertices, np.array(halves)).any():
                    triangles[[k, other]], mended = halves, True
        if not mended:
            return triangles[~is_flat]
    return triangles


def oriented(vertices: Vertices, triangles: Triangles) -> Triangles:
    """Closed bodies face outwards. An open sheet faces the way that most of its triangles do."""
    n, (a, b, disagree) = len(triangles), _neighbours(triangles)
    # Node k is triangle k as it is, and node n + k is the same one flipped.
    sheet = _components(
        2 * n, np.append(a, a + n), np.append(b + n * disagree, b + n * ~disagree)
    ).reshape(2, n)
    body, flip = sheet.min(0), sheet[0] > sheet[1]
    sign = np.where(flip, -1, 1)
    p = vertices[triangles]
    volume = np.bincount(body, sign * np.linalg.det(p - p.mean((0, 1))))
    is_open = np.bincount(body, (_edges(triangles)[1] != 2).reshape(-1, 3).any(1)) > 0
    flip ^= (np.where(is_open, np.bincount(body, sign), volume) < 0)[body]
    return np.where(flip[:, None], triangles[:, ::-1], triangles)
