"""Sound at 8 kHz meets a head from the side. Saves a picture of the field around it.

    python examples/head.py example_head_max_f_16_kHz.ply [head.png]

The mesh has 17,432 triangles and is in millimetres. It comes with Mesh2HRTF
(github.com/Any2HRTF/Mesh2HRTF, EUPL-1.2), in mesh2hrtf/Mesh2Input/Meshes/Data. The surface is
taken as sound-soft; a real head is closer to rigid.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection

from jaxfly import bem

FREQUENCY, SPEED = 8000.0, 343.0
HALF_WIDTH, PIXELS = 0.25, 160


def cut(mesh):
    """The segments in which the plane z = 0 meets the surface."""
    a = mesh.vertices[mesh.triangles]
    b = np.roll(a, 1, axis=1)
    crosses = (a[..., 2] > 0) != (b[..., 2] > 0)
    a, b = a[crosses], b[crosses]
    return (a + (b - a) * a[:, 2:] / (a - b)[:, 2:])[:, :2].reshape(-1, 2, 2)


def inside(points, segments):
    """Whether a ray along x crosses the outline an odd number of times."""
    (ax, ay), (bx, by) = segments.transpose(1, 2, 0)
    x, y = points[..., :1], points[..., 1:2]
    spans = (ay > y) != (by > y)
    return np.sum(spans & (((x - ax) * (by - ay) < (y - ay) * (bx - ax)) == (by > ay)), -1) % 2 == 1


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mesh")
    parser.add_argument("picture", nargs="?", default="head.png")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    mesh, kappa = bem.load_mesh(args.mesh, scale=1e-3), 2 * np.pi * FREQUENCY / SPEED

    def incident(x):
        return jnp.exp(-1j * kappa * x[..., 1])

    head = bem.sound_soft(mesh, kappa, tol=1e-3)
    solution = head.solve(incident)
    print(head, solution, sep="\n")

    ticks = np.linspace(-HALF_WIDTH, HALF_WIDTH, PIXELS)
    grid = np.stack(np.meshgrid(ticks, ticks, [0.0]), axis=-1)[:, :, 0]
    outside = ~inside(grid, cut(mesh))
    total = np.full(outside.shape, np.nan, complex)
    total[outside] = solution.field(grid[outside]) + incident(grid[outside])

    # The solve asks the total field to vanish on average over each triangle. This is pointwise.
    skin = (mesh.centres + 1e-6 * mesh.normals)[::20]
    left = np.abs(solution.field(skin) + incident(skin))
    print(f"total field just off the surface: {np.sqrt(np.mean(left**2)):.3f} rms, incident 1")

    figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    for ax, values, title, style in (
        (axes[0], total.real, "Total field", dict(cmap="RdBu_r", vmin=-2, vmax=2)),
        (axes[1], np.abs(total), "Its magnitude", dict(cmap="magma", vmin=0, vmax=2)),
    ):
        image = ax.imshow(values, origin="lower", extent=[-HALF_WIDTH, HALF_WIDTH] * 2, **style)
        ax.set(title=f"{title} at ear level", xlabel="x (m)", ylabel="y (m)", facecolor="0.6")
        figure.colorbar(image, shrink=0.85)
    order = np.argsort(mesh.centres[:, 0])  # from the back to the face
    faces = PolyCollection(
        mesh.vertices[mesh.triangles[order]][..., 1:],
        array=np.abs(solution.density)[order],
        edgecolors="face",
        linewidths=0.2,
    )
    faces.set_clim(0, np.quantile(np.abs(solution.density), 0.99))
    axes[2].add_collection(faces)
    axes[2].autoscale()
    axes[2].set(title="|density|, from the front", xlabel="y (m)", ylabel="z (m)", aspect=1)
    figure.colorbar(faces, shrink=0.85)
    figure.suptitle("A plane wave at 8 kHz, travelling along -y, meets a sound-soft head")
    figure.savefig(args.picture, dpi=90)


if __name__ == "__main__":
    main()
