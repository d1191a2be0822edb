from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.ode import odeint
from jax.scipy.optimize import minimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, rosen_der, rosen_hess

import itrace_sparse as its
from itrace_sparse.adapters import _jax_products
from itrace_sparse.adapters.jax import PytreeProblem, PytreeResiduals

jax.config.update("jax_enable_x64", True)

START = {"head": 0, "rest": (np.full((2, 2), 0.5), None)}


def chain(tree, steepness=10.0):
    x = jnp.append(tree["head"], tree["rest"][0])
    return {"valley": steepness * (x[1:] - x[:-1] ** 2), "slope": 1 - x[:-1]}


def rosenbrock(tree, steepness=10.0):
    return sum((part**2).sum() for part in chain(tree, steepness).values())


def test_the_answer_is_jaxs_and_has_the_structure_of_the_start():
    problem = PytreeProblem(rosenbrock, START, args=(3.0,))
    result = its.solve(problem, gtol=1e-10)
    tree = problem.unravel(result.x)
    assert jax.tree.structure(tree) == jax.tree.structure(START)
    assert_array_equal(problem.ravel(tree), result.x)
    own = minimize(
        lambda x: rosenbrock({"head": x[0], "rest": [x[1:]]}, 3.0), jnp.full(5, 0.9), method="BFGS"
    )
    assert_allclose(result.x, own.x, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "fun", "factor"), [(PytreeProblem, rosenbrock, 1), (PytreeResiduals, chain, 0.5)]
)
def test_derivatives(kind, fun, factor):
    problem = kind(fun, START)
    x = problem.x0.copy()
    for _ in range(2):
        x += 0.3  # in place, so that the point of the linearisation must be a copy
        assert_allclose(problem.jac(x), factor * rosen_der(x))
        assert_allclose(problem.hess(x) @ np.eye(5), factor * rosen_hess(x), atol=1e-12)


