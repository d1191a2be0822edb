"""A first look at an operator: how full its rows are, and so what recovery would cost."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Vector
from .accuracy import NOISIEST, code_for
from .assembly import SORTING_BYTES
from .bands import guess_offsets, period_of
from .prober import Prober
from .sketch import sketch_bytes

_LEAST_BUCKETS = 3  # with fewer, a hash parts fewer columns for each product
# The entries of a row that each bucket of the first two hashes is given. Peeling stalls at 1.54 with mirror
# images, and at about half of that without.
LOAD = {True: 1.4, False: 0.7}
_SPACING = 64  # of the columns in the wide sample, which then can count some hundreds of entries in a row
_MOST_SKEW = 4  # of the wide sample's estimate over the narrow one's. More is one nearly dense column.
_FEW_ROWS = 50  # cost no more than a search does anyway
_MOST_BANDS = 256  # more than any stencil has


class Look(NamedTuple):
    entries_per_row: float  # on average; infinite for a dense operator
    products: float  # that recovery would take after this look, roughly; infinite if it would give up
    memory: float  # its peak in bytes, roughly
    offsets: tuple[int, ...] = ()  # of the diagonals that seem to hold all entries, if that is cheaper


def take_look(prober: Prober, precision: float) -> Look:
    """Count the rows that two samples of columns reach.

    The narrow sample is the one to notice dense blocks, and the wide one a few heavy columns. If only one of
    them reaches every row, it has met a dense column.
    """
    (height, width), random = prober.shape, np.random.default_rng(0)
    counts = math.ceil(math.sqrt(width) / 4), math.ceil(width / _SPACING)
    samples = [random.choice(width, count, replace=False) for count in counts]

    def write(k: int, out: Vector) -> None:
        out[samples[k]] = random.uniform(0.75, 1.25, counts[k])

    reached = [np.flatnonzero(image) for image in prober.images(2, write)]
    estimates = [
        min(-math.log1p(-rows.size / height) * width / count, width)
        for count, rows in zip(counts, reached, strict=True)
        if rows.size < height
    ]
    entries = min(max(estimates), _MOST_SKEW * max(estimates[0], 1.0)) if estimates else math.inf
    look = priced(entries, prober, precision)
    if math.isfinite(look.products) and (dense := _dense_rows(prober, reached, counts[0])):
        return look._replace(products=look.products + dense)
    if math.isfinite(look.products) and reached[0].size <= _MOST_BANDS * counts[0]:
        offsets = guess_offsets(samples[0], reached[0], prober.symmetric)
        if period := period_of(offsets, look.products / 2):  # or a wrong guess would cost too much
            return Look(look.entries_per_row, period + 1, SORTING_BYTES * len(offsets) * width, offsets)
    return look


def _dense_rows(prober: Prober, reached: list[Any], count: int) -> int:
    """Those that every sample reaches, if they are most of the narrow one's. Each would take a product.

    Two samples may have met alike columns, such as two of one camera. A third tells.
    """
    (height, width), narrow, wide = prober.shape, *reached
    shared, chance = np.intersect1d(narrow, wide, assume_unique=True), wide.size / height
    if shared.size <= max(narrow.size * (1 + chance) / 2, _FEW_ROWS):
        return 0
    probe = np.zeros(width)
    probe[np.random.default_rng(1).choice(width, count, replace=False)] = 1.0
    always = int(np.count_nonzero(prober.image(probe)[shared]))
    return always if always > shared.size * (1 + narrow.size / height) / 2 else 0


def hash_sizes(entries: float, symmetric: bool) -> tuple[int, int, int]:
    """The buckets in the first two hashes, and the fewest in a later one.

    Two hashes leave the cliques of a mesh whose columns pair up in both. Fuller rows have larger cliques.
    """
    total = max(math.ceil(entries / LOAD[symmetric]), 2 * _LEAST_BUCKETS)
    return total - total // 2, total // 2, max(math.ceil(math.sqrt(entries)), _LEAST_BUCKETS)


def priced(entries: float, prober: Prober, precision: float) -> Look:
    """For a search. Columns are read one by one where that is no dearer, so a tiny operator may be dense."""
    height, width = prober.shape
    digits = code_for(width, precision)[0]
    first, second, later = hash_sizes(0.0 if math.isinf(entries) else entries, prober.symmetric)
    # Mirror images shorten the search for the last entries. Two products measure the noise and check.
    hashes = min(later - 2, 3) if prober.symmetric else 5
    products = (first + second + hashes * later) * (digits + 1) + 2
    if precision > NOISIEST or (math.isinf(entries) and width >= products):
        return Look(entries, math.inf, math.inf)
    return Look(entries, min(products, width + 1), sketch_bytes(height, min(first + second, width), digits))
