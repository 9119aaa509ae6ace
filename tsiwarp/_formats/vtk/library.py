"""Call VTK, which prints its errors and carries on."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tsiwarp._errors import require
from tsiwarp._formats.handles import library_lock


def new(name: str) -> Any:
    """An object of a class such as `IOXML.vtkXMLPolyDataReader`."""
    module, kind = name.split(".")
    return getattr(require(f"vtkmodules.vtk{module}", "vtk"), kind)()


@contextmanager
def complaints() -> Iterator[list[str]]:
    """Hold the library's lock, and keep it quiet. The list has its errors once the block ends."""
    core, errors = require("vtkmodules.vtkCommonCore", "vtk"), list[str]()
    with library_lock():
        window, usual = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
        verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
        core.vtkOutputWindow.SetInstance(window)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        try:
            yield errors
        finally:
            core.vtkOutputWindow.SetInstance(usual)
            core.vtkLogger.SetStderrVerbosity(verbosity)
        for kind, text in re.findall(
            r"(ERROR|Warning): In [^\n]*\n(.*?)(?:\n\n|$)", window.GetOutput(), re.DOTALL
        ):
            if kind == "ERROR" or re.match(r"Error reading|.*[Uu]nexpected", text):
                errors.append(" ".join(re.sub(r"\w+ ?\(0x[0-9a-fA-F]+\):?", "", text).split()))


@contextmanager
def checked(error: type[Exception] = ValueError) -> Iterator[None]:
    with complaints() as errors:
        yield
    if errors:
        raise error(f"VTK says: {errors[0][:300]}")


def time_steps(reader: Any) -> list[float]:
    pipeline = require("vtkmodules.vtkCommonExecutionModel", "vtk").vtkStreamingDemandDrivenPipeline
    return list(reader.GetOutputInformation(0).Get(pipeline.TIME_STEPS()) or ())
