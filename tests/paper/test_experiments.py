"""The paper's experiments, and `method="paper"` on sequences."""

import numpy as np
import pytest
import reproduce
from exact import front, two_boxes

import tsiwarp


@pytest.mark.parametrize("count", [2, 3, 5])
def test_cut_off_gaussian(count):
    errors = [reproduce.gaussian_error(count), reproduce.gaussian_error(count, shifted=False)]
    assert errors == pytest.approx(reproduce.GAUSSIAN[count][-2:], rel=0.05)


def test_cut_off_gaussian_saturates_at_the_grid():
    assert reproduce.gaussian_error(9) < 1e-10
    for grid in reproduce.GRIDS:
        assert 0.01 * grid < reproduce.gaussian_error(9, grid) < 0.08 * grid


@pytest.mark.parametrize(
    ("results", "gain"), [(lambda: reproduce.burgers_results(600), 4.4), (reproduce.bubble_results, 6)]
)
def test_gain_over_the_plain_blend(results, gain):
    errors = results()[0]
    assert errors["plain blend"] > gain * errors["transformed"]


@pytest.mark.parametrize(("count", "snapshots"), [(2, None), (4, None), (5, None), (3, [1]), (5, [0, 2, 4])])
def test_any_count_of_frames(count, snapshots):
    model = tsiwarp.fit(
        [front((100,), 40 + 5 * t, 2) for t in range(count)], method="paper", snapshots=snapshots
    )
    t = count - 1.4
    assert np.abs(model(t) - front((100,), 40 + 5 * t, 2)).max() < 0.08
    assert len(model.displacement(t)) == len(snapshots or "ab")
    assert 0 < model.error(t).mean() < 0.01


@pytest.mark.filterwarnings("ignore::tsiwarp.TsiwarpWarning")
def test_long_moves_follow_the_training_frames():
    x, times = np.linspace(-8, 17, 400), np.linspace(0, 3.8, 11)
    model = tsiwarp.fit([two_boxes(x, mu) for mu in times], times, method="paper", snapshots=[0, 3.8])
    assert np.abs(model(1.5) - two_boxes(x, 1.5)).sum() < 0.1 * two_boxes(x, 1.5).sum()
