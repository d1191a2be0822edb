"""Losses on blocks and chosen rows, against their definitions and against plain reweighting."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, spsolve

import itrace_problems
import itrace_sparse as its
from itrace_sparse.objectives.graduation import stand_in
from itrace_sparse.objectives.losses import KINDS
from itrace_sparse.objectives.misfit import Cost
from itrace_sparse.preconditioners.normal import analysis

RHO = {
    "linear": lambda z: z,
    "huber": lambda z: np.where(z < 1, z, 2 * np.sqrt(z) - 1),
    "soft_l1": lambda z: 2 * np.sqrt(1 + z) - 2,
    "cauchy": lambda z: np.log(1 + z),
    "arctan": np.arctan,
    "geman-mcclure": lambda z: z / (1 + z),
    "tukey": lambda z: np.where(z < 1, 1 - (1 - z) ** 3, 1) / 3,
    "truncated": lambda z: np.minimum(z, 1),
}
SOLVERS = ["auto", "direct", "block-jacobi", "jacobi", "amg", None, "operator"]


def network(seed, side=9, block=1, blunders=0.2):
    """Points from their differences on a grid: a matrix, the data, the truth, and the blunders."""
    random = np.random.default_rng(seed)
    step, eye = (
        scipy.sparse.eye_array(side - 1, side, k=1) - scipy.sparse.eye_array(side - 1, side),
        np.eye(side),
    )
    edges = [
        scipy.sparse.kron(step, eye),
        scipy.sparse.kron(eye, step),
        scipy.sparse.kron(step, step != 0) * 0.5,
    ]
    edges = scipy.sparse.vstack([*edges, scipy.sparse.eye_array(side * side)])
    matrix = scipy.sparse.csr_array(scipy.sparse.kron(edges, np.eye(block), format="csr"))
    matrix.eliminate_zeros()
    truth, wrong = (
        random.normal(size=matrix.shape[1]),
        np.repeat(random.random(edges.shape[0]) < blunders, block),
    )
    errors = 0.01 * random.normal(size=wrong.size) + wrong * random.choice([-1, 1], wrong.size) * (
        5 + 20 * random.random(wrong.size)
    )
    return matrix, matrix @ truth + errors, truth, wrong


def fit(matrix, data, solver="auto", x0=None, **options):
    jacobian = aslinearoperator(matrix) if solver == "operator" else matrix
    return its.least_squares(
        lambda x: matrix @ x - data, np.zeros(matrix.shape[1]) if x0 is None else x0, lambda x: jacobian,
        preconditioner="auto" if solver == "operator" else solver, **options,
    )  # fmt: skip


def reweighted(matrix, data, kind, scale, block, steps):
    x, costs = np.zeros(matrix.shape[1]), []
    for _ in range(steps):
        z = np.square((residuals := matrix @ x - data).reshape(-1, block) / scale).sum(axis=1)
        costs.append(0.5 * scale**2 * RHO[kind](z).sum())
        weights = np.repeat(1 / np.sqrt(np.maximum(z, 1) if kind == "huber" else 1 + z), block)
        x -= spsolve(matrix.T @ (matrix * weights[:, np.newaxis]).tocsc(), matrix.T @ (weights * residuals))
    return np.array(costs)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("block", [1, 3])
def test_cost_slopes_and_curvature_follow_the_definition(kind, block):
    random = np.random.default_rng(0)
    residuals, move, rows = random.normal(size=40), random.normal(size=40), random.permutation(40)[:30]
    cost = Cost([its.Loss(kind, 1.3, rows=rows, block=block)])
    z = np.square(residuals[rows] / 1.3).reshape(-1, block).sum(axis=1)
    here, ahead, behind = (cost(residuals + step * move) for step in (0, 1e-6, -1e-6))
    assert here.cost == pytest.approx(
        0.5 * (1.69 * RHO[kind](z).sum() + np.square(np.delete(residuals, rows)).sum())
    )
    assert here.slopes @ move == pytest.approx((ahead.cost - behind.cost) / 2e-6, rel=1e-6)
    assert_allclose(here.exact_weights().times(move), (ahead.slopes - behind.slopes) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("reach", [1.5, 9.0, 1e4])
def test_the_stand_in_is_smooth_concave_and_levels_off(reach):
    z = np.geomspace(1e-6, 1e6, 200)
    here, ahead, behind = (np.array(stand_in(z * share, reach)) for share in (1, 1 + 1e-6, 1 - 1e-6))
    assert_allclose((ahead - behind)[:2] / 2e-6, here[1:] * z, atol=1e-7)
    assert here[0, 0] == pytest.approx(here[1, 0] * z[0])
    assert not here[1, z > reach].any()
    assert (np.diff(here[0]) <= np.diff(z) * here[1, :-1] + 1e-12).all()


@pytest.mark.parametrize("seed", range(28))
def test_convex_fits_are_no_slower_than_reweighting(seed):
    kind, scale, block = ("huber", "soft_l1")[seed % 2], 10.0 ** -(seed // 2 % 3), 1 + seed // 14
    matrix, data, _, _ = network(seed, block=block)
    result = fit(matrix, data, SOLVERS[seed % 7], loss=its.Loss(kind, scale, block=block))
    costs = reweighted(matrix, data, kind, scale, block, 40)
    assert result.success
    assert result.cost <= costs[-1] * (1 + 1e-6)
    assert result.optimality < 1e-3 * scale
    enough = costs[-1] * (1 + 1e-5)
    assert np.argmax(result.history["fun"] <= enough) <= 3 * np.argmax(costs <= enough)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["truncated", "tukey", "geman-mcclure"])
def test_graduation_finds_the_inliers_from_afar(kind, solver):
    matrix, data, truth, wrong = network(1, block=2, blunders=0.1)
    result = fit(matrix, data, solver, truth + 100, loss=its.Loss(kind, 0.2, block=2, graduated=True))
    assert result.success
    assert_array_equal(result.weights < 0.1, wrong)
    assert np.abs(result.x - truth).max() < 0.05


def test_graduation_analyses_the_pattern_once(monkeypatch):
    made, layout = [], analysis.Layout
    monkeypatch.setattr(analysis, "Layout", lambda pattern: made.append(1) or layout(pattern))
    result = fit(*network(1, block=2)[:2], loss=its.Loss("truncated", 0.2, block=2, graduated=True))
    assert result.nit > 5
    assert made == [1]


@pytest.mark.parametrize("tolerance", [{"gtol": 1e-3}, {"ftol": 1e-2}])
def test_no_tolerance_ends_a_run_in_an_early_stage(tolerance):
    matrix, data, truth, wrong = network(1, blunders=0.05)
    result = fit(matrix, data, x0=truth + 100, loss=its.Loss("truncated", 0.2, graduated=True), **tolerance)
    assert result.success
    assert_array_equal(result.weights, ~wrong)


def test_a_run_that_is_cut_short_reports_the_true_cost():
    matrix, data, _, _ = network(1)
    result = fit(matrix, data, loss=its.Loss("tukey", 0.2, graduated=True), maxiter=3)
    assert result.status is its.Status.MAX_ITERATIONS
    assert result.cost == pytest.approx(0.02 * RHO["tukey"](np.square(result.fun / 0.2)).sum())


@pytest.mark.parametrize("kind", ["truncated", "tukey"])
def test_a_start_with_no_inlier_is_no_success(kind):
    matrix, data, truth, _ = network(1, side=3)
    result = fit(matrix, data, x0=truth + 100 * np.arange(1, 10) ** 2, loss=kind, f_scale=0.1)
    assert result.status is its.Status.NO_MINIMUM
    assert "graduated" in result.message


@pytest.mark.parametrize("solver", ["auto", "direct", "operator"])
def test_several_losses_under_bounds(solver):
    matrix, data, _, _ = network(2, side=4, block=2)
    mask = np.arange(data.size) < 40
    losses = [its.Loss("huber", 0.5, rows=mask, block=2), its.Loss("soft_l1", 0.1, rows=slice(60, None, 2))]

    def cost(x):
        r = matrix @ x - data
        pairs = np.square(r[:40] / 0.5).reshape(-1, 2).sum(axis=1)
        plain = np.square(r[40:60]).sum() + np.square(r[61::2]).sum()
        return (
            0.25 * RHO["huber"](pairs).sum() + 0.01 * RHO["soft_l1"](100 * r[60::2] ** 2).sum() + plain
        ) / 2

    result = fit(matrix, data, solver, loss=losses, bounds=(-1, 1))
    peer = scipy.optimize.minimize(cost, np.zeros(32), bounds=[(-1, 1)] * 32, tol=1e-14)
    assert result.success
    assert result.cost == pytest.approx(cost(result.x))
    assert result.cost == pytest.approx(peer.fun, rel=1e-7)
    assert_array_equal(result.weights[:40:2], result.weights[1:40:2])
    assert (result.weights[40:60] == 1).all()


def test_a_bundle_is_eliminated_under_a_loss_on_each_observation():
    bundle = itrace_problems.load("bundle", 3)
    wrong = np.repeat(np.random.default_rng(0).random(bundle.residuals(bundle.x0).size // 2) < 0.02, 2)
    loss = its.Loss("huber", 2.0, block=2)
    result = its.least_squares(
        lambda x: bundle.residuals(x) + 30 * wrong, bundle.x0, bundle.jacobian, loss=loss, maxiter=20
    )
    assert result.preconditioner == "schur"
    assert np.median(result.weights[wrong]) < 0.2
    assert np.median(result.weights[~wrong]) == 1


@pytest.mark.parametrize("solver", ["auto", "block-jacobi", "amg", "operator"])
@pytest.mark.parametrize("graduated", [False, True])
def test_a_robust_run_resumes_to_the_bit(solver, graduated, tmp_path):
    problem = (*network(3, block=2)[:2], solver)
    loss = its.Loss("cauchy", 0.2, block=2, graduated=graduated)
    expected = fit(*problem, loss=loss)
    for steps in range(0, expected.nit, 3):
        fit(*problem, loss=loss, maxiter=steps, checkpoint=tmp_path / "run")
    result = fit(*problem, loss=loss, checkpoint=tmp_path / "run")
    assert result.success
    assert_array_equal(result.x, expected.x)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: [its.Loss("huber", rows=[1, 4, 5]), its.Loss("tukey", rows=slice(4, 8))],
            "both take rows 4, 5",
        ),
        (lambda: its.Loss("huber", block=3), "row 9 over"),
        (lambda: its.Loss("huber", rows=[2, -8]), "row 2 more than once"),
        (lambda: its.Loss("huber", rows=[3, 10]), "row 10, but there are only 10"),
        (lambda: its.Loss("huber", rows=np.ones(5, bool), block=2), "mask of 5 rows"),
        (lambda: its.Loss("huber", rows=[0.5]), "whole indices"),
        (lambda: its.Loss("huber", block=0), "at least 1"),
        (lambda: its.Loss("huber", 0.0), "scale must be positive"),
        (lambda: its.Loss("hubert"), "one of"),
        (lambda: ["huber"], "only Loss objects"),
    ],
)
def test_faults_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        its.least_squares(lambda x: x - np.arange(10), [0.0], loss=make())


def test_f_scale_is_not_ignored():
    with pytest.raises(ValueError, match="f_scale"):
        its.least_squares(lambda x: x, [1.0], loss=its.Loss("huber"), f_scale=2)


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
@pytest.mark.parametrize("fill", [1e15, 1e20, 9.97e36])
@pytest.mark.parametrize("kind", ["cauchy", "tukey", "huber"])
def test_a_fill_value_does_not_blind_the_differences(kind, fill):
    times, random = np.linspace(0, 4, 100), np.random.default_rng(0)
    data = 5 * np.exp(-1.3 * times) + 1 + 0.02 * random.normal(size=100)
    data[7] = fill
    loss = its.Loss(kind, 0.08, graduated=kind == "tukey")
    result = its.least_squares(lambda x: x[0] * np.exp(-x[1] * times) + x[2] - data, [1, 0.2, 0], loss=loss)
    assert result.success or kind == "huber"
    assert np.abs(result.x - [5, 1.3, 1]).max() < 0.05


@pytest.mark.parametrize("fill", 10.0 ** np.arange(8, 15))
@pytest.mark.parametrize("kind", ["huber", "soft_l1"])
def test_an_outlier_that_differences_barely_resolve_spoils_no_column(kind, fill):
    times = np.linspace(0, 4, 60)
    data = 5 * np.exp(-1.3 * times) + 1 + 0.02 * np.random.default_rng(0).normal(size=60)
    data[7] = fill
    result = its.least_squares(
        lambda x: x[0] * np.exp(-x[1] * times) + x[2] - data, [1, 0.2, 0], loss=kind, f_scale=0.05
    )
    assert result.success
    assert_allclose(result.x, [5, 1.3, 1], atol=0.05)


@pytest.mark.parametrize("fill", [1e30, 9e36])
def test_a_fill_value_pulls_as_any_outlier_does(fill):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(30, 5))
    data = matrix.sum(axis=1) + 0.01 * random.normal(size=30)
    plain, filled = (
        fit(matrix, np.append(first, data[1:]), x0=np.full(5, 30.0), loss="huber", f_scale=0.05)
        for first in (1e3, fill)
    )
    assert filled.success
    assert_allclose(filled.x, plain.x, atol=1e-3)
