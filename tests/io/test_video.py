"""Video, with the ffmpeg program as the independent writer and reader."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from exact import front

import tsiwarp

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
COLOUR = np.array([200, 60, 110])


def clip(count, shape=(32, 96)):
    return np.stack(
        [
            np.rint(COLOUR + 40 * front(shape, 20 + t * 50 / count)[..., None]).astype(np.uint8)
            for t in range(count)
        ]
    )


def encode(path, frames, options):
    source = (
        f"-v error -f rawvideo -pix_fmt rgb24 -s {frames.shape[2]}x{frames.shape[1]} -r 30 -i - -sws_flags "
        "accurate_rnd"
    )
    subprocess.run(["ffmpeg", *source.split(), *options.split(), path], input=frames.tobytes(), check=True)
    return path


def probe(path):
    return json.loads(
        subprocess.check_output(
            ["ffprobe", "-v", "error", "-count_frames", "-show_streams", "-of", "json", path]
        )
    )["streams"][0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (
            "a.mp4",
            "-vf scale=out_color_matrix=bt709:out_range=tv -colorspace bt709 -color_range tv -pix_fmt "
            "yuv420p -crf 4",
        ),
        (
            "a.mkv",
            "-vf scale=out_color_matrix=bt709:out_range=pc -colorspace bt709 -color_range pc -pix_fmt "
            "yuv420p -crf 4",
        ),
        ("a.mov", "-pix_fmt yuv420p -crf 4 -g 7"),
        ("a.avi", "-c:v mjpeg -q:v 1"),
        ("b.avi", "-c:v libx264 -pix_fmt yuv420p -crf 4"),
    ],
)
def test_colours_times_and_random_access(tmp_path, name, options):
    frames = clip(90)
    sequence = tsiwarp.read(encode(tmp_path / name, frames, options))
    np.testing.assert_allclose(sequence.times, np.arange(90) / 30, atol=1e-9)
    in_order = np.array(sequence)
    assert np.abs(in_order - frames.astype(int)).mean((1, 2)).max() <= 2
    for i in (80, 3, 45, 89, 0):
        assert np.array_equal(tsiwarp.read(tmp_path / name)[i], in_order[i])


def test_variable_rate(tmp_path):
    path = encode(tmp_path / "a.mp4", clip(6), r"-vf select=not(eq(n\,2)+eq(n\,3)) -vsync vfr")
    np.testing.assert_allclose(tsiwarp.read(path).times * 30, [0, 1, 4, 5], atol=1e-6)


def test_upsampled_video_plays_and_keeps_its_colours(cli, tmp_path):
    frames = clip(5, (33, 95))
    ran = cli("upsample", encode(tmp_path / "a.mkv", frames, "-c:v ffv1"), "--factor", 4, "-o", "slow.mp4")
    stream = probe("slow.mp4")
    assert ran.status == 0 and "even sizes" in ran.err
    wanted = {
        "codec_name": "h264",
        "pix_fmt": "yuv420p",
        "nb_read_frames": "17",
        "r_frame_rate": "120/1",
        "color_space": "bt709",
        "color_range": "tv",
    }
    assert {key: stream[key] for key in wanted} == wanted
    raw = subprocess.check_output(
        [
            "ffmpeg",
            "-v",
            "error",
            "-i",
            "slow.mp4",
            "-sws_flags",
            "accurate_rnd+full_chroma_int",
            "-f",
            "rawvideo",
            "-pix_fmt",
            "rgb24",
            "-",
        ]
    )
    for decoded in (
        np.frombuffer(raw, np.uint8).reshape(17, 34, 96, 3)[:, :33, :95],
        np.array(tsiwarp.read("slow.mp4")),
    ):
        assert np.abs(decoded[::4] - frames.astype(int)).mean((1, 2)).max() <= 2


def test_repeats_are_reported_and_dropped(cli, tmp_path):
    path = encode(tmp_path / "a.mp4", clip(5)[[0, 1, 1, 3, 4, 4]], "-crf 12 -pix_fmt yuv420p")
    assert json.loads(cli("info", path, "--json").out)["repeated"] == [2, 5]
    assert "--drop-repeats" in cli("upsample", path, "--factor", 2, "-o", "kept.npz").err
    cli("upsample", path, "--factor", 2, "-o", "dropped.npz", "--drop-repeats")
    result = np.load("dropped.npz")
    np.testing.assert_allclose(result["times"], np.arange(11) / 60)
    assert (
        np.abs(result["frames"][4] - clip(5)[2]).mean()
        < 2
        < np.abs(np.load("kept.npz")["frames"][4] - clip(5)[2]).mean()
    )
