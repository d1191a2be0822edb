"""Multigrid on finite elements: systems, and scalar problems that need care."""

import functools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import quadratic
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

import itrace_sparse as its
from itrace_problems.gallery.grid import Grid
from itrace_sparse.linalg.threads import Team
from itrace_sparse.preconditioners.amg import Hierarchy, blocks, find_block_size, near_null_space
from itrace_sparse.preconditioners.amg.coarsening import narrow
from itrace_sparse.preconditioners.amg.rotations import recover_coordinates


@functools.cache
def mesh(*cells, jitter=0.3):
    """Points, simplices, volumes and the gradients of the linear shape functions."""
    points = np.indices(np.add(cells, 1)).reshape(len(cells), -1).T.astype(float)
    inner = (points > 0) & (points < cells)
    points += inner * np.random.default_rng(3).uniform(-jitter, jitter, points.shape)
    simplices = Delaunay(points).simplices
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    solid = (volumes := np.abs(np.linalg.det(edges))) > 1e-9
    slopes = np.linalg.inv(edges[solid]).transpose(0, 2, 1)
    return points, simplices[solid], volumes[solid], np.hstack([-slopes.sum(1, keepdims=True), slopes])


def assemble(unknowns, local):
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    return scipy.sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))


def held(matrix, mask):
    """With rows and columns replaced by those of the identity."""
    keep = scipy.sparse.diags_array(1.0 * ~mask)
    return scipy.sparse.csr_array(
        keep @ matrix @ keep + scipy.sparse.diags_array(1.0 * mask)
    ).sorted_indices()


def inclusions(points, simplices, contrast):
    return np.where(np.sin(0.5 * points[simplices].mean(1) + 1).prod(1) > 0.2, contrast, 1.0)


@functools.cache
def solid(*cells, clamped=True, contrast=1.0, jitter=0.3):
    """Elasticity with ν = 0.3, and its nodes."""
    points, simplices, volumes, slopes = mesh(*cells, jitter=jitter)
    d = len(cells)
    outer = np.einsum("e,eia,ejb->eiajb", volumes * inclusions(points, simplices, contrast), slopes, slopes)
    local = 1.5 * outer + outer.swapaxes(2, 4) + np.einsum("eicjc,ab->eiajb", outer, np.eye(d))
    matrix = assemble((d * simplices[..., None] + np.arange(d)).reshape(len(simplices), -1), local)
    return held(matrix, np.repeat(points[:, 0] == 0, d) & clamped), points


def diffusion(*cells, contrast=1.0, tensor=None, jitter=0.3):
    points, simplices, volumes, slopes = mesh(*cells, jitter=jitter)
    weights = volumes * inclusions(points, simplices, contrast)
    fluxes = slopes if tensor is None else slopes @ tensor
    return held(assemble(simplices, np.einsum("e,eia,eja->eij", weights, slopes, fluxes)), points[:, 0] == 0)


def inverse(matrix, coordinates=None, modes=None, block_size=None, threads=1):
    modes, block_size = near_null_space(matrix.shape[0], coordinates, modes, block_size)
    hierarchy = Hierarchy(matrix, Team(threads), modes=modes, block_size=block_size)

    def cycle(rhs):
        out = np.empty(rhs.size)
        hierarchy.cycle(rhs.ravel().astype(float), out)
        return out

    return scipy.sparse.linalg.LinearOperator(matrix.shape, cycle, dtype=float)


def iterations(matrix, load=None, **description):
    load, steps = np.ones(matrix.shape[0]) if load is None else load, []
    cycle = inverse(matrix, **description)
    scipy.sparse.linalg.cg(matrix, load, M=cycle, rtol=1e-6, maxiter=150, callback=steps.append)
    return len(steps)


def plus(matrix, diagonal):
    return scipy.sparse.csr_array(matrix + scipy.sparse.diags_array(diagonal * np.ones(matrix.shape[0])))


BEAMS = [(160, 16), (48, 6, 6)]


@pytest.mark.parametrize("cells", BEAMS)
def test_a_cantilever_takes_few_cycles_with_or_without_coordinates(cells):
    matrix, points = solid(*cells)
    known = iterations(matrix, coordinates=points)
    assert known <= 28
    assert iterations(matrix) <= known + 5
    assert iterations(matrix, modes=np.tile(np.eye(len(cells)), (len(points), 1))) > 1.5 * known


