"""pyadjoint: a reduced functional."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Vector, as_vector
from ..objectives.problem import SplitProblem
from ..status import EvaluationError
from ._shared import is_elsewhere, load, operator, together
from ._tapes import check_controls, keep_inputs_for_the_adjoint

__all__ = ["FunctionalProblem"]


class FunctionalProblem(SplitProblem):
    """A `pyadjoint.ReducedFunctional` to minimise, for `itrace_sparse.solve`.

    The solver gets the derivative itself. The controls' Riesz map is the preconditioner, so steps are
    measured in their inner product. Vectors hold the controls one after another.

    Parameters
    ----------
    functional : pyadjoint.ReducedFunctional
        Of any number of controls. A solve leaves its tape at the last trial.
    comm : mpi4py communicator, optional
        That of controls which are split over ranks. They must convert to and from PETSc's Vec, as for
        pyadjoint's `TAOSolver`, and vectors then hold this rank's entries.
    failures : exception class or tuple of them
        Those of the forward model, such as a solver's divergence, that should only reject the step. An
        `ArithmeticError` always does.

    Attributes
    ----------
    x0 : numpy.ndarray
        The controls' values on the tape when the problem was made.
    hess : callable or None
        None for a tape with checkpointing, which is solved from gradients.
    """

    def __init__(
        self, functional: Any, *, comm: Any = None,
        failures: type[Exception] | tuple[type[Exception], ...] = (),
    ) -> None:  # fmt: skip
        self._pyadjoint = pyadjoint = load("pyadjoint")
        if not hasattr(load("pyadjoint.reduced_functional"), "AbstractReducedFunctional"):
            raise ImportError(
                "This adapter needs pyadjoint 2025.10 or later, which keeps a derivative apart from its "
                "Riesz representative. Upgrade with `pip install --upgrade pyadjoint-ad`."
            )
        if isinstance(functional, load("pyadjoint.reduced_functional_numpy").ReducedFunctionalNumPy):
            functional = functional.rf  # the wrapper gives only the Riesz representative
        if not isinstance(functional, load("pyadjoint.reduced_functional").AbstractReducedFunctional):
            raise TypeError(
                f"functional must be a ReducedFunctional(J, Control(m)), but is {type(functional).__name__}."
            )
        if getattr(functional, "derivative_components", None):
            raise ValueError(
                "With derivative_components, the derivative and the Hessian disagree. "
                "Make a ReducedFunctional of only the controls that may change."
            )
        check_controls(functional)
        self._functional, self._controls, self.comm = functional, functional.controls, comm
        named = failures if isinstance(failures, tuple) else (failures,)
        self._failures: tuple[type[Exception], ...] = (ArithmeticError, *named)  # floats raise on overflow
        if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in self._failures):
            raise TypeError(f"failures must be an exception class or a tuple of them, not {failures!r}.")
        try:
            with pyadjoint.stop_annotating():
                start = [control.tape_value() for control in self._controls]
                self._vecs = [] if comm is None else [value._ad_to_petsc() for value in start]
                parts = self._entries(start)
        except NotImplementedError as error:
            needed = "_ad_to_list" if comm is None else "_ad_to_petsc, which comm needs"
            raise TypeError(f"A control's type lacks {needed}. Use a type that has it, or add it.") from error
        self.x0, self._ends = np.concatenate(parts), np.cumsum([part.size for part in parts])
        self._evaluated: Vector | None = None  # where the tape's forward values are
        self._has_adjoint = False
        self._tape, self._replays = getattr(functional, "tape", None), 0
        self.hess: Any = self._hessian
        if getattr(self._tape, "_checkpoint_manager", None) is not None:
            self.hess = None  # its schedule drops the values that pyadjoint's Hessian action would read
            keep_inputs_for_the_adjoint(self._tape)
        plain = (pyadjoint.OverloadedType._ad_convert_riesz, pyadjoint.AdjFloat._ad_convert_riesz)
        self._has_map = [type(control.control)._ad_convert_riesz not in plain for control in self._controls]
        self.preconditioner = self._riesz_map if any(self._has_map) else None

    def _entries(self, values: Sequence[Any]) -> list[Vector]:
        if self.comm is not None:
            for value, vec in zip(values, self._vecs, strict=True):
                value._ad_to_petsc(vec=vec)
            return [vec.array_r.copy() for vec in self._vecs]
        pairs = zip(self._controls, values, strict=True)
        return [np.array(control.fetch_numpy(value), dtype=float).ravel() for control, value in pairs]

    def _objects(self, x: Vector, dual: bool = False) -> list[Any]:
        values = []
        for index, part in enumerate(np.split(x, self._ends[:-1])):
            control = self._controls[index]
            value = control.control._ad_init_zero(dual=dual)
            if self.comm is None:
                value = control.assign_numpy(value, part.copy(), 0)[0]
            else:
                self._vecs[index].array_w[:] = part
                value._ad_from_petsc(self._vecs[index])
            values.append(value)
        return values

    def ravel(self, values: Any) -> Vector:
        """Values of the controls as a vector, for another start or for bounds.

        Parameters
        ----------
        values : pyadjoint.OverloadedType or list of them
            As the functional takes them.

        Returns
        -------
        numpy.ndarray
        """
        values = values if isinstance(values, list | tuple) else [values]
        if len(values) != len(self._controls):
            raise ValueError(f"There are {len(self._controls)} controls, but {len(values)} values.")
        with self._pyadjoint.stop_annotating():
            return np.concatenate(self._entries(values))

    def unravel(self, x: Vector) -> Any:
        """A vector as new values of the controls.

        Parameters
        ----------
        x : numpy.ndarray
            Such as `result.x`.

        Returns
        -------
        pyadjoint.OverloadedType or list of them
            As the functional takes them.
        """
        with self._pyadjoint.stop_annotating():
            values = self._objects(as_vector(x, self.x0.size, "x"))
        return values if getattr(self._controls, "listed", True) else values[0]

    def fun(self, x: Vector) -> float:
        self._evaluated, self._has_adjoint = None, False
        values = self.unravel(x)
        with together(self.comm):
            try:
                value = self._functional(values)
            except self._failures as error:
                raise EvaluationError(repr(error)) from error
        self._evaluated, self._replays = x.copy(), self._count_replays()
        return value

    def _count_replays(self) -> int:
        return getattr(self._tape, "_recompute_count", 0)

    def _is_elsewhere(self, x: Vector) -> bool:
        """The user may have replayed the tape too, as in a callback."""
        return is_elsewhere(self.comm, self._evaluated if self._replays == self._count_replays() else None, x)

    def jac(self, x: Vector) -> Vector:
        # A checkpointed tape gives only one adjoint for each replay.
        if self._is_elsewhere(x) or self._has_adjoint:
            self.fun(x)
        with together(self.comm):
            derivative = self._functional.derivative(apply_riesz=False)
        self._has_adjoint = True
        return self.ravel(derivative)

    def _hessian(self, x: Vector) -> Any:
        # Products read the forward and adjoint values on the tape, which a rejected trial has overwritten.
        if self._is_elsewhere(x) or not self._has_adjoint:
            self.jac(x)
        return operator((x.size, x.size), self._product)

    def _product(self, direction: Vector) -> Vector:
        values = self.unravel(direction)
        try:
            with together(self.comm):
                product = self._functional.hessian(values, apply_riesz=False)
        except NotImplementedError as error:
            raise NotImplementedError(
                f"The tape lacks second derivatives ({error}). Set problem.hess to None or '2-point'."
            ) from error
        return self.ravel(product)

    def _riesz_map(self, derivative: Vector) -> Vector:
        with self._pyadjoint.stop_annotating():
            values = self._objects(derivative, dual=True)
            for index in np.flatnonzero(self._has_map):
                control = self._controls[index]
                with together(self.comm):
                    values[index] = control._ad_convert_riesz(values[index], riesz_map=control.riesz_map)
        return self.ravel(values)
