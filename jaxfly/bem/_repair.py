"""The topology of a mesh, and the repairs that files from the wild need."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

Vertices = Float[np.ndarray, "v 3"]
Triangles = Int[np.ndarray, "n 3"]
Corners = Float[np.ndarray, "m 3 3"]

# Vertices on open edges are one if they are this close, relative to the extent of the mesh.
# Files keep 6 or 7 digits.
WELD = 1e-6
# A triangle has no area if its height is below this fraction of its longest edge.
FLAT = 1e-10
# Below this fraction, the height may come from the rounding of a file's digits alone.
THIN = 1e-3
# One shell is inside another if probes on up to this many of its triangles all are.
PROBED_TRIANGLES = 100
# Probes lie this far inside their shell, relative to its volume over its area.
PROBE_DEPTH = 1e-4
# Axes in no special direction, so that a ray does not hit an edge of a regular mesh exactly.
RAY_FRAME = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
# Pairs of a ray and a triangle that are tested at once, at about 250 bytes each.
PAIRS_PER_BATCH = 2**18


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
    triangles = _drop_strays(vertices, identified(vertices, triangles))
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
    triangles = _drop_duplicates(identified(vertices, triangles))
    solid = _drop_duplicates(triangles[~flat(vertices, triangles)])
    reach = WELD * np.ptp(vertices[np.unique(solid)], axis=0).max()
    triangles = _drop_duplicates(_weld_vertices(vertices, triangles, reach))
    triangles = _drop_strays(vertices, triangles, reach)
    triangles = _drop_duplicates(_remove_flat_triangles(vertices, triangles))
    triangles = reverse_triangles(triangles, find_flips(vertices, triangles))
    used, index = np.unique(triangles, return_inverse=True)
    return vertices[used], index.reshape(-1, 3)


def _firsts(triangles: Triangles) -> Int[np.ndarray, " m"]:
    """The first triangle with each set of three different corners."""
    ordered = np.sort(triangles, axis=1)
    first = np.sort(np.unique(ordered, axis=0, return_index=True)[1])
    return first[np.diff(ordered[first], axis=1).all(1)]


def _drop_duplicates(triangles: Triangles) -> Triangles:
    kept = triangles[_firsts(triangles)]
    if not len(kept):
        raise ValueError("Every triangle has zero area. Check the coordinates of the vertices.")
    return kept


def _weld_vertices(vertices: Vertices, triangles: Triangles, reach: float) -> Triangles:
    """Only open edges are welded, so bodies that nearly touch stay apart."""
    rim = (_edges(triangles)[1] == 1).reshape(-1, 3)
    loose = np.unique(triangles[rim | np.roll(rim, 1, 1)])
    a, b = loose[KDTree(vertices[loose]).query_pairs(reach, output_type="ndarray").T]
    group = _components(len(vertices), a, b)
    return np.unique(group, return_index=True)[1][group][triangles]


def _drop_strays(vertices: Vertices, triangles: Triangles, rounding: float = 0) -> Triangles:
    """Drops the flat triangles that no chain of neighbours joins to a triangle with area."""
    kept = ~(is_flat := flat(vertices, triangles, rounding))
    if kept.all():
        return triangles
    kept[np.flatnonzero(is_flat)[_firsts(triangles[is_flat])]] = True
    sheet = _components(kept.sum(), *_neighbours(triangles[kept])[:2])
    return triangles[kept][np.isin(sheet, sheet[~is_flat[kept]])]


def _remove_flat_triangles(vertices: Vertices, triangles: Triangles) -> Triangles:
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


def reverse_triangles(triangles: Triangles, flip: Bool[np.ndarray, " n"]) -> Triangles:
    return np.where(flip[:, None], triangles[:, ::-1], triangles)


def find_flips(vertices: Vertices, triangles: Triangles) -> Bool[np.ndarray, " n"]:
    """The triangles to reverse so that neighbours agree and normals point out of the solid.

    A shell (a closed surface) inside an even number of others is the outside of a body, and needs
    a positive volume. One inside an odd number is the wall of a cavity, and needs a negative one.
    A sheet that is part of no shell faces the way that most of its triangles do.
    """
    # 1. Make neighbours agree within each patch. Patches end at rims and junctions.
    patch, flip = _align_neighbours(triangles)
    aligned = reverse_triangles(triangles, flip)

    # 2. Find the shells. A fin, a baffle or a partition wall cuts one into several patches.
    closed = _is_in_closed_patch(aligned, patch)
    members = _group_by_label(np.flatnonzero(closed), patch[closed])
    if len(rest := np.flatnonzero(~closed)):
        outside, faces_inwards = _find_outsides(vertices, aligned[rest])
        flip[rest] ^= faces_inwards
        members += _group_by_label(rest[outside >= 0], outside[outside >= 0])

    # 3. Give each shell the sign of volume that its depth calls for.
    shells = [vertices[reverse_triangles(triangles[rows], flip[rows])] for rows in members]
    volumes = np.array([_measure_volume(shell) for shell in shells])
    depths = _count_enclosing_shells(shells, volumes)
    for rows, volume, depth in zip(members, volumes, depths, strict=True):
        is_cavity = depth % 2 == 1
        if is_cavity != (volume < 0):
            flip[rows] = ~flip[rows]
    return flip


def _align_neighbours(triangles: Triangles) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The connected patch of each triangle, and the fewest flips that make each patch agree."""
    n = len(triangles)
    a, b, disagree = _neighbours(triangles)
    # Node k of this graph is triangle k as it is, and node n + k is the same one reversed.
    starts = np.append(a, a + n)
    ends = np.append(b + n * disagree, b + n * ~disagree)
    as_given, as_reversed = _components(2 * n, starts, ends).reshape(2, n)
    patch = np.minimum(as_given, as_reversed)
    flip = as_given > as_reversed
    most_are_flipped = 2 * np.bincount(patch, flip) > np.bincount(patch)
    return patch, flip ^ most_are_flipped[patch]


