"""Set-ups under limits of time and memory, and what they leave behind."""

import subprocess
import sys
import threading
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from helpers import quadratic
from numpy.testing import assert_allclose, assert_array_equal

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.grid import Grid
from itrace_sparse.linalg import threads
from itrace_sparse.linalg.threads import Team
from itrace_sparse.preconditioners import multigrid
from itrace_sparse.preconditioners.amg import Hierarchy


def random_truss(nodes, degree, block):
    """Bars between random nodes. With one unknown a node it is a graph's Laplacian."""
    rng = np.random.default_rng(0)
    ends = rng.integers(nodes, size=(nodes * degree // 2, 2))
    along = rng.normal(size=(len(ends), block)) if block > 1 else np.ones((len(ends), 1))
    columns = (block * ends[:, :, np.newaxis] + np.arange(block)).ravel()
    starts = 2 * block * np.arange(len(ends) + 1)
    strains = scipy.sparse.csr_array((np.c_[along, -along].ravel(), columns, starts))
    return scipy.sparse.csr_array(strains.T @ strains + 1e-4 * scipy.sparse.eye_array(strains.shape[1]))


@pytest.mark.parametrize("ending", ["max_time", "Ctrl-C"])
@pytest.mark.parametrize("name", ["poisson", "cantilever"])
def test_multigrid_stops_between_its_pieces_and_can_be_used_again(name, ending, monkeypatch):
    case, kept = itrace_problems.load(name, 50), its.AMG()
    expected = its.solve(case, preconditioner="amg", threads=1).x
    for pieces in range(0, 100, 3):
        left = iter(range(pieces))

        def clock(left=left):
            if next(left, None) is not None:
                return 0.0
            if ending == "Ctrl-C":
                raise KeyboardInterrupt
            return np.inf

        with monkeypatch.context() as patch:
            patch.setattr(threads, "time", SimpleNamespace(perf_counter=clock))
            try:
                result = its.solve(case, preconditioner=kept, max_time=1e6, threads=1)
            except KeyboardInterrupt:
                continue
        if result.status != its.Status.MAX_TIME:
            break
    assert result.success and pieces > 6
    assert_array_equal(result.x, expected)


@pytest.mark.parametrize(("nodes", "block"), [(30_000, 1), (12_000, 2)])
def test_multigrid_does_not_fill_in_on_a_random_graph(nodes, block):
    matrix = random_truss(nodes, 8, block)
    truth = np.cos(np.arange(matrix.shape[0]))
    one, two = (
        its.solve(quadratic(matrix, -matrix @ truth), preconditioner="amg", rtol=1e-10, threads=count)
        for count in (1, 2)
    )
    assert_allclose(one.x, truth, atol=1e-4)
    assert_array_equal(one.x, two.x)
    tracemalloc.start()
    Hierarchy(matrix, Team(1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * 12 * matrix.nnz


def test_a_hierarchy_too_large_for_memory(monkeypatch):
    monkeypatch.setattr(multigrid, "Hierarchy", lambda *_, **__: np.empty(2**58))
    with pytest.raises(MemoryError, match=r"400 rows and 1,920 entries.*'jacobi'"):
        its.solve(quadratic(Grid(20).stiffness, np.ones(400)), preconditioner="amg")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_limit_on_addresses_counts_those_in_use():
    script = """
import resource
import numpy as np
from itrace_sparse.linalg.cholesky.memory import available_memory
resource.setrlimit(resource.RLIMIT_AS, (2**33, resource.getrlimit(resource.RLIMIT_AS)[1]))
held = np.empty(2**29)
np.empty(int(0.99 * available_memory()), np.int8)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_fit_hands_multigrid_its_coordinates_and_keeps_the_hierarchy(monkeypatch):
    beam, builds = itrace_problems.load("cantilever", 30), []
    root = scipy.sparse.csr_array(np.linalg.cholesky(beam.hess(beam.x0).toarray()).T)
    monkeypatch.setattr(multigrid, "Hierarchy", lambda *a, **k: builds.append(k) or Hierarchy(*a, **k))
    kept, counts = its.AMG(coordinates=beam.coordinates), []
    for truth in (1e-3, 2e-3):
        fit = its.least_squares(
            lambda x, truth=truth: root @ (x - truth), beam.x0, lambda x: root, preconditioner=kept
        )
        assert_allclose(fit.x, truth, rtol=1e-4)
        counts.append(len(builds))
    assert counts == [1, 1]
    assert (builds[0]["block_size"], builds[0]["modes"].shape[1]) == (2, 3)


@pytest.mark.parametrize("started", [False, True])
def test_ctrl_c_while_a_thread_starts_leaves_none_behind(started, monkeypatch):
    before, team, start = set(threading.enumerate()), Team(2), threading.Thread.start

    def interrupted(thread):
        if started:
            start(thread)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threading.Thread, "start", interrupted)
        team.share(lambda seat, job: True, range(4))
    assert set(threading.enumerate()) <= before
    assert team.share(lambda seat, job: True, range(4))
    team.close()
