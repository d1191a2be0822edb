"""The choice that is made when none is given."""

import numpy as np
import pytest
import scipy.sparse
from helpers import quadratic, rosenbrock
from numpy.testing import assert_array_equal

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.grid import Grid
from itrace_sparse.preconditioners import hessian_menu


def sign_flipped(side):
    """As ill-conditioned as the Laplacian, but constants do not show it, and multigrid does not suit it."""
    signs = scipy.sparse.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], side**2))
    return quadratic(scipy.sparse.csr_array(signs @ Grid(side).stiffness @ signs), signs.diagonal())


@pytest.mark.parametrize(
    ("name", "grid", "expected"), [("poisson-3d", 26, "amg"), ("cantilever", 100, "direct")]
)
def test_what_is_chosen_is_reported(name, grid, expected, capsys):
    result = its.solve(itrace_problems.load(name, grid), rtol=1e-6, verbose=True)
    assert (result.success, result.preconditioner) == (True, expected)
    assert result.nhev < 30
    assert capsys.readouterr().out.split("\n\n")[0].splitlines()[-2].endswith(expected)


def test_small_and_well_conditioned_problems_pay_nothing():
    easy = quadratic(Grid(100).stiffness + 4 * scipy.sparse.eye_array(10_000), np.ones(10_000))
    for case in (rosenbrock(), quadratic(Grid(6).stiffness, np.ones(36)), easy):
        result, plain = its.solve(case), its.solve(case, preconditioner=None)
        assert (result.preconditioner, result.nhev) == ("none", plain.nhev)
        assert_array_equal(result.x, plain.x)


def test_an_even_diagonal_is_told_without_a_survey_of_the_neighbours(monkeypatch):
    asked, is_uneven = [], hessian_menu._is_uneven
    monkeypatch.setattr(hessian_menu, "_is_uneven", lambda matrix: asked.append(1) or is_uneven(matrix))
    monkeypatch.setattr(hessian_menu, "local_sizes", None)
    matrix = Grid(300).stiffness + 0.5 * scipy.sparse.eye_array(90_000)
    truth = np.random.default_rng(0).normal(size=90_000)
    result = its.solve(quadratic(matrix, -matrix @ truth), rtol=1e-10)
    assert asked and result.preconditioner == "none"
    assert np.abs(result.x - truth).max() < 1e-6


def test_none_and_the_papers_settings_never_choose():
    case = itrace_problems.load("poisson", 50)
    for options in (
        {"preconditioner": None},
        {"parameters": its.Parameters.paper(2), "preconditioner": "auto"},
    ):
        assert its.solve(case, rtol=1e-3, **options).preconditioner == "none"


def test_an_uneven_diagonal_is_divided_by():
    scales = scipy.sparse.diags_array(np.random.default_rng(0).permutation(np.geomspace(1, 1e3, 10_000)))
    matrix = scipy.sparse.csr_array(
        scales @ (Grid(100).stiffness + 4 * scipy.sparse.eye_array(10_000)) @ scales
    )
    result = its.solve(quadratic(matrix, scales.diagonal()), rtol=1e-8)
    assert (result.success, result.preconditioner) == (True, "jacobi")


@pytest.mark.parametrize("metric", [None, 1e-4])
def test_a_poor_choice_is_given_up(metric):
    case = sign_flipped(150)
    result = its.solve(case, rtol=1e-6, metric=metric)
    assert (result.success, result.preconditioner) == (True, "direct")
    assert result.nhev < 0.5 * its.solve(case, rtol=1e-6, preconditioner=None).nhev


@pytest.mark.parametrize(
    "case",
    [sign_flipped(60), itrace_problems.load("neo-hookean", 60), itrace_problems.load("p-laplacian", 70)],
    ids=["changing", "system", "scalar"],
)
def test_a_run_resumes_with_its_choice(case, tmp_path):
    expected = its.solve(case, rtol=1e-8)
    for budget in range(expected.nit):
        its.solve(case, rtol=1e-8, maxiter=budget, checkpoint=tmp_path / "run")
    result = its.solve(case, rtol=1e-8, checkpoint=tmp_path / "run")
    assert_array_equal(result.x, expected.x)
    assert (result.nhev, result.preconditioner) == (expected.nhev, expected.preconditioner)


def test_a_checkpoint_written_with_none_resumes_with_a_choice(tmp_path):
    case = itrace_problems.load("p-laplacian", 50)
    its.solve(case, preconditioner=None, maxiter=3, checkpoint=tmp_path / "run")
    result = its.solve(case, checkpoint=tmp_path / "run")
    assert result.success
    assert result.preconditioner != "none"


@pytest.mark.parametrize(("side", "kind"), [(50, "direct"), (350, "amg")])
def test_dirichlet_rows_whose_columns_were_left_in(side, kind):
    free = np.arange(side**2) >= side
    rows, ones = scipy.sparse.diags_array(1.0 * free), scipy.sparse.diags_array(1.0 * ~free)
    lopsided = scipy.sparse.csr_array(rows @ Grid(side).stiffness + ones)
    result, clean = (
        its.solve(quadratic(scipy.sparse.csr_array(matrix), 1.0 * free), rtol=1e-8)
        for matrix in (lopsided, lopsided @ rows + ones)
    )
    assert (result.success, result.preconditioner) == (True, kind)
    assert result.nhev <= clean.nhev + 2
    assert result.fun == pytest.approx(clean.fun, rel=1e-10)
    assert not result.x[:side].any()


@pytest.mark.parametrize("kind", ["amg", "direct", "jacobi"])
def test_a_named_preconditioner_takes_dirichlet_rows_too(kind):
    free = np.arange(900) >= 30
    rows, ones = scipy.sparse.diags_array(1.0 * free), scipy.sparse.diags_array(1.0 * ~free)
    lopsided = scipy.sparse.csr_array(rows @ Grid(30).stiffness + ones)
    result = its.solve(quadratic(lopsided, 1.0 * free), preconditioner=kind, rtol=1e-10)
    assert (result.success, result.preconditioner) == (True, kind)
    assert result.x == pytest.approx(np.linalg.solve(lopsided.toarray(), -1.0 * free), abs=1e-7)
    with pytest.raises(ValueError, match="Only a sparse Hessian may keep"):
        its.solve(quadratic(lopsided.toarray(), 1.0 * free), preconditioner=kind)


def test_a_short_time_step_is_not_factored():
    stiffness = Grid(150).stiffness
    heat = scipy.sparse.csr_array(stiffness + 0.08 * scipy.sparse.diags_array(stiffness.diagonal()))
    result = its.solve(quadratic(heat, np.cos(np.arange(150**2))), rtol=1e-6)
    assert (result.success, result.preconditioner) == (True, "none")


def test_any_other_asymmetry_gets_no_preconditioner():
    matrix = Grid(50).stiffness.copy()
    matrix[7, 8] *= 1 + 1e-4
    result = its.solve(quadratic(matrix, np.ones(2500)), rtol=1e-5)
    assert (result.success, result.preconditioner) == (True, "none")


def test_contact_turns_a_scalar_problem_from_factors_to_multigrid():
    case = quadratic(Grid(64).stiffness, np.full(64**2, 1e-3))
    assert its.solve(case, bounds=(-9, 9)).preconditioner == "direct"
    chosen, factored = (its.solve(case, bounds=(-0.1, 9), preconditioner=name) for name in ("auto", "direct"))
    assert chosen.success and chosen.active_mask.any() and chosen.preconditioner == "amg"
    assert chosen.fun == pytest.approx(factored.fun, rel=1e-10)