@pytest.mark.parametrize("cells", BEAMS)
def test_numbering_units_rollers_and_stiff_inclusions(cells):
    (matrix, points), d = solid(*cells), len(cells)
    order = np.random.default_rng(0).permutation(len(points))
    unknowns = (d * order[:, None] + np.arange(d)).ravel()
    shuffled = matrix[unknowns][:, unknowns].sorted_indices()
    assert iterations(shuffled, coordinates=1e-6 * points[order] + 1) <= 32
    assert iterations(shuffled) <= 36
    assert iterations(held(2e11 * matrix, np.repeat(points[:, 0] == 0, d))) <= 33
    rollers = held(solid(*cells, clamped=False)[0], (points == 0).ravel())
    assert find_block_size(rollers) == d
    assert iterations(rollers, coordinates=points) <= 30
    assert iterations(solid(*cells, contrast=1e4)[0], coordinates=points) <= 90


@pytest.mark.parametrize("cells", [(20, 8), (6, 5, 4)])
def test_the_coordinates_of_a_free_body_are_recovered(cells):
    (matrix, points), team = solid(*cells, clamped=False), Team(1)
    gathered = blocks.Blocks.gather(narrow(matrix), len(cells), np.arange(len(points), dtype=np.uint32), team)
    found = recover_coordinates(gathered, team)
    found, points = found - found.mean(0), points - points.mean(0)
    fitted = points @ np.linalg.lstsq(points, found, rcond=None)[0]
    assert np.linalg.norm(found - fitted) < 0.05 * np.linalg.norm(found)


@pytest.mark.parametrize("cells", BEAMS)
def test_modes_are_interpolated_exactly(cells):
    matrix, points = solid(*cells, clamped=False)
    modes, block = near_null_space(matrix.shape[0], points, None, None)
    assert_allclose(matrix @ modes, 0, atol=1e-9)
    team = Team(1)
    level = Hierarchy(matrix, team, modes=modes, block_size=block)._cycle._levels[0]
    coarse, smooth = level.coarse[0].size, np.empty(matrix.shape[0])
    columns = np.empty((coarse, matrix.shape[0]))
    for unit, column in zip(np.eye(coarse), columns, strict=True):
        level.prolongation.multiply(team, unit, smooth)
        level.unscaling.multiply(team, smooth, column)
    basis = scipy.sparse.csr_array(columns)
    weights = np.linalg.solve((basis @ basis.T).toarray() + 1e-13 * np.eye(coarse), basis @ modes)
    assert_allclose(basis.T @ weights, modes, atol=1e-4)


def test_block_products_match_scipy(monkeypatch):
    monkeypatch.setattr(blocks, "_PIECE", 30)  # so that buffers fill and grow
    mask = np.random.default_rng(1).random((80, 80)) < 0.04
    matrix, team = scipy.sparse.csr_array(np.random.default_rng(0).normal(size=(80, 80)) * mask), Team(1)
    order = np.random.default_rng(0).permutation(40).astype(np.uint32)
    unknowns = (2 * order[:, None] + np.arange(2)).ravel()
    dense, gathered = (
        matrix.toarray()[unknowns][:, unknowns],
        blocks.Blocks.gather(narrow(matrix), 2, order, team),
    )
    assert_array_equal(gathered.dense(), dense)
    triple = blocks.product(team, gathered.transpose(40, team), (gathered, 40), (gathered, 40))
    assert_allclose(triple.dense(), dense.T @ dense @ dense, atol=1e-13)


