"""Reads the files of the AFRL Gotcha Volumetric SAR Data Set."""

import os
import pathlib

import numpy as np
import scipy.io
from jaxtyping import Complex, Float


def read_gotcha(
    folder: str | os.PathLike,
) -> tuple[
    Complex[np.ndarray, "pulses frequencies"],
    Float[np.ndarray, "pulses 3"],
    Float[np.ndarray, " frequencies"],
]:
    """Joins the `data_3dsar_*.mat` files of a folder, in the order of their azimuths.

    The files must be of one pass and one polarisation. Their autofocus fields are not applied.

    Returns:
        `(echoes, track, frequencies)` in double precision and in the units that `sar` takes.
    """
    paths = sorted(pathlib.Path(folder).glob("data_3dsar_*.mat"))
    if not paths:
        raise FileNotFoundError(
            f"No file in {str(folder)!r} is named like data_3dsar_pass1_az001_HH.mat. Name the "
            "folder that holds the files of one pass and polarisation."
        )
    kinds = {"_".join(p for p in path.stem.split("_")[2:] if p[:2] != "az") for path in paths}
    if len(kinds) > 1:
        raise ValueError(
            f"{str(folder)!r} mixes {sorted(kinds)}. Keep one pass and polarisation in a folder."
        )
    echoes, tracks, frequencies = zip(*map(_read, paths), strict=True)
    for path, other in zip(paths, frequencies, strict=True):
        if not np.array_equal(other, frequencies[0]):
            raise ValueError(
                f"{path.name} has other frequencies than {paths[0].name}. Image them separately."
            )
    return np.concatenate(echoes), np.concatenate(tracks), frequencies[0]


def _read(path: pathlib.Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        data = scipy.io.loadmat(path, simplify_cells=True)["data"]
        # The files are in single precision, which is too coarse for differences of ranges.
        frequencies = np.asarray(data["freq"], np.float64).ravel()
        track = np.stack([np.asarray(data[axis], np.float64).ravel() for axis in "xyz"], 1)
        echoes = np.asarray(data["fp"], np.complex128).reshape(len(frequencies), len(track))
    except NotImplementedError as error:  # SciPy's answer to the format that is built on HDF5
        raise ValueError(
            f"{path} is a MATLAB v7.3 file, which SciPy cannot read. Convert it in MATLAB: "
            f"`load('{path.name}'); save('{path.name}', 'data', '-v7')`."
        ) from error
    except (scipy.io.matlab.MatReadError, LookupError, OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a Gotcha file, a MATLAB struct `data` with the fields fp, freq, x, y "
            f"and z ({type(error).__name__}: {error}). Fetch it again, or move it away."
        ) from error
    return echoes.T, track, frequencies
