"""The interpreter. A program is one array of integers, and works on one array of floats.

An instruction is a code and three slots to read, packed into two integers. It writes the next free
slot. A CALL holds instead the position in the program of a function's address, which its layout
follows, and the number of slots that it fills.

Sums, differences, products and copies are all a * b + c. They are nine instructions in ten, so
they run in a loop of their own, with no jump to mispredict.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from atsm_bayes.backend.jit import exact_kernel
from atsm_bayes.support.types import Array, Indices

MULTIPLY_ADD, DIV, EXP, LOG, SQRT, LOG1P, EXPM1, POW, TANH, ABS, SIGN, SOFTPLUS = range(12)
SIGMOID, LGAMMA, MAX, MIN, LESS, LESS_EQUAL, EQUAL, KEEP_IF, SINGLE, CALL, STOP = range(12, 23)

# A program opens with these counts. The slots of its outputs follow, then its instructions.
# Memory holds the inputs, then the first SCALARS of the constants, then what is computed.
SLOTS, INPUTS, SCALARS, OUTPUTS, INSTRUCTIONS, HEADER = range(6)

_FLOATS = types.CPointer(types.float64)
#: From the memory, the constants and a layout, to zero on success.
ENTRY = types.int64(_FLOATS, _FLOATS, types.CPointer(types.int64))
_LOW = 2**32 - 1


def pack(instructions: Indices) -> Indices:
    """Rows of (code, a, b, c), as the interpreter reads them."""
    return (instructions[:, ::2] << 32 | instructions[:, 1::2]).ravel()


@intrinsic
def _call(typing_context: Any, memory: Any, constants: Any, program: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *floats, words = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:3], arguments[:3], strict=True)
        )
        address = builder.gep(words, [arguments[3]])
        pointers = [*floats, builder.gep(address, [cgutils.intp_t(1)])]
        kind = ir.FunctionType(ir.IntType(64), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(builder.load(address), kind.as_pointer()), pointers)

    return types.int64(memory, constants, program, types.int64), generate


@exact_kernel
def execute(program: Indices, constants: Array, memory: Array) -> bool:
    """Fill the computed part of `memory`, and say whether every kernel returned."""
    one, two = np.uint64(1), np.uint64(2)
    position = np.uint64(HEADER + program[OUTPUTS])
    target = np.uint64(program[INPUTS] + program[SCALARS])
    while True:
        first, second = program[position], program[position + one]
        while first <= _LOW:
            a, b = memory[np.uint64(first)], memory[np.uint64(second) >> np.uint64(32)]
            memory[target] = a * b + memory[second & _LOW]
            position, target = position + two, target + one
            first, second = program[position], program[position + one]
        operation, position = first >> 32, position + two
        if operation == STOP:
            return True
        if operation == CALL:
            if _call(memory, constants, program, first & _LOW) != 0:
                return False
            target += np.uint64(second & _LOW)
            continue
        a, b = memory[first & _LOW], memory[np.uint64(second) >> np.uint64(32)]
        if operation == DIV:
            result = a / b
        elif operation == EXP:
            result = math.exp(a)
        elif operation == LOG:
            result = math.log(a)
        elif operation == SQRT:
            result = math.sqrt(a)
        elif operation == LOG1P:
            result = math.log1p(a)
        elif operation == EXPM1:
            result = math.expm1(a)
        elif operation == POW:
            result = a**b
        elif operation == TANH:
            result = math.tanh(a)
        elif operation == ABS:
            result = abs(a)
        elif operation == SIGN:
            result = np.sign(a)
        elif operation == SOFTPLUS:
            result = max(a, 0.0) + math.log1p(math.exp(-abs(a)))
        elif operation == SIGMOID:
            result = 1.0 / (1.0 + math.exp(-a))
        elif operation == LGAMMA:
            result = math.lgamma(a)
        elif operation == MAX:
            result = b if b > a or b != b else a
        elif operation == MIN:
            result = b if b < a or b != b else a
        elif operation == LESS:
            result = 1.0 if a < b else 0.0
        elif operation == LESS_EQUAL:
            result = 1.0 if a <= b else 0.0
        elif operation == EQUAL:
            result = 1.0 if a == b else 0.0
        elif operation == SINGLE:
            result = np.float64(np.float32(a))
        else:
            result = a if b != 0.0 else 0.0
        memory[target] = result
        target += one


@exact_kernel
def run(program: Indices, constants: Array, inputs: Array, outputs: Array) -> None:
    """Fill `outputs`. They are NaN if a kernel or a Python op raised.

    Whoever calls this directly must then look at the tape's `failures`.
    """
    memory = np.empty(program[SLOTS])
    for i in range(inputs.size):
        memory[i] = inputs[i]
    for i in range(program[SCALARS]):
        memory[np.uint64(inputs.size + i)] = constants[i]
    sound = execute(program, constants, memory)
    for i in range(outputs.size):
        outputs[i] = memory[program[HEADER + i]] if sound else np.nan


@exact_kernel
def run_rows(program: Indices, constants: Array, inputs: Array, outputs: Array) -> None:
    """`run` on each row."""
    for row in range(inputs.shape[0]):
        run(program, constants, inputs[row], outputs[row])
