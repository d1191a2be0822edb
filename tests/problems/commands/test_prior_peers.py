from types import SimpleNamespace

import numpy as np
import scipy.sparse
from numpy.testing import assert_allclose

import itrace_problems
from itrace_problems.commands.compare import solvers


def test_the_peers_that_know_the_prior_agree_with_us():
    names = ("itrace:metric=prior", "prior-newton-cg", "prior-L-BFGS-B")
    runs = [solvers.run(name, itrace_problems.load("inversion", 3), solvers.Limits()) for name in names]
    assert all(run["solved"] for run in runs)
    assert_allclose([run["fun"] for run in runs], runs[0]["fun"], rtol=1e-6)


def test_whitening_makes_the_prior_round():
    root = scipy.sparse.random_array((30, 30), density=0.1, random_state=0) + scipy.sparse.eye_array(30)
    prior = root @ root.T
    problem = SimpleNamespace(
        fun=lambda x: x @ (prior @ x) / 2, jac=prior.dot, x0=np.ones(30), model=SimpleNamespace(prior=prior)
    )
    run = solvers.run("prior-L-BFGS-B", problem, solvers.Limits(tolerance=1e-10))
    assert run["solved"] and run["njev"] <= 5
