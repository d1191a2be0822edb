"""Run under mpiexec by test_mpi.py. Every rank asserts, and rank 0 prints what must agree across runs."""

import json
import pickle
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from covariances import assert_close, smoothing
from helpers import quartic
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import itrace_problems
import itrace_sparse as its
from itrace_sparse.uncertainty import priors, remainder

comm = MPI.COMM_WORLD
LAST = comm.rank == comm.size - 1
EDGES = {1: [0, 30], 2: [0, 7, 30], 3: [0, 11, 11, 30]}[comm.size]  # uneven, and one slice empty
MINE = slice(EDGES[comm.rank], EDGES[comm.rank + 1])
WEIGHTS = np.linspace(1, 3, 30)[MINE]


def whole(part):
    return np.concatenate(comm.allgather(part))


def split(spoil=lambda name, output: output):
    case = quartic(5, 30)

    def hess(x):
        matrix = case.hess(whole(x))[MINE]
        return spoil("hess", SimpleNamespace(matvec=lambda v: spoil("product", matrix @ whole(v))))

    return SimpleNamespace(
        fun=lambda x: spoil("fun", case.fun(whole(x))),
        jac=lambda x: spoil("jac", case.jac(whole(x))[MINE]),
        hess=hess,
        x0=case.x0[MINE],
    )


def solve(case, **options):
    result = its.solve(case, comm=comm, **options)
    assert (
        len(set(comm.allgather((result.status, result.nit, result.nfev, result.nhev, repr(result.fun))))) == 1
    )
    return result


def fit(repeats=1, spoil=lambda name, output: output, linear=False, **options):
    """Residuals and unknowns are split differently. On three ranks, one has none of either."""
    rng, size = np.random.default_rng(0), 30 * repeats
    matrix, data = rng.standard_normal((3 * size, size)), rng.standard_normal(3 * size)
    edges = {1: [0, 90], 2: [0, 70, 90], 3: [0, 0, 40, 90]}[comm.size]
    rows = slice(repeats * edges[comm.rank], repeats * edges[comm.rank + 1])
    columns = slice(repeats * MINE.start, repeats * MINE.stop)

    bend = np.positive if linear else np.sinh

    def jacobian(x):
        full = spoil("jac", matrix * np.cosh(whole(x)))
        return SimpleNamespace(
            shape=(len(data[rows]), x.size),
            matvec=lambda v: spoil("matvec", full[rows] @ whole(v)),
            rmatvec=lambda u: spoil("rmatvec", whole(u) @ full[:, columns]),
        )

    result = its.least_squares(
        lambda x: spoil("fun", (matrix @ bend(whole(x)) - data)[rows]), np.ones(size)[columns],
        jacobian(np.zeros(size)[columns]) if linear else jacobian, comm=comm, **options,
    )  # fmt: skip
    assert len(set(comm.allgather((result.status, result.nit, result.nfev, repr(result.cost))))) == 1
    if result.success and not options.keys() & {"loss", "bounds", "constraints"}:
        assert_allclose(bend(whole(result.x)), np.linalg.lstsq(matrix, data)[0], atol=1e-7)
    return result


