"""DOLFINx: an energy in UFL, on any number of ranks."""

import itertools
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from ..arrays import Vector, as_vector
from ..objectives.problem import SplitProblem
from ._dolfinx_constraints import FormRows
from ._dolfinx_forms import (
    as_conditions,
    assemble_matrix,
    assemble_scalar,
    assemble_vector,
    check_dependence,
    held_entries,
)
from ._petsc_matrices import Matrices
from ._petsc_objects import decouple, several_ranks
from ._quadrature import with_fixed_quadrature
from ._shared import anywhere, as_bounds, load, together

__all__ = ["EnergyProblem"]


class EnergyProblem(SplitProblem):
    """A UFL functional to minimise over a Function, for `itrace_sparse.solve`.

    Vectors hold the entries of `u` that this rank owns. A solve leaves its last trial in `u`: call `store`.

    Parameters
    ----------
    energy : ufl.Form
        Without test or trial functions. Its derivatives are integrated by the same rule as it is.
    u : dolfinx.fem.Function
        The unknown, and the starting point.
    bcs : sequence of dolfinx.fem.DirichletBC
        They override the bounds and the starting point. The gradient is zero where they hold. One whose
        value is `u` itself keeps those entries as they are.
    lower, upper : float or dolfinx.fem.Function, optional
        Bounds on the entries of `u`. A Function is in the space of `u`, and may hold infinities.
    pc : petsc4py.PETSc.PC or str, optional
        A symmetric preconditioner for H + λM, or the name of its type. By default the solver chooses on one
        rank, and on several it is GAMG. For a vector field the matrix carries the rigid-body modes.
    metric : ufl.Form, optional
        The bilinear form of M, the inner product of steps.
    **form_options
        Passed on to `dolfinx.fem.form`, such as `jit_options` and `entity_maps`.

    Attributes
    ----------
    x0, bounds
        Read from `u`, the bounds and the conditions at each solve, so one problem serves all load steps.
    comm : mpi4py communicator or None
        None on one rank.
    """

    def __init__(
        self, energy: Any, u: Any, bcs: Iterable[Any] = (), *, lower: Any = None, upper: Any = None,
        pc: Any = None, metric: Any = None, **form_options: Any,
    ) -> None:  # fmt: skip
        self._fem = fem = load("dolfinx.fem")
        assembly = load("dolfinx.fem.petsc")
        self._u, self._lower, self._upper, self._options = u, lower, upper, form_options
        self._check(energy, metric)
        self._bcs = as_conditions(bcs, u.function_space, "u")
        ufl, parts = load("ufl"), with_fixed_quadrature(energy)
        slopes = [ufl.derivative(part, u) for part in parts if u in part.coefficients()]
        curvatures = [ufl.derivative(slope, u) for slope in slopes]
        self._energies, self._slopes, self._curvatures, pattern = fem.form(
            [parts, slopes, curvatures, sum(curvatures)], **form_options
        )
        self._gradient = fem.Function(u.function_space)
        self._hessian = hessian = assembly.create_matrix(pattern)
        template = hessian.createVecRight()
        self.comm, self._owned = several_ranks(template), template.getLocalSize()
        self._fixed = held_entries(self._bcs, u.function_space)
        self._refuse_ties()
        if (modes := _rigid_motions(u.function_space, template)) is not None:
            hessian.setNearNullSpace(modes)
        if metric is not None:
            metric = assembly.assemble_matrix(fem.form(metric, **form_options))
            metric.assemble()
            decouple(metric, self._fixed)
        matrices = Matrices(self._assemble, hessian, hessian, template, pc, metric, self._fixed)
        self.hess, self.metric, self.preconditioner = matrices.hess, matrices.metric, matrices.preconditioner

    def _check(self, energy: Any, metric: Any) -> None:
        fem, ufl, u = self._fem, load("ufl"), self._u
        if not isinstance(u, fem.Function):
            kind = type(u).__name__
            raise TypeError(f"u must be one dolfinx.fem.Function, not {kind}. Join several in a mixed space.")
        if u.x.array.dtype != np.float64:
            raise TypeError(f"u holds {u.x.array.dtype}, but must hold float64. Use a real, double DOLFINx.")
        if not isinstance(energy, ufl.Form):
            raise TypeError(
                f"energy must be a UFL form, such as density * ufl.dx, not {type(energy).__name__}. "
                "Pass it as it is before dolfinx.fem.form."
            )
        if energy.arguments():
            raise ValueError("energy has a test or trial function. Pass the functional, not its derivative.")
        check_dependence("energy", energy, u)
        space = u.function_space
        for name, limit in (("lower", self._lower), ("upper", self._upper)):
            is_field = isinstance(limit, fem.Function) and limit.function_space == space
            if not (is_field or limit is None or isinstance(limit, Real)):
                raise TypeError(f"{name} must be a number, or a Function interpolated in the space of u.")
        arguments = metric.arguments() if isinstance(metric, ufl.Form) else ()
        if metric is not None and [argument.ufl_function_space() for argument in arguments] != [space] * 2:
            raise TypeError(
                "metric must be a bilinear UFL form on the space of u, such as inner(du, v) * dx."
            )

    def _refuse_ties(self) -> None:
        """A condition may read u only at the entries that it holds, or its values would move in a solve."""
        entries = self._u.x.array
        start, labels = entries.copy(), np.arange(1.0, entries.size + 1)
        images = []
        for sign in (1, -1):
            entries[:] = sign * labels
            images.append(self._with_conditions(self._u))
        entries[:] = start
        if anywhere(self.comm, np.any((images[0] > images[1]) & (images[0] != labels[: self._owned]))):
            raise ValueError(
                "A condition takes its values from other entries of u, which ties unknowns together. "
                "To hold the present values, give it a copy, such as u.sub(i).collapse()."
            )

    @property
    def x0(self) -> Vector:
        return self._with_conditions(self._u)

    @property
    def bounds(self) -> Bounds | None:
        if self._lower is None and self._upper is None:
            return None
        lower = -np.inf if self._lower is None else self._lower
        upper = np.inf if self._upper is None else self._upper
        return as_bounds(self._with_conditions(lower), self._with_conditions(upper))

    def constraint(self, form: Any, lb: Any, ub: Any, bcs: Iterable[Any] = ()) -> NonlinearConstraint:
        """The constraint lb ≤ form ≤ ub, to be passed as `constraints`.

        Parameters
        ----------
        form : ufl.Form
            A functional of `u`, such as its volume, which is one row. Or a form with a test function of any
            space, such as a PDE's residual, which has a row for each of its entries that this rank owns.
        lb, ub : float or numpy.ndarray
            The limits.
        bcs : sequence of dolfinx.fem.DirichletBC
            On the space of the test function. The rows that they hold limit nothing.

        Returns
        -------
        scipy.optimize.NonlinearConstraint
        """
        rows = FormRows(form, self._u, bcs, ~self._fixed, self.store, self.comm, self._options)
        return rows.between(lb, ub)

    def _with_conditions(self, field: Any) -> Vector:
        entries = np.empty(self._u.x.array.size)
        entries[:] = field.x.array if isinstance(field, self._fem.Function) else field
        return self._held(entries)

    def _held(self, entries: Vector) -> Vector:
        for condition in self._bcs:
            condition.set(entries)
        return entries[: self._owned]

    def store(self, x: Vector) -> None:
        """Write a point and the conditions into `u`, ghosts included. All ranks must call it.

        Parameters
        ----------
        x : numpy.ndarray
            This rank's entries, such as `result.x`.
        """
        with together(self.comm):
            entries = self._u.x.array.copy()  # apart from u, from which a condition may take its values
            entries[: self._owned] = as_vector(x, self._owned, "x")
            self._u.x.array[: self._owned] = self._held(entries)
        self._u.x.scatter_forward()

    def fun(self, x: Vector) -> float:
        self.store(x)
        return assemble_scalar(self._energies, self.comm)

    def jac(self, x: Vector) -> Vector:
        self.store(x)
        return assemble_vector(self._slopes, self._gradient.x, ~self._fixed, self.comm)

    def _assemble(self, x: Vector) -> None:
        self.store(x)
        assemble_matrix(self._curvatures, self._hessian, self.comm)
        decouple(self._hessian, self._fixed)


def _rigid_motions(space: Any, template: Any) -> Any:
    """Translations and rotations as an orthonormal null space, if the field has a component for each axis."""
    dimension = space.mesh.geometry.dim
    nodal = space.dofmap.index_map_bs == dimension > 1 and space.element.interpolation_ident
    if not nodal:
        return None
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dimension]
    motions = [np.tile(direction, (len(points), 1)) for direction in np.eye(dimension)]
    for first, second in itertools.combinations(range(dimension), 2):
        motions.append(np.zeros_like(points))
        motions[-1][:, first], motions[-1][:, second] = -points[:, second], points[:, first]
    modes: list[Any] = []
    for motion in motions:
        mode = template.duplicate()
        mode.array_w[:] = motion.ravel()
        for earlier in 2 * modes:  # twice, for a body far from the origin
            mode.axpy(-mode.dot(earlier), earlier)
        mode.normalize()
        modes.append(mode)
    return load("petsc4py.PETSc").NullSpace().create(vectors=modes, comm=template.getComm())
