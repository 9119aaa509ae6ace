"""Write LLVM's vector instructions as arithmetic, for loops that the compiler cannot vectorise by itself."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from math import log
from typing import Any

from llvmlite import ir
from numba.core import cgutils

LANES = 8
SMALL, INDEX = ir.IntType(32), ir.IntType(64)


def _operator(integers: str, reals: str = "", swapped: bool = False) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        operands = self.paired(other)[:: -1 if swapped else 1]
        if isinstance(self.item, ir.IntType):
            return self.made(getattr(self.builder, integers)(*operands))
        return self.made(getattr(self.builder, reals)(*operands, flags=("contract",)))

    return apply


def _comparison(sign: str) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        compare = self.builder.icmp_signed if isinstance(self.item, ir.IntType) else self.builder.fcmp_ordered
        return self.made(compare(sign, *self.paired(other)))

    return apply


class Value:
    """A number, or `LANES` of them. A single one is repeated where it meets a vector."""

    def __init__(self, builder: Any, code: Any) -> None:
        self.builder, self.code, self.is_vector = builder, code, isinstance(code.type, ir.VectorType)
        self.item = code.type.element if self.is_vector else code.type

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", swapped=True)
    __floordiv__, __mod__, __and__ = _operator("udiv"), _operator("urem"), _operator("and_")
    __lshift__, __rshift__ = _operator("shl"), _operator("ashr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def made(self, code: Any) -> "Value":
        return Value(self.builder, code)

    def _shaped(self, item: Any) -> Any:
        return ir.VectorType(item, LANES) if self.is_vector else item

    def shuffled(self, lanes: Sequence[int]) -> "Value":
        chosen = ir.VectorType(SMALL, len(lanes))(list(lanes))
        return self.made(self.builder.shuffle_vector(self.code, self.code, chosen))

    def zero(self) -> "Value":
        return self.made(self.code.type(None))

    def _call(self, name: str) -> "Value":
        name = f"llvm.{name}.{f'v{LANES}' * self.is_vector}{self.item.intrinsic_name}"
        kind = ir.FunctionType(self.code.type, [self.code.type])
        return self.made(
            self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), [self.code])
        )

    def repeated(self, count: int = LANES) -> "Value":
        if self.is_vector:
            return self
        first = self.builder.insert_element(ir.VectorType(self.item, count)(None), self.code, SMALL(0))
        return self.made(first).shuffled([0] * count)

    def paired(self, other: Any) -> tuple[Any, Any]:
        if not isinstance(other, Value):
            return self.code, self.code.type([other] * LANES if self.is_vector else other)
        if self.is_vector != other.is_vector:
            count = (self if self.is_vector else other).code.type.count
            return self.repeated(count).code, other.repeated(count).code
        return self.code, other.code

    def to(self, item: Any) -> "Value":
        """Integers are signed, and reals are truncated to them."""
        if item == self.item:
            return self
        if isinstance(item, ir.IntType):
            name = "fptosi" if not isinstance(self.item, ir.IntType) else "sext" if item == INDEX else "trunc"
        else:
            wider = isinstance(item, ir.DoubleType)
            name = "sitofp" if isinstance(self.item, ir.IntType) else "fpext" if wider else "fptrunc"
        return self.made(getattr(self.builder, name)(self.code, self._shaped(item)))

    def viewed(self, item: Any) -> "Value":
        return self.made(self.builder.bitcast(self.code, self._shaped(item)))

    def where(self, condition: "Value", other: Any) -> "Value":
        own = self.repeated() if condition.is_vector else self
        return self.made(self.builder.select(condition.code, *own.paired(other)))

    def at_least(self, other: Any) -> "Value":
        """NaN gives way to the other, as it does in `at_most`."""
        return self.where(self > other, other)

    def at_most(self, other: Any) -> "Value":
        return self.where(self < other, other)

    def __abs__(self) -> "Value":
        return self._call("fabs")

    def floor(self) -> "Value":
        return self._call("floor")

    def exp(self) -> "Value":
        return self._call("exp")

    def log_over(self, other: "Value") -> "Value":
        """`log(self / other)` of positive numbers. LLVM would call the C library for each lane."""
        bits, digits, terms = (INDEX, 52, 11) if isinstance(self.item, ir.DoubleType) else (SMALL, 23, 5)
        doublings = (self.viewed(bits) - other.viewed(bits) + 2 ** (digits - 1)) >> digits
        near = (other.viewed(bits) + (doublings << digits)).viewed(self.item)
        small = (self - near) / (self + near)
        square = small * small
        series = reduce(
            lambda total, k: total * square + 2 / k, range(2 * terms - 3, 0, -2), 2 / (2 * terms - 1)
        )
        return doublings.to(SMALL).to(self.item) * log(2) + small * series

    def lane(self, number: Any) -> "Value":
        return self.made(self.builder.extract_element(self.code, number))

    def least(self) -> "Value":
        """Of the lanes."""
        found = self
        for step in (2**k for k in range(LANES.bit_length() - 1)):
            found = found.at_most(found.shuffled([lane ^ step for lane in range(LANES)]))
        return found.lane(SMALL(0))

    def any(self) -> "Value":
        flags = self.builder.bitcast(self.code, ir.IntType(LANES))
        return self.made(self.builder.icmp_unsigned("!=", flags, flags.type(0)))

    def all(self) -> "Value":
        return self.made(self.builder.bitcast(self.code, ir.IntType(LANES))).equals(-1)

    def choose(
        self, if_so: Callable[[], list["Value"]], if_not: Callable[[], list["Value"]]
    ) -> list["Value"]:
        """What one of two branches gives, for a single truth value."""
        ends = []
        with self.builder.if_else(self.code) as branches:
            for branch, make in zip(branches, (if_so, if_not), strict=True):
                with branch:
                    ends.append((make(), self.builder.block))
        merged = [self.builder.phi(value.code.type) for value in ends[0][0]]
        for values, block in ends:
            for node, value in zip(merged, values, strict=True):
                node.add_incoming(value.code, block)
        return list(map(self.made, merged))

    @contextmanager
    def times(self) -> Iterator["Value"]:
        """A loop over `range(self)`. Unrolled, its rare branches would be worked out ahead of every round."""
        with cgutils.for_range(self.builder, self.code) as loop:
            yield self.made(loop.index)
            last = self.builder.block
        module = self.builder.module
        hints = ir.MDValue(module, (), str(len(module.metadata)))
        hints.operands = hints, module.add_metadata(["llvm.loop.unroll.disable"])
        last.terminator.set_metadata("llvm.loop", hints)


class Memory:
    """Items by their flat index. Reads and writes are checked against `size`, if that is given."""

    def __init__(self, context: Any, builder: Any, data: Any, size: Any = None) -> None:
        self.context, self.builder, self.data, self.size = context, builder, data, size
        self.item = data.type.pointee
        self.shape: list[Value] = []

    @classmethod
    def of(cls, context: Any, builder: Any, kind: Any, value: Any) -> "Memory":
        """Of a contiguous array."""
        array = context.make_array(kind)(context, builder, value)
        found = cls(context, builder, array.data, array.nitems if context.enable_boundscheck else None)
        found.shape = [Value(builder, size) for size in cgutils.unpack_tuple(builder, array.shape)]
        return found

    def spare(self, vectors: int, item: Any = None) -> "Memory":
        """On the stack, for this many vectors of items."""
        room = cgutils.alloca_once(self.builder, item or self.item, vectors * LANES)
        return Memory(self.context, self.builder, room)

    def _pointer(self, index: Value | int, kind: Any) -> Any:
        at = index if isinstance(index, Value) else Value(self.builder, INDEX(index))
        for end in (at, at + (getattr(kind, "count", 1) - 1)) if self.size else ():
            cgutils.do_boundscheck(self.context, self.builder, end.code, self.size)
        return self.builder.bitcast(self.builder.gep(self.data, [at.code]), kind.as_pointer())

    def __getitem__(self, index: Value | int) -> Value:
        return Value(self.builder, self.builder.load(self._pointer(index, self.item)))

    def vector(self, index: Value | int, count: int = LANES) -> Value:
        pointer = self._pointer(index, ir.VectorType(self.item, count))
        return Value(self.builder, self.builder.load(pointer, align=4))

    def __setitem__(self, index: Value | int, value: Value) -> None:
        self.builder.store(value.code, self._pointer(index, value.code.type), align=4)
