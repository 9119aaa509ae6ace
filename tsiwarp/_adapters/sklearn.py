"""tsiwarp as a scikit-learn estimator."""

from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from tsiwarp._core.boundary import Boundary
from tsiwarp._errors import InputError, require
from tsiwarp._model.api import fit

if not TYPE_CHECKING:
    require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Predict flattened frames from their parameters, inside and outside the samples' hull.

    Parameters
    ----------
    shape : tuple of int, optional
        Of one frame, into which each row of `y` is folded. The default is a line, or the mesh's values.
    mesh, preset, boundary, mask, conserve
        As for `fit`.
    channel_axis : int, optional
        As for `fit`, so it counts the axes of `(N, *shape)`.

    Attributes
    ----------
    model_ : Model
        Takes the columns of `X` that vary, and gives frames of `shape`.

    Examples
    --------
    >>> X = np.array([[0, 0], [1, 0], [0, 1], [0.9, 0.8]])
    >>> y = np.tanh(np.arange(100) - 30 - 10 * X[:, :1] - 4 * X[:, 1:])
    >>> int(np.abs(Regressor().fit(X, y).predict([[0.5, 0.5]])).argmin())
    37
    """

    def __init__(
        self,
        shape: tuple[int, ...] | None = None,
        *,
        mesh: Any = None,
        channel_axis: int | None = None,
        preset: str = "default",
        boundary: Boundary | None = None,
        mask: Any = None,
        conserve: bool = False,
    ) -> None:
        self.shape, self.mesh, self.channel_axis = shape, mesh, channel_axis
        self.preset, self.boundary, self.mask, self.conserve = preset, boundary, mask, conserve

    def fit(self, X: Any, y: Any) -> "Regressor":
        """`X` is `(N, d)`, and `y` is `(N, P)`. Each part of the model is fitted when it is first needed."""
        frames = {
            "dtype": [np.float64, np.float32],
            "ensure_2d": False,
            "allow_nd": True,
            "ensure_all_finite": "allow-nan",
        }
        X, y = validate_data(
            self, X, y, validate_separately=({"dtype": np.float64, "ensure_min_samples": 2}, frames)
        )
        size = prod(y.shape[1:])
        shape = y.shape[1:] or (1,) if self.shape is None else tuple(np.atleast_1d(self.shape).tolist())
        if len(X) != len(y) or prod(shape) != size:
            raise InputError(
                f"y has shape {y.shape}, but {len(X)} frames of shape {shape} need {(len(X), prod(shape))}. "
                "Correct shape, or give one row for each row of X."
            )
        self._columns, self._row_shape = np.ptp(X, axis=0) > 0, y.shape[1:]
        options = {name: value for name, value in self.get_params(deep=False).items() if name != "shape"}
        varying = X[:, self._columns] if self._columns.any() else X
        self.model_ = fit(y.reshape(len(y), *shape), varying, extrapolate=True, **options)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Laid out like `y`."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)[:, self._columns]
        return np.reshape(self.model_(X[:, 0] if X.shape[1] == 1 else X), (len(X), *self._row_shape))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2 over all values together. Pixel by pixel, those that hardly change would decide it."""
        true, made = (np.reshape(np.asarray(values), (len(y), -1)) for values in (y, self.predict(X)))
        known = ~(np.isnan(true) | np.isnan(made)).any(0)
        return float(
            r2_score(
                true[:, known], made[:, known], sample_weight=sample_weight, multioutput="variance_weighted"
            )
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags
