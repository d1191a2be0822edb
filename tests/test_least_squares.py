import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from helpers import laplacian
from numpy.testing import assert_allclose, assert_array_equal
from routes import one_door, routes
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import itrace_problems
import itrace_sparse as its
from itrace_sparse.fitting.jacobians import SparseJacobian
from itrace_sparse.fitting.preconditioners import Structure
from itrace_sparse.linalg.threads import Team

LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]
FORMS = [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix, aslinearoperator]
TIMES = np.linspace(0, 3, 40)
DATA = (
    0.5 + 2 * np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.05, 40) + 3.0 * (np.arange(40) % 13 == 5)
)
START = np.array([1.0, 1.0, -0.5])
iterative_routes = routes(lambda route: route.door == "solve" and route.uses_products)


def decay(b):
    return b[0] + b[1] * np.exp(b[2] * TIMES) - DATA


def decay_jacobian(b):
    return np.column_stack([np.ones(40), np.exp(b[2] * TIMES), b[1] * TIMES * np.exp(b[2] * TIMES)])


def broyden(x):
    return (3 - x) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0)


def broyden_jacobian(x):
    return scipy.sparse.diags_array([-1.0, 3 - 2 * x, -2.0], offsets=[-1, 0, 1], shape=(x.size, x.size))


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def valley_jacobian(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("form", [*FORMS, "2-point", "3-point", "cs"])
def test_agrees_with_scipy(loss, form):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    expected = scipy.optimize.least_squares(decay, START, decay_jacobian, loss=loss, f_scale=0.3, **tight)
    jac = form if isinstance(form, str) else lambda b: form(decay_jacobian(b))
    result = its.least_squares(decay, START, jac, loss=loss, f_scale=0.3)
    assert result.success
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert result.cost == pytest.approx(expected.cost, rel=1e-10)
    assert_array_equal(result.fun, decay(result.x))
    assert_allclose(result.jac @ np.eye(3), decay_jacobian(result.x), atol=1e-6)
    assert result.optimality == np.abs(result.grad).max() < 1e-4


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_start_at_which_every_residual_is_an_outlier(loss):
    truth = 1.5 * np.sin(np.linspace(0, 20, 1000))
    blur = scipy.sparse.eye_array(1000) - 0.2 * laplacian(1000)
    result = its.least_squares(
        lambda x: np.tanh(blur @ x) - np.tanh(blur @ truth),
        np.zeros(1000),
        lambda x: scipy.sparse.diags_array(1 - np.tanh(blur @ x) ** 2) @ blur,
        loss=loss,
        f_scale=0.1,
    )
    assert_allclose(result.x, truth, atol=1e-8)
    assert result.nit < 30


def test_scipys_arguments():
    costs = []
    result = its.least_squares(
        lambda b, c, *, d: c * d * decay(b),
        START,
        lambda b, c, *, d: c * d * decay_jacobian(b),
        args=(2,),
        kwargs={"d": 3},
        bounds=(-np.inf, np.inf),
        method="trf",
        tr_solver="lsmr",
        x_scale=[1, 2, 3],
        loss=lambda z: [z, np.ones_like(z), np.zeros_like(z)],
        callback=lambda intermediate_result: costs.append(intermediate_result.cost),
    )
    assert costs[-1] == result.cost == pytest.approx(36 * its.least_squares(decay, START).cost)


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_each_tolerance_ends_the_run(name):
    loose, tight = (
        its.least_squares(decay, START, decay_jacobian, loss="cauchy", **{name: t}) for t in (1e-2, 1e-9)
    )
    assert loose.status is tight.status is its.Status.SUCCESS
    assert loose.nit < tight.nit
    assert name != "gtol" or tight.optimality <= 1e-9


def test_ftol_is_not_fooled_by_a_small_radius():
    parameters = its.Parameters(initial_radius=1e-12)
    assert_allclose(
        its.least_squares(lambda x: x - 1000, [1.0], ftol=1e-8, xtol=1e-8, parameters=parameters).x, 1000
    )


def test_budgets_and_counts():
    calls = []

    def counted(x):
        calls.append(x)
        return valley(x)

    result = its.least_squares(counted, [-1.2, 1], max_nfev=4)
    assert (result.status, result.nfev) == (its.Status.MAX_EVALUATIONS, len(calls))
    assert result.nfev == 4 + 2 * result.njev
    assert "max_nfev" in result.message
    for budget in range(3, 12):
        result = its.least_squares(valley, [-1.2, 1], maxfev=budget)
        assert result.nfev == budget
        assert_array_equal(result.fun, valley(result.x))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (0, np.inf)}, "bounds are not supported"),
        ({"loss": "l1"}, "loss"),
        ({"f_scale": 0}, "f_scale"),
        ({"x_scale": -1}, "x_scale"),
        ({"x_scale": [1, 2]}, "x_scale"),
        ({"jac": "5-point"}, "jac"),
        ({"jac": lambda b: np.ones((3, 40))}, r"\(40, 3\) was expected"),
        ({"jac_sparsity": np.ones((4, 3))}, "jac_sparsity"),
        ({"preconditioner": "ilu"}, "preconditioner"),
        ({"jac": lambda b: aslinearoperator(decay_jacobian(b)), "preconditioner": "direct"}, "as a matrix"),
        ({"jac": lambda b: aslinearoperator(decay_jacobian(b)), "method": "trace"}, "itrace"),
        ({"max_nfevs": 3}, "Did you mean 'max_nfev'"),
        ({"fun": lambda b: 1j * b}, "complex"),
        ({"fun": lambda b: []}, "empty"),
        ({"fun": lambda b: np.ones((2, 2))}, "vector"),
        ({"x0": [np.nan]}, "x0"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        its.least_squares(**{"fun": decay, "x0": START} | options)


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "block-jacobi", "direct", "amg", None])
@pytest.mark.parametrize("dense", [False, True])
def test_every_preconditioner(preconditioner, dense):
    def jac(x):
        return broyden_jacobian(x).toarray() if dense else broyden_jacobian(x)

    result = its.least_squares(broyden, -np.ones(400), jac, preconditioner=preconditioner, loss="soft_l1")
    assert result.success
    assert np.abs(result.fun).max() < 1e-10


