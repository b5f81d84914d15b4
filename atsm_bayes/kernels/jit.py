"""How kernels are compiled and cached, and how they get a dimension fixed at compile time."""

import atexit
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic, overload
from numpy.typing import NDArray
from platformdirs import user_cache_path

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

# A dimension. As a tuple, its length is part of the argument's type, so the kernel is compiled
# for that length: loops unroll and work space stays in registers. An int works for any length.
Size = tuple[int, ...] | int

LARGEST_FIXED_SIZE = 8

# No "nnan" or "ninf": NaN marks a missing cell and minus infinity a failed factorisation.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


@cache
def _sources(path: Path) -> frozenset[Path]:
    """A module's file, and those of the kernel modules that it imports, directly or not."""
    imported = re.findall(
        r"^from atsm_bayes\.((?:kernels|tape)\.[\w.]+) import", path.read_text(), re.M
    )
    files = (Path(__file__).parents[1] / f"{name.replace('.', '/')}.py" for name in imported)
    return frozenset({path}).union(*(_sources(file) for file in files if file.exists()))


@cache
def source_digest(file: str) -> str:
    """Changes whenever a kernel in `file`, or one that it calls, may have changed."""
    sources = sorted(_sources(Path(file))) if Path(file).is_file() else []
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


@cache
def cache_folder() -> Path:
    """Where compiled code is kept between runs: a temporary folder if no other can be written."""
    folder = Path(os.environ.get("ATSM_CACHE_DIR") or user_cache_path("atsm-bayes"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="atsm-bayes-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    file = function.__code__.co_filename
    # Numba notices a change to a kernel's own file, but not to the kernels that it calls.
    # A folder for each state of the sources rules out stale machine code.
    folder = cache_folder() / f"{Path(file).stem}-{source_digest(file)}"
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return compiler(cache=Path(file).is_file(), error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = previous


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the machine code on disk."""
    return _cached(numba.njit, function, nogil=True, no_cfunc_wrapper=True, fastmath=_FAST_MATH)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose accuracy depends on the order of its operations."""
    return _cached(numba.njit, function, nogil=True, no_cfunc_wrapper=True, fastmath=False)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """A kernel that foreign code calls by its address. It is compiled, or loaded, at once."""
    return _cached(partial(numba.cfunc, signature), function, fastmath=_FAST_MATH)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is merged into the kernels that call it, and not callable from Python."""
    return numba.njit(
        forceinline=True,
        error_model="numpy",
        fastmath=_FAST_MATH,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )(function)


@inlined
def span(start: int, stop: int) -> range:
    """range(start, stop) in unsigned integers. With no negative index to check, loops vectorise."""
    return range(np.uint64(start), np.uint64(stop))


def fixed_size(length: int) -> Size:
    """The `Size` that compiles a kernel for this length, if it is small enough to pay."""
    return (0,) * length if 0 < length <= LARGEST_FIXED_SIZE else length


def as_input(values: Any) -> Array:
    """`values` as the one array type that kernels are compiled for."""
    return np.require(values, np.float64, ["C", "W"])


def count(size: Size) -> int:
    """The length that `size` stands for."""
    return size if isinstance(size, int) else len(size)


def work_vector(size: Size) -> Array:
    """Uninitialised work space. It may live on the stack, so it must never be returned."""
    return np.empty(count(size))


def work_matrix(size: Size) -> Array:
    """As `work_vector`, but square."""
    return np.empty((count(size), count(size)))


@overload(count, jit_options={"forceinline": True})
def _count(size):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if isinstance(size, types.Integer):
        return lambda size: size
    length = size.count
    return lambda size: length


def _stack_allocator(rank: int) -> Any:
    def allocate(typing_context: Any, size: Any) -> Any:
        array_type = types.Array(types.float64, rank, "C")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if isinstance(size, types.Integer):
                empty = (lambda n: np.empty(n)) if rank == 1 else (lambda n: np.empty((n, n)))
                return context.compile_internal(builder, empty, signature, arguments)
            element = context.get_data_type(types.float64)
            array = context.make_array(array_type)(context, builder)
            length, width = (context.get_constant(types.intp, n) for n in (size.count, 8))
            context.populate_array(
                array,
                data=cgutils.alloca_once(builder, element, size=size.count**rank),
                shape=[length] * rank,
                strides=[builder.mul(length, width), width][-rank:],
                itemsize=width,
                meminfo=None,
            )
            return array._getvalue()

        return array_type(size), generate

    return intrinsic(allocate)


_vector_on_stack, _matrix_on_stack = _stack_allocator(1), _stack_allocator(2)
# Inlined before code is generated, so that the space belongs to the calling kernel's frame.
overload(work_vector, inline="always")(lambda size: lambda size: _vector_on_stack(size))
overload(work_matrix, inline="always")(lambda size: lambda size: _matrix_on_stack(size))
