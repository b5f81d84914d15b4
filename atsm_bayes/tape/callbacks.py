"""C functions through which nutpie evaluates a tape whose outputs are a value and its gradient."""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from atsm_bayes.kernels.jit import c_function
from atsm_bayes.tape.machine import run

_FLOATS = types.CPointer(types.float64)
_WORDS = types.CPointer(types.int64)
# nutpie counts a positive code as a divergence, and goes on.
_NOT_FINITE = 4


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(address), generate


def _whitened_density(size: int, z: Any, gradient: Any, value: Any, arrays: Any) -> int:
    """`arrays` has the address and length of the program, its constants, a centre and a root."""
    n = np.int64(size)
    program = numba.carray(_pointer(arrays[0]), arrays[1], np.int64)
    constants = numba.carray(_pointer(arrays[2]), arrays[3], np.float64)
    centre = numba.carray(_pointer(arrays[4]), n, np.float64)
    root = numba.carray(_pointer(arrays[6]), (n, n), np.float64)
    x, outputs = np.empty(n), np.empty(n + 1)
    for i in range(n):
        total = centre[i]
        for j in range(n):
            total += root[i, j] * z[j]
        x[i], gradient[i] = total, 0.0
    run(program, constants, x, outputs)
    value[0] = outputs[0]
    for i in range(n + 1):
        if not abs(outputs[i]) < np.inf:
            return _NOT_FINITE
    for i in range(n):
        for j in range(n):
            gradient[j] += root[i, j] * outputs[i + 1]
    return 0


def _identity(size: int, expanded: int, z: Any, out: Any, arrays: Any) -> int:
    for i in range(size):
        out[i] = z[i]
    return 0


@cache
def for_nutpie() -> tuple[Any, Any]:
    """The log density, and the function that turns a position into a stored draw."""
    size = types.uint64
    return (
        c_function(_whitened_density, types.int64(size, _FLOATS, _FLOATS, _FLOATS, _WORDS)),
        c_function(_identity, types.int64(size, size, _FLOATS, _FLOATS, _WORDS)),
    )
