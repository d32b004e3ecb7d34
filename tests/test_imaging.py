"""The radar and Radon operators against sums written in NumPy, and against PyLops."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfly
from jaxfly.imaging import hyperbolic_radon, read_gotcha, sar

seeded = settings(deadline=None, derandomize=True, max_examples=10, database=None)
seeds = st.integers(0, 2**32 - 1)


def relative(got, want):
    return np.linalg.norm(np.ravel(got) - np.ravel(want)) / np.linalg.norm(want)


def noise(seed, n):
    return np.random.default_rng(seed).standard_normal((n, 2)).view(complex)[:, 0]


SLOW_TIME = np.linspace(-1, 1, 64)
TRACK = np.stack([7000 - 3 * SLOW_TIME**2, 200 * SLOW_TIME, 7200 + SLOW_TIME**3], 1)
FREQUENCIES = np.linspace(9.3e9, 9.9e9, 48)
WAVENUMBERS = 4 * np.pi * FREQUENCIES / 299_792_458
PIXELS = np.stack(np.meshgrid(*[np.linspace(-6, 6, 56)] * 2), -1).reshape(-1, 2)


@functools.cache
def radar():
    op = sar(TRACK, FREQUENCIES, PIXELS, track_degree=4)
    assert op.info.blocks > 0
    return op


def radar_matrix(pixels, flown=TRACK):
    pixels = np.pad(pixels, ((0, 0), (0, 3 - pixels.shape[1])))
    ranges = np.linalg.norm(flown - pixels[:, None], axis=2) - np.linalg.norm(TRACK, axis=1)
    return np.exp(1j * ranges[:, :, None] * WAVENUMBERS).reshape(len(pixels), -1)


def test_sar_is_backprojection():
    f = noise(0, radar().shape[1])
    assert relative((radar() @ f)[::11], radar_matrix(PIXELS[::11]) @ f) < 1e-4


def test_sar_correction_moves_the_antenna_but_not_the_reference_range():
    correction = 0.01 * np.random.default_rng(1).standard_normal((5, 3))
    flown = TRACK + np.polynomial.legendre.legval(SLOW_TIME, correction).T
    f = noise(1, radar().shape[1])
    image = radar().with_params(correction) @ f
    assert relative(image[::11], radar_matrix(PIXELS[::11], flown) @ f) < 1e-4


@seeded
@given(seeds)
@pytest.mark.slow
def test_sar_dot(seed):
    op = radar()
    f, g = noise(seed, op.shape[1]), noise(seed + 1, op.shape[0])
    u = op @ f
    assert abs(np.vdot(g, u) - np.vdot(op.H @ g, f)) < 1e-6 * np.linalg.norm(u) * np.linalg.norm(g)


def test_sar_takes_heights_and_pickles():
    pixels = np.array([[0.0, 1, 2], [3, -4, -1]])
    op = pickle.loads(pickle.dumps(sar(TRACK, FREQUENCIES, pixels)))
    f = noise(2, op.shape[1])
    assert relative(op @ f, radar_matrix(pixels) @ f) < 1e-7


@pytest.mark.parametrize("flaw", ["jitter", "dropped pulses"])
def test_sar_sums_along_the_recorded_track(flaw):
    track = TRACK + 0.01 * np.random.default_rng(0).standard_normal(TRACK.shape)
    track = track if flaw == "jitter" else np.delete(TRACK, [9, 10, 40], 0)
    op, pixels = sar(track, FREQUENCIES, PIXELS), np.pad(PIXELS[::20], ((0, 0), (0, 1)))
    ranges = np.linalg.norm(track - pixels[:, None], axis=2) - np.linalg.norm(track, axis=1)
    matrix = np.exp(1j * ranges[:, :, None] * WAVENUMBERS).reshape(len(pixels), -1)
    f = noise(0, op.shape[1])
    assert op.info.blocks and relative((op @ f)[::20], matrix @ f) < 1.5e-4


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"track": TRACK.T}, ValueError, r"`track` has shape \(3, 64\)"),
        ({"track": TRACK * np.nan}, ValueError, "`track` must be finite"),
        ({"pixels": PIXELS.reshape(56, 28, 4)}, ValueError, r"\(n, 2\) or \(n, 3\)"),
        ({"frequencies": []}, ValueError, "`frequencies` has shape"),
        ({"frequencies": [1j]}, TypeError, "must be real"),
        ({"correction": np.zeros((3, 3))}, ValueError, r"needs \(7, 3\)"),
        ({"track_degree": 2.5}, TypeError, "`track_degree` must be an integer"),
    ],
)
def test_sar_refuses(change, error, message):
    with pytest.raises(error, match=message):
        sar(**{"track": TRACK, "frequencies": FREQUENCIES, "pixels": PIXELS, **change})


def write_gotcha(path, pulses, frequencies=FREQUENCIES):
    fields = dict(zip("xyz", TRACK[pulses].T, strict=True))
    echoes = frequencies[:, None] + 1j * pulses
    scipy.io.savemat(path, {"data": {"fp": echoes, "freq": frequencies, **fields}})


def test_gotcha_files_join_in_order(tmp_path):
    write_gotcha(tmp_path / "data_3dsar_pass1_az002_HH.mat", np.arange(63, 64))
    write_gotcha(tmp_path / "data_3dsar_pass1_az001_HH.mat", np.arange(63))
    echoes, track, frequencies = read_gotcha(tmp_path)
    np.testing.assert_array_equal(echoes, FREQUENCIES + 1j * np.arange(64)[:, None])
    np.testing.assert_array_equal(track, TRACK)
    np.testing.assert_array_equal(frequencies, FREQUENCIES)


def test_gotcha_refuses(tmp_path):
    with pytest.raises(FileNotFoundError, match="named like"):
        read_gotcha(tmp_path)
    first, second = (tmp_path / f"data_3dsar_pass1_az00{n}_HH.mat" for n in (1, 2))
    write_gotcha(first, np.arange(4))
    write_gotcha(second, np.arange(4), FREQUENCIES + 1e6)
    with pytest.raises(ValueError, match="other frequencies"):
        read_gotcha(tmp_path)
    for broken in (first.read_bytes()[:300], b"", b"not a MATLAB file" * 20):
        second.write_bytes(broken)
        with pytest.raises(ValueError, match="az002_HH.mat is not a Gotcha file"):
            read_gotcha(tmp_path)
    second.rename(tmp_path / "data_3dsar_pass1_az001_VV.mat")
    with pytest.raises(ValueError, match="mixes.*pass1_HH.*pass1_VV"):
        read_gotcha(tmp_path)


DT, FMAX = 0.004, 50.0
TIMES = 0.6 + DT * np.arange(128)
# A split spread in no order, whose slow curves leave the record.
OFFSETS = np.random.default_rng(0).uniform(-900, 1200, 48)
SLOWNESSES = np.linspace(1 / 4000, 1 / 1500, 40)


@functools.cache
def radon():
    op = hyperbolic_radon(TIMES, OFFSETS, SLOWNESSES, fmax=FMAX)
    assert op.info.blocks > 0
    return op


def ricker(t, peak=14.0):
    """Has nothing above 3.2 times its peak frequency, to 1e-3."""
    a = (np.pi * peak * t) ** 2
    return (1 - 2 * a) * np.exp(-a)


def pulse(t, fmax):
    """The documented spectrum, transformed by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    edge = fmax * (0.95 + 0.05 * nodes)
    taper = 0.05 * fmax * weights * (1 - np.sin(np.pi / 2 * nodes)) / 2
    flat = 0.9 * fmax * np.sinc(1.8 * fmax * t)
    return 2 * DT * (flat + np.cos(2 * np.pi * t[..., None] * edge) @ taper)


