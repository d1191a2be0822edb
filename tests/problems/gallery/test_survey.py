import numpy as np
import pytest
from numpy.testing import assert_array_equal

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.survey import PIXEL_NOISE


@pytest.mark.parametrize("cameras", [2, 7, 100])
def test_sizes_and_local_visibility(cameras):
    problem = itrace_problems.load("bundle", cameras)
    assert len(problem.observed) == pytest.approx(2000 * cameras, abs=12)
    assert np.bincount(problem.camera_of).min() > 500
    assert np.bincount(problem.point_of).min() >= 2
    assert (np.diff(problem.point_of * cameras + problem.camera_of) > 0).all()
    companions = problem.camera_of[np.isin(problem.point_of, problem.point_of[problem.camera_of == 0])]
    assert np.unique(companions).size <= 30


def test_it_repeats_and_is_solved_down_to_the_noise():
    problem, again = itrace_problems.load("bundle", 6), itrace_problems.load("bundle", 6)
    start = problem.residuals(problem.x0)
    assert_array_equal(start, again.residuals(again.x0))
    assert start.std() > 10 * PIXEL_NOISE
    freedom = start.size - problem.x0.size + 7  # a similarity of the whole scene changes no pixel
    result = its.least_squares(problem.residuals, problem.x0, problem.jacobian)
    assert 2 * result.cost / PIXEL_NOISE**2 == pytest.approx(freedom, abs=4 * np.sqrt(2 * freedom))