def _is_in_closed_patch(
    triangles: Triangles, patch: Int[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """A closed patch runs along each of its edges equally often in both directions."""
    edge, _, ascends = _edges(triangles)
    side_patch = np.repeat(patch, 3)
    _, patch_edge = np.unique(edge * (patch.max() + 1) + side_patch, return_inverse=True)
    balance = np.bincount(patch_edge, np.where(ascends, 1, -1))
    return ~np.isin(patch, side_patch[balance[patch_edge] != 0])


def _group_by_label(
    rows: Int[np.ndarray, " n"], labels: Int[np.ndarray, " n"]
) -> list[Int[np.ndarray, " _"]]:
    order = np.argsort(labels, kind="stable")
    starts = np.unique(labels[order], return_index=True)[1]
    return np.split(rows[order], starts)[1:]


def _find_outsides(
    vertices: Vertices, triangles: Triangles
) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The outer shell that each triangle is part of, or -1, and whether it faces inwards."""
    front, back = _label_regions(vertices, triangles)
    separates = front != back  # a fin has the same region on both sides
    p = vertices[triangles]
    origins = np.zeros((2 * len(triangles), 3))
    origins[front], origins[back] = p[:, 0], p[:, 0]
    # With normals that leave a region, its volume is negative only if it surrounds its boundary.
    volumes = np.zeros(len(origins))
    for region, sign in ((front, -1), (back, 1)):
        np.add.at(volumes, region, sign * separates * np.linalg.det(p - origins[region, None]))
    faces_outwards = separates & (volumes[front] < 0)
    faces_inwards = separates & (volumes[back] < 0)
    return np.select([faces_outwards, faces_inwards], [front, back], -1), faces_inwards


def _label_regions(vertices: Vertices, triangles: Triangles) -> Int[np.ndarray, "2 n"]:
    """The region of space in front of each triangle, and the one behind it.

    The triangles on an edge stand round it like the pages of a book, and each shares a region with
    the next. Surfaces that have no edge in common get different labels for the same region.
    """
    n = len(triangles)
    edge, count, ascends = _edges(triangles)
    start, end, tip = (vertices[np.roll(triangles, -k, 1).ravel()] for k in range(3))
    axis = np.where(ascends[:, None], end - start, start - end)
    page = np.cross(axis, tip - start)  # a normal, which turns about the axis with its triangle
    first_page = page[np.unique(edge, return_index=True)[1][edge]]
    sine = (np.cross(first_page, page) * axis).sum(1)
    cosine = (first_page * page).sum(1) * np.linalg.norm(axis, axis=1)
    order = np.lexsort((np.arctan2(sine, cosine), edge))
    book_start = np.searchsorted(edge[order], edge[order])
    following = order[book_start + (np.arange(3 * n) - book_start + 1) % count[order]]
    # Node k is the front of triangle k, and n + k its back. If it ascends, its front leads.
    leading = order // 3 + n * ~ascends[order]
    trailing = following // 3 + n * ascends[following]
    return _components(2 * n, leading, trailing).reshape(2, n)


def _measure_volume(shell: Corners) -> float:
    """The signed volume, taken about a corner so that a distant origin costs no digits."""
    return np.linalg.det(shell - shell[0, 0]).sum() / 6


def _count_enclosing_shells(
    shells: list[Corners], volumes: Float[np.ndarray, " s"]
) -> Int[np.ndarray, " s"]:
    """How many shells enclose each one. Shells that cross do not enclose each other."""
    depths = np.zeros(len(shells), int)
    if len(shells) < 2:
        return depths
    probes = [_place_probes(shell, volume) for shell, volume in zip(shells, volumes, strict=True)]
    first_probes = KDTree([points[0] for points in probes])
    for shell, volume in zip(shells, volumes, strict=True):
        low, high = shell.min((0, 1)), shell.max((0, 1))
        nearby = first_probes.query_ball_point((low + high) / 2, max(high - low) / 2, p=np.inf)
        candidates = np.array(nearby, int)
        candidates = candidates[np.abs(volumes[candidates]) < abs(volume)]
        if len(candidates):
            owner = np.repeat(candidates, [len(probes[k]) for k in candidates])
            inside = _cast_rays(np.concatenate([probes[k] for k in candidates]), shell)
            depths[np.setdiff1d(candidates, owner[~inside])] += 1
    return depths


def _place_probes(shell: Corners, volume: float) -> Float[np.ndarray, "p 3"]:
    """Points near the corners of a shell, just inside it, so that none lies on one it touches."""
    normals = np.cross(shell[:, 1] - shell[:, 0], shell[:, 2] - shell[:, 0])
    doubled_areas = np.linalg.norm(normals, axis=1).clip(np.finfo(float).tiny)
    thickness = 2 * volume / doubled_areas.sum()  # has the sign that makes `normals` point out
    step = PROBE_DEPTH * thickness * normals / doubled_areas[:, None]
    points = 0.9 * shell + 0.1 * shell.mean(1, keepdims=True) - step[:, None]
    stride = math.ceil(len(shell) / PROBED_TRIANGLES)
    return points[::stride].reshape(-1, 3)


def _cast_rays(points: Float[np.ndarray, "p 3"], shell: Corners) -> Bool[np.ndarray, " p"]:
    """Whether each point is inside a shell: a ray from it then crosses an odd number of faces."""
    origin = shell[0, 0]
    points, shell = (points - origin) @ RAY_FRAME, (shell - origin) @ RAY_FRAME
    # Rays now run along z, so each can meet only the triangles whose shadow in x and y is near.
    tree = KDTree(points[:, :2])
    centres = shell[:, :, :2].mean(1)
    radii = np.linalg.norm(shell[:, :, :2] - centres[:, None], axis=2).max(1)
    counts = tree.query_ball_point(centres, radii, return_length=True)
    near = np.flatnonzero(counts)
    batch = np.cumsum(counts[near]) // PAIRS_PER_BATCH
    crossings = np.zeros(len(points), int)
    for number in np.unique(batch):
        faces = near[batch == number]
        rays = np.concatenate(tree.query_ball_point(centres[faces], radii[faces]))
        x, y, z = (shell[np.repeat(faces, counts[faces])] - points[rays, None]).T
        # The barycentric coordinates of the ray in each triangle, up to a common factor.
        weights = x[[1, 2, 0]] * y[[2, 0, 1]] - x[[2, 0, 1]] * y[[1, 2, 0]]
        pierces = (weights > 0).all(0) | (weights < 0).all(0)
        is_ahead = (np.abs(weights) * z).sum(0) > 0
        crossings += np.bincount(rays[pierces & is_ahead], minlength=len(points))
    return crossings % 2 == 1