def answers():
    block = its.AMG(scipy.sparse.diags_array(WEIGHTS) if WEIGHTS.size else scipy.sparse.csr_array((0, 0)))
    variants = {
        "default": {},
        "paper": {"parameters": its.Parameters.paper(2), "gtol": 1e-9},
        "arc": {"method": "arc"},
        "weights": {"metric": WEIGHTS},
        "actions": {"metric": its.Metric(lambda v: v * WEIGHTS, lambda r: r / WEIGHTS)},
        "preconditioner": {"preconditioner": lambda r: r / WEIGHTS},
        "shifted": {"metric": WEIGHTS, "preconditioner": block},
        "bounded": {"max_memory": 0, "reorthogonalize": False},
        "second order": {"second_order": True},
    }
    results = {name: solve(split(), **options) for name, options in variants.items()}
    differences = split()
    differences.hess = "2-point"
    results["differences"] = solve(differences)
    for name in ("combustion", "double-well-3d"):
        results[name] = solve(itrace_problems.load(name, 13, comm=comm), preconditioner=None, rtol=1e-9)
    results["local factors"] = solve(
        split(),
        preconditioner=its.Cholesky(
            scipy.sparse.diags_array(WEIGHTS) if WEIGHTS.size else scipy.sparse.csr_array((0, 0))
        ),
    )
    results["local amg"] = solve(itrace_problems.load("combustion", 40, comm=comm), rtol=1e-9)
    lower = np.where(np.arange(30) < 5, -np.inf, -0.4)[MINE]  # on two ranks, few of the first's
    box = scipy.optimize.Bounds(lower, np.where(np.arange(30) == 20, -0.4, np.inf)[MINE])
    for name in ("default", "actions", "shifted", "second order"):
        results[f"{name} in a box"] = solve(split(), bounds=box, **variants[name])
    results["differences in a box"] = solve(differences, bounds=box)
    for hess in (None, "lbfgs"):
        differences.hess = hess
        for name in ("default", "weights", "actions", "preconditioner", "bounded"):
            results[f"{name} with hess={hess}"] = solve(differences, **variants[name])
            results[f"{name} with hess={hess} in a box"] = solve(differences, bounds=box, **variants[name])
    results["last rank's box"] = solve(split(), bounds=(np.where(np.arange(30) < 11, -np.inf, 0)[MINE], None))
    results |= {
        "fit": fit(),
        "larger fit": fit(2),
        "robust fit": fit(loss="soft_l1", preconditioner="jacobi"),
        "graduated fit": fit(loss=its.Loss("cauchy", 2.0, block=2, graduated=True)),
        "linear fit": fit(2, linear=True),
        "fit in a box": fit(bounds=(-0.05, 2)),
        "fit with curvature": fit(second_order=True),
    }
    torsion = itrace_problems.load("plastic-torsion", 13, comm=comm)
    results["torsion in a box"] = solve(torsion, preconditioner=None)
    assert all(result.success for result in results.values())
    return {name: {"x": whole(result.x).tolist(), "nit": result.nit} for name, result in results.items()}


def on_last_rank(target, call, fault):
    """Spoil one call of one function, after its communication."""
    count = 0

    def spoil(name, output):
        nonlocal count
        count += name == target
        if not (LAST and name == target and count == call):
            return output
        if isinstance(fault, type):
            raise fault
        return fault(output)

    return spoil


def faults():
    for fault in (its.EvaluationError, lambda output: output * np.nan):
        for name in ("fun", "jac"):
            assert solve(split(on_last_rank(name, 3, fault))).success
            assert solve(split(on_last_rank(name, 1, fault))).status is its.Status.NOT_FINITE
        assert solve(split(on_last_rank("product", 4, fault))).status is its.Status.BAD_HESSIAN
    assert solve(split(on_last_rank("hess", 2, its.EvaluationError))).status is its.Status.BAD_HESSIAN
    for name in ("fun", "jac", "hess", "product", "preconditioner", "callback"):
        spoil = on_last_rank(name, 3, KeyError)
        options = {
            "preconditioner": lambda r, s=spoil: s("preconditioner", r),
            "callback": lambda x, s=spoil: s("callback", x),
        }
        with pytest.raises(KeyError if LAST else RuntimeError) as caught:
            solve(split(spoil), **options)
        assert caught.value.partial_result.x.size == WEIGHTS.size

    def stop(x):
        raise StopIteration

    assert solve(split(), callback=stop if LAST else None).status is its.Status.CALLBACK_STOP
    assert solve(split(), max_time=0 if LAST else 1000).status is its.Status.MAX_TIME
    bad = np.full(WEIGHTS.size, np.nan if LAST else 1.0)
    for options in (
        {"x0": bad},
        {"metric": bad},
        {"bounds": (bad, np.inf)},
        {"metric": np.ones(WEIGHTS.size + LAST)},
        {"method": "trace"},
        {"preconditioner": "amg"},
    ):
        with pytest.raises((ValueError, TypeError, RuntimeError)):
            solve(split(), **options)
    with pytest.raises(ValueError, match="differences"):
        its.least_squares(np.sin, [1.0], comm=comm)
    for name in ("fun", "jac", "matvec", "rmatvec"):
        for call in (1, 3, 40 if "vec" in name else 4):
            with pytest.raises(KeyError if LAST else RuntimeError):
                fit(spoil=on_last_rank(name, call, KeyError))
        for fault in (its.EvaluationError, lambda output: output * np.nan):
            if name in ("fun", "jac"):
                assert fit(spoil=on_last_rank(name, 3, fault)).success
                assert fit(spoil=on_last_rank(name, 1, fault)).status is its.Status.NOT_FINITE
            else:
                fit(spoil=on_last_rank(name, 3, fault))
    with pytest.raises((ValueError, RuntimeError)):
        fit(x_scale=bad)


