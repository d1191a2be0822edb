"""Reading text files as people save them."""

import bz2
import codecs
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"BZh"


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and 0 in head[:2]:  # UTF-16 without its mark
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Plain or bzip2, in any Unicode encoding, with any line ends.

    The numbers are ASCII, so a legacy code page can only garble prose, where it does no harm.
    """
    with bz2.open(path) if is_compressed(path) else path.open("rb") as binary:
        try:
            encoding = _encoding(binary.read(4))
            binary.seek(0)
            yield io.TextIOWrapper(binary, encoding, errors="replace")
        except (EOFError, OSError) as error:
            raise ValueError(
                f"{path} is cut short or damaged ({error}). Download or copy it again."
            ) from error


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
