"""Reconstruct the frames between frames that show moving shocks and fronts."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from tsiwarp._errors import InputError, TsiwarpWarning
from tsiwarp._process import guard_forks as _guard_forks

if _TYPE_CHECKING:
    from tsiwarp._adapters.sklearn import Regressor as Regressor
    from tsiwarp._adapters.xarray import interp
    from tsiwarp._files.sequence import Sequence, read
    from tsiwarp._jobs.evaluation import evaluate
    from tsiwarp._model.api import fit, load
    from tsiwarp._model.model import Model

__version__ = "0.1.0"
# `Regressor` needs an extra, which `import *` must not ask for.
__all__ = ["InputError", "Model", "Sequence", "TsiwarpWarning", "evaluate", "fit", "interp", "load", "read"]

# Imported on first use, so that the command line starts without torch.
_HOMES = {
    "Model": "_model.model",
    "Regressor": "_adapters.sklearn",
    "Sequence": "_files.sequence",
    "evaluate": "_jobs.evaluation",
    "fit": "_model.api",
    "interp": "_adapters.xarray",
    "load": "_model.api",
    "read": "_files.sequence",
}
_guard_forks()


def __getattr__(name: str) -> object:
    if name in ("paper", "warping"):
        return _import_module(f"tsiwarp.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'tsiwarp' has no attribute {name!r}")
    return getattr(_import_module(f"tsiwarp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "paper", "warping"]
