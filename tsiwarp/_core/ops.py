"""Filtering and warping for the solver and the blend: each in PyTorch, and fused on a CPU."""

import os
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from importlib import import_module
from math import prod
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import fronts, sampling, taps
from tsiwarp._core.boundary import KINDS, Edges
from tsiwarp._core.threads import spread


@cache
def _kernels() -> ModuleType | None:
    return None if os.environ.get("TSIWARP_KERNELS") == "torch" else import_module("tsiwarp._core.kernels")


def fused(*tensors: Tensor, always: bool = False) -> ModuleType | None:
    """The fused kernels, unless these tensors need PyTorch for their device or their gradients.

    Meshes `always` use them.
    """
    if always:
        return import_module("tsiwarp._core.kernels")
    for tensor in tensors:
        if tensor.requires_grad or not tensor.is_cpu:
            return None
    return _kernels()


def array(tensor: Tensor, *shape: int) -> np.ndarray:
    """A contiguous NumPy view for a kernel."""
    values = np.ascontiguousarray(tensor.numpy())
    return values.reshape(shape) if shape else values


def empty(like: Tensor, *shape: int) -> Tensor:
    """As `new_empty`. NumPy asks for huge pages, which are several times quicker to touch first."""
    if not like.is_cpu or like.dtype not in (torch.float32, torch.float64):
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, f"f{like.element_size()}"))


def stack(tensors: Sequence[Tensor]) -> Tensor:
    """`torch.stack` for whole frames."""
    if any(tensor.requires_grad for tensor in tensors):
        return torch.stack(list(tensors))
    out = empty(tensors[0], len(tensors), *tensors[0].shape)
    for row, tensor in zip(out, tensors, strict=True):
        row.copy_(tensor)
    return out


