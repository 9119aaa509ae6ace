"""What all frames share stays exact, and neither follows nor hinders what moves."""

import numpy as np
import pytest
import pyvista
from exact import blob, front
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from scipy import ndimage
from solvers import texture

import tsiwarp

pytestmark = pytest.mark.filterwarnings("ignore::tsiwarp.TsiwarpWarning")
PRESETS = pytest.mark.parametrize("preset", ["default", "fast"])
SHAPE = 96, 128


def drifting(t, size=5):
    return 0.5 + 0.15 * ndimage.shift(texture(SHAPE, size, 777), (1.5 * t, 4 * t), mode="grid-wrap")


def marks(kind):
    canvas = ImageDraw.Draw(image := Image.new("1", SHAPE[::-1]))
    if kind == "text":
        for y in (20, 45, 70):
            canvas.text((14, y), "Mach 2.5, 40 mm", 1)
    elif kind == "grid":
        return (np.indices(SHAPE) % 24 == 12).any(0)
    else:
        canvas.ellipse([50, 35, 76, 61], 1)
    return np.array(image)


def errors(scene, t=1.5, **options):
    """Ours, and the plain blend's."""
    made = tsiwarp.fit([scene(k) for k in range(5)], **options)(t)
    return np.abs(made - scene(t)), np.abs((scene(t - 0.5) + scene(t + 0.5)) / 2 - scene(t))


@PRESETS
@pytest.mark.parametrize("kind", ["text", "grid", "obstacle"])
def test_marks_stay_exact_while_the_picture_moves_beneath(kind, preset):
    covered = marks(kind)
    ours, blend = errors(lambda t: np.where(covered, 0, drifting(t)), preset=preset)
    assert not ours[covered].any() and ours.mean() < 0.45 * blend.mean()


@PRESETS
def test_a_sensors_pattern_does_not_pin_the_motion(preset):
    pattern = np.random.default_rng(0).normal(0, 0.04, SHAPE)
    ours, blend = errors(lambda t: drifting(t) + pattern, preset=preset)
    assert ours.mean() < 0.4 * blend.mean()


@PRESETS
@pytest.mark.parametrize("thing", ["line", "dot"])
def test_what_crosses_a_constant_background_is_drawn(thing, preset):
    def scene(t):
        y, x = np.indices(SHAPE) - np.array([48, 30 + 12 * t])[:, None, None]
        return (1.8 - np.abs(x) if thing == "line" else 3 - np.hypot(x, y)).clip(0, 1)

    ours, blend = errors(scene, preset=preset)
    assert ours.sum() < 0.15 * blend.sum()


@PRESETS
@pytest.mark.parametrize("size", [5, 7.4])
def test_magnified_cells_keep_their_edges(size, preset):
    y, x = ((np.arange(24 * size) / size).astype(int) for _ in range(2))

    def scene(t):
        return blob((24, 24), (9 + 0.7 * t, 6 + 2.6 * t), 3)[np.ix_(y, x)]

    made = tsiwarp.fit([scene(t) for t in range(5)], preset=preset)(1.5)
    steps = np.abs(np.diff(made)).sum(0)
    assert steps[np.diff(x) > 0].sum() > 0.97 * steps.sum()
    assert np.abs(made - scene(1.5)).mean() < 0.5 * np.abs((scene(1) + scene(2)) / 2 - scene(1.5)).mean()


def test_a_wall_stays_at_rest_as_an_eddy_comes_near():
    mesh = pyvista.ImageData(dimensions=(81, 21, 1), spacing=(0.05, 0.05, 1)).cast_to_unstructured_grid()
    x, y, _ = mesh.points.T
    eddies = [np.exp(-((x - 1 - 0.4 * t) ** 2 + (y - 0.6 + 0.18 * t) ** 2) / 0.05) for t in range(4)]
    made = tsiwarp.fit(np.tanh(y / 0.05) * eddies, mesh=mesh)([0.3, 1.5, 2.5])
    assert not made[:, y == 0].any()


@given(st.floats(8, 20), st.floats(2, 7), st.floats(0.05, 2.95), st.booleans())
def test_a_constant_inflow_stays_constant(start, speed, t, on_mesh):
    frames = np.array([front((100,), start + speed * k, 0.7) for k in range(4)], np.float32)
    made = tsiwarp.fit(frames, mesh=pyvista.ImageData(dimensions=(101, 2, 2)) if on_mesh else None)(t)
    assert np.abs(made[:2] - frames[0, :2]).max() < 1e-5


@pytest.mark.parametrize("shape", [(400,), (24, 400)])
def test_fronts_that_move_evenly_are_not_taken_for_cells(shape):
    ours, blend = errors(lambda t: front(shape, 20 + 30 * t, 0.5) + front(shape, 380 - 30 * t, 0.5))
    assert ours.mean() < 0.05 * blend.mean()
