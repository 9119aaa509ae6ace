"""Find frames that only repeat the one before, as screen recordings have."""

from math import prod

import numpy as np

from tsiwarp._files.source import Source

SCAN_LIMIT = 2**28  # values, up to which a sequence is searched without being asked
FAINT = 0.08  # in lossy files, a change below this share of the usual one is the codec's
CODEC_NOISE = 0.002  # and it must be below this share of the range of values


def find_repeats(source: Source) -> list[int]:
    if any(field.over_periods for field in source.outline.moving):  # two dry periods are both real
        return []
    fields = [field for field in source.outline.moving if len(source.having(field)) == len(source)]
    lossy, changes, previous = source.places[0][0].lossy, [], list[np.ndarray]()
    for i in range(len(source)):
        frames = [source.frames(field)[i] for field in fields]
        if mesh := source.frames().whole(i):
            frames += [own.points for own in (mesh, *mesh.others)]
        if previous and lossy:
            change = np.abs(frames[0].astype(np.float32) - previous[0]).mean()
            changes.append(float(change) / np.iinfo(frames[0].dtype).max)
        elif previous:
            changes.append(
                float(any(a.tobytes() != b.tobytes() for a, b in zip(frames, previous, strict=False)))
            )
        previous = frames
    faint = min(FAINT * np.quantile(changes, 0.9), CODEC_NOISE) if lossy and changes else 0
    return [i for i, change in enumerate(changes, 1) if change <= faint]


def affordable_repeats(source: Source) -> list[int] | None:
    """None where the search would mean reading a very large sequence."""
    values = len(source) * sum(prod(field.shape) for field in source.outline.fields)
    return find_repeats(source) if values <= SCAN_LIMIT and len(source) <= 20_000 else None


def without_repeats(source: Source) -> Source:
    """The last frame always stays, so that the duration does."""
    dropped = set(find_repeats(source)) - {len(source) - 1}
    return source.take([i for i in range(len(source)) if i not in dropped])
