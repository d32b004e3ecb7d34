"""An FFT plan as the product reads it."""

import dataclasses
import math

import jax
from jaxtyping import Float, Int

from .._apply.tables import Array
from .._base.pytree import pytree, static


@dataclasses.dataclass(frozen=True)
class Window:
    """Interpolation from `width` cells along each axis of the oversampled grid `fine`."""

    fine: tuple[int, ...]  # even numbers
    width: int
    betas: tuple[float, ...]  # how fast it falls along each axis


@pytree
class Sample:
    """All that the factors of the remainder are found from.

    Attributes:
        positions: Of each grid point, from the middle of the grid.
        fitted, weights: The points `weights @ y[fitted]` lie on both sides of the middle along
            each axis, `reach` cells away. The phase between them gives the frequencies.
        candidates: For each side, the points among which pivots are picked.
        probes: For each side, other points, whose rows and columns the check compares.
        eps: The relative error on the candidates at which the rank suffices.
        side: The one on the grid.
        most: The highest rank.
        single: Whether the factors and the FFTs are in float32. Phases are in float64.
    """

    positions: Int[Array, "n axes"]
    fitted: Int[Array, " k"]
    weights: Float[Array, "2*axes k"]
    candidates: Int[Array, "2 c"]
    probes: Int[Array, "2 t"]
    eps: Float[Array, ""]
    reach: tuple[float, ...] = static()
    shape: tuple[int, int] = static()
    side: int = static()
    most: int = static()
    single: bool = static()


@pytree
class FftPlan:
    """Tables hold the user's numbers of points, and -1 for none.

    Attributes:
        order: The free points, sorted by cell so that neighbours share the cache.
        slots: The grid point in each cell.
        places: For each side, the inverse of `order` or of `slots`.
        scales: For each axis of the grid, one over the window's Fourier transform.
        group: How many factors pass through the FFTs together.
        mesh: The devices among which the free points are divided, if any.
    """

    sample: Sample
    order: Int[Array, " m"]
    slots: Int[Array, "*grid"]
    places: tuple[Int[Array, " M"], Int[Array, " N"]]
    scales: tuple[Float[Array, " cells"], ...]
    window: Window = static()
    group: int = static()
    mesh: jax.sharding.Mesh | None = static(default=None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sample.shape

    @property
    def fine_cells(self) -> int:
        return math.prod(self.window.fine)
