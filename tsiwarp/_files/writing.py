"""Write frames to one file, or to a folder that an interrupted run can finish."""

import re
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tsiwarp._errors import InputError, warn
from tsiwarp._files.atomic import check_target, replacing
from tsiwarp._files.sequence import Sequence
from tsiwarp._formats.output import Output
from tsiwarp._formats.registry import READERS, module_for
from tsiwarp._times.clock import show_time

WRITABLE = [
    suffix for suffix, module in READERS.items() if module not in ("netcdf", "vti") and suffix != ".webm"
]
USUAL_RATE = 25  # frames a second, for a movie of times that are not a movie's
MANIFEST = ".tsiwarp-job"
FRAME_NAME = re.compile(r"frame_\d+\.\w+|times\.csv")


def is_folder(text: str) -> bool:
    return text.endswith(("/", "\\")) or Path(text).is_dir() or not Path(text).suffix


def plan(
    source: Sequence,
    suffix: str,
    times: np.ndarray,
    stack: bool,
    fps: float | None = None,
    lossless: bool = False,
) -> Output:
    """Settle how the frames will be written, and refuse before any work is done."""
    suffix, part = suffix.lower(), source._frames[0][0]
    if suffix not in WRITABLE:
        raise InputError(
            f"Cannot write {suffix} files. Use one of: {', '.join(WRITABLE)}; or end a folder's name with /."
        )
    if (fps or lossless) and READERS[suffix] not in ("video", "gif")[: 2 - lossless]:
        raise InputError(
            f"{'--lossless' if lossless else '--fps'} applies to video, not to {suffix}. Leave it out."
        )
    output = Output(source._layout, suffix, times, stack, lossless=lossless, extras=part.extras)
    module_for(READERS[suffix]).check(output)
    if READERS[suffix] not in ("video", "gif"):
        return output
    if (np.diff(times) <= 0).any():
        raise InputError("A movie needs ascending times. Sort them, or write to a folder.")
    if len(times) > 1 and (fps or not part.playback):
        output = replace(output, speed=(len(times) - 1) / (fps or USUAL_RATE) / float(times[-1] - times[0]))
    if source.dtype != np.uint8 and not (lossless and source.dtype == np.uint16):
        low, high = (0, 65535) if source.dtype == np.uint16 else _value_range(source)
        remedy = "--lossless and .mkv, or .tif" if source.dtype == np.uint16 else ".tif, .h5 or .npy"
        warn(
            f"The movie shows {low:g} to {high:g} as black to white, in {16 if lossless else 8} bits. "
            f"To keep the values, use {remedy}."
        )
        output = replace(output, value_range=(low, high))
    return output


def _value_range(source: Sequence) -> tuple[float, float]:
    ends = np.array([(np.fmin.reduce(frame, None), np.fmax.reduce(frame, None)) for frame in source], float)
    return float(np.fmin.reduce(ends, None)), float(np.fmax.reduce(ends, None))


def write_file(target: Path, frames: Iterable[np.ndarray], output: Output) -> None:
    with replacing(target) as temporary:
        module_for(READERS[output.suffix]).write(temporary, frames, output)


class Folder:
    """Numbered frames and their `times.csv`. A hidden note says which job they belong to."""

    def __init__(self, path: Path, source: Sequence, times: np.ndarray, job: str) -> None:
        self.path, self.source, self.times = path, source, times
        self.output = plan(source, source._layout.suffix, times[:1], stack=False)
        self.digits = max(4, len(str(len(times) - 1)))
        check_target(path / MANIFEST, [])
        if path.exists() and any(map(path.samefile, {file.parent for file in source._inputs})):
            raise InputError(
                f"{path} holds the input, and inputs are never overwritten or mixed with results. "
                "Choose another folder."
            )
        present = [
            file
            for file in path.glob("*")
            if file.suffix.lower() in READERS and not file.name.startswith(".")
        ]
        known = (path / MANIFEST).read_text() if (path / MANIFEST).exists() else None
        if present and known is None:
            raise InputError(
                f"{path} already holds files such as {present[0].name}. Choose an empty or a new folder."
            )
        if known != job:
            for file in present:
                if FRAME_NAME.fullmatch(file.name):
                    file.unlink()
            with replacing(path / MANIFEST) as temporary:
                temporary.write_text(job)
        for file in path.glob(".tsiwarp-*.part"):
            file.unlink()

    def file(self, index: int) -> Path:
        return self.path / f"frame_{index:0{self.digits}d}{self.output.suffix}"

    def put(self, index: int, frame: np.ndarray, original: int | None) -> None:
        """An `original` JPEG is copied, as encoding it again would change it."""
        part = None if original is None else self.source._frames[original][0]
        if (
            part
            and part.lossy
            and part.layout.suffix == self.output.suffix != ".png"
            and part.layout.shape == frame.shape
        ):
            with replacing(self.file(index)) as temporary:
                shutil.copyfile(part.path, temporary)
        else:
            write_file(self.file(index), [frame], replace(self.output, times=self.times[index : index + 1]))

    def finish(self) -> None:
        clock = self.output.layout.clock
        with replacing(self.path / "times.csv") as temporary, temporary.open("w", encoding="utf-8") as file:
            file.write("file,time\n")
            file.writelines(
                f"{self.file(i).name},{show_time(t, True) if clock else repr(float(t))}\n"
                for i, t in enumerate(self.times)
            )
