"""A small moving scene for tests of files."""

import numpy as np

Y, X = np.mgrid[:20, :44]


def blob(t, height=1.0):
    """A bump that moves 4 pixels for each unit of time."""
    return (height * np.exp(-((X - 10 - 4 * t) ** 2 + (Y - 10) ** 2) / 20)).astype(np.float32)


def blobs(times=range(4), height=1.0):
    return np.stack([blob(t, height) for t in times])


def close(made, wanted, share=0.04):
    """Within a share of the wanted range; a plain blend of the bumps misses by a fifth."""
    return np.shape(made) == np.shape(wanted) and np.abs(
        np.asarray(made, float) - wanted
    ).max() <= share * np.ptp(wanted)
