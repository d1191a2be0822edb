"""What the pattern of a sparse Jacobian says about JᵀJ: its blocks, and which of them to eliminate.

Columns that appear in the same rows form a block. Blocks that share no row can be eliminated one by one, as
the points of a bundle adjustment are. The rest are kept, padded or cut to one width, in the reduced matrix.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ...linalg.sparse import Rows
from ...linalg.threads import Team
from ...objectives.jacobians import Pattern
from . import layout_kernels as kernels
from .arrangement import Arrangement, Index
from .schur import Elimination

_WIDEST, _WIDEST_ELIMINATED, _WIDEST_DIAGONAL = 16, 9, 32
_WORTH_ELIMINATING = 0.65  # of the columns
# JᵀJ may have this many entries for each one of J. The longest rows are left out to keep it so.
_MOST_FILL, _ALWAYS_AFFORDABLE = 40, 4_000_000
# Up to so many rows, so many times as long as the mean, are left out if that counts less work.
_MOST_LEFT_OUT, _LONGER = 400, 4
_LEAST_MEMORY = 2**30  # that a factor is taken to be allowed


def short_rows(pattern: Pattern) -> Any:
    """Each row that is left out changes JᵀJ by rank one, which costs the solver one step."""
    lengths = np.diff(pattern.indptr)
    if pattern.shape[1] ** 2 <= _ALWAYS_AFFORDABLE:
        return np.ones(lengths.size, bool)
    entries = np.cumsum(np.bincount(lengths) * np.arange(lengths.max() + 1.0) ** 2)
    allowed = max(_MOST_FILL * len(pattern.indices), _ALWAYS_AFFORDABLE)
    return lengths < np.searchsorted(entries, allowed, side="right")


def _fingerprints(pattern: Pattern, lengths: Any) -> tuple[Any, Any]:
    """Equal numbers for the columns of a block, and each column's count of rows that have a length.

    The usual rows make the blocks. A shorter one that lies within a block, as a prior does, leaves it whole.
    """
    rows, size = (pattern.indptr, pattern.indices), pattern.shape[1]
    keys = np.random.default_rng(0).integers(1, 2**63, size=lengths.size, dtype=np.uint64) * (lengths > 0)
    fingerprints, counts = np.zeros(size, np.uint64), np.zeros(size, np.int64)
    shorter = (lengths > 0) & (lengths < np.bincount(lengths, lengths).argmax())
    kernels.fingerprint_columns(*rows, keys * ~shorter, fingerprints, counts)
    if shorter.any():
        inner = np.zeros(lengths.size, bool)
        kernels.find_inner_rows(*rows, np.flatnonzero(shorter), fingerprints, inner)
        kernels.fingerprint_columns(*rows, keys * (shorter & ~inner), fingerprints, counts)
        kernels.fingerprint_columns(*rows, keys * inner, np.zeros(size, np.uint64), counts)
    return fingerprints, counts


def _grouped(labels: Any, count: int) -> tuple[Any, Any]:
    starts, members = np.zeros(count + 2, np.int64), np.empty(labels.size, np.int64)
    kernels.group(labels, starts, members)
    return starts[:-1], members


def _index(owner_starts: Any, blocks: Any, count: int) -> Index:
    owners = np.repeat(np.arange(owner_starts.size - 1), np.diff(owner_starts))
    return Index(*_grouped(blocks, count), owners, owner_starts, blocks)


def _cut(labels: Any, ranks: Any, width: int, wanted: Any) -> tuple[Any, Any]:
    """Cut the wanted columns into blocks of at most `width`: each one's block, and each block's columns."""
    columns = np.flatnonzero(wanted)
    keys = labels[columns] + ranks[columns] // width * labels.size
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    block_of, table = np.full(labels.size, -1), np.full((firsts.size, width), -1)
    block_of[columns] = np.argsort(np.argsort(firsts))[inverse]
    table[block_of[columns], ranks[columns] % width] = columns
    return block_of, table


class Layout:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        # Rows that are long beside the rest would tie every block to every other.
        short, lengths = short_rows(pattern), np.diff(pattern.indptr)
        if (long := lengths > max(10 * lengths.mean(), 100)).sum() <= 20:
            short &= ~long
        doubtful = short & (lengths > _LONGER * lengths.mean())
        if 0 < (count := int(doubtful.sum())) <= _MOST_LEFT_OUT:
            self._find_blocks(short & ~doubtful)
            if self.has_blocks:  # or else an analysis waits until it is needed
                without = self._step_work(1 + count)
                self._find_blocks(short)
                if self._step_work(1, without) <= without:
                    return
                short &= ~doubtful
        self._find_blocks(short)

    def _step_work(self, iterations: int, enough: float = math.inf) -> float:
        """Counting stops beyond `enough`, since a factor takes more work than it has bytes."""
        entries = len(self.pattern.indices)
        elimination = Elimination(self.arrange(), Team(1), min(_LEAST_MEMORY + 40 * entries, enough))
        return elimination.factor_work + iterations * (elimination.solve_work + 2 * entries)

    def _find_blocks(self, short: Any) -> None:
        self.short, size = short, self.pattern.shape[1]
        fingerprints, self._lengths = _fingerprints(self.pattern, np.diff(self.pattern.indptr) * short)
        order = np.argsort(fingerprints, kind="stable")
        ranked, places = fingerprints[order], np.arange(size)
        leads = np.append(True, ranked[1:] != ranked[:-1]) | (ranked == 0)
        leaders = np.maximum.accumulate(np.where(leads, places, 0))
        self._labels, self._ranks = np.empty((2, size), np.int64)  # a block is labelled by its first column
        self._labels[order], self._ranks[order] = order[leaders], places - leaders
        self._sizes = np.bincount(self._labels, minlength=size)
        self.only_long = self._lengths == 0
        self.has_blocks = bool(self._sizes[self._labels].mean() >= 1.5)

    @cached_property
    def blocks(self) -> tuple[Any, Rows]:
        """The first column of each block, and the pattern of the blocks along the diagonal of JᵀJ."""
        size = self._labels.size
        block_of, table = _cut(
            self._labels, self._ranks, min(self._sizes.max(), _WIDEST_DIAGONAL), np.ones(size, bool)
        )
        members = scipy.sparse.csr_array((np.ones(size), block_of, np.arange(size + 1)))
        blocks = scipy.sparse.csr_array(members @ members.T)
        blocks.sort_indices()
        return table[:, 0].copy(), Rows.of(blocks)

    def _usual_width(self, wanted: Any) -> int:
        widths = np.minimum(self._sizes[self._labels[wanted]], _WIDEST)
        return max(int(np.bincount(widths, self._lengths[wanted], 2).argmax()), 1)

    def _cells(self, rows: Any, block_of: Any) -> tuple[Any, Any]:
        starts, blocks = np.empty(rows.size + 1, np.int64), np.empty(len(self.pattern.indices), np.int64)
        count = kernels.list_cells(self.pattern.indptr, self.pattern.indices, rows, block_of, starts, blocks)
        return starts, blocks[:count].copy()

    def _independent(self, rows: Any) -> tuple[Any, Any]:
        """The columns to eliminate, and the label of each row's eliminated block or −1."""
        size = self._labels.size
        index = _index(*self._cells(rows, self._labels), size)
        candidates = np.flatnonzero((self._sizes > 0) & (self._sizes <= _WIDEST_ELIMINATED))
        candidates = candidates[np.argsort(self._lengths[candidates], kind="stable")]
        owners, chosen = np.full(rows.size, -1), np.zeros(size, bool)
        kernels.choose_independent(
            candidates, index.block_starts, index.owners[index.members], owners, chosen
        )
        eliminated = chosen[self._labels]
        worthwhile = eliminated.mean() >= _WORTH_ELIMINATING
        return (eliminated, owners) if worthwhile else (np.zeros(size, bool), np.full(rows.size, -1))

    def arrange(self) -> Arrangement:
        rows = np.flatnonzero(self.short)
        eliminated, owners = self._independent(rows)
        own_width = int(self._sizes[self._labels[eliminated]].max(initial=1))
        width = self._usual_width(~eliminated)
        own_of, own_columns = _cut(self._labels, self._ranks, own_width, eliminated)
        block_of, columns = _cut(self._labels, self._ranks, width, ~eliminated)
        # The rows of each eliminated block come together, and those of none come last.
        row_starts, order = _grouped(
            np.where(owners < 0, len(own_columns), own_of[owners]), len(own_columns) + 1
        )
        rows = rows[order]
        cell_starts, cell_blocks = self._cells(rows, block_of)
        link_starts = np.empty(len(own_columns) + 1, np.int64)
        link_blocks, cell_links = np.empty((2, cell_blocks.size), np.int64)
        count = kernels.list_links(
            row_starts, cell_starts, cell_blocks, len(columns), link_starts, link_blocks, cell_links
        )
        entries = cell_blocks.size * width + rows.size * own_width
        places = np.empty(len(self.pattern.indices), np.uint32 if entries < 2**32 else np.uint64)
        slot_of = self._ranks % np.where(eliminated, own_width, width)
        pattern = (self.pattern.indptr, self.pattern.indices)
        kernels.place_entries(
            *pattern, rows, block_of, slot_of, cell_starts, cell_blocks, width, own_width, places
        )
        cells, links = (
            _index(cell_starts, cell_blocks, len(columns)),
            _index(link_starts, link_blocks[:count].copy(), len(columns)),
        )
        return Arrangement(columns, own_columns, rows, row_starts, places, cells, links, cell_links)
