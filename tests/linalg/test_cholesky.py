"""The sparse Cholesky factor, its pivots and its selected inverse, against dense algebra."""

import ctypes
import itertools
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from itrace_sparse.linalg.cholesky import (
    SparseCholesky,
    cholesky,
    dgemm,
    dissection,
    kernels,
    minimum_degree,
    schedule,
)
from itrace_sparse.linalg.cholesky.factor import ordered
from itrace_sparse.linalg.cholesky.fronts import Fronts
from itrace_sparse.linalg.cholesky.pattern import upper_triangle
from itrace_sparse.linalg.jit import compiling_at_once
from itrace_sparse.linalg.threads import Team
from itrace_sparse.status import Stop


@pytest.fixture(autouse=True)
def compiled():
    with compiling_at_once():
        yield


def lattice(*sides):
    index = np.arange(np.prod(sides)).reshape(sides)
    along = (np.moveaxis(index, axis, 0) for axis in range(len(sides)))
    return index.size, np.vstack([np.c_[layers[:-1].ravel(), layers[1:].ravel()] for layers in along])


def hubs(size, count):
    return size, np.c_[np.tile(np.arange(count), size), np.repeat(np.arange(size), count)]


def forest(size, rng):
    children = np.flatnonzero(rng.random(size) < 0.8)
    return size, np.c_[children, rng.integers(children + 1)]


GRAPHS = {
    "one node": lambda rng: (1, np.zeros((0, 2), int)),
    "no edges": lambda rng: (30, np.zeros((0, 2), int)),
    "chain": lambda rng: lattice(int(rng.integers(2, 200))),
    "plane": lambda rng: lattice(*rng.integers(2, 15, 2)),
    "solid": lambda rng: lattice(*rng.integers(2, 7, 3)),
    "forest": lambda rng: forest(150, rng),
    "hubs": lambda rng: hubs(200, int(rng.integers(1, 4))),
    "clique": lambda rng: hubs(*[int(rng.integers(2, 130))] * 2),
    "random": lambda rng: (150, rng.integers(150, size=(rng.integers(50, 1500), 2))),
}


def definite(graph, rng, block=1, shuffle=True):
    """Dominant on its diagonal, with some entries of its blocks missing."""
    size, edges = graph
    edges = rng.permutation(size)[edges] if shuffle else edges
    links = scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (size, size))
    matrix = scipy.sparse.csr_array(scipy.sparse.kron(links, np.ones((block, block))))
    matrix.data = rng.normal(size=matrix.nnz) * (block == 1 or rng.random(matrix.nnz) < 0.9)
    matrix = matrix + matrix.T
    return scipy.sparse.csr_array(matrix + scipy.sparse.diags_array(abs(matrix).sum(axis=1) + 0.1))


def log_determinant(factor):
    return float(np.log(factor.pivots()).sum())


def check(matrix, rng, block=1):
    factor, dense = cholesky(matrix, block), matrix.toarray()
    exact, rhs = np.linalg.inv(dense), rng.normal(size=(len(dense), rng.choice([1, 3, 200])))
    assert_allclose(factor.solve(rhs[:, 0]), exact @ rhs[:, 0], atol=1e-11)
    assert_allclose(factor.solve(rhs), exact @ rhs, atol=1e-11)
    assert log_determinant(factor) == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12, abs=1e-11)
    inverse, anywhere = factor.selected_inverse(), rng.integers(len(dense), size=(2, 70))
    assert_allclose(inverse.entries(*anywhere), exact[tuple(anywhere)], atol=1e-12)
    inverse._solve = None  # the rest must need none
    assert_allclose(inverse.entries(*dense.nonzero()), exact[dense.nonzero()], atol=1e-12)
    assert_allclose(inverse.diagonal(), exact.diagonal(), atol=1e-12)
    nodes = np.arange(len(dense)).reshape(-1, block)
    assert_allclose(inverse.blocks(nodes), exact[nodes[:, :, None], nodes[:, None]], atol=1e-12)
    return factor


