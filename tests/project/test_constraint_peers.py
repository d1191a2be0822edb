"""IPOPT, where cyipopt is installed."""

import pytest

from itrace_problems.commands.race.constrained import time_constrained
from itrace_problems.gallery.catalogue import ASSEMBLED

pytestmark = pytest.mark.integration


@pytest.mark.parametrize("name", ASSEMBLED)
def test_ipopt_finds_the_same_optimum(name):
    pytest.importorskip("cyipopt")
    request = {"problem": name, "grid": 40, "options": {}}
    ours, theirs = (time_constrained(request | {"solver": solver}) for solver in ("itrace+auto", "ipopt"))
    assert ours["reached"] and ours["fun"] == pytest.approx(theirs["fun"], rel=1e-4)
