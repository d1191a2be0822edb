"""Starting MPI ranks without opening a network socket."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def mpiexec(ranks, *arguments, python=sys.executable):
    launcher = shutil.which("mpiexec.gforker", path=Path(python).parent)
    if launcher is None:
        pytest.skip("needs the mpich wheel")
    # mpi4py as the runner turns a failed assertion into an abort, where the other ranks would hang.
    command = [launcher, "-n", str(ranks), python, "-m", "mpi4py", *map(str, arguments)]
    environment = os.environ | {"UCX_TLS": "self,sm", "OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "280"}
    if ranks > (os.cpu_count() or 1):  # spinning ranks would starve each other
        environment |= {
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
        }
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout
