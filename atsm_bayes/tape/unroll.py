"""Evaluate a PyTensor graph on arrays of symbolic scalars, recording what is done to them."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce, singledispatch
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, math, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from atsm_bayes.errors import SpecificationError
from atsm_bayes.ops.kernel_op import KernelOp
from atsm_bayes.tape import machine as m
from atsm_bayes.tape.entries import PythonEntry, kernel_entry
from atsm_bayes.tape.terms import Recording, Term, apply

Arrays = Sequence[np.ndarray]


def _instruction(code: int) -> Callable[..., Any]:
    return lambda *operands: apply(code, *operands)


def _is_zero(a: Any) -> Any:
    return apply(m.EQUAL, a, 0.0)


def _switch(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is not Term:
        return a if condition else b
    branches = (a, condition), (b, _is_zero(condition))
    return sum(apply(m.KEEP_IF, value, chosen) for value, chosen in branches if value != 0)


def _power(a: Any, b: Any) -> Any:
    return a if b == 1 else a * a if b == 2 else apply(m.POW, a, b)


def _divide(a: Any, b: Any) -> Any:
    return a / b if Term in (type(a), type(b)) else apply(m.DIV, a, b)


_SCALAR_OPS: dict[type, Callable[..., Any]] = {
    ps.Add: lambda *terms: reduce(operator.add, terms),
    ps.Mul: lambda *factors: reduce(operator.mul, factors),
    ps.Sub: operator.sub,
    ps.Neg: operator.neg,
    ps.TrueDiv: _divide,
    ps.Reciprocal: lambda a: _divide(1.0, a),
    ps.Sqr: lambda a: a * a,
    ps.Pow: _power,
    ps.Identity: lambda a: a,
    ps.Second: lambda a, b: b,
    ps.Switch: _switch,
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
    ps.Maximum: _instruction(m.MAX),
    ps.Minimum: _instruction(m.MIN),
    ps.Clip: lambda a, low, high: apply(m.MIN, apply(m.MAX, a, low), high),
    ps.LT: _instruction(m.LESS),
    ps.LE: _instruction(m.LESS_EQUAL),
    ps.GT: lambda a, b: apply(m.LESS, b, a),
    ps.GE: lambda a, b: apply(m.LESS_EQUAL, b, a),
    ps.EQ: _instruction(m.EQUAL),
    ps.NEQ: lambda a, b: _is_zero(apply(m.EQUAL, a, b)),
    ps.IsNan: lambda a: _is_zero(apply(m.EQUAL, a, a)),
    ps.IsInf: lambda a: apply(m.EQUAL, apply(m.ABS, a), np.inf),
    # Truth values are 0.0 and 1.0.
    ps.AND: operator.mul,
    ps.OR: _instruction(m.MAX),
    ps.Invert: _is_zero,
}


def as_terms(array: Any) -> np.ndarray:
    array = np.asarray(array)
    return array if array.dtype == object else array.astype(float).astype(object)


def _settle(array: Any, dtype: str) -> np.ndarray:
    """A numeric array if no element is symbolic."""
    array = np.asarray(array)
    if array.dtype == object and any(type(element) is Term for element in array.flat):
        return array
    return array.astype(dtype, copy=False)


def _perform(node: Apply, inputs: Sequence[Any]) -> list[np.ndarray]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _call_python(node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    shapes = [output.type.shape for output in node.outputs]
    if isinstance(node.op, Elemwise):
        shapes = [np.broadcast_shapes(*(array.shape for array in inputs))] * len(shapes)
    if any(None in dims for dims in shapes):
        raise SpecificationError(
            f"The shape of the result of {node.op} is not known in advance: give its inputs "
            "static shapes, or sample the result of build() with pm.sample."
        )

    def evaluate(*values: np.ndarray) -> Arrays:
        pairs = zip(values, node.inputs, strict=True)
        return _perform(node, [value.astype(tensor.dtype) for value, tensor in pairs])

    entry = PythonEntry(evaluate, [array.shape for array in inputs])
    results = recording.call(entry, [*map(as_terms, inputs)], [int(np.prod(s)) for s in shapes])
    return [
        np.array(terms, dtype=object).reshape(dims)
        for terms, dims in zip(results, shapes, strict=True)
    ]


@singledispatch
def _symbolic(op: Any, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    """The node's results when some of its inputs are symbolic."""
    return _call_python(node, inputs, recording)


def _rule(*kinds: type) -> Callable[[Callable[..., Any]], None]:
    """Register a function of an op and its inputs that gives its one result."""

    def register(rule: Callable[..., Any]) -> None:
        for kind in kinds:
            _symbolic.register(kind, lambda op, node, inputs, recording: [rule(op, *inputs)])

    return register


