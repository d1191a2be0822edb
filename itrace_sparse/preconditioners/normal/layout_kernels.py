"""Kernels that find how a Jacobian's pattern falls into blocks. A cell is one row's part of one block."""

from typing import Any

import numpy as np

from ...linalg.jit import jit_late


@jit_late
def fingerprint_columns(starts: Any, columns: Any, row_keys: Any, fingerprints: Any, lengths: Any) -> None:
    """Sum a random key for each row that a column appears in: equal patterns give equal sums."""
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1] if row_keys[i] else starts[i]):
            fingerprints[columns[k]] += row_keys[i]
            lengths[columns[k]] += 1


@jit_late
def find_inner_rows(starts: Any, columns: Any, rows: Any, fingerprints: Any, inner: Any) -> None:
    """Whether each of these rows lies within one block. A column with no fingerprint is a block by itself."""
    for i in rows:
        inner[i] = True
        for k in range(starts[i] + 1, starts[i + 1]):
            if not 0 < fingerprints[columns[k]] == fingerprints[columns[k - 1]]:
                inner[i] = False
                break


@jit_late
def list_cells(
    starts: Any, columns: Any, rows: Any, block_of: Any, cell_starts: Any, cell_blocks: Any
) -> int:
    """The blocks that each of these rows meets, without those numbered −1. Returns the number of cells."""
    seen, count = np.full(block_of.size + 1, -1), 0
    for place in range(rows.size):
        cell_starts[place] = count
        for k in range(starts[rows[place]], starts[rows[place] + 1]):
            block = block_of[columns[k]]
            if block >= 0 and seen[block] != place:
                seen[block], cell_blocks[count] = place, block
                count += 1
    cell_starts[rows.size] = count
    return count


@jit_late
def group(labels: Any, starts: Any, members: Any) -> None:
    """A counting sort. `starts` comes zeroed, with two entries more than there are labels."""
    for i in range(labels.size):
        starts[labels[i] + 2] += 1
    for label in range(2, starts.size):
        starts[label] += starts[label - 1]
    for i in range(labels.size):
        members[starts[labels[i] + 1]] = i
        starts[labels[i] + 1] += 1


@jit_late
def choose_independent(candidates: Any, starts: Any, rows: Any, owners: Any, chosen: Any) -> None:
    """Greedily choose blocks that share no row. `owners` comes as −1, and gets each row's chosen block."""
    for block in candidates:
        free = True
        for k in range(starts[block], starts[block + 1]):
            free &= owners[rows[k]] < 0
        chosen[block] = free
        for k in range(starts[block], starts[block + 1] if free else starts[block]):
            owners[rows[k]] = block


@jit_late
def list_links(
    row_starts: Any, cell_starts: Any, cell_blocks: Any, blocks: int, link_starts: Any, link_blocks: Any,
    cell_links: Any,
) -> int:  # fmt: skip
    """The kept blocks that each eliminated one meets, and each cell's link. Returns the number of links."""
    latest, count = np.full(blocks, -1), 0
    for own in range(link_starts.size - 1):
        link_starts[own] = first = count
        for cell in range(cell_starts[row_starts[own]], cell_starts[row_starts[own + 1]]):
            block = cell_blocks[cell]
            if latest[block] < first:
                latest[block], link_blocks[count] = count, block
                count += 1
            cell_links[cell] = latest[block]
    link_starts[link_starts.size - 1] = count
    return count


@jit_late
def place_entries(
    starts: Any, columns: Any, rows: Any, block_of: Any, slot_of: Any, cell_starts: Any, cell_blocks: Any,
    width: int, own_width: int, places: Any,
) -> None:  # fmt: skip
    """Where each entry goes in one array: all the cells, and then each row's part of its eliminated block."""
    cell_of = np.empty(block_of.size + 1, np.int64)
    for place in range(rows.size):
        for cell in range(cell_starts[place], cell_starts[place + 1]):
            cell_of[cell_blocks[cell]] = cell
        for k in range(starts[rows[place]], starts[rows[place] + 1]):
            block = block_of[columns[k]]
            first = cell_of[block] * width if block >= 0 else cell_blocks.size * width + place * own_width
            places[k] = first + slot_of[columns[k]]


@jit_late
def _meet(block: int, index: Any, seen: Any, found: Any, count: int) -> int:
    starts, members, owners, owner_starts, blocks = index
    for k in range(starts[block], starts[block + 1]):
        owner = owners[members[k]]
        for m in range(owner_starts[owner], owner_starts[owner + 1]):
            if blocks[m] > block and seen[blocks[m]] != block:
                seen[blocks[m]] = block
                if count < found.size:
                    found[count] = blocks[m]
                count += 1
    return count


@jit_late
def list_couplings(cells: Any, links: Any, starts: Any, found: Any) -> int:
    """The reduced matrix's upper blocks, as far as there is room. Returns their number."""
    seen, count = np.full(starts.size, -1), 0
    for block in range(starts.size - 1):
        starts[block] = count
        if count < found.size:
            found[count] = block
        count = _meet(block, links, seen, found, _meet(block, cells, seen, found, count + 1))
    starts[starts.size - 1] = count
    return count
