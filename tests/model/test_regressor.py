"""`tsiwarp.Regressor` in scikit-learn. The manual has it in EZyRB."""

import pickle

import numpy as np
import pytest
from exact import front
from mesh_scenes import places, quads, wave
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sweeps import hypercube

import tsiwarp

SHAPE = (12, 64)
X = hypercube(12, 2)


def frames(points):
    return np.stack([(1 + b) * front(SHAPE, 15 + 25 * a + 6 * b, 1.5).ravel() for a, b in points])


def test_it_clones_pickles_and_works_in_a_pipeline():
    with pytest.raises(NotFittedError):
        tsiwarp.Regressor(SHAPE).predict(X)
    pipeline = clone(make_pipeline(StandardScaler(), tsiwarp.Regressor(shape=SHAPE))).fit(X, frames(X))
    made = pipeline.predict([[0.5, 0.4]])
    assert np.abs(made - frames([[0.5, 0.4]])).max() < 0.1
    assert np.array_equal(pickle.loads(pickle.dumps(pipeline)).predict([[0.5, 0.4]]), made)


def test_cross_validation_asks_outside_the_hull():
    ours, theirs = (
        -cross_val_score(estimator, X, frames(X), cv=3, scoring="neg_mean_absolute_error").mean()
        for estimator in (tsiwarp.Regressor(SHAPE), GaussianProcessRegressor(alpha=1e-4, optimizer=None))
    )
    assert ours < theirs / 4


def test_on_a_mesh_with_one_parameter_that_varies():
    mesh, points = quads(), np.c_[np.arange(4.0), np.ones(4)]
    regressor = clone(tsiwarp.Regressor(mesh=mesh)).fit(points, [wave(places(mesh), t) for t in range(4)])
    assert np.abs(regressor.predict([[1.5, 2]]) - wave(places(mesh), 1.5)).mean() < 0.01


def test_a_wrong_shape_is_named():
    with pytest.raises(tsiwarp.InputError, match=r"frames of shape \(10, 64\)"):
        tsiwarp.Regressor((10, 64)).fit(X, frames(X))


def test_repeated_rows_count_once_with_their_mean():
    rows, y = [*range(len(X)), 3, 3], frames(X)
    repeated = y[rows] + np.r_[np.zeros(len(X)), 0.1, -0.1][:, None]
    made, wanted = (
        tsiwarp.Regressor(SHAPE).fit(*data).predict([[0.5, 0.4]]) for data in ((X[rows], repeated), (X, y))
    )
    np.testing.assert_allclose(made, wanted, atol=1e-3)


def test_masked_values_are_no_data():
    y = np.ma.array(frames(X))
    y[:, :64], y.data[:, :64] = np.ma.masked, 1e20
    regressor = tsiwarp.Regressor(SHAPE).fit(X, y)
    made = regressor.predict([[0.5, 0.4]])[0]
    assert np.isnan(made[:64]).all() and made[64:].max() < 2 and regressor.score(X, y) > 0.999


@estimator_checks.parametrize_with_checks(
    [tsiwarp.Regressor(preset="fast")],
    expected_failed_checks=lambda _: {"check_supervised_y_no_nan": "NaN in y means no data"},
)
@pytest.mark.filterwarnings("ignore::tsiwarp.TsiwarpWarning")
def test_the_conventions(estimator, check):
    check(estimator)
