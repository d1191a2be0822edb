"""Each `*_checks.py` beside this file is a pytest module, which all ranks run together."""

from pathlib import Path

import pytest
from launch import mpiexec

pytestmark = pytest.mark.integration

RANKS = {"petsc": (1, 2, 3), "dolfinx": (1, 2, 3), "pyadjoint": (1, 2), "jax": (1,)}
# After a failure on one rank the others would wait for it, and so would PETSc's own ending.
RUNNER = """
import sys, pytest
from mpi4py import MPI
if pytest.main(sys.argv[1:]):
    sys.stdout.flush()
    MPI.COMM_WORLD.Abort(1)
"""


@pytest.mark.parametrize(("package", "ranks"), [(name, n) for name, counts in RANKS.items() for n in counts])
def test_adapter(package, ranks):
    checks = Path(__file__).with_name(f"{package}_checks.py")
    mpiexec(ranks, "-c", RUNNER, "--exitfirst", "--quiet", "-p", "no:cacheprovider", checks)
