"""The training error: the sup, over training frames, of the L1 mismatch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core.lagrange import lagrange_weights


def sup_l1(residuals: Sequence[Tensor]) -> Tensor:
    """The paper's `sigma_T`, as a mean over the points."""
    return torch.stack([residual.abs().mean() for residual in residuals]).max()


def sup_shares(errors: np.ndarray, sharpness: float) -> np.ndarray:
    """The gradient of a smooth sup: weights of mean 1 that favour the largest error."""
    shares = np.exp(sharpness * errors / (errors.mean() + 1e-12))
    return shares / shares.mean()


def window_terms(nodes: Tensor, left: int) -> Tensor:
    """Each residual of a window as a combination of its aligned frames, `(terms, K)`.

    The first compares the interval's own frames, `left` and `left + 1`. Each further one compares
    an inner frame, as the training frame, with the Lagrange blend of its two neighbours.
    """
    terms = nodes.new_zeros(len(nodes) - 1, len(nodes))
    terms[0, left], terms[0, left + 1] = -1, 1
    for inner in range(1, len(nodes) - 1):
        around = [inner - 1, inner + 1]
        terms[inner, around] = lagrange_weights(nodes[around], nodes[inner])
        terms[inner, inner] = -1
    return terms
