"""Each `*_checks.py` beside this file is a pytest module, which all ranks run together."""

from pathlib import Path

import pytest
from launch import mpiexec

pytestmark = pytest.mark.integration

RANKS = {"petsc": (1, 2, 3), "dolfinx": (1, 2, 3), "pyadjoint": (1, 2), "jax": (1,)}


@pytest.mark.parametrize(("package", "ranks"), [(name, n) for name, counts in RANKS.items() for n in counts])
def test_adapter(package, ranks):
    checks = Path(__file__).with_name(f"{package}_checks.py")
    # A rank that went on after a failure would meet the others in the wrong reduction.
    mpiexec(ranks, "-m", "pytest", "--exitfirst", "--quiet", "-p", "no:cacheprovider", checks)
