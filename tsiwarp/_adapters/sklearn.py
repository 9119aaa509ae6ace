"""tsiwarp as a scikit-learn estimator."""

from collections.abc import Mapping
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from tsiwarp._core.boundary import Boundary
from tsiwarp._errors import InputError, require
from tsiwarp._model.api import fit
from tsiwarp._model.inputs import distinct

if not TYPE_CHECKING:
    require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data


def _unmasked(values: Any) -> Any:
    """Masked entries become NaN, where scikit-learn would take what lies beneath them."""
    rows = isinstance(values, (list, tuple)) and any(map(np.ma.isMaskedArray, values))
    if not (rows or np.ma.isMaskedArray(values)):
        return values
    values = np.ma.stack(values) if rows else values
    return values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)


def _distinct(points: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row that is repeated counts once, with the mean of its frames."""
    places = np.transpose([distinct(column, points.shape[1] > 1)[1] for column in points.T]).reshape(
        len(points), -1
    )
    _, firsts, groups = np.unique(places, axis=0, return_index=True, return_inverse=True)
    if len(firsts) == len(points):
        return points, frames
    means = []
    for group in firsts.argsort():
        own = np.ma.masked_invalid(frames[groups.ravel() == group])
        same = (own == own[0]).filled(False).all(0)
        means.append(np.where(same, own.data[0], own.mean(0).filled(np.nan)))
    return points[np.sort(firsts)], np.array(means, frames.dtype)


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Predict flattened frames from their parameters, inside and outside the samples' hull.

    Parameters
    ----------
    shape : tuple of int, optional
        Of one frame, into which each row of `y` is folded. The default is a line, or the mesh's values.
    mesh, preset, boundary, mask, conserve, kind, axes, dry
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
        kind: str | None = None,
        axes: Mapping[Any, str] | None = None,
        dry: float | None = None,
    ) -> None:
        self.shape, self.mesh, self.channel_axis = shape, mesh, channel_axis
        self.preset, self.boundary, self.mask, self.conserve = preset, boundary, mask, conserve
        self.kind, self.axes, self.dry = kind, axes, dry

    def fit(self, X: Any, y: Any) -> "Regressor":
        """`X` is `(N, d)`, and `y` is `(N, P)`. Each part of the model is fitted when it is first needed."""
        of_y = {
            "dtype": [np.float64, np.float32],
            "ensure_2d": False,
            "allow_nd": True,
            "ensure_all_finite": "allow-nan",
        }
        X, y = validate_data(
            self,
            _unmasked(X),
            _unmasked(y),
            validate_separately=({"dtype": np.float64, "ensure_min_samples": 2}, of_y),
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
        points, frames = _distinct(X[:, self._columns], y.reshape(len(y), *shape))
        if len(points) < 2:
            raise InputError(
                "All rows of X are the same, which makes 1 sample. Give two different ones at least."
            )
        self.model_ = fit(frames, points, extrapolate=True, **options)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Laid out like `y`."""
        check_is_fitted(self)
        X = validate_data(self, _unmasked(X), dtype=np.float64, reset=False)[:, self._columns]
        return np.reshape(self.model_(X[:, 0] if X.shape[1] == 1 else X), (len(X), *self._row_shape))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2 over all values together. Pixel by pixel, those that hardly change would decide it."""
        made = self.predict(X)
        true, made = (np.asarray(values).reshape(len(made), -1) for values in (_unmasked(y), made))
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
