"""`ops.displace` for `LANES` neighbours in a row at once.

A smooth move keeps them within two cells of their own order. Their taps then lie side by side, and are read
as whole vectors. Elsewhere they are read one by one, and the arithmetic is the same.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain, pairwise, product
from math import prod
from operator import add, mul
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from tsiwarp._core.lanes import INDEX, LANES, SMALL, Memory, Value
from tsiwarp._core.sampling_constants import FLAT, MARGIN, REACH, SQUEEZE, catmull_rom

OPEN, WALL, PERIODIC = range(3)
Values = list[Value]


def _folded(move: Value, at: Value, size: Value, low: Value, high: Value) -> tuple[Value, Value, Value]:
    """The cell that `at + move` lies in, the share of the way across it, and how far it is inside."""
    n, here = size.to(move.item), at.to(move.item)

    def brought_back() -> Values:
        wrapped = (move - n * ((here + move + 0.5) / n).floor()).where(low.equals(PERIODIC), move)
        place = here + wrapped + 0.5
        under, over = (
            place.at_most(0).where(low.equals(WALL), 0),
            (place - n).at_least(0).where(high.equals(WALL), 0),
        )
        return [wrapped - 2 * (under + over)]

    (wanted,) = (low + high).equals(2 * OPEN).choose(lambda: [move], brought_back)
    first, last = n.zero().where(low.equals(OPEN), -0.5), (n - 1).where(high.equals(OPEN), n - 0.5)
    kept = wanted.at_least(first - here).at_most(last - here)
    whole = kept.floor()
    # Beyond 2^24 pixels, float32 rounds a position by more than a cell.
    cell = (whole.to(SMALL) + at).at_least(-1).at_most(size.to(SMALL) - 1)
    return cell, kept - whole, (1 - abs(wanted - kept)).at_least(0)


class _Block:
    """The points of a row from column `x` on, and where image `k`'s move takes them."""

    def __init__(
        self, k: Value, row: Value, x: Value, fields: Memory, mix: Memory, shape: Values, kinds: Memory,
        windows: Memory, real: Any,
    ) -> None:  # fmt: skip
        self.shape, self.windows, self.columns = shape, windows, shape[-1]
        self.size, self.first = prod(shape), row * shape[-1] + x
        self.count = k.made(INDEX(LANES))
        order = k.made(ir.VectorType(SMALL, LANES)(list(range(LANES))))
        origins = (
            [row // shape[len(shape) // 2], row % shape[len(shape) // 2]]
            if shape[2:]
            else [row][: len(shape) - 1]
        )
        places = [*(own.to(SMALL) for own in origins), (order + x.to(SMALL)).at_most(shape[-1].to(SMALL) - 1)]
        moves = fields.spare(len(shape), real)
        for d in range(len(shape)):
            moves[d * LANES] = k.made(real(0)).repeated()
        with mix.shape[1].times() as p:
            for d in range(len(shape)):
                term = self.read(fields, p * len(shape) + d).to(real) * mix[k * mix.shape[1] + p].to(real)
                moves[d * LANES] = moves.vector(d * LANES) + term
        self.cells, self.shares, insides = zip(
            *(
                _folded(moves.vector(d * LANES), places[d], size, kinds[2 * d], kinds[2 * d + 1])
                for d, size in enumerate(shape)
            ),
            strict=True,
        )
        self.inside = reduce(Value.__mul__, insides)
        levelled = [*self.cells[:-1], self.cells[-1] - order]
        least = [own.least() for own in levelled]
        self.bases, self.beyond = (
            [own.to(INDEX) for own in least],
            [a > b for a, b in zip(levelled, least, strict=True)],
        )
        self.close = reduce(Value.__and__, (a <= b + 1 for a, b in zip(levelled, least, strict=True))).all()

    def read(self, planes: Memory, plane: Value) -> Value:
        """A row that is too short repeats its last point."""
        first = plane * self.size + self.first

        def one_by_one() -> Values:
            spare = planes.spare(1)
            with self.count.times() as lane:
                spare[lane] = planes[first + lane.at_most(self.columns - 1)]
            return [spare.vector(0)]

        return (self.columns >= LANES).choose(lambda: [planes.vector(first)], one_by_one)[0]

    def write(self, planes: Memory, plane: Value, values: Value) -> None:
        first = plane * self.size + self.first
        with first.builder.if_else((self.columns >= LANES).code) as (whole, short):
            with whole:
                planes[first] = values
            with short, self.columns.times() as lane:
                planes[first + lane] = values.lane(lane.code)


class _Stencil:
    """The `width` taps along each axis around a block's cells."""

    margin = 0

    def __init__(self, block: _Block, width: int) -> None:
        self.block, self.width, self.before = block, width, width // 2 - 1
        sides = [n + 2 * self.margin for n in block.shape]
        self.size, self.strides = prod(sides), [prod(sides[d + 1 :]) for d in range(len(sides))]
        column = block.bases[-1] + (self.margin - self.before)
        self.whole = block.close & (column >= 0) & (column + (LANES + width) <= sides[-1])
        self.rows = [column + offset for offset in self._offsets(block.bases[:-1], width + 1)]

    def _index(self, axis: int, place: Value) -> Value:
        """Of the pixel that stands at a place, also beyond an edge."""
        windows = self.block.windows
        return windows[windows.shape[1] * axis + place + REACH].to(INDEX)

    def _offsets(self, cells: Sequence[Value], count: int) -> list[Any]:
        along = [
            [self._index(d, cell + (tap - self.before)) * self.strides[d] for tap in range(count)]
            for d, cell in enumerate(cells)
        ]
        return list(map(sum, product(*along)))

    def _cells(self, lane: Value) -> Values:
        return [cell.lane(lane.code).to(INDEX) for cell in self.block.cells]

    def _around(self, planes: Memory, first: Value) -> Values:
        """One tap more along each axis, so that the lanes `beyond` the first cell find theirs too."""
        return [planes.vector(first + row + tap) for row in self.rows for tap in range(self.width + 1)]


class _Pixels(_Stencil):
    def __init__(self, block: _Block, width: int) -> None:
        super().__init__(block, width)
        self.count = width ** len(block.shape)
        self.offsets = block.windows.spare(self.count, INDEX)
        with block.count.builder.if_then(self.whole.equals(0).code), block.count.times() as lane:
            for tap, offset in enumerate(self._offsets(self._cells(lane), width)):
                self.offsets[lane + tap * LANES] = offset

    def taps(self, planes: Memory, plane: Value) -> Values:
        """With the last axis running fastest."""
        first, count = plane * self.size, self.width + 1

        def side_by_side() -> Values:
            taps, step = self._around(planes, first), 1
            for beyond in reversed(self.block.beyond):
                kept = (k for k in range(len(taps)) if k // step % count < self.width)
                taps, step = [taps[k + step].where(beyond, taps[k]) for k in kept], step * self.width
            return taps

        def one_by_one() -> Values:
            spare = planes.spare(self.count)
            with self.block.count.times() as lane:
                for tap in range(self.count):
                    spare[lane + tap * LANES] = planes[first + self.offsets[lane + tap * LANES]]
            return [spare.vector(tap * LANES) for tap in range(self.count)]

        return self.whole.choose(side_by_side, one_by_one)


class _Spline(_Stencil):
    margin = MARGIN

    def __init__(self, block: _Block) -> None:
        super().__init__(block, 4)
        self.weights, self.stored = (
            list(map(_b_spline, block.shares)),
            block.windows.spare(12, block.inside.item),
        )
        for number, weight in enumerate(chain(*self.weights)):
            self.stored[number * LANES] = weight
        zero = block.inside.zero()
        self.shifted = [
            [late.where(beyond, early) for late, early in pairwise([zero, *own, zero])]
            for own, beyond in zip(self.weights, block.beyond, strict=True)
        ]

    def _index(self, axis: int, place: Value) -> Value:
        return (place + MARGIN).at_most(self.block.shape[axis] + (2 * MARGIN - 1))

    def at(self, splines: Memory, plane: Value) -> Value:
        first, outer = plane * self.size, range(len(self.strides) - 1)

        def one_by_one() -> Values:
            """A point's four taps along the last axis are one short vector."""
            sums = splines.spare(4)
            with self.block.count.times() as lane:
                corner = first + sum(
                    map(mul, (cell + (MARGIN - 1) for cell in self._cells(lane)), self.strides)
                )
                rows = (sum(map(mul, taps, self.strides)) for taps in product(range(4), repeat=len(outer)))
                weights = [[self.stored[lane + (4 * d + tap) * LANES] for tap in range(4)] for d in outer]
                sums[4 * lane] = _weighted([splines.vector(corner + row, 4) for row in rows], weights)
            columns = sums.vector(0, 4 * LANES)
            taps = [columns.shuffled(range(tap, 4 * LANES, 4)) for tap in range(4)]
            return [_weighted(taps, self.weights[-1:])]

        return self.whole.choose(lambda: [_weighted(self._around(splines, first), self.shifted)], one_by_one)[
            0
        ]


def _linear(taps: Values, shares: Sequence[Value]) -> Value:
    for share in reversed(shares):
        taps = [near + share * (far - near) for near, far in zip(taps[::2], taps[1::2], strict=True)]
    return taps[0]


def _weighted(taps: Values, weights: list[Values]) -> Value:
    for own in reversed(weights):
        taps = [reduce(add, map(mul, taps[k : k + len(own)], own)) for k in range(0, len(taps), len(own))]
    return taps[0]


def _b_spline(f: Value) -> Values:
    g = 1 - f
    return [
        g * g * (g * (1 / 6)),
        (f * 0.5 - 1) * f * f + 2 / 3,
        (g * 0.5 - 1) * g * g + 2 / 3,
        f * f * (f * (1 / 6)),
    ]


def _sharpened(
    block: _Block, value: Value, span: Value, maps: Callable[[int], Values], taps: Callable[[], Values]
) -> Value:
    """`fronts.sharpened`."""
    weight = _linear(maps(2), block.shares)

    def near_front() -> Values:
        low, high = (_linear(maps(side), block.shares) for side in (0, 1))
        scale, logits = 2 / (high - low), []
        for tap in taps():
            u = ((tap - low) * scale - 1).at_least(-1).at_most(1) * SQUEEZE
            logits.append((1 + u).log_over(1 - u))
        total = _weighted(logits, list(map(catmull_rom, block.shares)))
        front = low + ((1 - 2 / (1 + total.exp())) * (1 / SQUEEZE) + 1) / scale
        counts = (weight > 0) & (high > low) & (span > (high - low) * FLAT)
        return [(value + weight * (front - value)).where(counts, value)]

    return ((weight > 0) & (span > 0)).any().choose(near_front, lambda: [value])[0]


def _linearly(block: _Block, k: Value, images: Memory, out: Memory) -> None:
    corners = _Pixels(block, 2)
    with images.shape[1].times() as c:
        plane = k * images.shape[1] + c
        block.write(out, plane, _linear(corners.taps(images, plane), block.shares))


def _cubically(
    block: _Block, k: Value, images: Memory, out: Memory, splines: Memory, fronts: Memory, skipped: Value
) -> None:
    corners, coefficients, channels = _Pixels(block, 2), _Spline(block), images.shape[1]
    main = k - skipped
    with channels.times() as c:
        plane = k * channels + c
        around = corners.taps(images, plane)
        low, high = reduce(Value.at_most, around), reduce(Value.at_least, around)

        def maps(number: int) -> Values:
            return corners.taps(fronts, (main * 3 + number) * channels + c)

        def uneven() -> Values:
            spline = coefficients.at(splines, plane)
            (value,) = ((main >= 0) & (main < fronts.shape[0])).choose(
                lambda: [
                    _sharpened(block, spline, high - low, maps, lambda: _Pixels(block, 4).taps(images, plane))
                ],
                lambda: [spline],
            )
            return [value.at_least(low).at_most(high)]

        block.write(out, plane, (high > low).any().choose(uneven, lambda: [low])[0])


@intrinsic
def sample_block(_: Any, *given: Any) -> Any:
    """Takes `k`, `row` and `x`, and then the arrays of `kernels.sample_linear` or `kernels.sample_cubic`."""
    given = tuple(map(types.unliteral, given))

    def emit(context: Any, builder: Any, _: Any, packed: Any) -> Any:
        def wrapped(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return Memory.of(context, builder, kind, value)
            if isinstance(kind, types.UniTuple):
                return [Value(builder, own) for own in cgutils.unpack_tuple(builder, value)]
            return Value(builder, value)

        arguments = list(map(wrapped, given, cgutils.unpack_tuple(builder, packed[0])))
        k, row, x, images, fields, mix, shape, kinds, windows, out, inside, *prepared = arguments
        block = _Block(k, row, x, fields, mix, shape, kinds, windows, out.item)
        block.write(inside, k, block.inside)
        (_cubically if prepared else _linearly)(block, k, images, out, *prepared)
        return context.get_dummy_value()

    return types.none(types.StarArgTuple(given)), emit
