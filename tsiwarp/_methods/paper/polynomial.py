"""The paper's transforms: modules that map points `(..., D)` to their displacements `(..., D)`."""

from collections.abc import Sequence
from functools import cache
from math import prod
from numbers import Integral

import numpy as np
import torch
from torch import Tensor, nn

from tsiwarp._errors import InputError

Degree = int | Sequence[int] | Sequence[Sequence[int]]
MAX_DEGREE = 20


class Shift(nn.Module):
    """Moves every point by the same trainable `offset`, which has one entry for each axis."""

    def __init__(self, offset: Sequence[float]) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.tensor(offset, dtype=torch.float64))

    def forward(self, points: Tensor) -> Tensor:
        return self.offset.to(points).expand(points.shape)


def degree_table(degree: Degree, dims: int) -> list[list[int]]:
    """Spell out `degree` as `table[component][axis]`."""
    try:
        table = np.broadcast_to(np.array(degree, dtype=object), (dims, dims))
        if all(isinstance(entry, Integral) and 0 <= int(entry) <= MAX_DEGREE for entry in table.flat):
            return table.astype(int).tolist()
    except ValueError:
        pass
    raise InputError(
        f"degree={degree!r} is not usable. Give a whole number from 0 to {MAX_DEGREE}, one for each "
        f"of the {dims} axes, or one such list for each component."
    )


def _gegenbauer(x: Tensor, count: int, pinned: bool) -> Tensor:
    z, order = 2 * x - 1, 2.5 if pinned else 0.5
    terms = [torch.ones_like(z), 2 * order * z]
    for n in range(2, count):
        terms.append((2 * (n + order - 1) * z * terms[-1] - (n + 2 * order - 2) * terms[-2]) / n)
    return torch.stack(terms, -1)[..., :count] * ((1 - z * z)[..., None] if pinned else 1)


@cache
def _norms(count: int, pinned: bool) -> list[float]:
    return (
        _gegenbauer((torch.arange(512, dtype=torch.float32, device="cpu") + 0.5) / 512, count, pinned)
        .square()
        .mean(0)
        .sqrt()
        .tolist()
    )


class Polynomial(nn.Module):
    """A polynomial displacement of the unit cube that maps every face to itself.

    Parameters
    ----------
    dims : int
        The number of axes.
    degree : int, or a list for the axes, or such a list for each component
        A component vanishes on its two faces, so it needs degree 2 along its own axis to move.
        The basis is orthonormal, which makes a step in the coefficients a step in distance.
    """

    def __init__(self, dims: int, degree: Degree = 3) -> None:
        super().__init__()
        self._counts = [
            [max(n - 1, 0) if axis == component else n + 1 for axis, n in enumerate(row)]
            for component, row in enumerate(degree_table(degree, dims))
        ]
        self._sizes = [prod(counts) for counts in self._counts]
        self.coefficients = nn.Parameter(torch.zeros(sum(self._sizes)))
        self._known: tuple[Tensor, list[Tensor]] | None = None

    def _bases(self, points: Tensor) -> list[Tensor]:
        """Each component's basis at the points. Training asks for the same points again and again."""
        if self._known and not points.requires_grad and _same(self._known[0], points):
            return self._known[1]
        bases = []
        for component, counts in enumerate(self._counts):
            basis = torch.ones_like(points[..., :1])
            for axis, count in enumerate(counts):
                pinned = axis == component
                factor = _gegenbauer(points[..., axis].clamp(0, 1), count, pinned) / points.new_tensor(
                    _norms(count, pinned)
                )
                basis = (basis[..., None] * factor[..., None, :]).flatten(-2)
            bases.append(basis)
        self._known = (
            None if points.requires_grad or torch.is_inference_mode_enabled() else (points.clone(), bases)
        )
        return bases

    def forward(self, points: Tensor) -> Tensor:
        parts = self.coefficients.to(points).split(self._sizes)
        return torch.stack([basis @ part for basis, part in zip(self._bases(points), parts, strict=True)], -1)


@torch.no_grad()
def imitate(polynomial: Polynomial, other: nn.Module, points: Tensor) -> None:
    """Make a polynomial the least-squares fit to another transform at `(M, D)` points."""
    wanted = other(points).cpu().double()
    parts = [
        torch.linalg.pinv(basis.cpu().double(), rtol=1e-6) @ wanted[:, component]
        for component, basis in enumerate(polynomial._bases(points))
    ]
    polynomial.coefficients.copy_(torch.cat(parts))


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)


class Composition(nn.Module):
    """Applies transforms to the points one after another, the first one first."""

    def __init__(self, moves: Sequence[nn.Module]) -> None:
        super().__init__()
        self.moves = nn.ModuleList(moves)

    def forward(self, points: Tensor) -> Tensor:
        moved = points
        for move in self.moves:
            moved = moved + move(moved)
        return moved - points
