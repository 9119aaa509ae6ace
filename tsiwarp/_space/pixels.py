"""A regular grid. Its unit of length is its own pixel."""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil

import torch
from torch import Tensor

from tsiwarp._core import ops, sampling
from tsiwarp._core.boundary import Edges
from tsiwarp._space.space import Space


@lru_cache(256)
@torch.inference_mode(False)
def _ratios(old: tuple[int, ...], new: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    ratios = torch.tensor([b / a for a, b in zip(old, new, strict=True)], dtype=dtype, device=device)
    return ratios.view(-1, *[1] * len(new))


@lru_cache(4)
@torch.inference_mode(False)
def _owners(shape: tuple[int, ...], coarse: tuple[int, ...]) -> Tensor:
    index = torch.zeros((), dtype=torch.int32)
    for size, count in zip(shape, coarse, strict=True):
        index = index[..., None] * count + ((2 * torch.arange(size) + 1) * count // (2 * size)).int()
    return index.flatten()


class Pixels(Space):
    """Made by `pixels`, so that equal ones are the same object."""

    def __init__(self, shape: tuple[int, ...], edges: Edges) -> None:
        self.shape, self.edges, self.dims, self.longest = shape, edges, len(shape), max(shape)
        self.sides = shape

    def _with(self, shape: Sequence[int]) -> "Pixels":
        return pixels(tuple(shape), self.edges)

    def pyramid(self, shrink: float, coarsest: int, thinnest: int) -> list[tuple[Space, float]]:
        """Short axes stop shrinking first, and even sizes halve quickly."""
        levels: list[tuple[Space, float]] = [(self, 1.0)]
        while levels[-1][0].longest > coarsest:
            scale = shrink ** len(levels)
            sizes = [2 * round(size * scale / 2) for size in self.shape]
            least = min(thinnest, max(coarsest, *sizes))
            shape = [max(min(full, least), size) for full, size in zip(self.shape, sizes, strict=True)]
            levels.append((self._with(shape), 1 / scale))
        return levels

    def coarser(self, factor: float) -> Space:
        return self._with([ceil(size / factor) for size in self.shape])

    def at_most(self, side: int) -> Space:
        return self._with([min(size, side) for size in self.shape])

    def has_resolution(self, shape: tuple[int, ...]) -> bool:
        return all(shape)

    def holding(self, values: Tensor) -> Space:
        return self._with(values.shape[-self.dims :])

    def resample(self, values: Tensor, sigma: float = 0.0) -> Tensor:
        return ops.resize(values, self.shape, self.edges, sigma)

    def convert(self, moves: Tensor, old: Space) -> Tensor:
        return moves if old is self else moves * _ratios(old.shape, self.shape, moves.dtype, moves.device)

    def spacing(self, like: Tensor) -> float:
        return 1.0

    def gradient(self, values: Tensor) -> Tensor:
        return ops.gradient(values, self.dims)

    def prepare(self, images: Tensor, main: slice = slice(0, None)) -> ops.Prepared:
        return ops.prepare(images, self.edges, main)

    def displace(
        self, images: Tensor, fields: Tensor, mix: Tensor, prepared: ops.Prepared | None = None
    ) -> tuple[Tensor, Tensor]:
        return ops.displace(images, fields, mix, self.edges, prepared)

    def nearest(self, images: Tensor, fields: Tensor, mix: Tensor) -> Tensor:
        positions = torch.tensordot(mix, fields, 1) + sampling.pixel_grid(self.shape, fields)
        return sampling.sample(images, positions, self.edges, "nearest")

    def owners(self, coarse: Space) -> Tensor:
        return _owners(self.shape, coarse.shape)

    def despeckled(self, values: Tensor, index: Tensor, step: int = 1) -> Tensor:
        """The median of three along one axis after the other."""
        around, stride = index[None], 1
        for size in self.shape[::-1]:
            at = index // stride % size
            back, forth = at.clamp(max=step), (size - 1 - at).clamp_(max=step)
            if size > 2 * step:  # at an edge, both neighbours lie inside
                back, forth = back.masked_fill(back == 0, -step), forth.masked_fill(forth == 0, -step)
            around, stride = (
                torch.cat([around - stride * back, around, around + stride * forth]),
                stride * size,
            )
        found = ops.take(values.flatten(1), around.flatten()).view(len(values), *[3] * self.dims, len(index))
        for _ in self.shape:
            found = ops.median(found.unbind(1))
        return found

    def fill_holes(self, images: Tensor, holes: Tensor) -> Tensor:
        return sampling.fill_holes(images, holes)


pixels = lru_cache(1024)(Pixels)
