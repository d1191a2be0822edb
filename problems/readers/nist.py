"""NIST's Statistical Reference Datasets for nonlinear regression.

The models are looked up by the data set's name. The formula in a file is never evaluated.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector

from ..gallery.residuals import LeastSquares
from .text import check_last_number, fault, number, open_text, words_of


def _rational(b: Any, x: Any) -> Any:
    split = len(b) // 2 + 1
    return np.polyval(b[split - 1 :: -1], x) / (1 + x * np.polyval(b[: split - 1 : -1], x))


def _peaks(b: Any, x: Any) -> Any:
    return b[0] * np.exp(-b[1] * x) + sum(b[k] * np.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))


def _seasons(b: Any, x: Any) -> Any:
    cycles = ((2 * np.pi * x / period, c, s) for period, c, s in ((12, *b[1:3]), b[3:6], b[6:9]))
    return b[0] + sum(c * np.cos(phase) + s * np.sin(phase) for phase, c, s in cycles)


# The data sets that share each model, and its number of parameters.
_FAMILIES: list[tuple[str, int, Callable[..., Any]]] = [
    ("Bennett5", 3, lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2])),
    ("BoxBOD Misra1a", 2, lambda b, x: b[0] * (1 - np.exp(-b[1] * x))),
    ("Chwirut1 Chwirut2", 3, lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x)),
    ("DanWood", 2, lambda b, x: b[0] * x ** b[1]),
    ("ENSO", 9, _seasons),
    ("Eckerle4", 3, lambda b, x: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2)),
    ("Gauss1 Gauss2 Gauss3", 8, _peaks),
    ("Hahn1 Thurber", 7, _rational),
    ("Kirby2", 5, _rational),
    ("Lanczos1 Lanczos2 Lanczos3", 6, lambda b, x: sum(b[k] * np.exp(-b[k + 1] * x) for k in (0, 2, 4))),
    ("MGH09", 4, lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3])),
    ("MGH10", 3, lambda b, x: b[0] * np.exp(b[1] / (x + b[2]))),
    ("MGH17", 5, lambda b, x: b[0] + b[1] * np.exp(-x * b[3]) + b[2] * np.exp(-x * b[4])),
    ("Misra1b", 2, lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2)),
    ("Misra1c", 2, lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5)),
    ("Misra1d", 2, lambda b, x: b[0] * b[1] * x / (1 + b[1] * x)),
    ("Nelson", 3, lambda b, x1, x2: b[0] - b[1] * x1 * np.exp(-b[2] * x2)),  # of log y
    ("Rat42", 3, lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x))),
    ("Rat43", 4, lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3])),
    ("Roszman1", 4, lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi),
]
_MODELS = {name: (count, model) for names, count, model in _FAMILIES for name in names.split()}


@dataclass
class Regression(LeastSquares):
    """One data set. `x0` is the first of its two `starts`."""

    name: str
    starts: Vector
    certified: Vector
    certified_cost: float
    response: Vector
    predictors: Vector
    deviations: Vector  # the certified standard deviations

    def __post_init__(self) -> None:
        self.x0 = self.starts[0]

    @np.errstate(all="ignore")  # the solver rejects a step that overflows
    def residuals(self, b: Any) -> Any:
        return _MODELS[self.name][1](b, *self.predictors) - self.response

    def jacobian(self, b: Vector) -> Vector:
        """By complex steps, which are exact to rounding."""
        steps = 1e-30 * np.where(b == 0, 1.0, np.abs(b))
        return np.column_stack([self.residuals(b + 1j * move).imag for move in np.diag(steps)]) / steps

    def picture(self, b: Vector) -> tuple[Vector, Vector, Vector]:
        return self.predictors[0], self.response, self.response + self.residuals(b)

    def digits(self, b: Vector) -> float:
        """The correct digits of the worst parameter, up to the 11 that are certified."""
        return float(np.clip(-np.log10(max(np.abs(b / self.certified - 1).max(), 1e-11)), 0, 11))


def read_nist(path: str | os.PathLike[str]) -> Regression:
    """Read a NIST StRD nonlinear regression file. A fault raises ValueError and names its line.

    Returns
    -------
    problem
        With `residuals`, `jacobian` and `x0`, for `itrace_sparse.least_squares`; the two `starts`, of which
        `x0` is the first; and the `certified` parameters, their standard `deviations` and their
        `certified_cost`.
    """
    path = Path(path)
    with open_text(path) as file:
        texts = file.readlines()
    lines = [(line, " ".join(words)) for line, text in enumerate(texts, start=1) if (words := words_of(text))]

    def find(pattern: str, what: str) -> list[tuple[int, str]]:
        found = [(line, match[1]) for line, text in lines if (match := re.match(pattern, text))]
        if not found:
            raise ValueError(f"{path} has no {what}, so it is not a whole NIST nonlinear regression file.")
        return found

    def numbers(line: int, text: str, count: int) -> list[float]:
        values = [number(word, path, line) for word in text.split()]
        if len(values) != count:
            raise fault(path, line, f"expected {count} numbers, but found {len(values)}.")
        return values

    line, name = find(r"Dataset Name: ?(\w+)", "'Dataset Name:' line")[0]
    if name not in _MODELS:
        raise fault(path, line, f"no model is known for {name!r}. The data sets are {', '.join(_MODELS)}.")
    rows = find(r"b\d+ ?= ?(.*)", "starting values")
    parameters = np.array([numbers(*row, 4) for row in rows])
    if len(rows) != _MODELS[name][0]:
        raise fault(
            path, rows[-1][0], f"{name} has {_MODELS[name][0]} parameters, but {len(rows)} are listed."
        )
    squares = numbers(*find(r"Residual Sum of Squares:(.*)", "'Residual Sum of Squares:' line")[0], 1)[0]
    count_line, count = find(r"Number of Observations:(.*)", "'Number of Observations:' line")[0]
    heading = find(r"Data: ?(y .*)", "'Data: y x' heading")[0][0]
    table = np.array([numbers(*row, 3 if name == "Nelson" else 2) for row in lines if row[0] > heading]).T
    if not table.size or table.shape[1] != numbers(count_line, count, 1)[0]:
        raise fault(
            path, count_line, f"{count.strip()} observations are promised, but {table.shape[-1]} follow."
        )
    peers = [text.split()[-1] for line, text in lines[:-1] if line > heading]
    check_last_number(texts[-1], peers, path, len(texts))
    if name == "Nelson" and table[0].min() <= 0:
        raise fault(
            path, lines[int(table[0].argmin()) - table.shape[1]][0], "y must be positive, as log y is fitted."
        )
    response = np.log(table[0]) if name == "Nelson" else table[0]
    starts, (certified, deviations) = parameters.T[:2].copy(), parameters.T[2:]
    return Regression(name, starts, certified, 0.5 * squares, response, table[1:], deviations)
