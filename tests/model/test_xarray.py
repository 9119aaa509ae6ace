"""`tsiwarp.interp` beside xarray's own."""

import numpy as np
import pytest
import xarray as xr
from scenes import Y, blob, blobs, close

import tsiwarp

DATES = xr.date_range("2024-05-01", periods=4, freq="h")


def dataset(time=DATES):
    return xr.Dataset(
        {
            "rain": (("y", "time", "x"), blobs().swapaxes(0, 1), {"units": "mm/h"}),
            "counts": (("time", "y", "x"), blobs(height=900).astype("i2")),
            "cloud_type": (("time", "y", "x"), np.where(blobs() > 0.5, 9, 2).astype("u1")),
            "height": (("y", "x"), Y * 1.0),
            "total": ("time", [0, 2, 4, 8]),
        },
        {
            "time": ("time", time, {"long_name": "valid"}),
            "x": np.arange(44.0),
            "lead": ("time", [0.0, 1, 2, 3]),
        },
        {"title": "A storm"},
    )


@pytest.mark.parametrize(
    ("time", "wanted"),
    [
        (DATES, ["2024-05-01T01:30", "2024-05-01T02:00"]),
        (DATES, np.datetime64("2024-05-01T01:30")),
        (DATES - DATES[0], [np.timedelta64(90, "m")]),
        (xr.date_range("2001-02-29", periods=4, calendar="360_day"), ["2001-02-30T12:00"]),
        ([3, 2, 1, 0], [1.5]),
        ([0, 1, 2, 3], xr.DataArray([1.5, 2.5], {"shot": ["a", "b"]})),
    ],
)
def test_it_is_laid_out_as_xarrays_result(time, wanted):
    data = dataset(time)
    ours, theirs = tsiwarp.interp(data, time=wanted), data.interp(time=wanted)
    moving = ["rain", "counts", "cloud_type"]
    xr.testing.assert_allclose(ours.drop_vars(moving), theirs.drop_vars(moving))
    assert all(ours[name].dims == theirs[name].dims for name in moving)
    assert (ours.attrs, ours.rain.attrs, ours.time.attrs) == (data.attrs, data.rain.attrs, data.time.attrs)
    first = ours.isel({name: 0 for name in ours.dims if name not in ("y", "x")})
    assert close(first.rain.values, blob(1.5)) and close(first.counts.values, blob(1.5, 900))
    assert set(np.unique(first.cloud_type)) == {2, 9} and ours.cloud_type.dtype == "uint8"


def test_any_dimension_lazy_arrays_members_and_options(tmp_path):
    frames = np.stack([blobs(), blobs()[..., ::-1]])
    data = xr.DataArray(frames, dims=("member", "mach", "y", "x"), coords={"mach": [1, 2, 3, 4]}, name="p")
    made = tsiwarp.interp(
        data.chunk(mach=1), {"mach": [2.5]}, preset="fast", mask=xr.DataArray(Y[:, 0] < 2, dims="y")
    )
    assert made.name == "p" and made.dims == data.dims
    assert np.array_equal(made[1], tsiwarp.fit(frames[1], [1, 2, 3, 4], preset="fast", mask=Y < 2)([2.5]))


def test_encoding_survives_a_round_trip(tmp_path):
    dataset().to_netcdf(
        tmp_path / "a.nc", encoding={"rain": {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -1}}
    )
    tsiwarp.interp(xr.load_dataset(tmp_path / "a.nc"), time=["2024-05-01T00:20"]).to_netcdf(tmp_path / "b.nc")
    made = xr.load_dataset(tmp_path / "b.nc")
    assert made.rain.encoding["dtype"] == "int16" and made.time[0] == np.datetime64("2024-05-01T00:20")


def test_a_global_longitude_is_periodic_unless_told_otherwise():
    frames = np.stack([np.roll(blob(3), 14 + 4 * t, 1) for t in range(4)])
    data = xr.DataArray(frames, dims=("time", "lat", "lon"), coords={"lon": np.arange(44) * 360 / 44})
    assert np.array_equal(
        tsiwarp.interp(data, time=1.5), tsiwarp.fit(frames, boundary=("open", "periodic"))(1.5)
    )
    assert np.array_equal(tsiwarp.interp(data, time=1.5, boundary="open"), tsiwarp.fit(frames)(1.5))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"time": "2025-01-01"}, "out of range"),
        ({"time": 1.5}, "does not fit"),
        ({"tme": 1}, "'tme'"),
        ({}, "No dim"),
    ],
)
def test_bad_queries(arguments, cause):
    with pytest.raises(tsiwarp.InputError, match=cause):
        tsiwarp.interp(dataset(), **arguments)