STRIP, NODES = solid(24, 6)
FREE = solid(24, 6, clamped=False)[0]
SMALL = {
    "clamped": (STRIP, NODES),
    "floating": (FREE, NODES),
    "floating solid": solid(6, 4, 4, clamped=False),
    "many bodies": (
        scipy.sparse.block_diag([solid(2, 1, clamped=False)[0]] * 40, "csr"),
        np.tile(mesh(2, 1)[0], (40, 1)),
    ),
    "buckled": (plus(STRIP, -0.05), NODES),
    "indefinite": (plus(STRIP, -8.0), NODES),
    "locally indefinite": (plus(STRIP, -40.0 * (np.arange(350) % 50 == 7)), NODES),
    "negative": (-STRIP, NODES),
    "dominant": (plus(STRIP, 1e4), NODES),
    "zero": (scipy.sparse.csr_array(STRIP.shape), NODES),
    "huge entries": (1e60 * STRIP, NODES),
    "coincident nodes": (STRIP, 0 * NODES),
    "tiny": solid(1, 1),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("known", [False, True])
def test_cycle_is_symmetric_positive_definite(name, known):
    matrix, points = SMALL[name]
    matrix = scipy.sparse.csr_array(matrix)
    cycle = inverse(matrix, coordinates=points if known else None, block_size=points.shape[1])
    dense = cycle @ np.eye(matrix.shape[0])
    assert_allclose(dense, dense.T, atol=1e-8 * np.abs(dense).max())
    eigenvalues = np.linalg.eigvalsh(dense)
    assert eigenvalues[0] > 1e-9 * eigenvalues[-1]


@pytest.mark.parametrize("cells", BEAMS)
def test_a_floating_body_is_solved_without_drift(cells):
    matrix, points = solid(*cells, clamped=False)
    load = matrix @ np.sin(points[:, ::-1] / 5).ravel()
    assert iterations(matrix, load) <= 25
    result = its.solve(quadratic(matrix, -load), preconditioner="amg")
    assert result.success
    assert_allclose(matrix @ result.x, load, atol=1e-6)
    assert np.abs(result.x).max() < 100


def test_threads_do_not_change_the_cycle():
    matrix = solid(400, 200)[0]
    rhs = np.random.default_rng(0).normal(size=matrix.shape[0])
    assert_array_equal(inverse(matrix) @ rhs, inverse(matrix, threads=3) @ rhs)


def test_a_users_mode_for_a_scaled_laplacian():
    scales = np.random.default_rng(0).choice([-1, 1, 3], 61 * 61)
    matrix = scipy.sparse.csr_array(diffusion(60, 60) * scales * scales[:, None])
    assert iterations(matrix, modes=1 / scales) <= 18


def test_block_size():
    for cells in BEAMS:
        assert find_block_size(solid(*cells)[0]) == len(cells)
        assert find_block_size(plus(solid(*cells)[0], 1.0)) == len(cells)
    assert find_block_size(solid(30, 11, jitter=0.0)[0]) == 2  # its zeros were dropped
    plane = Grid(30).stiffness
    assert find_block_size(scipy.sparse.kron(plane, np.eye(6) + 1, "csr")) == 6
    band = scipy.sparse.diags_array([1.0, -4, 6, -4, 1], offsets=range(-2, 3), shape=(600, 600), format="csr")
    links = scipy.sparse.kron(plane != 0, np.ones((3, 3)), "csr")  # like discontinuous elements
    broken = plus(-links, links.sum(1))
    for matrix in (plane, plane @ plane, Grid(12, 3).stiffness, diffusion(11, 11, 11), band, broken):
        assert find_block_size(matrix) == 1


@pytest.mark.parametrize(
    ("coordinates", "modes", "block_size", "message"),
    [
        (np.ones((3, 4)), None, None, "transpose"),
        (np.ones((5, 3)), None, None, "does not fit"),
        (np.ones((4, 3)), None, 2, "coordinates gives 3"),
        (np.full((4, 3), np.nan), None, None, "not finite"),
        (np.ones((4, 3)), np.ones(12), None, "not both"),
        (None, np.ones((3, 12)), None, "a column a mode"),
        (None, np.zeros(12), None, "zeros"),
        (None, np.ones(12, complex), None, "real"),
        (None, None, 5, "divisor"),
        (None, None, 2.0, "integer"),
    ],
)
def test_bad_descriptions_are_refused(coordinates, modes, block_size, message):
    with pytest.raises((TypeError, ValueError), match=message):
        near_null_space(12, coordinates, modes, block_size)


def test_scalar_jumps_and_anisotropy():
    along = np.array([np.cos(0.5), np.sin(0.5)])
    assert iterations(diffusion(120, 120)) <= 18
    assert iterations(diffusion(120, 120, contrast=1e6)) <= 14
    assert iterations(diffusion(20, 20, 20, contrast=1e6)) <= 35
    assert iterations(diffusion(120, 120, tensor=np.outer(along, along) + 1e-3 * np.eye(2))) <= 70
