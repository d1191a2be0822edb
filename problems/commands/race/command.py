"""`itrace-sparse race`."""

import argparse
import importlib.util
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ...gallery import catalogue as gallery
from ...gallery.memory import require_memory
from ...readers.formats import READERS
from ...readers.g2o import read_g2o
from .. import closures, ipopt
from . import ceres, hypre
from .constrained import CONSTRAINED_MINIMISERS
from .entrant import BOUNDED_MINIMISERS, MINIMISERS, NEWTON, ON_PETSC, TAO_BOUNDED, TAO_FREE, TAO_HYPRE
from .fits import FITS, GNC, REJECTING
from .process import run_to_the_end

_WITH_MULTIGRID = (*TAO_FREE[2:], TAO_HYPRE[0])
_USUAL = (
    "itrace+amg",
    "itrace-hessp",
    "trust-ncg",
    "trust-krylov",
    "L-BFGS-B",
    "tao-ntr",
    *_WITH_MULTIGRID,
    "rol",
)
_USUAL_ON_MESHES = ("itrace+auto", "itrace+amg", *NEWTON, *_WITH_MULTIGRID)
_USUAL_WITH_BOUNDS = ("itrace+amg", "itrace+auto", *TAO_BOUNDED, "L-BFGS-B")
_PACKAGES = dict.fromkeys(ON_PETSC, "petsc4py") | {
    "rol": "pyrol",
    "ipopt": "cyipopt",
    **dict.fromkeys(("gtsam", *GNC), "gtsam"),
    "newton+cholmod": "cvxopt",
    "newton+pyamg": "pyamg",
    "itrace+pyamg-rs": "pyamg",
    "itrace+pyamg-sa": "pyamg",
}
# A BLAS reads its own variable before OpenMP's.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_JSON_VERSION = 1
_REJECTED = "  {rejected_closures} rejected ({rejected_false_closures} false)"
_LONG_RUN = 10  # seconds; such a run averages out noise by itself, and is not repeated


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("name", choices=(*gallery.ENERGIES, *gallery.MESHED, *gallery.ASSEMBLED, *FITS))
    add("--grid", type=int, metavar="M", help="nodes along each axis, or along a beam; cameras of bundle")
    add("--file", type=Path, help="the BAL file of bundle-adjustment, or the g2o or TORO file of pose-graph")
    closures.configure(parser)
    add(
        "--rtol",
        type=float,
        default=1e-6,
        help="the fall of the gradient to reach, except under constraints (default: %(default)s)",
    )
    add("--cost", type=float, help="the cost to reach, in least squares (default: each solver's own stop)")
    add(
        "--solvers",
        nargs="+",
        metavar="SOLVER",
        help=f"any of {', '.join(MINIMISERS)}; with bounds, {', '.join(BOUNDED_MINIMISERS)}; "
        f"with constraints, {', '.join(CONSTRAINED_MINIMISERS)}; "
        f"for least squares, {', '.join(FITS['bundle'])}; on a pose graph also {', '.join(REJECTING)}. "
        "SOLVER@N gives TAO and itrace+gamg N ranks, and the others and their BLAS N threads. "
        "By default, most of those installed",
    )
    add("--marginals", action="store_true", help="also time every pose's covariance, in itrace and gtsam")
    add("--max-memory", type=int, metavar="BYTES", help="for our Krylov basis")
    add("--repeat", type=int, default=1, help="rounds, of which the median is shown (default: %(default)s)")
    add("--timeout", type=float, default=3600, metavar="SECONDS", help="for each run (default: %(default)s)")
    add("--json", action="store_true", help="print JSON instead of a table")


def _is_installed(solver: str) -> bool:
    if solver.startswith("ceres"):
        return ceres.is_installed()
    if solver in TAO_HYPRE:
        return hypre.is_installed()
    return solver not in _PACKAGES or importlib.util.find_spec(_PACKAGES[solver]) is not None


