"""A guess that the entries lie on a few diagonals, as they do on a grid. It is far cheaper than a search."""

from typing import Any

import numpy as np

from .assembly import assemble, listed
from .prober import Prober

_WITNESSES = 32  # sampled columns that vote on the offsets. With under half as many, chance would win votes.
_QUORUM = 0.25  # a diagonal that couples two fields is filled in only some of the columns


def guess_offsets(columns: Any, reached: Any, symmetric: bool) -> tuple[int, ...]:
    """The values of row - column that account for all the rows which the columns reached, if any do."""
    if 2 * columns.size < _WITNESSES:
        return ()
    voters = columns[:_WITNESSES]
    offsets, votes = np.unique(np.subtract.outer(reached, voters), return_counts=True)
    offsets = offsets[votes >= _QUORUM * voters.size]
    if symmetric:
        offsets = np.union1d(offsets, -offsets)
    return tuple(offsets.tolist()) if np.isin(reached, np.add.outer(columns, offsets)).all() else ()


def period_of(offsets: tuple[int, ...], most: float) -> int | None:
    """The least spacing at which columns share no row, if it is at most `most`."""
    periods = range(len(offsets), int(most) + 1) if offsets else ()
    return next((p for p in periods if len({offset % p for offset in offsets}) == len(offsets)), None)


def read_bands(prober: Prober, offsets: tuple[int, ...], period: int) -> Any:
    height, width = prober.shape
    offsets = tuple(offset for offset in offsets if offset >= 0 or not prober.symmetric)
    bands = np.zeros((len(offsets), width))
    for phase, image in enumerate(prober.images(period, lambda k, out: out[k::period].fill(1.0))):
        for band, offset in zip(bands, offsets, strict=True):
            first, stop = max(0, -offset), min(width, height - offset)
            first += (phase - first) % period
            band[first:stop:period] = image[first + offset : stop + offset : period]
    lists = []
    for band, offset in zip(bands, offsets, strict=True):
        columns = np.flatnonzero(band)
        lists.append(listed(columns + offset, columns, band[columns]))
    del bands, band
    return assemble(lists, prober.shape, prober.symmetric)
