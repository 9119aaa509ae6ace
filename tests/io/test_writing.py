"""Whatever is written reads back."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsiwarp
from tsiwarp._description.coding import Coding
from tsiwarp._description.description import Description
from tsiwarp._description.field import Field
from tsiwarp._files.targets import write_file
from tsiwarp._formats.output import Output, Snapshot

NUMBERS = ["uint8", "uint16", "int16", "int32", "float32", "float64"]
# suffix: (types, channels, spatial axes, whether it holds a stack)
FORMATS = {
    ".png": (NUMBERS[:2], [1, 2, 3, 4], [2], False),
    ".bmp": (NUMBERS[:1], [1, 3], [2], False),
    ".pgm": (NUMBERS[:2], [1], [2], False),
    ".tiff": (NUMBERS, [1, 2, 3, 4, 5], [2], False),
    ".csv": (["float64"], [1], [1], False),
    ".tif": (NUMBERS, [1, 2, 3, 5], [2, 3], True),
    ".h5": (NUMBERS, [1, 3], [1, 2, 3], True),
    ".npz": (NUMBERS[-2:], [1, 3], [1, 2, 3], True),
    ".npy": (NUMBERS[-2:], [1], [1, 2, 3], True),
    ".gif": (NUMBERS[:1], [1, 3], [2], True),
    ".mkv": (NUMBERS[:2], [1, 3, 4], [2], True),
    ".avi": (NUMBERS[:2], [1, 3], [2], True),
}


@pytest.mark.parametrize("suffix", FORMATS)
@given(data=st.data())
def test_write_then_read(tmp_path_factory, suffix, data):
    dtype, channels, dims = (data.draw(st.sampled_from(choices)) for choices in FORMATS[suffix][:3])
    stack = FORMATS[suffix][3]
    shape = (
        *data.draw(st.lists(st.integers(5, 13), min_size=dims, max_size=dims)),
        *[channels] * (channels > 1),
    )
    times = np.cumsum(data.draw(st.lists(st.floats(0.05, 3), min_size=1 + stack, max_size=1 + 3 * stack)))
    frames = (
        np.random.default_rng(0).random((len(times), *shape)) * (255 if dtype == "uint8" else 30000)
    ).astype(dtype)
    field = Field(shape, dtype, dims if channels > 1 else None, alpha=channels in (2, 4))
    write_file(
        path := tmp_path_factory.mktemp("out") / f"a{suffix}",
        [Snapshot([frame]) for frame in frames],
        Output(Description((field,)), suffix, times, stack, lossless=True),
    )
    sequence = tsiwarp.read(path)
    assert sequence.dtype == dtype and np.array_equal(sequence, frames)
    assert sequence.channel_axis == (-1 if channels > 1 else None)
    assert not stack or suffix == ".npy" or sequence.times.tolist() == times.tolist()


def test_rounding_never_makes_or_loses_no_data():
    field = Field((4,), "uint8", coding=Coding(nodata=255))
    assert field.encode(np.array([np.nan, 254.7, -3, 2.6], np.float32)).tolist() == [255, 254, 0, 3]


def test_a_failure_leaves_no_file(tmp_path):
    def frames():
        yield Snapshot([np.zeros(5)])
        raise OSError("No space left on device")

    with pytest.raises(OSError):
        write_file(
            tmp_path / "a.npy",
            frames(),
            Output(Description((Field((5,), "float64"),)), ".npy", np.arange(2.0), True),
        )
    assert not list(tmp_path.iterdir())