def _usual(arguments: argparse.Namespace) -> list[str]:
    if arguments.name in gallery.ASSEMBLED:
        return list(filter(_is_installed, CONSTRAINED_MINIMISERS[:2]))
    if arguments.name not in FITS:
        if arguments.name in gallery.BOUNDED:
            return list(filter(_is_installed, _USUAL_WITH_BOUNDS))
        return list(filter(_is_installed, _USUAL_ON_MESHES if arguments.name in gallery.MESHED else _USUAL))
    if arguments.false_closures is not None:
        return list(filter(_is_installed, REJECTING[:2]))
    peers = [name for name in ("gtsam", "ceres") if name in FITS[arguments.name] and _is_installed(name)]
    # Left to stop by itself, scipy is far too slow to wait for beside them.
    return ["itrace", *peers] if peers and arguments.cost is None else ["itrace", "scipy"]


def _entrants(arguments: argparse.Namespace) -> list[str]:
    known = FITS.get(arguments.name, BOUNDED_MINIMISERS if arguments.name in gallery.BOUNDED else MINIMISERS)
    known = CONSTRAINED_MINIMISERS if arguments.name in gallery.ASSEMBLED else known
    meshed = arguments.name in gallery.MESHED
    entrants = arguments.solvers or _usual(arguments)
    for entrant in entrants:
        solver, at, count = entrant.partition("@")
        if solver not in known or (at and not (count.isdecimal() and int(count))):
            raise ValueError(
                f"There is no solver {entrant!r} for {arguments.name}. Choose from {', '.join(known)}."
            )
        if solver in REJECTING and arguments.cost is not None:
            raise ValueError(f"{solver} changes its cost as it goes, so it takes no --cost.")
        if meshed and solver in ON_PETSC and int(count or 1) > 1:
            raise ValueError(f"{arguments.name} runs in one process only. Race {solver}@1 instead.")
        if solver.startswith("ceres"):
            ceres.driver()  # now, so that no run's time limit pays for it
        elif solver in TAO_HYPRE and not hypre.is_installed():
            raise ValueError(f"{solver} needs {hypre.NEEDS}.")
        elif solver == "ipopt" and not _is_installed(solver):
            raise ValueError(ipopt.MISSING)
        elif not _is_installed(solver):
            raise ValueError(f"{solver} needs {_PACKAGES[solver]}. `make peers` installs it.")
    entrants = list(dict.fromkeys(entrants))
    return _able(entrants, arguments) if arguments.name == "pose-graph" else entrants


def _able(entrants: list[str], arguments: argparse.Namespace) -> list[str]:
    """Those that take this pose graph. One that does not is refused if it was asked for."""
    graph = read_g2o(arguments.file)
    if false := closures.requested(arguments):
        graph.with_false_closures(**false)  # refuses a bad share once, and not in every run
    unable: tuple[str, ...] = ()
    if graph.landmark_ids:
        unable, cause = ("gtsam", "ceres"), "landmarks"
    elif (np.linalg.matrix_rank(graph.weights) < graph.edge_size).any():
        unable, cause = ("gtsam",), "semidefinite information"
    left_out = [entrant for entrant in entrants if entrant.startswith(unable)]
    if left_out and arguments.solvers:
        raise ValueError(f"{left_out[0]} is not raced on a graph with {cause}. Choose other solvers.")
    return [entrant for entrant in entrants if entrant not in left_out]


def _request(arguments: argparse.Namespace) -> dict[str, Any]:
    if arguments.cost is not None and arguments.name not in FITS:
        raise ValueError(f"--cost is for least squares only: {', '.join(FITS)}.")
    if (arguments.name in READERS) != (arguments.file is not None):
        raise ValueError("--file is required for bundle-adjustment and pose-graph, and is for those only.")
    if arguments.file is not None and arguments.file.is_fifo():
        raise ValueError(
            "Each solver reads --file anew, which a pipe does not allow. Save it to a file first."
        )
    if arguments.marginals and (arguments.name != "pose-graph" or arguments.cost is not None):
        raise ValueError("--marginals is for pose-graph only, and takes no --cost.")
    if arguments.repeat < 1:
        raise ValueError("--repeat must be at least 1.")
    grid = arguments.grid
    if arguments.file is None:
        entry = gallery.entry(arguments.name)
        grid = entry.default_grid if grid is None else grid
        require_memory(arguments.name, grid, entry.dimension, entry.bytes_per_node)
    file = arguments.file and str(arguments.file)
    return {
        "problem": arguments.name,
        "grid": grid,
        "file": file,
        "rtol": arguments.rtol,
        "cost": arguments.cost,
        **({"marginals": True} if arguments.marginals else {}),
        **({"false_closures": false} if (false := closures.requested(arguments)) else {}),
    }


