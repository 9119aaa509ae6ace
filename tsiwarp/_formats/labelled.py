"""Undecoded xarray datasets as trees, for the formats that xarray opens."""

from typing import Any

import numpy as np

from tsiwarp._formats.tree import TEXT, Attributes, Group, Tree, Variable


def _attributes(given: dict[str, Any]) -> Attributes:
    """Nested values, which Zarr allows, become text."""
    plain = (str, bytes, int, float, np.generic, np.ndarray)

    def convert(value: Any) -> np.ndarray:
        flat = isinstance(value, plain) or (
            isinstance(value, list) and all(isinstance(v, plain) for v in value)
        )
        return np.asarray(value if flat and not isinstance(value, bool) else str(value))

    return {str(name): convert(value) for name, value in given.items()}


class XarrayStore:
    flavour = ""

    def __init__(self, data: Any) -> None:
        self.data = data

    def tree(self) -> Tree:
        variables = {
            str(name): Variable(
                variable.dims,
                variable.shape,
                variable.dtype.name if variable.dtype.kind in "buif" else TEXT,
                _attributes(variable.attrs),
                chunks=variable.encoding.get("chunks") or None,
            )
            for name, variable in self.data.variables.items()
        }
        return Tree({"": Group(_attributes(self.data.attrs), dict(self.data.sizes))}, variables)

    def fetch(self, variable: str, index: Any) -> np.ndarray:
        values = np.asarray(self.data.variables[variable][index].values)
        return values if values.dtype.kind in "buif" else np.array(values.tolist(), str)
