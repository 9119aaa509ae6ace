"""Stand-ins for `np.empty`, `min` and `max` in kernels. Numba compiles its own anew for each type."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic


def _libc(builder: Any, name: str, result: Any, argument: Any) -> Any:
    declared = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [argument.type]), name)
    return builder.call(declared, [argument])


@intrinsic
def scratch(_: Any, dtype: Any, *shape: Any) -> Any:
    """A new array without values, which the kernel must `release`."""
    kind = types.Array(dtype.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, arguments[1])
        strides = [cgutils.intp_t(kind.dtype.bitwidth // 8)]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = _libc(builder, "malloc", cgutils.voidptr_t, builder.add(strides[0], cgutils.intp_t(1)))
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, memory)):
            context.call_conv.return_user_exc(builder, MemoryError, ())
        slot = cgutils.alloca_once(builder, context.get_value_type(kind), zfill=True)
        array = context.make_array(kind)(context, builder, ref=slot)
        data = builder.bitcast(memory, array.data.type)
        context.populate_array(
            array, data=data, shape=sizes, strides=strides[1:], itemsize=strides[-1], meminfo=None
        )
        return builder.load(slot)

    return kind(dtype, types.StarArgTuple([types.intp] * len(shape))), emit


@intrinsic
def release(_: Any, *arrays: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            data = context.make_array(kind)(context, builder, value).data
            _libc(builder, "free", ir.VoidType(), builder.bitcast(data, cgutils.voidptr_t))
        return context.get_dummy_value()

    return types.none(types.StarArgTuple(arrays)), emit


def _extreme(comparison: str) -> Any:
    """Of two numbers. As in Python, the first stays if either is NaN."""

    @intrinsic
    def extreme(typing: Any, first: Any, second: Any) -> Any:
        kind = typing.unify_types(types.unliteral(first), types.unliteral(second))

        def emit(_: Any, builder: Any, signature: Any, values: Any) -> Any:
            if isinstance(kind, types.Float):
                compare = builder.fcmp_ordered
            else:
                compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
            return builder.select(compare(comparison, values[1], values[0]), values[1], values[0])

        return kind(kind, kind), emit

    return extreme


min, max = _extreme("<"), _extreme(">")
