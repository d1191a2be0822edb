"""CUTEst's problems, in Gratton and Toint's translation S2MPJ, from optiprofiler.

S2MPJ supplies each problem's data and its element and group functions. They are assembled here with
sparse matrices, since S2MPJ's own assembly costs O(n) for every group.
"""

import contextlib
import csv
import importlib.util
import io
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from itrace_sparse.arrays import Vector
from itrace_sparse.extras import require

# Scalable problems whose cost grows with n alone, and the size argument that gives 1,000 variables or more.
_SCALABLE = {
    1000: """
        ARWHEAD BDQRTIC BROYDN3DLS BROYDNBDLS BRYBND COSINE CURLY10 CURLY20 CURLY30 CYCLIC3LS DIXON3DQ
        DQRTIC EDENSCH EG2 ENGVAL1 EXTROSNB FLETBV3M FLETCBV2 FLETCHCR FREUROTH GENHUMPS GENROSE INDEFM
        LIARWHD MOREBV NCB20 NCB20B NONCVXU2 NONCVXUN NONDIA NONDQUAR OSCIGRAD OSCIPATH PENALTY1 POWELLSG
        POWER QING QUARTC SCHMVETT SINQUAD SINQUAD2 SPARSINE SPARSQUR SSBRYBND STRTCHDV TOINTGSS TQUARTIC
        TRIDIA VARDIM VAREIGVL""",
    500: "CRAGGLVY MODBEALE DIXMAANA1 DIXMAANB DIXMAANE1 DIXMAANF DIXMAANI1 DIXMAANJ DIXMAANM1 DIXMAANP",
    334: "SPMSRTLS",
    250: "WOODS",
    32: "FMINSRF2 FMINSURF YATP1LS YATP2LS",
}
_SCALABLE_BOUNDED = {
    1000: """
        BIGGSB1 DEGDIAG DEGTRID DEGTRID2 DIAGIQB DIAGIQE DIAGIQT DIAGPQB DIAGPQE DIAGPQT GENROSEB MCCORMCK
        NCVXBQP1 NCVXBQP2 NCVXBQP3 NONSCOMP PENTDI QINGB SINEALI""",
    "1000x500x200": "CHENHARK",
    "1200x100": "EXPLIN EXPLIN2 EXPQUAD QRTQUAD",
    "1200x600": "QUDLIN",
    501: "LINVERSE",
    "32x32": "JNLBRNG1 JNLBRNG2 JNLBRNGA JNLBRNGB OBSTCLAE OBSTCLAL OBSTCLBL OBSTCLBM OBSTCLBU",
    32: "CLPLATEA CLPLATEB LMINSURF",
    16: """
        NOBNDTOR TORSION1 TORSION2 TORSION3 TORSION4 TORSION5 TORSION6 TORSIONA TORSIONB TORSIONC TORSIOND
        TORSIONE TORSIONF""",
}
_MOST_UNKNOWNS_AND_ROWS = 500  # of a constrained problem, beyond which S2MPJ's Python takes all the time
_INFINITE = 1e20  # CUTEst's mark of a missing bound


def _folder() -> Path:
    spec = importlib.util.find_spec("optiprofiler")  # importing it would take seconds
    origin = spec.origin if spec else require("optiprofiler", "cutest", "The CUTEst collection").__file__
    return Path(str(origin)).parent / "problem_libs" / "s2mpj"


def names(bounded: bool = False) -> list[str]:
    """The unconstrained problems, or those with bounds alone, at S2MPJ's default sizes."""
    kind = "b" if bounded else "u"
    return [row["problem_name"] for row in _table() if row["ptype"] == kind]


def constrained_names() -> list[str]:
    """The small problems that have an objective, and constraints other than bounds."""
    return [
        row["problem_name"]
        for row in _table()
        if row["ptype"] in ("l", "n")
        and row["isfeasibility"] == "0"
        and int(row["dim"]) + int(row["mcon"]) <= _MOST_UNKNOWNS_AND_ROWS
    ]


