"""`conserve=True`."""

from itertools import product

import numpy as np
import pytest
import pyvista as pv
import torch
from exact import blob, front
from hypothesis import given
from hypothesis import strategies as st
from mesh_scenes import places, wave
from scipy.interpolate import CubicSpline
from sweeps import hypercube

import tsiwarp
from tsiwarp._methods.conservation import Conservation

TIMES = np.array([0, 1, 2.5, 3, 4])
QUERIES = [0.4, 1.7, 3.5]


def scene(t):
    return blob((24, 64), (12, 14 + 7 * t), 3 + t) / (1 + 0.3 * t) + 0.5 * front((24, 64), 8 + 2 * t)


FRAMES = np.stack([scene(t) for t in TIMES])


@pytest.mark.parametrize("options", [{}, {"preset": "fast"}])
def test_the_total_is_the_spline_and_the_error_hardly_grows(options):
    made, loose = (tsiwarp.fit(FRAMES, TIMES, conserve=on, **options)(QUERIES) for on in (True, False))
    wanted, truth = CubicSpline(TIMES, FRAMES.sum((1, 2)))(QUERIES), np.stack([scene(t) for t in QUERIES])
    np.testing.assert_allclose(made.sum((1, 2)), wanted, rtol=1e-12)
    assert np.abs(loose.sum((1, 2)) / wanted - 1).max() > 1e-5
    assert FRAMES.min() <= made.min() and made.max() <= FRAMES.max()
    assert np.abs(made - truth).mean() < 1.15 * np.abs(loose - truth).mean()
    assert np.abs(made - loose)[0, :, 50:].max() < 1e-3 * np.abs(made - loose)[0].max()


def test_masks_gaps_and_channels_with_gradients():
    frames, mask = np.stack([FRAMES, 3 - FRAMES**2], 1), np.zeros((24, 64), bool)
    frames[:, 0, 20:, 30:40], mask[:3] = np.nan, True
    made, loose = (tsiwarp.fit(frames, TIMES, channel_axis=1, mask=mask, conserve=on) for on in (True, False))
    totals = CubicSpline(TIMES, np.nansum(frames, (2, 3)))
    np.testing.assert_allclose(np.nansum(made(1.7), (1, 2)), totals(1.7), rtol=1e-12)
    assert np.array_equal(made(1.7)[:, mask], loose(1.7)[:, mask])
    assert np.array_equal(np.isnan(made(1.7)), np.isnan(frames[0]))
    t = torch.tensor(1.7, dtype=torch.float64, requires_grad=True)
    made(t)[1].sum().backward()
    assert float(t.grad) == pytest.approx(totals(1.7, 1)[1], rel=1e-6)


def test_cells_count_by_their_volume_also_where_the_mesh_changes(ok):
    meshes = [pv.RectilinearGrid(np.linspace(0, 1, 50 + 5 * (t > 1)) ** 1.5, [0, 0.1, 0.3]) for t in range(4)]
    for t, mesh in enumerate(meshes):
        mesh["p"] = wave(places(mesh), t).astype(float)
        mesh.save(f"s{t}.vtr")

    def total(mesh):
        return mesh["p"] @ mesh.compute_cell_sizes()["Area"]

    ok("fit . -o m.safetensors")
    for t in (0.5, 1.3, 1.8):
        ok(f"reconstruct m.safetensors --t {t} --conserve -o out/{t}.vtu")
        assert total(pv.read(f"out/{t}.vtu")) == pytest.approx(
            CubicSpline(range(4), list(map(total, meshes)))(t), 1e-11
        )


@pytest.mark.parametrize("points", [hypercube(8, 2), np.array(list(product([0, 0.5, 1], [0, 1])))])
def test_a_sweep_keeps_a_constant_total_after_saving(points, tmp_path):
    frames = np.stack([blob((80,), (25 + 20 * a + 9 * b,), 3 + a + b / 2) for a, b in points])
    frames /= frames.sum(1, keepdims=True)
    tsiwarp.fit(frames, points, conserve=True).save(tmp_path / "m.safetensors")
    assert tsiwarp.load(tmp_path / "m.safetensors")(points.mean(0) + 0.04).sum() == pytest.approx(1, 1e-12)


@given(st.integers(0, 999), st.floats(0, 1), st.floats(0, 1))
def test_any_total_between_two_frames_is_reached_within_their_range(seed, share, sparsity):
    first, second, result, error, volumes = torch.from_numpy(
        np.random.default_rng(seed).random((5, 1, 30)) ** 3
    )
    frames, sizes = torch.stack([first, second]), volumes[0] + 0.01
    result, weights = (
        result.clamp(frames.min(), frames.max()),
        torch.tensor([1 - share, share], dtype=torch.float64),
    )
    made = Conservation(frames, [sizes, sizes], None, sizes).apply(
        result, error * (error > sparsity), weights
    )
    assert float(made[0] @ sizes) == pytest.approx(float(weights @ frames[:, 0] @ sizes), 1e-11)
    assert frames.min() - 1e-15 <= made.min() and made.max() <= frames.max() + 1e-15


def test_a_gap_in_a_distant_frame_costs_no_mass():
    frames = np.array([blob((64,), (16 + 6 * t,), 3) for t in range(4)])
    frames[3, :24] = np.nan
    made = tsiwarp.fit(frames, conserve=True)(0.5)
    assert made.sum() == pytest.approx(frames[0].sum(), 1e-4)
    assert np.abs(made - blob((64,), (19,), 3)).max() < 0.01
