"""The broad change of brightness along the trajectories."""

import torch
from torch import Tensor

from tsiwarp._space.pyramid import Level

DRIFT_CELLS = 8  # along each axis


def drift(pair: Level, speed: Tensor) -> Tensor:
    """Each channel's broad change along the trajectories, continued to where only one frame has data."""
    mix, cells, drifts = speed.new_tensor([[-0.5], [0.5]]), pair.space.at_most(DRIFT_CELLS), []
    for channel in range(len(pair.values)):
        warped, valid = pair.aligned(channel, speed, mix)
        seen = valid[0] * valid[1]
        change, weight = cells.resample(torch.stack([(warped[1] - warped[0]) * seen, seen]), 0.5)
        drifts.append((change + 1e-3 * change.sum() / (weight.sum() + 1e-9)) / (weight + 1e-3))
    return torch.stack(drifts)
