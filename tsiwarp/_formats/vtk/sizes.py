"""The volumes of a mesh's cells, as VTK measures them."""

import numpy as np

from tsiwarp._description.mesh import Mesh
from tsiwarp._formats.vtk.datasets import to_dataset, to_numpy, whole
from tsiwarp._formats.vtk.library import new


def volumes(mesh: Mesh, location: str) -> np.ndarray:
    """Or areas or lengths, if it has no solid cells. Each point has an equal share of its cells'."""
    if mesh.is_cloud:
        return np.ones(mesh.count(location))
    measure = new("FiltersVerdict.vtkCellSizeFilter")
    measure.SetInputData(to_dataset(mesh, whole(mesh, "vtkUnstructuredGrid")))
    measure.Update()
    arrays = measure.GetOutput().GetCellData()
    found = (np.abs(to_numpy(arrays.GetArray(name))) for name in ("Volume", "Area", "Length", "VertexCount"))
    sizes = next((values for values in found if values.any()), np.ones(len(mesh.types)))
    if location == "cells":
        return sizes
    counts = np.diff(mesh.offsets)
    return np.bincount(mesh.connectivity, (sizes / counts.clip(1)).repeat(counts), len(mesh.points))
