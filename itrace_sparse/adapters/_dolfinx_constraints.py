"""A UFL form as a constraint: a functional is one row, and a linear form has one for each test function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from ..arrays import Vector
from ._petsc_constraints import as_linear_map, split_rows
from ._quadrature import with_fixed_quadrature
from ._shared import load, together


class FormRows:
    def __init__(
        self, form: Any, u: Any, bcs: list[Any], free: Any, store: Callable[[Vector], None], comm: Any,
        form_options: dict[str, Any],
    ) -> None:  # fmt: skip
        """`free` marks the unknowns that no condition holds. The rows that `bcs` hold are zero."""
        self._fem, self._assembly, ufl = load("dolfinx.fem"), load("dolfinx.fem.petsc"), load("ufl")
        if not isinstance(form, ufl.Form) or len(form.arguments()) > 1:
            raise TypeError("A constraint must be a UFL functional, or a form with one test function.")
        if not any(coefficient is u for coefficient in form.coefficients()):
            raise ValueError("The constraint does not depend on u. Write it with the energy's Function.")
        self._free, self._store, self._comm, self._options = free, store, comm, form_options
        self._space = space = u.function_space
        self._test_space = form.arguments()[0].ufl_function_space() if form.arguments() else None
        parts, self._rows = with_fixed_quadrature(form), np.ones(1, bool)
        varying = [part for part in parts if u in part.coefficients()]
        self._values = self._compiled(parts)
        self._slopes = self._compiled([ufl.derivative(part, u) for part in varying])
        if self._test_space is not None:
            self._weights, dofmap = self._fem.Function(self._test_space), self._test_space.dofmap
            self._rows = np.ones(dofmap.index_map.size_local * dofmap.index_map_bs, bool)
            for indices, owned in (condition.dof_indices() for condition in bcs):
                self._rows[indices[:owned]] = False
            varying = [ufl.action(part, self._weights) for part in varying]
        test, trial = ufl.TestFunction(space), ufl.TrialFunction(space)
        self._curvatures = self._compiled(
            [ufl.derivative(ufl.derivative(part, u, test), u, trial) for part in varying]
        )

    def _compiled(self, parts: list[Any]) -> tuple[list[Any], Any]:
        """Those that do not vanish, and for matrices one with room for them all."""
        parts = [part for part in parts if not load("ufl.algorithms").expand_derivatives(part).empty()]
        forms = self._fem.form(parts, **self._options) if parts else []
        if not (parts and len(parts[0].arguments()) == 2):
            return forms, None
        return forms, self._assembly.create_matrix(self._fem.form(sum(parts), **self._options))

    def _vector(self, forms: list[Any], space: Any, owned: Any) -> Vector:
        vector = self._fem.Function(space).x
        with together(self._comm):
            for form in forms:
                self._fem.assemble_vector(vector.array, form)
        vector.scatter_reverse(load("dolfinx.la").InsertMode.add)
        return np.where(owned, vector.array[: owned.size], 0.0)

    def _matrix(self, forms: list[Any], matrix: Any, rows: Any) -> Any:
        matrix.zeroEntries()
        try:
            with together(self._comm):
                for form in forms:
                    self._assembly.assemble_matrix(matrix, form)
        finally:
            matrix.assemble()
        return as_linear_map(matrix, rows, self._free)

    def _fun(self, x: Vector) -> Any:
        self._store(x)
        if self._test_space is not None:
            return self._vector(self._values[0], self._test_space, self._rows)
        with together(self._comm):
            share = sum(map(self._fem.assemble_scalar, self._values[0]))
        return share if self._comm is None else sum(self._comm.allgather(share))

    def _jac(self, x: Vector) -> Any:
        self._store(x)
        if self._test_space is None:
            return self._vector(self._slopes[0], self._space, self._free)[np.newaxis]
        return self._matrix(*self._slopes, self._rows)

    def _hess(self, x: Vector, multipliers: Vector) -> Any:
        self._store(x)
        if self._test_space is None:
            return self._matrix(*self._curvatures, multipliers[0] * self._free)
        self._weights.x.array[: self._rows.size] = multipliers * self._rows
        self._weights.x.scatter_forward()
        return self._matrix(*self._curvatures, self._free)

    def between(self, lb: Any, ub: Any) -> NonlinearConstraint:
        hess = self._hess if self._curvatures[0] else None
        if self._test_space is None:
            return NonlinearConstraint(self._fun, lb, ub, self._jac, hess)
        lb, ub = np.where(self._rows, lb, 0.0), np.where(self._rows, ub, 0.0)
        return split_rows(self._fun, lb, ub, self._jac, hess)
