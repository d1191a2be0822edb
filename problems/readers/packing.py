"""Undoing compression, within limits."""

import importlib
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

# The modules are imported when needed, since Python can be built without them.
COMPRESSIONS = {b"BZh": "bz2", b"\x1f\x8b": "gzip", b"\xfd7zXZ": "lzma"}
_MOST_BYTES = 4 * 10**9
_MOST_RATIO = 100  # measurements shrink about fivefold, so this shows most oversized files at once
_HARMLESS_BYTES = 64 * 10**6  # whatever the ratio
_PIECE_BYTES = 2**20


@contextmanager
def unpacked(packed: IO[bytes], compression: str, path: Path) -> Iterator[IO[bytes]]:
    """A temporary copy. Parsing is far slower than unpacking, so the limits are checked before it starts."""
    with tempfile.SpooledTemporaryFile(_HARMLESS_BYTES) as copy:
        size = 0
        for piece in _pieces(packed, compression, path):
            size += len(piece)
            if size > _MOST_BYTES:
                raise _oversized(path, f"{_MOST_BYTES / 1e9:g} GB")
            if size > max(_HARMLESS_BYTES, _MOST_RATIO * packed.tell()):
                raise _oversized(
                    path, f"{_HARMLESS_BYTES / 1e6:g} MB and {_MOST_RATIO} times its packed size"
                )
            copy.write(piece)
        copy.seek(0)
        yield copy


def _pieces(packed: IO[bytes], compression: str, path: Path) -> Iterator[bytes]:
    module = importlib.import_module(compression)
    damage = (EOFError, OSError, zlib.error, getattr(module, "LZMAError", OSError))
    try:
        with module.open(packed) as file:
            while piece := file.read(_PIECE_BYTES):
                yield piece
    except damage as error:
        raise ValueError(f"{path} is cut short or damaged ({error}). Download or copy it again.") from error


def _oversized(path: Path, limit: str) -> ValueError:
    return ValueError(
        f"{path} unpacks to more than {limit}, the limit for a compressed file. "
        "If it is the right file, unpack it yourself: plain files have no limit."
    )
