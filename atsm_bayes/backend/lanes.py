"""Floats that a kernel holds in registers and works on at once: sixteen, or a `narrow` eight.

The compiler vectorises a loop only along its innermost index, and through memory. These let a
kernel sum over an outer index with no loads and stores in between. They exist only in compiled
code, and no bounds are checked. In arithmetic a number stands for itself in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

WIDTH, NARROW = 16, 8

_LANE, _BITS = ir.IntType(32), ir.IntType(64)


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes{width}")


def _vector(kind: _Lanes) -> Any:
    return ir.VectorType(ir.DoubleType(), kind.width)


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind)))


def _among(*kinds: Any) -> _Lanes | None:
    return next((kind for kind in kinds if isinstance(kind, _Lanes)), None)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, len(order))(order))


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_vector(lanes)(None), number, _LANE(0))
    return _shuffled(builder, first, [0] * lanes.width)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _lane_by_lane(combine: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return combine(
            builder, *(_spread(context, builder, *p, signature.return_type) for p in pairs)
        )

    return _among(*kinds)(*kinds), generate  # type: ignore[misc]


def _elementwise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    return intrinsic(lambda typing_context, a, b: _lane_by_lane(combine, a, b))


def _across(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = arguments[0], signature.args[0].width
        while half := half // 2:
            ends = (_shuffled(builder, vector, list(range(i, i + half))) for i in (0, half))
            vector = combine(builder, *ends)
        return builder.extract_element(vector, _LANE(0))

    return intrinsic(lambda typing_context, lanes: (types.float64(lanes), generate))


def _define(symbol: Any, name: str) -> None:
    function = _elementwise(_arithmetic(name))
    overload(symbol, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: function(a, b)) if _among(a, b) else None
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

#: The larger of two, lane by lane. A NaN in the first is kept.
maximum = _elementwise(_larger)
#: The sum of the lanes, and the largest.
total, largest = _across(_arithmetic("fadd")), _across(_larger)


@intrinsic
def where_below(typing_context: Any, value: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    """Lane by lane, `below` if value < limit, and else `otherwise`."""

    def choose(builder: Any, value: Any, limit: Any, below: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", value, limit), below, otherwise)

    return _lane_by_lane(choose, value, limit, below, otherwise)


@intrinsic
def low_bits_as_exponent(typing_context: Any, lanes: Any) -> Any:
    """2 ** k, from the float 2 ** 52 + 1023 + k, for a whole k."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.VectorType(_BITS, lanes.width)
        shifted = builder.shl(builder.bitcast(arguments[0], whole), whole([52] * lanes.width))
        return builder.bitcast(shifted, _vector(lanes))

    return lanes(lanes), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: _Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _vector(lanes).as_pointer())


def _sources(lanes: _Lanes) -> tuple[Any, Any]:
    def fill(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[0], signature.args[0], lanes)

    def read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, lanes), align=8)

    return (
        intrinsic(lambda typing_context, value: (lanes(value), fill)),
        intrinsic(lambda typing_context, array, start: (lanes(array, types.intp), read)),
    )


#: A value in every lane; and the elements of a C-contiguous array, from a flat position on.
filled, load = _sources(_Lanes(WIDTH))
filled_narrow, load_narrow = _sources(_Lanes(NARROW))


@intrinsic
def store(typing_context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2], _address(context, builder, signature, arguments, lanes), align=8
        )
        return cgutils.get_null_value(context.get_value_type(types.none))

    return types.none(array, types.intp, lanes), generate