def _table() -> list[dict[str, str]]:
    with (_folder() / "probinfo_python.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def large_names(bounded: bool = False) -> list[str]:
    scalable = _SCALABLE_BOUNDED if bounded else _SCALABLE
    return sorted(f"{name}:{size}" for size, listed in scalable.items() for name in listed.split())


def half(name: str) -> str:
    """The half that a problem belongs to. Families, which share their first letters, stay together."""
    return "tuning" if zlib.crc32(name[:4].encode()) % 2 else "held-out"


def native(name: str) -> Any:
    """S2MPJ's object for "NAME", or for "NAME:SIZE". A size of several arguments is like "32x32"."""
    tools = require("optiprofiler.problem_libs.s2mpj.s2mpj_tools", "cutest", "The CUTEst collection")
    stem, _, size = name.partition(":")
    with contextlib.redirect_stdout(io.StringIO()):
        return getattr(tools._import_native_problem(stem), stem)(*map(int, size.split("x") if size else []))


class _Groups:
    """gᵢ(aᵢᵀx − bᵢ + Σₑ wᵢₑ fₑ(x)) / sᵢ, for some of the groups i, over the elements e."""

    def __init__(self, source: Any, groups: list[int], size: int) -> None:
        self._source = source
        self._linear = _resized(getattr(source, "A", None), (max(groups, default=0) + 1, size))[groups]
        self._constants = np.array([_scalar(_entry(source, "gconst", group, 0.0)) for group in groups])
        scales = np.array([_scalar(_entry(source, "gscale", group, 1.0)) for group in groups])
        self._scales = np.where(np.abs(scales) > 1e-15, scales, 1.0)
        kinds = (
            (row, group, _entry(source, "grftype", group, "TRIVIAL")) for row, group in enumerate(groups)
        )
        self._nonlinear = [
            (row, group, getattr(source, kind)) for row, group, kind in kinds if kind != "TRIVIAL"
        ]

        rows, members, weights = [], [], []
        for row, group in enumerate(groups):
            elements = _entry(source, "grelt", group, [])
            rows += [row] * len(elements)
            members += [int(element) for element in elements]
            weights += [_scalar(weight) for weight in _entry(source, "grelw", group, np.ones(len(elements)))]
        used, columns = np.unique(np.array(members, dtype=int), return_inverse=True)
        self._weights = scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(groups), len(used)))
        variables = [np.array(list(source.elvar[element]), dtype=int) for element in used]
        self._elements = [
            (int(e), getattr(source, source.elftype[e]), v) for e, v in zip(used, variables, strict=True)
        ]
        self._lengths = np.array([len(v) for v in variables], dtype=int)
        self._columns = _joined(variables, int)
        self._pairs = (
            _joined([np.repeat(v, len(v)) for v in variables], int),
            _joined([np.tile(v, len(v)) for v in variables], int),
        )
        self._cached: tuple[Vector, Any] | None = None

    def _evaluate(self, x: Vector, outputs: int) -> tuple[list[Any], Vector]:
        """Each element's outputs, and the groups' values and derivatives as three rows."""
        source, column = self._source, x[:, np.newaxis]
        elements = [function(source, outputs, column[v], e) for e, function, v in self._elements]
        values = np.array([_scalar(e if outputs == 1 else e[0]) for e in elements])
        arguments = self._linear @ x - self._constants + self._weights @ values
        groups = np.array([arguments, np.ones_like(arguments), np.zeros_like(arguments)])
        for row, group, function in self._nonlinear:
            result = function(source, outputs, arguments[row], group)
            groups[:outputs, row] = _scalar(result) if outputs == 1 else [_scalar(part) for part in result]
        return elements, groups / self._scales

    @np.errstate(all="ignore")
    def values(self, x: Vector) -> Vector:
        try:
            return self._evaluate(x, 1)[1][0]
        except ArithmeticError:
            return np.full(self._scales.size, np.inf)

    @np.errstate(all="ignore")
    def derivatives(self, x: Vector) -> tuple[Vector, Vector, Any, Vector]:
        """The groups' slopes and bends, the Jacobian of their arguments, and the elements' Hessians."""
        if self._cached is None or not np.array_equal(self._cached[0], x):
            elements, (_, slopes, bends) = self._evaluate(x, 3)
            starts = np.append(0, np.cumsum(self._lengths))
            gradients = (_joined([e[1] for e in elements]), self._columns, starts)
            inner = self._linear + self._weights @ scipy.sparse.csr_array(
                gradients, shape=(len(elements), x.size)
            )
            self._cached = (x.copy(), (slopes, bends, inner, _joined([e[2] for e in elements])))
        return self._cached[1]

    def jacobian(self, x: Vector) -> Any:
        slopes, _, inner, _ = self.derivatives(x)
        return scipy.sparse.diags_array(slopes) @ inner

    @np.errstate(all="ignore")
    def hessian(self, x: Vector, weights: Vector | float, constant: Any = 0) -> Any:
        """Of the weighted sum, plus a constant matrix."""
        slopes, bends, inner, entries = self.derivatives(x)
        curvatures = entries * np.repeat((weights * slopes) @ self._weights, self._lengths**2)
        hessian = scipy.sparse.csr_array((curvatures, self._pairs), shape=(x.size, x.size))
        if len(bends):
            constant = constant + inner.T @ (scipy.sparse.diags_array(weights * bends) @ inner)
        return hessian + constant

    def pattern(self) -> Any:
        """Where the Jacobian may have entries."""
        members = (np.ones(self._columns.size), self._columns, np.append(0, np.cumsum(self._lengths)))
        shape = (self._lengths.size, self._linear.shape[1])
        return abs(self._linear) + abs(self._weights) @ scipy.sparse.csr_array(members, shape=shape)


