"""Cut a case for `accuracy.py` out of a GIF or a movie: five frames, and a withheld one in each interval."""

import argparse
from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageSequence

OFF_CENTRE = np.array([0, -1, 0, 1])  # frames by which the withheld ones miss the middles, if there is room


def pictures(path: Path, wanted: list[int]) -> list[Image.Image]:
    if path.suffix.lower() == ".gif":
        with Image.open(path) as movie:
            found = {
                i: frame.convert("RGB")
                for i, frame in enumerate(ImageSequence.Iterator(movie))
                if i in wanted
            }
    else:
        with av.open(path) as movie:
            found = {i: frame.to_image() for i, frame in enumerate(movie.decode(video=0)) if i in wanted}
    return [found[i] for i in wanted]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("animation", type=Path)
    parser.add_argument("case", type=Path, help="the .npz file to write")
    parser.add_argument("first", type=int, help="the first frame's number, from 0")
    parser.add_argument("stride", type=int, help="at least 2")
    parser.add_argument("--crop", type=int, nargs=4, metavar=("TOP", "BOTTOM", "LEFT", "RIGHT"))
    parser.add_argument("--grey", action="store_true")
    options = parser.parse_args()
    times, (top, bottom, left, right) = np.arange(5) * options.stride, options.crop or [None] * 4
    withheld = times[:-1] + options.stride // 2 + OFF_CENTRE * (options.stride > 3)
    chosen = pictures(options.animation, (options.first + np.r_[times, withheld]).tolist())
    frames = np.stack([picture.convert("L" if options.grey else "RGB") for picture in chosen])
    frames = frames[:, top:bottom, left:right]
    arrays = {"frames": frames[:5], "times": times * 1.0, "truth": frames[5:], "truth_times": withheld * 1.0}
    np.savez_compressed(options.case, **arrays, **({} if options.grey else {"channel_axis": -1}))


if __name__ == "__main__":
    main()