@pytest.mark.parametrize("small", [0, 10**9], ids=["our product", "BLAS"])
@pytest.mark.parametrize("block", [1, 2, 3])
@pytest.mark.parametrize("graph", GRAPHS)
def test_awkward_patterns(graph, block, small, monkeypatch):
    monkeypatch.setattr("itrace_sparse.linalg.cholesky.factor._INTERPRETED", small)
    for seed in range(4):
        rng = np.random.default_rng([seed, block])
        check(definite(GRAPHS[graph](rng), rng, block), rng, block)


def test_fronts_cut_into_jobs(monkeypatch):
    monkeypatch.setattr(schedule, "_LEAST_JOB", 1e3)
    rng = np.random.default_rng(0)
    cliques = [np.r_[0:70, first : first + 80] for first in (70, 150)]
    edges = np.vstack([np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2) for nodes in cliques])
    graph = (330, np.vstack([edges, lattice(330)[1]]))
    assert len(check(definite(graph, rng, 3), rng, 3)._schedule._large) > 0


def test_an_ordering_that_runs_out_of_room_goes_on_alike(monkeypatch):
    upper = upper_triangle(definite(lattice(12, 12, 12), np.random.default_rng(0)))
    roomy = ordered(upper, 1, Team(1))
    compactions, compact = [], minimum_degree._compact
    monkeypatch.setattr(minimum_degree, "_compact", lambda *a: compactions.append(1) or compact(*a))
    monkeypatch.setattr(minimum_degree, "_ROOM", 1)
    assert_array_equal(ordered(upper, 1, Team(1)).order, roomy.order)
    assert compactions


