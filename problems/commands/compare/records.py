"""The results file: a line of JSON for the header, then one for each finished run."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from .solvers import Limits

_FORMAT = "itrace-sparse compare"
_VERSION = 1
_FIELDS = {"problem", "solver", "solved", "outcome", "nfev", "njev", "nhev"}


class Records:
    """Finished runs by (problem, solver). With a path, they are read from it and appended to it."""

    def __init__(self, path: Path | None, limits: Limits) -> None:
        self.runs: dict[tuple[str, str], dict[str, Any]] = {}
        self._path = path
        if path is None:
            return
        content = path.read_bytes() if path.exists() else b""
        if not content:
            self._append({"format": _FORMAT, "version": _VERSION, "limits": dataclasses.asdict(limits)})
            return
        header, *lines = content.split(b"\n")
        self._check_header(_parse(header), limits)
        for number, line in enumerate(lines, start=2):
            run = _parse(line)
            if run.keys() >= _FIELDS:
                self.runs[run["problem"], run["solver"]] = run
            elif line.strip() and number == len(lines) + 1:  # cut short by an interruption
                content = content[: -len(line)]
                os.truncate(path, len(content))
            elif line.strip():
                raise ValueError(f"{path}, line {number}, is damaged. Delete that line to repeat its run.")
        if not content.endswith(b"\n"):
            with path.open("ab") as file:
                file.write(b"\n")

    def _check_header(self, header: dict[str, Any], limits: Limits) -> None:
        if header.get("format") != _FORMAT:
            raise ValueError(f"{self._path} is not a results file of compare. Choose another name.")
        if header.get("version") != _VERSION:
            raise ValueError(
                f"{self._path} has format version {header.get('version')}. Upgrade itrace_sparse."
            )
        if header.get("limits") != dataclasses.asdict(limits):
            raise ValueError(
                f"{self._path} was run with the limits {header.get('limits')}. "
                "Repeat those, or choose another file."
            )

    def add(self, run: dict[str, Any]) -> None:
        self.runs[run["problem"], run["solver"]] = run
        self._append(run)

    def _append(self, entry: dict[str, Any]) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="utf-8", newline="\n") as file:
                file.write(json.dumps(entry, allow_nan=False) + "\n")


def _parse(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}
