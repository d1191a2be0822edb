"""Matrices are recovered from products, in few of them, or given up early."""

import functools
import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from helpers import laplacian
from scipy.sparse import csr_array, diags_array

import itrace_problems
from itrace_sparse.linalg.recovery import Recovered, look_at, recover_jacobian, recover_symmetric


class Counted:
    """Products with a matrix, or by a function of one probe."""

    def __init__(self, operator):
        self._apply = operator if callable(operator) else operator.__matmul__
        self.count = 0

    def __call__(self, probes):
        self.count += len(probes)
        return np.array([self._apply(probe) for probe in probes])


def single(matrix):
    rounded = matrix.astype(np.float32)
    return Counted(lambda probe: rounded @ probe.astype(np.float32))


def differenced(matrix, step):
    x = np.random.default_rng(3).normal(size=matrix.shape[1])

    def gradient(x):
        return matrix @ x + np.sin(x) * matrix.diagonal()

    base = gradient(x)
    exact = csr_array(matrix + diags_array(np.cos(x) * matrix.diagonal()))
    return Counted(lambda probe: (gradient(x + step * probe) - base) / step), exact


def shuffled(matrix):
    order = np.random.default_rng(1).permutation(matrix.shape[0])
    return csr_array(matrix[order][:, order])


def grid(side, periodic=False):
    line = laplacian(side).tolil()
    if periodic:
        line[0, -1] = line[-1, 0] = -1.0
    return csr_array(scipy.sparse.kronsum(line, line))


@functools.cache
def mesh(name="poisson", size=50):
    problem = itrace_problems.load(name, size)
    return shuffled(csr_array(problem.hess(problem.x0)))


def scattered(height, width, per_row):
    random = np.random.default_rng(0)
    places = np.arange(height).repeat(per_row), random.integers(width, size=height * per_row)
    return csr_array((random.normal(size=height * per_row), places), (height, width))


def rescaled(matrix):
    """With other values on the same pattern."""
    factors = diags_array(np.random.default_rng(2).uniform(1, 2, matrix.shape[0]))
    other = factors @ matrix @ factors
    return csr_array(other + other.T)


def worst_row(found, matrix):
    errors, sizes = (abs(m).max(axis=1).toarray().ravel() for m in (found.matrix - matrix, matrix))
    return (errors / np.where(sizes > 0, sizes, 1e-300)).max()


def same_bits(a, b):
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("indptr", "indices", "data"))


def assert_symmetric_csr(matrix):
    assert isinstance(matrix, csr_array)
    assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
    assert csr_array((matrix.data, matrix.indices, matrix.indptr)).has_canonical_format
    assert same_bits(matrix, matrix.T.tocsr())


def recovered(matrix, most, accuracy=1e-10):
    found = recover_symmetric(products := Counted(matrix), matrix.shape[0], most_products=300)
    assert_symmetric_csr(found.matrix)
    assert worst_row(found, matrix) <= accuracy
    assert found.error <= 10 * accuracy
    assert products.count <= most
    return found


@pytest.mark.parametrize(
    ("name", "size", "most"),
    [
        ("poisson", 50, 28),
        ("jumps", 50, 30),
        ("poisson-3d", 13, 46),
        ("cantilever", 70, 46),
        ("cantilever-3d", 22, 95),
    ],
)
def test_meshes_in_a_random_numbering(name, size, most):
    matrix = mesh(name, size)
    found = recovered(matrix, most, 1e-8)
    assert not ((found.matrix != 0) > (matrix != 0)).nnz
    assert found.unexplained == 0


def test_a_graph_that_is_no_mesh():
    half = scattered(3000, 3000, 3)
    recovered(csr_array(half + half.T), 30)


