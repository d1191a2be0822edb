"""Runs that change their model or scaling on the way still resume to the same bits."""

import numpy as np
import pytest
from disguises import WAYS, Disguise
from numpy.testing import assert_array_equal


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["decay", "vanishing"])
def test_resuming_after_every_step(way, name, tmp_path):
    size = 3 if name == "decay" else 2
    case = Disguise(name, np.geomspace(1e-5, 1e5, size), np.zeros(size), np.arange(size), 1.0)
    expected = case.solve(way)
    for budget in range(expected.nit):
        case.solve(way, checkpoint=tmp_path / "run", maxiter=budget)
    result = case.solve(way, checkpoint=tmp_path / "run")
    assert_array_equal(result.x, expected.x)
    assert (result.status, result.nit, result.nfev) == (expected.status, expected.nit, expected.nfev)
