"""The caller's PyTorch habits change no result, now or later."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch
from exact import front

import tsiwarp
from tsiwarp import warping

FRAMES = torch.from_numpy(np.stack([front((8, 48), 15 + 5 * t) for t in range(3)]).astype("f4"))


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


MODES = {
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "autocast": lambda: torch.autocast("cpu"),
    "float64": lambda: default_dtype(torch.float64),
    "bfloat16": lambda: default_dtype(torch.bfloat16),
    "device": lambda: torch.device("meta"),
}


@pytest.fixture(scope="module", params=["local", "paper"])
def usual(request):
    model = tsiwarp.fit(FRAMES, method=request.param)
    return request.param, model(0.5), model.error(0.5), model.displacement(0.5)[0].field


@pytest.mark.parametrize("mode", MODES)
def test_a_mode_changes_nothing(usual, mode, tmp_path):
    method, *wanted = usual
    with MODES[mode]():
        model = tsiwarp.fit(FRAMES, method=method)
        made = model(0.5), model.error(0.5), model.displacement(0.5)[0].field
        model.save(tmp_path / "m.safetensors")
        loaded = tsiwarp.load(tmp_path / "m.safetensors")(0.5)
        assert method == "paper" or tsiwarp.evaluate(FRAMES)["l1"] < 0.01
    assert all(map(torch.equal, made, wanted)) and np.array_equal(loaded, wanted[0])
    model(t := torch.tensor(0.5, requires_grad=True)).sum().backward()
    assert abs(t.grad) == pytest.approx(8 * 5, rel=0.1)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_warping_in_any_mode_and_precision(mode, dtype):
    image = torch.rand(1, 1, 3, 3000, generator=torch.Generator().manual_seed(0)).to(dtype)
    move = torch.tensor([0, 1.5], dtype=dtype).view(1, 2, 1, 1).expand(1, 2, 3, 3000)
    with MODES[mode]():
        moved, back = warping.warp(image, move), warping.compose(move, warping.invert(move))
        volume = warping.jacobian_determinant(move)
    wanted = (image[..., 1:-1].float() + image[..., 2:]) / 2
    assert (
        moved.dtype == back.dtype == volume.dtype == dtype and (moved[..., :-2] - wanted).abs().max() < 0.005
    )
    assert back.abs().max() < 1e-3 and (volume == 1).all()
