"""`python -m jaxfly`, on a simulated scene and on the real radar files."""

import os
import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest

from jaxfly.__main__ import main, simulate


def number(pattern, output):
    return float(re.search(pattern, output)[1])


@pytest.mark.slow
def test_runs_anywhere_without_matplotlib_or_x64(tmp_path):
    hidden = "import runpy, sys; sys.modules['matplotlib'] = None; "
    command = [sys.executable, "-c", hidden + "runpy.run_module('jaxfly', run_name='__main__')"]
    done = subprocess.run(
        [*command, "--size", "16"],
        cwd=tmp_path,
        env={**os.environ, "JAX_ENABLE_X64": "0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert number(r"error +(\S+)", done.stdout) < 1e-4
    assert number(r"norm (\S+)", done.stdout) > 0
    assert "skipped" in done.stdout and "jaxfly[plot]" in done.stdout
    assert not list(tmp_path.iterdir())


def test_simulated_echoes_are_of_point_scatterers():
    echoes, track, frequencies = simulate(10.0)
    assert echoes.shape == (len(track), len(frequencies))

    def brightness(point):
        ranges = np.linalg.norm(track - point, axis=1) - np.linalg.norm(track, axis=1)
        return abs(np.mean(echoes * np.exp(4j * np.pi * np.outer(ranges, frequencies) / 299792458)))

    assert brightness([0, 10 / 3.6 * (np.e - 2.6), 0]) > 0.7  # the curve's first point
    assert brightness([0, 8, 0]) < 0.1


@pytest.mark.slow
def test_gotcha(data, tmp_path, capsys):
    picture = tmp_path / "gotcha.png"
    assert main(["--gotcha", str(data / "sar"), "--size", "256", "--output", str(picture)]) == 0
    output = capsys.readouterr().out
    assert "469 pulses x 424 frequencies" in output
    assert number(r"(\d+) blocks", output) > 0
    assert number(r"error +(\S+)", output) < 1e-4
    brightest = [number(r"point at \((\S+),", output), number(r", (\S+)\) m", output)]
    np.testing.assert_allclose(brightest, [-15.6, 21.6], atol=0.15)
    assert matplotlib.image.imread(picture).std() > 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--gotcha", "nowhere"], "No file in 'nowhere'"),
        (["--size", "3"], "16 or more"),
        (["--output", "nowhere/a.png"], "--output must be"),
        (["--output", "a.txt"], "--output must be"),
    ],
)
def test_bad_arguments_fail_at_once(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2 and message in capsys.readouterr().err
