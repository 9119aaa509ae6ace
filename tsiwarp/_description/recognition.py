"""Recognise what files leave undeclared: labels, codes for no data, and what their axes are."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tsiwarp._description.field import Field
from tsiwarp._errors import warn

LABEL_WORDS = re.compile(
    r"(?:mask|flag|label|class(?:es|ification)?|categor(?:y|ies)|type|regime|material|zone|region|status)s?\d*$"
    r"|(?:^|_)(?:ids?|index|qc|rank)$",
    re.IGNORECASE,
)
FEW = 12  # distinct integers; so few, beside other fields, are classes and not counts
LOW_CODES = (-9999, -999, -99, -9999.9, -999.9, -99.9, -99999, -999999, -8888, -9999000, -8888000)
HIGH_CODES = (9999, 99999, 999999, 65535, 32767, -32767, -32768)  # a hot pixel reaches some of these too
HUGE = 1e19
APART = 3  # ranges of the other values by which a code lies away from them
NOT_SPACE = re.compile(
    r"member|ensemble|ens$|realization|number|run$|station|position|case|scenario|sample|step|lead|time$",
    re.IGNORECASE,
)
CHANNELS = re.compile(r"(channel|band|component|colou?r|rgb)s?$", re.IGNORECASE)
EAST = re.compile(r"degrees?_?e(ast)?$", re.IGNORECASE)


def is_label(field: Field, among_others: bool, sample: Callable[[], np.ndarray]) -> bool:
    """Whether a field without units holds classes, going by its name and a `sample` of its values."""
    if field.rule != "amount" or field.units not in ("", "1", "-") or field.coding.scale != 1:
        return field.rule == "label"
    named = bool(LABEL_WORDS.search(field.name))
    named |= field.location != "pixels" and np.dtype(field.dtype).kind in "bui"  # a solver computes in floats
    if not named and not (among_others and field.channels == 1 and np.dtype(field.dtype).kind in "bui"):
        return False
    values = np.unique(sample())
    values = values[np.isfinite(values)]
    return bool((values % 1 == 0).all()) and (named or len(values) <= FEW)


def warn_of_undeclared_code(field: Field, values: np.ndarray) -> None:
    """`values` are one decoded frame's."""
    for end in (float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))):
        low, high = (np.isclose(end, codes, rtol=1e-6).any() for codes in (LOW_CODES, HIGH_CODES))
        if not (low or high or HUGE < abs(end) < np.inf):
            continue
        coded = values == end
        rest = values[~coded & np.isfinite(values)].astype(float)
        if not len(rest) or (high and coded.mean() < 0.01) or (not (low or high) and coded.sum() < 2):
            continue
        if np.abs(rest - end).min() > APART * np.ptp(rest) > 0:
            warn(
                f"{field.name or 'A frame'} holds {end:.7g} beside values from {rest.min():.3g} to "
                f"{rest.max():.3g}. It looks like a code for no data, but is not declared as one, and will "
                f"be blended as data. If it is one, pass --nodata {end!r}, or replace it by NaN."
            )


def split_dimensions(names: Sequence[Any], channel: Any = None) -> tuple[list[Any], Any]:
    """Those that make up a frame, with at most three of space, and the one among them that holds channels."""
    channel = channel or next((name for name in names if CHANNELS.match(str(name))), None)
    spatial = [name for name in names if name != channel and not NOT_SPACE.match(str(name))][-3:]
    return [
        name for name in names if spatial and name in (*spatial, channel)
    ], channel if channel in names else None


def spans_globe(name: str, attributes: Mapping[str, Any], values: np.ndarray) -> bool:
    """Whether a coordinate is a longitude whose next even step would be its first again."""
    marked = EAST.match(str(attributes.get("units"))) or str(attributes.get("standard_name")) == "longitude"
    if not (marked or name.lower() in ("lon", "longitude")) or values.dtype.kind not in "uif":
        return False
    steps = (np.diff(np.append(values, values[:1]).astype(float)) + 180) % 360 - 180
    return len(steps) > 4 and bool(
        np.abs(steps - np.sign(steps[0]) * 360 / len(steps)).max() < 18 / len(steps)
    )
