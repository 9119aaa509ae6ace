"""Every kind of mesh, against a front whose place is known."""

import numpy as np
import pytest
import pyvista as pv
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_scenes import TIMES, box, over_blend, places, quads, wave, waves
from vtkmodules.vtkFiltersGeometry import vtkLinearToQuadraticCellsFilter

import tsiwarp


def moved(mesh, function):
    mesh.points = np.stack(function(*mesh.points.T.astype(float)), 1)
    return mesh


def quadratic(mesh):
    raising = vtkLinearToQuadraticCellsFilter()
    raising.SetInputData(mesh)
    raising.Update()
    return pv.wrap(raising.GetOutput())


def polyhedra(grid):
    sides = [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
    faces = np.insert(grid.cell_connectivity.reshape(-1, 8)[:, sides], 0, 4, 2).reshape(grid.n_cells, -1)
    cells = np.insert(faces, [0, 0], [31, 6], 1)
    return pv.UnstructuredGrid(cells.ravel(), [pv.CellType.POLYHEDRON] * grid.n_cells, grid.points)


def bricks(*cells):
    return box(*cells).cast_to_structured_grid().cast_to_unstructured_grid()


MESHES = {
    "quadrilaterals": quads,
    "triangles": lambda: quads().triangulate(),
    "quadratic triangles": lambda: quadratic(quads().triangulate()),
    "one cell thick": lambda: bricks(40, 10, 1),
    "tetrahedra": lambda: box(30, 5, 5).to_tetrahedra(pass_data=False),
    "polyhedra": lambda: polyhedra(bricks(36, 5, 5)),
    "curvilinear": lambda: moved(
        box(40, 12).cast_to_structured_grid(), lambda x, y, z: (x, y + 0.1 * np.sin(4 * x), z)
    ),
    "boundary layer": lambda: pv.RectilinearGrid(np.linspace(0, 1, 41), np.geomspace(1e-5, 1, 30)),
    "surface": lambda: moved(quads(40, 16), lambda x, y, z: (x, 0.3 * np.cos(3 * y), 0.3 * np.sin(3 * y))),
    "curve": lambda: moved(
        pv.Line((0, 0, 0), (1, 0, 0), resolution=60), lambda x, y, z: (x, 0.2 * np.sin(3 * x), 0.2 * x * x)
    ),
}


@pytest.mark.parametrize(
    ("name", "location"),
    [
        (name, location)
        for name in MESHES
        for location in ("cells", "points")
        if (name, location) != ("curve", "cells")
    ],
)
def test_a_front_stays_single(name, location):
    mesh = MESHES[name]()
    values = waves(points := places(mesh, location))
    model = tsiwarp.fit(values, TIMES, mesh=mesh)
    assert over_blend(made := model(1.5), points) < 0.3
    assert made.dtype == values.dtype and values.min() <= made.min() and made.max() <= values.max()
    np.testing.assert_array_equal(model(TIMES), values)


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_bare_points(dims):
    points = np.random.default_rng(0).random((60 * 8 ** (dims - 1), dims)) * [1, 0.5, 0.5][:dims]
    assert over_blend(tsiwarp.fit(waves(points), mesh=points)(1.5), points) < 0.35


@settings(max_examples=6)
@given(st.integers(-9, 9), st.integers(0, 99))
def test_units_and_order_do_not_matter(exponent, seed):
    mesh = moved(quads(), lambda x, y, z: ((x + 3) * 10.0**exponent, y * 10.0**exponent, z))
    order = np.random.default_rng(seed).permutation(mesh.n_cells)
    mesh = pv.UnstructuredGrid({mesh.celltypes[0]: mesh.cell_connectivity.reshape(-1, 4)[order]}, mesh.points)
    values = waves(places(quads()))
    made = tsiwarp.fit(values[:, order], mesh=mesh)(1.5)
    assert np.abs(made - tsiwarp.fit(values, mesh=quads())(1.5)[order]).mean() < 2e-3


@pytest.mark.parametrize(("length", "tolerance"), [(1, 1e-7), (0.95, 1e-3)])
def test_nothing_leaks_through_a_thin_wall(length, tolerance):
    """Around an open end, the broad change of a front of 200 reaches the other side very faintly."""
    grid = pv.RectilinearGrid(np.linspace(0, 1, 41), np.sort([*np.linspace(0, 1, 21), 0.5001]))
    x, y, _ = places(grid).T
    mesh = grid.cast_to_unstructured_grid().extract_cells((abs(y - 0.50005) > 1e-5) | (x > length))
    points = places(mesh)
    below = points[:, 1] < 0.5
    slanted = points + (0.5 - points[:, [1]]) * [0.3, 0, 0]  # so that it seems to move into the wall
    values = np.where(below, 100 * waves(slanted), 0.001)
    made = tsiwarp.fit(values, mesh=mesh)(1.5)
    np.testing.assert_allclose(made[~below & (points[:, 0] < 0.85)], 0.001, atol=tolerance)
    assert over_blend(made[below] / 100, slanted[below]) < 0.4


def test_a_positive_field_of_many_decades_stays_positive():
    points = places(quads())
    values = 10.0 ** (8 * (waves(points).astype(float) - 2.5))
    assert tsiwarp.fit(values, mesh=quads())([0.3, 1.5, 2.9]).min() > 0


def test_settling_in_place_is_not_warped():
    x, y, _ = places(quads()).T
    exact = lambda t: 1 + np.sin(5 * x) * np.cos(3 * y) * (1 - np.exp(-t))  # noqa: E731
    made = tsiwarp.fit([exact(t) for t in range(5)], mesh=quads())(1.5)
    assert np.abs(made - exact(1.5)).mean() < 0.1 * np.abs((exact(1) + exact(2)) / 2 - exact(1.5)).mean()


def test_gradients_agree_with_differences_and_with_the_kernels():
    points = places(quads())
    values = torch.tensor(
        waves(points) + np.sin(3 * points[:, 0]) * points[:, 1], dtype=torch.float64, requires_grad=True
    )
    model, t = tsiwarp.fit(values, mesh=quads()), torch.tensor(1.4, dtype=torch.float64, requires_grad=True)
    (made := model(t)).mean().backward()
    with torch.no_grad():
        torch.testing.assert_close(made, model(1.4), atol=1e-4, rtol=0)
        slope = (model(1.41) - model(1.39)).mean() / 0.02
    assert t.grad == pytest.approx(float(slope), rel=0.05) and slope == pytest.approx(0.3, rel=0.1)
    assert values.grad.sum() == pytest.approx(1, abs=0.02)


def test_no_data_and_masks_stay_put():
    points = places(quads())
    values, mask = waves(points), points[:, 1] > 0.9
    values[:, 7] = np.nan
    made = tsiwarp.fit(values, mesh=quads(), mask=mask)(1.5)
    assert np.flatnonzero(np.isnan(made)).tolist() == [7]
    np.testing.assert_allclose(made[mask], values[1:3, mask].mean(0), rtol=1e-6)
    assert over_blend(made[40:320], points[40:320]) < 0.3


def test_a_grid_of_parameters():
    points, grid = places(quads()), [(a, b) for a in (0, 1, 2) for b in (0, 1)]
    model = tsiwarp.fit([wave(points, a + b) for a, b in grid], grid, mesh=quads())
    assert over_blend(model([1.25, 0.25]).reshape(-1), points) < 0.35


@pytest.mark.parametrize(
    ("options", "count", "words"),
    [({}, 7, "400 cells"), ({"method": "paper"}, 400, "paper"), ({"boundary": "wall"}, 400, "boundary")],
)
def test_what_does_not_fit_a_mesh_is_refused(options, count, words):
    with pytest.raises(ValueError, match=words):
        tsiwarp.fit(np.random.default_rng(0).random((3, count)), mesh=quads(), **options)


def test_a_small_fixed_feature_stays_under_faint_waves():
    points = places(mesh := quads(20, 20))
    bump = (np.abs(points[:, :2] - 0.5) < 0.05).all(1)
    made = tsiwarp.fit(0.01 * waves(points) - bump, mesh=mesh)(0.5)
    assert np.abs(made + bump).max() < 0.1
