"""`itrace-sparse compare`."""

import argparse
import difflib
import functools
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...gallery import catalogue as gallery
from ...readers import cutest
from .. import plots
from ..scipy_peers import SCIPY_BOUNDED
from . import constrained, report, solvers
from .pool import run_jobs
from .records import Records
from .solvers import Limits

# A worker gets this long beyond the time limit to finish a call.
_GRACE_SECONDS = 30
_BAR = 30
_UNCONSTRAINED = ("gallery", "cutest", "cutest-large")
_BOUNDED = tuple(f"{collection}-bounded" for collection in _UNCONSTRAINED)
_CONSTRAINED = "cutest-constrained"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add, usual = parser.add_argument, Limits()
    add("collection", choices=(*_UNCONSTRAINED, *_BOUNDED, _CONSTRAINED))
    add(
        "--solvers",
        nargs="+",
        metavar="SOLVER",
        help=f"any of {', '.join(solvers.OURS + solvers.PEERS)}; the last is the baseline. "
        "Ours take settings: arc:2 is the paper's setting 2, and "
        "itrace:forcing_power=1,preconditioner=problem sets options",
    )
    add("--gradients-only", action="store_true", help="give no solver the Hessian or its products")
    add("--problems", nargs="+", metavar="NAME", help="only these; NAME:SIZE resizes one")
    add(
        "--half",
        choices=("tuning", "held-out"),
        help="only the CUTEst problems that defaults were, or were not, tuned on",
    )
    add("--grid", type=int, default=32, metavar="M", help="the gallery's grid (default: %(default)s)")
    add(
        "--max-time",
        type=float,
        default=usual.seconds,
        metavar="SECONDS",
        help="for each run (default: %(default)s)",
    )
    add("--maxfev", type=int, default=usual.values, help="for each run (default: %(default)s)")
    add("--maxhev", type=int, default=usual.products, help="for each run (default: %(default)s)")
    add(
        "--tolerance",
        type=float,
        default=usual.tolerance,
        help="on |g| / max(1, |g0|) (default: %(default)s)",
    )
    add("--relative", action="store_true", help="put the tolerance on |g| / |g0| instead")
    add("--workers", type=int, default=1, help="runs at a time (default: %(default)s)")
    add("--results", type=Path, metavar="FILE", help="keep the results here, and resume from it")
    add("--details", action="store_true", help="list every run")
    add("--plot", type=Path, metavar="FILE", help="draw performance profiles")


def _solvers(arguments: argparse.Namespace) -> list[str]:
    if arguments.collection == _CONSTRAINED:
        if arguments.gradients_only:
            raise ValueError(f"{_CONSTRAINED} gives every solver exact Hessians. Leave out --gradients-only.")
        return constrained.solver_names(arguments.solvers)
    bounded = arguments.collection in _BOUNDED
    peers = SCIPY_BOUNDED if bounded or arguments.gradients_only else ("trust-ncg", "trust-krylov")
    names = arguments.solvers or ("itrace", *peers)
    if arguments.gradients_only:
        names = map(solvers.with_gradients_only, names)
    names = list(dict.fromkeys(names))
    for name in names:
        if name not in solvers.PEERS:
            solvers.our_options(name)
        elif bounded and name not in SCIPY_BOUNDED:
            raise ValueError(f"{name} takes no bounds. Of scipy's solvers, {' and '.join(SCIPY_BOUNDED)} do.")
    return names


def _problems(arguments: argparse.Namespace) -> list[str]:
    bounded, from_gallery = arguments.collection in _BOUNDED, "gallery" in arguments.collection
    if from_gallery:
        smooth = (name for name in gallery.smooth_names() if name not in gallery.CONSTRAINED)
        known = listed = [name for name in smooth if (name in gallery.BOUNDED) == bounded]
    elif arguments.collection == _CONSTRAINED:
        known = listed = cutest.constrained_names()
    else:
        known = cutest.names(bounded)
        listed = cutest.large_names(bounded) if "large" in arguments.collection else known
    chosen, sized = [], {name.partition(":")[0]: name for name in listed}
    for name in arguments.problems or listed:
        stem, colon, size = name.partition(":")
        if stem not in known or (colon and not re.fullmatch(r"\d+" if from_gallery else r"\d+(x\d+)*", size)):
            hint = "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(stem, known, n=1))
            raise ValueError(f"There is no problem {name!r} in {arguments.collection}.{hint}")
        usual = f"{stem}:{arguments.grid}" if from_gallery else sized.get(stem, stem)
        chosen.append(name if colon else usual)
    chosen = [name for name in dict.fromkeys(chosen) if arguments.half in (None, cutest.half(name))]
    if not chosen:
        raise ValueError(f"None of these problems is in the {arguments.half} half. Leave out --half.")
    return chosen


@functools.lru_cache(maxsize=1)
def _cutest_problem(name: str) -> Any:
    return cutest.Cutest(name)


def _task(limits: Limits, name: str, solver: str) -> Callable[[], dict[str, Any]]:
    stem, _, size = name.partition(":")
    # A gallery problem is made afresh, so that no solver inherits another's warm starts.
    problem = gallery.load(stem, int(size)) if stem in gallery.GALLERY else _cutest_problem(name)
    if getattr(problem, "constraints", None):
        constrained.warm_up(solver)
        return functools.partial(constrained.run, solver, problem, limits)
    solvers.warm_up(solver, getattr(problem, "bounds", None) is not None)
    return functools.partial(solvers.run, solver, problem, limits)


def _show_progress(done: int, total: int, latest: str) -> None:
    filled = _BAR * done // total
    line = f"[{'#' * filled:<{_BAR}}] {done}/{total} {latest}"
    if sys.stderr.isatty():
        print(f"\r\x1b[K{line}", end="\n" if done == total else "", file=sys.stderr, flush=True)
    elif filled > _BAR * (done - 1) // total:
        print(line, file=sys.stderr, flush=True)


def run(arguments: argparse.Namespace) -> int:
    names = _solvers(arguments)
    for option in ("max_time", "maxfev", "maxhev", "tolerance", "workers", "grid"):
        if not 0 < getattr(arguments, option) <= 1e6 * (1 if option == "max_time" else 1e12):
            raise ValueError(f"--{option.replace('_', '-')} must be positive, and not absurdly large.")
    limits = Limits(
        arguments.max_time,
        arguments.maxfev,
        arguments.maxhev,
        arguments.tolerance,
        float(not arguments.relative),
    )
    problems = _problems(arguments)
    figure = arguments.plot and plots.new_figure(arguments.plot)
    records = Records(arguments.results, limits)
    jobs = [(problem, name) for problem in problems for name in names if (problem, name) not in records.runs]
    total = len(problems) * len(names)
    finished = run_jobs(
        functools.partial(_task, limits), jobs, arguments.workers, limits.seconds + _GRACE_SECONDS
    )
    for done, record in enumerate(finished, start=total - len(jobs) + 1):
        records.add(record)
        _show_progress(done, total, f"{record['problem']} {record['solver']}")
    if arguments.details:
        print(report.details(records.runs, problems, names), end="\n\n")
    print(report.summary(records.runs, problems, names, baseline=names[-1]))
    if figure:
        report.draw_profiles(figure, records.runs, problems, names)
        figure.savefig(arguments.plot, dpi=100)
    return 0
