"""Write a file whole or not at all, and find folders to write in."""

import atexit
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from atsm_bayes.errors import StorageError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path to write, which takes the place of `path` only if the block succeeds."""
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"The path is {path!r}: give the name of a file to write.")
    target = Path(path)
    temporary = target.parent / f".{secrets.token_hex(6)}.partial"
    try:
        temporary.touch(exist_ok=False)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"Cannot write {target} ({error.strerror or error}): check that its folder exists, "
            "can be written to and has room."
        ) from None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(
            f"Cannot make the folder {folder} ({error.strerror}): choose another place."
        ) from None


def give_pytensor_a_folder() -> None:
    """PyTensor cannot be imported without one. If home is read-only, it gets a temporary one."""
    home, flags = os.path.expanduser("~"), os.environ.get("PYTENSOR_FLAGS", "")  # noqa: PTH111
    usual = Path(home, ".pytensor")
    writable = os.access(usual if os.access(usual, os.F_OK) else home, os.W_OK)
    configured = "PYTENSORRC" in os.environ or os.access(Path(home, ".pytensorrc"), os.F_OK)
    if not (writable or configured or "compiledir" in flags):
        folder = tempfile.mkdtemp(prefix="atsm-bayes-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")
