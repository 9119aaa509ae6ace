"""The front sampler."""

import numpy as np
import pytest
import torch
from exact import front

from tsiwarp._core import fronts, ops


def shifted(image, by, prepare):
    dims = image.ndim
    images, edges = image[None, None], (("open", "open"),) * dims
    fields = torch.zeros(1, dims, *image.shape, dtype=image.dtype)
    fields[0, -1] = by
    return ops.displace(images, fields, fields.new_ones(1, 1), edges, prepare(images, edges))[0][0, 0]


def spline_alone(images, edges):
    return ops.Prepared(ops.spline_coefficients(images, edges))


@pytest.mark.parametrize("shape", [(40,), (30, 40), (24, 24, 40)])
def test_a_sharp_front_has_half_the_splines_error_on_both_paths(shape):
    image, truth = (torch.from_numpy(3 + 2 * front(shape, at, 0.6)) for at in (20.2, 19.8))
    made = shifted(image, 0.4, ops.prepare)
    assert (made - truth).abs().mean() < 0.5 * (shifted(image, 0.4, spline_alone) - truth).abs().mean()
    torch.testing.assert_close(shifted(image.clone().requires_grad_(), 0.4, ops.prepare), made)
    torch.testing.assert_close(shifted(image, 0, ops.prepare), image)


def test_a_smooth_wave_is_left_to_the_spline():
    x = torch.arange(200.0)
    image = torch.sin(x / 3) + 20 * (x > 150)
    assert fronts.has_fronts(image[None, None]) and not fronts.has_fronts(torch.sin(x / 3)[None, None])
    assert torch.equal(shifted(image, 0.4, ops.prepare)[9:140], shifted(image, 0.4, spline_alone)[9:140])


def test_gradients_in_the_values_and_the_move():
    noise = 1e-3 * np.random.default_rng(0).random((4, 24))
    image = torch.tensor(front((4, 24), 11.3, 0.8) + noise, requires_grad=True)
    by, edges = torch.tensor(0.37, dtype=torch.float64, requires_grad=True), (("wall", "wall"),) * 2

    def sample(values, move):
        images = values[None, None]
        prepared = ops.Prepared(ops.spline_coefficients(images, edges), ops.front_maps(images, edges))
        assert prepared.fronts[:, 2].max() > 0.3
        return ops.displace(images, move.expand(1, 2, 4, 24), move.new_ones(1, 1), edges, prepared)[0][
            ..., 8:15
        ]

    assert torch.autograd.gradcheck(sample, (image, by), eps=1e-8, atol=1e-4, fast_mode=True)
