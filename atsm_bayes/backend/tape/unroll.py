"""Evaluate a PyTensor graph on arrays of symbolic scalars, recording what is done to them."""

from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.conditional.op import IfElse
from pytensor.graph import Apply, Constant, Op
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, math, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.backend.tape.ahead import compile_ahead
from atsm_bayes.backend.tape.elementwise import elementwise, reduction, switch
from atsm_bayes.backend.tape.entries import kernel_entry
from atsm_bayes.backend.tape.precision import InexpressibleError, as_terms, set_largest
from atsm_bayes.backend.tape.python_calls import PythonEntry
from atsm_bayes.backend.tape.terms import Recording, Term
from atsm_bayes.errors import SpecificationError

Arrays = Sequence[np.ndarray]


def _settle(array: Any, dtype: str) -> np.ndarray:
    """A numeric array if no element is symbolic."""
    array = np.asarray(array)
    if array.dtype == object and any(type(element) is Term for element in array.flat):
        if dtype == "bool":
            set_largest(array, 1.0)
        return array
    return array.astype(dtype, copy=False)


def _perform(node: Apply, inputs: Sequence[Any]) -> list[np.ndarray]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    values = [
        x[()] if isinstance(variable.type, ps.ScalarType) else x
        for x, variable in zip(inputs, node.inputs, strict=True)
    ]
    short = isinstance(node.op, Elemwise) and all(x.dtype.itemsize == 1 for x in values)
    if short and (dtype := node.outputs[0].dtype).startswith("float"):
        values = [x.astype(dtype) for x in values]  # NumPy would work on them in float16.
    node.op.perform(node, values, storage)
    return [cell[0] for cell in storage]


def _result_shapes(node: Apply, inputs: Arrays) -> list[tuple[int, ...]]:
    if isinstance(node.op, Elemwise | ps.ScalarOp):
        return [np.broadcast_shapes(*(array.shape for array in inputs))] * len(node.outputs)
    shapes = [output.type.shape for output in node.outputs]
    if any(None in shape for shape in shapes):
        # The graph may not have known its inputs' shapes, which are known here.
        known = [
            variable.type.clone(shape=array.shape)() if array.ndim else variable
            for variable, array in zip(node.inputs, inputs, strict=True)
        ]
        shapes = [output.type.shape for output in node.op.make_node(*known).outputs]
    if any(None in shape for shape in shapes):
        raise InexpressibleError(f"{node.op}, whose result has no shape known in advance")
    return shapes