def checkpoints(folder):
    options = {
        "preconditioner": its.AMG(lambda x: scipy.sparse.csr_array(np.diag(1 + x * x))),
        "metric": WEIGHTS,
    }
    path = folder / f"run-{comm.size}"
    solve(split(), checkpoint=path, maxiter=4, **options)
    assert_array_equal(solve(split(), checkpoint=path, **options).x, solve(split(), **options).x)
    fit(checkpoint=f"{path}-fit", maxiter=2)
    assert_array_equal(fit(checkpoint=f"{path}-fit").x, fit().x)
    boxed = options | {"bounds": (-0.4, 0.7)}
    solve(split(), checkpoint=f"{path}-box", maxiter=2, **boxed)
    assert_array_equal(solve(split(), checkpoint=f"{path}-box", **boxed).x, solve(split(), **boxed).x)
    bare = split()
    bare.hess = None
    for pause in (2, 4, 6):
        solve(bare, checkpoint=f"{path}-pairs", maxiter=pause, bounds=(-0.4, 0.7))
        if comm.rank == 0:
            with np.load(f"{path}-pairs") as saved:
                assert set(saved.get("model.held", [0])) <= {0, 1}
    resumed = solve(bare, checkpoint=f"{path}-pairs", bounds=(-0.4, 0.7))
    assert_array_equal(resumed.x, solve(bare, bounds=(-0.4, 0.7)).x)
    with pytest.raises((ValueError, RuntimeError), match="method"):
        solve(split(), checkpoint=path, method="arc", **options)
    with pytest.raises((OSError, RuntimeError), match="Cannot write"):
        solve(split(), checkpoint=folder / "missing" / "run")
    solve(split(), checkpoint=folder / "shared", maxiter=2 * comm.size)  # begun on fewer ranks


def slices_at_rest():
    """Only the last rank's slice ever moves, and every function communicates."""
    start = np.full(WEIGHTS.size, 2.0 * LAST)

    def value_and_gradient(x):
        return comm.allreduce(np.cosh(x).sum()), np.sinh(x)

    result = scipy.optimize.minimize(
        value_and_gradient, start, jac=True, hessp=lambda x, p: np.cosh(x) * p, method=its.itrace,
        options={"comm": comm, "gtol": 1e-9},
    )  # fmt: skip
    assert result.success

    linear = SimpleNamespace(
        solve=lambda rhs, rtol=0.0: (1 + rtol) * whole(rhs)[MINE],
        solve_adjoint=lambda rhs, guess: whole(rhs)[MINE],
        control=np.negative,
        control_adjoint=np.negative,
        curvature=lambda p, du, dm: (0.0, 0.0),
    )
    model = SimpleNamespace(
        solve_state=lambda m, guess: whole(m)[MINE],
        objective=lambda u, m: value_and_gradient(u)[0],
        objective_gradient=lambda u, m: (np.sinh(u), 0 * m),
        objective_hessian=lambda u, m, du, dm: (np.cosh(u) * du, 0 * dm),
        linearize=lambda u, m: linear,
    )
    assert solve(its.ReducedProblem(model, start), second_order=True).success
    reduced = its.ReducedProblem(model, start, gauss_newton=True)
    assert solve(reduced, gtol=1e-9).success
    assert its.minimize(reduced.fun, start, jac=reduced.jac, hess=reduced.hess, comm=comm, gtol=1e-9).success


def posteriors():
    warnings.simplefilter("error", scipy.optimize.OptimizeWarning)
    case = smoothing(30, 10, 1e-2)
    truth, solved = np.linalg.inv(case.hessian), np.linalg.inv(case.prior.toarray())
    prior = its.Metric(lambda v: (case.prior @ whole(v))[MINE], lambda r: solved[MINE] @ whole(r))
    linear = SimpleNamespace(
        solve=np.copy, solve_adjoint=lambda rhs, guess: rhs, control=np.negative, control_adjoint=np.negative
    )
    misfit = case.readings.T @ case.readings
    model = SimpleNamespace(
        solve_state=lambda m, guess: m,
        objective=lambda u, m: (lambda m: m @ case.hessian @ m / 2)(whole(m)),
        objective_gradient=lambda u, m: (misfit[MINE] @ whole(u), prior.apply(m)),
        objective_hessian=lambda u, m, du, dm: (misfit[MINE] @ whole(du), prior.apply(dm)),
        linearize=lambda u, m: linear,
    )
    problem = its.ReducedProblem(model, WEIGHTS, gauss_newton=True)
    result, own = solve(problem), np.arange(WEIGHTS.size)
    for point in (result, result.x):
        covariance = its.covariance(problem, point, prior=prior)
        assert_allclose(whole(covariance.variances), np.diag(truth), 0.01)
    assert_allclose(whole(covariance @ WEIGHTS), truth @ whole(WEIGHTS), 0.01)
    if (block := covariance.blocks(own)).size:
        assert_close(block, truth[MINE, MINE], 0.01)
    samples = np.hstack(comm.allgather(covariance.sample(60, 0)))
    assert_close(samples.T @ samples / 60, truth, 0.8)

    # As if there were too many unknowns to solve for each.
    priors._MOST_SOLVES, remainder._SAMPLES = 0, 40
    covariance = its.covariance(problem, result, prior=prior)
    assert (np.abs(covariance.variances - np.diag(truth)[MINE]) <= 5 * covariance.variance_errors).all()
    with pytest.raises(ValueError, match="needs a prior" if comm.size > 1 else "rescale"):
        its.covariance(problem, result, rescale=comm.size == 1)
    with pytest.raises(ValueError, match="copy of one rank"):
        its.covariance(problem, pickle.loads(pickle.dumps(result)), prior=prior)


