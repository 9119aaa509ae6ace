"""Between a field's values and the planes that are warped and blended.

Values are `(C, *spatial)`. Planes are `(layers * P, *space)`: a direction has a cosine and a sine,
and a field that can be dry has one more plane for each channel, which is 1 where it is wet.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import isnan, tau

import torch
from torch import Tensor

from tsiwarp._core.sampling import fill_holes
from tsiwarp._description.field import Field


def is_dry(values: Tensor, field: Field) -> Tensor:
    assert field.dry is not None
    packed = field.coding.unpacked and not field.dtype.startswith("float")
    slack = abs(field.coding.scale) / 2 if packed else 1e-7 * abs(field.dry)
    return values.isnan() if isnan(field.dry) else (values - field.dry).abs() <= slack


@dataclass(frozen=True)
class Planes:
    field: Field

    @property
    def _angular(self) -> bool:
        return self.field.kind == "direction"

    @property
    def _dries(self) -> bool:
        return self.field.dry is not None and not self.field.over_periods

    @property
    def recoded(self) -> bool:
        """Whether they are more than the values in another order."""
        return self._angular or self._dries

    @property
    def count(self) -> int:
        """In one layer."""
        return self.field.channels * (1 + self._angular + self._dries)

    def by_layer(self, values: Tensor) -> Tensor:
        """From `(C, *spatial)` to `(layers, C, *space)`."""
        if not (layers := self.field.layers):
            return values[None]
        moved = values.movedim([1 + axis for axis in layers], list(range(len(layers))))
        return moved.flatten(0, len(layers) - 1)

    def joined(self, values: Tensor) -> Tensor:
        """The opposite of `by_layer`."""
        if not (layers := self.field.layers):
            return values[0]
        split = values.unflatten(0, [self.field.spatial[axis] for axis in layers])
        return split.movedim(list(range(len(layers))), [1 + axis for axis in layers])

    def _filled(self, values: Tensor, dry: Tensor) -> Tensor:
        """Dry points continue the wet ones, so that a patch does not fade towards its outline."""
        gaps, nothing = values.isnan() & ~dry, values.isnan() | dry
        if self.field.location == "pixels":
            return fill_holes(values, nothing).masked_fill(gaps, torch.nan)
        usual = values.detach().masked_fill(nothing, torch.nan).nanmedian(-1, True).values.nan_to_num()
        return torch.where(dry, usual, values)

    def encode(self, values: Tensor) -> Tensor:
        values, wet = self.by_layer(values), []
        if self._dries:
            values = self._filled(values, dry := is_dry(values, self.field))
            wet = [(~dry).to(values).masked_fill(values.isnan(), torch.nan)]
        angles = values * (tau / self.field.turn) if self._angular else None
        planes = [values, *wet] if angles is None else [angles.cos(), angles.sin(), *wet]
        return (torch.cat(planes, 1) if planes[1:] else values).flatten(0, 1)

    def _split(self, planes: Tensor) -> tuple[Tensor, ...]:
        return planes.unflatten(0, (-1, self.count)).split(self.field.channels, 1)

    def decode(self, planes: Tensor, around: Callable[[], Iterable[Tensor]]) -> Tensor:
        """Directions are signed if the values of the frames `around` them are."""
        values, *others = self._split(planes)
        if self._angular:
            values = torch.atan2(others[0], values) * (self.field.turn / tau)
            given = (x.masked_fill(is_dry(x, self.field), 0) if self._dries else x for x in around())
            values = values if any((frame < 0).any() for frame in given) else values % self.field.turn
        if self.field.dry is not None and self._dries:
            values = values.masked_fill(others[-1] < 0.5, self.field.dry)
        return self.joined(values)

    def error(self, planes: Tensor, errors: Tensor) -> Tensor:
        """Of the values, from that of the planes."""
        (first, *others), (error, *more) = self._split(planes), self._split(errors)
        if self._angular:
            error = torch.atan2(error.hypot(more[0]), first.hypot(others[0])) * (self.field.turn / tau)
        if self.field.dry is not None and self._dries:
            error = error.masked_fill(others[-1] < 0.5, self.field.dry * 0)
        return self.joined(error)

    def moves(self, moves: Tensor) -> Tensor:
        """From each layer's `(D, *space)` field, or one for all, to one that is zero along separate axes."""
        if not (field := self.field).layers:
            return moves
        own = moves.unflatten(0, (-1, len(field.space))).expand(field.layer_count, -1, *field.space)
        whole = own.new_zeros(len(own), len(field.spatial), *field.space)
        whole[:, [axis for axis in range(len(field.spatial)) if axis not in field.layers]] = own
        return self.joined(whole)

    def nearest_turn(self, values: Tensor, truth: Tensor) -> Tensor:
        """For errors: directions within half a turn of the true ones."""
        turn = self.field.turn
        return truth + (values - truth + turn / 2) % turn - turn / 2 if self._angular else values
