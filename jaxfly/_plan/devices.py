"""Turns the cost model's times, which are a CPU's, into those of the device in use.

A GPU sums entries far faster than it runs the small stages of a plan, and takes some time to start
each stage. So the direct sum wins up to far larger sizes there.
"""

from typing import NamedTuple

from .._apply.platform import name_default_platform


class DeviceModel(NamedTuple):
    """The nanoseconds to start a stage, and how much faster than the model each kind of sum is."""

    latency: float
    butterfly: float
    fft: float
    direct: float
    exact: float

    def time_butterfly(self, time: float, stages: float) -> float:
        return stages * self.latency + time / self.butterfly

    def time_fft(self, time: float, rank: int) -> float:
        return (FFT_STAGES + STAGES_PER_RANK * rank) * self.latency + time / self.fft

    def time_direct(self, time: float) -> float:
        return self.latency + time / self.direct


FEWEST_STAGES = 3  # of a butterfly: a leaf on each side, and a coupling
FFT_STAGES, STAGES_PER_RANK = 6, 1  # the pivots are found one after another

ON_CPU = DeviceModel(latency=0.0, butterfly=1.0, fft=1.0, direct=1.0, exact=1.0)
# Estimates from the data sheet of an H100, not measurements. `exact` allows for slow float64.
ON_GPU = DeviceModel(latency=4e4, butterfly=100.0, fft=50.0, direct=300.0, exact=30.0)


def model_in_use() -> DeviceModel:
    """For JAX's default device. Nothing was measured on a TPU, so that counts as a CPU."""
    return ON_GPU if name_default_platform() == "gpu" else ON_CPU
