"""A tape's density in a warp's coordinates, for kernels and as C functions for nutpie."""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from atsm_bayes.backend.jit import c_function, inlined
from atsm_bayes.backend.tape import Tape
from atsm_bayes.backend.tape.machine import run
from atsm_bayes.inference.warp import Warp
from atsm_bayes.inference.warp_kernel import QUADRATIC, pull, push
from atsm_bayes.support.types import Array, Indices

_FLOATS = types.CPointer(types.float64)
_WORDS = types.CPointer(types.int64)
# nutpie counts a positive code as a divergence, and goes on.
_NOT_FINITE = 4


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(address), generate


#: A tape's program and constants, and then a warp's arrays.
type Target = tuple[Indices, Array, Array, Array, Array]


def target_of(tape: Tape, warp: Warp) -> Target:
    return tape.program, tape.constants, warp.affines, warp.weights, warp.skews


@inlined
def warped_density(target: Target, z: Array, gradient: Array) -> float:
    """The log density of z, but for the constant `Warp.log_volume`. It fills `gradient`."""
    program, constants, affines, weights, skews = target
    x, outputs, kept = np.empty(z.size), np.empty(z.size + 1), np.empty((len(skews), 2, z.size))
    log_jacobian = push(affines, weights, skews, z, x, kept)
    run(program, constants, x, outputs)
    pull(affines, weights, skews, kept, outputs[1:], gradient)
    return outputs[0] + log_jacobian


def addresses(tape: Tape, warp: Warp) -> Indices:
    """Where their arrays lie, and their sizes. The caller must keep both alive."""
    sizes = tape.program.size, tape.constants.size, *warp.skews.shape
    return np.array([*(array.ctypes.data for array in target_of(tape, warp)), *sizes], np.int64)


def _at_addresses(size: int, z: Any, gradient: Any, value: Any, arrays: Any) -> int:
    """`arrays` is from `addresses`."""
    n, layers, k = np.int64(size), arrays[7], arrays[8]
    program = numba.carray(_pointer(arrays[0]), arrays[5], np.int64)
    constants = numba.carray(_pointer(arrays[1]), arrays[6], np.float64)
    affines = numba.carray(_pointer(arrays[2]), (layers + 1, n + 1, n), np.float64)
    weights = numba.carray(_pointer(arrays[3]), (layers, (QUADRATIC + k) * k, n - k), np.float64)
    skews = numba.carray(_pointer(arrays[4]), (layers, k), np.float64)
    target = program, constants, affines, weights, skews
    value[0] = warped_density(target, numba.carray(z, n), numba.carray(gradient, n))
    for i in range(n):
        if not abs(value[0] + gradient[i]) < np.inf:
            return _NOT_FINITE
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
        c_function(_at_addresses, types.int64(size, _FLOATS, _FLOATS, _FLOATS, _WORDS)),
        c_function(_identity, types.int64(size, size, _FLOATS, _FLOATS, _WORDS)),
    )