def spikes(times, offsets, slownesses, fmax, seed):
    """A sparse panel and its gather."""
    rng = np.random.default_rng(seed)
    panel, gather = np.zeros((len(slownesses), len(times))), np.zeros((len(offsets), len(times)))
    for _ in range(8):
        p, tau, size = rng.integers(len(slownesses)), rng.integers(len(times)), rng.normal()
        panel[p, tau] += size
        gather += size * pulse(times - np.hypot(times[tau], slownesses[p] * offsets)[:, None], fmax)
    return panel.ravel(), gather.ravel()


def test_radon_spreads_pulses_along_hyperbolas():
    panel, gather = spikes(TIMES, OFFSETS, SLOWNESSES, FMAX, 0)
    u = radon() @ panel
    assert (u.dtype, radon().dtype, radon().shape) == (float, float, (48 * 128, 40 * 128))
    assert relative(u, gather) < 1e-3
    assert relative(radon().exact() @ panel, gather) < 1e-10


def test_radon_stacks_along_hyperbolas():
    event = np.hypot(0.75, OFFSETS / 2500)
    arrivals = np.hypot(TIMES[:, None], SLOWNESSES[:, None, None] * OFFSETS)
    stack = radon().T @ ricker(TIMES - event[:, None]).ravel()
    assert relative(stack, ricker(arrivals - event).sum(2)) < 1e-3


@seeded
@given(seeds)
def test_radon_dot(seed):
    op = radon()
    f, g = noise(seed, op.shape[1]).real, noise(seed + 1, op.shape[0]).real
    u = op @ f
    assert abs(g @ u - (op.T @ g) @ f) < 1e-6 * np.linalg.norm(u) * np.linalg.norm(g)


