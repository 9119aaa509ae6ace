"""Undecoded xarray datasets as trees, for the formats that xarray opens."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tsiwarp._formats.tree import NESTED, TEXT, Attributes, Group, Tree, Variable


def as_attributes(given: Mapping[str, Any]) -> Attributes:
    """What is no array of numbers or of text, as Zarr allows, is held as JSON."""

    def convert(value: Any) -> np.ndarray:
        kinds = set(map(type, value)) if isinstance(value, list) else {type(value)}
        plain = len(kinds) == 1 and issubclass(
            next(iter(kinds)), (str, bytes, int, float, np.generic, np.ndarray)
        )
        if plain and kinds != {bool} and (array := np.asarray(value)).dtype != object:
            return array
        return np.array(NESTED + json.dumps(value, default=str))

    return {str(name): convert(value) for name, value in given.items()}


class XarrayStore:
    def __init__(self, data: Any, flavour: str = "", left_out: Sequence[str] = ()) -> None:
        self.data, self.flavour, self.left_out = data, flavour, left_out

    def tree(self) -> Tree:
        variables = {
            str(name): Variable(
                variable.dims,
                variable.shape,
                variable.dtype.name if variable.dtype.kind in "buif" else TEXT,
                as_attributes(variable.attrs),
                chunks=variable.encoding.get("chunks") or None,
            )
            for name, variable in self.data.variables.items()
        }
        return Tree(
            {"": Group(as_attributes(self.data.attrs), dict(self.data.sizes))}, variables, list(self.left_out)
        )

    def fetch(self, variable: str, index: Any) -> np.ndarray:
        values = np.asarray(self.data.variables[variable][index].values)
        return values if values.dtype.kind in "buif" else np.array(values.tolist(), str)
