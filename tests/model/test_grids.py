"""Grids of several parameters."""

from itertools import product

import numpy as np
import pytest
import torch
from exact import front, sod
from scipy.interpolate import RegularGridInterpolator

import tsiwarp

AXES = [[0.1, 0.13, 0.17, 0.2], [5, 8, 10, 15]]
POINTS = np.random.default_rng(0).permutation(list(product(*AXES)))
FRAMES = np.stack([sod(*point) for point in POINTS])
QUERIES = np.array([[0.11, 6], [0.15, 9], [0.19, 13], [0.13, 12], [0.16, 5]])


@pytest.fixture(scope="module")
def model():
    return tsiwarp.fit(FRAMES, POINTS)


def test_a_fifth_of_the_multilinear_error(model):
    truth = np.stack([sod(*query) for query in QUERIES])
    plain = RegularGridInterpolator(AXES, [[sod(t, ratio) for ratio in AXES[1]] for t in AXES[0]])(QUERIES)
    error = np.abs(model(QUERIES) - truth).mean()
    assert error < np.abs(plain - truth).mean() / 5
    assert error < model.error(QUERIES).mean() < 4 * error


def test_grid_points_are_exact_and_the_result_is_continuous(model):
    assert np.array_equal(model(POINTS), FRAMES) and not model.error(POINTS).any()
    for point in ([0.13, 9], [0.15, 10], [0.15, 9]):
        assert np.abs(model(np.multiply(point, 1 + 1e-7)) - model(np.multiply(point, 1 - 1e-7))).max() < 1e-3


def test_units_do_not_matter(model):
    scaled = tsiwarp.fit(FRAMES, POINTS * [1e-6, 1e5] + [0, 101325])
    np.testing.assert_allclose(scaled(QUERIES * [1e-6, 1e5] + [0, 101325]), model(QUERIES), atol=1e-4)


def test_save_load_and_evaluate(model, tmp_path):
    model.save(tmp_path / "m.safetensors")
    assert np.array_equal(tsiwarp.load(tmp_path / "m.safetensors")(QUERIES), model(QUERIES))
    result = tsiwarp.evaluate(FRAMES, POINTS)
    assert len(result["frames"]) == 16 and result["l1"] < result["plain_l1"] / 4


def test_three_parameters_and_one_that_never_varies():
    def scene(a, b, c, _):
        return (1 + c) * front((90,), 20 + 10 * a + 6 * b + 4 * a * c, 1.5)

    points = list(product([0, 1, 2], [0, 2], [0, 0.4, 1], [7]))
    query = (1.3, 0.7, 0.6, 7)
    assert (
        np.abs(tsiwarp.fit([scene(*point) for point in points], points)(query) - scene(*query)).max() < 0.08
    )


def test_a_query_must_have_every_parameter(model):
    with pytest.raises(tsiwarp.InputError, match=r"shape \(2,\)"):
        model(0.15)


def test_a_saved_grid_fits_nothing(model, tmp_path, no_more_fits):
    model.save(tmp_path / "m.safetensors")
    wanted = model(QUERIES), model.error(QUERIES)
    no_more_fits()
    loaded = tsiwarp.load(tmp_path / "m.safetensors")
    assert np.array_equal(loaded(QUERIES), wanted[0]) and np.array_equal(loaded.error(QUERIES), wanted[1])
    assert [time for time, _, _ in loaded.displacement([0.15, 9])] == AXES[1]


def test_the_gradient_in_the_parameters():
    points = list(product(range(4), range(3)))
    model = tsiwarp.fit([front((80,), 15 + 8 * a + 5 * b + 2 * a * b, 2) for a, b in points], points)
    for a, b in [(1.4, 0.6), (1, 0.6), (1.4, 1), (2, 1)]:
        point = torch.tensor([a, b], dtype=torch.float64, requires_grad=True)
        model(point).sum().backward()
        np.testing.assert_allclose(point.grad, [8 + 2 * b, 5 + 2 * a], rtol=0.1)


def test_a_grid_saved_in_version_1_answers_as_well_as_it_did(root):
    def scene(a, b):
        return front((60,), 15 + 8 * a + 5 * b + 2 * a * b, 1.5)

    old = tsiwarp.load(root / "tests/fixtures/version-1-grid.safetensors")
    assert np.abs(old([1.4, 0.6]) - scene(1.4, 0.6)).mean() < 1.05 * 0.000193  # what that release reached
