"""The chooser's training, at a small size, and what it takes for granted of the candidates."""

import numpy as np
import pytest
import torch
from exact import blob
from hypothesis import given
from hypothesis import strategies as st

from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import network
from tsiwarp._methods.local.candidates import CANDIDATES
from tsiwarp._methods.local.method import Local
from tsiwarp._methods.local.settings import PRESETS
from tsiwarp._methods.window import Window
from tsiwarp._space.pixels import pixels


def test_training_repeats_and_makes_networks_like_the_committed_ones():
    from training import descent, samples

    def trained():
        windows = [window for number in (0, 2, 4, 6) for window in samples.example_samples("formula", number)]
        return descent.train(samples.stacked(windows), {"choice": 12, "error": 12})

    threads = torch.get_num_threads()
    first, second = trained(), trained()
    torch.set_num_threads(threads)
    assert network.serialised(first) == network.serialised(second)
    for made, committed in zip(first, network.networks(torch.float32, torch.device("cpu")), strict=True):
        assert [matrix.shape for matrix, _ in made] == [matrix.shape for matrix, _ in committed]


@pytest.fixture(scope="module")
def window():
    """Magnified cells under a fixed pattern, to which every candidate applies."""
    frames = np.array(
        [blob((16, 20), (8, 4 + 2.6 * t), 4).repeat(5, 0).repeat(5, 1) for t in (0, 1, 2.2, 3, 4)]
    )
    frames += np.random.default_rng(0).normal(0, 0.1, (80, 100))
    space = pixels((80, 100), (("open", "open"),) * 2)
    return Window(
        Local(PRESETS["default"]), Frames(torch.tensor(frames[:, None]), [0, 1, 2.2, 3, 4], None, space), 1
    )


@given(st.booleans(), st.floats(0, 1e-7))
def test_every_variant_meets_the_frames(window, later, distance):
    time = torch.tensor(2.2 - distance if later else 1 + distance, dtype=torch.float64)
    query = window.fitted.query(time, window.align(time))
    assert all(candidate.applies(query.interval) for candidate in CANDIDATES)
    default = window.fitted.default.everywhere(query)
    ((_, options),) = window.fitted.options(query, default, torch.arange(8000))
    assert len(options.values) == sum(len(candidate.variants) for candidate in CANDIDATES)
    assert len(options.misfits) == sum(len(candidate.misfits) for candidate in CANDIDATES)
    assert (options.values - window.frames.values[1 + later].flatten(1)).abs().max() < 1e-4