@pytest.mark.parametrize(("scheme", "calls"), [("2-point", 3), ("3-point", 6), ("cs", 3)])
def test_columns_are_grouped_for_differences(scheme, calls):
    x0 = -np.linspace(1, 2, 5000)
    result = its.least_squares(broyden, x0, scheme, jac_sparsity=laplacian(5000), maxiter=0)
    assert result.nfev == 1 + calls
    assert abs(result.jac - broyden_jacobian(x0)).max() < 1e-6


@pytest.mark.parametrize("threads", [1, 3])
def test_sparse_products_match_scipy(threads):
    rng = np.random.default_rng(0)
    rows, columns = np.repeat(np.arange(100_000), 9), rng.integers(3000, size=900_000)
    matrix = scipy.sparse.csr_array((rng.normal(size=900_000), (rows, columns)))
    jacobian, weights, v = (
        SparseJacobian(matrix, None, Team(threads)),
        rng.random(100_000),
        rng.normal(size=3000),
    )
    assert len(jacobian.pattern.spans) > 1
    assert_allclose(jacobian.transposed_product(weights), matrix.T @ weights, atol=1e-11)
    assert_allclose(jacobian.normal_product(weights, v), matrix.T @ (weights * (matrix @ v)), atol=1e-10)
    assert_allclose(jacobian.column_squares(None), (matrix * matrix).sum(axis=0))


def test_blocks_are_found_wherever_their_columns_lie():
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.block_diag([rng.normal(size=(9, width)) for width in (3, 1, 7) * 30], format="csr")
    matrix = scipy.sparse.csr_array(matrix[:, rng.permutation(330)])
    leaders, _ = Structure(SparseJacobian(matrix, None, Team(1)).pattern, 2**30).blocks
    assert len(leaders) == 90
    target = rng.normal(size=810)
    result = its.least_squares(
        lambda x: matrix @ x - target,
        np.zeros(330),
        lambda x: matrix,
        preconditioner="block-jacobi",
        rtol=1e-9,
    )
    assert (result.success, result.nhev) == (True, 1)  # the blocks are the whole of JᵀJ


