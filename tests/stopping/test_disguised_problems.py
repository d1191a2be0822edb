"""No shift, scaling or permutation of the variables, and no scaling of f, makes a success wrong."""

import numpy as np
import pytest
import scipy.optimize
from disguises import KNOWN, WAYS, Disguise

import itrace_problems
import itrace_sparse as its


@pytest.mark.parametrize("way", WAYS)
def test_no_false_success_and_few_failures(way):
    cases = [Disguise.draw(seed) for seed in range(1000, 1000 + 12 * len(KNOWN))]
    results = [case.solve(way, maxiter=400) for case in cases]
    assert [
        case for case, r in zip(cases, results, strict=True) if r.success and not case.is_right(r.x)
    ] == []
    assert sum(not result.success for result in results) <= 2


@pytest.mark.parametrize(
    ("way", "options", "floor"),
    [
        ("fit", {"preconditioner": None}, 30),
        ("fit", {"method": "arc"}, 30),
        ("fit", {"method": "trace"}, 31),
        ("minimise", {"preconditioner": None}, 28),
        ("minimise", {"method": "arc"}, 31),
        ("minimise", {"method": "trace"}, 27),
    ],
    ids=str,
)
def test_no_false_success_on_the_other_routes(way, options, floor):
    successes = 0
    for case in map(Disguise.draw, range(2000, 2000 + 4 * len(KNOWN))):
        result = case.solve(way, maxiter=150, **options)
        assert not result.success or case.is_right(result.x), case
        successes += result.success
    assert successes >= floor


@pytest.mark.parametrize("size", [2, 60])
@pytest.mark.parametrize("exact", [True, False])
def test_variables_twelve_orders_apart(size, exact):
    units = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, size))
    result = its.minimize(
        lambda x: scipy.optimize.rosen(x / units),
        0.7 * units,
        jac=lambda x: scipy.optimize.rosen_der(x / units) / units,
        hessp=(lambda x, p: scipy.optimize.rosen_hess_prod(x / units, p / units) / units) if exact else None,
    )
    assert result.success
    assert np.allclose(result.x / units, 1, atol=1e-6)


@pytest.mark.parametrize("exact", [True, False])
def test_poor_starts_on_nist(public_data, exact):
    rng, successes = np.random.default_rng(0), 0
    for name in ("BoxBOD", "Eckerle4", "MGH09", "MGH10", "Misra1a", "Nelson", "Rat43", "Thurber"):
        case = itrace_problems.read_nist(public_data / "nist" / f"{name}.dat")
        for start in case.certified * np.exp(rng.normal(size=(3, case.certified.size))):
            result = its.least_squares(
                case.residuals, start, case.jacobian if exact else "2-point", maxiter=300
            )
            if result.success:
                with np.errstate(all="ignore"):
                    again = scipy.optimize.least_squares(
                        case.residuals, result.x, case.jacobian, x_scale="jac"
                    )
                assert again.cost > 0.999 * result.cost, name
                successes += 1
    assert successes >= 22  # of 24
