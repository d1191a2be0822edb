"""The CUTEst collection, against S2MPJ's own evaluation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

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
