"""What axes and fields are: the same decisions for files, `interp`, `fit` and `Regressor`."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import xarray as xr
from scenes import X, Y, blob, blobs, close

import tsiwarp

MAP = {"lat": 60.0 - np.arange(20), "lon": np.arange(44.0)}
METRES = {name: (name, 50.0 * np.arange(size), {"units": "m"}) for name, size in (("y", 20), ("x", 44))}


def levels(t, count=6):
    """Each has values of its own, and a bump with its own speed."""
    return np.stack([1000 * k + blob(3 + (t - 1.5) * (k % 3 - 1), 1 + k) for k in range(count)])


def stacked(name, values=None, attributes=None, others=METRES):
    coordinate = {} if values is None else {name: (name, values, attributes or {})}
    frames = [levels(t) for t in range(4)]
    return xr.Dataset(
        {"u": (("time", name, *others), frames)}, {"time": np.arange(4.0), **others, **coordinate}
    )


@pytest.mark.parametrize(
    ("data", "role"),
    [
        (stacked("p", 100.0 * np.arange(6), {"units": "hPa"}), "separate"),
        (stacked("k", np.arange(6), {"standard_name": "model_level_number"}), "separate"),
        (stacked("what", list("abcdef")), "separate"),
        (stacked("z", 10.0 * np.arange(6), {"units": "m"}, MAP), "separate"),
        (stacked("depth", 2.0 * np.arange(6), {"units": "m", "positive": "down"}), "separate"),
        (stacked("z", 0.02 * np.arange(6), {"units": "km", "positive": "up"}), "space"),
        (stacked("position", 50.0 * np.arange(6), {"units": "m"}), "space"),
        (stacked("z", np.arange(6), {"axis": "Z", "positive": "up"}), "space"),
        (stacked("z"), "space"),
    ],
)
@pytest.mark.filterwarnings("ignore:The (frames|motion|transform)")
def test_a_file_and_interp_agree_on_an_axis(cli, data, role):
    data.to_netcdf("in.nc")
    ran = cli("info", "in.nc", "--json")
    axis = json.loads(ran.out)["fields"][0]["axes"][0]
    assert axis["role"] == role and not ran.err and axis["ground"] in cli("info", "in.nc").out
    made = tsiwarp.interp(data, time=1.5).u.values
    assert np.array_equal(made, tsiwarp.fit("in.nc")(1.5))
    assert np.array_equal(made, tsiwarp.fit(data.u.values, axes={1: role})(1.5))


@pytest.mark.parametrize("name", ["level", "sample", "position", "member"])
def test_a_name_alone_takes_an_axis_out_with_a_warning(ok, name):
    (data := stacked(name)).to_netcdf("in.nc")
    assert f"--axis {name}=space" in ok("reconstruct in.nc --t 1.5 -o out.nc")
    assert "--axis" not in ok(f"reconstruct in.nc --t 1.5 -o same.nc --axis {name}=separate")
    assert xr.load_dataset("out.nc").equals(xr.load_dataset("same.nc"))
    with pytest.warns(tsiwarp.TsiwarpWarning, match=name):
        made = tsiwarp.interp(data, time=1.5).u.values
    assert np.abs(made - levels(1.5)).max() < 0.2
    assert tsiwarp.read("in.nc", axes={name: "space"}).shape == (4, 6, 20, 44)


def test_layers_are_fitted_one_by_one_and_saved(tmp_path, no_more_fits):
    frames, mask = np.moveaxis([levels(t, 3) for t in range(4)], 1, 2), np.zeros((20, 3, 44), bool)
    mask[:, 2, :22] = True
    model = tsiwarp.fit(frames, axes={-2: "separate"}, mask=mask)
    made, error, move = model(1.5), model.error(1.5), model.displacement(1.5)[1].field
    for k in range(3):
        alone = tsiwarp.fit(frames[:, :, k], mask=mask[:, k])
        assert np.array_equal(made[:, k], alone(1.5)) and np.array_equal(error[:, k], alone.error(1.5))
        assert np.array_equal(move[::2, :, k], alone.displacement(1.5)[1].field) and not move[1].any()
    model.save(tmp_path / "m.safetensors")
    no_more_fits()
    assert np.array_equal(tsiwarp.load(tmp_path / "m.safetensors")(1.5), made)


@pytest.mark.parametrize(
    "points", [[[a, b] for a in range(3) for b in range(2)], [[0, 0], [2, 0], [0, 1], [1.8, 1], [1, 0.4]]]
)
def test_layers_stay_apart_over_several_parameters(points):
    def scene(a, b):
        return np.stack([1000 * k + blob(a + b) for k in range(2)])

    regressor = tsiwarp.Regressor((2, 20, 44), axes={1: "separate"})
    made = regressor.fit(points, [scene(*point).ravel() for point in points]).predict([[0.7, 0.5]])
    assert np.abs(made - scene(0.7, 0.5).ravel()).max() < 0.1


def wind(t):
    return (20 * np.sin((X - 3 * t) / 8 + Y / 10)).astype(np.float32)


@pytest.mark.parametrize(
    ("turn", "units", "signed"), [(360, "degree", False), (360, "degrees", True), (2 * np.pi, "rad", False)]
)
def test_directions_meet_at_north(ok, turn, units, signed):
    def shown(t):
        return (wind(t) * turn / 360 % turn - signed * turn / 2).astype(np.float32)

    notes, frames = (
        {"units": units, "standard_name": "wind_from_direction"},
        np.array([shown(t) for t in range(4)]),
    )
    data = xr.Dataset({"d": (("time", "y", "x"), frames, notes), "vane": ("time", frames[:, 0, 4], notes)})
    data.to_netcdf("in.nc")
    ok("upsample in.nc --factor 2 -o out.nc")
    for made in (xr.load_dataset("out.nc"), tsiwarp.interp(data, time=np.arange(7) / 2)):
        assert (
            np.array_equal(made.d[::2], frames)
            and frames.min() - 0.01 * turn < made.d.min() < made.d.max() < frames.max() + 0.01 * turn
        )
        for own, true in ((made.d[3], shown(1.5)), (made.vane[3], shown(1.5)[0, 4])):
            assert np.abs((own - true + turn / 2) % turn - turn / 2).max() < turn / 200
    assert tsiwarp.evaluate("in.nc")["l1"] < turn / 200 and tsiwarp.fit("in.nc").error(1.5).max() < turn / 50


def echo(t, dry):
    return np.where(blob(2 * t) > 0.3, 50 * blob(2 * t), dry).astype(np.float32)


@pytest.mark.parametrize("dry", [np.nan, -32.0, 0.0, 255.0])
def test_nothing_here_moves_with_the_picture(ok, dry):
    np.save("in.npy", frames := np.array([echo(t, dry) for t in range(4)]))
    ok(f"fit in.npy --dry {dry} -o m.safetensors"), ok("upsample m.safetensors --factor 2 -o out.npy")
    made, true = np.load("out.npy"), echo(1.5, dry)
    wet, truly = (np.isfinite(own) & (own != dry) for own in (made[3], true))
    assert np.array_equal(made[::2], frames, True) and (wet != truly).sum() <= 3
    assert np.abs(made[3] - true)[wet & truly].max() < 2
    assert np.array_equal(tsiwarp.fit(frames, dry=dry)(1.5), made[3], True)


def test_a_fill_value_can_mean_dry_beside_a_gap(ok):
    frames = np.array([echo(t, -99) for t in range(4)])
    frames[:, :2] = np.nan
    xr.Dataset({"z": (("time", "y", "x"), frames, {"missing_value": -99.0})}).to_netcdf(
        "in.nc", encoding={"z": {"_FillValue": None}}
    )
    ok("reconstruct in.nc --t 1.5 --dry -99 -o out.nc")
    made = xr.load_dataset("out.nc", mask_and_scale=False).z.values[0]
    assert np.isnan(made[:2]).all() and ((made == -99) != (echo(1.5, -99) == -99))[2:].sum() <= 3


def cells(t):
    return (7 * (blob(0.7 * t) > 0.3) + 40 * (blob(7 - 0.4 * t) > 0.3)).astype("u2")


@pytest.mark.parametrize(("name", "option"), [("cells_mask.tif", ""), ("a.tif", "--kind labels")])
def test_a_segmentation_is_never_mixed(ok, name, option):
    tifffile.imwrite(name, np.stack([cells(t) for t in range(4)]), imagej=True, metadata={"axes": "TYX"})
    assert "Warning" not in ok(f"reconstruct {name} --t 1.5 {option} -o out.tif")
    assert (
        set(np.unique(made := tifffile.imread("out.tif"))) == {0, 7, 40} and (made != cells(1.5)).sum() < 20
    )


@pytest.mark.parametrize(
    ("scene", "option"),
    [(cells, "labels"), (lambda t: wind(t) % 360, "direction"), (lambda t: echo(t, np.nan), "--dry nan")],
)
def test_the_values_suggest_an_option(scene, option):
    with pytest.warns(tsiwarp.TsiwarpWarning, match=option):
        tsiwarp.fit([scene(t) for t in range(3)])


def test_ordinary_frames_suggest_nothing():
    noise = np.random.default_rng(0).random((3, 20, 44))
    for frames in (
        blobs(height=9).astype("u1"),
        blobs(height=360),
        (360 * noise),
        blobs(height=99).astype("u1").repeat(4, 2),
        np.where(Y < 8, np.nan, blobs()),
    ):
        tsiwarp.fit(frames)


def test_gradients_pass_through_every_kind():
    for options in ({"kind": "direction"}, {"kind": "accumulation"}, {"dry": 0.0}):
        frames = torch.tensor(np.array([echo(t / 2, 0) for t in range(4)]), requires_grad=True)
        tsiwarp.fit(frames, **options)(1.5).sum().backward()
        assert frames.grad.isfinite().all() and frames.grad[2].sum() > 1


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--kind label", "continuous, labels"),
        ("--kind v=labels", "Name one of: u"),
        ("--axis q=space", "Name one of: z, y, x"),
        ("--axis z", "z=space"),
        ("--axis z=separate --axis y=separate --axis x=separate", "--axis z=space"),
        ("--dry inf", "finite"),
    ],
)
def test_a_wrong_declaration_names_the_remedy(refused, option, cause):
    stacked("z").to_netcdf("in.nc")
    assert cause in refused(f"reconstruct in.nc --t 1.5 {option} -o out.nc") and not Path("out.nc").exists()


def scan(t, lat=MAP["lat"], lon=MAP["lon"]):
    data = xr.Dataset(
        {"u": (("member", "lat", "lon"), [blob(t), Y + blob(t)])}, {"lat": lat, "lon": lon, "member": [0, 1]}
    )
    return data.assign_coords(time=float(t))


def test_files_with_flipped_coordinates_are_put_right(ok):
    Path("in").mkdir()
    for t, flipped in enumerate([[], ["lat"], ["member", "lon"], []]):
        scan(t).isel({axis: slice(None, None, -1) for axis in flipped}).to_netcdf(f"in/{t}.nc")
    assert "lat runs the other way in 1.nc" in ok("upsample in --factor 2 -o out.nc")
    made = xr.load_dataset("out.nc")
    assert all(made.isel(time=2 * t).equals(scan(t)) for t in range(4)) and close(
        made.u[3, 0].values, blob(1.5)
    )
    ok("reconstruct in --t 1 -o one.nc")
    assert xr.load_dataset("one.nc").u.drop_vars("time", errors="ignore").equals(scan(1).u.drop_vars("time"))


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (scan(2, lon=MAP["lon"] + 0.5), "differ in lon"),
        (scan(2).transpose("member", "lon", "lat"), "Transpose"),
    ],
)
def test_files_on_other_grids_are_refused(refused, other, cause):
    Path("in").mkdir()
    for t, data in enumerate([scan(0), scan(1), other]):
        data.to_netcdf(f"in/{t}.nc")
    assert cause in refused("info in")
