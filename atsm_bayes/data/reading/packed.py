"""Compressed bytes, unpacked within the limit on their size."""

import bz2
import gzip
import io
import lzma
import zlib
from typing import Any

from atsm_bayes.support.limits import check_limit

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_PIECE = 2**24


def opened(content: bytes) -> Any:
    """A stream of the bytes, unpacked if they are gzip, bzip2 or xz."""
    stream = io.BytesIO(content)
    return next((how(stream) for mark, how in _OPENERS.items() if content.startswith(mark)), stream)


def unpacked(content: bytes) -> bytes:
    """All that `opened` gives. It is measured before any of it is kept."""
    stream, size = opened(content), 0
    while piece := stream.read(_PIECE):
        check_limit("unpacked", size := size + len(piece))
    return opened(content).read()


def inflated_size(content: bytes, before: int = 0) -> int:
    """`before` plus the size of a zlib stream's content."""
    stream, size = zlib.decompressobj(), before
    while piece := stream.decompress(content, _PIECE):
        check_limit("unpacked", size := size + len(piece))
        content = stream.unconsumed_tail
    return size