@pytest.mark.parametrize("preconditioner", ["auto", "direct", "amg"])
def test_a_dense_row_takes_no_quadratic_memory(preconditioner):
    size = 20_000
    matrix = scipy.sparse.vstack(
        [laplacian(size) + scipy.sparse.eye_array(size), np.ones((1, size))], format="csr"
    )
    truth = np.sin(np.arange(size))

    def fit():
        return its.least_squares(
            lambda x: matrix @ (x - truth), np.zeros(size), lambda x: matrix, preconditioner=preconditioner
        )

    assert_allclose(fit().x, truth, atol=1e-8)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * matrix.nnz


def test_ill_conditioning_is_not_squared():
    matrix = np.vander(np.linspace(0, 1, 60), 15)
    assert np.linalg.cond(matrix) > 1e10
    result = its.least_squares(lambda x: matrix @ x - matrix.sum(axis=1), np.zeros(15), lambda x: matrix)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_ill_conditioned_sparse_problem_switches_to_a_factorisation():
    size = 40_000
    matrix, truth = laplacian(size) + 1e-4 * scipy.sparse.eye_array(size), np.sin(np.linspace(0, 9, size))
    matrix = scipy.sparse.vstack([matrix, matrix], format="csr")
    result = its.least_squares(lambda x: matrix @ (x - truth), np.zeros(size), lambda x: matrix)
    assert_allclose(result.x, truth, atol=1e-6)
    assert result.nhev < 1000


@pytest.mark.parametrize("term", ["2-point", lambda x, w: [[-1.8 * w[1]]]])
def test_second_order_term_mends_a_large_residual(term):
    """At the minimiser 5, Gauss-Newton converges only at the rate 0.9."""
    arguments = (
        lambda x: [x[0] - 4, -0.9 * (x[0] - 5) ** 2 + x[0] - 6],
        [6.0],
        lambda x: [1, 10 - 1.8 * x[0]],
    )
    plain, full = (
        its.least_squares(*arguments, gtol=1e-9, residual_hessian=choice) for choice in (None, term)
    )
    assert_allclose(full.x, 5)
    assert full.nit <= 8 < plain.nit


@one_door
@pytest.mark.parametrize("failure", [np.nan, its.EvaluationError])
@pytest.mark.parametrize("exact", [True, False])
def test_trial_outside_the_domain(route, failure, exact):
    def fun(x):
        if x[0] <= 0 and failure is its.EvaluationError:
            raise failure
        return np.log(x) if x[0] > 0 else [failure]

    parameters = its.Parameters(initial_radius=100)
    result = route.fit(
        fun, [10.0], np.reciprocal if exact else "2-point", parameters=parameters, loss="arctan", f_scale=9
    )
    assert result.history["contractions"].any()
    assert_allclose(result.x, 1)


@one_door
def test_failures(route):
    assert "fun" in route.fit(lambda x: [np.nan], [1.0], lambda x: [0.0]).message
    assert "jac" in route.fit(lambda x: x, [1.0], lambda x: [np.nan]).message
    wrong = route.fit(lambda x: x, [1.0], lambda x: [-1.0])
    assert wrong.status is its.Status.NO_PROGRESS
    assert wrong.nfev < 150


@one_door
@pytest.mark.parametrize("form", [*FORMS[:2], None])
def test_degenerate_fit(route, form):
    matrix = np.column_stack([TIMES, TIMES, 0 * TIMES, TIMES**0])
    result = route.fit(
        lambda x: matrix @ x - DATA, [1.0, 2, 7, 1], (lambda x: form(matrix)) if form else "2-point"
    )
    assert result.success
    assert_allclose([result.x[:2].sum(), result.x[3]], np.polyfit(TIMES, DATA, 1), rtol=1e-6)
    assert result.x[2] == 7


def test_large_rank_deficient_fit():
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(499, 501), format="csr")
    matrix, rng = scipy.sparse.vstack([differences] * 2, format="csr"), np.random.default_rng(0)
    target = rng.normal(size=998)
    result = its.least_squares(lambda x: matrix @ x - target, np.full(501, 7.0), lambda x: matrix)
    assert result.success
    assert_allclose(np.diff(result.x[:500]), target.reshape(2, -1).mean(axis=0), atol=1e-8)
    assert result.x[500] == 7
    assert np.abs(result.x).max() < 100


