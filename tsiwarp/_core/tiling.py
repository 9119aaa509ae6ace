"""Local spectra: the Fourier coefficients of overlapping tiles, grouped by direction, and the way back."""

from functools import lru_cache
from math import log2, prod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MIRRORED, PERIODIC, PINNED = range(3)  # how a frame goes on beyond a side; a pinned one mirrors it negated
THINNEST = 8  # pixels; a shorter axis has a tile for each
CYCLES = {1: 200, 2: 20, 3: 9}  # across a tile, up to which coefficients are kept
FINEST = 0.42  # cycles in a pixel, likewise
BANDS = 2  # of wavenumbers in each direction
GROUP = 9  # coefficients that a group has at least
TAPER = 1.4  # exponent of the sine that windows a tile


class Groups(NamedTuple):
    """Of equally many coefficients. Group `g` lies in band `g % BANDS`."""

    places: Tensor  # (G, M), into a tile's flattened spectrum
    wavenumbers: Tensor  # (G, M), in radians a pixel
    directions: Tensor  # (G, D)


@lru_cache(32)
@torch.inference_mode(False)
def _groups(size: int, dims: int) -> Groups:
    axes = [np.fft.fftfreq(size, 1 / size)] * (dims - 1) + [np.arange(size // 2 + 1.0)]
    cycles = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, dims)
    radii = np.linalg.norm(cycles, axis=1)
    units, count = cycles / radii.clip(1)[:, None], int((radii <= min(CYCLES[dims], FINEST * size)).sum()) - 1
    halvings = min(int(log2(count / BANDS / GROUP)), 4 + dims) if dims > 1 else 0
    wedges = [radii.argsort(stable=True)[1 : 1 + count - count % (BANDS * 2**halvings)]]
    for _ in range(halvings):
        keys = (units[own, np.ptp(units[own], axis=0).argmax()] for own in wedges)
        wedges = [
            half
            for own, key in zip(wedges, keys, strict=True)
            for half in np.split(own[key.argsort(stable=True)], 2)
        ]
    index = np.concatenate([np.split(own[radii[own].argsort(stable=True)], BANDS) for own in wedges])
    directions = torch.nn.functional.normalize(torch.from_numpy(units[index].sum(1)))
    return Groups(torch.from_numpy(index), torch.from_numpy(radii[index] * 2 * np.pi / size), directions)


def _continued(at: np.ndarray, length: int, sides: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The pixel and the sign at these places of an axis."""
    turns, place = np.divmod(at, length)
    if PERIODIC in sides:
        return place, np.ones(len(at))
    low, high = np.abs(turns // 2), np.abs((turns + 1) // 2)  # reflections at each side
    flips = low * (sides[0] == PINNED) + high * (sides[1] == PINNED)
    return np.where(turns % 2, length - 1 - place, place), 1.0 - 2 * (flips % 2)


class Tiling:
    """Tiles of `size` pixels, a multiple of four. They are made of blocks, and lie one block apart.

    Blocks are `(C, blocks, pixels)`, and coefficients `(C, G, tiles, M)`.
    """

    def __init__(self, shape: tuple[int, ...], size: int, sides: list[list[int]]) -> None:
        wide = [length >= THINNEST for length in shape]
        self.shape, self.size, self.dims = shape, size, sum(wide)
        self._spans = [(4 if self.dims == 1 else 2) if own else 1 for own in wide]
        self._steps = [size // span if span > 1 else 1 for span in self._spans]
        counts = [
            -(-n // step) + span - 1 for n, step, span in zip(shape, self._steps, self._spans, strict=True)
        ]
        self._blocks = [count + span - 1 for count, span in zip(counts, self._spans, strict=True)]
        lengths = [count * step for count, step in zip(self._blocks, self._steps, strict=True)]
        self._margins = [(whole - n) // 2 for whole, n in zip(lengths, shape, strict=True)]
        self._places = [
            _continued(np.arange(whole) - margin, n, own)
            for whole, margin, n, own in zip(lengths, self._margins, shape, sides, strict=True)
        ]
        numbers = np.arange(prod(self._blocks)).reshape(self._blocks)
        self._members = np.lib.stride_tricks.sliding_window_view(numbers, self._spans).reshape(
            prod(counts), -1
        )
        self.groups = _groups(size, self.dims)

    def __len__(self) -> int:
        return len(self._members)

    def members(self, tiles: Tensor) -> Tensor:
        """`(tiles, blocks)`."""
        return torch.tensor(self._members[tiles.cpu().numpy()], device=tiles.device)

    def _windows(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """For analysis and for synthesis. Over all the tiles, their products add up to one."""
        sine = torch.sin((torch.arange(self.size).to(like) + 0.5) * (torch.pi / self.size))
        dual = sine / (sine ** (TAPER + 1)).view(max(self._spans), -1).sum(0).repeat(max(self._spans))
        first = second = like.new_ones(())
        for _ in range(self.dims):
            first, second = first[..., None] * sine**TAPER, second[..., None] * dual
        return first, second

    def _interleaved(self, values: Tensor, outer: list[int]) -> Tensor:
        """From `(N, *outer, *steps)`, in any flattening, to `(N, *spatial)`."""
        count = len(self.shape)
        order = [1 + axis + part * count for axis in range(count) for part in (0, 1)]
        sizes = [a * b for a, b in zip(outer, self._steps, strict=True)]
        return values.reshape(-1, *outer, *self._steps).permute(0, *order).reshape(-1, *sizes)

    def _separated(self, values: Tensor, outer: list[int]) -> Tensor:
        """The reverse."""
        count, sizes = 2 * len(self.shape), [n for pair in zip(outer, self._steps, strict=True) for n in pair]
        return values.reshape(-1, *sizes).permute(0, *range(1, count, 2), *range(2, count + 1, 2))

    def blocks(self, values: Tensor) -> Tensor:
        """Of `(C, *shape)`."""
        for axis, (index, signs) in enumerate(self._places, 1):
            values = values[(slice(None),) * axis + (torch.from_numpy(index).to(values.device),)]
            if signs.min() < 0:
                values = values * torch.from_numpy(signs).to(values).view(-1, *[1] * (len(self.shape) - axis))
        return self._separated(values, self._blocks).reshape(len(values), prod(self._blocks), -1)

    def empty_blocks(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(like), prod(self._blocks), prod(self._steps))

    def picture(self, blocks: Tensor) -> Tensor:
        """`(C, *shape)`."""
        inside = (slice(margin, margin + n) for margin, n in zip(self._margins, self.shape, strict=True))
        return self._interleaved(blocks, self._blocks)[(slice(None), *inside)]

    def spectra(self, blocks: Tensor, tiles: Tensor, levels: Tensor | None = None) -> Tensor:
        """Each tile's own level, `(C, tiles)`, is taken out first, or its window would show."""
        values = blocks.index_select(1, self.members(tiles).flatten())
        values = self._interleaved(values, self._spans).view(
            len(blocks), len(tiles), *[self.size] * self.dims
        )
        if levels is not None:
            values = values - levels.view(*levels.shape, *[1] * self.dims)
        whole = torch.fft.rfftn(values * self._windows(values)[0], dim=tuple(range(-self.dims, 0)))
        return whole.flatten(2)[..., self.groups.places.to(tiles.device)].transpose(1, 2).contiguous()

    def add(self, blocks: Tensor, coefficients: Tensor, tiles: Tensor) -> None:
        """Add what the coefficients stand for."""
        sizes = [self.size] * self.dims
        whole = coefficients.new_zeros(len(blocks), len(tiles), *sizes[1:], self.size // 2 + 1)
        whole.flatten(2)[..., self.groups.places.to(tiles.device)] = coefficients.transpose(1, 2)
        values = torch.fft.irfftn(whole, sizes, tuple(range(-self.dims, 0))) * self._windows(blocks)[1]
        values = self._separated(values, self._spans).reshape(len(blocks), -1, blocks.shape[-1])
        blocks.index_add_(1, self.members(tiles).flatten(), values)
