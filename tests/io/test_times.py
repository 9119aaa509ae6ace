"""Times from names, tables and options."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import tsiwarp
from tsiwarp._times.listing import read_listing
from tsiwarp._times.names import times_in_names


def make(folder, names):
    for i, name in enumerate(names):
        Image.fromarray(np.full((6, 6), i, np.uint8)).save(folder / name)
    return folder


def order(sequence):
    return [int(frame[0, 0]) for frame in sequence]


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("f2.png f10.png f11.PNG", [2, 10, 11]),
        ("t_3.25.png t_3.5.png t_4.png", [3.25, 3.5, 4]),
        ("T-0.5s.png T0s.png T+0.5s.png", [-0.5, 0, 0.5]),
        ("T-0.5s.png T-1.0s.png", [0.5, 1]),
        ("t_-2.png t_-1.png", [-2, -1]),
        ("frame-001.png frame-002.png", [1, 2]),
        ("u_5e-4.png u_1e-3.png u_1.5E-03.png", [5e-4, 1e-3, 1.5e-3]),
        ("run7_3_640x480.png run7_5_640x480.png", [3, 5]),
        ("a_0001_t0.25.png a_0002_t0.75.png", [0.25, 0.75]),
        ("n1_step100.png n2_step200.png", [1, 2]),
        ("dichté_0,5.tif dichté_1,5.tif", [0.5, 1.5]),
        ("20240501_0007.png 20240501_0008.png", [7, 8]),
        ("a.png b.png c.png", [0, 1, 2]),
    ],
)
def test_names(tmp_path, names, times):
    sequence = tsiwarp.read(make(tmp_path, names.split()))
    assert sequence.times.tolist() == times and order(sequence) == list(range(len(times)))


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=6, unique=True),
    st.sampled_from(["t_", "run 3 é ", "cam2_t="]),
    st.sampled_from(["", "s", "_v2"]),
)
def test_any_numbers_in_names(times, before, after):
    assert times_in_names([f"{before}{t!r}{after}" for t in times], quiet=True).values.tolist() == times


@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2090, 1, 1)),
    st.sampled_from(["%Y%m%d%H%M", "r_%Y-%m-%dT%H-%M-%S", "%Y%m%d_%H%M%S_c1"]),
)
def test_iso_stamps(start, form):
    timing = times_in_names([(start + timedelta(minutes=25 * i)).strftime(form) for i in range(4)])
    assert timing.clock and np.diff(timing.values).tolist() == [1500] * 3


def test_other_clock_stamps_warn_until_described(tmp_path):
    make(tmp_path, ["r1550.png", "r1555.png", "r1600.png"])
    with pytest.warns(tsiwarp.TsiwarpWarning, match="gap of 45.*--time-format"):
        tsiwarp.read(tmp_path)
    assert np.diff(tsiwarp.read(tmp_path, time_format="%H%M").times).tolist() == [300, 300]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("t1_z1.png t1_z2.png t2_z1.png", "ambiguous"),
        ("rho1.png rho2.png p1.png p2.png", "glob"),
        ("t1.png t1.0.png", "equal times"),
    ],
)
def test_ambiguous_names(tmp_path, names, cause):
    with pytest.raises(tsiwarp.InputError, match=cause):
        tsiwarp.read(make(tmp_path, names.split()))


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n1.25\n3\n",
        "time (s)\r\n\r\n0,5\r\n1,25\r\n3\r\n\r\n",
        "# by hand\n  0.5 \n1.25e0\n+3",
        "Run 7 of 2024\nfile;time\nf é1.png;0,5\n;\nf é3.png;3\nf é2.png;1,25\n",
        'name,t\n"f é3",3\nF É1.PNG,"0,5"\nC:\\data\\f é2.png,1.25\n',
        "f é1.png 0,5\nf é2.png   1,25\nf é3.png 3",
        "0.5\tf é1.png\n1.25\tf é2.png\n3\tf é3.png",
        "file,time,remark\n,(s),\nf é1.png,0.5,blurred\nf é2.png,1.25\nf é3.png,3,ok",
        "sep=;\nframe;time\n1;0,5\n2;1,25\n3;3",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_tables(tmp_path, text, encoding):
    (make(tmp_path, ["f é1.png", "f é2.png", "f é3.png"]) / "times.csv").write_bytes(text.encode(encoding))
    sequence = tsiwarp.read(tmp_path)
    assert (
        sequence.times.tolist() == [0.5, 1.25, 3]
        and order(sequence) == [0, 1, 2]
        and "times.csv" in sequence.times_from
    )


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=8),
    st.sampled_from([",.", ";,", "\t,", " .", ";."]),
    st.booleans(),
)
def test_any_table(tmp_path_factory, times, marks, titled):
    rows = [f"file{marks[0]}time"] * titled + [
        f"f{i}.png{marks[0]}{repr(t).replace('.', marks[1])}" for i, t in enumerate(times)
    ]
    (path := tmp_path_factory.mktemp("table") / "times.csv").write_text("\n".join(rows))
    assert read_listing(path, None, set()).values[:, 0].tolist() == times


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n2", "3 frames"),
        ("file,time\nf1.png,#DIV/0!\nf2.png,2\nf3.png,3", "line 2"),
        ("f1,n/a\nf2,2\nf3,3", "line 1"),
        ("1\nx2\n3", "line 2"),
        ("f1.png,1\nf9.png,2\nf3.png,3", "f9.png"),
        ("01/02/2024\n02/02/2024\n03/02/2024", "--time-format"),
        ("0,0\n1,5\n2,10", "two columns"),
    ],
)
def test_bad_tables(tmp_path, text, cause):
    (make(tmp_path, ["f1.png", "f2.png", "f3.png"]) / "times.txt").write_text(text)
    with pytest.raises(tsiwarp.InputError, match=cause):
        tsiwarp.read(tmp_path)


def test_options_outrank_the_table_and_follow_the_numbers(tmp_path):
    (make(tmp_path, ["t3.25.png", "t3.5.png", "t10.png"]) / "times.txt").write_text(
        "2024-05-01 12:00\n2024-05-01 12:05\n2024-05-01 12:20"
    )
    assert np.diff(tsiwarp.read(tmp_path).times).tolist() == [300, 900]
    assert tsiwarp.read(tmp_path, dt=0.1, t0=0.1).times.tolist() == [0.1, 0.2, 0.3]
    assert order(tsiwarp.read(tmp_path, times="5,2.5,7")) == [1, 0, 2]
    assert tsiwarp.read(tmp_path, t0=0).times.tolist() == [0, 300, 1200]


def test_files_in_a_shells_order(tmp_path):
    listed = sorted(make(tmp_path, ["f1.png", "f2.png", "f10.png"]).iterdir())
    assert order(tsiwarp.read(listed, dt=1)) == [0, 1, 2]
    assert order(tsiwarp.read(listed[::-1], dt=1)) == [1, 2, 0]
    with pytest.warns(tsiwarp.TsiwarpWarning, match="quote the glob"):
        assert order(tsiwarp.read(listed, times=[1, 10, 2])) == [0, 1, 2]


def test_a_glob_takes_its_rows_of_the_table(tmp_path):
    (make(tmp_path, ["f1.png", "f2.png", "f10.png"]) / "times.csv").write_text(
        "f1.png,5\nf2.png,6\nf10.png,9"
    )
    assert tsiwarp.read(tmp_path / "f1*").times.tolist() == [5, 9]


def test_clutter_is_ignored(tmp_path):
    make(tmp_path, ["f1.png", "f2.png", "reconstruction_t1.5.png"])
    for name in (".DS_Store", "Thumbs.db", "._f1.png", "f1.cihx", "f1.txt", "f2.txt", "notes.txt"):
        (tmp_path / name).write_text("clutter")
    assert order(tsiwarp.read(tmp_path)) == order(tsiwarp.read(tmp_path / "f*")) == [0, 1]
    with pytest.warns(tsiwarp.TsiwarpWarning, match=r"Left out mask\.png"):
        assert len(tsiwarp.read(make(tmp_path, ["mask.png"]))) == 2
