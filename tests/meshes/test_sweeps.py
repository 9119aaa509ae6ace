"""Scattered samples on meshes, and tables that name files or whole runs."""

import json
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
import torch
from mesh_scenes import filled, places, quads, wave, write_series
from sweeps import hypercube

import tsiwarp

POINTS = hypercube(7, 2).round(3)
QUERY = POINTS.mean(0).round(2)
AT = f"--at mach={QUERY[0]},gamma={QUERY[1]}"


def time_of(point):
    return 2 * point[0] + point[1]


def write_table(name):
    rows = "".join(f"{name.format(i)},{a},{b}\n" for i, (a, b) in enumerate(POINTS))
    Path("sweep/parameters.csv").write_text("run,mach,gamma\n" + rows)


def check_result():
    result = pv.read("out.vtu")
    assert np.abs(result["p"] - wave(places(result), time_of(QUERY))).mean() < 0.01
    assert np.abs(result["U"][:, 0] - wave(result.points, time_of(QUERY))).mean() < 0.01


@pytest.mark.parametrize("name", ["run{}", "run{}/run.pvd", "run{}/s1.vtu"])
def test_a_table_of_runs_takes_the_last_time_of_each(ok, name):
    Path("sweep").mkdir()
    for i, point in enumerate(POINTS):
        write_series(Path(f"sweep/run{i}"), times=[-1, time_of(point)])
    write_table(name)
    ok(f"reconstruct sweep {AT} -o out.vtu")
    check_result()


def test_meshes_that_differ_through_a_saved_model_and_a_report(ok, cli, refused, no_more_fits):
    Path("sweep").mkdir()
    for i, point in enumerate(POINTS):
        filled(quads(40 + i % 2, 4), time_of(point)).save(f"sweep/wedge {i}.vtu")
    write_table("wedge {}.vtu")
    result = json.loads(cli("evaluate", "sweep", "--field", "p", "--json", "--report", "r.html").out)
    assert result["l1"] < result["plain_l1"] / 4 and len(result["suggestions"][0]["t"]) == 2
    ok("fit sweep -o m.safetensors")
    no_more_fits()
    ok(f"reconstruct m.safetensors {AT} -o out.vtu")
    check_result()
    assert "convex hull" in refused("reconstruct m.safetensors --at mach=0.01,gamma=0.01")


def test_a_missing_run_and_one_that_never_started(ok, refused):
    Path("sweep").mkdir()
    for i, point in enumerate(POINTS[:-1]):
        write_series(Path(f"sweep/run{i}"), times=[-1, time_of(point)])
    write_table("run{}")
    assert "line 8: there is no 'run6'" in refused("info sweep")
    write_series(Path("sweep/run6"), times=[-1])
    assert "only one time in run6" in ok("info sweep/parameters.csv")


def test_gradients_and_coincident_points():
    mesh = quads(40, 3).explode(0)
    model = tsiwarp.fit([wave(mesh.points, time_of(point)) for point in POINTS], POINTS, mesh=mesh)

    point = torch.tensor(QUERY, requires_grad=True)
    (made := model(point)).mean().backward()
    assert np.abs(made.detach().numpy() - wave(mesh.points, time_of(QUERY))).mean() < 0.01
    np.testing.assert_allclose(point.grad, [0.6, 0.3], rtol=0.2)