_rule(ViewOp, CheckAndRaise, SpecifyShape)(lambda op, x, *rest: x)
_rule(basic.ScalarFromTensor, basic.TensorFromScalar)(lambda op, x: x)
_rule(Shape)(lambda op, x: np.array(x.shape))
_rule(Shape_i)(lambda op, x: x.shape[op.i])
_rule(basic.Join)(lambda op, *parts: np.concatenate([*map(as_terms, parts)], op.axis))
_rule(basic.MakeVector)(lambda op, *parts: np.stack([*map(as_terms, parts)]))
_rule(math.Dot)(lambda op, a, b: np.dot(as_terms(a), as_terms(b)))
_rule(CumOp)(lambda op, x: (np.cumsum if op.mode == "add" else np.cumprod)(x, op.axis))


@_symbolic.register(DimShuffle)
@_symbolic.register(Reshape)
@_symbolic.register(basic.Alloc)
@_symbolic.register(basic.Split)
@_symbolic.register(basic.ExtractDiag)
@_symbolic.register(subtensor.Subtensor)
@_symbolic.register(subtensor.AdvancedSubtensor)
@_symbolic.register(subtensor.IncSubtensor)
@_symbolic.register(subtensor.AdvancedIncSubtensor)
def _rearrange(op: Any, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    # These ops' own NumPy code works on object arrays.
    data = 2 if isinstance(op, subtensor.IncSubtensor | subtensor.AdvancedIncSubtensor) else 1
    if any(index.dtype == object for index in inputs[data:]):
        return _call_python(node, inputs, recording)
    arrays = [*map(as_terms, inputs[:data])]
    if isinstance(op, subtensor.IncSubtensor):
        arrays[1] = arrays[1][()]  # NumPy would store a 0-d array itself in the cell.
    return _perform(node, [*arrays, *inputs[data:]])


@_symbolic.register
def _elementwise(op: Elemwise, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    if isinstance(op.scalar_op, ps.Cast) and node.outputs[0].dtype.startswith("float"):
        return inputs
    if isinstance(op.scalar_op, ps.Cast) and node.inputs[0].dtype == "bool":
        return inputs
    if (rule := _SCALAR_OPS.get(type(op.scalar_op))) is None:
        return _call_python(node, inputs, recording)
    return [np.frompyfunc(rule, len(inputs), 1)(*map(as_terms, inputs))]


@_symbolic.register
def _reduction(op: CAReduce, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    if (rule := _SCALAR_OPS.get(type(op.scalar_op))) is None:
        return _call_python(node, inputs, recording)
    (array,) = inputs
    for axis in sorted(range(array.ndim) if op.axis is None else op.axis, reverse=True):
        array = np.frompyfunc(rule, 2, 1).reduce(array, axis)
    return [array]


@_symbolic.register
def _batched(op: Blockwise, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    if isinstance(op.core_op, math.Dot):
        return [np.matmul(*map(as_terms, inputs))]
    return _call_python(node, inputs, recording)


def _call_kernel(op: KernelOp, inputs: Arrays, recording: Recording) -> Arrays:
    lengths = op.lengths([array.shape for array in inputs])
    entry = kernel_entry(op, op.leading(lengths))
    arguments = [
        as_terms(array) if argument.dtype == "float64" else array.astype(np.int64)
        for argument, array in zip(op.arguments, inputs, strict=True)
    ]
    shapes = [tuple(lengths[dim] for dim in result.dims) for result in op.results]
    results = recording.call(entry, arguments, [int(np.prod(dims)) for dims in shapes])
    return [
        np.array(terms, dtype=object).reshape(dims, order=order)
        for terms, dims, order in zip(results, shapes, entry.orders, strict=True)
    ]


def _evaluate(node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    op = node.op
    if isinstance(op, OpFromGraph):
        return unroll(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)), recording)
    if any(array.dtype == object for array in inputs):
        if isinstance(op, KernelOp):
            return _call_kernel(op, inputs, recording)
        return _symbolic(op, node, inputs, recording)
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Second):
        return [np.broadcast_arrays(*inputs)[1]]
    if isinstance(op, Blockwise) and isinstance(op.core_op, math.Dot):
        return [np.matmul(*inputs)]
    if isinstance(op, ps.ScalarOp):
        return [op.impl(*(array[()] for array in inputs))]
    return _perform(node, inputs)


def unroll(
    outputs: Sequence[pt.TensorVariable], given: dict[Any, np.ndarray], recording: Recording
) -> Arrays:
    """The value of each output. Shared variables that are not `given` count as constants."""
    values = dict(given)

    def value(variable: Any) -> np.ndarray:
        if variable in values:
            return values[variable]
        return np.asarray(variable.data if isinstance(variable, Constant) else variable.get_value())

    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=given):
            results = _evaluate(node, [value(variable) for variable in node.inputs], recording)
            for variable, result in zip(node.outputs, results, strict=True):
                values[variable] = _settle(result, variable.type.dtype)
    return [value(variable) for variable in outputs]
