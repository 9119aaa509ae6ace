"""Scattered samples of several parameters."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
import torch
from exact import front
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
from sweeps import blast, heat, hypercube, inside, shock_tube, solve

import tsiwarp
from tsiwarp._methods.charts.weights import Kriging, partition, stencil

POINTS = hypercube(16, 2)
FRAMES = solve(shock_tube, POINTS)
QUERIES = inside(POINTS, 8)


@pytest.fixture(scope="module")
def model():
    return tsiwarp.fit(FRAMES, POINTS)


def over_rbf(model, solver, points, queries):
    truth = solve(solver, queries)
    plain = RBFInterpolator(points, solve(solver, points))(queries)
    return np.abs(model(queries) - truth).mean() / np.abs(plain - truth).mean()


def test_a_tenth_of_the_error_of_rbf_and_an_estimate_of_it(model):
    assert over_rbf(model, shock_tube, POINTS, QUERIES) < 0.1
    assert 0.5 < model.error(QUERIES).mean() / np.abs(model(QUERIES) - solve(shock_tube, QUERIES)).mean() < 2


@pytest.mark.parametrize(("solver", "count", "dims", "most"), [(blast, 18, 6, 0.2), (heat, 20, 3, 1)])
def test_six_parameters_and_a_solution_that_does_not_move(solver, count, dims, most):
    points = hypercube(count, dims)
    assert over_rbf(tsiwarp.fit(solve(solver, points), points), solver, points, inside(points, 3)) < most


def test_samples_are_exact_and_the_result_is_continuous(model):
    assert np.array_equal(model(POINTS), FRAMES) and not model.error(POINTS).any()
    assert np.array_equal(model(POINTS.astype(np.float32)), FRAMES)
    assert np.abs(model(POINTS + 1e-7 * (0.5 - POINTS)) - FRAMES).max() < 1e-4
    # Narrow in on the largest step along a line; a jump would not shrink.
    start, end = POINTS[POINTS.sum(1).argsort()[[0, -1]]]
    path = np.linspace(start, end, 100)
    for _ in range(5):
        steps = np.abs(np.diff(model(path), axis=0)).max(1)
        path = np.linspace(*path[steps.argmax() :][:2], 9)
    assert steps.max() < 2e-4


def test_units_and_order_do_not_matter(model):
    def other(points):
        return (points * [1e-6, -1e5] + [0, 101325])[:, ::-1]

    rows = np.random.default_rng(0).permutation(len(POINTS))
    made = tsiwarp.fit(FRAMES[rows], other(POINTS[rows]))(other(QUERIES))
    np.testing.assert_allclose(made, model(QUERIES), atol=1e-5)


def test_a_grid_with_a_failed_run_and_a_parameter_that_never_varies():
    points = np.array(
        [point for point in product([0, 0.3, 0.6, 1], [0, 0.5, 1], [7]) if point[:2] != (0.3, 0.5)]
    )
    model, truth = tsiwarp.fit(solve(shock_tube, points), points), shock_tube([0.3, 0.5])
    plain = LinearNDInterpolator(points[:, :2], solve(shock_tube, points))(0.3, 0.5)
    assert np.abs(model([0.3, 0.5, 7]) - truth).mean() < 0.3 * np.abs(plain - truth).mean()
    with pytest.raises(tsiwarp.InputError, match="parameter 2 = 8 is out of range"):
        model([0.3, 0.5, 8], extrapolate=True)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([[0, 0], [1, 0.2], [0.4, 1], [1, 0.2]], "Frames 1 and 3 have equal parameters"),
        ([[0, 0, 0], [1, 2, 0.5], [3, 1, 1]], "too few: give at least 4"),
        ([[0, 0], [1, 2], [2, 4], [5, 10]], "span only 1 of the 2"),
    ],
)
def test_samples_that_cannot_serve(points, cause):
    with pytest.raises(tsiwarp.InputError, match=cause):
        tsiwarp.fit(FRAMES[: len(points)], points)


def test_the_fewest_samples_that_can():
    points = np.array([[0, 0], [1, 0.2], [0.3, 1]])
    frames = [front((80,), 20 + 10 * a + 6 * b, 1.5) for a, b in points]
    model = tsiwarp.fit(frames, points)
    assert np.abs(model([0.4, 0.4]) - front((80,), 26.4, 1.5)).max() < 0.02
    assert np.isfinite(model.error([0.4, 0.4])).all()
    with pytest.raises(tsiwarp.InputError, match="at least 4 samples"):
        tsiwarp.evaluate(frames, points)
    with pytest.raises(tsiwarp.InputError, match="fill a grid"):
        tsiwarp.fit(frames, points, method="paper")


def test_outside_the_hull(model):
    corner = POINTS.min(0)
    with pytest.raises(tsiwarp.InputError, match=r"outside the samples' convex hull.*extrapolate=True"):
        model(corner)
    truth, nearest = shock_tube(corner), FRAMES[np.linalg.norm(POINTS - corner, axis=1).argmin()]
    assert np.abs(model(corner, extrapolate=True) - truth).mean() < 0.5 * np.abs(nearest - truth).mean()
    assert model([1e6, -1e3], extrapolate=True).min() > 0


def test_a_saved_model_fits_nothing(model, tmp_path, no_more_fits):
    with ThreadPoolExecutor(2) as executor:
        tsiwarp.fit(FRAMES, POINTS, executor=executor).save(tmp_path / "m.safetensors")
    wanted = model(QUERIES), model.error(QUERIES)
    no_more_fits()
    loaded = tsiwarp.load(tmp_path / "m.safetensors")
    for again in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert np.array_equal(again(QUERIES), wanted[0]) and np.array_equal(again.error(QUERIES), wanted[1])


def test_the_displacements_give_the_frame(model):
    found = model.displacement(QUERIES[0])
    np.testing.assert_allclose(sum(weight * point for point, weight, _ in found), QUERIES[0], atol=1e-4)
    x = np.arange(FRAMES.shape[1])
    made = sum(weight * np.interp(x + move[0], x, model(point)) for point, weight, move in found)
    assert np.abs(made - model(QUERIES[0])).mean() < 1e-3


@pytest.mark.parametrize("at", [QUERIES[1], POINTS[np.abs(POINTS - 0.5).sum(1).argmin()]])
def test_gradients_in_the_parameters_and_the_frames(at):
    frames = torch.tensor(np.stack([(1 + b) * front((80,), 20 + 30 * a + 8 * b, 2) for a, b in POINTS]))
    point = torch.tensor(at, requires_grad=True)
    tsiwarp.fit(frames.requires_grad_(), POINTS)(point).sum().backward()
    np.testing.assert_allclose(point.grad, [30 * (1 + at[1]), 28.5 + 30 * at[0] + 16 * at[1]], rtol=0.05)
    assert float(frames.grad.sum()) == pytest.approx(80, rel=0.02)


def test_masks_gaps_and_channels():
    def scene(point):
        values = front((16, 64), 20 + 12 * point[0] + 5 * point[1], 1.5)
        values[:3, :5], values[10:, 56:] = 7, np.nan
        return np.stack([values, 101325 + 3 * values], -1)

    points, mask = hypercube(8, 2), np.zeros((16, 64), bool)
    mask[:3, :5] = True
    query = points.mean(0)
    model = tsiwarp.fit([scene(point) for point in points], points, mask=mask, channel_axis=-1)
    assert np.array_equal(model(query)[mask], scene(query)[mask])
    np.testing.assert_allclose(model(query), scene(query), atol=0.15)
    assert np.array_equal(np.isnan(model.error(query)), np.isnan(scene(query)))


def test_a_failed_run_is_named():
    frames, spoiled = FRAMES.copy(), np.abs(POINTS - 0.5).sum(1).argmin()
    frames[spoiled] = frames[spoiled, ::-1]
    with pytest.warns(tsiwarp.TsiwarpWarning, match=f"{POINTS[spoiled, 0]:.3f}"[:-1] + ".*does not follow"):
        tsiwarp.fit(frames, POINTS)(POINTS[spoiled] + 0.01)


def test_evaluation_leaves_each_sample_out():
    result = tsiwarp.evaluate(FRAMES, POINTS)
    assert [row["t"] for row in result["frames"]] == POINTS.tolist()
    assert result["l1"] < result["plain_l1"] / 5
    i, row = next((i, row) for i, row in enumerate(result["frames"]) if not row["outside"])
    rest = np.delete(FRAMES, i, 0), np.delete(POINTS, i, 0)
    assert row["l1"] == pytest.approx(np.abs(tsiwarp.fit(*rest)(POINTS[i]) - FRAMES[i]).mean(), rel=1e-4)
    assert row["plain_l1"] == pytest.approx(
        np.abs(
            LinearNDInterpolator((rest[1] - rest[1].min(0)) / np.ptp(rest[1], axis=0), rest[0])(
                (POINTS[i] - rest[1].min(0)) / np.ptp(rest[1], axis=0)
            )
            - FRAMES[i]
        ).mean(),
        rel=1e-4,
    )


def test_suggestions_beat_as_many_space_filling_samples():
    def solver(point):  # the front speeds up sharply in one corner
        return front((200,), 30 + 40 * point[0] + 20 * point[1] + 70 * (point[0] * point[1]) ** 4, 1.5)

    def error(points):
        return np.abs(tsiwarp.fit(solve(solver, points), points)(queries) - solve(solver, queries)).mean()

    ratios = []
    for seed in range(3):
        points = np.vstack([list(product([0, 1], [0, 1])), hypercube(10, 2, seed)])
        queries, pool, filled = hypercube(60, 2, 9), hypercube(2000, 2, 8), points
        for _ in range(6):  # each as far from all others as it can be
            filled = np.vstack([filled, pool[np.linalg.norm(pool[:, None] - filled, axis=2).min(1).argmax()]])
        suggested = [
            entry["t"] for entry in tsiwarp.evaluate(solve(solver, points), points)["suggestions"][:6]
        ]
        ratios.append(error(np.vstack([points, suggested])) / error(filled))
    assert np.mean(ratios) < 0.85, ratios


@given(st.integers(2, 7), st.integers(1, 30), st.integers(0, 99))
def test_weights_are_cardinal_and_exact_for_lines(dims, spare, seed):
    points = hypercube(dims + spare, dims, seed)
    members, query = stencil(points, 0), torch.from_numpy(points[0] + 0.05 * (points[1] - points[0]))
    kriging = Kriging(points[members], np.full(len(members), 0.1))
    np.testing.assert_allclose(
        kriging.weights(torch.from_numpy(points[0])), np.eye(len(members))[0], atol=1e-6
    )
    np.testing.assert_allclose(kriging.weights(query).numpy() @ points[members], query, atol=1e-3)
    assert float(sum(partition(torch.from_numpy(points), query, 1.0).values())) == pytest.approx(1)
