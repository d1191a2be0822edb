"""scipy's own tests of trust-krylov, run with the method swapped for ours."""

import subprocess
import sys
from pathlib import Path

import scipy.optimize
from numpy.lib import NumpyVersion
from snippets import ROOT

SCIPY_TESTS = Path(scipy.optimize.__file__).parent / "tests"


def test_scipys_trust_krylov_tests_pass():
    files = [str(SCIPY_TESTS / name) for name in ("test_optimize.py", "test_trustregion.py")]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "scipy_redirect", "-p", "no:cacheprovider", *files]
    run = subprocess.run(command, cwd=ROOT / "tests" / "support", capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stdout + run.stderr
    offered = 13 if NumpyVersion(scipy.__version__) >= "1.15.0" else 12
    assert int(run.stdout.rpartition("tests that ran itrace: ")[2].split()[0]) >= offered