@pytest.mark.parametrize("side", [2, 6, 12])
def test_dense_diagonal_blocks(side):
    blocks = np.random.default_rng(0).normal(size=(1800 // side, side, side))
    recovered(csr_array(scipy.sparse.block_diag(blocks + blocks.transpose(0, 2, 1))), 20 + 6 * side)


def test_a_grid_is_guessed():
    recovered(grid(70), 10)
    recovered(csr_array(scipy.sparse.kron(grid(50), [[2.0, 1.0], [1.0, 3.0]])), 22)


@pytest.mark.parametrize("strays", [1, 25])
def test_a_wrong_guess_is_mended(strays):
    ends = np.random.default_rng(5).integers(4900, size=(2, strays))
    links = csr_array((np.ones(strays), tuple(ends)), (4900, 4900))
    matrix = csr_array(grid(70) + links + links.T)
    assert look_at(Counted(matrix), matrix.shape, symmetric=True).offsets
    assert recovered(matrix, 32).matrix.nnz == matrix.nnz


def test_a_periodic_grid():
    recovered(grid(70, periodic=True), 32)


@pytest.mark.parametrize("penalty", [1e6, 1e16, 1e30])
def test_penalties_hide_nothing_from_the_other_rows(penalty):
    held = np.random.default_rng(0).random(2500) < 0.1
    recovered(csr_array(mesh() + diags_array(penalty * held)), 40, 1e-8)


def test_variables_in_different_units():
    units = diags_array(10.0 ** np.random.default_rng(0).uniform(-2, 2, 2500))
    recovered(csr_array(units @ mesh() @ units), 45, 1e-7)


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_extreme_scales(scale):
    recovered(scale * mesh(), 28)


def test_zero_rows_keep_a_place_on_the_diagonal():
    free = diags_array(1.0 * (np.arange(2500) % 3 > 0))
    matrix = csr_array(free @ mesh() @ free)
    assert recovered(matrix, 24).matrix.nnz == (matrix != 0).nnz + 834
    assert not recovered(csr_array((500, 500)), 18).matrix.data.any()


@pytest.mark.parametrize("size", [1, 2, 5, 19, 40])
def test_tiny_operators(size):
    matrix = diags_array([np.ones(size - 1), np.arange(1.0, size + 1), np.ones(size - 1)], offsets=[-1, 0, 1])
    recovered(csr_array(matrix), min(size + 3, 26))


@pytest.mark.parametrize("count", [1, 5])
def test_dense_rows_and_columns(count):
    border = csr_array(np.random.default_rng(0).normal(size=(count, 2500)))
    matrix = csr_array(scipy.sparse.block_array([[mesh(), border.T], [border, np.ones((count, count))]]))
    found = recovered(shuffled(matrix), 32 + 8 * count, 1e-8)
    assert found.refresh_products() <= 9 + count


def with_dense_block(side):
    u = np.zeros(2500)
    u[:side] = np.random.default_rng(0).uniform(1, 2, side)
    return csr_array(mesh() + csr_array(u[:, None]) @ csr_array(u[None]))


def test_a_small_dense_block_is_read_and_a_large_one_given_up():
    recovered(with_dense_block(40), 90)
    assert recover_symmetric(products := Counted(with_dense_block(150)), 2500, most_products=150) is None
    assert products.count <= 70


def test_dense_and_low_rank_are_given_up_at_the_look():
    u = np.random.default_rng(0).normal(size=2500)
    for products in (Counted(lambda v: mesh() @ v + u * (u @ v)), Counted(lambda v: np.fft.fft(v).real)):
        assert recover_symmetric(products, 2500) is None
        assert products.count == 2
        assert look_at(products, (2500, 2500), symmetric=True).products == math.inf


def test_the_look_tells_the_price_and_is_not_repeated():
    matrix = mesh("poisson-3d", 13)
    look = look_at(products := Counted(matrix), matrix.shape, symmetric=True)
    assert products.count == 2
    assert look.entries_per_row == pytest.approx(matrix.nnz / matrix.shape[0], rel=0.25)
    found = recover_symmetric(products, matrix.shape[0], look=look)
    assert products.count - 2 == pytest.approx(look.products, rel=0.3)
    alone = Counted(matrix)
    assert same_bits(found.matrix, recover_symmetric(alone, matrix.shape[0]).matrix)
    assert alone.count == products.count


@pytest.mark.parametrize("stated", [1e-7, 1e-16])
def test_single_precision_even_unannounced(stated):
    found = recover_symmetric(products := single(mesh()), 2500, stated)
    assert_symmetric_csr(found.matrix)
    assert worst_row(found, mesh()) < 2e-4
    assert 1e-8 < found.precision < 1e-6
    assert products.count <= 50


@pytest.mark.parametrize(
    ("step", "accuracy", "most"), [(1e-8, 2e-4, 50), (1e-6, 2e-3, 70), (1e-10, 5e-3, 70)]
)
def test_differences_of_a_gradient(step, accuracy, most):
    products, matrix = differenced(mesh(), step)
    found = recover_symmetric(products, 2500, 1e-8)
    assert worst_row(found, matrix) < accuracy
    assert found.error < accuracy
    assert ((found.matrix != 0) > (matrix != 0)).nnz <= 4
    assert products.count <= most


def test_what_is_no_symmetric_matrix_is_given_up():
    random = np.random.default_rng(0)
    cases = [
        (lambda v: mesh() @ v * random.normal(1, 0.01, 2500), 8),
        (lambda v: np.abs(mesh() @ v), 8),
        (lambda v: np.full(2500, np.nan), 2),
        (lambda v: mesh() @ v + (np.inf if np.count_nonzero(v) > 100 else 0.0), 8),
        (scattered(2500, 2500, 4), 150),
    ]
    for operator, most in cases:
        assert recover_symmetric(products := Counted(operator), 2500, most_products=150) is None
        assert products.count <= most


def test_no_budget_is_overdrawn():
    outcomes = set()
    for most in range(0, 30):
        found = recover_symmetric(products := Counted(mesh()), 2500, most_products=most)
        assert products.count <= most
        outcomes.add(found is None)
    assert outcomes == {False, True}
    assert recover_symmetric(products := Counted(mesh()), 2500, most_bytes=1e5) is None
    assert products.count == 2


def test_the_memory_is_about_as_told():
    matrix = shuffled(grid(400))
    look = look_at(Counted(matrix), matrix.shape, symmetric=True)
    recover_symmetric(Counted(mesh()), 2500)
    tracemalloc.start()
    try:
        assert recover_symmetric(Counted(matrix), matrix.shape[0], most_bytes=1.2 * look.memory)
        assert tracemalloc.get_traced_memory()[1] <= 1.2 * look.memory
    finally:
        tracemalloc.stop()


def test_products_may_spoil_their_probes_and_reuse_their_output():
    output = np.empty((256, 2500))

    def products(probes):
        output[: len(probes)] = probes @ mesh()
        probes[:] = np.nan
        return output[: len(probes)]

    assert same_bits(recover_symmetric(products, 2500).matrix, recovered(mesh(), 28).matrix)


def test_faults_of_the_caller_are_raised():
    with pytest.raises(ZeroDivisionError):
        recover_symmetric(lambda probes: 1 // 0, 100)
    with pytest.raises(ValueError, match="shape"):
        recover_symmetric(lambda probes: probes.T, 100)
    with pytest.raises(TypeError, match="complex"):
        recover_symmetric(lambda probes: 1j * probes, 100)
    with pytest.raises(ValueError, match="precision"):
        recover_symmetric(lambda probes: probes, 100, math.nan)
    with pytest.raises(ValueError, match="a row and a column"):
        recover_symmetric(lambda probes: probes, 0)
    with pytest.raises(ValueError, match="square"):
        Recovered(scattered(3, 4, 1), symmetric=True)


@pytest.mark.parametrize(("name", "size", "most"), [("poisson", 50, 8), ("cantilever-3d", 22, 43)])
def test_a_refresh_costs_what_it_told(name, size, most):
    start, matrix = Recovered(mesh(name, size), symmetric=True), rescaled(mesh(name, size))
    price = start.refresh_products()
    found = start.refresh(products := Counted(matrix))
    assert products.count == price <= most
    assert_symmetric_csr(found.matrix)
    assert worst_row(found, matrix) < 1e-13
    assert start.refresh(products := Counted(matrix), most_products=price - 1) is None
    assert products.count == 0


def test_a_refresh_in_single_precision():
    found = Recovered(mesh(), symmetric=True).refresh(products := single(rescaled(mesh())), 1e-7)
    assert worst_row(found, rescaled(mesh())) < 1e-5
    assert products.count <= 8


@pytest.mark.parametrize(("lost", "most"), [(1, 20), (40, 32), (4000, 36)])
def test_the_pattern_grows_and_never_shrinks(lost, most):
    upper = scipy.sparse.triu(mesh(), 1).tocsr()
    upper.data[np.random.default_rng(0).choice(upper.nnz, lost, replace=False)] = 0.0
    start = recovered(csr_array(upper + upper.T + diags_array(mesh().diagonal())), 28)
    grown = start.refresh(products := Counted(mesh()))
    assert_symmetric_csr(grown.matrix)
    assert worst_row(grown, mesh()) < 1e-10
    assert grown.matrix.nnz == mesh().nnz
    assert products.count <= most
    assert grown.refresh(Counted(start.matrix)).matrix.nnz == mesh().nnz


def test_a_refresh_gives_up_on_what_has_become_dense():
    start = Recovered(mesh(), symmetric=True)
    assert start.refresh(products := Counted(lambda v: mesh() @ v + v.sum())) is None
    assert products.count == start.refresh_products() + 2


def test_unchanged_or_only_the_diagonal():
    start = recovered(csr_array(mesh() + diags_array(1e16 * (np.arange(2500) == 7))), 30)
    assert start.refresh_diagonal(products := Counted(start.matrix)).matrix is start.matrix
    assert products.count == 1
    matrix = csr_array(mesh() + diags_array(np.random.default_rng(0).normal(size=2500)))
    found = start.refresh_diagonal(products := Counted(matrix))
    assert worst_row(found, matrix) < 1e-10
    assert products.count == 2
    assert start.refresh_diagonal(products := Counted(rescaled(mesh()))) is None
    assert products.count == 2


def test_a_saved_matrix_goes_on_to_the_same_bits(tmp_path):
    kept = recovered(mesh(), 28).refresh(Counted(3 * mesh()))
    scipy.sparse.save_npz(tmp_path / "saved.npz", kept.matrix)
    saved = scipy.sparse.load_npz(tmp_path / "saved.npz")
    pattern = csr_array((np.zeros(saved.nnz), saved.indices.astype(np.int32), saved.indptr))
    links = scattered(2500, 2500, 1) * (np.arange(2500) < 30)
    for matrix in (rescaled(mesh()), csr_array(mesh() + links + links.T)):
        expected = kept.refresh(Counted(matrix)).matrix
        for start in (saved, pattern):
            assert same_bits(Recovered(start, symmetric=True).refresh(Counted(matrix)).matrix, expected)
    products = Counted(3 * mesh() + scipy.sparse.eye_array(2500))
    again = Recovered(saved, symmetric=True).refresh_diagonal(products)
    assert same_bits(again.matrix, kept.refresh_diagonal(products).matrix)


@pytest.mark.parametrize("shape", [(4000, 1500), (700, 3000), (1, 500), (500, 1)])
def test_a_jacobian(shape):
    matrix = scattered(*shape, 6)
    found = recover_jacobian(products := Counted(matrix), shape)
    assert worst_row(found, matrix) < 1e-10
    assert found.matrix.nnz == matrix.nnz
    assert products.count <= 70
    matrix.data **= 2
    assert found.refresh_diagonal(Counted(matrix)) is None
    price = found.refresh_products()
    assert worst_row(found.refresh(products := Counted(matrix)), matrix) == 0
    assert products.count == price


def test_a_banded_jacobian_is_guessed():
    matrix = csr_array(diags_array([1.0, -2.0, 3.0], offsets=[0, 1, 70], shape=(4000, 4070)))
    assert worst_row(recover_jacobian(products := Counted(matrix), matrix.shape), matrix) == 0
    assert products.count <= 8


def test_dense_rows_of_a_jacobian_need_its_transpose():
    matrix = csr_array(scipy.sparse.vstack([scattered(3000, 2000, 3), np.ones((2, 2000))]))
    assert recover_jacobian(products := Counted(matrix), matrix.shape, most_products=150) is None
    forward, back = Counted(matrix), Counted(matrix.T)
    found = recover_jacobian(forward, matrix.shape, transposed=back)
    assert worst_row(found, matrix) < 1e-10
    assert forward.count + back.count <= 55
    assert found.refresh_products() == math.inf
    assert found.refresh(products) is None
    forward, back = Counted(2 * matrix), Counted(2 * matrix.T)
    assert worst_row(found.refresh(forward, transposed=back), 2 * matrix) == 0
    assert forward.count + back.count == found.refresh_products(transposed=True) <= 14


@pytest.mark.parametrize("transposed", [False, True])
def test_a_jacobian_grows(transposed):
    matrix = scattered(3000, 2000, 5)
    start = matrix.copy()
    start.data[::1000] = 0.0
    start.eliminate_zeros()
    found = Recovered(start, symmetric=False).refresh(
        Counted(matrix), transposed=Counted(matrix.T) if transposed else None
    )
    assert worst_row(found, matrix) < 1e-10
    assert found.matrix.nnz == matrix.nnz
