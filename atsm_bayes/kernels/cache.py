"""Compiled kernels on disk.

Numba's own cache does not notice a change to the kernels that a kernel calls, depends on where the
package is installed, and keeps an index that two processes can corrupt. Here each compiled
signature is one file, named by all that it depends on and written whole.
"""

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from platformdirs import user_cache_path

from atsm_bayes.errors import notify
from atsm_bayes.files import replacing

_VERSIONS = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def _sources(path: Path) -> frozenset[Path]:
    """A module's file, and those of the kernel modules that it imports, directly or not."""
    imported = re.findall(
        r"^from atsm_bayes\.((?:kernels|tape)\.[\w.]+) import", path.read_text("utf-8"), re.M
    )
    files = (Path(__file__).parents[1] / f"{name.replace('.', '/')}.py" for name in imported)
    return frozenset({path}).union(*(_sources(file) for file in files if file.exists()))


@cache
def source_digest(file: str) -> str:
    """Changes whenever a kernel in `file`, or one that it calls, may have changed."""
    sources = _sources(Path(file)) if Path(file).is_file() else []
    return hashlib.sha256(b"".join(sorted(path.read_bytes() for path in sources))).hexdigest()[:16]


def cache_folder() -> Path:
    """Where compiled code is kept between runs."""
    return Path(os.environ.get("ATSM_CACHE_DIR") or user_cache_path("atsm-bayes"))


@cache
def _say_once_that_nothing_is_kept(folder: Path) -> None:
    notify(
        f"Cannot write to {folder}, so every run will compile its kernels again: "
        "set ATSM_CACHE_DIR to a folder that can be written to."
    )


class DiskCache(NullCache):
    """For one function. `variant` tells apart closures that share their source."""

    def __init__(self, function: Callable[..., Any], variant: str = "") -> None:
        file = function.__code__.co_filename
        self._folder = f"{Path(file).stem}-{source_digest(file)}"
        self._name = re.sub(r"\W", "", function.__name__)
        self._identity = function.__module__, function.__code__.co_firstlineno, variant

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = [*map(str, sigutils.normalize_signature(signature)[0])]
        key = repr((self._identity, arguments, codegen.magic_tuple(), _VERSIONS))
        name = f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.kernel"
        return cache_folder() / self._folder / name

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None if the file is missing or damaged. Numba then compiles, and saves over it."""
        context.refresh()
        try:
            content = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(payload).digest():
            return None
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # It holds addresses in this process.
            return
        path, payload = self._path(signature, compiled.codegen), serialize.dumps(compiled._reduce())
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as temporary:
                temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
        except OSError:
            _say_once_that_nothing_is_kept(cache_folder())
