"""How unknowns group into nodes, and the motions of the nodes that cost no energy."""

import itertools
import numbers
from typing import Any

import numpy as np

_LARGEST_FOUND_BLOCK = 6
_SAMPLED_NODES = 64
_LONGEST_SAMPLED_ROW = 2000
# A sum below this share of its terms' sizes counts as zero.
_BALANCED = 1e-6


def find_block_size(matrix: Any) -> int:
    """The number of unknowns a node in a CSR matrix that interleaves them, judged from a sample of rows."""
    size = matrix.shape[0]
    for block in range(_LARGEST_FOUND_BLOCK, 1, -1):
        if size % block == 0 and size >= 8 * block and _has_blocks(matrix, block):
            return block
    return 1


def _has_blocks(matrix: Any, block: int) -> bool:
    """Whether the rows of a node reach the same nodes, which survives the loss of single entries."""
    nodes, golden = matrix.shape[0] // block, (5**0.5 - 1) / 2  # a stride that no grid shares
    sample = np.unique((np.arange(1, _SAMPLED_NODES + 1) * golden % 1 * nodes).astype(np.int64))
    rows = (block * sample[:, np.newaxis] + np.arange(block)).ravel()
    firsts = matrix.indptr[rows].astype(np.int64)
    lengths = matrix.indptr[rows + 1] - firsts
    lengths[lengths > min(_LONGEST_SAMPLED_ROW, 0.9 * matrix.shape[0])] = 0  # full rows fit any block size
    row = np.repeat(np.arange(rows.size), lengths)
    entries = np.arange(row.size) + (firsts - np.cumsum(lengths) + lengths)[row]
    columns, values = matrix.indices[entries].astype(np.int64), matrix.data[entries]
    free = np.bincount(row, values != 0, rows.size) > 1  # not a Dirichlet row
    row, columns, values = (array[free[row]] for array in (row, columns, values))
    free_rows = free.reshape(-1, block).sum(axis=1)

    reached = np.unique(row * nodes + columns // block)
    links, counts = np.unique(reached // nodes // block * nodes + reached % nodes, return_counts=True)
    uneven = np.bincount(links // nodes, counts != free_rows[links // nodes], sample.size) > 0
    judged = free_rows > 1
    if not judged.any() or uneven[judged].mean() > 0.3:
        return False

    # High-order scalar elements have groups of like rows too. But only a system balances each component.
    sums = np.bincount(row * block + columns % block, values, rows.size * block).reshape(-1, block)[free]
    zero = _BALANCED * np.bincount(row, np.abs(values), rows.size)[free]
    with np.errstate(invalid="ignore"):
        scalar = np.abs(sums.sum(axis=1)) <= zero
        sums[np.arange(len(sums)), np.flatnonzero(free) % block] = 0  # a mass matrix adds to these
        system = np.abs(sums).max(axis=1) <= zero
    if system.any() and system.sum() >= 0.5 * scalar.sum():
        return True
    return bool(not scalar.any() and row.size >= 0.9 * block * counts.sum() and uneven[judged].mean() < 0.05)


def couples_components(matrix: Any, block: int) -> bool:
    """Whether a sample of the entries links unlike components. If none does, each is a scalar problem."""
    sample = np.arange(0, matrix.nnz, matrix.nnz // 30_000 * 30 + 1, dtype=matrix.indptr.dtype)
    rows = np.searchsorted(matrix.indptr, sample, side="right") - 1
    return bool(matrix.data[sample][(rows - matrix.indices[sample]) % block != 0].any())


def rigid_body_modes(coordinates: Any) -> Any:
    """The translations and then the rotations, a column each."""
    nodes, dimension = coordinates.shape
    centred = coordinates - coordinates.mean(axis=0)
    centred /= np.abs(centred).max() or 1.0
    planes = list(itertools.combinations(range(dimension), 2))
    modes = np.zeros((nodes, dimension, dimension + len(planes)))
    modes[:, :, :dimension] = np.eye(dimension)
    for mode, (first, second) in enumerate(planes, dimension):
        modes[:, first, mode], modes[:, second, mode] = -centred[:, second], centred[:, first]
    return modes.reshape(nodes * dimension, -1)


def translations(size: int, block: int) -> Any:
    return np.tile(np.eye(block), (size // block, 1))


def near_null_space(size: int, coordinates: Any, modes: Any, block_size: Any) -> tuple[Any, int | None]:
    """Check a user's description of the unknowns, and return the modes and the block size, where known."""
    if block_size is not None:
        if isinstance(block_size, bool) or not isinstance(block_size, numbers.Integral):
            raise TypeError(f"block_size must be an integer, but is {block_size!r}.")
        block_size = int(block_size)
        if block_size < 1 or size % block_size:
            raise ValueError(
                f"block_size must be a positive divisor of {size} unknowns, but is {block_size}."
            )
    if coordinates is not None and modes is not None:
        raise ValueError("Give coordinates or modes, not both: coordinates only serve to make the modes.")
    if modes is not None:
        modes = _table(modes, "modes")
        if len(modes) != size or not 0 < modes.shape[1] <= size:
            raise ValueError(f"modes must have {size} rows and a column a mode, but has shape {modes.shape}.")
        if not modes.any(axis=0).all():
            raise ValueError("modes has a column of zeros.")
        return modes, block_size
    if coordinates is None:
        return None, block_size
    coordinates = _table(coordinates, "coordinates")
    nodes, dimension = coordinates.shape
    if not 1 <= dimension <= 3:
        hint = " Pass its transpose." if nodes <= 3 else ""
        raise ValueError(
            f"coordinates must have a row a node and 1 to 3 columns, but has shape {coordinates.shape}.{hint}"
        )
    if not nodes or size not in (nodes, nodes * dimension):
        raise ValueError(
            f"coordinates has {nodes} nodes in {dimension}-D, which does not fit {size} unknowns. Each node "
            "needs one unknown, or one an axis. Leave out the nodes that were eliminated, or pass modes."
        )
    if block_size not in (None, size // nodes):
        raise ValueError(
            f"block_size is {block_size}, but coordinates gives {size // nodes} unknowns a node."
        )
    return (np.ones((size, 1)) if size == nodes else rigid_body_modes(coordinates)), size // nodes


def _table(given: Any, name: str) -> Any:
    try:
        table = np.asarray(given)
    except ValueError as error:
        raise TypeError(f"{name} must be an array of real numbers, but its rows differ in length.") from error
    if table.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be a dense array of real numbers, but holds {table.dtype}.")
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} must be a 2-D array, but has shape {table.shape}.")
    if not np.isfinite(table).all():
        raise ValueError(f"{name} is not finite.")
    return np.ascontiguousarray(table[:, np.newaxis] if table.ndim == 1 else table, dtype=np.float64)
