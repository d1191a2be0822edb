"""BoomerAMG, hypre's multigrid, which only some builds of PETSc have."""

import functools
import os
import subprocess
import sys
from typing import Any

NEEDS = "a petsc4py that is built with hypre, as conda-forge's is"
# Sparser levels and single sweeps, which take less time than PETSc's defaults in the plane and in space.
_SETTINGS = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "relax_type_down": "SOR/Jacobi",
    "relax_type_up": "backward-SOR/Jacobi",
    "no_CF": 1,
}


@functools.cache
def is_installed() -> bool:
    """Asked in another process, since one that has started MPI cannot launch ranks."""
    probe = "import mpi4py.MPI; from petsc4py import PETSc; assert PETSc.Sys.hasExternalPackage('hypre')"
    environment = {"UCX_TLS": "self,sm"} | dict(os.environ)
    return not subprocess.run([sys.executable, "-c", probe], env=environment, capture_output=True).returncode


def set_up(petsc: Any, ksp: Any) -> None:
    """What PETSC_OPTIONS sets comes first."""
    ksp.getPC().setType("hypre")
    options = petsc.Options((ksp.getOptionsPrefix() or "") + "pc_hypre_boomeramg_")
    for name, value in _SETTINGS.items():
        if not options.hasName(name):
            options[name] = value