def counting_exponential():
    calls = Mock(side_effect=np.exp)

    @jax.custom_jvp
    def exp(x):
        return jax.pure_callback(lambda x: calls(np.asarray(x)), jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    exp.defjvps(lambda tangent, value, x: tangent * value)
    return exp, calls


def test_products_repeat_no_nonlinear_work():
    exp, calls = counting_exponential()
    fit = PytreeResiduals(lambda x: exp(x) - 2, np.zeros(400))
    for linearise in (fit.hess, fit.jacobian):
        calls.reset_mock()
        for x in (fit.x0, fit.x0, fit.x0 + 1):
            linearise(x) @ np.ones((400, 3)), linearise(x).T @ x
        assert calls.call_count == 2


def test_nothing_is_compiled_again_at_later_points(caplog):
    problem, fit = PytreeProblem(rosenbrock, START), PytreeResiduals(lambda x: jnp.exp(x) - 2, np.zeros(400))

    def solve(**options):
        its.solve(problem, **options)
        its.least_squares(fit.residuals, fit.x0, fit.jacobian, **options)

    with jax.log_compiles():
        solve(maxiter=1)
        assert "Compiling" in caplog.text
        caplog.clear()
        solve()
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("size", [3, 70, 400])
def test_fits_with_an_array_and_with_an_operator(size):
    def residuals(tree, data):
        return (
            tree["scale"] * jnp.sinh(tree["x"]) - data,
            jnp.diff(tree["x"]) - 0.001,
            10 * (tree["scale"] - 2),
        )

    truth = 0.5 + 0.001 * np.arange(size)
    fit = PytreeResiduals(residuals, {"scale": 1.0, "x": np.ones(size)}, 2 * np.sinh(truth))
    jacobian, random = fit.jacobian(fit.x0), np.random.default_rng(0)
    assert isinstance(jacobian, np.ndarray) == (size < 300)
    v, w = random.normal(size=size + 1), random.normal(size=2 * size)
    assert_allclose(
        jacobian @ v, (fit.residuals(fit.x0 + 1e-6 * v) - fit.residuals(fit.x0 - 1e-6 * v)) / 2e-6, atol=1e-7
    )
    assert w @ (jacobian @ v) == pytest.approx((jacobian.T @ w) @ v)
    result = its.least_squares(fit.residuals, fit.x0, fit.jacobian)
    assert result.success
    assert_allclose(result.x, [2, *truth], atol=1e-6)


def test_single_precision_ends_in_success():
    with jax.enable_x64(False):
        problem, fit = PytreeProblem(rosenbrock, START), PytreeResiduals(chain, START)
        for result in (its.solve(problem, gtol=0), its.least_squares(fit.residuals, fit.x0, fit.jacobian)):
            assert result.success, result.message
            assert_allclose(result.x, 1, atol=1e-4)
        assert problem.unravel(result.x)["head"].dtype == np.float32


def test_leaves_keep_their_precision():
    problem = PytreeProblem(lambda t: (t[0] - 1) ** 2 + jnp.cosh(t[1] - t[0]), [np.float32(3), 0.0])
    result = its.solve(problem)
    assert [leaf.dtype for leaf in problem.unravel(result.x)] == [np.float32, np.float64]
    assert_allclose(result.x, 1, atol=1e-5)


def test_bounds_from_a_pytree():
    problem = PytreeProblem(
        lambda tree: (tree["a"] - 2) ** 2 + jnp.cosh(tree["b"] - 2).sum(), {"a": 0, "b": np.zeros(2)}
    )
    result = its.solve(problem, bounds=Bounds(-np.inf, problem.ravel({"a": np.inf, "b": 1})))
    assert_allclose(result.x, [2, 1, 1])


def test_args_are_copied_however_they_are_aligned():
    buffer = np.ones(32)
    views = [buffer[start : start + 16] for start in range(8)]
    problems = [PytreeProblem(lambda x, data: ((x - data) ** 2).sum(), np.zeros(16), view) for view in views]
    buffer[:] = 5
    assert [problem.fun(problem.x0) for problem in problems] == [16] * 8


def test_ravel_broadcasts_leaves():
    assert_array_equal(
        PytreeProblem(rosenbrock, START).ravel({"head": 0, "rest": ([1, 2], None)}), [0, 1, 2, 1, 2]
    )


def test_mistakes_are_refused():
    for error, words, attempt in [
        (TypeError, "callable", lambda: PytreeProblem(None, START)),
        (TypeError, "no number", lambda: PytreeProblem(rosenbrock, {"name": "rod"})),
        (TypeError, "complex", lambda: PytreeProblem(rosenbrock, [1j])),
        (TypeError, "args", lambda: PytreeProblem(rosenbrock, START, ("steep",))),
        (ValueError, "masked", lambda: PytreeProblem(rosenbrock, START, np.ma.masked_less([1.0, -1], 0))),
        (ValueError, "PytreeResiduals", lambda: its.solve(PytreeProblem(chain, START))),
        (ValueError, "empty", lambda: its.solve(PytreeProblem(rosenbrock, {}))),
        (TypeError, "complex", lambda: PytreeResiduals(lambda x: 1j * x, 1.0)),
        (ValueError, "length 5", lambda: PytreeProblem(rosenbrock, START).unravel(np.ones(4))),
    ]:
        with pytest.raises(error, match=words):
            attempt()


def root_by_loop(x):
    """Forward mode only."""

    def step(y):
        return (y + x / y) / 2

    return step(jax.lax.while_loop(lambda y: jnp.abs(y * y - x).max() > 1e-13, step, x + 1))


def root_by_rule(slope):
    """Reverse mode only."""
    root = jax.custom_vjp(lambda x: jnp.sqrt(x))
    root.defvjp(lambda x: (root(x), root(x)), lambda y, w: (slope(y, w),))
    return root


def on_host(function, x, *others):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, *others)


ROOTS = {
    "loop": root_by_loop,
    "rule": root_by_rule(lambda y, w: w / (2 * y)),
    "host": root_by_rule(lambda y, w: on_host(lambda y, w: np.asarray(w) / (2 * np.asarray(y)), y, w)),
}


@pytest.mark.parametrize(("name", "size"), [("loop", 310), ("rule", 310), ("rule", 3), ("host", 310)])
def test_one_mode_is_enough(name, size):
    target = np.linspace(1, 1.5, size)
    matrix = np.eye(size + 1, size) + 0.3 * np.eye(size + 1, size, -1)
    fit = PytreeResiduals(lambda x: matrix @ (ROOTS[name](x) - target), np.full(size, 1.2))
    x, v = np.linspace(1, 2, size), np.cos(np.arange(size))
    jacobian, slopes = matrix / (2 * np.sqrt(x)), matrix.T @ matrix @ (np.sqrt(x) - target)
    assert isinstance(fit.jacobian(x), np.ndarray) != (name == "rule" and size > 300)
    assert_allclose(fit.jacobian(x) @ v, jacobian @ v)
    assert_allclose(fit.jacobian(x).T @ np.append(v, 1), jacobian.T @ np.append(v, 1))
    assert_allclose(fit.jac(x), slopes / (2 * np.sqrt(x)), atol=1e-12)
    if name == "host":
        assert fit.hess is None
    else:
        assert_allclose(fit.hess(x) @ v, jacobian.T @ (jacobian @ v) - slopes * v / (4 * x**1.5), atol=1e-10)
    for result in (its.solve(fit), its.least_squares(fit.residuals, fit.x0, fit.jacobian)):
        assert result.success, result.message
        assert_allclose(result.x, target**2, atol=1e-5)