@one_door
@pytest.mark.parametrize("exact", [True, False])
def test_scales(route, exact):
    def fit(fun, jac, x0):
        result = route.fit(fun, x0, jac if exact else "2-point")
        assert result.success
        return result

    for x0 in (1e-9, 1e-30):
        assert_allclose(fit(lambda x: x - 3, np.ones_like, [x0]).x, 3)
    assert_allclose(fit(lambda x: x - 1e6, np.ones_like, [0.0]).x, 1e6)
    assert fit(lambda x: x, np.ones_like, [0.0]).nit == 0
    for c in (1e-12, 1e12):
        assert_allclose(
            fit(lambda x, c=c: c * valley(x), lambda x, c=c: c * valley_jacobian(x), [-1.2, 1]).x, 1
        )
    steep = fit(lambda x: [np.exp(x[0]) - 2, x[1] - 1], lambda x: np.diag([np.exp(x[0]), 1]), [60.0, 5])
    assert_allclose(steep.x, [np.log(2), 1], rtol=1e-6)
    assert fit(decay, decay_jacobian, fit(decay, decay_jacobian, START).x).nit <= (1 if exact else 8)


@one_door
def test_one_unknown(route):
    result = route.fit(
        lambda x: [x[0] - 30, x[0] ** 2 - 900], 1.0, lambda x: scipy.sparse.csr_array([[1], [2 * x[0]]])
    )
    assert_allclose(result.x, [30])


@iterative_routes
def test_robust_loss_with_an_operator(route):
    times = np.arange(5.0)
    matrix = np.column_stack([times, np.ones(5)])

    def vectors_only(function):
        return lambda v: function(v) if v.ndim == 1 else pytest.fail("not a vector")

    operator = LinearOperator((5, 2), vectors_only(matrix.dot), vectors_only(matrix.T.dot), dtype=float)
    assert_allclose(
        route.fit(lambda x: matrix @ x - (2 * times + 1), [0, 0], lambda x: operator, loss="huber").x, [2, 1]
    )


@iterative_routes
def test_saddle(route):
    arguments = (lambda x: [x[0], x[1] ** 2 - 1], [1.0, 0], lambda x: np.diag([1, 2 * x[1]]))
    assert route.fit(*arguments).cost == pytest.approx(0.5)
    assert route.fit(*arguments, second_order=True).cost < 1e-20


@iterative_routes
def test_an_operator_that_follows_the_last_evaluation(route):
    state = {}

    def fun(x):
        state["jacobian"] = broyden_jacobian(x).toarray()
        return broyden(x)

    following = LinearOperator(
        (50, 50), lambda v: state["jacobian"] @ v, lambda u: u @ state["jacobian"], dtype=float
    )
    options = {"max_memory": 0, "parameters": its.Parameters(initial_radius=1e3), "maxiter": 8}
    x0 = np.linspace(-1, 1.4, 50)
    expected = route.fit(broyden, x0, lambda x: aslinearoperator(broyden_jacobian(x).toarray()), **options)
    assert expected.history["contractions"].any()
    assert_allclose(route.fit(fun, x0, lambda x: following, **options).x, expected.x, rtol=1e-8)


@one_door
@pytest.mark.parametrize("form", [*FORMS[:2], None])
def test_shared_buffers(route, form):
    residuals, matrix = np.empty(40), form and form(np.ones((40, 3)))

    def fun(b):
        residuals[:], b[:] = decay(b), np.nan
        return residuals

    def jac(b):
        (matrix.data.reshape(40, 3) if scipy.sparse.issparse(matrix) else matrix)[:] = decay_jacobian(b)
        b[:] = np.nan
        return matrix

    def fresh(b):
        return jac(b).copy()

    result, expected = (
        route.fit(f, START, j if form else "2-point") for f, j in ((fun, jac), (decay, fresh))
    )
    assert_array_equal(result.x, expected.x)
    assert not np.shares_memory(result.fun, residuals)


@one_door
def test_single_precision_residuals(route):
    result = route.fit(lambda b: decay(b).astype(np.float32)[:, np.newaxis], [1, 1, -1], "2-point")
    assert result.success
    assert result.cost == pytest.approx(its.least_squares(decay, START).cost, rel=1e-5)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
