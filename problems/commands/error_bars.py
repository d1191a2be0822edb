"""The uncertainty of a solution, as `itrace-sparse solve` reports it."""

import time
from typing import Any

import numpy as np

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from ..gallery.residuals import LeastSquares
from ..readers.nist import Regression


def _prior(problem: Any) -> Any:
    return getattr(getattr(problem, "model", None), "prior", None)


def require_statistical(name: str, problem: Any) -> None:
    if not isinstance(problem, LeastSquares) and _prior(problem) is None:
        raise ValueError(f"--uncertainty is for least squares and for inversion, and {name} is neither.")


def of_regression(problem: Regression, result: Any) -> dict[str, Any]:
    """NIST's data carry no weights, so the noise is estimated from the residuals."""
    if not result.success or result.fun.size <= result.x.size:
        return {}
    errors = np.sqrt(its.covariance(result, rescale=True).variances)
    return {
        "parameters": result.x.tolist(),
        "standard_errors": [error if error < np.inf else None for error in errors.tolist()],
        "certified_errors": problem.deviations.tolist(),
    }


def of_all_unknowns(problem: Any, result: Any) -> tuple[dict[str, Any], Vector]:
    """A summary, and the standard deviations."""
    prior, started = _prior(problem), time.perf_counter()
    solves = 0 if prior is None else problem.solves.total
    covariance = its.covariance(result) if prior is None else its.covariance(problem, result, prior=prior)
    deviations = np.sqrt(covariance.variances)
    summary = {"seconds": time.perf_counter() - started, "undetermined": int(covariance.undetermined.sum())}
    if (known := deviations[(deviations > 0) & (deviations < np.inf)]).size:
        summary |= {"least": known.min(), "median": float(np.median(known)), "largest": known.max()}
    if covariance.eigenvalues is not None:
        summary |= {"rank": covariance.eigenvalues.size, "pde_solves": problem.solves.total - solves}
    return summary, deviations


def as_lines(summary: dict[str, Any]) -> list[str]:
    lines = []
    if "standard_errors" in summary:
        lines.append(f"{'':4}{'value':>18}{'standard error':>18}{'certified error':>18}")
        rows = zip(
            summary["parameters"], summary["standard_errors"], summary["certified_errors"], strict=True
        )
        for number, (value, error, certified) in enumerate(rows, start=1):
            lines.append(
                f"b{number:<3}{value:18.10e}{np.inf if error is None else error:18.6e}{certified:18.6e}"
            )
    if found := summary.get("uncertainty"):
        line = "uncertainty in {seconds:.2f} s"
        if "rank" in found:
            line += ", with rank {rank:,} from {pde_solves:,} PDE solves"
        if "least" in found:
            line += "\nstandard deviations from {least:.3g} to {largest:.3g}, median {median:.3g}"
        if found["undetermined"]:
            line += "\n{undetermined:,} variables are undetermined"
        lines.append(line.format(**found))
    return lines
