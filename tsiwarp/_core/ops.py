"""Filtering and warping for the solver and the blend: each in PyTorch, and fused on a CPU."""

import os
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib import import_module
from math import prod
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import sampling, taps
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


def held_within(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`clamp`, except that a plateau at an end of the range keeps its gradient."""
    held = values.clamp_min(low).clamp_max(high)
    if not values.requires_grad:
        return held
    excess = (held - values).detach()
    return torch.where(excess.abs() <= 1e-4 * (high - low), held.detach() + (values - values.detach()), held)


def _filter(values: Tensor, tables: Sequence[tuple[int, taps.Taps]]) -> Tensor:
    if not (kernels := fused(values)):
        for axis, table in tables:
            values = table.apply(values, axis)
        return values
    x = array(values)
    for axis, table in tables:
        before, after, size = x.shape[:axis], x.shape[x.ndim + axis + 1 :], len(table.pixels)
        out, batch = np.empty((*before, size, *after), x.dtype), prod(before)
        jobs = batch * size if prod(after) > 1 else batch
        spread(
            kernels.filter_axis, jobs, out.size, x.ravel(), *table, x.shape[axis], prod(after), out.ravel()
        )
        x = out
    return torch.from_numpy(x)


@lru_cache(256)
def _plan(
    old: tuple[int, ...], new: tuple[int, ...], edges: Edges, sigma: float
) -> list[tuple[int, taps.Taps]]:
    tables = [
        (a, taps.resampling(old[a], new[a], sigma * old[a] / new[a], edges[a]))
        for a in range(-len(new), 0)
        if old[a] != new[a] or (sigma and old[a] > 1)
    ]
    # The last axis is the dearest, so it goes where the array is smallest.
    return tables[::-1] if prod(new) > prod(old) else tables


def resize(values: Tensor, shape: Sequence[int], edges: Edges, sigma: float = 0.0) -> Tensor:
    """Resample the last axes to `shape`: linearly, or through a Gaussian of `sigma` output pixels."""
    return _filter(values, _plan(values.shape[-len(shape) :], tuple(shape), edges, sigma))


def blur(values: Tensor, edges: Edges, sigma: float) -> Tensor:
    return resize(values, values.shape[-len(edges) :], edges, sigma)


def spline_coefficients(images: Tensor, edges: Edges) -> Tensor:
    double = images.dtype == torch.float64
    axes = range(-len(edges), 0)
    return _filter(images, [(a, taps.spline_prefilter(images.shape[a], edges[a], double)) for a in axes])


@cache
def _kinds(edges: Edges) -> np.ndarray:
    return np.array([[KINDS.index(side) for side in sides] for sides in edges])


def displace(
    images: Tensor, fields: Tensor, mix: Tensor, edges: Edges, splines: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Warp image `k` of `(K, C, *spatial)` by `sum(mix[k, p] * fields[p])`, with `(P, D, *spatial)` fields.

    Sampling is linear. Given the images' `splines` it is cubic, and held within the range of the
    surrounding pixels so that it cannot ring. Also returns `sampling.inside`, `(K, 1, *spatial)`.
    """
    count, channels, *shape = images.shape
    if not (kernels := fused(images, fields, mix)):
        positions = torch.tensordot(mix, fields, 1) + sampling.pixel_grid(shape, fields)
        if splines is None:
            values = sampling.sample(images, positions, edges)
        else:
            values = sampling.sample_spline(splines, positions, edges)
            values = values.clamp(*sampling.cell_range(images, positions, edges))
        return values, sampling.inside(positions, shape, edges)
    rows = prod(shape[:-1])
    source = array(images, count, channels, -1)
    out, inside = np.empty(images.shape, source.dtype), np.empty((count, 1, *shape), source.dtype)
    spread(
        kernels.sample_linear if splines is None else kernels.sample_cubic,
        rows,
        out.size * (1 if splines is None else 4),
        source,
        array(fields, len(fields), len(shape), rows, -1),
        array(mix),
        tuple(shape),
        _kinds(edges),
        out.reshape(count, channels, rows, -1),
        inside.reshape(count, rows, -1),
        *(
            []
            if splines is None
            else [array(splines, count, channels, -1), splines.contiguous().stride()[2:]]
        ),
    )
    return torch.from_numpy(out), torch.from_numpy(inside)