def _call_python(node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    shapes, arguments = _result_shapes(node, inputs), [*map(as_terms, inputs)]

    def evaluate(*values: np.ndarray) -> Arrays:
        pairs = zip(values, node.inputs, strict=True)
        results = _perform(node, [value.astype(tensor.dtype) for value, tensor in pairs])
        # A complex result under a real type is left as it is, for the entry to refuse.
        return [
            x if np.iscomplexobj(x) else np.asarray(x).astype(tensor.dtype)
            for x, tensor in zip(results, node.outputs, strict=True)
        ]

    sizes = [array.shape for array in inputs], shapes
    entry = PythonEntry(str(node.op), evaluate, sizes, recording.failures)
    return recording.call_for_arrays(entry, arguments, shapes)


@singledispatch
def _symbolic(op: Any, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    """The node's results when some of its inputs are symbolic."""
    return _call_python(node, inputs, recording)


def _rule(*kinds: type, arithmetic: bool = False) -> Callable[[Callable[..., Any]], None]:
    """Register a function of an op and its inputs that gives its one result.

    One that does `arithmetic` is right only in float64.
    """

    def register(rule: Callable[..., Any]) -> None:
        def evaluate(op: Any, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
            if arithmetic and node.outputs[0].dtype != "float64":
                return _call_python(node, inputs, recording)
            return [rule(op, *inputs)]

        for kind in kinds:
            _symbolic.register(kind, evaluate)

    return register


_rule(ViewOp, basic.ScalarFromTensor, basic.TensorFromScalar)(lambda op, x: x)
_rule(Shape)(lambda op, x: np.array(x.shape))
_rule(Shape_i)(lambda op, x: x.shape[op.i])
_rule(basic.Join)(lambda op, *parts: np.concatenate([*map(as_terms, parts)], op.axis))
_rule(basic.MakeVector)(lambda op, *parts: np.stack([*map(as_terms, parts)]))
_rule(math.Dot, arithmetic=True)(lambda op, a, b: np.dot(as_terms(a), as_terms(b)))
_rule(CumOp, arithmetic=True)(
    lambda op, x: (np.cumsum if op.mode == "add" else np.cumprod)(x, op.axis)
)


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
    if data == 2 and (dtype := node.outputs[0].dtype) != "float64":
        copies = op.set_instead_of_inc and np.can_cast(node.inputs[1].dtype, dtype)
        if not copies:
            return _call_python(node, inputs, recording)
    arrays = [*map(as_terms, inputs[:data])]
    if isinstance(op, subtensor.IncSubtensor):
        arrays[1] = arrays[1][()]  # NumPy would store a 0-d array itself in the cell.
    return _perform(node, [*arrays, *inputs[data:]])


@_symbolic.register(Elemwise)
@_symbolic.register(ps.ScalarOp)
def _elementwise(op: Any, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    kind, dtypes = type(getattr(op, "scalar_op", op)), [tensor.dtype for tensor in node.inputs]
    result = elementwise(kind, inputs, dtypes, node.outputs[0].dtype)
    return _call_python(node, inputs, recording) if result is None else [result]


@_symbolic.register
def _reduction(op: CAReduce, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    result = reduction(op, inputs[0], node.inputs[0].dtype, node.outputs[0].dtype)
    return _call_python(node, inputs, recording) if result is None else [result]


@_symbolic.register
def _batched(op: Blockwise, node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    if isinstance(op.core_op, math.Dot) and node.outputs[0].dtype == "float64":
        return [np.matmul(*map(as_terms, inputs))]
    return _call_python(node, inputs, recording)


def _checked(node: Apply, inputs: Arrays, recording: Recording) -> np.ndarray:
    """The value that a CheckAndRaise guards."""
    op = node.op
    holds: Any = 1.0
    for condition in inputs[1:]:
        holds = holds * as_terms(condition)[()]
    # PyMC's checks on a distribution's parameters, which it turns into minus infinity too.
    if getattr(op, "can_be_replaced_by_ninf", False):
        return np.frompyfunc(lambda x: switch(holds, x, -np.inf), 1, 1)(as_terms(inputs[0]))

    def fail(*_: Any) -> Arrays:
        raise op.exc_type(op.msg)

    if type(holds) is Term:
        entry = PythonEntry(str(op), fail, ([()], []), recording.failures, unless_true=True)
        recording.check(entry, holds)
    elif not holds:
        fail()
    return inputs[0]


def _with_shape(array: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
    stated = tuple(length.item() for length in lengths)
    if any(type(length) is Term for length in stated):
        raise InexpressibleError("a shape that depends on the parameters or the data")
    if any(length not in (None, found) for length, found in zip(stated, array.shape, strict=True)):
        raise SpecificationError(
            f"An array in the model has shape {array.shape}, but is stated to have {stated}: "
            "correct the one or the other."
        )
    return array


def _call_kernel(node: Apply, inputs: Arrays, recording: Recording) -> Arrays:
    op = node.op
    pairs = zip(op.arguments, inputs, strict=True)
    if any(argument.dtype != "float64" and array.dtype == object for argument, array in pairs):
        return _call_python(node, inputs, recording)  # A layout holds only constant integers.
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


def _require_plain(node: Apply) -> None:
    """A tape holds real arrays, and runs an op that it has no rule for by its `perform`."""
    for variable in (*node.inputs, *node.outputs):
        if not isinstance(variable.type, pt.TensorType | ps.ScalarType):
            raise InexpressibleError(f"{node.op}, which works on other things than arrays")
    # Such as Scan, which makes its own thunk.
    kind = type(node.op)
    if kind.make_thunk is not Op.make_thunk and not hasattr(kind, "c_code"):
        raise InexpressibleError(f"PyTensor's {kind.__name__}")


def _require_declared_type(node: Apply, array: np.ndarray) -> None:
    """PyTensor accumulates truth values and short integers in int64, but declares their type."""
    dtype = np.dtype(node.outputs[0].dtype)
    if dtype.kind == "f" or dtype.itemsize == 8:
        return
    if array.dtype == object or ((x := _perform(node, [array])[0]) != x.astype(dtype)).any():
        raise InexpressibleError(f"a cumulative sum or product of {dtype}, not cast to int64")


def _evaluate(node: Apply, inputs: Arrays, recording: Recording) -> Sequence[Any]:
    op = node.op
    if isinstance(op, OpFromGraph):
        return unroll(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)), recording)
    if isinstance(op, SpecifyShape):
        return [_with_shape(*inputs)]
    _require_plain(node)
    if isinstance(op, CheckAndRaise):
        return [_checked(node, inputs, recording)]
    if isinstance(op, Elemwise | Blockwise):
        # PyTensor's gradient is wrong for an axis that was not known to broadcast.
        op._check_runtime_broadcast(node, inputs)
    if isinstance(op, CumOp):
        _require_declared_type(node, inputs[0])
    if any(array.dtype == object for array in inputs):
        if any(tensor.dtype.startswith("complex") for tensor in (*node.inputs, *node.outputs)):
            raise InexpressibleError(f"complex numbers, in {op}")
        if isinstance(op, KernelOp):
            return _call_kernel(node, inputs, recording)
        return _symbolic(op, node, inputs, recording)
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Second):
        return [np.broadcast_arrays(*inputs)[1]]
    if isinstance(op, Blockwise) and isinstance(op.core_op, math.Dot):
        return [np.matmul(*inputs)]
    return _perform(node, inputs)


def _known(variable: Any) -> np.ndarray:
    if isinstance(variable.type, RandomType):
        raise SpecificationError(
            "The model draws random numbers: use a distribution's density, as from pm.logp, "
            "and not a draw from it."
        )
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    if isinstance(variable, SharedVariable):
        return np.asarray(variable.get_value())
    raise SpecificationError(
        f"The model depends on {variable}, which has no value: build it from the values that "
        "the family is given."
    )


def unroll(
    outputs: Sequence[pt.TensorVariable], given: dict[Any, np.ndarray], recording: Recording
) -> list[Any]:
    """The value of each output, or the InexpressibleError that stands in its way.

    Shared variables that are not `given` count as constants.
    """
    values: dict[Any, Any] = dict(given)

    def value(variable: Any) -> Any:
        return values[variable] if variable in values else _known(variable)

    nodes = list(toposort(outputs, blockers=given))
    if any(isinstance(node.op, IfElse) for node in nodes):
        # A tape would also run the branch that is not taken, which may raise.
        return [InexpressibleError("PyTensor's IfElse")] * len(outputs)
    compile_ahead(nodes)
    with np.errstate(all="ignore"):
        for node in nodes:
            inputs = [value(variable) for variable in node.inputs]
            results: Sequence[Any] = [x for x in inputs if type(x) is InexpressibleError]
            try:
                if results:
                    results = [results[0]] * len(node.outputs)
                else:
                    results = _evaluate(node, inputs, recording)
            except InexpressibleError as error:
                results = [error.with_traceback(None)] * len(node.outputs)
            for variable, x in zip(node.outputs, results, strict=True):
                stuck = type(x) is InexpressibleError
                values[variable] = x if stuck else _settle(x, variable.type.dtype)
    return [value(variable) for variable in outputs]
