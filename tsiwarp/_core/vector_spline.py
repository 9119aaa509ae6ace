"""One cubic B-spline lookup on vectors of four taps, which the compiler does not find by itself.

It stays because plain Numba makes a query 3 to 11% slower from run to run (`benchmarks/speed.py`).
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

# The four weights as polynomials in the fraction, highest power first.
WEIGHTS = [
    (-1 / 6, 1 / 2, -1 / 2, 1 / 6),
    (1 / 2, -1, 1 / 2, 0),
    (-1 / 2, 0, 1 / 2, 0),
    (1 / 6, 2 / 3, 1 / 6, 0),
]
FAST = ("contract", "reassoc")


@intrinsic
def spline_at(_: Any, coefficients: Any, first: Any, strides: Any, fractions: Any) -> Any:
    """The spline whose first tap is `coefficients[first]`. Spare `fractions` are ignored."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(coefficients)(context, builder, arguments[0])
        four, index = ir.VectorType(context.get_value_type(coefficients.dtype), 4), ir.IntType(32)

        def lanes(vector: Any, *chosen: int) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(index, 4)(chosen))

        def weights(axis: int) -> Any:
            fraction = builder.insert_element(four(None), builder.extract_value(arguments[3], axis), index(0))
            total = four(WEIGHTS[0])
            for row in WEIGHTS[1:]:
                total = builder.fadd(
                    builder.fmul(total, lanes(fraction, 0, 0, 0, 0), flags=FAST), four(row), flags=FAST
                )
            return total

        def gather(axis: int, at: Any) -> Any:
            if axis == len(strides) - 1:
                for end in (at, builder.add(at, at.type(3))) if context.enable_boundscheck else ():
                    cgutils.do_boundscheck(context, builder, end, array.nitems)
                return builder.load(
                    builder.bitcast(builder.gep(array.data, [at]), four.as_pointer()), align=4
                )
            total, share = None, weights(axis)
            for tap in range(4):
                term = builder.fmul(gather(axis + 1, at), lanes(share, *[tap] * 4), flags=FAST)
                total = term if total is None else builder.fadd(total, term, flags=FAST)
                at = builder.add(at, builder.extract_value(arguments[2], axis))
            return total

        total = builder.fmul(gather(0, arguments[1]), weights(len(strides) - 1), flags=FAST)
        total = builder.fadd(total, lanes(total, 2, 3, 0, 1))
        return builder.extract_element(builder.fadd(total, lanes(total, 1, 0, 3, 2)), index(0))

    return coefficients.dtype(coefficients, first, strides, fractions), emit
