import importlib
import subprocess
import sys

import pytest

PUBLIC = {
    "petsc": ["TAOProblem"],
    "dolfinx": ["EnergyProblem"],
    "pyadjoint": ["FunctionalProblem"],
    "jax": ["PytreeProblem", "PytreeResiduals"],
}


def test_importing_an_adapter_imports_no_other_package():
    imports = ", ".join(f"itrace_sparse.adapters.{name}" for name in PUBLIC)
    packages = {"petsc4py", "mpi4py", "dolfinx", "ufl", "pyadjoint", "jax"}
    script = f"import sys, {imports}; assert not {packages} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize(
    ("name", "package", "arguments"),
    [("petsc", "petsc4py", 1), ("dolfinx", "dolfinx", 2), ("pyadjoint", "pyadjoint", 1), ("jax", "jax", 2)],
)
def test_a_missing_package_is_named_with_its_remedy(name, package, arguments, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    adapter = importlib.import_module(f"itrace_sparse.adapters.{name}")
    assert adapter.__all__ == PUBLIC[name]
    for problem in adapter.__all__:
        with pytest.raises(ImportError, match=f"needs {package}.*pip install"):
            getattr(adapter, problem)(*[None] * arguments)
