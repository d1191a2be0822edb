"""The file format of "Bundle Adjustment in the Large" (Agarwal, Snavely, Seitz and Szeliski, 2010).

A header gives the numbers of cameras, points and observations. Each observation is a line with a camera,
a point and two image coordinates. Nine numbers for each camera and three for each point follow.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from itrace_sparse.arrays import Vector

from ..gallery.bundle import CAMERA_SIZE, POINT_SIZE, BundleAdjustment
from .text import check_last_number, fault, number, open_text, words_of

_BATCH_BYTES = 2**20
_PEERS = 60


def read_bal(path: str | os.PathLike[str]) -> BundleAdjustment:
    """Read a BAL file, plain or compressed. A fault raises ValueError and names its line.

    Returns
    -------
    problem
        With `residuals`, `jacobian` and `x0`, for `itrace_sparse.least_squares`. The unknowns are nine for
        each camera, then three for each point.
    """
    path = Path(path)
    with open_text(path) as file:
        line, (cameras, points, observations) = _read_header(file, path)
        promised = 4 * observations + CAMERA_SIZE * cameras + POINT_SIZE * points
        numbers, ending, last_line = _read_numbers(file, path, line, promised)
        table = numbers[: 4 * observations].reshape(-1, 4) if numbers.size == promised else None
        if table is None or not (_are_indices(table[:, 0], cameras) and _are_indices(table[:, 1], points)):
            raise _find_fault(file, path, cameras, points, observations, promised)
    peers = words_of("".join(ending))[-min(promised - table.size, _PEERS) : -1]
    check_last_number(ending[-1], peers, path, last_line)
    indices = table[:, :2].astype(np.int64)
    return BundleAdjustment(
        cameras, indices[:, 0], indices[:, 1], table[:, 2:].copy(), numbers[table.size :].copy()
    )


def _filled_lines(file: IO[str]) -> Iterator[tuple[int, list[str]]]:
    return ((line, words) for line, text in enumerate(file, start=1) if (words := words_of(text)))


def _read_header(file: IO[str], path: Path) -> tuple[int, list[int]]:
    line, words = next(_filled_lines(file), (1, []))
    if len(words) != 3 or not all(word.isdecimal() and len(word) < 19 and int(word) > 0 for word in words):
        found = " ".join(words)[:60]
        raise fault(
            path, line, f"expected the numbers of cameras, points and observations, but found {found!r}."
        )
    return line, [int(word) for word in words]


def _read_numbers(file: IO[str], path: Path, line: int, promised: int) -> tuple[Vector, list[str], int]:
    """The numbers, the last few lines, and the number of the last.

    Memory follows what the file holds, and reading stops soon after the promised numbers.
    """
    batches, count, ending = [np.empty(0)], 0, list[str]()
    while count <= promised and (lines := file.readlines(_BATCH_BYTES)):
        text = "".join(lines)
        try:
            batch = np.array(words_of(text), dtype=np.float64)
            clean = "_" not in text and np.isfinite(batch).all()
        except ValueError:
            clean = False
        if not clean:  # the slow way, which knows more spellings and names a fault's line
            numbered = enumerate(lines, start=line + 1)
            batch = np.array([number(word, path, n) for n, text in numbered for word in words_of(text)])
        batches.append(batch)
        line, count, ending = line + len(lines), count + batch.size, (ending + lines)[-_PEERS:]
    return np.concatenate(batches), ending, line


def _are_indices(values: Vector, count: int) -> bool:
    return bool(((values >= 0) & (values < count) & (values == np.floor(values))).all())


def _find_fault(
    file: IO[str], path: Path, cameras: int, points: int, observations: int, promised: int
) -> ValueError:
    file.seek(0)
    characters = sum(map(len, file))
    file.seek(0)
    lines = _filled_lines(file)
    line, count = next(lines)[0], 0
    if 2 * promised - 1 > characters:  # a number takes two at least
        return fault(path, line, f"the header promises {promised:,} numbers, more than the file can hold.")
    for line, words in lines:
        if count < 4 * observations:
            if len(words) != 4:
                position = f"observation {count // 4 + 1} of {observations}"
                return fault(path, line, f"{position} needs 4 numbers, but has {len(words)}.")
            for name, word, limit in (("camera", words[0], cameras), ("point", words[1], points)):
                if not _are_indices(np.array(number(word, path, line)), limit):
                    return fault(path, line, f"{name} {word} is not a whole number from 0 to {limit - 1}.")
        count += len(words)
        if count > promised:
            return fault(
                path, line, f"the file goes on past the {promised:,} numbers that its header promises."
            )
    return fault(
        path, line, f"the file ends after {count:,} of the {promised:,} numbers that its header promises."
    )
