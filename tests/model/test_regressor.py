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


@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_set_params",
        "check_dont_overwrite_parameters",
        "check_estimators_overwrite_params",
        "check_n_features_in",
        "check_fit2d_1sample",
        "check_fit2d_predict1d",
        "check_requires_y_none",
        "check_estimators_nan_inf",
    ],
)
@pytest.mark.filterwarnings("ignore::tsiwarp.TsiwarpWarning")
def test_the_conventions(check):
    getattr(estimator_checks, check)("Regressor", tsiwarp.Regressor())
