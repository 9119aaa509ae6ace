"""Find frames that only repeat the one before, as screen recordings have."""

from math import prod

import numpy as np

from tsiwarp._files.sequence import Sequence

SCAN_LIMIT = 2**28  # values, up to which a sequence is searched without being asked
FAINT = 0.08  # in lossy files, a change below this share of the usual one is the codec's
CODEC_NOISE = 0.002  # and it must be below this share of the range of values


def find_repeats(sequence: Sequence) -> list[int]:
    lossy, changes, previous = sequence._frames[0][0].lossy, [], None
    for frame in sequence:
        if previous is not None and lossy:
            changes.append(
                float(np.abs(frame.astype(np.float32) - previous).mean()) / np.iinfo(frame.dtype).max
            )
        elif previous is not None:
            changes.append(float(frame.tobytes() != previous.tobytes()))
        previous = frame
    faint = min(FAINT * np.quantile(changes, 0.9), CODEC_NOISE) if lossy and changes else 0
    return [i for i, change in enumerate(changes, 1) if change <= faint]


def affordable_repeats(sequence: Sequence) -> list[int] | None:
    """None where the search would mean reading a very large sequence."""
    return find_repeats(sequence) if prod(sequence.shape) <= SCAN_LIMIT and len(sequence) <= 20_000 else None


def without_repeats(sequence: Sequence) -> Sequence:
    """The last frame always stays, so that the duration does."""
    dropped = set(find_repeats(sequence)) - {len(sequence) - 1}
    kept = sequence._take([i for i in range(len(sequence)) if i not in dropped])
    kept._inputs = sequence._inputs
    return kept