@pytest.mark.parametrize("form", "NT")
def test_the_product_of_tiles_at_every_edge(form):
    rng = np.random.default_rng(0)
    for m, n, k, beta in itertools.product(range(1, 51), range(1, 18), (0, 3), (0.0, 1.0)):
        a, b, c = rng.normal(size=(3, 52, 52))  # dgemm sees their transposes
        c[:n, :m] = c[:n, :m] if beta else np.nan
        expected, right = c.copy(), b[:k, :n].T if form == "T" else b[:n, :k]
        expected[:n, :m] = np.nan_to_num(c[:n, :m]) - right @ a[:k, :m]
        operands = (a.ctypes.data, 52, b.ctypes.data, 52, beta, c.ctypes.data, 52)
        kernels._call(dgemm.fastest(), ord("N"), ord(form), m, n, k, -1.0, *operands)
        assert np.abs(c - expected).max() < 1e-13


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_a_blas_with_integers_of_either_width(integer, monkeypatch):
    def product(_, form, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        m, n, k, lda, ldb, ldc = (integer.from_address(at).value for at in (m, n, k, lda, ldb, ldc))
        sizes.extend((m, n, k, lda, ldb, ldc))
        if 0 <= min(sizes) <= max(sizes) <= 200:
            alpha, beta = (ctypes.c_double.from_address(at).value for at in (alpha, beta))
            form = ctypes.c_char.from_address(form).value[0]
            call(blas, ord("N"), form, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)

    sizes, call, blas, callback = [], kernels._call, dgemm.FROM_BLAS, kernels._PROTOTYPE(product)
    monkeypatch.setattr(dgemm, "FROM_BLAS", ctypes.cast(callback, ctypes.c_void_p).value)
    matrix = definite(lattice(7, 7), np.random.default_rng(0))
    assert_allclose(cholesky(matrix).solve(np.eye(49)), np.linalg.inv(matrix.toarray()), atol=1e-12)
    assert sizes


def test_duplicates_unsorted_rows_and_wide_indices():
    rng = np.random.default_rng(0)
    half = definite(lattice(9, 9), rng) / 2
    twice = scipy.sparse.hstack([half, half], format="csr")
    matrix = scipy.sparse.csr_array((twice.data, twice.indices % 81, twice.indptr), half.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    check(matrix, rng)
    assert matrix.nnz == twice.nnz


def test_half_a_solve_is_a_root_of_the_inverse():
    matrix = definite(lattice(7, 9), np.random.default_rng(0))
    root = (factor := cholesky(matrix)).solve(np.eye(63), half=True)
    assert_allclose(root @ root.T, np.linalg.inv(matrix.toarray()), atol=1e-13)
    assert_allclose(factor.solve(np.eye(63)[5], half=True), root[:, 5], atol=1e-14)


def test_no_rows_at_all():
    factor = cholesky(scipy.sparse.csr_array((0, 0)))
    assert factor.solve(np.zeros(0)).size == factor.selected_inverse().diagonal().size == 0
    assert log_determinant(factor) == 0


@pytest.mark.parametrize("flaw", ["empty row", "singular", "indefinite", "nan", "inf"])
def test_what_is_not_definite_is_refused_or_shifted(flaw):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        dense, at = definite(lattice(8, 9), rng).toarray(), rng.integers(72)
        if flaw == "empty row":
            dense[at] = dense[:, at] = 0
        elif flaw == "singular":
            dense = np.diag(abs(dense).sum(axis=1)) - abs(dense)
        elif flaw == "indefinite":
            dense -= 1.01 * np.linalg.eigvalsh(dense)[0] * np.eye(72)
        else:
            dense[at, at] = float(flaw)
        with pytest.raises(np.linalg.LinAlgError):
            cholesky(dense)
        if np.isfinite(dense).all():
            shifted, inverse = SparseCholesky(), np.empty((72, 72))
            shifted.analyse(scipy.sparse.csr_array(dense), lambda _: 1)
            shifted.factor()
            for unit, row in zip(np.eye(72), inverse, strict=True):
                shifted.solve(unit, row)
            assert np.linalg.eigvalsh(inverse)[0] > 0


def test_the_counted_borders_are_the_factors():
    matrix = definite(lattice(20, 20), np.random.default_rng(0))
    fronts = cholesky(matrix).fronts
    root = np.linalg.cholesky(matrix.toarray()[np.ix_(fronts.order, fronts.order)])
    assert_array_equal(np.count_nonzero(root, axis=0)[fronts.panels.firsts[1:] - 1] - 1, fronts.borders)
    assert np.count_nonzero(root) < 4000  # by rows it would be 8,000


@pytest.mark.parametrize("hub", [0, 19_999])
def test_a_hub_goes_last_and_is_never_visited(hub, monkeypatch):
    size, chain = lattice(20_000)
    edges = np.vstack([chain, np.c_[np.full(size, hub), np.arange(size)]])
    pieces, team = [], Team(1)
    monkeypatch.setattr(team, "check_clock", lambda: pieces.append(1))
    tree = ordered(upper_triangle(definite((size, edges), np.random.default_rng(0), shuffle=False)), 1, team)
    assert (tree.order[-1], len(pieces)) == (hub, 1)
    assert tree.entries < 20 * size  # with the zeros that merged fronts store


def test_many_dense_rows_do_not_keep_all_updates_at_once():
    rng = np.random.default_rng(0)
    matrix = definite(hubs(12_000, 40), rng)
    factor = cholesky(matrix)
    assert (factor.fronts.widths == 0).any()
    assert factor._room.size < 4 * factor.entries.size
    assert_allclose(matrix @ factor.solve(np.ones((12_000, 2))), 1)
    assert_allclose(factor.selected_inverse().diagonal()[:5], factor.solve(np.eye(12_000, 5)).diagonal())


def test_offsets_beyond_32_bits():
    rng = np.random.default_rng(0)
    upper = upper_triangle(scipy.sparse.eye_array(400_000, format="csr"))
    graph = ordered(upper_triangle(definite(lattice(20), rng)), 1, Team(1))
    tree = type(graph)(graph.graph, graph.order, 20_000)
    fronts = Fronts(tree, upper)
    assert fronts.panels.offsets[-1] == tree.entries > 2**33
    assert schedule.Schedule(fronts).room(1) > 2**27


def test_the_same_bits_on_any_number_of_threads():
    matrix = definite(lattice(14, 14, 14), np.random.default_rng(0), 2)
    one, *others = (cholesky(matrix, 2, Team(threads)) for threads in (1, 2, 5))
    assert len(one._schedule.subtrees) > 5 and one._schedule._large
    for other in others:
        assert_array_equal(other.solve(np.ones(one.size)), one.solve(np.ones(one.size)))


def test_the_same_bits_on_any_number_of_blas_threads():
    command = [sys.executable, __file__]
    digests = {
        subprocess.run(
            command, env=os.environ | {"OPENBLAS_NUM_THREADS": n}, check=True, capture_output=True
        ).stdout
        for n in "12"
    }
    assert len(digests) == 1


def test_dissection_is_taken_where_it_is_installed_and_cheaper(monkeypatch):
    pytest.importorskip("pymetis")
    monkeypatch.setattr(dissection, "_WORK_PER_ENTRY", 0)
    matrix = definite(lattice(16, 16, 16), np.random.default_rng(0))
    factor = cholesky(matrix)
    assert_allclose(matrix @ factor.solve(np.ones(4096)), 1)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert factor.factor_work < cholesky(matrix).factor_work


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_between_any_two_pieces_leaves_it_usable(threads, monkeypatch):
    rng = np.random.default_rng(0)
    earlier, matrix = (
        definite(lattice(3600), rng, shuffle=False),
        definite(lattice(60, 60), rng, shuffle=False),
    )
    for pieces in range(100):
        kept, left = SparseCholesky(Team(threads)), iter(range(pieces))
        kept.analyse(earlier, lambda _: 1)
        kept.factor()

        def count_down(left=left):
            if next(left, None) is None:
                raise KeyboardInterrupt if threading.current_thread() is threading.main_thread() else EOFError

        try:
            with monkeypatch.context() as patch:
                patch.setattr(kept.team, "check_clock", count_down)
                kept.analyse(matrix, lambda _: 1)
                kept.factor()
            break
        except (KeyboardInterrupt, EOFError):
            kept.analyse(matrix, lambda _: 1)
            kept.factor()
            kept.solve(matrix @ np.ones(3600), solution := np.empty(3600))
            assert_allclose(solution, 1)
    assert 4 < pieces < 99


def test_a_deadline_ends_it_before_any_arithmetic(monkeypatch):
    monkeypatch.setattr(kernels, "factor_fronts", None)
    team = Team(1)
    team.deadline = 0.0
    with pytest.raises(Stop):
        cholesky(definite(lattice(9, 9), np.random.default_rng(0)), team=team)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_while_another_thread_factors(monkeypatch):
    matrix = definite(lattice(30, 30), np.random.default_rng(0))
    expected, inside, forked = log_determinant(cholesky(matrix)), threading.Event(), threading.Event()
    factor_fronts = kernels.factor_fronts

    def pausing(*arguments):
        if not inside.is_set():
            inside.set()
            forked.wait()
        return factor_fronts(*arguments)

    monkeypatch.setattr(kernels, "factor_fronts", pausing)
    (thread := threading.Thread(target=cholesky, args=(matrix,))).start()
    inside.wait()
    if (child := os.fork()) == 0:
        try:
            signal.alarm(60)
            os._exit(log_determinant(cholesky(matrix)) != expected)
        finally:
            os._exit(2)
    forked.set()
    thread.join()
    assert os.waitpid(child, 0)[1] == 0


if __name__ == "__main__":
    dgemm.fastest = lambda: dgemm.FROM_BLAS
    solid = cholesky(definite(lattice(12, 12, 12), np.random.default_rng(0), 3), 3)
    print(
        solid.solve(np.ones((solid.size, 60))).tobytes().hex(), solid.selected_inverse().diagonal().tolist()
    )
