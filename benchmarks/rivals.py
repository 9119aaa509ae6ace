"""What users would pick instead of tsiwarp. Each maps a case to its frames at the query times."""

import subprocess
import zlib
from collections.abc import Callable
from functools import cache, partial

import cv2
import numpy as np
from scipy import interpolate, ndimage
from sequences import Case, kept
from skimage.registration import optical_flow_tvl1

import tsiwarp

Flow = Callable[[np.ndarray, np.ndarray], np.ndarray]  # two grey frames in [0, 1] to (D, *spatial)
STRIPE = 400  # the 2D tools get a line as a picture of this many equal rows, so their pyramids are deep


def ours(case: Case, **options: object) -> np.ndarray:
    return tsiwarp.fit(case.frames, case.times, channel_axis=case.channel_axis, **options)(case.queries)


def spline(case: Case, degree: int) -> np.ndarray:
    return interpolate.make_interp_spline(case.times, case.frames.astype(float), degree)(case.queries)


def _resample(planes: np.ndarray, at: np.ndarray, cubic: bool) -> np.ndarray:
    if len(at) == 2:
        kind = cv2.INTER_CUBIC if cubic else cv2.INTER_LINEAR
        return np.stack(
            [cv2.remap(plane, at[1], at[0], kind, borderMode=cv2.BORDER_REPLICATE) for plane in planes]
        )
    return np.stack(
        [ndimage.map_coordinates(plane, at, order=1 + 2 * cubic, mode="nearest") for plane in planes]
    )


def by_flow(case: Case, flow: Flow) -> np.ndarray:
    """Flow both ways, inverted at the query's time, with cubic sampling of the unrounded frames."""
    frames = case.frames.astype(np.float32)
    frames = (
        frames[:, None] if case.channel_axis is None else np.ascontiguousarray(np.moveaxis(frames, -1, 1))
    )
    if case.dims == 1:
        frames = frames[:, :, None].repeat(STRIPE, 2)
    grey = frames.mean(1)
    grey, grid = (grey - grey.min()) / np.ptp(grey), np.indices(grey.shape[1:], np.float32)
    between = cache(lambda source, target: flow(grey[source], grey[target]))

    def moved(source: int, target: int, share: float) -> np.ndarray:
        field = between(source, target)
        at = grid - share * field
        for _ in range(5):
            at = grid - share * _resample(field, at, cubic=False)
        return (1 - share) * _resample(frames[source], at, cubic=True)

    places = np.interp(case.queries, case.times, np.arange(len(frames))).tolist()
    made = np.stack([moved(int(p), int(p) + 1, p % 1) + moved(int(p) + 1, int(p), 1 - p % 1) for p in places])
    return np.moveaxis(made[:, :, STRIPE // 2] if case.dims == 1 else made, 1, -1).reshape(case.truth.shape)


def dis(first: np.ndarray, second: np.ndarray, finest: bool) -> np.ndarray:
    """OpenCV's slowest preset; with `finest`, also at full resolution and with more refinement."""
    solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    if finest:
        solver.setFinestScale(0)
        solver.setVariationalRefinementIterations(10)
    field = solver.calc(cv2.convertScaleAbs(first, alpha=255), cv2.convertScaleAbs(second, alpha=255), None)
    return np.stack([field[..., 1], field[..., 0]])


def ffmpeg(case: Case) -> np.ndarray:
    """`minterpolate`, which takes 8 bits and even times. It makes up to 60 frames in an interval."""
    low, span = float(case.frames.min()), float(np.ptp(case.frames))
    counts = np.rint((case.frames[[0, *range(len(case.frames)), -1, -1]] - low) * (255 / span)).astype(
        np.uint8
    )
    raw = f"-f rawvideo -pix_fmt {'gray' if case.channel_axis is None else 'rgb24'}"
    wanted = np.interp(case.queries, case.times, 1 + np.arange(len(case.times)))
    rate = next((n for n in range(1, 60) if np.allclose(n * wanted, np.rint(n * wanted))), 60)
    settings = f"fps={rate}:mi_mode=mci:mc_mode=aobmc:me_mode=bidir:vsbmc=1:scd=none"
    command = (
        f"ffmpeg -v error {raw} -s {counts.shape[2]}x{counts.shape[1]} -r 1 -i - -vf "
        f"minterpolate={settings} {raw} -"
    )
    data = subprocess.run(command.split(), input=counts.tobytes(), capture_output=True, check=True).stdout
    places = np.rint(rate * wanted).astype(int)
    return np.frombuffer(data, np.uint8).reshape(-1, *counts.shape[1:])[places] * (span / 255) + low


# name: (method, the numbers of spatial axes that it takes)
RIVALS: dict[str, tuple[Callable[[Case], np.ndarray], tuple[int, ...]]] = {
    "plain blend": (partial(spline, degree=1), (1, 2, 3)),
    "cubic spline": (partial(spline, degree=3), (1, 2, 3)),
    "DIS": (partial(by_flow, flow=partial(dis, finest=False)), (1, 2)),
    "DIS finest": (partial(by_flow, flow=partial(dis, finest=True)), (1, 2)),
    "TV-L1": (partial(by_flow, flow=optical_flow_tvl1), (1, 2, 3)),
    "ffmpeg": (ffmpeg, (2,)),
}


def rival_errors(case: Case) -> np.ndarray:
    """In the order of `RIVALS`, with NaN where one does not apply. They are kept for the next run."""
    return kept(
        f"rivals on {case.name} {zlib.crc32(case.truth.tobytes()):x}",
        lambda: np.array(
            [case.error(run(case)) if case.dims in dims else np.nan for run, dims in RIVALS.values()]
        ),
    )
