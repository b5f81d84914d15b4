"""Sixteen floats that a kernel holds in registers and works on at once.

The compiler vectorises a loop only along its innermost index, and through memory. These let a
kernel sum over an outer index with no loads and stores in between. They exist only in compiled
code, and no bounds are checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16

_VECTOR, _LANE = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, WIDTH)(list(order)))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    return _shuffled(builder, builder.insert_element(_VECTOR(None), number, _LANE(0)), [0] * WIDTH)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=["contract"])


def _elementwise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return combine(builder, *(_spread(context, builder, *pair) for pair in pairs))

    return intrinsic(lambda typing_context, a, b: (_LANES(a, b), generate))


def _across(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], WIDTH
        while half := half // 2:
            upper = _shuffled(builder, vector, ((i + half) % WIDTH for i in range(WIDTH)))
            vector = combine(builder, vector, upper)
        return builder.extract_element(vector, _LANE(0))

    return intrinsic(lambda typing_context, lanes: (types.float64(lanes), generate))


def _define(symbol: Any, function: Any) -> None:
    overload(symbol, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: function(a, b)) if _LANES in (a, b) else None
    )


_define(operator.add, _elementwise(_add))
_define(operator.mul, _elementwise(lambda builder, a, b: builder.fmul(a, b, flags=["contract"])))

#: The larger of two, lane by lane. Either may be a number, and a NaN in the first is kept.
maximum = _elementwise(_larger)
#: The sum of the lanes, and the largest.
total, largest = _across(_add), _across(_larger)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def filled(typing_context: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _LANES(value), lambda context, builder, _, given: _spread(
        context, builder, given[0], value
    )


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """The elements of a C-contiguous array of floats, from this flat position on."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return cgutils.get_null_value(context.get_value_type(types.none))

    return types.none(array, types.intp, lanes), generate
