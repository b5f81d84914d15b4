"""Entry points through which the interpreter calls Python, and how exceptions get back out.

Compiled code cannot pass an exception on. So it is set aside, the tape gives NaN, and whoever ran
the tape raises it. A ctypes callback would not do: an interrupt is delivered as the callback opens,
before any `try`, and ctypes then prints it and returns an arbitrary status.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from math import prod
from threading import get_ident
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from atsm_bayes.backend.jit import c_function
from atsm_bayes.backend.tape.machine import ENTRY
from atsm_bayes.backend.tape.precision import fits_in_floats
from atsm_bayes.errors import SpecificationError

Shape = tuple[int, ...]


class Failures:
    """What a tape's Python code has raised, by thread, and no caller has yet been given."""

    def __init__(self) -> None:
        self.pending: dict[int, BaseException] = {}

    def keep(self, error: BaseException) -> None:
        self.pending.setdefault(get_ident(), error)

    def raise_own(self) -> None:
        """For a tape that this thread ran."""
        if self.pending and (error := self.pending.pop(get_ident(), None)) is not None:
            raise error


@intrinsic
def _enter_python(typing_context: Any, memory: Any, constants: Any, layout: Any) -> Any:
    """The layout opens with the address of a pair: what to call, and what takes its exception."""

    def generate(context: Any, builder: Any, signature: Any, pointers: Any) -> Any:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        pair = builder.inttoptr(builder.load(pointers[2]), python.pyobj)
        addresses = [
            python.long_from_ssize_t(builder.ptrtoint(p, cgutils.intp_t)) for p in pointers
        ]
        result = python.call_function_objargs(python.tuple_getitem(pair, 0), addresses)
        with builder.if_then(cgutils.is_null(builder, result)):
            take = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(python.pyobj, []), "PyErr_GetRaisedException"
            )
            error = builder.call(take, [])
            python.decref(python.call_function_objargs(python.tuple_getitem(pair, 1), [error]))
            python.decref(error)
            python.err_clear()
        failed = builder.icmp_unsigned("!=", result, python.borrow_none())
        for owned in (*addresses, result):
            python.decref(owned)
        python.gil_release(lock)
        return builder.zext(failed, ir.IntType(64))

    return types.int64(memory, constants, layout), generate


def _always(memory: Any, constants: Any, layout: Any) -> int:
    return _enter_python(memory, constants, layout)


def _unless_true(memory: Any, constants: Any, layout: Any) -> int:
    start = layout[1]
    if (constants[~start] if start < 0 else memory[start]) != 0.0:
        return 0
    return _enter_python(memory, constants, layout)


@cache
def _gate(function: Callable[..., int]) -> Any:
    return c_function(function, ENTRY)


def _floats(address: int, start: int, size: int) -> np.ndarray:
    return np.frombuffer((ctypes.c_double * size).from_address(address + 8 * start))


class PythonEntry:
    """Calls `function` on float arrays. Slow, but it lets a user's model hold any op.

    With `unless_true`, Python is entered only if the first input, a scalar, is zero.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Sequence[Any]],
        shapes: tuple[Sequence[Shape], Sequence[Shape]],
        failures: Failures,
        *,
        unless_true: bool = False,
    ) -> None:
        taken, given = shapes
        length = 1 + sum(1 + len(shape) for shape in taken) + 2 * len(given)

        def call(memory: int, constants: int, layout: int) -> bool | None:
            """None on success."""
            if get_ident() in failures.pending:  # The rest of a stack is not worth waiting for.
                return False
            words, inputs, position = (ctypes.c_int64 * length).from_address(layout), [], 1
            for shape in taken:
                start = words[position]
                source = (constants, ~start) if start < 0 else (memory, start)
                inputs.append(_floats(*source, prod(shape)).reshape(shape).copy())
                position += 1 + len(shape)
            try:
                with np.errstate(all="ignore"):
                    results = function(*inputs)
            except np.linalg.LinAlgError:
                if all(np.isfinite(array).all() for array in inputs):
                    raise
                return False  # A search has overflowed. NaN goes in, and so NaN comes out.
            for result, shape in zip(map(np.asarray, results), given, strict=True):
                _check(name, result, shape)
                if words[position] >= 0:
                    _floats(memory, words[position], result.size)[:] = result.ravel()
                position += 2
            return None

        self._pair = call, failures.keep
        self.addresses = _gate(_unless_true if unless_true else _always).address, id(self._pair)


def _check(name: str, result: np.ndarray, shape: Shape) -> None:
    if result.shape != shape:
        raise SpecificationError(
            f"A result of {name} has shape {result.shape}, where {shape} was expected: "
            "give it one shape at all values of the parameters."
        )
    if not fits_in_floats(result):
        raise SpecificationError(
            f"A result of {name} is {result.dtype}, and float64 cannot hold its value: "
            "compute it in float64."
        )
