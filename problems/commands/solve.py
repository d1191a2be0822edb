"""`itrace-sparse solve`."""

import argparse
import contextlib
import json
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import itrace_sparse as its
from itrace_sparse.extras import require

from ..gallery import catalogue as gallery
from ..gallery.memory import peak_bytes
from ..gallery.poses import PoseGraph
from ..gallery.residuals import LeastSquares
from ..readers.formats import READERS
from ..readers.nist import Regression
from . import closures, error_bars, plots
from .compiling import announced

_JSON_VERSION = 1
_PASSED_ON = (
    "method",
    "preconditioner",
    "second_order",
    "checkpoint",
    "gtol",
    "rtol",
    "maxiter",
    "max_time",
    "max_memory",
    "threads",
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("name", metavar="NAME", help="a problem from `itrace-sparse list`")
    add("--grid", type=int, metavar="M", help="nodes along each axis, or along a beam; cameras of bundle")
    add("--file", type=Path, help="the data of bundle-adjustment, pose-graph or nist")
    closures.configure(parser)
    add("--reject-outliers", action="store_true", help="leave out the closures of pose-graph that do not fit")
    add("--method", choices=("itrace", "trace", "arc"))
    add("--rtol", type=float, help="stop when the gradient has fallen by this factor")
    add("--gtol", type=float, help="stop when the gradient is this small")
    add("--maxiter", type=int, help="the most iterations")
    add("--max-time", type=float, metavar="SECONDS", help="the most time")
    add("--max-memory", type=int, metavar="BYTES", help="memory for the Krylov basis")
    add("--threads", type=int, help="the most threads")
    add("--paper", type=int, choices=(1, 2, 3), help="use the paper's constants, in this setting")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--preconditioner", choices=("auto", "direct", "amg", "jacobi"), help="instead of the problem's")
    either("--no-preconditioner", action="store_true", help="use no preconditioner")
    add("--no-metric", action="store_true", help="leave out the problem's metric")
    add("--second-order", action="store_true", help="leave saddle points")
    add("--uncertainty", action="store_true", help="find every standard deviation of a fit or of inversion")
    add("--checkpoint", metavar="FILE", help="save the run here, and resume from it")
    add("--mpi", action="store_true", help="split the grid over MPI ranks, if mpiexec is not detected")
    add("--quiet", action="store_true", help="show no progress")
    add("--json", action="store_true", help="print the summary as JSON, and progress on standard error")
    add("--plot", type=Path, metavar="FILE", help="draw the solution and the convergence")


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _PASSED_ON if (value := getattr(arguments, name)) is not None}
    if arguments.paper:
        options["parameters"] = its.Parameters.paper(arguments.paper)
    if arguments.no_preconditioner:
        options["preconditioner"] = None
    if arguments.no_metric:
        options["metric"] = None
    return options | {"verbose": not arguments.quiet}