def held_within(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`clamp`, except that a plateau at an end of the range keeps its gradient."""
    if not values.requires_grad:
        return torch.clamp(values, min=low, out=empty(values, *values.shape)).clamp_max_(high)
    held = values.clamp(low, high)
    excess = (held - values).detach()
    return torch.where(excess.abs() <= 1e-4 * (high - low), held.detach() + (values - values.detach()), held)


def median(values: Sequence[Tensor] | Tensor) -> Tensor:
    """Of two to five tensors, point by point. `Tensor.median` is many times slower."""
    a, b, *others = values
    if len(others) < 2:
        return a.minimum(b).maximum(a.maximum(b).minimum(others[0])) if others else (a + b) / 2
    c, d, *others = others
    return median([a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d)), *others])


def nonzero(flags: Tensor) -> Tensor:
    """The places of a line's true entries. NumPy finds them several times faster."""
    return torch.from_numpy(np.flatnonzero(flags.numpy())) if flags.is_cpu else flags.nonzero()[:, 0]


def take(values: Tensor, index: Tensor) -> Tensor:
    """Along the last axis."""
    if values.requires_grad or not values.is_cpu:
        return values.index_select(-1, index.to(values.device))
    return torch.from_numpy(values.numpy().take(index.numpy(), -1, mode="clip"))


def put(target: Tensor, index: Tensor, values: Tensor) -> None:
    """The opposite of `take`, for `(C, N)`."""
    if target.requires_grad or values.requires_grad or not target.is_cpu:
        target[:, index.to(target.device)] = values
        return
    for row, own in zip(target.numpy(), values.numpy(), strict=True):
        row[index.numpy()] = own


def distances(values: Tensor, origin: Tensor, units: Tensor, scale: Tensor, floor: float) -> Tensor:
    """`floor` plus `scale` times the L1 distance of `(V, C, N)` from `(C, N)`, with channels in `units`."""
    if not (kernels := fused(values, origin, scale)):
        return ((values - origin).abs() * units[:, None]).sum(1) * scale + floor
    out = values.new_empty(len(values), len(scale))
    kernels.distances(*map(array, (values, origin, units, scale)), floor, out.numpy())
    return out


def changes(values: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """Of `(K, C, N)` frames in `units`: each point's widest range, and its least step from frame to frame.

    Of three frames, the first and the last are compared too.
    """
    if not (kernels := fused(values)):
        steps = (values - values.roll(-1, 0))[: len(values) - (len(values) != 3)].abs_() * units[:, None]
        return ((values.amax(0) - values.amin(0)) * units[:, None]).amax(0), steps.sum(1).amin(0)
    widest, least = empty(values, values.shape[-1]), empty(values, values.shape[-1])
    spread(
        kernels.changes,
        len(least),
        values.numel() // 4,
        array(values),
        array(units),
        widest.numpy(),
        least.numpy(),
    )
    return widest, least


def within_change(values: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`values`, which may be overwritten, held to the size of `second - first`."""
    if not (kernels := fused(values, first, second)):
        change = (second - first).abs_()
        return values.clamp(max=change).clamp_(min=-change)
    flat = array(values, -1)
    spread(kernels.within_change, flat.size, flat.size, array(first, -1), array(second, -1), flat)
    return torch.from_numpy(flat).view(values.shape)


def mixed(values: Tensor, weights: Tensor) -> Tensor:
    """The first of `(V, C, N)` values, moved towards each of the others by its `(V, N)` weight."""
    if not (kernels := fused(values, weights)):
        return values[0] + ((values - values[0]) * weights[:, None]).sum(0)
    out = values[0].clone()
    kernels.mix(array(values), array(weights), out.numpy())
    return out


class _Pass(NamedTuple):
    """A filter along one axis, with all that its kernel needs."""

    axis: int
    table: taps.Taps
    shape: tuple[int, ...]  # of the result
    jobs: int
    arguments: tuple[Any, ...]


def _passes(shape: tuple[int, ...], tables: Sequence[tuple[int, taps.Taps]]) -> list[_Pass]:
    passes = []
    for axis, table in tables:
        before, after, size = shape[:axis], shape[len(shape) + axis + 1 :], len(table.pixels)
        jobs, arguments = prod(before) * (size if prod(after) > 1 else 1), (*table, shape[axis], prod(after))
        passes.append(_Pass(axis, table, shape := (*before, size, *after), jobs, arguments))
    return passes


def _filter(values: Tensor, passes: Sequence[_Pass]) -> Tensor:
    if not passes:
        return values
    if not (kernels := fused(values)):
        for one in passes:
            values = one.table.apply(values, one.axis)
        return values
    x = values.numpy().ravel()
    for _, _, shape, jobs, arguments in passes:
        out = np.empty(prod(shape), x.dtype)
        spread(kernels.filter_axis, jobs, out.size, x, *arguments, out)
        x = out
    return torch.from_numpy(x.reshape(shape))


@lru_cache(1024)
def _resizing(old: tuple[int, ...], new: tuple[int, ...], edges: Edges, sigma: float) -> list[_Pass]:
    tables = [
        (a, taps.resampling(old[a], new[a], sigma * old[a] / new[a], edges[a]))
        for a in range(-len(new), 0)
        if old[a] != new[a] or (sigma and old[a] > 1)
    ]
    # The last axis is the dearest, so it goes where the array is smallest.
    return _passes(tuple(old), tables[::-1] if prod(new) > prod(old[-len(new) :]) else tables)


def resize(values: Tensor, shape: Sequence[int], edges: Edges, sigma: float = 0.0) -> Tensor:
    """Resample the last axes to `shape`: linearly, or through a Gaussian of `sigma` output pixels."""
    return _filter(values, _resizing(values.shape, tuple(shape), edges, sigma))


def planned_resize(
    values: np.ndarray, shape: tuple[int, ...], edges: Edges, sigma: float = 0.0
) -> tuple[list[Callable[[], None]], np.ndarray]:
    """Kernel calls that `resize` this array as it is then, and the array that they fill."""
    calls: list[Callable[[], None]] = []
    for one in _resizing(values.shape, shape, edges, sigma):
        source, values = values.ravel(), np.empty(one.shape, values.dtype)
        kernel = import_module("tsiwarp._core.kernels").filter_axis
        calls.append(partial(kernel, 0, one.jobs, source, *one.arguments, values.ravel()))
    return calls, values


def blur(values: Tensor, edges: Edges, sigma: float) -> Tensor:
    return resize(values, values.shape[-len(edges) :], edges, sigma)


@lru_cache(256)
def _differencing(shape: tuple[int, ...], dims: int) -> list[list[_Pass]]:
    return [_passes(tuple(shape), [(axis, taps.difference(shape[axis]))]) for axis in range(-dims, 0)]


def gradient(values: Tensor, dims: int) -> Tensor:
    """Along the last axes, stacked in front."""
    return torch.stack([_filter(values, passes) for passes in _differencing(values.shape, dims)])


def spline_coefficients(images: Tensor, edges: Edges) -> Tensor:
    double, axes = images.dtype == torch.float64, range(-len(edges), 0)
    tables = [(a, taps.spline_prefilter(images.shape[a], edges[a], double)) for a in axes]
    return _filter(images, _passes(tuple(images.shape), tables))


def _local_range(images: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
    if not (kernels := fused(images)):
        return fronts.local_range(images, edges)
    low = high = images.numpy().ravel()
    for axis, sides in enumerate(edges, 2):
        after, window = prod(images.shape[axis + 1 :]), fronts.window(images.shape[axis], sides)
        jobs = low.size // (after if after > 1 else images.shape[axis])
        lowest, highest = np.empty_like(low), np.empty_like(low)
        spread(kernels.range_axis, jobs, low.size, low, high, window, after, lowest, highest)
        low, high = lowest, highest
    return torch.from_numpy(low).view(images.shape), torch.from_numpy(high).view(images.shape)


def front_maps(images: Tensor, edges: Edges) -> Tensor:
    """`(K, 3, C, *spatial)`: the plateau below and above each pixel, and the weight of the front sampler."""
    low, high = _local_range(images, edges)
    return torch.stack(
        [low, high, fronts.weight(images, low, high, lambda x: blur(x, edges, fronts.BLUR))], 1
    )


class Prepared(NamedTuple):
    """What `displace` needs to sample images to high order."""

    splines: Tensor
    fronts: Tensor | None = None  # of some of the images
    first: int = 0  # of those


def prepare(images: Tensor, edges: Edges, main: slice = slice(0, None)) -> Prepared:
    """Only the `main` images get the front sampler."""
    maps = front_maps(images[main], edges) if fronts.has_fronts(images[main]) else None
    return Prepared(spline_coefficients(images, edges), maps, main.start)


@lru_cache(64)
def edge_tables(shape: tuple[int, ...], edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """For the sampling kernels: each side's kind, and each axis's `fronts.window`."""
    rows = [fronts.window(size, sides) for size, sides in zip(shape, edges, strict=True)]
    kinds = np.array([[KINDS.index(side) for side in sides] for sides in edges])
    return kinds, np.stack([np.resize(row, max(map(len, rows))) for row in rows])


def displace(
    images: Tensor, fields: Tensor, mix: Tensor, edges: Edges, prepared: Prepared | None = None
) -> tuple[Tensor, Tensor]:
    """Warp image `k` of `(K, C, *spatial)` by `sum(mix[k, p] * fields[p])`, with `(P, D, *spatial)` fields.

    Sampling is linear. Of `prepared` images it is cubic, and held within the range of the
    surrounding pixels so that it cannot ring. Also returns `sampling.inside`, `(K, 1, *spatial)`.
    """
    count, channels, shape = images.shape[0], images.shape[1], tuple(images.shape)[2:]
    if not (kernels := fused(images, fields, mix)):
        positions = torch.tensordot(mix, fields, 1) + sampling.pixel_grid(shape, fields)
        if prepared is None:
            values = sampling.sample(images, positions, edges)
        else:
            values = sampling.sample_spline(prepared.splines, positions, edges)
            low, high = sampling.cell_range(images, positions, edges)
            if prepared.fronts is not None:
                main = slice(prepared.first, prepared.first + len(prepared.fronts))
                own = images[main], prepared.fronts, positions[main], edges, (high - low)[main]
                values = torch.cat(
                    [values[: main.start], fronts.sharpened(values[main], *own), values[main.stop :]]
                )
            values = values.clamp(low, high)
        return values, sampling.inside(positions, shape, edges)
    source, rows = array(images, count, channels, -1), prod(shape[:-1])
    out, inside = (
        np.empty((count, channels, *shape), source.dtype),
        np.empty((count, 1, *shape), source.dtype),
    )
    arguments = (
        source,
        array(fields, -1, len(shape), rows, shape[-1]),
        array(mix),
        shape,
        *edge_tables(shape, edges),
        out.reshape(count, channels, rows, -1),
        inside.reshape(count, rows, -1),
    )
    if prepared is None:
        spread(kernels.sample_linear, rows, out.size, *arguments)
    else:
        splines, maps = array(prepared.splines, count, channels, -1), prepared.fronts
        plateaus = (
            np.empty((0, 3, 1, 1), source.dtype) if maps is None else array(maps, len(maps), 3, channels, -1)
        )
        spread(kernels.sample_cubic, rows, 4 * out.size, *arguments, splines, plateaus, prepared.first)
    return torch.from_numpy(out), torch.from_numpy(inside)
