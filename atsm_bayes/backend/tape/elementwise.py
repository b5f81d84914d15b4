"""PyTensor's scalar ops and their reductions, on symbolic scalars, in each type's own arithmetic.

Each function gives None where instructions might not give the op's result.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pytensor.scalar as ps

from atsm_bayes.backend.tape import machine as m
from atsm_bayes.backend.tape.precision import as_terms, largest, set_largest, whole_bound
from atsm_bayes.backend.tape.terms import Term, apply

Rules = dict[type, Callable[..., Any]]


def _instruction(code: int) -> Callable[..., Any]:
    return lambda *operands: apply(code, *operands)


def _is_zero(a: Any) -> Any:
    return apply(m.EQUAL, a, 0.0)


def switch(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is not Term:
        return a if condition else b
    branches = (a, condition), (b, _is_zero(condition))
    return sum(apply(m.KEEP_IF, value, chosen) for value, chosen in branches if value != 0)


def _clip(a: Any, low: Any, high: Any) -> Any:
    if Term not in (type(low), type(high)) and low <= high:
        return apply(m.MIN, apply(m.MAX, a, low), high)
    # If the bounds cross, PyTensor tries the lower one first.
    return switch(apply(m.LESS, a, low), low, switch(apply(m.LESS, high, a), high, a))


def _power(a: Any, b: Any) -> Any:
    return a if b == 1 else a * a if b == 2 else apply(m.POW, a, b)


def _divide(a: Any, b: Any) -> Any:
    return a / b if Term in (type(a), type(b)) else apply(m.DIV, a, b)


# Their result is one of their operands, whatever its type.
_CHOICES: Rules = {
    ps.Identity: lambda a: a,
    ps.Second: lambda a, b: b,
    ps.Switch: switch,
    ps.Maximum: _instruction(m.MAX),
    ps.Minimum: _instruction(m.MIN),
    ps.Clip: _clip,
}
_ON_NUMBERS: Rules = _CHOICES | {
    ps.Add: lambda *terms: reduce(operator.add, terms),
    ps.Mul: lambda *factors: reduce(operator.mul, factors),
    ps.Sub: operator.sub,
    ps.Neg: operator.neg,
    ps.TrueDiv: _divide,
    ps.Reciprocal: lambda a: _divide(1.0, a),
    ps.Sqr: lambda a: a * a,
    ps.Pow: _power,
    ps.Cast: lambda a: a,
    ps.Exp: _instruction(m.EXP),
    ps.Log: _instruction(m.LOG),
    ps.Sqrt: _instruction(m.SQRT),
    ps.Log1p: _instruction(m.LOG1P),
    ps.Expm1: _instruction(m.EXPM1),
    ps.Tanh: _instruction(m.TANH),
    ps.Abs: _instruction(m.ABS),
    ps.Sign: _instruction(m.SIGN),
    ps.Softplus: _instruction(m.SOFTPLUS),
    ps.Sigmoid: _instruction(m.SIGMOID),
    ps.GammaLn: _instruction(m.LGAMMA),
}
# For results that are truth values, held as 0.0 and 1.0.
_TO_TRUTH: Rules = _CHOICES | {
    ps.LT: _instruction(m.LESS),
    ps.LE: _instruction(m.LESS_EQUAL),
    ps.GT: lambda a, b: apply(m.LESS, b, a),
    ps.GE: lambda a, b: apply(m.LESS_EQUAL, b, a),
    ps.EQ: _instruction(m.EQUAL),
    ps.NEQ: lambda a, b: _is_zero(apply(m.EQUAL, a, b)),
    ps.IsNan: lambda a: _is_zero(apply(m.EQUAL, a, a)),
    ps.IsInf: lambda a: apply(m.EQUAL, apply(m.ABS, a), np.inf),
    ps.Cast: lambda a: _is_zero(_is_zero(a)),
    ps.AND: operator.mul,
    ps.OR: _instruction(m.MAX),
    ps.XOR: lambda a, b: _is_zero(apply(m.EQUAL, a, b)),
    ps.Invert: _is_zero,
    ps.Mul: _ON_NUMBERS[ps.Mul],
    ps.Add: lambda *terms: reduce(_instruction(m.MAX), terms),
}


def _each(rule: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*map(as_terms, arrays)))


def elementwise(
    kind: type, inputs: Sequence[np.ndarray], dtypes: Sequence[str], dtype: str
) -> np.ndarray | None:
    """The scalar op of this class, from inputs of `dtypes` to a result of `dtype`."""
    if (rule := (_TO_TRUTH if dtype == "bool" else _ON_NUMBERS).get(kind)) is None:
        return None
    if dtype == "float64":
        return _each(rule, *inputs)
    # A choice has its operands' common type, except that a clip may have its first operand's.
    chosen = dtypes[1:] if kind in (ps.Switch, ps.Second) else dtypes
    chooses = kind in _CHOICES and all(np.can_cast(each, dtype) for each in chosen)
    if dtype == "bool":
        return _each(rule, *inputs) if chooses or kind not in _CHOICES else None
    if (bound := whole_bound(kind, [*map(largest, inputs)], dtype)) is not None and (
        # Bounds say nothing of signs.
        not dtype.startswith("uint") or all(np.can_cast(each, dtype) for each in chosen)
    ):
        set_largest(result := _each(rule, *inputs), bound)
        return result
    if chooses or (kind is ps.Cast and np.can_cast(dtypes[0], dtype)):
        return _each(rule, *inputs)
    if dtype == "float32":
        return _each(_instruction(m.SINGLE), _each(rule, *inputs))
    return None


def reduction(op: Any, array: np.ndarray, given: str, dtype: str) -> np.ndarray | None:
    """A CAReduce, from elements of the type `given` to a result of `dtype`."""
    kind, axes = type(op.scalar_op), range(array.ndim) if op.axis is None else op.axis
    rule, bound = (_TO_TRUTH if dtype == "bool" else _ON_NUMBERS).get(kind), None
    working = getattr(op, "acc_dtype", None) or dtype
    if rule is None or not (np.can_cast(given, working) and np.can_cast(dtype, working)):
        return None
    if not np.can_cast(given, dtype):
        return None
    if dtype not in ("float64", "bool") and kind not in _CHOICES:
        sizes = [largest(array)] * prod(array.shape[axis] for axis in axes)
        if (bound := whole_bound(kind, sizes, dtype)) is None:
            return None
    for axis in sorted(axes, reverse=True):
        array = np.frompyfunc(rule, 2, 1).reduce(array, axis)
    if bound is not None:
        set_largest(array, bound)
    return np.asarray(array)