def _run_once(entrant: str, request: dict[str, Any], arguments: argparse.Namespace) -> dict[str, Any]:
    solver, _, count = entrant.partition("@")
    options = {"threads": int(count) if count else None, "max_memory": arguments.max_memory}
    command = [
        sys.executable,
        "-m",
        f"{__package__}.entrant",
        json.dumps(request | {"solver": solver, "options": options}),
    ]
    environment = {"UCX_TLS": "self,sm"} | dict(os.environ)  # MPI needs no network here
    if count:
        environment |= dict.fromkeys(_THREAD_LIMITS, "1" if solver in ON_PETSC else count)
    if int(count or 1) > 1 and solver in ON_PETSC:
        own = (
            shutil.which(name, path=Path(sys.executable).parent) for name in ("mpiexec.gforker", "mpiexec")
        )
        command = [next(filter(None, own), "mpiexec"), "-n", count, *command]
    try:
        done = run_to_the_end(command, environment, arguments.timeout)
    except subprocess.TimeoutExpired:
        return {"failure": "timed out"}
    if done.returncode:
        return {"failure": (done.stderr.strip() or f"exit code {done.returncode}").splitlines()[-1]}
    return json.JSONDecoder().raw_decode(done.stdout, done.stdout.index('{"seconds"'))[0]


def _median(runs: list[dict[str, Any]]) -> dict[str, Any]:
    failed = [run for run in runs if "failure" in run]
    if failed:
        return failed[0]
    times = runs[0].keys() & {"seconds", "marginal_seconds"}
    return runs[0] | {name: statistics.median(run[name] for run in runs) for name in times}


def _marginals(result: dict[str, Any]) -> str:
    deviation = result["deviation"]
    spread = "some positions undetermined" if deviation is None else f"positions to ±{deviation:.4g}"
    return f"  marginals in {result['marginal_seconds']:.3f} s, {spread}"


def _table(results: dict[str, dict[str, Any]]) -> str:
    first = next((result["seconds"] for result in results.values() if "seconds" in result), 1.0)
    lines = [f"{'solver':<22} {'seconds':>8} {'ratio':>6} {'products':>9} {'peak GB':>8} {'f':>16}"]
    for name, result in results.items():
        if "failure" in result:
            lines.append(f"{name:<22} failed: {result['failure']}")
            continue
        lines.append(
            f"{name:<22} {result['seconds']:8.2f} {result['seconds'] / first:6.2f} "
            f"{result['products'] or '-':>9} "
            f"{(result['peak_bytes'] or 0) / 1e9:8.2f} {result['fun']:16.10g}"
            + (f"  {result['distance']:.3g} from the clean solution" if "distance" in result else "")
            + (_REJECTED.format(**result) if "rejected_closures" in result else "")
            + (f"  {result['preconditioner']}" if result.get("preconditioner") else "")
            + (f"  violation {result['violation']:.1e}" if "violation" in result else "")
            + (f"  {result['iterations']} iterations" if "iterations" in result else "")
            + (f"  {result['method']}" if "method" in result else "")
            + (f"  its own cost {result['own_cost']:.10g}" if "own_cost" in result else "")
            + (_marginals(result) if "marginal_seconds" in result else "")
            + ("" if result["reached"] else "  missed the target")
        )
    return "\n".join(lines)


def run(arguments: argparse.Namespace) -> int:
    request, entrants = _request(arguments), _entrants(arguments)
    runs: dict[str, list[dict[str, Any]]] = {entrant: [] for entrant in entrants}
    for round_ in range(arguments.repeat):  # interleaved, so that a slow spell falls on all alike
        for entrant in entrants:
            if any(run.get("seconds", math.inf) > _LONG_RUN for run in runs[entrant]):
                continue
            print(f"round {round_ + 1}: {entrant}", file=sys.stderr, flush=True)
            runs[entrant].append(_run_once(entrant, request, arguments))
    results = {entrant: _median(found) for entrant, found in runs.items()}
    print(
        json.dumps({"version": _JSON_VERSION, **request, "results": results}, indent=2)
        if arguments.json
        else _table(results)
    )
    return int(any("failure" in result for result in results.values()))
