"""Differentiable warping of 1D, 2D and 3D images by displacement fields.

Images are `(N, C, *spatial)` and displacements `(N, D, *spatial)`, in pixels, with their
components in array-axis order. Either `N` may be 1 to serve the whole batch. `boundary` is
`"open"` (the edge value continues), `"wall"` (mirror) or `"periodic"`: one word, or one entry for
each spatial axis, where an entry may be a (low, high) pair.
"""

import torch as _torch
from torch import Tensor as _Tensor

from tsiwarp._core import sampling as _sampling
from tsiwarp._core.boundary import Boundary as _Boundary
from tsiwarp._core.boundary import parse_boundary as _parse_boundary
from tsiwarp._core.modes import plain_torch as _plain_torch
from tsiwarp._errors import InputError as _InputError

__all__ = ["compose", "invert", "jacobian_determinant", "warp"]


def _widened(values: _Tensor) -> _Tensor:
    """Half precision cannot count the pixels of a row, so it is computed in float32."""
    return values if values.dtype == _torch.float64 else values.float()


def _checked(displacement: _Tensor) -> _Tensor:
    if not isinstance(displacement, _Tensor) or not displacement.is_floating_point():
        raise _InputError("A displacement must be a floating-point tensor.")
    if not 3 <= displacement.ndim <= 5 or displacement.shape[1] != displacement.ndim - 2:
        raise _InputError(
            f"A displacement has shape (N, D, *spatial) with D = 1, 2 or 3 spatial axes, "
            f"not {tuple(displacement.shape)}."
        )
    if not (displacement := _widened(displacement)).isfinite().all():
        raise _InputError("The displacement holds NaN or infinite values.")
    return displacement


@_plain_torch()
def warp(
    image: _Tensor, displacement: _Tensor, *, mode: str = "linear", boundary: _Boundary = "open"
) -> _Tensor:
    """Resample an image: `warp(image, d)[x] = image[x + d[x]]`.

    Parameters
    ----------
    image : (N, C, *spatial) floating-point tensor
        NaN is no-data: a result is NaN where its nearest source pixel is.
    displacement : (N, D, *spatial) tensor
        The paper's `phi(x) - x`. Moves by whole pixels copy values exactly.
    mode : {"linear", "cubic"}
        Cubic B-splines keep more detail, and overshoot at jumps.

    Examples
    --------
    >>> import torch
    >>> warp(torch.tensor([[[0.0, 2.0, 4.0]]]), torch.ones(1, 1, 3)).tolist()
    [[[2.0, 4.0, 4.0]]]
    """
    displacement = _checked(displacement)
    if not isinstance(image, _Tensor) or not image.is_floating_point():
        raise _InputError("The image must be a floating-point tensor; convert it with .float().")
    if image.shape[2:] != displacement.shape[2:] or len({len(image), len(displacement)} - {1}) > 1:
        raise _InputError(
            f"An image (N, C, *spatial) of shape {tuple(image.shape)} does not match a "
            f"displacement (N, D, *spatial) of shape {tuple(displacement.shape)}."
        )
    if image.device != displacement.device:
        raise _InputError(f"The image is on {image.device} and the displacement on {displacement.device}.")
    if mode not in ("linear", "cubic"):
        raise _InputError(f"Unknown mode {mode!r}. Use 'linear' or 'cubic'.")
    edges = _parse_boundary(boundary, image.ndim - 2)
    count, dtype = max(len(image), len(displacement)), image.dtype
    image = _widened(image).expand(count, *image.shape[1:])
    positions = displacement.to(image.dtype) + _sampling.pixel_grid(image.shape[2:], image)
    positions = positions.expand(count, *positions.shape[1:])

    holes = ~image.isfinite()
    filled = _sampling.fill_holes(image, holes) if holes.any() else image
    if mode == "linear":
        result = _sampling.sample(filled, positions, edges)
    else:
        result = _sampling.sample_spline(_sampling.spline_coefficients(filled, edges), positions, edges)
    # grid_sample rounds its coordinates, so whole-pixel moves take their value from the pixel itself.
    nearest = _sampling.sample(image.detach(), positions.detach(), edges, "nearest")
    copied = (positions == positions.round()).all(1, keepdim=True) | ~nearest.isfinite()
    return _torch.where(copied, nearest + (result - result.detach()), result).to(dtype)


def _carry(field: _Tensor, displacement: _Tensor, boundary: _Boundary) -> _Tensor:
    """Warp a vector field. Beyond a wall, the component across it changes its sign."""
    moved = warp(field, displacement, boundary=boundary)
    positions = displacement + _sampling.pixel_grid(field.shape[2:], field)
    components = []
    for d, (low, high) in enumerate(_parse_boundary(boundary, field.shape[1])):
        x, sign = positions[:, d], _torch.ones_like(moved[:, d])
        if low == "wall":
            sign = sign * (2 * x + 1).clamp(-1, 1)
        if high == "wall":
            sign = sign * (2 * (field.shape[2 + d] - x) - 1).clamp(-1, 1)
        components.append(moved[:, d] * sign)
    return _torch.stack(components, 1)


def compose(first: _Tensor, second: _Tensor, *, boundary: _Boundary = "open") -> _Tensor:
    """The displacement `d` for which `warp(image, d)` is `warp(warp(image, first), second)`."""
    moves = _checked(second)
    return (_carry(_checked(first), moves, boundary) + moves).to(_torch.result_type(first, second))


def invert(displacement: _Tensor, *, iterations: int = 50, boundary: _Boundary = "open") -> _Tensor:
    """The displacement `e` that undoes this one: `compose(displacement, e)` is zero.

    It is found by a fixed-point iteration, damped by the strongest stretch. Only a displacement
    whose `jacobian_determinant` is positive has an inverse, and turns must stay under 45 degrees.
    """
    stretch = (_jacobian(displacement).flatten(-2).square().sum(-1) + 1e-12).sqrt()
    step = (1.5 / stretch.flatten(1).amax(1)).clamp(max=0.7).view(-1, *[1] * (displacement.ndim - 1))
    wide = _widened(displacement)
    inverse = -wide
    for _ in range(iterations):
        inverse = inverse - step * compose(wide, inverse, boundary=boundary)
    return inverse.to(displacement.dtype)


def _jacobian(displacement: _Tensor) -> _Tensor:
    displacement = _checked(displacement)
    slopes = [
        _torch.gradient(displacement, dim=axis)[0] if size > 1 else _torch.zeros_like(displacement)
        for axis, size in enumerate(displacement.shape[2:], 2)
    ]
    identity = _torch.eye(len(slopes), dtype=displacement.dtype, device=displacement.device)
    return _torch.stack(slopes, -1).movedim(1, -2) + identity


@_plain_torch()
def jacobian_determinant(displacement: _Tensor) -> _Tensor:
    """The local change of volume of `x + d[x]`, `(N, *spatial)`. It is negative where the map folds."""
    return _determinant(_jacobian(displacement)).to(displacement.dtype)


def _determinant(m: _Tensor) -> _Tensor:
    if m.shape[-1] == 1:
        return m[..., 0, 0]
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return (m[..., 0, :] * _torch.linalg.cross(m[..., 1, :], m[..., 2, :])).sum(-1)
