"""`itrace-sparse solve`."""

import argparse
import contextlib
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import itrace_sparse as its

from . import gallery, plots

_JSON_VERSION = 1
_PASSED_ON = ("gtol", "rtol", "maxiter", "max_time", "max_memory", "threads")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("name", metavar="NAME", help="a problem from `itrace-sparse list`")
    add("--grid", type=int, metavar="M", help="nodes along each axis")
    add("--rtol", type=float, help="stop when the gradient has fallen by this factor")
    add("--gtol", type=float, help="stop when the gradient is this small")
    add("--maxiter", type=int, help="the most iterations")
    add("--max-time", type=float, metavar="SECONDS", help="the most time")
    add("--max-memory", type=int, metavar="BYTES", help="memory for the Krylov basis")
    add("--threads", type=int, help="the most threads")
    add("--paper", type=int, choices=(1, 2, 3), help="use the paper's constants, in this setting")
    add("--no-preconditioner", action="store_true", help="leave out the problem's preconditioner")
    add("--no-metric", action="store_true", help="leave out the problem's metric")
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


def run(arguments: argparse.Namespace) -> int:
    grid = gallery.entry(arguments.name).default_grid if arguments.grid is None else arguments.grid
    figure = arguments.plot and plots.new_figure(arguments.plot)
    problem = gallery.load(arguments.name, grid)
    started = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        result = its.solve(problem, **_options(arguments))
    summary = {
        "version": _JSON_VERSION,
        "problem": arguments.name,
        "grid": grid,
        "variables": result.x.size,
        "success": result.success,
        "status": result.status.name,
        "message": result.message,
        **{name: result[name] for name in ("fun", "optimality", "nit", "nfev", "njev", "nhev")},
        **({"pde_solves": problem.solves.total} if hasattr(problem, "solves") else {}),
        "seconds": time.perf_counter() - started,
    }
    print(_as_json(summary) if arguments.json else _as_text(summary, with_message=arguments.quiet))
    if figure:
        plots.draw_solve(figure, f"{arguments.name}, {result.x.size:,} variables", problem, result)
        figure.savefig(arguments.plot, dpi=120)
    return 0 if result.success else 1


def _as_json(summary: dict[str, Any]) -> str:
    not_finite = [
        name for name, value in summary.items() if isinstance(value, float) and not math.isfinite(value)
    ]
    return json.dumps(summary | dict.fromkeys(not_finite), indent=2)


def _as_text(summary: dict[str, Any], with_message: bool) -> str:
    lines = (
        "{problem}: {variables:,} variables, {status} in {seconds:.2f} s\n"
        "f = {fun:.11g}, gradient norm {optimality:.2e}\n"
        "{nit} iterations, {nfev} values, {njev} gradients, {nhev} Hessian products"
    )
    lines += ", {pde_solves} PDE solves" if "pde_solves" in summary else ""
    return (lines + "\n{message}" if with_message else lines).format(**summary)