class Cutest:
    """f is ½xᵀHx plus the sum of some groups, and each of the others is a row of the constraints."""

    def __init__(self, name: str) -> None:
        source = native(name)
        self.x0 = np.array(source.x0, dtype=float).ravel()
        self.bounds = _bounds(source)
        if self.bounds is not None:  # so that all solvers have one start
            self.x0 = np.clip(self.x0, self.bounds.lb, self.bounds.ub)
        size = self.x0.size
        source.getglobs()
        self._quadratic = _resized(getattr(source, "H", None), (size, size))
        self._groups = _Groups(source, [int(group) for group in getattr(source, "objgrps", [])], size)
        self._cached: tuple[Vector, Any] | None = None
        self.constraints = _constraints(source, size)

    @np.errstate(all="ignore")
    def fun(self, x: Vector) -> float:
        return float(0.5 * x @ (self._quadratic @ x) + self._groups.values(x).sum())

    @np.errstate(all="ignore")
    def jac(self, x: Vector) -> Vector:
        slopes, _, inner, _ = self._groups.derivatives(x)
        return self._quadratic @ x + slopes @ inner

    def hess(self, x: Vector) -> Any:
        if self._cached is None or not np.array_equal(self._cached[0], x):
            self._cached = (x.copy(), self._groups.hessian(x, 1.0, self._quadratic))
        return self._cached[1]


def _constraints(source: Any, size: int) -> list[Any]:
    """The linear rows, and then the others."""
    if not len(groups := np.array(getattr(source, "congrps", []), dtype=int)):
        return []
    limits = np.array([source.clower, source.cupper], dtype=float).reshape(2, -1)
    limits = np.where(np.abs(limits) >= _INFINITE, np.copysign(np.inf, limits), limits)
    linear = np.array([not len(_entry(source, "grelt", group, [])) for group in groups])
    linear &= [_entry(source, "grftype", group, "TRIVIAL") == "TRIVIAL" for group in groups]
    constraints, origin = [], np.zeros(size)
    if linear.any():
        rows = _Groups(source, groups[linear].tolist(), size)
        constraints.append(
            LinearConstraint(rows.jacobian(origin), *(limits[:, linear] - rows.values(origin)))
        )
    if not linear.all():
        rows = _Groups(source, groups[~linear].tolist(), size)
        constraints.append(
            NonlinearConstraint(
                rows.values, *limits[:, ~linear], rows.jacobian, rows.hessian,
                finite_diff_jac_sparsity=rows.pattern(),
            )
        )  # fmt: skip
    return constraints


def _bounds(source: Any) -> Bounds | None:
    limits = np.array([source.xlower, source.xupper], dtype=float).reshape(2, -1)
    missing = np.abs(limits) >= _INFINITE
    return None if missing.all() else Bounds(*np.where(missing, np.copysign(np.inf, limits), limits))


def _entry(source: Any, name: str, index: int, default: Any) -> Any:
    table = getattr(source, name, ())
    return default if index >= len(table) or table[index] is None else table[index]


def _scalar(value: Any) -> float:
    return value.item() if isinstance(value, np.ndarray) else value


def _joined(arrays: list[Any], dtype: type = float) -> Any:
    return np.concatenate([np.empty(0, dtype), *arrays], axis=None).astype(dtype)


def _resized(matrix: Any, shape: tuple[int, int]) -> Any:
    resized = scipy.sparse.csr_array(shape if matrix is None else matrix, dtype=float, copy=True)
    resized.resize(shape)
    return resized
