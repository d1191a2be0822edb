"""Our solver under bounds, through `solve`, `compare` and `race`."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import itrace_problems
import itrace_sparse as its
from itrace_problems.cli import main
from itrace_problems.commands import plots
from itrace_problems.commands.compare import solvers
from itrace_problems.commands.race import entrant
from itrace_problems.commands.race.fits import time_fitter
from itrace_problems.readers.cutest import Cutest


# The optima and the contact sets are L-BFGS-B's.
@pytest.mark.parametrize(
    ("name", "grid", "optimum", "active"),
    [
        ("plastic-torsion", 64, -0.4182440597, 1224),
        ("journal-bearing", 64, -0.1805311620, 1330),
        ("capped-well", 64, 36.5523734098, 1974),
        ("bounded-control", 12, 0.0416817640, 76),
    ],
)
def test_reference_optima_and_contact_sets(capsys, name, grid, optimum, active):
    assert main(["solve", name, "--grid", str(grid), "--json", "--quiet"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["fun"], summary["active"]) == (pytest.approx(optimum, abs=1e-10), active)


def test_a_fit_keeps_its_bounds_in_solve_and_race(capsys):
    assert main(["solve", "nonnegative-deblur", "--grid", "12", "--json", "--quiet"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["active"] > 0
    request = {"problem": "nonnegative-deblur", "grid": 12, "file": None, "cost": None, "options": {}}
    for solver in ("itrace", "scipy"):
        assert time_fitter(request | {"solver": solver})["fun"] == pytest.approx(summary["fun"], rel=1e-6)


def test_the_plot_shows_where_the_solution_touches(tmp_path):
    problem, figure = itrace_problems.load("capped-well", 12), plots.new_figure(tmp_path / "plot.png")
    result = its.solve(problem)
    plots.draw_solve(figure, "", problem, result)
    solution, contact = (axes.images[0].get_array() for axes in figure.axes[:2])
    assert np.any(contact)
    assert_array_equal(contact, solution == problem.picture(problem.bounds.ub).T)


@pytest.mark.parametrize("solver", ["itrace", "itrace:metric=problem,preconditioner=problem"])
def test_compare_hands_us_the_bounds(solver):
    for problem in (Cutest("HS45"), itrace_problems.load("plastic-torsion", 12)):
        ours, theirs = (solvers.run(name, problem, solvers.Limits()) for name in (solver, "L-BFGS-B"))
        assert ours["solved"], ours["outcome"]
        assert ours["fun"] == pytest.approx(theirs["fun"], rel=1e-5)


def test_race_hands_us_the_bounds():
    request = {"problem": "plastic-torsion", "grid": 12, "rtol": 1e-6, "options": {}}
    ours, theirs = (entrant.time_minimiser(request | {"solver": name}) for name in ("itrace+amg", "L-BFGS-B"))
    assert ours["reached"]
    assert ours["fun"] == pytest.approx(theirs["fun"])
