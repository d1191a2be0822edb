"""The compact matrix against the dense BFGS formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from itrace_sparse.linalg.secants import Secants
from itrace_sparse.linalg.space import VectorSpace
from itrace_sparse.linalg.threads import Team

SIZE = 12


def secants(pairs, weights=None, size=SIZE):
    made = Secants(VectorSpace(size, Team(1)), 16 * size * (pairs + 1))
    made.reset(weights)
    return made


def definite(rng):
    root = rng.normal(size=(SIZE, SIZE))
    return root @ root.T + np.eye(SIZE)


def dense(made):
    return np.array([made.product(unit) for unit in np.eye(SIZE)])


@pytest.mark.parametrize("pairs", [2, 5, 30])
@pytest.mark.parametrize("seed", range(3))
def test_products_and_solves_on_changing_faces(pairs, seed):
    rng = np.random.default_rng(seed)
    weights = np.exp(rng.normal(size=SIZE))
    made = secants(pairs, weights)
    for count in range(20):
        step = rng.normal(size=SIZE)
        made.add(step, definite(rng) @ step)
        made.hold(held := rng.random(SIZE) < 0.4 if count % 4 else None)
        assert len(made) == min(count + 1, pairs)

        saved, matrix = made.snapshot(), dense(made)
        stored = [(saved[f"step_{slot}"], saved[f"change_{slot}"]) for slot in saved["order"]]
        expected = made._stiffness() * np.eye(SIZE)
        for s, y in stored:
            expected += np.outer(y, y) / (s @ y) - np.outer(expected @ s, expected @ s) / (s @ expected @ s)
        assert_allclose(matrix, expected * np.sqrt(np.outer(weights, weights)), atol=1e-9 * matrix.max())

        free, residual = np.ones(SIZE, bool) if held is None else ~held, rng.normal(size=SIZE)
        solution = made.solve(residual)
        assert not solution[~free].any()
        assert_allclose((matrix @ solution)[free], residual[free], atol=1e-8)


def test_on_a_quadratic_every_secant_equation_is_kept():
    rng, made = np.random.default_rng(0), secants(SIZE)
    hessian = definite(rng)
    for step in rng.normal(size=(SIZE, SIZE)):
        made.add(step, hessian @ step)
    assert_allclose(dense(made), hessian, atol=1e-8)


def test_another_first_inverse_keeps_the_newest_secant_equation():
    rng, made = np.random.default_rng(1), secants(4)
    first, hessian = definite(rng), definite(rng)
    for step in rng.normal(size=(3, SIZE)):
        made.add(step, hessian @ step)
    solve = made.solver_from(lambda u: first @ u)
    inverse = np.array([solve(unit) for unit in np.eye(SIZE)])
    assert_allclose(inverse, inverse.T, atol=1e-10)
    assert np.linalg.eigvalsh(inverse)[0] > 0
    assert_allclose(solve(hessian @ step), step, atol=1e-9)


def test_long_vectors_give_what_their_short_part_does():
    rng, size = np.random.default_rng(3), 9000
    short, long, places = secants(3), secants(3, size=size), np.arange(SIZE) * 700

    def spread(u):
        whole = np.zeros(size, u.dtype)
        whole[places] = u
        return whole

    for step in rng.normal(size=(5, SIZE)):
        change, held = definite(rng) @ step, rng.random(SIZE) < 0.3
        for made, place in ((short, np.copy), (long, spread)):
            made.add(place(step), place(change))
            made.hold(place(held))
        assert_allclose(long.solve(spread(step)), spread(short.solve(step)), atol=1e-10)


@pytest.mark.parametrize("change", [-1.0, 0.0, np.nan, np.inf, 1e300])
def test_a_pair_without_usable_curvature_is_left_out(change):
    made = secants(3)
    made.add(np.ones(SIZE), np.full(SIZE, change))
    assert not len(made)


def test_a_snapshot_outlasts_the_next_pair_and_fits_a_smaller_memory():
    rng, made, same, smaller = np.random.default_rng(2), secants(3), secants(3), secants(2)
    for step in rng.normal(size=(6, SIZE)):
        made.add(step, definite(rng) @ step)
    saved, matrix = made.snapshot(), dense(made)
    made.add(step[::-1].copy(), definite(rng) @ step[::-1])
    same.restore(saved)
    smaller.restore(saved)
    assert_array_equal(dense(same), matrix)
    assert len(smaller) == 2
