"""What the kinds of Zarr store share."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tsiwarp._errors import require
from tsiwarp._formats.tree import NESTED, Attributes, Slot


def root_of(path: Path) -> Any:
    return require("zarr", "zarr").open(path, mode="r")


def load(path: Path, slots: dict[str, Slot], keys: Sequence[str], index: int) -> list[np.ndarray]:
    return [np.asarray(root_of(path / slots[key].variable)[slots[key].index(index)]) for key in keys]


def as_json(attributes: Attributes) -> dict[str, Any]:
    def convert(value: np.ndarray) -> Any:
        plain = (value.astype(str) if value.dtype.kind == "S" else value).tolist()
        return json.loads(plain[1:]) if isinstance(plain, str) and plain.startswith(NESTED) else plain

    return {name: convert(value) for name, value in attributes.items() if name != "_FillValue"}
