"""One file from the network or the cache. A download is kept only once it has been read."""

import datetime as dt
import hashlib
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import urlsplit

import pandas as pd

from atsm_bayes.data.downloads.publishers import Published
from atsm_bayes.data.options import spell
from atsm_bayes.errors import AtsmError, AtsmWarning, DataError, StorageError, notify
from atsm_bayes.support.limits import check_limit

_STAMP = "%Y%m%dT%H%M%S%f"
# A publisher may withdraw a few values, but not more than this share.
_MOST_WITHDRAWN = 0.02


class Copy(NamedTuple):
    """A file in the cache."""

    path: Path
    values: pd.DataFrame

    @property
    def fetched(self) -> str:
        """When it was downloaded."""
        return f"{dt.datetime.strptime(self.path.parent.name, _STAMP):%Y-%m-%d %H:%M} UTC"


def address(url: str) -> str:
    """A URL without the parts that may hold a password or a key."""
    parts = urlsplit(url)
    return parts.netloc.rpartition("@")[2] + parts.path


def obtain(name: str, file: Published, cache: Path, offline: bool, timeout: float) -> Copy:
    """The current file, or with a warning the last good one."""
    folder = cache / f"{name}-{hashlib.sha256(file.url.encode()).hexdigest()[:12]}"
    kept = sorted(folder.glob(f"[0-9]*T*/{name}"))
    what = f"the file {name!r} from {address(file.url)}"
    if offline:
        if (copy := _last_good(file, kept)) is None:
            raise DataError(f"The cache has no copy of {what}: leave out {spell('offline')}.")
        return copy
    try:
        copy = _download(name, file, folder, kept, timeout)
    except StorageError:
        raise
    except AtsmError as error:
        cause = f"Could not download {what}. {error}"
        if (last := _last_good(file, kept)) is None:
            raise DataError(
                f"{cause} There is no earlier copy: try again later, or give a new address, as in "
                f"{spell('urls', {name: 'https://...'})}."
            ) from None
        notify(f"{cause} Took the copy that was downloaded on {last.fetched}.")
        return last
    if copy.values.empty:  # A month that has just begun leaves the last one's file in use.
        _remove(copy.path)
        return _last_good(file, kept) or copy
    for path in kept:
        _remove(path)
    return copy


def _remove(path: Path) -> None:
    with suppress(OSError):  # Another process may be at work here.
        path.unlink(missing_ok=True)
        path.parent.rmdir()


def _read(file: Published, path: Path) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=AtsmWarning):
        return file.read(path)


def _last_good(file: Published, kept: list[Path]) -> Copy | None:
    for path in reversed(kept):
        with suppress(AtsmError, OSError):
            return Copy(path, _read(file, path))
    return None


def _download(name: str, file: Published, folder: Path, kept: list[Path], timeout: float) -> Copy:
    import pooch

    values = []

    def checked(url: str, temporary: str, _: object) -> None:
        _transfer(url, path := Path(temporary), timeout)
        try:
            _check_last_line(path)
            values.append(_read(file, path))
        except AtsmError as error:
            cause = str(error).replace(path.name, "the file").partition(": ")[0].rstrip(".")
            raise DataError(f"It is cut short or has changed: {cause}.") from None
        if not file.rolling:
            _check_against_cache(file, path, values[0], kept)

    target = folder / f"{dt.datetime.now(dt.UTC):{_STAMP}}" / name
    try:
        with _quiet(pooch.get_logger()):
            pooch.retrieve(file.url, None, name, target.parent, downloader=checked)
    except OSError as error:
        raise StorageError(
            f"Cannot keep downloads in {folder.parent} ({error.strerror or error}): "
            "set ATSM_CACHE_DIR to a folder that can be written to and has room."
        ) from None
    finally:
        if not target.exists():
            _remove(target)
    return Copy(target, values[0])


def _transfer(url: str, path: Path, timeout: float) -> None:
    import pooch
    import requests

    headers = {"User-Agent": "atsm-bayes"}
    download = pooch.HTTPDownloader(chunk_size=2**16, timeout=timeout, headers=headers)
    try:
        with path.open("wb") as stream:
            download(url, _Limited(stream), None)
    except requests.HTTPError as error:
        raise DataError(
            f"The server answered {getattr(error.response, 'status_code', '')}."
        ) from None
    except requests.exceptions.ChunkedEncodingError:
        raise DataError("The transfer was cut short.") from None
    except requests.exceptions.SSLError:
        raise DataError("The server's certificate is not trusted.") from None
    except (requests.RequestException, ValueError) as error:
        if isinstance(error, AtsmError):
            raise
        late = isinstance(error, requests.Timeout) or "timed out" in str(error)
        cause = f"There was no answer for {timeout:g} s." if late else "The connection failed."
        raise DataError(cause) from None


class _Limited:
    """A file that takes no more than the limit, whatever length a server states."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.flush = stream, stream.flush

    def write(self, chunk: bytes) -> None:
        check_limit("file", self._stream.tell() + len(chunk))
        self._stream.write(chunk)


def _check_last_line(path: Path) -> None:
    """A server that states no length can stop in the middle of a number."""
    content = path.read_bytes()
    lines = content[-100_000:].split(b"\n")
    if len(lines) < 3 or not lines[-1].strip() or content.startswith(b"PK"):
        return
    if b"," in lines[-2] and lines[-1].count(b",") < lines[-2].count(b","):
        raise DataError("its last line is incomplete")


def _check_against_cache(file: Published, path: Path, new: pd.DataFrame, kept: list[Path]) -> None:
    """A history only grows."""
    if new.empty:
        raise DataError("It holds no values.")
    if not kept or kept[-1].stat().st_size <= path.stat().st_size:
        return
    if (last := _last_good(file, kept)) is None:
        return
    (had, ended), (has, ends) = ((x.count().sum(), x.index[-1]) for x in (last.values, new))
    if ends < ended or has < (1 - _MOST_WITHDRAWN) * had:
        raise DataError(
            f"It has {has:,} values to {ends:%Y-%m-%d}, and had {had:,} to {ended:%Y-%m-%d}. If "
            f"the publisher withdrew them, delete {kept[-1].parent}."
        )


@contextmanager
def _quiet(logger: logging.Logger) -> Iterator[None]:
    """Pooch advises pinning each file's hash, and these change daily."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
