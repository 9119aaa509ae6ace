"""What files and cameras do to frames. Frames are `(N, H, W, 3)` in 8 bits, in the order of their times."""

import io

import av
import numpy as np
from PIL import Image
from scipy import ndimage

BAYER = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]) / 16


def palette(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """As a GIF: one palette or one for each frame, with or without error diffusion."""
    colours, shared = int(random.choice([64, 128, 256, 256, 256])), random.random() < 0.5
    method = Image.Quantize.FASTOCTREE if random.random() < 0.4 else Image.Quantize.MEDIANCUT
    dither = Image.Dither.FLOYDSTEINBERG if random.random() < 0.4 else Image.Dither.NONE
    common, made = Image.fromarray(np.concatenate(frames[::3, ::2, ::2])).quantize(colours, method), []
    for frame in frames:
        own = common if shared else Image.fromarray(frame[::2, ::2]).quantize(colours, method)
        made.append(np.array(Image.fromarray(frame).quantize(palette=own, dither=dither).convert("RGB")))
    return np.stack(made)


def ordered_dither(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    steps = 255 / np.array([(7, 7, 3), (15, 15, 15), (31, 31, 31)][random.integers(3)])
    y, x = np.indices(frames.shape[1:3]) % 4
    return np.rint(np.floor(frames / steps + BAYER[y, x, None]) * steps).clip(0, 255).astype(np.uint8)


def h264(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    frames, buffer = frames[:, : frames.shape[1] // 2 * 2, : frames.shape[2] // 2 * 2], io.BytesIO()
    options = {"crf": str(random.integers(14, 29)), "threads": "1", "preset": "fast"}
    with av.open(buffer, "w", format="matroska") as movie:
        stream = movie.add_stream("libx264", 20, options=options)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], "yuv420p"
        for frame in frames:
            movie.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), "rgb24")))
        movie.mux(stream.encode())
    buffer.seek(0)
    with av.open(buffer) as movie:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in movie.decode(video=0)])


def jpeg(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    quality, made = int(random.integers(70, 96)), []
    for frame in frames:
        Image.fromarray(frame).save(buffer := io.BytesIO(), "JPEG", quality=quality)
        made.append(np.array(Image.open(buffer)))
    return np.stack(made)


def shrunk(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    size = tuple(np.rint(np.array(frames.shape[2:0:-1]) * random.uniform(0.65, 0.95)).astype(int))
    return np.stack([Image.fromarray(frame).resize(size, Image.Resampling.LANCZOS) for frame in frames])


def published(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """As animations are found: stills, GIF files, movies, and GIF files made from movies."""
    ways = [
        [], [], [], [palette], [palette], [palette], [palette], [shrunk, palette], [ordered_dither],
        [h264], [h264], [h264, palette], [jpeg],
    ]  # fmt: skip
    for step in ways[random.integers(len(ways))]:
        frames = step(frames, random)
    return frames


def sensed(light: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Light of about 0 to 255, `(N, H, W, C)`, with flicker, noise and the sensor's fixed pattern."""
    if random.random() < 0.3:
        light = light * (1 + random.uniform(0, 0.03) * random.normal(size=(len(light), 1, 1, 1)))
    if random.random() < 0.35:
        shape = (1 if random.random() < 0.25 else light.shape[1], light.shape[2], 1)
        pattern = ndimage.gaussian_filter(random.normal(size=shape), random.choice([0, 0, 0.7]))
        light = light + pattern / pattern.std() * random.uniform(1, 10) * (light / 128) ** random.integers(2)
    noise = ndimage.gaussian_filter(
        random.normal(size=light.shape), random.choice([0, 0, 0.6, 1]), axes=(1, 2)
    )
    noise *= random.choice([0, 0, 0.5, 1, 2, 3, 6, 12]) / noise.std()
    light = light + noise * (light.clip(1) / 128) ** random.choice([0, 0.5, 1])
    return np.rint(light).clip(0, 255).astype(np.uint8)
