"""Entry points through which the interpreter calls a kernel.

An entry takes the interpreter's memory, its constants and a layout, and returns zero on success.
The layout gives the kernel's address, each input's position and shape, and then each result's slot
(negative if unused) and size. Float inputs lie in memory or, if the position is negative, at its
complement among the constants. Integer inputs are constant, and lie in the layout itself.
"""

from functools import cache
from itertools import count
from typing import Any

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic

from atsm_bayes.backend.jit import Size, c_function
from atsm_bayes.backend.kernel_op import KernelOp
from atsm_bayes.backend.tape.machine import ENTRY
from atsm_bayes.backend.tape.python_calls import PythonEntry

__all__ = ["KernelEntry", "PythonEntry", "kernel_entry"]

_WORD = cgutils.intp_t


class KernelEntry:
    """Calls the kernel's machine code by its address, so that nothing is optimised twice."""

    def __init__(self, kernel: Any, leading: tuple[Size, ...], kinds: tuple[Any, ...]) -> None:
        self._leading, self._kinds = leading, kinds
        self._argument_types = (*map(numba.typeof, leading), *kinds)
        kernel.compile(self._argument_types)
        compiled = kernel.overloads[self._argument_types]
        returned = self._returned = compiled.signature.return_type
        self._result_types = (
            tuple(returned) if isinstance(returned, types.BaseTuple) else (returned,)
        )
        self.orders: list[Any] = [getattr(kind, "layout", "C") for kind in self._result_types]
        if "A" in self.orders or any(
            getattr(kind, "dtype", kind) != types.float64 for kind in self._result_types
        ):
            raise TypeError(f"{kernel.__name__} must return floats and contiguous float arrays.")
        call = intrinsic(lambda typing_context, memory, known, layout: (ENTRY, self._generate))
        # The kernel's address is read from the layout, so that this code can be cached. Its key
        # takes in all the attributes set so far, and among them the sizes written into the code.
        self._function = c_function(
            lambda memory, known, layout: call(memory, known, layout), ENTRY
        )
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self._compiled, self.addresses = compiled, (self._function.address, address)

    def _generate(self, context: Any, builder: Any, signature: Any, pointers: Any) -> Any:
        memory, constants, layout = pointers
        positions = count()

        def read() -> Any:
            return builder.load(builder.gep(layout, [_WORD(next(positions))]))

        address = read()
        arguments = [
            context.get_constant_generic(builder, numba.typeof(size), size)
            for size in self._leading
        ]
        for kind in self._kinds:
            start = read()
            if getattr(kind, "dtype", kind) == types.float64:
                places = builder.gep(constants, [builder.not_(start)]), builder.gep(memory, [start])
                data = builder.select(builder.icmp_signed("<", start, _WORD(0)), *places)
            else:
                data = builder.gep(layout, [start])
            if isinstance(kind, types.Array):
                shape, strides = [read() for _ in range(kind.ndim)], [_WORD(8)]
                for length in shape[:0:-1]:
                    strides.insert(0, builder.mul(length, strides[0]))
                array = context.make_array(kind)(context, builder)
                context.populate_array(
                    array, data=data, shape=shape, strides=strides, itemsize=_WORD(8), meminfo=None
                )
                arguments.append(array._getvalue())
            else:
                arguments.append(builder.load(data))

        convention = context.call_conv
        kind = convention.get_function_type(self._returned, self._argument_types)
        function = builder.inttoptr(address, kind.as_pointer())
        status, returned = convention.call_function(
            builder, function, self._returned, self._argument_types, arguments
        )
        failed = cgutils.alloca_once_value(builder, status.is_error)
        with builder.if_then(builder.not_(status.is_error)):
            several = isinstance(self._returned, types.BaseTuple)
            results = cgutils.unpack_tuple(builder, returned) if several else [returned]
            for kind, result in zip(self._result_types, results, strict=True):
                slot, size = read(), read()
                if isinstance(kind, types.Array):
                    array = context.make_array(kind)(context, builder, result)
                    data, found = array.data, array.nitems
                else:
                    data, found = cgutils.alloca_once_value(builder, result), _WORD(1)
                sound = builder.icmp_signed("==", found, size)
                builder.store(builder.or_(builder.load(failed), builder.not_(sound)), failed)
                with builder.if_then(
                    builder.and_(sound, builder.icmp_signed(">=", slot, _WORD(0)))
                ):
                    cgutils.raw_memcpy(builder, builder.gep(memory, [slot]), data, size, 8)
            context.nrt.decref(builder, self._returned, returned)
        return builder.zext(builder.load(failed), _WORD)


def argument_types(op: KernelOp, leading: tuple[Size, ...]) -> tuple[Any, ...]:
    """Those for which the op's kernel is compiled."""
    kinds = []
    for argument in op.arguments:
        element = getattr(types, argument.dtype)
        kinds.append(types.Array(element, len(argument.dims), "C") if argument.dims else element)
    return *map(numba.typeof, leading), *kinds


@cache
def kernel_entry(op: KernelOp, leading: tuple[Size, ...]) -> KernelEntry:
    """The entry for `op`, after compiling its kernel or loading it from the cache."""
    return KernelEntry(op.kernel, leading, argument_types(op, leading)[len(leading) :])