def test_old_jacobians_are_freed(form):
    case, made, alive = itrace_problems.load("deblur", 20), [], []

    def jac(x):
        jacobian = form(case.jacobian(x))
        made.append(weakref.ref(jacobian))
        alive.append(sum(isinstance(o, SparseJacobian) for o in gc.get_objects()) if len(made) == 40 else 0)
        return jacobian

    gc.collect()
    gc.disable()
    try:
        assert its.least_squares(case.residuals, case.x0, jac, gtol=0, maxiter=50).nit == 50
        assert sum(reference() is not None for reference in made) <= 1
        assert max(alive) <= 3
    finally:
        gc.enable()


@pytest.mark.parametrize("rate", [3, 4])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("options", [{}, {"x_scale": 1.0}, {"x_scale": 1.0, "gtol": 1e-6}])
@pytest.mark.filterwarnings("ignore:overflow encountered in (exp|multiply)")
def test_a_vanishing_amplitude_is_no_false_success(rate, form, options):
    t = np.linspace(0, 10, 30)
    result = its.least_squares(
        lambda p: p[0] * np.exp(p[1] * t) - 2 * np.exp(t / 3),
        [1, rate],
        lambda p: form(np.column_stack([np.exp(p[1] * t), p[0] * t * np.exp(p[1] * t)])),
        maxiter=500,
        **options,
    )
    assert not result.success or result.cost < 1e-10


def test_difference_steps_find_the_scale():
    for size in (1e9, 1e15):
        assert_allclose(
            its.least_squares(lambda p, s=size: p[0] * TIMES + p[1] - s * (TIMES + 1), [0, 0]).x, size
        )
    single = its.least_squares(lambda p: decay(p.astype(np.float32)), START)
    assert single.cost == pytest.approx(its.least_squares(decay, START).cost, rel=1e-3) or not single.success


@pytest.mark.parametrize("exact", [True, False])
def test_a_fit_whose_answer_is_zero(exact):
    matrix = np.vander(TIMES, 2)
    left_over = DATA - matrix @ np.linalg.lstsq(matrix, DATA)[0]
    result = its.least_squares(
        lambda p: matrix @ p - left_over, [0, 0], (lambda p: matrix) if exact else "2-point"
    )
    assert result.success
    assert_allclose(result.x, 0, atol=1e-6)
    assert result.nit < 20


def test_deblurring():
    case, rng = itrace_problems.load("deblur", 64), np.random.default_rng(0)
    direction = rng.normal(size=64**2)
    change = (case.residuals(case.x0 + 1e-7 * direction) - case.residuals(case.x0 - 1e-7 * direction)) / 2e-7
    assert_allclose(case.jacobian(case.x0) @ direction, change, atol=1e-7)
    result = its.least_squares(case.residuals, case.x0, case.jacobian)
    assert result.success
    assert np.linalg.norm(result.x - case.truth) < 0.5 * np.linalg.norm(case.x0 - case.truth)


def test_nist(public_data):
    sets = [itrace_problems.read_nist(path) for path in sorted((public_data / "nist").glob("*.dat"))]
    fits = [
        (case, its.least_squares(case.residuals, start, case.jacobian))
        for case in sets
        for start in case.starts
    ]
    assert len(fits) == 54
    assert sum(result.success and case.digits(result.x) >= 4 for case, result in fits) >= 53


@pytest.mark.parametrize(
    ("name", "norm"), [("well1850", 1.2781393464), ("illc1033", 0.7521578687), ("illc1850", 1.2781393459)]
)
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")
def test_harwell_boeing(public_data, name, norm, form):
    matrix, rhs = (scipy.io.mmread(public_data / "lsq" / f"{name}{suffix}.mtx") for suffix in ("", "_b"))
    result = its.least_squares(
        lambda x: matrix @ x - rhs.ravel(), np.zeros(matrix.shape[1]), lambda x: form(matrix)
    )
    assert result.success
    assert np.linalg.norm(result.fun) == pytest.approx(norm, rel=1e-8)


def test_ladybug(public_data):
    case = itrace_problems.read_bal(public_data / "bal" / "problem-49-7776-pre.txt")
    result = its.least_squares(case.residuals, case.x0, case.jacobian)
    assert result.history["fun"][0] == pytest.approx(850_912.46, abs=0.01)
    assert result.success
    assert result.cost <= 13_350
