"""A reconstruction beside the truth, as evaluation makes it and a report shows it."""

from typing import NamedTuple

from torch import Tensor

from tsiwarp._description.mesh import Mesh


class Trial(NamedTuple):
    """A true frame and its reconstructions, each `(C, *spatial)`, and the move of the nearest snapshot."""

    truth: Tensor
    result: Tensor
    plain: Tensor
    move: Tensor | None
    mesh: Mesh | None