def test_radon_agrees_with_pylops():
    from pylops.signalprocessing import Radon2D

    times, offsets, slownesses = DT * np.arange(150), 100.0 * np.arange(6), SLOWNESSES[::13]
    op = hyperbolic_radon(times, offsets, slownesses, fmax=FMAX)
    # PyLops wants velocities in samples, after it has multiplied them by dh / dt.
    peer = Radon2D(times, offsets, (DT / 100) ** 2 / slownesses, "hyperbolic", centeredh=False)
    gather = ricker(times - np.hypot(0.3, offsets / 2500)[:, None]).ravel()
    # Its linear interpolation is off by up to (2 pi f dt)^2 / 8, which is 2.4% at 17.5 Hz.
    assert relative(op.T @ gather, peer.rmatvec(gather)) < 0.024


@pytest.mark.parametrize("far", [1500.0, 1e7], ids=["padded", "faded"])
def test_radon_never_wraps_around(far):
    times, offsets = DT * np.arange(50), np.array([0, 50, -350, 700, 1000, far])
    op = hyperbolic_radon(times, offsets, [1 / 3000], fmax=FMAX)
    matrix = (op @ np.eye(50)).reshape(6, 50, 50)
    delays = times[:, None] - np.hypot(times, offsets[:, None, None] / 3000)
    want = np.where(np.abs(delays) < 2, pulse(delays, FMAX), 0)  # the quadrature's range
    assert np.abs(matrix - want).max() < 1e-3 * want.max()


@pytest.fixture(scope="module")
def tiny():
    return hyperbolic_radon(DT * np.arange(40), [0, -100, 150], [0, 1 / 2000], tol=1e-5)


def test_radon_gradient_is_finite_at_zero_and_matches_differences(tiny):
    f, g = noise(0, 80).real, noise(1, 120).real
    times = DT * np.arange(40)

    def dense(offsets, slownesses):
        arrivals = np.hypot(times, offsets[:, None, None, None] * slownesses[:, None])
        return g @ pulse(times[:, None, None] - arrivals, 125.0).reshape(120, 80) @ f

    got = jax.grad(lambda p: jnp.vdot(g, tiny.with_params(p) @ f))(tiny.params)
    h, p = (np.asarray(tiny.params[name]) for name in ("offsets", "slownesses"))
    by_h = [(dense(h + e, p) - dense(h - e, p)) / 2e-3 for e in 1e-3 * np.eye(3)]
    by_p = [(dense(h, p + e) - dense(h, p - e)) / 2e-9 for e in 1e-9 * np.eye(2)]
    assert relative(got["offsets"], by_h) < 1e-3
    assert relative(got["slownesses"], by_p) < 1e-3


def test_radon_error_sees_wrap_around_after_a_long_move(tiny):
    period = tiny._matrix.band.period * DT
    assert tiny.error() < 1e-5
    moved = tiny.with_params({**tiny.params, "slownesses": np.array([0, period / 100])})
    assert moved.error() > 0.1
    with pytest.warns(jaxfly.AccuracyWarning, match="replan"):
        moved @ np.ones(80)


def test_radon_takes_complex_input_and_pickles(tiny):
    f, copy = noise(3, 80), pickle.loads(pickle.dumps(tiny))
    assert relative(copy @ f, tiny @ f.real + 1j * (tiny @ f.imag)) < 1e-12


def test_radon_warns_if_every_curve_leaves_the_record():
    with pytest.warns(UserWarning, match="Every curve leaves the record.*reciprocal"):
        hyperbolic_radon(TIMES[:20], [0, 100], [1500, 2000])


def test_radon_points_are_params(tiny):
    with pytest.raises(TypeError, match="with_params"):
        tiny.with_points(x=[1, 2, 3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": TIMES**2}, "evenly spaced"),
        ({"times": TIMES[::-1]}, "must rise"),
        ({"times": TIMES - 1}, "must rise"),
        ({"times": [1.0]}, "must rise"),
        ({"fmax": 200.0}, "to 125 Hz"),
        ({"fmax": 0.05}, "in hertz"),
        ({"offsets": [[1.0]]}, "`offsets` has shape"),
        ({"slownesses": [np.inf]}, "`slownesses` must be finite"),
        ({"tol": 0}, "`tol` must be positive"),
    ],
)
def test_radon_refuses(change, message):
    with pytest.raises(ValueError, match=message):
        hyperbolic_radon(**{"times": TIMES, "offsets": OFFSETS, "slownesses": SLOWNESSES, **change})
