"""Ceres, through the driver in ceres.cc, which is compiled when it is first needed."""

import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...gallery.bundle import BundleAdjustment
from ...gallery.poses import PoseGraph

SCHUR = {"ceres-dense": "DENSE_SCHUR", "ceres-sparse": "SPARSE_SCHUR", "ceres-iterative": "ITERATIVE_SCHUR"}
_MOST_DENSE_CAMERAS = 100
_MOST_ITERATIONS = 1000
_SOURCE = Path(__file__).with_suffix(".cc")
_EIGEN = [f"-I{prefix}/include/eigen3" for prefix in ("/usr", "/usr/local", "/opt/homebrew")]
_NEEDS = (
    "g++ and Ceres 2.1 or later (conda-forge's `ceres-solver` in this Python's environment, or on Debian and "
    "Ubuntu, `apt install g++ libceres-dev`)"
)
# From 0.7 on, glog's headers want this from the build system.
_GLOG = "-DGLOG_USE_GLOG_EXPORT"


def _beside_python() -> list[str]:
    """The flags for a Ceres in this Python's environment, where conda puts it."""
    headers, libraries = Path(sys.prefix) / "include", Path(sys.prefix) / "lib"
    if not (headers / "ceres").is_dir() or sys.prefix == "/usr":
        return []
    return [f"-I{headers}", f"-I{headers / 'eigen3'}", f"-L{libraries}", f"-Wl,-rpath,{libraries}"]


def _compiler() -> list[str]:
    own, added = shlex.split(os.environ.get("CXX") or "g++"), shlex.split(os.environ.get("CXXFLAGS", ""))
    return [*own, "-std=c++17", "-O3", "-DNDEBUG", _GLOG, *added, *_beside_python(), *_EIGEN]


@functools.cache
def _installed_version() -> str | None:
    """The version in Ceres's headers, if the compiler finds them and they will do."""
    probe = "#include <ceres/version.h>\n#if 100 * CERES_VERSION_MAJOR + CERES_VERSION_MINOR < 201\n"
    probe += "#error too old\n#endif\nCERES_VERSION_STRING\n"
    try:
        done = subprocess.run(
            [*_compiler(), "-E", "-P", "-x", "c++", "-"], input=probe, capture_output=True, text=True
        )
    except OSError:
        return None
    return None if done.returncode else done.stdout


def is_installed() -> bool:
    return _installed_version() is not None


def driver() -> Path:
    """The compiled driver. Its name changes with the source, the compiler's flags and Ceres's version."""
    if not is_installed():
        raise ValueError(f"Racing Ceres needs {_NEEDS}. CXX and CXXFLAGS can point to another install.")
    key = hashlib.sha256(_SOURCE.read_bytes() + repr((_compiler(), _installed_version())).encode())
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "itrace_sparse"
    library = folder / f"ceres-{key.hexdigest()[:16]}.so"
    if not library.exists():
        print(f"compiling the driver for Ceres into {folder}", file=sys.stderr, flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # so that no run loads half a file
            built = Path(scratch) / library.name
            command = [*_compiler(), "-shared", "-fPIC", str(_SOURCE), "-o", str(built), "-lceres", "-lglog"]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                raise ValueError(f"The driver did not compile. It needs {_NEEDS}.\n{done.stderr[:2000]}")
            built.replace(library)
    return library


def solve(
    problem: BundleAdjustment | PoseGraph, solver: str, cost: float | None, threads: int | None
) -> dict[str, Any]:
    library, iterations = ctypes.CDLL(str(driver())), ctypes.c_int()

    def call(function: Any, sizes: tuple[int, int], arrays: list[Any], linear_solver: str) -> float:
        function.restype = ctypes.c_double
        seconds = function(
            *map(ctypes.c_int64, sizes),
            *(np.ascontiguousarray(array).ctypes.data_as(ctypes.c_void_p) for array in arrays),
            linear_solver.encode(),
            threads or _default_threads(),
            _MOST_ITERATIONS,
            ctypes.c_double(-1 if cost is None else cost),
            ctypes.byref(iterations),
        )
        if seconds < 0:
            raise RuntimeError(f"Ceres found no usable solution with {linear_solver}.")
        return seconds

    if isinstance(problem, PoseGraph):
        poses = problem.start.copy()
        arrays = [problem.edges.astype(np.int64), problem.measured, problem.weights, problem.fixed, poses]
        sizes = (problem.dimension, len(problem.edges))
        seconds = call(library.relax_graph, sizes, arrays, "SPARSE_NORMAL_CHOLESKY")
        x = problem.unknowns(poses)
    else:
        x, sizes = problem.x0.copy(), (problem.cameras, len(problem.observed))
        arrays = [problem.camera_of.astype(np.int64), problem.point_of.astype(np.int64), problem.observed, x]
        usual = "DENSE_SCHUR" if problem.cameras <= _MOST_DENSE_CAMERAS else "SPARSE_SCHUR"
        seconds = call(library.adjust_bundle, sizes, arrays, SCHUR.get(solver, usual))
    count = iterations.value
    return {"seconds": seconds, "x": x, "iterations": count, "reached": count < _MOST_ITERATIONS}


def _default_threads() -> int:
    """As many as the other solvers may use."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() and int(limit) else os.cpu_count() or 1
