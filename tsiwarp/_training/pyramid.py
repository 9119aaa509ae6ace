"""A window's frames at ever coarser resolution."""

from typing import NamedTuple

from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._core.boundary import Edges
from tsiwarp._training.settings import Settings


class Level(NamedTuple):
    """Values near [0, 1] and, if there are holes, each pixel's share of data; `(C, K, *spatial)`."""

    values: Tensor
    present: Tensor | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[2:])

    def only(self, frames: slice | list[int]) -> "Level":
        return Level(self.values[:, frames], None if self.present is None else self.present[:, frames])


def pyramid(finest: Level, edges: Edges, settings: Settings) -> list[Level]:
    """Levels from fine to coarse. Short axes stop shrinking first, and even sizes halve quickly."""
    levels, sigma = [finest], settings.pyramid_blur
    while max(levels[-1].shape) > settings.coarsest:
        scale = settings.shrink ** len(levels)
        shape = [max(min(size, settings.thinnest), 2 * round(size * scale / 2)) for size in finest.shape]
        values, present = levels[-1]
        if present is not None:
            present = ops.resize(present, shape, edges, sigma)
        levels.append(Level(ops.resize(values, shape, edges, sigma), present))
    return levels
