"""For checks that all ranks run together. Import it first: mpi4py must load the MPI library."""

import numpy as np
import pytest
from mpi4py import MPI

comm = MPI.COMM_WORLD
is_last = comm.rank == comm.size - 1

on_one_rank = pytest.mark.skipif(comm.size > 1, reason="the ranks make no difference")
on_several_ranks = pytest.mark.skipif(comm.size == 1, reason="needs several ranks")


def own_rows(size, empty_rank=None):
    """Uneven slices."""
    shares = np.array([(2 + rank % 2 / 4) * (rank != empty_rank) for rank in range(comm.size)])
    ends = np.append(0, np.round(size * shares.cumsum() / shares.sum())).astype(int)
    return slice(ends[comm.rank], ends[comm.rank + 1])


def whole(part):
    return np.concatenate(comm.allgather(part))


def failing(function, call, error):
    """The last rank raises on that call, after the function's own communication."""
    calls = 0

    def wrapped(*arguments, **keywords):
        nonlocal calls
        output, calls = function(*arguments, **keywords), calls + 1
        if calls == call and is_last:
            raise error
        return output

    return wrapped


def ends_everywhere():
    """What `failing(..., OSError("disk full"))` must lead to."""
    return pytest.raises(OSError if is_last else RuntimeError, match="disk full")
