"""Small meshes in the unit square or cube, and a front that crosses them."""

import numpy as np
import pyvista as pv

TIMES = [0.0, 1.0, 2.0, 3.0]


def wave(points, t):
    return (1.5 + np.tanh((0.25 + 0.15 * t - points[:, 0]) / 0.04)).astype(np.float32)


def box(*cells):
    sides = [np.linspace(0, 1, n + 1) for n in cells]
    return pv.RectilinearGrid(*sides)


def quads(nx=40, ny=10):
    return box(nx, ny).cast_to_unstructured_grid()


def places(mesh, location="cells"):
    return np.array(mesh.cell_centers().points if location == "cells" else mesh.points)


def waves(points, times=TIMES):
    return np.stack([wave(points, t) for t in times])


def over_blend(made, points, t=1.5):
    """The error at a time between two of `TIMES`, as a share of the linear blend's."""
    truth = wave(points, t)
    blend = wave(points, np.floor(t)) * (1 - t % 1) + wave(points, np.ceil(t)) * (t % 1)
    return np.abs(np.asarray(made) - truth).mean() / np.abs(blend - truth).mean()


def filled(mesh, t):
    """With a scalar on cells and a vector on points."""
    mesh = mesh.copy()
    mesh.cell_data["p"] = wave(places(mesh), t)
    mesh.point_data["U"] = wave(mesh.points, t)[:, None] * np.array([1.0, -2.0, 0.0])
    return mesh


def write_pvd(path, files):
    entries = "".join(f'<DataSet timestep="{t}" file="{name}"/>' for t, name in files.items())
    path.write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')


def write_series(folder, mesh=None, suffix=".vtu", times=TIMES):
    """`mesh` may be a function of time."""
    folder.mkdir()
    for i, t in enumerate(times):
        filled(mesh(t) if callable(mesh) else mesh or quads(), t).save(folder / f"s{i}{suffix}")
    write_pvd(folder / "run.pvd", {t: f"s{i}{suffix}" for i, t in enumerate(times)})
    return folder / "run.pvd"
