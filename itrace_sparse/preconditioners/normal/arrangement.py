"""A Jacobian's entries as the kernels of an elimination want them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from . import layout_kernels as kernels


class Index(NamedTuple):
    """Items, each of which belongs to a kept block and to an owner, listed both ways."""

    block_starts: Any
    members: Any
    owners: Any
    owner_starts: Any
    blocks: Any


class Arrangement:
    """Rows are cut into cells, one for each kept block. A link joins an eliminated block to a kept one."""

    def __init__(
        self, columns: Any, own_columns: Any, rows: Any, row_starts: Any, places: Any, cells: Index,
        links: Index, cell_links: Any,
    ) -> None:  # fmt: skip
        self.columns, self.own_columns = columns, own_columns  # of the kept blocks, and of the eliminated
        self.rows, self.row_starts, self.places = rows, row_starts, places
        self.cells, self.links, self.cell_links = cells, links, cell_links

    @cached_property
    def assembly_work(self) -> float:
        width, own_width = self.columns.shape[1], self.own_columns.shape[1]
        by_rows, by_links = (
            np.square(np.diff(index.owner_starts), dtype=float).sum() for index in (self.cells, self.links)
        )
        return 0.3 * width * width * (by_rows + own_width * by_links) + 3 * self.places.size

    def couplings(self, most: float) -> Any:
        """The reduced matrix's blocks on and above the diagonal, or None if there are too many."""
        count = len(self.columns)
        starts, found = (
            np.empty(count + 1, np.int64),
            np.empty(min(count * (count + 1) // 2, 8 * count), np.int32),
        )
        for _ in range(2):  # the second time there is room
            needed = kernels.list_couplings(tuple(self.cells), tuple(self.links), starts, found)
            if needed > most:
                return None
            if needed <= found.size:
                break
            found = np.empty(needed, np.int32)
        starts = starts.astype(np.int32 if needed < 2**31 else np.int64)  # or scipy widens the columns too
        pattern = scipy.sparse.csr_array((np.ones(needed, bool), found[:needed], starts), (count, count))
        pattern.sort_indices()
        return pattern
