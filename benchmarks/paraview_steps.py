"""The part of `paraview_filter.py` that runs in pvpython."""

import json
import runpy
import sys
from time import perf_counter
from typing import Any

import numpy as np
from paraview import simple
from vtkmodules.util.numpy_support import vtk_to_numpy

runpy.run_path(sys.argv[1], run_name="__main__")
filters: list[Any] = []


def open_series(files: list[str]) -> None:
    """Each has a reader of its own, and the cross-fade a cache, so that neither reads during a step."""
    cached = simple.TemporalCache(Input=simple.OpenDataFile(files), CacheSize=len(files))
    filters[:] = simple.Tsiwarp(Input=simple.OpenDataFile(files)), simple.TemporalInterpolator(Input=cached)


def seconds(own: Any, t: float) -> float:
    start = perf_counter()
    own.UpdatePipeline(t)
    return perf_counter() - start


def step(t: float) -> list[float]:
    return [seconds(own, t) for own in filters]


def save(t: float, path: str) -> None:
    step(t)
    outputs = [own.GetClientSideObject().GetOutputDataObject(0) for own in filters]
    np.save(path, [vtk_to_numpy(output.GetCellData().GetArray("p")) for output in outputs])


with open(0, closefd=False) as calls, open(1, "w", closefd=False) as replies:
    for name, *arguments in map(json.loads, calls):
        reply = {"open": open_series, "step": step, "save": save}[name](*arguments)
        print(json.dumps(reply), file=replies, flush=True)
