"""Put back what `Frames` filled in: masked points, and those without data."""

import torch
from torch import Tensor

from tsiwarp._methods.aligned import Aligned, Snapshots


def with_holes(result: Tensor, snapshots: Snapshots, aligned: Aligned) -> Tensor:
    """Masked points are blended in place.

    No-data that both frames have stays put. No-data of one frame travels with that frame.
    """
    frames, chosen, (motion, _, _, pair, share) = snapshots.frames, snapshots.chosen, aligned
    if frames.holes is None:
        return result
    first, second = frames.raw[chosen][pair].nan_to_num()
    unseen = (snapshots.moved(frames.holes[chosen], motion)[pair] > 0.5).all(0)
    held = unseen if frames.mask is None else unseen | frames.mask
    result = torch.where(held, torch.lerp(first, second, share), result)
    if frames.missing is None:
        return result
    missing = frames.missing[chosen]
    always, ever = missing[pair].all(0), missing[pair].any(0)
    travelling = (snapshots.moved(missing & ~always, motion)[pair] > 0.5).any(0)
    if frames.mask is not None:
        travelling = travelling & ~frames.mask
    return result.masked_fill(always | travelling | (held & ever), torch.nan)


def error_with_holes(error: Tensor, result: Tensor, snapshots: Snapshots, aligned: Aligned) -> Tensor:
    frames, share = snapshots.frames, aligned.share
    if frames.mask is not None:
        change = frames.raw[snapshots.chosen][aligned.pair].diff(dim=0)[0].abs()
        error = torch.where(frames.mask, change * (2 * share * (1 - share)).abs(), error)
    return error.masked_fill_(result.isnan(), torch.nan)