def _communicator(requested: bool) -> Any:
    launched = any(os.environ.get(name, "1") != "1" for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    return require("mpi4py.MPI", "mpi", "Running under mpiexec").COMM_WORLD if requested or launched else None


def _load(arguments: argparse.Namespace, comm: Any) -> tuple[Any, int | None]:
    """The problem and its grid."""
    if arguments.name in READERS:
        if arguments.file is None or arguments.grid is not None:
            raise ValueError(f"{arguments.name} is read from a file: give --file, and no --grid.")
        return READERS[arguments.name](arguments.file), None
    grid = gallery.entry(arguments.name).default_grid if arguments.grid is None else arguments.grid
    if arguments.file is not None:
        raise ValueError(f"--file is for {', '.join(READERS)}. Size {arguments.name} with --grid.")
    return gallery.load(arguments.name, grid, comm=comm), grid


def run(arguments: argparse.Namespace) -> int:
    figure = arguments.plot and plots.new_figure(arguments.plot)
    comm = _communicator(arguments.mpi)
    with announced(not arguments.quiet and (comm is None or comm.rank == 0)):
        return _solve(arguments, comm, figure)


def _solve(arguments: argparse.Namespace, comm: Any, figure: Any) -> int:
    if arguments.reject_outliers and arguments.name != "pose-graph":
        raise ValueError("--reject-outliers is for pose-graph only.")
    false = closures.requested(arguments)
    clean, grid = _load(arguments, comm)
    problem = clean.with_false_closures(**false) if false else clean
    if arguments.uncertainty:
        error_bars.require_statistical(arguments.name, problem)
    options = _options(arguments) | {"comm": comm}
    options |= {"loss": closures.loss(problem)} if arguments.reject_outliers else {}
    started = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        if isinstance(problem, LeastSquares):
            result = its.least_squares(
                problem.residuals, problem.x0, problem.jacobian, bounds=problem.bounds, **options
            )
        else:
            result = its.solve(problem, **options)
    seconds = time.perf_counter() - started
    if comm is not None:
        parts = {name: comm.gather(result[name]) for name in ("x", "active_mask") if name in result}
        if comm.rank > 0:
            return 0 if result.success else 1
        result.update({name: np.concatenate(slices) for name, slices in parts.items()})
    summary = {
        "version": _JSON_VERSION,
        "problem": arguments.name,
        "grid": grid,
        "variables": result.x.size,
        "success": result.success,
        "status": result.status.name,
        "message": result.message,
        "fun": result.get("cost", result.fun),
        **({"correct_digits": problem.digits(result.x)} if hasattr(problem, "digits") else {}),
        **{name: result[name] for name in ("optimality", "nit", "nfev", "njev", "nhev")},
        **(
            {"active": int(np.count_nonzero(result.active_mask))}
            if plots.has_contact(problem, result)
            else {}
        ),
        **({"constr_violation": result.constr_violation} if "constr_violation" in result else {}),
        **({"preconditioner": result.preconditioner} if "preconditioner" in result else {}),
        **({"pde_solves": problem.solves.total} if hasattr(problem, "solves") else {}),
        **(_closures(clean, problem, result) if false or arguments.reject_outliers else {}),
        "seconds": seconds,
        **(error_bars.of_regression(problem, result) if isinstance(problem, Regression) else {}),
    }
    deviations = None
    if arguments.uncertainty and result.success:
        summary["uncertainty"], deviations = error_bars.of_all_unknowns(problem, result)
    summary["peak_bytes"] = peak_bytes()
    print(_as_json(summary) if arguments.json else _as_text(summary, with_message=arguments.quiet))
    if figure:
        plots.draw_solve(
            figure, f"{arguments.name}, {result.x.size:,} variables", problem, result, deviations
        )
        figure.savefig(arguments.plot, dpi=120)
    return 0 if result.success else 1


def _closures(clean: PoseGraph, graph: PoseGraph, result: Any) -> dict[str, int]:
    rejected = closures.rejected(graph, result.get("weights", np.ones(result.fun.size)))
    sizes = {"closures": int(graph.closures.sum()), "false_closures": len(graph.edges) - len(clean.edges)}
    return sizes | closures.counts(clean, rejected)


def _as_json(summary: dict[str, Any]) -> str:
    not_finite = [
        name for name, value in summary.items() if isinstance(value, float) and not math.isfinite(value)
    ]
    return json.dumps(summary | dict.fromkeys(not_finite), indent=2)


def _as_text(summary: dict[str, Any], with_message: bool) -> str:
    lines = (
        "{problem}: {variables:,} variables, {status} in {seconds:.2f} s\n"
        "f = {fun:.11g}, {measure} {optimality:.2e}\n"
        "{nit} iterations, {nfev} values, {njev} gradients, {nhev} Hessian products"
    )
    lines += ", {pde_solves} PDE solves" if "pde_solves" in summary else ""
    lines += "\nconstraints violated by {constr_violation:.1e}" if "constr_violation" in summary else ""
    lines += "\n{active:,} variables on a bound" if "active" in summary else ""
    lines += "\n{rejected_closures:,} of {closures:,} loop closures rejected" if "closures" in summary else ""
    if summary.get("false_closures"):
        lines += ", with {rejected_false_closures:,} of the {false_closures:,} false ones"
    if "preconditioner" in summary:
        lines += "\npreconditioner: " + ("{preconditioner}" if summary["preconditioner"] else "none")
    lines += "\n{correct_digits:.1f} correct digits in every parameter" if "correct_digits" in summary else ""
    measure = "projected gradient norm" if "active" in summary else "gradient norm"
    ending = [summary["message"]] if with_message else []
    return "\n".join([lines.format(measure=measure, **summary), *error_bars.as_lines(summary), *ending])
