"""Numba with this package's linking and cache, or plain numba where those fail.

Both build on numba's internals, which may not behave alike on every platform. After the first
failure, all that is left to compile is compiled plainly. None of it is kept, since numba's own
cache can serve stale code.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.core.errors import ForceLiteralArg, TypingError

from atsm_bayes.errors import notify

# A kernel's own faults, a signal within numba, and a notice that the user has made an error.
_NOT_FAILURES = (TypingError, ForceLiteralArg, Warning)
_failed = False


def _give_up(error: Exception) -> None:
    global _failed
    if not _failed:
        _failed = True
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        notify(
            f"The library's own way of compiling failed on this platform ({cause}), so it uses "
            "plain numba. Every run will take longer to start, and a seed may give other draws. "
            "Please report this, with your platform and version of numba."
        )


try:
    from numba.core.ccallback import CFunc

    from atsm_bayes.backend.cache import DiskCache
    from atsm_bayes.backend.fingerprint import fingerprint
    from atsm_bayes.backend.linking import Part, Whole
except Exception as error:
    _give_up(error)


def _attempt(hook: Callable[[], Any]) -> Any:
    """What the hook gives, or None if it fails or any has failed before."""
    if _failed:
        return None
    try:
        return hook()
    except _NOT_FAILURES:
        raise
    except Exception as error:
        _give_up(error)
        return None


class _GuardedCache:
    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        return _attempt(lambda: self._cache.load_overload(signature, context))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _attempt(lambda: self._cache.save_overload(signature, compiled))


def _retry_plainly(compiler: Any) -> None:
    """Change the compiler in place, since other kernels already refer to its function."""
    run, pipeline = compiler.compile, compiler.pipeline_class

    def guarded(*signature: Any) -> Any:
        failure = None
        if not _failed:
            try:
                return run(*signature)
            except _NOT_FAILURES:
                raise
            except Exception as error:
                failure = error
        compiler.pipeline_class = Compiler
        try:
            result = run(*signature)  # If this fails too, the fault is the kernel's.
        finally:
            compiler.pipeline_class = pipeline
        if failure is not None:
            _give_up(failure)
        return result

    compiler.compile = guarded


def dispatcher(function: Callable[..., Any], whole: bool, options: dict[str, Any]) -> Any:
    """As `numba.njit`. A kernel that is not `whole` is only a part of others, and is not kept."""

    def hooked() -> Any:
        compiled = numba.njit(function, pipeline_class=Whole if whole else Part, **options)
        _retry_plainly(compiled._compiler)
        if whole and Path(function.__code__.co_filename).is_file() and not function.__closure__:
            compiled._cache = _GuardedCache(DiskCache(function, compiled.targetoptions, Whole))
        return compiled

    # Plain numba goes first, so that what it refuses is not blamed on the hooks.
    plain = numba.njit(function, **options)
    return _attempt(hooked) or plain


def callback(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """As `numba.cfunc`."""

    def hooked() -> Any:
        compiled = CFunc(function, (signature.args, signature.return_type), {}, options, Whole)
        _retry_plainly(compiled._compiler)
        compiled._cache = _GuardedCache(DiskCache(function, options, Whole))
        return compiled

    if (compiled := _attempt(hooked)) is None:
        return numba.cfunc(signature, **options)(function)
    compiled.compile()
    return compiled


def code_key(*values: Any) -> str | None:
    """The `fingerprint` of `values`, or None if code compiled from them must not be reused."""
    return _attempt(lambda: fingerprint(*values))


def would_be_kept(kernel: Any, signature: tuple[Any, ...]) -> bool:
    """Whether the kernel has yet to be compiled for these types, and would then go to the cache."""
    if signature in kernel.overloads or not isinstance(kernel._cache, _GuardedCache):
        return False
    return bool(_attempt(lambda: kernel._cache.lacks(signature, kernel.targetctx.codegen())))
