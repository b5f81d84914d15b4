"""How numba joins a kernel to the kernels that it calls.

It copies them into the caller and optimises them again, which under fast-math can change their
rounding. It then leaves the copies as weak symbols, so a call goes to whichever version the process
met first: the original in the run that compiles, and a copy in a run that loads from the cache.

It also merges copies by name, and a name differs from process to process. Code that was loaded must
therefore offer none of its helpers to be merged, or their number, and so the inlining and the
rounding, would depend on what the cache happened to hold. For the same reason a `Part` is not kept.

A hidden copy also gives up its name. The optimiser may drop its unused arguments, and the loader
keeps one table of names, hidden or not, so a later call by that name would reach it and crash.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Numba compiles its own helpers, such as complex products, once, with the first caller's flags.
# Keeping them apart by those makes a kernel's rounding independent of the order of compiling.
_HELPERS: dict[tuple[bool, bool], dict[Any, Any]] = {}
# What begins a compiled Python function's name. Numba's runtime must keep its fixed names.
_MANGLED = "_ZN"


def _defined(module: Any, linkage: Any) -> list[Any]:
    return [f for f in module.functions if not f.is_declaration and f.linkage == linkage]


class _Library(JITCodeLibrary):
    def _share(self) -> None:
        """Set aside the code that callers will copy, just as they would read it from the cache."""
        self._shared_module = llvm.parse_bitcode(self._final_module.as_bitcode())
        for function in _defined(self._shared_module, llvm.Linkage.external):
            function.linkage = llvm.Linkage.linkonce_odr

    def _hide(self, linkage: Any, prefix: str = "") -> None:
        for function in _defined(self._final_module, linkage):
            if function.name.startswith(prefix):
                function.linkage = llvm.Linkage.internal
                function.name += ".hidden"


class _WholeLibrary(_Library):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        self._hide(llvm.Linkage.linkonce_odr, _MANGLED)
        self._share()
        self._hide(llvm.Linkage.linkonce_odr)


class _PartLibrary(_Library):
    def _optimize_final_module(self) -> None:
        self._share()
        self._hide(llvm.Linkage.external)  # Nothing is then reachable, so nothing is compiled.
        super()._optimize_final_module()


class Whole(Compiler):
    """Compiles a kernel that always runs its own copies, and so gives the same bits in any run."""

    library_class: type[_Library] = _WholeLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx  # This compilation's own copy.
        flags = bool(self.state.flags.fastmath), bool(self.state.flags.nrt)
        context.cached_internal_func = _HELPERS.setdefault(flags, {})
        library = self.library_class(context.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(function)


class Part(Whole):
    """Leaves optimisation and machine code to the kernels that call the function."""

    library_class = _PartLibrary
