"""Reading text files as people save them."""

import codecs
import io
import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from .packing import COMPRESSIONS, unpacked

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNREAD = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z"}
_NUMBER = re.compile(r"[^.eEdD]*(?:\.(\d*))?(?:[eEdD][-+−]?(\d*))?")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and 0 in head[:2]:  # UTF-16 without its mark
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _head(file: IO[bytes]) -> bytes:
    head = file.read(8)
    file.seek(0)
    return head


def _refuse_archive(file: IO[bytes], path: Path) -> None:
    """Look at what is left once any compression is undone."""
    head = file.read(512)
    file.seek(0)
    for mark, name in _UNREAD.items():
        if head.startswith(mark):
            raise ValueError(f"{path} is packed with {name}. Unpack it, or use gzip, bzip2 or xz.")
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        raise ValueError(f"{path} is a tar archive. Unpack it, and give a file from it.")
    if head.startswith(tuple(COMPRESSIONS)):
        raise ValueError(f"{path} is compressed twice. Unpack it once.")


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """A seekable stream of a file or a pipe: plain or compressed, in any Unicode encoding and line ends.

    The numbers are ASCII, so a legacy code page can only garble prose, where it does no harm.
    """
    with ExitStack() as stack:
        binary: IO[bytes] = stack.enter_context(path.open("rb"))
        if not binary.seekable():
            pipe, binary = binary, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, binary)
            binary.seek(0)
        head = _head(binary)
        for mark, name in COMPRESSIONS.items():
            if head.startswith(mark):
                binary = stack.enter_context(unpacked(binary, name, path))
        _refuse_archive(binary, path)
        yield stack.enter_context(io.TextIOWrapper(binary, _encoding(_head(binary)), errors="replace"))


def check_last_number(ending: str, peers: list[str], path: Path, line: int) -> None:
    """Notice a cut in a file's last number: nothing follows it, and it is shorter than its peers' format.

    `ending` is the file's last line, and `peers` are the numbers above that one.
    """
    if len(peers) < 2 or not (words := words_of(ending)) or not ending.endswith(words[-1]):
        return
    matches = [_NUMBER.match(word) for word in (words[-1], *peers)]
    decimals, exponents = ([len(match[k] or "") for match in matches if match] for k in (1, 2))
    problem = (
        f"the file seems cut short inside its last number, {words[-1]!r}, which follows {peers[-1]!r}. "
        "Download or copy it again. If the number is whole, end its line."
    )
    if exponents[0] < min(exponents[1:]):
        raise fault(path, line, problem)
    digits = [sum(map(str.isdecimal, word)) for word in (words[-1], *peers)]
    # Only a warning, since a person might type that.
    if not exponents[0] and any(own < min(rest) == max(rest) for own, *rest in (decimals, digits)):
        warnings.warn(str(fault(path, line, problem)), stacklevel=3)


def words_of(text: str) -> list[str]:
    """Split at any white space, and drop the end-of-file character that DOS tools add."""
    return text.replace("\x1a", " ").split()


def fault(path: Path, line: int, problem: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {problem}")


def number(word: str, path: Path, line: int) -> float:
    try:
        value = math.nan if "_" in word else float(word.replace("D", "E").replace("d", "e").replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        remedy = " Use a decimal point, and spaces between numbers." if "," in word or ";" in word else ""
        raise fault(path, line, f"{word[:40]!r} is not a finite number.{remedy}")
    return value
