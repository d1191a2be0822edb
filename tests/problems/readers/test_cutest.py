"""The CUTEst collection, against S2MPJ's own evaluation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from itrace_problems.readers import cutest


@pytest.mark.parametrize("name", ["ALLINITU", "BARD", "DIXMAANB", "FMINSURF", "HILBERTA", "STREG", "WATSON"])
def test_assembly_matches_s2mpj(name):
    case = cutest.Cutest(name)
    x = case.x0 + np.linspace(0.01, 0.1, case.x0.size)
    value, gradient, hessian = cutest.native(name).fgHx(x[:, np.newaxis])
    assert case.fun(x) == pytest.approx(value, rel=1e-13)
    assert_allclose(case.jac(x), gradient.ravel(), rtol=1e-11)
    assert abs(case.hess(x) - hessian).max() <= 1e-13 * abs(hessian).max()


def test_the_collection():
    assert len(cutest.names()) == 248
    assert {name.partition(":")[0] for name in cutest.large_names()} <= set(cutest.names())


def test_the_bounded_collection():
    assert len(cutest.names(bounded=True)) == 157
    assert {name.partition(":")[0] for name in cutest.large_names(bounded=True)} <= set(cutest.names(True))


def test_bounds_are_read_and_the_start_is_clipped():
    assert cutest.Cutest("ROSENBR").bounds is None
    case = cutest.Cutest("HS2")  # it starts at (-2, 1)
    assert_array_equal([case.bounds.lb, case.bounds.ub], [[-np.inf, 1.5], [np.inf, np.inf]])
    assert_array_equal(case.x0, [-2, 1.5])


def test_a_size_of_several_arguments():
    assert cutest.Cutest("OBSTCLAE:4x5").x0.size == 20
