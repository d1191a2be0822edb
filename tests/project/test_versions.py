import tomllib

from packaging.requirements import Requirement
from packaging.version import Version
from snippets import ROOT


def versions(lines, operator):
    return {
        r.name: Version(s.version)
        for r in map(Requirement, lines)
        for s in r.specifier
        if s.operator == operator
    }


def test_ci_pins_the_oldest_versions_allowed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras, pins = project["optional-dependencies"], (ROOT / ".ci" / "oldest.txt").read_text().splitlines()
    floors = versions(project["dependencies"] + extras["amg"] + extras["plot"], ">=")
    assert versions([line for line in pins if not line.startswith("#")], "==") == floors
