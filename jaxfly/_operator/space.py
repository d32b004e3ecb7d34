"""The shapes of the arrays that an operator takes and gives."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Space:
    """Values at `points` points, which may form a `grid`. Each has the shape `value`."""

    points: int
    grid: tuple[int, ...] | None = None
    value: tuple[int, ...] = ()

    @property
    def flat(self) -> tuple[int, ...]:
        return self.points, *self.value

    @property
    def shape(self) -> tuple[int, ...]:
        return *(self.grid or (self.points,)), *self.value

    @property
    def size(self) -> int:
        return math.prod(self.flat)

    def columns(self, shape: tuple[int, ...], leading: bool = False) -> tuple[int, ...]:
        """The further axes of an array of values. They come last, unless they are `leading`."""
        found = []
        for own in dict.fromkeys([self.shape, self.flat]):
            n = len(shape) - len(own) if leading else len(own)
            values, rest = (shape[n:], shape[:n]) if leading else (shape[:n], shape[n:])
            found += [rest] * (values == own)
        if len(found) > 1:
            raise ValueError(
                f"`f` has shape {shape}, which fits both the grid {self.shape} and the flat "
                f"{self.flat} with further axes. Pass `f.reshape{self.flat}` for one vector, and "
                "use `jax.vmap` for several; or make the operator from a list of points."
            )
        if not found:
            takes = f"{self.shape} or {self.flat}" if self.grid else self.flat
            raise ValueError(
                f"`f` has shape {shape}, but this operator takes {takes}, with any further axes "
                f"{'before' if leading else 'after'} those for more right-hand sides."
            )
        return found[0]

    def common(self, other: "Space") -> "Space | None":
        """A list of points fits any grid of as many."""
        fits = self.flat == other.flat and len({self.grid, other.grid} - {None}) < 2
        return (self if self.grid else other) if fits else None
