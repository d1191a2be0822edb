import numpy as np
import pytest
from helpers import dense_trust_region
from hypothesis import given, settings
from hypothesis import strategies as st

from itrace_sparse.subspaces import tridiagonal


@st.composite
def subproblems(draw):
    """Definite, indefinite, singular, nearly hard and hard cases, at many scales."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(1, 30))
    diagonal = rng.normal(size=size) + draw(st.sampled_from([0, 3]))
    off = rng.normal(size=size)
    off[rng.integers(size)] *= draw(st.sampled_from([1, 1e-4, 1e-9, 1e-15, 0]))
    gradient = np.eye(size)[0] if draw(st.booleans()) else rng.normal(size=size)
    if draw(st.booleans()):
        diagonal -= np.linalg.eigvalsh(dense(diagonal, off))[0] * draw(
            st.sampled_from([1, 1 - 1e-9, 1 + 1e-9])
        )
    scale = 10.0 ** draw(st.integers(-12, 12))
    return scale * diagonal, scale * off, scale * gradient, 10 ** draw(st.floats(-4, 4))


def dense(diagonal, off):
    return np.diag(diagonal) + np.diag(off[:-1], 1) + np.diag(off[:-1], -1)


def assert_global_solution(matrix, gradient, t, multiplier):
    size = np.linalg.norm(matrix, 2) + multiplier
    residual = gradient + matrix @ t + multiplier * t
    assert np.linalg.norm(residual) <= 1e-11 * (size * np.linalg.norm(t) + np.linalg.norm(gradient))
    assert multiplier >= 0
    assert np.linalg.eigvalsh(matrix)[0] + multiplier >= -1e-12 * size


@settings(max_examples=1500)
@given(subproblems(), st.sampled_from([0.0, 1e-6, 1.0, 1e6]))
def test_trust_region_matches_dense_solution(subproblem, guess):
    diagonal, off, gradient, radius = subproblem
    matrix, t = dense(diagonal, off), np.empty(len(diagonal))
    multiplier, norm, slope = tridiagonal.solve_secular(diagonal, off, gradient, radius, 0.0, guess, t)
    assert_global_solution(matrix, gradient, t, multiplier)
    assert norm == pytest.approx(np.linalg.norm(t))
    assert norm <= radius * (1 + 1e-10)
    assert multiplier == 0 or norm == pytest.approx(radius, rel=1e-10)
    rounding = 1e-13 * np.linalg.norm(matrix, 2) * radius**2
    best = dense_trust_region(matrix, gradient, radius)
    assert slope + 0.5 * t @ matrix @ t == pytest.approx(best, rel=1e-9, abs=rounding)


@settings(max_examples=500)
@given(subproblems(), st.sampled_from([1, 1e-15, 1e-30]))
def test_cubic_solution_is_global(subproblem, lightness):
    diagonal, off, gradient, weight = subproblem
    weight *= lightness * np.linalg.norm(gradient)
    t = np.empty(len(diagonal))
    multiplier, norm, _ = tridiagonal.solve_secular(diagonal, off, gradient, 0.0, weight, 0.0, t)
    assert_global_solution(dense(diagonal, off), gradient, t, multiplier)
    assert multiplier == pytest.approx(weight * norm, rel=1e-10, abs=0)
    if np.linalg.eigvalsh(dense(diagonal, off))[0] > 1e-6 * np.abs(diagonal).max():
        assert norm <= 1.000001 * np.linalg.norm(np.linalg.solve(dense(diagonal, off), gradient))


@given(subproblems())
def test_regularized_matches_dense_solve(subproblem):
    diagonal, off, gradient, margin = subproblem
    matrix, t = dense(diagonal, off), np.empty(len(diagonal))
    edge, margin = -np.linalg.eigvalsh(matrix)[0], margin * np.linalg.norm(gradient)
    norm, slope = tridiagonal.solve_regularized(diagonal, off, gradient, edge + margin, t)
    expected = np.linalg.solve(matrix + (edge + margin) * np.eye(len(t)), -gradient)
    assert np.linalg.norm(t - expected) <= 1e-9 * norm
    assert slope == pytest.approx(gradient @ expected, rel=1e-8, abs=0)
    assert tridiagonal.solve_regularized(diagonal, off, gradient, edge - margin, t)[0] == np.inf


def test_hard_case():
    t, gradient = np.empty(3), np.array([1.0, 0.0, -1.0])
    multiplier, _, _ = tridiagonal.solve_secular(
        np.array([0.0, -20, 0]), np.zeros(3), gradient, 1.0, 0.0, 0.0, t
    )
    assert multiplier == pytest.approx(20)
    assert gradient @ t - 10 * t[1] ** 2 == pytest.approx(-10.05)
