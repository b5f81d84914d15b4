"""The interpreter. A program is one array of integers, and works on one array of floats.

An instruction is four integers: a code, the slot to write, and two slots to read. A CALL holds
instead the position in the program of a function's address, which its layout follows.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from atsm_bayes.kernels.jit import Array, Indices, exact_kernel

ADD, SUB, MUL, DIV, NEG, COPY, EXP, LOG, SQRT, LOG1P, EXPM1, POW, TANH, ABS, SIGN = range(15)
SOFTPLUS, SIGMOID, LGAMMA, MAX, MIN, LESS, LESS_EQUAL, EQUAL, KEEP_IF, CALL = range(15, 25)

# A program opens with these counts. The slots of its outputs follow, then its instructions.
SLOTS, INPUTS, OUTPUTS, INSTRUCTIONS, HEADER = range(5)

ENTRY = types.int64(types.CPointer(types.float64), types.CPointer(types.int64))


@intrinsic
def _call(typing_context: Any, memory: Any, program: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats, words = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:2], arguments[:2], strict=True)
        )
        address = builder.gep(words, [arguments[2]])
        layout = builder.gep(address, [cgutils.intp_t(1)])
        kind = ir.FunctionType(ir.IntType(64), [floats.type, words.type])
        entry = builder.inttoptr(builder.load(address), kind.as_pointer())
        return builder.call(entry, [floats, layout])

    return types.int64(memory, program, types.int64), generate


@exact_kernel
def run(program: Indices, constants: Array, inputs: Array, outputs: Array) -> None:
    """Fill `outputs`. They are NaN if a kernel raised."""
    memory = np.empty(program[SLOTS])
    for i in range(inputs.size):
        memory[i] = inputs[i]
    known = memory[inputs.size :]
    for i in range(constants.size):
        known[i] = constants[i]
    code = program[HEADER + program[OUTPUTS] :]
    for i in range(program[INSTRUCTIONS]):
        operation, target = code[4 * i], np.uint64(code[4 * i + 1])
        a, b = memory[np.uint64(code[4 * i + 2])], memory[np.uint64(code[4 * i + 3])]
        if operation == MUL:
            result = a * b
        elif operation == ADD:
            result = a + b
        elif operation == COPY:
            result = a
        elif operation == SUB:
            result = a - b
        elif operation == NEG:
            result = -a
        elif operation == DIV:
            result = a / b
        elif operation == CALL:
            if _call(memory, program, np.int64(target)) != 0:
                outputs.fill(np.nan)
                return
            continue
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
        else:
            result = a if b != 0.0 else 0.0
        memory[target] = result
    for i in range(outputs.size):
        outputs[i] = memory[program[HEADER + i]]


@exact_kernel
def run_rows(program: Indices, constants: Array, inputs: Array, outputs: Array) -> None:
    """`run` on each row."""
    for row in range(inputs.shape[0]):
        run(program, constants, inputs[row], outputs[row])
