"""Exodus runs as MOOSE and SIERRA leave them, written here through NetCDF."""

from pathlib import Path

import numpy as np
import pyvista as pv
import xarray as xr
from mesh_scenes import over_blend, places, quads, wave

import tsiwarp

STRESSES = ["stress_xx", "stress_xy", "stress_yy"]


def write_exodus(path, times, mesh):
    """In two blocks, of which only the second has the stresses."""
    times, points, halves = np.array(times, float), mesh.points, np.array_split(np.arange(mesh.n_cells), 2)
    nodal = {"u": [wave(points, t) for t in times]}
    nodal |= {f"disp_{axis}": np.outer(times, points[:, k]) for k, axis in enumerate("xy")}
    data = {
        "time_whole": ("time_step", times),
        "coord": (("num_dim", "num_nodes"), points[:, :2].T),
        "eb_status": ("num_el_blk", np.int32([1, 1])),
        "eb_prop1": ("num_el_blk", np.int32([1, 2]), {"name": "ID"}),
        "elem_var_tab": (("num_el_blk", "num_elem_var"), np.int32([[0] * 3, [1] * 3])),
        "vals_nod_var": (("time_step", "num_nod_var", "num_nodes"), np.stack([*nodal.values()], 1)),
        "vals_glo_var": (("time_step", "num_glo_var"), 10 * times[:, None]),
        "unused": (("num_elem", "len_string"), np.zeros((mesh.n_cells, 33), "i1")),
    }
    for kind, names in {"nod": list(nodal), "elem": STRESSES, "glo": ["reaction"]}.items():
        data[f"name_{kind}_var"] = (
            f"num_{kind}_var",
            np.array(names, "S33"),
            {},
            {"char_dim_name": "len_name"},
        )
    for b, cells in enumerate(halves, 1):
        corners = np.int32(mesh.cell_connectivity.reshape(-1, 4)[cells][:, [0, 1, 3, 2]] + 1)
        data[f"connect{b}"] = (f"num_el_in_blk{b}", f"num_nod_per_el{b}"), corners, {"elem_type": "QUAD4"}
    for k in (1, 2, 3):
        data[f"vals_elem_var{k}eb2"] = ("time_step", "num_el_in_blk2"), np.outer(k * times, 1 + 0 * halves[1])
    notes = dict.fromkeys(("api_version", "version"), np.float32(5.22))
    notes |= {"title": "", "floating_point_word_size": np.int32(8), "file_size": np.int32(0)}
    xr.Dataset(data, attrs=notes).to_netcdf(path, format="NETCDF3_64BIT", unlimited_dims=["time_step"])


def check(cells):
    made = pv.read("out.vtu")
    assert made.n_cells == cells and over_blend(made["u"], made.points, 1.6) < 0.3
    np.testing.assert_allclose(made["disp_y"], 1.6 * made.points[:, 1], atol=0.01)
    np.testing.assert_allclose(made.field_data["reaction"], 16)
    for k, name in enumerate(STRESSES, 1):
        assert np.isnan(made[name]).sum() == cells // 2
        np.testing.assert_allclose(made[name][made["ObjectId"] == 2], 1.6 * k, rtol=1e-3)


def test_variables_keep_their_names_and_their_blocks(ok):
    write_exodus("run.e", range(4), quads())
    ok("reconstruct run.e --t 1.6 -o out.vtu")
    check(400)
    np.testing.assert_allclose(tsiwarp.read("run.e", field="disp_")[1], pv.read("out.vtu").points)


def test_an_adaptive_series_is_one_run(ok):
    for name, times, cells in [("run.e", [0, 1], 40), ("run.e-s002", [2], 44), ("run.e-s003", [3], 48)]:
        write_exodus(name, times, quads(cells))
    ok("reconstruct run.e --t 1.6 -o out.vtu")
    check(440)


def test_parallel_pieces_are_joined_and_a_missing_one_is_named(ok, refused):
    for side in (0, 1):
        write_exodus(
            f"run.e.2.{side}", range(4), quads().extract_cells((places(quads())[:, 0] > 0.5) == side)
        )
    ok("reconstruct . --t 1.6 -o out.vtu")
    check(400)
    Path("run.e.2.1").unlink()
    assert "one of 2 pieces" in refused("info run.e.2.0")
