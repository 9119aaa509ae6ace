import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tsiwarp import InputError
from tsiwarp.warping import compose, invert, jacobian_determinant, warp

SHAPES = [(9,), (6, 7), (4, 5, 6)]


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def grid(shape):
    return torch.from_numpy(np.indices(shape, float))[None]


@pytest.mark.parametrize("shape", [*SHAPES, (1, 8), (2,)])
@pytest.mark.parametrize(("mode", "order"), [("linear", 1), ("cubic", 3)])
@pytest.mark.parametrize(("boundary", "padding"), [("wall", "symmetric"), ("periodic", "wrap")])
def test_matches_scipy(shape, mode, order, boundary, padding):
    image, move = noise(1, 1, *shape), 3 * noise(1, len(shape), *shape, seed=1)
    padded = np.pad(image[0, 0], 30, padding)
    wanted = ndimage.map_coordinates(padded, (grid(shape) + move)[0] + 30, order=order)
    np.testing.assert_allclose(warp(image, move, mode=mode, boundary=boundary)[0, 0], wanted, atol=1e-9)


@pytest.mark.parametrize("mode", ["linear", "cubic"])
def test_a_ramp_stays_a_ramp_up_to_open_edges(mode):
    ramp = torch.arange(20.0).view(1, 1, 20)
    torch.testing.assert_close(warp(ramp, torch.full((1, 1, 20), 0.3), mode=mode), (ramp + 0.3).clamp(max=19))


@given(
    st.lists(st.integers(1, 13), min_size=1, max_size=3),
    st.integers(-20, 20),
    st.sampled_from(["linear", "cubic"]),
)
def test_whole_pixel_moves_are_exact(shape, steps, mode):
    image = noise(2, 3, *shape).float()
    moved = warp(image, torch.full((1, len(shape), *shape), float(steps)), mode=mode, boundary="periodic")
    assert torch.equal(moved, image.roll([-steps] * len(shape), list(range(2, image.ndim))))


@pytest.mark.parametrize("shape", [(6,), (3, 4), (2, 3, 3)])
@pytest.mark.parametrize("mode", ["linear", "cubic"])
def test_gradients(shape, mode):
    image, move = noise(1, 2, *shape).requires_grad_(), noise(1, len(shape), *shape, seed=2).requires_grad_()
    assert torch.autograd.gradcheck(lambda a, b: warp(a, b, mode=mode), (image, move), fast_mode=True)


def test_gradients_of_fields():
    a, b = ((0.1 * noise(1, 2, 4, 5, seed=seed)).requires_grad_() for seed in (1, 2))
    for function, inputs in [
        (compose, (a, b)),
        (jacobian_determinant, (a,)),
        (lambda d: invert(d, iterations=5), (a,)),
    ]:
        assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("mode", ["linear", "cubic"])
def test_no_data_moves_without_spreading(mode):
    image = torch.ones(1, 1, 9, 9)
    image[..., 4, 4] = torch.nan
    moved = warp(image, torch.full((1, 2, 9, 9), 1.3), mode=mode)
    assert moved[0, 0].isnan().nonzero().tolist() == [[3, 3]]


@pytest.mark.parametrize("shape", [(40,), (30, 40), (20, 24, 22)])
def test_compose_and_invert(shape):
    x = grid(shape) * 2 * torch.pi / torch.tensor(shape).view(-1, *[1] * len(shape))
    first, second, image = 1.5 * x.sin(), x.flip(1).cos(), x.sum(1, keepdim=True).sin()
    options = {"boundary": "periodic", "mode": "cubic"}
    twice = warp(warp(image, first, **options), second, **options)
    torch.testing.assert_close(
        warp(image, compose(first, second, boundary="periodic"), **options), twice, atol=0.02, rtol=0
    )
    assert compose(first, invert(first, boundary="periodic"), boundary="periodic").abs().max() < 1e-6


def test_invert_a_strong_stretch():
    stretch = 3 * (grid((41,)) - 20)
    torch.testing.assert_close(invert(stretch), -0.25 * stretch)


@pytest.mark.parametrize("shape", SHAPES)
def test_jacobian_of_a_linear_map(shape):
    matrix = noise(len(shape), len(shape))
    move = torch.einsum("ij,nj...->ni...", matrix, grid(shape)) - grid(shape)
    torch.testing.assert_close(jacobian_determinant(move), matrix.det().expand(1, *shape))


@pytest.mark.parametrize(
    ("move", "options", "cause"),
    [
        (torch.zeros(1, 2, 4, 6), {}, r"\(1, 1, 4, 5\)"),
        (torch.zeros(1, 4, 5, 2), {}, "spatial axes"),
        (torch.full((1, 2, 4, 5), torch.nan), {}, "NaN"),
        (torch.zeros(1, 2, 4, 5), {"mode": "bicubic"}, "cubic"),
        (torch.zeros(1, 2, 4, 5), {"boundary": [("periodic", "open"), "wall"]}, "one side"),
    ],
)
def test_bad_arguments(move, options, cause):
    with pytest.raises(InputError, match=cause):
        warp(torch.zeros(1, 1, 4, 5), move, **options)