def constraints(folder):
    """A shared row, split ones, and a split operator that communicates, against one process."""
    case, mine = quartic(5, 30), np.arange(30)[MINE]
    steps = np.eye(30)[:-1] - np.eye(30, k=1)[:-1]

    def rows(part, gather):
        own, size = steps[part], np.arange(30)[part].size
        joined = SimpleNamespace(
            shape=(len(own), size),
            matvec=lambda v: own @ gather(v),
            rmatvec=lambda w: (gather(w) @ steps)[part],
        )
        return [
            scipy.optimize.LinearConstraint(np.ones((1, size)), 3, 3),
            scipy.optimize.NonlinearConstraint(lambda x: gather(x) @ gather(x), 0, 4, lambda x: 2 * x),
            {"type": "ineq", "fun": lambda x: 0.3 - x * x, "jac": lambda x: np.diag(-2 * x), "split": True},
            {"type": "ineq", "fun": lambda x: own @ gather(x) + 0.4, "jac": lambda x: joined, "split": True},
        ]

    expected = its.solve(case, constraints=rows(slice(None), np.copy))
    result = solve(split(), constraints=rows(MINE, whole), preconditioner=1 / WEIGHTS)
    assert expected.success and result.success and result.constr_violation < 1e-8
    assert_allclose(result.x, expected.x[mine], atol=1e-6)
    assert_allclose(result.v[0], expected.v[0], rtol=1e-4)
    options = {"constraints": rows(MINE, whole), "checkpoint": folder / f"constraints{comm.size}"}
    solve(split(), maxiter=6, **options)
    assert_allclose(solve(split(), **options).x, result.x, atol=1e-6)
    far = scipy.optimize.LinearConstraint(np.ones((1, mine.size)), 30, 30)
    assert solve(split(), constraints=[far, rows(MINE, whole)[2]]).status is its.Status.INFEASIBLE
    total = scipy.optimize.LinearConstraint(np.ones((1, mine.size)), 3, 3)
    fitted = fit(constraints=total)
    assert fitted.success and whole(fitted.x).sum() == pytest.approx(3)
    assert_allclose(whole(fitted.grad), -fitted.v[0][0], rtol=1e-5)
    if comm.size > 1:
        uneven = np.eye(1 + comm.rank, mine.size)
        for unmarked in (
            {"type": "eq", "fun": np.sum, "jac": np.ones_like},
            {"type": "eq", "fun": lambda x: uneven @ x, "jac": lambda x: uneven},
            scipy.optimize.LinearConstraint(uneven, 0, 1),
        ):
            with pytest.raises(ValueError, match="split = True"):
                solve(split(), constraints=unmarked)


def reductions_per_step(**options):
    class Counting:
        count = 0

        def __getattr__(self, name):
            self.count += name == "Allreduce"
            return getattr(comm, name)

    counts = []
    for products in (6, 9):
        counting, case = Counting(), itrace_problems.load("torsion", 60, comm=comm)
        tight = its.Parameters(scale_free=False, quadratic_residual=1e-30, relative_residual=1e-15)
        result = its.solve(
            case, comm=counting, reorthogonalize=False, maxhev=products, parameters=tight, **options
        )
        assert (result.status, result.nit) == (its.Status.MAX_PRODUCTS, 1)  # the step so far
        counts.append(counting.count)
    return (counts[1] - counts[0]) / 3


if __name__ == "__main__":
    report = answers()
    faults()
    slices_at_rest()
    posteriors()
    constraints(Path(sys.argv[1]))
    checkpoints(Path(sys.argv[1]))
    plain = {"metric": None, "preconditioner": None}
    reductions = [
        reductions_per_step(**options) for options in (plain, {"metric": None}, {"preconditioner": None})
    ]
    if comm.rank == 0:
        print(json.dumps({"answers": report, "reductions": reductions}))