def test_a_large_jacobian_from_one_mode_is_sparse(monkeypatch):
    monkeypatch.setattr(_jax_products, "FEW_ENTRIES", 100)
    fit = PytreeResiduals(lambda x: root_by_loop(x)[1:] - 3, np.full(40, 4.0))
    jacobian = fit.jacobian(fit.x0)
    assert scipy.sparse.issparse(jacobian)
    assert_allclose(jacobian.toarray(), np.eye(39, 40, 1) / 4)


@pytest.mark.parametrize("size", [2, 310])
def test_a_fit_through_odeint(size):
    times, rates = np.linspace(0, 1, 3), np.linspace(0.5, 2, size)
    data = np.exp(-np.outer(times, rates))
    fit = PytreeResiduals(
        lambda k: odeint(lambda y, t, k: -k * y, jnp.ones(size), times, k) - data, 1 + 0 * rates
    )
    assert_allclose(fit.jacobian(rates) @ np.ones(size), (-times[:, None] * data).ravel(), atol=1e-6)
    result = its.least_squares(fit.residuals, fit.x0, fit.jacobian)
    assert result.success, result.message
    assert_allclose(result.x, rates, atol=1e-5)


def test_without_either_mode_the_error_names_a_way_out():
    fit = PytreeResiduals(lambda x: ROOTS["rule"](root_by_loop(x)) - 2, np.ones(2))
    for attempt in (lambda: its.solve(fit), lambda: fit.jacobian(fit.x0)):
        with pytest.raises(TypeError, match="neither forwards nor in reverse"):
            attempt()
    assert_allclose(its.least_squares(fit.residuals, fit.x0).x, 16)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_blocks_of_any_height_are_compiled_once(dtype, caplog):
    size, random = 310, np.random.default_rng(0)
    fit = PytreeResiduals(lambda x: jnp.diff(x**2), np.ones(size, dtype))

    def compare(x, count):
        differences = np.diff(np.eye(size), axis=0)
        jacobian = differences * 2 * x
        for images, matrix in zip(
            fit.jacobian(x)._itrace_block_products, (jacobian.T, jacobian), strict=True
        ):
            block = random.normal(size=(count, len(matrix)))
            assert images(block).dtype == dtype
            assert_allclose(images(block), block @ matrix, atol=2000 * np.finfo(dtype).eps)

    compare(random.random(size), 5)
    with jax.log_compiles():
        for count in (0, 1, 2, 7, 33):
            compare(random.random(size), count)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [5, 310])
def test_the_covariance_of_a_random_walk_with_an_unused_end(size, dtype):
    fit = PytreeResiduals(lambda x: jnp.diff(x[:-1], prepend=0) - 1, np.zeros(size, dtype))
    result, truth = its.least_squares(fit.residuals, fit.x0, fit.jacobian), np.r_[1:size, np.inf]
    assert_allclose(its.covariance(result).variances, truth, 1e-4)
    with pytest.warns(UserWarning, match="singular"):
        assert_allclose(its.covariance(fit, result.x).variances, truth, 1e-2)


def test_constraints_with_few_rows_and_with_many():
    """Unit vectors turn to their targets. The second leaf has the largest sum that a ball allows."""
    target = np.random.default_rng(0).normal(size=(150, 3))
    start = {"m": np.ones((150, 3)), "w": np.zeros(4)}
    problem = PytreeProblem(lambda tree: -(target * tree["m"]).sum() - tree["w"].sum(), start)
    rows = [
        problem.constraint(lambda tree: (tree["m"] ** 2).sum(axis=1), 1, 1),
        problem.constraint(lambda tree, unit: unit * tree["w"] @ tree["w"], -np.inf, 2, args=(2.0,)),
    ]
    assert its.check_derivatives(problem, constraints=rows).ok
    result = its.solve(problem, constraints=rows)
    found, lengths = problem.unravel(result.x), np.linalg.norm(target, axis=1)
    assert result.success
    assert_allclose(found["m"], target / lengths[:, None], atol=1e-6)
    assert_allclose(found["w"], 0.5, atol=1e-6)
    assert_allclose(result.v[0], lengths / 2, rtol=1e-5)
