"""What the default method needs of the place where values lie, at one resolution.

Values are `(..., *shape)`. Moves are `(..., dims, *shape)`, in the space's own unit of length. Widths
such as `sigma` count the spacing of its points, which on a mesh differs from place to place.
"""

from abc import ABC, abstractmethod
from math import inf, prod
from typing import Any

from torch import Tensor

from tsiwarp._process import lazy


class Space(ABC):
    shape: tuple[int, ...]
    dims: int  # components of a move
    sides: tuple[float, ...]  # points along each of its dimensions
    longest: float  # points along its longest side
    has_specks = True  # a camera has hot pixels, whereas each of a solver's cells counts
    has_blind_spots = True  # things move behind what never has data; on a mesh they stop there, as at a wall
    dear_above = inf  # points from which sampling costs so much that a fit takes a step less
    allows_inference_mode = (
        True  # it saves time on small tensors, but what a space keeps then gives no gradients
    )

    @lazy
    def derived(self) -> dict[Any, Any]:
        """For a method to keep what it works out from this space alone."""
        return {}

    @property
    def size(self) -> int:
        return prod(self.shape)

    @abstractmethod
    def pyramid(self, shrink: float, coarsest: int, thinnest: int) -> list[tuple["Space", float]]:
        """Itself and ever coarser spaces, each with its spacing in that of the first."""

    @abstractmethod
    def coarser(self, factor: float) -> "Space": ...

    @abstractmethod
    def at_most(self, side: int) -> "Space": ...

    @abstractmethod
    def has_resolution(self, shape: tuple[int, ...]) -> bool: ...

    @abstractmethod
    def holding(self, values: Tensor) -> "Space":
        """This space at the resolution that the values have."""

    @abstractmethod
    def resample(self, values: Tensor, sigma: float = 0.0) -> Tensor:
        """Values at any resolution, at this one: linearly, or through a Gaussian."""

    @abstractmethod
    def convert(self, moves: Tensor, old: "Space") -> Tensor:
        """Moves in the unit of length of `old`, in this one's."""

    @abstractmethod
    def spacing(self, like: Tensor) -> Tensor | float:
        """The distance between points, in the unit of length."""

    @abstractmethod
    def gradient(self, values: Tensor) -> Tensor:
        """`(dims, ..., *shape)`, for each unit of length."""

    @abstractmethod
    def prepare(self, images: Tensor, main: slice = slice(0, None)) -> Any:
        """What `displace` needs to sample `(K, C, *shape)` to high order. The `main` images matter most."""

    @abstractmethod
    def displace(
        self, images: Tensor, fields: Tensor, mix: Tensor, prepared: Any = None
    ) -> tuple[Tensor, Tensor]:
        """Warp image `k` of `(K, C, *shape)` by `sum(mix[k, p] * fields[p])`.

        Sampling is linear, or of high order if the images are `prepared`; it never leaves the range of
        the surrounding points. Also returns `(K, 1, *shape)`, which falls from 1 to 0 beyond an open edge.
        """

    @abstractmethod
    def nearest(self, images: Tensor, fields: Tensor, mix: Tensor) -> Tensor:
        """As `displace`, with the nearest point's own value."""

    @abstractmethod
    def fill_holes(self, images: Tensor, holes: Tensor) -> Tensor:
        """Give each hole the nearest value, so that filters near it see plausible data."""

    @abstractmethod
    def owners(self, coarse: "Space") -> Tensor:
        """For each of its points, flattened, the nearest point of a coarser resolution."""

    def despeckled(self, values: Tensor, index: Tensor, step: int = 1) -> Tensor:
        """`(C, *shape)` at some flattened points. If it `has_specks`, those up to `step` wide go."""
        return values.flatten(1)[:, index]

    def blur(self, values: Tensor, sigma: float) -> Tensor:
        return self.resample(values, sigma)

    def resample_moves(self, moves: Tensor, old: "Space", sigma: float = 0.0) -> Tensor:
        return self.resample(self.convert(moves, old), sigma)
