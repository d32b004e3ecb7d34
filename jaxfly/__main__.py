"""The demo: `python -m jaxfly` forms a radar image, checks it and takes a gradient."""

import argparse
import importlib.util
import pathlib
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from . import Operator, direct
from .imaging import read_gotcha, sar
from .imaging._sar import SPEED_OF_LIGHT

TOL = 1e-4
CHECKED_PIXELS = 1024


def simulate(half_width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Echoes of point scatterers along a butterfly curve, like those that `read_gotcha` gives."""
    count = 8 * int(half_width) + 32  # enough samples that the scene does not alias
    azimuth = np.radians(np.linspace(-2, 2, count))
    track = 7100 * np.stack([np.cos(azimuth), np.sin(azimuth), np.ones(count)], 1)
    frequencies = np.linspace(9.3e9, 9.9e9, count)
    t = np.linspace(0, 2 * np.pi, 4000)
    radius = np.exp(np.cos(t)) - 2 * np.cos(4 * t)  # Fay's curve
    curve = half_width / 3.6 * np.stack([radius * np.sin(t), radius * np.cos(t) - 0.6, 0 * t], 1)
    length = np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1))
    scatterers = curve[np.searchsorted(length, np.arange(0, length[-1], 1.2))]
    wavenumbers = 4 * np.pi * frequencies / SPEED_OF_LIGHT
    echoes = np.empty((count, count), complex)
    for pulse, antenna in enumerate(track):
        ranges = np.linalg.norm(antenna - scatterers, axis=1) - np.linalg.norm(antenna)
        echoes[pulse] = np.exp(-1j * np.outer(wavenumbers, ranges)).sum(1)
    return echoes, track, frequencies


def range_phase(pixel: Float[Array, "2"], sample: Float[Array, "4"]) -> Float[Array, ""]:
    """The phase of backprojection, for a sample's recorded antenna position and its frequency."""
    antenna, frequency = sample[:3], sample[3]
    distance = jnp.linalg.norm(antenna - jnp.append(pixel, 0)) - jnp.linalg.norm(antenna)
    return 4 * jnp.pi * frequency / SPEED_OF_LIGHT * distance


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the shortest of two calls after the one that compiles."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return result, min(seconds[1:])


@jax.jit
@jax.value_and_grad
def sharpness(
    correction: Float[Array, "n 3"], op: Operator, echoes: Complex[Array, " N"]
) -> Float[Array, ""]:
    image = op.with_params(correction) @ echoes
    power = image.real**2 + image.imag**2
    return jnp.mean(power**2) / jnp.mean(power) ** 2


def save(image: Complex[np.ndarray, "n n"], half_width: float, title: str, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    axes = figure.subplots()
    decibels = 20 * np.log10(np.maximum(np.abs(image) / np.abs(image).max(), 1e-6))
    extent = (-half_width, half_width, -half_width, half_width)
    shown = axes.imshow(decibels, "gray", vmin=-55, vmax=0, origin="lower", extent=extent)
    axes.set(xlabel="x (m)", ylabel="y (m)", title=title)
    figure.colorbar(shown, label="dB below the brightest pixel", shrink=0.85)
    figure.savefig(path, dpi=120)


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m jaxfly", description="Forms a radar image.")
    parser.add_argument("--gotcha", metavar="FOLDER", help="image these AFRL Gotcha files")
    parser.add_argument(
        "--size", type=int, default=512, help="pixels a side, 0.2 m apart (default: 512)"
    )
    parser.add_argument("--output", default="jaxfly.png", help="the picture (default: jaxfly.png)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = arguments()
    args = parser.parse_args(argv)
    if args.size < 16:
        parser.error(f"--size must be 16 or more, but is {args.size}")
    output = pathlib.Path(args.output)
    if not output.parent.is_dir() or output.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        parser.error(f"--output must be a .png, .pdf, .svg or .jpg in a folder, but is {output}")

    half_width = 50 * args.size / 512
    try:
        scene = simulate(half_width) if args.gotcha is None else read_gotcha(args.gotcha)
    except (FileNotFoundError, ValueError) as problem:
        parser.error(str(problem))
    title = "Simulated scene" if args.gotcha is None else "AFRL Gotcha data"
    echoes, track, frequencies = scene
    axis = np.linspace(-half_width, half_width, args.size)
    pixels = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    print(
        f"{title}: {len(track)} pulses x {len(frequencies)} frequencies to "
        f"{args.size} x {args.size} pixels. Planning ...",
        flush=True,
    )

    start = time.perf_counter()
    op = sar(track, frequencies, pixels, tol=TOL)
    print(f"plan       {time.perf_counter() - start:.1f} s: {op}", flush=True)
    # A taper keeps the sidelobes of bright points from hiding faint ones.
    f = jnp.asarray((echoes * np.outer(*(np.kaiser(n, 4) for n in echoes.shape))).ravel())
    image, fast = timed(lambda: op @ f)
    image = np.asarray(image)
    x, y = pixels[np.argmax(np.abs(image))]
    print(f"image      {fast:.3f} s, brightest point at ({x:.1f}, {y:.1f}) m", flush=True)

    rows = np.random.default_rng(0).permutation(len(pixels))[:CHECKED_PIXELS]
    pulses = np.repeat(track, len(frequencies), axis=0)
    samples = np.column_stack([pulses, np.tile(frequencies, len(track))])
    some = direct(range_phase, pixels[rows], samples)
    exact, slow = timed(lambda: some @ f)
    error = np.linalg.norm(image[rows] - exact) / np.linalg.norm(exact)
    slow *= len(pixels) / len(rows)
    print(f"error      {error:.1e} against the direct sum on {len(rows)} pixels (tol {TOL:.0e})")
    print(f"speed-up   {slow / fast:.0f} times: scaled to all pixels, that sum takes {slow:.1f} s")

    (value, gradient), seconds = timed(lambda: sharpness(op.params, op, f))
    print(
        f"gradient   {seconds:.3f} s for sharpness {value:.1f} and its derivatives in "
        f"{gradient.size} track coefficients (norm {np.linalg.norm(gradient):.3g} per metre)"
    )
    if importlib.util.find_spec("matplotlib") is None:
        print('picture    skipped: it needs matplotlib, from `pip install "jaxfly[plot]"`')
    else:
        save(image.reshape(args.size, -1), half_width, title, args.output)
        print(f"picture    {args.output}")
    return int(not error <= TOL)


if __name__ == "__main__":
    raise SystemExit(main())
